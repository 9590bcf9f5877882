"""Values at the limit of the detector."""

import numpy as np

CEILINGS = (4095, 8191, 16383)  # of digitisers that do not fill their 16 bits
SATURATED_VALUES = 3  # at the ceiling, in a block of frames. One may be chance.


def at_the_ceiling(block: np.ndarray) -> np.ndarray | None:
    """Which values are the largest that the digitiser can give; None if there are none."""
    if block.dtype.kind not in "iu":
        return None
    top = block.max()
    return block == top if top in (*CEILINGS, np.iinfo(block.dtype).max) else None
