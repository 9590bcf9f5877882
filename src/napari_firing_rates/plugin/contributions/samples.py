"""The sample data. It is written to the user's cache, so that a copied script can read it too."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np
import platformdirs

import napari_firing_rates as fr

from ...io.rois.read import read_roiset
from ...plots.view import colour_limits
from ...simulate.samples import write_two_photon, write_widefield
from ..viewer.layers.roi_layers import IS_MASK
from ..viewer.layers.scene import RECORDING
from ..viewer.opening import read_layer
from ..viewer.state.placement import Array, LayerData
from ..viewer.waiting import while_painting
from .reader import current_scene

_PACKAGE = "napari-firing-rates"


def cells_with_spikes() -> list[LayerData]:
    """A movie of cells, their true spikes and their outlines."""
    return _sample(lambda: _cells("true_spikes", "true spikes (spikes/s)"))


def cells_with_tuning() -> list[LayerData]:
    """The same movie, with the rates that the stimulus drove."""
    return _sample(lambda: _cells("true_rates", "true rates (spikes/s)"))


def widefield() -> list[LayerData]:
    """A wide-field movie, its true rate and its brain mask."""
    return _sample(_cortex)


def _sample(make: Callable[[], list[LayerData]]) -> list[LayerData]:
    current_scene()
    return while_painting(make)


def _cortex() -> list[LayerData]:
    folder = _folder("wide-field", write_widefield)
    true = fr.read_movie(folder / "true_rate.tif").values
    return [
        _movie(folder, "cortex"),
        _truth(true, "true rate (ΔF/F per s)", true),
        _labels(folder / "mask.tif", "brain mask", is_mask=True),
    ]


def _cells(truth: str, name: str) -> list[LayerData]:
    folder = _folder("two-photon", write_two_photon)
    true = fr.read_traces(folder / f"{truth}.csv").values
    movie = read_roiset(folder / "rois.tif", None).painted_movie(true)
    return [
        _movie(folder, "cells"),
        _truth(movie, name, true),
        _labels(folder / "rois.tif", "cell outlines", is_mask=False),
    ]


def _folder(name: str, write: Callable[[Path], None]) -> Path:
    folder = platformdirs.user_cache_path(_PACKAGE, version=version(_PACKAGE)) / name
    if not folder.exists():
        write(folder)
    return folder


def _movie(folder: Path, name: str) -> LayerData:
    data, about, kind = read_layer([str(folder / "movie.tif")], {})
    recording = about["metadata"][RECORDING]
    stimulus = folder / "stimulus.csv"
    recording.name = name
    recording.events = fr.read_stimulus(stimulus)
    recording.entries |= {("direct", "stimulus"): str(stimulus), ("maps", "events"): str(stimulus)}
    return data, about | {"name": name}, kind


def _truth(movie: Array, name: str, values: np.ndarray) -> LayerData:
    about = {
        "name": name,
        "colormap": "magma",
        "contrast_limits": colour_limits(values),
        "visible": False,
        "metadata": {"result": None},  # so that it is not taken for a recording
    }
    return movie, about, "image"


def _labels(path: Path, name: str, *, is_mask: bool) -> LayerData:
    labels = read_roiset(path, None).labels().astype(np.uint16)
    return labels, {"name": name, "opacity": 0.25, "metadata": {IS_MASK: is_mask}}, "labels"
