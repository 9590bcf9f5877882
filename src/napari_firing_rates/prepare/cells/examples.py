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
_SIMULATED_SHARE = 0.15  # of examples

# Cutting a mask into cells
_DEPTH_BLUR = 1  # pixels
_CLOSEST = 1.2  # radii between two cells' centres
_SHALLOWEST = 1 / 3  # radii from a centre to the mask's edge

# The size and shape at which cells are shown
_SIZE_RANGE = 1.4  # Cells are shown up to this factor larger or smaller than DIAMETER.
_WRONG_SIZE = (2.8, 4.0)  # Cells that are off by such a factor are to get no mark at all.
_WRONG_SIZE_SHARE = 0.08
_STRETCH = 0.1  # the SD of its logarithm

# Their light and noise. A pair is a range to draw from.
_MAXIMUM_SHARE = 0.2  # of examples get some of the maximum image: in a short movie, cells fire
_MAXIMUM_WEIGHT = (0, 0.7)
_CONTRAST_POWER = (0.7, 1.4)
_PHOTONS = (30, 5000)  # in a typical pixel, over the whole movie
_SPREAD_NOISE_SHARE = 0.4  # of examples: registration and scaling spread noise over neighbours
_NOISE_SPREAD = (0.3, 0.8)  # pixels

# Some series leave bright cells unlabelled, so the marks are not trusted there.
_BRIGHT = 1.2  # a normalised contrast
_BRIGHT_BLUR = 2  # pixels
_BRIGHT_RADIUS = 4  # pixels. Smaller things are no cells.
_BRIGHT_MARGIN = 2  # pixels

# Simulated fields. A pair is a range to draw from, and brightness is in that of the background.
_TEXTURE_WIDTH = (1, 3)  # pixels
_TEXTURE_CONTRAST = (0, 0.08)
_SPECK_SHARE = (0, 0.004)  # of the pixels
_SPECK_BRIGHTNESS = 4  # on average
_SPECK_WIDTH = (0.6, 1.2)  # pixels
_CELL_COUNT = (1, 80)
_CELL_BRIGHTNESS = (0.3, 6)
_BRIGHTNESS_SPREAD = 0.4  # the SD of its logarithm among a field's cells
_AXIS_SPREAD = 0.13  # the same for a cell's two semi-axes
_OWN_SPACE = 0.9  # radii, within which a cell overlaps no other
_HOLLOWNESS = (-0.6, 1)  # the share of the light that a nucleus lacks
_HOLLOWNESS_SPREAD = 0.2
_NUCLEUS = 0.6  # radii
_OPTICS_BLUR = (0.5, 1.3)  # pixels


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
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), _DEPTH_BLUR)
    patches, count = ndimage.label(mask)
    radius = np.median(ndimage.maximum(depth, patches, range(1, count + 1)))
    peaks = feature.peak_local_max(
        depth,
        round(_CLOSEST * radius),
        threshold_abs=_SHALLOWEST * radius,
        exclude_border=False,
        p_norm=2,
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
        bright = ndimage.gaussian_filter(normalised(light), _BRIGHT_BLUR) > _BRIGHT
        bright = ndimage.binary_opening(bright, iterations=_BRIGHT_RADIUS)
        trusted = body | ~ndimage.binary_dilation(bright, iterations=_BRIGHT_MARGIN) | ~body.any()
    photons = _log_uniform(*_PHOTONS, rng)
    noise = rng.normal(size=light.shape)
    if rng.random() < _SPREAD_NOISE_SHARE:
        noise = ndimage.gaussian_filter(noise, rng.uniform(*_NOISE_SPREAD, 2))
    noisy = light + noise * np.sqrt(light.clip(0) * np.median(light.clip(0)) / photons)
    return np.array([normalised(noisy), centre, body, trusted], np.float32)


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    """A random number whose logarithm is uniform."""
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
    stretch = np.exp(rng.normal(0, _STRETCH))
    matrix = step * turn @ np.diag([stretch, rng.choice([-1, 1]) / stretch])
    margin = step * SIZE / 2
    middle = rng.uniform(margin, np.array(field.mean.shape) - margin)
    offset = middle - matrix @ [SIZE / 2, SIZE / 2]

    def cut(image: np.ndarray, order: int) -> np.ndarray:
        """The piece of one of the field's images."""
        return ndimage.affine_transform(
            image, matrix, offset, (SIZE, SIZE), order=order, mode="mirror"
        )

    light = cut(field.mean, 1)
    if rng.random() < _MAXIMUM_SHARE:
        maximum = cut(field.maximum, 1)
        light += rng.uniform(*_MAXIMUM_WEIGHT) * maximum * light.std() / (maximum.std() + 1e-6)
    light = light.clip(0) ** _log_uniform(*_CONTRAST_POWER, rng)
    labels = cut(field.labels, 0)
    if wrong_size:
        labels[:] = 0
    places = np.tensordot(matrix, np.indices((SIZE, SIZE)), 1) + offset[:, None, None]
    last = np.array(field.mean.shape)[:, None, None] - 1
    places = last - np.abs(last - np.abs(places))  # mirrored, as the images are
    from_centre = np.hypot(*(places - np.moveaxis(field.centres[labels - 1], -1, 0)))
    return light, (labels > 0) & (from_centre < _CENTRE_RADIUS * field.diameter), labels > 0


def _simulated(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filled and ring-shaped cells among bright specks, as other indicators and tissues give."""
    y, x = np.indices((SIZE, SIZE))
    texture = ndimage.gaussian_filter(rng.normal(size=y.shape), rng.uniform(*_TEXTURE_WIDTH))
    light = np.exp(rng.uniform(*_TEXTURE_CONTRAST) * texture / texture.std())
    is_speck = rng.random(y.shape) < rng.uniform(*_SPECK_SHARE)
    specks = is_speck * rng.exponential(_SPECK_BRIGHTNESS, y.shape)
    light += ndimage.gaussian_filter(specks, rng.uniform(*_SPECK_WIDTH))
    centre = np.zeros(y.shape, bool)
    body = np.zeros(y.shape, bool)
    radius = DIAMETER / 2 * _log_uniform(1 / _SIZE_RANGE, _SIZE_RANGE, rng)
    brightness = _log_uniform(*_CELL_BRIGHTNESS, rng)
    hollowness = rng.uniform(*_HOLLOWNESS)
    for _ in range(int(_log_uniform(*_CELL_COUNT, rng)) - 1):
        offsets = (y - rng.uniform(0, SIZE)) + 1j * (x - rng.uniform(0, SIZE))
        turned = offsets * np.exp(1j * rng.uniform(0, np.pi))
        semi_axes = radius * np.exp(rng.normal(0, _AXIS_SPREAD, 2))
        distance = np.hypot(turned.real / semi_axes[0], turned.imag / semi_axes[1])
        if body[distance < _OWN_SPACE].any():
            continue
        own_hollowness = np.clip(hollowness + rng.normal(0, _HOLLOWNESS_SPREAD), -1, 1)
        nucleus = own_hollowness * np.exp(-((distance / _NUCLEUS) ** 4))  # a disc with a soft edge
        light += brightness * rng.lognormal(0, _BRIGHTNESS_SPREAD) * (distance < 1) * (1 - nucleus)
        centre |= np.abs(offsets) < 2 * _CENTRE_RADIUS * radius
        body |= distance < 1
    return ndimage.gaussian_filter(light, rng.uniform(*_OPTICS_BLUR)), centre, body
