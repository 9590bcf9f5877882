"""`correct_motion`: sub-pixel registration of each frame to the movie's own average."""

from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ...core import clock
from ...core.chunked import blocks
from ...core.errors import InputError, listed, number
from ...core.feedback import compute, keeps_warnings, warn
from ...core.results import result_attrs
from ...core.series import Series
from ...core.units import Pixels
from ..planes import is_volume, plane_or_volume, planes_of, usable_frames
from ..saturation import SATURATED_VALUES, highest, is_ceiling, merged_tallies
from ..summary import mean_image, still_coords
from .nonrigid import FieldFinder, build_finder, find_fields, warped
from .rigid import MATCH, SHIFT, build_matcher, locate, located, shifted

REFERENCE_FRAMES = 100

# How far to look for a shift
_DEFAULT_REACH_SHARE = 0.1  # of the frame's shorter side
_LEAST_DEFAULT_REACH = 8  # pixels
_SPARE_PIXELS = 2  # short of half the frame, where a shift and its opposite look the same

# A frame matches poorly if it falls this many median absolute deviations below the median match.
# That limit is kept between two shares of the median.
_POOR_DEVIATIONS = 6
_POOR_SHARES = (0.3, 0.7)


class _Registered(NamedTuple):
    """One plane, corrected."""

    frames: da.Array
    shifts: np.ndarray  # (time, y or x)
    bad: np.ndarray  # for each frame
    clipped: np.ndarray  # (y, x): how many values were at the detector's limit


@keeps_warnings
def correct_motion(
    movie: Series, *, max_shift: Pixels | None = None, rigid: bool = True
) -> xr.DataArray:
    """Find each frame's shift now, and return a movie that undoes it; lazily, if the input is lazy.

    Parameters
    ----------
    movie
        One channel, with dims (time, y, x) or (time, plane, y, x). Each plane gets its own shifts.
    max_shift
        The largest shift to look for. By default a tenth of the frame, and at least 8 pixels.
    rigid
        Move each frame as a whole. Turn it off to follow a smooth field of shifts, for tissue that
        deforms, or moves while a frame is being scanned.

    Returns
    -------
    The movie, with NaN where a frame has moved out of view. Its coordinates ``shift_y`` and
    ``shift_x`` say how far each frame had moved from the usual position, in pixels; of a field they
    are the mean. ``bad_frame`` marks frames that match poorly, as after movement in depth, or whose
    shift is at the limit. If the detector saturated, ``clipped`` counts how often in each pixel.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> scene = np.random.default_rng(0).poisson(100, (64, 64))
    >>> movie = np.array([np.roll(scene, shift, axis=1) for shift in (0, 0, 0, 3, -2)])
    >>> fr.correct_motion(movie).shift_x.values.round().astype(int)
    array([ 0,  0,  0,  3, -2])
    """
    movie = plane_or_volume(movie)
    if not isinstance(rigid, bool | np.bool_):
        raise InputError(f"rigid is {rigid!r}. Give True or False.")
    reach = _reach(max_shift, min(movie.shape[-2:]))
    usable = usable_frames(movie)
    planes = [_register(plane.frames, usable, reach, rigid) for plane in planes_of(movie)]
    bad = np.any([plane.bad for plane in planes], axis=0)
    if bad.any():
        warn(
            f"{bad.sum()} of {len(bad)} frames match the others poorly or moved over {reach} "
            f"pixels, and are marked as bad: {listed(np.flatnonzero(bad))}."
        )

    if is_volume(movie):
        data = da.stack([plane.frames for plane in planes], axis=1)
        shifts = np.stack([plane.shifts for plane in planes], axis=1)
        clipped = np.stack([plane.clipped for plane in planes])
    else:
        data, shifts, _, clipped = planes[0]
    if not isinstance(movie.data, da.Array):
        (data,) = compute("Shifting frames", data)
    if "bad_frame" in movie.coords:
        bad |= movie["bad_frame"].values.astype(bool)
    coords: dict[str, tuple] = {
        "shift_y": (movie.dims[:-2], shifts[..., 0], {"units": "pixels"}),
        "shift_x": (movie.dims[:-2], shifts[..., 1], {"units": "pixels"}),
        "bad_frame": ("time", bad),
    }
    if clipped.any():
        coords["clipped"] = (movie.dims[1:], clipped)
    settings = {"motion_max_shift": reach, "motion": "rigid"}
    if not rigid:
        settings["motion"] = "non-rigid"
    return movie.copy(data=data).assign_coords(coords).assign_attrs(settings)


@keeps_warnings
def compare_motion(movie: Series, corrected: xr.DataArray) -> xr.Dataset:
    """The mean image before and after motion correction, and the shifts, to judge it by.

    Parameters
    ----------
    movie
        What `correct_motion` was given.
    corrected
        What it returned.

    Returns
    -------
    ``mean_before`` and ``mean_after``, with the coordinates ``shift_y``, ``shift_x`` and
    ``bad_frame`` along time.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> scene = np.random.default_rng(0).poisson(100, (64, 64))
    >>> movie = np.array([np.roll(scene, shift, axis=1) for shift in (0, 0, 0, 3, -2)])
    >>> means = fr.compare_motion(movie, fr.correct_motion(movie))
    >>> print(f"Contrast {means.mean_before.std():.0f} before, {means.mean_after.std():.0f} after")
    Contrast 7 before, 10 after
    """
    movie = plane_or_volume(movie)
    if "shift_y" not in getattr(corrected, "coords", ()) or corrected.shape != movie.shape:
        raise InputError("corrected is not what correct_motion returned for movie. Pass that.")
    corrected = clock.on_the_clock(corrected, None)
    before, after = compute("Averaging", mean_image(movie), mean_image(corrected))
    dims = corrected.dims[1:]
    variables = {
        "mean_before": (dims, before, {"long_name": "Mean before correction", "colours": "grey"}),
        "mean_after": (dims, after, {"long_name": "Mean after correction", "colours": "grey"}),
    }
    in_time = {name: c.variable for name, c in corrected.coords.items() if "time" in c.dims}
    coords = still_coords(corrected) | in_time
    return xr.Dataset(variables, coords, result_attrs(corrected, "motion"))


def _reach(max_shift: float | None, side: int) -> int:
    """The whole pixels to search, which must stay under half the frame."""
    if max_shift is None:
        max_shift = max(_DEFAULT_REACH_SHARE * side, _LEAST_DEFAULT_REACH)
    wanted = round(number("max_shift", max_shift, at_least=1))
    return max(min(wanted, side // 2 - _SPARE_PIXELS), 0)


def _register(frames: da.Array, usable: np.ndarray, reach: int, rigid: bool) -> _Registered:
    """Build a reference from a sample, and measure every frame against it in one pass."""
    step = max(1, len(frames) // REFERENCE_FRAMES)
    sampled = slice(0, step * REFERENCE_FRAMES, step)
    (sample,) = compute("Sampling frames", frames[sampled].astype(np.float32))
    if usable[sampled].any():
        sample = sample[usable[sampled]]
    matcher = build_matcher(sample, reach)
    lazy_found = located(frames, matcher)
    lazy_fields = None
    if not rigid:
        found = locate(sample, matcher)
        good = ~_is_bad(found, reach)
        if good.any():
            finder = build_finder(sample[good], found[good, SHIFT], matcher)
            lazy_fields = _fields(frames, lazy_found, finder)
    del sample
    lazy_tally = _tally(frames, lazy_found)
    found, fields, tally = compute("Finding shifts", lazy_found, lazy_fields, lazy_tally)
    clipped = tally[1:].reshape(frames.shape[1:]).astype(np.uint32)
    if clipped.sum() < SATURATED_VALUES:
        clipped[:] = 0

    if fields is None:
        motion = shifts = found[:, SHIFT]
    else:
        motion = fields
        shifts = fields.mean(axis=(2, 3), dtype=float)
    by_block = [motion[start:stop] for start, stop in blocks.block_spans(frames)]
    meta = np.empty((0, 0, 0), np.float32)
    moved = blocks.map_each(_move_block, by_block, frames, chunks=frames.chunks, meta=meta)
    return _Registered(moved, shifts, _is_bad(found, reach), clipped)


def _is_bad(found: np.ndarray, reach: int) -> np.ndarray:
    """Which frames match poorly, or have a shift at the limit."""
    match = found[:, MATCH]
    typical = np.median(match)
    deviation = np.median(np.abs(match - typical))
    limits = typical * np.array(_POOR_SHARES)
    poor = match < np.clip(typical - _POOR_DEVIATIONS * deviation, *limits)
    at_limit = np.abs(found[:, SHIFT]).max(axis=1) > reach - 0.5  # It rounds to the reach.
    return poor | at_limit


def _fields(frames: da.Array, found: da.Array, finder: FieldFinder) -> da.Array:
    """`find_fields`, lazily."""
    return da.map_blocks(
        partial(_field_block, finder=finder),
        frames,
        found[..., None],
        new_axis=3,
        chunks=(frames.chunks[0], 2, *finder.grid),
        meta=np.empty((0, 0, 0, 0), np.float32),
    )


def _field_block(block: np.ndarray, found: np.ndarray, finder: FieldFinder) -> np.ndarray:
    """`find_fields` of one block, given its rows of what `locate` found."""
    return find_fields(block, found[:, SHIFT, 0], finder)


def _tally(frames: da.Array, found: da.Array) -> da.Array:
    """The tally of saturation, lazily, with a count for each pixel of the corrected movie."""
    tallies = da.map_blocks(
        _tally_block,
        frames,
        found[..., None],
        chunks=(1, 1 + frames[0].size, 1),
        meta=np.empty((0, 0, 0)),
    )
    return da.reduction(tallies[..., 0], _merged, _merged, axis=0, dtype=float, meta=np.empty(0))


def _tally_block(block: np.ndarray, found: np.ndarray) -> np.ndarray:
    """One block's tally. Its frames are moved by whole pixels, so that no value is blended."""
    tally = np.zeros(1 + block[0].size)
    top = highest(block)
    tally[0] = top
    if is_ceiling(top, block.dtype):
        clipped = np.ascontiguousarray(block == top, np.float32)
        moved = shifted(clipped, found[:, SHIFT, 0].round())
        tally[1:] = np.sum(moved == 1, axis=0).ravel()
    return tally[None, :, None]


def _merged(tallies: np.ndarray, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    """`merged_tallies`, as dask's reductions call it."""
    tally = merged_tallies(tallies)
    if keepdims:
        return tally[None]
    return tally


def _move_block(motion: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Undo each frame's shift, or its field of shifts."""
    frames = blocks.as_columns(block).reshape(block.shape)
    motion = np.ascontiguousarray(motion)
    if motion.ndim == 2:
        return shifted(frames, motion)
    return warped(frames, motion)
