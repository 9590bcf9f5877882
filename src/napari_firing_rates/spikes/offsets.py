"""Trials that rest at different levels, as when each was exported or normalised on its own.

Left in, an offset would pass for steady firing. But firing lifts a trace's floor too, so only a
change is taken out that is well larger than those which the floor makes within trials.
"""

import itertools

import numpy as np

from .breaks import Breaks
from .preprocess import BASELINE_PERCENTILE, BASELINE_WINDOW

# A floor is taken from as much of a stretch as the running baseline sees to either side.
REACH = BASELINE_WINDOW / 2  # s
LONGEST_BURST = 5.0  # s. A shorter stretch may lie within one, and never come to rest.
# An offset is this many times the floor's change within trials, at this percentile.
SMALLEST_OFFSET = 2.0
USUAL_PERCENTILE = 75


def levelled(trace: np.ndarray, breaks: Breaks, frame_rate: float, *, absolute: bool) -> np.ndarray:
    """The trace with its floor made to meet at those of its breaks where it has an offset.

    A cell may fire throughout a short trial. So offsets are sought only between long stretches,
    unless the trace is not ``absolute`` ΔF/F, and its trials need not share a zero.
    """
    reach = max(round(REACH * frame_rate), 1)
    seconds = np.array(breaks.lengths(len(trace))) / frame_rate
    shorter_side = np.minimum(seconds[:-1], seconds[1:])
    if absolute:
        is_offset = shorter_side >= REACH
    else:
        is_offset = (shorter_side >= LONGEST_BURST) | np.isin(breaks.possible, breaks.certain)
    if not is_offset.any():
        return trace

    stretches = np.split(trace, breaks.possible)
    changes = _changes_within(stretches, reach)
    if not changes:
        return trace
    smallest = SMALLEST_OFFSET * np.percentile(changes, USUAL_PERCENTILE)
    is_offset &= np.abs(_changes_between(stretches, reach)) > smallest

    levels = np.split(trace, np.array(breaks.possible)[is_offset])
    offsets = np.cumsum([0, *_changes_between(levels, reach)])
    return trace - np.repeat(offsets, [len(level) for level in levels])


def _changes_between(stretches: list[np.ndarray], reach: int) -> list[float]:
    """How far the floor rises from the end of each stretch to the start of the next."""
    return [
        _floor(after[:reach]) - _floor(before[-reach:])
        for before, after in itertools.pairwise(stretches)
    ]


def _changes_within(stretches: list[np.ndarray], reach: int) -> list[float]:
    """How far the floor moves between the parts of each stretch: halves, or more of a long one."""
    changes = []
    for stretch in stretches:
        if len(stretch) > 1:
            parts = np.array_split(stretch, max(len(stretch) // reach, 2))
            changes += [abs(change) for change in _changes_between(parts, reach)]
    return changes


def _floor(frames: np.ndarray) -> float:
    """A low percentile: unlike the baseline of `dff`, one number that is only ever subtracted."""
    return float(np.percentile(frames, BASELINE_PERCENTILE))
