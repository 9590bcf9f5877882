"""The command that makes the shipped models, at a small effort on simulated neurons."""

from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.models import SHIPPED, Model, fingerprint
from napari_firing_rates.spikes.training import rebuild as recipe
from napari_firing_rates.spikes.training import theis_training
from napari_firing_rates.spikes.training.examples import Examples


def cell(seed):
    rng = np.random.default_rng(seed)
    return fluorescence(np.ones(1200), 30, rng, amplitude=0.3, noise=0.03)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Eight neurons, in four data sets."""
    folder = tmp_path_factory.mktemp("ground-truth")
    rows = ["file,dataset"]
    for i in range(8):
        dff, counts = cell(i)
        spikes = np.repeat(np.arange(len(dff)), counts) / 30
        np.savez(folder / f"{i}.npz", frame_rate=[30], dff_0=dff, spikes_0=spikes)
        rows.append(f"{i}.npz,lab{i // 2}")
    (folder / "neurons.csv").write_text("\n".join(rows))
    return folder


@pytest.fixture(autouse=True)
def few_copies(monkeypatch):
    monkeypatch.setattr(theis_training, "COPIES", 3)


def command(*words):
    app = typer.Typer()
    app.command()(recipe.rebuild)
    outcome = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output


def unseen(path, folder):
    seen = Model.read(Path(path)).neurons
    return [each.name for each in read_ground_truth(folder) if fingerprint(each) not in seen]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "effort"), [("network", 0.002), ("stm", 0.1)])
def test_the_whole_recipe_gives_a_calibrated_model_and_its_held_out_copy(kind, effort, folder):
    if kind == "network":
        pytest.importorskip("torch")
    installed = SHIPPED[kind].read_bytes()
    command(folder, kind, "--effort", effort, "--out", "new.npz", "--held-out-model", "copy.npz")
    assert sorted(path.name for path in Path().iterdir()) == ["copy.npz", "new.npz"]
    assert SHIPPED[kind].read_bytes() == installed
    assert unseen("new.npz", folder) == []
    assert unseen("copy.npz", folder) == ["1.npz", "5.npz"]

    dff, counts = cell(99)
    result = fr.infer_spikes(dff, frame_rate=30, model="new.npz")
    assert np.corrcoef(result.rate, counts)[0, 1] > 0.5
    assert result.mean_rate_lower < 30 * counts.mean() < result.mean_rate_upper
    assert result.expected_correlation > 0.3
    assert Model.read(Path("new.npz")).limits == Model.read(Path("copy.npz")).limits != []


@pytest.mark.slow
def test_whole_data_sets_are_held_out_and_the_seed_decides_the_model(folder):
    options = ["--effort", 0.01, "--hold-out", "datasets", "--fold", 2]
    for name, seed in [("a.npz", 0), ("b.npz", 0), ("c.npz", 1)]:
        command(folder, "stm", *options, "--seed", seed, "--out", name)
    assert unseen("a.npz", folder) == ["4.npz", "5.npz"]
    first, same, other = (Model.read(Path(f"{name}.npz")).weights["dff.w"] for name in "abc")
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first, other)


@pytest.mark.slow
def test_a_stopped_command_resumes_but_not_with_other_options(folder, monkeypatch):
    trained_on = []

    def fit(neurons, *options, real=recipe.fit):
        trained_on.append(len(neurons))
        if len(trained_on) == 2:
            raise KeyboardInterrupt
        return real(neurons, *options)

    monkeypatch.setattr(recipe, "fit", fit)
    with pytest.raises(KeyboardInterrupt):
        recipe.rebuild(folder, "stm", effort=0.01)
    assert not Path("stm.npz").exists()
    with pytest.raises(fr.InputError, match=r"stm.unfinished holds work with other options"):
        recipe.rebuild(folder, "stm", effort=0.01, seed=1)
    recipe.rebuild(folder, "stm", effort=0.01)
    assert trained_on == [6, 8, 8]
    assert unseen("stm.npz", folder) == []


@pytest.mark.slow
def test_a_member_that_resumes_ends_as_one_that_never_stopped(folder, monkeypatch):
    pytest.importorskip("torch")
    from napari_firing_rates.spikes.training import members, network_training

    monkeypatch.setattr(network_training, "BATCHES_A_ROUND", 2)
    plan = network_training.Plan(Examples(read_ground_truth(folder), 0.3), [], 6, (0,))
    unbroken = members.trained_member(plan, None, Path("unbroken.npz"))

    def one_round(plan, state):
        yield next(network_training.rounds(plan, state))

    monkeypatch.setattr(members, "rounds", one_round)
    stages = [members.trained_member(plan, None, Path("stopped.npz")) for _ in range(3)]
    assert not np.allclose(stages[1]["first"], unbroken["first"], rtol=0, atol=1e-6)
    for name, weights in unbroken.items():
        np.testing.assert_allclose(stages[2][name], weights, rtol=0, atol=1e-6)


def test_outputs_are_checked_before_any_training(folder):
    with pytest.raises(fr.InputError, match="installed weights"):
        recipe.rebuild(folder, "network", out=SHIPPED["network"], overwrite=True)
    with pytest.raises(fr.InputError, match="exists already"):
        recipe.rebuild(folder, "stm", out=folder / "0.npz")
    with pytest.raises(fr.InputError, match="not a model file"):
        recipe.rebuild(folder, "stm", out=folder / "0.npz", overwrite=True)
    with pytest.raises(fr.InputError, match="the same file"):
        recipe.rebuild(folder, "stm", Path("stm.npz"))
    with pytest.raises(fr.InputError, match="too few neurons"):
        recipe.rebuild(folder / "0.npz", "stm")
    assert list(Path().iterdir()) == []
