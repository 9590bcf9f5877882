"""Contrasts between neighbouring frames of a trace, each in units of its own local size.

No contrast crosses a gap or a break. `significance` asks whether they are skewed.
"""

from typing import NamedTuple

import numba
import numpy as np

# A contrast is standardised by its values this far to either side, so the noise may change in size
# along the trace. With fewer, a transient would set its own scale, and faint cells would be missed.
REACH = 15.0  # s
SHORTEST_REACH = 150  # frames
SEGMENTS_IN_REACH = 3  # The window moves on by a segment at a time, which is far cheaper.

FEWEST_VALUES = 8  # for a skew to mean anything. Those whose middles overlap count as one.
# A contrast whose standard deviation is a smaller share of the trace's range shows only rounding.
ROUNDING = 1e-6

_kernel = numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")


class Contrast(NamedTuple):
    """The mean of some frames in the middle, less the mean of those before and after them."""

    before: int
    middle: int
    after: int

    @property
    def variance_gain(self) -> float:
        """Its factor on the variance of independent noise: the sum of its weights' squares."""
        return 1 / self.middle + 1 / (self.before + self.after)

    @property
    def skew_gain(self) -> float:
        """Its factor on the third moment of independent noise: the sum of its weights' cubes."""
        return 1 / self.middle**2 - 1 / (self.before + self.after) ** 2


class Measured(NamedTuple):
    """One contrast all along a trace."""

    contrast: Contrast
    values: np.ndarray  # of mean 0 and variance 1; and 0 where there is none
    is_valid: np.ndarray
    valid_count: int
    sum_of_cubes: float
    size: float  # its mean local standard deviation, as a share of the trace's range


def measured_contrasts(
    trace: np.ndarray, is_break: np.ndarray, contrasts: list[Contrast], frame_rate: float
) -> list[Measured]:
    """Those of the contrasts that fit often enough between a trace's gaps and breaks, and vary.

    The trace must not be constant. ``is_break`` marks the frames that follow a break.
    """
    is_known = np.isfinite(trace)
    known = trace[is_known].astype(float)
    scaled = np.zeros(len(trace) + 1)
    scaled[1:][is_known] = (known - known.mean()) / np.ptp(known)
    totals = np.cumsum(scaled)
    runs = _run_lengths(is_known, is_break)
    segment = reach(frame_rate) // SEGMENTS_IN_REACH

    found = []
    for contrast in contrasts:
        values, is_valid = _along_trace(totals, runs, *contrast)
        size = _standardise_locally(values, is_valid, segment)
        count = int(np.count_nonzero(is_valid))
        if count >= FEWEST_VALUES * contrast.middle:
            sum_of_cubes = _standardise(values, is_valid, count)
            found.append(Measured(contrast, values, is_valid, count, sum_of_cubes, size))
    return found


def reach(frame_rate: float) -> int:
    """How many frames to either side of a value set its scale."""
    return max(round(REACH * frame_rate), SHORTEST_REACH)


@_kernel
def _run_lengths(is_known: np.ndarray, is_break: np.ndarray) -> np.ndarray:
    """For each frame, how many end with it that have no gap or break among them."""
    runs = np.zeros(len(is_known), np.int64)
    run = 0
    for frame in range(len(is_known)):
        if is_break[frame]:
            run = 0
        if is_known[frame]:
            run += 1
        else:
            run = 0
        runs[frame] = run
    return runs


@_kernel
def _along_trace(
    totals: np.ndarray, runs: np.ndarray, before: int, middle: int, after: int
) -> tuple[np.ndarray, np.ndarray]:
    """A contrast at the first frame of its middle, and where it crosses no gap or break."""
    span = before + middle + after
    values = np.zeros(len(runs), np.float32)
    is_valid = np.zeros(len(runs), np.bool_)
    # With a view for each offset, the loop compiles to vector instructions.
    to_middle = totals[before:]
    to_after = totals[before + middle :]
    to_end = totals[span:]
    run_at_end = runs[span - 1 :]
    value_at_middle = values[before:]
    is_valid_at_middle = is_valid[before:]
    for first in range(len(to_end)):
        inside = to_after[first] - to_middle[first]
        flanks = to_end[first] - totals[first] - inside
        fits = run_at_end[first] >= span
        value_at_middle[first] = fits * (inside / middle - flanks / (before + after))
        is_valid_at_middle[first] = fits
    return values, is_valid


@_kernel
def _standardise_locally(values: np.ndarray, is_valid: np.ndarray, segment: int) -> float:
    """In place, give each segment's window a mean of 0 and a variance of 1. Returns the mean size.

    A segment becomes invalid if it is constant, or if its window is nearly empty.
    """
    starts = np.arange(0, len(values), segment)
    counts = np.zeros(len(starts))
    sums = np.zeros(len(starts))
    squares = np.zeros(len(starts))
    for i, start in enumerate(starts):
        counts[i] = is_valid[start : start + segment].sum()
        sums[i], squares[i], _ = _power_sums(values[start : start + segment])

    sum_of_sizes = 0.0
    for i, start in enumerate(starts):
        window = slice(max(i - SEGMENTS_IN_REACH, 0), i + SEGMENTS_IN_REACH + 1)
        count = max(counts[window].sum(), 1)
        mean = sums[window].sum() / count
        variance = squares[window].sum() / count - mean**2
        own = slice(start, start + segment)
        is_constant = variance < ROUNDING**2 or squares[i] < counts[i] * ROUNDING**2
        if count < FEWEST_VALUES or is_constant:
            values[own] = 0
            is_valid[own] = False
        else:
            _rescale(values[own], is_valid[own], mean, np.sqrt(variance))
            sum_of_sizes += counts[i] * np.sqrt(variance)
    return sum_of_sizes / max(is_valid.sum(), 1)


@_kernel
def _standardise(values: np.ndarray, is_valid: np.ndarray, count: int) -> float:
    """In place, give the valid values a mean of 0 and a variance of 1. Returns their cubes' sum."""
    total, squares, _ = _power_sums(values)
    mean = total / count
    variance = max(squares / count - mean**2, ROUNDING**2)
    _rescale(values, is_valid, mean, np.sqrt(variance))
    return _power_sums(values)[2]


@_kernel
def _power_sums(values: np.ndarray) -> tuple[float, float, float]:
    """The sums of the values, of their squares and of their cubes."""
    total = squares = cubes = 0.0
    for frame in range(len(values)):
        value = np.float64(values[frame])
        total += value
        squares += value * value
        cubes += value * value * value
    return total, squares, cubes


@_kernel
def _rescale(values: np.ndarray, is_valid: np.ndarray, mean: float, size: float) -> None:
    """In place, measure the valid values from a mean, in units of a size."""
    for frame in range(len(values)):
        values[frame] = is_valid[frame] * (values[frame] - mean) / size
