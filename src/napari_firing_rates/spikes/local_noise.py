"""The noise at each moment of a trace, which bleaching or a second session may change.

It is the median step of `core.noise`, taken over half a minute. Stored models depend on every
number here.
"""

import numpy as np
from scipy import ndimage

BLOCK = 31  # steps between frames that give one median; odd, so that it is one of them
WINDOW = 30.0  # s, over which the median of the blocks is taken. It outlasts a burst of spikes.
FEWEST_BLOCKS = 5  # in that window, so that the estimate scatters by no more than a tenth
# A stretch that is flat, or mostly cut off, would otherwise have no noise at all.
SMALLEST_SHARE = 0.1  # of the whole trace's noise


def relative_noise(trace: np.ndarray, frame_rate: float) -> np.ndarray:
    """For each frame, the noise around it as a multiple of the noise of the whole trace."""
    steps = np.abs(np.diff(trace))
    blocks = len(steps) // BLOCK
    if blocks < FEWEST_BLOCKS:
        return np.ones(len(trace))
    in_blocks = steps[: blocks * BLOCK].reshape(blocks, BLOCK)
    medians = np.sort(in_blocks, axis=1)[:, BLOCK // 2]
    usual = np.median(medians)
    if usual == 0:
        return np.ones(len(trace))

    in_window = min(max(round(WINDOW * frame_rate / BLOCK), FEWEST_BLOCKS), blocks)
    odd = 2 * (in_window // 2) + 1
    around = ndimage.median_filter(medians, size=odd, mode="reflect")
    centres = BLOCK * (np.arange(blocks) + 0.5)
    return np.interp(np.arange(len(trace)), centres, np.maximum(around / usual, SMALLEST_SHARE))
