"""ΔF/F of a movie as a dask graph: frames → bins → a level at each knot → each frame's F₀.

A lazy movie is searched for artefacts in the same graph, and in the same pass as its baseline. So
nothing is read until frames are asked for, and then only the windows around them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ...core.chunked import blocks, streaming
from ...core.left_out import Reason
from ..artefacts.mask import Searcher
from ..artefacts.signals import signal_count, signals_of
from . import kernels
from .plan import Knot, Plan

CLEAN_BINS = 0.25  # With a smaller share of bins free of artefacts, the others are mended instead.


class Fit(NamedTuple):
    """How the baseline is fitted."""

    plan: Plan
    quantile: float
    offset: float


class _Group(NamedTuple):
    """Whole bins that are averaged in one task."""

    edges: np.ndarray  # counted from the first frame of the group
    kept: np.ndarray


class _Block(NamedTuple):
    """Where each frame of a block lies among the knots."""

    knot_before: np.ndarray  # counted from the first knot that the block needs
    share: np.ndarray
    margins: tuple[int, int]  # frames before and after it that lie between the same knots


def relative(raw: da.Array, fit: Fit, reasons: np.ndarray) -> da.Array:
    """ΔF/F, without the frames that have a reason."""
    groups, frames = _grouped(raw, fit.plan, reasons)
    bins = _map(partial(_bin_block, offset=fit.offset), groups, [frames], _bin_counts(groups))
    windows = blocks.gather(bins, [knot.bins for knot in fit.plan.knots])
    level = partial(_level_block, quantile=fit.quantile)
    levels = _map(level, fit.plan.knots, [windows], [1] * len(fit.plan.knots))
    share = np.where(reasons > 0, np.nan, fit.plan.share)
    return _divided(raw, levels, fit._replace(plan=fit.plan._replace(share=share)), None)


def searched_and_relative(raw: da.Array, fit: Fit, searcher: Searcher) -> tuple[da.Array, da.Array]:
    """ΔF/F without the artefacts that the search finds, and each frame's reason."""
    plan = fit.plan
    groups, frames = _grouped(raw, plan, searcher.known)
    # One task gives both, so that no frames wait in memory for a second one.
    both = _map(
        partial(_bins_and_signals, offset=fit.offset), groups, [frames], _bin_counts(groups)
    )
    bins = _map(_take, [0] * len(groups), [both], _bin_counts(groups))
    signals = _joined_signals(both, frames)

    windows = [plan.frames_of(knot) for knot in plan.knots]
    tasks = [
        _KnotSearch(knot, plan.bin_edges[knot.bins[0] : knot.bins[1] + 1], searcher.within(window))
        for knot, window in zip(plan.knots, windows, strict=True)
    ]
    factors = blocks.map_each(
        _bin_factors,
        tasks,
        blocks.gather(signals, windows),
        chunks=(tuple(len(knot.lags) for knot in plan.knots), (1,)),
        meta=np.empty((0, 0)),
    )
    inputs = [blocks.gather(bins, [knot.bins for knot in plan.knots]), _for_each_tile(factors, raw)]
    level = partial(_level_block, quantile=fit.quantile)
    levels = _map(level, plan.knots, inputs, [1] * len(plan.knots))
    reasons = searcher.lazily(signals, _between_knots(plan))
    return _divided(raw, levels, fit, reasons), reasons


def _map(
    function: Callable[..., Any],
    extras: Sequence[object],
    arrays: list[da.Array],
    lengths: list[int],
) -> da.Array:
    """`blocks.map_each` for outputs that are frames of floats, so many in each block."""
    first = arrays[0]
    meta = np.empty((0,) * first.ndim, blocks.float_type(first.dtype))
    chunks = (tuple(lengths), *first.chunks[1:])
    return blocks.map_each(function, extras, *arrays, chunks=chunks, meta=meta)


def _grouped(raw: da.Array, plan: Plan, reasons: np.ndarray) -> tuple[list[_Group], da.Array]:
    """The frames, in blocks that hold whole bins."""
    edges = plan.bin_edges
    bins_per_block = max(1, blocks.block_length(raw) // int(np.diff(edges).max()))
    groups = []
    windows = []
    for first, stop in blocks.spans(len(edges) - 1, bins_per_block):
        windows.append((int(edges[first]), int(edges[stop])))
        kept = reasons[edges[first] : edges[stop]] <= 0
        groups.append(_Group(edges[first : stop + 1] - edges[first], kept))
    return groups, blocks.gather(raw, windows)


def _bin_counts(groups: list[_Group]) -> list[int]:
    """How many bins each group has."""
    return [len(group.edges) - 1 for group in groups]


def _bin_block(group: _Group, block: np.ndarray, offset: float) -> np.ndarray:
    """The mean of each bin, above the offset."""
    means = kernels.bin_means(blocks.as_columns(block), group.edges, group.kept) - offset
    return means.astype(blocks.float_type(block.dtype)).reshape(-1, *block.shape[1:])


def _bins_and_signals(
    group: _Group, block: np.ndarray, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """A block's bins, and its signals with as many axes as it has."""
    signals = signals_of(block) - offset
    shape = (len(block), -1, *[1] * (block.ndim - 2)) if block.ndim > 1 else (len(block),)
    return _bin_block(group, block, offset), signals.reshape(shape)


def _take(index: int, pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """One of the two outputs of a task."""
    return pair[index]


def _joined_signals(both: da.Array, frames: da.Array) -> da.Array:
    """The signals as (time, signal). If frames come in tiles, each tile gives some."""
    tiles = list(frames.chunks[1:])
    if frames.ndim > 2:
        tiles = [(1,) * count for count in frames.numblocks[1:]]
        tiles[0] = (signal_count(frames.shape),) * frames.numblocks[1]
    signals = blocks.map_each(
        _take,
        [1] * frames.numblocks[0],
        both,
        chunks=(frames.chunks[0], *tiles),
        meta=np.empty((0,) * frames.ndim),
    )
    return signals.rechunk(dict.fromkeys(range(1, frames.ndim), -1)).reshape(len(frames), -1)


def _for_each_tile(column: da.Array, movie: da.Array) -> da.Array:
    """A column of values along time, with a copy for each tile of a movie's frames."""
    tiles = movie.numblocks[1:]
    values = column[:, 0][(slice(None), *[None] * len(tiles))]
    chunks = (column.chunks[0], *[1] * len(tiles))
    return da.broadcast_to(values, (len(column), *tiles), chunks=chunks)


class _KnotSearch(NamedTuple):
    """What the search of a knot's window needs."""

    knot: Knot
    bin_edges: np.ndarray
    searcher: Searcher


def _bin_factors(task: _KnotSearch, signals: np.ndarray) -> np.ndarray:
    """A column of factors for a window's bins: 1 for a sound bin, and NaN for one to leave out.

    The bins were averaged before the artefacts were known. If hardly any is free of them, each is
    scaled to the brightness of its sound frames.
    """
    reasons = task.searcher.reasons(signals)
    edges = task.bin_edges - task.bin_edges[0]
    side = np.cumsum(reasons == Reason.JUMP)
    own_side = side[np.clip(task.knot.frame - task.bin_edges[0], 0, len(side) - 1)]
    averaged = task.searcher.known <= 0
    sound = (reasons <= 0) & (side == own_side)
    is_clean = np.logical_and.reduceat(sound | ~averaged, edges[:-1])
    has_sound = np.logical_or.reduceat(sound, edges[:-1])
    if np.sum(is_clean & has_sound) >= CLEAN_BINS * has_sound.sum():
        return np.where(is_clean, 1.0, np.nan)[:, None]
    brightness = np.nansum(signals, axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        return kernels.bin_means(brightness, edges, sound) / kernels.bin_means(
            brightness, edges, averaged
        )


def _level_block(
    knot: Knot, bins: np.ndarray, factors: np.ndarray | None = None, *, quantile: float
) -> np.ndarray:
    """Each pixel's baseline at a knot, as one frame."""
    if factors is not None and not np.all(factors == 1):
        bins = bins * factors.astype(bins.dtype)
    levels = kernels.line_levels(blocks.as_columns(bins), knot.lags, quantile, True)
    return levels.astype(bins.dtype).reshape(1, *bins.shape[1:])


def _between_knots(plan: Plan) -> list[blocks.Window]:
    """The runs of frames that lie between the same two knots."""
    starts = np.flatnonzero(np.diff(plan.knot_before, prepend=-1)).tolist()
    return list(zip(starts, [*starts[1:], len(plan.share)], strict=True))


def _divided(raw: da.Array, levels: da.Array, fit: Fit, reasons: da.Array | None) -> da.Array:
    """ΔF/F from the levels at the knots. Lazy reasons are applied as each block is computed."""
    places = []
    knots = []
    contexts = []
    for start, stop in blocks.block_spans(raw):
        before = fit.plan.knot_before[start:stop]
        first, end = np.searchsorted(fit.plan.knot_before, [before[0], before[-1] + 1]).tolist()
        knots.append((int(before[0]), int(before[-1]) + 2))
        contexts.append((first, end))
        margins = (start - first, end - stop)
        places.append(_Block(before - before[0], fit.plan.share[start:stop], margins))
    inputs = [raw, blocks.gather(streaming.summary(levels), knots)]
    if reasons is not None:
        inputs.append(_for_each_tile(blocks.gather(reasons[:, None], contexts), raw))
    return _map(partial(_relative_block, offset=fit.offset), places, inputs, list(raw.chunks[0]))


def _relative_block(
    place: _Block,
    block: np.ndarray,
    levels: np.ndarray,
    reasons: np.ndarray | None = None,
    *,
    offset: float,
) -> np.ndarray:
    """ΔF/F of one block."""
    share = place.share if reasons is None else _share_with(place, reasons.ravel())
    out = np.empty(block.shape, levels.dtype)
    frames, near, target = map(blocks.as_columns, (block, levels, out))
    kernels.divide(frames, near, place.knot_before, share, out.dtype.type(offset), target)
    return out


def _share_with(place: _Block, reasons: np.ndarray) -> np.ndarray:
    """A block's shares, given the reasons of all frames between its knots.

    On each side of a jump, F₀ is that of the knot on that side. Between two jumps it is unknown.
    """
    knot_before = np.pad(place.knot_before, place.margins, mode="edge")
    share = np.pad(place.share, place.margins)
    for knot in np.unique(knot_before[reasons == Reason.JUMP]):
        between = knot_before == knot
        side = np.cumsum(reasons[between] == Reason.JUMP)
        share[between] = np.select([side == 0, side == side[-1]], [0.0, 1.0], np.nan)
    share[reasons > 0] = np.nan
    return share[place.margins[0] : len(share) - place.margins[1]]
