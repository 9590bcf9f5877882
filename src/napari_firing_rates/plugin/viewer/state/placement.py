"""Where a layer goes, so that it lies exactly on the movie that it came from.

napari matches the axes of layers by counting from the last. So every layer of a recording gets the
recording's axes, with a length of 1 along those that it has no extent in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from napari.layers import Layer
from napari.utils.transforms import Affine, CompositeAffine
from pint import Unit

AXES = ("time", "plane", "channel")  # in the order that they take before y and x

Array: TypeAlias = np.ndarray | da.Array
LayerData: TypeAlias = tuple[Array, dict[str, Any], str]
WorldUnits: TypeAlias = Sequence[Unit] | None


@dataclass(frozen=True, eq=False)
class PlacedArray:
    """An array that becomes a layer, and where it lies in its recording."""

    title: str
    data: Array
    dims: tuple[str, ...]  # they end in y and x; the first may be a slider of its own, as "lag" is
    start: dict[str, float] = field(default_factory=dict)  # by axis, in the recording's indices
    step: dict[str, float] = field(default_factory=dict)
    look: dict[str, Any] = field(default_factory=dict)  # further arguments of the layer
    kind: str = "image"
    flat_colour: str | None = None  # of an image that only marks places


@dataclass(frozen=True)
class Placement:
    """A recording's axes before y and x, and its layer's transform."""

    axes: tuple[str, ...]
    transform: CompositeAffine
    affine: Affine
    units: tuple[Unit | str, ...]

    @classmethod
    def plain(cls, axes: tuple[str, ...] = ("time",)) -> "Placement":
        """For a recording that has no layer."""
        ndim = len(axes) + 2
        return cls(axes, CompositeAffine(ndim=ndim), Affine(ndim=ndim), ("pixel",) * ndim)

    @classmethod
    def of(cls, layer: Layer, axes: tuple[str, ...]) -> "Placement":
        """A layer's transform. It leaves any of the first axes that the layer lacks as they are."""
        transform = CompositeAffine(
            layer.scale, layer.translate, rotate=layer.rotate, shear=layer.shear
        )
        affine = Affine(affine_matrix=layer.affine.affine_matrix)
        lacking = list(range(len(axes) + 2 - layer.ndim))
        if lacking:
            transform = transform.expand_dims(lacking)
            affine = affine.expand_dims(lacking)
        return cls(axes, transform, affine, ("pixel",) * len(lacking) + tuple(layer.units))

    def lay(self, sheet: PlacedArray, sizes: dict[str, int]) -> tuple[Array, dict[str, Any]]:
        """The data and the arguments that put a sheet's layer in its place.

        ``sizes`` are the recording's, by axis.
        """
        if sheet.dims[0] not in (*AXES, "y"):
            return self._lay_stack(sheet, sizes)
        axes = self.axes
        if "time" not in sheet.dims:  # without that axis, it stays in view as the movie plays
            axes = axes[axes.index("time") + 1 :]
        dims = (*axes, "y", "x")
        order = [sheet.dims.index(dim) for dim in dims if dim in sheet.dims]
        padding = tuple(slice(None) if dim in sheet.dims else None for dim in dims)
        return sheet.data.transpose(order)[padding], self._arguments(sheet, dims)

    def _lay_stack(self, sheet: PlacedArray, sizes: dict[str, int]) -> tuple[Array, dict[str, Any]]:
        """Images with a slider of their own, which stay in view as the movie plays."""
        slider = sheet.dims[0]
        lengths = [1 if axis in sheet.start else sizes.get(axis, 1) for axis in self.axes]
        lazy = da.from_array(np.asarray(sheet.data), (1, -1, -1), name=False)
        padded = lazy[(slice(None), *[None] * len(lengths))]
        data = da.broadcast_to(padded, (len(lazy), *lengths, *lazy.shape[1:]))
        arguments = self._arguments(sheet, (*self.axes, "y", "x"))
        first = {"scale": 1, "translate": sheet.start.get(slider, 0)}
        for name, value in (first | {"units": "pixel", "axis_labels": slider}).items():
            arguments[name] = (value, *arguments[name])
        return data, arguments | {"shear": None}

    def flat(self) -> dict[str, Any]:
        """The arguments of a layer that has only y and x, and so shows in every plane."""
        return self._arguments(PlacedArray("", np.empty((0, 0)), ("y", "x")), ("y", "x"))

    def _arguments(self, sheet: PlacedArray, dims: tuple[str, ...]) -> dict[str, Any]:
        last = list(range(len(self.units) - len(dims), len(self.units)))
        own = self.transform.set_slice(last)
        return {
            "scale": tuple(own.scale * [sheet.step.get(dim, 1) for dim in dims]),
            "translate": tuple(own([sheet.start.get(dim, 0) for dim in dims])),
            "rotate": own.rotate,
            "shear": own.shear,
            "affine": self.affine.set_slice(last).affine_matrix,
            "units": self.units[-len(dims) :],
            "axis_labels": dims,
        }

    def slider(self, axis: str) -> int:
        """The viewer's axis for one of the recording's, counted from the end: −3 is before y."""
        return self.axes.index(axis) - len(self.axes) - 2

    def to_slider(self, axis: str, index: float) -> float:
        """The slider's position that shows a frame, plane or channel."""
        at = self.slider(axis)
        return float(self.transform.translate[at] + self.transform.scale[at] * index)

    def from_slider(self, axis: str, point: Sequence[float]) -> float:
        """The frame, plane or channel at a point in the world."""
        at = self.slider(axis)
        return float((point[at] - self.transform.translate[at]) / self.transform.scale[at])

    def to_world(self, world_units: WorldUnits) -> np.ndarray:
        """The 3 × 3 matrix from the layer's (y, x, 1) to the world's, as the canvas draws it."""
        last = [len(self.units) - 2, len(self.units) - 1]
        matrix = self.affine.set_slice(last).affine_matrix
        matrix = matrix @ self.transform.set_slice(last).affine_matrix
        if world_units is not None:
            for row, own, world in zip(matrix, self.units[-2:], world_units[-2:], strict=False):
                row *= 1 if isinstance(own, str) else (1 * own).to(world).magnitude
        return matrix

    def pixel_at(self, position: Sequence[float], world_units: WorldUnits) -> tuple[int, int]:
        """The layer's pixel at a position in the world."""
        y, x, _ = np.floor(np.linalg.solve(self.to_world(world_units), [*position[-2:], 1]) + 0.5)
        return int(y), int(x)


def placement_of(layer: Layer) -> Placement:
    """The transform of a layer whose other axes do not matter."""
    return Placement.of(layer, ("",) * (layer.ndim - 2))
