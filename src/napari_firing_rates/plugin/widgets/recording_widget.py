"""The widget that shows what was understood of a recording, corrects it, and prepares it."""

import numpy as np
from napari import Viewer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from ...core.errors import InputError, counted
from ...io.description import describe
from ...workflow.plan import UNITS
from ...workflow.recordings import reading_options
from ...workflow.step_options import step_options, switch_of
from ...workflow.steps import PREPARATION, QUALITY
from ..viewer.opening import LAYOUT
from ..viewer.state.form_values import MOTION, offered_options
from ..viewer.state.result_state import ResultState
from .analysis import TITLES, form_options, run_work, timed_settings
from .inputs import Inputs
from .panel import Panel
from .preparing import ANALYSIS, motion_work, summary_work

_CHANGEABLE = ("frame_rate", "neuropil")  # reading options that need no opening again


class RecordingWidget(Panel):
    """Check a recording, correct its layout and its motion, and make images of it."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs = Inputs(self, cells=True)
        self.about = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.about.setToolTip("What the files say, and where each number came from.")
        self._described: object = None
        (motion,) = (step for step in PREPARATION if step.name == MOTION)
        self._motion_switch = switch_of(motion)
        names = {"frame_rate", UNITS.name, MOTION}
        options = [option for option in form_options(ANALYSIS) if option.name in names]
        self.options_form = self.form(ANALYSIS, options, **TITLES)
        self.motion_form = self.form(ANALYSIS, step_options(motion))
        self.quality_form = self.form(QUALITY.name, step_options(QUALITY))
        layout = [option for option in reading_options() if option.name not in _CHANGEABLE]
        self.layout_form = self.form(LAYOUT, layout)
        self.reopen_button = self.action(
            "Open again", "Read the files again with these corrections.", self.reopen
        )
        self.motion_button = self.action(
            "Correct motion",
            "Register the movie and plot the shifts. Every analysis then uses it.",
            self.correct_motion,
        )
        self.summary_button = self.action(
            "Summary images", "Add mean, maximum and correlation images to draw on.", self.summarise
        )
        self.quality_button = self.action(
            "Quality report", "One page on motion, artefacts, bleaching and noise.", self.report
        )
        self.lay_out(
            [self.inputs.recording_rows, *self.options_form.parts, self.about],
            {
                "Motion": list(self.motion_form.parts),
                "Quality report": list(self.quality_form.parts),
                "Correct the layout": [*self.layout_form.parts, self.reopen_button.native],
            },
            [self.motion_button, self.summary_button],
            [self.quality_button, self.cancel_button],
            [self.save_button(), self.copy_button()],
        )

    def refresh(self) -> None:
        """Show the recording in use."""
        recording = self._workspace.recording
        self.inputs.refresh()
        offered = offered_options(ANALYSIS, recording, self._workspace.entries(ANALYSIS))
        self.options_form.refresh(own for own in offered if own.name in self.options_form.fields)
        self.motion_form.refresh()
        self.quality_form.refresh()
        self.layout_form.refresh()
        data = None if recording is None else recording.data
        if data is not self._described:
            self._described = data
            self.about.setText("" if data is None else describe(data))

    def reopen(self) -> None:
        """Read the recording in use, or the files that were last refused, with the corrections."""
        options = self.layout_form.values()
        if refused := self._workspace.refused:
            self.inputs.open(refused, options)
            return
        recording = self._workspace.required_recording()
        if not recording.paths:
            raise InputError(
                'Another plugin opened this layer. Open its files with "Open…" to correct them.'
            )
        self.inputs.open(recording.paths, options, replacing=recording)

    def correct_motion(self) -> None:
        """Register what is in view, and turn the correction on for this recording's analyses."""
        recording = self._workspace.required_recording()
        recording.require_movie()
        self._workspace.enter(self._motion_switch, ANALYSIS, True)

        def done(outcome: ResultState) -> str:
            shifts = outcome.result
            most = float(np.hypot(shifts["shift_y"], shifts["shift_x"]).max())
            bad = counted(int(shifts["bad_frame"].sum()), "bad frame")
            self._workspace.plot_wanted.emit()
            return f"Done: shifts of up to {most:.1f} pixels, and {bad}."

        self.produce(motion_work(recording), done)

    def report(self) -> None:
        """Show the quality page of what is in view, with any ROIs that it has."""
        recording = self._workspace.required_recording()
        settings = timed_settings(recording, QUALITY.name)
        has_rois = (
            recording.is_movie and recording.rois and recording.rois.in_plane(recording.plane)
        )
        regions = self.inputs.regions(recording.plane) if has_rois else None
        done = 'Done. "Save result…" saves the page as PNG, SVG or PDF.'
        self.produce(run_work(recording, settings, regions), lambda _: done)

    def summarise(self) -> None:
        """Add the mean, maximum and correlation images."""
        work = summary_work(self._workspace.required_recording())
        self.produce(work, lambda _: "Done. Active cells stand out in the local correlation.")
