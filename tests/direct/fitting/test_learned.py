import numpy as np
from scipy import optimize

from napari_firing_rates.direct.fitting.learned import Inferred, learned_likelihood


def test_the_learned_likelihood_undoes_the_prior_of_an_ideal_observer():
    """Events seen through Gaussian noise, and their posterior at one rate for all frames."""
    rng = np.random.default_rng(0)
    rates = np.repeat([0.002, 0.038], 200_000)
    seen = (rng.random(len(rates)) < rates) + rng.normal(0, 0.4, len(rates))
    odds = 0.02 / 0.98 * np.exp((seen - 0.5) / 0.4**2)
    posterior = odds / (1 + odds)
    likelihood = learned_likelihood(Inferred(posterior, posterior))
    best = optimize.minimize(
        lambda theta: -likelihood(np.repeat(theta, 200_000)).log_likelihood,
        [-4, -4],
        method="Nelder-Mead",
        options={"xatol": 0.01, "fatol": 0.1},
    )
    assert posterior[:200_000].mean() > 0.01
    standard_error = np.sqrt(0.02 / 200_000 / posterior.dot(posterior) * posterior.sum())
    np.testing.assert_allclose(np.exp(best.x), [0.002, 0.038], atol=3 * standard_error)
