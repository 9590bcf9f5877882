"""Whether a trace shows transients at all."""

import numpy as np
from scipy import stats

SIGNIFICANCE = 0.05  # A cell with a p-value of at most this is active.


def p_value(trace: np.ndarray, trials: list[slice], frame_rate: float) -> float:
    """The chance that noise would look so much like transients. The trace may have gaps."""
    steps = np.concatenate([np.diff(trace[trial]) for trial in trials])
    steps = steps[np.isfinite(steps)]
    return float(stats.norm.sf(stats.skew(steps) * np.sqrt(len(steps) / 6)))
