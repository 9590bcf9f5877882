"""Rates of traces with missing frames, from estimators that need every frame.

Each function takes ``known``, the frames that have a value, and returns the rate in those.
"""

from collections.abc import Callable

import numpy as np

from ..core.clock import LONG_GAP
from ..core.series import MIN_FRAMES
from .gap_filling import bridged

Predictor = Callable[[np.ndarray, float], np.ndarray]
"""From a trace without missing values and its frame rate to a rate in each frame."""


def as_one_trace(
    predict: Predictor, trace: np.ndarray, known: np.ndarray, frame_rate: float
) -> np.ndarray:
    """Join the stretches with bridges, so that the cell is judged on all of them."""
    joined, places = bridged(trace, known, frame_rate)
    return predict(joined, frame_rate)[places]


def stretch_by_stretch(
    predict: Predictor, trace: np.ndarray, known: np.ndarray, frame_rate: float
) -> np.ndarray:
    """Bridge short gaps with a line, and start afresh after long ones, if the stretches allow."""
    after_long_gaps = 1 + np.flatnonzero(np.diff(known) > 1 + LONG_GAP * frame_rate)
    stretches = np.split(known, after_long_gaps)
    if min(map(len, stretches)) < MIN_FRAMES:
        stretches = [known]
    rates = []
    for frames in stretches:
        joined = np.interp(np.arange(frames[0], frames[-1] + 1), frames, trace[frames])
        rates.append(predict(joined, frame_rate)[frames - frames[0]])
    return np.concatenate(rates)
