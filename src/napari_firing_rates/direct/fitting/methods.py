"""Fitting a design to one trace: by a likelihood, or by the paper's least squares."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from ..likelihoods import calcium as likelihoods
from ..likelihoods.calcium import Calcium, Likelihood
from ..model import RateModel
from .matrices import inverse
from .newton import JEFFREYS_COUNT, TINY_COUNT, Problem, choose_smoothness, maximise
from .uncertainty import Z95, parameter_covariance, rate_intervals, row_variances

FIRST_SMOOTHNESS = 3.0  # where the search for it starts
LEAST_FIRST_RATE = 1e-3  # spikes per frame
# Fits that only lead to the final one stop when a step promises less than this, in nats.
ROUGH_TOLERANCE = 0.5
ANCHOR_TOLERANCE = 0.05
# The Markov likelihood counts the noise of each frame twice, so its scores vary less than it says.
LEAST_MARKOV_DISPERSION = 0.8
LINEAR_RIDGE = 1e-9  # just enough to invert the matrix, for a parameter that no frame informs


class Fit(NamedTuple):
    """A design fitted to one cell. Rates are in events per frame."""

    theta: np.ndarray
    covariance: np.ndarray
    informed: np.ndarray  # False for a parameter that neither a frame nor a neighbour informs
    rates: np.ndarray  # the reported ones
    lower: np.ndarray
    upper: np.ndarray
    baseline: float
    per_frame: np.ndarray
    activity: np.ndarray  # each frame's spike count, estimated without the design
    smoothness: float
    converged: bool


def no_fit(model: RateModel) -> Fit:
    """NaN throughout, for a cell that cannot be fitted."""
    reported = np.full(model.readout.shape[0], np.nan)
    per_frame = np.full(model.matrix.shape[0], np.nan)
    return Fit(
        theta=np.full(model.size, np.nan),
        covariance=np.full((model.size, model.size), np.nan),
        informed=np.zeros(model.size, bool),
        rates=reported,
        lower=reported,
        upper=reported,
        baseline=np.nan,
        per_frame=per_frame,
        activity=per_frame,
        smoothness=np.nan,
        converged=False,
    )


def fit_calcium(
    method: str,
    problem: Problem,
    trace: np.ndarray,
    calcium: Calcium,
    smoothness: float | None,
    frame_rate: float,
) -> Fit:
    """Fit by one of the named methods. A smoothness of None is chosen from the data."""
    if method == "linear":
        return _fit_linear(problem.model, trace, calcium)
    mean_count = float(np.nanmean(likelihoods.increments_of(trace, calcium)))
    markov = likelihoods.markov_likelihood(trace, calcium)
    if method == "exact":
        exact = likelihoods.exact_likelihood(trace, calcium)
        return fit_likelihood(problem, exact, mean_count, smoothness, frame_rate, rough=markov)
    likelihood = markov
    if method == "sequential":
        likelihood = likelihoods.sequential_likelihood(trace, calcium)
    return fit_likelihood(
        problem,
        likelihood,
        mean_count,
        smoothness,
        frame_rate,
        least_dispersion=LEAST_MARKOV_DISPERSION,
    )


def fit_likelihood(
    problem: Problem,
    likelihood: Likelihood,
    mean_count: float,
    smoothness: float | None,
    frame_rate: float,
    *,
    rough: Likelihood | None = None,
    least_dispersion: float = 1.0,
    smoothness_share: float = 1.0,
) -> Fit:
    """The likeliest rates, with their intervals (Ganmor et al. 2016, eq. 2 and its prior).

    The search starts from ``mean_count`` spikes in every frame, by way of the answer of a cheaper
    likelihood, ``rough``, if there is one. A smoothness that is chosen from the data is multiplied
    by ``smoothness_share``.
    """
    model = problem.model
    flat = problem.point(likelihood, np.log(max(mean_count, LEAST_FIRST_RATE)) * model.levels)
    informed = problem.informed(flat)
    first_smoothness = smoothness
    if first_smoothness is None:
        first_smoothness = FIRST_SMOOTHNESS
    point = flat
    if rough is not None:
        prior = problem.prior(first_smoothness, JEFFREYS_COUNT, informed)
        start = problem.point(rough, flat.theta)
        start, _ = maximise(problem, rough, start, prior, ROUGH_TOLERANCE)
        point = problem.point(likelihood, start.theta)
    if smoothness is None:
        point, smoothness = choose_smoothness(
            problem, likelihood, point, first_smoothness, informed
        )
        smoothness *= smoothness_share

    # Half a spike more on each rate keeps them off zero, where the information would say nothing.
    # The error bars come from there, the estimate does not.
    jeffreys = problem.prior(smoothness, JEFFREYS_COUNT, informed)
    anchor, _ = maximise(problem, likelihood, point, jeffreys, ANCHOR_TOLERANCE)
    covariance = parameter_covariance(
        problem, anchor, jeffreys, frame_rate, least_dispersion=least_dispersion
    )
    faint = problem.prior(smoothness, TINY_COUNT, informed)
    best, converged = maximise(problem, likelihood, anchor, faint)
    rates = np.exp(model.readout @ best.theta)
    anchors = np.exp(model.readout @ anchor.theta)
    lower, upper = rate_intervals(rates, anchors, row_variances(model.readout, covariance))
    by_a_neighbour = smoothness * np.abs(problem.roughness) @ informed > 0
    return Fit(
        theta=best.theta,
        covariance=covariance,
        informed=informed | by_a_neighbour,
        rates=rates,
        lower=lower,
        upper=upper,
        baseline=np.exp(best.theta[model.baseline]),
        per_frame=best.rates,
        activity=flat.posterior.mean,
        smoothness=smoothness,
        converged=converged,
    )


def _fit_linear(model: RateModel, trace: np.ndarray, calcium: Calcium) -> Fit:
    """Ganmor et al.'s least-squares comparator: F = a·k * (Xθ). Its rates can be negative.

    Each trial stands alone. The calcium of its first frame is taken off as it decays, and its last
    frame also counts for the decay that would have followed, so that late spikes are not lost.
    """
    recorded = np.isfinite(trace)
    trials = likelihoods.recorded_trials(trace, calcium.trial_starts)
    firsts = [trial.start for trial in trials]
    lasts = [trial.start + np.flatnonzero(recorded[trial])[-1] for trial in trials]

    def decayed(columns: np.ndarray, direction: int) -> np.ndarray:
        """Each column filtered by the decay k within each trial: forwards, or for −1 backwards."""
        filtered = np.zeros(columns.shape)
        for trial in trials:
            part = columns[trial][::direction]
            filtered[trial] = signal.lfilter([1], [1, -calcium.gamma], part, axis=0)[::direction]
        return filtered

    in_spikes = np.nan_to_num(trace - calcium.baseline) / calcium.amplitude
    initial = np.zeros(len(trace))
    initial[firsts] = in_spikes[firsts]
    response = in_spikes - decayed(initial, 1)
    drive = model.matrix.toarray()
    drive[firsts] = 0
    columns = decayed(drive, 1)
    weights = recorded.astype(float)
    weights[lasts] = 1 / (1 - calcium.gamma**2)  # Σ γ²ᵏ
    weighted = weights[:, None] * columns
    gram = weighted.T @ columns
    gram_inverse = inverse(gram + LINEAR_RIDGE * np.eye(len(gram)))
    theta = gram_inverse @ (weighted.T @ response)
    per_frame = model.matrix @ theta

    # The residual is measurement noise plus the filtered randomness of the spikes.
    effect_of_a_spike = decayed(weighted, -1)
    effect_of_noise = weighted.copy()
    effect_of_noise[firsts] = -effect_of_a_spike[firsts]
    effect_of_a_spike[firsts] = 0
    from_noise = (calcium.noise / calcium.amplitude) ** 2 * (effect_of_noise.T @ effect_of_noise)
    from_spikes = effect_of_a_spike.T @ (effect_of_a_spike * per_frame.clip(0)[:, None])
    covariance = gram_inverse @ (from_noise + from_spikes) @ gram_inverse
    rates = model.readout @ theta
    margin = Z95 * np.sqrt(row_variances(model.readout, covariance))
    return Fit(
        theta=theta,
        covariance=covariance,
        informed=np.diag(gram) > 0,
        rates=rates,
        lower=rates - margin,
        upper=rates + margin,
        baseline=theta[model.baseline],
        per_frame=per_frame,
        activity=likelihoods.increments_of(trace, calcium),
        smoothness=0.0,
        converged=True,
    )
