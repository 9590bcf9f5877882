"""Non-negative AR(1) deconvolution: the comparator that needs no training, and has no units."""

import numba
import numpy as np

from .preprocess import above_baseline


def deconvolve(trace: np.ndarray, frame_rate: float, tau: float) -> np.ndarray:
    """The s ≥ 0 whose calcium, c_t = γ c_{t−1} + s_t, is nearest to the trace; per second."""
    gamma = np.exp(-1 / (tau * frame_rate))
    calcium = nearest_calcium(above_baseline(trace, frame_rate), gamma)
    return np.append(0, np.maximum(calcium[1:] - gamma * calcium[:-1], 0)) * frame_rate


@numba.njit(nogil=True, cache=True)
def nearest_calcium(y: np.ndarray, gamma: float) -> np.ndarray:
    """c_t / γᵗ may only rise, so this is isotonic regression: pool adjacent violators.

    Within a pool the calcium just decays, from the height Σ γᵏ y / Σ γ²ᵏ.
    """
    starts, top, bottom = np.empty(len(y) + 1, np.int64), np.empty(len(y)), np.empty(len(y))
    pools = 0
    for t in range(len(y)):
        starts[pools], top[pools], bottom[pools] = t, y[t], 1.0
        while pools:
            decay = gamma ** (starts[pools] - starts[pools - 1])
            if top[pools] / bottom[pools] >= decay * top[pools - 1] / bottom[pools - 1]:
                break
            top[pools - 1] += decay * top[pools]
            bottom[pools - 1] += decay * decay * bottom[pools]
            pools -= 1
        pools += 1
    starts[pools] = len(y)
    calcium = np.empty(len(y))
    for pool in range(pools):
        height = max(top[pool] / bottom[pool], 0.0)
        for t in range(starts[pool], starts[pool + 1]):
            calcium[t], height = height, height * gamma
    return calcium
