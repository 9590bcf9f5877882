"""The compiled loops of ΔF/F. Each takes frames or bins as (time, pixel)."""

import numba
import numpy as np

LANES = 256  # pixels fitted side by side
ITERATIONS = 30  # enough to come within 0.3% of the linear program's line
SHRINKING = 0.7  # of the smallest residual that counts, at each iteration
# With bins that span less of a window, a slope would follow the activity and not the bleaching.
SPAN_FOR_SLOPE = 0.48
CLEAR_OF_ZERO = 5  # in mean shortfalls over the quantile, each about half a bin's deviation
NEVER_NEAR_ZERO = 0.2  # A pixel whose lowest bin is over this share of its mean is only busy.

compiled = numba.njit(nogil=True, cache=True, error_model="numpy")


@compiled
def bin_means(frames: np.ndarray, edges: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The mean of the finite values between neighbouring edges, in the frames that are kept."""
    means = np.zeros((len(edges) - 1, frames.shape[1]))
    for b, total in enumerate(means):
        counted = np.zeros(len(total), np.int32)
        for t in range(edges[b], edges[b + 1]):
            if not kept[t]:
                continue
            frame = frames[t]
            for p in range(len(total)):
                finite = np.isfinite(frame[p])
                total[p] += frame[p] if finite else 0
                counted[p] += finite
        for p in range(len(total)):
            total[p] /= counted[p]
    return means


@compiled
def line_levels(bins: np.ndarray, lags: np.ndarray, quantile: float, checked: bool) -> np.ndarray:
    """Each pixel's quantile-regression line at lag 0.

    If ``checked``, it is NaN where it is not clearly above zero.
    """
    levels = np.empty(bins.shape[1])
    for first in range(0, bins.shape[1], LANES):
        part = bins[:, first : first + LANES]
        seen = np.isfinite(part).astype(np.float64)
        tile = np.where(seen, part, 0.0).astype(np.float64)
        level, slope = _quantile_lines(tile, seen, lags, quantile)
        below = _shortfall(tile, seen, lags, level, slope)
        lowest = np.full(len(level), np.inf)
        for i in range(len(tile)):
            for p in range(len(level)):
                lowest[p] = min(lowest[p], tile[i, p]) if seen[i, p] else lowest[p]
        mean = tile.sum(axis=0) / seen.sum(axis=0)
        for p in range(len(level)):
            if 0 < lowest[p] < np.inf:  # Activity can tilt the line's end to under every bin.
                level[p] = max(level[p], 0.9 * lowest[p])
            is_busy = lowest[p] > NEVER_NEAR_ZERO * mean[p] > 0
            is_clear = is_busy or level[p] > CLEAR_OF_ZERO * below[p] / quantile
            levels[first + p] = level[p] if is_clear or not checked else np.nan
    return levels


@compiled
def _quantile_lines(
    tile: np.ndarray, seen: np.ndarray, lags: np.ndarray, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """The level and slope that minimise Σ r·(quantile − [r < 0]) over the residuals r.

    Each term equals w·r² with w = |quantile − [r < 0]| / |r|, so least squares with those weights
    is repeated until it settles.
    """
    width = tile.shape[1]
    level = tile.sum(axis=0) / seen.sum(axis=0)
    slope = np.zeros(width)
    is_sloped = _spans(seen, lags) >= SPAN_FOR_SLOPE
    spread = _shortfall(tile, seen, lags, level, slope)
    for iteration in range(ITERATIONS):
        # Residuals count as at least this share of the spread, which keeps the weights finite.
        least = 2 * SHRINKING**iteration
        sums = np.zeros(5 * LANES)  # one array, so that the compiler vectorises the loop
        for i, t in enumerate(lags):
            y = tile[i]
            known = seen[i]
            for p in range(width):
                residual = y[p] - level[p] - slope[p] * t
                side = quantile if residual > 0 else 1 - quantile
                weight = known[p] * side / max(abs(residual), least * spread[p] + 1e-30)
                sums[p] += weight
                sums[LANES + p] += weight * t
                sums[2 * LANES + p] += weight * t * t
                sums[3 * LANES + p] += weight * y[p]
                sums[4 * LANES + p] += weight * t * y[p]
        for p in range(width):
            w, wt, wtt, wy, wty = sums[p::LANES]
            slope[p] = (w * wty - wt * wy) / (w * wtt - wt * wt) if is_sloped[p] else 0
            level[p] = (wy - slope[p] * wt) / w
    return level, slope


@compiled
def _spans(seen: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The time from each pixel's first known bin to its last."""
    earliest = np.full(seen.shape[1], np.inf)
    latest = np.full(seen.shape[1], -np.inf)
    for i, lag in enumerate(lags):
        for p in range(seen.shape[1]):
            if seen[i, p]:
                earliest[p] = min(earliest[p], lag)
                latest[p] = lag
    return latest - earliest


@compiled
def _shortfall(
    tile: np.ndarray, seen: np.ndarray, lags: np.ndarray, level: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """How far each pixel's bins fall below its line, on average over all of them."""
    total = np.zeros(len(level))
    for i, t in enumerate(lags):
        for p in range(len(level)):
            total[p] += seen[i, p] * max(level[p] + slope[p] * t - tile[i, p], 0.0)
    return total / seen.sum(axis=0)


@compiled
def divide(
    frames: np.ndarray,
    levels: np.ndarray,
    knots: np.ndarray,
    shares: np.ndarray,
    offset: float,
    out: np.ndarray,
) -> None:
    """Fill ``out`` with ΔF/F. F₀ lies at each frame's share of the way from its knot to the next.

    A share of NaN leaves the frame out. At 0 or 1, the other knot need not have a level.
    """
    real = out.dtype.type
    for t in range(len(frames)):
        share = real(shares[t])
        before = levels[knots[t] + (share == 1)]
        after = levels[knots[t] + (share != 0)]
        frame = frames[t]
        target = out[t]
        for p in range(len(frame)):
            baseline = before[p] + share * (after[p] - before[p])
            value = (real(frame[p]) - offset - baseline) / baseline
            target[p] = value if np.isfinite(value) else real(np.nan)
