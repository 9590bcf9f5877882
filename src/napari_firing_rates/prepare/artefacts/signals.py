"""What frames are judged by: the brightness of each trace, or of each part of a movie."""

import math

import numba
import numpy as np
import xarray as xr

from ...core.chunked import blocks, streaming

TILES = 4  # A movie's frames are judged by the brightness of this many parts a side,
SAMPLED_ROWS = 6  # each from this many of its rows,
MARGIN = 0.08  # without this share of each side, which motion correction may leave empty.


def signals_of(block: np.ndarray) -> np.ndarray:
    """What frames are judged by, as (time, signal): the traces, or the parts of a movie."""
    if block.ndim <= 2:
        return block.reshape(len(block), -1).astype(float)
    # Planes and channels lie one below the other.
    frames = blocks.as_columns(block).reshape(len(block), -1, block.shape[-1])
    _, height, width = frames.shape
    rows_per_band = min(SAMPLED_ROWS, math.ceil(height / TILES))
    rows = np.linspace(MARGIN * height, (1 - MARGIN) * height, TILES * rows_per_band).astype(int)
    edges = np.linspace(MARGIN * width, (1 - MARGIN) * width, TILES + 1).round().astype(int)
    bands = rows.reshape(TILES, -1)
    means = _tile_means(frames, bands, edges)
    # A frame of few rows has the same ones in several bands. One pixel must not pass for many.
    repeated = np.append(False, (bands[1:] == bands[:-1]).all(axis=1))
    means[:, repeated.repeat(TILES)] = np.nan
    return means


def read_signals(series: xr.DataArray) -> np.ndarray:
    """`signals_of` all frames, now."""
    return np.concatenate(list(streaming.each_block("Finding artefacts", series.data, _of_block)))


def _of_block(frames: slice, block: np.ndarray) -> np.ndarray:
    """`signals_of`, as `streaming.each_block` calls it."""
    return signals_of(block)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _tile_means(frames: np.ndarray, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of the finite values in each tile of (time, y, x) frames, as (time, tile).

    Each row of ``rows`` lists the y of one band. Bands are cut into tiles at the x of ``edges``.
    """
    means = np.empty((len(frames), len(rows), len(edges) - 1))
    total = np.empty(frames.shape[2])
    counted = np.empty(frames.shape[2], np.int32)
    for t, frame in enumerate(frames):
        for band, heights in enumerate(rows):
            total[:] = 0
            counted[:] = 0
            for y in heights:
                line = frame[y]
                for x in range(len(line)):
                    finite = np.isfinite(line[x])
                    total[x] += np.float64(line[x]) if finite else np.float64(0)
                    counted[x] += np.int32(finite)
            for i in range(len(edges) - 1):
                tile = slice(edges[i], edges[i + 1])
                means[t, band, i] = total[tile].sum() / counted[tile].sum()
    return means.reshape(len(frames), -1)
