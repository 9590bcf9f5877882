"""The likelihood of a trace, as a function of each frame's log rate.

For every method, with n the unseen spike counts and λ the spikes expected per frame,

    ∂L/∂log λ_t = E[n_t | F] − λ_t,        −∂²L/∂log λ_t ∂log λ_u = λ_t δ_tu − Cov(n_t, n_u | F),

so a method only has to supply a `Posterior`, and one optimiser serves them all.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import exact

MAX_LAGS = 48  # frames over which the counts' covariance is followed


class Posterior(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # E[n_t | F]
    covariance: np.ndarray  # Cov(n_t, n_{t+k} | F), as (t, k)


Likelihood = Callable[[np.ndarray], Posterior]


@dataclass(frozen=True)
class Calcium:
    """How one cell's fluorescence follows from its spikes."""

    gamma: float  # the decay in one frame
    amplitude: float
    noise: float
    baseline: np.ndarray  # per frame
    starts: np.ndarray  # True in the first frame of each trial, where calcium is unknown again
    # Two ways in which real cells depart from the model. Calibration probes for them.
    rise: float = 0.0  # the share of a spike's amplitude that shows only in the next frame
    scatter: float = 0.0  # further noise, as a share of the signal: spikes differ in size

    def steps(self) -> int:
        """Grid steps per spike: about six per standard deviation of the noise."""
        return int(np.clip(round(6 * self.amplitude / self.noise), 6, 24))

    def grids(self, trace: np.ndarray, steps: int) -> list[tuple[slice, exact.Grid]]:
        """One for each trial."""
        signal = trace - self.baseline
        around = np.convolve(np.nan_to_num(signal), [0.5, 0, 0.5], "same").clip(0)
        noise = np.hypot(self.noise, self.scatter * around)
        step = self.amplitude / steps
        # Noise narrower than the grid would make the likelihood depend on where its points fall.
        signal, noise = signal / step, np.maximum(noise / step, 0.7)
        edges = [0, *np.flatnonzero(self.starts[1:]) + 1, len(trace)]
        trials = [slice(a, b) for a, b in itertools.pairwise(edges)]
        return [
            (t, exact.Grid(signal[t], noise[t], self.gamma, steps, steps * (1 - self.rise)))
            for t in trials
        ]


def exact_likelihood(
    trace: np.ndarray, calcium: Calcium, *, steps: int = 0, lags: int | None = None
) -> Likelihood:
    """Forward–backward over hidden calcium. ``steps`` and ``lags`` are chosen unless given."""
    steps = steps or calcium.steps()
    if lags is None:
        lags = min(math.ceil(2 / (1 - calcium.gamma)), MAX_LAGS, len(trace) - 1)
    grids = calcium.grids(trace, steps)
    to_density = np.isfinite(trace).sum() * np.log(steps / calcium.amplitude)

    def likelihood(log_rates: np.ndarray) -> Posterior:
        total, mean, covariance = to_density, np.empty(len(trace)), np.empty((len(trace), lags + 1))
        for trial, grid in grids:
            log_p, index, store = exact.forward(grid, log_rates[trial], True)
            mean[trial], covariance[trial] = exact.backward(
                grid, log_rates[trial], index, store, lags
            )
            total += log_p.sum()
        return Posterior(total, mean, covariance)

    return likelihood


def increments_of(trace: np.ndarray, calcium: Calcium) -> tuple[np.ndarray, float]:
    """d_t = F_t − γF_{t−1} and its noise, in spikes. Unlike the paper, both frames add noise."""
    signal = (trace - calcium.baseline) / calcium.amplitude
    increments = np.concatenate([[np.nan], signal[1:] - calcium.gamma * signal[:-1]])
    increments[calcium.starts] = np.nan
    return increments, math.hypot(1, calcium.gamma) * calcium.noise / calcium.amplitude


def exact_terms(trace: np.ndarray, calcium: Calcium, rates: np.ndarray, steps: int) -> np.ndarray:
    """Each frame's log density given the frames before it: the forward pass alone."""
    log_p = np.concatenate(
        [exact.forward(grid, np.log(rates[t]), False)[0] for t, grid in calcium.grids(trace, steps)]
    )
    return log_p + np.isfinite(trace) * np.log(steps / calcium.amplitude)


def markov_likelihood(trace: np.ndarray, calcium: Calcium) -> Likelihood:
    """Ganmor eq. 2: the increments, taken as independent."""
    increments, noise = increments_of(trace, calcium)
    to_density = -np.isfinite(increments).sum() * np.log(
        np.sqrt(2 * np.pi) * noise * calcium.amplitude
    )

    def likelihood(log_rates: np.ndarray) -> Posterior:
        log_p, mean, variance = _sum_over_counts(increments, noise, log_rates)
        return Posterior(log_p.sum() + to_density, mean, variance[:, None])

    return likelihood


@exact.kernel
def _sum_over_counts(
    increments: np.ndarray, noise: float, log_rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's log Σ_n p(n)·exp(−(d − n)²/2σ²), and the mean and variance of n."""
    log_p, mean, variance = np.zeros(len(log_rates)), np.exp(log_rates), np.exp(log_rates)
    for t, d in enumerate(increments):
        if np.isnan(d):
            continue
        n, prior, top = 0, -mean[t], -np.inf
        total, first, second = 0.0, 0.0, 0.0
        while True:
            term = prior - 0.5 * ((d - n) / noise) ** 2
            if not term > top - 30:  # the terms rise to one peak, then only fall
                break
            if term > top:
                rescale = math.exp(top - term)
                total, first, second, top = total * rescale, first * rescale, second * rescale, term
            weight = math.exp(term - top)
            total, first, second = total + weight, first + n * weight, second + n * n * weight
            n += 1
            prior += log_rates[t] - math.log(n)
        log_p[t], mean[t] = top + math.log(total), first / total
        variance[t] = second / total - mean[t] ** 2
    return log_p, mean, variance


def sequential_likelihood(trace: np.ndarray, calcium: Calcium) -> Likelihood:
    """The paper's comparator: each frame's rate by eq. 2 alone, then treated as a spike count."""
    increments, noise = increments_of(trace, calcium)
    # A frame's likelihood peaks where E[n | d] = λ, and is concave in λ: bisect.
    low, high = np.zeros(len(trace)), np.nan_to_num(increments).clip(0) + 1
    for _ in range(24):
        middle = (low + high) / 2
        rising = _sum_over_counts(increments, noise, np.log(middle))[1] > middle
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    known = np.isfinite(increments)

    def likelihood(log_rates: np.ndarray) -> Posterior:
        rates = np.exp(log_rates)
        total = np.sum(low * log_rates - rates, where=known)
        return Posterior(total, np.where(known, low, rates), np.where(known, 0, rates)[:, None])

    return likelihood
