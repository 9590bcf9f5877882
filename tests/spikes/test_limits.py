"""Limits on a mean rate, and rates that do not follow the noise."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, signal

import napari_firing_rates as fr
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.local_noise import relative_noise
from napari_firing_rates.spikes.models import Model, fingerprint
from napari_firing_rates.spikes.noise_change import noise_changes
from napari_firing_rates.spikes.training.calibration import quantile_regression

rng = np.random.default_rng
FIXTURES = Path(__file__).parents[1] / "fixtures"
REBUILT = FIXTURES / "held-out.npz"
MODELS = ["network", "stm", FIXTURES / "format-1/stm.npz", REBUILT]


def calcium(rate, frame_rate, shape, amplitude=0.2):
    spikes = rng(0).poisson(rate / frame_rate, shape)
    decay = np.exp(-1 / (0.5 * frame_rate))
    return signal.lfilter([amplitude], [1, -decay], spikes, axis=0), spikes


@pytest.mark.parametrize("quantile", [0.05, 0.95])
def test_quantile_regression_minimises_the_pinball_loss(quantile):
    x = np.column_stack([np.ones(300), rng(0).random(300)])
    y = x[:, 1] * (1 + rng(1).normal(size=300))

    def loss(w):
        return np.maximum(quantile * (y - x @ w), (quantile - 1) * (y - x @ w)).sum()

    found = quantile_regression(x, y, quantile)
    general = optimize.minimize(loss, [0, 0], method="Nelder-Mead")
    assert loss(found) <= general.fun + 1e-9
    assert np.mean(y < x @ found) == pytest.approx(quantile, abs=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_puts_its_mean_rate_between_limits(model):
    active, _ = fluorescence(np.ones(3000), 30, rng(0), amplitude=0.3, noise=0.03)
    active[1000:1100] = np.nan
    traces = np.column_stack([active, rng(3).normal(0, 0.05, 3000), np.zeros(3000)])
    with pytest.warns(fr.InputWarning, match="constant"):
        result = fr.infer_spikes(traces, frame_rate=30, model=model)
    cell, noise, constant = (result.isel(roi=i) for i in range(3))
    np.testing.assert_allclose(result.mean_rate, result.rate.mean("time"))
    assert cell.active and 0 < cell.mean_rate_lower < cell.mean_rate < cell.mean_rate_upper
    assert not noise.active and 0 == noise.mean_rate_lower <= noise.mean_rate
    assert noise.mean_rate < noise.mean_rate_upper
    assert np.isnan([constant.mean_rate, constant.mean_rate_upper, constant.p_value]).all()


def test_a_faint_cell_gets_wider_limits_than_a_clear_one():
    clean, _ = calcium(0.5, 15, (3600, 1), amplitude=0.25)
    traces = clean + rng(1).normal(size=(3600, 2)) * [0.03, 0.2]
    result = fr.infer_spikes(traces, frame_rate=15, model=REBUILT)
    clear, faint = result.mean_rate_upper / result.mean_rate_lower
    assert result.active.all() and faint > 1.3 * clear


def test_local_noise_follows_a_step_but_not_the_transients():
    clean, _ = calcium(1, 30, 9000, amplitude=0.5)
    noise = np.repeat([0.05, 0.2], 4500)
    relative = relative_noise(clean + noise * rng(1).normal(size=9000), 30)
    assert relative[5000:].mean() / relative[:4000].mean() == pytest.approx(4, rel=0.25)
    assert np.ptp(np.log(relative[:4000])) < 0.4
    np.testing.assert_array_equal(relative_noise(np.zeros(900), 30), 1)


def twice(noise):
    """The same spikes in both halves, under noise of this size in each frame."""
    clean, _ = calcium(0.4, 15, (3600, 6))
    return np.tile(clean, (2, 1)) + noise[:, None] * rng(1).normal(size=(7200, 6))


def test_a_rebuilt_network_reads_the_same_spikes_alike_as_the_dye_bleaches():
    with pytest.warns(fr.InputWarning, match="noise of these ROIs changes"):
        rate = fr.infer_spikes(twice(np.linspace(0, 0.1, 7200)), frame_rate=15, model=REBUILT).rate
    assert 0.8 < rate[3600:].mean() / rate[:3600].mean() < 1.25


@pytest.mark.parametrize("model", ["network", "stm"])
def test_a_noisier_second_session_is_named(model):
    dff = twice(np.repeat([0.02, 0.1], 3600))
    dff[:, 1:] = twice(np.full(7200, 0.05))[:, 1:]
    with pytest.warns(fr.InputWarning, match=r"changes more than 2-fold .* rates: 0\."):
        fr.infer_spikes(dff, frame_rate=15, model=model)


def test_more_firing_and_missing_frames_are_no_change_of_noise():
    clean, _ = calcium(np.repeat([0.05, 3], 3600), 15, 7200)
    trace = clean + rng(1).normal(0, 0.03, 7200)
    trace[500:900] = np.nan
    assert not noise_changes(trace, 15)
    assert not noise_changes(np.full(7200, np.nan), 15)


def test_coloured_noise_gets_a_low_rate_and_is_not_active():
    decay = np.exp(-1 / 15)
    wander = signal.lfilter(
        [0.1 * np.sqrt(1 - decay**2)], [1, -decay], rng(0).normal(size=(20, 3600))
    )
    result = fr.infer_spikes(wander.T + rng(1).normal(0, 0.03, (3600, 20)), frame_rate=30)
    assert result.mean_rate.mean() < 0.2
    assert result.active.sum() <= 3


@pytest.mark.slow
def test_limits_hold_the_recorded_rates_of_held_out_neurons(data):
    seen = Model.read(REBUILT).neurons
    covered = []
    for neuron in read_ground_truth(data / "ground-truth"):
        if neuron.group != "principal" or fingerprint(neuron) in seen:
            continue
        cell = neuron.recordings[0].averaged(15).noisier(3, rng(0))
        true = cell.counts(1, len(cell.dff)).mean() * cell.frame_rate
        result = fr.infer_spikes(cell.dff, frame_rate=cell.frame_rate, model=REBUILT)
        covered.append(bool(result.mean_rate_lower <= true <= result.mean_rate_upper))
    assert len(covered) > 60 and np.mean(covered) >= 0.85
