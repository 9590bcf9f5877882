"""napari's reader, for recordings and saved results.

Once a user has chosen this reader for TIFFs or folders, napari sends it all of them. So whatever is
no recording is passed on to napari's own reader, and still opens.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path

import napari
from napari.types import LayerData
from napari.utils.notifications import show_warning
from napari_builtins.io import napari_get_reader

from ...core.errors import InputError
from ...io.contents import ARRAY_SUFFIXES
from ...io.files import TIFF_SUFFIXES
from ...io.movies.layout import NotAMovieError
from ...io.movies.tiff import opened
from ...io.results.store import is_result
from ..viewer.layers.result_layers import SHOWN, Shown, layer_data
from ..viewer.layers.scene import Scene, recording_layer
from ..viewer.opening import read_layer, read_saved, settle_in
from ..viewer.show import scene_of
from ..viewer.waiting import while_painting

Paths = str | list[str]
_NO_LAYERS = [(None,)]  # napari's sign for a file that was read and has none


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """The function that reads these files, if they may be ours."""
    first = Path(path[0] if isinstance(path, list) else path)
    if first.is_dir() or first.suffix.lower() in (*TIFF_SUFFIXES, *ARRAY_SUFFIXES):
        return read
    beside_frames = any(first.parent.glob("*.tif*")) or (first.parent / "Experiment.xml").exists()
    return read if first.is_file() and beside_frames else None


def current_scene() -> Scene | None:
    """The scene of the window that the layers will go to. It then adopts them as they come."""
    viewer = napari.current_viewer()
    return None if viewer is None else scene_of(viewer)


def read(path: Paths) -> list[LayerData]:
    """The layers of a recording or of a saved result."""
    paths = [str(own) for own in (path if isinstance(path, list) else [path])]
    first = Path(paths[0])
    scene = current_scene()
    if is_result(first):
        return _read_result(first, scene)
    if _is_picture(first):
        with contextlib.suppress(InputError):  # a stack whose colours are all equal is a movie
            if _is_stack(first):
                return [while_painting(lambda: read_layer(paths, {}))]
        return _by_napari(path)
    try:
        return [while_painting(lambda: read_layer(paths, {}))]
    except NotAMovieError as error:
        if not first.is_file() or first.suffix.lower() not in TIFF_SUFFIXES:
            raise
        show_warning(str(error))
        return _by_napari(path)


def _read_result(path: Path, scene: Scene | None) -> list[LayerData]:
    """Its recording's layer, unless that is open, and its own."""
    recordings = [] if scene is None else list(scene.workspace.recordings)
    reopened = while_painting(lambda: read_saved(path, recordings))
    settle_in(reopened)
    outcome = while_painting(reopened.outcome.lay_out)
    layers = [] if reopened.movie is None else [recording_layer(outcome.recording, reopened.movie)]
    for sheet in outcome.sheets:
        data, about, kind = layer_data(outcome, sheet)
        about["metadata"][SHOWN] = Shown(outcome, sheet)
        if kind == "labels" and outcome.roi_list is not None and not outcome.roi_list.fixed:
            about["visible"] = scene is None  # the layer that they are edited in shows them
        layers.append((data, about, kind))
    if not outcome.sheets and scene is not None:
        scene.take_in(outcome)
    return layers or _NO_LAYERS


def _is_picture(path: Path) -> bool:
    """A colour TIFF, or a folder of another kind of image."""
    if path.is_dir():
        has_tiffs = any(path.glob("*.[tT][iI][fF]*"))
        return path.suffix == ".zarr" or (not has_tiffs and any(path.glob("*.[pj][np]g")))
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return False
    with opened(path) as tiff:
        page = tiff.pages.first
        colour_planes, *_, colours = page.shaped
        return colours > 1 or page.bitspersample == 1 or (colour_planes > 1 and not tiff.is_shaped)


def _is_stack(path: Path) -> bool:
    """A TIFF of several pages."""
    if not path.is_file():
        return False
    with opened(path) as tiff:
        return tiff.pages.is_multipage


def _by_napari(path: Paths) -> list[LayerData]:
    reader = napari_get_reader(path)
    if reader is None:
        raise InputError(f"{path} is neither a recording nor an image. Choose another reader.")
    return reader(path)
