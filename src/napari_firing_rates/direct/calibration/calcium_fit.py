"""Fitting the amplitude, decay, noise and baseline of a trace by the exact likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, ndimage, optimize

from ..likelihoods.calcium import Calcium, exact_likelihood, exact_terms, markov_likelihood

DECISIVE = 8.0  # nats: a likelihood ratio of 3,000
WORST_FRAME = -30  # nats. No frame costs more, so that no artefact decides the fit.
RATE_FLOOR = 0.05  # the least that the design's rate can be, as a share of its mean

CLEAR_MEMORY = 5  # standard errors by which frames must covary for that to give the decay
MAX_TAU_CHANGE = 1.5  # in its log, from the table's to the first guess
DRIFT_TIME = 10.0  # s of the robust baseline that act as one free parameter, and cost one nat

MAX_CLIMB_STEPS = 12
SMALL_GAIN = 0.1  # nats. A step that gains less ends the climb: a standard error costs 0.5.
FINITE_DIFFERENCE = 1e-5

Explain: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Gives the part of a per-frame series that the design explains."""


class Parameters(NamedTuple):
    """What is fitted. As an array, it is the vector that `climb` moves."""

    log_amplitude: float
    log_tau: float
    log_noise: float
    offset: float = 0.0  # of the baseline, in units of the noise
    drift_share: float = 0.0  # how much of the robust baseline's drift the baseline has
    log_gain: float = 0.0  # a factor on the rates


# Wide priors around the first guesses. They only decide what the trace leaves open.
PRIOR_SD = np.array(
    Parameters(
        log_amplitude=0.7, log_tau=0.5, log_noise=1.0, offset=10.0, drift_share=1.0, log_gain=2.0
    )
)


class Free(NamedTuple):
    """Which of the `Parameters` are fitted."""

    amplitude: bool
    tau: bool
    noise: bool
    offset: bool
    drift: bool = True
    gain: bool = True


@dataclass(frozen=True)
class Trace:
    """A trace, and the rough description from which `Parameters` count."""

    values: np.ndarray
    trial_starts: np.ndarray
    frame_rate: float
    level: float  # the baseline's rough height
    drift: np.ndarray  # its rough course around that
    noise: float
    drive: np.ndarray  # where the design's rate at each frame would hold the trace, if it lasted

    def __getitem__(self, part: slice) -> "Trace":
        return replace(
            self,
            values=self.values[part],
            trial_starts=self.trial_starts[part],
            drift=self.drift[part],
            drive=self.drive[part],
        )

    def calcium(self, p: Parameters) -> Calcium:
        """The model that the parameters stand for."""
        return Calcium(
            gamma=np.exp(-1 / (np.exp(p.log_tau) * self.frame_rate)),
            amplitude=np.exp(p.log_amplitude),
            noise=np.exp(p.log_noise),
            baseline=self.level + p.offset * self.noise + p.drift_share * self.drift,
            trial_starts=self.trial_starts,
        )

    def rates(self, p: Parameters) -> np.ndarray:
        """The spikes per frame that the drive implies. They stay smoothly above zero."""
        calcium = self.calcium(p)
        held = self.drive - calcium.baseline.mean()
        floor = RATE_FLOOR * (abs(held.mean()) + self.noise)
        held = (held + np.hypot(held, 2 * floor)) / 2
        return np.exp(p.log_gain) * held * (1 - calcium.gamma) / calcium.amplitude

    def counts(self, p: Parameters) -> np.ndarray:
        """The spikes to expect in each frame, given the whole trace."""
        likelihood = exact_likelihood(self.values, self.calcium(p), lags=0)
        return likelihood(np.log(self.rates(p))).mean

    def terms(self, p: Parameters, steps: int, rise: float = 0, scatter: float = 0) -> np.ndarray:
        """The log-likelihood frame by frame, on a grid of ``steps`` to a spike."""
        calcium = replace(self.calcium(p), rise=rise, scatter=scatter)
        terms = exact_terms(self.values, calcium, self.rates(p), steps)
        per_noise = terms + np.isfinite(self.values) * np.log(self.noise)
        return np.maximum(per_noise, WORST_FRAME)

    def log_likelihood(self, p: Parameters) -> float:
        """The sum of the `terms`, on the grid that suits these parameters."""
        return self.terms(p, self.calcium(p).steps()).sum()


def guess_by_moments(
    trace: Trace, p: Parameters, free: Free, explain: Explain
) -> tuple[Trace, Parameters]:
    """First guesses at the decay, the noise and the drive, from covariances between frames."""
    values = trace.values
    previous = np.where(trace.trial_starts, np.nan, np.append(np.nan, values[:-1]))
    if free.tau:
        # F[t−2] shares calcium with F[t−1] but not noise, so as an instrument it gives γ unbiased.
        earlier = np.where(trace.trial_starts, np.nan, np.append(np.nan, previous[:-1]))
        instrument = earlier - explain(earlier)
        two_apart = np.nansum(instrument * (values - np.nanmean(values)))
        one_apart = np.nansum(instrument * (previous - np.nanmean(values)))
        standard_error = np.sqrt(len(values)) * trace.noise**2
        if one_apart > CLEAR_MEMORY * standard_error and 0 < two_apart < one_apart:
            log_tau = -np.log(np.log(one_apart / two_apart) * trace.frame_rate)
            limits = (p.log_tau - MAX_TAU_CHANGE, p.log_tau + MAX_TAU_CHANGE)
            p = p._replace(log_tau=np.clip(log_tau, *limits))
    gamma = trace.calcium(p).gamma
    increments = values - gamma * previous
    explained = explain(increments)
    if free.noise:
        # Spikes add to the steps between frames, but only noise makes successive steps cancel.
        residual = np.nan_to_num(increments - explained)
        variance = -np.mean(residual[1:] * residual[:-1]) / gamma
        noise = np.sqrt(np.clip(variance, (trace.noise / 2) ** 2, trace.noise**2))
        p = p._replace(log_noise=np.log(noise))
    return replace(trace, drive=explained / (1 - gamma)), p


def guess_by_increments(trace: Trace, p: Parameters, free: Free) -> Parameters:
    """First guesses at the amplitude and the offset.

    The exact likelihood has several peaks in them. Markov's is cheap enough to search.
    """

    def markov_score(p: Parameters) -> float:
        likelihood = markov_likelihood(trace.values, trace.calcium(p))
        return likelihood(np.log(trace.rates(p))).log_likelihood

    def best_of(p: Parameters, name: str, values: np.ndarray) -> Parameters:
        return max([p, *(p._replace(**{name: value}) for value in values)], key=markov_score)

    span = max(np.nanmax(trace.values) - np.nanmin(trace.values), 2 * trace.noise)
    if free.offset:
        p = p._replace(offset=_offset_of_lowest_stretch(trace, p))
    if free.amplitude:
        # From half the noise to the whole trace, in steps of a fifth.
        log_amplitudes = np.arange(p.log_noise - 0.7, np.log(span), 0.2)
        p = best_of(p._replace(log_amplitude=p.log_noise), "log_amplitude", log_amplitudes)
    lowest_stretch = p.offset
    if free.offset:
        # A busy cell never falls back to its baseline, which may lie well below the trace.
        depths = np.geomspace(0.01, 0.3, 6) * span / trace.noise
        p = best_of(p, "offset", p.offset - depths)
    if free.amplitude:
        p = best_of(p, "log_amplitude", p.log_amplitude + np.linspace(-0.3, 0.3, 13))
    if not free.offset:
        return p
    # The robust baseline was fitted to this same trace, so its drift has to earn its freedom.
    price = DECISIVE + len(trace.values) / trace.frame_rate / DRIFT_TIME
    candidates = [p, p._replace(offset=lowest_stretch), p._replace(offset=0.0, drift_share=1.0)]
    return max(candidates, key=lambda p: trace.log_likelihood(p) - price * p.drift_share)


def _offset_of_lowest_stretch(trace: Trace, p: Parameters) -> float:
    """The 2nd percentile of the trace's means over one decay time, if that is below its level."""
    decay_frames = min(round(1 / (1 - trace.calcium(p).gamma)), len(trace.values))
    filled = np.nan_to_num(trace.values, nan=np.nanmax(trace.values))
    lowest = np.percentile(ndimage.uniform_filter1d(filled, decay_frames), 2)
    return min(lowest - trace.level, 0) / trace.noise


def climb(trace: Trace, start: Parameters, free: Free, centre: Parameters) -> Parameters:
    """Climb the likelihood, with a prior around ``centre``, to the nearest peak within bounds.

    Each evaluation is a pass over the trace, and the parameters are strongly correlated. So the
    optimiser moves in coordinates z in which the curvature at the start is about the identity, as
    it assumes. Bounds are slanted planes there, which SLSQP can take and L-BFGS-B cannot.
    """
    steps = trace.calcium(start).steps()
    lowest, highest = _bounds(trace, start, free)
    origin = np.clip(start, lowest, highest)
    directions = np.eye(len(start))[np.array(free)]  # (free parameter, parameter)

    @lru_cache(maxsize=len(start) + 1)  # a point, and its neighbour in each direction
    def terms(*x: float) -> np.ndarray:
        return trace.terms(Parameters(*x), steps)

    def scores(x: np.ndarray) -> np.ndarray:
        """(free parameter, frame): the slope of each frame's term."""
        here = terms(*x)
        nudged = np.array([terms(*moved) for moved in x + FINITE_DIFFERENCE * directions])
        return (nudged - here) / FINITE_DIFFERENCE

    # The scores' outer product estimates the curvature without a second derivative.
    prior_curvature = np.diag(directions @ PRIOR_SD**-2)
    curvature = len(trace.values) * np.cov(scores(origin)) + prior_curvature
    whitening = linalg.inv(linalg.cholesky(curvature))
    axes = directions.T @ whitening  # (parameter, z)

    def position(z: np.ndarray) -> np.ndarray:
        return np.clip(origin + axes @ z, lowest, highest)

    def cost(z: np.ndarray) -> float:
        x = position(z)
        return np.sum(((x - centre) / PRIOR_SD) ** 2) / 2 - terms(*x).sum()

    def gradient(z: np.ndarray) -> np.ndarray:
        x = position(z)
        of_prior = directions @ ((x - centre) / PRIOR_SD**2)
        return whitening.T @ (of_prior - scores(x).sum(axis=1))

    bounded = np.array(free) & np.isfinite(lowest)
    bounds = optimize.LinearConstraint(
        axes[bounded], (lowest - origin)[bounded], (highest - origin)[bounded]
    )
    found = optimize.minimize(
        cost,
        np.zeros(len(directions)),
        jac=gradient,
        method="SLSQP",
        constraints=bounds,
        options={"ftol": SMALL_GAIN, "maxiter": MAX_CLIMB_STEPS},
    )
    return Parameters(*position(found.x))


def _bounds(trace: Trace, start: Parameters, free: Free) -> tuple[np.ndarray, np.ndarray]:
    """How low and how high each parameter may go. One that is not free stays where it is."""
    log_noise = np.log(trace.noise)
    lowest = Parameters(
        log_amplitude=log_noise - 2,
        log_tau=np.log(0.3 / trace.frame_rate),
        log_noise=log_noise - 2,
        offset=-np.inf,
        drift_share=0,
        log_gain=-5,
    )
    highest = Parameters(
        log_amplitude=np.inf,
        log_tau=np.log(10),
        log_noise=log_noise + 0.7,
        offset=np.inf,
        drift_share=1,
        log_gain=5,
    )
    return np.where(free, lowest, start), np.where(free, highest, start)
