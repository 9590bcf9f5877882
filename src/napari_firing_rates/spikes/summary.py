"""The numbers that `infer_spikes` gives for each ROI as a whole."""

from typing import NamedTuple

import numpy as np

from ..core.noise import noise_level
from .cell import Predictor
from .limits import limits
from .significance import SIGNIFICANCE, p_value


class Summary(NamedTuple):
    """One cell in a few numbers. Those that cannot be given are NaN."""

    noise_level: float
    p_value: float = np.nan
    mean_rate: float = np.nan
    mean_rate_lower: float = np.nan
    mean_rate_upper: float = np.nan


def summarised(
    predict: Predictor, trace: np.ndarray, rate: np.ndarray, trials: list[slice], frame_rate: float
) -> Summary:
    """Of a trace, and the rate that ``predict`` gave it."""
    noise = noise_level(trace, frame_rate)
    is_judged = np.isfinite(rate)
    if not is_judged.any():
        return Summary(noise)
    chance = p_value(np.where(is_judged, trace, np.nan), trials, frame_rate)
    if predict.model is None:
        return Summary(noise, chance)
    lower, upper = limits(rate[is_judged], frame_rate, predict.model.limits)
    if chance > SIGNIFICANCE:  # What may be noise may have no spikes at all.
        lower = 0.0
    return Summary(noise, chance, float(rate[is_judged].mean()), lower, upper)
