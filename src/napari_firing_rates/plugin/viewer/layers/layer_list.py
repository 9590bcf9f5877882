"""Adding, removing and hiding layers in a way that is not mistaken for the user's doing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from ..state.placement import Array, WorldUnits


class LayerList:
    """A viewer's layers, as the plugin changes them."""

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self.aside: set[Layer] = set()  # hidden by us, and to come back
        self._depth = 0
        self._given_names: dict[Layer, str] = {}

    def __iter__(self) -> Iterator[Layer]:
        return iter(list(self.viewer.layers))

    @property
    def is_ours(self) -> bool:
        """Whether the change that napari is announcing is one of ours."""
        return self._depth > 0

    @contextmanager
    def ours(self) -> Iterator[None]:
        """Mark the changes made within as ours."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def world_units(self) -> WorldUnits:
        """The units that the canvas draws in, if the layers' agree."""
        return self.viewer.layers.extent.units

    def add(self, layer: Layer, index: int | None = None) -> None:
        """Add a layer, by default on top."""
        with self.ours():
            self.viewer.layers.insert(len(self.viewer.layers) if index is None else index, layer)

    def remove(self, layer: Layer) -> None:
        """Remove a layer, if it is still there."""
        with self.ours():
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self.forget(layer)

    def forget(self, layer: Layer) -> None:
        """Let go of a layer that has been removed."""
        self.aside.discard(layer)
        self._given_names.pop(layer, None)

    def activate(self, layer: Layer) -> None:
        """Select a layer in the list."""
        with self.ours():
            self.viewer.layers.selection.active = layer

    def name(self, layer: Layer, name: str) -> None:
        """Name a layer. A name that the user has typed since lasts until ours changes."""
        if self._given_names.get(layer) != name:
            self._given_names[layer] = name
            with self.ours():
                layer.name = name

    def show(self, layer: Layer, visible: bool) -> None:
        """Show or hide a layer for good."""
        self.aside.discard(layer)
        if layer.visible != visible:
            with self.ours():
                layer.visible = visible

    def move(self, layer: Layer, data: Array, arguments: dict[str, Any]) -> None:
        """Give a layer other data, and the arguments that `Placement.lay` returned for it."""
        is_visible = layer.visible
        with self.ours():
            if layer.data.shape != data.shape:
                layer.visible = True  # or napari would keep its old extent
            layer.data = data
            for name, value in arguments.items():
                present = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
                if value is not None and not np.array_equal(present, value):
                    setattr(layer, name, value)
            if layer.visible != is_visible:
                layer.visible = is_visible

    def put_aside(self, layer: Layer, aside: bool) -> None:
        """Hide a layer for a while, or bring back one that was hidden so."""
        if aside and layer.visible:
            self.show(layer, False)
            self.aside.add(layer)
        elif not aside and layer in self.aside:
            self.show(layer, True)
