"""Events: the single spikes and bursts that stand out of an inferred rate.

An event is a run of frames in which the lightly smoothed rate stands above `LEVEL`, and which holds
at least `FEWEST_SPIKES` expected spikes. No event, and no smoothing, reaches across a trial's end,
a lost frame or a frame without a rate.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core import clock

EVENT_RATE_UNITS = "events/s"

# The SD of a Gaussian. It joins spikes that are less than about a quarter of a second apart.
SMOOTHING = 0.05  # s
SMOOTHING_REACH = 4  # SDs, beyond which the Gaussian is taken as 0
# Well above the rate that white noise gets, and below one spike that is spread over half a second.
LEVEL = 1.0  # spikes/s
FEWEST_SPIKES = 0.5  # so that an event's spikes round to one or more
# A run is wider than its spikes, by the smoothing and the model's doubt of their times. So this
# much is cut from either end when it is timed: half of the smallest event, which keeps a frame.
TAIL = FEWEST_SPIKES / 2  # spikes


class Events(NamedTuple):
    """One ROI's events, in the order of time."""

    onset: np.ndarray  # s: the time of each one's first frame
    duration: np.ndarray  # s: its frames, in frame intervals
    expected_spikes: np.ndarray
    per_second: float  # of the frames that have a rate; NaN if none has


def has_spike_rate(result: xr.Dataset) -> bool:
    """Whether the result's rate is in spikes/s, and so can be said to hold half a spike."""
    return result["rate"].attrs.get("units") == "spikes/s"


def events_of_rois(rate: xr.DataArray) -> Iterator[Events]:
    """The events of each ROI of a rate in spikes/s, with dims (time, roi) or (time,)."""
    frame_rate = clock.required_frame_rate(rate, "result")
    time = rate["time"].values
    follows_break = clock.follows_a_break(rate)
    for column in rate.transpose("time", ...).values.reshape(len(time), -1).T:
        yield _events(column.astype(float), time, follows_break, frame_rate)


def event_rate(rate: xr.DataArray) -> xr.Variable:
    """Each ROI's events a second."""
    one_frame = rate.isel(time=0)
    values = [events.per_second for events in events_of_rois(rate)]
    attrs = {"units": EVENT_RATE_UNITS}
    return xr.Variable(one_frame.dims, np.reshape(values, one_frame.shape), attrs)


def _events(
    rate: np.ndarray, time: np.ndarray, follows_break: np.ndarray, frame_rate: float
) -> Events:
    """The events of one ROI, whose rate may have missing values."""
    is_known = np.isfinite(rate)
    if not is_known.any():
        return Events(np.empty(0), np.empty(0), np.empty(0), np.nan)
    starts_anew = follows_break.copy()
    starts_anew[1:] |= ~is_known[:-1]
    smoothed = _smoothed(np.where(is_known, rate, 0), starts_anew, frame_rate)
    high = np.flatnonzero(is_known & (smoothed > LEVEL))

    # From here on, positions count the high frames alone.
    begins_run = (np.diff(high, prepend=-2) > 1) | starts_anew[high]
    edges = np.append(np.flatnonzero(begins_run), len(high))
    spikes_before = np.append(0, np.cumsum(rate[high]) / frame_rate)  # each frame, and the end
    at_start = spikes_before[edges[:-1]]
    at_end = spikes_before[edges[1:]]
    spikes = at_end - at_start
    is_event = spikes >= FEWEST_SPIKES

    first = np.searchsorted(spikes_before, at_start[is_event] + TAIL) - 1
    last = np.searchsorted(spikes_before, at_end[is_event] - TAIL) - 1
    duration = (last - first + 1) / frame_rate
    seconds_known = np.count_nonzero(is_known) / frame_rate
    return Events(time[high[first]], duration, spikes[is_event], len(first) / seconds_known)


def _smoothed(rate: np.ndarray, starts_anew: np.ndarray, frame_rate: float) -> np.ndarray:
    """The rate under a Gaussian. Its stretches are first laid apart, with silence between them."""
    width = SMOOTHING * frame_rate
    reach = round(SMOOTHING_REACH * width)
    smooth = partial(ndimage.gaussian_filter1d, sigma=width, mode="constant", radius=reach)
    silences = np.repeat(np.flatnonzero(starts_anew), reach)
    if not len(silences):  # An unbroken rate is spared two copies.
        return smooth(rate)
    smoothed = smooth(np.insert(rate, silences, 0))
    return np.delete(smoothed, silences + np.arange(len(silences)))
