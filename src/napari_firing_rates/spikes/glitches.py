"""Single bad frames of one trace, which the search for artefacts leaves since no other has them.

The network judges a cell by facts such as its skew and its steepest rise. One frame can rule those,
and so change the count in all others. Only frames that calcium cannot explain are mended.
"""

import numpy as np

from ..core.left_out import runs

FEWEST_FRAMES = 100  # to tell a trace's floor
LONGEST_DIP = 0.5  # s
# The floor lies this many times further under percentile 1 than that lies under percentile 25. For
# Gaussian noise it is 5.6 standard deviations down.
FLOOR_DEPTH = 2.0
FIRST_FRAMES = 2  # that a rig may spoil as it starts
STEEP_FALL = 4.0  # in units of the fall that one frame in a hundred exceeds


def without_glitches(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """With a line across brief dips far under the trace's floor, and across a bright start."""
    if len(trace) < FEWEST_FRAMES:
        return trace
    is_bad = np.zeros(len(trace), bool)
    low, quartile = np.percentile(trace, [1, 25])
    floor = low - FLOOR_DEPTH * (quartile - low)
    for start, stop in runs(trace < floor):
        is_bad[start:stop] = stop - start <= max(LONGEST_DIP * frame_rate, 1)

    falls = -np.diff(trace)
    later_falls = falls[FIRST_FRAMES:]
    steepest_usual = max(STEEP_FALL * np.percentile(later_falls, 99), later_falls.max(), 0)
    for frame in np.flatnonzero(falls[:FIRST_FRAMES] > steepest_usual):
        is_bad[: frame + 1] = True

    if not is_bad.any():
        return trace
    frames = np.arange(len(trace))
    return np.interp(frames, frames[~is_bad], trace[~is_bad])
