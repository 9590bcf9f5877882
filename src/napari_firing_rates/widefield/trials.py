"""Trials, as the choice of λ sees them.

The solver starts afresh with each trial, and so must a score of its fit. Otherwise the jump from
one trial's end to the next one's start would pass for a fast signal, and ask for too small a λ.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

FOLDS = 5  # Every fifth frame is held out in turn.
FEWEST_FRAMES = 2 * FOLDS  # of a trace that is scored: two for each fold


def trial_groups(trials: list[slice], frames: slice) -> list[np.ndarray]:
    """The trials' parts within ``frames``, in groups that can be solved side by side.

    A group is (frame of the trial, trial), and holds positions counted from the start of
    ``frames``. Its trials are equally long, and have each fold at the same places. Parts too short
    to score are left out; if all are, the frames count as one trial.
    """
    starts = defaultdict(list)
    for trial in trials:
        start = max(trial.start, frames.start) - frames.start
        stop = min(trial.stop, frames.stop) - frames.start
        if stop - start >= FEWEST_FRAMES:
            starts[stop - start, start % FOLDS].append(start)
    if not starts:
        return [np.arange(frames.stop - frames.start)[:, None]]
    return [np.arange(length)[:, None] + own for (length, _), own in starts.items()]


def in_each_trial(
    function: Callable[[np.ndarray], np.ndarray], y: np.ndarray, groups: list[np.ndarray]
) -> np.ndarray:
    """What a function of (time, pixel) data gives for each trial alone; NaN outside the groups."""
    out = np.full(y.shape, np.nan)
    for group in groups:
        side_by_side = y[group].reshape(len(group), -1)
        out[group] = function(side_by_side).reshape(*group.shape, -1)
    return out
