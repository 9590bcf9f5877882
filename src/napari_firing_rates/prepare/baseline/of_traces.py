"""ΔF/F of traces in memory, where a baseline near zero costs only the part that has it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.chunked import blocks
from ...core.left_out import runs
from ...core.noise import MEDIAN_STEP
from . import kernels
from .graph import Fit

NOISE_FRAMES = 2000  # from which a trace's noise is measured
NEGATIVE_SHARE = 0.05  # Fluorescence that is more often negative rests within its noise of zero,
NEARBY_BINS = 11  # judged over this many bins.
OFTEN_NEGATIVE = 1.645  # the level, in standard deviations, that leaves that share under zero
CLEAR_BIN = 2.5  # standard deviations of a bin's mean
FAR_BELOW = 0.25  # Bins are near zero only under this share of the trace's upper quartile,
NEXT_TO_NOTHING = 0.05  # and always under this one.


class Relative(NamedTuple):
    """ΔF/F as (time, trace), and which of its values are NaN for want of a baseline."""

    values: np.ndarray
    lost: np.ndarray


def relative_traces(raw: np.ndarray, fit: Fit, kept: np.ndarray, long_run: int) -> Relative:
    """ΔF/F in the frames that are kept.

    Beside a part near zero, a run of under ``long_run`` frames may be a transient on that baseline,
    and is lost with it.
    """
    plan = fit.plan
    traces = blocks.as_columns(raw)
    bins = kernels.bin_means(traces, plan.bin_edges, kept) - fit.offset
    least = _least_baselines(traces[kept], fit)
    negative = kernels.bin_means((traces < fit.offset).view(np.uint8), plan.bin_edges, kept)
    near_zero = _near_zero(bins, negative, least, plan.bin_edges, long_run)
    # The bin on either side may have caught a part of the fall.
    left_out = ndimage.binary_dilation(near_zero, np.ones((3, 1), bool))
    bins[left_out] = np.nan
    levels = np.array(
        [
            kernels.line_levels(bins[slice(*knot.bins)], knot.lags, fit.quantile, False)
            for knot in plan.knots
        ]
    )
    values = np.empty(traces.shape, blocks.float_type(raw.dtype))
    share = np.where(kept, plan.share, np.nan)
    offset = values.dtype.type(fit.offset)
    kernels.divide(traces, levels.astype(values.dtype), plan.knot_before, share, offset, values)

    lost = np.zeros(traces.shape, bool)
    bin_frames = np.diff(plan.bin_edges)
    for i in np.flatnonzero(near_zero.any(axis=0) | ~np.all(levels > least, axis=0)):
        baseline = np.interp(plan.knot_before + plan.share, np.arange(len(levels)), levels[:, i])
        is_low = ~(baseline > least[i]) | near_zero[:, i].repeat(bin_frames)
        is_low |= left_out[:, i].repeat(bin_frames) & (values[:, i] < -0.5)
        lost[:, i] = is_low & kept & np.isfinite(traces[:, i])
    values[lost] = np.nan
    return Relative(values, lost)


def _least_baselines(traces: np.ndarray, fit: Fit) -> np.ndarray:
    """For each trace, the lowest baseline that stands clear of its noise."""
    if len(traces) < 2:
        return np.zeros(traces.shape[1])
    spacing = 1 + len(traces) // NOISE_FRAMES
    earlier = traces[:-1:spacing].astype(float)
    with np.errstate(invalid="ignore"):
        steps = np.abs(traces[1::spacing] - earlier)
    known = np.isfinite(steps)
    ranked = np.sort(np.where(known, steps, np.inf), axis=0)
    median = np.take_along_axis(ranked, known.sum(axis=0, keepdims=True) // 2, axis=0)[0]
    noise = np.where(np.isfinite(median), median, 0) / MEDIAN_STEP
    # Counts of single photons are as noisy as they are large, and yet sound: none is negative.
    goes_negative = np.any(earlier < fit.offset, axis=0)
    bin_frames = np.diff(fit.plan.bin_edges).max()
    in_bins = min(CLEAR_BIN / np.sqrt(bin_frames), OFTEN_NEGATIVE)
    return noise * np.where(goes_negative, OFTEN_NEGATIVE, in_bins)


def _near_zero(
    bins: np.ndarray, negative: np.ndarray, least: np.ndarray, bin_edges: np.ndarray, long_run: int
) -> np.ndarray:
    """Which bins of each trace lie in a part that has no baseline above zero.

    ``negative`` is the share of each bin's frames that are under zero.
    """
    known = np.isfinite(bins)
    ranked = np.sort(bins, axis=0)  # NaN goes last.
    upper = np.take_along_axis(ranked, 3 * known.sum(axis=0, keepdims=True) // 4, axis=0)[0]
    limit = np.clip(least, NEXT_TO_NOTHING * upper, FAR_BELOW * upper)
    low = bins <= np.maximum(limit, 0)
    negative = np.nan_to_num(negative)
    nearby = ndimage.uniform_filter1d(negative, NEARBY_BINS, axis=0)
    low |= (nearby > NEGATIVE_SHARE) & (negative > 0)
    for trace in np.flatnonzero(low.any(axis=0)):
        clear = runs(~low[:, trace])
        lengths = np.diff(bin_edges[clear], axis=1).ravel()
        is_mostly_clear = lengths.sum() > bin_edges[-1] / 2
        is_long = lengths >= min(long_run, bin_edges[-1] / 4 if is_mostly_clear else np.inf)
        at_an_end = (clear[:, 0] == 0) | (clear[:, 1] == len(bins))
        low[:, trace] = True
        for start, stop in clear[is_long | (at_an_end & is_long.any())]:
            low[start:stop, trace] = False
    return low
