"""What the models see of a trace. Stored models depend on every number here.

Besides the trace itself they get trace features: numbers that describe it as a whole.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.noise import median_step
from .breaks import UNBROKEN, Breaks, end_to_end, parted, within_stretches

BASELINE_PERCENTILE = 8
BASELINE_WINDOW = 60.0  # s
BASELINE_SMOOTHING = 0.3  # s. Without it, noise would pull a low percentile down.

# The paper's normalisation.
PAPER_PERCENTILES = (5, 80)  # become 0 and 1 in Theis et al. (2016), "Preprocessing"
LARGEST_NORMALISED_RANGE = 1000  # bounds a trace that is flat between those percentiles
TREND_POINTS = 3000  # a line's two parameters need no more
TREND_ROUNDS = 20
FIRST_VARIANCES = (0.1, 1, 10)  # of the residuals' three Gaussians, against that of the trace
VARIANCE_FLOOR = 1e-9  # likewise, so that none collapses onto a few points
SHARE_FLOOR = 1e-12  # for a Gaussian that is left with no points
TINY = 1e-200  # keeps a constant trace from being divided by 0

SLOWEST_STEPS = 24  # a second. Slower traces are interpolated.
FASTEST_STEPS = 70  # Faster traces are averaged.
ROUNDING = 1e-6  # steps by which a length may exceed a whole number, and still be that number

QUANTILES = np.array([0.2, 0.5, 0.8, 0.95, 0.995])  # The spread runs from the first to the last.
LAGS = (1, 2, 4, 8, 16, 32, 64)  # steps over which changes are described
CONTEXT = 10 + 3 * len(LAGS)
GIVEN_FEATURES = 3  # The context starts with the frame rate and units, which are not measured.

# These bring the trace features to about unit size on the ground truth.
USUAL_STEP_RATE = 32  # Hz
USUAL_JITTER = 0.05  # ΔF/F
USUAL_SPREAD_IN_JITTERS = 20
USUAL_CHANGE = 0.15  # of the spread
USUAL_EVENNESS = 0.7
GAIN = 3  # of the features that vary least

# These keep an odd trace from giving a wild rate.
FEATURE_LIMIT = 6
LARGEST_RANGE_IN_SPREADS = 100
LARGEST_SPREAD_IN_JITTERS = 1000
SPREAD_FLOOR = 1e-30
CHANGE_FLOOR = 1e-4
EVENNESS_FLOOR = 0.01


def above_baseline(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """The trace less a low running percentile, so that how ΔF/F was computed matters little.

    Unlike the baseline of `dff` it is subtracted and has no options, since every trace must reach
    a model as those of its training did.
    """
    smooth = ndimage.uniform_filter1d(trace, max(1, round(BASELINE_SMOOTHING * frame_rate)))
    frames = min(len(trace), round(BASELINE_WINDOW * frame_rate))
    odd = 2 * (frames // 2) + 1
    return trace - ndimage.percentile_filter(smooth, BASELINE_PERCENTILE, size=odd, mode="reflect")


def normalised(trace: np.ndarray) -> np.ndarray:
    """Theis et al. (2016), "Preprocessing": no trend, and percentiles 5 and 80 at 0 and 1.

    Unlike the baseline of `dff`, the trend is one straight line, as the paper has it.
    """
    time = np.linspace(-1, 1, len(trace))
    spacing = 1 + len(trace) // TREND_POINTS
    flat = trace - _robust_slope(time[::spacing], trace[::spacing]) * time
    low, high = np.percentile(flat, PAPER_PERCENTILES)
    return (flat - low) / max(high - low, np.ptp(flat) / LARGEST_NORMALISED_RANGE, TINY)


def _robust_slope(time: np.ndarray, values: np.ndarray) -> float:
    """The a of F = a t + b + ε, where ε is a mixture of three Gaussians about 0; fitted by EM."""
    weights = np.ones(len(values))
    shares = np.full((3, 1), 1 / 3)
    variances = np.var(values) * np.array(FIRST_VARIANCES)[:, None]
    floor = VARIANCE_FLOOR * np.var(values) + TINY
    for _ in range(TREND_ROUNDS):
        normal_matrix = [[weights @ time**2, weights @ time], [weights @ time, weights.sum()]]
        slope, level = np.linalg.solve(normal_matrix, [weights @ (time * values), weights @ values])
        squares = (values - slope * time - level) ** 2
        variances = variances + floor
        log_belief = np.log(shares + SHARE_FLOOR) - np.log(variances) / 2 - squares / variances / 2
        belief = np.exp(log_belief - log_belief.max(axis=0))
        belief /= belief.sum(axis=0)
        weights = (belief * (variances.min() / variances)).sum(axis=0)
        shares = belief.mean(axis=1, keepdims=True)
        variances = (belief * squares).mean(axis=1, keepdims=True) / (shares + SHARE_FLOOR)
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
    breaks: Breaks  # of the signal, in steps
    factor: float  # steps to a frame
    spread: float  # from the quiet level to the large transients
    jitter: float  # the median change from one frame to the next
    context: np.ndarray  # `CONTEXT` trace features


def describe(
    trace: np.ndarray, frame_rate: float, breaks: Breaks = UNBROKEN, *, absolute: bool
) -> Description:
    """The trace features from which a model can tell a cell's kinetics and noise.

    ``trace`` is above baseline. Unless it is ``absolute`` ΔF/F, no feature depends on its scale.
    """
    factor = _steps_to_a_frame(frame_rate)
    signal, places = end_to_end(
        [in_steps(stretch, factor) for stretch in np.split(trace, breaks.possible)]
    )
    moved = breaks.moved(places)

    ordered = np.sort(signal)
    *quantiles, top = ordered[(QUANTILES * (len(signal) - 1)).astype(int)]
    whole_range = ordered[-1] - ordered[0]
    spread = max(top - quantiles[0], whole_range / LARGEST_RANGE_IN_SPREADS, SPREAD_FLOOR)
    if factor > 1:  # interpolated steps share their noise
        step = median_step(parted(trace, breaks.certain))
    else:
        step = median_step(parted(signal, moved.certain))
    jitter = float(np.fmax(step, spread / LARGEST_SPREAD_IN_JITTERS))

    found = [
        GAIN * np.log(frame_rate * factor / USUAL_STEP_RATE),
        np.log(factor),
        absolute,
        absolute * np.log(jitter / USUAL_JITTER),
        absolute * np.log(spread),
        np.log(spread / jitter / USUAL_SPREAD_IN_JITTERS),
        *(GAIN * quantile / spread for quantile in quantiles),
    ]
    scaled = (signal / spread).astype(np.float32)
    for lag in np.minimum(LAGS, len(signal) // 2):
        change = scaled[lag:] - scaled[:-lag]
        found += _features_of_change(within_stretches(change, moved.certain, lag))
    return Description(signal, moved, factor, spread, jitter, as_features(found))


def as_features(values: Sequence[float]) -> np.ndarray:
    """Trace features as the models take them."""
    return np.clip(values, -FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)


def _steps_to_a_frame(frame_rate: float) -> float:
    """A whole number, or one over a whole number, so that no spike time is blurred."""
    if frame_rate <= FASTEST_STEPS:
        return float(math.ceil(SLOWEST_STEPS / frame_rate))
    return 1 / math.ceil(frame_rate / FASTEST_STEPS)


def in_steps(stretch: np.ndarray, factor: float) -> np.ndarray:
    """A stretch with ``factor`` steps to each of its frames."""
    if factor == 1:
        return stretch
    return resampled(stretch, factor, math.ceil(len(stretch) * factor - ROUNDING))


def _features_of_change(change: np.ndarray) -> list[float]:
    """How large the changes are, how evenly spread, and how much more abrupt upwards."""
    squares = change * change
    size = np.sqrt(squares.mean()) + CHANGE_FLOOR
    evenness = np.abs(change).mean() / size
    skew = (squares * change).mean() / size**3
    return [
        np.log(size / USUAL_CHANGE),
        GAIN * np.log(evenness / USUAL_EVENNESS + EVENNESS_FLOOR),
        np.arcsinh(skew),
    ]
