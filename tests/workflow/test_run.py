"""An option is honoured or named, and stored settings repeat their run."""

import json

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from helpers import run_script

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.simulate.widefield import interleaved_frames
from napari_firing_rates.workflow.run import Run
from napari_firing_rates.workflow.settings import Settings

QUICK = {"model": "deconvolution"}
WIDE = {"frame_rate": 20, "tau": 1, "penalty": 2}


def stored(result):
    return Settings.from_json(result.attrs["settings"], "result")


@pytest.fixture
def raw():
    rng = np.random.default_rng(0)
    return 300 * (1 + fluorescence(np.ones((400, 2)), 10, rng, amplitude=0.3, noise=0.03)[0])


@pytest.fixture
def suite2p(tmp_path, raw):
    places = [{"ypix": np.array([i]), "xpix": np.array([i])} for i in range(2)]
    np.save(tmp_path / "F.npy", raw.T)
    np.save(tmp_path / "Fneu.npy", np.full(raw.T.shape, 100.0))
    np.save(tmp_path / "iscell.npy", np.ones((2, 2)))
    np.save(tmp_path / "stat.npy", np.array(places))
    np.save(tmp_path / "ops.npy", {"Ly": 8, "Lx": 8, "fs": 10.0})
    return str(tmp_path)


@pytest.fixture
def two_lights(tmp_path):
    rng = np.random.default_rng(0)
    dff = np.broadcast_to(0.03 * rng.random((100, 1, 1)), (100, 6, 7))
    frames = interleaved_frames(dff, np.ones((6, 7), bool), 10, rng).reshape(100, 2, 6, 7)
    tifffile.imwrite(tmp_path / "a.tif", frames, imagej=True, metadata={"axes": "TCYX"})
    return str(tmp_path / "a.tif")


@pytest.mark.parametrize(("given", "used"), [(0.2, 0.2), (0.0, 0.0), (None, 0.7)])
def test_neuropil_applies_to_suite2p(suite2p, raw, given, used):
    result = Run(Settings("spikes", QUICK | {"neuropil": given}, [suite2p])).estimate()
    np.testing.assert_allclose(result.dff, fr.dff(raw - 100 * used, frame_rate=10), atol=1e-6)
    assert stored(result).options["neuropil"] == given


def test_naming_the_calcium_frame_turns_the_correction_on(two_lights):
    result = Run(Settings("widefield", WIDE | {"calcium": 0}, [two_lights])).estimate()
    assert result.attrs["calcium_frame"] == 0 and stored(result).options["haemodynamics"]


@pytest.mark.parametrize(
    ("analysis", "options", "name"),
    [
        ("spikes", {"planes": 2}, "planes"),
        ("spikes", {"rois": "RoiSet.zip"}, "rois"),
        ("spikes", {"motion": True}, "motion"),
        ("spikes", {"neuropil": 0.5}, "neuropil"),
        ("spikes", {"units": "arbitrary", "window": 30}, "window"),
        ("widefield", {"calcium": 1}, "calcium"),
        ("direct", {"toroidal": True}, "toroidal"),
    ],
)
def test_an_option_that_cannot_apply_is_named_not_stored(raw, tmp_path, analysis, options, name):
    np.save(tmp_path / "a.npy", raw)
    (tmp_path / "s.csv").write_text("value\n" + "1\n1\n2\n2\n" * 100)
    own = {
        "spikes": QUICK,
        "widefield": {"tau": 0.5, "penalty": 1},
        "direct": {"stimulus": str(tmp_path / "s.csv"), "method": "linear", "amplitude": 0.3},
    }
    options = own[analysis] | options | {"frame_rate": 10}
    with pytest.warns(fr.InputWarning, match=f"option {name} is not used"):
        result = Run(Settings(analysis, options, [f"{tmp_path}/a.npy"])).estimate()
    assert name not in stored(result).options
    assert any(name in message for message in result.attrs["warnings"])


def test_stored_settings_hold_the_defaults_and_repeat_the_run_as_does_the_script(two_lights):
    run = Run(Settings("widefield", WIDE | {"channel": 0, "frames": [10, 90]}, [two_lights]))
    result = run.estimate()
    assert stored(result).options.items() >= {"window": 60, "method": "smooth"}.items()
    xr.testing.assert_identical(Run(stored(result)).estimate(), result)
    xr.testing.assert_equal(run_script(run.script())["result"], result)


def test_a_step_that_is_done_already_is_recorded_and_not_repeated(two_lights):
    settings = Settings("widefield", WIDE | {"channel": 1}, [two_lights])
    part = Run(settings).prepare(until="pick")
    run = Run(settings, part, after="pick")
    xr.testing.assert_equal(run.estimate(), Run(settings).estimate())
    assert "channel=1" in run.script()


def test_format_1_keeps_the_defaults_of_its_time():
    fields = {"format_version": 1, "estimator": "direct", "neuropil": 0.0, "options": {"tau": None}}
    fields["design"] = {"kind": "trials", "duration": 2}
    options = Settings.from_json(json.dumps(fields), "file").options
    assert options.items() >= {"method": "exact", "design": "trials", "window": 60}.items()
    assert "neuropil" not in options and "tau" not in options


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[1]", "not a settings file"),
        ('{"format_version": 9}', "Upgrade"),
        ('{"format_version": 2, "analysis": "os.system"}', "Choose from"),
        ('{"format_version": 2, "analysis": "spikes", "options": {"modle": 1}}', "modle"),
    ],
)
def test_other_files_are_refused(text, cause):
    with pytest.raises(fr.InputError, match=cause):
        Settings.from_json(text, "file")


def test_a_result_finds_its_inputs_after_their_folder_has_moved(two_lights, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    movie = (tmp_path / "a.tif").rename(old / "a.tif")
    result = Run(Settings("widefield", WIDE | {"channel": 0}, [str(movie)])).estimate()
    fr.save(result, old / "results" / "a.zarr")
    old.rename(new)
    moved = fr.load(new / "results" / "a.zarr")
    assert moved.attrs["source"] == stored(moved).recording == [str(new / "a.tif")]
    (new / "a.tif").write_bytes(b"another recording of the same name")
    assert fr.load(new / "results" / "a.zarr").attrs["source"] == [str(movie)]


def test_saving_a_lazy_rate_movie_gives_the_warnings_of_one_in_memory():
    raw = np.random.default_rng(0).poisson(500, (300, 4, 4))  # where ΔF/F is wanted
    options = {"frame_rate": 10, "tau": 1, "penalty": 10}
    with pytest.warns(fr.InputWarning, match="raw fluorescence"):
        expected = fr.deconvolve_widefield(raw, **options).attrs["warnings"]
    lazy = fr.deconvolve_widefield(da.from_array(raw, (70, 4, 4)), **options)
    with pytest.warns(fr.InputWarning, match="raw fluorescence"):
        fr.save(lazy, "rates.zarr")
    assert fr.load("rates.zarr").attrs["warnings"] == expected
