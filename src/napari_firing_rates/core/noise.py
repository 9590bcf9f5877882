"""The noise of a trace, from its steps between neighbouring frames.

Calcium changes little from one frame to the next, apart from a few sharp rises. So the median step
measures the noise alone, however active the cell is.
"""

import numpy as np

MEDIAN_STEP = 0.954  # between frames of Gaussian white noise, in its standard deviations


def median_step(trace: np.ndarray) -> float:
    """The median size of the steps between neighbouring frames; NaN if no two are known."""
    with np.errstate(invalid="ignore"):  # infinite values are missing ones
        steps = np.abs(np.diff(np.asarray(trace, float), axis=0))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return np.nan
    return float(np.median(steps))


def noise_sd(trace: np.ndarray) -> float:
    """The standard deviation of the white noise that makes such steps."""
    return median_step(trace) / MEDIAN_STEP


def noise_level(dff: np.ndarray, frame_rate: float) -> float:
    """The median step in % ΔF/F per √Hz, which is comparable across frame rates.

    This is the standardised noise level of Rupprecht et al. (2021).
    """
    return float(100 * median_step(dff) / np.sqrt(frame_rate))
