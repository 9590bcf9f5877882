"""Calibration without a likelihood: the starting point, and the fallback for real cells."""

import numpy as np
from scipy import ndimage, signal

from ...core.noise import noise_sd
from ...core.sanity import is_white_noise

# The robust baseline.
BASELINE_WINDOW = 30.0  # s on either side
BASELINE_BIN = 0.25  # s. Frames are averaged first, which is faster and lowers the noise.
MIN_BINS = 40  # A short trace gets shorter bins, so that it has this many.
MIN_REACH = 10  # bins on either side
REWEIGHTINGS = 8
OUTLIER = 3  # SDs above the baseline, at which a bin's weight reaches 0
STEADYING = 0.01  # A ridge on each local line: where activity leaves few points, it stays level.
MEDIAN_DEVIATION = 1 / 1.4826  # the median of |x|, for Gaussian noise of SD 1
LEAST_OUTLIER = 1e-12  # for a trace without noise, whose spread is 0

MIN_NOISE = 0.01  # as a share of the trace's SD, for traces that have none

# The typical amplitude.
TRANSIENT_SMOOTHING = 0.2  # s
LARGEST_TRANSIENTS = 99.9  # percentile of the smoothed trace
SPIKES_IN_LARGEST = 10  # about, in the largest transients of neurons with recorded spikes
MIN_SPIKES_IN_LARGEST = 3  # A silent cell says nothing of its spikes.


def robust_baseline(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """Local linear regression that ignores upward excursions.

    Ganmor et al. 2016 remove the baseline by such a regression, which they credit to Ruckstuhl et
    al. 2001. Unlike the low percentile that `dff` divides by, it runs through the middle of the
    noise, because the paper's model takes the noise to have a mean of zero.
    """
    if is_white_noise(trace[np.isfinite(trace)], frame_rate):
        return np.full(len(trace), np.nanmean(trace))  # the regression would run a little under it
    bin_frames = max(1, min(round(BASELINE_BIN * frame_rate), len(trace) // MIN_BINS))
    padding = -len(trace) % bin_frames
    by_bin = np.pad(trace, (0, padding), constant_values=np.nan).reshape(-1, bin_frames)
    recorded = np.isfinite(by_bin).sum(axis=1)
    known = recorded > 0
    bins = np.nansum(by_bin, axis=1) / np.maximum(recorded, 1)

    reach = max(round(BASELINE_WINDOW * frame_rate / bin_frames), MIN_REACH)
    lower_half = known & (bins <= np.median(bins[known]))
    level = np.median(bins[lower_half])
    weights = lower_half.astype(float)
    for _ in range(REWEIGHTINGS):
        baseline = level + _local_lines(bins - level, weights, reach)
        residual = bins - baseline
        weights = known * _upper_biweights(residual, known)
    centres = np.arange(len(bins)) * bin_frames + (bin_frames - 1) / 2
    return np.interp(np.arange(len(trace)), centres, baseline)


def _upper_biweights(residual: np.ndarray, known: np.ndarray) -> np.ndarray:
    """1 under the baseline, and falling to 0 above it. Only what lies under it shows the noise."""
    below = -residual[known & (residual <= 0)]
    spread = 0.0
    if below.size:
        spread = np.median(below) / MEDIAN_DEVIATION
    excess = np.clip(residual / (OUTLIER * spread + LEAST_OUTLIER), 0, 1)
    return (1 - excess**2) ** 2


def _local_lines(values: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """At each point, the height of the weighted least-squares line through its neighbourhood."""
    x = np.arange(-reach, reach + 1) / (reach + 1)
    tricube = (1 - np.abs(x) ** 3) ** 3

    def local_sum(series: np.ndarray, power: int) -> np.ndarray:
        """Σ weight·series·xᵖ over each neighbourhood."""
        return signal.fftconvolve(weights * series, tricube * x**power, "same")

    ones = np.ones(len(values))
    total = local_sum(ones, 0) + STEADYING
    sum_x = local_sum(ones, 1)
    sum_xx = local_sum(ones, 2) + STEADYING * (total - STEADYING + 1)
    sum_y = local_sum(values, 0)
    sum_xy = local_sum(values, 1)
    return (sum_xx * sum_y - sum_x * sum_xy) / (total * sum_xx - sum_x**2)


def noise_estimate(trace: np.ndarray) -> float:
    """`noise_sd`, kept above zero: the likelihoods divide by it."""
    return float(np.fmax(noise_sd(trace), MIN_NOISE * np.nanstd(trace)))


def typical_amplitude(above_baseline: np.ndarray, frame_rate: float, tabled: float) -> float:
    """A spike's likely ΔF/F, between the indicator's and a tenth of the cell's largest transients.

    On neurons with recorded spikes this geometric mean predicts the true amplitude better than the
    table alone does; tests/benchmarks/indicators.py measures both.
    """
    window = max(1, round(TRANSIENT_SMOOTHING * frame_rate))
    smooth = ndimage.uniform_filter1d(np.nan_to_num(above_baseline), window)
    largest = max(np.percentile(smooth, LARGEST_TRANSIENTS), MIN_SPIKES_IN_LARGEST * tabled)
    return float(np.sqrt(tabled * largest / SPIKES_IN_LARGEST))
