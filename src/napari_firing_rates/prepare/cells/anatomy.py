"""Cells that can be seen in a still image, whether they fire or not."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from skimage import feature, segmentation, transform

from ...core.feedback import progress
from .network import DIAMETER, Weights, mark_cells

LEAST_SCORE = 0.05  # Weaker marks are no candidates at all.
SURENESS = 4  # the power of a score by which a cell counts, so that the clearest decide

# Measuring the diameter
_TRIED_DIAMETERS = DIAMETER * 1.5 ** np.arange(-3, 4)  # 3.3 to 37 pixels
_TRIAL_SIZE = 192  # pixels a side, after scaling, that a diameter is tried on
_FEWEST_ACROSS = 4  # Cells that are tried must fit this often across the image.
_CHANCE_CELLS = 1.0  # Any blob looks like a cell at some scale, so a few count for less.

# A cell's outline
_CLOSEST = 0.45  # diameters between the centres of two cells
_CORE = 0.3  # diameters from its centre, within which a pixel is always the cell's
_FARTHEST = 0.8  # diameters from its centre, beyond which none is
_BODY = 0.5  # of the body mark at its centre, which a pixel between the two must exceed
_COMPACTNESS = 0.3  # what a diameter of distance costs, where neighbours compete for a pixel

# The network sees contrast alone, and can take noise for a cell. So detail of a cell's size must
# be this many times as strong as noise makes it, give or take.
_DETAIL = (1 / 8, 1 / 2)  # diameters: the σ of two blurs whose difference is that detail
_DETAIL_AREA = 1.2  # diameters a side, over which its power is averaged
_ABOVE_NOISE = 1.8
_ABOVE_NOISE_SOFTNESS = 0.12


class Still(NamedTuple):
    """An image, and the SD of each pixel's noise."""

    image: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray) -> "Still":
        """For an image of unknown noise: its finest detail is taken for that.

        One image has no steps between frames, from which `core.noise` would measure it.
        """
        finest = ndimage.correlate(filled(image), np.outer([1, -2, 1], [1, -2, 1]) / 6)
        mean_size = ndimage.gaussian_filter(np.abs(finest), DIAMETER)
        return cls(image, mean_size * np.sqrt(np.pi / 2))  # the SD, if the noise is Gaussian


class Candidate(NamedTuple):
    """What may be a cell."""

    pixels: np.ndarray  # rising flat indices
    score: float  # from 0 to 1


def filled(image: np.ndarray) -> np.ndarray:
    """The image as floats about 0, in which a missing pixel has the nearest one's value."""
    missing = ~np.isfinite(image)
    if missing.all():
        return np.zeros(image.shape, np.float32)
    if missing.any():
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        image = image[tuple(nearest)]
    return (image - np.median(image)).astype(np.float32)


def visible_cells(
    still: Still, diameter: float, weights: Weights, *, mirrored: bool = True
) -> list[Candidate]:
    """A candidate at each peak of the network's centre mark, grown out over its body mark."""
    image = still.image
    scaled_shape = np.maximum(np.round(np.array(image.shape) * DIAMETER / diameter), 1)
    scaled = transform.resize(filled(image), scaled_shape, order=1, mode="edge")
    marks = mark_cells(scaled, weights, mirrored=mirrored)
    centre, body = (transform.resize(mark, image.shape, order=1, mode="edge") for mark in marks)
    known = np.isfinite(image)
    clearness = _above_noise(still, diameter)
    peaks = feature.peak_local_max(
        centre * known,
        max(round(_CLOSEST * diameter), 1),
        threshold_abs=LEAST_SCORE,
        exclude_border=False,
        p_norm=2,
    )
    if len(peaks) == 0:
        return []
    seeds = np.zeros(image.shape, int)
    seeds[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    basins = segmentation.watershed(-centre, seeds, mask=known, compactness=_COMPACTNESS / diameter)

    candidates = []
    for label, (peak, box) in enumerate(zip(peaks, ndimage.find_objects(basins), strict=True), 1):
        y, x = np.mgrid[box]
        from_peak = np.hypot(y - peak[0], x - peak[1]) / diameter
        inside = (body[box] > _BODY * body[tuple(peak)]) | (from_peak <= _CORE)
        inside &= (basins[box] == label) & (from_peak <= _FARTHEST)
        patches, _ = ndimage.label(inside)
        inside = patches == patches.flat[np.argmin(from_peak)]
        pixels = y[inside] * image.shape[1] + x[inside]
        candidates.append(Candidate(pixels, float(centre[tuple(peak)] * clearness[tuple(peak)])))
    return [cell for cell in candidates if cell.score >= LEAST_SCORE]


def _above_noise(still: Still, diameter: float) -> np.ndarray:
    """From 0 where the detail around a pixel could be noise alone, to 1 where it cannot."""

    def detail(image: np.ndarray) -> np.ndarray:
        """What the image holds at about a cell's size."""
        narrow, wide = (ndimage.gaussian_filter(image, share * diameter) for share in _DETAIL)
        return narrow - wide

    impulse = np.pad([[1.0]], 2 * round(diameter))
    noise = np.nan_to_num(still.noise, posinf=0) * np.linalg.norm(detail(impulse))
    side = round(_DETAIL_AREA * diameter)
    power = ndimage.uniform_filter(detail(filled(still.image).astype(float)) ** 2, side).clip(0)
    noise_power = ndimage.uniform_filter(noise.astype(float) ** 2, side).clip(1e-30)
    return special.expit((np.sqrt(power / noise_power) - _ABOVE_NOISE) / _ABOVE_NOISE_SOFTNESS)


def typical_diameter(still: Still, weights: Weights) -> float:
    """The cells' diameter in pixels, from the scale at which the network is surest of them."""
    best_evidence = 0.0
    best_diameter = DIAMETER
    for i, diameter in enumerate(_TRIED_DIAMETERS):
        progress("Measuring the cells' size", i / len(_TRIED_DIAMETERS))
        if diameter > max(min(still.image.shape) / _FEWEST_ACROSS, DIAMETER):
            break
        part = Still(*(_middle(image, round(_TRIAL_SIZE * diameter / DIAMETER)) for image in still))
        found = visible_cells(part, diameter, weights, mirrored=False)
        areas = np.array([len(cell.pixels) for cell in found])
        sureness = np.array([cell.score for cell in found]) ** SURENESS
        evidence = float(sureness @ np.sqrt(areas)) / part.image.size
        evidence *= sureness.sum() / (sureness.sum() + _CHANCE_CELLS)
        if evidence > best_evidence:
            best_evidence = evidence
            best_diameter = float(np.average(2 * np.sqrt(areas / np.pi), weights=sureness))
    return best_diameter


def _middle(image: np.ndarray, size: int) -> np.ndarray:
    """The square in the middle of an image, or as much of it as there is."""
    top, left = np.maximum((np.array(image.shape) - size) // 2, 0)
    return image[top : top + size, left : left + size]
