"""The default method, and how far each result says that it can be trusted."""

import numpy as np
import pytest
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.simulate.cells import fluorescence

LABELS = np.tile(np.repeat([0, 1, 2], 30), 40)
RATES = np.array([0.0, 1.0, 4.0])[LABELS]
DESIGN = fr.Conditions(LABELS)
OPTIONS = {"frame_rate": 15, "indicator": "GCaMP6f"}


def ideal_cell():
    return fluorescence(RATES, 15, np.random.default_rng(0), amplitude=0.2, noise=0.05)[0]


def awkward_cell(noise=0.12):
    """Bursts, a slow rise and transients of unequal size, as in real cells."""
    rng = np.random.default_rng(0)
    spikes = rng.poisson(RATES / 15 / 2) * rng.integers(1, 4, len(RATES))
    steps = 0.2 * spikes * rng.gamma(6, 1 / 6, len(RATES))
    calcium = signal.lfilter([0.6, 0.4], [1, -np.exp(-1 / (0.45 * 15))], steps)
    return calcium + rng.normal(0, noise, len(RATES))


def test_a_cell_that_shows_its_spikes_gets_the_exact_fit():
    auto = fr.estimate_direct(ideal_cell(), DESIGN, **OPTIONS)
    exact = fr.estimate_direct(ideal_cell(), DESIGN, method="exact", **OPTIONS)
    np.testing.assert_array_equal(auto.rate, exact.rate)
    assert auto.attrs["method"] == "auto"
    assert auto.amplitude_determined
    assert not auto.network_used
    assert 0.7 < auto.scale_lower < auto.amplitude / 0.2 < auto.scale_upper < 1.4


def test_another_draws_on_the_network_without_its_floor():
    dff = awkward_cell()
    result = fr.estimate_direct(dff, DESIGN, **OPTIONS)
    inferred = fr.infer_spikes(dff, **OPTIONS).rate.values
    assert result.network_used
    assert not result.amplitude_determined
    assert result.fitted_rate.mean() == pytest.approx(inferred.mean(), rel=0.2)
    assert result.rate[0] < 0.6 * inferred[LABELS == 0].mean()
    assert result.scale_lower < RATES.mean() / result.rate.mean() < result.scale_upper < 3.5
    assert result.p_value < 1e-4


@pytest.mark.slow
def test_faint_cells_in_a_fast_noisy_recording_are_not_overcounted():
    labels = np.tile(np.repeat([0, 1, 2], 60), 40)
    rates = np.array([0.2, 1.0, 4.0])
    rng = np.random.default_rng(0)
    dff, _ = fluorescence(np.tile(rates[labels, None], 6), 30, rng, amplitude=0.2, noise=0.25)
    result = fr.estimate_direct(dff, fr.Conditions(labels), frame_rate=30, indicator="GCaMP6f")
    np.testing.assert_allclose(result.rate.mean("roi"), rates, rtol=0.25, atol=0.2)


def test_a_given_amplitude_makes_it_the_exact_method():
    auto = fr.estimate_direct(awkward_cell(), DESIGN, amplitude=0.3, **OPTIONS)
    exact = fr.estimate_direct(awkward_cell(), DESIGN, amplitude=0.3, method="exact", **OPTIONS)
    np.testing.assert_array_equal(auto.rate, exact.rate)
    assert auto.scale_lower == auto.scale_upper == 1


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"tau": 0.8}, {"noise": 0.2}, {"dff_baseline": 0.05}])
def test_other_given_values_shape_the_curve_as_in_the_exact_method(given):
    auto = fr.estimate_direct(awkward_cell(), DESIGN, **given, **OPTIONS)
    exact = fr.estimate_direct(awkward_cell(), DESIGN, method="exact", **given, **OPTIONS)
    np.testing.assert_allclose(auto.rate * auto.amplitude, exact.rate * exact.amplitude)
    for name, value in given.items():
        np.testing.assert_allclose(auto[name], value)
    assert auto.network_used


def test_a_given_smoothness_acts_on_the_learned_fit():
    stiff = fr.estimate_direct(awkward_cell(), DESIGN, smoothness=1e5, **OPTIONS)
    assert stiff.network_used
    np.testing.assert_allclose(stiff.rate, stiff.rate.mean(), rtol=0.01)


@pytest.mark.slow
def test_missing_frames_stay_missing_in_the_learned_fit():
    dff = awkward_cell()
    whole = fr.estimate_direct(dff, DESIGN, **OPTIONS)
    dff[900:1080] = np.nan
    result = fr.estimate_direct(dff, DESIGN, **OPTIONS)
    assert result.network_used
    np.testing.assert_array_equal(result.fitted_rate.isnull(), np.isnan(dff))
    np.testing.assert_allclose(result.rate, whole.rate, rtol=0.2, atol=0.05)


def test_noise_that_the_network_never_saw_is_named_and_widens_the_scale():
    usual = fr.estimate_direct(awkward_cell(), DESIGN, **OPTIONS)
    with pytest.warns(InputWarning, match="noisier than what the spike network was trained on"):
        result = fr.estimate_direct(awkward_cell(noise=0.4), DESIGN, **OPTIONS)
    assert result.network_used
    assert result.scale_upper > 1.8 * usual.scale_upper
    assert result.scale_lower < RATES.mean() / result.rate.mean() < result.scale_upper
    assert result.rate[0] < result.rate[1] < result.rate[2]


def test_a_frame_rate_that_the_network_never_saw_is_named():
    with pytest.warns(InputWarning, match="frame rate is 0.5 Hz"):
        result = fr.estimate_direct(
            awkward_cell()[:900], fr.Conditions(LABELS[:900]), frame_rate=0.5
        )
    assert not result.network_used


def test_options_of_the_network_are_named_where_it_is_not_run():
    with pytest.warns(InputWarning, match="cell_type is not used"):
        result = fr.estimate_direct(
            ideal_cell(), DESIGN, method="markov", cell_type="interneuron", **OPTIONS
        )
    assert "cell_type" not in result.attrs
    with pytest.raises(fr.InputError, match="does not count spikes"):
        fr.estimate_direct(ideal_cell(), DESIGN, spike_model="deconvolution", **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "markov", "sequential", "linear"])
def test_every_method_owns_up_to_an_assumed_scale(method):
    result = fr.estimate_direct(awkward_cell(), DESIGN, method=method, **OPTIONS)
    assert not result.amplitude_determined
    assert result.scale_lower < RATES.mean() / result.rate.mean() < result.scale_upper


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")
@pytest.mark.parametrize("name", ["DS14/05", "DS07/02", "DS01/02", "DS11/17"])
def test_real_cells_that_mimic_the_model_are_not_marked_as_determined(data, name):
    (neuron,) = read_ground_truth(data / "ground-truth" / f"{name}.npz")
    dff, frame_rate, spikes = max(neuron.recordings, key=lambda r: len(r.dff)).averaged(30)
    design = fr.Conditions(np.zeros(len(dff)))
    result = fr.estimate_direct(dff, design, frame_rate=frame_rate)
    assert not result.amplitude_determined
    assert result.rate < 10 * len(spikes) / len(dff) * frame_rate
