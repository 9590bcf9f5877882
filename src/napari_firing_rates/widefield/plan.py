"""A deconvolution with all its choices made, which can be run on a whole movie or on a box."""

import functools
from dataclasses import dataclass, replace
from typing import Literal

import dask.array as da
import numpy as np

from ..core.chunked import blocks, streaming
from ..core.chunked.blocks import Frames
from ..io.movies.svd import product
from .chunking import solve_each_trial
from .methods import Solver
from .pooling.pooled import Pooled


@dataclass(frozen=True, eq=False)
class Plan:
    """What to solve, and how."""

    data: Frames  # ΔF/F
    trials: list[slice]  # each is solved afresh
    skipped: np.ndarray  # for each frame, whether it counts as missing
    solver: Solver
    zero: Literal["baseline", "minimum"]
    factors: tuple[np.ndarray, np.ndarray] | None = None  # of data in SVD form
    pooled: Pooled | None = None
    own_penalties: bool = False  # each pooled component has its own λ, and not the solver's

    def with_penalty(self, penalty: float) -> "Plan":
        """The plan with this λ."""
        return replace(self, solver=replace(self.solver, penalty=penalty))

    def cropped(self, rows: slice, columns: slice) -> "Plan":
        """The plan for a box of a (time, y, x) movie."""
        plan = replace(self, data=self.data[:, rows, columns])
        if self.factors:
            images, courses = self.factors
            plan = replace(plan, factors=(images[rows, columns], courses))
        if self.pooled:
            plan = replace(plan, pooled=self.pooled.cropped(rows, columns))
        return plan

    def solve(self, *, with_fit: bool) -> list[Frames]:
        """The rate, and the fit too if asked. They are lazy if the data are."""
        if self.pooled:
            rate, *fit = self._solve_pooled(self.pooled, with_fit)
        else:
            rate, *fit = self._solve(self.data, with_fit)
        if self.zero == "minimum":
            rate = rate - _lowest(rate)
        return [rate, *fit]

    def _solve(self, data: Frames, with_fit: bool) -> list[Frames]:
        """Each pixel alone, with the solver's penalty."""
        solve = functools.partial(
            solve_each_trial,
            trials=self.trials,
            solver=self.solver,
            with_fit=with_fit,
            skipped=self.skipped,
        )
        if self.factors and self.solver.method == "smooth":  # it is linear, so the courses will do
            images, courses = self.factors
            return [product(images, np.asarray(solved)) for solved in solve(courses)]
        return solve(data)

    def _solve_pooled(self, pooled: Pooled, with_fit: bool) -> list[Frames]:
        """The pooled movie: by its components if each has its own λ, and else pixel by pixel."""
        movie = blocks.lazy(self.data)
        is_lazy = isinstance(self.data, da.Array)
        if self.own_penalties:
            outputs = pooled.solve(movie, self.trials, self.solver, with_fit=with_fit)
            if is_lazy:
                return list(outputs)
            return [_computed(output) for output in outputs]
        denoised = pooled.denoised(movie)
        if is_lazy:
            return self._solve(denoised, with_fit)
        return self._solve(_computed(denoised), with_fit)


def _computed(movie: da.Array) -> np.ndarray:
    """The movie in memory, without holding it twice as dask would."""
    values = np.empty(movie.shape, movie.dtype)
    for frames, block in streaming.each_block("Deconvolving", movie, _as_it_is):
        values[frames] = block
    return values


def _as_it_is(frames: slice, block: np.ndarray) -> tuple[slice, np.ndarray]:
    """A block, and where it belongs."""
    return frames, block


def _lowest(rate: Frames) -> np.ndarray:
    """Each pixel's minimum, now: in one graph with its use, dask would hold the whole movie."""

    def lowest(frames: slice, part: da.Array) -> da.Array:
        """The minimum of one batch, lazily."""
        return da.reduction(part, _lowest_known, _lowest_known, 0, dtype=part.dtype, meta=part)

    batches = streaming.in_batches("Finding each pixel's minimum", [blocks.lazy(rate)], lowest)
    return functools.reduce(np.fmin, batches)


def _lowest_known(values: np.ndarray, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    """The minimum of the known values. dask cannot inspect ``fmin.reduce`` in older numpy."""
    return np.fmin.reduce(values, axis=axis, keepdims=keepdims)  # type: ignore[call-overload]
