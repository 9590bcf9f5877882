"""Non-rigid registration: a smooth field of shifts for each frame.

A field u is bilinear between the nodes of a coarse grid. Once a frame is nearly aligned, what is
left of it, frame − reference, is the reference's gradient times the error of u. So least squares
measures u at the nodes, with a precision that depends on the reference alone. This is repeated
from a coarse copy of the frame to a fine one.

A few nodes see too few photons to be measured alone, so u has a Gaussian prior: a sum of kinds of
motion, such as a shear or a wobble along the scan. How much there is of each kind is fitted to a
sample of frames, by maximum likelihood. A movie that moves rigidly thus gets a nearly rigid field.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import linalg, ndimage

from ...core.feedback import progress
from ..condensed import smoothed
from .rigid import Matcher, between, centred, known_mean, without_lighting

# Pixels between nodes, and the most intervals. Lines are scanned one after another, so a field
# changes faster down the frame than across it.
_NODE_SPACING = (24, 48)
_MOST_INTERVALS = (12, 6)

# From coarse to fine
_FINEST_SIDE = 384  # pixels. Frames at least this large are measured on a binned copy.
_COARSEST_SIDE = 24
_LEVELS = 3
_STEPS = 2  # of Gauss–Newton, at each level
_ROUNDS = 4  # of aligning the sample and rebuilding the reference

# The least squares. Lengths are in a level's pixels.
_BAND = (0.7, 4.0)  # σ of the blurs whose difference is compared
_VARIANCE_BLUR = 1.5  # σ over which the pixels' variances steady one another
_VARIANCE_FLOOR = 0.5  # of the median variance is added to each, so that no quiet pixel rules
_BORDER = 2  # pixels beside an edge or a gap do not count,
_BORDER_BLUR = 1  # and the weights fade in over this σ
_RIDGE = 1e-4  # of the mean information, so that a node with nothing to see can be solved for
_LEAST_GAIN = 0.5  # A frame that is far dimmer than the reference, or unlike it, is hardly bent.

# The prior. Lengths are in halves of the frame's side.
_SLOW_WOBBLE = 0.7
_QUICK_WOBBLE = 0.25
_BROAD_DEFORMATION = 0.8
_LOCAL_DEFORMATION = 0.4
_PRIOR_ITERATIONS = 25
_FIRST_VARIANCE = 1.0  # pixels², of each kind of motion
_LEAST_VARIANCE = 1e-3


class Level(NamedTuple):
    """The reference at one resolution, ready for frames to be measured against it."""

    binning: int
    reference: np.ndarray
    probes: np.ndarray  # (3, y, x). Sums with these measure shift in y, shift in x, and gain.
    information: np.ndarray  # the normal matrix of the least squares
    solver: np.ndarray  # from the normal equations' right side to the most probable field


class FieldFinder(NamedTuple):
    """All that is needed to find any frame's field."""

    lighting: np.ndarray
    grid: tuple[int, int]  # nodes down and across
    levels: list[Level]  # the coarsest first


def build_finder(sample: np.ndarray, shifts: np.ndarray, matcher: Matcher) -> FieldFinder:
    """Fit the reference and the prior to a sample of frames, given their rigid shifts."""
    shape = sample.shape[1:]
    rows, columns = np.clip(np.array(shape) // _NODE_SPACING, 1, _MOST_INTERVALS) + 1
    grid = (int(rows), int(columns))
    finest = max(2 * min(shape) // _FINEST_SIDE, 1)
    coarser = [finest * 2**i for i in reversed(range(1, _LEVELS))]
    binnings = [binning for binning in coarser if min(shape) // binning >= _COARSEST_SIDE]
    binnings.append(finest)
    copies = {
        binning: np.array([_scene(frame, matcher.lighting, binning) for frame in sample])
        for binning in binnings
    }
    kinds = _kinds_of_motion(grid)
    rigid = shifts[:, :, None, None] * np.ones(grid)
    fields = rigid.copy()
    levels: list[Level] = []
    for round_number in range(_ROUNDS):
        progress("Building the reference", round_number / _ROUNDS)
        levels = []
        for binning, frames in copies.items():
            level = _level(frames, fields, binning)
            pairs = zip(frames, fields, rigid, strict=True)
            sides = np.array([_right_side(frame, now, start, level) for frame, now, start in pairs])
            level = level._replace(solver=_fitted_solver(level.information, sides, kinds))
            levels.append(level)
            for frame, field, start in zip(frames, fields, rigid, strict=True):
                field[:] = _refined(frame, field, start, level)
        # The reference keeps the tissue's usual shape and place.
        fields -= np.mean(fields - rigid, axis=0)
    return FieldFinder(matcher.lighting, grid, levels)


def find_fields(frames: np.ndarray, shifts: np.ndarray, finder: FieldFinder) -> np.ndarray:
    """Each frame's field, as (time, y or x, node's row, node's column), in pixels."""
    fields = np.empty((len(frames), 2, *finder.grid), np.float32)
    finest = finder.levels[-1].binning
    for t, frame in enumerate(frames):
        scene = _scene(frame, finder.lighting, finest)
        field = rigid = shifts[t, :, None, None] * np.ones(finder.grid)
        for level in finder.levels:
            field = _refined(_binned(scene, level.binning // finest), field, rigid, level)
        fields[t] = field
    return fields


def _scene(frame: np.ndarray, lighting: np.ndarray, binning: int) -> np.ndarray:
    """A frame without its lighting, binned."""
    return _binned(without_lighting(frame, lighting), binning)


@numba.njit(nogil=True, cache=True)
def _binned(image: np.ndarray, size: int) -> np.ndarray:
    """The mean of each whole square."""
    out = np.zeros((image.shape[0] // size, image.shape[1] // size), np.float32)
    for y in range(len(out) * size):
        target = out[y // size]
        for offset in range(size):
            for x in range(len(target)):
                target[x] += image[y, x * size + offset]
    return out / np.float32(size * size)


def _band_passed(image: np.ndarray) -> np.ndarray:
    """The detail that is compared: neither shot noise nor broad changes of light."""
    narrow, wide = _BAND
    return ndimage.gaussian_filter(image, narrow) - ndimage.gaussian_filter(image, wide)


def _level(frames: np.ndarray, fields: np.ndarray, binning: int) -> Level:
    """A level, without its solver, from binned frames and their fields so far.

    A pixel is weighted by its whole variance, and not by the noise of `core.noise`, since a cell
    that fires misleads the fit as much as shot noise does.
    """
    aligned = warped(frames, fields / binning)
    mean = known_mean(aligned)
    variance = known_mean((aligned - mean) ** 2)
    known = variance > 0
    weights = np.zeros(mean.shape)
    if known.any():
        variance = smoothed(variance, known, sigma=_VARIANCE_BLUR)[known]
        weights[known] = 1 / (variance + _VARIANCE_FLOOR * np.median(variance))
    inner = ndimage.binary_erosion(known, iterations=_BORDER)
    weights *= ndimage.gaussian_filter(inner.astype(float), _BORDER_BLUR) * inner

    reference = centred(mean)
    detail = _band_passed(reference)
    slopes = [ndimage.correlate1d(detail, [-0.5, 0, 0.5], axis) / binning for axis in (0, 1)]
    probes = np.array([_band_passed(weights * image) for image in (*slopes, detail)], np.float32)
    down = _tents(reference.shape[0], fields.shape[2])
    across = _tents(reference.shape[1], fields.shape[3])
    nodes = fields.shape[2] * fields.shape[3]

    def products(image: np.ndarray) -> np.ndarray:
        """Σ image · tent · tent over the pixels, for each pair of nodes."""
        by_row = np.einsum("yx,xj,xl->yjl", image, across, across, optimize=True)
        return np.einsum("yi,yk,yjl->ijkl", down, down, by_row, optimize=True).reshape(nodes, nodes)

    information = np.block([[products(weights * a * b) for b in slopes] for a in slopes])
    information += (_RIDGE * information.diagonal().mean() + 1e-12) * np.eye(2 * nodes)
    return Level(binning, reference, probes, information, solver=np.empty(0))


def _tents(pixels: int, nodes: int) -> np.ndarray:
    """How much each node counts in each pixel along one axis, as (pixel, node)."""
    places = (np.arange(pixels) + 0.5) * (nodes - 1) / pixels
    return np.maximum(1 - np.abs(places[:, None] - np.arange(nodes)), 0)


def _kinds_of_motion(grid: tuple[int, int]) -> list[np.ndarray]:
    """The covariance between nodes of each kind of motion, in y and then in x, at unit size."""
    axes = [np.linspace(-1, 1, nodes) for nodes in grid]
    y, x = (places.ravel() for places in np.meshgrid(*axes, indexing="ij"))

    def smooth(places: np.ndarray, length: float) -> np.ndarray:
        """A covariance that falls with distance as a Gaussian does."""
        return np.exp(-0.5 * ((places[:, None] - places) / length) ** 2)

    kinds = [
        np.ones((len(y), len(y))),  # an error of the rigid shift
        np.outer(y, y),  # steady movement during the scan: a shear or a stretch
        np.outer(x, x),  # with the last, a turn
        smooth(y, _SLOW_WOBBLE),  # movement that changes during the scan, slowly
        smooth(y, _QUICK_WOBBLE),  # or quickly
        smooth(y, _BROAD_DEFORMATION) * smooth(x, _BROAD_DEFORMATION),  # the tissue deforms
        smooth(y, _LOCAL_DEFORMATION) * smooth(x, _LOCAL_DEFORMATION),
    ]
    return [np.kron(np.diag(axis), kind) for axis in np.eye(2) for kind in kinds]


def _fitted_solver(
    information: np.ndarray, right_sides: np.ndarray, kinds: list[np.ndarray]
) -> np.ndarray:
    """The matrix that gives the most probable field, under the prior that fits the sample best.

    The plain least-squares fields have the covariance Σₖ sizeₖ · kindₖ + noise · information⁻¹.
    Each size is scaled until the spread that its kind sees is the one that it expects.
    """
    unit_noise = linalg.inv(information)
    measured = right_sides @ unit_noise
    spread = measured.T @ measured / len(measured)
    parts = np.array([*kinds, unit_noise])
    sizes = np.full(len(parts), _FIRST_VARIANCE)
    for _ in range(_PRIOR_ITERATIONS):
        precision = linalg.inv(np.tensordot(sizes, parts, 1))
        seen = np.tensordot(parts, precision @ spread @ precision).clip(0)
        expected = np.tensordot(parts, precision)
        sizes = np.maximum(sizes * np.sqrt(seen / expected), _LEAST_VARIANCE)
    prior = np.tensordot(sizes[:-1], parts[:-1], 1)
    return prior @ linalg.inv(prior + sizes[-1] * unit_noise) @ unit_noise


def _refined(frame: np.ndarray, field: np.ndarray, rigid: np.ndarray, level: Level) -> np.ndarray:
    """A frame's field, after `_STEPS` of Gauss–Newton at one level."""
    for _ in range(_STEPS):
        bend = level.solver @ _right_side(frame, field, rigid, level)
        field = rigid + bend.reshape(field.shape)
    return field


def _right_side(
    frame: np.ndarray, field: np.ndarray, rigid: np.ndarray, level: Level
) -> np.ndarray:
    """The right side of the normal equations for ``field − rigid``, linearised at ``field``."""
    aligned = warped(frame[None], field[None] / level.binning)[0]
    _, rows, columns = field.shape
    seen, expected = _node_sums(aligned, level.reference, level.probes, rows, columns)
    gain = 1.0
    if expected[2].sum() > 0:
        gain = seen[2].sum() / expected[2].sum()
    error = (seen[:2] - gain * expected[:2]) / max(gain, _LEAST_GAIN)
    return level.information @ (field - rigid).ravel() - error.ravel()


@numba.njit(nogil=True, cache=True, fastmath={"reassoc"})
def _node_sums(
    frame: np.ndarray, reference: np.ndarray, probes: np.ndarray, rows: int, columns: int
) -> np.ndarray:
    """Σ tent · probe · image over the frame's known pixels, as (image, probe, row, column).

    The images are the frame and the reference.
    """
    height, width = frame.shape
    sums = np.zeros((2, len(probes), rows, columns))
    strips = np.zeros((2, len(probes), rows, width), np.float32)
    for y in range(height):
        place = (y + 0.5) * (rows - 1) / height
        for row in (int(place), int(place) + 1):
            tent = np.float32(1 - abs(place - row))
            for k in range(len(probes)):
                of_frame = strips[0, k, row]
                of_reference = strips[1, k, row]
                for x in range(width):
                    known = np.isfinite(frame[y, x])
                    weight = tent * probes[k, y, x]
                    of_frame[x] += weight * (frame[y, x] if known else np.float32(0))
                    of_reference[x] += weight * (reference[y, x] if known else np.float32(0))
    for image, k, row in np.ndindex(strips.shape[:3]):
        for x in range(width):
            place = (x + 0.5) * (columns - 1) / width
            column = int(place)
            sums[image, k, row, column] += (column + 1 - place) * strips[image, k, row, x]
            sums[image, k, row, column + 1] += (place - column) * strips[image, k, row, x]
    return sums


@numba.njit(nogil=True, cache=True)
def warped(frames: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Each frame read at (y, x) + its field there, bilinearly; NaN beyond its edges.

    Between two nodes the shift changes linearly along a line. So the line falls into a few runs in
    which the whole pixels of the shift stay the same, and each of those is one quick loop.
    """
    _, height, width = frames.shape
    _, _, rows, columns = fields.shape
    out = np.full(frames.shape, np.nan, np.float32)
    spacing = width / (columns - 1)
    nodes = np.empty((2, columns))  # the shifts on this line
    for t, y in np.ndindex(len(frames), height):
        place = (y + 0.5) * (rows - 1) / height
        row = int(place)
        for axis, i in np.ndindex(nodes.shape):
            nodes[axis, i] = between(
                fields[t, axis, row, i], fields[t, axis, row + 1, i], place - row
            )
        for column in range(columns - 1):
            slope_y = (nodes[0, column + 1] - nodes[0, column]) / spacing
            slope_x = (nodes[1, column + 1] - nodes[1, column]) / spacing
            x = math.ceil(column * spacing - 0.5)
            last = min(math.ceil((column + 1) * spacing - 0.5), width)
            while x < last:
                from_node = x + 0.5 - column * spacing
                dy, down = divmod(nodes[0, column] + slope_y * from_node, 1.0)
                dx, right = divmod(nodes[1, column] + slope_x * from_node, 1.0)
                length = min(_run(down, slope_y, last - x), _run(right, slope_x, last - x))
                top = y + int(dy)
                left = x + int(dx)
                if 0 <= top < height - 1:
                    for i in range(max(-left, 0), min(length, width - 1 - left)):
                        source = np.uint64(left + i)  # unsigned, which indexes faster
                        beside = np.uint64(left + i + 1)
                        share = np.float32(down) + np.float32(slope_y) * np.float32(i)
                        out[t, y, np.uint64(x + i)] = between(
                            between(frames[t, top, source], frames[t, top + 1, source], share),
                            between(frames[t, top, beside], frames[t, top + 1, beside], share),
                            np.float32(right) + np.float32(slope_x) * np.float32(i),
                        )
                x += length
    return out


@numba.njit(nogil=True, cache=True, inline="always")
def _run(fraction: float, slope: float, most: int) -> int:
    """For how many pixels a fraction that changes by ``slope`` in each stays from 0 to 1."""
    room = fraction
    if slope > 0:
        room = 1 - fraction
    if room >= abs(slope) * most:
        return most
    return int(room / abs(slope)) + 1
