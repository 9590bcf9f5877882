"""What the models see of a trace."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

LAGS = (1, 2, 4, 8, 16, 32, 64)
CONTEXT = 10 + 3 * len(LAGS)


def noise_level(dff: np.ndarray, frame_rate: float) -> float:
    """The median step between frames, in % ΔF/F per √Hz: comparable across frame rates."""
    return float(100 * np.nanmedian(np.abs(np.diff(dff))) / np.sqrt(frame_rate))


def above_baseline(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """The trace less its running 8th percentile, so that how ΔF/F was computed matters little."""
    smooth = ndimage.uniform_filter1d(trace, max(1, round(0.3 * frame_rate)))
    size = min(len(trace), round(60 * frame_rate)) | 1
    return trace - ndimage.percentile_filter(smooth, 8, size=size, mode="reflect")


def normalised(trace: np.ndarray) -> np.ndarray:
    """The paper's preprocessing: a robust line is removed, and percentiles 5 and 80 become 0 and 1.

    The line's residuals are a mixture of three Gaussians of different widths, fitted by EM.
    """
    time = np.linspace(-1, 1, len(trace))
    step = 1 + len(trace) // 3000  # two parameters need no more points than this
    t, y = time[::step], trace[::step]
    weights, shares, variances = (
        np.ones(len(y)),
        np.full((3, 1), 1 / 3),
        np.var(y) * np.array([[0.1], [1], [10]]),
    )
    floor = 1e-9 * np.var(y) + 1e-200
    for _ in range(20):
        slope, level = np.linalg.solve(
            [[weights @ t**2, weights @ t], [weights @ t, weights.sum()]],
            [weights @ (t * y), weights @ y],
        )
        squares, variances = (y - slope * t - level) ** 2, variances + floor
        log_p = np.log(shares + 1e-12) - np.log(variances) / 2 - squares / variances / 2
        belief = np.exp(log_p - log_p.max(axis=0))
        belief /= belief.sum(axis=0)
        weights = (belief * (variances.min() / variances)).sum(axis=0)
        shares = belief.mean(axis=1, keepdims=True)
        variances = (belief * squares).mean(axis=1, keepdims=True) / (shares + 1e-12)
    flat = trace - slope * time
    low, high = np.percentile(flat, [5, 80])
    return (flat - low) / max(high - low, np.ptp(flat) / 1000, 1e-200)


def resampled(trace: np.ndarray, factor: float, length: int) -> np.ndarray:
    """``length`` bins, ``factor`` to a frame, from frame 0's start: cubic, or means if fewer."""
    if factor <= 1:
        return rebinned(np.pad(trace, (0, 1 + int(1 / factor)), "edge"), factor, length)
    position = ((np.arange(length) + 0.5) / factor - 0.5).clip(0, len(trace) - 1)
    frame = position.astype(int)
    u = position - frame
    spline = np.pad(ndimage.spline_filter1d(trace, mode="mirror"), (1, 2), "reflect")
    a, b, c, d = (spline[i : len(spline) - 3 + i] for i in range(4))
    cubic = [(d - a) / 6 + (b - c) / 2, (a + c) / 2 - b, (c - a) / 2, (a + 4 * b + c) / 6]
    return ((cubic[0][frame] * u + cubic[1][frame]) * u + cubic[2][frame]) * u + cubic[3][frame]


def rebinned(values: np.ndarray, factor: float, length: int) -> np.ndarray:
    """Means of a stepwise signal over ``length`` new bins, ``factor`` to an old one."""
    total = np.concatenate([[0.0], np.cumsum(values, dtype=float)])
    return np.diff(np.interp(np.arange(length + 1) / factor, np.arange(len(total)), total)) * factor


class Description(NamedTuple):
    signal: np.ndarray  # above baseline, at 24 to 70 steps a second
    factor: float  # steps to a frame
    spread: float  # from the quiet level to the large transients
    jitter: float  # the median change from one frame to the next
    context: np.ndarray  # `CONTEXT` numbers, each of about unit size


def describe(trace: np.ndarray, frame_rate: float, *, absolute: bool) -> Description:
    """Facts about a whole trace, from which a model can tell its kinetics and noise.

    ``trace`` is above baseline. Unless it is ``absolute`` ΔF/F, no fact depends on its scale.
    """
    # A whole number of steps to a frame, or frames to a step, so that no spike time is blurred.
    factor = float(np.ceil(24 / frame_rate) if frame_rate <= 70 else 1 / np.ceil(frame_rate / 70))
    signal = (
        trace if factor == 1 else resampled(trace, factor, int(np.ceil(len(trace) * factor - 1e-6)))
    )
    ordered = np.sort(signal)
    *quantiles, top = ordered[
        (np.array([0.2, 0.5, 0.8, 0.95, 0.995]) * (len(signal) - 1)).astype(int)
    ]
    spread = max(top - quantiles[0], (ordered[-1] - ordered[0]) / 100, 1e-30)
    jitter = max(np.median(np.abs(np.diff(trace if factor > 1 else signal))), spread / 1000)
    facts = [3 * np.log(frame_rate * factor / 32), np.log(factor), absolute]
    facts += [
        absolute * np.log(jitter / 0.05),
        absolute * np.log(spread),
        np.log(spread / jitter / 20),
    ]
    facts += [3 * quantile / spread for quantile in quantiles]
    scaled = (signal / spread).astype(np.float32)
    for lag in np.minimum(LAGS, len(signal) // 2):
        change = scaled[lag:] - scaled[:-lag]
        squares = change * change
        size = np.sqrt(squares.mean()) + 1e-4
        facts += [np.log(size / 0.15), 3 * np.log(np.abs(change).mean() / size / 0.7 + 0.01)]
        facts += [np.arcsinh((squares * change).mean() / size**3)]
    return Description(signal, factor, spread, jitter, np.clip(facts, -6, 6).astype(np.float32))
