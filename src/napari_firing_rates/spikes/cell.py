"""One cell's rate, judged on all its trials, with no calcium carried from one into the next.

The trials are laid end to end, so the baseline, the trace features and every limit come from all of
them. The model then starts afresh at each of the trace's `breaks`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.indicators import find_indicator
from ..core.series import MIN_FRAMES
from .breaks import UNBROKEN, Breaks, Places, find_breaks, parted, stretch_ends
from .deconvolution import deconvolve
from .gaps import long_gaps, without_gaps
from .models import Model
from .offsets import levelled
from .preprocess import round_frame_rate

USUAL_TAU = 1.0  # s: the decay that deconvolution takes when no indicator is named
# Shorter trials hold no whole transient from which to judge the cell, unless they run on.
SHORTEST_TRIAL = 1.0  # s


@dataclass(frozen=True)
class Predictor:
    """A trained model with what it is told of the cell; or deconvolution, if ``model`` is None."""

    model: Model | None
    units: str
    indicator: str | None = None
    cell_type: str | None = None

    def __call__(
        self, trace: np.ndarray, frame_rate: float, breaks: Breaks = UNBROKEN
    ) -> np.ndarray:
        """The rate in each frame of a trace with no missing values."""
        if self.model is not None:
            given = (self.indicator, self.cell_type)
            return self.model.predict(trace, frame_rate, given, breaks, absolute=self.absolute)
        tau = USUAL_TAU
        if self.indicator is not None:
            tau = find_indicator(self.indicator).tau
        return deconvolve(trace, frame_rate, tau, breaks)

    @property
    def absolute(self) -> bool:
        """Whether traces are ΔF/F, whose scale and zero mean something."""
        return self.units == "dff"

    @property
    def needs_lifelike_bridges(self) -> bool:
        """Whether gaps are filled with copies of the trace, and not with lines."""
        return self.model is not None and self.model.needs_lifelike_bridges


class CellRate(NamedTuple):
    """What a `Predictor` makes of all of a cell's trials."""

    rate: np.ndarray  # NaN in missing frames, and throughout a trace that cannot be judged
    fragmented: bool = False  # whether its trials are under `SHORTEST_TRIAL`, and do not run on


def cell_rate(
    predict: Predictor, trace: np.ndarray, trials: list[slice], frame_rate: float
) -> CellRate:
    """The rate of a trace that may have missing values. ``trials`` cover it, in order."""
    frame_rate = round_frame_rate(frame_rate)
    rate = np.full(len(trace), np.nan)
    known = np.flatnonzero(np.isfinite(trace))
    values = trace[known]
    seams = _seams(known, trials)
    steps_within_trials = np.diff(parted(values, seams))
    if len(known) < MIN_FRAMES or not np.any(np.abs(steps_within_trials) > 0):
        return CellRate(rate)

    lifelike = predict.needs_lifelike_bridges
    gaps = set(long_gaps(known, frame_rate))
    if lifelike:  # such a bridge can span any gap within a trial
        gaps &= set(seams)
    found = find_breaks(values, sorted(set(seams) - gaps), frame_rate)
    is_brief = len(trace) / len(trials) / frame_rate < SHORTEST_TRIAL
    if is_brief:  # So many spikes then fall on seams that a doubtful jump is taken for one.
        found = Breaks(possible=found.certain, certain=found.certain)
    breaks = found.with_certain(gaps)

    values = levelled(values, breaks, frame_rate, absolute=predict.absolute)
    filled, places = without_gaps(values, known, breaks, frame_rate, lifelike=lifelike)
    breaks = breaks.moved(places[list(breaks.possible)].tolist())
    rate[known] = _without_left_overs(predict(filled, frame_rate, breaks), breaks)[places]
    return CellRate(rate, fragmented=is_brief and len(found.certain) > 0)


def _seams(known: np.ndarray, trials: list[slice]) -> Places:
    """Which of the known frames are the first of a later trial."""
    firsts = np.unique(np.searchsorted(known, [trial.start for trial in trials]))
    return firsts[(firsts > 0) & (firsts < len(known))].tolist()


def _without_left_overs(rate: np.ndarray, breaks: Breaks) -> np.ndarray:
    """With no more spikes in the frame after a certain break than in the next one.

    A model puts a part of the calcium that a stretch starts with down to spikes in its first frame.
    """
    firsts = np.array(breaks.certain, int)
    _, lasts = stretch_ends(firsts, breaks.possible, len(rate))
    rate[firsts] = np.minimum(rate[firsts], rate[np.minimum(firsts + 1, lasts)])
    return rate
