"""A movie in pooled form, and its rate."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy import ndimage

from ...core.chunked import blocks
from ...io.movies.svd import product
from ..chunking import solve_each_trial
from ..methods import Solver
from .components import BLUR_REACH


class Leftover(NamedTuple):
    """What is done with the part of a movie that its patterns leave."""

    width: float  # of a Gaussian blur, in pixels
    gain: float
    penalty: float


class Pooled(NamedTuple):
    """A movie as mean + Σ course · image + the leftover."""

    mean: np.ndarray  # (y, x); NaN for a pixel that has no values
    weight: np.ndarray  # (y, x); 1 over the noise
    images: np.ndarray  # (component, y, x)
    courses: np.ndarray  # (time, component), before any smoothing
    penalties: np.ndarray  # each component's own λ
    missing: np.ndarray  # for each frame
    ragged: bool  # whether some frames lack pixels that others have
    leftover: Leftover | None

    @property
    def reach(self) -> int:
        """How many pixels away a pixel's leftover still counts."""
        if self.leftover is None:
            return 0
        return round(BLUR_REACH * self.leftover.width)

    def cropped(self, rows: slice, columns: slice) -> "Pooled":
        """The same for a box of the frame. It is right but within `reach` of a new edge."""
        return self._replace(
            mean=self.mean[rows, columns],
            weight=self.weight[rows, columns],
            images=self.images[:, rows, columns],
        )

    def denoised(self, movie: da.Array) -> da.Array:
        """The movie with its pixels pooled, and nothing smoothed in time."""
        patterns = self._movie_of(self.courses, 1.0, movie.dtype)
        if self.leftover:
            return patterns + self._leftover_of(movie, self.leftover)
        return self._blanked(patterns, movie)

    def solve(
        self, movie: da.Array, trials: list[slice], solver: Solver, *, with_fit: bool
    ) -> list[da.Array]:
        """The smooth method's rate, and fit if asked, with each component's own λ.

        The method is linear, so it acts on the courses alone. The mean is a steady state.
        """
        rate_of_mean = (1 - solver.gamma) * solver.frame_rate
        solved = np.empty((2, *self.courses.shape))
        for penalty in np.unique(self.penalties):
            alike = self.penalties == penalty
            solved[:, :, alike] = solve_each_trial(
                self.courses[:, alike],
                trials,
                replace(solver, penalty=float(penalty)),
                with_fit=True,
                skipped=self.missing,
            )
        rates, fits = solved
        outputs = [self._movie_of(rates, rate_of_mean, movie.dtype)]
        if with_fit:
            outputs.append(self._movie_of(fits, 1.0, movie.dtype))
        if not self.leftover:
            return [self._blanked(output, movie) for output in outputs]

        leftovers = solve_each_trial(
            self._leftover_of(movie, self.leftover),
            trials,
            replace(solver, penalty=self.leftover.penalty),
            with_fit=with_fit,
            skipped=self.missing,
        )
        return [output + leftover for output, leftover in zip(outputs, leftovers, strict=True)]

    def _movie_of(self, courses: np.ndarray, of_mean: float, dtype: np.dtype) -> da.Array:
        """The lazy movie ``of_mean`` · mean + Σ course · image, with NaN in missing frames."""
        images = np.concatenate([self.images, self.mean[None]], dtype=blocks.float_type(dtype))
        steady = np.where(self.missing, np.nan, of_mean)
        return product(np.moveaxis(images, 0, -1), np.column_stack([courses, steady]))

    def _blanked(self, output: da.Array, movie: da.Array) -> da.Array:
        """The output with NaN wherever the movie has no value."""
        if not self.ragged:  # The courses and the mean are NaN there already.
            return output
        return da.where(da.isfinite(movie), output, np.nan)

    def _leftover_of(self, movie: da.Array, leftover: Leftover) -> da.Array:
        """What the patterns leave of the movie, blurred and shrunk."""
        rest = blocks.whole_frames(movie) - self._movie_of(self.courses, 1.0, movie.dtype)
        if leftover.width > 0:
            blur = partial(blurred, weight=self.weight, width=leftover.width)
            rest = rest.map_blocks(blur, meta=rest)
        return leftover.gain * rest


def blurred(block: np.ndarray, weight: np.ndarray, width: float) -> np.ndarray:
    """Each frame under a Gaussian blur, in which a pixel counts by 1 over its noise's variance."""

    def blur(image: np.ndarray) -> np.ndarray:
        """The plain blur, with 0 beyond the edges."""
        return ndimage.gaussian_filter(image, width, mode="constant", truncate=BLUR_REACH)

    out = np.empty_like(block)
    counted = None
    for frame, target in zip(block, out, strict=True):
        known = np.isfinite(frame)
        if counted is None or not np.array_equal(known, counted):
            counted = known
            precision = known * weight**2
            scale = np.where(known, 1 / np.maximum(blur(precision), 1e-30), np.nan)
        target[:] = blur(np.where(known, frame, 0) * precision) * scale
    return out
