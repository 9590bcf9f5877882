"""`read_behaviour`: position, speed or pupil size, from its own clock to the frames."""

from typing import Literal

import numpy as np
import xarray as xr

from ...core import clock
from ...core.errors import InputError, choice, listed, number
from ...core.feedback import keeps_warnings, warn
from ...core.units import Count, Hertz, Seconds
from ..containers.stored import StoredArray
from ..files import PathLike, name_unused
from ..source import SeriesFile, TimeUnit, as_columns
from ..tables.names import plain
from ..tables.stimulus import binned
from .alignment import alignment_of, check_recording, frame_times
from .lines import no_clock, opened_lines, sample_times

GAP_IN_SAMPLES = 5  # A camera that drops up to four pictures has not lost track of the animal.
_NOTABLE_LOSS = 0.05  # the share of frames without behaviour that draws a warning
_COUNTERS = ("frame", "frames", "index", "sample")


@keeps_warnings
def read_behaviour(
    path: PathLike,
    recording: xr.DataArray | None = None,
    *,
    column: str | None = None,
    times: str | None = None,
    time_unit: TimeUnit | None = None,
    sample_rate: Hertz | None = None,
    frame_clock: str = "auto",
    pulses_per_frame: Count | None = None,
    offset: Seconds = 0.0,
    resample: Literal["linear", "nearest"] = "linear",
    max_gap: Seconds | None = None,
    bins: Count | None = None,
) -> xr.DataArray:
    """Read behaviour that was recorded on a clock of its own, and resample it to the frames.

    Parameters
    ----------
    path
        A table, or a .mat, .npy, HDF5, NWB or ThorSync file.
    recording
        The movie or traces whose frames get a value each. Without it, the samples stay as they are.
    column
        The column or array to read, or several with commas between them, as in "x,y". It can be
        left out if the file has only one, or only x and y.
    times
        The column or array that holds each sample's time, or another file that holds them. One
        named ``time`` is found without this. With no times at all, each row is a frame.
    time_unit
        The unit of the times, if the file does not state it. By default seconds.
    sample_rate
        The samples a second, if the file holds no times.
    frame_clock
        A line in the same file that pulses once for each frame. "auto" finds one with a name such
        as "Frame Out". With "none", the times are taken to be on the recording's clock.
    pulses_per_frame
        The frame clock's pulses for each time point. By default it follows from the rates.
    offset
        Added to the behaviour's times, if its clock was started after the recording's.
    resample
        "linear" joins the samples by lines, and averages them if a frame spans several. Choose
        "nearest" for values that jump: angles, codes, or the position on a circular track.
    max_gap
        Frames between two samples that are further apart than this get no value. By default five
        times the usual interval.
    bins
        Cut the values into this many bins of equal width, each named by its centre.

    Returns
    -------
    xarray.DataArray
        Dims (time,), or (time, column) for several columns, with NaN where nothing was recorded.
        Its ``attrs`` hold the ``name`` and ``units``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import xarray as xr
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> _ = (folder / "track.csv").write_text("time (s),position (cm)\\n0,10\\n0.4,18\\n0.8,26\\n")
    >>> trace = xr.DataArray([0.1, 0.5, 0.3, 0.2], {"time": [0, 0.25, 0.5, 0.75]})
    >>> position = fr.read_behaviour(folder / "track.csv", trace)
    >>> position.values.tolist(), position.attrs["units"]
    ([10.0, 15.0, 20.0, 25.0], 'cm')
    """
    choice("resample", resample, ("linear", "nearest"))
    offset = number("offset", offset)
    check_recording(recording)
    source = opened_lines(path)
    series = _chosen_series(source, column, times)
    values, names = _side_by_side(series)
    time = sample_times(
        source, series[0], len(values), times=times, time_unit=time_unit, sample_rate=sample_rate
    )
    if time is None:
        if recording is None:
            raise no_clock(source)
        name_unused("each row is a frame", offset=offset or None, max_gap=max_gap)
        values = _by_frame(values, recording, source)
        coords = _coords_of(recording)
    else:
        alignment = alignment_of(source, time, recording, frame_clock, pulses_per_frame)
        if recording is None:
            name_unused("no recording is given", max_gap=max_gap)
            coords = {"time": ("time", alignment.to_recording(time) + offset, {"units": "s"})}
        else:
            moments = alignment.to_line(frame_times(recording) - offset)
            values = np.column_stack(
                [resampled(own, time, moments, resample, max_gap) for own in values.T]
            )
            _doubt_overlap(values, time, moments, source)
            coords = _coords_of(recording)
    if bins is not None:
        values = np.column_stack([binned(own, bins, str(source.path)) for own in values.T])
    units = {own.units for own in series}
    attrs = {
        "name": ", ".join(own.last_name for own in series),
        "units": units.pop() if len(units) == 1 else "",
        "source": [str(source.path)],
    }
    if len(names) == 1:
        return xr.DataArray(values[:, 0], coords, ("time",), names[0], attrs)
    return xr.DataArray(values, coords | {"column": names}, ("time", "column"), attrs=attrs)


def _chosen_series(source: SeriesFile, column: str | None, times: str | None) -> list[StoredArray]:
    if column is not None:
        wanted = [column] if source.has(column) else str(column).split(",")
        return [source.find(name.strip()) for name in wanted]
    not_values = {plain(name) for name in [*source.time_names(), *_COUNTERS, str(times)]}
    series = [source.find(name) for name in source.names() if plain(name) not in not_values]
    by_name = {plain(own.last_name): own for own in series}
    if len(series) == 2 and set(by_name) == {"x", "y"}:
        return [by_name["x"], by_name["y"]]
    if len(series) != 1:
        raise InputError(
            f"{source.path} has the series {listed((own.name for own in series), 20) or 'none'}. "
            'Name one with column= or --column, or two as in "x,y".'
        )
    return series


def _side_by_side(series: list[StoredArray]) -> tuple[np.ndarray, list[str]]:
    """The series as (sample, column), and the name of each column."""
    arrays = [as_columns(own) for own in series]
    if len({len(array) for array in arrays}) > 1:
        raise InputError(
            f"{series[0].path}: {listed(own.name for own in series)} have "
            f"{listed(map(len, arrays))} samples. Choose series of one clock."
        )
    names = []
    for own, array in zip(series, arrays, strict=True):
        width = array.shape[1]
        names += [own.last_name] if width == 1 else [f"{own.last_name}[{i}]" for i in range(width)]
    values = np.hstack(arrays).astype(float)
    return np.where(np.isfinite(values), values, np.nan), names


def _coords_of(recording: xr.DataArray) -> dict[str, tuple]:
    recording = clock.on_the_clock(recording, None)
    coords: dict[str, tuple] = {"frame": ("time", recording["frame"].values)}
    if "time" in recording.coords:
        coords["time"] = ("time", recording["time"].values, {"units": "s"})
    return coords


def _by_frame(values: np.ndarray, recording: xr.DataArray, source: SeriesFile) -> np.ndarray:
    """Rows without times are frames, if there are just as many."""
    frames = recording.sizes["time"]
    if len(values) != frames:
        raise InputError(f"{no_clock(source)} It has {len(values)} rows for {frames} frames.")
    return values


def resampled(
    values: np.ndarray,
    time: np.ndarray,
    moments: np.ndarray,
    method: Literal["linear", "nearest"],
    max_gap: float | None,
) -> np.ndarray:
    """One column's value at each moment; NaN before, after and in the gaps of its samples."""
    interval = _usual_interval(time)
    max_gap = GAP_IN_SAMPLES * interval if max_gap is None else number("max_gap", max_gap, above=0)
    known = np.isfinite(values)
    values = values[known]
    time = time[known]
    if len(time) < 2:
        return np.full(len(moments), np.nan)
    after = np.searchsorted(time, moments).clip(1, len(time) - 1)
    before = after - 1
    nearest = np.where(moments - time[before] < time[after] - moments, before, after)
    at_a_sample = np.abs(time[nearest] - moments) <= interval / 2
    inside = (moments >= time[0]) & (moments <= time[-1])
    recorded = at_a_sample | (inside & (time[after] - time[before] <= max_gap))
    if method == "nearest":
        return np.where(recorded, values[nearest], np.nan)
    result = np.interp(moments, time, values)
    frame_interval = _usual_interval(moments)
    if frame_interval > 2 * interval:
        # Picking one of a frame's many samples would keep all its noise, and miss brief events.
        first = np.searchsorted(time, moments - frame_interval / 2)
        last = np.searchsorted(time, moments + frame_interval / 2)
        sums = np.append(0, np.cumsum(values))
        np.divide(sums[last] - sums[first], last - first, out=result, where=last > first)
    return np.where(recorded, result, np.nan)


def _usual_interval(time: np.ndarray) -> float:
    steps = np.diff(time)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0


def _doubt_overlap(
    values: np.ndarray, time: np.ndarray, moments: np.ndarray, source: SeriesFile
) -> None:
    """Frames without behaviour may mean that the two clocks differ in their start or unit."""
    missing = np.isnan(values).any(axis=1)
    spans = (
        f"It runs from {time[0]:.6g} to {time[-1]:.6g} s, and the frames from {moments[0]:.6g} to "
        f"{moments[-1]:.6g} s. If its clock differs, give offset or time_unit."
    )
    if missing.all():
        raise InputError(f"{source.path} has no value at any frame. {spans}")
    if missing.mean() > _NOTABLE_LOSS:
        warn(f"{source.path} has no value at {missing.sum()} of {len(missing)} frames. {spans}")
    elif np.ptp(time) > 100 * np.ptp(moments):
        warn(f"{source.path} lasts far longer than the recording. {spans}")
