"""A cell is judged on all its trials, and no calcium is carried from one to the next."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence

RATE = 10
FRAMES = np.arange(1200)
LABELS = FRAMES // 20 % 4
RATES = np.array([0.5, 1.0, 5.0, 1.0])
KNOWN = {"tau": 0.5, "amplitude": 0.2, "noise": 0.05, "dff_baseline": 0}
CALCIUM_METHODS = ["exact", "markov", "sequential", "linear"]

TRIALS = {
    "whole": np.zeros(len(FRAMES), int),
    "2 s": (FRAMES + 7) // 20,
    "10 s": FRAMES // 100,
    "unequal": np.searchsorted([1, 4, 30, 200, 215, 700, 760], FRAMES, "right"),
}
DESIGNS = {
    "conditions": lambda: fr.Conditions(LABELS),
    "trials": lambda: fr.Trials(np.arange(15) * 8 + 3.3, 4.0),
    "angles": lambda: fr.VonMises(LABELS * 45),
    "map": lambda: fr.RateMap(LABELS[:, None, None] == np.array([[1, 2, 3]])),
    "place": lambda: fr.PlaceField(FRAMES % 80, bins=8, track_length=80),
    "covariates": lambda: fr.Covariates(np.log(RATES[LABELS])),
    "coupling": lambda: fr.Coupling(np.sin(FRAMES / 13), 0.1, tau=0.5, amplitude=1),
}


def labelled(values, trial):
    frames = np.arange(len(values))
    dims = ("time", "roi")[: values.ndim]
    return xr.DataArray(values, {"time": frames / RATE, "trial": ("time", trial)}, dims)


@cache
def cells():
    """One that follows the model, and one with bursts, a slow rise and steps of unequal size."""
    rng = np.random.default_rng(0)
    ideal, _ = fluorescence(RATES[LABELS], RATE, rng, amplitude=0.2, noise=0.05)
    bursts = rng.poisson(RATES[LABELS] / RATE / 2) * rng.gamma(2, 0.25, len(FRAMES))
    awkward = signal.lfilter([0.5, 0.5], [1, -0.85], bursts) + rng.normal(0, 0.05, len(FRAMES))
    return np.column_stack([ideal, awkward])


@cache
def fitted(trials, design="conditions", method="auto"):
    return fr.estimate_direct(labelled(cells(), TRIALS[trials]), DESIGNS[design](), method=method)


def height(result):
    return result.rate.mean([dim for dim in result.rate.dims if dim != "roi"])


@pytest.mark.slow
@pytest.mark.parametrize("trials", ["2 s", "10 s", "unequal"])
@pytest.mark.parametrize("method", ["auto", *CALCIUM_METHODS])
def test_labels_keep_the_height_and_the_calibration(method, trials):
    whole = fitted("whole", method=method)
    found = fitted(trials, method=method)
    np.testing.assert_allclose(height(found), height(whole), rtol=0.15)
    for name in ("tau", "amplitude", "noise"):
        np.testing.assert_allclose(found[name], whole[name], rtol=0.1, err_msg=name)
    assert found.amplitude_determined.values.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_labels_keep_the_height_in_every_design(design):
    found = height(fitted("2 s", design))
    np.testing.assert_allclose(found, height(fitted("whole", design)), rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dff has 11 gaps")
def test_a_pause_ends_a_trial_as_a_label_does():
    paused = labelled(cells(), TRIALS["whole"])
    paused["time"] = FRAMES / RATE + 60 * TRIALS["10 s"]
    found = fr.estimate_direct(paused, fr.Conditions(LABELS))
    np.testing.assert_allclose(found.rate, fitted("10 s").rate)


@pytest.mark.slow
def test_short_trials_do_not_lower_the_amplitude_of_faint_cells():
    rates = np.tile(RATES[LABELS, None], 5)
    dff, _ = fluorescence(rates, RATE, np.random.default_rng(0), amplitude=0.2, noise=0.1)
    result = fr.estimate_direct(labelled(dff, TRIALS["2 s"]), fr.Conditions(LABELS), method="exact")
    assert result.fitted_rate.mean() == pytest.approx(rates.mean(), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", CALCIUM_METHODS)
@pytest.mark.parametrize("missing", [0, 3])
def test_calcium_from_before_a_trial_is_no_spike(method, missing):
    """Every other trial starts with the calcium of five spikes, and none has a spike of its own."""
    trial = FRAMES // 30
    start = trial % 2 * np.exp(-(FRAMES % 30) / RATE / KNOWN["tau"])
    noise = np.random.default_rng(0).normal(0, KNOWN["noise"], len(FRAMES))
    noise[missing > FRAMES % 30] = np.nan
    found, at_rest = (
        fr.estimate_direct(labelled(dff, trial), fr.Conditions(trial % 2), method=method, **KNOWN)
        for dff in (start + noise, noise)
    )
    # Counted as spikes, the starts would give 1.7 spikes/s.
    np.testing.assert_allclose(found.rate, at_rest.rate, atol=0.03)


@pytest.mark.parametrize("method", CALCIUM_METHODS)
def test_the_first_frame_of_every_trial_has_no_rate(method):
    dff = labelled(cells()[:, 0], FRAMES // 20)
    design = fr.Trials(np.arange(60) * 2.0, 2.0)
    result = fr.estimate_direct(dff, design, method=method, smoothness=0, **KNOWN)
    assert np.flatnonzero(result.rate.isnull()).tolist() == [0]
    np.testing.assert_array_equal(result.fitted_rate.isnull(), FRAMES % 20 == 0)
    assert result.rate.mean() == pytest.approx(RATES.mean(), rel=0.3)
    assert result.converged


def test_smoothing_gives_it_the_rate_of_its_neighbour():
    dff = labelled(cells()[:, 0], FRAMES // 20)
    result = fr.estimate_direct(dff, fr.Trials(np.arange(60) * 2.0, 2.0), **KNOWN)
    np.testing.assert_allclose(result.rate[0], result.rate[1], rtol=0.01)
