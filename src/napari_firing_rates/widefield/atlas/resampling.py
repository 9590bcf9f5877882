"""`to_atlas`: maps on the atlas's grid, where those of different animals can be averaged."""

import numpy as np
import xarray as xr
from scipy import ndimage

from ...core.errors import InputError
from ...core.feedback import with_warnings
from ...core.results import result_attrs
from .model import Atlas, check_atlas


def to_atlas(maps: xr.Dataset, atlas: Atlas) -> xr.Dataset:
    """Resample maps to the atlas's own grid, which is the same for every animal.

    Parameters
    ----------
    maps
        A result of maps, such as that of `event_response` or `retinotopy`.
    atlas
        What `align_atlas` returned for this recording.

    Returns
    -------
    xarray.Dataset
        The same variables, interpolated linearly, with NaN where the recording has no value. For
        the Allen atlas, ``y`` and ``x`` are in mm behind bregma and to its right.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = np.random.default_rng(0).normal(0, 0.01, (100, 30, 40))
    >>> maps = fr.variability_map(fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=1))
    >>> atlas = fr.read_atlas(np.ones((8, 8)), landmarks={"bregma": (2, 4), "lambda": (6, 4)})
    >>> aligned = fr.align_atlas(atlas, {"bregma": (10, 20), "lambda": (22, 21)})
    >>> fr.to_atlas(maps, aligned).variability.shape
    (8, 8)
    """
    check_atlas(atlas)
    alignment = atlas.aligned()
    if not isinstance(maps, xr.Dataset) or not {"y", "x"} <= set(maps.dims) or "time" in maps.dims:
        raise InputError("maps holds no maps. Pass a result such as that of event_response.")
    if maps["y"].attrs.get("units", "pixels") != "pixels":
        raise InputError("maps is on an atlas already. Pass the maps of the recording.")
    height, width = atlas.labels.shape
    places = alignment.to_recording(np.arange(width) + 1j * np.arange(height)[:, None])
    positions = np.array([_positions(places.imag, maps["y"]), _positions(places.real, maps["x"])])

    variables = {}
    for name, variable in maps.data_vars.items():
        if not {"y", "x"} <= set(variable.dims):
            continue
        images = variable.transpose(..., "y", "x")
        order = 1  # linear interpolation
        if variable.attrs.get("colours") == "cyclic":
            order = 0  # the nearest pixel, since angles do not average
        stack = images.values.reshape(-1, *images.shape[-2:])
        values = np.array([_resampled(image, positions, order) for image in stack])
        if name == "field_sign" and alignment.mirrored:
            values = -values
        variables[name] = (
            images.dims,
            values.reshape(*images.shape[:-2], height, width),
            variable.attrs,
        )

    coords = {name: own for name, own in maps.coords.items() if not {"y", "x"} & set(own.dims)}
    attrs = result_attrs(maps, "maps", **atlas.settings())
    for of_the_recording in ("binning", "pixel_size"):
        attrs.pop(of_the_recording, None)
    if atlas.pixel_size:
        attrs["pixel_size"] = [atlas.pixel_size, atlas.pixel_size]
    return with_warnings(xr.Dataset(variables, coords | _grid(atlas), attrs), list(atlas.warnings))


def _positions(places: np.ndarray, centres: xr.DataArray) -> np.ndarray:
    """Places in the recording's pixels, as positions along an axis of the maps."""
    first = float(centres[0])
    step = 1.0
    if len(centres) > 1:
        step = float(centres[1]) - first
    return (places - first) / step


def _resampled(image: np.ndarray, positions: np.ndarray, order: int) -> np.ndarray:
    """The image at these positions, from the pixels that have a value; NaN outside those."""

    def at_positions(values: np.ndarray, order: int) -> np.ndarray:
        """The values interpolated there, with 0 beyond their edges."""
        return ndimage.map_coordinates(values, positions, float, order=order, mode="grid-constant")

    known = np.isfinite(image)
    total = at_positions(np.where(known, image, 0), order)
    weight = at_positions(known, order)
    return np.where(at_positions(known, 0) > 0, total / np.maximum(weight, 1e-300), np.nan)


def _grid(atlas: Atlas) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
    """The coordinates y and x: in mm from bregma if that can be, and else the atlas's pixels."""
    grid = {}
    for axis, (dim, size) in enumerate(zip(("y", "x"), atlas.labels.shape, strict=True)):
        if atlas.pixel_size and "bregma" in atlas.landmarks:
            pixels = np.arange(size) - atlas.landmarks["bregma"][axis]
            grid[dim] = (dim, pixels * atlas.pixel_size / 1000, {"units": "mm"})
        else:
            grid[dim] = (dim, np.arange(size, dtype=float), {"units": "atlas pixels"})
    return grid
