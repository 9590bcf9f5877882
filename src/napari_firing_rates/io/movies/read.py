"""`read_movie`: a recording's files as one lazy array."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...core.clock import with_frame_rate
from ...core.errors import InputError, count, listed, number
from ...core.feedback import keeps_warnings
from ...core.units import Count, Hertz, Index
from ..files import (
    ARRAY_SUFFIXES,
    INDEX_SUFFIXES,
    PathLike,
    existing,
    explained,
    in_natural_order,
    name_unused,
    tiffs_in,
)
from .arrays import array_layout
from .assemble import assemble
from .frames import first_numbers
from .interleaving import doubt_interleaving
from .layout import MISSING_FRAME, Layout, Request, joined
from .microscopes import bruker, micromanager, ome, plain, scanimage, thorimage
from .svd import is_svd_folder, read_svd

# Each gives a layout, or None if the files are not its microscope's.
_MICROSCOPES = (bruker.read, thorimage.read, scanimage.read, micromanager.read, ome.read)


@keeps_warnings
def read_movie(
    path: PathLike | Sequence[PathLike],
    *,
    frame_rate: Hertz | None = None,
    planes: Count | None = None,
    channels: Count | None = None,
    trials: bool | None = None,
    variable: str | None = None,
    time_axis: Index | None = None,
) -> xr.DataArray:
    """Open a movie. Its pixels are read only when they are needed.

    Parameters
    ----------
    path
        A TIFF, HDF5, NWB, .mat or .npy file, a list of them, or a folder of TIFFs. Any one file of
        a microscope's set opens the whole set. Other files are joined in time, in the natural order
        of their names. A folder with U.npy and SVT.npy is a movie in SVD form.
    frame_rate
        For each plane and channel. Overrides the file, but keeps the pauses that it records.
    planes
        How many planes are interleaved. Overrides the file.
    channels
        How many channels or lights are interleaved, within each plane. Overrides the file.
    trials
        Whether each file is a separate trial, across whose ends nothing is deconvolved.
    variable
        Which array of an HDF5, NWB or .mat file holds the movie, if there are several.
    time_axis
        Which axis of that array is time. By default the last in a .mat file, and else the first.

    Returns
    -------
    xarray.DataArray
        A dask-backed array with dims (time, [plane], [channel], y, x) and the coordinate ``frame``.
        It has ``time`` and ``attrs["frame_rate"]`` only if the rate is known, and ``trial`` if
        there are several.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import tifffile
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> tifffile.imwrite(folder / "movie.tif", np.zeros((40, 16, 24), "uint16"))
    >>> movie = fr.read_movie(folder / "movie.tif", channels=2, frame_rate=10)
    >>> dict(movie.sizes)
    {'time': 20, 'channel': 2, 'y': 16, 'x': 24}
    >>> movie["time"].values[:3].tolist()
    [0.0, 0.1, 0.2]
    """
    given = _given_paths(path)
    if frame_rate is not None:
        frame_rate = number("frame_rate", frame_rate, above=0)
    if is_svd_folder(given[0]):
        name_unused(
            f"{given[0].name} is in SVD form",
            planes=None if planes == 1 else planes,
            trials=trials or None,
            variable=variable,
            time_axis=time_axis,
        )
        movie = read_svd(given[0], channels)
    else:
        layout = _layout(given, variable, time_axis, force=planes is not None)
        _override(layout, planes, channels, trials)
        movie = assemble(layout)
        if channels != 1 and "plane" not in movie.dims:
            doubt_interleaving(movie, layout.files[0].path)
        if trials and "trial" not in movie.coords:
            name_unused("there are not several files that could be trials", trials=trials)
    if frame_rate is not None:
        movie = with_frame_rate(movie, frame_rate)
    movie.attrs["source"] = [str(file) for file in given]
    return movie


def _given_paths(path: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = path if isinstance(path, list | tuple) else [path]
    if not paths:
        raise InputError("path is an empty list. Give the recording's files.")
    return [existing(one) for one in paths]  # type: ignore[arg-type]


def _layout(
    given: list[Path], variable: str | None, time_axis: int | None, *, force: bool
) -> Layout:
    """How the files' frames make up a movie."""
    if any(path.is_file() and path.suffix.lower() in ARRAY_SUFFIXES for path in given):
        if given[0].suffix.lower() == ".npy":
            name_unused(f"{given[0].name} holds only one array", variable=variable)
        parts = [array_layout(path, variable, time_axis) for path in in_natural_order(given)]
        return joined(parts, given[0].parent)
    name_unused(f"{given[0].name} holds no named arrays", variable=variable, time_axis=time_axis)
    requests = _requests(given, force=force)
    sets = [_microscope_layout(request) for request in requests]
    if all(sets):
        return joined([layout for layout in sets if layout], requests[0].folder.parent)
    if any(sets):
        raise InputError(
            f"{listed(request.folder for request in requests)} hold recordings of different "
            "programs. Open one at a time."
        )
    files = [file for request in requests for file in request.files]
    with explained(files[0] if files else requests[0].folder):
        return plain.read(requests[0], files)


def _microscope_layout(request: Request) -> Layout | None:
    with explained(request.files[0] if request.files else request.folder):
        return next(filter(None, (read(request) for read in _MICROSCOPES)), None)


def _requests(given: list[Path], *, force: bool) -> list[Request]:
    """A request for each folder, since the files of a microscope's set lie in one."""
    files: dict[Path, list[Path]] = {}
    indexes: dict[Path, list[Path]] = {}
    for path in in_natural_order(given):
        if path.is_dir():
            found = _tiffs_under(path)
            folder = found[0].parent if found else path
        elif path.suffix.lower() in INDEX_SUFFIXES:
            folder = path.parent
            found = tiffs_in(folder)
            indexes.setdefault(folder, []).append(path)
        else:
            folder = path.parent
            found = [path]
        files.setdefault(folder, []).extend(found)
    only_index = {folder: paths[0] for folder, paths in indexes.items() if len(paths) == 1}
    return [
        Request.of(in_natural_order(found), folder, force=force, index=only_index.get(folder))
        for folder, found in files.items()
    ]


def _tiffs_under(folder: Path) -> list[Path]:
    """The folder's TIFFs; or if it has none, and no XML, those of its only subfolder."""
    files = tiffs_in(folder)
    if files or any(folder.glob("*.xml")):
        return files
    inner = [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")]
    return tiffs_in(inner[0]) if len(inner) == 1 else []


def _override(
    layout: Layout, planes: int | None, channels: int | None, trials: bool | None
) -> None:
    """Put the user's counts in place of the file's."""
    frames_before = layout.per_time_point
    if planes is not None and count("planes", planes) != layout.planes:
        layout.planes = planes
        layout.flyback = 0
        layout.repeats = 1
    if channels is not None:
        layout.channels = count("channels", channels)
    if layout.per_time_point != frames_before:
        layout.frame_numbers = None
    if layout.frame_rate:
        layout.frame_rate *= frames_before / layout.per_time_point
    if trials is not None:
        layout.trials = _file_of_each_frame(layout) if trials else None


def _file_of_each_frame(layout: Layout) -> np.ndarray:
    """For each frame, the file in which its time point begins. A lost one goes with the last."""
    sequence = layout.frames_in_order()
    owners = np.searchsorted(first_numbers(layout.files), sequence, "right") - 1
    if layout.sequence is None:
        return owners
    owners = np.where(sequence == MISSING_FRAME, 0, owners)[:: layout.per_time_point]
    return np.repeat(np.maximum.accumulate(owners), layout.per_time_point)[: len(sequence)]
