"""The parts of a trace that have no baseline above zero, within the window of one knot.

Only those parts lose their ΔF/F. Between two of them, a run of up to half a window may be a
transient on that same baseline, and is lost with them. One knot's window holds any such run whole.
"""

import numpy as np

from .kernels import Bins, compiled

# Fluorescence that is often negative rests within its noise of zero.
NEGATIVE_SHARE = 0.05  # of the frames,
NEARBY_BINS = 5  # in a bin and so many on either side
NEXT_TO_NOTHING = 0.05  # A bin under this share of the window's upper quartile is near zero too.

# A level must stand so far above zero that `NEGATIVE_SHARE` of Gaussian values would lie under it.
CLEAR_OF_ZERO = 1.645  # standard deviations
MEAN_STEP = 1.128  # between frames of Gaussian white noise, in its standard deviations


@compiled
def near_zero(window: Bins, is_cut: tuple[bool, bool]) -> np.ndarray:
    """Which bins of each pixel lie in a part without a baseline.

    ``is_cut`` says whether the trace goes on before the window, and after it.
    """
    means, _, negative = window
    bins, pixels = means.shape
    # A quick look clears nearly every pixel.
    lowest = np.full(pixels, np.inf)
    highest = np.zeros(pixels)
    for b in range(bins):
        for p in range(pixels):
            if negative[b, p] > 0:
                lowest[p] = 0.0
            if means[b, p] < lowest[p]:
                lowest[p] = means[b, p]
            if means[b, p] > highest[p]:
                highest[p] = means[b, p]
    low = np.zeros((bins, pixels), np.bool_)
    for p in range(pixels):
        if lowest[p] <= NEXT_TO_NOTHING * highest[p]:
            _mark_low_bins(means[:, p], negative[:, p], low[:, p])
            _mark_short_runs(low[:, p], is_cut)
    return low


@compiled
def _mark_low_bins(means: np.ndarray, negative: np.ndarray, low: np.ndarray) -> None:
    """Mark those of one pixel's bins that are next to nothing, or often negative."""
    known = means[np.isfinite(means)]
    known.sort()
    limit = max(NEXT_TO_NOTHING * known[3 * len(known) // 4], 0.0)
    for b in range(len(means)):
        nearby = negative[max(b - NEARBY_BINS, 0) : b + NEARBY_BINS + 1]
        is_often_negative = negative[b] > 0 and nearby.mean() > 100 * NEGATIVE_SHARE
        low[b] = is_often_negative or means[b] <= limit


@compiled
def _mark_short_runs(low: np.ndarray, is_cut: tuple[bool, bool]) -> None:
    """Mark the runs between low bins that are too short to have a baseline of their own."""
    bins = len(low)
    is_mostly_clear = low.sum() < bins / 2
    # The window of a neighbouring knot judges a run that this one cuts.
    keeps_first = is_cut[0] or is_mostly_clear
    keeps_last = is_cut[1] or is_mostly_clear
    start = 0
    for stop in range(bins + 1):
        if stop == bins or low[stop]:
            is_kept_end = (start == 0 and keeps_first) or (stop == bins and keeps_last)
            if stop - start <= bins / 2 and not is_kept_end:
                low[start:stop] = True
            start = stop + 1


@compiled
def within_noise(levels: np.ndarray, window: Bins, bin_frames: int) -> np.ndarray:
    """Which pixels' levels do not stand clear of their noise, in the bins that are known.

    Frames pass by only once, so the noise is not `core.noise`'s but the median bin's mean step.
    """
    largest_step = np.zeros(len(levels), np.float32)
    for steps in window.steps:
        for p in range(len(levels)):
            if steps[p] > largest_step[p]:
                largest_step[p] = steps[p]
    is_within = np.zeros(len(levels), np.bool_)
    for p in range(len(levels)):
        if levels[p] <= CLEAR_OF_ZERO * largest_step[p] / MEAN_STEP:  # which few pixels are
            known = np.isfinite(window.means[:, p])
            noise = np.median(window.steps[:, p][known]) / MEAN_STEP
            # Counts of photons are never negative, and sound even if as noisy as they are large.
            if not window.negative[:, p][known].any():
                noise /= np.sqrt(bin_frames)
            is_within[p] = levels[p] <= CLEAR_OF_ZERO * noise
    return is_within
