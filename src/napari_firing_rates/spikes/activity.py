"""How much slow activity a trace has, and whether it rises faster than it falls.

In a noisy trace, single frames say little. These trace features are taken from running means, so
they can still tell a busy cell from noise and from a background that wanders both ways. Stored
models depend on every number here.
"""

import numpy as np

from .breaks import within_stretches
from .preprocess import PAPER_PERCENTILES, Description, as_features

SPANS = (4, 12, 36)  # steps in each running mean: about 0.13, 0.4 and 1.2 s
FEATURES = 4 * len(SPANS) + 1
SPANS_IN_A_TRACE = 3  # at least, since a rise takes two
PERCENTILE_SPACING = 3  # steps between those from which percentiles are taken

# These bring the features to about unit size.
USUAL_LOG_SIZE = 1
SKEW_GAIN = 2
USUAL_SKEW = 1  # after that gain and arcsinh
USUAL_LOG_RANGE = -1
SIZE_FLOOR = 1e-3  # keeps those of a flat trace finite


def features(about: Description, *, absolute: bool) -> np.ndarray:
    """`FEATURES` numbers of about unit size."""
    signal = about.signal / about.jitter
    so_far = np.append(0, np.cumsum(signal - signal.mean()))
    found = []
    for longest in SPANS:
        span = max(min(longest, len(signal) // SPANS_IN_A_TRACE), 1)
        level = (so_far[span:] - so_far[:-span]) / span
        rise = level[span:] - level[:-span]
        of_white_noise = np.sqrt(min(max(about.factor, 1) / span, 1))
        for values, steps in ((level, span), (rise, 2 * span)):
            size, skew = _size_and_skew(within_stretches(values, about.breaks.certain, steps - 1))
            found.append(np.log(size / of_white_noise) - USUAL_LOG_SIZE)
            found.append(np.arcsinh(SKEW_GAIN * skew) - USUAL_SKEW)
    # Theis et al. scale the distance between these percentiles to 1, which ΔF/F seldom reaches.
    low, high = np.percentile(about.signal[::PERCENTILE_SPACING], PAPER_PERCENTILES)
    found.append(absolute * (np.log(high - low + SIZE_FLOOR) - USUAL_LOG_RANGE))
    return as_features(found)


def _size_and_skew(values: np.ndarray) -> tuple[float, float]:
    """The root mean square and the third moment in its units, of values that average about 0."""
    squares = values * values
    size = np.sqrt(squares.mean()) + SIZE_FLOOR
    return size, squares @ values / len(values) / size**3
