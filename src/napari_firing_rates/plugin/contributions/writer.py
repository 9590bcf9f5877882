"""napari's writer: File ▸ Save Selected Layers saves the result behind a layer."""

from pathlib import Path
from typing import Any

from napari_builtins.io import napari_write_image

import napari_firing_rates as fr

from ...core.errors import InputError
from ..viewer.state.placement import Array
from ..viewer.waiting import while_painting
from .reader import current_scene


def write_image(path: str, data: Array, attributes: dict[str, Any]) -> list[str]:
    """Save the result that an image layer shows, in the format that the path's suffix names."""
    result = attributes["metadata"].get("result")
    if result is not None:
        while_painting(lambda: fr.save(result, path, overwrite=True))  # napari's dialog has asked
        scene = current_scene()
        for outcome in [] if scene is None else scene.workspace.outcomes:
            if outcome.result is result:
                outcome.mark_saved(Path(path))
    elif Path(path).suffix.lower() == ".tif":  # napari may send any image here
        napari_write_image(path, data, attributes)
    else:
        raise InputError(
            f"The layer {attributes['name']} shows no firing-rate result. "
            "Select one that does, or another file type."
        )
    return [path]
