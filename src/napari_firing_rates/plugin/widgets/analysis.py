"""What the three estimators' widgets have in common: running, saving and repeating."""

from collections.abc import Callable, Sequence
from pathlib import Path

import xarray as xr
from magicgui import widgets
from napari import Viewer
from qtpy.QtWidgets import QWidget

from ...core.errors import InputError
from ...core.results import kind_of
from ...workflow.designs import DESIGNS
from ...workflow.options import Option
from ...workflow.plan import all_options, rois_option
from ...workflow.run import Run
from ...workflow.settings import Settings
from ...workflow.step_options import step_options
from ...workflow.steps import CELLS
from ..viewer.dialogs import ask_to_save
from ..viewer.jobs import Job
from ..viewer.layers.roi_layers import Captured
from ..viewer.state.form_values import PLACES, offered_options, settings_of, start_run
from ..viewer.state.recordings import Recording
from ..viewer.state.result_state import ResultState
from ..viewer.waiting import while_painting
from .inputs import FINDER, Inputs
from .panel import Panel

TITLES = {
    "units": {
        "raw": "Raw fluorescence",
        "dff": "ΔF/F, as a fraction",
        "arbitrary": "Arbitrary units",
    },
    "design": {name: design.step.title for name, design in DESIGNS.items()},
}
"""Words for choices whose own names say too little."""


def form_options(analysis: str) -> list[Option]:
    """The options that get a generated control, with the frame rate first."""
    options = while_painting(lambda: all_options(analysis))  # this imports every step
    finding = step_options(FINDER) if analysis in CELLS else []
    apart = {*PLACES, rois_option(analysis).name, *(own.name for own in finding)}
    shown = [option for option in options if option.name not in apart]
    return sorted(shown, key=lambda option: option.name != "frame_rate")


def timed_settings(recording: Recording, analysis: str) -> Settings:
    """A recording's settings for an analysis that needs its frame rate."""
    settings = settings_of(recording, analysis)
    if "frame_rate" not in settings.options and not recording.stored_rate:
        raise InputError(f'{recording.name} stores no frame rate. Fill in "Frame rate".')
    return settings


def run_work(
    recording: Recording,
    settings: Settings,
    regions: Callable[[Job], Captured] | None,
    estimate: Callable[[Job, Run], xr.Dataset] = lambda job, run: run.estimate(),
) -> Callable[[Job], ResultState]:
    """Note the recording as it is now, and return the work that analyses it."""
    data = recording.opened()
    roi_list = recording.rois
    opening_line = recording.opening_line(settings.options.get("frame_rate"))

    def work(job: Job) -> ResultState:
        captured = regions(job) if regions else None
        settings.drawn = captured.roiset.rows() if captured else None
        run = start_run(recording, data, settings)
        outcome = ResultState(estimate(job, run), recording)
        outcome.script = run.script(opening_line)
        if roi_list is not None and "roi" in outcome.result.dims:
            outcome.result.attrs |= roi_list.found_with
            outcome.link(roi_list, captured.rois if captured else list(roi_list))
        return outcome

    return work


class AnalysisPanel(Panel):
    """A form generated from an analysis's options, which Run turns into a result."""

    analysis = ""  # a key of the table of estimators
    kinds: tuple[str, ...] = ()  # of the results that it makes, if not only its own

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(viewer)
        self.inputs = Inputs(self, cells=self.analysis in CELLS)
        self.options_form = self.form(self.analysis, form_options(self.analysis), **TITLES)
        self.run_button = self.action("Run", "Analyse what is in view.", self.run)

    def finish_layout(
        self, *main: QWidget, tables: Sequence[widgets.PushButton] = (), **sections: list[QWidget]
    ) -> None:
        """Place the controls, with any that the widget has of its own."""
        tooltip = "Save the settings of the result in view, for firing-rates run."
        settings = self.action("Save settings…", tooltip, self._ask_and_save_settings)
        footer = [
            [self.run_button, self.cancel_button],
            [self.save_button(), settings, self.copy_button()],
        ]
        if tables:
            footer.append(list(tables))
        self.lay_out(
            [self.inputs.recording_rows, self.inputs.roi_rows, *main, self.options_form.main],
            {"Advanced": [self.options_form.advanced, *self.inputs.finder_parts]} | sections,
            *footer,
        )

    def refresh(self) -> None:
        """Show the controls that bear on the recording in use."""
        workspace = self._workspace
        entries = workspace.entries(self.analysis)
        self.inputs.refresh()
        self.options_form.refresh(offered_options(self.analysis, workspace.recording, entries))

    @property
    def result(self) -> xr.Dataset | None:
        """The last result of this widget's kinds that was in view."""
        kinds = self.kinds or (self.analysis,)
        for outcome in reversed(self._workspace.outcomes):
            if kind_of(outcome.result) in kinds and not (outcome.is_preview or outcome.backdrop):
                return outcome.result
        return None

    def settings(self) -> Settings:
        """What the controls and the sliders say of the recording in use."""
        return timed_settings(self._workspace.required_recording(), self.analysis)

    def regions(self, recording: Recording) -> Callable[[Job], Captured] | None:
        """The work that gives the ROIs of a run, if it takes any."""
        if not recording.is_movie:
            return None
        return self.inputs.regions(None if recording.all_planes else recording.plane)

    def run(self) -> None:
        """Analyse what is in view. The result replaces an earlier one only once it is finished."""
        recording = self._workspace.required_recording()
        settings = self.settings()
        settings.made_with = recording.restored.pop(self.analysis, {})

        def estimate(job: Job, run: Run) -> xr.Dataset:
            return self.estimate(job, run, recording)

        self.produce(run_work(recording, settings, self.regions(recording), estimate), self.summary)

    def estimate(self, job: Job, run: Run, recording: Recording) -> xr.Dataset:
        """From the work: the run's result."""
        return run.estimate()

    def summary(self, outcome: ResultState) -> str:
        """What to say of a finished run."""
        raise NotImplementedError

    def _ask_and_save_settings(self) -> None:
        self._stored_settings()
        if path := ask_to_save(self.native, "settings", (".json",)):
            self.save_settings(path)

    def _stored_settings(self) -> Settings:
        settings = self.outcome_in_view().settings()
        if settings is None:
            raise InputError(
                'The result in view has no settings. Press "Run" to make one that has.'
            )
        return settings

    def save_settings(self, path: Path) -> None:
        """Save the settings that made the result in view."""
        if path.suffix != ".json":
            raise InputError(f"{path} is not the name of a settings file. End it in .json.")
        self._stored_settings().write(path, overwrite=True)
        self.say(f"Saved {path}.")
