"""`find_brain`: a mask to start from."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage
from skimage import filters

from ..core.chunked.blocks import Frames, spans
from ..core.errors import InputError
from ..core.feedback import compute, keeps_warnings, warn
from ..core.series import DFF, Series, single_plane
from ..prepare.saturation import highest

# The frames that are read lie in short stretches, which are spread over the movie.
_STRETCHES = 10
_STRETCH_FRAMES = (2, 20)  # the fewest and the most
_SAMPLE_VALUES = 2**26  # in all stretches together, which makes those of large frames shorter

# A pixel is saturated if it has the movie's highest value more often than both of these.
_CLIPPED = 0.05  # of its frames
_CLIPPED_BY_CHANCE = 2  # frames

_HOT = 99  # percentile of the mean image. Brighter pixels must not move the threshold.
_CONTRAST = 1.5  # bright over dark. Vignetting alone, or a vessel, makes less.
_SPECK = 0.05  # of the largest part: smaller ones are reflections, not a hemisphere


class _Survey(NamedTuple):
    """What the frames that were read show of each pixel."""

    mean: np.ndarray  # 0 where nothing was recorded
    flicker: np.ndarray  # the mean squared step between the first two frames of a stretch
    recorded: np.ndarray
    saturated: np.ndarray


@keeps_warnings
def find_brain(movie: Series) -> xr.DataArray:
    """Propose a mask of the brain in a raw wide-field movie.

    The brain is what is bright, by Otsu's threshold, with the vessels in it and without stray
    specks or saturated pixels. Bright skull or cement cannot be told from it, so look at the mask.

    Parameters
    ----------
    movie
        Raw frames of one plane and channel, as (time, y, x). At most 200 of them are read.

    Returns
    -------
    xarray.DataArray
        True on the brain, as (y, x). `select` takes it as its ``mask``.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> light = np.full((40, 40), 10)
    >>> light[10:30, 5:35] = 1000
    >>> movie = np.random.default_rng(0).poisson(light, (100, 40, 40))
    >>> int(fr.find_brain(movie).sum())
    600
    """
    movie = single_plane(movie)
    if movie.attrs.get("units") == DFF:
        raise InputError("movie is ΔF/F, which has no brightness left. Pass the raw movie.")
    survey = _survey(movie.data)
    if not survey.recorded.any():
        raise InputError("movie holds only NaN in the frames that were read. Check its mask.")
    usable = survey.recorded & ~survey.saturated
    if not usable.any():
        raise InputError("movie is saturated or constant in every pixel. Check its channel.")

    mask = _bright(survey, usable) & usable
    frame = movie.isel(time=0, drop=True)
    return xr.DataArray(mask, frame.coords, frame.dims, name="mask")


def _stretches(movie: Frames) -> Iterator[np.ndarray]:
    """A few short stretches from all over the movie, one at a time."""
    length = np.clip(_SAMPLE_VALUES // (_STRETCHES * movie[0].size), *_STRETCH_FRAMES)
    parts = spans(len(movie), max(length, math.ceil(len(movie) / _STRETCHES)))
    for i, (start, _) in enumerate(parts):
        stretch = movie[start : start + length]
        if isinstance(stretch, da.Array):
            (stretch,) = compute("Finding the brain", stretch, part=(i, len(parts)))
        yield np.asarray(stretch)


def _survey(movie: Frames) -> _Survey:
    """Read the `_stretches`.

    The flicker is a mean of squares and not the median step of `core.noise`, so that it can be
    added up a stretch at a time.
    """
    count, total, step_count, squared_steps = np.zeros((4, *movie.shape[1:]))
    frames = 0
    top = -np.inf
    at_top = np.zeros(movie.shape[1:], int)
    for stretch in _stretches(movie):
        frames += len(stretch)
        known = np.isfinite(stretch)
        count += known.sum(axis=0)
        total += np.where(known, stretch, 0).sum(axis=0, dtype=float)
        if len(stretch) > 1:
            both = known[0] & known[1]
            step_count += both
            squared_steps[both] += (stretch[1][both].astype(float) - stretch[0][both]) ** 2
        own_top = highest(stretch)
        if own_top > top:
            top = own_top
            at_top[:] = 0
        at_top += np.sum(stretch == top, axis=0)
    return _Survey(
        mean=total / np.maximum(count, 1),
        flicker=squared_steps / np.maximum(step_count, 1),
        recorded=count > 0,
        saturated=at_top > max(_CLIPPED * frames, _CLIPPED_BY_CHANCE),
    )


def _bright(survey: _Survey, usable: np.ndarray) -> np.ndarray:
    """The large bright parts of the mean, with their holes filled; or all of an even image."""
    values = survey.mean[usable]
    values = np.minimum(values, np.percentile(values, _HOT))
    # The square root lowers the threshold towards the surround, so dim edges of the brain stay.
    darkest = values.min()
    roots = np.sqrt(values - darkest)
    above = roots > filters.threshold_otsu(roots)
    if not _stands_out(above, values, survey.flicker[usable]):
        warn("movie has no clearly dark surround, so the mask is the whole frame. Edit it by hand.")
        return usable
    # Across an empty stretch of the histogram, Otsu's threshold would hug the dark side.
    halfway = (roots[above].mean() + roots[~above].mean()) / 2
    bright = _bridged(survey.mean > darkest + halfway**2)
    parts, _ = ndimage.label(bright)
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    return ndimage.binary_fill_holes(sizes[parts] >= _SPECK * sizes.max())


def _stands_out(above: np.ndarray, mean: np.ndarray, flicker: np.ndarray) -> bool:
    """Whether the pixels ``above`` the threshold get `_CONTRAST` times the light of the others.

    A detector's offset hides that in their mean, but not in their flicker. That grows with the
    light if it is shot noise, and at most with its square, if it is signal.
    """
    if not above.any():
        return False
    if mean[above].mean() >= _CONTRAST * mean[~above].mean():
        return True
    return bool(np.median(flicker[above]) > _CONTRAST**2 * np.median(flicker[~above]))


def _bridged(mask: np.ndarray) -> np.ndarray:
    """The mask, closed across thin vessels."""
    margin = 2  # so that the closing does not eat into the frame's edge
    closed = ndimage.binary_closing(np.pad(mask, margin, mode="edge"), np.ones((3, 3)))
    return closed[margin:-margin, margin:-margin]
