"""Light that is too faint to show in one step, but comes again and again, as a screen's does.

Means over several frames find its edges, though they cannot tell one from a fall of calcium. The
average of all repeats can: light leaves no tail.
"""

import numpy as np
from scipy import signal

from .edges import SMALLEST_CHANGE
from .field import Field, step_noise

LOWEST_RATE = 5.0  # Hz. Below it, the tail of calcium is over within a frame or two.

# Finding edges.
REACH = 0.3  # s averaged on each side of an edge
LEAST_REACH = 3  # frames
CLEAR_EDGE = 3.0  # standard deviations of the difference between the two means
LIKE_SIZE = 0.6  # A pulse's fall and rise are each over this share of the other.
VOTES = (1, 1.1, 1)  # of a pulse for the lengths within a frame of its own, which wins a tie

# Which pulses recur.
FEWEST_REPEATS = 4
REACHES_A_REPEAT = 8  # A recording needs so many for each, to hold a pulse and its pause.
SMALLEST_SHARE = 0.25  # of all falls. Among many events, a few are alike by chance.
LARGEST_DUTY = 2 / 3  # Beyond this share of the time, it is the pauses that are unusual.

# Their mean must look like light. Sizes are shares of its height.
LARGEST_TAIL = 0.2  # A decay of 0.15 s leaves about that at 15 Hz.
USUAL_TAIL = 0.05  # More must be within two standard errors of this.
STEEPEST = 0.8  # comes and goes within two steps
LIFTED = 1 / 3  # A signal is lifted if it changes by this share of the usual signal's change,
NEARLY_ALL = 0.75  # as this share of them must be.


def repeated_light(
    field: Field, frame_rate: float, found: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Which frames lie in a pulse of light that recurs with one length and height.

    Pulses whose middle is among the frames ``found`` already are passed over. So are those that
    begin or end at one of the ``breaks`` between trials.
    """
    common = field.common
    lit = np.zeros(len(common), bool)
    reach = max(LEAST_REACH, round(REACH * frame_rate))
    if (
        field.is_few
        or frame_rate < LOWEST_RATE
        or len(common) < REACHES_A_REPEAT * reach * FEWEST_REPEATS
    ):
        return lit
    change = _change(common, reach)
    onsets, length = _like_pulses(change, reach)
    if len(onsets) < FEWEST_REPEATS:
        return lit
    height = np.median(change[onsets] - change[onsets + length]) / 2
    if height * field.unit < SMALLEST_CHANGE:
        return lit

    # Knowing the pulse's length, look for both of its edges at once.
    match = (change[:-length] - change[length:]) / 2
    both_edges = np.minimum(change[:-length], -change[length:]) > height / 4
    onsets, _ = signal.find_peaks(match * both_edges, height / 2, distance=length + reach)
    if len(onsets) * length > LARGEST_DUTY * len(common):
        return lit
    if len(onsets) < FEWEST_REPEATS or not _is_square(common, onsets, length, reach):
        return lit
    if not _lifts_all(field.signals, onsets + length, reach):
        return lit
    for onset in onsets:
        at_a_break = np.any(np.abs(breaks[:, None] - [onset, onset + length]) <= 1)
        if not found[onset + length // 2] and not at_a_break:
            lit[onset - 1 : onset + length + 1] = True  # An edge is only known to within a frame.
    return lit


def _change(common: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the frames from each one on, less that of those before it; 0 near the ends."""
    change = np.convolve(common, np.repeat([1, -1], reach) / reach, "same")
    change[: 2 * reach] = 0
    change[-2 * reach :] = 0
    return change


def _like_pulses(change: np.ndarray, reach: int) -> tuple[np.ndarray, int]:
    """The onsets of the rises that a fall follows after the most common time, and that time."""
    least = CLEAR_EDGE * step_noise(np.cumsum(change))
    rises, _ = signal.find_peaks(change, least, distance=reach)
    falls, _ = signal.find_peaks(-change, least, distance=reach)
    following = np.searchsorted(falls, rises)
    rises = rises[following < len(falls)]
    ends = falls[following[following < len(falls)]]
    ratios = -change[ends] / change[rises]
    alike = (ratios > LIKE_SIZE) & (ratios < 1 / LIKE_SIZE) & (ends - rises >= 2 * reach)
    if not alike.any():
        return rises[alike], 0
    lengths = (ends - rises)[alike]
    votes = np.convolve(np.bincount(lengths), VOTES, "same")
    length = int(np.argmax(votes))
    onsets = rises[alike][np.abs(lengths - length) <= 1]
    if len(onsets) < SMALLEST_SHARE * len(falls):
        return onsets[:0], 0
    return onsets[onsets + length < len(change)], length


def _lifts_all(signals: np.ndarray, ends: np.ndarray, reach: int) -> bool:
    """Whether nearly every signal falls at the pulses' ends. Cells differ in their responses."""
    offsets = np.arange(1, reach + 1)
    lit = signals.take(ends[:, None] - 1 - offsets, axis=0, mode="clip")
    unlit = signals.take(ends[:, None] + offsets, axis=0, mode="clip")
    heights = np.median(lit - unlit, axis=(0, 1))
    return bool(np.mean(heights > LIFTED * np.median(heights)) > NEARLY_ALL)


def _is_square(common: np.ndarray, onsets: np.ndarray, length: int, reach: int) -> bool:
    """Whether the pulses, on average, reach their height at once and leave no tail."""

    def mean_at(starts: np.ndarray, first: int, stop: int) -> np.ndarray:
        """For each start, the mean from ``first`` to ``stop`` frames after it."""
        return common.take(starts[:, None] + np.arange(first, stop), mode="clip").mean(axis=1)

    # The frames beside an edge are skipped: noise in them helped to place it.
    near = 1 + max(1, reach // 2)
    ends = onsets + length
    top = mean_at(ends, -2 * reach, -reach)
    rest = mean_at(ends, reach, 2 * reach)
    height = np.mean(top - rest)
    tails = mean_at(ends, 1, near) - rest + top - mean_at(ends, -near, -1)
    # The two steepest steps of the mean edge hold it all, if one frame is cut in two.
    edge = [np.mean(mean_at(onsets, i, i + 1) - mean_at(ends, i, i + 1)) / 2 for i in range(-2, 2)]
    steepest = max(edge[2] - edge[0], edge[3] - edge[1])
    error = np.std(tails) / np.sqrt(len(tails))
    tail = abs(np.mean(tails))
    is_unlike_calcium = tail < LARGEST_TAIL * height - error / 2
    is_like_light = tail < USUAL_TAIL * height + 2 * error
    return bool(is_unlike_calcium and is_like_light and steepest > STEEPEST * height)
