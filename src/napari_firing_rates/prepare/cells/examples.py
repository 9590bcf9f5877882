"""Training examples for the cell finder: pieces of labelled fields, and simulated ones."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import feature, segmentation

from .network import DIAMETER, normalised

SIZE = 80  # pixels a side of an example

_CENTRE_RADIUS = 0.25  # diameters. Pixels this near a cell's centre are marked as centre.
_SIZE_RANGE = 1.4  # Cells are shown up to this factor larger or smaller than DIAMETER.
_WRONG_SIZE = (2.8, 4.0)  # Cells that are off by such a factor are to get no mark at all.
_WRONG_SIZE_SHARE = 0.08
_SIMULATED_SHARE = 0.15
_MAXIMUM_SHARE = 0.2  # of examples get some of the maximum image: in a short movie, cells fire
_PHOTONS = (30, 5000)  # in a typical pixel, over the whole movie
_BRIGHT = 1.2  # a normalised contrast. Some series leave cells as bright as this unlabelled.


class LabelledField(NamedTuple):
    """One labelled field of view."""

    series: str  # the lab's
    mean: np.ndarray
    maximum: np.ndarray
    labels: np.ndarray
    centres: np.ndarray  # (cell, 2)
    diameter: float


def read_fields(folder: Path) -> list[LabelledField]:
    """Read files named SERIES.NUMBER.npz, each with the images ``mean``, ``max`` and ``mask``."""
    fields = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as stored:
            labels = _separated(stored["mask"])
            mean = stored["mean"].astype(np.float32)
            maximum = stored["max"].astype(np.float32)
        areas = np.bincount(labels.ravel())[1:]
        centres = np.array(ndimage.center_of_mass(labels > 0, labels, range(1, len(areas) + 1)))
        diameter = 2 * np.sqrt(np.median(areas) / np.pi)
        series = path.name.split(".")[0]
        fields.append(LabelledField(series, mean, maximum, labels, centres, diameter))
    return fields


def _separated(mask: np.ndarray) -> np.ndarray:
    """Labels for a mask in which touching cells have merged: it is cut at its narrows."""
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 1)
    patches, count = ndimage.label(mask)
    radius = np.median(ndimage.maximum(depth, patches, range(1, count + 1)))
    peaks = feature.peak_local_max(
        depth, round(1.2 * radius), threshold_abs=radius / 3, exclude_border=False, p_norm=2
    )
    seeds = np.zeros(mask.shape, int)
    seeds[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    labels = segmentation.watershed(-depth, seeds, mask=mask)
    return segmentation.relabel_sequential(labels)[0]


def draw_example(fields: list[LabelledField], rng: np.random.Generator) -> np.ndarray:
    """Four images: the network's input, its two true marks, and where those can be trusted."""
    if rng.random() < _SIMULATED_SHARE:
        light, centre, body = _simulated(rng)
        trusted = np.ones(light.shape, bool)
    else:
        # A lab with many fields counts for more than one with few, but not in proportion.
        per_series = Counter(field.series for field in fields)
        chances = np.array([per_series[field.series] ** -0.5 for field in fields])
        field = fields[rng.choice(len(fields), p=chances / chances.sum())]
        light, centre, body = _piece(field, rng)
        bright = ndimage.gaussian_filter(normalised(light), 2) > _BRIGHT
        bright = ndimage.binary_opening(bright, iterations=4)  # smaller things are no cells
        trusted = body | ~ndimage.binary_dilation(bright, iterations=2) | ~body.any()
    photons = _log_uniform(*_PHOTONS, rng)
    noise = rng.normal(size=light.shape)
    if rng.random() < 0.4:  # registration and scaling spread the noise over neighbouring pixels
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.3, 0.8, 2))
    noisy = light + noise * np.sqrt(light.clip(0) * np.median(light.clip(0)) / photons)
    return np.array([normalised(noisy), centre, body, trusted], np.float32)


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _piece(
    field: LabelledField, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A piece of the field, turned, mirrored, stretched and scaled; and its marks."""
    step = field.diameter / DIAMETER * _log_uniform(1 / _SIZE_RANGE, _SIZE_RANGE, rng)
    wrong_size = rng.random() < _WRONG_SIZE_SHARE
    if wrong_size:
        step = field.diameter / DIAMETER / rng.uniform(*_WRONG_SIZE)
    angle = rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    stretch = np.exp(rng.normal(0, 0.1))
    matrix = step * turn @ np.diag([stretch, rng.choice([-1, 1]) / stretch])
    margin = step * SIZE / 2
    middle = rng.uniform(margin, np.array(field.mean.shape) - margin)
    offset = middle - matrix @ [SIZE / 2, SIZE / 2]

    def cut(image: np.ndarray, order: int) -> np.ndarray:
        return ndimage.affine_transform(
            image, matrix, offset, (SIZE, SIZE), order=order, mode="mirror"
        )

    light = cut(field.mean, 1)
    if rng.random() < _MAXIMUM_SHARE:
        maximum = cut(field.maximum, 1)
        light += rng.uniform(0, 0.7) * maximum * light.std() / (maximum.std() + 1e-6)
    light = light.clip(0) ** _log_uniform(0.7, 1.4, rng)
    labels = cut(field.labels, 0) * (not wrong_size)
    places = np.tensordot(matrix, np.indices((SIZE, SIZE)), 1) + offset[:, None, None]
    last = np.array(field.mean.shape)[:, None, None] - 1
    places = last - np.abs(last - np.abs(places))  # mirrored, as the images are
    from_centre = np.hypot(*(places - np.moveaxis(field.centres[labels - 1], -1, 0)))
    return light, (labels > 0) & (from_centre < _CENTRE_RADIUS * field.diameter), labels > 0


def _simulated(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filled and ring-shaped cells among bright specks, as other indicators and tissues give."""
    y, x = np.indices((SIZE, SIZE))
    texture = ndimage.gaussian_filter(rng.normal(size=y.shape), rng.uniform(1, 3))
    light = np.exp(rng.uniform(0, 0.08) * texture / texture.std())
    specks = (rng.random(y.shape) < rng.uniform(0, 0.004)) * rng.exponential(4, y.shape)
    light += ndimage.gaussian_filter(specks, rng.uniform(0.6, 1.2))
    centre = np.zeros(y.shape, bool)
    body = np.zeros(y.shape, bool)
    radius = DIAMETER / 2 * _log_uniform(1 / _SIZE_RANGE, _SIZE_RANGE, rng)
    brightness = _log_uniform(0.3, 6, rng)
    hollowness = rng.uniform(-0.6, 1)
    for _ in range(int(_log_uniform(1, 80, rng)) - 1):
        offsets = (y - rng.uniform(0, SIZE)) + 1j * (x - rng.uniform(0, SIZE))
        turned = offsets * np.exp(1j * rng.uniform(0, np.pi))
        semi_axes = radius * np.exp(rng.normal(0, 0.13, 2))
        distance = np.hypot(turned.real / semi_axes[0], turned.imag / semi_axes[1])
        if body[distance < 0.9].any():
            continue
        nucleus = np.clip(hollowness + rng.normal(0, 0.2), -1, 1) * np.exp(-((distance / 0.6) ** 4))
        light += brightness * rng.lognormal(0, 0.4) * (distance < 1) * (1 - nucleus)
        centre |= np.abs(offsets) < 2 * _CENTRE_RADIUS * radius
        body |= distance < 1
    return ndimage.gaussian_filter(light, rng.uniform(0.5, 1.3)), centre, body
