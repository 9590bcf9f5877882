"""`read_traces`: traces that another program extracted."""

import numpy as np
import xarray as xr

from ..core.clock import checked_frame_rate, with_frame_rate
from ..core.errors import InputError, number
from ..core.feedback import keeps_warnings, warn
from ..core.series import DFF
from ..core.units import Hertz, Index, Share
from .containers.read import chosen_array, could_be_traces, stored_frame_rate
from .containers.stored import StoredArray
from .files import ARRAY_SUFFIXES, PathLike, existing, name_unused
from .rois.suite2p import is_suite2p_mat, plane_folders, read_suite2p_mat, read_suite2p_traces
from .source import SeriesFile, TimeUnit, in_seconds, is_ambiguous, is_time_array, joined_clock
from .tables.columns import oriented, traces_of_table
from .tables.table import read_number_table
from .tables.workbook import is_workbook

_SLOWEST_INTERVAL = 10.0  # s between frames. Beyond it, times with no unit are more likely ms.


@keeps_warnings
def read_traces(
    path: PathLike,
    *,
    frame_rate: Hertz | None = None,
    variable: str | None = None,
    time_axis: Index | None = None,
    neuropil: Share | None = None,
    times: str | None = None,
    time_unit: TimeUnit | None = None,
) -> xr.DataArray:
    """Read traces that another program extracted.

    Parameters
    ----------
    path
        A text table or .xlsx with a column for each ROI, as Fiji and Inscopix export them; a .npy,
        .mat, HDF5 or NWB file; or suite2p's folder or Fall.mat.
    frame_rate
        Overrides the rate in the file. Pauses that the file records are kept.
    variable
        Which array or sheet holds the traces, if there are several. A field of a MATLAB struct is
        named as in ``results.C_raw``.
    time_axis
        0 if rows are frames, 1 if columns are, for files without a header. By default the longer.
    neuropil
        For suite2p, the share of Fneu to subtract. By default its own setting, or 0.7.
    times
        The column or array that holds each frame's time, or another file that holds them. A
        column named ``time`` is found without this.
    time_unit
        The unit of the times, if the file does not state it. By default seconds.

    Returns
    -------
    xarray.DataArray
        Dims (time, roi), with the coordinate ``frame``, and ``time`` if the rate is known. From
        suite2p come ``iscell``, and where it has them ``plane``, ``bad_frame`` and ``trial``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> lines = ["time (ms),soma,dendrite", "0,210,95", "100,260,97", "200,240,96"]
    >>> _ = (folder / "traces.csv").write_text("\\n".join(lines))
    >>> traces = fr.read_traces(folder / "traces.csv")
    >>> traces["roi"].values.tolist(), traces.attrs["frame_rate"]
    (['soma', 'dendrite'], 10.0)
    """
    path = existing(path)
    if time_axis not in (None, 0, 1):
        raise InputError(f"time_axis is {time_axis!r}. Give 0 or 1, or leave it out.")
    if neuropil is not None:
        neuropil = number("neuropil", neuropil, at_least=0)
    stamps = None
    if folders := plane_folders(path):
        name_unused("suite2p's layout is known", variable=variable, time_axis=time_axis)
        traces = read_suite2p_traces(folders, neuropil)
        path = folders[0] if len(folders) == 1 else path
        source = SeriesFile(folders[0] / "F.npy", None, [])
    elif path.suffix.lower() in ARRAY_SUFFIXES:
        source = SeriesFile.of(path)
        traces, stamps = _from_arrays(source, variable, time_axis, neuropil)
    else:
        name_unused(f"{path.name} is not suite2p's output", neuropil=neuropil)
        if not is_workbook(path):
            name_unused(f"{path.name} holds only one table", variable=variable)
        table = read_number_table(path, variable)
        source = SeriesFile(path, table, [])
        traces, stamps = traces_of_table(table, time_axis, times)
    traces = traces.assign_coords(frame=("time", np.arange(len(traces))))
    if times is not None:
        stamps = source.named_times(times)
        traces = _with_times(traces, stamps, time_unit)
    elif stamps is not None:
        traces = _with_own_times(traces, stamps, time_unit)
    else:
        name_unused(f"{path.name} holds no times", time_unit=time_unit)
    if frame_rate is not None:
        traces = with_frame_rate(traces, frame_rate)
    return traces.assign_attrs(source=[str(path)], layout=traces.attrs.get("layout", "traces"))


def _from_arrays(
    source: SeriesFile, variable: str | None, time_axis: int | None, neuropil: float | None
) -> tuple[xr.DataArray, StoredArray | None]:
    """The traces in a file of arrays, and their times if it has them."""
    path = source.path
    if is_suite2p_mat(source.arrays) and variable in (None, "F"):
        name_unused("suite2p's layout is known", time_axis=time_axis)
        if variable == "F" and neuropil is None:
            neuropil = 0.0  # F itself was asked for
        return read_suite2p_mat(source.arrays, neuropil), None
    name_unused(f"the traces are not suite2p's F and Fneu in {path.name}", neuropil=neuropil)
    if path.suffix.lower() == ".npy":
        name_unused(f"{path.name} holds only one array", variable=variable)
        (array,) = source.arrays
    else:
        array = chosen_array(path, _candidates(source.arrays, variable), variable, "the traces")
    if len(array.shape) > 2 or not array.size:
        raise InputError(
            f"{path} holds an array of shape {array.shape}. Traces have the shape (time, roi)."
        )
    traces = oriented(array.values(), path, array.time_axis if time_axis is None else time_axis)
    if array.roi_names is not None and len(array.roi_names) == traces.shape[1]:
        traces = traces.assign_coords(roi=array.roi_names)
    if array.units == DFF:
        traces.attrs["units"] = DFF
    if (own_times := array.times()) is not None:
        traces.attrs["layout"] = array.layout
        return traces, StoredArray(path, array.name, own_times, array.layout, "s")
    if rate := stored_frame_rate(source.arrays):
        frame_rate, name = rate
        traces = with_frame_rate(traces, frame_rate).assign_attrs(frame_rate_source=name)
    return traces, _times_beside(source, array, len(traces))


def _candidates(arrays: list[StoredArray], variable: str | None) -> list[StoredArray]:
    """The arrays that may be meant. With no name given, the likelier ones hide the others."""
    candidates = [array for array in arrays if could_be_traces(array)]
    if variable is not None:
        return candidates
    candidates = [array for array in candidates if array.role == "traces"] or candidates
    candidates = [array for array in candidates if not is_time_array(array)] or candidates
    top_level = [array for array in candidates if array.name.isidentifier()]
    if len(top_level) == 1 and top_level[0].layout == "MATLAB":
        return top_level
    return candidates


def _times_beside(source: SeriesFile, array: StoredArray, frames: int) -> StoredArray | None:
    """The one array that is plainly the frames' times: so named, in seconds, and rising from 0."""
    names = [name for name in source.time_names(frames) if name != array.name]
    if len(names) != 1:
        return None
    stamps = source.find(names[0])
    values = stamps.values().astype(float).ravel()
    steps = np.diff(values)
    in_plain_seconds = not is_ambiguous(stamps) and np.median(steps) < 1
    return stamps if values[0] == 0 and np.all(steps > 0) and in_plain_seconds else None


def _with_own_times(
    traces: xr.DataArray, stamps: StoredArray, time_unit: str | None
) -> xr.DataArray:
    """`_with_times` for a column that was found by its name, and may be no times after all."""
    if time_unit is None and stamps.units.casefold() in ("frame", "frames"):
        return traces
    if time_unit is not None or stamps.units:
        return _with_times(traces, stamps, time_unit)
    steps = np.diff(stamps.values().ravel())
    if np.all(steps == 1) and stamps.name.casefold() in ("t", "time"):
        return traces  # these may as well be frame numbers, and a rate is never guessed
    if np.median(steps) >= _SLOWEST_INTERVAL:
        warn(
            f"{stamps.path}: the times in {stamps.name!r} have no unit, and in seconds the frames "
            f"are {np.median(steps):g} s apart. If they are ms, give time_unit= or --time-unit."
        )
    return _with_times(traces, stamps, "s" if is_ambiguous(stamps) else None)


def _with_times(traces: xr.DataArray, stamps: StoredArray, time_unit: str | None) -> xr.DataArray:
    time = in_seconds(stamps, time_unit, len(traces))
    if "trial" in traces.coords:
        time = joined_clock(time, traces["trial"].values)
    traces = traces.assign_coords(time=("time", time, {"units": "s"}))
    return traces.assign_attrs(
        frame_rate=checked_frame_rate(traces, str(stamps.path)),
        frame_rate_source=_described(stamps),
    )


def _described(stamps: StoredArray) -> str:
    if stamps.layout == "table":
        return f"the column {stamps.name!r}"
    return f"the times of {stamps.name!r} in {stamps.path.name}"
