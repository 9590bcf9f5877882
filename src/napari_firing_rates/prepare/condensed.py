"""A movie of any length, averaged into a few hundred time bins that fit in memory."""

import threading
from typing import NamedTuple

import dask.array as da
import numba
import numpy as np
from scipy import ndimage

from ..core.chunked import blocks
from ..core.feedback import compute

MOST_BINS = 400
MOST_BYTES = 400 * 2**20  # 400 bins of 512 × 512. Larger frames get fewer bins.
FEWEST_BINS = 50  # that MOST_BYTES may leave

_NOISE_BLUR = 1  # pixels: the σ over which neighbouring pixels steady one another's noise


class Condensed(NamedTuple):
    """One plane, in time bins."""

    mean: np.ndarray  # (y, x); NaN where nothing was recorded
    noise: np.ndarray  # (y, x): the SD of one frame; infinite where it is unknown
    changes: np.ndarray  # (bin, y, x): differences from the mean, in SDs of a bin's noise
    frames_per_bin: float


def condense(frames: da.Array, usable: np.ndarray, stage: str) -> Condensed:
    """Average the usable frames into bins, in one pass.

    A pixel's noise is the root mean square of the steps between bins, not the median step of
    `core.noise`: the frames are not kept, and a pixel with few photons has a median step of 0.
    """
    _, height, width = frames.shape
    affordable = max(MOST_BYTES // (4 * height * width), FEWEST_BINS)
    bin_count = min(int(usable.sum()), MOST_BINS, affordable)
    usable_before = np.cumsum(usable) - 1
    bin_of_frame = np.where(usable, usable_before * bin_count // usable.sum(), -1)
    sums = np.zeros((bin_count, height * width), np.float32)
    counts = np.zeros(bin_count)
    lock = threading.Lock()

    def add(bins: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Add one block to the sums. dask wants a block in return, and gets an empty one."""
        with lock:
            _add_frames(blocks.as_columns(block), bins, sums, counts)
        return np.zeros((1, 1, 1))

    by_block = [bin_of_frame[start:stop] for start, stop in blocks.block_spans(frames)]
    chunks = ((1,) * len(by_block), (1,), (1,))
    adding = blocks.map_each(add, by_block, frames, chunks=chunks, meta=np.empty((0, 0, 0)))
    compute(stage, adding, in_process=True)

    mean, variance = (image.reshape(height, width) for image in _centre(sums, counts))
    variance = smoothed(variance, variance > 0, sigma=_NOISE_BLUR)
    noise = np.sqrt(np.where(variance > 0, variance, np.inf)).astype(np.float32)
    changes = sums.reshape(bin_count, height, width)
    changes /= noise
    return Condensed(mean, noise, changes, float(counts.mean()))


def smoothed(image: np.ndarray, known: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur of the known pixels. The others are NaN."""
    total = ndimage.gaussian_filter(np.where(known, image, 0.0), sigma)
    share_known = ndimage.gaussian_filter(known.astype(float), sigma)
    return np.divide(total, share_known, out=np.full(total.shape, np.nan), where=known)


@numba.njit(nogil=True, cache=True)
def _add_frames(frames: np.ndarray, bins: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
    """Add each frame to its bin, unless that is −1 or the whole frame is missing."""
    for t in range(len(frames)):
        frame = frames[t]
        first_known = 0
        while first_known < len(frame) and not np.isfinite(frame[first_known]):
            first_known += 1
        if bins[t] >= 0 and first_known < len(frame):
            counts[bins[t]] += 1
            total = sums[bins[t]]
            for p in range(len(frame)):
                total[p] += frame[p]


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _centre(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's mean, and its variance in one frame, from the steps between bins.

    ``sums`` becomes the differences from the mean, times √count so that all bins are as noisy as
    one frame. A missing value becomes 0. Choices within an expression let the compiler vectorise.
    """
    pixels = sums.shape[1]
    mean = np.zeros(pixels)
    frames_seen = np.zeros(pixels)
    for b in range(len(sums)):
        for p in range(pixels):
            known = np.isfinite(sums[b, p])
            mean[p] += sums[b, p] if known else 0
            frames_seen[p] += counts[b] if known else 0
    mean /= frames_seen
    squared_steps = np.zeros(pixels)
    steps_seen = np.zeros(pixels)
    previous = np.full(pixels, np.nan)
    for b in range(len(sums)):
        scale = 1 / np.sqrt(counts[b])
        for p in range(pixels):
            change = (sums[b, p] - counts[b] * mean[p]) * scale
            step = change - previous[p]
            squared_steps[p] += step * step if np.isfinite(step) else 0
            steps_seen[p] += np.isfinite(step)
            previous[p] = change
            sums[b, p] = change if np.isfinite(change) else 0
    return mean, squared_steps / (2 * steps_seen)
