"""The colour bar of the result in view. Unlike napari's, it has a title and covers no data."""

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from ..layers.scene import Scene
from ..state.placement import PlacedArray

_WIDTH = 78  # screen pixels, as are the next
_BAR = QRect(4, 12, 12, 200)
_KEY = QRect(4, _BAR.bottom() + 14, 12, 12)  # the patch of a flat colour
_KEY_TEXT = QRect(_KEY.right() + 4, _KEY.top() - 1, _WIDTH - _KEY.right() - 4, 30)


class ColourBar(QWidget):
    """Stands beside the canvas, and follows the highest of the result's images that shows."""

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self.scene = scene
        self.layer: Image | None = None
        self.key: PlacedArray | None = None  # a layer of one flat colour, named under the bar
        self.setFixedWidth(_WIDTH)
        self.hide()

    @property
    def title(self) -> str:
        """What the colours stand for, with the unit."""
        shown = self.scene.results.shown.get(self.layer)
        return "" if shown is None else shown.sheet.title

    def follow(self) -> None:
        """Look again which layer that is."""
        shown = self.scene.results.shown
        showing = [
            layer
            for layer in self.scene.layers
            if isinstance(layer, Image) and layer.visible and layer in shown
            if shown[layer].outcome.is_in_view and not shown[layer].outcome.backdrop
            if shown[layer].outcome.recording is self.scene.workspace.recording
        ]
        flat = [layer for layer in showing if shown[layer].sheet.flat_colour]
        self.key = next((shown[layer].sheet for layer in reversed(flat)), None)
        showing = [layer for layer in showing if layer not in flat]
        on_the_movie = [layer for layer in showing if shown[layer].sheet.dims[0] != "roi"]
        self.layer = next(reversed(on_the_movie or showing), None)
        self.setVisible(self.layer is not None)
        self.setToolTip(self.title)
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        """Draw the colours, three numbers, the key and the title."""
        if self.layer is None:
            return
        painter = QPainter(self)
        levels = np.linspace(1, 0, _BAR.height()) ** self.layer.gamma
        colours = np.ascontiguousarray(255 * self.layer.colormap.map(levels), np.uint8)
        image = QImage(colours.data, 1, len(colours), 4, QImage.Format.Format_RGBA8888)
        painter.drawImage(_BAR, image)
        font = painter.font()
        font.setPointSize(8)
        painter.setFont(font)
        low, high = self.layer.contrast_limits
        for share in (0, 0.5, 1):
            y = round(_BAR.bottom() - share * _BAR.height())
            painter.drawText(_BAR.right() + 4, y + 5, f"{low + share * (high - low):.3g}")
        if self.key is not None:
            painter.fillRect(_KEY, QColor(str(self.key.flat_colour)))
            painter.drawText(_KEY_TEXT, Qt.TextFlag.TextWordWrap, self.key.title)
        painter.translate(_WIDTH, _BAR.top())
        painter.rotate(90)
        line = QRect(0, 0, self.height() - _BAR.top(), 16)
        title = painter.fontMetrics().elidedText(
            self.title, Qt.TextElideMode.ElideRight, line.width()
        )
        painter.drawText(line, Qt.AlignmentFlag.AlignLeft, title)
        painter.end()
