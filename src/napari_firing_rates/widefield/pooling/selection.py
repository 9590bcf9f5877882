"""Keeping as much of a movie's patterns, and of what they leave, as held-out frames support.

Every fifth frame takes no part in learning the patterns. Each course is smoothed without those
frames, at every λ, and then has to predict them. A pattern that was only noise fails, and is
dropped. The others each get their own λ. What they leave is judged in the same way, after blurs of
several widths.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from ...core.chunked import streaming
from ...core.chunked.blocks import Frames
from ...core.feedback import progress
from ..methods import Solver
from ..penalty import SMOOTH_CANDIDATES
from ..sampling import middle_stretch
from ..trials import FOLDS, in_each_trial, trial_groups
from .components import BLUR_REACH, learn_patterns, time_courses
from .pooled import Leftover, Pooled

FEWEST_FRAMES = 50  # leave ten held-out frames to judge by

_BURST = 0.5  # decay times, over which the signal hardly changes
_SURE = 4.0  # standard errors by which a prediction must beat none
_NEARLY = 0.01  # as a share of the least error

# The leftover is judged on a few pixels of the brain.
_LEFTOVER_PIXELS = 300
_BRIGHT = 95  # percentile of the pixels' signal, against their noise, that stands for a bright one
_FAINT = 0.1  # of a bright pixel's: one with less is not brain
_LEFTOVER_WIDTHS = (0.0, 1.0, 2.0, 4.0)  # pixels
_NEGLIGIBLE = 0.01  # of the patterns' variance of rate. Adding less would move r by under 0.005.


class _Prediction(NamedTuple):
    """Sums over held-out frames, as (candidate λ, column)."""

    frames: np.ndarray
    target: np.ndarray  # Σ target²
    cross: np.ndarray  # Σ target · predicted
    predicted: np.ndarray  # Σ predicted²

    def error(self, gain: float | np.ndarray = 1.0) -> np.ndarray:
        """Σ (target − gain · predicted)²."""
        return self.target - 2 * gain * self.cross + gain**2 * self.predicted

    def best_gain(self) -> np.ndarray:
        """The factor, at most 1, with the least error; or 0 if chance could explain the fit."""
        gain = np.clip(self.cross / np.maximum(self.predicted, 1e-300), 0, 1)
        error = self.error(gain)
        sure = (self.target - error) * self.frames > _SURE**2 * error
        return gain * sure


class _Fold(NamedTuple):
    """For each frame: whether it is to be predicted, and whether it is hidden from the fit."""

    held_out: np.ndarray
    hidden: np.ndarray

    @classmethod
    def each(cls, frames: int, shared_noise: bool) -> list["_Fold"]:
        """All folds. A neighbour that shares a frame's noise is hidden, or it gives that away."""
        steps = [(np.arange(frames) - first) % FOLDS for first in range(FOLDS)]
        hidden_steps = [0]
        if shared_noise:
            hidden_steps += [1, FOLDS - 1]
        return [cls(step == 0, np.isin(step, hidden_steps)) for step in steps]


def pool_pixels(
    movie: Frames, trials: list[slice], skipped: np.ndarray, gamma: float, *, shared_noise: bool
) -> tuple[Pooled, xr.DataArray]:
    """The (time, y, x) movie in pooled form, and the score of each λ if all courses shared it.

    ``shared_noise`` says that a frame's noise is partly that of the next one.
    """
    folds = _Fold.each(len(movie), shared_noise)
    test = folds[FOLDS // 2]
    loss = max(1 - gamma, 1e-6)  # of calcium in a frame, which is about 1 over the decay time
    burst = max(1, round(_BURST / loss))
    learned = learn_patterns(movie, skipped, test.hidden, burst)
    courses = time_courses(movie, skipped, learned)

    groups = trial_groups(trials, slice(0, len(movie)))
    unseen = _predict(courses, courses, groups, test, gamma)
    kept = unseen.best_gain().any(axis=0)
    if kept.any():
        real = courses[:, kept]
        predictions = [_predict(real, real, groups, fold, gamma) for fold in folds]
    else:
        predictions = [unseen]
    errors = sum(prediction.error() for prediction in predictions)
    spread = sum(prediction.target for prediction in predictions)
    shares = np.sum(errors, axis=1) / np.maximum(np.sum(spread, axis=1), 1e-300)

    weight = learned.weight
    noise = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
    pooled = Pooled(
        mean=learned.mean,
        weight=weight,
        images=learned.patterns[kept] * noise,
        courses=courses[:, kept],
        penalties=_smoothest_of_the_best(np.asarray(errors))[: kept.sum()],
        missing=np.isnan(courses[:, 0]),
        ragged=learned.ragged,
        leftover=None,
    )
    pixels = _brain_pixels(pooled)
    if len(pixels):
        # A pixel with less noise than the brain's may be clipped, and must not rule its neighbours.
        pooled = pooled._replace(weight=np.minimum(weight, np.median(weight.flat[pixels])))
        leftover = _choose_leftover(movie, trials, pooled, pixels, test, gamma)
        pooled = pooled._replace(leftover=leftover)
    scores = xr.DataArray(shares, {"candidate": SMOOTH_CANDIDATES}, attrs={"score": "held-out"})
    return pooled, scores


def _smoothest_of_the_best(errors: np.ndarray) -> np.ndarray:
    """For each column, the largest λ whose error is nearly the least.

    The error of one course is flat and noisy around its minimum, and a rate suffers more from too
    small a λ than the fit does.
    """
    nearly_best = errors <= (1 + _NEARLY) * errors.min(axis=0)
    return np.max(SMOOTH_CANDIDATES[:, None] * nearly_best, axis=0)


def _predict(
    inputs: np.ndarray, targets: np.ndarray, groups: list[np.ndarray], fold: _Fold, gamma: float
) -> _Prediction:
    """How well the other frames of ``inputs`` predict the held-out frames of ``targets``."""
    held_out = fold.held_out
    training = np.where(fold.hidden[:, None], np.nan, inputs)
    share = 1 - fold.hidden.mean()  # Fewer frames weigh less against the penalty.
    sums = []
    for i, penalty in enumerate(SMOOTH_CANDIDATES):
        progress("Choosing how far to pool", i / len(SMOOTH_CANDIDATES))
        solver = Solver("smooth", gamma, share * penalty)
        predicted = in_each_trial(solver.predict, training, groups)[held_out]
        both = np.isfinite(predicted) & np.isfinite(targets[held_out])
        predicted = np.where(both, predicted, 0)
        target = np.where(both, targets[held_out], 0)
        terms = (both, target * target, target * predicted, predicted * predicted)
        sums.append([term.sum(axis=0) for term in terms])
    return _Prediction(*np.swapaxes(sums, 0, 1))


def _choose_leftover(
    movie: Frames,
    trials: list[slice],
    pooled: Pooled,
    pixels: np.ndarray,
    fold: _Fold,
    gamma: float,
) -> Leftover | None:
    """How to blur, smooth and shrink what the patterns leave; None if it holds no signal."""
    frames = middle_stretch(len(movie))
    groups = trial_groups(trials, frames)
    fold = _Fold(fold.held_out[frames], fold.hidden[frames])
    blurs = sparse.vstack(
        [_blur_at(pixels, width, pooled.weight) for width in _LEFTOVER_WIDTHS]
    ).tocsr()
    images = pooled.images.reshape(len(pooled.images), pooled.mean.size)
    parts = streaming.each_block("Sampling pixels", movie[frames], _blurred, blurs, pooled.mean)
    leftovers = np.concatenate(list(parts)) - pooled.courses[frames] @ (blurs @ images.T).T
    leftovers[pooled.missing[frames]] = np.nan
    weight = pooled.weight.ravel()[pixels]
    by_width = [part * weight for part in np.hsplit(leftovers, len(_LEFTOVER_WIDTHS))]

    least_error = np.inf
    for width, blurred in zip(_LEFTOVER_WIDTHS, by_width, strict=True):
        each_pixel = _predict(blurred, by_width[0], groups, fold, gamma)
        prediction = _Prediction(*(sums.sum(axis=1) for sums in each_pixel))
        gains = prediction.best_gain()
        errors = prediction.error(gains) / np.maximum(prediction.target, 1e-300)
        if errors.min() < least_error:
            least_error = errors.min()
            i = errors.argmin()
            best = Leftover(width, float(gains[i]), float(SMOOTH_CANDIDATES[i]))
            added = best.gain * _rates(blurred, groups, gamma, best.penalty)

    course_rates = np.zeros((len(added), len(images)))
    for k, penalty in enumerate(pooled.penalties):
        course_rates[:, [k]] = _rates(pooled.courses[frames, [k]], groups, gamma, penalty)
    present = course_rates @ (images[:, pixels] * weight)
    if np.nansum(added**2) <= _NEGLIGIBLE * np.nansum(present**2):
        return None
    return best


def _rates(y: np.ndarray, groups: list[np.ndarray], gamma: float, penalty: float) -> np.ndarray:
    """The smooth method's rate per frame."""

    def of_one_trial(values: np.ndarray) -> np.ndarray:
        """The same for frames with no break between them."""
        rate = np.empty(values.shape)
        Solver("smooth", gamma, penalty)(np.ascontiguousarray(values), rate)
        return rate

    return in_each_trial(of_one_trial, y, groups)


def _brain_pixels(pooled: Pooled) -> np.ndarray:
    """The flat indices of a random few of the pixels in which the patterns are not faint."""
    live = np.flatnonzero(pooled.weight)
    if len(pooled.images):
        variances = np.nanvar(pooled.courses, axis=0)
        signal = np.einsum("k,kyx,kyx->yx", variances, pooled.images, pooled.images)
        signal_to_noise = (signal * pooled.weight**2).ravel()[live]
        live = live[signal_to_noise >= _FAINT * np.percentile(signal_to_noise, _BRIGHT)]
    return np.random.default_rng(0).permutation(live)[:_LEFTOVER_PIXELS]


def _blur_at(pixels: np.ndarray, width: float, weight: np.ndarray) -> sparse.csr_array:
    """The matrix that takes a flat frame to `pooled.blurred` at just these pixels."""
    reach = round(BLUR_REACH * width)
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    bell = np.exp(-(down**2 + across**2) / max(2 * width**2, 1e-9))
    y, x = np.unravel_index(pixels[:, None], weight.shape)
    neighbours = np.ravel_multi_index((y + down, x + across), weight.shape, mode="clip")
    inside = neighbours == (y + down) * weight.shape[1] + x + across
    shares = bell * inside * weight.ravel()[neighbours] ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(pixels)), len(bell))
    entries = (shares.ravel().astype(np.float32), (rows, neighbours.ravel()))
    return sparse.csr_array(entries, shape=(len(pixels), weight.size))


def _blurred(
    frames: slice, block: np.ndarray, blurs: sparse.csr_array, mean: np.ndarray
) -> np.ndarray:
    """(time, row of ``blurs``) for frames less their mean. A missing pixel spoils its rows."""
    change = (block - mean.astype(np.float32)).reshape(len(block), -1)
    change[:, np.isnan(mean).ravel()] = 0
    return (blurs @ change.T).T
