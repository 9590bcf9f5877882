import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special, stats

import napari_firing_rates as fr
from napari_firing_rates.direct.fitting.newton import Problem
from napari_firing_rates.direct.likelihoods import calcium as likelihoods
from napari_firing_rates.direct.likelihoods.calcium import Calcium
from napari_firing_rates.direct.model import Acquisition
from napari_firing_rates.simulate.cells import fluorescence

GAMMA, AMPLITUDE = np.exp(-0.2), 0.3


def case(frames, noise, seed=0, rate=4.0):
    rng = np.random.default_rng(seed)
    rates = rate * rng.uniform(0.3, 1.5, frames)
    trace = fluorescence(rates, 10, rng, amplitude=AMPLITUDE, noise=noise)[0]
    return (
        trace,
        np.log(rates / 10),
        Calcium(GAMMA, AMPLITUDE, noise, np.zeros(frames), np.arange(frames) == 0),
    )


def enumerated(trace, log_rates, noise):
    """Every spike train, and every calcium in the first frame, on no grid at all."""
    trains = np.array(list(itertools.product(range(7), repeat=len(trace))))
    edges = np.linspace(0, max(trace[0], 0) + 6 * noise, 301)
    first = (edges[1:] + edges[:-1]) / 2
    shape = max(np.nanmean(trace) / AMPLITUDE, likelihoods.LEAST_MEAN_CALCIUM)
    spikes = edges / AMPLITUDE
    chances = np.diff(stats.gamma.cdf(spikes, shape) + likelihoods.ANY_START * spikes)
    later_spikes = trains * (np.arange(len(trace)) > 0)
    left = trace - signal.lfilter([AMPLITUDE], [1, -GAMMA], later_spikes)
    fits = stats.norm.logpdf(
        left[:, None] - first[:, None] * GAMMA ** np.arange(len(trace)), scale=noise
    )
    priors = stats.poisson.pmf(trains, np.exp(log_rates)).prod(axis=1)
    weights = np.exp(np.nansum(fits, axis=2)) @ chances * priors
    return (
        np.log(weights.sum()),
        weights @ trains / weights.sum(),
        np.cov(trains.T, aweights=weights, ddof=0),
    )


@pytest.mark.parametrize(
    ("noise", "seed", "missing"), [(0.09, 0, []), (0.15, 1, []), (0.3, 2, []), (0.15, 3, [2])]
)
def test_exact_matches_enumeration(noise, seed, missing):
    trace, log_rates, calcium = case(4, noise, seed)
    trace[missing] = np.nan
    total, mean, covariance = enumerated(trace, log_rates, noise)
    for steps, tolerance in [(400, 0.01), (0, 0.1)]:  # a fine grid, and the one in use
        found = likelihoods.exact_likelihood(trace, calcium, steps=steps)(log_rates)
        assert found.log_likelihood == pytest.approx(total, abs=2 * tolerance)
        np.testing.assert_allclose(found.mean, mean, atol=tolerance / 2)
        for lag in range(4):
            np.testing.assert_allclose(
                found.covariance[: 4 - lag, lag], np.diag(covariance, lag), atol=tolerance / 2
            )


def test_markov_is_equation_2_with_both_frames_noise():
    trace, log_rates, calcium = case(50, 0.1, rate=300)  # bursts of 30 spikes a frame: no fixed cap
    counts = np.arange(200)[:, None]
    steps = stats.norm.logpdf(
        trace[1:] - GAMMA * trace[:-1], AMPLITUDE * counts, 0.1 * np.hypot(1, GAMMA)
    )
    expected = special.logsumexp(
        steps + stats.poisson.logpmf(counts, np.exp(log_rates[1:])), axis=0
    ).sum()
    assert likelihoods.markov_likelihood(trace, calcium)(log_rates).log_likelihood == pytest.approx(
        expected
    )


def test_trials_are_independent():
    trace, log_rates, calcium = case(40, 0.1)
    trace[20:] += trace[:20].mean() - trace[20:].mean()  # which trials share, as the cell's own
    joined = replace(calcium, trial_starts=np.isin(np.arange(40), [0, 20]))
    half = replace(calcium, baseline=np.zeros(20), trial_starts=np.arange(20) == 0)
    for make in (likelihoods.exact_likelihood, likelihoods.markov_likelihood):
        apart = sum(
            make(trace[part], half)(log_rates[part]).log_likelihood
            for part in (slice(20), slice(20, 40))
        )
        assert make(trace, joined)(log_rates).log_likelihood == pytest.approx(apart)


RNG = np.random.default_rng(0)
DESIGNS = [
    fr.Conditions(RNG.choice([1, 2, 3, np.nan], 60)),
    fr.Trials([0.5, 3], 1),
    fr.VonMises(RNG.choice(8, 60) * 45, direction=True),
    fr.RateMap(RNG.choice([-1, 0, 0, 0, 0, 0, 1], (60, 3, 4))),
    fr.Covariates(RNG.normal(size=(60, 2))),
    fr.Coupling(RNG.normal(size=60), 0.3, tau=0.5, amplitude=1),
]
METHODS = {
    "exact": lambda *args: likelihoods.exact_likelihood(*args, lags=59),
    "markov": likelihoods.markov_likelihood,
    "sequential": likelihoods.sequential_likelihood,
}


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: type(design).__name__)
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_match_finite_differences(design, method):
    trace, _, calcium = case(60, 0.15)
    trace[17] = np.nan
    problem = Problem(design._bind(Acquisition(np.arange(60) / 10, 10, calcium.trial_starts)))
    likelihood, size = METHODS[method](trace, calcium), problem.model.matrix.shape[1]
    theta = np.random.default_rng(1).normal(0, 0.2, size) - problem.model.levels
    point = problem.point(likelihood, theta)
    up, down = (
        [problem.point(likelihood, theta + side * step) for step in 1e-4 * np.eye(size)]
        for side in (1, -1)
    )
    slopes = [
        (a.posterior.log_likelihood - b.posterior.log_likelihood) / 2e-4
        for a, b in zip(up, down, strict=True)
    ]
    bends = [
        (problem.gradient(a) - problem.gradient(b)) / 2e-4 for a, b in zip(up, down, strict=True)
    ]
    np.testing.assert_allclose(problem.gradient(point), slopes, atol=1e-4)
    np.testing.assert_allclose(problem.information(point), -np.array(bends), atol=1e-3)


@pytest.mark.parametrize("method", ["exact", "markov"])
def test_the_fit_matches_a_general_optimiser(method):
    trace, _, calcium = case(600, 0.15)
    likelihood = getattr(likelihoods, f"{method}_likelihood")(trace, calcium)

    def cost(theta):
        return 2 * np.sum(np.diff(theta) ** 2) - likelihood(np.tile(theta, 100)).log_likelihood

    best = np.exp(optimize.minimize(cost, np.full(6, -1.0), method="Powell").x) * 10
    known = {"tau": 0.5, "amplitude": AMPLITUDE, "noise": 0.15, "dff_baseline": 0}
    found = fr.estimate_direct(
        trace,
        fr.Trials(np.arange(100) * 0.6, 0.6),
        frame_rate=10,
        method=method,
        smoothness=2,
        **known,
    )
    np.testing.assert_allclose(found.rate, best, rtol=0.01)


@given(st.integers(0, 10**6), st.floats(-12, 3), st.floats(0.01, 2))
def test_exact_stays_finite_on_traces_that_defy_it(seed, log_rate, noise):
    rng = np.random.default_rng(seed)
    trace = rng.standard_cauchy(40).clip(-30, 30) * rng.choice([0.01, 1])
    found = likelihoods.exact_likelihood(trace, case(40, noise)[2])(np.full(40, log_rate))
    assert (
        np.isfinite(found.log_likelihood)
        and np.isfinite(found.covariance).all()
        and (found.mean >= 0).all()
    )
