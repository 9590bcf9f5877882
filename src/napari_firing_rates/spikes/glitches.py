"""Single bad frames of one trace, which the search for artefacts leaves since no other has them.

The network judges a cell by trace features such as its skew and its steepest rise. One frame can
rule those, and so change the count in all others. Only frames that calcium cannot explain are
mended.
"""

import itertools

import numpy as np

from ..core.left_out import runs
from .breaks import Places, stretch_ends

FEWEST_FRAMES = 100  # to tell a trace's floor

LONGEST_DIP = 0.5  # s
# The floor lies this many times further under the first percentile than that lies under the second.
# For Gaussian noise it is 5.6 standard deviations down.
FLOOR_DEPTH = 2.0
FLOOR_PERCENTILES = (1, 25)

FIRST_FRAMES = 2  # that a rig may spoil as it starts
STEEP_FALL = 4.0  # in units of the fall at this percentile:
FALL_PERCENTILE = 99


def without_glitches(trace: np.ndarray, frame_rate: float, places: Places = ()) -> np.ndarray:
    """With a line across brief dips far under the trace's floor, and across bright starts.

    The limits come from the whole trace, but no line crosses one of the breaks at ``places``.
    """
    if len(trace) < FEWEST_FRAMES:
        return trace
    is_bad = _dips(trace, frame_rate) | _bright_starts(trace, places)
    if not is_bad.any():
        return trace
    mended = trace.copy()
    for frames in np.split(np.arange(len(trace)), places):
        sound = frames[~is_bad[frames]]
        if len(sound) == 0:  # a stretch of a few frames has only its neighbours to go by
            sound = np.flatnonzero(~is_bad)
        mended[frames] = np.interp(frames, sound, trace[sound])
    return mended


def _dips(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """Which frames lie briefly under the floor.

    Unlike a limit from `core.noise`, the floor also allows for a resting level that wanders.
    """
    low, quartile = np.percentile(trace, FLOOR_PERCENTILES)
    floor = low - FLOOR_DEPTH * (quartile - low)
    is_dip = np.zeros(len(trace), bool)
    for start, stop in runs(trace < floor):
        is_dip[start:stop] = stop - start <= max(LONGEST_DIP * frame_rate, 1)
    return is_dip


def _bright_starts(trace: np.ndarray, places: Places) -> np.ndarray:
    """Which of the first frames of each stretch come before by far the trace's steepest fall."""
    falls = -np.diff(trace)
    is_early = np.zeros(len(trace), bool)
    is_later = np.ones(len(trace), bool)
    for start, stop in itertools.pairwise([0, *places, len(trace)]):
        is_early[start : min(start + FIRST_FRAMES, stop - 1)] = True
        is_later[stop - 1] = False  # its fall would cross the break
    later_falls = falls[(is_later & ~is_early)[:-1]]

    is_bright = np.zeros(len(trace), bool)
    if len(later_falls) == 0:
        return is_bright
    steep = STEEP_FALL * np.percentile(later_falls, FALL_PERCENTILE)
    steepest_usual = max(steep, later_falls.max(), 0)
    frames = np.flatnonzero(is_early[:-1] & (falls > steepest_usual))
    firsts, _ = stretch_ends(frames, places, len(trace))
    for first, frame in zip(firsts, frames, strict=True):
        is_bright[first : frame + 1] = True
    return is_bright
