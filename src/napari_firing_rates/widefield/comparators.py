"""The two methods that Stern et al. compare against. Both end with a moving average.

Each takes (time, pixel) data, and returns the rate per frame and the fit.
"""

import numpy as np
from scipy import ndimage, signal

ITERATIONS = 50  # of Lucy–Richardson
_LEAST_LIGHT = 1e-9  # It takes ratios, so the trace's minimum is put just above zero.
_LEAST_RATE = 1e-100  # Smaller numbers slow the processor down.


def filled(y: np.ndarray) -> np.ndarray:
    """(time, pixel) data as float64, with straight lines across missing frames."""
    values = np.array(y, float, order="C")
    known = np.isfinite(y)
    frames = np.arange(len(y))
    for pixel in np.flatnonzero(~known.all(axis=0)):
        seen = known[:, pixel]
        if seen.any():
            values[:, pixel] = np.interp(frames, frames[seen], values[seen, pixel])
        else:
            values[:, pixel] = 0
    return values


def first_difference(y: np.ndarray, gamma: float, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Stern eq. 24: the fluorescence is taken for the calcium."""
    return _averaged(filled(y), gamma, window)


def lucy_richardson(y: np.ndarray, gamma: float, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Deconvolution by the kernel γᵗ, of the trace shifted to be positive."""

    def decayed(values: np.ndarray) -> np.ndarray:
        """The convolution with the kernel."""
        return signal.lfilter([1], [1, -gamma], values)

    def decayed_backwards(values: np.ndarray) -> np.ndarray:
        """The convolution with its mirror image, which is the transpose."""
        return decayed(values[..., ::-1])[..., ::-1]

    traces = np.ascontiguousarray(filled(y).T)
    floor = traces.min(axis=1, keepdims=True) - _LEAST_LIGHT
    traces = traces - floor
    steady_rate = traces.mean(axis=1, keepdims=True) * (1 - gamma)
    rate = np.repeat(steady_rate, len(y), axis=1)
    rate[:, 0] /= 1 - gamma  # frame 0 holds all the calcium from before the recording
    reach = decayed_backwards(np.ones(len(y)))
    for _ in range(ITERATIONS):
        rate *= decayed_backwards(traces / decayed(rate)) / reach
        np.maximum(rate, _LEAST_RATE, out=rate)
    return _averaged((decayed(rate) + floor).T, gamma, window)


def _averaged(calcium: np.ndarray, gamma: float, window: float) -> tuple[np.ndarray, np.ndarray]:
    """The moving averages of the rate behind this calcium, and of the calcium."""
    size = round(window) // 2 * 2 + 1  # odd, so that nothing shifts in time
    rate = ndimage.uniform_filter1d(calcium[1:] - gamma * calcium[:-1], size, axis=0)
    return np.concatenate([rate[:1], rate]), ndimage.uniform_filter1d(calcium, size, axis=0)
