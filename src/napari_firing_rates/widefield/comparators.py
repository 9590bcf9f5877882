"""The two methods that Stern et al. compare against. Both end with a moving average."""

import numpy as np
from scipy import ndimage, signal

ITERATIONS = 50  # of Lucy–Richardson


def filled(y: np.ndarray) -> np.ndarray:
    """(time, pixel) data as float64, with straight lines across missing frames."""
    values, known = np.array(y, float, order="C"), np.isfinite(y)
    frames = np.arange(len(y))
    for pixel in np.flatnonzero(~known.all(axis=0)):
        seen = known[:, pixel]
        values[:, pixel] = np.interp(frames, frames[seen], values[seen, pixel]) if seen.any() else 0
    return values


def first_difference(y: np.ndarray, gamma: float, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 24: the fluorescence taken for the calcium. Returns the rate per frame and the fit."""
    return _averaged(filled(y), gamma, window)


def lucy_richardson(y: np.ndarray, gamma: float, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Deconvolution by γᵗ, of the trace shifted to be positive. Returns the rate and the fit."""

    def decayed(values: np.ndarray) -> np.ndarray:
        return signal.lfilter([1], [1, -gamma], values)

    values = np.ascontiguousarray(filled(y).T)
    floor = values.min(axis=1, keepdims=True) - 1e-9
    values = values - floor
    rate = np.broadcast_to(values.mean(axis=1, keepdims=True) * (1 - gamma), values.shape).copy()
    rate[:, 0] /= 1 - gamma  # frame 0 holds all the calcium from before the recording
    reach = decayed(np.ones(len(y)))[::-1]
    for _ in range(ITERATIONS):
        rate *= decayed((values / decayed(rate))[:, ::-1])[:, ::-1] / reach
        np.maximum(rate, 1e-100, out=rate)
    return _averaged((decayed(rate) + floor).T, gamma, window)


def _averaged(calcium: np.ndarray, gamma: float, window: float) -> tuple[np.ndarray, np.ndarray]:
    size = round(window) // 2 * 2 + 1  # odd, so that nothing shifts in time
    rate = ndimage.uniform_filter1d(calcium[1:] - gamma * calcium[:-1], size, axis=0)
    return np.concatenate([rate[:1], rate]), ndimage.uniform_filter1d(calcium, size, axis=0)
