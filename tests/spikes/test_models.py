from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import interpolate, linalg, optimize, signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes import deconvolution, families, network, older_networks, preprocess
from napari_firing_rates.spikes.breaks import UNBROKEN
from napari_firing_rates.spikes.models import SHIPPED, Model
from napari_firing_rates.spikes.network_inputs import as_channels, scaled_signals

rng = np.random.default_rng
FIXTURES = Path(__file__).parents[1] / "fixtures"


def cell(frame_rate=30, seed=0):
    rates = np.full(round(100 * frame_rate), min(1.0, frame_rate / 5))
    return fluorescence(rates, frame_rate, rng(seed), amplitude=0.3, noise=0.03)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_gradients_match_finite_differences(name):
    family, random = families.FAMILIES[name], rng(0)
    parameters = {key: random.normal(0, 0.3, shape) for key, shape in family.shapes(5).items()}
    data = (
        np.vstack([random.normal(size=(4, 50)), np.ones(50)]),
        random.poisson(1, 50),
        random.random(50),
    )
    for key, gradient in families.poisson_loss(family, parameters, *data)[1].items():

        def loss(flat, key=key):
            return families.poisson_loss(
                family, parameters | {key: flat.reshape(parameters[key].shape)}, *data
            )[0]

        np.testing.assert_allclose(
            gradient.ravel(),
            optimize.approx_fprime(parameters[key].ravel(), loss),
            rtol=1e-4,
            atol=1e-3,
        )


def test_the_stm_is_the_papers_formula():
    u, beta, w, x = (rng(0).normal(size=shape) for shape in [(2, 4), (3, 2), (3, 4), 4])
    expected = sum(
        np.exp(sum(beta[k, m] * (u[m] @ x) ** 2 for m in range(2)) + w[k] @ x) for k in range(3)
    )
    assert np.exp(families.stm({"u": u, "beta": beta, "w": w}, x[:, None])[0]) == pytest.approx(
        expected
    )


def convolve(values, kernel, dilation=1, stride=1):
    taps = kernel.reshape(len(kernel), -1, values.shape[1])
    padded = np.pad(values, [(dilation * (taps.shape[1] - stride) // 2,) * 2, (0, 0)])
    return sum(
        padded[k * dilation :][: len(values) : stride] @ taps[:, k].T for k in range(taps.shape[1])
    )


def plain_stack(w, dilations, state, context):
    hidden = np.maximum(w["hidden"] @ context + w["hidden_bias"], 0)
    modulation = w["modulation"] @ hidden + w["modulation_bias"]
    offset, gain = modulation.reshape(len(dilations) + 1, 2, -1).swapaxes(0, 1)
    for i, dilation in enumerate(dilations):
        active = np.maximum(state * (1 + gain[i]) + offset[i], 0)
        state = state + convolve(active, w[f"layer{i}"], dilation)
    features = np.maximum(state * (1 + gain[-1]) + offset[-1], 0)
    return features, np.logaddexp(0, features @ w["last"][0] + w["last_bias"])


def plain_network(w, x, context):
    if "bridge" not in w:
        dilations = older_networks.SINGLE_STACK_DILATIONS
        return plain_stack(w, dilations, convolve(x, w["first"]), context)[1]
    coarse = {name.removeprefix("coarse."): array for name, array in w.items() if "coarse." in name}
    state = convolve(x, coarse["first"], stride=4)
    features, counts = plain_stack(coarse, network.COARSE_DILATIONS, state, context)
    overview = np.log([*features.mean(axis=0) + 0.1, (counts.mean() + 0.002) / 0.1])
    state = convolve(x, w["first"]) + np.repeat(features @ w["bridge"].T, 4, axis=0)
    context = np.append(context, overview)
    counts = plain_stack(w, network.FINE_DILATIONS, state, context)[1]
    if "scale.first" not in w:
        return counts
    hidden = np.maximum(w["scale.first"] @ context + w["scale.first_bias"], 0)
    hidden = np.maximum(w["scale.second"] @ hidden + w["scale.second_bias"], 0)
    return counts * np.exp(w["scale.last"] @ hidden)


@pytest.mark.parametrize(
    "path", [SHIPPED["network"], FIXTURES / "held-out.npz", FIXTURES / "format-2" / "network.npz"]
)
def test_the_network_matches_plain_convolutions_across_its_pieces(path):
    model = Model.read(path)
    trace = np.tile(cell()[0], 6)
    x, about = network.inputs(trace, 30, absolute=True)
    if older_networks.is_older(model.weights):
        x = as_channels(scaled_signals(about, about.jitter, absolute=True))
    context = np.append(about.context, np.zeros(len(model.tags)))
    each = [plain_network(member, x, context) for member in network.unstacked(model.weights)]
    found = replace(model, gains=[]).predict(trace, 30, (), UNBROKEN, absolute=True)
    np.testing.assert_allclose(found, 30 * np.mean(each, axis=0), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_network_trains_as_it_predicts_or_says_what_it_needs(tmp_path):
    dff, spikes = cell()
    np.savez(
        tmp_path / "a.npz",
        frame_rate=[30],
        dff_0=dff,
        spikes_0=np.repeat(np.arange(3000), spikes) / 30,
    )
    if find_spec("torch") is None:
        with pytest.raises(fr.InputError, match="pip install torch"):
            fr.train(tmp_path / "a.npz", tmp_path / "model.npz", model="network")
        return
    import torch

    from napari_firing_rates.spikes.training import torch_network

    weights = Model.read(
        fr.train(tmp_path / "a.npz", tmp_path / "model.npz", model="network", effort=0.08)
    ).weights
    other, true = cell(seed=1)
    x, about = network.inputs(other, 30, absolute=True)
    _, expected = torch_network.forward(
        {k: torch.tensor(w[0]) for k, w in weights.items()},
        torch.tensor(x)[None],
        torch.tensor(about.context)[None],
        crop=torch.arange(len(x) // network.STRIDE)[None],
        kept=torch.ones(1, len(network.COARSE_DILATIONS + network.FINE_DILATIONS) + 2, 1, 1),
    )
    rate = fr.infer_spikes(other, frame_rate=30, model=tmp_path / "model.npz").rate
    np.testing.assert_allclose(rate, 30 * expected[0].numpy(), rtol=1e-3, atol=1e-4)
    assert np.corrcoef(rate, true)[0, 1] > 0.6


def test_deconvolution_is_non_negative_least_squares():
    y = cell()[0][:200]
    decay = np.tril(linalg.toeplitz(0.9 ** np.arange(200)))
    np.testing.assert_allclose(
        deconvolution.nearest_calcium(y, 0.9), decay @ optimize.nnls(decay, y)[0], atol=1e-9
    )
    assert fr.infer_spikes(y, frame_rate=30, model="deconvolution").rate.units == "arbitrary"


def test_the_papers_preprocessing_ignores_transients_when_it_detrends():
    flat = rng(0).normal(size=3000) + 30 * (np.arange(3000) > 2700) * (np.arange(3000) % 50 < 25)
    found = preprocess.normalised(5 * flat + np.linspace(100, 300, 3000))
    np.testing.assert_allclose(np.percentile(found, [5, 80]), [0, 1], atol=1e-9)
    assert abs(np.median(found[:500]) - np.median(found[2200:2700])) < 0.1


def test_resampling_is_a_cubic_spline():
    y = rng(0).normal(size=50)
    expected = interpolate.CubicSpline(np.arange(50), y)((np.arange(150) + 0.5) / 3 - 0.5)
    np.testing.assert_allclose(preprocess.resampled(y, 3, 150)[45:105], expected[45:105], atol=1e-6)


@pytest.mark.parametrize("model", SHIPPED)
@pytest.mark.parametrize("frame_rate", [2, 7.5, 30, 100, 158])
def test_shipped_models_follow_spikes_at_any_rate(model, frame_rate):
    dff, spikes = cell(frame_rate)
    window = np.ones(max(2, round(frame_rate / 2)))
    for values, units in [(dff, "dff"), (40 * dff + 300, "arbitrary")]:
        result = fr.infer_spikes(values, frame_rate=frame_rate, model=model, units=units)
        assert (
            np.isfinite(result.rate).all()
            and result.rate.min() >= 0
            and result.rate.units == "spikes/s"
        )
        assert (
            np.corrcoef(signal.convolve(result.rate, window), signal.convolve(spikes, window))[0, 1]
            > 0.7
        )


@pytest.mark.parametrize("model", SHIPPED)
def test_arbitrary_units_ignore_scale_and_offset(model):
    rates = [
        fr.infer_spikes(a * cell()[0] + b, frame_rate=30, model=model, units="arbitrary").rate
        for a, b in [(1, 0), (1e3, -77)]
    ]
    np.testing.assert_allclose(*rates, rtol=0.01, atol=1e-3)


def test_noise_level_and_the_accuracy_to_expect():
    dff = cell()[0][:, None] + rng(1).normal(size=(3000, 3)) * [0, 0.2, 0.6]
    with pytest.warns(InputWarning, match="noisier than.*: 2"):
        result = fr.infer_spikes(dff, frame_rate=30)
    assert result.noise_level[1] == pytest.approx(100 * 0.954 * 0.2 / np.sqrt(30), rel=0.1)
    assert 0.9 > result.expected_correlation[0] > result.expected_correlation[1] + 0.1 > 0.2
    with pytest.warns(InputWarning, match="frame rate is 0.5 Hz"):
        fr.infer_spikes(dff[:, 0], frame_rate=0.5)


def test_sampled_spikes_are_poisson():
    result = fr.infer_spikes(cell()[0], frame_rate=30, model="stm")
    totals = fr.sample_spikes(result, samples=400, seed=0).sum("time")
    assert totals.mean() == pytest.approx(result.rate.sum().item() / 30, rel=0.02)
    assert totals.var() == pytest.approx(totals.mean().item(), rel=0.2)


def test_shipped_weights_are_small_and_other_files_are_refused(tmp_path):
    assert sum(path.stat().st_size for path in SHIPPED.values()) < 5e6
    np.savez(tmp_path / "a.npz", about=np.array([{"kind": "stm"}]))
    with pytest.raises(fr.InputError, match="not a model file"):
        fr.infer_spikes(cell()[0], frame_rate=30, model=tmp_path / "a.npz")
    with pytest.raises(fr.InputError, match="Choose from: network, stm"):
        fr.infer_spikes(cell()[0], frame_rate=30, model="best")


def test_sampled_spikes_follow_the_clock_of_a_coarsened_result():
    result = fr.infer_spikes(cell()[0], frame_rate=30, model="stm")
    totals = fr.sample_spikes(result.coarsen(time=3).mean(), samples=200, seed=0).sum("time")
    assert totals.mean() == pytest.approx(result.rate.sum().item() / 30, rel=0.02)


@pytest.mark.parametrize("path", ["format-1/stm", "format-1/network", "format-2/network"])
def test_older_models_keep_their_gate_when_written_again(path, tmp_path):
    Model.read(FIXTURES / f"{path}.npz").write(tmp_path / "again.npz", overwrite=False)
    traces = np.column_stack([rng(0).normal(0, 0.05, 3000), cell()[0]])
    old = fr.infer_spikes(traces, frame_rate=30, model=FIXTURES / f"{path}.npz").rate
    again = fr.infer_spikes(traces, frame_rate=30, model=tmp_path / "again.npz").rate
    assert not old[:, 0].any() and old[:, 1].any()
    np.testing.assert_array_equal(again, old)


def test_normalised_traces_given_as_dff_are_named():
    with pytest.warns(InputWarning, match='looks normalised.*units="arbitrary"'):
        fr.infer_spikes(preprocess.normalised(cell()[0]), frame_rate=30)


@pytest.mark.parametrize(
    "options", [{"indicator": "Cal-520"}, {"cell_type": "principal", "model": "deconvolution"}]
)
def test_an_option_without_effect_is_named_and_not_stored(options):
    unused = next(iter(options))
    with pytest.warns(InputWarning, match=f"{unused} is not used"):
        result = fr.infer_spikes(cell()[0], frame_rate=30, **options)
    assert unused not in result.attrs and len(result.attrs["warnings"]) == 1


def test_coordinates_of_rois_are_kept_and_bad_frames_have_no_rate():
    bad = np.arange(3000) % 500 == 7
    coords = {"plane": ("roi", [0, 1]), "bad_frame": ("time", bad)}
    traces = xr.DataArray(np.tile(cell()[0], (2, 1)).T, coords, ("time", "roi"))
    result = fr.infer_spikes(traces, frame_rate=30)
    assert result.plane.values.tolist() == [0, 1]
    np.testing.assert_array_equal(result.rate[:, 1].isnull(), bad)
