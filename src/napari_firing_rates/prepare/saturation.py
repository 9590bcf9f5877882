"""Values at the limit of the detector.

A movie saturates if its highest value is the largest that a digitiser can give, and comes often
enough. That is a question about the whole movie. So each block notes its own highest value and
counts it, and only the blocks that share the movie's highest value count in the end.
"""

import numpy as np

# A digitiser need not fill the type that its values are stored in, which may even be a float.
CEILINGS = tuple(2**bits - 1 for bits in (8, 12, 13, 14, 15, 16))
SATURATED_VALUES = 3  # at the ceiling. One may be chance.


def highest(block: np.ndarray) -> float:
    """The highest finite value, or −∞ if there is none."""
    top = np.fmax.reduce(block, axis=None)
    if np.isfinite(top):
        return float(top)
    return float(np.max(block, where=np.isfinite(block), initial=-np.inf))


def is_ceiling(value: float, dtype: np.dtype) -> bool:
    """Whether a digitiser, or this type of integer, can give no more than this value."""
    if dtype.kind in "iu" and value == np.iinfo(dtype).max:
        return True
    return value in CEILINGS


def merged_tallies(tallies: np.ndarray) -> np.ndarray:
    """The tally of several blocks together, from a row for each.

    A tally is a highest value, and after it how often that value came in each of some places.
    The counts are 0 if the value is no ceiling.
    """
    top = tallies[:, 0].max()
    counts = tallies[tallies[:, 0] == top, 1:].sum(axis=0)
    return np.append(top, counts)
