"""`save`: a result in any of the formats that its kind has."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..io.atomic import check_free, replacing
from ..io.files import PathLike
from ..io.results.images import write_tiff
from ..io.results.nwb import write_nwb
from ..io.results.store import is_result, write_store
from ..io.results.tables import per_roi_table, write_csv, write_table
from ..plots.movie import write_gif, write_mp4
from ..plots.view import View, literal
from ..widefield.deferred import checked
from .kinds import FIGURE_SUFFIXES, KINDS, caption, for_showing, kind_entry, liveliest
from .tabulation import Rows, event_list, has_events, tabulate

SUFFIXES = tuple(dict.fromkeys(suffix for kind in KINDS.values() for suffix in kind.suffixes))
_DOTS_PER_INCH = 150


def save(
    result: xr.Dataset,
    path: PathLike,
    *,
    rows: Rows | None = None,
    overwrite: bool = False,
    session: Mapping[str, Any] | None = None,
) -> None:
    """Write a result. The file appears whole or not at all.

    Parameters
    ----------
    result
        What an estimator, a map or the quality report returned. Spike rates that were cut in time
        are saved with the mean and event rates of what is left, and with no limits or test.
    path
        Its suffix picks the format. ``.zarr`` keeps everything, and `load` opens it again. ``.csv``
        is a tidy table, ``.tif`` is for ImageJ, and ``.nwb`` needs pynwb. ``.png``, ``.svg`` and
        ``.pdf`` are plots, and ``.gif`` and ``.mp4`` play the rate movie.
    rows
        For ``.csv``: "rois" or "events" writes the table of `tabulate`, in place of the tidy one.
    overwrite
        Replace the file if it exists. An input is never replaced.
    session
        For NWB: arguments of ``pynwb.NWBFile``, with ``subject`` as a dict for ``Subject``,
        and the imaged brain area as ``location``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import pandas as pd
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> dff = np.random.default_rng(0).normal(0, 0.01, (50, 2))
    >>> rates = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=5)
    >>> fr.save(rates, folder / "rates.csv")
    >>> list(pd.read_csv(folder / "rates.csv"))[:3]
    ['roi', 'time (s)', 'rate (ΔF/F per s, from baseline)']
    """
    kind = kind_entry(result)
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    suffixes = kind.suffixes
    if rows is not None:
        suffixes = (".csv",)
    check_output(path, inputs_of(result), overwrite=overwrite, suffixes=suffixes)
    if session and suffix != ".nwb":
        raise InputError(f"session describes an NWB file, and {path} is none. Leave it out.")
    with replacing(path, overwrite=overwrite) as draft:
        result = kind.up_to_date(checked(result))
        if rows is not None:
            write_table(tabulate(result, rows=rows), draft)
        elif suffix == ".csv":
            write_csv(result, draft, kind.main_variable(result), last=kind.added_columns)
        elif suffix == ".nwb":
            _write_nwb(result, draft, session)
        else:
            _WRITERS[suffix](result, draft)


def inputs_of(result: xr.Dataset) -> list[str]:
    """The files that went into a result, which no output may replace."""
    return [*result.attrs.get("source", []), *result.attrs.get("inputs", [])]


def check_output(
    path: Path,
    inputs: Iterable[PathLike],
    *,
    overwrite: bool,
    suffixes: tuple[str, ...] = SUFFIXES,
) -> None:
    """Refuse an output before any work is done on it."""
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        cause = "a format that cannot hold this result" if suffix in SUFFIXES else "no known format"
        raise InputError(f"{path} names {cause}. End it in one of: {', '.join(suffixes)}.")
    for source in map(Path, inputs):
        if not source.exists():
            continue
        # A TIFF written into a folder of frames would become one of them.
        inside = suffix.startswith(".tif") and path.resolve().parent == source.resolve()
        if inside or (path.exists() and path.samefile(source)):
            raise InputError(f"{path} would change the input {source}. Choose another place.")
    check_free(path, overwrite=overwrite)
    if path.is_dir() and not is_result(path):
        raise InputError(f"{path} is a folder that holds no saved result. Choose another name.")


def _write_nwb(result: xr.Dataset, path: Path, session: Mapping[str, Any] | None) -> None:
    """The result with whichever tables it has: of estimates, of ROIs and of events."""
    kind = kind_entry(result)
    estimates = None
    if not kind.is_series:
        estimates = kind.main_variable(result)
    rois = None
    if "roi" in result.dims:
        rois = per_roi_table(result)
    events = None
    if has_events(result):
        with_rois = for_showing(result)  # A single trace gets its tables too.
        rois = per_roi_table(with_rois)
        events = event_list(with_rois)
    write_nwb(result, path, estimates=estimates, rois=rois, events=events, session=session)


def _write_figure(result: xr.Dataset, path: Path) -> None:
    """The result's plots. One of ROIs shows the liveliest."""
    kind = kind_entry(result)
    named = "roi" in result.coords or "roi" in result.dims
    result = for_showing(result)
    position = liveliest(result)
    heading = [caption(result, position)]
    if named and kind.has_traces(result):
        heading.insert(0, f"ROI {result['roi'].values[position]}")
    figure = Figure(figsize=kind.page, layout="constrained")
    if any(heading):
        figure.suptitle(literal("  ·  ".join(filter(None, heading))), wrap=True)
    kind.draw(figure, result, View(roi=position))
    figure.savefig(path, dpi=_DOTS_PER_INCH)


_WRITERS = {
    ".zarr": write_store,
    ".tif": write_tiff,
    ".tiff": write_tiff,
    ".gif": write_gif,
    ".mp4": write_mp4,
    **dict.fromkeys(FIGURE_SUFFIXES, _write_figure),
}
