"""Two baselines of Theis et al. (2016), which need no training and have no units."""

import numpy as np
from scipy import ndimage, signal

from ...core.noise import median_step
from ..preprocess import above_baseline

# The paper tunes these for each data set. Here one setting serves all: near the best of a grid, on
# neurons that the rebuild does not hold out.
CUTOFF = 6.0  # Hz
TAU = 1.0  # s
THRESHOLD = 3.0  # median steps between frames

FILTER_ORDER = 4
HIGHEST_CUTOFF = 0.45  # of the frame rate, to stay under the Nyquist frequency
SMOOTHING_ROUNDS = 50
SMOOTHING_FRAMES = 3


def raw(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """The paper's "raw": the trace itself, with no further processing."""
    return trace


def yaksi_friedrich(
    trace: np.ndarray,
    frame_rate: float,
    cutoff: float = CUTOFF,
    tau: float = TAU,
    threshold: float = THRESHOLD,
) -> np.ndarray:
    """The paper's "YF06": Yaksi and Friedrich's deconvolution, as Theis et al. describe it.

    A low-pass filter and iterative smoothing remove noise. Then the inverse filter of a transient
    exp(−t/τ) gives r_t = y_t − γ y_{t−1}. Negative rates become 0.
    """
    cutoff = min(cutoff, HIGHEST_CUTOFF * frame_rate)
    low_pass = signal.butter(FILTER_ORDER, cutoff, fs=frame_rate, output="sos")
    filtered = signal.sosfiltfilt(low_pass, above_baseline(trace, frame_rate))
    smooth = _without_small_swings(filtered, threshold * median_step(trace))
    gamma = np.exp(-1 / (tau * frame_rate))
    return np.append(0, smooth[1:] - gamma * smooth[:-1]).clip(0) * frame_rate


def _without_small_swings(trace: np.ndarray, smallest: float) -> np.ndarray:
    """Smooth again and again, but only between a peak and a trough that differ by little."""
    for _ in range(SMOOTHING_ROUNDS):
        rising = np.diff(trace) > 0
        turns = np.concatenate([[0], 1 + np.flatnonzero(np.diff(rising)), [len(trace) - 1]])
        small = np.abs(np.diff(trace[turns])) < smallest
        if not small.any():
            break
        steps = np.repeat(small, np.diff(turns))
        frames = np.append(steps, False) | np.append(False, steps)
        trace = np.where(frames, ndimage.uniform_filter1d(trace, SMOOTHING_FRAMES), trace)
    return trace


BASELINES = {"raw": raw, "yaksi-friedrich": yaksi_friedrich}
