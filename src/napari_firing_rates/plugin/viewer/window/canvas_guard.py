"""Keeps the removal of a layer from ending napari with a segmentation fault.

With Mesa's software renderer, napari 0.9 dies if the shader program that was drawn last is deleted,
and one and the same program is then drawn twice in a row. Deleting the top layer above a single
movie does that, and so does deleting the last colour bar. While two other programs take turns in
every frame, it cannot happen.
"""

from napari.components import ViewerModel
from napari.components.overlays import TextOverlay

_GUARDS = ("firing_rates_guard_1", "firing_rates_guard_2")
_ALMOST_CLEAR = (0, 0, 0, 0.001)  # a box that is wholly clear is not drawn


def guard_canvas(viewer: ViewerModel) -> None:
    """Draw two invisible boxes in every frame, whatever layers there are."""
    for name in _GUARDS:
        if name not in viewer.canvas.overlays:
            viewer.canvas.overlays[name] = TextOverlay(
                visible=True, box=True, box_color=_ALMOST_CLEAR, position="bottom_center"
            )
