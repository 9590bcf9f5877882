"""Overlapping windows are computed in order, from one reading of each block."""

import weakref

import dask
import dask.array as da
import numpy as np

from napari_firing_rates.core.chunked import blocks
from napari_firing_rates.core.chunked.sweep import sweep


def window_mean(extra, window):
    return window.mean(axis=0, keepdims=True)


def swept(block_count):
    """The means of half-overlapping windows, the blocks read, and the most alive at once."""
    reads = []
    alive = []
    most_alive = 0

    def read(block):
        nonlocal most_alive
        reads.append(int(block[0, 0]) // 10)
        copy = block.copy()
        alive.append(weakref.ref(copy))
        most_alive = max(most_alive, sum(reference() is not None for reference in alive))
        return copy

    frames = np.arange(10.0 * block_count)[:, None]
    movie = da.from_array(frames, (10, 1)).map_blocks(read, meta=frames)
    windows = [(start, start + 50) for start in range(0, len(frames) - 49, 25)]
    chunks = ((1,) * len(windows), (1,))
    gathered = blocks.gather(movie, windows)
    means = blocks.map_each(window_mean, windows, gathered, chunks=chunks, meta=frames)
    keys = [(means.name, i, 0) for i in range(len(windows))]
    with dask.config.set(num_workers=2):
        found = sweep("Testing", means.dask, [keys[i : i + 6] for i in range(0, len(keys), 6)])
    return np.ravel([found[key] for key in keys]), reads, most_alive


def test_each_block_is_read_once_and_soon_let_go():
    means, reads, most_alive = swept(400)
    np.testing.assert_array_equal(means, 24.5 + 25 * np.arange(159))
    assert sorted(reads) == list(range(400))
    assert most_alive <= 25  # a batch of six windows spans 18 blocks
