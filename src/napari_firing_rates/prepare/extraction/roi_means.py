"""The mean of each region in each frame, and which regions saturate."""

from functools import partial
from typing import NamedTuple

import dask.array as da
import numba
import numpy as np

from ...core.chunked import blocks
from ..saturation import SATURATED_VALUES, highest, is_ceiling, merged_tallies

# Only the box around the regions is read, which makes one pixel's trace cheap. A box over this
# share of the frame takes whole frames, which come from a file in one piece.
_LARGEST_BOX = 0.5
_TALLY_ROWS = 2  # after the means of each block


class Means(NamedTuple):
    """What `region_means` finds, lazily."""

    # For each block of frames: a row of means for each frame, then a row that holds the block's
    # highest value, and a row that counts it in each region if it is a ceiling.
    lazy: da.Array

    def split(self, computed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `lazy`, once computed: the means as (time, region), and which regions saturate."""
        rows = computed[..., 0]
        count_rows = np.cumsum(self.lazy.chunks[0]) - 1
        top_rows = count_rows - 1
        tally = merged_tallies(np.column_stack([rows[top_rows, 0], rows[count_rows]]))
        means = np.delete(rows, [*top_rows, *count_rows], axis=0)
        return means, tally[1:] >= SATURATED_VALUES


def region_means(frames: da.Array, regions: list[np.ndarray]) -> Means:
    """The mean of each region's finite pixels. A region is a list of flat indices."""
    _, height, width = frames.shape
    y, x = np.divmod(np.concatenate(regions), width)
    if (np.ptp(y) + 1) * (np.ptp(x) + 1) <= _LARGEST_BOX * height * width:
        frames = frames[:, y.min() : y.max() + 1, x.min() : x.max() + 1]
        y -= y.min()
        x -= x.min()
    frames = frames.rechunk({1: -1, 2: -1})
    runs, starts = _runs(y * frames.shape[2] + x, np.cumsum([0, *map(len, regions)]))
    # One task measures a block, while it is still in the cache.
    lengths = tuple(length + _TALLY_ROWS for length in frames.chunks[0])
    measured = frames.map_blocks(
        partial(_measure_block, runs=runs, starts=starts),
        chunks=(lengths, len(regions), 1),  # drop_axis would copy
        meta=np.empty((0, 0, 0)),
    )
    return Means(measured)


def _runs(pixels: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (start, stop) of each run of neighbouring pixels, and each region's first run."""
    cuts = np.union1d(np.flatnonzero(np.diff(pixels) != 1) + 1, edges)
    runs = np.column_stack([pixels[cuts[:-1]], pixels[cuts[1:] - 1] + 1])
    return runs.astype(np.uint64), np.searchsorted(cuts, edges)  # unsigned, which indexes faster


def _measure_block(block: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """One block of `Means.lazy`."""
    frames = blocks.as_columns(block)
    return np.vstack([_means(frames, runs, starts), *_tally(frames, runs, starts)])[..., None]


def _means(frames: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(time, region), for (time, pixel) values."""
    zero = 0.0
    if frames.dtype.kind in "iu" and frames.itemsize < 8:  # Their sum fits in an int64.
        zero = 0
    totals, counts = _sums(frames, runs, starts, zero)
    with np.errstate(invalid="ignore"):
        return totals / counts


def _tally(frames: np.ndarray, runs: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """For each region: the frames' highest value, and how often it has that, if it is a ceiling."""
    top = highest(frames)
    counts = np.zeros(len(starts) - 1)
    if is_ceiling(top, frames.dtype):
        in_each_frame, _ = _sums((frames == top).view(np.uint8), runs, starts, 0)
        counts = in_each_frame.sum(axis=0)
    return [np.full(len(counts), top), counts]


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
