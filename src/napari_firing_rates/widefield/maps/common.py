"""What every map starts from, and what it becomes."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from ...core.clock import TIE, on_the_clock
from ...core.errors import InputError
from ...core.results import result_attrs
from ...core.series import labelled
from ..deferred import checked

RATE = "ΔF/F per s"


class Map(NamedTuple):
    """An image, and how to show it."""

    values: np.ndarray
    long_name: str
    units: str
    colours: Literal["sequential", "signed", "cyclic", "grey"]


def rate_of(result: xr.Dataset) -> xr.DataArray:
    """The rate of a wide-field result, on the clock, and with its input checked."""
    check_result(result)
    return on_the_clock(labelled(checked(result).rate, "result"), None)


def frames_between(time: np.ndarray, frame_rate: float, start: float, stop: float) -> slice:
    """The frames from ``start`` to just before ``stop``, both in seconds."""
    slack = TIE / frame_rate
    first, end = np.searchsorted(time, [start - slack, stop - slack])
    return slice(first, end)


def check_result(result: xr.Dataset) -> None:
    """Raise an error for anything but a wide-field result."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("estimator") != "widefield":
        raise InputError(
            "result is not a wide-field result. Pass what deconvolve_widefield returned."
        )


def maps_result(result: xr.Dataset, maps: dict[str, Map], **settings: object) -> xr.Dataset:
    """The maps as a result of the kind "maps", on the grid of the rate movie."""
    frame = result.rate.isel(time=0, drop=True)
    variables = {}
    for name, image in maps.items():
        attrs = {"long_name": image.long_name, "units": image.units, "colours": image.colours}
        variables[name] = (frame.dims, image.values, attrs)
    return xr.Dataset(variables, frame.coords, result_attrs(result, "maps", **settings))
