"""The one owner of a viewer's state: recordings, ROIs, results, and what is selected.

Layers, widgets and plots are views of it. They change it through its methods and follow its
signals, so closing one loses nothing, and none reaches into another.
"""

from dataclasses import replace

import xarray as xr
from psygnal import Signal

from ....core.errors import InputError
from ....core.rois import Name
from ....plots.view import View
from ....workflow.options import Option, Value
from .form_values import key_of, rename_in_entries, suits_any_recording
from .recordings import FRAME_RATE, FormValues, Recording
from .result_state import ResultState
from .rois import Roi, RoiList

WITHOUT_RECORDING = ("training",)  # the forms whose entries belong to no recording


class Workspace:
    """The state of one viewer."""

    recordings_changed = Signal()  # which there are, their names, or their lists of ROIs
    focus_changed = Signal()  # the recording in use, its plane or channel, or the result in view
    entries_changed = Signal(str)  # the analysis whose control was changed; or ""
    rois_changed = Signal(RoiList)
    outcomes_changed = Signal()  # which there are, or their titles
    result_changed = Signal(ResultState)  # its ROIs' names or verdicts
    selection_changed = Signal()  # the ROIs, or anything else in `view`
    plot_wanted = Signal()  # the user has asked for something that the plot shows
    clicked = Signal(int, int)  # a pixel of the recording in use, as y and x

    def __init__(self) -> None:
        self.recordings: list[Recording] = []  # the one that was in use last comes last
        self.outcomes: list[ResultState] = []  # the one that was in view last comes last
        self.outcome: ResultState | None = None  # in view
        self.trace: ResultState | None = None  # a wide-field pixel, which is plotted in its place
        self.selection: list[int] = []  # numbers in the list of ROIs in use; the first is plotted
        self.compared: list[ResultState] = []
        self.view = View()
        self.show_names = False
        self.refused: list[str] = []  # files that failed to open, and may open with corrections
        self.dock: object = None  # the plot, in a viewer with a window
        self._habits: FormValues = {}  # the entries that a new recording starts with
        self._early: FormValues = {}  # those made while no recording is open
        self._names: dict[RoiList, dict[int, Name]] = {}

    # Recordings

    @property
    def recording(self) -> Recording | None:
        """The recording in use."""
        return self.recordings[-1] if self.recordings else None

    def required_recording(self) -> Recording:
        """The recording in use, or an error that says how to open one."""
        if self.recording is None:
            raise InputError('No recording is open. Drop a stack on napari, or press "Open…".')
        return self.recording

    def add_recording(self, recording: Recording) -> None:
        """Take in a recording and use it. It inherits choices of method, and nothing else."""
        if recording not in self.recordings:
            recording.entries = self._habits | self._early | recording.entries
            if not recording.entries.get(FRAME_RATE):  # it may have been typed before opening
                recording.entries[FRAME_RATE] = self._early.get(FRAME_RATE, "")
            self._early = {}
            self.refused = []
            self.recordings.insert(0, recording)
        for roi_list in recording.roi_lists:
            self._watch(roi_list)
        self.recordings_changed.emit()
        self._turn_to(recording)

    def use(self, recording: Recording) -> None:
        """Turn to a recording, and to its last result."""
        if recording is not self.recording:
            self._turn_to(recording)

    def _turn_to(self, recording: Recording) -> None:
        self.recordings.remove(recording)
        self.recordings.append(recording)
        self.selection = []
        self._focus(self._last_in_view())

    def tidy(self, recording: Recording) -> None:
        """Forget a recording once no layer is left of it, of its ROIs or of its results."""
        own = [outcome for outcome in self.outcomes if outcome.recording is recording]
        has_rois = any(not roi_list.fixed for roi_list in recording.roi_lists)
        has_results = any(outcome.sheets for outcome in own)
        is_needed = recording.layer is not None or has_rois or has_results
        if recording in self.recordings and not is_needed:
            self.outcomes = [outcome for outcome in self.outcomes if outcome not in own]
            self.recordings.remove(recording)
            self.selection = []
            self.outcomes_changed.emit()
            self._focus(self._last_in_view())
        self.recordings_changed.emit()

    def go_to(self, plane: int | None = None, channel: int | None = None) -> None:
        """Look at another plane or channel of the recording in use, and at its result."""
        if self.recording is not None and _move(self.recording, plane, channel):
            stays = self.outcome is not None and self.outcome.is_in_view
            self._focus(self.outcome if stays else self._last_in_view())

    # FormValues

    def entries(self, analysis: str) -> FormValues:
        """What stands in an analysis's controls, for the recording in use."""
        if analysis in WITHOUT_RECORDING:
            return self._habits
        return self._habits | self._early if self.recording is None else self.recording.entries

    def enter(self, option: Option, analysis: str, entry: Value) -> None:
        """Note what was typed or chosen in a control."""
        key = key_of(option, analysis)
        if analysis in WITHOUT_RECORDING or suits_any_recording(option, entry):
            self._habits[key] = entry
        if self.recording is None:
            self._early[key] = entry
        else:
            self.recording.entries[key] = entry
        self.entries_changed.emit(analysis)

    # ROIs

    @property
    def rois(self) -> RoiList | None:
        """The list of ROIs in use."""
        return None if self.recording is None else self.recording.rois

    @property
    def selected_rois(self) -> list[Roi]:
        """The selected ROIs. The first is the one that is plotted."""
        rois = self.rois
        return [] if rois is None else [rois[own] for own in self.selection if own in rois]

    def use_rois(
        self, recording: Recording, roi_list: RoiList | None, *, mask: bool = False
    ) -> None:
        """Use a list, which may be new, or none: as a recording's ROIs, or as its brain mask."""
        if roi_list is not None:
            if roi_list not in recording.roi_lists:
                recording.roi_lists.append(roi_list)
            self._watch(roi_list)
        if mask:
            recording.mask = roi_list
        elif recording.rois is not roi_list:
            recording.rois = roi_list
            self.selection = []
        self.recordings_changed.emit()
        self.selection_changed.emit()

    def remove_rois(self, recording: Recording, roi_list: RoiList) -> None:
        """Forget a list of ROIs. Its results stay as they are."""
        recording.roi_lists.remove(roi_list)
        if recording.mask is roi_list:
            recording.mask = None
        if recording.rois is roi_list:
            others = [own for own in recording.roi_lists if own is not recording.mask]
            recording.rois = others[-1] if others else None
            self.selection = []
        self.tidy(recording)
        self.selection_changed.emit()

    def _watch(self, roi_list: RoiList) -> None:
        if roi_list not in self._names:
            self._names[roi_list] = {roi.number: roi.name for roi in roi_list}
            roi_list.changed.connect(lambda: self._on_rois(roi_list))

    def _on_rois(self, roi_list: RoiList) -> None:
        """A name or a verdict is the same everywhere: in results, and in settings by ROI."""
        known = self._names[roi_list]
        renamed = {
            str(known[roi.number]): roi.name
            for roi in roi_list
            if known.get(roi.number, roi.name) != roi.name
        }
        known |= {roi.number: roi.name for roi in roi_list}
        for recording in self.recordings:
            if renamed and recording.rois is roi_list:
                rename_in_entries(recording.entries, renamed)
                self.entries_changed.emit("")
        for outcome in self.outcomes:
            if outcome.roi_list is roi_list and outcome.follow_rois():
                self.result_changed.emit(outcome)
        self.rois_changed.emit(roi_list)

    def select_rois(self, numbers: list[int]) -> None:
        """Select ROIs of the list in use, in the image, the table and the plot alike."""
        self.selection = numbers
        if selected := self.selected_rois:
            self.go_to(plane=selected[0].plane)
            having = [
                outcome
                for outcome in self.outcomes
                if outcome.roi_list is self.rois and outcome.is_in_view
                if outcome.has_traces and numbers[0] in outcome.labels
            ]
            if having and self.outcome not in having:
                self._focus(having[-1])
            if having:
                self.trace = None
                self.plot_wanted.emit()
        self.selection = numbers
        self._point_view_at_selection()
        self.selection_changed.emit()

    def select(self, *positions: int) -> None:
        """Select ROIs by their positions in the result in view."""
        outcome = self.outcome
        if outcome is not None and outcome.roi_list is not None and outcome.roi_list is self.rois:
            self.select_rois([outcome.rois[position].number for position in positions])
        else:
            self.change_view(roi=positions[0], overlaid=positions[1:])
            self.plot_wanted.emit()

    def _point_view_at_selection(self) -> None:
        outcome = self.outcome
        if outcome is not None and outcome.roi_list is not None and outcome.roi_list is self.rois:
            labels = outcome.labels
            positions = [labels.index(number) for number in self.selection if number in labels]
            if positions:
                self.view = replace(self.view, roi=positions[0], overlaid=tuple(positions[1:]))

    # Results

    @property
    def plotted(self) -> ResultState | None:
        """What the plot shows."""
        return self.trace or self.outcome

    @property
    def result(self) -> xr.Dataset | None:
        """The result that the plot shows."""
        return None if self.plotted is None else self.plotted.result

    def rate_movie(self) -> ResultState:
        """The finished wide-field rate movie that is in view, or under the map in view."""
        parent = self.outcome and self.outcome.parent
        beneath = [parent] if parent else []
        for outcome in [*beneath, *reversed(self.outcomes)]:
            is_here = outcome.recording is self.recording and outcome.is_in_view
            if is_here and outcome.is_rate_movie and not outcome.is_preview:
                return outcome
        raise InputError('There is no rate movie of this recording yet. Press "Run" in Wide-field.')

    def replaced_by(self, outcome: ResultState) -> ResultState | None:
        """The earlier result of the same job on the same data, unless it is kept."""
        earlier = (own for own in self.outcomes if own is not outcome)
        return next((own for own in earlier if own.is_replaced_by(outcome)), None)

    def add_outcome(self, outcome: ResultState, replacing: ResultState | None = None) -> None:
        """Take in a finished result, and show it."""
        if outcome.recording not in self.recordings:  # it was closed during the run
            self.add_recording(outcome.recording)
        outcome.follow_rois()
        self.outcomes = [own for own in self.outcomes if own is not replacing] + [outcome]
        self.outcomes_changed.emit()
        self.show(outcome)

    def remove_outcome(self, outcome: ResultState) -> None:
        """Forget a result. If it was in view, the one before it takes its place."""
        if outcome in self.outcomes:
            self.outcomes.remove(outcome)
            self.outcomes_changed.emit()
            self._focus(self._last_in_view() if outcome is self.outcome else self.outcome)
            self.tidy(outcome.recording)

    def keep(self, outcome: ResultState, kept: bool) -> None:
        """Say whether the next run of the same job leaves this result alone."""
        if kept != bool(outcome.kept):
            outcome.kept = 1 + max(own.kept for own in self.outcomes) if kept else 0
            self.outcomes_changed.emit()

    def show(self, outcome: ResultState) -> None:
        """Turn to a result, with its recording, plane, channel and ROIs."""
        recording = outcome.recording
        if recording is not self.recording:
            self.recordings.remove(recording)
            self.recordings.append(recording)
            self.selection = []
        _move(recording, outcome.plane, outcome.channel)
        if outcome.roi_list in recording.roi_lists and outcome.roi_list is not recording.rois:
            recording.rois = outcome.roi_list
            self.selection = []
        self._focus(outcome)
        if outcome.has_traces or not outcome.sheets:
            self.plot_wanted.emit()

    def plot_trace(self, trace: ResultState) -> None:
        """Plot a pixel or a region of the wide-field recording in use."""
        self.trace = trace
        self.selection_changed.emit()
        self.plot_wanted.emit()

    def change_view(self, **changes: object) -> None:
        """Change how the result is plotted, by the fields of `View`."""
        self.view = replace(self.view, **changes)  # type: ignore[arg-type]
        self.selection_changed.emit()

    def unsaved(self) -> list[str]:
        """The titles of all that quitting would lose."""
        results = [
            outcome.title
            for outcome in self.outcomes
            if not (outcome.saved or outcome.backdrop or outcome.is_preview) and outcome.sheets
        ]
        rois = [
            f"{roi_list.title} · {recording.name}"
            for recording in self.recordings
            for roi_list in recording.roi_lists
            if roi_list.unsaved
        ]
        return results + rois

    def _last_in_view(self) -> ResultState | None:
        own = [outcome for outcome in self.outcomes if outcome.recording is self.recording]
        return next((outcome for outcome in reversed(own) if outcome.is_in_view), None)

    def _focus(self, outcome: ResultState | None) -> None:
        """Make a result the one in view, and tell the views."""
        before = self.plotted
        self.outcome = outcome
        self.compared = [
            own for own in self.compared if own in self.outcomes and own is not outcome
        ]
        stays = before is not None and before.recording is self.recording
        if self.trace is not None:
            is_over_pixels = outcome is None or (outcome.sheets and not outcome.has_traces)
            if not (stays and self.trace.is_in_view and is_over_pixels):
                self.trace = None
        if outcome is not before:
            count = 0 if outcome is None else outcome.result.sizes.get("roi", 0)
            position = self.view.roi if stays and self.view.roi < count else 0
            span = self.view.span if stays else None
            self.view = replace(self.view, roi=position, overlaid=(), span=span)
        if outcome is not None:
            self.outcomes.remove(outcome)
            self.outcomes.append(outcome)
            self._select_within(outcome)
        self.focus_changed.emit()
        self.selection_changed.emit()

    def _select_within(self, outcome: ResultState) -> None:
        """Select an ROI that the result has, in the plane in view if there is one."""
        if outcome.roi_list is None or outcome.roi_list is not self.rois:
            return
        here = [roi.number for roi in outcome.rois if roi.plane == outcome.recording.plane]
        if not self.selection or self.selection[0] not in here:
            self.selection = ([own for own in here if own not in outcome.blank] or here)[:1]
        self._point_view_at_selection()


def _move(recording: Recording, plane: int | None, channel: int | None) -> bool:
    """Set those of a recording's plane and channel that it has. Returns whether one changed."""
    before = (recording.plane, recording.channel)
    if plane is not None and 0 <= plane < recording.sizes.get("plane", 1):
        recording.plane = plane
    if channel is not None and 0 <= channel < recording.sizes.get("channel", 1):
        recording.channel = channel
    return before != (recording.plane, recording.channel)
