"""The table of designs for direct estimation, and of the files that a stimulus can come from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import xarray as xr

from ..core.errors import InputError, choice, listed
from .calls import Call, Name
from .option_usage import OptionUsage
from .options import Form, Option, Value
from .step_options import step_call, step_options
from .steps import Step

FRAME_COUNT = Name("len(dff)")  # A run keeps this among its variables, and a script evaluates it.

STIMULUS = Option(
    "stimulus",
    "Stimulus",
    "A table with a row per frame, or with onset, duration and value. "
    "For receptive fields, a TIFF with an image per frame.",
    Form.PATH,
    prominent=True,
)
SOURCE = Option(
    "source",
    "Source ROI",
    "For coupling, the name of the ROI whose activity is the input.",
    Form.TEXT,
    required=True,
    prominent=True,
)


@dataclass(frozen=True)
class StimulusFile:
    """A file that says what happened when: the option that names it, and the step that reads it."""

    path: Option
    reader: Step | None  # None if the design reads the file itself

    def options(self) -> list[Option]:
        """How the file is read."""
        return step_options(self.reader) if self.reader else []


_READ_LABELS = Step(
    "labels",
    "io.tables.stimulus:read_stimulus",
    "stimulus",
    fixed={"frames": FRAME_COUNT},
    prominent=("column", "bins"),
)
LABELS = StimulusFile(STIMULUS, _READ_LABELS)
ANGLES = StimulusFile(STIMULUS, replace(_READ_LABELS, only=("column", "blank")))
ONSETS = StimulusFile(STIMULUS, replace(_READ_LABELS, only=("column",), fixed={}))
SIGNALS = StimulusFile(STIMULUS, replace(_READ_LABELS, only=("column", "blank", "bins")))
IMAGES = StimulusFile(STIMULUS, None)

# The recording has times, a channel and a dark offset of its own.
_OF_A_SIGNAL = {
    "times": "signal_times",
    "time_unit": "signal_time_unit",
    "channel": "trigger_channel",
    "offset": "clock_offset",
}
TRIGGERS = StimulusFile(
    Option(
        "triggers",
        "Triggers",
        "In place of a table: a file with a recorded trigger line, such as Bruker's voltage CSV, a "
        "ThorSync file or a .mat file.",
        Form.PATH,
        prominent=True,
    ),
    Step(
        "triggers",
        "io.signals.triggers:read_triggers",
        "stimulus",
        uses={"recording": "dff"},
        renamed=_OF_A_SIGNAL,
        text_or_file=("conditions", "signal_times"),
        labels={"trigger_channel": "Trigger line", "repeat": "Repeat the conditions"},
        prominent=("trigger_channel", "conditions", "repeat", "duration", "sample_rate"),
    ),
)
_READ_BEHAVIOUR = Step(
    "behaviour",
    "io.signals.behaviour:read_behaviour",
    "behaviour",
    uses={"recording": "dff"},
    renamed=_OF_A_SIGNAL,
    text_or_file=("signal_times",),
    prominent=("column", "signal_times", "bins"),
)
BINNED_BEHAVIOUR = StimulusFile(
    Option(
        "behaviour",
        "Behaviour",
        "A file of position, speed or other behaviour, which may have a clock of its own.",
        Form.PATH,
        prominent=True,
    ),
    _READ_BEHAVIOUR,
)
BEHAVIOUR = replace(BINNED_BEHAVIOUR, reader=replace(_READ_BEHAVIOUR, without=("bins",)))


@dataclass(frozen=True)
class Design:
    """A way in which the rate can depend on the experiment."""

    step: Step  # its function is the design's class
    files: tuple[StimulusFile, ...] = field(default=())  # any one of them will do


def _design(
    name: str,
    title: str,
    function: str,
    *files: StimulusFile,
    fixed: Mapping[str, object] | None = None,
    without: tuple[str, ...] = (),
    renamed: Mapping[str, str] | None = None,
) -> Design:
    step = Step(
        name,
        function,
        "design",
        title,
        fixed=fixed or {},
        without=without,
        renamed=renamed or {},
        labels={"toroidal": "Join opposite edges"},
        prominent=("duration", "delay", "bins"),
    )
    return Design(step, files)


DESIGNS = {
    design.step.name: design
    for design in (
        _design(
            "conditions",
            "A rate per condition",
            "direct:Conditions",
            LABELS,
            TRIGGERS,
            BINNED_BEHAVIOUR,
        ),
        _design("trials", "Trial average", "direct:Trials", ONSETS, TRIGGERS),
        _design(
            "orientation",
            "Orientation curve",
            "direct:VonMises",
            ANGLES,
            TRIGGERS,
            fixed={"direction": False},
        ),
        _design(
            "direction",
            "Direction curve",
            "direct:VonMises",
            ANGLES,
            TRIGGERS,
            BINNED_BEHAVIOUR,
            fixed={"direction": True},
        ),
        _design("rate-map", "Receptive field", "direct:RateMap", IMAGES, without=("onsets",)),
        _design("place", "Place field", "direct:PlaceField", BEHAVIOUR),
        _design("covariates", "Covariates", "direct:Covariates", SIGNALS, BEHAVIOUR),
        _design(
            "coupling",
            "Coupling to a cell",
            "direct:Coupling",
            renamed={"tau": "source_tau", "amplitude": "source_amplitude"},
        ),
    )
}
DESIGN = Option(
    "design",
    "Design",
    "How the rate depends on the experiment.",
    Form.NONE,
    default="conditions",
    choices=tuple(DESIGNS),
    prominent=True,
)


def design_options(values: Mapping[str, Value] | None = None) -> list[Option]:
    """The options of every design; or, given the values so far, those that bear on the run."""
    designs = list(DESIGNS.values())
    if values is not None:
        designs = [DESIGNS[values.get(DESIGN.name) or DESIGN.default]]
    options = [DESIGN]
    for design in designs:
        named = [file for file in design.files if values and values.get(file.path.name)]
        for file in named or design.files:
            options.append(file.path)
            if values is None or named:
                options += file.options()
        if not design.files:
            options.append(SOURCE)
        options += step_options(design.step)
    return options


def design_calls(usage: OptionUsage, dff: xr.DataArray) -> list[Call]:
    """The calls that end in the variable ``design``."""
    design = DESIGNS[choice("design", usage.take(DESIGN), DESIGNS)]
    if design.files:
        calls, data = _reading(design, usage)
    else:
        calls, data = [_source_call(usage, dff)], Name("source")
    usage.pass_over(design_options(), f"the {design.step.name} design does not take it")
    values = usage.take_all(step_options(design.step))
    return [*calls, step_call(design.step, data, values, ())]


def _reading(design: Design, usage: OptionUsage) -> tuple[list[Call], object]:
    """The calls that read the stimulus, and the design's first argument."""
    named = [file for file in design.files if usage.given.get(file.path.name)]
    if not named:
        flags = " or ".join(file.path.flag for file in design.files)
        raise InputError(
            f"No stimulus is given. Name its file with {flags}, "
            f'or under "{design.files[0].path.label}".'
        )
    if len(named) > 1:
        flags = listed(file.path.flag for file in named)
        raise InputError(f"The stimulus is given more than once: {flags}. Give one of them.")
    (file,) = named
    path = usage.take(file.path)
    for other in design.files:
        if other is not file:
            usage.pass_over(other.options(), f"no file is given as {other.path.name}")
    if file.reader is None:
        return [], path
    stimulus = Name(file.reader.output)
    column = usage.given.get("column")
    if file is SIGNALS and column is None:  # every column is a signal
        usage.pass_over(file.options(), "no column is chosen")
        return [Call.of(stimulus, "fr.read_traces", path)], stimulus
    call = step_call(file.reader, path, usage.take_all(file.options()), ["dff"])
    return [call], {column: stimulus} if file is SIGNALS else stimulus


def _source_call(usage: OptionUsage, dff: xr.DataArray) -> Call:
    """Pick the cell that the others are coupled to. Its name was typed, but may be a number."""
    names = {str(name): name for name in dff["roi"].values.tolist()}
    typed = choice("source", str(usage.take(SOURCE)), names)
    return Call.of("source", "dff.sel", roi=names[typed])
