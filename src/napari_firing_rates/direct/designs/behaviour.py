"""Signals such as position and running speed, which often have a clock of their own."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from ...core.clock import TIE, in_seconds
from ...core.errors import InputError
from ...core.feedback import warn
from ..model import Acquisition
from .stimulus import NONE, check_length, delayed

Signals: TypeAlias = (
    xr.DataArray | pd.DataFrame | pd.Series | Mapping[str, npt.ArrayLike] | npt.ArrayLike
)
"""One signal or several, time first: a value for each frame, or values with their own times."""

# A signal is bridged over a gap of this length, or of three of its own samples. A tracker that
# loses the animal for longer leaves no telling where it went.
MAX_BRIDGED = 0.5  # s
MAX_BRIDGED_SAMPLES = 3
NOTABLE_SHARE = 0.05  # of frames without a value, above which that is worth a warning


class Sampled(NamedTuple):
    """Signals as they were given."""

    values: np.ndarray  # (sample, signal), NaN where missing
    names: list[str]
    time: np.ndarray | None  # s, or None for one sample in each frame


def sampled(signals: Signals, name: str, *, time_column: bool) -> Sampled:
    """Read signals from any of their forms.

    Their times are a DataArray's coordinate ``time``, a table's index of that name, or with
    ``time_column`` its column of that name.
    """
    try:
        table = _as_table(signals)
        if time_column and "time" in table.columns:
            table = table.set_index("time")
        values = table.to_numpy(float)
        time = None
        if table.index.name == "time":
            time = table.index.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be used ({error}). Give a number for each frame and signal."
        ) from error
    values = np.where(np.isfinite(values), values, np.nan)
    return Sampled(values, [str(column) for column in table.columns], time)


def _as_table(signals: Signals) -> pd.DataFrame:
    """A column for each signal. The index is named ``time`` only if it holds times."""
    if isinstance(signals, xr.DataArray):
        table = pd.DataFrame(in_seconds(signals).transpose("time", ...).to_pandas())
        if "time" in signals.coords:
            return table
        return table.reset_index(drop=True)
    if isinstance(signals, Mapping | pd.DataFrame | pd.Series):
        return pd.DataFrame(signals)
    return pd.DataFrame(np.asarray(signals))


def at_frames(signals: Sampled, name: str, acquisition: Acquisition, delay: float) -> np.ndarray:
    """(frame, signal): each signal ``delay`` seconds before each frame; NaN where it is unknown."""
    if signals.time is None:
        check_length(name, len(signals.values), acquisition)
        rows = delayed(acquisition, delay)
        return np.where(rows[:, None] == NONE, np.nan, signals.values[rows])
    check_times(signals.time, name)
    moments = acquisition.time - delay
    values = np.column_stack(
        [_interpolated(column, signals.time, moments) for column in signals.values.T]
    )
    unknown = np.isnan(values).any(axis=1)
    clocks = (
        f"It runs from {signals.time[0]:g} to {signals.time[-1]:g} s, and the traces from "
        f"{acquisition.time[0]:g} to {acquisition.time[-1]:g} s. "
        "Check that both are in seconds on one clock."
    )
    if unknown.all():
        raise InputError(f"{name} has no value at the time of any frame. {clocks}")
    if unknown.mean() > NOTABLE_SHARE:
        warn(
            f"{name} has no value in {unknown.sum()} of {len(unknown)} frames, which are left "
            f"out. {clocks}"
        )
    return values


def check_times(time: np.ndarray, name: str) -> None:
    """Raise unless the times can be interpolated between."""
    if len(time) < 2 or not np.all(np.diff(time) >= 0) or time[0] == time[-1]:
        raise InputError(
            f"The times of {name} do not rise from sample to sample. Give them in seconds, "
            "in order, with none missing."
        )


def _interpolated(values: np.ndarray, time: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Linear interpolation; NaN beyond the ends, and in gaps too long to bridge."""
    interval = np.median(np.diff(time))
    known = np.isfinite(values)
    if known.sum() < 2:
        return np.full(len(moments), np.nan)
    time = time[known]
    after = np.searchsorted(time, moments).clip(1, len(time) - 1)
    since = moments - time[after - 1]
    until = time[after] - moments
    rounding = TIE * interval
    longest = max(MAX_BRIDGED, MAX_BRIDGED_SAMPLES * interval) + rounding
    bridged = (since >= 0) & (until >= 0) & (since + until <= longest)
    at_a_sample = np.minimum(np.abs(since), np.abs(until)) <= interval / 2 + rounding
    return np.where(bridged | at_a_sample, np.interp(moments, time, values[known]), np.nan)
