"""Turning whatever the user passes into a labelled array with time first."""

from collections.abc import Hashable
from functools import partial
from typing import TypeAlias

import dask.array as da
import numpy as np
import numpy.typing as npt
import xarray as xr

from . import clock, sanity, signs
from .chunked import blocks
from .errors import InputError, listed, number
from .feedback import compute, warn

DFF = "ΔF/F"
MIN_FRAMES = 10  # Fewer leave no way to tell a baseline, noise and a transient apart.

_DIMS: dict[int, tuple[Hashable, ...]] = {
    1: ("time",),
    2: ("time", "roi"),
    3: ("time", "y", "x"),
    4: ("time", "plane", "y", "x"),
    5: ("time", "plane", "channel", "y", "x"),
}

Series: TypeAlias = xr.DataArray | npt.ArrayLike
"""Traces or a movie: a DataArray with a dimension ``time``, or any array with time first."""


def labelled(data: Series, name: str) -> xr.DataArray:
    """``data`` as a DataArray with time first. Arrays that live on disk become lazy."""
    if isinstance(data, xr.Dataset):
        raise InputError(f"{name} is a Dataset. Pass one of its variables: {listed(data)}.")
    if not isinstance(data, xr.DataArray):
        array = _as_array(data, name)
        if array.ndim not in _DIMS:
            raise InputError(f"{name} has {array.ndim} axes. Pass traces or a movie, time first.")
        data = xr.DataArray(array, dims=_DIMS[array.ndim]).rename(None)
    if "time" not in data.dims:
        raise InputError(f"{name} has the dimensions {data.dims}. Name its time axis 'time'.")
    if data.dtype.kind not in "iuf":
        raise InputError(f"{name} holds {data.dtype} values. Pass an array of real numbers.")
    if data.size == 0:
        raise InputError(f"{name} is empty: its shape is {data.shape}. Check how it was selected.")
    return data.transpose("time", ...)


def _as_array(data: npt.ArrayLike, name: str) -> np.ndarray | da.Array:
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(blocks.float_type(data.dtype)), np.nan)
    if isinstance(data, np.memmap) or hasattr(data, "chunks"):
        return blocks.lazy(data)
    try:
        return np.asarray(data)
    except ValueError as error:
        raise InputError(f"{name} has rows of unequal length. Pass one array.") from error


def series_and_rate(
    data: Series, frame_rate: float | None, name: str
) -> tuple[xr.DataArray, float]:
    """``data`` with its times and frame numbers, and its frame rate, for a step that needs one.

    The argument outranks the times. They outrank the attribute, which slicing leaves stale.
    """
    series = clock.in_seconds(labelled(data, name))
    if len(series) < MIN_FRAMES:
        raise InputError(
            f"{name} has {len(series)} frames (shape {series.shape}), and at least {MIN_FRAMES} "
            "are needed. Use a longer recording, and check that time is the first axis."
        )
    if frame_rate is not None:
        frame_rate = number("frame_rate", frame_rate, above=0)
    if "time" in series.coords:
        own_rate = clock.checked_frame_rate(series, name)
        if frame_rate is None or np.isclose(frame_rate, own_rate, rtol=clock.SAME_RATE):
            frame_rate = frame_rate or own_rate
            return clock.with_frame_numbers(series).assign_attrs(frame_rate=frame_rate), frame_rate
    frame_rate = frame_rate or clock.required_frame_rate(series, name)
    return clock.with_frame_rate(series, frame_rate), frame_rate


def single_plane(movie: Series) -> xr.DataArray:
    """``movie`` with the dims (time, y, x), or an error that says how to pick a plane."""
    movie = labelled(movie, "movie")
    if movie.ndim != 3:
        raise InputError(
            f"movie has the sizes {dict(movie.sizes)}, not (time, y, x). "
            "Pick one plane and channel, as in fr.select(movie, plane=0, channel=0)."
        )
    if set(movie.dims) == {"time", "y", "x"}:
        return movie.transpose("time", "y", "x")
    return movie


def cell_traces(
    dff: Series, frame_rate: float | None, *, is_dff: bool = True
) -> tuple[xr.DataArray, float]:
    """Traces of one or many cells, in memory, as float64, with NaN for every missing value.

    Frames that the coordinate ``bad_frame`` marks count as missing.
    """
    series, frame_rate = series_and_rate(dff, frame_rate, "dff")
    if series.ndim > 2:
        raise InputError(
            f"dff has the dimensions {series.dims}, but this estimator takes traces of cells. "
            "Pass fr.dff(fr.extract_traces(movie, rois))."
        )
    if not isinstance(dff, xr.DataArray) and series.shape[-1] > len(series):
        warn(f"dff has more ROIs than frames (shape {series.shape}). Time must be the first axis.")
    data = series.data
    if isinstance(data, da.Array):
        (data,) = compute("Reading", data)
    values = np.array(data, float)
    values[np.isinf(values)] = np.nan
    if "bad_frame" in series.coords and series["bad_frame"].dims == ("time",):
        values[series["bad_frame"].values > 0] = np.nan
    traces = series.copy(data=values)
    _check_traces(traces, frame_rate, is_dff=is_dff)
    return traces, frame_rate


def _check_traces(traces: xr.DataArray, frame_rate: float, *, is_dff: bool) -> None:
    """Warn of what was done to cells' traces, but not of what merely follows from that."""
    columns = traces.values.reshape(len(traces), -1)
    sample = sanity.checked_sample(columns)
    if sanity.check_processing(sample):
        return
    survey = signs.Survey(columns, frame_rate)
    names = partial(roi_names, traces)
    if is_dff:
        survey.check(signs.OF_SCALE, names)
    survey.check(signs.OF_CUTTING, names)
    if is_dff and not survey.in_doubt(signs.OF_CUTTING).all():
        sanity.check_fluorescence(sample)


def truly_noisy(traces: xr.DataArray, frame_rate: float, seems_noisy: np.ndarray) -> np.ndarray:
    """Of the traces that seem noisy as ΔF/F, those whose scale `cell_traces` did not doubt."""
    if not seems_noisy.any():
        return seems_noisy
    survey = signs.Survey(traces.values.reshape(len(traces), -1), frame_rate)
    return seems_noisy & ~survey.in_doubt(signs.OF_SCALE)


def roi_names(traces: xr.DataArray, chosen: np.ndarray) -> str:
    """For a message: the names of the traces that a boolean array picks."""
    names = np.zeros(1, int)
    if traces.ndim == 2:
        names = traces[traces.dims[1]].values
    return listed(names[chosen])
