"""The dorsal cortex of the Allen mouse brain atlas, through BrainGlobe."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...core.errors import InputError
from .model import Atlas, Points

ALLEN = "allen"
BRAINGLOBE_NAME = "allen_mouse_50um"

# The atlas was made without skulls, so it has no landmarks of its own. Both lie on the midline.
BREGMA = 5400.0  # µm behind the volume's front: the International Brain Laboratory's estimate
BREGMA_TO_LAMBDA = 4210.0  # µm, as in stereotaxic atlases of the mouse

_CORTEX = "Isocortex"


def allen_cortex(more_landmarks: Points) -> Atlas:
    """Each cortical area of either side, as seen from above: the nose up, and the left at left."""
    try:
        from brainglobe_atlasapi import BrainGlobeAtlas
    except ImportError as error:
        raise InputError(
            "The Allen atlas needs BrainGlobe. Install it with: pip install brainglobe-atlasapi"
        ) from error
    try:
        brain = BrainGlobeAtlas(BRAINGLOBE_NAME, check_latest=False)
        volume = np.asarray(brain.annotation)  # from the front, from above, from the right
    except Exception as error:  # its storage and network libraries have no common base of errors
        raise InputError(
            f"BrainGlobe could not provide {BRAINGLOBE_NAME} ({error}). Its first use needs the "
            "internet. Without that, give a label image."
        ) from error

    area_of = _cortical_areas(brain.structures_list)
    in_cortex = np.isin(volume, list(area_of))
    topmost = np.take_along_axis(volume, in_cortex.argmax(axis=1, keepdims=True), axis=1)[:, 0]
    surface = np.where(in_cortex.any(axis=1), topmost, 0)[:, ::-1]
    midline = (surface.shape[1] - 1) / 2
    on_the_left = np.arange(surface.shape[1]) < midline

    labels = np.zeros(surface.shape, np.int32)
    names = []
    for side, columns in {"left": on_the_left, "right": ~on_the_left}.items():
        for area in sorted(set(area_of.values())):
            layers = [structure for structure, own in area_of.items() if own == area]
            pixels = np.isin(surface, layers) & columns
            if pixels.any():
                names.append(f"{area} {side}")
                labels[pixels] = len(names)

    size = float(brain.resolution[0])
    landmarks = {
        "bregma": (BREGMA / size, midline),
        "lambda": ((BREGMA + BREGMA_TO_LAMBDA) / size, midline),
    }
    source = f"{BRAINGLOBE_NAME} {brain.metadata['version']}"
    return Atlas(source, labels, names, landmarks | dict(more_landmarks), size)


def _cortical_areas(structures: Iterable[Mapping[str, Any]]) -> dict[int, str]:
    """For each structure within the cortex, the acronym of its area. A layer is not an area."""
    by_id = {structure["id"]: structure for structure in structures}
    areas = {}
    for own_id, structure in by_id.items():
        path = [by_id[each] for each in structure["structure_id_path"] if each in by_id]
        if any(ancestor["acronym"] == _CORTEX for ancestor in path[:-1]):
            area = structure
            if "layer" in structure["name"].casefold():
                area = path[-2]
            areas[own_id] = area["acronym"]
    return areas
