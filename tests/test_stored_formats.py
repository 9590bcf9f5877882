"""What a release stored must open whole in every later one. Never rewrite these fixtures.

They are small models, a result of simulated cells, and the settings that repeat it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.core.rois import RoiSet


@pytest.fixture(autouse=True)
def stored(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "fixtures" / "format-1")


def assert_same_rates(result, model):
    np.testing.assert_allclose(
        result.rate[:, 0], pd.read_csv("rates.csv")[model], rtol=1e-3, atol=1e-4
    )


def test_a_result_of_format_1():
    result = fr.load("spikes.zarr")
    assert_same_rates(result, "stm")
    np.testing.assert_allclose(result.dff, pd.read_csv("dff.csv"))
    assert result.rate.units == "spikes/s" and result.frame_rate == 30 and result.model == "stm.npz"
    masks = RoiSet.of(result).masks()
    assert masks.roi.values.tolist() == ["a", "b"]
    assert np.argwhere(masks.values).tolist() == [[0, 0, 1], [1, 1, 3]]


@pytest.mark.parametrize("model", ["stm", "network"])
def test_a_model_of_format_1(model):
    result = fr.infer_spikes(pd.read_csv("dff.csv").to_numpy(), frame_rate=30, model=f"{model}.npz")
    assert_same_rates(result, model)


def test_a_network_of_format_2(monkeypatch):
    dff = pd.read_csv("dff.csv").to_numpy()
    monkeypatch.chdir("../format-2")
    assert_same_rates(fr.infer_spikes(dff, frame_rate=30, model="network.npz"), "network")


@pytest.mark.filterwarnings("ignore:The noise of dff is shared")  # One trace is repeated.
def test_a_network_of_format_4_with_its_gains_and_limits(monkeypatch):
    growing = np.concatenate([size * pd.read_csv("dff.csv").to_numpy() for size in range(1, 13)])
    monkeypatch.chdir("../format-4")
    result = fr.infer_spikes(growing, frame_rate=30, model="network.npz")
    assert_same_rates(result.isel(time=slice(None, None, 10)), "network")
    stored = pd.read_csv("limits.csv")
    for name in ("mean_rate_lower", "mean_rate_upper"):
        np.testing.assert_allclose(result[name], stored[name], rtol=1e-3)


def test_a_result_of_format_2():
    result = fr.load("../format-2/spikes.zarr")
    assert_same_rates(result, "stm")
    assert result.kind == "spikes" and result["frame"].values.tolist() == list(range(120))


@pytest.mark.parametrize(
    "settings", ["settings.json", "../format-2/settings.json", "../format-3/settings.json"]
)
def test_settings_of_each_format(settings, tmp_path):
    outcome = CliRunner().invoke(
        app, ["run", settings, "dff.csv", "--out", str(tmp_path / "a.zarr")]
    )
    assert outcome.exit_code == 0, outcome.output
    assert_same_rates(fr.load(tmp_path / "a.zarr"), "stm")
