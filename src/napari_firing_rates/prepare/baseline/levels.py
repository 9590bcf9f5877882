"""One pass over traces or a movie: frames → bins → each pixel's level at each knot.

The same pass gives the signals by which artefacts are found. It holds a few windows of bins at a
time, however long the recording is.
"""

import uuid
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy import ndimage

from ...core.chunked import blocks
from ...core.chunked.blocks import Frames, Window
from ...core.chunked.sweep import sweep
from ...core.feedback import cluster, threads
from ..artefacts.signals import signals_of
from . import kernels
from .kernels import Bins
from .near_zero import near_zero, within_noise
from .plan import Knot, Plan

NO_BASELINE = -np.inf  # the level of a pixel that is near zero throughout a window
KNOTS_A_THREAD = 3  # in a batch: enough that threads seldom wait for its last one


class Fit(NamedTuple):
    """How the baseline is fitted."""

    plan: Plan
    quantile: float
    offset: float
    kept: np.ndarray  # for each frame, whether it counts


class Level(NamedTuple):
    """The baseline at one knot. Pixels are counted along the flattened frame."""

    values: np.ndarray  # for each pixel; NaN without data, or `NO_BASELINE`
    lost: np.ndarray  # rows of (pixel, start, stop): frames near zero in a pixel that has a level


class Job(NamedTuple):
    """A knot to fit."""

    knot: Knot
    pixels: np.ndarray | slice = slice(None)
    scales: np.ndarray | None = None  # (bin, pixel): factors for its bins. NaN leaves one out.


class _Line(NamedTuple):
    """What the fit at one knot needs to know of the plan."""

    edges: np.ndarray
    lags: np.ndarray
    bins_for_slope: float
    quantile: float


def levels_and_signals(raw: Frames, fit: Fit) -> tuple[list[Level], np.ndarray]:
    """The level at every knot, and each frame's signals above the offset."""
    levels, signals = _one_pass(raw, fit, [Job(knot) for knot in fit.plan.knots])
    return levels, np.concatenate(signals) - fit.offset


def levels_at(raw: Frames, fit: Fit, jobs: Sequence[Job]) -> list[Level]:
    """The levels at some knots. Only their windows are read."""
    if not jobs:
        return []
    levels, _ = _one_pass(raw, fit, jobs)
    return levels


def _one_pass(raw: Frames, fit: Fit, jobs: Sequence[Job]) -> tuple[list[Level], list[np.ndarray]]:
    """The level of each job, and the signals of each group of bins that was read for them."""
    plan = fit.plan
    groups, frames = _in_whole_bins(raw, plan)
    run = uuid.uuid4().hex  # A cluster knows tasks by their names.
    bins, signals, level = f"bins-{run}", f"signals-{run}", f"level-{run}"

    graph = dict(frames.dask)
    for g, (first, stop) in enumerate(groups):
        edges = plan.bin_edges[first : stop + 1]
        binning = partial(_binned, edges - edges[0], fit.kept[edges[0] : edges[-1] + 1], fit.offset)
        graph[bins, g] = (binning, (frames.name, g, *[0] * (frames.ndim - 1)))
        graph[signals, g] = (itemgetter(1), (bins, g))

    wanted = []  # for each job: its level, and the signals of its window
    firsts = [first for first, _ in groups]
    for i, job in enumerate(jobs):
        knot = job.knot
        first, stop = knot.bins
        needed = range(np.searchsorted(firsts, first, "right") - 1, np.searchsorted(firsts, stop))
        cuts = [slice(max(first - firsts[g], 0), stop - firsts[g]) for g in needed]
        line = _Line(
            plan.edges_of(knot), plan.lags_of(knot), plan.bins_for_slope(knot), fit.quantile
        )
        graph[level, i] = (partial(_level, job, line, cuts), [(bins, g) for g in needed])
        wanted.append([(level, i), *((signals, g) for g in needed)])

    in_memory = not isinstance(raw, da.Array)
    batch_size = KNOTS_A_THREAD * threads()
    if cluster() and not in_memory:  # which manages its memory itself
        batch_size = len(jobs)
    spans = blocks.spans(len(jobs), batch_size)
    batches = [[key for keys in wanted[start:stop] for key in keys] for start, stop in spans]
    found = sweep("Finding the baseline", graph, batches, in_process=in_memory)
    read = [found[signals, g] for g in range(len(groups)) if (signals, g) in found]
    return [found[level, i] for i in range(len(jobs))], read


def _in_whole_bins(raw: Frames, plan: Plan) -> tuple[list[Window], da.Array]:
    """Groups of bins, and for each a block of the usual size: its frames, and the next one."""
    frames = blocks.whole_frames(raw)
    edges = plan.bin_edges
    bins_in_a_group = max(1, blocks.block_length(frames) // int(np.diff(edges).max()))
    groups = blocks.spans(len(edges) - 1, bins_in_a_group)
    windows = [
        (int(edges[first]), min(int(edges[stop]) + 1, len(frames))) for first, stop in groups
    ]
    return groups, blocks.gather(frames, windows)


def _binned(
    edges: np.ndarray, kept: np.ndarray, offset: float, block: np.ndarray
) -> tuple[Bins, np.ndarray]:
    """The bins of one group, and the signals of their frames."""
    frames = blocks.as_columns(block)
    shape = (len(edges) - 1, frames.shape[1])
    means = np.empty(shape, blocks.float_type(block.dtype))
    bins = Bins(means, steps=np.empty(shape, np.float32), negative=np.empty(shape, np.uint8))
    kernels.bin_frames(frames, edges, kept, offset, bins)
    return bins, signals_of(block[: edges[-1]])


def _window_bins(job: Job, cuts: list[slice], groups: list[Bins]) -> Bins:
    """A copy of a job's bins, from the parts of some groups that make up its window."""

    def joined(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
        parts = [array[cut, job.pixels] for array, cut in zip(arrays, cuts, strict=True)]
        return np.ascontiguousarray(np.concatenate(parts))

    bins = Bins(*map(joined, zip(*groups, strict=True)))
    if job.scales is not None:
        bins.means[:] *= job.scales
        bins.steps[:] *= job.scales
    return bins


def _level(job: Job, line: _Line, cuts: list[slice], read: list[tuple[Bins, np.ndarray]]) -> Level:
    """The baseline at one knot."""
    bins = _window_bins(job, cuts, [group for group, _ in read])
    means = bins.means
    is_low = near_zero(bins, job.knot.is_cut)
    affected = np.flatnonzero(is_low.any(axis=0))
    is_low = is_low[:, affected]
    # The bin on either side may have caught a part of the fall.
    is_left_out = ndimage.maximum_filter1d(is_low, 3, axis=0)
    means[:, affected] = np.where(is_left_out, np.nan, means[:, affected])

    values = kernels.line_levels(means, line.lags, line.quantile, line.bins_for_slope)
    values[within_noise(values, bins, np.diff(line.edges).max())] = NO_BASELINE
    has_level = np.isfinite(values[affected])
    values[affected[~has_level]] = NO_BASELINE
    changes = np.diff(is_low[:, has_level].T, prepend=False, append=False)
    pixel, edge = np.nonzero(changes)  # Each run has a start and a stop.
    lost = np.column_stack([affected[has_level][pixel[::2]], line.edges[edge].reshape(-1, 2)])
    return Level(values, lost.astype(np.int32))
