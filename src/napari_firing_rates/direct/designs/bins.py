"""Square bins over a track, a loop or an arena."""

import math
from dataclasses import dataclass

import numpy as np

from ..model import grid_neighbours

# A place on an edge goes to the bin above, although it was interpolated between rounded times.
ON_AN_EDGE = 1e-4  # bins


@dataclass(frozen=True)
class Bins:
    """Square bins. They are numbered along x first."""

    origin: np.ndarray  # (x,) or (x, y)
    bin_size: float
    counts: list[int]  # of bins, in the same order
    loop_length: float | None

    @property
    def size(self) -> int:
        """The number of bins."""
        return math.prod(self.counts)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the map, with y first."""
        return tuple(reversed(self.counts))

    def centres(self, axis: int) -> np.ndarray:
        """The bins' centres along x, which is axis 0, or along y."""
        return self.origin[axis] + (np.arange(self.counts[axis]) + 0.5) * self.bin_size

    def bins_of(self, path: np.ndarray) -> np.ndarray:
        """The bin that each point lies in."""
        path = path + ON_AN_EDGE * self.bin_size
        if self.loop_length is not None:
            path = path % self.loop_length
        along_axes = np.floor((path - self.origin) / self.bin_size).astype(int)
        return np.ravel_multi_index(tuple(along_axes.T[::-1]), self.shape, mode="clip")

    def neighbours(self) -> np.ndarray:
        """(2, pair): the bins that touch."""
        if len(self.counts) == 2:
            columns, rows = self.counts
            return grid_neighbours((rows, columns), wrap=False)
        bins = np.arange(self.size)
        pairs = np.array([bins, np.roll(bins, -1)])
        if self.loop_length is None:
            return pairs[:, :-1]
        return pairs
