"""A whole result as a zarr store, and `load`."""

import json
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from ...core.chunked import streaming
from ...core.chunked.blocks import frames_per_block
from ...core.clock import frame_rate_of
from ...core.errors import InputError
from ...core.results import kind_of
from ..atomic import check_space
from ..files import PathLike, existing
from .format_1 import from_format_1
from .places import places_of_inputs, relocated

FORMAT = "napari-firing-rates"
FORMAT_VERSION = 2


def is_result(path: Path) -> bool:
    """Whether the folder holds a saved result, of any format."""
    return _header(path).get("format") == FORMAT


def _header(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def write_store(result: xr.Dataset, path: Path) -> None:
    """Write everything to the draft that `atomic.replacing` gave. Lazy movies are streamed."""
    check_space(path.parent, result.nbytes)
    final_folder = path.absolute().parent.parent  # a draft lies one folder below its target
    stored = result.drop_encoding().assign_attrs(
        kind=kind_of(result),
        format=FORMAT,
        format_version=FORMAT_VERSION,
        input_places=places_of_inputs(result, final_folder),
    )
    if frame_rate := frame_rate_of(result):
        stored.attrs["frame_rate"] = frame_rate
    encoding = {}
    lazy: dict[str, da.Array] = {}
    for name, variable in list(stored.variables.items()):
        if name in stored.data_vars and variable.dims[:1] == ("time",):
            data, chunks = in_frame_chunks(variable.data)
            stored[name] = variable.copy(data=data)
            encoding[name] = {"chunks": chunks, "compressors": None}
            if isinstance(data, da.Array):
                lazy[str(name)] = data
        elif variable.dtype.kind in "UT":  # zarr has a specification for variable-length text only
            stored[name] = variable.astype(object).compute()
        elif variable.chunks:
            stored[name] = variable.compute()
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    stored.to_zarr(path, encoding=encoding, compute=False, **options)  # all but the lazy arrays
    # Without its header the folder is no zarr store, so a killed run leaves nothing that opens.
    header = (path / "zarr.json").rename(path / "unfinished")
    targets = [
        zarr.open_array(path / name, mode="r+").with_config({"write_empty_chunks": True})
        for name in lazy
    ]
    streaming.write("Computing and saving", list(lazy.values()), targets)
    header.rename(path / "zarr.json")


def in_frame_chunks(data: np.ndarray | da.Array) -> tuple[Any, tuple[int, ...]]:
    """The array and its chunks on disk: a few whole frames each, which a viewer plays fastest."""
    frames = min(len(data), frames_per_block(data.shape, data.dtype))
    if isinstance(data, da.Array):
        block = data.chunksize[0]
        frames = max(count for count in range(1, frames + 1) if block % count == 0)
        data = data.rechunk((block, *data.shape[1:]))
    return data, (frames, *data.shape[1:])


def load(path: PathLike) -> xr.Dataset:
    """Open a result that any release saved as ``.zarr``.

    Movies stay on disk until they are needed. If the result has moved together with its inputs,
    its attributes and settings name them where they are now.

    Parameters
    ----------
    path
        The folder that `save` wrote.

    Returns
    -------
    The result, as it was saved.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> dff = np.random.default_rng(0).normal(0, 0.01, (50, 4, 4))
    >>> rates = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=5)
    >>> fr.save(rates, folder / "rates.zarr")
    >>> result = fr.load(folder / "rates.zarr")
    >>> result.attrs["kind"], result.rate.shape
    ('widefield', (50, 4, 4))
    """
    path = existing(path)
    if not is_result(path):
        raise InputError(f"{path} is not a saved result. Give a .zarr folder that fr.save wrote.")
    version = _header(path).get("format_version")
    if version not in (1, FORMAT_VERSION):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade napari-firing-rates."
        )
    try:
        result = _opened(path)
    except Exception as error:  # zarr and its codecs have no common base of errors
        raise InputError(f"{path} is damaged ({error}). Copy it again, whole.") from error
    del result.attrs["format"], result.attrs["format_version"]
    if version == 1:
        return from_format_1(result)
    return relocated(result, result.attrs.pop("input_places", []), path.parent)


def _opened(path: Path) -> xr.Dataset:
    # Only zarr's format 3 is opened: format 2 can name a codec that unpickles.
    result = xr.open_zarr(path, zarr_format=3, consolidated=False, decode_timedelta=False)
    for name, array in zarr.open_group(path, mode="r", zarr_format=3).arrays():
        if array.nchunks_initialized < array.nchunks:
            raise ValueError(f"parts of {name} are missing")
    for name, variable in list(result.variables.items()):
        if not {"time", "y", "x"} <= set(variable.dims):
            variable.load()
        if isinstance(variable.dtype, np.dtypes.StringDType):
            result[name] = variable.astype(object)
    return result
