"""What the traces of a recording, or the parts of a movie, have in common.

Nothing here depends on the order of the signals, or on the gain of any one of them.
"""

from typing import NamedTuple

import numpy as np

MOST_SIGNALS = 32  # More would cost time, and change little.
FEW_SIGNALS = 4  # Fewer cells often rise and fall together by chance, so a change has to be larger.
SAMPLED_FRAMES = 1000  # from which a signal's level is measured
BRIGHT = 90  # the percentile that is a signal's brightness, even if most frames are dark
FLOOR = 0.1  # the share of the frames that lie under the resting level

LOWER_QUARTILE = 0.3186  # of the absolute value of a standard normal variable
ROUNDING = 1e-6  # A step under this share of the value is none: equal counts, scaled in float32.
NOISELESS = 0.1  # A signal that moves in under this share of its steps has no noise,
NO_NOISE_SHARE = 0.001  # and is given this share of its smallest step, so that each is an event.


class Field(NamedTuple):
    """Traces, or parts of a movie, and their common course."""

    signals: np.ndarray  # (time, signal), each as a share of its brightness, with none missing
    common: np.ndarray  # along time, in standard deviations of its own steps
    unit: float  # one of those, as a share of the brightness

    @property
    def is_few(self) -> bool:
        """Whether there are too few signals to tell a shared change from one cell's."""
        return self.signals.shape[1] < FEW_SIGNALS


def without_gaps(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A choice of the signals in the frames that have any, with gaps bridged; and those frames."""
    known = np.isfinite(signals)
    counts = known.sum(axis=0)
    chosen = _spread_over_noise(signals, np.flatnonzero(counts > counts.max() / 2))
    frames = np.flatnonzero(known[:, chosen].any(axis=1))
    filled = signals[np.ix_(frames, chosen)].astype(float)
    for signal in filled.T:
        if (missing := ~np.isfinite(signal)).any():
            signal[missing] = np.interp(frames[missing], frames[~missing], signal[~missing])
    return filled, frames


def _spread_over_noise(signals: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """At most `MOST_SIGNALS` of the usable ones, evenly from the steadiest to the noisiest."""
    if len(usable) <= MOST_SIGNALS:
        return usable
    sample = signals[:: 1 + len(signals) // SAMPLED_FRAMES, usable]
    with np.errstate(invalid="ignore", divide="ignore"):
        unsteadiness = np.nansum(np.abs(np.diff(sample, axis=0)), axis=0)
        unsteadiness /= np.nansum(np.abs(sample), axis=0)
    ranks = np.linspace(0, len(usable) - 1, MOST_SIGNALS).round().astype(int)
    return usable[np.argsort(unsteadiness)[ranks]]


def field_of(signals: np.ndarray) -> Field | None:
    """The field of (time, signal) values that are all finite; None if they never change.

    The common course is the mean of the middle half of the signals, each scaled by its noise. A
    few active cells leave it unmoved.
    """
    noise = np.array([step_noise(signal) for signal in signals.T])
    signals = signals[:, noise > 0]
    noise = noise[noise > 0]
    if not len(noise):
        return None
    sample = signals[:: 1 + len(signals) // SAMPLED_FRAMES]
    usual, bright = np.percentile(sample, [50, BRIGHT], axis=0)
    ranked = np.sort((signals - usual) / noise, axis=1)
    trimmed = (len(noise) + 1) // 4
    common = ranked[:, trimmed : len(noise) - trimmed].mean(axis=1)
    common_noise = step_noise(common)
    if common_noise == 0:
        return None
    brightness = np.maximum(np.abs(bright), noise)
    unit = common_noise * np.median(noise / brightness)
    return Field(signals / brightness, common / common_noise, float(unit))


def step_noise(signal: np.ndarray) -> float:
    """The standard deviation of the steps between frames.

    Unlike `core.noise`, it takes their lower quartile, since most of them may be artefacts.
    """
    steps = np.abs(np.diff(signal))
    moving = steps[steps > ROUNDING * np.abs(signal[1:])]
    if not len(moving):
        return 0.0
    if len(moving) < NOISELESS * len(steps):
        return float(NO_NOISE_SHARE * moving.min())
    rank = len(moving) // 4
    return float(np.partition(moving, rank)[rank] / LOWER_QUARTILE)


def floor_of(values: np.ndarray) -> np.ndarray:
    """The level at rest, along the first axis."""
    rank = int(FLOOR * len(values))
    return np.partition(values, rank, axis=0)[rank]
