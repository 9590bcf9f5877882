"""The ring of pixels around each ROI, of which a fixed share can be subtracted as neuropil."""

import numpy as np
from scipy import ndimage

from ...core.errors import InputError, listed
from ...core.feedback import progress
from ...core.rois import RoiSet

GAP = 2  # pixels kept clear around every ROI
AREA = 4  # the surround's size, in areas of its ROI
FEWEST_PIXELS = 50


def surrounds(rois: RoiSet) -> list[np.ndarray]:
    """For each ROI, the nearest pixels that lie clear of every ROI."""
    free = ndimage.distance_transform_edt(rois.labels() == 0) > GAP
    if not free.any():
        raise InputError(
            f"The ROIs ({listed(rois.names, 3)}) leave no pixels free to measure neuropil in. "
            "Set neuropil to 0, or make the ROIs smaller."
        )
    found = []
    for i, pixels in enumerate(rois.pixels):
        progress("Finding neuropil", i / len(rois))
        found.append(_nearest_free(pixels, free))
    return found


def _nearest_free(pixels: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Look in a box around the ROI, and double its reach until it holds enough free pixels."""
    wanted = max(AREA * len(pixels), FEWEST_PIXELS)
    y, x = np.divmod(pixels, free.shape[1])
    reach = int(np.sqrt(wanted))
    while True:
        top = max(y.min() - reach, 0)
        left = max(x.min() - reach, 0)
        nearby = free[top : y.max() + reach + 1, left : x.max() + reach + 1]
        outside = np.ones(nearby.shape, bool)
        outside[y - top, x - left] = False
        distance = np.where(nearby, ndimage.distance_transform_edt(outside), np.inf)
        if np.sum(distance <= reach) >= wanted or nearby.shape == free.shape:
            radius = np.sort(distance[nearby])[:wanted][-1]
            rows, columns = np.nonzero(distance <= radius)
            return (rows + top) * free.shape[1] + columns + left
        reach *= 2
