"""Whether a trace is much noisier in one part than in another, which shifts its rate."""

import numpy as np

MOST_PARTS = 4
SHORTEST_PART = 60.0  # s
# A busy part has larger steps between frames too. Its smaller bends are still noise alone.
BEND_PERCENTILE = 25
LARGEST_CHANGE = 2.0  # At this factor, the rates of the same spikes differ by a fifth or more.


def noise_changes(trace: np.ndarray, frame_rate: float) -> bool:
    """Whether the noise of two parts differs by over `LARGEST_CHANGE`. Missing frames are NaN."""
    bends = np.abs(np.diff(trace, n=2))
    bends = bends[np.isfinite(bends)]
    parts = min(int(len(trace) / frame_rate / SHORTEST_PART), MOST_PARTS, len(bends))
    if parts <= 1:
        return False
    noise = [np.percentile(part, BEND_PERCENTILE) for part in np.array_split(bends, parts)]
    return bool(max(noise) > LARGEST_CHANGE * min(noise) > 0)
