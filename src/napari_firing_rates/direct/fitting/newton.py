"""Maximising a likelihood over a design's parameters, and choosing the prior's strength."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..likelihoods.calcium import Likelihood, Posterior
from ..model import RateModel
from .matrices import gram, inverse, sandwich

RIDGE = 0.01  # a prior of SD 10 on every gain, which keeps those of silent cells finite
TINY_COUNT = 1e-3  # spikes added to each level, which does the same for rates of zero
JEFFREYS_COUNT = 0.5  # spikes added to each level by Jeffreys' prior for a Poisson rate
NO_INFORMATION = 1e-6  # as a share of what seen spikes would give: rounding, and dropped paths
LOG_RATE_RANGE = (-30, 8)  # of spikes per frame: far beyond any neuron, and short of overflow

MAX_NEWTON_STEPS = 60
MAX_STEP = 3.0  # in any parameter; and twice that in any frame's log rate
STEP_LENGTHS = 0.4 ** np.arange(8)  # tried in turn, until one gains
WITHIN_ERROR_BARS = 0.5  # nats: what moving one standard error costs

SMOOTHNESS_RANGE = (1e-2, 1e6)
MAX_SMOOTHNESS_ROUNDS = 8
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
        return spectrum[spectrum > 1e-9]

    @cached_property
    def gram_inverse(self) -> np.ndarray:
        """(XᵀX)⁻¹, with a ridge too small to matter where X has full rank."""
        return inverse(gram(self.model.matrix) + 1e-6 * np.eye(self.model.size))

    def explained(self, values: np.ndarray) -> np.ndarray:
        """The part of a per-frame series that the design explains, less what chance would."""
        matrix = self.model.matrix
        mean = np.nanmean(values)
        centred = np.nan_to_num(values - mean)
        fit = matrix @ (self.gram_inverse @ (matrix.T @ centred))
        by_chance = self.model.size * np.mean((centred - fit) ** 2)
        return mean + fit * max(0.0, 1 - by_chance / max(fit @ fit, 1e-300))

    def informed(self, point: Point) -> np.ndarray:
        """Which parameters act on a frame that says anything about its rate.

        A missing frame may not, and the first of a trial never does: its spikes cannot be told from
        earlier calcium. The information of such a frame, λ − Var(n | F), is zero.
        """
        information = point.rates - point.posterior.covariance[:, 0]
        informative = np.abs(information) > NO_INFORMATION * point.rates
        return abs(self.model.matrix).T @ informative > 0

    def prior(self, smoothness: float, count: float, informed: np.ndarray) -> Prior:
        """``count`` spikes are added to each informed level, or shared among those smoothed."""
        model = self.model
        precision = smoothness * self.roughness
        seen = model.levels & informed
        smoothed = seen & (np.diag(precision) > 0)
        counts = count * np.where(smoothed, 1 / max(smoothed.sum(), 1), seen)
        # A level that no frame informs gets just enough of a ridge to keep the matrix invertible.
        precision[np.diag_indices_from(precision)] += np.where(model.levels, 1e-9, RIDGE)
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
    share = 0.02
    while True:
        total = (information + prior.precision).T  # symmetric, and LAPACK's order needs no copy
        try:
            factor = linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)
            return Curvature(information, factor)
        except linalg.LinAlgError:
            if not share < 1e12:
                raise
            if_seen = sandwich(problem.model.matrix, point.rates[:, None])
            information = information + share * if_seen
            share *= 3


def maximise(
    problem: Problem, likelihood: Likelihood, point: Point, prior: Prior, tolerance: float = 1e-3
) -> tuple[Point, bool]:
    """Newton's method with a limited step. Returns the best point, and whether it converged.

    It stops when a full step promises less than ``tolerance`` nats.
    """

    def height(point: Point) -> float:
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
    largest_change = np.abs(model.matrix @ step).max(initial=1e-9)
    return step * min(1, 2 * MAX_STEP / largest_change)


def choose_smoothness(
    problem: Problem, likelihood: Likelihood, point: Point, smoothness: float, informed: np.ndarray
) -> tuple[Point, float]:
    """The smoothness under which the trace is likeliest, by Laplace's approximation."""
    for _ in range(MAX_SMOOTHNESS_ROUNDS):
        prior = problem.prior(smoothness, JEFFREYS_COUNT, informed)
        point, _ = maximise(problem, likelihood, point, prior, tolerance=0.2)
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
    # The approximation is local, so one round moves at most tenfold.
    low, high = np.clip([current / 10, current * 10], *SMOOTHNESS_RANGE)
    weakest = problem.prior(low, JEFFREYS_COUNT, informed)
    information = safe_curvature(problem, point, weakest).information
    linear_term = information @ point.theta + problem.gradient(point)
    ridge = 0 if problem.model.levels.all() else RIDGE

    def cost(log_smoothness: float) -> float:
        smoothness = np.exp(log_smoothness)
        prior = problem.prior(smoothness, JEFFREYS_COUNT, informed)
        factor = linalg.cholesky(information + prior.precision, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(
            factor, linear_term + prior.counts, lower=True, check_finite=False
        )
        log_det_posterior = 2 * np.log(np.diag(factor)).sum()
        log_det_prior = np.log(smoothness * problem.roughness_spectrum + ridge).sum()
        return log_det_posterior - log_det_prior - whitened @ whitened

    best = optimize.minimize_scalar(cost, bounds=np.log([low, high]), options={"xatol": 0.15})
    return float(np.exp(best.x))
