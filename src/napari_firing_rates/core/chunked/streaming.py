"""Computing a whole lazy movie in bounded memory.

Given the whole graph, dask's threads can read far ahead of what they finish, and hold gigabytes. So
they get a batch of frames at a time. A cluster's scheduler manages memory itself, and gets it all.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from ..feedback import cluster, compute, threads
from .blocks import Frames, block_length, block_spans, spans, whole_frames
from .sweep import Key, sweep

BATCH_BYTES = 2**28  # of float32 frames
SUMMARIES_A_THREAD = 3  # blocks in a batch: enough that threads seldom wait for its last one

Outcome = TypeVar("Outcome")


def in_batches(stage: str, arrays: Sequence[da.Array], work: Callable[..., Any]) -> Iterator[Any]:
    """Compute ``work(frames, *parts)`` for each batch, where ``parts`` are the arrays' frames."""
    arrays = with_summaries(*arrays)
    step = len(arrays[0]) if cluster() else _batch_length(arrays)
    batches = [slice(*span) for span in spans(len(arrays[0]), step)]
    for i, batch in enumerate(batches):
        lazy = work(batch, *(array[batch] for array in arrays))
        yield compute(stage, lazy, part=(i, len(batches)))[0]


def _batch_length(arrays: Sequence[da.Array]) -> int:
    """The frames in a batch: a whole number of every array's blocks."""
    block = math.lcm(*(block_length(array) for array in arrays))
    frame_bytes = 4 * sum(math.prod(array.shape[1:]) for array in arrays)
    return block * max(1, BATCH_BYTES // (block * frame_bytes))


def each_block(
    stage: str, movie: Frames, function: Callable[..., Outcome], *shared: object
) -> Iterator[Outcome]:
    """``function(frames, block, *shared)`` for each block of whole frames, in order.

    The outcomes come back to this process a batch at a time, also from a cluster. Its workers are
    sent the ``shared`` values once a batch, and not with every block.
    """
    constants = [dask.delayed(value, pure=False, traverse=False) for value in shared]
    in_memory = not isinstance(movie, da.Array)
    (array,) = with_summaries(whole_frames(movie))
    windows = block_spans(array)
    batches = spans(len(windows), _batch_length([array]) // block_length(array))
    for i, (first, last) in enumerate(batches):
        parts = array.blocks[first:last].to_delayed().ravel()
        tasks = [
            dask.delayed(functools.partial(function, slice(*window)), pure=False)(part, *constants)
            for window, part in zip(windows[first:last], parts, strict=True)
        ]
        yield from compute(stage, *tasks, in_process=in_memory, part=(i, len(batches)))


def total(
    stage: str, movie: Frames, function: Callable[[slice, np.ndarray], np.ndarray]
) -> np.ndarray:
    """The sum of what `each_block` gives."""
    return functools.reduce(np.add, each_block(stage, movie, function))


def write(stage: str, arrays: Sequence[da.Array], targets: Sequence[Any]) -> None:
    """Fill zarr arrays, whose chunks must divide the blocks."""

    def store(batch: slice, *parts: da.Array) -> Any:
        return da.store(parts, targets, regions=(batch,), lock=False, compute=False)

    if arrays:
        list(in_batches(stage, arrays, store))


def summary(array: da.Array) -> da.Array:
    """Mark a small array that many frames go into, and that many frames then need."""
    return array.map_blocks(np.asarray, name=f"summary-{tokenize(array.name)}", meta=array)


def with_summaries(*arrays: da.Array) -> list[da.Array]:
    """The arrays, with every `summary` behind them computed now, in a pass of its own.

    Call it once before reading a movie several times.
    """
    graph: Any = HighLevelGraph.merge(*(array.dask for array in arrays))
    names = [name for name in graph.layers if name.startswith("summary-")]
    names = [name for name in names if graph.dependencies[name]]  # the others are computed
    if not names:
        return list(arrays)
    keys = [list(graph.layers[name].get_output_keys()) for name in names]
    values = sweep("Finding the baseline", graph, _side_by_side(keys))

    layers = dict(graph.layers)
    dependencies = dict(graph.dependencies)
    for name in names:
        own = {key: value for key, value in values.items() if key[0] == name}
        layers[name] = MaterializedLayer(own)
        dependencies[name] = set()
    settled = HighLevelGraph(layers, dependencies)
    return [da.Array(settled, array.name, array.chunks, meta=array) for array in arrays]


def _side_by_side(summaries: list[list[Key]]) -> list[list[Key]]:
    """The summaries' blocks in batches, each from about the same frames of all of them."""
    lengths = [1 + max(key[1] for key in keys) for keys in summaries]
    count = 1 if cluster() else math.ceil(max(lengths) / (SUMMARIES_A_THREAD * threads()))
    batches: list[list[Key]] = [[] for _ in range(count)]
    for keys, length in zip(summaries, lengths, strict=True):
        for key in keys:
            batches[key[1] * count // length].append(key)
    return batches
