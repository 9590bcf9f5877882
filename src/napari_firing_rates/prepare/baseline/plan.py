"""Where the baseline is fitted: bins, knots and windows, laid out by time and trial.

A *stretch* is a run of frames that share one baseline. Its frames are averaged into *bins* of about
a second. Every half window lies a *knot*, at which the baseline is fitted to the bins around it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...core.chunked.blocks import Window
from ...core.left_out import trials_of

MIN_BINS = 20  # Bins shrink until a window holds this many, so that a percentile has meaning.
# A cell can be active throughout a trial under this share of the window, so such trials are pooled.
SHORT_TRIAL = 0.25


class Knot(NamedTuple):
    """A moment at which the baseline is fitted."""

    frame: int  # the position of the first frame at or after it
    bins: Window  # the bins of its window
    lags: np.ndarray  # how long after the knot each of them lies, in windows


class Plan(NamedTuple):
    """The bins and knots of a recording."""

    bin_edges: np.ndarray  # each bin's first frame, and the end of the last
    knots: list[Knot]
    knot_before: np.ndarray  # for each frame. The next knot lies after it, in the same stretch.
    share: np.ndarray  # for each frame, how far it lies from the one knot to the next

    def frames_of(self, knot: Knot) -> Window:
        """The frames in a knot's window."""
        first, stop = knot.bins
        return int(self.bin_edges[first]), int(self.bin_edges[stop])


def restarts(series: xr.DataArray, frame_rate: float, window: float) -> np.ndarray:
    """Where the baseline starts afresh: after a long pause, and between trials, unless short."""
    pauses = np.flatnonzero(np.diff(series["time"].values) > window / 2) + 1
    trial = trials_of(series)
    starts = np.flatnonzero(trial[1:] != trial[:-1]) + 1
    seconds = np.diff([0, *starts, len(series)]) / frame_rate
    is_long = seconds >= SHORT_TRIAL * window
    return np.union1d(pauses, starts[is_long[:-1] | is_long[1:]])


def plan_baseline(
    time: np.ndarray, frame_rate: float, window: float, starts: Sequence[int] | np.ndarray
) -> Plan:
    """Lay out the baseline of frames at these times. It starts afresh at each of ``starts``."""
    bin_starts: list[int] = []
    knots: list[Knot] = []
    knot_before = np.empty(len(time), int)
    share = np.empty(len(time))
    for start, stop in itertools.pairwise([0, *starts, len(time)]):
        part = _plan_stretch((time[start:stop] - time[start]) * frame_rate, frame_rate, window)
        knot_before[start:stop] = len(knots) + part.knot_before
        share[start:stop] = part.share
        for knot in part.knots:
            first, end = knot.bins
            bins = (len(bin_starts) + first, len(bin_starts) + end)
            knots.append(Knot(start + knot.frame, bins, knot.lags))
        bin_starts.extend(start + part.bin_edges[:-1])
    return Plan(np.array([*bin_starts, len(time)]), knots, knot_before, share)


def _plan_stretch(places: np.ndarray, frame_rate: float, window: float) -> Plan:
    """The plan of one stretch. Its frames lie ``places`` frame intervals after the first."""
    places = np.round(places, 6)  # whole numbers for evenly spaced frames
    window_frames = window * frame_rate
    bin_frames = max(1, min(round(frame_rate), int(min(window_frames, len(places))) // MIN_BINS))
    # Bins lie on an even grid in time. Where nothing was recorded, a slot of the grid has no bin.
    slots, bin_starts = np.unique(np.round(places) // bin_frames, return_index=True)
    bin_edges = np.append(bin_starts, len(places))
    centres = np.add.reduceat(places, bin_starts) / np.diff(bin_edges)

    slot_count = int(slots[-1]) + 1
    width = max(1, round(window_frames / bin_frames))
    moments = np.linspace(0, max(places[-1], 1), 1 + math.ceil(2 * slot_count / width))
    knots = []
    for moment in moments:
        first_slot = np.clip(round(moment / bin_frames - width / 2), 0, max(slot_count - width, 0))
        first, stop = np.searchsorted(slots, [first_slot, first_slot + width]).tolist()
        stop = max(stop, first + 1)
        frame = min(int(np.searchsorted(places, moment)), len(places) - 1)
        knots.append(Knot(frame, (first, stop), (centres[first:stop] - moment) / window_frames))

    position = places / moments[1]
    knot_before = np.minimum(position.astype(int), len(knots) - 2)
    return Plan(bin_edges, knots, knot_before, position - knot_before)
