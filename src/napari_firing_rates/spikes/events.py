"""Events: the single spikes and bursts that stand out of an inferred rate.

An event is a run of frames in which the lightly smoothed rate stands above `LEVEL`, and which holds
at least `FEWEST_SPIKES` expected spikes. No event, and no smoothing, reaches across a trial's end,
a lost frame or a frame without a rate.
"""

from collections.abc import Iterator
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
    rate = rate[is_known]
    time = time[is_known]
    starts_anew = starts_anew[is_known]

    is_high = _smoothed(rate, starts_anew, frame_rate) > LEVEL
    starts, stops = _runs(is_high, starts_anew)
    spikes_before = np.append(0, np.cumsum(rate) / frame_rate)  # each frame, and the end
    spikes = spikes_before[stops] - spikes_before[starts]
    is_event = spikes >= FEWEST_SPIKES

    first = np.searchsorted(spikes_before, spikes_before[starts[is_event]] + TAIL) - 1
    last = np.searchsorted(spikes_before, spikes_before[stops[is_event]] - TAIL) - 1
    duration = (last - first + 1) / frame_rate
    seconds_known = len(rate) / frame_rate
    return Events(time[first], duration, spikes[is_event], len(first) / seconds_known)


def _smoothed(rate: np.ndarray, starts_anew: np.ndarray, frame_rate: float) -> np.ndarray:
    """The rate under a Gaussian. Its stretches are first laid apart, with silence between them."""
    width = SMOOTHING * frame_rate
    reach = round(SMOOTHING_REACH * width) + 1
    places = np.arange(len(rate)) + reach * np.cumsum(starts_anew)
    apart = np.zeros(places[-1] + 1)
    apart[places] = rate
    return ndimage.gaussian_filter1d(apart, width, mode="constant", radius=reach)[places]


def _runs(is_high: np.ndarray, starts_anew: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first frame of each unbroken run of high frames, and the frame after its last."""
    runs_on = is_high[:-1] & is_high[1:] & ~starts_anew[1:]  # from each frame into the next
    is_first = is_high & ~np.append(False, runs_on)
    is_last = is_high & ~np.append(runs_on, False)
    return np.flatnonzero(is_first), np.flatnonzero(is_last) + 1
