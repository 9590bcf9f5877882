"""From the levels at the knots to ΔF/F, for any block of frames."""

import math
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from ...core.chunked import blocks
from ...core.chunked.blocks import Frames
from ...core.feedback import compute
from . import kernels
from .gain_steps import Joined
from .levels import NO_BASELINE, Fit, Level

# Within a bin of a part near zero, a frame this far under the baseline has caught the fall.
FALLEN = -0.5  # ΔF/F


class Baseline(NamedTuple):
    """All that is needed to turn raw frames into ΔF/F."""

    fit: Fit
    levels: list[Level]  # one for each knot
    joined: list[Joined]  # take their place in some pixels
    frame_shape: tuple[int, ...]

    def without_baseline(self) -> np.ndarray:
        """For each pixel of the flattened frame, whether it lacks a baseline at some time."""
        lacks = np.zeros(len(self.levels[0].values), bool)
        for level in self.levels:
            lacks |= level.values == NO_BASELINE
            lacks[level.lost[:, 0]] = True
        return lacks


def relative(raw: Frames, baseline: Baseline) -> Frames:
    """ΔF/F, lazy if ``raw`` is. A block of it needs only the same block of ``raw``."""
    lazy = blocks.lazy(raw)
    shared = dask.delayed(baseline, pure=False, traverse=False)
    meta = np.empty((0,) * lazy.ndim, blocks.float_type(lazy.dtype))
    values = da.map_blocks(_relative_block, lazy, shared, meta=meta)
    if isinstance(raw, da.Array):
        return values
    return compute("Computing ΔF/F", values, in_process=True)[0]


def _relative_block(block: np.ndarray, baseline: Baseline, block_info: Any = None) -> np.ndarray:
    """ΔF/F of one block. dask fills in ``block_info``, which says where the block lies."""
    frames, *tile = (slice(*span) for span in block_info[0]["array-location"])
    fit = baseline.fit
    raw = blocks.as_columns(block)
    knot_before = fit.plan.knot_before[frames]
    levels = baseline.levels[knot_before[0] : knot_before[-1] + 2]
    in_tile = np.stack([level.values.reshape(baseline.frame_shape)[*tile] for level in levels])
    share = np.where(fit.kept[frames], fit.plan.share[frames], np.nan)
    values = _divided(raw, in_tile, knot_before - knot_before[0], share, fit.offset)

    for joined in baseline.joined:
        _join(values, raw, joined, frames, tile, baseline)
    lost = np.concatenate([level.lost for level in levels])
    if len(lost):
        pixels = _places_in_tile(lost[:, 0], baseline.frame_shape, tile)
        margin = int(np.diff(fit.plan.bin_edges).max())
        _blank(values, pixels, lost[:, 1:] - frames.start, margin)
    return values.reshape(block.shape)


def _divided(
    raw: np.ndarray, levels: np.ndarray, knot_before: np.ndarray, share: np.ndarray, offset: float
) -> np.ndarray:
    """`kernels.divide`, as (time, pixel)."""
    out = np.empty(raw.shape, blocks.float_type(raw.dtype))
    columns = blocks.as_columns(raw)
    kernels.divide(
        columns, blocks.as_columns(levels), knot_before, share, out.dtype.type(offset), out
    )
    return out


def _join(
    values: np.ndarray,
    raw: np.ndarray,
    joined: Joined,
    frames: slice,
    tile: list[slice],
    baseline: Baseline,
) -> None:
    """Replace those of a block's values that have a baseline across a step of gain."""
    shared = np.arange(max(frames.start, joined.frames.start), min(frames.stop, joined.frames.stop))
    if not len(shared):
        return
    places = _places_in_tile(joined.pixels, baseline.frame_shape, tile)
    part = np.ix_(shared - frames.start, places[places >= 0])
    own = shared - joined.frames.start
    levels = joined.levels[:, places >= 0]
    fresh = values[part]
    if fresh.size:
        offset = baseline.fit.offset
        across = _divided(raw[part], levels, joined.knot_before[own], joined.share[own], offset)
        values[part] = np.where(np.isfinite(fresh + across), across, fresh)


def _places_in_tile(pixels: np.ndarray, shape: tuple[int, ...], tile: list[slice]) -> np.ndarray:
    """Where pixels of the flattened frame lie in the flattened tile; −1 outside it."""
    places = np.full(shape, -1)
    own_shape = places[*tile].shape
    places[*tile] = np.arange(math.prod(own_shape)).reshape(own_shape)
    return places.ravel()[pixels]


@kernels.compiled
def _blank(values: np.ndarray, pixels: np.ndarray, runs: np.ndarray, margin: int) -> None:
    """Make each pixel's (start, stop) run NaN, and the frames in its margins that have fallen."""
    for i, pixel in enumerate(pixels):
        if pixel < 0:
            continue
        start, stop = runs[i]
        for t in range(max(start - margin, 0), min(stop + margin, len(values))):
            if start <= t < stop or values[t, pixel] < FALLEN:
                values[t, pixel] = np.nan
