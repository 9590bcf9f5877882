"""The widget for wide-field deconvolution."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from napari import Viewer
from napari.layers import Layer

import napari_firing_rates as fr

from ...io.results.scratch import stored
from ...widefield.deferred import checked
from ...workflow.options import Value
from ...workflow.run import Run
from ..viewer.jobs import Job
from ..viewer.layers.roi_layers import Captured
from ..viewer.opening import MASK_TITLE
from ..viewer.state.recordings import Recording
from ..viewer.state.result_state import ResultState
from ..viewer.state.rois import Roi, RoiList
from .analysis import AnalysisPanel
from .controls import Rows, menu, refill, row
from .probe import Probe
from .widefield_maps import Maps

# Only with these can a frame be had without reading all, so they preview any others.
_QUICK = {"method": "smooth", "zero": "baseline"}


class WidefieldWidget(AnalysisPanel):
    """From a wide-field stack to a rate movie and its maps."""

    analysis = "widefield"
    kinds = ("widefield", "maps", "regions")

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._preview: ResultState | None = None
        self.brain = menu("Leave out every pixel that lies in none of these ROIs.")
        self.brain.changed.connect(self._on_mask)
        tooltip = "Find the brain. Mend the mask with napari's brush and eraser."
        self.propose_button = self.action("Propose", tooltip, self.propose_mask)
        self.propose_button.max_width = 72
        mask_rows = Rows()
        mask_rows.add("Brain mask", row(self.brain, self.propose_button))
        self.probe = Probe(self)
        self.maps = Maps(self, self.inputs)
        self.finish_layout(mask_rows, Maps=self.maps.parts)

    def refresh(self) -> None:
        """Show the mask and the maps' controls too."""
        super().refresh()
        recording = self._workspace.recording
        refill(
            self.brain,
            self.inputs.roi_choices(),
            self.inputs.handle(recording.mask if recording else None),
        )
        self.maps.refresh()

    def _on_mask(self, chosen: Layer | RoiList | None) -> None:
        if recording := self._workspace.recording:
            self._workspace.use_rois(recording, self.inputs.list_of(chosen), mask=True)

    def propose_mask(self) -> None:
        """Find the brain in the plane in view, and make it the mask."""
        recording = self._workspace.required_recording()
        shape = recording.shape
        plane = recording.plane
        place = {"plane": plane, "channel": recording.channel}
        movie = recording.opened().isel(place, missing_dims="ignore")

        def done(brain: xr.DataArray) -> str:
            mask = recording.mask
            if mask is None or mask.title != MASK_TITLE or any(roi.home for roi in mask):
                mask = RoiList(MASK_TITLE, shape)
            earlier = [roi.number for roi in mask.in_plane(plane)]
            number = earlier[0] if earlier else mask.new_number()
            mask.edit([Roi(number, number, np.flatnonzero(brain.values), plane)], drop=earlier)
            self._workspace.use_rois(recording, mask, mask=True)
            return f"The brain covers {float(brain.mean()):.0%} of the frame. Check its outline."

        self.start(lambda job: fr.find_brain(movie), done)

    def run(self) -> None:
        """The plot waits for the run, which gives it its movie."""
        self.probe.stop()
        super().run()

    def regions(self, recording: Recording) -> Callable[[Job], Captured] | None:
        """The work that gives the brain mask, if one is chosen."""
        if recording.mask is None or not recording.is_movie:
            return None
        return self.inputs.regions(recording.plane, recording.mask)

    def estimate(self, job: Job, run: Run, recording: Recording) -> xr.Dataset:
        """Show a preview, which computes whichever frame is in view, and then the whole movie."""
        dff = run.prepare()
        if dff.ndim < 3:
            return run.estimate().assign(dff=dff)
        options = run.settings.options
        is_quick = all(options.get(name, value) == value for name, value in _QUICK.items())
        known: dict[str, Value] = {name: options.get(name) for name in ("tau", "indicator", "pool")}
        quick = run.estimate() if is_quick else fr.deconvolve_widefield(dff, **known)
        self._preview = ResultState(quick.assign_attrs(preview=True), recording)
        super().present(job, self._preview)
        return stored(checked(quick if is_quick else run.estimate()))

    def present(
        self, job: Job, outcome: ResultState, preview: ResultState | None = None
    ) -> ResultState:
        """A finished movie takes the place of its preview."""
        super().present(job, outcome, self._preview)
        self._preview = None
        return outcome

    def failed(self) -> None:
        """Take back the preview, which brings back any movie that was finished before."""
        if self._preview is not None:
            self._scene.results.withdraw(self._preview)
            self._preview = None

    def summary(self, outcome: ResultState) -> str:
        """The decay and the penalty that were used."""
        attrs = outcome.result.attrs
        text = f"Done, with τ = {attrs['tau']:.3g} s and λ = {attrs['penalty']:.3g}."
        if "calcium_frame" in attrs:
            which = ["first", "second"][attrs["calcium_frame"]]
            text += f" The 470 nm frames are the {which} of each pair."
        if outcome.is_rate_movie:
            self.probe.after_run(outcome)
            text += " Click a pixel to plot it."
        return text
