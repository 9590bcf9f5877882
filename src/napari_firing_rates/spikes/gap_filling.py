"""Filling a trace's gaps with what the same cell did elsewhere.

The network judges a cell by the noise and the transients of its whole trace, bridges included. A
smooth bridge would make the trace seem less noisy than it is, and a steep one would pass for a fast
indicator. So each gap gets a copy of recorded frames that begin and end much as the gap does.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

from ..core.left_out import runs
from ..core.noise import noise_sd

LONGEST_BRIDGE = 6.0  # s. Longer gaps are shortened, since the network sees no further.
SHORTEST_BRIDGE = 0.25  # s: time enough for the spikes that explain a rise across the gap
MARGIN = 0.2  # s on either side of a gap that a copy must resemble
# A bridge and its two margins must fit into the longest run of frames, to be copied from it.
BRIDGES_IN_A_RUN = 2
MARGINS_IN_A_RUN = 4

MOST_SOURCES = 2000  # that are compared for each gap
CLOSEST = 5  # of which one is drawn, so that like gaps do not all get the same noise
SLOPE_SPAN = 0.3  # s over which the cell's steepest change is measured
MEDIAN_FRAMES = 3  # A running median of so many has less noise, and keeps the onsets.


class Bridged(NamedTuple):
    """A trace with no missing values, and where in it the known frames lie."""

    trace: np.ndarray
    places: np.ndarray


def bridged(trace: np.ndarray, known: np.ndarray, frame_rate: float) -> Bridged:
    """The frames ``known`` of a trace, joined by bridges."""
    longest_run = int(np.diff(runs(np.isfinite(trace))).max())
    seconds = np.clip(longest_run / frame_rate / BRIDGES_IN_A_RUN, SHORTEST_BRIDGE, LONGEST_BRIDGE)
    longest_step = 1 + max(round(seconds * frame_rate), 1)
    places = np.append(0, np.cumsum(np.minimum(np.diff(known), longest_step)))
    recorded = np.full(places[-1] + 1, np.nan)
    recorded[places] = trace[known]

    rng = np.random.default_rng(0)
    filled = _noisy_lines(trace[known], places, rng)
    gaps = runs(np.isnan(recorded))
    margin = max(min(round(MARGIN * frame_rate), longest_run // MARGINS_IN_A_RUN), 1)
    ranks = rng.integers(CLOSEST, size=len(gaps))
    stretches = runs(np.isfinite(recorded))
    rise_time = _rise_time(recorded, frame_rate)
    _copy_into_gaps(recorded, stretches, gaps, margin, rise_time, ranks, filled)
    return Bridged(filled, places)


def _rise_time(recorded: np.ndarray, frame_rate: float) -> float:
    """The frames in which the trace would cross its whole range, at its steepest."""
    span = max(round(SLOPE_SPAN * frame_rate), 1)
    largest_change = np.fmax.reduce(np.abs(recorded[span:] - recorded[:-span]), initial=0)
    if largest_change == 0:
        return np.inf
    return float(span * (np.nanmax(recorded) - np.nanmin(recorded)) / largest_change)


def _noisy_lines(values: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Straight bridges that are as noisy as the trace, for gaps that nothing can be copied into."""
    level = ndimage.median_filter(values, MEDIAN_FRAMES, mode="mirror")
    joined = np.interp(np.arange(places[-1] + 1), places, level)
    noise = noise_sd(values)
    joined += rng.normal(0, noise, len(joined))
    joined[places] = values
    return joined


@numba.njit(nogil=True, cache=True)
def _copy_into_gaps(
    recorded: np.ndarray,
    stretches: np.ndarray,
    gaps: np.ndarray,
    margin: int,
    rise_time: float,
    ranks: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Write a copy into each gap of ``filled``, lifted so that it meets both sides.

    Gap i lies between stretches i and i + 1, and gets the source that is ``ranks[i]``-th closest.
    """
    for i, (start, stop) in enumerate(gaps):
        length = stop - start
        before = recorded[max(start - margin, stretches[i, 0]) : start]
        after = recorded[stop : min(stop + margin, stretches[i + 1, 1])]
        sources = _sources(stretches, len(before), length + len(after), i)
        if len(sources) < CLOSEST:
            continue
        distances = np.zeros(len(sources))
        for j, source in enumerate(sources):
            for k in range(len(before)):
                distances[j] += (before[k] - recorded[source - len(before) + k]) ** 2
            for k in range(len(after)):
                distances[j] += (after[k] - recorded[source + length + k]) ** 2
        for _ in range(ranks[i]):
            distances[np.argmin(distances)] = np.inf
        source = sources[np.argmin(distances)]
        end = source + length
        lift_before = np.mean(before - recorded[source - len(before) : source])
        lift_after = np.mean(after - recorded[end : end + len(after)])
        lifts = _ramp(lift_before, lift_after, length, rise_time)
        filled[start:stop] = recorded[source:end] + lifts


@numba.njit(nogil=True, cache=True)
def _ramp(first: float, last: float, length: int, rise_time: float) -> np.ndarray:
    """From one level to another, no more slowly than the cell: a fall early, and a rise late."""
    slope = abs(last - first) / min(length + 1, rise_time)
    frames = np.arange(1, length + 1)
    if last < first:
        return np.maximum(first - slope * frames, last)
    return np.maximum(last - slope * frames[::-1], first)


@numba.njit(nogil=True, cache=True)
def _sources(stretches: np.ndarray, before: int, after: int, phase: int) -> np.ndarray:
    """Frames with so many recorded ones before them and from them on: all, or an even choice."""
    choices = np.maximum(stretches[:, 1] - stretches[:, 0] - before - after + 1, 0)
    spacing = 1 + choices.sum() // MOST_SOURCES
    sources = np.empty(MOST_SOURCES, np.int64)
    found = 0
    skip = phase % spacing
    for i, count in enumerate(choices):
        for choice in range(skip, count, spacing):
            sources[found] = stretches[i, 0] + before + choice
            found += 1
        skip = (skip - count) % spacing
    return sources[:found]
