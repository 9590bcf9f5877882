"""Where the baseline is fitted: bins, knots and windows.

A *stretch* is a run of frames that share one baseline. Its frames are averaged into *bins* of about
a second. Every half window lies a *knot*, at which the baseline is fitted to the bins around it.
Bins and windows count recorded frames, so a window holds as much evidence whatever the pauses.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...core.chunked.blocks import Window

MIN_BINS = 20  # Bins shrink until a window holds this many, so that a percentile has meaning.
# With bins that span less of a window, a slope would follow the activity and not the bleaching.
SPAN_FOR_SLOPE = 0.48


class Knot(NamedTuple):
    """A moment at which the baseline is fitted."""

    moment: float  # on the plan's clock
    bins: Window  # those of its window
    is_cut: tuple[bool, bool]  # whether the stretch goes on before the window, and after it


class Plan(NamedTuple):
    """The bins and knots of a recording."""

    clock: np.ndarray  # each frame's time, in windows
    window_frames: int
    starts: np.ndarray  # each stretch's first frame
    bin_edges: np.ndarray  # each bin's first frame, and the end of the last
    knots: list[Knot]
    knot_before: np.ndarray  # for each frame
    share: np.ndarray  # for each frame, how far it lies from that knot to the next

    def edges_of(self, knot: Knot) -> np.ndarray:
        """The edges of the bins in a knot's window."""
        first, stop = knot.bins
        return self.bin_edges[first : stop + 1]

    def frames_of(self, knot: Knot) -> slice:
        """The frames in a knot's window."""
        edges = self.edges_of(knot)
        return slice(edges[0], edges[-1])

    def lags_of(self, knot: Knot) -> np.ndarray:
        """How long after the knot each bin of its window lies, in windows."""
        edges = self.edges_of(knot)
        lags = self.clock[self.frames_of(knot)] - knot.moment
        return np.add.reduceat(lags, edges[:-1] - edges[0]) / np.diff(edges)

    def bins_for_slope(self, knot: Knot) -> float:
        """How many bins apart the first and last known bin must be for a line to have a slope."""
        bin_frames = np.diff(self.edges_of(knot)).max()
        return float(SPAN_FOR_SLOPE * self.window_frames / bin_frames)


def plan_baseline(clock: np.ndarray, frame_rate: float, window: float, starts: np.ndarray) -> Plan:
    """Lay out the baseline of frames at these times, in s. It starts afresh at ``starts``."""
    clock = clock / window
    window_frames = round(window * frame_rate)
    starts = np.union1d(0, starts).astype(int)
    bin_starts: list[int] = []
    knots: list[Knot] = []
    knot_before = np.empty(len(clock), int)
    share = np.empty(len(clock))
    for start, stop in itertools.pairwise([*starts, len(clock)]):
        frames = stop - start
        bin_frames = max(1, min(round(frame_rate), min(window_frames, frames) // MIN_BINS))
        bins = math.ceil(frames / bin_frames)
        width = min(round(window_frames / bin_frames), bins)
        places = _knot_places(frames, bins, window_frames / bin_frames)
        moments = np.interp(places, np.arange(frames), clock[start:stop])

        position = np.interp(clock[start:stop], moments, np.arange(len(moments)))
        knot_before[start:stop] = len(knots) + np.floor(position)
        share[start:stop] = position - np.floor(position)
        for place, moment in zip(places, moments, strict=True):
            first = int(np.clip(round(place / bin_frames - width / 2), 0, bins - width))
            own_bins = (len(bin_starts) + first, len(bin_starts) + first + width)
            is_cut = (first > 0, first + width < bins)
            knots.append(Knot(float(moment), own_bins, is_cut))
        bin_starts.extend(range(start, stop, bin_frames))
    bin_edges = np.array([*bin_starts, len(clock)])
    return Plan(clock, window_frames, starts, bin_edges, knots, knot_before, share)


def _knot_places(frames: int, bins: int, bins_in_a_window: float) -> np.ndarray:
    """Where a stretch's knots lie, in frames: at both ends, and at most half a window apart."""
    if bins < SPAN_FOR_SLOPE * bins_in_a_window:  # The baseline is flat.
        return np.zeros(1)
    half_windows = math.ceil(2 * bins / round(bins_in_a_window))
    return np.linspace(0, frames - 1, half_windows + 1)
