"""Plots and pictures of spike rates."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..spikes.events import events_of_rois
from . import activity
from .cells import CellFigure, draw_cells, numbers_caption, one_cell
from .view import FIT, INACTIVE, Drawn, Picture, View, colour_limits

_EVENT_MARKS = (0.92, 1.0)  # from and to, in heights of the axes
_HEADROOM = 0.12  # above the highest rate, as a share of it, so that the marks stand clear


def draw(figure: Figure, result: xr.Dataset, view: View) -> Drawn:
    """One ROI's ΔF/F, rate and events, beside the rates of all."""
    return draw_cells(figure, result, view, CellFigure(decorate_rate=_mark_events))


def _mark_events(ax: Axes, cell: xr.Dataset) -> None:
    """A tick above the rate at the onset of each event."""
    if "event_rate" not in cell:
        return
    (events,) = events_of_rois(cell.rate)
    ax.set_ymargin(_HEADROOM)
    at_the_top = ax.get_xaxis_transform()
    ax.vlines(
        events.onset, *_EVENT_MARKS, transform=at_the_top, color=FIT, lw=0.8, label="event onsets"
    )


def caption(result: xr.Dataset, position: int) -> list[str]:
    """Whether one ROI is active, how much it fires, and how far that can be trusted."""
    cell = one_cell(result, position)
    words = {"noise_level": "noise", "expected_correlation": "expected r"}
    return [*activity.of_one_roi(cell), *numbers_caption(cell, words)]


def pictures(result: xr.Dataset) -> Iterator[Picture]:
    """The ROIs painted with their rate in each frame and with its mean, and the inactive ones
    covered; or, if they have no pixels, the rates as rows."""
    units = result.rate.attrs["units"]
    if "pixels" not in result.coords:
        yield Picture("rates", result.rate, units)
        return
    yield Picture("rate movie", result.rate, units, visible=False)
    mean = result.rate.mean("time")
    low, high = colour_limits(mean.values)
    yield Picture("mean rate", mean, units, limits=(min(low, 0), high))
    is_inactive = activity.is_inactive(result)
    if is_inactive.any():
        cover = mean.copy(data=np.where(is_inactive, 1.0, np.nan))
        yield Picture("inactive ROIs", cover, limits=(0, 1), flat_colour=INACTIVE)
