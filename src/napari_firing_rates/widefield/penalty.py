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

Score: TypeAlias = Literal["held-out", "odd-even"]

FOLDS = 5
SMOOTH_CANDIDATES = np.logspace(-2, 8, 41)

_AS_GOOD = 1e-3  # Scores this close, as a share, cannot tell two penalties apart.


def score_penalties(y: np.ndarray, method: Method, gamma: float, score: Score) -> xr.DataArray:
    """The error of each candidate penalty on (time, pixel) data. Lower is better."""
    if not y.size:
        raise InputError(
            "dff has no changing pixel to choose the penalty from. "
            "Check the mask, or give a penalty."
        )
    candidates = _candidates(y, method)
    solvers = [Solver(method, gamma, float(penalty)) for penalty in candidates]
    tasks = [dask.delayed(partial(SCORES[score], y, solver), pure=False)() for solver in solvers]
    errors = np.array(compute("Choosing the penalty", *tasks))
    return xr.DataArray(errors, {"candidate": candidates.astype(float)}, attrs={"score": score})


def _candidates(y: np.ndarray, method: Method) -> np.ndarray:
    """The penalties to try, four to a decade; or the odd lengths of a moving average."""
    if method == "smooth":
        return SMOOTH_CANDIDATES
    if method == "binned":  # here λ has the data's units
        usual_step = median_step(filled(y)) or np.nanstd(y)
        decade = np.round(4 * np.log10(usual_step)) / 4
        return 10 ** (decade + np.linspace(-1.5, 4, 23))
    longest = np.clip(len(y) / 4, 3, 300)
    return np.unique(np.geomspace(1, longest, 16).astype(int) // 2 * 2 + 1)


def without_a_fold(solver: Solver) -> Solver:
    """The solver for data that lack a fold: fewer frames weigh less against the penalty."""
    if solver.method not in PENALISED:
        return solver
    return replace(solver, penalty=solver.penalty * (1 - 1 / FOLDS))


def _held_out(y: np.ndarray, solver: Solver) -> float:
    """Squared error on frames left out of the fit, as a share of each pixel's variance."""
    predicted = np.empty(y.shape)
    for fold in range(FOLDS):
        rest = y.copy()
        rest[fold::FOLDS] = np.nan
        predicted[fold::FOLDS] = without_a_fold(solver).predict(rest)[fold::FOLDS]
    misses = np.nansum((predicted - y)[1:-1] ** 2, axis=0)
    spread = np.nansum((y - np.nanmean(y, axis=0)) ** 2, axis=0)
    return float(np.exp(np.mean(np.log(misses / spread + 1e-30))))  # so that no noisy pixel rules


def _odd_even(y: np.ndarray, solver: Solver) -> float:
    """Stern eq. 26: fit the odd frames, and compare each with the even frame after it.

    The fit runs at half the frame rate, so the penalty is converted to mean the same in time: a
    change of rate per frame is four times as large there, and a moving average half as long.
    """
    conversion = {"smooth": 1 / 16, "binned": 1 / 4}.get(solver.method, 1 / 2)
    halved = Solver(solver.method, solver.gamma**2, solver.penalty * conversion)
    odd = y[::2]  # the paper counts from 1
    even = y[1::2]
    errors = np.abs(even - halved.predict(odd)[: len(even)])
    return float(np.nanmean(errors / (np.nanmax(y, axis=0) - np.nanmin(y, axis=0))))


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
    filtered = bool(sample.size) and _noise_is_filtered(sample)
    if filtered:
        warn(
            "The noise is not independent from frame to frame, as after filtering or SVD "
            "compression. That pushes the automatic penalty towards 0, so look at the fit and "
            "consider a larger one."
        )
    return filtered


def _noise_is_filtered(y: np.ndarray) -> bool:
    """Independent noise makes the spectrum flat at the highest frequencies."""
    segment = 64
    if len(y) < segment:
        return False
    frequency, power = signal.welch(filled(y), nperseg=segment, axis=0)  # in cycles a frame
    highest = power[(frequency > 0.4) & (frequency < 0.5)].mean(axis=0)
    middle = power[(frequency > 0.22) & (frequency < 0.32)].mean(axis=0)
    return bool(np.median(highest - 0.45 * middle) < 0)
