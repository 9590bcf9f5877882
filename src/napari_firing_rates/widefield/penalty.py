"""Choosing one penalty for a whole movie, from a sample of its pixels."""

from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import dask
import numpy as np
import xarray as xr
from scipy import signal

from ..core.errors import InputError
from ..core.feedback import compute, warn
from ..core.noise import median_step
from .comparators import filled
from .methods import PENALISED, Method, Solver
from .trials import FOLDS, in_each_trial

Score: TypeAlias = Literal["held-out", "odd-even"]

# The penalties to try. The binned method's λ has the data's units, so it starts from their noise.
SMOOTH_CANDIDATES = np.logspace(-2, 8, 41)
_BINNED_DECADES = np.linspace(-1.5, 4, 23)  # above the median step between frames
_PER_DECADE = 4  # in both of these

# The lengths of a moving average to try, from 1 frame up
_AVERAGES = 16
_LONGEST_AVERAGE = (3, 300)  # frames. Within these limits it is
_LONGEST_AVERAGE_SHARE = 1 / 4  # of the sample.

_AS_GOOD = 1e-3  # Scores this close, as a share, cannot tell two penalties apart.

# Noise counts as filtered if its power falls from one band, in cycles a frame, to the other.
_MIDDLE_BAND = (0.22, 0.32)
_HIGHEST_BAND = (0.4, 0.5)
_FILTERED = 0.45  # of the power in the middle band. Independent noise keeps all of it.
_SEGMENT = 64  # frames in each of the spectra that are averaged

# The factor that keeps a penalty's meaning in time. At half the frame rate, a change of rate per
# frame is four times as large, and a moving average half as long.
_AT_HALF_THE_RATE = {
    "smooth": 1 / 4**2,
    "binned": 1 / 4,
    "first-difference": 1 / 2,
    "lucy-richardson": 1 / 2,
}


def score_penalties(
    y: np.ndarray, groups: list[np.ndarray], method: Method, gamma: float, score: Score
) -> xr.DataArray:
    """The error of each candidate penalty on (time, pixel) data. Lower is better.

    ``groups`` are its trials, from `trials.trial_groups`.
    """
    if not y.size:
        raise InputError(
            "dff has no changing pixel to choose the penalty from. "
            "Check the mask, or give a penalty."
        )
    candidates = _candidates(y, method)
    solvers = [Solver(method, gamma, float(penalty)) for penalty in candidates]
    error_of = partial(SCORES[score], y, groups)
    tasks = [dask.delayed(partial(error_of, solver), pure=False)() for solver in solvers]
    errors = np.array(compute("Choosing the penalty", *tasks))
    return xr.DataArray(errors, {"candidate": candidates.astype(float)}, attrs={"score": score})


def _candidates(y: np.ndarray, method: Method) -> np.ndarray:
    """The penalties to try, four to a decade; or the odd lengths of a moving average."""
    if method == "smooth":
        return SMOOTH_CANDIDATES
    if method == "binned":
        usual_step = median_step(filled(y))
        if usual_step == 0:
            usual_step = np.nanstd(y)
        decade = np.round(_PER_DECADE * np.log10(usual_step)) / _PER_DECADE
        return 10 ** (decade + _BINNED_DECADES)
    longest = np.clip(_LONGEST_AVERAGE_SHARE * len(y), *_LONGEST_AVERAGE)
    lengths = np.geomspace(1, longest, _AVERAGES).astype(int)
    return np.unique(lengths // 2 * 2 + 1)


def _without_a_fold(solver: Solver) -> Solver:
    """The solver for data that lack a fold: fewer frames weigh less against the penalty."""
    if solver.method not in PENALISED:
        return solver
    return replace(solver, penalty=solver.penalty * (1 - 1 / FOLDS))


def _held_out(y: np.ndarray, groups: list[np.ndarray], solver: Solver) -> float:
    """Squared error on frames left out of the fit, as a share of each pixel's variance."""
    predicted = in_each_trial(partial(_predicted_from_the_rest, solver=solver), y, groups)
    misses = np.nansum((predicted - y) ** 2, axis=0)
    spread = np.nansum((y - np.nanmean(y, axis=0)) ** 2, axis=0)
    logs = np.log(misses / spread + 1e-30)
    return float(np.exp(np.mean(logs)))  # a geometric mean, so that no noisy pixel rules


def _predicted_from_the_rest(y: np.ndarray, solver: Solver) -> np.ndarray:
    """Each frame of one trial, from a fit without its fold. The two ends have none on one side."""
    predicted = np.empty(y.shape)
    for fold in range(FOLDS):
        rest = y.copy()
        rest[fold::FOLDS] = np.nan
        predicted[fold::FOLDS] = _without_a_fold(solver).predict(rest)[fold::FOLDS]
    predicted[[0, -1]] = np.nan
    return predicted


def _odd_even(y: np.ndarray, groups: list[np.ndarray], solver: Solver) -> float:
    """Stern eq. 26: fit the odd frames, and compare each with the even frame after it."""
    predicted = in_each_trial(partial(_predicted_from_odd_frames, solver=solver), y, groups)
    extent = np.nanmax(y, axis=0) - np.nanmin(y, axis=0)
    return float(np.nanmean(np.abs(y - predicted) / extent))


def _predicted_from_odd_frames(y: np.ndarray, solver: Solver) -> np.ndarray:
    """Each even frame of one trial, as the fit of the odd frame before it. The paper counts from 1.

    The fit runs at half the frame rate, so the penalty is converted to mean the same in time.
    """
    penalty = solver.penalty * _AT_HALF_THE_RATE[solver.method]
    fit = Solver(solver.method, solver.gamma**2, penalty).predict(y[::2])
    predicted = np.full(y.shape, np.nan)
    predicted[1::2] = fit[: len(y) // 2]
    return predicted


SCORES = {"held-out": _held_out, "odd-even": _odd_even}


def warn_at_upper_edge(scores: xr.DataArray) -> None:
    """Warn if no candidate is better than the largest."""
    if scores[-1] <= (1 + _AS_GOOD) * scores.min():
        warn(
            "The automatic penalty ended at the upper edge of its range, "
            f"{float(scores.idxmin()):.3g}: the frames of dff do not predict one another, so it "
            "looks like noise alone. Check the channel and the mask, or bin the pixels."
        )


def warn_at_lower_edge(scores: xr.DataArray) -> None:
    """Warn if the smallest candidate is the best."""
    if scores[0] == scores.min():
        warn(
            "The automatic penalty ended at the lower edge of its range, "
            f"{float(scores.idxmin()):.3g}, so the rate is hardly smoothed. That is right for dff "
            "with almost no noise. Otherwise look at the fit, and give a larger penalty."
        )


def warn_if_filtered(sample: np.ndarray) -> bool:
    """Warn if the noise was filtered, and say whether it was."""
    filtered = _noise_is_filtered(sample)
    if filtered:
        warn(
            "The noise is not independent from frame to frame, as after filtering or SVD "
            "compression. That pushes the automatic penalty towards 0, so look at the fit and "
            "consider a larger one."
        )
    return filtered


def _noise_is_filtered(y: np.ndarray) -> bool:
    """Independent noise makes the spectrum flat at the highest frequencies."""
    if not y.size or len(y) < _SEGMENT:
        return False
    frequency, power = signal.welch(filled(y), nperseg=_SEGMENT, axis=0)
    middle, highest = (
        power[(frequency > low) & (frequency < high)].mean(axis=0)
        for low, high in (_MIDDLE_BAND, _HIGHEST_BAND)
    )
    return bool(np.median(highest - _FILTERED * middle) < 0)
