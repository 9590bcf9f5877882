import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import write_ground_truth
from scipy import stats

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.spikes.cell import Predictor
from napari_firing_rates.spikes.training import metrics
from napari_firing_rates.spikes.training import train as training
from napari_firing_rates.spikes.training.evaluation import binned_counts


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stm", "lnp", "two-layer"])
def test_a_trained_model_scores_on_new_neurons_only(kind, tmp_path):
    old, new = (
        write_ground_truth(tmp_path / "old", [0, 1]),
        write_ground_truth(tmp_path / "new", [2]),
    )
    model = fr.train(old, tmp_path / "model.npz", model=kind, effort=0.15)
    with pytest.warns(InputWarning, match="left out: 0.csv cell, 1.csv cell"):
        scores = fr.evaluate([old, new], model=model)
    assert (
        len(scores) == 1
        and scores["auc"][0] > 0.9
        and 0 < scores["information_gain"][0] < scores["entropy"][0]
    )
    assert scores["correlation"][0] > (0.3 if kind == "lnp" else 0.6)
    with pytest.raises(fr.InputError, match="trained on all of these"):
        fr.evaluate(old, model=model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by", "first_fold"),
    [("cell", ["2.csv cell", "3.csv cell"]), ("dataset", ["1.csv cell", "3.csv cell"])],
)
def test_cross_validation_holds_out_cells_or_data_sets(by, first_fold, tmp_path, monkeypatch):
    trained_on = []

    def fit(neurons, *args, **options):
        trained_on.append([neuron.name for neuron in neurons])
        return training.fit(neurons, *args, **options)

    monkeypatch.setattr("napari_firing_rates.spikes.training.evaluation.fit", fit)
    scores = fr.evaluate(
        write_ground_truth(tmp_path, range(4)),
        model="lnp",
        folds=2,
        by=by,
        effort=0.05,
        bin_width=0.2,
    )
    assert trained_on[0] == first_fold and not set(trained_on[0]) & set(trained_on[1])
    assert len(scores) == 4 and (scores["auc"] > 0.8).all()


def test_training_never_replaces_ground_truth(tmp_path):
    np.savez(tmp_path / "a.npz", frame_rate=[10], dff_0=np.ones(99), spikes_0=[1.0])
    with pytest.raises(fr.InputError, match="not a model file"):
        fr.train(tmp_path, tmp_path / "a.npz", overwrite=True)


def test_scores_against_their_definitions():
    rng = np.random.default_rng(0)
    rate = rng.gamma(0.5, 0.4, 3000).round(2) + 0.01
    counts = rng.poisson(rate)
    with_spikes, without = rate[counts > 0, None], rate[counts == 0]
    assert metrics.auc(rate, counts) == pytest.approx(
        np.mean(with_spikes > without) + np.mean(with_spikes == without) / 2
    )
    model, constant = (
        stats.poisson.logpmf(counts, r).mean() / np.log(2) for r in (rate, counts.mean())
    )
    assert metrics.information_gain(rate, counts) == pytest.approx(model - constant)
    assert metrics.entropy(counts) == pytest.approx(-constant)
    assert metrics.count_error(counts / 4, counts) == 2
    (restored,) = metrics.calibrated([metrics.Counts(50 * np.sqrt(rate), counts)])
    assert metrics.information_gain(restored, counts) == pytest.approx(model - constant, rel=0.03)
    assert np.all(np.diff(restored[np.argsort(rate)]) >= -1e-12)


def test_scores_agree_with_the_published_protocol(data):
    folder = data / "ground-truth"
    index = pd.read_csv(folder / "neurons.csv").iloc[[3, 70, 250]]
    protocol = runpy.run_path(str(folder / "protocol.py"))
    ours = fr.evaluate([folder / name for name in index["file"]], model="deconvolution")
    for name, r in zip(index["file"], ours["correlation"], strict=True):
        recordings = [
            recording._asdict() for recording in read_ground_truth(folder / name)[0].recordings
        ]
        assert r == pytest.approx(protocol["score"](Predictor(None, "dff"), recordings)[0])


def test_cascades_files_equal_the_npz_and_the_shipped_model_knows_them(data):
    original = data / "ground-truth" / "original-format"
    (mat,) = read_ground_truth(original / "CAttached_Theis16_set2_OGB_V1_cell_14_mini.mat")[
        0
    ].recordings
    (npz,) = read_ground_truth(data / "ground-truth" / "DS01" / "01.npz")[0].recordings
    assert mat.frame_rate == pytest.approx(npz.frame_rate, rel=1e-4)
    np.testing.assert_allclose(mat.dff, npz.dff, atol=1e-3)
    np.testing.assert_allclose(mat.spikes, npz.spikes, atol=1e-3)
    with pytest.raises(fr.InputError, match="trained on all of these"):
        fr.evaluate(original / "CAttached_Theis16_set2_OGB_V1_cell_14_mini.mat")


@pytest.mark.slow
def test_a_briefly_trained_stm_beats_deconvolution_on_held_out_real_neurons(data):
    neurons = read_ground_truth(data / "ground-truth" / "DS10")
    model = training.fit(neurons[::2], "stm", 0.2, seed=0)
    trained, plain = (
        np.mean(
            [
                metrics.correlation(*c)
                for c in binned_counts(Predictor(m, "dff"), neurons[1::2], 0.04, 30)
            ]
        )
        for m in (model, None)
    )
    assert trained > plain + 0.05
