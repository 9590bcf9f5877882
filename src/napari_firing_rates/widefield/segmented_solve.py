"""The smooth method on a lazy movie whose frames influence one another from far away.

A large λ or τ would need a halo too long for memory. Instead, the two sweeps of `smooth` cross the
movie once each, a segment at a time, and their state at every border is kept. Any segment can then
be solved exactly from its own frames. The states are about a twentieth of the movie's size.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np

from ..core.chunked import blocks
from ..core.feedback import cluster, compute
from ..io.results.scratch import filling
from . import smooth
from .methods import Solver

SEGMENT_BYTES = 2**26
SHORTEST_SEGMENT = 64  # frames, so that the states stay smaller than the movie
STATES_IN_MEMORY = 2**26  # bytes; more go to disk

_PIXELS = 1056  # solved at a time. With a power of two, all frames would share a few cache lines.


def solve(data: da.Array, solver: Solver, outputs: int, skipped: np.ndarray) -> da.Array:
    """The rate, and after it in each block the fit if ``outputs`` is 2. Reads the movie twice."""
    movie = blocks.whole_frames(data)
    frame = movie.shape[1:]
    length = max(SHORTEST_SEGMENT, SEGMENT_BYTES // (4 * math.prod(frame)))
    segments = blocks.spans(len(movie), 2 ** int(math.log2(length)))
    skips = [skipped[start:stop] for start, stop in segments]

    def pieces(i: int) -> list[object]:
        """The lazy blocks of a segment."""
        start, stop = segments[i]
        return list(movie[start:stop].to_delayed().ravel())

    def backwards(i: int, cost: np.ndarray) -> object:
        """The lazy cost of a segment's first frame, from that of the frame after it."""
        return dask.delayed(partial(_cost_before, skips[i], solver), pure=False)(pieces(i), cost)

    def forwards(i: int, state: np.ndarray) -> object:
        """The lazy state of a segment's last frame, from that of the frame before it."""
        task = dask.delayed(partial(_state_after, skips[i], solver), pure=False)
        return task(pieces(i), costs.blocks[i], state)

    order = range(len(segments))
    no_cost = np.zeros((smooth.COST_TERMS, *frame))
    no_state = np.full((smooth.STATE_TERMS, *frame), np.nan)
    costs = _sweep("Solving backwards", backwards, no_cost, order[::-1])
    states = _sweep("Solving forwards", forwards, no_state, order)
    return blocks.map_windows(
        partial(_solve_segment, solver=solver, outputs=outputs),
        skips,
        movie,
        segments,
        costs,
        states,
        chunks=(tuple(outputs * (stop - start) for start, stop in segments), *movie.chunks[1:]),
        meta=np.empty((0,) * movie.ndim, blocks.float_type(movie.dtype)),
    )


def _sweep(
    stage: str, cross: Callable[[int, np.ndarray], object], state: np.ndarray, order: Sequence[int]
) -> da.Array:
    """Carry a state across the segments. Block ``i`` of the answer is what enters segment ``i``.

    ``cross(i, state)`` is the lazy state on the far side of segment ``i``.
    """
    terms = len(state)
    layout = da.empty((len(order) * terms, *state.shape[1:]), chunks=state.shape, dtype=float)

    def fill(target: np.ndarray, state: np.ndarray) -> None:
        """Cross one segment after another, and write down what enters each."""
        for done, i in enumerate(order):
            target[i * terms : (i + 1) * terms] = state
            if done < len(order) - 1:
                (state,) = compute(stage, cross(i, state), part=(done, len(order)))

    no_shared_disk = cluster() and not dask.config.get("temporary-directory", None)
    if layout.nbytes <= STATES_IN_MEMORY or no_shared_disk:
        states = np.empty(layout.shape)
        fill(states, state)
        return da.from_array(states, layout.chunks, name=False)
    with filling([layout], [layout.chunksize]) as (scratch,):
        fill(scratch.array, state)  # type: ignore[arg-type]
    return scratch.read(layout.chunksize)


def _tiles(pieces: list[np.ndarray], skipped: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """A few pixels at a time: which, and their (time, pixel) values, with NaN where skipped."""
    columns = [blocks.as_columns(piece) for piece in pieces]
    dtype = blocks.float_type(columns[0].dtype)
    for left, right in blocks.spans(columns[0].shape[1], _PIXELS):
        y = np.concatenate([piece[:, left:right] for piece in columns], dtype=dtype)
        y[skipped] = np.nan
        yield slice(left, right), y


def _part(state: np.ndarray, pixels: slice) -> np.ndarray:
    """A copy of some pixels' terms."""
    return state.reshape(len(state), -1)[:, pixels].copy()


def _cost_before(
    skipped: np.ndarray, solver: Solver, pieces: list[np.ndarray], cost: np.ndarray
) -> np.ndarray:
    """The backward sweep across one segment."""
    parts = []
    for pixels, y in _tiles(pieces, skipped):
        parts.append(_part(cost, pixels))
        smooth.eliminate(y, parts[-1], solver.gamma, solver.penalty)
    return np.hstack(parts).reshape(cost.shape)


def _state_after(
    skipped: np.ndarray,
    solver: Solver,
    pieces: list[np.ndarray],
    cost: np.ndarray,
    state: np.ndarray,
) -> np.ndarray:
    """The forward sweep across one segment."""
    parts = [last_state for _, _, last_state in _rolled_out(skipped, solver, pieces, cost, state)]
    return np.hstack(parts).reshape(state.shape)


def _solve_segment(
    skipped: np.ndarray,
    pieces: list[np.ndarray],
    cost: np.ndarray,
    state: np.ndarray,
    solver: Solver,
    outputs: int,
) -> np.ndarray:
    """One segment's outputs, stacked along time."""
    frame = cost.shape[1:]
    outs = np.empty((outputs, len(skipped), math.prod(frame)), blocks.float_type(pieces[0].dtype))
    for pixels, solved, _ in _rolled_out(skipped, solver, pieces, cost, state):
        outs[:, :, pixels] = solved[:outputs]
    outs[0] *= solver.frame_rate
    return outs.reshape(-1, *frame)


def _rolled_out(
    skipped: np.ndarray,
    solver: Solver,
    pieces: list[np.ndarray],
    cost: np.ndarray,
    state: np.ndarray,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """A few pixels at a time: which, their rate per frame and fit, and their last state."""
    solved = np.empty(0)
    for pixels, y in _tiles(pieces, skipped):
        if solved.shape[1:] != y.shape:  # fresh memory for each tile would cost more than solving
            solved = np.empty((2, *y.shape), y.dtype)
        own_cost = _part(cost, pixels)
        own_state = _part(state, pixels)
        smooth.roll_out(y, own_cost, own_state, solver.gamma, solver.penalty, True, solved)
        yield pixels, solved, own_state
