"""A result's pictures as arrays for layers, with their place in the recording. This may be slow."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from napari.utils.colormaps import CyclicLabelColormap

from ....core.chunked import blocks
from ....core.clock import frame_numbers
from ....core.rois import RoiSet
from ....plots.view import COLOUR_MAPS, Picture, colour_limits
from ....workflow.kinds import kind_entry
from .placement import Array, PlacedArray
from .recordings import Recording

_SAMPLED_FRAMES = 24  # for a movie's contrast limits, which napari would take from frame 0
_SAMPLED_VALUES = 200_000
_MOST_FEATURE_ROWS = 70_000
_BESIDE = 1.05  # where a picture that is not of the field of view starts, in widths of that field


def frame_positions(result: xr.Dataset | xr.DataArray, recording: Recording) -> np.ndarray:
    """For each sample, its position on the recording's time slider.

    Times say where a sample belongs, unless the result's were made from a typed frame rate. Then,
    and where either has no times, the frame numbers do.
    """
    data = recording.data
    if data is None:
        return frame_numbers(result)
    positions = np.arange(data.sizes["time"])
    has_times = "time" in result.coords and "time" in data.coords
    if has_times and result.attrs.get("frame_rate_source") != "given" and len(positions) > 1:
        own = data["time"].values
        times = result["time"].values
        margin = (own[1] - own[0]) / 2
        if own[0] - margin <= times[0] and times[-1] <= own[-1] + margin:
            return np.round(np.interp(times, own, positions) * 2) / 2  # `coarsen` gives halves
    frames = frame_numbers(data)
    if np.array_equal(frames, positions):
        return frame_numbers(result)
    return np.interp(frame_numbers(result), frames, positions)


def on_the_slider(movie: Array, positions: np.ndarray) -> tuple[Array, float, float]:
    """A movie with evenly spaced frames, its first position, and its step.

    Where the result skips frames of the recording, the movie is blank.
    """
    steps = np.diff(positions)
    if not len(steps) or (steps[0] > 0 and np.allclose(steps, steps[0])):
        return movie, float(positions[0]), float(steps[0]) if len(steps) else 1.0
    slider = np.arange(np.floor(positions[0]), np.ceil(positions[-1]) + 1)
    nearest = np.round(np.interp(slider, positions, np.arange(len(positions)))).astype(int)
    is_shown = np.abs(positions[nearest] - slider) <= max(steps.min(), 1) / 2
    lazy = blocks.lazy(movie).astype(np.float32)
    blank = da.full_like(lazy[:1], np.nan)
    spread = da.concatenate([lazy, blank])[np.where(is_shown, nearest, len(lazy))]
    return spread if isinstance(movie, da.Array) else spread.compute(), float(slider[0]), 1.0


def outline_look(colour: str) -> dict[str, Any]:
    """The arguments of a Labels layer whose labels all have one colour."""
    return {"colormap": CyclicLabelColormap(colors=["transparent", colour, colour]), "opacity": 0.8}


def recording_sheet(data: xr.DataArray) -> PlacedArray:
    """A movie as itself; traces as their ROIs, or without any as an image of ROI against time."""
    if data.ndim > 2:
        sample = np.asarray(data.data[[0, len(data) // 2, len(data) - 1]])
        look = {"contrast_limits": _limits(sample)}
        return PlacedArray("", data.data, tuple(map(str, data.dims)), look=look)
    if rois := RoiSet.of(data):
        return PlacedArray("", rois.painted(data.mean("time").values), ("y", "x"))
    row_height = max(1, len(data) / 2 / max(data.shape[1], 10))  # twice as wide as high, at most
    look = {"contrast_limits": _limits(data.values)}
    return PlacedArray(
        "", data.values.T, ("y", "x"), {"y": (row_height - 1) / 2}, {"y": row_height}, look
    )


def _limits(values: np.ndarray, *, signed: bool = False) -> tuple[float, float]:
    sample = np.ravel(values)[:: 1 + values.size // _SAMPLED_VALUES]
    return colour_limits(sample.astype(np.float32), signed=signed)


class ResultLayout:
    """Lays out the pictures of one result. ``labels`` has the label of each of its ROIs."""

    def __init__(self, result: xr.Dataset, recording: Recording, labels: list[int]) -> None:
        self.result = result
        self.recording = recording
        self.labels = labels
        self.rois = RoiSet.of(result) if "roi" in result.dims else None
        self.planes = None
        if self.rois and self.rois.planes and recording.is_volume and "plane" not in result.attrs:
            self.planes = recording.sizes["plane"]
        self.frames = recording.sizes.get("time") or result.sizes.get("time", 1)

    def sheets(self, *, last_shows: bool) -> list[PlacedArray]:
        """The images from the lowest, and then the ROIs.

        Of the images that cover one another, only the first shows, or else the last.
        """
        kind = kind_entry(self.result)
        pictures = list(kind.pictures(self.result))
        covering = [picture for picture in pictures if picture.visible and _covers(picture)]
        covered = covering[:-1] if last_shows else covering[1:]
        fields = [picture for picture in pictures if _is_field(picture)]
        sheets = []
        for picture in pictures:
            if _is_field(picture):
                sheet = self._field(picture.values, fields.index(picture), len(fields))
            else:
                sheet = self.sheet(picture.values)
            look = {
                "colormap": picture.flat_colour or COLOUR_MAPS[picture.colours],
                "contrast_limits": picture.limits or self._limits(picture),
                "visible": picture.visible and picture not in covered,
            }
            sheet = replace(sheet, flat_colour=picture.flat_colour)
            sheets.append(replace(sheet, title=picture.caption, look=look))
        if kind.has_traces(self.result):
            sheets.append(replace(self._outlines(), title=kind.rois_title))
        return sheets

    def _limits(self, picture: Picture) -> tuple[float, float]:
        values = picture.values.data
        if isinstance(values, da.Array) and values.ndim > 2:
            if self.result.attrs.get("preview"):  # it computes what it shows: take one block
                values = values[: values.chunksize[0] : 4]
            else:
                values = values[np.linspace(0, len(values) - 1, _SAMPLED_FRAMES).astype(int)]
        return _limits(np.asarray(values), signed=picture.colours == "signed")

    def sheet(self, values: xr.DataArray) -> PlacedArray:
        """An image, a stack or a movie; or a value or a trace for each ROI."""
        if "roi" in values.dims and self.rois is None:
            return self._rows(values)
        if self.rois is not None and "roi" in values.dims:
            timed = values.dims[:-1] == ("time",)
            paint = self.rois.painted_movie if timed else self.rois.painted
            data: Array = paint(values.values, self.planes)
            dims = (*values.dims[:-1], *self._frame_dims())
        else:
            data = values.data
            dims = (*values.dims[:-2], "y", "x")
        start, step = self._pixel_grid(values)
        if dims[0] == "time":
            positions = frame_positions(self.result, self.recording)
            data, start["time"], step["time"] = on_the_slider(blocks.lazy(data), positions)
        elif dims[0] == "lag":
            start["lag"] = -int(np.sum(values["lag"].values < 0))  # the slider's 0 is the event
        return PlacedArray("", data, tuple(map(str, dims)), start, step)

    def _frame_dims(self) -> tuple[str, ...]:
        return ("plane", "y", "x") if self.planes else ("y", "x")

    def _place(self) -> dict[str, float]:
        """The plane and channel that were analysed."""
        attrs = self.result.attrs
        axes = [axis for axis in ("plane", "channel") if axis in self.recording.sizes]
        return {axis: attrs[axis] for axis in axes if axis in attrs}

    def _pixel_grid(self, values: xr.DataArray) -> tuple[dict[str, float], dict[str, float]]:
        """Where pixel 0 lies and how large a pixel is, in the recording's pixels."""
        start = self._place()
        step = dict.fromkeys("yx", float(self.result.attrs.get("binning", 1)))
        for dim in "yx":
            if dim not in self.result.coords:
                continue
            if self.result[dim].attrs.get("units", "pixels") != "pixels":  # an atlas's own grid
                height = self.recording.sizes.get("y", values.shape[-2])
                start["x"] = _BESIDE * self.recording.sizes.get("x", 0)
                return start, dict.fromkeys("yx", height / values.shape[-2])
            centres = np.ravel(self.result[dim])
            start[dim] = float(centres[0])
            if len(centres) > 1:
                step[dim] = float(centres[1] - centres[0])
        return start, step

    def _rows(self, values: xr.DataArray) -> PlacedArray:
        """ROIs without pixels are the rows of an image of traces."""
        if "time" in values.dims:
            positions = frame_positions(self.result, self.recording)
            traces, first, step = on_the_slider(values.values, positions)
            return PlacedArray("", traces.T, ("y", "x"), {"x": first}, {"x": step})
        column = values.values[:, None]
        return PlacedArray("", column, ("y", "x"), {"x": (self.frames - 1) / 2}, {"x": self.frames})

    def _field(self, fields: xr.DataArray, place: int, count: int) -> PlacedArray:
        """A small map for each ROI. Several lie one above another, beside the movie."""
        height, width = self.rois.shape if self.rois else (len(fields), self.frames)
        _, rows, columns = fields.shape
        size = min(width / columns, height / _BESIDE / count / rows)
        start = {"y": place * height / count + size / 2 - 0.5, "x": _BESIDE * width + size / 2}
        step = dict.fromkeys("yx", size)
        return PlacedArray("", fields.values, ("roi", "y", "x"), start | self._place(), step)

    def _outlines(self) -> PlacedArray:
        is_wide = max(self.labels) > np.iinfo(np.uint16).max
        labels = xr.DataArray(np.array(self.labels, float), dims="roi")
        sheet = self.sheet(labels)
        data = np.nan_to_num(sheet.data).astype(np.uint32 if is_wide else np.uint16)
        look = outline_look("silver") | {"visible": self.rois is not None}
        return replace(sheet, data=data, look=look, kind="labels")


def _covers(picture: Picture) -> bool:
    return "roi" not in picture.values.dims


def _is_field(picture: Picture) -> bool:
    return picture.values.ndim == 3 and picture.values.dims[0] == "roi"


def by_label(table: pd.DataFrame, labels: list[int]) -> pd.DataFrame:
    """A table in which an ROI's row is its label, since napari takes the one for the other."""
    if max(labels, default=0) > _MOST_FEATURE_ROWS:
        return table.assign(index=labels)
    texts = table.select_dtypes(exclude="number").columns
    table = table.astype(dict.fromkeys(["roi", *texts], str)).set_axis(labels)
    spread = table.reindex(range(max(labels, default=0) + 1))
    return spread.fillna(dict.fromkeys(["roi", *texts], ""))
