"""A result says which version and models made it, and a repeat says if those have changed."""

import hashlib
import json
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import tifffile
import write_defaults
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.prepare.cells.network import WEIGHTS_FILE
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.models import SHIPPED

FIXTURES = Path(__file__).parent / "fixtures"
VERSION = version("napari-firing-rates")


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def command(*words):
    outcome = CliRunner().invoke(app, list(words))
    assert outcome.exit_code == 0, outcome.output
    return " ".join(outcome.output.split())


@pytest.fixture(scope="module")
def dff():
    rates = np.full((600, 2), 1.0)
    return fluorescence(rates, 15, np.random.default_rng(0), amplitude=0.2, noise=0.03)[0]


@pytest.mark.slow
def test_the_numbers_of_the_defaults_are_those_of_this_version():
    then = json.loads(write_defaults.RECORD.read_text())
    remedy = "raise the version, and run tests/write_defaults.py"
    assert then["made_with"]["software"] == VERSION, remedy
    assert write_defaults.changes(then, write_defaults.numbers()) == [], remedy


@pytest.mark.parametrize("model", ["network", "stm", FIXTURES / "format-2" / "network.npz"])
def test_spike_rates_name_their_model(dff, model):
    result = fr.infer_spikes(dff, frame_rate=15, model=model)
    fr.save(result, "rates.zarr")
    for attrs in (fr.load("rates.zarr").attrs, fr.sample_spikes(result).attrs):
        assert attrs["software"] == VERSION
        assert attrs["spike_model_sha256"] == sha256(SHIPPED.get(model, model))


def test_only_a_model_that_was_used_is_named(dff):
    design = fr.Conditions(np.arange(600) // 30 % 2)
    learned = fr.estimate_direct(dff, design, frame_rate=15)
    assert learned.attrs["spike_model_sha256"] == sha256(SHIPPED["network"])
    for result in (
        fr.estimate_direct(dff, design, frame_rate=15, method="markov"),
        fr.infer_spikes(dff, frame_rate=15, model="deconvolution"),
        fr.deconvolve_widefield(dff, frame_rate=15, tau=0.7, penalty=10),
    ):
        assert result.attrs["software"] == VERSION
        assert not [name for name in result.attrs if name.endswith("sha256")]


def test_cells_that_were_found_name_the_finder(dff):
    y, x = np.indices((48, 48))
    cells = np.array([np.hypot(y - 14, x - 14) < 4.5, np.hypot(y - 30, x - 34) < 4.5])
    movie = np.random.default_rng(0).poisson(20 + np.tensordot(50 * (1 + dff), cells, 1))
    tifffile.imwrite("movie.tif", movie.astype(np.uint16))
    command("spikes", "movie.tif", "--frame-rate", "15", "--out", "rates.zarr")
    result = fr.load("rates.zarr")
    assert result.attrs["cell_model_sha256"] == sha256(WEIGHTS_FILE)
    assert json.loads(result.attrs["settings"])["made_with"] == {
        "software": VERSION,
        "spike_model_sha256": sha256(SHIPPED["network"]),
        "cell_model_sha256": sha256(WEIGHTS_FILE),
    }


@pytest.fixture
def settings(dff):
    """Of a run with the model file mine.npz."""
    np.savetxt("dff.csv", dff, delimiter=",", header="a,b", comments="")
    shutil.copy(SHIPPED["network"], "mine.npz")
    options = ["--frame-rate", "15", "--units", "dff", "--model", "mine.npz"]
    command("spikes", "dff.csv", *options, "--out", "first.zarr")
    return json.loads(fr.load("first.zarr").attrs["settings"])


def repeated(settings):
    Path("settings.json").write_text(json.dumps(settings))
    said = command("run", "settings.json", "dff.csv", "--out", "again.zarr", "--overwrite")
    kept = " ".join(fr.load("again.zarr").attrs.get("warnings", []))
    assert ("were made with" in said) == ("were made with" in kept)
    return kept


def test_a_repeat_under_another_model_says_so(settings):
    assert "were made with" not in repeated(settings)
    shutil.copy(SHIPPED["stm"], "mine.npz")
    assert f"another spike model ({sha256(SHIPPED['network'])[:12]})" in repeated(settings)
    now = json.loads(fr.load("again.zarr").attrs["settings"])
    assert now["made_with"]["spike_model_sha256"] == sha256(SHIPPED["stm"])


def test_a_repeat_under_another_version_says_so(settings):
    settings["made_with"]["software"] = "0.1.7"
    assert f"0.1.7, and this is {VERSION}" in repeated(settings)


def test_older_settings_know_the_shipped_network_of_their_time(settings):
    first = {"format_version": 1, "estimator": "spikes", "values": "dff"}
    first["read"] = {"frame_rate": 15}
    assert "another spike model (71981ea7290b)" in repeated(first)
    second = {"format_version": 2, "analysis": "spikes"}
    second["options"] = settings["options"] | {"model": "stm"}
    is_same_stm = sha256(SHIPPED["stm"]).startswith("69f3b089900e")
    assert ("were made with" not in repeated(second)) == is_same_stm
