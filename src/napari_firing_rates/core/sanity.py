"""Checks of the course of traces in time: inverted, processed, shrunk, or without any calcium.

`signs` checks how their values are spread. The limits lie between what the neurons of the CASCADE
ground-truth database show as recorded, and what they show after the mistake in question.
"""

import numpy as np
from scipy import ndimage, signal, stats

from .feedback import warn
from .noise import median_step

# The checks look at a sample, which costs about the same for any input.
CHECKED_FRAMES = 20_000
CHECKED_TRACES = 32
FEWEST_FRAMES = 200  # for judging a trace's shape
CONSTANT = 1e-9  # A trace that varies by less, as a share of its size, shows only rounding.

# An offset that was left in shrinks both transients and noise.
TOP_OF_TRANSIENTS = 99.5  # a percentile of one trace
MOST_ACTIVE = 75  # a percentile of the cells
SMALLEST_PEAK = 0.06  # ΔF/F, of the most active cells, and
SMALLEST_NOISE = 0.004  # ΔF/F a frame, which takes over 60,000 photons from one cell

# Inverted or smoothed.
LOWEST_SKEW = -0.7
LOWEST_ROUGHNESS = 0.66  # 1 for independent noise, and under 0.5 after a mean over three frames
LEVEL_FRAMES = 9  # whose mean tells where a trace is at rest
NO_NOISE = 0.002  # as a share of the trace's standard deviation

# Denoised.
MOSTLY_FALLING = 0.7  # of the steps. Noise makes it a half.
HARDLY_ANY_NOISE = 10 * NO_NOISE

# Deconvolved.
EVENT = 0.1  # of the largest value
FEWEST_EVENTS = 3
OFTEN_AT_MINIMUM = 0.4  # of the frames
STRAIGHT_BACK = 0.2  # of the events, which calcium never does
# Noise that was cut off at zero does so too, but then the largest events are still calcium.
LARGE_EVENT = 0.5  # of the largest value
LEFT_OF_CALCIUM = 0.6  # of such an event, in the next frame

# A slow decay.
RESTING = 5  # a percentile
CLEAR_OF_NOISE = 12  # median steps, and
CLEAR_OF_REST = 0.3  # this share of the largest transient
FEWEST_FALLS = 3
FASTEST_FALLS = 10  # a percentile. The slower ones hold further spikes.
FAR_SLOWER = 4  # times the decay that is expected

# White noise. Stored models that have not learned silence depend on these.
FEWEST_FOR_NOISE = 100  # frames
USUAL_DECAY = 0.5  # s
CLEAR_SIGN = 3.5  # standard deviations

# Over five frames, these pick out the parts of a trace that are of second and of fourth order.
QUADRATIC = np.array([2, -1, -2, -1, 2]) / np.sqrt(14)
QUARTIC = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)


def checked_sample(columns: np.ndarray) -> list[np.ndarray]:
    """The known values of some (time, trace) columns: from flat to lively, whatever their order."""
    columns = columns[:CHECKED_FRAMES]
    spans = np.fmax.reduce(columns) - np.fmin.reduce(columns)
    chosen = np.argsort(spans)[:: 1 + columns.shape[1] // CHECKED_TRACES]
    return [trace[np.isfinite(trace)].astype(float) for trace in columns[:, chosen].T]


def check_shape(columns: list[np.ndarray]) -> None:
    """Warn when cells' ΔF/F, without its missing values, looks inverted, processed or shrunk."""
    if not check_processing(columns):
        check_fluorescence(columns)


def check_fluorescence(columns: list[np.ndarray]) -> None:
    """Warn when cells' ΔF/F, which is not processed, looks inverted, shrunk or smoothed."""
    traces = _varying(columns)
    if not traces:
        return
    if np.median([stats.skew(trace) for trace in traces]) < LOWEST_SKEW:
        warn(
            "The transients of dff point down, so it looks inverted. "
            "Flip its sign if the indicator dims with calcium."
        )
    check_offset(traces)
    if np.median([_roughness(trace) for trace in traces]) < LOWEST_ROUGHNESS:
        warn(
            "The noise of dff is shared between neighbouring frames, so it looks smoothed or "
            "interpolated. If it is, give it as recorded."
        )


def check_processing(columns: list[np.ndarray]) -> bool:
    """Warn when traces of any scale look deconvolved or denoised. Returns whether they do."""
    traces = _varying(columns)
    if 2 * sum(map(_is_deconvolved, traces)) > len(traces):
        warn(
            "dff is mostly zero, with events that do not decay, so it looks deconvolved already, "
            "like suite2p's spks or CaImAn's S; or else it is noise that was cut off at zero. "
            "Give the fluorescence instead, with its lowest values."
        )
        return True
    if 2 * sum(map(_is_denoised, traces)) > len(traces):
        warn(
            "dff has no noise, so it looks denoised, like CaImAn's C. Estimators judge transients "
            "against the noise, and their rates may be off. Give the trace as recorded (C + YrA)."
        )
        return True
    return False


def check_offset(columns: list[np.ndarray]) -> None:
    """Warn when both the transients and the noise of cells' ΔF/F are implausibly small."""
    traces = _varying(columns)
    if not traces:
        return
    peaks = [np.percentile(trace, TOP_OF_TRANSIENTS) - np.median(trace) for trace in traces]
    peak = np.percentile(peaks, MOST_ACTIVE)
    noise = np.median([median_step(trace) for trace in traces])
    if peak < SMALLEST_PEAK and noise < SMALLEST_NOISE:
        warn(
            f"The transients of dff reach only {peak:.2%}, with noise of {noise:.2%}. In single "
            "cells that points to a large detector offset or background, which makes rates too "
            "low. Give the value recorded in the dark as the offset of ΔF/F."
        )


def _varying(columns: list[np.ndarray]) -> list[np.ndarray]:
    """The traces that are long enough to judge, and not constant."""
    return [
        trace
        for trace in columns
        if len(trace) >= FEWEST_FRAMES and np.std(trace) > CONSTANT * np.abs(trace).max()
    ]


def _is_deconvolved(trace: np.ndarray) -> bool:
    """Whether a trace mostly sits at its minimum, and drops straight back there after events."""
    height = trace - trace.min()
    events = np.flatnonzero(height[:-1] > EVENT * height.max())
    if np.mean(height == 0) < OFTEN_AT_MINIMUM or len(events) < FEWEST_EVENTS:
        return False
    largest = events[height[events] > LARGE_EVENT * height.max()]
    if len(largest) > 0 and np.median(height[largest + 1] / height[largest]) > LEFT_OF_CALCIUM:
        return False
    return bool(np.mean(height[events + 1] == 0) > STRAIGHT_BACK)


def _is_denoised(trace: np.ndarray) -> bool:
    """Whether a trace falls in most frames that are not flat, and smoothly: it has no noise."""
    steps = np.diff(trace)
    falls = np.mean(steps[steps != 0] < 0)
    is_smooth = _size_at_rest(trace, QUARTIC) < HARDLY_ANY_NOISE * trace.std()
    return bool(falls > MOSTLY_FALLING and is_smooth)


def _size_at_rest(trace: np.ndarray, shape: np.ndarray) -> float:
    """The median size of one shape of five frames, in the lower half of a trace."""
    level = ndimage.uniform_filter1d(trace, LEVEL_FRAMES)[2:-2]
    return float(np.median(np.abs(np.convolve(trace, shape, "valid"))[level <= np.median(level)]))


def _roughness(trace: np.ndarray) -> float:
    """Where the trace is low, the size of its quartic part against its quadratic.

    Independent noise makes them equal. So, nearly, do spikes; and a slow decay adds little to
    either.
    """
    quadratic = _size_at_rest(trace, QUADRATIC)
    if quadratic <= NO_NOISE * trace.std():
        return 1.0
    return _size_at_rest(trace, QUARTIC) / quadratic


def decays_slowly(trace: np.ndarray, frames: float) -> bool:
    """Whether even the fastest falls from a transient take over four times ``frames``, as τ."""
    lag = max(1, round(frames))
    smooth = ndimage.uniform_filter1d(trace[np.isfinite(trace)], lag)
    smooth -= np.percentile(smooth, RESTING)
    noise = median_step(trace) / np.sqrt(lag)
    clear_of_rest = max(CLEAR_OF_NOISE * noise, CLEAR_OF_REST * smooth.max())
    high = np.flatnonzero(smooth[:-lag] > clear_of_rest)
    if len(high) <= FEWEST_FALLS * lag:
        return False
    left_after_fastest_falls = np.percentile(smooth[high + lag] / smooth[high], FASTEST_FALLS)
    return bool(left_after_fastest_falls > np.exp(-lag / (FAR_SLOWER * frames)))


def is_white_noise(trace: np.ndarray, frame_rate: float) -> bool:
    """Whether a trace shows no sign of calcium: no memory, no upward skew, and no one transient."""
    frames = len(trace)
    if frames < FEWEST_FOR_NOISE:
        return False
    z = (trace - trace.mean()) / trace.std()
    gamma = np.exp(-1 / (USUAL_DECAY * frame_rate))
    # For white noise, each of these three has a mean of 0 and a variance of 1.
    past = signal.lfilter([np.sqrt(1 - gamma**2)], [1, -gamma], z)
    memory = z[1:] @ past[:-1] / np.sqrt(frames)
    skew = z @ (z * z) / np.sqrt(6 * frames)
    largest_by_chance = np.sqrt(2 * np.log(frames)) + 1
    return bool(max(memory, skew) < CLEAR_SIGN and past.max() < largest_by_chance)
