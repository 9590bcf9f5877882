"""`event_response`: the rate around events, averaged."""

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from ...core import clock
from ...core.chunked import blocks, streaming
from ...core.errors import InputError, number
from ...core.feedback import compute, keeps_warnings, warn
from ...core.units import Seconds
from .common import RATE, Map, maps_result, rate_of

_MOSTLY_RECORDED = 0.9  # of a window. A dropped frame or two is no cause for a warning.


@keeps_warnings
def event_response(
    result: xr.Dataset,
    events: npt.ArrayLike | pd.DataFrame,
    *,
    before: Seconds = 1.0,
    after: Seconds = 2.0,
) -> xr.Dataset:
    """The rate around events, averaged, less its mean just ahead of them.

    An event at which nothing was recorded, or that lies too near an end of the movie, is left out.

    Parameters
    ----------
    result
        What `deconvolve_widefield` returned.
    events
        Times in seconds, or a table with a column ``onset``.
    before
        The time before each event, which is its baseline.
    after
        The time after each event, in which the peak is looked for.

    Returns
    -------
    xarray.Dataset
        The short movie ``response`` along ``lag``, its peak ``amplitude`` after the event, and the
        ``latency`` to half of that peak. The attribute ``events`` counts the events used.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = np.zeros((100, 1, 1))
    >>> dff[53:, 0, 0] = 0.1 * np.exp(-np.arange(47) / 10)
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=0)
    >>> maps = fr.event_response(result, [5.0])
    >>> round(maps.amplitude.item(), 2), maps.latency.item()
    (1.0, 0.3)
    """
    rate = rate_of(result)
    frame_rate = clock.required_frame_rate(rate, "result")
    before = number("before", before, above=0)
    after = number("after", after, above=0)
    lead = _whole_frames(before, frame_rate)
    lags = np.arange(-lead, _whole_frames(after, frame_rate) + 1) / frame_rate
    samples = _samples_around(_onsets(events), lags, rate["time"].values, frame_rate)

    response = _average(rate.data, samples)
    ahead = response[:lead]
    with np.errstate(invalid="ignore"):
        response -= np.nansum(ahead, axis=0) / np.isfinite(ahead).sum(axis=0)
    amplitude = np.fmax.reduce(response[lead:], axis=0)
    frames_to_half = np.argmax(response[lead:] >= amplitude / 2, axis=0)
    latency = np.where(amplitude > 0, frames_to_half / frame_rate, np.nan)

    images = {
        "amplitude": Map(amplitude, "Peak response", RATE, "sequential"),
        "latency": Map(latency, "Latency to half of the peak", "s", "sequential"),
    }
    maps = maps_result(result, images, events=len(samples), before=before, after=after)
    attrs = {"long_name": "Response", "units": RATE, "colours": "signed"}
    maps["response"] = (("lag", *rate.dims[1:]), response, attrs)
    return maps.assign_coords(lag=("lag", lags, {"units": "s"}))


def _whole_frames(seconds: float, frame_rate: float) -> int:
    """The frames in so many seconds, and at least one."""
    return max(1, round(seconds * frame_rate))


def _onsets(events: npt.ArrayLike | pd.DataFrame) -> np.ndarray:
    """The events' times, in order."""
    try:
        if isinstance(events, pd.DataFrame):
            events = events["onset"]
        onsets = np.sort(np.ravel(np.asarray(events, float)))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            "events holds no times. Give seconds, or a table with a column onset."
        ) from error
    if len(np.unique(onsets)) < len(onsets):
        raise InputError("events repeats a value. Give each event's time once, in seconds.")
    return onsets


def _samples_around(
    onsets: np.ndarray, lags: np.ndarray, time: np.ndarray, frame_rate: float
) -> np.ndarray:
    """As (event, lag), the sample recorded then, or −1. Events that are of no use are left out."""
    at_onset = clock.samples_at(onsets, time, frame_rate)
    moments = time[at_onset, None] + lags
    slack = clock.NEAR_A_FRAME / frame_rate
    fits = (moments[:, 0] >= time[0] - slack) & (moments[:, -1] <= time[-1] + slack)
    used = fits & (at_onset >= 0)
    in_pause = (at_onset < 0) & (onsets > time[0]) & (onsets < time[-1])
    near_end = ~used & ~in_pause
    if not used.any():
        raise InputError(
            f"No event falls on a recorded frame with {-lags[0]:g} s before it and {lags[-1]:g} s "
            f"after it, within {time[0]:g} to {time[-1]:g} s. Give events in seconds."
        )
    if in_pause.any():
        warn(
            f"{in_pause.sum()} of {len(onsets)} events fall in a pause, when nothing was recorded, "
            "and are left out."
        )
    if near_end.any():
        warn(
            f"{near_end.sum()} of {len(onsets)} events lie too near an end of the movie, or past "
            "it, and are left out."
        )
    samples = clock.samples_at(moments[used], time, frame_rate)
    cut_short = np.mean(samples >= 0, axis=1) < _MOSTLY_RECORDED
    if cut_short.any():
        warn(
            f"The windows of {cut_short.sum()} of {len(onsets)} events reach into a pause, so they "
            "count only at the lags that were recorded. Shorten before or after to avoid that."
        )
    return samples


def _average(rate: blocks.Frames, samples: np.ndarray) -> np.ndarray:
    """The mean over events of ``rate[samples]``, without what is missing."""
    movie = blocks.lazy(rate)
    shape = (samples.shape[1], *rate.shape[1:])
    total = np.zeros(shape)
    count = np.zeros(shape, np.int32)
    batches = blocks.spans(len(samples), max(1, streaming.BATCH_BYTES // total.nbytes))
    for i, (first, last) in enumerate(batches):
        events = samples[first:last]
        windows = [(int(own[own >= 0].min()), int(own.max()) + 1) for own in events]
        (joined,) = compute(
            "Averaging events", blocks.gather(movie, windows), part=(i, len(batches))
        )
        stretches = np.split(joined, np.cumsum([stop - start for start, stop in windows]))
        for own, (start, _), stretch in zip(events, windows, stretches, strict=False):
            recorded = own >= 0
            values = stretch[own[recorded] - start]
            known = np.isfinite(values)
            total[recorded] += np.where(known, values, 0)
            count[recorded] += known
    with np.errstate(invalid="ignore"):
        return (total / count).astype(np.float32)
