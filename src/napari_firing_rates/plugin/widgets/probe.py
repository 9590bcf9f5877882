"""The wide-field widget's plot of one pixel or region.

A click plots what the rate movie in view has there. Without one, and whenever a control is changed,
the plot shows what a run with the controls as they stand would give, so it needs no run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from qtpy.QtCore import QTimer

import napari_firing_rates as fr

from ...core.errors import InputError
from ...core.rois import RoiSet
from ...widefield.trace import region_trace
from ...workflow.run import Run
from ...workflow.settings import Settings
from ..viewer.jobs import CANCELLED, Job
from ..viewer.state.form_values import MOTION, PLACES, start_run
from ..viewer.state.layer_data import frame_positions
from ..viewer.state.recordings import Recording
from ..viewer.state.result_state import ResultState
from ..viewer.state.rois import Roi, RoiList
from .analysis import AnalysisPanel

_TYPING_PAUSE = 150  # ms
_OF_MANY_PIXELS = (*PLACES, MOTION, "binning", "mask")  # options that one pixel has no use for


@dataclass(frozen=True)
class Spot:
    """A clicked pixel or a drawn region of a recording."""

    recording: Recording
    title: str
    pixels: np.ndarray

    @classmethod
    def at(cls, recording: Recording, y: int, x: int) -> "Spot":
        """One pixel."""
        _, width = recording.shape
        return cls(recording, f"Pixel y {y}, x {x}", np.array([y * width + x]))

    def trace(self, movie: xr.Dataset, settings: Settings | None) -> ResultState:
        """The movie's rate here, with the ΔF/F that it came from if the recording is open."""
        binning = movie.attrs.get("binning", 1)
        height, width = self.recording.shape
        squares = RoiSet((height, width), [self.title], [self.pixels]).binned(binning)
        covered = np.kron(squares.labels(), np.ones((binning, binning), int))[:height, :width]
        pixels = RoiSet((height, width), [self.title], [np.flatnonzero(covered)])
        trace = region_trace(movie, squares).assign_attrs(title=self.title)
        trace.attrs.pop("preview", None)
        if settings is not None and self.recording.data is not None:
            dff = _dff_of(pixels, self.recording, settings, movie.attrs.get("calcium_frame"))
            trace["dff"] = ("time", dff, {"units": "ΔF/F"})
        outcome = ResultState(trace, self.recording, spot=pixels.pixels[0], job=self.title)
        outcome.frames = frame_positions(trace, self.recording)
        outcome.result = trace  # one trace, with no axis of ROIs
        return outcome


def _dff_of(
    pixels: RoiSet, recording: Recording, settings: Settings, calcium: int | None
) -> np.ndarray:
    """The mean of some pixels goes through the movie's preparation, as a movie of one pixel."""
    assert recording.data is not None
    settings = replace(settings, recording=recording.paths, drawn=None)
    part = start_run(recording, recording.data, settings).prepare(MOTION)
    lights = [part]
    if "channel" in part.dims:
        lights = [part.isel(channel=i) for i in range(part.sizes["channel"])]
    means = [fr.extract_traces(light, pixels).isel(roi=0, drop=True) for light in lights]
    mean = xr.concat(means, "channel") if len(means) > 1 else means[0]
    options = {name: own for name, own in settings.options.items() if name not in _OF_MANY_PIXELS}
    if calcium is not None:
        options["calcium"] = calcium  # one pixel could not tell which light is which
    pixel = mean.expand_dims(["y", "x"]).transpose("time", ..., "y", "x")
    return Run(replace(settings, options=options, recording=[]), pixel).prepare().values[:, 0, 0]


class Probe:
    """Keeps the workspace's trace up to date with the clicks and the controls."""

    def __init__(self, panel: AnalysisPanel) -> None:
        self.panel = panel
        self.workspace = panel._workspace
        self.spot: Spot | None = None
        self._follows_controls = False
        self._job: Job | None = None
        self._trial: tuple[Recording, Settings, xr.Dataset] | None = None  # a lazy movie
        self._focus: tuple[object, ...] = ()
        self._known_rois: set[Roi] = set(self.workspace.rois or ())
        self._soon = QTimer(panel.native, singleShot=True, interval=_TYPING_PAUSE)
        self._soon.timeout.connect(self._update)
        panel.listen(self.workspace.clicked, self._on_click)
        panel.listen(self.workspace.rois_changed, self._on_rois)
        panel.listen(self.workspace.entries_changed, self._on_entries)
        panel.listen(self.workspace.focus_changed, self._on_focus)

    @property
    def busy(self) -> bool:
        """Whether the plot has yet to catch up."""
        return self._soon.isActive() or (self._job is not None and self._job.active)

    def stop(self) -> None:
        """Leave the plot as it is."""
        self._soon.stop()
        if self._job:
            self._job.cancel()

    def after_run(self, movie: ResultState) -> None:
        """Plot the same spot of the new movie; or any, so that the score of λ is in view."""
        if self.spot is None or self.spot.recording is not movie.recording:
            rate = movie.result.rate
            live = np.argwhere(np.isfinite(rate.data[len(rate) // 2].compute()))
            square = live[len(live) * 3 // 4] if len(live) else np.zeros(2, int)
            y, x = (square * movie.result.attrs.get("binning", 1)).tolist()
            self.spot = Spot.at(movie.recording, y, x)
        self._request(follows_controls=False)

    def _recording(self) -> Recording | None:
        recording = self.workspace.recording
        is_usable = recording is not None and recording.is_movie and self.panel.is_on_screen
        return recording if is_usable else None

    def _on_click(self, y: int, x: int) -> None:
        if recording := self._recording():
            height, width = recording.shape
            if 0 <= y < height and 0 <= x < width:
                self.spot = Spot.at(recording, y, x)
                self._request(follows_controls=False)

    def _on_rois(self, roi_list: RoiList) -> None:
        """Plot a region as soon as it is drawn or moved."""
        changed = [roi for roi in roi_list if roi not in self._known_rois]
        self._known_rois = set(roi_list)
        recording = self._recording()
        if recording is None or roi_list is not recording.rois or roi_list is recording.mask:
            return
        if len(changed) == 1 and len(changed[0].pixels):
            self.spot = Spot(recording, f"Region {changed[0].name}", changed[0].pixels)
            self._request(follows_controls=False)

    def _on_entries(self, analysis: str) -> None:
        if analysis == self.panel.analysis and (self.workspace.trace is not None or self.busy):
            self._request(follows_controls=True)

    def _on_focus(self) -> None:
        """Follow the user to another plane, channel or rate movie."""
        recording = self.workspace.recording
        outcome = self.workspace.outcome
        focus = (recording.plane, recording.channel, self._movie()) if recording else ()
        if focus != self._focus and not self.panel.busy:
            if outcome is not None and outcome.is_rate_movie:
                self._request(follows_controls=False)
            elif self.workspace.trace is None:
                self.stop()
        self._focus = focus

    def _request(self, *, follows_controls: bool) -> None:
        if self.spot is not None and self.spot.recording is self._recording():
            self.stop()
            self._follows_controls = follows_controls
            self._soon.start()

    def _movie(self) -> ResultState | None:
        outcome = self.workspace.outcome
        if outcome is not None and outcome.is_preview:
            return outcome
        try:
            return self.workspace.rate_movie()
        except InputError:
            return None

    def _update(self) -> None:
        spot = self.spot
        if self._job and self._job.active:
            self._soon.start()
        elif spot is not None and spot.recording is self.workspace.recording:
            self.panel.attempt(lambda: self._start(spot))

    def _start(self, spot: Spot) -> None:
        def finished(trace: ResultState, error: str | None) -> None:
            self.panel.show_progress(None)
            if error not in (None, CANCELLED):
                self.panel.say(str(error), bad=True)
            is_wanted = error is None and not self._soon.isActive()
            if is_wanted and trace.recording is self.workspace.recording and trace.is_in_view:
                self.workspace.plot_trace(trace)

        movie = self._movie()
        if movie is None or self._follows_controls:
            work = self._with_the_controls(spot, has_movie=movie is not None)
        else:
            work = _from_movie(spot, movie)
        self._job = Job(self.panel.native, work, finished, self.panel.show_progress)

    def _with_the_controls(self, spot: Spot, *, has_movie: bool) -> Callable[[Job], ResultState]:
        """Set up the whole movie, since λ and the pooling depend on it, but solve only the spot."""
        recording = spot.recording
        settings = self.panel.settings()
        data = recording.opened()
        mask = self.panel.regions(recording)
        if has_movie:
            spot = replace(spot, title=f"{spot.title}, with settings not yet run")

        def work(job: Job) -> ResultState:
            settings.drawn = mask(job).roiset.rows() if mask else None
            trial = self._trial
            if trial is None or trial[:2] != (recording, settings):
                movie = start_run(recording, data, settings).estimate()
                trial = self._trial = (recording, settings, movie)
            return spot.trace(trial[-1], settings)

        return work


def _from_movie(spot: Spot, movie: ResultState) -> Callable[[Job], ResultState]:
    return lambda job: spot.trace(movie.result, movie.settings())
