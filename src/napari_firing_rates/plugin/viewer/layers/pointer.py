"""A click on the canvas selects what is seen there: a recording, an ROI or a pixel."""

from collections.abc import Iterator, Sequence

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event

from ..state.placement import placement_of
from .scene import Scene

_STILL = 4  # screen pixels that the mouse may move during a click
_LOOKING_MODES = ("pan_zoom", "select", "pick")


class Pointer:
    """Turns clicks into selections."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.workspace = scene.workspace
        scene.viewer.mouse_drag_callbacks.append(self._on_press)

    def _on_press(self, viewer: ViewerModel, event: Event) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        is_click = np.abs(np.array(event.pos) - start).max() < _STILL
        is_looking = getattr(viewer.layers.selection.active, "mode", "pan_zoom") in _LOOKING_MODES
        shows_frames = set(viewer.dims.displayed) == {viewer.dims.ndim - 2, viewer.dims.ndim - 1}
        if is_click and is_looking and shows_frames:
            held = {key.name for key in event.modifiers}
            self.click(event.position, adding=bool(held & {"Shift", "Control", "Meta"}))

    def click(self, position: Sequence[float], *, adding: bool = False) -> None:
        """Select what lies at a position in the world. ``adding`` keeps what is selected."""
        self._turn_to_image(position)
        recording = self.workspace.recording
        if recording is None or self._click_result(position, adding):
            return
        y, x = recording.placement.pixel_at(position, self.scene.layers.world_units())
        roi = None if recording.rois is None else recording.rois.at(y, x, recording.plane)
        if roi is not None:
            self.workspace.select_rois(_toggled(self.workspace.selection, roi.number, adding))
        outcome = self.workspace.outcome
        if roi is None or outcome is None or not outcome.has_traces:
            self.workspace.clicked.emit(y, x)

    def _pixel_of(self, layer: Layer, position: Sequence[float]) -> tuple[int, int] | None:
        y, x = placement_of(layer).pixel_at(position, self.scene.layers.world_units())
        height, width = layer.level_shapes[0][-2:]
        return (y, x) if 0 <= y < height and 0 <= x < width else None

    def _turn_to_image(self, position: Sequence[float]) -> None:
        """Use the recording, and the result, of the highest image that shows at the position."""
        if self.scene.viewer.canvas.grid.enabled:  # every layer lies at every position
            return
        for layer in reversed(list(self.scene.layers)):
            recording = self.scene.owner(layer)
            shown = self.scene.results.shown.get(layer)
            if recording is None or not isinstance(layer, Image) or not layer.visible:
                continue
            if self._pixel_of(layer, position) is None or (shown and not shown.outcome.is_in_view):
                continue
            if shown and not shown.outcome.backdrop and shown.outcome is not self.workspace.outcome:
                self.workspace.show(shown.outcome)
            self.workspace.use(recording)
            return

    def _click_result(self, position: Sequence[float], adding: bool) -> bool:
        """Select a row of traces or a region that only the result in view knows the place of."""
        outcome = self.workspace.outcome
        outlines = self.scene.results.outlines_of(outcome)
        if outcome is None or outlines is None:
            return False
        if outcome.roi_list is not None and outcome.roi_list.shape is not None:
            return False
        pixel = self._pixel_of(outlines, position)
        label = 0 if pixel is None else int(np.max(outlines.data[(..., *pixel)]))
        if label:
            view = self.workspace.view
            chosen = _toggled([view.roi, *view.overlaid], outcome.labels.index(label), adding)
            self.workspace.select(*chosen)
        return bool(label)


def _toggled(selected: list[int], clicked: int, adding: bool) -> list[int]:
    """What is selected after a click."""
    if not adding or selected == [clicked]:
        return [clicked]
    if clicked in selected:
        return [own for own in selected if own != clicked]
    return [*selected, clicked]
