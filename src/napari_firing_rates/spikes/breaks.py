"""Where a trace whose trials lie end to end breaks off, and how to measure it between the breaks.

A seam is the step from one trial's last frame to the next one's first. Labels and clocks cannot
say whether the calcium ran on across it: a recording may be saved as a file for each trial, or
have had its pauses cut out. So the trace is asked. If it ran on, the jumps at its seams are like
those anywhere within its trials.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

JUMP_SPAN = 0.15  # s on either side of a seam, over which the noise is averaged
SPANS_IN_A_TRIAL = 4  # at least, so that short trials still have jumps within them to compare
# Ranks cannot say how rare a jump is that exceeds all others. Its chance falls as this power of the
# excess, so that a lone, huge one is certain even among short trials.
TAIL_POWER = 4

# Chance may explain this share of the possible breaks, and a few more. Those few catch a lone jump
# that could also be a spike, and cost a trace that did run on only the spikes of a few frames.
CHANCE_SHARE = 0.5
SPARE_CUTS = 1
SECONDS_FOR_ANOTHER = 60.0
# Breaks are certain if their jumps are this unlikely, alone or all together. It is low, since the
# trace features change much when the rise of one large transient is left out.
FALSE_ALARMS = 0.03

Places = Sequence[int]
"""In rising order, the samples that follow a seam or a break."""


class Breaks(NamedTuple):
    """The seams at which a trace does not run on."""

    possible: Places = ()  # A model starts afresh at these,
    certain: Places = ()  # and at these, which are among them, trace features stop too.

    def lengths(self, samples: int) -> list[int]:
        """Of the stretches between the possible breaks of a trace that has so many samples."""
        return np.diff([0, *self.possible, samples]).tolist()

    def with_certain(self, places: set[int]) -> "Breaks":
        """These breaks, and further ones that are certain."""
        return Breaks(sorted({*self.possible, *places}), sorted({*self.certain, *places}))

    def moved(self, places: Places) -> "Breaks":
        """The same breaks on another grid, where the possible ones lie at ``places``."""
        new_place = dict(zip(self.possible, places, strict=True))
        return Breaks(places, [new_place[place] for place in self.certain])


UNBROKEN = Breaks()


def find_breaks(trace: np.ndarray, seams: Places, frame_rate: float) -> Breaks:
    """The breaks among the seams of a trace with no missing values."""
    if not seams:
        return UNBROKEN
    chances = _chances_of_jumps(trace, seams, frame_rate)
    spare = SPARE_CUTS + len(trace) / frame_rate / SECONDS_FOR_ANOTHER
    possible = _rarest(seams, chances, CHANCE_SHARE, spare)
    if stats.combine_pvalues(chances, "fisher").pvalue < FALSE_ALARMS:
        return Breaks(possible, certain=possible)
    return Breaks(possible, certain=_rarest(seams, chances, FALSE_ALARMS, spare=0))


def _rarest(seams: Places, chances: np.ndarray, share: float, spare: float) -> Places:
    """The most seams, rarest jump first, of which chance explains only a share and a spare few.

    With none to spare, this is the rule of Benjamini and Hochberg.
    """
    rarest_first = np.argsort(chances, kind="stable")
    by_chance = len(seams) * chances[rarest_first]
    found = np.arange(1, len(seams) + 1)
    cuts = found[by_chance <= share * found + spare].max(initial=0)
    return sorted(seams[i] for i in rarest_first[:cuts])


def _chances_of_jumps(trace: np.ndarray, seams: Places, frame_rate: float) -> np.ndarray:
    """For each seam, the two-sided p-value of its jump among those within trials.

    Rises and falls are ranked apart, since calcium can rise at once but never falls so.
    """
    usual_length = int(np.median(np.diff([0, *seams, len(trace)])))
    span = max(min(round(JUMP_SPAN * frame_rate), usual_length // SPANS_IN_A_TRIAL), 1)
    kernel = np.repeat([1, -1], span)
    jumps = np.convolve(np.pad(trace, span, "edge"), kernel, "valid")  # into each frame
    frames = np.arange(len(trace))
    first, last = stretch_ends(frames, seams, len(trace))
    usual = np.sort(jumps[:-1][(frames - span >= first) & (frames + span - 1 <= last)])
    at_seams = jumps[list(seams)]
    as_low = np.searchsorted(usual, at_seams, "right")
    as_high = len(usual) - np.searchsorted(usual, at_seams, "left")
    chances = np.minimum(2 * (np.minimum(as_low, as_high) + 1) / (len(usual) + 1), 1)
    largest = np.abs(usual).max(initial=0)
    if largest > 0:
        chances /= np.maximum(np.abs(at_seams) / largest, 1) ** TAIL_POWER
    return chances


def stretch_ends(samples: np.ndarray, places: Places, length: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of these samples, the first and the last of the stretch that it lies in."""
    edges = np.array([0, *places, length])
    stretch = np.searchsorted(edges, samples, "right") - 1
    return edges[stretch], edges[stretch + 1] - 1


def end_to_end(stretches: Sequence[np.ndarray]) -> tuple[np.ndarray, Places]:
    """The stretches as one array, and where in it each but the first starts."""
    ends = np.cumsum([len(stretch) for stretch in stretches])
    return np.concatenate(stretches), ends[:-1].tolist()


def parted(trace: np.ndarray, places: Places) -> np.ndarray:
    """The trace with a missing value at each break, so that no step between frames crosses one."""
    return np.insert(trace, places, np.nan)


def within_stretches(values: np.ndarray, places: Places, span: int) -> np.ndarray:
    """Of values that each sum up a sample and the next ``span``, those that cross no break.

    Stretches may be too short for the span. Where most values cross a break, all are kept: the rest
    would show only a few moments of each trial.
    """
    if not places:
        return values
    starts = np.arange(len(values))
    _, last = stretch_ends(starts, places, len(values) + span)
    inside = starts + span <= last
    if 2 * inside.sum() < len(values):
        return values
    return values[inside]
