"""The shape of a trace's clearest transients and of its noise, which hint at the indicator.

Stored models depend on every number here.
"""

import numpy as np
from scipy import ndimage

from .breaks import Places, stretch_ends, within_stretches
from .preprocess import Description, as_features

LAGS = np.array([-6, -3, -2, -1, 0, 1, 2, 3, 5, 8, 12, 20, 32, 50])  # steps from the steepest rise
# A usual transient at those lags. The trace features are departures from it.
TYPICAL = np.array([0, 0, 0, 0.1, 0.6, 0.8, 0.8, 0.8, 0.7, 0.6, 0.5, 0.3, 0.2, 0.2])
NOISE_LAGS = (2, 4, 12)
FEATURES = len(LAGS) + len(NOISE_LAGS) + 3
FEWEST_STEPS = 80  # a little more than one transient

# Finding onsets.
RISE_SMOOTHING = 3  # steps
RISE_REACH = 2  # steps to either side, over which a rise is measured
ONSET_SPACING = 15  # steps, of which only the steepest can be an onset
NEAR_A_PEAK = np.arange(-1, 3)  # steps from the largest smoothed rise, where the steepest one lies
REST_LAG = 4  # steps before a rise, at which the level that it starts from is read
LARGEST_RISES = 5  # count alike, so that no single artefact rules
WEIGHT_POWER = 1.5  # of a rise's squared size, so that clear transients outweigh the noise's many

# Telling rest from transients.
LEVEL_SMOOTHING = 9  # steps
REST_QUANTILE = 0.5
TRANSIENT_QUANTILE = 0.9

# These bring the features to about unit size.
SHAPE_GAIN = 5
HEIGHT_GAIN = 2
TRANSIENT_NOISE_GAIN = 2
SLOW_NOISE_GAIN = 4
TINY = 1e-6  # of the trace's spread: less is no rise, and this keeps logarithms finite


def features(about: Description, *, absolute: bool) -> np.ndarray:
    """`FEATURES` numbers of about unit size, all 0 for a trace too short or flat to tell."""
    signal = about.signal / about.spread
    places = about.breaks.certain
    onsets, weights = _onsets(signal, places)
    if len(signal) < FEWEST_STEPS or not weights.any():
        return np.zeros(FEATURES, np.float32)
    onsets = onsets[:, None]
    around_onsets = (onsets + LAGS).clip(*stretch_ends(onsets, places, len(signal)))
    mean = np.average(signal[around_onsets], axis=0, weights=weights)
    height = np.ptp(mean) + TINY
    shape = (mean - mean[0]) / height
    found = [
        *(SHAPE_GAIN * (shape - TYPICAL)),
        HEIGHT_GAIN * np.log(height),
        absolute * np.log(height * about.spread),
        *_noise(signal, places),
    ]
    return as_features(found)


def _onsets(signal: np.ndarray, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """The steepest step of each rise, and a weight that favours large rises from rest."""
    smooth = ndimage.uniform_filter1d(signal, RISE_SMOOTHING)
    rise = np.zeros(len(signal))
    rise[RISE_REACH:-RISE_REACH] = smooth[2 * RISE_REACH :] - smooth[: -2 * RISE_REACH]
    reach = RISE_REACH + RISE_SMOOTHING // 2
    for place in places:
        rise[max(place - reach, 0) : place + reach] = 0
    is_largest = rise == ndimage.maximum_filter1d(rise, ONSET_SPACING)
    peaks = np.flatnonzero(is_largest & (rise > TINY))

    size = rise[peaks]
    first, _ = stretch_ends(peaks, places, len(signal))
    level_before = smooth[np.maximum(peaks - REST_LAG, first)].clip(0)
    cap = np.sort(size)[-LARGEST_RISES:].min(initial=np.inf)
    weights = (np.minimum(size, cap) ** 2 / (1 + (level_before / size) ** 2)) ** WEIGHT_POWER

    nearby = peaks[:, None] + NEAR_A_PEAK
    steepest = np.argmax(signal[nearby] - signal[nearby - 1], axis=1)
    return peaks + NEAR_A_PEAK[steepest], weights


def _noise(signal: np.ndarray, places: Places) -> list[float]:
    """Against the noise at rest: the noise in transients, and that over longer times.

    Unlike `core.noise`, which gives one size, these are ratios that tell what kind of noise it is.
    """
    level = ndimage.uniform_filter1d(signal, LEVEL_SMOOTHING)
    middle, high = np.quantile(level, [REST_QUANTILE, TRANSIENT_QUANTILE])
    resting = level <= middle

    def log_noise(lag: int, where: np.ndarray) -> float:
        """From second differences, to which a smooth decay adds little."""
        bend = signal[2 * lag :] - 2 * signal[lag:-lag] + signal[: -2 * lag]
        bend = within_stretches(bend, places, 2 * lag)
        sizes = np.abs(bend[within_stretches(where[lag:-lag], places, 2 * lag)])
        return np.log(sizes.sum() / max(len(sizes), 1) + TINY)

    at_rest = log_noise(1, resting)
    in_transients = TRANSIENT_NOISE_GAIN * (log_noise(1, level >= high) - at_rest)
    slower = [SLOW_NOISE_GAIN * (log_noise(lag, resting) - at_rest) for lag in NOISE_LAGS]
    return [in_transients, *slower]
