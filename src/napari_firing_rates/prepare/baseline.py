"""`dff`: fluorescence relative to a running baseline.

Frames are averaged into bins of about a second, so that noise barely lowers the baseline. Every
half window, a straight line is fitted at a low percentile of the bins around that moment; the
baseline joins those values. A plain running percentile would sit below a bleaching trace, and
go flat at its ends; a line follows it to the first and last frame.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numba
import numpy as np
import xarray as xr

from .. import blocks
from ..errors import InputError, number
from ..feedback import compute, warn
from ..timebase import DFF, MIN_FRAMES, roi_names, timed

_LANES = 256  # pixels fitted side by side


def dff(
    fluorescence: Any,
    *,
    frame_rate: float | None = None,
    window: float = 60.0,
    percentile: float = 10.0,
    offset: float = 0.0,
) -> xr.DataArray:
    """(F − F₀) / F₀ of traces or a movie. It is lazy if the input is.

    Parameters
    ----------
    fluorescence
        Raw values, with time first.
    frame_rate
        In Hz, if the input carries none.
    window
        In seconds. Changes slower than this count as baseline.
    percentile
        The share of the time, in percent, that the signal spends below its baseline.
    offset
        The value recorded in the dark, which is subtracted first.

    Returns
    -------
    ΔF/F as a fraction. It is NaN where F₀ is not clearly above zero.
    """
    window = number("window", window, above=0)
    percentile = number("percentile", percentile, above=0, below=100)
    offset = number("offset", offset)
    series, frame_rate = timed(fluorescence, frame_rate, "fluorescence")
    if series.attrs.get("units") == DFF:
        raise InputError("fluorescence is ΔF/F already. Pass it to an estimator as it is.")
    if window * frame_rate < MIN_FRAMES:
        raise InputError(
            f"window is {window:g} s, which is under {MIN_FRAMES} frames at {frame_rate:g} Hz. "
            "Give a longer window."
        )
    values = _relative(blocks.lazy(series.data), frame_rate, window, percentile / 100, offset)
    if not isinstance(series.data, da.Array):
        (values,) = compute("Computing ΔF/F", values)
        _check_baselines(series, values)
    settings = {"baseline_window": window, "baseline_percentile": percentile, "offset": offset}
    return series.copy(data=values).assign_attrs(settings, units=DFF).rename("dff")


def _check_baselines(series: xr.DataArray, values: np.ndarray) -> None:
    lost = np.any(np.isnan(values) & np.isfinite(series.values), axis=0)
    if not lost.any():
        return
    if series.ndim <= 2:
        # Beside a stretch with no baseline, F₀ passes through zero and ΔF/F is inflated.
        values[...] = np.where(lost, np.nan, values)
        which = f"these ROIs: {roi_names(series, lost.ravel())}"
    else:
        which = f"{lost.sum()} of {lost.size} pixels"
    warn(
        f"The baseline is not clearly above zero, so ΔF/F is NaN, for {which}. Give the value "
        "recorded in the dark as the offset, or subtract less neuropil."
    )


def _relative(
    raw: da.Array, frame_rate: float, window: float, quantile: float, offset: float
) -> da.Array:
    frames, dtype = len(raw), blocks.float_type(raw.dtype)
    meta = np.empty((0,) * raw.ndim, dtype)
    bin_frames = max(1, min(round(frame_rate), int(min(window * frame_rate, frames)) // 20))
    bin_spans = blocks.spans(frames, bin_frames)
    centres = (np.sum(bin_spans, axis=1) - 1) / 2
    groups = blocks.spans(frames, bin_frames * max(1, raw.chunksize[0] // bin_frames))
    bins = blocks.gather(raw, groups).map_blocks(
        partial(_bin_block, size=bin_frames, offset=offset, dtype=dtype),
        chunks=(tuple(-((a - b) // bin_frames) for a, b in groups), *raw.chunks[1:]),
        meta=meta,
    )

    width = round(window * frame_rate / bin_frames)
    knots = np.linspace(0, frames - 1, 1 + int(np.ceil(2 * len(centres) / width)))
    starts = np.clip(np.round(knots / bin_frames - width / 2), 0, max(len(centres) - width, 0))
    windows = [(int(start), min(int(start) + width, len(centres))) for start in starts]

    def level(block: np.ndarray, block_id: Sequence[int]) -> np.ndarray:
        times = centres[slice(*windows[block_id[0]])] - knots[block_id[0]]
        levels = _line_levels(blocks.as_columns(block), times / frames, quantile, width / 2)
        return levels.astype(dtype).reshape(1, *block.shape[1:])

    levels = blocks.gather(bins, windows).map_blocks(
        level, chunks=((1,) * len(knots), *raw.chunks[1:]), meta=meta
    )

    spans, step = blocks.block_spans(raw), knots[1]
    around = [
        (min(int(a / step), len(knots) - 2), min(int((b - 1) / step) + 2, len(knots)))
        for a, b in spans
    ]

    def relative(block: np.ndarray, near: np.ndarray, block_id: Sequence[int]) -> np.ndarray:
        position = np.arange(*spans[block_id[0]]) / step - around[block_id[0]][0]
        out = np.empty(block.shape, dtype)
        columns = map(blocks.as_columns, (block, near, out))
        _divide(*columns, position, dtype.type(offset))
        return out

    return da.map_blocks(relative, raw, blocks.gather(levels, around), chunks=raw.chunks, meta=meta)


def _bin_block(block: np.ndarray, size: int, offset: float, dtype: np.dtype) -> np.ndarray:
    means = _bin_means(blocks.as_columns(block), size) - offset
    return means.astype(dtype).reshape(-1, *block.shape[1:])


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _bin_means(frames: np.ndarray, size: int) -> np.ndarray:
    """The mean of the finite values in each run of ``size`` frames."""
    means = np.zeros((-(-len(frames) // size), frames.shape[1]))
    for b, total in enumerate(means):
        counted = np.zeros(len(total), np.int32)
        for frame in frames[b * size : (b + 1) * size]:
            for p in range(len(total)):
                finite = np.isfinite(frame[p])
                total[p] += frame[p] if finite else 0
                counted[p] += finite
        total /= counted
    return means


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _line_levels(bins: np.ndarray, times: np.ndarray, quantile: float, enough: float) -> np.ndarray:
    """Each pixel's quantile-regression line at time 0, or NaN if that is not clearly positive.

    It is fitted by reweighted least squares. With fewer than ``enough`` bins a slope would follow
    the activity, not the bleaching, so the line is flat.
    """
    levels = np.empty(bins.shape[1])
    for first in range(0, bins.shape[1], _LANES):
        tile = bins[:, first : first + _LANES].astype(np.float64)
        seen = np.isfinite(tile).astype(np.float64)
        tile = np.where(seen > 0, tile, 0.0)
        counted = seen.sum(axis=0)
        level, slope = tile.sum(axis=0) / counted, np.zeros(len(counted))
        # Residuals count as at least this large. It shrinks, from the data's spread to nearly 0.
        floor = (np.abs(tile - level) * seen).sum(axis=0) / counted + 1e-30
        for _ in range(30):
            w, wt, wtt, wy, wty = np.zeros((5, len(level)))
            for i, t in enumerate(times):
                y, known = tile[i], seen[i]
                for p in range(len(level)):
                    residual = y[p] - level[p] - slope[p] * t
                    side = quantile if residual > 0 else 1 - quantile
                    weight = known[p] * side / max(abs(residual), floor[p])
                    w[p] += weight
                    wt[p] += weight * t
                    wtt[p] += weight * t * t
                    wy[p] += weight * y[p]
                    wty[p] += weight * t * y[p]
            slope = np.where(counted >= enough, (w * wty - wt * wy) / (w * wtt - wt * wt), 0.0)
            level = (wy - slope * wt) / w
            floor *= 0.7
        below = np.maximum(level + np.outer(times, slope) - tile, 0.0) * seen
        noise = below.sum(axis=0) / (quantile * counted)  # about half a bin's standard deviation
        levels[first : first + _LANES] = np.where(level > 5 * noise, level, np.nan)
    return levels


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _divide(
    frames: np.ndarray, levels: np.ndarray, out: np.ndarray, position: np.ndarray, offset: float
) -> None:
    """ΔF/F, with F₀ interpolated at each frame's ``position`` among the levels."""
    real = out.dtype.type
    for t in range(len(frames)):
        k = min(int(position[t]), len(levels) - 2)
        share = real(position[t] - k)
        frame, before, after, target = frames[t], levels[k], levels[k + 1], out[t]
        for p in range(len(frame)):
            baseline = before[p] + share * (after[p] - before[p])
            value = (real(frame[p]) - offset - baseline) / baseline
            target[p] = value if np.isfinite(value) else real(np.nan)
