import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from helpers import write_ground_truth
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.workflow.settings import Settings


def cli(*arguments, code=0):
    outcome = CliRunner().invoke(app, list(map(str, arguments)))
    assert outcome.exit_code == code and isinstance(outcome.exception, SystemExit | None), (
        outcome.output
    )
    return outcome.output


@pytest.mark.slow
def test_the_demo_recovers_its_truth(demo):
    folder, output = demo
    assert all(
        (folder / f"{name}.png").stat().st_size > 10_000
        for name in ("spikes", "direct", "widefield")
    )
    correlations = [float(part[:4]) for part in output.split("r = ")[1:]]
    assert np.all(np.array(correlations) > [0.65, 0.9, 0.85]) and "Warning" not in output
    assert "exists already" in cli("demo", "--out", folder, code=1)


def test_info(demo):
    text = cli("info", demo[0] / "two-photon" / "movie.tif", "--channels", 2)
    assert (
        "Time points: 1800\nChannels: 2\nFrame rate: 7.5 Hz (from ImageJ's frame interval)" in text
    )


@pytest.mark.slow
def test_commands_give_what_the_functions_give(demo, tmp_path):
    cells = demo[0] / "two-photon"
    dff = fr.dff(
        fr.extract_traces(
            fr.read_movie(cells / "movie.tif"), fr.read_rois(cells / "rois.tif"), neuropil=0.5
        )
    )
    shared = [
        cells / "movie.tif",
        "--rois",
        cells / "rois.tif",
        "--neuropil",
        0.5,
        "--indicator",
        "GCaMP6f",
    ]
    cli("spikes", *shared, "--model", "stm", "--out", tmp_path / "spikes.zarr")
    xr.testing.assert_equal(
        fr.load(tmp_path / "spikes.zarr").rate,
        fr.infer_spikes(dff, model="stm", indicator="GCaMP6f").rate,
    )

    known = {"method": "markov", "tau": 0.42, "amplitude": 0.2, "noise": 0.04, "dff_baseline": 0}
    options = [
        word for name, value in known.items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    cli(
        "direct",
        *shared,
        *options,
        "--stimulus",
        cells / "stimulus.csv",
        "--design",
        "trials",
        "--duration",
        2,
        "--out",
        tmp_path / "a.csv",
    )
    expected = fr.estimate_direct(
        dff, fr.Trials(fr.read_stimulus(cells / "stimulus.csv"), 2), **known
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "a.csv")["rate (spikes/s)"], expected.rate.values.T.ravel()
    )

    cortex = demo[0] / "wide-field"
    options = [
        "--tau",
        2,
        "--penalty",
        50,
        "--binning",
        4,
        "--frames",
        100,
        600,
        "--mask",
        cortex / "mask.tif",
    ]
    cli("widefield", cortex / "movie.tif", *options, "--out", tmp_path / "a.tif")
    part = fr.select(
        fr.read_movie(cortex / "movie.tif"),
        frames=(100, 600),
        mask=fr.read_rois(cortex / "mask.tif"),
        binning=4,
    )
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "a.tif"),
        fr.deconvolve_widefield(fr.dff(part), tau=2, penalty=50).rate,
        atol=1e-6,
    )


def test_a_movie_needs_no_file_of_rois(demo, tmp_path):
    movie = demo[0] / "two-photon" / "movie.tif"
    cli("spikes", movie, "--model", "deconvolution", "--out", tmp_path / "a.zarr")
    opened = fr.read_movie(movie)
    traces = fr.extract_traces(opened, fr.find_cells(opened), neuropil="auto")
    result = fr.load(tmp_path / "a.zarr")
    assert result.sizes["roi"] == 12
    np.testing.assert_allclose(result.dff, fr.dff(traces), atol=1e-6)


def test_traces_need_no_movie(demo, tmp_path):
    expected = fr.load(demo[0] / "spikes.zarr")
    np.save(tmp_path / "dff.npy", expected.dff.values)
    output = cli(
        "spikes",
        tmp_path / "dff.npy",
        "--frame-rate",
        15,
        "--indicator",
        "GCaMP6f",
        "--out",
        tmp_path / "a.zarr",
    )
    assert "--units dff" in output
    np.testing.assert_allclose(fr.load(tmp_path / "a.zarr").rate, expected.rate, rtol=1e-3)


def test_the_quality_report_names_dark_frames(tmp_path):
    frames = np.random.default_rng(0).poisson(500, (300, 16, 16)).astype(np.uint16)
    frames[100:130] //= 50
    tifffile.imwrite(tmp_path / "a.tif", frames)
    words = ["quality", tmp_path / "a.tif", "--frame-rate", 10, "--no-measure-motion", "--out"]
    assert "dark (shutter" in cli(*words, tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    cli(*words, tmp_path / "a.csv")
    left_out = pd.read_csv(tmp_path / "a.csv").query("artefact > 0")["frame"]
    assert set(range(100, 130)) <= set(left_out) <= set(range(99, 131))


def test_bad_input_gets_one_plain_line(tmp_path):
    (tmp_path / "text.tif").write_text("hello")
    tifffile.imwrite(tmp_path / "a.tif", np.ones((20, 5, 6), np.uint16))
    out = ["--tau", 1, "--out", tmp_path / "a.zarr"]
    assert "text.tif is not a TIFF" in cli("widefield", tmp_path / "text.tif", *out, code=1)
    assert "a.tif stores no frame rate" in cli("widefield", tmp_path / "a.tif", *out, code=1)
    assert "No cell in movie" in cli(
        "spikes", tmp_path / "a.tif", "--frame-rate", 5, *out[2:], code=1
    )
    assert "would change the input" in cli(
        "widefield", tmp_path / "a.tif", "--out", tmp_path / "a.tif", "--overwrite", code=1
    )
    assert not (tmp_path / "a.zarr").exists()


def test_one_bad_recording_does_not_stop_the_rest(tmp_path):
    paths = [tmp_path / f"{name}.tif" for name in "abc"]
    for seed, path in enumerate(paths):
        tifffile.imwrite(
            path, np.random.default_rng(seed).poisson(900, (50, 5, 6)).astype(np.uint16)
        )
    paths[1].write_text("broken")
    Settings("widefield", {"tau": 1, "penalty": 2, "frame_rate": 5}).write(
        tmp_path / "s.json", overwrite=False
    )
    output = cli(
        "run", tmp_path / "s.json", *paths, "--out", tmp_path / "out" / "{name}.zarr", code=1
    )
    assert "[3/3]" in output and "1 of 3 recordings failed" in output
    expected = fr.deconvolve_widefield(
        fr.dff(fr.read_movie(paths[2], frame_rate=5)), tau=1, penalty=2
    )
    np.testing.assert_array_equal(fr.load(tmp_path / "out" / "c.zarr").rate, expected.rate)
    assert json.loads(fr.load(tmp_path / "out" / "c.zarr").settings)["recording"] == [str(paths[2])]
    assert "one name" in cli(
        "run", tmp_path / "s.json", *paths, "--out", tmp_path / "same.zarr", code=1
    )


def test_train_and_evaluate(tmp_path):
    cli(
        "train",
        write_ground_truth(tmp_path / "old", [0, 1]),
        "--out",
        tmp_path / "m.npz",
        "--effort",
        0.1,
    )
    output = cli(
        "evaluate",
        write_ground_truth(tmp_path / "new", [2, 3]),
        "--model",
        tmp_path / "m.npz",
        "--out",
        tmp_path / "s.csv",
    )
    assert (
        f"Mean correlation: {pd.read_csv(tmp_path / 's.csv')['correlation'].mean():.3f}" in output
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("", "numba qtpy PySide6 napari numpy"),
        ("fr.infer_spikes, fr.save", "qtpy PySide6 napari torch"),
    ],
)
def test_importing_loads_nothing_heavy(code, unwanted):
    script = f"import sys, napari_firing_rates as fr; {code}\n"
    script += f"print(sorted(set(sys.modules) & set({unwanted.split()})))"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.strip()
        == "[]"
    )
