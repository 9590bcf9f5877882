"""The scores of Theis et al. (2016), and the error in the number of spikes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from ...io.tables.ground_truth import PairedRecording

EDGE = 1.5  # s left out at either end, where some methods give no estimate
KNOTS = 10  # of the calibrating function, as in the paper
TINY = 1e-9  # stands in for 0 under a logarithm


class Counts(NamedTuple):
    """The spikes in each bin."""

    estimate: np.ndarray
    true: np.ndarray


def binned(rate: np.ndarray, recording: PairedRecording, width: float) -> Counts:
    """A rate in each frame, and the recorded spikes, in bins of ``width`` seconds."""
    interval = 1 / recording.frame_rate
    edges = np.arange(EDGE, len(rate) * interval - EDGE, width)
    if len(edges) < 2:
        return Counts(np.empty(0), np.empty(0, int))
    by_frame_starts = np.append(0, np.cumsum(rate)) * interval
    by_edges = np.interp(edges / interval + 0.5, np.arange(len(rate) + 1), by_frame_starts)
    true, _ = np.histogram(recording.spikes, edges)
    return Counts(np.diff(by_edges), true)


def joined(parts: Sequence[Counts]) -> Counts:
    """The bins of several recordings, one after another."""
    return Counts(
        np.concatenate([part.estimate for part in parts]),
        np.concatenate([part.true for part in parts]),
    )


def correlation(estimate: np.ndarray, true: np.ndarray) -> float:
    """Pearson's r: NaN without spikes, and 0 for a constant estimate."""
    if not true.any():
        return np.nan
    if estimate.std() > 0:
        return float(np.corrcoef(estimate, true)[0, 1])
    return 0.0


def count_error(estimate: np.ndarray, true: np.ndarray) -> float:
    """|log₂(estimated spikes / true spikes)|: 1 is a factor of two."""
    return float(abs(np.log2(max(estimate.sum(), TINY) / max(true.sum(), 1))))


def auc(estimate: np.ndarray, true: np.ndarray) -> float:
    """The chance that a bin with spikes gets a higher estimate than a bin without."""
    spiking = true > 0
    if spiking.all() or not spiking.any():
        return np.nan
    ranks = stats.rankdata(estimate)[spiking]
    lowest_mean_rank = (spiking.sum() + 1) / 2
    return float((ranks.mean() - lowest_mean_rank) / np.sum(~spiking))


def information_gain(estimate: np.ndarray, true: np.ndarray) -> float:
    """The paper's I_g: bits a bin by which Poisson rates predict spikes better than their mean.

    The paper prints its first term in bits and the other two in nats. All are converted here.
    """
    mean = true.mean()
    with_estimate = np.mean(special.xlogy(true, estimate) - estimate)
    with_mean = special.xlogy(mean, mean) - mean
    return float((with_estimate - with_mean) / np.log(2))


def entropy(true: np.ndarray) -> float:
    """The paper's H_m: bits a bin of the spikes, as a Poisson process of constant rate."""
    mean = true.mean()
    return float((special.gammaln(true + 1).mean() - special.xlogy(mean, mean) + mean) / np.log(2))


def calibrated(cells: Sequence[Counts]) -> list[np.ndarray]:
    """The estimates after the one rising, piecewise linear function that gains most on average.

    That function is a constant plus one ramp between each two knots, all of positive height.
    """
    estimate, true = joined(cells)
    lengths = np.array([len(cell.true) for cell in cells])
    if not true.any():
        return [np.zeros(length) for length in lengths]
    weights = np.repeat(1 / lengths, lengths)  # each cell counts the same
    spiking = true > 0
    # Most bins have almost no estimate, so the knots follow the bins that have spikes.
    inner_knots = np.quantile(estimate[spiking], np.linspace(0, 1, KNOTS)[1:-1])
    knots = np.unique([estimate.min(), *inner_knots, estimate.max()])
    ramps = ((estimate[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)
    ramps = np.column_stack([np.ones(len(estimate)), ramps])
    # With this scale a ramp's height is its share of all spikes, which suits the solver.
    ramps /= weights @ ramps
    ramps_at_spikes = ramps[spiking]
    total = weights @ true
    spikes = (weights * true)[spiking] / total

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The Poisson loss for each spike, and its gradient."""
        rates = ramps_at_spikes @ shares
        return shares.sum() - spikes @ np.log(rates), 1 - (spikes / rates) @ ramps_at_spikes

    start = np.full(len(knots), 1 / len(knots))
    bounds = [(TINY, None)] * len(knots)
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return np.split(ramps @ best.x * total, np.cumsum(lengths)[:-1])
