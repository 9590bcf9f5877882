"""napari's sliders, kept in step with the workspace: time, plane, channel and ROI."""

from collections.abc import Sequence

import numpy as np

from ..state.workspace import Workspace
from .layer_list import LayerList
from .result_layers import ResultLayers


class Sliders:
    """The plane and channel in view are those in use, and the other way round."""

    def __init__(self, layers: LayerList, workspace: Workspace, results: ResultLayers) -> None:
        self.layers = layers
        self.dims = layers.viewer.dims
        self.workspace = workspace
        self.results = results
        self.dims.events.point.connect(self._on_point)
        workspace.focus_changed.connect(self._show_place)
        workspace.selection_changed.connect(self._show_roi)

    def _has(self, axis: str) -> bool:
        """Whether the viewer has a slider for this axis of the recording in use."""
        recording = self.workspace.recording
        if recording is None or axis not in recording.axes:
            return False
        return self.dims.ndim >= -recording.placement.slider(axis)

    def _on_point(self) -> None:
        if self.layers.is_ours:
            return
        self.follow(self.dims.point)
        if (axis := self._roi_slider()) is not None and self.workspace.outcome is not None:
            position = round(self.dims.point[axis])
            is_new = position != self.workspace.view.roi
            if is_new and 0 <= position < self.workspace.outcome.result.sizes["roi"]:
                self.workspace.select(position)

    def follow(self, point: Sequence[float]) -> None:
        """Use the plane and channel at a point. A slider beyond the recording's goes back."""
        recording = self.workspace.recording
        if recording is None or len(recording.axes) == 1 or len(point) < self.dims.ndim:
            return
        places = {
            axis: round(recording.placement.from_slider(axis, point))
            for axis in ("plane", "channel")
            if self._has(axis)
        }
        self.workspace.go_to(**places)
        self._show_place()

    def _show_place(self) -> None:
        recording = self.workspace.recording
        for axis in ("plane", "channel"):
            if recording is not None and self._has(axis):
                placement = recording.placement
                position = placement.to_slider(axis, getattr(recording, axis))
                self._set(placement.slider(axis), position)

    def _set(self, axis: int, position: float) -> None:
        if self.dims.point[axis] != position:
            with self.layers.ours():
                self.dims.set_point(self.dims.ndim + axis, position)

    def _roi_slider(self) -> int | None:
        """The slider of the receptive fields in view."""
        for layer in self.results.layers_of(self.workspace.outcome):
            if self.results.shown[layer].sheet.dims[0] == "roi" and layer.ndim <= self.dims.ndim:
                return -layer.ndim
        return None

    def _show_roi(self) -> None:
        if (axis := self._roi_slider()) is not None:
            self._set(axis, self.workspace.view.roi)

    def time(self) -> float | None:
        """The time of the plotted result's sample in view; None if it has none in this frame."""
        plotted = self.workspace.plotted
        if plotted is None or "time" not in plotted.result.dims or not self._has("time"):
            return None
        frame = plotted.recording.placement.from_slider("time", self.dims.point)
        frames = plotted.frames
        nearest = int(np.argmin(np.abs(frames - frame)))
        stride = max(np.diff(frames).min(), 1) if len(frames) > 1 else 1
        if abs(frames[nearest] - frame) > stride / 2:
            return None
        return float(plotted.result["time"].values[nearest])

    def go_to_time(self, time: float) -> None:
        """Show the frame of the plotted result's sample that is nearest to a time."""
        plotted = self.workspace.plotted
        if plotted is not None and self._has("time"):
            nearest = np.argmin(np.abs(plotted.result["time"].values - time))
            placement = plotted.recording.placement
            self._set(
                placement.slider("time"), placement.to_slider("time", plotted.frames[nearest])
            )
