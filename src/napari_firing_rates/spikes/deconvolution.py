"""Non-negative AR(1) deconvolution: the comparator that needs no training, and has no units."""

import numba
import numpy as np

from .breaks import UNBROKEN, Breaks, Places
from .preprocess import above_baseline


def deconvolve(
    trace: np.ndarray, frame_rate: float, tau: float, breaks: Breaks = UNBROKEN
) -> np.ndarray:
    """The `jumps` of a trace above its baseline, per second."""
    gamma = np.exp(-1 / (tau * frame_rate))
    return jumps(above_baseline(trace, frame_rate), gamma, breaks.possible) * frame_rate


def jumps(signal: np.ndarray, gamma: float, places: Places) -> np.ndarray:
    """The s ≥ 0 whose calcium, c_t = γ c_{t−1} + s_t, is nearest to the signal.

    The calcium that it starts with, and starts with again at each of the ``places``, is no spike.
    """
    found = []
    for stretch in np.split(signal, places):
        calcium = nearest_calcium(stretch, gamma)
        found.append(np.append(0, np.maximum(calcium[1:] - gamma * calcium[:-1], 0)))
    return np.concatenate(found)


@numba.njit(nogil=True, cache=True)
def nearest_calcium(trace: np.ndarray, gamma: float) -> np.ndarray:
    """c_t / γᵗ may only rise, so this is isotonic regression: pool adjacent violators.

    Within a pool the calcium just decays, from the height Σ γᵏ y / Σ γ²ᵏ, where y is the trace.
    """
    starts = np.empty(len(trace) + 1, np.int64)
    numerators = np.empty(len(trace))
    denominators = np.empty(len(trace))
    last = -1  # the newest pool
    for frame in range(len(trace)):
        last += 1
        starts[last] = frame
        numerators[last] = trace[frame]
        denominators[last] = 1.0
        while last > 0:
            decay = gamma ** (starts[last] - starts[last - 1])
            left_over = decay * numerators[last - 1] / denominators[last - 1]
            if numerators[last] / denominators[last] >= left_over:
                break
            numerators[last - 1] += decay * numerators[last]
            denominators[last - 1] += decay * decay * denominators[last]
            last -= 1
    starts[last + 1] = len(trace)
    calcium = np.empty(len(trace))
    for pool in range(last + 1):
        height = max(numerators[pool] / denominators[pool], 0.0)
        for frame in range(starts[pool], starts[pool + 1]):
            calcium[frame] = height
            height *= gamma
    return calcium
