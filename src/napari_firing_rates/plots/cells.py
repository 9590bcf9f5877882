"""The figure of one ROI among many: its traces, a panel of its own, and all ROIs over time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.series import DFF
from . import events, heat_map
from .view import FIT, MUTED, OVERLAYS, RATE, TRACE, Drawn, View, literal

_TIMELINE_WIDTH = 2.4  # in widths of a side panel
_MOST_POINTS = 4000  # A longer line is drawn by its extremes, which looks the same on any screen.
_PAUSE = 2.5  # frame intervals without a sample, across which no line is drawn


class Overlay(NamedTuple):
    """A cell that is drawn over the plotted one."""

    label: str
    cell: xr.Dataset
    colour: str


@dataclass(frozen=True)
class CellFigure:
    """What a kind of result puts into the figure."""

    rate: str = "rate"  # the variable in the lowest row
    heat: str = "rate"  # the variable in the heat map and the raster
    side: Callable[[Axes, xr.Dataset, list[Overlay]], None] | None = None
    projection: str | None = None  # of the side panel
    decorate: Callable[[Axes, xr.Dataset], None] | None = None  # adds to the ΔF/F row
    decorate_rate: Callable[[Axes, xr.Dataset], None] | None = None  # adds to the lowest row


def with_roi_axis(result: xr.Dataset) -> xr.Dataset:
    """A result of traces with the dimension ``roi``, even if it has only one."""
    if "roi" in result.dims:
        return result
    if "dff" in result and result.dff.ndim == 2:
        return result.rename({result.dff.dims[1]: "roi"})
    names = [result["roi"].item() if "roi" in result.coords else 0]
    own = [name for name in ("pixels", "plane", "verdict") if name in result.coords]
    shared = [name for name in result.data_vars if "candidate" in result[name].dims]
    wide = result.drop_vars(["roi", *own, *shared], errors="ignore").expand_dims(roi=names)
    wide = wide.transpose(..., "roi").assign({name: result[name] for name in shared})
    return wide.assign_coords({name: ("roi", [result[name].item()]) for name in own})


def one_cell(result: xr.Dataset, position: int) -> xr.Dataset:
    """The result of one ROI."""
    return result.isel(roi=position) if "roi" in result.dims else result


def draw_cells(figure: Figure, result: xr.Dataset, view: View, parts: CellFigure) -> Drawn:
    """Fill an empty figure."""
    stimulus = events.events_of(result, view)
    rows = ["dff", "rate"] if "dff" in result else ["rate"]
    if view.raw and "raw" in result.coords:
        rows.insert(0, "raw")
    wanted = {
        "side": parts.side is not None,
        "raster": view.raster and stimulus is not None,
        "all": result.sizes.get("roi", 1) > 1,
    }
    panels = [name for name, is_wanted in wanted.items() if is_wanted]
    axes = figure.subplot_mosaic(
        [[row, *panels] for row in rows],
        width_ratios=[_TIMELINE_WIDTH] + [1] * len(panels),
        per_subplot_kw={"side": {"projection": parts.projection}} if parts.projection else None,
    )
    for row in rows[:-1]:
        axes[row].sharex(axes["rate"])
        axes[row].tick_params(labelbottom=False)
    order = None
    if "all" in axes:
        order = heat_map.draw(axes["all"], result[parts.heat], view.order)

    def show(view: View) -> None:
        cell = one_cell(result, view.roi)
        overlays = list(_overlays(result, view))
        for row in rows:
            _empty(axes[row])
            if stimulus is not None and view.shade:
                events.shade(axes[row], stimulus)
        _timelines(axes, cell, overlays, view, parts)
        if parts.side:
            _empty(axes["side"])
            parts.side(axes["side"], cell, overlays)
        if "raster" in axes and stimulus is not None:
            events.raster(axes["raster"], cell[parts.heat], stimulus)
        if order is not None:
            heat_map.mark(axes["all"], order, view.roi)
            axes["all"].set_xlim(axes["rate"].get_xlim())

    show(view)
    return Drawn([axes[row] for row in rows], axes.get("all"), order, show)


def _overlays(result: xr.Dataset, view: View) -> Iterator[Overlay]:
    others = [
        (f"ROI {result['roi'].values[position]}", one_cell(result, position))
        for position in view.overlaid
        if position != view.roi
    ]
    for label, other in view.compared:
        if "roi" not in other.dims:
            others.append((label, other))
        elif "roi" in result.dims:
            same = other["roi"].values.astype(str) == str(result["roi"].values[view.roi])
            others += [(label, one_cell(other, int(at))) for at in np.flatnonzero(same)[:1]]
    for number, (label, cell) in enumerate(others):
        yield Overlay(literal(label), cell, OVERLAYS[number % len(OVERLAYS)])


def _empty(ax: Axes) -> None:
    """Remove the lines and areas. Unlike ``clear``, this keeps the slowly made ticks."""
    for artist in [*ax.lines, *ax.collections]:
        artist.remove()
    ax.containers.clear()
    if legend := ax.get_legend():
        legend.remove()
    ax.relim()
    ax.set_autoscale_on(True)


def _timelines(
    axes: dict[str, Axes], cell: xr.Dataset, overlays: list[Overlay], view: View, parts: CellFigure
) -> None:
    time = cell["time"].values
    span = view.span or (time[0], time[-1])
    rate = cell[parts.rate]
    units = rate.attrs["units"]
    name = f"ROI {literal(cell['roi'].item())}" if "roi" in cell.coords else "this result"
    line(axes["rate"], rate, span, color=RATE, linewidth=0.9, label=name if overlays else None)
    for label, other, colour in overlays:
        other_rate = other.get("fitted_rate", other.rate)
        if other_rate.attrs["units"] != units:
            label += f" ({other_rate.attrs['units']})"
        line(axes["rate"], other_rate, span, color=colour, linewidth=0.9, label=label)
    if parts.decorate_rate and not overlays:  # among several cells, it would not say whose it is
        parts.decorate_rate(axes["rate"], cell)
    axes["rate"].set(xlabel="Time (s)", ylabel=units.replace(", ", "\n"), xlim=span)
    if "dff" in axes:
        for _, other, colour in overlays:
            if "dff" in other:
                line(axes["dff"], other.dff, span, color=colour, linewidth=0.6)
        line(axes["dff"], cell.dff, span, color=TRACE, linewidth=0.6)
        axes["dff"].set_ylabel(cell.dff.attrs.get("units", DFF))
        if "fit" in cell:
            line(axes["dff"], cell.fit, span, color=FIT, linewidth=1, label="fit")
        if parts.decorate:
            parts.decorate(axes["dff"], cell)
    if "raw" in axes:
        line(axes["raw"], cell["raw"], span, color=MUTED, linewidth=0.6, label="raw")
        line(axes["raw"], cell["removed"], span, color=FIT, linewidth=0.6, label="removed")
        axes["raw"].set_ylabel("counts")
    for row in ("raw", "dff", "rate"):
        if row in axes:
            legend_above(axes[row])


def legend_above(ax: Axes) -> None:
    """A legend in one row above the axes, where it covers no data."""
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        ax.legend(
            handles,
            labels,
            ncols=min(len(handles), 6),
            frameon=False,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
            borderpad=0,
        )


def line(ax: Axes, values: xr.DataArray, span: tuple[float, float], **style: object) -> None:
    """Plot a trace within a span of time, with breaks where nothing was recorded."""
    time = values["time"].values.astype(float)
    steps = np.diff(time)
    usual = np.median(steps) if len(steps) else 0
    pauses = np.flatnonzero(steps > _PAUSE * usual) + 1
    trace = np.insert(values.values.astype(float), pauses, np.nan)
    time = np.insert(time, pauses, time[pauses])
    first, last = np.searchsorted(time, span)
    shown = slice(max(first - 1, 0), last + 1)
    ax.plot(*_extremes(time[shown], trace[shown]), **style)  # type: ignore[arg-type]


def _extremes(time: np.ndarray, trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A long trace as the lowest and highest value of each short run. Gaps stay gaps."""
    run = 2 * len(trace) // _MOST_POINTS
    if run < 3:
        return time, trace
    starts = np.arange(0, len(trace), run)
    lowest = np.fmin.reduceat(trace, starts)
    highest = np.fmax.reduceat(trace, starts)
    broken = np.where(np.logical_or.reduceat(np.isnan(trace), starts), np.nan, highest)
    return np.repeat(time[starts], 3), np.column_stack([lowest, highest, broken]).ravel()


def numbers_caption(cell: xr.Dataset, words: dict[str, str]) -> list[str]:
    """For each variable that the cell has a value of: its word, the value and the unit."""
    return [
        f"{word} {cell[name].item():.2g} {cell[name].attrs.get('units', '')}".strip()
        for name, word in words.items()
        if name in cell and np.isfinite(cell[name])
    ]
