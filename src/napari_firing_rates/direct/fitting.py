"""Maximising a likelihood over a design's parameters, and choosing the prior's strength."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from . import exact
from .likelihoods import Likelihood, Posterior
from .model import Model

RIDGE = 0.01  # a prior of SD 10 on every gain, which keeps those of silent cells finite
TINY_COUNT = 1e-3  # spikes added to each level, which does the same for rates of zero
MAX_STEP = 3.0  # in any frame's log rate
SMOOTHNESS_RANGE = (1e-2, 1e6)


class Point(NamedTuple):
    theta: np.ndarray
    rates: np.ndarray  # spikes per frame
    posterior: Posterior


@dataclass(frozen=True)
class Prior:
    """log p(θ) = counts·θ − θᵀ·precision·θ / 2."""

    counts: np.ndarray
    precision: np.ndarray

    def at(self, theta: np.ndarray) -> float:
        return self.counts @ theta - theta @ self.precision @ theta / 2


@dataclass(frozen=True, eq=False)
class Problem:
    """What every cell of a recording shares."""

    model: Model

    @cached_property
    def roughness(self) -> np.ndarray:
        """The prior's precision at smoothness 1."""
        d, size = self.model.differences, self.model.matrix.shape[1]
        return np.zeros((size, size)) if d is None else 2 * (d.T @ d).toarray()

    @cached_property
    def roughness_spectrum(self) -> np.ndarray:
        return linalg.eigvalsh(self.roughness).clip(0)

    @cached_property
    def gram_inverse(self) -> np.ndarray:
        """(XᵀX)⁻¹, with a ridge too small to matter where X has full rank."""
        gram = sandwich(self.model.matrix, np.ones((self.model.matrix.shape[0], 1)))
        return inverse(gram + 1e-6 * np.eye(len(gram)))

    def follow(self, values: np.ndarray) -> np.ndarray:
        """The part of a per-frame series that the design explains, less what chance would."""
        mean = np.nanmean(values)
        centred = np.nan_to_num(values - mean)
        fit = self.model.matrix @ (self.gram_inverse @ (self.model.matrix.T @ centred))
        chance = len(self.gram_inverse) * np.mean((centred - fit) ** 2)
        return mean + fit * max(0.0, 1 - chance / max(fit @ fit, 1e-300))

    def prior(self, smoothness: float, count: float) -> Prior:
        """``count`` spikes are added to each level, or shared among levels that are smoothed."""
        model, precision = self.model, smoothness * self.roughness
        seen = model.levels & (model.exposure > 0)
        smoothed = seen & (np.diag(precision) > 0)
        counts = count * np.where(smoothed, 1 / max(smoothed.sum(), 1), seen)
        # A level that no frame informs gets just enough of a ridge to keep the matrix invertible.
        precision[np.diag_indices_from(precision)] += np.where(model.levels, 1e-9, RIDGE)
        return Prior(counts, precision)

    def point(self, likelihood: Likelihood, theta: np.ndarray) -> Point:
        log_rates = (self.model.matrix @ theta).clip(-30, 8)
        return Point(theta, np.exp(log_rates), likelihood(log_rates))

    def gradient(self, point: Point) -> np.ndarray:
        return self.model.matrix.T @ (point.posterior.mean - point.rates)

    def information(self, point: Point) -> np.ndarray:
        """Minus the Hessian of the log-likelihood."""
        bands = -point.posterior.covariance
        bands[:, 0] += point.rates
        return sandwich(self.model.matrix, bands)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    lower, _ = linalg.lapack.dpotri(
        linalg.cholesky(matrix.T, lower=True), lower=True, overwrite_c=True
    )
    return lower + np.tril(lower, -1).T


def sandwich(matrix: sparse.csr_array, bands: np.ndarray) -> np.ndarray:
    """XᵀBX for the symmetric B with B[t, t+k] = bands[t, k]."""
    half = _half_product(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], bands)
    return half + half.T


@exact.kernel
def _half_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, bands: np.ndarray
) -> np.ndarray:
    frames = len(bands)
    product, row = np.zeros((size, size)), np.zeros(size)
    for t in range(frames):
        stop = min(t + bands.shape[1], frames)
        own, own_values = columns[starts[t] : starts[t + 1]], values[starts[t] : starts[t + 1]]
        few = starts[stop] - starts[t] < size // 4  # then skipping the zeros of `row` pays
        for u in range(t, stop):
            weight = bands[t, u - t] * (0.5 if u == t else 1.0)
            for j in range(starts[u], starts[u + 1]):
                if few:
                    target, scaled = product[columns[j]], weight * values[j]
                    for i in range(len(own)):
                        target[np.uint64(own[i])] += scaled * own_values[i]
                else:
                    row[columns[j]] += weight * values[j]
        if not few:
            for i in range(len(own)):
                target = product[own[i]]
                for j in range(size):
                    target[j] += own_values[i] * row[j]
            row[:] = 0.0
    return product


def positive_definite(
    problem: Problem, point: Point, information: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The information, made safe to invert with the prior, and the Cholesky factor of their sum.

    The likelihood is not concave, whatever the paper's appendix says: λ − Var(n | F) can be
    negative. Where that shows, some of the information that seen spikes would give is mixed in.
    """
    share = 0.02
    while True:
        try:
            total = (information + precision).T  # it is symmetric, and LAPACK's order needs no copy
            return information, linalg.cholesky(
                total, lower=True, overwrite_a=True, check_finite=False
            )
        except linalg.LinAlgError:
            if not share < 1e12:
                raise
            information = information + share * sandwich(problem.model.matrix, point.rates[:, None])
            share *= 3


def maximise(
    problem: Problem, likelihood: Likelihood, point: Point, prior: Prior, tolerance: float = 1e-3
) -> tuple[Point, bool]:
    """Newton's method with a limited step. Returns the best point, and whether it converged."""
    for _ in range(60):
        gradient = problem.gradient(point) + prior.counts - prior.precision @ point.theta
        _, factor = positive_definite(problem, point, problem.information(point), prior.precision)
        step = linalg.cho_solve((factor, True), gradient, check_finite=False)
        gain = gradient @ step / 2
        if gain < tolerance:
            return point, True
        # Rates on their way to zero must not hold the others back, so each is limited on its own.
        limited = step.clip(-MAX_STEP, MAX_STEP)
        step = limited if gradient @ limited > 0 else step
        step = step * min(1, 2 * MAX_STEP / np.abs(problem.model.matrix @ step).max(initial=1e-9))
        current = point.posterior.log_likelihood + prior.at(point.theta)
        for size in 0.4 ** np.arange(8):
            trial = problem.point(likelihood, point.theta + size * step)
            if trial.posterior.log_likelihood + prior.at(trial.theta) > current:
                point = trial
                break
        else:
            return point, bool(gain < 0.5)  # a gain under half a nat is within the error bars
    return point, False


def choose_smoothness(
    problem: Problem, likelihood: Likelihood, point: Point, smoothness: float
) -> tuple[Point, float]:
    """The smoothness under which the trace is likeliest, by Laplace's approximation."""
    for _ in range(8):
        point, _ = maximise(
            problem, likelihood, point, problem.prior(smoothness, 0.5), tolerance=0.2
        )
        previous, smoothness = smoothness, _best_smoothness(problem, point, smoothness)
        if abs(np.log(smoothness / previous)) < 0.3:
            break
    return point, smoothness


def _best_smoothness(problem: Problem, point: Point, current: float) -> float:
    """The maximum of the evidence, with the likelihood taken as quadratic around ``point``."""
    # The approximation is local, so one round moves at most tenfold.
    low, high = np.clip([current / 10, current * 10], *SMOOTHNESS_RANGE)
    information, _ = positive_definite(
        problem, point, problem.information(point), problem.prior(low, 0.5).precision
    )
    pull = information @ point.theta + problem.gradient(point)
    spectrum = problem.roughness_spectrum[problem.roughness_spectrum > 1e-9]
    ridge = 0 if problem.model.levels.all() else RIDGE

    def cost(log_smoothness: float) -> float:
        prior = problem.prior(np.exp(log_smoothness), 0.5)
        factor = linalg.cholesky(information + prior.precision, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(
            factor, pull + prior.counts, lower=True, check_finite=False
        )
        volume = np.log(np.exp(log_smoothness) * spectrum + ridge).sum()
        return 2 * np.log(np.diag(factor)).sum() - volume - whitened @ whitened

    best = optimize.minimize_scalar(cost, bounds=np.log([low, high]), options={"xatol": 0.15})
    return float(np.exp(best.x))
