import errno
import json
import shutil
from collections import namedtuple

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr

import napari_firing_rates as fr
from napari_firing_rates.core import feedback
from napari_firing_rates.simulate.cells import fluorescence


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    labels = np.repeat(rng.choice(["=1+1", "up", None], 60), 10)
    dff = fluorescence(
        np.where(labels == "up", 6.0, 0.5)[:, None] * [1, 1], 10, rng, amplitude=0.2, noise=0.03
    )[0]
    masks = xr.DataArray(
        np.eye(12, dtype=bool)[[1, 7]].reshape(2, 3, 4), {"roi": ["=1+1", "b"]}, ("roi", "y", "x")
    )
    traces = fr.dff(
        fr.extract_traces(np.tensordot(100 * (1 + dff), masks.values, 1), masks, frame_rate=10)
    )
    movie = fr.deconvolve_widefield(
        da.from_array(rng.normal(0, 0.01, (50, 3, 4)).astype("f4"), (7, 2, 4)),
        frame_rate=20,
        tau=1,
        method="binned",
        penalty=0.02,
        fit=True,
    )
    return {
        "spikes": fr.infer_spikes(traces, model="stm"),
        "direct": fr.estimate_direct(traces, fr.Conditions(labels)),
        "widefield": movie,
        "maps": fr.event_response(movie, [1.0], before=0.2, after=0.2),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spikes", "direct", "widefield", "maps"])
def test_zarr_keeps_everything(results, kind, tmp_path):
    fr.save(results[kind], tmp_path / "a.zarr")
    xr.testing.assert_identical(fr.load(tmp_path / "a.zarr").compute(), results[kind].compute())
    assert (
        json.loads((tmp_path / "a.zarr" / "zarr.json").read_text())["attributes"]["format_version"]
        == 2
    )


def test_csv_is_tidy_has_units_and_runs_no_formula(results, tmp_path):
    fr.save(results["direct"], tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert (
        table["roi"].tolist() == ["'=1+1", "'=1+1", "b", "b"]
        and table["condition"].tolist() == ["'=1+1", "up"] * 2
    )
    np.testing.assert_allclose(table["rate (spikes/s)"], results["direct"].rate.values.T.ravel())


@pytest.mark.parametrize(("kind", "interval"), [("spikes", 0.1), ("widefield", 0.05)])
def test_tiff_has_the_frame_interval(results, kind, interval, tmp_path):
    fr.save(results[kind], tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.imagej_metadata["finterval"] == interval and tiff.series[0].axes == "TYX"
        assert json.loads(tiff.imagej_metadata["Info"])["units"] == results[kind].rate.units
        expected = (
            results[kind].rate.values[:, 1, 3]
            if kind == "widefield"
            else results[kind].rate.values[:, 1]
        )
        np.testing.assert_allclose(tiff.asarray()[:, 1, 3], expected, rtol=1e-6)


def test_tiff_of_maps(results, tmp_path):
    fr.save(results["direct"], tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        peaks = tiff.asarray()[tiff.imagej_metadata["Labels"].index("peak_rate (spikes/s)")]
    np.testing.assert_allclose(peaks.flat[[1, 7]], results["direct"].peak_rate, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spikes", "direct", "widefield", "maps"])
def test_nwb_is_valid(results, kind, tmp_path):
    import nwbinspector
    import pynwb

    fr.save(
        results[kind],
        tmp_path / "a.nwb",
        session={"location": "VISp", "subject": {"species": "Mus musculus"}},
    )
    assert not pynwb.validate(path=tmp_path / "a.nwb")
    serious = nwbinspector.Importance.BEST_PRACTICE_VIOLATION
    assert [
        m.message
        for m in nwbinspector.inspect_nwbfile(tmp_path / "a.nwb", importance_threshold=serious)
    ] == []
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as file:
        module, name = file.read().processing["ophys"], "response" if kind == "maps" else "rate"
        stored = (
            module["estimates"][name][:] if kind in ("direct", "maps") else module[name].data[:]
        )
        np.testing.assert_allclose(
            np.sort(np.ravel(stored)), np.sort(results[kind][name].values.ravel())
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spikes", "direct", "widefield", "maps"])
def test_plots(results, kind, tmp_path):
    fr.save(results[kind], tmp_path / "a.svg")
    fr.save(results[kind], tmp_path / "a.png")
    assert ("spikes/s" if "roi" in results[kind].dims else "ΔF/F per s") in (
        tmp_path / "a.svg"
    ).read_text(encoding="utf-8")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_nothing_is_replaced_unasked(results, tmp_path):
    fr.save(results["spikes"], tmp_path / "a.zarr")
    with pytest.raises(fr.InputError, match="exists already"):
        fr.save(results["direct"], tmp_path / "a.zarr")
    fr.save(results["widefield"], tmp_path / "a.zarr", overwrite=True)
    fr.save(
        fr.load(tmp_path / "a.zarr"), tmp_path / "a.zarr", overwrite=True
    )  # while reading from it
    np.testing.assert_array_equal(fr.load(tmp_path / "a.zarr").rate, results["widefield"].rate)
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(fr.InputError, match="holds no saved result"):
        fr.save(results["spikes"], tmp_path / "mine.zarr", overwrite=True)


def test_an_input_is_never_written_to(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((20, 5, 6), 9, np.uint16))
    for source, target in [(tmp_path / "a.tif", "a.tif"), (tmp_path, "b.tif")]:
        result = fr.deconvolve_widefield(
            fr.dff(fr.read_movie(source, frame_rate=5)), tau=1, penalty=1
        )
        with pytest.raises(fr.InputError, match="would change the input"):
            fr.save(result, tmp_path / target, overwrite=True)


def test_a_cancelled_run_keeps_the_old_result_and_its_draft_never_opens(results, tmp_path):
    class CancelMidway:
        def progress(self, stage, fraction):
            if stage == "Computing and saving" and fraction > 0.5:
                (draft,) = tmp_path.glob(".*/a.zarr")  # what a killed run would leave
                with pytest.raises(fr.InputError, match="not a saved result"):
                    fr.load(draft)
                with pytest.raises(FileNotFoundError):
                    zarr.open_group(draft, mode="r")
                raise KeyboardInterrupt

    fr.save(results["spikes"], tmp_path / "a.zarr")
    with pytest.raises(KeyboardInterrupt), feedback.listening(CancelMidway()):
        fr.save(results["widefield"], tmp_path / "a.zarr", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]
    assert fr.load(tmp_path / "a.zarr").estimator == "spikes"


def test_a_full_disk_leaves_nothing(results, tmp_path, monkeypatch):
    def full(block):
        raise OSError(errno.ENOSPC, "No space left on device")

    movie = results["widefield"]
    failing = movie.assign(
        rate=movie.rate.copy(data=movie.rate.data.map_blocks(full, meta=movie.rate.data))
    )
    with pytest.raises(fr.InputError, match="No space left"):
        fr.save(failing, tmp_path / "a.zarr")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(100))
    with pytest.raises(fr.InputError, match="GB are needed"):  # before anything is computed
        fr.save(failing, tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_a_partly_copied_or_newer_store_is_refused(results, tmp_path):
    fr.save(results["widefield"], tmp_path / "a.zarr")
    next(
        path for path in (tmp_path / "a.zarr" / "rate" / "c").rglob("*") if path.is_file()
    ).unlink()
    with pytest.raises(fr.InputError, match="parts of rate are missing"):
        fr.load(tmp_path / "a.zarr")
    zarr.open_group(tmp_path / "a.zarr").attrs["format_version"] = 3
    with pytest.raises(fr.InputError, match="Upgrade"):
        fr.load(tmp_path / "a.zarr")
