"""Abrupt changes that a whole field shares.

Calcium can rise within a frame, but it falls over several. Light that is switched does both at
once, everywhere. So every artefact of lighting leaves an *edge*: a step in most signals, with no
tail. The limits here come from the real recordings of ``tests/benchmarks/artefacts.py``.
"""

import math
from typing import NamedTuple

import numpy as np

MOST_SIGNALS = 32  # More would cost time, and change little.
FEW_SIGNALS = 4  # Fewer cells often rise and fall together by chance, so a change has to be larger.
CLEAR_STEP = 5.0  # standard deviations of the steps between frames
CLEAR_STEP_OF_FEW = 8.0
CLEAR_SMALL_STEP = 9.0  # A whole cortex can rise and fall by a few percent within three frames.
LARGE_CHANGE = 0.15  # as a share of the brightness
SMALLEST_CHANGE = 0.02
SMALLEST_CHANGE_OF_FEW = 0.2
SWITCHING = 0.05  # s that a shutter or a screen takes, besides the frame that it cuts in two
TAIL = 0.15  # A step beside an edge belongs to it if it is over this share of the edge's largest.
NEARBY_STEPS = 24  # on each side of an edge, from which the noise there is judged
LOWER_QUARTILE = 0.3186  # of the absolute value of a standard normal variable


class Field(NamedTuple):
    """Traces, or parts of a movie, and what they have in common."""

    signals: np.ndarray  # (time, signal), with no missing values
    common: np.ndarray  # along time, in standard deviations of its own steps
    unit: float  # one of those, as a share of the brightness

    @property
    def is_few(self) -> bool:
        """Whether there are too few signals to tell a shared change from one cell's."""
        return self.signals.shape[1] < FEW_SIGNALS


class Edge(NamedTuple):
    """An abrupt change. Any frames between ``before`` and ``after`` caught a part of it."""

    before: int
    after: int
    size: float  # in the units of `Field.common`; negative for a fall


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
    usual, bright = np.percentile(signals[:: 1 + len(signals) // 1000], [50, 90], axis=0)
    ranked = np.sort((signals - usual) / noise, axis=1)
    trimmed = (len(noise) + 1) // 4
    common = ranked[:, trimmed : len(noise) - trimmed].mean(axis=1)
    common_noise = step_noise(common)
    if common_noise == 0:
        return None
    unit = common_noise * np.median(noise / np.maximum(np.abs(bright), noise))
    return Field(signals, common / common_noise, float(unit))


def step_noise(signal: np.ndarray) -> float:
    """The standard deviation of the steps between frames, even if most of them are edges."""
    steps = np.abs(np.diff(signal))
    moving = steps[steps > 0]
    if not len(moving):
        return 0.0
    if len(moving) < 0.1 * len(steps):  # There is no noise, so every step is an event.
        return float(moving.min() / 1000)
    rank = len(moving) // 4
    return float(np.partition(moving, rank)[rank] / LOWER_QUARTILE)


def widest_edge(frame_rate: float) -> int:
    """The most steps between frames that an edge may take."""
    return 2 + math.floor(SWITCHING * frame_rate)


def abrupt_edges(field: Field, frame_rate: float) -> list[Edge]:
    """The edges that stand clear of the noise, in order of time."""
    clear = CLEAR_STEP_OF_FEW if field.is_few else CLEAR_STEP
    smallest = (SMALLEST_CHANGE_OF_FEW if field.is_few else SMALLEST_CHANGE) / field.unit
    widest = widest_edge(frame_rate)
    edges = []
    for sign in (1, -1):
        steps = sign * np.diff(field.common)
        padded = np.pad(steps, 1)
        is_peak = (steps > padded[:-2]) & (steps >= padded[2:])
        peaks = np.flatnonzero(is_peak & (steps > max(clear, smallest) / 2))
        for peak, noise in zip(peaks.tolist(), _noise_around(steps, peaks), strict=True):
            first, stop = _extent(steps, peak, max(TAIL * steps[peak], 1.5 * noise), widest)
            size = steps[first:stop].sum()
            needed = clear if size * field.unit > LARGE_CHANGE else CLEAR_SMALL_STEP
            if stop - first <= widest and size > max(needed * noise, smallest):
                edges.append(Edge(first, stop, sign * size))
    return sorted(set(edges))


def _extent(steps: np.ndarray, peak: int, least: float, widest: int) -> tuple[int, int]:
    """The run of steps around a peak that exceed ``least``, followed until it is too wide."""
    first = int(peak)
    stop = first + 1
    while first > 0 and steps[first - 1] > least and stop - first <= widest:
        first -= 1
    while stop < len(steps) and steps[stop] > least and stop - first <= widest:
        stop += 1
    return first, stop


def _noise_around(steps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The noise on the noisier side of each place, and at least 1. Shot noise grows with light."""
    sizes = np.pad(np.abs(steps), NEARBY_STEPS, mode="reflect")
    reach = np.arange(1, NEARBY_STEPS + 1)
    sides = sizes[NEARBY_STEPS + places[:, None, None] + np.array([-reach, reach])]
    quartiles = np.sort(sides, axis=2)[..., NEARBY_STEPS // 4 - 1]
    # The larger of two rough estimates is high by about a third.
    return np.maximum(quartiles.max(axis=1) / LOWER_QUARTILE / 1.5, 1)


def run_length(values: np.ndarray, limit: float, sign: float) -> int:
    """How many values from the first on lie above the limit; or below, for a negative sign."""
    reach = 64
    while True:  # Most runs are short, so the whole recording is seldom compared.
        ended = sign * (values[:reach] - limit) <= 0
        if ended.any():
            return int(np.argmax(ended))
        if reach >= len(values):
            return len(values)
        reach *= 8
