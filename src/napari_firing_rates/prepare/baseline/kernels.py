"""The compiled loops of ΔF/F. Each takes frames or bins as (time, pixel); a trace is a pixel."""

from typing import NamedTuple

import numba
import numpy as np

LANES = 256  # pixels fitted side by side
ITERATIONS = 30  # enough to come within 0.3% of the linear program's line
FIRST_LEAST = 2.0  # the smallest residual that counts at first, in mean shortfalls under the mean
SHRINKING = 0.7  # of that residual, at each iteration
TINY = 1e-30  # keeps the weights of a constant pixel finite
UNDER_LOWEST = 0.9  # of the lowest bin: the least level. Activity could tilt the line further down.
# Values that differ by a smaller share are equal but for the rounding of sums in float64. Left in,
# it would pass for a signal, since estimators measure a trace against its own noise.
ROUNDING = 1e-12

compiled = numba.njit(nogil=True, cache=True, error_model="numpy")


class Bins(NamedTuple):
    """What is kept of each bin's frames, as (bin, pixel)."""

    means: np.ndarray  # above the offset
    steps: np.ndarray  # the mean size of a step to the next frame
    negative: np.ndarray  # the percentage of them that are under the offset


@compiled
def bin_frames(
    frames: np.ndarray, edges: np.ndarray, kept: np.ndarray, offset: float, bins: Bins
) -> None:
    """Fill in the bins between neighbouring edges, from the finite values of the kept frames.

    A frame after the last edge serves only for the step to it.
    """
    pixels = frames.shape[1]
    for b in range(len(edges) - 1):
        total = np.zeros(pixels)
        counted = np.zeros(pixels, np.int32)
        under = np.zeros(pixels, np.int32)
        steps = np.zeros(pixels, np.float32)
        for t in range(edges[b], edges[b + 1]):
            if not kept[t]:
                continue
            frame = frames[t]
            following = frames[t + (t + 1 < len(frames) and kept[t + 1])]
            for p in range(pixels):
                value = np.float64(frame[p]) - offset
                if np.isfinite(value):
                    total[p] += value
                    counted[p] += 1
                    under[p] += np.int32(value < 0)
            for p in range(pixels):
                step = abs(np.float32(following[p]) - np.float32(frame[p]))
                if np.isfinite(step):
                    steps[p] += step
        for p in range(pixels):
            bins.means[b, p] = total[p] / counted[p]
            bins.steps[b, p] = steps[p] / counted[p]
            bins.negative[b, p] = np.uint8(np.ceil(100 * under[p] / max(counted[p], 1)))


@compiled
def line_levels(
    bins: np.ndarray, lags: np.ndarray, quantile: float, bins_for_slope: float
) -> np.ndarray:
    """Each pixel's quantile-regression line at lag 0; NaN if none of its bins is known.

    Bins that are all equal have their mean as their level. A fit would weight them by their
    rounding errors, and could tilt the line far away.
    """
    levels = np.empty(bins.shape[1], bins.dtype)
    for first in range(0, bins.shape[1], LANES):
        part = bins[:, first : first + LANES]
        seen = np.isfinite(part).astype(np.float64)
        tile = np.where(seen, part, 0.0).astype(np.float64)
        level = _quantile_levels(tile, seen, lags, quantile, bins_for_slope)
        lowest = _lowest(tile, seen)
        mean = tile.sum(axis=0) / seen.sum(axis=0)
        is_constant = mean - lowest <= ROUNDING * np.abs(mean)
        level = np.where(is_constant, mean, level)
        levels[first : first + LANES] = np.maximum(level, UNDER_LOWEST * lowest)
    return levels


@compiled
def _quantile_levels(
    tile: np.ndarray, seen: np.ndarray, lags: np.ndarray, quantile: float, bins_for_slope: float
) -> np.ndarray:
    """The level of the line that minimises Σ r·(quantile − [r < 0]) over the residuals r.

    Each term equals w·r² with w = |quantile − [r < 0]| / |r|, so least squares with those weights
    is repeated until it settles.
    """
    width = tile.shape[1]
    level = tile.sum(axis=0) / seen.sum(axis=0)
    slope = np.zeros(width)
    is_sloped = _spans(seen) >= bins_for_slope
    spread = _shortfall(tile, seen, level)
    for iteration in range(ITERATIONS):
        # Residuals count as at least this share of the spread, which keeps the weights finite.
        least = FIRST_LEAST * SHRINKING**iteration
        sums = np.zeros(5 * LANES)  # one array, so that the compiler vectorises the loop
        for i, t in enumerate(lags):
            y = tile[i]
            known = seen[i]
            for p in range(width):
                residual = y[p] - level[p] - slope[p] * t
                side = quantile if residual > 0 else 1 - quantile
                weight = known[p] * side / max(abs(residual), least * spread[p] + TINY)
                sums[p] += weight
                sums[LANES + p] += weight * t
                sums[2 * LANES + p] += weight * t * t
                sums[3 * LANES + p] += weight * y[p]
                sums[4 * LANES + p] += weight * t * y[p]
        for p in range(width):
            w, wt, wtt, wy, wty = sums[p::LANES]
            slope[p] = (w * wty - wt * wy) / (w * wtt - wt * wt) if is_sloped[p] else 0
            level[p] = (wy - slope[p] * wt) / w
    return level


@compiled
def _spans(seen: np.ndarray) -> np.ndarray:
    """How many bins after each pixel's first known bin its last one lies."""
    earliest = np.full(seen.shape[1], np.inf)
    latest = np.full(seen.shape[1], -np.inf)
    for i in range(len(seen)):
        for p in range(seen.shape[1]):
            if seen[i, p]:
                earliest[p] = min(earliest[p], i)
                latest[p] = i
    return latest - earliest


@compiled
def _lowest(tile: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each pixel's lowest known bin."""
    lowest = np.full(tile.shape[1], np.inf)
    for i in range(len(tile)):
        for p in range(len(lowest)):
            if seen[i, p]:
                lowest[p] = min(lowest[p], tile[i, p])
    return lowest


@compiled
def _shortfall(tile: np.ndarray, seen: np.ndarray, level: np.ndarray) -> np.ndarray:
    """How far each pixel's bins fall below a level, on average over all of them."""
    total = np.zeros(len(level))
    for i in range(len(tile)):
        for p in range(len(level)):
            total[p] += seen[i, p] * max(level[p] - tile[i, p], 0.0)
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

    A share of NaN leaves the frame out. At 0, there need be no next knot. A value within
    `ROUNDING` of its baseline gives exactly 0.
    """
    real = out.dtype.type
    for t in range(len(frames)):
        share = real(shares[t])
        before = levels[knots[t]]
        after = levels[knots[t] + (share > 0)]
        frame = frames[t]
        target = out[t]
        for p in range(len(frame)):
            baseline = before[p] + share * (after[p] - before[p])
            value = (real(frame[p]) - offset - baseline) / baseline
            if abs(value) < real(ROUNDING):
                value = real(0)
            target[p] = value if np.isfinite(value) else real(np.nan)  # This vectorises.
