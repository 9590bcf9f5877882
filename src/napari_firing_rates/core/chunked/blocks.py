"""Dask arrays cut into blocks of frames."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import numpy.typing as npt
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import funcname

BLOCK_BYTES = 8 * 2**20  # napari computes a whole block to show one frame, so blocks stay cheap

Window: TypeAlias = tuple[int, int]
"""Frames as (start, stop), without ``stop`` itself."""

Chunks: TypeAlias = Sequence[int | Sequence[int]]
Frames: TypeAlias = np.ndarray | da.Array
"""Values with time first, in memory or lazy."""


def frames_per_block(shape: Sequence[int], dtype: npt.DTypeLike) -> int:
    """How many frames of a movie of this shape fill `BLOCK_BYTES`."""
    frame_bytes = math.prod(shape[1:]) * np.dtype(dtype).itemsize
    return max(1, BLOCK_BYTES // max(frame_bytes, 1))


def spans(length: int, step: int) -> list[Window]:
    """Consecutive (start, stop) pairs that cover ``range(length)``."""
    return [(start, min(start + step, length)) for start in range(0, length, step)]


def block_spans(array: da.Array) -> list[Window]:
    """The (start, stop) of each block along the first axis."""
    return list(itertools.pairwise(itertools.accumulate(array.chunks[0], initial=0)))


def block_length(array: da.Array) -> int:
    """The frames in the longest block."""
    return int(array.chunksize[0])


class _Borrowed:
    """Hides an array's ``copy`` method, with which `dask.array.from_array` would duplicate it."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = tuple(array.shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(array.dtype)

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        return np.asarray(self.array[key])


def lazy(array: Any) -> da.Array:
    """Anything with a shape, a dtype and slicing as a dask array, without reading or copying it."""
    if isinstance(array, da.Array):
        return array
    return da.from_array(
        _Borrowed(array),
        chunks=(frames_per_block(array.shape, array.dtype), *array.shape[1:]),
        name=False,
        fancy=False,
        meta=np.empty((0,) * len(array.shape), array.dtype),
    )


def whole_frames(array: Frames) -> da.Array:
    """The array, lazy, with no frame cut into pieces."""
    array = lazy(array)
    if math.prod(array.numblocks[1:]) == 1:
        return array
    frames = min(block_length(array), frames_per_block(array.shape, array.dtype))
    return array.rechunk((frames, *array.shape[1:]))


def gather(array: da.Array, windows: Sequence[Window]) -> da.Array:
    """An array whose block ``i`` is ``array[start:stop]`` for ``windows[i]``.

    Unlike `dask.array.overlap`, windows may be of any length and span any number of blocks.
    """
    name = f"gather-{tokenize(array.name, windows)}"
    graph = {
        (name, *index): (partial(_join, cuts), keys)
        for index, cuts, keys in _blocks_under(array, windows)
    }
    chunks = (tuple(stop - start for start, stop in windows), *array.chunks[1:])
    return _from_graph(name, graph, [array], chunks, array)


def map_windows(
    function: Callable[..., np.ndarray],
    extras: Sequence[object],
    array: da.Array,
    windows: Sequence[Window],
    *others: da.Array,
    chunks: Chunks,
    meta: Frames,
) -> da.Array:
    """`map_each` over `gather`, without the copy: each window arrives as a list of its pieces."""
    name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex}"
    graph = {}
    for index, cuts, keys in _blocks_under(array, windows):
        task = partial(_on_pieces, partial(function, extras[index[0]]), cuts)
        graph[name, *index] = (task, keys, *((other.name, *index) for other in others))
    return _from_graph(name, graph, [array, *others], chunks, meta)


def _blocks_under(
    array: da.Array, windows: Sequence[Window]
) -> Iterator[tuple[tuple[int, ...], list[slice], list[tuple[str | int, ...]]]]:
    """For each window and tile: its index, and the cuts and keys of the blocks that it overlaps."""
    edges = np.cumsum([0, *array.chunks[0]])
    for i, (start, stop) in enumerate(windows):
        needed = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
        cuts = [slice(max(start - edges[block], 0), stop - edges[block]) for block in needed]
        for tile in np.ndindex(*array.numblocks[1:]):
            yield (i, *tile), cuts, [(array.name, block, *tile) for block in needed]


def _join(cuts: list[slice], blocks: list[np.ndarray]) -> np.ndarray:
    pieces = [block[cut] for block, cut in zip(blocks, cuts, strict=True)]
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate(pieces)


def _on_pieces(
    function: Callable[..., np.ndarray],
    cuts: list[slice],
    blocks: list[np.ndarray],
    *others: np.ndarray,
) -> np.ndarray:
    return function([block[cut] for block, cut in zip(blocks, cuts, strict=True)], *others)


def map_each(
    function: Callable[..., np.ndarray],
    extras: Sequence[object],
    *arrays: da.Array,
    chunks: Chunks,
    meta: Frames,
) -> da.Array:
    """``function(extras[i], *blocks)`` for the blocks at each position ``i`` along the first axis.

    Pass no closure: a cluster would be sent its numba kernels by value, and compile them again.
    """
    name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex}"
    graph = {}
    for index in np.ndindex(*arrays[0].numblocks):
        keys = [(array.name, *index) for array in arrays]
        graph[name, *index] = (partial(function, extras[index[0]]), *keys)
    return _from_graph(name, graph, arrays, chunks, meta)


def _from_graph(
    name: str, tasks: dict[Any, Any], inputs: Sequence[Any], chunks: Chunks, meta: Frames
) -> da.Array:
    """The array whose blocks these tasks make from those of the input arrays."""
    return da.Array(HighLevelGraph.from_collections(name, tasks, inputs), name, chunks, meta=meta)


def as_columns(block: np.ndarray) -> np.ndarray:
    """A block as a contiguous (time, pixel) array of a type that numba takes."""
    dtype = block.dtype.newbyteorder("=")
    if dtype == np.float16:
        dtype = np.dtype(np.float32)
    return np.ascontiguousarray(block, dtype).reshape(len(block), -1)


def float_type(dtype: npt.DTypeLike) -> np.dtype:
    """Results are float64 for float64 input, and float32 for everything else."""
    given = np.dtype(dtype)
    if given.kind == "f" and given.itemsize >= np.dtype(np.float64).itemsize:
        return np.dtype(np.float64)
    return np.dtype(np.float32)
