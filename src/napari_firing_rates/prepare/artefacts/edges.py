"""Abrupt changes that a whole field shares.

Calcium can rise within a frame, but it falls over several. Light that is switched does both at
once, everywhere. So every artefact of lighting leaves an *edge*: a step in most signals, with no
tail. The limits here come from the real recordings of ``tests/benchmarks/artefacts.py``.
"""

import math
from typing import NamedTuple

import numpy as np

from .field import LOWER_QUARTILE, Field

# How large an edge must be: in standard deviations of the steps between frames,
CLEAR_STEP = 5.0
CLEAR_STEP_OF_FEW = 8.0
CLEAR_SMALL_STEP = 9.0  # A whole cortex can rise and fall by a few percent within three frames.
# and as a share of the brightness.
LARGE_CHANGE = 0.15
SMALLEST_CHANGE = 0.02
SMALLEST_CHANGE_OF_FEW = 0.2

# How far an edge reaches.
SWITCHING = 0.05  # s that a shutter or a screen takes, besides the frame that it cuts in two
TAIL = 0.15  # A step beside an edge belongs to it if it is over this share of the edge's largest,
TAIL_OVER_NOISE = 1.5  # and over so many standard deviations.

# The noise that an edge is held against.
NEARBY_STEPS = 24  # on each side, from which the noise there is judged
BIAS_OF_THE_LARGER = 1.5  # of two such rough estimates
# The lower quartile of n steps errs by this share over √n, so a brief recording may be that much
# noisier than it seems.
QUARTILE_ERROR = 1.8

FIRST_LOOK = 64  # frames in which the end of a run is sought,
FURTHER_LOOK = 8  # and then so many times more


class Edge(NamedTuple):
    """An abrupt change. Any frames between ``before`` and ``after`` caught a part of it."""

    before: int
    after: int
    size: float  # in the units of `Field.common`; negative for a fall


def widest_edge(frame_rate: float) -> int:
    """The most steps between frames that an edge may take."""
    return 2 + math.floor(SWITCHING * frame_rate)


def abrupt_edges(field: Field, frame_rate: float) -> list[Edge]:
    """The edges that stand clear of the noise, in order of time."""
    clear = CLEAR_STEP
    smallest = SMALLEST_CHANGE / field.unit
    if field.is_few:
        clear = CLEAR_STEP_OF_FEW
        smallest = SMALLEST_CHANGE_OF_FEW / field.unit
    widest = widest_edge(frame_rate)
    edges = []
    for sign in (1, -1):
        steps = sign * np.diff(field.common)
        padded = np.pad(steps, 1)
        is_peak = (steps > padded[:-2]) & (steps >= padded[2:])
        peaks = np.flatnonzero(is_peak & (steps > max(clear, smallest) / 2))
        for peak, noise in zip(peaks.tolist(), _noise_around(steps, peaks), strict=True):
            first, stop = _extent(
                steps, peak, max(TAIL * steps[peak], TAIL_OVER_NOISE * noise), widest
            )
            size = steps[first:stop].sum()
            needed = CLEAR_SMALL_STEP
            if size * field.unit > LARGE_CHANGE:
                needed = clear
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
    """The noise on the noisier side of each place, since shot noise grows with light."""
    sizes = np.pad(np.abs(steps), NEARBY_STEPS, mode="reflect")
    reach = np.arange(1, NEARBY_STEPS + 1)
    sides = sizes[NEARBY_STEPS + places[:, None, None] + np.array([-reach, reach])]
    quartiles = np.sort(sides, axis=2)[..., NEARBY_STEPS // 4 - 1]
    nearby = quartiles.max(axis=1) / LOWER_QUARTILE / BIAS_OF_THE_LARGER
    throughout = 1 + QUARTILE_ERROR / np.sqrt(len(steps))
    return np.maximum(nearby, throughout)


def run_length(values: np.ndarray, limit: float, sign: float) -> int:
    """How many values from the first on lie above the limit; or below, for a negative sign."""
    reach = FIRST_LOOK
    while True:  # Most runs are short, so the whole recording is seldom compared.
        ended = sign * (values[:reach] - limit) <= 0
        if ended.any():
            return int(np.argmax(ended))
        if reach >= len(values):
            return len(values)
        reach *= FURTHER_LOOK
