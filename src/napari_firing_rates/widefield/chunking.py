"""Running a solver over a movie of any size, in bounded memory.

Each function returns a list: the rate, and then the fit if ``outputs`` is 2.
"""

import math
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from ..core.chunked import blocks
from ..core.chunked.blocks import Frames
from ..core.feedback import compute
from ..io.atomic import check_space
from ..io.results.scratch import scratch_folder, store
from . import segmented_solve, smooth
from .methods import Solver, pixels_at_once

# The methods that need each pixel's whole trace
IN_MEMORY_BYTES = 2**28  # a lazy movie up to this size may be held whole
TILE_BYTES = 2**26  # of whole traces, read back from disk
_SMALL_TILE_BYTES = 2**22  # of a movie that is held whole: enough tasks to share among the cores
_TASK_SAMPLES = 2**18  # frames × pixels in one task, of a movie in memory

# The smooth method, which needs only a halo of frames around each block
HALO_BYTES = 2**26  # a longer halo would break the bound on memory, so the state is carried instead
SHORT_HALO = 64  # frames. Carrying the state needs as many, however large the frames.
_SMOOTH_PIXELS = 4096  # in one task, or one call within a task

# A large result's memory is touched before it is filled.
_TOUCH_TASKS = 8  # that share this work
_PAGE_VALUES = 512  # at most, in a page of memory


class _Core(NamedTuple):
    """The frames of a window that are kept, and those that count as missing."""

    first: int
    frames: int
    skipped: np.ndarray


def solve_each_trial(
    data: Frames, trials: list[slice], solver: Solver, *, with_fit: bool, skipped: np.ndarray
) -> list[Frames]:
    """The rate, and the fit too if asked. They are lazy if the data are.

    Frames that ``skipped`` marks count as missing.
    """
    outputs = 1
    if with_fit:
        outputs = 2
    if not isinstance(data, da.Array):
        return list(_in_memory(data, trials, solver, outputs, skipped))
    parts = [_lazily(data[trial], solver, outputs, skipped[trial]) for trial in trials]
    return [da.concatenate(of_each_trial) for of_each_trial in zip(*parts, strict=True)]


def _in_memory(
    data: np.ndarray, trials: list[slice], solver: Solver, outputs: int, skipped: np.ndarray
) -> list[np.ndarray]:
    """Tiles of pixels on all cores, written straight into the result."""
    y = blocks.as_columns(data)
    outs = [np.empty(y.shape, blocks.float_type(y.dtype)) for _ in range(outputs)]
    if y.nbytes > TILE_BYTES:
        # Every tile spans every page. Threads that all reached a new one would each clear it.
        stretches = blocks.spans(len(y), math.ceil(len(y) / _TOUCH_TASKS))
        _run([partial(_touch, out[start:stop]) for out in outs for start, stop in stretches])

    width = _SMOOTH_PIXELS
    if solver.method != "smooth":
        width = pixels_at_once(len(y), _TASK_SAMPLES)
    tasks = []
    for trial in trials:
        for left, right in blocks.spans(y.shape[1], width):
            tiles = [array[trial, left:right] for array in (y, *outs)]
            tasks.append(partial(solver, *tiles, skipped=skipped[trial]))
    _run(tasks)
    return [out.reshape(data.shape) for out in outs]


def _touch(array: np.ndarray) -> None:
    """Make the system hand over the array's memory now."""
    array.reshape(-1)[::_PAGE_VALUES] = 0


def _run(tasks: list[partial[None]]) -> None:
    """Call each task, on all cores."""
    compute("Deconvolving", *(dask.delayed(task, pure=False)() for task in tasks), in_process=True)


def _lazily(data: da.Array, solver: Solver, outputs: int, skipped: np.ndarray) -> list[da.Array]:
    """One trial, in the cheapest way that bounds memory."""
    if solver.method != "smooth":
        if data.size * 4 > IN_MEMORY_BYTES:
            return _through_disk(data, solver, outputs, skipped)
        return _by_pixel(data.rechunk(_tiles(data, _SMALL_TILE_BYTES)), solver, outputs, skipped)

    cores, windows = _cores_and_windows(data, solver, skipped)
    if _is_too_long(max(stop - start for start, stop in windows), data):
        return _unstacked(segmented_solve.solve(data, solver, outputs, skipped), outputs)
    return _solve_windows(data, windows, cores, solver, outputs, skipped)


def _is_too_long(window_frames: int, data: da.Array) -> bool:
    """Whether a block with its two halos would break the bound on memory."""
    longest_halo = max(SHORT_HALO, HALO_BYTES // _frame_bytes(data))
    longest_core = max(longest_halo, blocks.block_length(data))
    return window_frames > longest_core + 2 * longest_halo


def _frame_bytes(data: da.Array) -> int:
    """The size of one frame of float32 values."""
    return 4 * math.prod(data.shape[1:])


def _cores_and_windows(
    data: da.Array, solver: Solver, skipped: np.ndarray
) -> tuple[list[blocks.Window], list[blocks.Window]]:
    """The frames of each block of the smooth method's result, and those that it is solved from.

    However finely the data are cut, a block of the result is no shorter than the usual one.
    """
    halo = smooth.halo(solver.gamma, solver.penalty)
    usual = blocks.frames_per_block(data.shape, np.float32)
    length = 2 ** math.ceil(math.log2(max(blocks.block_length(data), usual, halo)))
    cores = blocks.spans(len(data), length)
    usable = np.flatnonzero(~skipped)
    return cores, [_with_halo(core, halo, usable) for core in cores]


def _with_halo(core: blocks.Window, halo: int, usable: np.ndarray) -> blocks.Window:
    """The stretch, widened to hold ``halo`` more of the ``usable`` frames on either side."""
    start, stop = core
    first, end = np.searchsorted(usable, core)
    if first == end:  # There is nothing to solve.
        return core
    needed = usable[max(first - halo, 0) : end + halo]
    return min(start, int(needed[0])), max(stop, int(needed[-1]) + 1)


def _solve_windows(
    data: da.Array,
    windows: list[blocks.Window],
    kept: list[blocks.Window],
    solver: Solver,
    outputs: int,
    skipped: np.ndarray,
) -> list[da.Array]:
    """Solve each window by itself, and keep a part of it."""
    cores = [
        _Core(start - wide_start, stop - start, skipped[wide_start:wide_stop])
        for (start, stop), (wide_start, wide_stop) in zip(kept, windows, strict=True)
    ]
    stacked = blocks.map_windows(
        partial(_solve_window, solver=solver, outputs=outputs),
        cores,
        data,
        windows,
        chunks=(tuple(outputs * core.frames for core in cores), *data.chunks[1:]),
        meta=np.empty((0,) * data.ndim, blocks.float_type(data.dtype)),
    )
    return _unstacked(stacked, outputs)


def _solve_window(
    core: _Core, pieces: list[np.ndarray], solver: Solver, outputs: int
) -> np.ndarray:
    """The outputs, stacked along time. Only a few of the window's pixels are joined at a time."""
    columns = [blocks.as_columns(piece) for piece in pieces]
    pixels = columns[0].shape[1]
    outs = np.empty((outputs, core.frames, pixels), blocks.float_type(columns[0].dtype))
    for left, right in blocks.spans(pixels, _SMOOTH_PIXELS):
        y = np.concatenate([piece[:, left:right] for piece in columns])
        solver(y, *outs[:, :, left:right], first=core.first, skipped=core.skipped)
    return outs.reshape(outputs * core.frames, *pieces[0].shape[1:])


def _unstacked(stacked: da.Array, outputs: int) -> list[da.Array]:
    """The outputs that each block holds one after the other."""
    if outputs == 1:
        return [stacked]
    chunks = (tuple(frames // outputs for frames in stacked.chunks[0]), *stacked.chunks[1:])
    return [
        stacked.map_blocks(partial(_half, which=which), chunks=chunks, meta=stacked)
        for which in range(outputs)
    ]


def _half(block: np.ndarray, which: int) -> np.ndarray:
    """The first (0) or second (1) half of a block, along time."""
    return np.split(block, 2)[which]


def _tiles(data: da.Array, size: int) -> tuple[int, ...]:
    """Chunks of whole traces, with as many rows as fit in ``size`` bytes."""
    if data.ndim == 1:
        return (len(data),)
    rows = max(1, size // (4 * len(data) * math.prod(data.shape[2:])))
    return (len(data), min(rows, data.shape[1]), *data.shape[2:])


def _by_pixel(tiles: da.Array, solver: Solver, outputs: int, skipped: np.ndarray) -> list[da.Array]:
    """Solve blocks that hold whole traces."""
    whole = [(0, len(tiles))]
    return _solve_windows(tiles, whole, whole, solver, outputs, skipped)


def _through_disk(
    data: da.Array, solver: Solver, outputs: int, skipped: np.ndarray
) -> list[da.Array]:
    """Solve now, for the methods that need each pixel's whole trace, and read back lazily.

    A movie arrives frame by frame. A scratch store turns that order into the other.
    """
    dtype = blocks.float_type(data.dtype)
    check_space(scratch_folder(), (1 + outputs) * data.size * dtype.itemsize)
    tile = _tiles(data, TILE_BYTES)
    frames = min(max(1, TILE_BYTES // 2 // _frame_bytes(data)), len(data))
    by_frame = (frames, *data.shape[1:])
    chunks = (frames, *tile[1:])
    (staged,) = store("Reordering by pixel", [data.astype(dtype).rechunk(by_frame)], [chunks])
    try:
        solved = _by_pixel(staged.read(tile), solver, outputs, skipped)
        results = store("Deconvolving", solved, [chunks] * outputs)
    finally:
        staged.delete()
    return [result.read(by_frame) for result in results]
