"""The layers that show the workspace's results."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from napari.layers import Image, Labels, Layer

from ..state.placement import LayerData, PlacedArray
from ..state.result_state import ResultState
from ..state.workspace import Workspace
from .layer_list import LayerList
from .roi_layers import RoiLayers

SHOWN = "firing_rates_shown"  # in the metadata of a layer from the reader, until it is adopted


class Shown(NamedTuple):
    """What a layer shows."""

    outcome: ResultState
    sheet: PlacedArray


def layer_data(outcome: ResultState, sheet: PlacedArray) -> LayerData:
    """What napari makes a result's layer from."""
    recording = outcome.recording
    data, where = recording.placement.lay(sheet, recording.sizes)
    about: dict[str, Any] = {
        "name": outcome.named(sheet.title),
        "metadata": {"result": outcome.result},
    }
    if sheet.kind == "image":
        about["rgb"] = False
    else:
        about["features"] = outcome.features()
    return data, about | where | sheet.look, sheet.kind


class ResultLayers:
    """Adds each result's layers, and keeps their names, metadata and places true."""

    def __init__(self, layers: LayerList, workspace: Workspace, rois: RoiLayers) -> None:
        self.layers = layers
        self.workspace = workspace
        self.rois = rois
        self.shown: dict[Layer, Shown] = {}
        workspace.outcomes_changed.connect(self._name_all)
        workspace.recordings_changed.connect(self._name_all)
        workspace.result_changed.connect(self._update)
        workspace.selection_changed.connect(self._select_label)

    def layers_of(self, outcome: ResultState | None) -> list[Layer]:
        """A result's layers, in the order of its sheets."""
        return [layer for layer, shown in self.shown.items() if shown.outcome is outcome]

    def outlines_of(self, outcome: ResultState | None) -> Labels | None:
        """The layer of a result's ROIs."""
        return next((own for own in self.layers_of(outcome) if isinstance(own, Labels)), None)

    def steps(
        self, outcome: ResultState, preview: ResultState | None = None
    ) -> list[Callable[[], None]]:
        """The calls that show a finished result, each short enough not to freeze the window.

        It takes over the layers of the result that it replaces, or else those of its preview.
        """
        earlier = self.workspace.replaced_by(outcome)
        donors = [own for own in (earlier, preview) if own is not None]
        steps: list[Callable[[], None]] = [
            partial(self._put, outcome, sheet, donors) for sheet in outcome.sheets
        ]
        steps.append(partial(self._announce, outcome, earlier))
        return steps + [partial(self.withdraw, donor) for donor in donors]

    def present(self, outcome: ResultState) -> list[Layer]:
        """Show a result at once, and return its layers."""
        for step in self.steps(outcome):
            step()
        return self.layers_of(outcome)

    def _put(self, outcome: ResultState, sheet: PlacedArray, donors: list[ResultState]) -> None:
        data, about, kind = layer_data(outcome, sheet)
        if kind == "labels" and outcome.roi_list and self.rois.editors_of(outcome.roi_list):
            about["visible"] = False  # the layer that they are drawn on shows them already
        spare = [
            layer
            for donor in donors
            for layer in self.layers_of(donor)
            if donor.is_preview or self.shown[layer].sheet.title == sheet.title
            if layer.ndim == data.ndim
        ]
        if not spare:
            layer = Layer.create(data, about, kind)
            self.adopt(layer, Shown(outcome, sheet))
            self.layers.add(layer, self._index_for(outcome))
            return
        layer = spare[0]
        del self.shown[layer]
        self.layers.move(
            layer, data, outcome.recording.placement.lay(sheet, outcome.recording.sizes)[1]
        )
        if isinstance(layer, Image):
            layer.contrast_limits_range = layer.contrast_limits = about["contrast_limits"]
        else:
            layer.features = about["features"]
        layer.metadata["result"] = outcome.result
        self.layers.show(layer, about.get("visible", True))
        self.adopt(layer, Shown(outcome, sheet))

    def _index_for(self, outcome: ResultState) -> int:
        """Above its movie, and under the ROIs. A backdrop also goes under other results."""
        recording = outcome.recording
        layers = list(self.layers)
        under = [recording.layer] + [
            layer
            for layer, (other, _) in self.shown.items()
            if other.recording is recording and (other.backdrop or not outcome.backdrop)
        ]
        places = [layers.index(layer) for layer in under if layer in layers]
        if not places:
            return len(layers)
        above = range(max(places) + 1, len(layers))
        stops = (i for i in above if layers[i] in self.rois.editors or layers[i] in self.shown)
        return next(stops, len(layers))

    def adopt(self, layer: Layer, shown: Shown) -> None:
        """Note what a layer shows."""
        is_new = layer not in self.layers.viewer.layers or SHOWN in layer.metadata
        layer.metadata.pop(SHOWN, None)
        self.shown[layer] = shown
        self.layers.name(layer, shown.outcome.named(shown.sheet.title))
        if isinstance(layer, Labels):
            layer.editable = False
            has_outlines = layer.data.shape[-1] > 1  # rows of traces have none
            layer.contour = int(has_outlines)
            if is_new:
                layer.events.selected_label.connect(self._on_label)

    def _announce(self, outcome: ResultState, earlier: ResultState | None) -> None:
        self.workspace.add_outcome(outcome, replacing=earlier)
        visible = [layer for layer in self.layers_of(outcome) if layer.visible]
        visible = [layer for layer in visible if not self.shown[layer].sheet.flat_colour]
        if visible and not outcome.backdrop:
            self.layers.activate(visible[-1])

    def withdraw(self, outcome: ResultState) -> None:
        """Remove a result and whatever layers it still has."""
        for layer in self.layers_of(outcome):
            del self.shown[layer]
            self.layers.remove(layer)
        self.workspace.remove_outcome(outcome)

    def release(self, layer: Layer) -> None:
        """The user has deleted a layer. A result goes with its last one."""
        outcome = self.shown.pop(layer).outcome
        if not self.layers_of(outcome):
            self.workspace.remove_outcome(outcome)

    def place_again(self, outcome: ResultState) -> None:
        """Follow a change of the recording's axes, or of the result's sheets."""
        sheets = {sheet.title: sheet for sheet in outcome.sheets}
        recording = outcome.recording
        for layer in self.layers_of(outcome):
            sheet = sheets[self.shown[layer].sheet.title]
            self.shown[layer] = Shown(outcome, sheet)
            self.layers.move(layer, *recording.placement.lay(sheet, recording.sizes))

    def _name_all(self) -> None:
        for layer, (outcome, sheet) in self.shown.items():
            self.layers.name(layer, outcome.named(sheet.title))

    def _update(self, outcome: ResultState) -> None:
        for layer in self.layers_of(outcome):
            layer.metadata["result"] = outcome.result
            if isinstance(layer, Labels):
                layer.features = outcome.features()

    def _select_label(self) -> None:
        outcome = self.workspace.outcome
        outlines = self.outlines_of(outcome)
        if outcome is not None and outlines is not None:
            with self.layers.ours():
                outlines.selected_label = outcome.labels[self.workspace.view.roi]

    def _on_label(self) -> None:
        """A row was chosen in napari's features table."""
        outcome = self.workspace.outcome
        outlines = self.outlines_of(outcome)
        if outcome is None or outlines is None or self.layers.is_ours:
            return
        if outlines.selected_label in outcome.labels:
            self.workspace.select(outcome.labels.index(outlines.selected_label))
