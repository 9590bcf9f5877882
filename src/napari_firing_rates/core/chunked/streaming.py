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

from ..feedback import cluster, compute
from .blocks import Frames, block_length, block_spans, spans, whole_frames

BATCH_BYTES = 2**28  # of float32 frames

Outcome = TypeVar("Outcome")


def in_batches(stage: str, arrays: Sequence[da.Array], work: Callable[..., Any]) -> Iterator[Any]:
    """Compute ``work(frames, *parts)`` for each batch, where ``parts`` are the arrays' frames."""
    step = _batch_length(arrays)
    if cluster():
        step = len(arrays[0])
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
    array = whole_frames(movie)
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
