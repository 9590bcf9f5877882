"""Lining a stimulus up with the frames, by time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from ...core.clock import TIE, samples_at
from ...core.errors import InputError, listed
from ...core.feedback import warn
from ..model import Acquisition

Stimulus: TypeAlias = pd.DataFrame | pd.Series | npt.ArrayLike | Sequence[float | str | None]
"""A value for each frame, or a table with the columns ``onset``, ``duration`` and ``value``."""

NONE = -1  # in place of an index: no frame, no presentation, or a blank
MAX_SECONDS = 1e12  # beyond any clock
LONGEST_STEP = 1.5  # frames. A longer step between two frames is a gap, which belongs to neither.


class Coded(NamedTuple):
    """A stimulus, frame by frame."""

    values: np.ndarray  # its distinct values, sorted
    codes: np.ndarray  # for each frame, a position in `values`, or NONE
    events: dict[str, xr.Variable]


def finite_times(values: npt.ArrayLike | None, name: str) -> np.ndarray:
    """A list of times as an array, or an error."""
    try:
        times = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if times.ndim != 1 or not times.size or not np.all(np.abs(times) < MAX_SECONDS):
        raise InputError(
            f"{name} is empty or has a missing value. Give a list of times in seconds."
        )
    return times


def check_length(name: str, length: int, acquisition: Acquisition) -> None:
    """Raise unless there is one value for each frame."""
    if length != len(acquisition.time):
        raise InputError(
            f"{name} has {length} values, but the recording has {len(acquisition.time)} frames. "
            "Give one for each frame."
        )


def axis_attrs(stimulus: object, units: str | None = None) -> dict[str, str]:
    """The stimulus' own name and unit, if it carries them, as a coordinate's attributes."""
    attrs: Mapping[str, str] = getattr(stimulus, "attrs", {})
    found = {"long_name": attrs.get("long_name"), "units": attrs.get("units")}
    if attrs.get("name"):
        found["long_name"] = attrs["name"]
    if units is not None:
        found["units"] = units
    return {key: str(value) for key, value in found.items() if value}


def event_coords(
    onsets: np.ndarray, durations: np.ndarray, values: np.ndarray
) -> dict[str, xr.Variable]:
    """What a plot needs to shade the stimulus' periods, or to align trials."""
    order = np.argsort(onsets, kind="stable")
    return {
        "event_onset": xr.Variable("event", onsets[order], {"units": "s"}),
        "event_duration": xr.Variable("event", durations[order], {"units": "s"}),
        "event_value": xr.Variable("event", values[order]),
    }


def nearest_frames(moments: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The frame nearest to each moment; or where nothing was recorded, NONE."""
    return samples_at(moments, acquisition.time, acquisition.frame_rate)


def first_frames(moments: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The frame nearest to each moment; or where nothing was recorded, the next frame to come."""
    interval = 1 / acquisition.frame_rate
    to_next = np.append(np.diff(acquisition.time), interval)
    lengths = np.where(to_next < LONGEST_STEP * interval, to_next, interval)
    frame_ends = acquisition.time + lengths / 2
    return np.searchsorted(frame_ends, moments + TIE * interval, side="right")


def showing(
    onsets: np.ndarray, ends: np.ndarray, acquisition: Acquisition, name: str
) -> np.ndarray:
    """For each frame, which presentation is on, or NONE. A later one cuts an earlier one short.

    One that is shorter than a frame gets the nearest frame.
    """
    starts = first_frames(onsets, acquisition)
    stops = first_frames(ends, acquisition)
    nearest = nearest_frames(onsets, acquisition)
    stops = np.where(nearest == starts, np.maximum(stops, starts + 1), stops)
    recorded = stops > starts
    _report_unrecorded(recorded, starts, acquisition, name)

    order = np.argsort(onsets, kind="stable")
    order = order[recorded[order]]
    if np.any(stops[order][:-1] > starts[order][1:] + 1):  # one frame may be rounding
        warn(f"Some of the {name} overlap. A frame counts for the one that began last.")
    shown = np.full(len(acquisition.time), NONE)
    for i in order:
        shown[starts[i] : stops[i]] = i
    return shown


def _report_unrecorded(
    recorded: np.ndarray, starts: np.ndarray, acquisition: Acquisition, name: str
) -> None:
    """Count the presentations during which no frame was taken."""
    time = acquisition.time
    remedy = f"in seconds on the traces' clock, which runs from {time[0]:g} to {time[-1]:g} s."
    if not recorded.any():
        raise InputError(
            f"All of the {name} lie outside the recording, or in its pauses. Give onsets {remedy}"
        )
    outside = ~recorded & np.isin(starts, [0, len(time)])
    if outside.any():
        warn(
            f"{outside.sum()} of {len(starts)} {name} lie outside the recording and are left out. "
            f"Check that the onsets are {remedy}"
        )
    in_a_pause = ~recorded & ~outside
    if in_a_pause.any():
        warn(
            f"{in_a_pause.sum()} of {len(starts)} {name} lie in a pause or gap of the recording "
            "and are left out."
        )


def delayed(acquisition: Acquisition, delay: float) -> np.ndarray:
    """For each frame, the frame whose stimulus it answers; NONE if nothing was recorded then."""
    whole_frames = np.floor(delay * acquisition.frame_rate + 0.5)
    moments = acquisition.time - whole_frames / acquisition.frame_rate
    return nearest_frames(moments, acquisition)


def coded(stimulus: Stimulus, name: str, acquisition: Acquisition, delay: float) -> Coded:
    """Which of its values a stimulus has in each frame."""
    if isinstance(stimulus, pd.DataFrame):
        return _coded_table(stimulus, name, acquisition, delay)
    per_frame = np.asarray(stimulus, object)
    if per_frame.ndim != 1:
        raise InputError(f"{name} has the shape {per_frame.shape}. Give one value for each frame.")
    check_length(name, len(per_frame), acquisition)
    values, codes = _sorted_codes(per_frame, name)

    # An event is a run of frames with one value.
    changes = np.append(True, codes[1:] != codes[:-1]) | acquisition.trial_starts
    starts = np.flatnonzero(changes)
    last_frames = np.append(starts[1:], len(codes)) - 1
    durations = (
        acquisition.time[last_frames] - acquisition.time[starts] + 1 / acquisition.frame_rate
    )
    shown = codes[starts] != NONE
    starts = starts[shown]
    events = event_coords(acquisition.time[starts], durations[shown], values[codes[starts]])
    return Coded(values, _taken(codes, delayed(acquisition, delay)), events)


def _coded_table(table: pd.DataFrame, name: str, acquisition: Acquisition, delay: float) -> Coded:
    """`coded`, for a table with a row for each presentation."""
    if missing := {"onset", "duration", "value"} - set(table.columns):
        raise InputError(
            f"The table of {name} has no column {listed(sorted(missing))}. "
            "Give onset and duration in seconds, and value; or give a value for each frame."
        )
    onsets = finite_times(table["onset"], "onset")
    durations = finite_times(table["duration"], "duration")
    if np.any(durations <= 0):
        raise InputError(
            f"The table of {name} has a duration of {durations.min():g}. Give seconds above 0."
        )
    rows = showing(onsets + delay, onsets + delay + durations, acquisition, "presentations")
    values, codes = _sorted_codes(table["value"].to_numpy(object), name)
    used = np.isin(np.arange(len(table)), rows) & (codes != NONE)
    events = event_coords(onsets[used], durations[used], values[codes[used]])
    return Coded(values, _taken(codes, rows), events)


def _sorted_codes(labels: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in sorted order, and each label's position there; NONE for a blank."""
    codes, distinct = pd.factorize(labels)
    if not len(distinct):
        raise InputError(f"{name} is blank in every frame. Check the column and the blank value.")
    try:
        order = np.argsort(distinct)
    except TypeError as error:
        raise InputError(
            f"{name} mixes numbers and text: {listed(distinct)}. Use one kind, with None for blank."
        ) from error
    ranks = np.argsort(order)
    return np.array(distinct[order].tolist()), _taken(ranks, codes)


def _taken(codes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """``codes[positions]``, and NONE where the position is NONE."""
    return np.where(positions == NONE, NONE, codes[positions])
