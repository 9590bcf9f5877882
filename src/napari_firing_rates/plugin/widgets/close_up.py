"""A close-up of the selected ROI, for judging whether it is a cell."""

import numpy as np
from qtpy.QtCore import QRectF
from qtpy.QtGui import QImage, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from ...core.chunked import blocks
from ...core.feedback import compute
from ...plots.view import colour_limits
from ..viewer.jobs import Job
from ..viewer.state.recordings import Recording
from ..viewer.state.rois import Roi
from ..viewer.state.workspace import Workspace
from ..viewer.window.roi_overlay import SELECTED, edges, outline_pen

_SIZE = 132  # screen pixels
_SURROUND = 3  # its side, in diameters of the ROI
_SMALLEST_SIDE = 16  # pixels of the movie
_AVERAGED_FRAMES = 100


class CloseUp(QWidget):
    """Shows the ROI on the image that is drawn over, or else on the mean of some frames."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(toolTip="The selected ROI and its neighbours.")
        self.workspace = workspace
        self.backdrop: np.ndarray | None = None  # the image that is drawn over, if one is
        self._means: dict[tuple[object, ...], np.ndarray | None] = {}
        self._job: Job | None = None
        self.setFixedSize(_SIZE, _SIZE)

    @property
    def busy(self) -> bool:
        """Whether a mean image is being made."""
        return self._job is not None and self._job.active

    def _image(self, recording: Recording) -> np.ndarray | None:
        """The image to show. A mean that is not made yet is started, and shown when it is."""
        if self.backdrop is not None or recording.data is None or not recording.is_movie:
            return self.backdrop
        key = (recording, recording.plane, recording.channel)
        if key not in self._means and not self.busy:
            place = {"plane": recording.plane, "channel": recording.channel}
            movie = recording.data.isel(place, missing_dims="ignore")
            frames = blocks.lazy(movie.data)[:: 1 + len(movie) // _AVERAGED_FRAMES]

            def finished(mean: np.ndarray | None, error: str | None) -> None:
                open_ones = self.workspace.recordings
                self._means = {old: own for old, own in self._means.items() if old[0] in open_ones}
                self._means[key] = mean
                self.update()

            self._job = Job(self, lambda job: compute("Mean", frames.mean(axis=0))[0], finished)
        return self._means.get(key)

    def paintEvent(self, event: QPaintEvent) -> None:
        """Paint the image around the ROI, its neighbours' outlines and its own."""
        recording = self.workspace.recording
        selected = self.workspace.selected_rois
        if recording is None or recording.rois is None or recording.rois.shape is None:
            return
        if not selected or not len(selected[0].pixels):
            return
        width = recording.rois.shape[1]
        box = _box_around(selected[0], width)
        painter = QPainter(self)
        painter.scale(_SIZE / box.width(), _SIZE / box.height())
        painter.translate(-box.topLeft())
        if (image := self._image(recording)) is not None:
            _paint_part(painter, image, box)
        painter.setPen(outline_pen("#a0f2d649", 1))
        for roi in recording.rois.in_plane(selected[0].plane):
            if len(roi.pixels) and box.contains(roi.pixels[0] % width, roi.pixels[0] // width):
                painter.drawLines(edges(roi.pixels, width))
        painter.setPen(outline_pen(SELECTED, 1.5))
        painter.drawLines(edges(selected[0].pixels, width))
        painter.end()


def _box_around(roi: Roi, width: int) -> QRectF:
    y, x = np.divmod(roi.pixels, width)
    side = max(_SURROUND * int(max(np.ptp(y), np.ptp(x)) + 1), _SMALLEST_SIDE)
    return QRectF(round(x.mean() - side / 2) - 0.5, round(y.mean() - side / 2) - 0.5, side, side)


def _paint_part(painter: QPainter, image: np.ndarray, box: QRectF) -> None:
    """Paint what the box holds of an image, in the full range of greys."""
    top = max(round(box.top() + 0.5), 0)
    left = max(round(box.left() + 0.5), 0)
    part = image[top : round(box.bottom() + 0.5), left : round(box.right() + 0.5)]
    low, high = colour_limits(part)
    greys = np.clip(np.nan_to_num((part - low) / (high - low)), 0, 1)
    pixels = np.ascontiguousarray(255 * greys, np.uint8)
    height, width = pixels.shape
    picture = QImage(pixels.data, width, height, width, QImage.Format.Format_Grayscale8)
    painter.drawImage(QRectF(left - 0.5, top - 0.5, width, height), picture)
