"""The shape of a trace's clearest transients and of its noise, which hint at the indicator."""

import numpy as np
from scipy import ndimage

from .preprocess import Description

LAGS = np.array([-6, -3, -2, -1, 0, 1, 2, 3, 5, 8, 12, 20, 32, 50])  # steps from the steepest rise
TYPICAL = np.array([0, 0, 0, 0.1, 0.6, 0.8, 0.8, 0.8, 0.7, 0.6, 0.5, 0.3, 0.2, 0.2])
NOISE_LAGS = (2, 4, 12)
FACTS = len(LAGS) + len(NOISE_LAGS) + 3


def facts(about: Description, *, absolute: bool) -> np.ndarray:
    """`FACTS` numbers of about unit size, all 0 for a trace too short or flat to tell."""
    x = about.signal / about.spread
    onsets, weights = _onsets(x)
    if len(x) < 80 or not weights.any():
        return np.zeros(FACTS, np.float32)
    mean = np.average(x[(onsets[:, None] + LAGS).clip(0, len(x) - 1)], axis=0, weights=weights)
    height = np.ptp(mean) + 1e-6
    shape = (mean - mean[0]) / height
    sizes = [2 * np.log(height), absolute * np.log(height * about.spread)]
    return np.clip([*5 * (shape - TYPICAL), *sizes, *_noise(x)], -6, 6).astype(np.float32)


def _onsets(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steepest step of each rise, and a weight that favours large rises from rest."""
    smooth, rise = ndimage.uniform_filter1d(x, 3), np.zeros(len(x))
    rise[2:-2] = smooth[4:] - smooth[:-4]
    peaks = np.flatnonzero((rise == ndimage.maximum_filter1d(rise, 15)) & (rise > 1e-6))
    size, before = rise[peaks], smooth[np.maximum(peaks - 4, 0)].clip(0)
    cap = np.sort(size)[-5:].min(initial=np.inf)  # so that no single artefact rules
    weights = (np.minimum(size, cap) ** 2 / (1 + (before / size) ** 2)) ** 1.5
    nearby = peaks[:, None] + np.arange(-1, 3)
    return peaks - 1 + np.argmax(x[nearby] - x[nearby - 1], axis=1), weights


def _noise(x: np.ndarray) -> list[float]:
    """Against the noise at rest: the noise in transients, and that over longer times."""
    level = ndimage.uniform_filter1d(x, 9)
    middle, high = np.quantile(level, [0.5, 0.9])

    def log_noise(lag: int, where: np.ndarray) -> float:
        bend = np.abs(x[2 * lag :] - 2 * x[lag:-lag] + x[: -2 * lag])[where[lag:-lag]]
        return np.log(bend.sum() / max(len(bend), 1) + 1e-6)

    rest = log_noise(1, level <= middle)
    slower = [4 * (log_noise(lag, level <= middle) - rest) for lag in NOISE_LAGS]
    return [2 * (log_noise(1, level >= high) - rest), *slower]
