"""The viewer as a view of the workspace: what is in view is what is used.

The scene hears of every layer that comes, goes, is selected or is hidden, and tells the workspace.
"""

from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event

from ..state.placement import AXES, Array, LayerData, PlacedArray
from ..state.recordings import Recording, foreign_recording, is_foreign_movie
from ..state.result_state import ResultState
from ..state.workspace import Workspace
from .layer_list import LayerList
from .result_layers import SHOWN, ResultLayers, Shown
from .roi_layers import RoiLayers, is_roi_layer
from .sliders import Sliders

OWNER = "firing_rates_owner"  # in a layer's metadata: the recording that it is hidden with
RECORDING = "firing_rates_recording"  # in a layer's metadata, until the scene adopts it


def recording_layer(recording: Recording, sheet: PlacedArray) -> LayerData:
    """What napari makes a recording's layer from."""
    data, where = recording.placement.lay(sheet, recording.sizes)
    about = {"name": recording.name, "metadata": {RECORDING: recording}, "rgb": False}
    placing = {name: where[name] for name in ("scale", "translate", "axis_labels")}
    return data, about | placing | sheet.look, "image"


class Scene:
    """A viewer with its workspace."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self.workspace = Workspace()
        self.layers = LayerList(viewer)
        self.rois = RoiLayers(self.layers, self.workspace)
        self.results = ResultLayers(self.layers, self.workspace, self.rois)
        self.sliders = Sliders(self.layers, self.workspace, self.results)
        self._arranged: tuple[Recording | None, ResultState | None] = (None, None)
        self.workspace.focus_changed.connect(self._arrange)
        events = viewer.layers.events
        events.inserted.connect(self._on_inserted, position="last")
        events.removed.connect(self._on_removed, position="last")
        events.renamed.connect(self._on_renamed)
        viewer.layers.selection.events.active.connect(self._on_active)

    def adopt_present_layers(self) -> None:
        """Take in what was opened before the scene was made, and keep to the plane in view."""
        point = self.viewer.dims.point
        for layer in self.layers:
            self._adopt(layer)
            self.sliders.follow(point)

    def owner(self, layer: Layer) -> Recording | None:
        """The recording that a layer belongs to."""
        if layer in self.results.shown:
            return self.results.shown[layer].outcome.recording
        if layer in self.rois.editors:
            return self.rois.editors[layer].recording
        recordings = self.workspace.recordings
        named = layer.metadata.get(OWNER)
        return next((own for own in recordings if own.layer is layer or own.name == named), None)

    def _on_inserted(self, event: Event) -> None:
        self._adopt(event.value)

    def _adopt(self, layer: Layer) -> None:
        layer.events.visible.connect(self._on_visible)
        if self.owner(layer) is not None:
            return
        recording = self.workspace.recording
        if RECORDING in layer.metadata:
            self._adopt_recording(layer.metadata.pop(RECORDING), layer)
        elif SHOWN in layer.metadata:
            self._adopt_result(layer, layer.metadata[SHOWN])
        elif is_foreign_movie(layer):
            self._adopt_recording(foreign_recording(layer), layer)
        elif is_roi_layer(layer) and recording is not None and recording.is_movie:
            self.rois.adopt(layer, recording)

    def _adopt_recording(self, recording: Recording, layer: Layer) -> None:
        recording.layer = layer
        others = [own for own in self.workspace.recordings if own is not recording]
        if recording.paths and recording.name in [own.name for own in others]:
            layer.name = f"{Path(recording.paths[0]).parent.name}/{recording.name}"
        recording.name = layer.name
        self.welcome(recording)
        below = list(self.layers)[: self.viewer.layers.index(layer)]
        for waiting in below:  # ROIs that were opened before any movie
            if recording.is_movie and is_roi_layer(waiting) and self.owner(waiting) is None:
                self.rois.adopt(waiting, recording)

    def _share_axes(self, recordings: list[Recording]) -> None:
        """Give all our recordings the same axes, so that each slider means one thing."""
        needed = {axis for recording in recordings for axis in recording.axes}
        axes = tuple(axis for axis in AXES if axis in needed)
        for recording in recordings:
            if recording.axes == axes or recording.is_foreign:
                continue
            if recording.layer is not None and recording.layer.ndim > 2:
                self.layers.move(recording.layer, *_widened(recording.layer, recording.axes, axes))
            recording.axes = axes
            for outcome in self.workspace.outcomes:
                if outcome.recording is recording:
                    self.results.place_again(outcome)

    def _adopt_result(self, layer: Layer, shown: Shown) -> None:
        """The reader's layers come one by one. With the last, the result is taken in."""
        self.results.adopt(layer, shown)
        if shown.sheet is shown.outcome.sheets[-1]:
            self.take_in(shown.outcome)

    def welcome(self, recording: Recording) -> None:
        """Use a recording, which may be new or have new lists of ROIs."""
        self._share_axes([*self.workspace.recordings, recording])
        self.workspace.add_recording(recording)

    def take_in(self, outcome: ResultState) -> None:
        """Add a reopened result, which replaces none."""
        self.welcome(outcome.recording)
        self.results.place_again(outcome)
        has_rival = self.workspace.replaced_by(outcome) is not None
        self.workspace.add_outcome(outcome)
        self.workspace.keep(outcome, has_rival)
        self.workspace.entries_changed.emit("")

    def _on_removed(self, event: Event) -> None:
        layer = event.value
        recording = self.owner(layer)
        self.layers.forget(layer)
        if layer in self.results.shown:
            self.results.release(layer)
        elif layer in self.rois.editors:
            self.rois.release(layer)
        elif recording is not None and recording.layer is layer:
            recording.lose_layer()
            self.workspace.tidy(recording)
        if not self.layers.is_ours:
            self._use_what_shows()

    def _on_renamed(self) -> None:
        if self.layers.is_ours:
            return
        owners = {layer: self.owner(layer) for layer in self.layers if OWNER in layer.metadata}
        for recording in self.workspace.recordings:
            if recording.layer is not None:
                recording.name = recording.layer.name
        for layer, owner in owners.items():
            layer.metadata[OWNER] = owner and owner.name
        with self.layers.ours():
            self.workspace.recordings_changed.emit()

    def _on_active(self) -> None:
        """Selecting a layer turns to its recording, and to its result or its ROIs."""
        layer = self.viewer.layers.selection.active
        recording = None if layer is None or self.layers.is_ours else self.owner(layer)
        if recording is None or recording not in self.workspace.recordings:
            return
        if layer in self.results.shown:
            outcome = self.results.shown[layer].outcome
            if outcome in self.workspace.outcomes and outcome is not self.workspace.outcome:
                self.workspace.show(outcome)
            return
        self.workspace.use(recording)
        editor = self.rois.editors.get(layer)
        if editor is not None and editor.roi_list not in (recording.mask, recording.rois):
            self.workspace.use_rois(recording, editor.roi_list)

    def _on_visible(self, event: Event) -> None:
        if self.layers.is_ours:
            return
        layer = event.source
        self.layers.aside.discard(layer)
        recording = self.owner(layer)
        if not layer.visible:
            self._use_what_shows()
        elif recording in self.workspace.recordings[:-1] and self._top_image() is layer:
            self._arranged = (recording, None)  # the user compares two recordings: hide neither
            self.workspace.use(recording)

    def _images(self) -> list[Layer]:
        """Our recordings and results, from the top."""
        layers = reversed(list(self.layers))
        return [layer for layer in layers if isinstance(layer, Image) and self.owner(layer)]

    def _top_image(self) -> Layer | None:
        return next((layer for layer in self._images() if layer.visible), None)

    def _use_what_shows(self) -> None:
        """If nothing is left in view of the recording in use, turn to the one beneath it."""
        images = self._images()
        showing = {self.owner(own) for own in images if own.visible or own in self.layers.aside}
        if self.workspace.recording not in showing:
            beneath = [own for own in self.workspace.recordings if own in showing]
            if beneath:
                self.workspace.use(beneath[-1])

    def _arrange(self) -> None:
        """Put aside the layers that would cover the recording in use or the result in view."""
        recording = self.workspace.recording
        outcome = self.workspace.outcome
        before = self._arranged
        self._arranged = (recording, outcome)
        if recording is None or before == self._arranged:
            return
        side_by_side = self.viewer.canvas.grid.enabled
        for layer in self.layers:
            owner = self.owner(layer)
            if owner is recording:
                self.layers.put_aside(layer, not side_by_side and self._is_rival(layer))
            elif owner is not None and before[0] is not recording:
                self.layers.put_aside(layer, not side_by_side and self._overlap(owner, recording))
        is_in_view = any(own.visible for own in self._images() if self.owner(own) is recording)
        if before[0] is not recording and not is_in_view and recording.layer is not None:
            self.layers.show(recording.layer, True)

    def _is_rival(self, layer: Layer) -> bool:
        """Whether it shows another result in the same place as the one in view."""
        if layer not in self.results.shown:
            return False
        other = self.results.shown[layer].outcome
        outcome = self.workspace.outcome
        if other.backdrop or other is outcome:
            return False
        if outcome is None or not outcome.sheets:  # nothing new is to be seen
            return layer in self.layers.aside
        return other.is_in_view

    def _overlap(self, one: Recording, other: Recording) -> bool:
        low_one, high_one = self._corners(one)
        low_other, high_other = self._corners(other)
        return bool(np.all((low_one < high_other) & (low_other < high_one)))

    def _corners(self, recording: Recording) -> np.ndarray:
        """The lowest and the highest (y, x) in the world of its movie, or of its first layer."""
        layers = [layer for layer in self.layers if self.owner(layer) is recording]
        layer = recording.layer or next(iter(layers), None)
        return np.zeros((2, 2)) if layer is None else layer.extent.world[:, -2:]


def _widened(
    layer: Layer, old: tuple[str, ...], new: tuple[str, ...]
) -> tuple[Array, dict[str, Any]]:
    """A movie's data and arguments with further axes of length 1, where it lies now."""
    dims = (*new, "y", "x")
    old_dims = (*old, "y", "x")
    arguments = {"axis_labels": dims}
    for name, neutral in {"scale": 1, "translate": 0, "units": "pixel"}.items():
        own = dict(zip(old_dims, getattr(layer, name), strict=True))
        arguments[name] = tuple(own.get(dim, neutral) for dim in dims)
    padding = tuple(slice(None) if dim in old_dims else None for dim in dims)
    return layer.data[padding], arguments
