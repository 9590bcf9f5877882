"""What the models see of a trace. Stored models depend on every number here."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.noise import median_step

BASELINE_PERCENTILE = 8
BASELINE_WINDOW = 60.0  # s
BASELINE_SMOOTHING = 0.3  # s. Without it, noise would pull a low percentile down.

PAPER_PERCENTILES = (5, 80)  # become 0 and 1 in Theis et al. (2016), "Preprocessing"
TREND_POINTS = 3000  # a line's two parameters need no more
TREND_ROUNDS = 20

SLOWEST_STEPS = 24  # a second. Slower traces are interpolated.
FASTEST_STEPS = 70  # Faster traces are averaged.

LAGS = (1, 2, 4, 8, 16, 32, 64)  # steps over which changes are described
CONTEXT = 10 + 3 * len(LAGS)
GIVEN_FEATURES = 3  # The context starts with the frame rate and units, which are not measured.
FACT_LIMIT = 6  # Facts are clipped to this size, so that an odd trace gives no wild rate.


def above_baseline(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """The trace less a low running percentile, so that how ΔF/F was computed matters little."""
    smooth = ndimage.uniform_filter1d(trace, max(1, round(BASELINE_SMOOTHING * frame_rate)))
    frames = min(len(trace), round(BASELINE_WINDOW * frame_rate))
    odd = 2 * (frames // 2) + 1
    return trace - ndimage.percentile_filter(smooth, BASELINE_PERCENTILE, size=odd, mode="reflect")


def normalised(trace: np.ndarray) -> np.ndarray:
    """Theis et al. (2016), "Preprocessing": no trend, and percentiles 5 and 80 at 0 and 1."""
    time = np.linspace(-1, 1, len(trace))
    spacing = 1 + len(trace) // TREND_POINTS
    flat = trace - _robust_slope(time[::spacing], trace[::spacing]) * time
    low, high = np.percentile(flat, PAPER_PERCENTILES)
    return (flat - low) / max(high - low, np.ptp(flat) / 1000, 1e-200)


def looks_normalised(trace: np.ndarray) -> bool:
    """Whether a trace has the percentiles of `normalised`, more closely than by chance."""
    known = trace[np.isfinite(trace)]
    return len(known) > 0 and np.allclose(
        np.percentile(known, PAPER_PERCENTILES), [0, 1], atol=0.01
    )


def _robust_slope(time: np.ndarray, values: np.ndarray) -> float:
    """The a of F = a t + b + ε, where ε is a mixture of three Gaussians about 0; fitted by EM."""
    weights = np.ones(len(values))
    shares = np.full((3, 1), 1 / 3)
    variances = np.var(values) * np.array([[0.1], [1], [10]])
    floor = 1e-9 * np.var(values) + 1e-200
    for _ in range(TREND_ROUNDS):
        normal_matrix = [[weights @ time**2, weights @ time], [weights @ time, weights.sum()]]
        slope, level = np.linalg.solve(normal_matrix, [weights @ (time * values), weights @ values])
        squares = (values - slope * time - level) ** 2
        variances = variances + floor
        log_belief = np.log(shares + 1e-12) - np.log(variances) / 2 - squares / variances / 2
        belief = np.exp(log_belief - log_belief.max(axis=0))
        belief /= belief.sum(axis=0)
        weights = (belief * (variances.min() / variances)).sum(axis=0)
        shares = belief.mean(axis=1, keepdims=True)
        variances = (belief * squares).mean(axis=1, keepdims=True) / (shares + 1e-12)
    return float(slope)


def resampled(trace: np.ndarray, factor: float, length: int) -> np.ndarray:
    """``length`` bins, ``factor`` to a frame, from frame 0's start: cubic, or means if fewer."""
    if factor <= 1:
        return rebinned(np.pad(trace, (0, 1 + int(1 / factor)), "edge"), factor, length)
    position = ((np.arange(length) + 0.5) / factor - 0.5).clip(0, len(trace) - 1)
    frame = position.astype(int)
    past_frame = position - frame
    # Each frame's cubic follows from four B-spline coefficients. Writing that out is several times
    # faster than `ndimage.map_coordinates`.
    spline = np.pad(ndimage.spline_filter1d(trace, mode="mirror"), (1, 2), "reflect")
    before, here, after, later = (spline[i : i + len(trace)] for i in range(4))
    from_highest_power = [
        (later - before) / 6 + (here - after) / 2,
        (before + after) / 2 - here,
        (after - before) / 2,
        (before + 4 * here + after) / 6,
    ]
    values = np.zeros(length)
    for coefficient in from_highest_power:
        values = values * past_frame + coefficient[frame]
    return values


def rebinned(values: np.ndarray, factor: float, length: int) -> np.ndarray:
    """Means of a stepwise signal over ``length`` new bins, ``factor`` to an old one."""
    so_far = np.append(0, np.cumsum(values, dtype=float))
    edges = np.arange(length + 1) / factor
    return np.diff(np.interp(edges, np.arange(len(so_far)), so_far)) * factor


class Description(NamedTuple):
    """A trace as the models take it."""

    signal: np.ndarray  # above baseline, at 24 to 70 steps a second
    factor: float  # steps to a frame
    spread: float  # from the quiet level to the large transients
    jitter: float  # the median change from one frame to the next
    context: np.ndarray  # `CONTEXT` facts


def describe(trace: np.ndarray, frame_rate: float, *, absolute: bool) -> Description:
    """Facts about a whole trace, from which a model can tell its kinetics and noise.

    ``trace`` is above baseline. Unless it is ``absolute`` ΔF/F, no fact depends on its scale. The
    numbers in each fact only bring it to about unit size on the ground truth.
    """
    factor = _steps_to_a_frame(frame_rate)
    signal = trace
    if factor != 1:
        signal = resampled(trace, factor, math.ceil(len(trace) * factor - 1e-6))
    ordered = np.sort(signal)
    ranks = np.array([0.2, 0.5, 0.8, 0.95, 0.995]) * (len(signal) - 1)
    *quantiles, top = ordered[ranks.astype(int)]
    spread = max(top - quantiles[0], (ordered[-1] - ordered[0]) / 100, 1e-30)
    not_interpolated = trace if factor > 1 else signal
    jitter = max(median_step(not_interpolated), spread / 1000)
    facts = [
        3 * np.log(frame_rate * factor / 32),
        np.log(factor),
        absolute,
        absolute * np.log(jitter / 0.05),
        absolute * np.log(spread),
        np.log(spread / jitter / 20),
        *(3 * quantile / spread for quantile in quantiles),
    ]
    scaled = (signal / spread).astype(np.float32)
    for lag in np.minimum(LAGS, len(signal) // 2):
        facts += _facts_of_change(scaled[lag:] - scaled[:-lag])
    context = np.clip(facts, -FACT_LIMIT, FACT_LIMIT).astype(np.float32)
    return Description(signal, factor, spread, jitter, context)


def _steps_to_a_frame(frame_rate: float) -> float:
    """A whole number, or one over a whole number, so that no spike time is blurred."""
    if frame_rate <= FASTEST_STEPS:
        return float(math.ceil(SLOWEST_STEPS / frame_rate))
    return 1 / math.ceil(frame_rate / FASTEST_STEPS)


def _facts_of_change(change: np.ndarray) -> list[float]:
    """How large the changes are, how evenly spread, and how much more abrupt upwards."""
    squares = change * change
    size = np.sqrt(squares.mean()) + 1e-4
    evenness = np.abs(change).mean() / size
    skew = (squares * change).mean() / size**3
    return [np.log(size / 0.15), 3 * np.log(evenness / 0.7 + 0.01), np.arcsinh(skew)]
