"""A recording in the workspace, with all that belongs to it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from napari.layers import Image, Layer

from ....core.chunked import blocks
from ....core.clock import frame_rate_of
from ....core.errors import InputError
from ....core.outlines import Shape
from ....core.rois import RoiSet
from ....core.series import labelled
from ....workflow.options import Value
from ....workflow.recordings import guess_units
from .placement import AXES, Placement
from .rois import NO_PIXELS, Roi, RoiList, rois_from

FormValues = dict[tuple[str, str], Value]
"""What stands in the controls, by analysis and option. Shared options have the analysis ""."""

FRAME_RATE = ("", "frame_rate")
UNITS = ("", "units")


@dataclass(eq=False)
class Recording:
    """A movie or traces, and what the user has said and drawn of it."""

    name: str
    data: xr.DataArray | None = None  # None if only its results are open
    paths: list[str] = field(default_factory=list)  # empty if another plugin opened it
    read: dict[str, Value] = field(default_factory=dict)  # the options that it was read with
    sizes: dict[str, int] = field(default_factory=dict)
    entries: FormValues = field(default_factory=dict)
    # By analysis: the version and models of a stored run, until Run has repeated it.
    restored: dict[str, dict[str, str]] = field(default_factory=dict)

    plane: int = 0
    channel: int = 0
    all_planes: bool = False  # analyse every plane, and not only the one in view

    roi_lists: list[RoiList] = field(default_factory=list)
    rois: RoiList | None = None  # the list in use
    mask: RoiList | None = None  # the list that outlines the brain
    events: pd.DataFrame | None = None  # the stimulus that plots show
    steady: tuple[dict[str, Value], xr.DataArray] | None = None  # registered, with these options

    layer: Layer | None = None
    axes: tuple[str, ...] = ("time",)  # those that its layers have before y and x
    last_placement: Placement | None = None

    def take(self, data: xr.DataArray) -> None:
        """Hold this data, and enter what it says of itself. That reads a few frames."""
        self.data = data
        self.sizes = {str(dim): size for dim, size in data.sizes.items()}
        self.steady = None
        if self.layer is None:
            self.axes = tuple(axis for axis in AXES if axis in self.sizes)
        self.entries |= {FRAME_RATE: self.stored_rate, UNITS: guess_units(data)}
        if data.ndim < 3:
            self.rois = _fixed_rois(data)
            self.roi_lists = [self.rois]

    @property
    def stored_rate(self) -> str:
        """The frame rate that the files give, as a control shows it."""
        rate = None if self.data is None else frame_rate_of(self.data)
        return f"{rate:.6g}" if rate else ""

    @property
    def is_movie(self) -> bool:
        """Whether it has frames of pixels."""
        return "y" in self.sizes

    @property
    def is_volume(self) -> bool:
        """Whether it has planes."""
        return "plane" in self.sizes

    @property
    def is_foreign(self) -> bool:
        """Whether another plugin opened it. Its layer is then never changed."""
        return self.data is not None and not self.paths

    @property
    def shape(self) -> Shape:
        """The height and width of its frames."""
        self.require_movie()
        return self.sizes["y"], self.sizes["x"]

    def require_movie(self) -> None:
        """Refuse traces, for work that needs pixels."""
        if not self.is_movie:
            raise InputError(f'{self.name} is traces. Choose a movie under "Recording" for this.')

    @property
    def placement(self) -> Placement:
        """Where its layer lies, or last lay."""
        if self.layer is not None:
            return Placement.of(self.layer, self.axes)
        if self.last_placement is None or self.last_placement.axes != self.axes:
            return Placement.plain(self.axes)
        return self.last_placement

    def lose_layer(self) -> None:
        """Do without the layer. Results go on being placed where it lay."""
        self.last_placement = self.placement
        self.layer = None

    def opened(self) -> xr.DataArray:
        """Its data, or an error if only its results are open."""
        if self.is_foreign and self.layer is not None:
            self.data = _data_of(self.layer, self.axes)  # its array may have been replaced
            self.sizes = {str(dim): size for dim, size in self.data.sizes.items()}
        if self.data is None:
            raise InputError(
                f"Only results of {self.name} are open. Open the recording, and choose a copy of "
                'their ROIs under "ROIs".'
            )
        return self.data

    def is_source_of(self, result: xr.Dataset) -> bool:
        """Whether the result came from these files, or from this layer."""
        own = self.paths or ([] if self.data is None else self.data.attrs["source"])
        theirs = result.attrs.get("source", [])
        return bool(own) and list(map(_resolved, own)) == list(map(_resolved, theirs))

    def title(self, plane: int | None = None, channel: int | None = None) -> str:
        """Its name, with a plane and a channel if there are any."""
        parts = [self.name]
        if plane is not None:
            parts.append(f"plane {plane}")
        if channel is not None:
            parts.append(f"channel {channel}")
        return ", ".join(filter(None, parts))

    def opening_line(self, frame_rate: float | None) -> str | None:
        """How a script, run in napari's console, gets a recording that another plugin opened."""
        if not self.is_foreign or self.layer is None:
            return None
        level = "[0]" if self.layer.multiscale else ""
        array = f"viewer.layers[{self.name!r}].data{level}"
        attrs = {"frame_rate": frame_rate} if frame_rate else {}
        return f"recording = xr.DataArray({array}, dims={(*self.axes, 'y', 'x')}, attrs={attrs})"


def _resolved(path: str) -> Path:
    return Path(path).resolve()


def _fixed_rois(traces: xr.DataArray) -> RoiList:
    """An ROI for each trace, with pixels if the traces know them."""
    if outlined := RoiSet.of(traces):
        rois = rois_from(outlined, 0, volume=False)
    else:
        rois = [Roi(0, name, NO_PIXELS) for name in traces[traces.dims[-1]].values.tolist()]
    roi_list = RoiList("traces", outlined.shape if outlined else None, fixed=True)
    roi_list.take_in(rois)
    roi_list.forget_history()
    return roi_list


def is_foreign_movie(layer: Layer) -> bool:
    """Whether a layer that another plugin made can be analysed."""
    if not isinstance(layer, Image) or layer.rgb or "result" in layer.metadata:
        return False
    return 3 <= layer.ndim <= len(AXES) + 2 and layer.dtype.kind in "iuf"


def foreign_recording(layer: Image) -> Recording:
    """The recording in a layer that another plugin made."""
    recording = Recording(layer.name, layer=layer, axes=_guess_axes(layer))
    recording.take(_data_of(layer, recording.axes))
    return recording


def _guess_axes(layer: Image) -> tuple[str, ...]:
    """The names of a layer's axes before y and x. Unless one is labelled, the longest is time."""
    labels = [str(label).lower() for label in layer.axis_labels[:-2]]
    if {"time"} <= set(labels) <= set(AXES):
        return tuple(labels)
    lengths = layer.level_shapes[0][:-2]
    marked = [i for i, label in enumerate(labels) if label in ("t", "time")]
    axes = list(AXES[1 : len(lengths)])
    axes.insert(marked[0] if marked else int(np.argmax(lengths)), "time")
    return tuple(axes)


def _data_of(layer: Image, axes: tuple[str, ...]) -> xr.DataArray:
    array = layer.data[0] if layer.multiscale else layer.data
    if isinstance(array, xr.DataArray):
        array = array.data
    if array.ndim != len(axes) + 2:
        raise InputError(f"The layer {layer.name} has other axes than before. Add it again.")
    data = xr.DataArray(blocks.lazy(array), dims=(*axes, "y", "x")).rename(None)
    return labelled(data, layer.name).assign_attrs(source=[str(layer.source.path or layer.name)])
