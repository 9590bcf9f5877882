"""`select`: the part of a movie to analyse."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from numbers import Integral

import dask.array as da
import numpy as np
import numpy.typing as npt
import xarray as xr

from ..core.chunked import blocks
from ..core.clock import with_frame_numbers
from ..core.errors import InputError, count
from ..core.feedback import compute, keeps_warnings
from ..core.rois import RoiSet, as_roiset
from ..core.series import Series, labelled
from ..core.units import Index, WholePixels


@keeps_warnings
def select(
    movie: Series,
    *,
    plane: Index | None = None,
    channel: Index | None = None,
    frames: tuple[int | None, int | None] | None = None,
    mask: RoiSet | xr.DataArray | npt.ArrayLike | None = None,
    binning: WholePixels = 1,
) -> xr.DataArray:
    """Pick a plane, a channel and a range of frames; mask and bin the pixels.

    Parameters
    ----------
    movie
        A movie or traces, with time first.
    plane
        The plane to keep, counted from 0.
    channel
        The channel to keep, counted from 0.
    frames
        Start and stop, counted from 0, without the stop itself. Times stay those of the recording.
    mask
        True, or any label above 0, on the pixels to keep. The others become NaN.
    binning
        Average squares of this many pixels a side, leaving out masked and missing ones.

    Returns
    -------
    The part, lazy if the movie is. ``time`` and ``frame`` are those of the recording. After
    binning, ``y`` and ``x`` give each square's centre in the original pixels.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> part = fr.select(np.ones((100, 4, 6)), frames=(20, 23), binning=2)
    >>> part.frame.values.tolist(), part.x.values.tolist()
    ([20, 21, 22], [0.5, 2.5, 4.5])
    """
    part = with_frame_numbers(labelled(movie, "movie"))
    binning = count("binning", binning)
    part = _one_of(part, "plane", plane)
    part = _one_of(part, "channel", channel)
    if frames is not None:
        part = _frame_range(part, frames)
    if mask is None and binning == 1:
        return part
    if part.ndim < 3 or binning > min(part.shape[-2:]):
        raise InputError(
            f"movie has the shape {part.shape}, which cannot be masked or binned by {binning}. "
            "Pass a movie, and a smaller binning."
        )
    shape = (part.shape[-2], part.shape[-1])
    keep = np.ones(shape, bool)
    if mask is not None:
        keep = as_roiset(mask, shape, "mask").labels() > 0
    return _binned(part, keep, binning)


def _one_of(movie: xr.DataArray, dim: str, index: int | None) -> xr.DataArray:
    """One plane or channel. A movie without that dimension has just the one."""
    if index is None:
        return movie
    size = movie.sizes.get(dim, 1)
    if not isinstance(index, Integral) or not 0 <= index < size:
        raise InputError(f"{dim} is {index!r}, but the movie has {size}. Count from 0.")
    if dim not in movie.dims:
        return movie
    return movie.isel({dim: index}).assign_attrs({dim: int(index)})


def _frame_range(movie: xr.DataArray, frames: Sequence[int | None]) -> xr.DataArray:
    """The frames from a start to a stop, either of which may be None."""
    if np.shape(frames) == (2,):  # type: ignore[arg-type]
        start, stop = frames
        if not start:
            start = 0
        if stop is None:
            stop = len(movie)
        whole = isinstance(start, Integral) and isinstance(stop, Integral)
        if whole and 0 <= start < stop <= len(movie):
            part = movie[start:stop]
            return part.assign_attrs(first_frame=int(part["frame"].values[0]))
    raise InputError(f"frames is {frames!r}. Give (start, stop) between 0 and {len(movie)}.")


def _binned(movie: xr.DataArray, keep: np.ndarray, binning: int) -> xr.DataArray:
    """The mean of the kept pixels in each square."""
    whole_frames = blocks.lazy(movie.data).rechunk({-2: -1, -1: -1})
    shape = [math.ceil(size / binning) for size in keep.shape]
    dtype = blocks.float_type(movie.dtype)
    data = whole_frames.map_blocks(
        partial(_bin_block, keep=keep, binning=binning),
        chunks=(*whole_frames.chunks[:-2], *shape),
        dtype=dtype,
        meta=np.empty((0,) * movie.ndim, dtype),
    )
    if not isinstance(movie.data, da.Array):
        (data,) = compute("Binning", data)

    image_dims = movie.dims[-2:]
    coords: dict[Hashable, xr.DataArray | np.ndarray] = {
        name: coord
        for name, coord in movie.coords.items()
        if set(coord.dims).isdisjoint(image_dims)
    }
    for dim, size in zip(image_dims, shape, strict=True):
        old = movie[dim].values
        spacing = 1
        if len(old) > 1:
            spacing = old[1] - old[0]
        coords[dim] = old[0] + spacing * (np.arange(size) * binning + (binning - 1) / 2)
    attrs = movie.attrs | {"binning": binning * movie.attrs.get("binning", 1)}
    return xr.DataArray(data, coords, movie.dims, attrs=attrs).rename(None)


def _bin_block(block: np.ndarray, keep: np.ndarray, binning: int) -> np.ndarray:
    """`_binned` for one block of frames. A square with no known pixel is NaN."""
    known = keep & np.isfinite(block)
    values = np.where(known, block, 0).astype(blocks.float_type(block.dtype))
    with np.errstate(invalid="ignore"):
        return _square_sums(values, binning) / _square_sums(known.astype(values.dtype), binning)


def _square_sums(values: np.ndarray, size: int) -> np.ndarray:
    """The sum over each square. Those at the far edges may be smaller."""
    for _ in ("rows", "columns"):
        total = values[..., ::size, :].copy()
        for first in range(1, size):
            rows = values[..., first::size, :]
            total[..., : rows.shape[-2], :] += rows
        values = total.swapaxes(-1, -2)
    return values
