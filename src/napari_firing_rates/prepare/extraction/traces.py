"""`extract_traces`: the fluorescence of every ROI in every frame."""

from dataclasses import replace
from typing import Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ...core import clock
from ...core.errors import InputError, listed, number
from ...core.feedback import compute, keeps_warnings, progress, warn
from ...core.provenance import cell_model_of
from ...core.rois import Rois, RoiSet, as_roiset
from ...core.series import Series
from ...core.units import Hertz
from ..condensed import condense
from ..planes import is_volume, plane_or_volume, planes_of, usable_frames
from ..saturation import SATURATED_VALUES
from ..sources import ASSUMED_FRAME_RATE
from .neuropil import own_fluorescence, timing_of
from .roi_means import region_means
from .surrounds import surrounds
from .unmixing import unmix

_STAGE = "Extracting traces"


class _Extracted(NamedTuple):
    """The traces of one plane, as (time, roi)."""

    raw: np.ndarray
    cleaned: np.ndarray
    saturated: np.ndarray  # for each ROI


@keeps_warnings
def extract_traces(
    movie: Series,
    rois: Rois,
    *,
    frame_rate: Hertz | None = None,
    neuropil: float | Literal["auto"] = 0.0,
) -> xr.DataArray:
    """The fluorescence of each ROI, with dims (time, roi).

    Parameters
    ----------
    movie
        One channel, with dims (time, y, x) or (time, plane, y, x).
    rois
        A label image, a stack of masks, or what `read_rois` or `find_cells` returns. In a volume,
        each ROI is measured in its own plane; ROIs without one are measured in every plane.
    frame_rate
        Frames a second, if the movie carries none. The traces can be extracted without one.
    neuropil
        "auto" gives each ROI's own fluorescence, free of neuropil and of overlapping neighbours,
        and uses suite2p's pixel weights if the ROIs have them. A number subtracts that fraction of
        each ROI's surround from the plain mean of its pixels: 0 is none, and 0.7 is common.

    Returns
    -------
    Traces in the movie's counts. Missing (NaN) pixels are left out. The coordinate ``saturated``
    marks ROIs that reach the detector's limit. Unless ``neuropil`` is 0, ``raw`` is the plain mean
    and ``removed`` is what was taken from it.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> cell = np.zeros((30, 30), bool)
    >>> cell[10:18, 10:18] = True
    >>> glow = 20 * np.sin(np.arange(200) / 5)  # neuropil, which covers a silent cell too
    >>> movie = 100 + 50 * cell + glow[:, None, None]
    >>> traces = fr.extract_traces(movie, cell, frame_rate=10, neuropil="auto")
    >>> print(f"SD {traces.raw.std():.0f} before, {traces.std():.0f} after")
    SD 14 before, 1 after
    """
    if isinstance(neuropil, str) and neuropil != "auto":
        raise InputError(f'neuropil is {neuropil!r}. Give "auto", or a number such as 0 or 0.7.')
    if not isinstance(neuropil, str):
        neuropil = number("neuropil", neuropil, at_least=0)
    movie = clock.on_the_clock(plane_or_volume(movie), frame_rate)
    found_with = cell_model_of(rois)
    rois = _placed(rois, movie)

    raw = np.empty((len(movie), len(rois)))
    cleaned = raw
    if neuropil:
        cleaned = np.empty_like(raw)
    saturated = _clipped_before_registration(movie, rois)
    for plane in planes_of(movie):
        positions = _positions_in(plane.number, rois, movie)
        if not positions:
            continue
        if neuropil == "auto":
            found = _unmixed(plane.frames, rois.subset(positions), movie)
        else:
            found = _less_surround(plane.frames, rois.subset(positions), neuropil)
        raw[:, positions] = found.raw
        cleaned[:, positions] = found.cleaned
        saturated[positions] |= found.saturated
    if saturated.any():
        warn(
            "These ROIs have saturated pixels, so their largest transients are cut off: "
            f"{listed(np.array(rois.names)[saturated])}."
        )

    coords = _coords_in_time(movie, rois) | rois.coords() | {"saturated": ("roi", saturated)}
    if neuropil:
        coords["raw"] = (("time", "roi"), raw, {"long_name": "Raw fluorescence"})
        coords["removed"] = (("time", "roi"), raw - cleaned, {"long_name": "Neuropil removed"})
    attrs = movie.attrs | found_with | {"neuropil": neuropil}
    return xr.DataArray(cleaned, coords, ("time", "roi"), attrs=attrs)


def _placed(rois: Rois, movie: xr.DataArray) -> RoiSet:
    """The ROIs that lie in the movie; in a volume, each with its plane."""
    height, width = movie.shape[-2:]
    if not is_volume(movie):
        return _in_single_plane(as_roiset(rois, (height, width)), movie)
    numbers = [plane.number for plane in planes_of(movie)]
    rois = as_roiset(rois, (height, width), planes=len(numbers))
    if rois.planes is not None:
        return _in_planes(rois, numbers)
    return replace(
        rois.subset(list(range(len(rois))) * len(numbers)),
        names=[f"{plane}-{name}" for plane in numbers for name in rois.names],
        planes=[plane for plane in numbers for _ in rois.names],
    )


def _positions_in(plane: int, rois: RoiSet, movie: xr.DataArray) -> list[int]:
    """Which of the placed ROIs are measured in a plane."""
    if is_volume(movie):
        return rois.positions_in(plane)
    return list(range(len(rois)))


def _in_single_plane(rois: RoiSet, movie: xr.DataArray) -> RoiSet:
    """The ROIs for a movie of one plane, whichever planes they came from."""
    if rois.planes is None:
        return rois
    plane = movie.attrs.get("plane")
    if "plane" in movie.coords and movie["plane"].dtype.kind in "iu" and not movie["plane"].dims:
        plane = movie["plane"].item()
    if len(set(rois.planes)) > 1:
        if plane is None:
            raise InputError(
                f"rois lie in the planes {listed(sorted(set(rois.planes)))}, but the movie has one "
                "plane and does not say which. Pass the whole volume, or one plane's ROIs."
            )
        return _in_planes(rois, [plane])
    if plane is None or plane == rois.planes[0]:
        return rois
    warn(
        f"rois come from plane {rois.planes[0]}, but are measured in plane {plane}, which is the "
        "movie's. Check that both are the plane you meant."
    )
    return replace(rois, planes=[plane] * len(rois))


def _in_planes(rois: RoiSet, numbers: list[int]) -> RoiSet:
    """The ROIs of these planes. The others are named in a warning."""
    present = np.isin(rois.planes or [], numbers)
    if not present.any():
        raise InputError(
            f"rois lie in none of the movie's planes ({listed(numbers)}). "
            "Pass the movie that they were drawn on."
        )
    if not present.all():
        warn(
            "These ROIs lie in planes that the movie does not have, and are left out: "
            f"{listed(np.array(rois.names)[~present])}."
        )
    return rois.subset(np.flatnonzero(present).tolist())


def _of_each_roi(values: xr.DataArray, movie: xr.DataArray, rois: RoiSet) -> xr.DataArray:
    """Something that each plane has, for each ROI."""
    numbers = [plane.number for plane in planes_of(movie)]
    positions = [numbers.index(plane) for plane in rois.planes or []]
    return values.isel(plane=xr.Variable("roi", positions))


def _coords_in_time(movie: xr.DataArray, rois: RoiSet) -> dict:
    """The movie's coordinates that hold for its traces too."""
    coords = {}
    for name, values in movie.coords.items():
        if set(values.dims) <= {"time"}:
            coords[name] = values.variable
        elif is_volume(movie) and set(values.dims) <= {"time", "plane"}:
            coords[name] = _of_each_roi(values, movie, rois).variable
    return coords


def _clipped_before_registration(movie: xr.DataArray, rois: RoiSet) -> np.ndarray:
    """Which ROIs saturate by the count of `correct_motion`, whose shifted values hide it."""
    saturated = np.zeros(len(rois), bool)
    if "clipped" in movie.coords:
        images = movie["clipped"].transpose(*movie.dims[1:]).values.reshape(-1, *rois.shape)
        for plane, image in zip(planes_of(movie), images, strict=True):
            for i in _positions_in(plane.number, rois, movie):
                saturated[i] = image.flat[rois.pixels[i]].sum() >= SATURATED_VALUES
    return saturated


def _less_surround(frames: da.Array, rois: RoiSet, fraction: float) -> _Extracted:
    """Plain means, less a fraction of each ROI's surround, from one pass over the movie."""
    regions = rois.pixels
    if fraction:
        regions = rois.pixels + surrounds(rois)
    measuring = region_means(frames, regions)
    (measured,) = compute(_STAGE, measuring.lazy)
    means, saturated = measuring.split(measured)
    raw = means[:, : len(rois)]
    cleaned = raw
    if fraction:
        cleaned = raw - fraction * means[:, len(rois) :]
    return _Extracted(raw, cleaned, saturated[: len(rois)])


def _unmixed(frames: da.Array, rois: RoiSet, movie: xr.DataArray) -> _Extracted:
    """Each ROI's own fluorescence. One pass surveys the plane, and a second applies the filters."""
    frame_rate = clock.frame_rate_of(movie)
    usable = usable_frames(movie)
    filtered, levels = unmix(frames, condense(frames, usable, "Surveying"), rois, frame_rate)
    measuring = region_means(frames, rois.pixels)
    outputs, measured = compute(_STAGE, filtered, measuring.lazy)
    raw, saturated = measuring.split(measured)
    above_dark = raw - [own_levels.dark for own_levels in levels]
    timing = timing_of(movie, above_dark, frame_rate or ASSUMED_FRAME_RATE, usable)
    cleaned = np.empty_like(raw)
    for i, own_levels in enumerate(levels):
        progress("Removing neuropil", i / len(rois))
        inside, around = outputs[:, i].T
        cleaned[:, i] = own_fluorescence(inside, around, own_levels, timing)
    return _Extracted(raw, cleaned, saturated)
