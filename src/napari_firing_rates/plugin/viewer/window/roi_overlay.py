"""Marks over the canvas: the selected ROIs' outlines, names, and crosses on the rejected.

They are painted by Qt. As a layer's text, a thousand names would take napari a second to draw.
"""

import numpy as np
from qtpy.QtCore import QEvent, QLineF, QObject, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen, QResizeEvent, QTransform
from qtpy.QtWidgets import QWidget

from ....plots.view import OVERLAYS
from ..layers.scene import Scene
from ..state.placement import Placement, placement_of
from ..state.rois import REJECTED, Roi

SELECTED = "cyan"
_REJECTED = "#ff5a4d"
_MOST_OUTLINES = 50
_CROSS = 4  # screen pixels from its middle to each end


def edges(pixels: np.ndarray, width: int) -> list[QLineF]:
    """The lines around some pixels of a frame, in its (x, y)."""
    if not len(pixels):
        return []
    y, x = np.divmod(pixels, width)
    inside = np.zeros((np.ptp(y) + 3, np.ptp(x) + 3), bool)
    inside[y - y.min() + 1, x - x.min() + 1] = True
    corner = np.array([y.min(), x.min()]) - 0.5
    tops = np.argwhere(inside[1:, 1:] != inside[:-1, 1:]) + corner
    lefts = np.argwhere(inside[1:, 1:] != inside[1:, :-1]) + corner
    across = [QLineF(left, top, left + 1, top) for top, left in tops.tolist()]
    return across + [QLineF(left, top, left, top + 1) for top, left in lefts.tolist()]


def outline_pen(colour: str, width: float = 2) -> QPen:
    """A pen whose lines are equally wide at any zoom."""
    pen = QPen(QColor(colour), width)
    pen.setCosmetic(True)
    return pen


class RoiOverlay(QWidget):
    """A transparent sheet of glass on the canvas."""

    def __init__(self, scene: Scene, canvas: QWidget) -> None:
        super().__init__(canvas)
        self.scene = scene
        self.workspace = scene.workspace
        self._centres: dict[Roi, tuple[float, float]] = {}
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(canvas.size())
        canvas.installEventFilter(self)
        self.show()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Keep the canvas's size."""
        if isinstance(event, QResizeEvent):
            self.resize(event.size())
        return False

    def refresh(self) -> None:
        """Paint again soon."""
        self.update()

    def to_screen(self, placement: Placement) -> QTransform:
        """From a layer's (x, y) to the canvas's."""
        viewer = self.scene.viewer
        camera = viewer.scene.camera
        matrix = placement.to_world(self.scene.layers.world_units())[:2]
        if viewer.dims.displayed[0] > viewer.dims.displayed[1]:  # transposed
            matrix = matrix[::-1]
        matrix[:, 2] -= camera.center[-2:]
        vertical, horizontal = map(str, camera.orientation2d)
        signs = np.array([[1 if vertical == "down" else -1], [1 if horizontal == "right" else -1]])
        down, right = matrix * signs * camera.zoom
        middle = QPointF(self.width() / 2, self.height() / 2)
        return QTransform(
            right[1], down[1], right[0], down[0], right[2] + middle.x(), down[2] + middle.y()
        )

    def shows_whole_frame(self) -> bool:
        """Whether all of the recording in use is on the canvas."""
        recording = self.workspace.recording
        if recording is None or recording.layer is None or self.scene.viewer.dims.ndisplay != 2:
            return True
        height, width = recording.layer.level_shapes[0][-2:]
        frame = self.to_screen(recording.placement).mapRect(QRectF(0, 0, width - 1, height - 1))
        return QRectF(self.rect()).contains(frame)

    def paintEvent(self, event: QPaintEvent) -> None:
        """Paint the marks, if the canvas shows whole frames of the recording in use."""
        viewer = self.scene.viewer
        recording = self.workspace.recording
        shows_frames = set(viewer.dims.displayed) == {viewer.dims.ndim - 2, viewer.dims.ndim - 1}
        if recording is None or not shows_frames or viewer.canvas.grid.enabled:
            return
        painter = QPainter(self)
        self._paint_regions(painter)
        rois = recording.rois
        if rois is not None and rois.shape is not None:
            to_screen = self.to_screen(recording.placement)
            selected = [roi for roi in self.workspace.selected_rois if roi.plane == recording.plane]
            self._outline(painter, to_screen, [roi.pixels for roi in selected], rois.shape[1])
            self._label(painter, to_screen, rois.in_plane(recording.plane), rois.shape[1])
        painter.end()

    def _paint_regions(self, painter: QPainter) -> None:
        """The plotted pixel, or the rows and regions that only the plotted result has."""
        plotted = self.workspace.plotted
        outlines = self.scene.results.outlines_of(plotted)
        if plotted is not None and plotted is self.workspace.trace and plotted.recording.is_movie:
            to_screen = self.to_screen(plotted.recording.placement)
            self._outline(painter, to_screen, [plotted.spot], plotted.recording.shape[1])
        if plotted is None or outlines is None:
            return
        if plotted.roi_list is None or plotted.roi_list.shape is None:
            view = self.workspace.view
            image = outlines.data.reshape(-1, *outlines.data.shape[-2:]).max(axis=0)
            labels = [plotted.labels[position] for position in (view.roi, *view.overlaid)]
            regions = [np.flatnonzero(image == label) for label in labels]
            self._outline(painter, self.to_screen(placement_of(outlines)), regions, image.shape[1])

    def _outline(
        self, painter: QPainter, to_screen: QTransform, regions: list[np.ndarray], width: int
    ) -> None:
        """Outline regions. All but the first have the colours of their lines in the plot."""
        painter.setTransform(to_screen)
        for place, pixels in enumerate(regions[:_MOST_OUTLINES]):
            painter.setPen(
                outline_pen(OVERLAYS[(place - 1) % len(OVERLAYS)] if place else SELECTED)
            )
            painter.drawLines(edges(pixels, width))
        painter.resetTransform()

    def _label(self, painter: QPainter, to_screen: QTransform, rois: list[Roi], width: int) -> None:
        selection = self.workspace.selection[:_MOST_OUTLINES]
        named = self.workspace.show_names
        marked = [
            roi for roi in rois if named or roi.verdict == REJECTED or roi.number in selection
        ]
        self._centres = {roi: self._centres.get(roi) or roi.centre(width) for roi in marked}
        font = painter.font()
        font.setPointSize(8)
        painter.setFont(font)
        for roi, (y, x) in self._centres.items():
            at = to_screen.map(QPointF(x, y))
            if not (0 <= at.x() < self.width() and 0 <= at.y() < self.height()):
                continue
            if roi.verdict == REJECTED:
                painter.setPen(outline_pen(_REJECTED))
                for arm in (QPointF(_CROSS, _CROSS), QPointF(_CROSS, -_CROSS)):
                    painter.drawLine(at - arm, at + arm)
            if named or roi.number in selection:
                for colour, offset in {"black": QPointF(7, -4), "white": QPointF(6, -5)}.items():
                    painter.setPen(QColor(colour))
                    painter.drawText(at + offset, str(roi.name))
