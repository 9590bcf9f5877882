"""Signs that a trace was rescaled or cut off, and so is unlike any that the models learned from.

A sign is a range for one or more of a trace's `Levels`, with its likely cause. A trace is given the
cause of the first sign in a table that it shows. Of the ground truth, as recorded, slowed or with
noise added, only a few traces show any: `tests/benchmarks/input_checks.py` counts them.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .feedback import warn
from .levels import NO_LIGHT, USUAL_FRAME_RATE, Levels, levels_of

Range = tuple[float, float]

# Over 99% of the ground truth lies within these, in ΔF/F.
HIGHEST_REST = 0.7  # F/F₀ rests at 1.
LOWEST_REST = -2.0  # Under −1, the fluorescence itself would be negative.
HIGHEST_PEAK = 25.0
HIGHEST_NOISE = 0.7  # a frame. Only counts of a few photons have more, and they are never negative.

# How near a level must be to the value that some scaling gives it.
ROUNDING = 1e-6  # for a level that is a sign on its own
EXACTLY = 0.002  # leaves room for the rounding of a saved file
CLOSELY = 0.01  # for another program's percentiles
ROUGHLY = 0.1  # for another estimate of noise, or a part of the trace that was scaled
GAUSSIAN_MAD = 0.6745  # standard deviations

# Shares of the frames. The highest values are few, but they hold the transients.
MOST_AT_LOWEST = 0.03
MOST_AT_HIGHEST = 0.002
MOST_DARK = 0.1  # With about one photon a frame, true ΔF/F has the spread of z-scores.

# The causes, as warnings. They are filled in with the `Levels` of a usual trace.
_RESCALED = 'Give ΔF/F as a fraction, or give infer_spikes units="arbitrary" (--units arbitrary).'
RAW = (
    "dff rests at about {rest:.3g}, not near 0, so it looks like raw fluorescence or F/F₀, or like "
    "percent above a low baseline. Convert it to ΔF/F as a fraction first."
)
TOO_LARGE = (
    "dff spans {rest:.3g} to {peak:.3g}, so it looks like percent or another scale, or like a "
    "baseline close to zero. "
)
PERCENT = TOO_LARGE + _RESCALED
PERCENT_OF_PIXELS = TOO_LARGE + "Give ΔF/F as a fraction."
Z_SCORED = "dff has a standard deviation of {sd:.2g}, so it looks z-scored. " + _RESCALED
ROBUSTLY_SCORED = (
    "dff has a median of 0 and a median deviation of {mad:.2g}, so it looks like robust z-scores. "
    + _RESCALED
)
IN_NOISE_UNITS = (
    "dff has noise of {noise:.2g} a frame, so it looks scaled to units of its noise, or like "
    "percent. " + _RESCALED
)
MIN_MAX = "dff reaches exactly 1 and no higher, so it looks scaled to its range. " + _RESCALED
NORMALISED = (
    "dff has its 5th and 80th percentiles at 0 and 1, so it looks normalised as in Theis et al. "
    + _RESCALED
)
CUT_BELOW = (
    "dff is exactly {lowest:.3g} in {piled_at_lowest:.0%} of its frames and never lower, so it "
    "looks clipped or thresholded. Noise then passes for transients, and rates may be wrong. Give "
    "the traces as they were before, with their lowest values."
)
CUT_ABOVE = (
    "dff is exactly {highest:.3g} in {piled_at_highest:.1%} of its frames and never higher, so it "
    "looks clipped or saturated. Large transients then lose spikes. Give the traces as they were "
    "before, or record with less gain."
)


class Sign(NamedTuple):
    """What one cause does to a trace."""

    cause: str
    ranges: dict[str, Range]  # for fields of `Levels`, which must all lie within them
    # Among many ROIs, chance gives a few a weak sign. It counts only if most show it.
    is_weak: bool = False
    fewest_traces: int = 1

    def is_shown_by(self, levels: Levels) -> bool:
        """Whether a trace with these levels shows the sign."""
        return all(low < getattr(levels, name) < high for name, (low, high) in self.ranges.items())


def _near(value: float, within: float) -> Range:
    return value - within, value + within


def _above(limit: float) -> Range:
    return limit, math.inf


def _below(limit: float) -> Range:
    return -math.inf, limit


_NEGATIVE_LIGHT = {"lowest": _below(NO_LIGHT)}
_SELDOM_DARK = {"dark": _below(MOST_DARK)}
_MEDIAN_OF_0 = {"median": _near(0, CLOSELY)}

OF_SCALE = (
    Sign(RAW, {"rest": _above(HIGHEST_REST)}),
    Sign(NORMALISED, {"percentile_5": _near(0, EXACTLY), "percentile_80": _near(1, EXACTLY)}),
    Sign(
        NORMALISED,
        {"percentile_5": _near(0, CLOSELY), "percentile_80": _near(1, CLOSELY)},
        is_weak=True,
    ),
    Sign(MIN_MAX, {"lowest": _near(0, EXACTLY), "highest": _near(1, EXACTLY)}),
    Sign(MIN_MAX, {"highest": _near(1, ROUNDING)}, is_weak=True, fewest_traces=2),
    Sign(Z_SCORED, {"mean": _near(0, ROUGHLY), "sd": _near(1, ROUGHLY)} | _SELDOM_DARK),
    Sign(Z_SCORED, {"sd": _near(1, EXACTLY)}, is_weak=True, fewest_traces=2),
    Sign(ROBUSTLY_SCORED, {"mad": _near(1, CLOSELY)} | _MEDIAN_OF_0 | _SELDOM_DARK),
    Sign(ROBUSTLY_SCORED, {"mad": _near(GAUSSIAN_MAD, CLOSELY)} | _MEDIAN_OF_0 | _SELDOM_DARK),
    Sign(IN_NOISE_UNITS, {"noise": _near(1, ROUGHLY)} | _NEGATIVE_LIGHT, is_weak=True),
    Sign(PERCENT, {"peak": _above(HIGHEST_PEAK)}),
    Sign(PERCENT, {"rest": _below(LOWEST_REST)}),
    Sign(PERCENT, {"slow_noise": _above(HIGHEST_NOISE)} | _NEGATIVE_LIGHT),
)
OF_CUTTING = (
    Sign(CUT_BELOW, {"piled_at_lowest": _above(MOST_AT_LOWEST)}),
    Sign(CUT_ABOVE, {"piled_at_highest": _above(MOST_AT_HIGHEST)}),
)
# Wide-field deconvolution is linear, and takes any noise. Only a gross mistake matters there.
OF_PIXELS = (
    Sign(RAW, {"rest": _above(HIGHEST_REST)}),
    Sign(PERCENT_OF_PIXELS, {"peak": _above(HIGHEST_PEAK)}),
    Sign(PERCENT_OF_PIXELS, {"rest": _below(LOWEST_REST)}),
)


class Survey:
    """The levels of some (time, trace) columns, in which to look for signs."""

    def __init__(self, columns: np.ndarray, frame_rate: float) -> None:
        self.count = columns.shape[1]
        varying = np.flatnonzero(np.fmax.reduce(columns) > np.fmin.reduce(columns))
        self.levels = {int(i): levels_of(columns[:, i].copy(), frame_rate) for i in varying}

    def causes(self, signs: Sequence[Sign]) -> dict[int, str]:
        """For each column that shows any of the signs, the cause of the first."""
        found: dict[int, str] = {}
        for sign in signs:
            showing = [i for i, levels in self.levels.items() if sign.is_shown_by(levels)]
            is_chance = sign.is_weak and not self._are_most(len(showing))
            if len(showing) >= sign.fewest_traces and not is_chance:
                found = dict.fromkeys(showing, sign.cause) | found
        return found

    def in_doubt(self, signs: Sequence[Sign]) -> np.ndarray:
        """Which columns show any of the signs; or all, if most do."""
        found = self.causes(signs)
        return self._mask(list(found)) | self._are_most(len(found))

    def check(self, signs: Sequence[Sign], names: Callable[[np.ndarray], str]) -> None:
        """Warn once of each cause. ``names`` lists the columns that a boolean array picks.

        If most columns show signs, the same was probably done to all. Only the commonest cause is
        then given.
        """
        found = self.causes(signs)
        counts = Counter(sorted(found.values()))
        for cause, _ in counts.most_common():
            own = [i for i in found if found[i] == cause]
            usual = Levels(*np.median([self.levels[i] for i in own], axis=0))
            message = cause.format(**usual._asdict())
            if len(found) == len(self.levels):
                warn(message)
                return
            if self._are_most(len(found)):
                listing = names(self._mask(list(found)))
                warn(f"In most ROIs, {message} Check all of them. It shows in these: {listing}.")
                return
            warn(f"In some ROIs, {message} It shows in these: {names(self._mask(own))}.")

    def _are_most(self, columns: int) -> bool:
        return 2 * columns > len(self.levels)

    def _mask(self, columns: list[int]) -> np.ndarray:
        return np.isin(np.arange(self.count), columns)


def check_pixels(sample: np.ndarray) -> None:
    """Warn when pixels' values, taken all together, are too large to be ΔF/F as a fraction."""
    if not np.isfinite(sample).any():
        return
    levels = levels_of(sample.ravel(), USUAL_FRAME_RATE)
    for sign in OF_PIXELS:
        if sign.is_shown_by(levels):
            warn(sign.cause.format(**levels._asdict()))
            return
