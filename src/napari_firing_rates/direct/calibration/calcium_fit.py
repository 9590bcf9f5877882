"""Fitting the amplitude, decay, noise and baseline of a trace by the exact likelihood."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..likelihoods.calcium import Calcium, exact_likelihood, exact_terms

DECISIVE = 8.0  # nats: a likelihood ratio of 3,000
WORST_FRAME = -30  # nats. No frame costs more, so that no artefact decides the fit.
RATE_FLOOR = 0.05  # the least that the design's rate can be, as a share of its mean

# The bounds of the fit. The noise that they count from is the trace's first estimate.
LEAST_LOG_AMPLITUDE = -2  # from the noise: a seventh of it
LOG_NOISE_RANGE = (-2, 0.7)  # from the noise: a seventh of it to twice
SHORTEST_TAU = 0.3  # frames, after one of which 4% of a spike is left
LONGEST_TAU = 10  # s: several times that of the slowest indicator in the table
MAX_LOG_GAIN = 5  # either way

# The climb.
MAX_CLIMB_STEPS = 12
SMALL_GAIN = 0.1  # nats. A step that gains less ends the climb: a standard error costs 0.5.
FINITE_DIFFERENCE = 1e-5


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
        """Some of the frames, with the same level and noise."""
        return replace(
            self,
            values=self.values[part],
            trial_starts=self.trial_starts[part],
            drift=self.drift[part],
            drive=self.drive[part],
        )

    @property
    def baseline(self) -> np.ndarray:
        """The rough baseline in each frame."""
        return self.level + self.drift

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


def climb(trace: Trace, start: Parameters, free: Free, centre: Parameters) -> Parameters:
    """Climb the likelihood, with a prior around ``centre``, to the nearest peak within bounds.

    Each evaluation is a pass over the trace, and the parameters are strongly correlated. So the
    optimiser moves in coordinates z in which the curvature at the start is about the identity, as
    it assumes. Bounds are slanted planes there, which SLSQP can take and L-BFGS-B cannot.
    """
    steps = trace.calcium(start).steps()
    lowest, highest = _bounds(trace, start, free)
    origin = np.clip(start, lowest, highest)
    is_free = np.array(free)
    directions = np.eye(len(start))[is_free]  # (free parameter, parameter)

    @lru_cache(maxsize=len(start) + 1)  # a point, and its neighbour in each direction
    def terms(*x: float) -> np.ndarray:
        """The log-likelihood frame by frame."""
        return trace.terms(Parameters(*x), steps)

    def scores(x: np.ndarray) -> np.ndarray:
        """(free parameter, frame): the slope of each frame's term."""
        here = terms(*x)
        nudged = np.array([terms(*moved) for moved in x + FINITE_DIFFERENCE * directions])
        return (nudged - here) / FINITE_DIFFERENCE

    # The scores' outer product estimates the curvature without a second derivative.
    prior_curvature = np.diag(PRIOR_SD[is_free] ** -2)
    curvature = len(trace.values) * np.cov(scores(origin)) + prior_curvature
    whitening = linalg.inv(linalg.cholesky(curvature))
    axes = directions.T @ whitening  # (parameter, z)

    def position(z: np.ndarray) -> np.ndarray:
        """The parameters at z."""
        return np.clip(origin + axes @ z, lowest, highest)

    def cost(z: np.ndarray) -> float:
        """Minus the log posterior."""
        x = position(z)
        return np.sum(((x - centre) / PRIOR_SD) ** 2) / 2 - terms(*x).sum()

    def gradient(z: np.ndarray) -> np.ndarray:
        """Of the cost."""
        x = position(z)
        of_prior = (x - centre) / PRIOR_SD**2
        return whitening.T @ (of_prior[is_free] - scores(x).sum(axis=1))

    bounded = is_free & np.isfinite(lowest)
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
        log_amplitude=log_noise + LEAST_LOG_AMPLITUDE,
        log_tau=np.log(SHORTEST_TAU / trace.frame_rate),
        log_noise=log_noise + LOG_NOISE_RANGE[0],
        offset=-np.inf,
        drift_share=0,
        log_gain=-MAX_LOG_GAIN,
    )
    highest = Parameters(
        log_amplitude=np.inf,
        log_tau=np.log(LONGEST_TAU),
        log_noise=log_noise + LOG_NOISE_RANGE[1],
        offset=np.inf,
        drift_share=1,
        log_gain=MAX_LOG_GAIN,
    )
    return np.where(free, lowest, start), np.where(free, highest, start)
