"""`summary_images`: still pictures of a movie to draw ROIs on."""

import dask.array as da
import numba
import numpy as np
import xarray as xr

from ..core.chunked import blocks
from ..core.feedback import compute, keeps_warnings
from ..core.results import result_attrs
from ..core.series import Series
from .planes import plane_or_volume, planes_of

_NEIGHBOURS = ((0, 1), (1, -1), (1, 0), (1, 1))  # with their mirror images, all eight
_FRAMES_AT_ONCE = 64  # at least, so that the sums are much smaller than the frames
_STRIP = 4096  # pixels whose sums stay in the processor's cache while all frames are added

# A variance under this share of the mean square is the rounding of float64 sums of a constant.
_CONSTANT = 1e-11

# The images that `_sums` gives. A missing value counts as 0 in them. Each of the four from
# _PRODUCTS on is about a pair of pixels, and stands once for each of _NEIGHBOURS.
_COUNT = 0
_TOTAL = 1
_SQUARES = 2
_PRODUCTS = 3
_OWN_ALONE = _PRODUCTS + len(_NEIGHBOURS)  # the pixel's total while its neighbour is missing
_OTHER_ALONE = _OWN_ALONE + len(_NEIGHBOURS)  # the neighbour's total while the pixel is missing
_NEITHER = _OTHER_ALONE + len(_NEIGHBOURS)  # the frames in which both are missing
_MAXIMUM = _NEITHER + len(_NEIGHBOURS)

_DESCRIPTIONS = {
    "mean": {"long_name": "Mean", "colours": "grey"},
    "maximum": {"long_name": "Maximum", "colours": "grey"},
    "correlation": {"long_name": "Local correlation", "colours": "sequential"},
}


@keeps_warnings
def summary_images(movie: Series) -> xr.Dataset:
    """The mean, maximum and local correlation images of a movie, from one pass.

    Parameters
    ----------
    movie
        One channel, with dims (time, y, x) or (time, plane, y, x).

    Returns
    -------
    ``mean``, ``maximum`` and ``correlation``, for each plane. The correlation is each pixel's with
    its eight neighbours, averaged. Active cells stand out in it. A missing value counts there as
    its pixel's mean.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> movie = np.arange(5.0)[:, None, None] * np.ones((4, 4))  # all pixels rise together
    >>> images = fr.summary_images(movie)
    >>> {name: image[0, 0].item() for name, image in images.items()}
    {'mean': 2.0, 'maximum': 4.0, 'correlation': 1.0}
    """
    movie = plane_or_volume(movie)
    (sums,) = compute("Summarising", [_lazy_sums(plane.frames) for plane in planes_of(movie)])
    planes = [_images(own, len(movie)) for own in sums]
    variables = {}
    for name, description in _DESCRIPTIONS.items():
        images = np.array([plane[name] for plane in planes], np.float32)
        variables[name] = (movie.dims[1:], images.reshape(movie.shape[1:]), description)
    return xr.Dataset(variables, still_coords(movie), result_attrs(movie, "maps"))


def still_coords(movie: xr.DataArray) -> dict:
    """The coordinates of the movie's axes, apart from time."""
    return {dim: movie[dim].variable for dim in movie.dims[1:] if dim in movie.coords}


def mean_image(movie: xr.DataArray) -> da.Array:
    """Each pixel's mean over the frames in which it is not missing, lazily."""
    frames = blocks.lazy(movie.data)
    known = da.isfinite(frames)
    count = known.sum(axis=0, dtype=np.int32)
    total = da.where(known, frames, 0).sum(axis=0, dtype=float)
    return (total / da.where(count > 0, count, np.nan)).astype(np.float32)


def _lazy_sums(frames: da.Array) -> da.Array:
    """`_sums` over the whole movie."""
    length = blocks.block_length(frames)
    frames = frames.rechunk({0: length * max(1, _FRAMES_AT_ONCE // length)})
    chunks = (1, _MAXIMUM + 1, *frames.shape[1:])
    parts = frames.map_blocks(_block_sums, new_axis=1, chunks=chunks, meta=np.empty((0, 0, 0, 0)))
    # Joined two at a time, few blocks' sums wait in memory.
    return da.reduction(
        parts,
        _as_they_are,
        _joined,
        axis=0,
        dtype=float,
        split_every=2,
        concatenate=False,
        meta=np.empty((0, 0, 0)),
    )


def _as_they_are(sums: np.ndarray, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    """The first stage of dask's reduction, which has nothing to do."""
    return sums


def _joined(parts: list[np.ndarray], axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    """The sums of several stretches together, as dask's reductions ask for them."""
    first, *others = parts
    sums = first.copy()
    for other in others:
        sums[:, :_MAXIMUM] += other[:, :_MAXIMUM]
        sums[:, _MAXIMUM] = np.fmax(sums[:, _MAXIMUM], other[:, _MAXIMUM])
    if keepdims:
        return sums
    return sums[0]


def _images(sums: np.ndarray, frames: int) -> dict[str, np.ndarray]:
    """One plane's images, from its sums."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[_TOTAL] / sums[_COUNT]
        scatter = sums[_SQUARES] - mean * sums[_TOTAL]
        spread = np.sqrt(np.where(scatter > _CONSTANT * sums[_SQUARES], scatter, np.nan))
        correlations = []
        for i, (dy, dx) in enumerate(_NEIGHBOURS):
            correlation = _joint_scatter(sums, frames, i) / (spread * _beside(spread, dy, dx))
            correlations += [correlation, _beside(correlation, -dy, -dx)]
        known = np.isfinite(correlations)
        return {
            "mean": mean,
            "maximum": sums[_MAXIMUM],
            "correlation": np.sum(correlations, axis=0, where=known) / known.sum(axis=0),
        }


def _joint_scatter(sums: np.ndarray, frames: int, neighbour: int) -> np.ndarray:
    """Σ (own − its mean) · (other − its mean), over the frames that both pixels have."""
    offset = _NEIGHBOURS[neighbour]
    own_mean = sums[_TOTAL] / sums[_COUNT]
    other_mean = _beside(own_mean, *offset)
    own_total = sums[_TOTAL] - sums[_OWN_ALONE + neighbour]
    other_total = _beside(sums[_TOTAL], *offset) - sums[_OTHER_ALONE + neighbour]
    either = frames - sums[_NEITHER + neighbour]
    both = sums[_COUNT] + _beside(sums[_COUNT], *offset) - either
    products = sums[_PRODUCTS + neighbour]
    return products - other_mean * own_total - own_mean * (other_total - both * other_mean)


def _beside(image: np.ndarray, dy: int, dx: int) -> np.ndarray:
    """The image's value at (y + dy, x + dx)."""
    height, width = image.shape
    padded = np.pad(image, 1, constant_values=np.nan)
    return padded[1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]


def _block_sums(block: np.ndarray) -> np.ndarray:
    """`_sums` of one block, as (1, sum, y, x)."""
    width = block.shape[2]
    offsets = np.array([dy * width + dx for dy, dx in _NEIGHBOURS])
    return _sums(blocks.as_columns(block), offsets).reshape(1, -1, *block.shape[1:])


@numba.njit(nogil=True, cache=True)
def _sums(frames: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The sums over time that the images are made from, as (sum, pixel).

    ``offsets`` lead from a pixel to its neighbours. Those beyond an edge are never used.
    """
    sums = np.zeros((_MAXIMUM + 1, frames.shape[1]))
    for start in range(0, frames.shape[1], _STRIP):
        _sum_strip(sums, frames, offsets, start)
    _sum_gaps(sums, frames, offsets)
    return sums


@numba.njit(nogil=True, cache=True)
def _sum_strip(sums: np.ndarray, frames: np.ndarray, offsets: np.ndarray, start: int) -> None:
    """Fill in the sums up to the products, and the maximum, for the strip from ``start`` on.

    Choices within an expression let the compiler vectorise.
    """
    count = sums[_COUNT, start : start + _STRIP]
    total = sums[_TOTAL, start:]
    squares = sums[_SQUARES, start:]
    maximum = sums[_MAXIMUM, start : start + _STRIP]
    maximum[:] = -np.inf
    values = np.zeros(_STRIP + offsets.max())
    for frame in frames:
        strip = frame[start : start + len(values)]
        for p in range(len(strip)):
            values[p] = strip[p] if np.isfinite(strip[p]) else 0
        for p in range(len(count)):
            known = np.isfinite(strip[p])
            count[p] += known
            maximum[p] = max(maximum[p], strip[p]) if known else maximum[p]
        for p in range(len(count)):
            total[p] += values[p]
            squares[p] += values[p] * values[p]
        for i, offset in enumerate(offsets):
            products = sums[_PRODUCTS + i, start:]
            other = values[offset:]
            for p in range(len(count)):
                products[p] += values[p] * other[p]
    maximum[count == 0] = np.nan


@numba.njit(nogil=True, cache=True)
def _sum_gaps(sums: np.ndarray, frames: np.ndarray, offsets: np.ndarray) -> None:
    """Fill in the sums of the pairs in which a pixel is missing, once the others are there."""
    count = sums[_COUNT]
    beyond = np.zeros(offsets.max())
    # Pixels that have no value at all, as under a mask, are dealt with for all frames at once.
    values = np.append(sums[_TOTAL], beyond)
    missing = np.append(len(frames) - count, beyond)
    _add_gaps(sums, np.flatnonzero(count == 0), values, missing, offsets)

    gappy = np.flatnonzero((count > 0) & (count < len(frames)))
    if not len(gappy):
        return
    for frame in frames:
        for p in range(len(frame)):
            known = np.isfinite(frame[p])
            values[p] = frame[p] if known else 0
            missing[p] = not known
        _add_gaps(sums, gappy[missing[gappy] > 0], values, missing, offsets)


@numba.njit(nogil=True, cache=True)
def _add_gaps(
    sums: np.ndarray, gaps: np.ndarray, values: np.ndarray, missing: np.ndarray, offsets: np.ndarray
) -> None:
    """Add frames that lack the pixels ``gaps`` to the sums of the pairs with one of those.

    For every pixel, ``values`` is its total in these frames, and ``missing`` how many lack it.
    """
    for i, offset in enumerate(offsets):
        for p in gaps:
            sums[_OTHER_ALONE + i, p] += values[p + offset]
            sums[_NEITHER + i, p] += missing[p + offset]
            if p >= offset:
                sums[_OWN_ALONE + i, p - offset] += values[p - offset]
