"""The wide-field widget's section for maps and region traces, generated from the table of maps."""

from collections.abc import Callable

from ...core.errors import InputError
from ...core.rois import RoiSet
from ...workflow.calls import Call, Name, Variables, drawn_script, run_calls
from ...workflow.options import Form, Option
from ...workflow.step_options import step_call, step_options
from ...workflow.steps import MAPS, Step
from ..viewer.jobs import Job
from ..viewer.layers.roi_layers import Captured
from ..viewer.state.form_values import value_of
from ..viewer.state.result_state import ResultState
from ..viewer.waiting import while_painting
from .inputs import Inputs
from .panel import Panel

_MAP = Option(
    "map",
    "Map",
    "A map of mean rate is not offered: each pixel's rate is known only up to a constant.",
    Form.NONE,
    default=next(iter(MAPS)),
    choices=tuple(MAPS),
    prominent=True,
)
_EVENTS = Option("events", "Events", "A table with onsets in seconds.", Form.PATH)
_SEED = "seed"  # the parameter that takes the plotted place, and not the ROIs


def _options(step: Step) -> list[Option]:
    events = [_EVENTS] if _EVENTS.name in step.uses.values() else []
    return [_MAP, *events, *step_options(step)]


class Maps:
    """Makes maps of the rate movie in view."""

    def __init__(self, panel: Panel, inputs: Inputs) -> None:
        self.panel = panel
        self.inputs = inputs
        self.workspace = panel._workspace
        options = while_painting(lambda: [own for step in MAPS.values() for own in _options(step)])
        titles = {name: step.title for name, step in MAPS.items()}
        self.form = panel.form("maps", options, map=titles)
        self.make_button = panel.action("Make map", "From the rate movie in view.", self.make)
        self.parts = [*self.form.parts, self.make_button.native]

    def _step(self) -> Step:
        return MAPS[value_of(_MAP, self.workspace.entries("maps"), "maps")]

    def refresh(self) -> None:
        """Show the controls of the chosen map."""
        self.form.refresh(_options(self._step()))

    def make(self) -> None:
        """Make the chosen map, which is then the result in view."""
        movie = self.workspace.rate_movie()
        step = self._step()
        calls = self._calls(step)
        regions = self._regions(step, movie)
        roi_list = movie.recording.rois

        def work(job: Job) -> ResultState:
            variables: Variables = {"result": movie.result}
            lines = [str(call) for call in calls]
            captured = regions(job) if regions else None
            if captured is not None:
                variables["regions"] = captured.roiset.binned(movie.result.attrs.get("binning", 1))
                lines.insert(0, drawn_script("regions", variables["regions"].rows()))
            outcome = ResultState(
                run_calls(calls, variables)[step.output], movie.recording, parent=movie
            )
            outcome.script = movie.script and movie.script + "\n".join([*lines, ""])
            if captured is not None and roi_list is not None and outcome.has_traces:
                outcome.link(roi_list, captured.rois)
            return outcome

        done = f'Done: {step.title.lower()}. It is what "Save result…" now saves.'
        self.panel.produce(work, lambda outcome: done)

    def _calls(self, step: Step) -> list[Call]:
        values = self.form.values()
        for option in self.form.offered:
            if option.name not in values and (option.required or option is _EVENTS):
                raise InputError(f'This map needs "{option.label}". {option.help}')
        calls = [step_call(step, Name("result"), values, list(step.uses.values()))]
        if _EVENTS.name in values:
            calls.insert(0, Call.of(_EVENTS.name, "fr.read_stimulus", values[_EVENTS.name]))
        return calls

    def _regions(self, step: Step, movie: ResultState) -> Callable[[Job], Captured] | None:
        if "regions" not in step.uses.values():
            return None
        if _SEED not in step.uses:
            return self.inputs.regions(movie.recording.plane)
        trace = self.workspace.trace
        if trace is None:
            raise InputError("No place is plotted. Click a pixel or draw a region first.")
        seed = RoiSet(movie.recording.shape, [trace.job], [trace.spot])
        return lambda job: Captured([], seed)
