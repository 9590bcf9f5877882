"""`mask_artefacts`, and what it shares with `dff`: the frames to leave out, and why."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from ...core import left_out
from ...core.chunked import blocks
from ...core.clock import frame_numbers
from ...core.errors import InputError, listed
from ...core.feedback import keeps_warnings, warn
from ...core.left_out import Reason, trials_of
from ...core.series import Series, series_and_rate
from ...core.units import Hertz
from .ripple import name_ripple
from .search import search
from .signals import read_signals, signals_of

FrameList: TypeAlias = str | Sequence[int]


@keeps_warnings
def mask_artefacts(
    dff: Series,
    *,
    frame_rate: Hertz | None = None,
    find_artefacts: bool = True,
    leave_out: FrameList | None = None,
) -> xr.DataArray:
    """Make dark, flashed and badly registered frames NaN, in data that is ΔF/F already.

    `dff` does this by itself for raw data, and also keeps those frames out of the baseline. The
    search reads the data now.

    Parameters
    ----------
    dff
        Traces or a movie of ΔF/F, with time first.
    frame_rate
        The frames a second, if the input carries none.
    find_artefacts
        Leave out frames that are dark, flashed, lit by stray light, or marked as bad by suite2p or
        by motion correction.
    leave_out
        More frames to leave out, such as "0-45, 1200-1350". They are the recording's frame numbers,
        counted from 0, and a range includes both of its ends.

    Returns
    -------
    The input with NaN in those frames, lazy if it was. The coordinate ``artefact`` gives each
    frame's reason, as for `dff`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = np.random.default_rng(0).normal(0, 0.05, (300, 5))
    >>> masked = fr.mask_artefacts(dff, frame_rate=15, leave_out="10-12, 200")
    >>> np.flatnonzero(masked.isnull().all("roi")).tolist()
    [10, 11, 12, 200]
    """
    series, frame_rate = series_and_rate(dff, frame_rate, "dff")
    reasons = known_reasons(series, find_artefacts, leave_out)
    if find_artefacts:
        reasons = found_reasons(series, 1 + read_signals(series), frame_rate, reasons)
    else:
        series = series.drop_vars("bad_frame", errors="ignore")
    left_out.report(series, reasons, restarted=False)

    is_out = (reasons > 0).reshape(-1, *[1] * (series.ndim - 1))
    if isinstance(series.data, da.Array):
        is_out = da.asarray(is_out).rechunk({0: series.data.chunks[0]})
    values = np.where(is_out, blocks.float_type(series.dtype).type(np.nan), series.data)
    return left_out.with_reasons(series.copy(data=values), reasons)


def known_reasons(
    series: xr.DataArray, find_artefacts: bool, leave_out: FrameList | None
) -> np.ndarray:
    """Each frame's reason, as far as it is known without reading any frame."""
    if not isinstance(find_artefacts, bool | np.bool_):
        raise InputError(f"find_artefacts is {find_artefacts!r}. Give True or False.")
    reasons = np.zeros(len(series), np.int8)
    earlier = series.coords.get(left_out.COORDINATE)
    if earlier is not None and earlier.dtype.kind == "i":
        reasons[:] = np.maximum(earlier.values, 0)
    if find_artefacts and "bad_frame" in series.coords and series["bad_frame"].dims == ("time",):
        reasons[series["bad_frame"].values > 0] = Reason.MARKED
    if leave_out is not None:
        reasons[_listed_frames(leave_out, frame_numbers(series))] = Reason.LISTED
    return reasons


def _listed_frames(leave_out: FrameList, frames: np.ndarray) -> np.ndarray:
    """Which of the samples with these frame numbers the user listed."""
    first, last = _ranges(leave_out).T
    marked = np.zeros(len(frames), bool)
    for start, stop in zip(*np.searchsorted(frames, [first, last + 1]), strict=True):
        marked[start:stop] = True
    # One frame of slack, since each light of an interleaved movie has only every other frame.
    if (outside := (last < frames[0] - 1) | (first > frames[-1] + 1)).any():
        warn(
            f"leave_out names frames that are not among these, {frames[0]:.0f} to "
            f"{frames[-1]:.0f}: {listed(first[outside])}. Count from the recording's frame 0."
        )
    return marked


def _ranges(leave_out: FrameList) -> np.ndarray:
    """The first and last frame of each range that the user gave."""
    if isinstance(leave_out, str):
        items = re.sub(r"\s*[-–]\s*", "-", leave_out).replace(",", " ").replace(";", " ").split()
        if all(re.fullmatch(r"[0-9]{1,15}(-[0-9]{1,15})?", item) for item in items):
            ends = [item.split("-") for item in items]
            ranges = np.array([(int(end[0]), int(end[-1])) for end in ends], int).reshape(-1, 2)
            if np.all(ranges[:, 0] <= ranges[:, 1]):
                return ranges
    else:
        numbers = np.atleast_1d(np.asarray(leave_out, object))
        whole = (type(number) is int or isinstance(number, np.integer) for number in numbers)
        if numbers.ndim == 1 and all(whole) and np.all(numbers >= 0):
            return np.column_stack([numbers, numbers]).astype(int)
    raise InputError(
        f"leave_out is {leave_out!r:.80}. Give frame numbers from 0 as a list, or as text such as "
        '"0-45, 1200-1350".'
    )


def found_reasons(
    series: xr.DataArray,
    signals: np.ndarray,
    frame_rate: float,
    known: np.ndarray,
    offset: float | None = None,
) -> np.ndarray:
    """The known reasons, with those that a search of the signals adds. Ripple is named.

    The signals count from the dark level. Give ``offset``, that level, unless the series is ΔF/F.
    """
    time = series["time"].values

    def searched(values: np.ndarray, so_far: np.ndarray) -> np.ndarray:
        is_known = so_far > Reason.KEPT
        values = np.where(is_known[:, None], np.nan, values)
        return np.where(is_known, so_far, search(values, time, trials_of(series), frame_rate))

    has_raw = "raw" in series.coords and series["raw"].dims == series.dims and series.ndim <= 2
    if has_raw and offset is not None:
        # Taking the neuropil out hides much of a dark or flashed frame, and does not mend it.
        before = searched(signals_of(series["raw"].values) - offset, known)
        known = np.where(np.isin(before, (Reason.DARK, Reason.FLASH)), before, known)
    reasons = searched(signals, known)
    name_ripple(signals, time, reasons, frame_rate)
    return reasons
