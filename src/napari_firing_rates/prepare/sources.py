"""Sources: patches of pixels that light up together, be they cell bodies or bits of neurite.

The movie is modelled as a sum of footprints, each times its own trace. They are peeled off one at
a time, the strongest first: a blob is put where transients are largest, its trace and its
footprint are fitted to one another in turn, and their product is subtracted.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

from ..core.feedback import progress
from .condensed import Condensed

ASSUMED_FRAME_RATE = 15.0  # Hz, if none is known. It only sets TRANSIENT and DRIFT in frames.
_FEWEST_BINS = 15  # with fewer, noise and activity cannot be told apart

# What is removed first
DRIFT = 30.0  # s. Slower changes are no activity.
_FEWEST_DRIFT_BINS = 30
NEUROPIL_WIDTH = 3.0  # diameters. Changes that a square this wide shares are neuropil.
_DISTRUST = 3  # the power of a place's excess variance by which it counts less as neuropil

# What counts as activity
TRANSIENT = 0.7  # s that traces are smoothed over
_FEWEST_TRANSIENTS = 10  # that fit in a movie. A short one is smoothed less.
ACTIVE = 2.0  # SDs of noise, above which a moment counts as active
LEAST_STRENGTH = 30.0  # Pure noise reaches it about once in a field of 512 × 512.
_LEAST_WHILE_FITTED = LEAST_STRENGTH / 2  # A seed that falls below this is given up.

# Where sources are looked for
_ROUNDS = 3  # Each finds sources that were hidden by those of the last.
_SQUARES_ACROSS = 3  # of the grid of seeds, in a diameter
_BLOB = np.array([1, 2, 1])  # the weights of neighbouring squares, along each axis
_MAD_TO_SD = 1.4826  # for Gaussian noise

# A footprint
_FITS = 3
_REACH = 1.2  # diameters from its seed
_FIRST_WIDTH = 1 / 4  # diameters: the σ of the blob that its fit starts from
_FOOTPRINT_BLUR = 1 / 12  # diameters: the σ that takes the noise off it
_EDGE = 0.2  # of its peak: where it ends
_CORE = 0.4  # of its peak: where its outline is
_ROUND = 0.7  # the roundness of an ellipse that is 2.5 times as long as wide


class Source(NamedTuple):
    """One footprint."""

    pixels: np.ndarray  # rising flat indices
    footprint: np.ndarray  # its transients' size at each of them, in SDs of noise; the peak is 1
    strength: float  # Σ (z − ACTIVE)² over the active moments, with z in SDs of noise
    roundness: float  # the share of its core that lies in a disc of the same area

    def core(self) -> np.ndarray:
        """The pixels that an outline would hold."""
        return self.pixels[self.footprint > _CORE]

    def is_compact(self, diameter: float) -> bool:
        """Whether it is a thing of its own, and no wide haze that belongs to the neuropil."""
        return self.roundness > _ROUND or len(self.core()) < math.pi * diameter**2 / 4


def find_sources(movie: Condensed, diameter: float, frame_rate: float | None) -> list[Source]:
    """The movie's sources. They are subtracted from ``movie.changes``, which is then used up."""
    changes = movie.changes
    if len(changes) < _FEWEST_BINS or not np.isfinite(movie.noise).any():
        return []
    if frame_rate is None:
        frame_rate = ASSUMED_FRAME_RATE
    bins_per_second = frame_rate / movie.frames_per_bin
    _remove_drift(changes, max(round(DRIFT * bins_per_second), _FEWEST_DRIFT_BINS))
    stride = max(round(diameter / _SQUARES_ACROSS), 1)
    _remove_neuropil(changes, movie.noise, stride, NEUROPIL_WIDTH * diameter)
    longest = len(changes) // _FEWEST_TRANSIENTS
    smoothing = int(np.clip(round(TRANSIENT * bins_per_second), 1, longest))

    sources = []
    for round_number in range(_ROUNDS):
        seeds, noise = _seeds(changes, stride, smoothing)
        for i, seed in enumerate(seeds):
            progress("Finding active cells", (round_number + i / len(seeds)) / _ROUNDS)
            if source := _peel(changes, seed, diameter, smoothing, noise):
                sources.append(source)
    return sources


@numba.njit(nogil=True, cache=True)
def _remove_drift(changes: np.ndarray, window: int) -> None:
    """Subtract each pixel's running mean over ``window`` bins.

    This is no baseline as in `dff`: `_excess` needs noise centred on 0, not a resting level.
    """
    bins, height, width = changes.shape
    totals = np.zeros((bins + 1, width), np.float32)
    for y in range(height):
        for b in range(bins):
            for x in range(width):
                totals[b + 1, x] = totals[b, x] + changes[b, y, x]
        for b in range(bins):
            start = max(b - window // 2, 0)
            stop = min(b + window // 2 + 1, bins)
            share = np.float32(1 / (stop - start))
            for x in range(width):
                changes[b, y, x] -= (totals[stop, x] - totals[start, x]) * share


@numba.njit(nogil=True, cache=True)
def _square_sums(image: np.ndarray, side: int) -> np.ndarray:
    """The sum in each square of a grid."""
    height, width = image.shape
    sums = np.zeros((math.ceil(height / side), math.ceil(width / side)), np.float32)
    strip = np.empty(sums.shape[1] * side, np.float32)
    for row in range(len(sums)):
        strip[:] = 0
        for y in range(row * side, min((row + 1) * side, height)):
            for x in range(width):
                strip[x] += image[y, x]
        for offset in range(side):
            for column in range(sums.shape[1]):
                sums[row, column] += strip[column * side + offset]
    return sums


def _remove_neuropil(changes: np.ndarray, noise: np.ndarray, stride: int, width: float) -> None:
    """Subtract the local gain that fits each bin best.

    Shot noise grows as the root of the light. So in SDs of noise, a change by a common factor is
    in proportion to the noise itself.
    """
    pattern = np.where(np.isfinite(noise), noise, 0)
    pattern /= pattern.max()
    side = 2 * round(width / stride / 2) + 1
    products = np.array([_square_sums(image * pattern, stride) for image in changes])
    norm = _square_sums(pattern**2, stride).clip(1e-6)
    # Where an active cell lies, the variance is above the noise's, and the fit pays little heed.
    overall = products.sum(axis=(1, 2)) / norm.sum()
    variance = sum((own - gain * norm) ** 2 for own, gain in zip(products, overall, strict=True))
    variance = ndimage.uniform_filter(variance / norm, 2)
    excess_variance = np.maximum(variance / (np.median(variance) + 1e-6), 1)
    trust = 1 / excess_variance**_DISTRUST
    trusted_norm = ndimage.uniform_filter(trust * norm, side).clip(1e-12)
    for image, product in zip(changes, products, strict=True):
        gain = ndimage.uniform_filter(trust * product, side) / trusted_norm
        gain = gain.repeat(stride, axis=1).repeat(stride, axis=0)
        image -= gain[: len(image), : image.shape[1]] * pattern


def _seeds(changes: np.ndarray, stride: int, smoothing: int) -> tuple[np.ndarray, float]:
    """The (y, x) where a blob has large transients, strongest first; and a blob's noise."""
    blobs = np.array([_square_sums(image, stride) for image in changes])
    taps = _BLOB / np.sqrt(_BLOB @ _BLOB * stride)
    for axis in (1, 2):
        ndimage.correlate1d(blobs, taps, axis, output=blobs, mode="constant")
    noise = _blob_noise(blobs)
    rows = blobs.swapaxes(0, 1)
    strength = np.array([_strength(_excess(row, smoothing, noise)) for row in rows])
    is_peak = strength == ndimage.maximum_filter(strength, 3)
    is_peak &= strength > LEAST_STRENGTH
    peaks = np.argwhere(is_peak)[np.argsort(-strength[is_peak])]
    return np.minimum(peaks * stride + stride // 2, np.array(changes.shape[1:]) - 1), noise


def _blob_noise(blobs: np.ndarray) -> float:
    """The noise of a footprint of unit length: above 1 where registration has blended pixels.

    It is a median step as in `core.noise`, but without the steps of 0 from places that were not
    recorded.
    """
    apart = blobs[:, :: len(_BLOB), :: len(_BLOB)]  # These share no pixel.
    steps = np.abs(np.diff(apart, axis=0))
    if not steps.any():
        return 1.0
    return _MAD_TO_SD * float(np.median(steps[steps > 0])) / np.sqrt(2)


def _excess(traces: np.ndarray, smoothing: int, noise: float) -> np.ndarray:
    """By how many SDs of noise each smoothed value lies above `ACTIVE`; or 0. Time is first."""
    smooth = ndimage.uniform_filter1d(traces, smoothing, axis=0, mode="constant")
    return np.maximum(smooth * np.float32(math.sqrt(smoothing) / noise) - ACTIVE, 0)


def _strength(excess: np.ndarray) -> np.ndarray:
    """`Source.strength`, from `_excess`."""
    return np.sum(excess**2, axis=0)


def _peel(
    changes: np.ndarray, seed: np.ndarray, diameter: float, smoothing: int, noise: float
) -> Source | None:
    """Fit the source at a seed and subtract it, unless it has gone with an earlier one."""
    reach = math.ceil(_REACH * diameter)
    top, left = np.maximum(seed - reach, 0)
    bottom, right = seed + reach + 1
    window = changes[:, top:bottom, left:right]
    y, x = np.mgrid[: window.shape[1], : window.shape[2]]
    from_seed = np.hypot(y + top - seed[0], x + left - seed[1])
    footprint = np.exp(-0.5 * (from_seed / (_FIRST_WIDTH * diameter)) ** 2).astype(np.float32)
    flat = window.reshape(len(window), -1)  # a copy, and quicker to multiply

    for fit in range(_FITS + 1):
        direction = footprint / np.linalg.norm(footprint)
        trace = flat @ direction.ravel()
        excess = _excess(trace, smoothing, noise)
        if _strength(excess) < _LEAST_WHILE_FITTED:
            return None
        if fit < _FITS:
            when_active = ndimage.uniform_filter1d(excess, smoothing) @ flat
            footprint = _patch(when_active.reshape(footprint.shape), footprint, diameter)
            if not footprint.any():
                return None

    _subtract(changes, top, left, direction, trace)
    inside = footprint > 0
    pixels = (y[inside] + top) * changes.shape[2] + x[inside] + left
    roundness = _roundness(footprint > _CORE)
    return Source(pixels, footprint[inside], float(_strength(excess)), roundness)


def _roundness(core: np.ndarray) -> float:
    """`Source.roundness`, from a mask of the core."""
    places = np.argwhere(ndimage.binary_fill_holes(core))  # a nucleus leaves a hole
    squared_distances = np.sum((places - places.mean(axis=0)) ** 2, axis=1)
    return float(np.mean(squared_distances <= len(places) / math.pi))


def _patch(image: np.ndarray, before: np.ndarray, diameter: float) -> np.ndarray:
    """The connected bright patch of the image that lies where the footprint was before."""
    smooth = ndimage.gaussian_filter(image, _FOOTPRINT_BLUR * diameter, mode="nearest")
    peak = np.argmax(smooth * before)
    if smooth.flat[peak] <= 0:
        return np.zeros_like(smooth)
    patches, _ = ndimage.label(smooth > _EDGE * smooth.flat[peak])
    patch = smooth * (patches == patches.flat[peak])
    return patch / patch.max()


@numba.njit(nogil=True, cache=True)
def _subtract(
    changes: np.ndarray, top: int, left: int, footprint: np.ndarray, trace: np.ndarray
) -> None:
    """Take footprint · trace from the changes. The footprint begins at (top, left)."""
    for y in range(len(footprint)):
        if footprint[y].any():
            for b in range(len(trace)):
                row = changes[b, top + y, left:]
                for x in range(footprint.shape[1]):
                    row[x] -= trace[b] * footprint[y, x]
