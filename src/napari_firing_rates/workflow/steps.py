"""The tables of steps: what a run does to a recording, and in which order.

An entry names a public function, and says when it applies. Its options are read from the function
itself. So an entry is all that a new step needs to appear in Python, the settings, the command line
and the widgets.

The package imports this module at start-up, so it names the functions without importing them.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field


class Need(enum.Enum):
    """What a step needs of the data. Each value is the reason to give when that is not met."""

    MOVIE = "the data is traces at that point, not a movie"
    RAW = "the input is not raw fluorescence"
    RELATIVE = "the input is raw fluorescence"
    NO_ROIS = "ROIs are given"
    TWO_LIGHTS = "the input is not one plane of a movie that could interleave two lights"


CELLS = ("spikes", "direct")
EVERY_ESTIMATOR = (*CELLS, "widefield")


@dataclass(frozen=True)
class Step:
    """A public function that a run can call, on what the step before it returned."""

    name: str
    function: str  # "module:name", within this package
    output: str  # the script's variable for what it returns
    title: str = ""

    # When it runs.
    analyses: tuple[str, ...] = EVERY_ESTIMATOR
    needs: tuple[Need, ...] = ()
    ends: tuple[Need, ...] = ()  # the needs that are no longer met after it
    switched: bool = False  # only if turned on, by an option of the step's own name and title
    only_if_given: bool = False  # only if one of its options or variables is given

    # What else it is called with.
    uses: Mapping[str, str] = field(default_factory=dict)  # parameter → a variable, if it exists
    fixed: Mapping[str, object] = field(default_factory=dict)  # parameter → value
    by_units: Mapping[str, Mapping[str, object]] = field(default_factory=dict)  # more of those
    borrows: str = ""  # another step, whose options it takes too
    beside: bool = False  # it returns something to use later, and the data goes on as it was

    # Its options: every parameter but the first, `frame_rate`, and those above.
    only: tuple[str, ...] | None = None  # or just these
    with_frame_rate: bool = False  # for a reader; later steps find it in the data
    without: tuple[str, ...] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)  # parameter → option
    shares: tuple[str, ...] = ()  # options that an earlier step has too, with the same meaning
    text_or_file: tuple[str, ...] = ()  # these take a file's name, or else other text
    labels: Mapping[str, str] = field(default_factory=dict)  # where the name makes a poor label
    of_movies: tuple[str, ...] = ()  # a widget offers these only for a movie
    prominent: tuple[str, ...] = ()  # a widget shows these at once
    suggested: Mapping[str, object] = field(default_factory=dict)  # a widget starts with these
    implies: Mapping[str, object] = field(default_factory=dict)  # later steps' defaults, if it runs
    # For an option that is newer than some stored settings: the value that repeats their run.
    before: Mapping[str, object] = field(default_factory=dict)

    @property
    def public_name(self) -> str:
        """The function's name in ``napari_firing_rates``."""
        return self.function.partition(":")[2]


READ_MOVIE = Step(
    "read-movie",
    "io.movies.read:read_movie",
    "recording",
    with_frame_rate=True,
    labels={"trials": "Files are trials"},
    prominent=("frame_rate",),
)
READ_TRACES = Step(
    "read-traces",
    "io.traces:read_traces",
    "recording",
    with_frame_rate=True,
    text_or_file=("times",),
    labels={"times": "Frame times"},
    prominent=("frame_rate",),
)

PREPARATION = (
    Step(
        "pick",
        "prepare.selection:select",
        "part",
        analyses=(*EVERY_ESTIMATOR, "quality"),
        only_if_given=True,
        only=("plane", "channel"),
        prominent=("plane", "channel"),
    ),
    Step(
        "motion",
        "prepare.motion.correct:correct_motion",
        "steady",
        "Correct motion",
        analyses=(*EVERY_ESTIMATOR, "quality"),
        needs=(Need.MOVIE,),
        switched=True,
    ),
    Step(
        "crop",
        "prepare.selection:select",
        "brain",
        analyses=("widefield",),
        only_if_given=True,
        uses={"mask": "rois"},
        only=("frames", "binning"),
        of_movies=("binning",),
    ),
    Step(
        "cells",
        "prepare.cells:find_cells",
        "rois",
        analyses=CELLS,
        needs=(Need.MOVIE, Need.NO_ROIS),
        beside=True,
        implies={"neuropil": "auto"},
    ),
    Step(
        "traces",
        "prepare.extraction.traces:extract_traces",
        "traces",
        analyses=CELLS,
        needs=(Need.MOVIE,),
        ends=(Need.MOVIE, Need.TWO_LIGHTS),
        uses={"rois": "rois"},
        shares=("neuropil",),
        suggested={"neuropil": "auto"},
    ),
    Step(
        "haemodynamics",
        "prepare.haemodynamics.correct:correct_haemodynamics",
        "dff",
        "Correct haemodynamics",
        analyses=("widefield",),
        needs=(Need.RAW, Need.TWO_LIGHTS),
        ends=(Need.RAW, Need.RELATIVE, Need.TWO_LIGHTS),
        switched=True,
        borrows="baseline",
        only=("calcium",),
        labels={"calcium": "470 nm frame"},
    ),
    Step(
        "baseline",
        "prepare.baseline.relative:dff",
        "dff",
        needs=(Need.RAW,),
        ends=(Need.RAW,),
        labels={"window": "Baseline", "percentile": "Baseline", "offset": "Dark value"},
        before={"find_artefacts": False},
    ),
    Step(
        "artefacts",
        "prepare.artefacts.mask:mask_artefacts",
        "dff",
        needs=(Need.RELATIVE,),
        shares=("find_artefacts", "leave_out"),
        before={"find_artefacts": False},
    ),
)

ESTIMATORS = {
    step.name: step
    for step in (
        Step(
            "spikes",
            "spikes.infer:infer_spikes",
            "result",
            "Spike rates",
            by_units={"arbitrary": {"units": "arbitrary"}},
            without=("units",),
            prominent=("indicator", "cell_type"),
        ),
        Step(
            "direct",
            "direct.estimate:estimate_direct",
            "result",
            "Tuning",
            uses={"design": "design"},
            labels={
                "tau": "Decay τ",
                "amplitude": "Spike",
                "dff_baseline": "Rest",
                "smoothness": "Smoothing",
            },
            prominent=("indicator",),
        ),
        Step(
            "widefield",
            "widefield.deconvolve:deconvolve_widefield",
            "result",
            "Wide-field",
            labels={
                "tau": "Decay τ",
                "penalty": "Penalty λ",
                "zero": "Zero is",
                "score": "Choose λ by",
                "fit": "Keep the fitted ΔF/F",
            },
            prominent=("indicator", "method", "tau", "penalty"),
            of_movies=("pool",),
            suggested={"pool": "auto"},
        ),
    )
}

QUALITY = Step(
    "quality",
    "prepare.quality:quality_report",
    "report",
    "Quality report",
    uses={"rois": "rois"},
    by_units={"raw": {"values": "raw"}, "dff": {"values": "dff"}},
    without=("values",),
    labels={"offset": "Dark value"},
)
ANALYSES = ESTIMATORS | {QUALITY.name: QUALITY}

# What can be made of a finished rate movie. `uses` names what must be supplied besides.
MAPS = {
    step.name: step
    for step in (
        Step("variability", "widefield.maps:variability_map", "maps", "Variability"),
        Step("contrast", "widefield.maps:contrast_map", "maps", "One period against another"),
        Step(
            "events",
            "widefield.maps:event_response",
            "maps",
            "Response to events",
            uses={"events": "events"},
        ),
        Step(
            "retinotopy",
            "widefield.maps:retinotopy",
            "maps",
            "Retinotopy",
            uses={"sweeps": "events"},
        ),
        Step(
            "seed",
            "widefield.maps:seed_correlation",
            "maps",
            "Correlation with the plotted place",
            uses={"seed": "regions"},
        ),
        Step(
            "regions",
            "widefield.maps:region_rates",
            "maps",
            "Traces of the ROIs",
            uses={"regions": "regions"},
        ),
    )
}

TRAIN = Step(
    "train",
    "spikes.training.train:train",
    "model",
    with_frame_rate=True,
    without=("out", "overwrite"),
)
EVALUATE = Step(
    "evaluate",
    "spikes.training.evaluation:evaluate",
    "scores",
    with_frame_rate=True,
    labels={"by": "Hold out"},
)
