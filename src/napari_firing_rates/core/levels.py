"""A few plain numbers that say how a trace's values are spread, and so what was done to it."""

from typing import NamedTuple

import numpy as np

from .noise import noise_sd

USUAL_FRAME_RATE = 30.0  # Hz. Frames of a faster trace hold fewer photons, and are averaged.
NOISE_FRAMES = 2000  # give the noise to about 3%, which is enough to tell a scale

# Values that were cut off pile up at a bound.
SMALLEST_PILE = 8  # frames. Rounding makes a few equal by chance.
PILE_EXCESS = 3  # times the frames that the next two values lead one to expect
WIDEST_GAP = 0.3  # of the range. A pile further from all other values is of dark or filled frames.
NO_LIGHT = -1.0  # ΔF/F. Frames without a photon pile up here, whatever the baseline.


class Levels(NamedTuple):
    """Of the known values of one trace, in its own units."""

    lowest: float
    rest: float  # the 3rd percentile
    percentile_5: float
    median: float
    percentile_80: float
    peak: float  # the 99th percentile
    highest: float
    mean: float
    sd: float
    mad: float  # the median distance from the median
    noise: float  # the standard deviation of the noise in one frame
    slow_noise: float  # the same, at no more than `USUAL_FRAME_RATE`
    dark: float  # the share of the frames that are at `NO_LIGHT`
    piled_at_lowest: float  # as a share of the frames; 0 if no more than is natural
    piled_at_highest: float


def levels_of(trace: np.ndarray, frame_rate: float) -> Levels:
    """The levels of a trace that has at least one known value."""
    known = trace[np.isfinite(trace)].astype(float)
    ordered = np.sort(known)
    rest, percentile_5, median, percentile_80, peak = _percentiles(ordered, [3, 5, 50, 80, 99])
    noise = noise_sd(known[:NOISE_FRAMES])
    piled_at_lowest = 0.0
    if ordered[0] != NO_LIGHT:
        piled_at_lowest = _piled_at_start(ordered)
    return Levels(
        lowest=ordered[0],
        rest=rest,
        percentile_5=percentile_5,
        median=median,
        percentile_80=percentile_80,
        peak=peak,
        highest=ordered[-1],
        mean=ordered.mean(),
        sd=ordered.std(),
        mad=_median_distance(ordered, median),
        noise=noise,
        slow_noise=noise / np.sqrt(max(frame_rate / USUAL_FRAME_RATE, 1)),
        dark=np.count_nonzero(ordered == NO_LIGHT) / len(ordered),
        piled_at_lowest=piled_at_lowest,
        piled_at_highest=_piled_at_start(-ordered[::-1]),
    )


def _percentiles(ordered: np.ndarray, percents: list[float]) -> np.ndarray:
    """`np.percentile` of values that are in rising order already."""
    places = np.array(percents) / 100 * (len(ordered) - 1)
    below = ordered[np.floor(places).astype(int)]
    above = ordered[np.ceil(places).astype(int)]
    return below + places % 1 * (above - below)


def _median_distance(ordered: np.ndarray, centre: float) -> float:
    """The least distance from a centre within which half of some rising values lie."""
    half = len(ordered) // 2
    firsts = ordered[: len(ordered) - half]
    lasts = ordered[half:]
    return float(np.maximum(centre - firsts, lasts - centre).min())


def _piled_at_start(ordered: np.ndarray) -> float:
    """The share of rising values that equal the first, if they are far more than is natural.

    Counts of few photons are often at their lowest too. But then the next values are common as
    well, and become rarer by about the same factor from each to the next.
    """
    if len(ordered) < SMALLEST_PILE or ordered[SMALLEST_PILE - 1] > ordered[0]:
        return 0.0
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) < 3 or values[1] - values[0] > WIDEST_GAP * (values[-1] - values[0]):
        return 0.0
    expected = counts[1] * max(counts[1] / counts[2], 1)
    if counts[0] <= PILE_EXCESS * expected:
        return 0.0
    return float(counts[0] / len(ordered))
