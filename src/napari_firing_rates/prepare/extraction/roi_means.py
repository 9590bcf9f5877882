"""The mean of each region in each frame, and which regions saturate."""

from functools import partial
from typing import NamedTuple

import dask.array as da
import numba
import numpy as np

from ...core.chunked import blocks
from ..saturation import SATURATED_VALUES, at_the_ceiling


class Means(NamedTuple):
    """What `region_means` finds, lazily."""

    lazy: da.Array  # for each block of frames: a row for each frame, and one that marks saturation

    def split(self, computed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `lazy`, once computed: the means as (time, region), and which regions saturate."""
        rows = computed[..., 0]
        marks = np.cumsum(self.lazy.chunks[0]) - 1
        return np.delete(rows, marks, axis=0), rows[marks].any(axis=0)


def region_means(frames: da.Array, regions: list[np.ndarray]) -> Means:
    """The mean of each region's finite pixels. A region is a list of flat indices."""
    # Only the box around the regions is read, which makes one pixel's trace cheap. A large box
    # takes whole frames, which come from a file in one piece.
    _, height, width = frames.shape
    y, x = np.divmod(np.concatenate(regions), width)
    if 2 * (np.ptp(y) + 1) * (np.ptp(x) + 1) <= height * width:
        frames = frames[:, y.min() : y.max() + 1, x.min() : x.max() + 1]
        y -= y.min()
        x -= x.min()
    frames = frames.rechunk({1: -1, 2: -1})
    runs, starts = _runs(y * frames.shape[2] + x, np.cumsum([0, *map(len, regions)]))
    # One task measures a block, while it is still in the cache. Its last row marks saturation.
    lengths = frames.chunks[0]
    measured = frames.map_blocks(
        partial(_measure_block, runs=runs, starts=starts),
        chunks=(tuple(length + 1 for length in lengths), len(regions), 1),  # drop_axis would copy
        meta=np.empty((0, 0, 0)),
    )
    return Means(measured)


def _runs(pixels: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (start, stop) of each run of neighbouring pixels, and each region's first run."""
    cuts = np.union1d(np.flatnonzero(np.diff(pixels) != 1) + 1, edges)
    runs = np.column_stack([pixels[cuts[:-1]], pixels[cuts[1:] - 1] + 1])
    return runs.astype(np.uint64), np.searchsorted(cuts, edges)  # unsigned, which indexes faster


def _measure_block(block: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    parts = [_block_means(block, runs, starts), _block_saturated(block, runs, starts)]
    return np.concatenate(parts)


def _block_means(block: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    frames = blocks.as_columns(block)
    small_integers = frames.dtype.kind in "iu" and frames.itemsize < 8
    totals, counts = _sums(frames, runs, starts, 0 if small_integers else 0.0)
    with np.errstate(invalid="ignore"):
        return (totals / counts)[..., None]


def _block_saturated(block: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    saturated = np.zeros(len(starts) - 1)
    if (clipped := at_the_ceiling(block)) is not None:
        totals, _ = _sums(blocks.as_columns(clipped.view(np.uint8)), runs, starts, 0)
        saturated[:] = totals.sum(axis=0) >= SATURATED_VALUES
    return saturated[None, :, None]


@numba.njit(nogil=True, cache=True, fastmath={"reassoc"})
def _sums(
    frames: np.ndarray, runs: np.ndarray, starts: np.ndarray, zero: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sum and number of each region's finite values. An int ``zero`` adds faster."""
    totals = np.empty((len(frames), len(starts) - 1))
    counts = np.empty_like(totals)
    for t in range(len(frames)):
        frame = frames[t]
        for region in range(len(starts) - 1):
            total = zero
            counted = 0
            for run in range(starts[region], starts[region + 1]):
                counted += int(np.int64(runs[run, 1] - runs[run, 0]))
                for pixel in range(runs[run, 0], runs[run, 1]):
                    if np.isfinite(frame[pixel]):
                        total += frame[pixel]
                    else:
                        counted -= 1
            totals[t, region] = total
            counts[t, region] = counted
    return totals, counts
