"""The table of the kinds of result: for each, its layers, its plots and its exports."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..core.results import kind_of
from ..io.results.tables import ADDED_TO_SPIKES
from ..plots import activity, maps, motion, quality, spikes, tuning, widefield
from ..plots.cells import with_roi_axis
from ..plots.view import Drawn, Picture, View
from . import roi_numbers

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
_STILL = (".zarr", ".csv", ".tif", ".tiff", ".nwb", *FIGURE_SUFFIXES)
_MOVING = (*_STILL, ".gif", ".mp4")


@dataclass(frozen=True)
class Kind:
    """All that is done differently for one kind of result."""

    title: str

    pictures: Callable[[xr.Dataset], Iterable[Picture]]
    """Its layers, from the lowest."""

    draw: Callable[[Figure, xr.Dataset, View], Drawn]
    """Its plots, into an empty figure: the same in the plot dock and in a saved file."""

    suffixes: tuple[str, ...]
    """The formats that it can be saved in."""

    main_variable: Callable[[xr.Dataset], str] = lambda result: "rate"
    """What a table has a row for each value of."""

    is_series: bool = False
    """Whether that variable is the rate over time, which NWB keeps as a series and not a table."""

    numbers: Callable[[xr.Dataset, int], list[str]] = lambda result, position: []
    """What a caption says of the ROI at a position."""

    overview: Callable[[xr.Dataset], str] = lambda result: ""
    """What is said of all its ROIs when a run ends."""

    up_to_date: Callable[[xr.Dataset], xr.Dataset] = lambda result: result
    """The result without any number that slicing has left stale."""

    added_columns: tuple[str, ...] = ()
    """Those that its tidy table gained after it was released, and so has last."""

    has_traces: Callable[[xr.Dataset], bool] = lambda result: False
    """Whether it is of ROIs, which then get a layer of their own and can be selected."""

    rois_title: str = "ROIs"
    """Of that layer."""

    page: tuple[float, float] = (13, 4)
    """The width and height of its saved figure, in inches."""


KINDS = {
    "spikes": Kind(
        "Spike rates",
        spikes.pictures,
        spikes.draw,
        _MOVING,
        is_series=True,
        numbers=spikes.caption,
        overview=activity.of_all_rois,
        up_to_date=roi_numbers.up_to_date,
        added_columns=ADDED_TO_SPIKES,
        has_traces=lambda result: True,
        rois_title="spike ROIs",
    ),
    "direct": Kind(
        "Tuning",
        tuning.pictures,
        tuning.draw,
        _MOVING,
        main_variable=tuning.estimate_name,
        numbers=tuning.caption,
        has_traces=lambda result: True,
        rois_title="tuning ROIs",
    ),
    "widefield": Kind(
        "Wide-field rates",
        widefield.pictures,
        widefield.draw,
        _MOVING,
        is_series=True,
        numbers=widefield.caption,
        has_traces=lambda result: not widefield.is_movie(result),
        rois_title="regions",
    ),
    "regions": Kind(
        "Rates of regions",
        widefield.pictures,
        widefield.draw_regions,
        _MOVING,
        is_series=True,
        has_traces=lambda result: True,
        rois_title="regions",
    ),
    "maps": Kind("Maps", maps.pictures, maps.draw, _STILL, main_variable=maps.main_variable),
    "motion": Kind("Motion", maps.pictures, motion.draw, (".zarr", ".tif", *FIGURE_SUFFIXES)),
    "quality": Kind(
        "Quality report",
        lambda result: (),
        lambda figure, result, view: Drawn(quality.draw_page(figure, result)),
        (".zarr", ".csv", *FIGURE_SUFFIXES),
        main_variable=lambda result: "noise_level" if "roi" in result.dims else "brightness",
        page=quality.PAGE,
    ),
}


def kind_entry(result: xr.Dataset) -> Kind:
    """The table's entry for a result, or an error for anything else."""
    name = kind_of(result)
    if name not in KINDS:
        raise InputError(
            f"result is of the kind {name!r}, which this release does not know. "
            "Upgrade napari-firing-rates."
        )
    return KINDS[name]


def for_showing(result: xr.Dataset) -> xr.Dataset:
    """The result as its pictures take it: up to date, and if of traces with the dim ``roi``."""
    kind = kind_entry(result)
    result = kind.up_to_date(result)
    if kind.has_traces(result):
        return with_roi_axis(result)
    return result


def overview(result: xr.Dataset) -> str:
    """A line on all the ROIs of a finished run; empty for a kind that has none to give."""
    return kind_entry(result).overview(for_showing(result))


def caption(result: xr.Dataset, position: int = 0) -> str:
    """A line of the numbers that belong to a result, or to its ROI at that position."""
    return "  ·  ".join(kind_entry(result).numbers(result, position))


def liveliest(result: xr.Dataset) -> int:
    """The position of the ROI that is most worth a first look."""
    if "roi" not in result.dims or not kind_entry(result).has_traces(result):
        return 0
    size = result.peak_rate if "peak_rate" in result else result.rate.std("time")
    return int(np.argmax(np.nan_to_num(size.values)))
