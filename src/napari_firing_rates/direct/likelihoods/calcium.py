"""The likelihood of a trace, as a function of each frame's log rate.

For every method, with n the unseen spike counts and λ the spikes expected per frame,

    ∂L/∂log λ_t = E[n_t | F] − λ_t,        −∂²L/∂log λ_t ∂log λ_u = λ_t δ_tu − Cov(n_t, n_u | F),

so a method only has to supply a `Posterior`, and one optimiser serves them all.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from . import exact

# How far the counts' covariance is followed.
DECAY_TIMES_FOLLOWED = 2
MAX_LAGS = 48  # frames

# The grid of the exact likelihood. The tests compare it with enumeration on no grid at all.
STEPS_PER_NOISE = 6
STEPS_PER_SPIKE = (6, 24)
# Noise narrower than this many steps would make the likelihood depend on where the points fall.
MIN_NOISE_STEPS = 0.7

# The calcium with which a trial starts.
INITIAL_SPREAD = 6  # It is at most this many SDs of the noise above the first value.
LEAST_MEAN_CALCIUM = 0.05  # spikes. A silent cell's trace may average less than its baseline.
ANY_START = 1e-3  # A density, per spike, at every level: a trial may start unlike the cell's habit.

NEGLIGIBLE_TERM = 30  # nats below the largest term of a sum over counts
BISECTIONS = 24  # which find a rate to 10⁻⁷ of its range


class Posterior(NamedTuple):
    """What a trace says about the spikes, at given rates."""

    log_likelihood: float
    mean: np.ndarray  # E[n_t | F]
    covariance: np.ndarray  # Cov(n_t, n_{t+k} | F), as (t, k)


Likelihood: TypeAlias = Callable[[np.ndarray], Posterior]
"""From each frame's log rate, in spikes per frame."""


@dataclass(frozen=True)
class Calcium:
    """How one cell's fluorescence follows from its spikes (Ganmor et al. 2016, figure 1)."""

    gamma: float  # the decay in one frame
    amplitude: float
    noise: float
    baseline: np.ndarray  # per frame
    trial_starts: np.ndarray  # True in the first frame of each trial, where calcium is unknown
    # Two ways in which real cells depart from the model. Calibration probes for them.
    rise: float = 0.0  # the share of a spike's amplitude that shows only in the next frame
    scatter: float = 0.0  # further noise, as a share of the signal: spikes differ in size

    def steps(self) -> int:
        """Grid steps per spike."""
        return int(np.clip(round(STEPS_PER_NOISE * self.amplitude / self.noise), *STEPS_PER_SPIKE))

    def grids(self, trace: np.ndarray, steps: int) -> list[tuple[slice, exact.Grid]]:
        """Each trial's frames from its first recorded one on, and those frames in grid steps."""
        step = self.amplitude / steps
        signal = (trace - self.baseline) / step
        noise = np.hypot(self.noise / step, self.scatter * self._level_around(signal))
        noise = np.maximum(noise, MIN_NOISE_STEPS)
        visible = steps * (1 - self.rise)

        trials = recorded_trials(trace, self.trial_starts)
        firsts = [trial.start for trial in trials]
        widths = 1 + (signal[firsts].clip(0) + INITIAL_SPREAD * noise[firsts]).astype(int)
        initial = _initial_calcium(np.nanmean(signal), steps, widths.max())
        grids = []
        for trial, width in zip(trials, widths, strict=True):
            grid = exact.Grid(
                signal[trial], noise[trial], self.gamma, steps, visible, initial[:width]
            )
            grids.append((trial, grid))
        return grids

    def _level_around(self, signal: np.ndarray) -> np.ndarray:
        """The mean of the two frames beside each. One that is missing or in another trial is 0."""
        known = np.nan_to_num(signal)
        same_trial = ~self.trial_starts[1:]
        before = np.append(0, known[:-1] * same_trial)
        after = np.append(known[1:] * same_trial, 0)
        return ((before + after) / 2).clip(0)


def _initial_calcium(mean: float, steps: int, width: int) -> np.ndarray:
    """The chance that a trial starts in each of the lowest ``width`` states.

    It starts as the cell is at any moment. Poisson spikes that decay leave about a gamma
    distribution, here with the cell's ``mean`` in grid steps and the scale of one spike. If all
    levels were equally likely instead, short trials would pull the fitted baseline down.
    """
    shape = max(mean / steps, LEAST_MEAN_CALCIUM)
    upper_edges = (np.arange(width) + 0.5) / steps
    return np.diff(special.gammainc(shape, upper_edges), prepend=0) + ANY_START / steps


def trials_of(trial_starts: np.ndarray) -> list[slice]:
    """The frames of each trial. Frame 0 starts one, whether it is marked or not."""
    edges = [0, *np.flatnonzero(trial_starts[1:]) + 1, len(trial_starts)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def recorded_trials(trace: np.ndarray, trial_starts: np.ndarray) -> list[slice]:
    """The frames of each trial from its first recorded one on, for the trials that have one."""
    recorded = np.flatnonzero(np.isfinite(trace))
    trial = np.cumsum(trial_starts)
    numbers, firsts = np.unique(trial[recorded], return_index=True)
    stops = np.searchsorted(trial, numbers, side="right")
    return [slice(start, stop) for start, stop in zip(recorded[firsts], stops, strict=True)]


def _after_first_frame(log_rates: np.ndarray) -> np.ndarray:
    """A trial's log rates, with no spike in its first frame: those are in the initial calcium."""
    return np.append(-np.inf, log_rates[1:])


def exact_likelihood(
    trace: np.ndarray, calcium: Calcium, *, steps: int = 0, lags: int | None = None
) -> Likelihood:
    """Forward–backward over hidden calcium. ``steps`` and ``lags`` are chosen unless given.

    This is Ganmor et al. 2016, eq. 1, without their stand-in of F_{t−1} for the calcium.
    """
    if steps == 0:
        steps = calcium.steps()
    if lags is None:
        followed = math.ceil(DECAY_TIMES_FOLLOWED / (1 - calcium.gamma))
        lags = min(followed, MAX_LAGS, len(trace) - 1)
    grids = calcium.grids(trace, steps)
    per_step_to_per_dff = np.isfinite(trace).sum() * np.log(steps / calcium.amplitude)

    def likelihood(log_rates: np.ndarray) -> Posterior:
        """One pass forwards and one backwards over each trial."""
        total = per_step_to_per_dff
        # A frame that says nothing of its spikes keeps the Poisson mean and variance.
        mean = np.exp(log_rates)
        covariance = np.zeros((len(trace), lags + 1))
        covariance[:, 0] = mean
        for trial, grid in grids:
            own_log_rates = _after_first_frame(log_rates[trial])
            filtered = exact.forward(grid, own_log_rates, keep=True)
            own_mean, own_covariance = exact.backward(grid, own_log_rates, filtered, lags)
            mean[trial][1:] = own_mean[1:]
            covariance[trial][1:] = own_covariance[1:]
            total += filtered.log_densities.sum()
        return Posterior(total, mean, covariance)

    return likelihood


def exact_terms(trace: np.ndarray, calcium: Calcium, rates: np.ndarray, steps: int) -> np.ndarray:
    """Each frame's log density given the frames before it: the forward pass alone."""
    log_rates = np.log(rates)
    per_step = np.zeros(len(trace))
    for trial, grid in calcium.grids(trace, steps):
        filtered = exact.forward(grid, _after_first_frame(log_rates[trial]), keep=False)
        per_step[trial] = filtered.log_densities
    return per_step + np.isfinite(trace) * np.log(steps / calcium.amplitude)


def increments_of(trace: np.ndarray, calcium: Calcium) -> np.ndarray:
    """d_t = F_t − γF_{t−1}, in spikes; NaN where a trial starts."""
    signal = (trace - calcium.baseline) / calcium.amplitude
    increments = np.concatenate([[np.nan], signal[1:] - calcium.gamma * signal[:-1]])
    increments[calcium.trial_starts] = np.nan
    return increments


def _increment_noise(calcium: Calcium) -> float:
    """The increments' standard deviation in spikes. Unlike in the paper, both frames add noise."""
    return math.hypot(1, calcium.gamma) * calcium.noise / calcium.amplitude


def markov_likelihood(trace: np.ndarray, calcium: Calcium) -> Likelihood:
    """Ganmor et al. 2016, eq. 2: the increments, taken as independent."""
    increments = increments_of(trace, calcium)
    noise = _increment_noise(calcium)
    gaussian_factor = np.sqrt(2 * np.pi) * noise * calcium.amplitude
    constant = -np.isfinite(increments).sum() * np.log(gaussian_factor)

    def likelihood(log_rates: np.ndarray) -> Posterior:
        """Each frame is summed over its own counts."""
        log_sums, mean, variance = _sum_over_counts(increments, noise, log_rates)
        return Posterior(log_sums.sum() + constant, mean, variance[:, None])

    return likelihood


@exact.kernel
def _sum_over_counts(
    increments: np.ndarray, noise: float, log_rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's log Σ_n p(n)·exp(−(d − n)²/2σ²), and the mean and variance of n."""
    log_sums = np.zeros(len(log_rates))
    mean = np.exp(log_rates)  # which a missing frame keeps
    variance = np.exp(log_rates)
    for t, increment in enumerate(increments):
        if np.isnan(increment):
            continue
        n = 0
        log_prior = -mean[t]
        largest = -np.inf  # The three sums are kept relative to the largest term so far.
        total = 0.0
        first_moment = 0.0
        second_moment = 0.0
        while True:
            term = log_prior - 0.5 * ((increment - n) / noise) ** 2
            if not term > largest - NEGLIGIBLE_TERM:  # the terms rise to one peak, then only fall
                break
            if term > largest:
                rescale = math.exp(largest - term)
                total *= rescale
                first_moment *= rescale
                second_moment *= rescale
                largest = term
            weight = math.exp(term - largest)
            total += weight
            first_moment += n * weight
            second_moment += n * n * weight
            n += 1
            log_prior += log_rates[t] - math.log(n)
        log_sums[t] = largest + math.log(total)
        mean[t] = first_moment / total
        variance[t] = second_moment / total - mean[t] ** 2
    return log_sums, mean, variance


def sequential_likelihood(trace: np.ndarray, calcium: Calcium) -> Likelihood:
    """Ganmor et al.'s comparator: each frame's rate by eq. 2 alone, then taken as a spike count."""
    increments = increments_of(trace, calcium)
    noise = _increment_noise(calcium)
    # A frame's likelihood peaks where E[n | d] = λ, and is concave in λ: bisect.
    low = np.zeros(len(trace))
    high = np.nan_to_num(increments).clip(0) + 1
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        _, expected, _ = _sum_over_counts(increments, noise, np.log(middle))
        rising = expected > middle
        low = np.where(rising, middle, low)
        high = np.where(rising, high, middle)
    return poisson_likelihood(np.where(np.isfinite(increments), low, np.nan))


def poisson_likelihood(counts: np.ndarray) -> Likelihood:
    """For spikes that are seen: Σ n·log λ − λ. Counts may be fractions, and NaN where missing."""
    known = np.isfinite(counts)

    def likelihood(log_rates: np.ndarray) -> Posterior:
        """A count that is seen has no variance, and one that is missing has Poisson's."""
        rates = np.exp(log_rates)
        total = np.sum(counts * log_rates - rates, where=known)
        mean = np.where(known, counts, rates)
        variance = np.where(known, 0, rates)
        return Posterior(total, mean, variance[:, None])

    return likelihood
