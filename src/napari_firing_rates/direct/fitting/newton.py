"""Maximising a likelihood over a design's parameters, and choosing the prior's strength."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..likelihoods.calcium import Likelihood, Posterior
from ..model import RateModel
from .matrices import TINY_RIDGE, gram, inverse, sandwich

# The prior.
RIDGE = 0.01  # a prior of SD 10 on every gain, which keeps those of silent cells finite
LEVEL_RIDGE = 1e-9  # just enough to invert the matrix, for a level that no frame informs
TINY_COUNT = 1e-3  # spikes added to each level, which keeps the log of a rate of zero finite
JEFFREYS_COUNT = 0.5  # spikes added to each level by Jeffreys' prior for a Poisson rate

NO_INFORMATION = 1e-6  # as a share of what seen spikes would give: rounding, and dropped paths
LOG_RATE_RANGE = (-30, 8)  # of spikes per frame: far beyond any neuron, and short of overflow
ROUNDING = 1e-9  # An eigenvalue or a step under this is zero.

# Newton's method.
MAX_NEWTON_STEPS = 60
MAX_STEP = 3.0  # in any parameter
MAX_LOG_RATE_STEP = 2 * MAX_STEP  # in any frame, on which several parameters may act
STEP_LENGTHS = 0.4 ** np.arange(8)  # tried in turn, until one gains
FINAL_TOLERANCE = 1e-3  # nats
WITHIN_ERROR_BARS = 0.5  # nats: what moving one standard error costs

# The share of seen spikes' information that is mixed into a curvature of the wrong sign.
FIRST_SHARE = 0.02
SHARE_GROWTH = 3
HOPELESS_SHARE = 1e12

# The search for the smoothness.
SMOOTHNESS_RANGE = (1e-2, 1e6)
MAX_SMOOTHNESS_ROUNDS = 8
MAX_SMOOTHNESS_FACTOR = 10  # in one round, since Laplace's approximation is local
ROUND_TOLERANCE = 0.2  # nats, for the fit in each round
SETTLED_SMOOTHNESS = 0.3  # a change in its log that no longer shows in the rates


class Point(NamedTuple):
    """Parameters, and what follows from them."""

    theta: np.ndarray
    rates: np.ndarray  # spikes per frame
    posterior: Posterior


@dataclass(frozen=True)
class Prior:
    """log p(θ) = counts·θ − θᵀ·precision·θ / 2."""

    counts: np.ndarray
    precision: np.ndarray

    def log_density(self, theta: np.ndarray) -> float:
        """Up to a constant."""
        return self.counts @ theta - theta @ self.precision @ theta / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Of the log density."""
        return self.counts - self.precision @ theta


@dataclass(frozen=True, eq=False)
class Problem:
    """A rate model, with the matrices that the fits of all its cells share."""

    model: RateModel

    @cached_property
    def roughness(self) -> np.ndarray:
        """The prior's precision at smoothness 1 (Ganmor et al. 2016, "Fitting the model")."""
        differences = self.model.differences
        if differences is None:
            return np.zeros((self.model.size, self.model.size))
        return 2 * (differences.T @ differences).toarray()

    @cached_property
    def roughness_spectrum(self) -> np.ndarray:
        """The eigenvalues of `roughness` that are not zero."""
        spectrum = linalg.eigvalsh(self.roughness)
        return spectrum[spectrum > ROUNDING]

    @cached_property
    def gram_inverse(self) -> np.ndarray:
        """(XᵀX)⁻¹, with a ridge too small to matter where X has full rank."""
        return inverse(gram(self.model.matrix) + TINY_RIDGE * np.eye(self.model.size))

    def explained(self, values: np.ndarray) -> np.ndarray:
        """The part of a per-frame series that the design explains, less what chance would."""
        matrix = self.model.matrix
        mean = np.nanmean(values)
        centred = np.nan_to_num(values - mean)
        fit = matrix @ (self.gram_inverse @ (matrix.T @ centred))
        by_chance = self.model.size * np.mean((centred - fit) ** 2)
        if fit @ fit <= by_chance:
            return np.full(len(values), mean)
        return mean + fit * (1 - by_chance / (fit @ fit))

    def informed(self, point: Point) -> np.ndarray:
        """Which parameters act on a frame that says anything about its rate.

        A missing frame may not, and the first of a trial never does: its spikes cannot be told from
        earlier calcium. The information of such a frame, λ − Var(n | F), is zero.
        """
        information = point.rates - point.posterior.covariance[:, 0]
        informative = np.abs(information) > NO_INFORMATION * point.rates
        return self.model.acts_on(informative)

    def prior(self, smoothness: float, count: float, informed: np.ndarray) -> Prior:
        """``count`` spikes are added to each informed level, or shared among those smoothed."""
        model = self.model
        precision = smoothness * self.roughness
        seen = model.levels & informed
        smoothed = seen & (np.diag(precision) > 0)
        counts = count * np.where(smoothed, 1 / max(smoothed.sum(), 1), seen)
        precision[np.diag_indices_from(precision)] += np.where(model.levels, LEVEL_RIDGE, RIDGE)
        return Prior(counts, precision)

    def point(self, likelihood: Likelihood, theta: np.ndarray) -> Point:
        """Evaluate the likelihood at θ."""
        log_rates = (self.model.matrix @ theta).clip(*LOG_RATE_RANGE)
        return Point(theta, np.exp(log_rates), likelihood(log_rates))

    def gradient(self, point: Point) -> np.ndarray:
        """Of the log-likelihood: Xᵀ(E[n | F] − λ)."""
        return self.model.matrix.T @ (point.posterior.mean - point.rates)

    def information(self, point: Point) -> np.ndarray:
        """Minus the Hessian of the log-likelihood: Xᵀ(diag λ − Cov(n | F))X."""
        bands = -point.posterior.covariance
        bands[:, 0] += point.rates
        return sandwich(self.model.matrix, bands)


class Curvature(NamedTuple):
    """The information, made safe to invert with a prior."""

    information: np.ndarray
    factor: np.ndarray  # the lower Cholesky factor of information + the prior's precision


def safe_curvature(problem: Problem, point: Point, prior: Prior) -> Curvature:
    """The curvature at a point, positive definite together with the prior's.

    The likelihood is not concave, whatever the paper's appendix says: λ − Var(n | F) can be
    negative. Where that shows, a growing share of the information that seen spikes would give is
    mixed in.
    """
    information = problem.information(point)
    share = FIRST_SHARE
    while True:
        total = (information + prior.precision).T  # symmetric, and LAPACK's order needs no copy
        try:
            factor = linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)
            return Curvature(information, factor)
        except linalg.LinAlgError:
            if share >= HOPELESS_SHARE:
                raise
            if_seen = sandwich(problem.model.matrix, point.rates[:, None])
            information = information + share * if_seen
            share *= SHARE_GROWTH


def maximise(
    problem: Problem,
    likelihood: Likelihood,
    point: Point,
    prior: Prior,
    tolerance: float = FINAL_TOLERANCE,
) -> tuple[Point, bool]:
    """Newton's method with a limited step. Returns the best point, and whether it converged.

    It stops when a full step promises less than ``tolerance`` nats.
    """

    def height(point: Point) -> float:
        """The log posterior."""
        return point.posterior.log_likelihood + prior.log_density(point.theta)

    for _ in range(MAX_NEWTON_STEPS):
        gradient = problem.gradient(point) + prior.gradient(point.theta)
        factor = safe_curvature(problem, point, prior).factor
        step = linalg.cho_solve((factor, True), gradient, check_finite=False)
        promised = gradient @ step / 2
        if promised < tolerance:
            return point, True
        step = _limited(step, gradient, problem.model)
        current = height(point)
        for length in STEP_LENGTHS:
            trial = problem.point(likelihood, point.theta + length * step)
            if height(trial) > current:
                point = trial
                break
        else:
            return point, bool(promised < WITHIN_ERROR_BARS)
    return point, False


def _limited(step: np.ndarray, gradient: np.ndarray, model: RateModel) -> np.ndarray:
    """Newton's step, kept within the range in which a quadratic can be trusted."""
    # Rates on their way to zero must not hold the others back, so each is limited on its own.
    clipped = step.clip(-MAX_STEP, MAX_STEP)
    if gradient @ clipped > 0:
        step = clipped
    largest_change = np.abs(model.matrix @ step).max(initial=ROUNDING)
    return step * min(1, MAX_LOG_RATE_STEP / largest_change)


def choose_smoothness(
    problem: Problem, likelihood: Likelihood, point: Point, smoothness: float, informed: np.ndarray
) -> tuple[Point, float]:
    """The smoothness under which the trace is likeliest, by Laplace's approximation."""
    for _ in range(MAX_SMOOTHNESS_ROUNDS):
        prior = problem.prior(smoothness, JEFFREYS_COUNT, informed)
        point, _ = maximise(problem, likelihood, point, prior, ROUND_TOLERANCE)
        previous = smoothness
        smoothness = _best_smoothness(problem, point, smoothness, informed)
        if abs(np.log(smoothness / previous)) < SETTLED_SMOOTHNESS:
            break
    return point, smoothness


def _best_smoothness(problem: Problem, point: Point, current: float, informed: np.ndarray) -> float:
    """The maximum of the evidence, with the likelihood taken as quadratic around ``point``.

    With H the information, P the prior's precision and b the linear term of their sum,
    −2·log evidence = log|H + P| − log|P| − bᵀ(H + P)⁻¹b, up to a constant.
    """
    reach = [current / MAX_SMOOTHNESS_FACTOR, current * MAX_SMOOTHNESS_FACTOR]
    low, high = np.clip(reach, *SMOOTHNESS_RANGE)
    weakest = problem.prior(low, JEFFREYS_COUNT, informed)
    information = safe_curvature(problem, point, weakest).information
    linear_term = information @ point.theta + problem.gradient(point)
    ridge = RIDGE
    if problem.model.levels.all():
        ridge = 0.0

    def cost(log_smoothness: float) -> float:
        """−2·log evidence."""
        smoothness = np.exp(log_smoothness)
        prior = problem.prior(smoothness, JEFFREYS_COUNT, informed)
        factor = linalg.cholesky(information + prior.precision, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(
            factor, linear_term + prior.counts, lower=True, check_finite=False
        )
        log_det_posterior = 2 * np.log(np.diag(factor)).sum()
        log_det_prior = np.log(smoothness * problem.roughness_spectrum + ridge).sum()
        return log_det_posterior - log_det_prior - whitened @ whitened

    precision = {"xatol": SETTLED_SMOOTHNESS / 2}
    best = optimize.minimize_scalar(cost, bounds=np.log([low, high]), options=precision)
    return float(np.exp(best.x))
