"""The one clock: when each sample was recorded, and which frame it came from.

Data carries two coordinates along its time axis. ``time`` is in seconds on the recording's clock,
and ``frame`` counts the recording's frames from 0. xarray keeps both true through slicing,
selection and ``coarsen``, so rate, offset and stride are derived from them, here and nowhere else.

``attrs["frame_rate"]`` is written for people to read. Slicing leaves it stale, so it counts only
for data that has no times.
"""

import itertools
from typing import TypeVar

import numpy as np
import xarray as xr

from .errors import InputError, listed, number
from .feedback import warn

LONG_GAP = 2.0  # s. The calcium of most indicators has decayed by then, so estimators start afresh.
SAME_RATE = 1e-3  # Rates this close, as a share, are one rate that was typed with fewer digits.
# A moment is at most half an interval from a frame. The rest allows for jitter in the time stamps.
NEAR_A_FRAME = 0.75
# Moments this close are one, but for rounding; one half way between two frames goes to the later.
# A clock that counts from 1970 rounds to 2·10⁻⁷ s, which this covers up to some kHz.
TIE = 1e-3  # frames
# A lost frame makes one step twice the usual one, and two steps together three times.
ONE_WITH_A_GAP = 1.5
TWO_WITH_A_GAP = 2.5
FEWEST_DIGITS = 5  # to which a frame rate is rounded
MOST_DIGITS = 10

Timed = TypeVar("Timed", xr.DataArray, xr.Dataset)


def frame_rate_of(data: xr.DataArray | xr.Dataset) -> float | None:
    """The samples a second, apart from gaps and pauses; None if that is unknown."""
    if not _has_rising(data, "time") or data.sizes["time"] < 2:
        return data.attrs.get("frame_rate")
    steps = np.diff(data["time"].values.astype(float))
    even = _within_trials(data) & ~_is_gap(steps)
    interval = _usual(steps)
    if even.any():
        interval = steps[even].mean()
    return rounded_rate(1 / interval, data["time"].values, runs=1 + int(np.sum(~even)))


def rounded_rate(frame_rate: float, time: np.ndarray, runs: int = 1) -> float:
    """A rate that was measured on so many runs of these times: 15, and not 14.999999999999998.

    Far from the clock's zero, the times themselves have fewer digits.
    """
    rounding = runs * np.spacing(float(np.abs(time).max()))
    sure_digits = int(np.log10(len(time) / frame_rate / rounding)) - 1
    digits = np.clip(sure_digits, FEWEST_DIGITS, MOST_DIGITS)
    return float(f"{frame_rate:.{digits}g}")


def checked_frame_rate(data: xr.DataArray, name: str) -> float:
    """`frame_rate_of` for times that come from a user: they must rise, and gaps are named."""
    if not _has_rising(data, "time") or data.sizes["time"] < 2:
        raise InputError(
            f"The times of {name} do not rise from frame to frame. "
            "Give them in seconds, or analyse joined recordings one at a time."
        )
    steps = np.diff(data["time"].values.astype(float))
    gaps = _within_trials(data) & _is_gap(steps)
    if gaps.any():
        first = int(np.argmax(gaps))
        warn(
            f"{name} has {gaps.sum()} gaps in time, the first of {steps[first]:.3g} s after frame "
            f"{first}. The true times are kept. "
            f"Estimators step over a gap, and start afresh after one of over {LONG_GAP:g} s."
        )
    return required_frame_rate(data, name)


def required_frame_rate(data: xr.DataArray | xr.Dataset, name: str) -> float:
    """`frame_rate_of`, or an error that says how to give one."""
    frame_rate = frame_rate_of(data)
    if frame_rate is None:
        source = listed(np.atleast_1d(data.attrs.get("source", name)), most=1)
        raise InputError(
            f"{source} stores no frame rate. "
            'Pass frame_rate= or --frame-rate, or fill in "Frame rate".'
        )
    return float(frame_rate)


def frame_numbers(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """The recording's frame that each sample came from. After ``coarsen`` it is their mean.

    Data that carries no frame numbers is taken to hold consecutive frames, of a recording whose
    frame 0 lies at time 0.
    """
    if _has_rising(data, "frame"):
        return data["frame"].values
    first = 0
    if _has_rising(data, "time") and (frame_rate := frame_rate_of(data)):
        first = max(round(float(data["time"].values[0]) * frame_rate), 0)
    return first + np.arange(data.sizes["time"])


def frame_stride(data: xr.DataArray | xr.Dataset) -> float:
    """How many of the recording's frames lie between neighbouring samples, apart from gaps."""
    steps = np.diff(frame_numbers(data))
    if not len(steps):
        return 1.0
    return _usual(steps)


def with_frame_numbers(data: Timed) -> Timed:
    """``data`` with the coordinate ``frame``. Call it before cutting anything out."""
    return data.assign_coords(frame=("time", frame_numbers(data)))


def with_frame_rate(data: Timed, frame_rate: float) -> Timed:
    """``data`` with times at this many samples a second.

    Times that show that rate already stay as they are. Otherwise the recording's frame 0 is put at
    time 0, and a sample keeps its place: an offset, gap or pause lasts as many frames as before.
    """
    frame_rate = number("frame_rate", frame_rate, above=0)
    data = with_frame_numbers(in_seconds(data))
    places = frame_numbers(data) / frame_stride(data)
    time = places / frame_rate
    if _has_rising(data, "time") and data.sizes["time"] > 1:
        own_time = data["time"].values
        own_rate = required_frame_rate(data, "data")
        if np.isclose(frame_rate, own_rate, rtol=SAME_RATE):
            time = own_time
        else:
            steps = np.diff(own_time)
            lengths = np.where(_is_gap(steps), steps * own_rate, 1)
            time = (places[0] + np.append(0, np.cumsum(lengths))) / frame_rate
    data = data.assign_coords(time=("time", time, {"units": "s"}))
    return data.assign_attrs(frame_rate=frame_rate, frame_rate_source="given")


def on_the_clock(data: Timed, frame_rate: float | None) -> Timed:
    """``data`` with frame numbers, and with times too if its rate is known from anywhere.

    This is for steps that need no rate. The argument outranks the times, and they outrank the
    attribute.
    """
    data = in_seconds(data)
    if frame_rate is None and "time" not in data.coords:
        frame_rate = data.attrs.get("frame_rate")
    if frame_rate is not None:
        return with_frame_rate(data, frame_rate)
    data = with_frame_numbers(data)
    own_rate = frame_rate_of(data)
    if own_rate is None:
        return data
    return data.assign_attrs(frame_rate=own_rate)


def in_seconds(data: Timed) -> Timed:
    """``data`` with its times, if it has any, as floats. Dates count from the first."""
    if "time" not in data.coords:
        return data
    time = data["time"].values
    if time.dtype.kind == "M":
        time = time - time[0]
    if time.dtype.kind == "m":
        time = time / np.timedelta64(1, "s")
    if time.dtype.kind not in "iuf":
        return data
    return data.assign_coords(time=("time", time.astype(float), {"units": "s"}))


def trial_slices(data: xr.DataArray | xr.Dataset) -> list[slice]:
    """The stretches that were recorded without a break: neither a new trial nor a long gap."""
    steps = np.diff(data["time"].values)
    breaks = ~_within_trials(data)
    if len(steps):
        breaks |= steps > max(LONG_GAP, TWO_WITH_A_GAP * np.median(steps))
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), data.sizes["time"]]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def follows_a_break(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """For each sample, whether it starts a later trial, or follows a gap of even one frame."""
    steps = np.diff(data["time"].values.astype(float))
    if not len(steps):
        return np.zeros(data.sizes["time"], bool)
    return np.append(False, ~_within_trials(data) | _is_gap(steps))


def samples_at(moments: np.ndarray, time: np.ndarray, frame_rate: float) -> np.ndarray:
    """For each moment, the position of the nearest sample; or −1 if nothing was recorded then.

    That is so in a pause or a gap, and beyond either end. ``moments`` may have any shape.
    """
    moments = np.asarray(moments, float)
    between = np.interp(np.nan_to_num(moments), time, np.arange(len(time)))
    nearest = np.floor(between + 0.5 + TIE).astype(int)
    recorded = np.abs(time[nearest] - moments) * frame_rate <= NEAR_A_FRAME
    return np.where(recorded, nearest, -1)


def _has_rising(data: xr.DataArray | xr.Dataset, name: str) -> bool:
    """Whether the coordinate holds a rising number for each sample."""
    if name not in data.coords or data[name].dims != ("time",):
        return False
    values = data[name].values
    return values.dtype.kind in "iuf" and bool(np.all(np.diff(values.astype(float)) > 0))


def _within_trials(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """For each step between samples, whether it stays in one trial."""
    if "trial" not in data.coords or data["trial"].dims != ("time",):
        return np.ones(data.sizes["time"] - 1, bool)
    trial = data["trial"].values
    return trial[1:] == trial[:-1]


def _usual(steps: np.ndarray) -> float:
    """The median step, and of two in the middle the shorter."""
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _is_gap(steps: np.ndarray) -> np.ndarray:
    """Which steps leave room for a lost frame.

    A time that was rounded, or stamped late, makes one step long and the next one short. So a gap
    must also show in the two together.
    """
    usual = _usual(steps)
    with_next = steps + np.append(steps[1:], usual)
    return (steps > ONE_WITH_A_GAP * usual) & (with_next > TWO_WITH_A_GAP * usual)
