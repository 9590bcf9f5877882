"""90% limits on a cell's true mean rate.

Most of the doubt is about how many spikes a transient stands for, so it is a factor, and does not
shrink in a longer recording. The 5th and 95th percentiles of

    log((true + ε) / (estimate + ε))

are each a linear function of a few `clues`. Their weights are fitted on neurons that the model has
not seen. Stored models depend on every number here.
"""

import numpy as np
from scipy import ndimage

PERCENTILES = (5, 95)
RATE_FLOOR = 0.02  # spikes/s: the ε, with which an estimate of 0 still has an upper limit
EVENT_SPAN = 0.25  # s, within which a model spreads the spikes of one transient
LARGEST_EVENT = 10  # spikes. Larger ones are no clearer.
SMALLEST_EVENT = 0.05

# However clear the clues are, a limit is no nearer than this factor; and no further than the other.
NARROWEST = 1.25
WIDEST = 30.0
# For a model that was never calibrated. The held-out STM needs about this factor either way.
UNCALIBRATED = 4.0


def clues(rate: np.ndarray, frame_rate: float) -> np.ndarray:
    """What the rate itself says of how well the spikes were seen. It has no missing values."""
    span = max(round(EVENT_SPAN * frame_rate), 1)
    nearby = ndimage.uniform_filter1d(rate, span).clip(0) * span / frame_rate  # spikes
    total = max(nearby.sum(), np.finfo(float).tiny)
    event_size = np.clip(nearby @ nearby / total, SMALLEST_EVENT, LARGEST_EVENT)
    # A faint cell's spikes are spread thinly, over many events that may not have happened.
    doubt = 1 + nearby @ np.expm1(-nearby) / total
    return np.array([1, np.log(rate.mean() + RATE_FLOOR), np.log(event_size), doubt])


def log_error(true: float, estimate: float) -> float:
    """The quantity whose percentiles are fitted."""
    return float(np.log((true + RATE_FLOOR) / (estimate + RATE_FLOOR)))


def limits(rate: np.ndarray, frame_rate: float, weights: list[list[float]]) -> tuple[float, float]:
    """The lower and upper limit in spikes/s. ``weights`` has a row for each, or is empty."""
    below, above = 1 / UNCALIBRATED, UNCALIBRATED
    if weights:
        below, above = np.exp(np.array(weights) @ clues(rate, frame_rate))
    estimate = rate.mean() + RATE_FLOOR
    lower = estimate * np.clip(below, 1 / WIDEST, 1 / NARROWEST) - RATE_FLOOR
    upper = estimate * np.clip(above, NARROWEST, WIDEST) - RATE_FLOOR
    return max(float(lower), 0.0), float(upper)
