"""What the plots of every kind of result share: how they are asked for, and what they hand back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

# Each reads on dark and on light.
TRACE = "#4daf6a"
FIT = "#d9689f"
RATE = "#e8912d"
MUTED = "#8c8c8c"
INACTIVE = "#5b7fa6"  # a slate blue, which neither the rates' colours nor a grey movie have
OVERLAYS = ("#3d9be9", "#b07cf0", "#d6c400", "#22b8b0", "#e5534b", "#a0785a")

COLOUR_MAPS = {
    "sequential": "magma",
    "signed": "PiYG",
    "cyclic": "hsv",
    "grey": "gray",
    "ordered": "turbo",
    "evidence": "viridis",
}

Order: TypeAlias = Literal["as listed", "mean", "peak time", "similarity"]


@dataclass(frozen=True, eq=False)
class View:
    """What to show of a result."""

    roi: int = 0
    """The ROI to plot, by its position in the result."""

    overlaid: tuple[int, ...] = ()
    """Further ROIs to draw over it."""

    compared: tuple[tuple[str, xr.Dataset], ...] = ()
    """Other results with their labels. Their ROI of the same name is drawn over it."""

    events: pd.DataFrame | None = None
    """A stimulus: ``onset``, and maybe ``duration`` and ``value``. By default the result's own."""

    shade: bool = True
    """Shade the stimulus periods."""

    raster: bool = False
    """Add a panel with a row for each event, aligned to its onset."""

    order: Order = "as listed"
    """Of the heat map's rows."""

    span: tuple[float, float] | None = None
    """The seconds to show. By default all."""

    raw: bool = False
    """Add a row with the raw trace and what was removed from it, if the result has them."""


@dataclass(frozen=True, eq=False)
class Drawn:
    """The parts of a figure that a window needs to make it interactive."""

    timelines: list[Axes] = field(default_factory=list)
    """The axes with time along x, from the top."""

    heat_map: Axes | None = None

    rows: np.ndarray | None = None
    """For each row of the heat map, its ROI's position in the result."""

    again: Callable[[View], None] | None = None
    """Redraws in the same axes, which is far quicker, for a view that differs only in its ROIs,
    its compared results or its span."""


@dataclass(frozen=True, eq=False)
class Picture:
    """Something of a result that a viewer shows as a layer."""

    title: str

    values: xr.DataArray
    """Its dims say what it is. Ending in (y, x), it is an image or a stack. With ``roi`` alone or
    (time, roi), each ROI is painted with its value. (roi, row, column) is a small map for each."""

    units: str = ""

    colours: str = "sequential"
    """A key of `COLOUR_MAPS`. "signed" wants limits that are symmetric about 0."""

    limits: tuple[float, float] | None = None
    """Of the colours. By default they follow from the values."""

    visible: bool = True

    flat_colour: str | None = None
    """If given, it only marks where it has a value, in this one colour, and gets no colour bar."""

    @property
    def caption(self) -> str:
        """Its title with its unit."""
        return f"{self.title} ({self.units})" if self.units else self.title


def literal(text: object) -> str:
    """A user's text, safe from matplotlib's reading of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def axis_title(values: xr.DataArray, name: str | None = None) -> str:
    """A coordinate's or variable's own name and unit."""
    title = str(values.attrs.get("long_name") or name or values.name).replace("_", " ")
    title = title[:1].upper() + title[1:]
    units = values.attrs.get("units")
    return literal(f"{title} ({units})" if units else title)


def colour_limits(values: np.ndarray, *, signed: bool = False) -> tuple[float, float]:
    """Limits that a few outlying values do not stretch."""
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(known, [0.1, 99.9]))
    if signed:
        high = max(-low, high)
        low = -high
    return (low, high) if high > low else (low, low + 1)
