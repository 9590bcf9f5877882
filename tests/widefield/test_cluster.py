import os
import time

import dask.array as da
import numpy as np
import pytest
import tifffile
from distributed import Client, LocalCluster
from scipy import signal
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.widefield import chunking, segmented_solve

OPTIONS = {"frame_rate": 10, "tau": 1.0, "penalty": 0.5}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    ) as running:
        yield running


@pytest.fixture(scope="module")
def movie():
    activity = signal.lfilter([10], [1, -0.9], np.random.default_rng(1).normal(size=1200))
    light = 1000 + activity[:, None, None] * np.ones((6, 5))
    return np.random.default_rng(0).poisson(light).astype(np.uint16)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smooth", "binned"])
def test_a_worker_killed_midway_changes_nothing(cluster, movie, method, tmp_path, monkeypatch):
    expected = fr.deconvolve_widefield(fr.dff(movie, frame_rate=10), method=method, **OPTIONS).rate
    marker, test_process = tmp_path / "killed", os.getpid()

    def kill_once(block, block_id=None):
        if block_id[0] == 12 and os.getpid() != test_process and not marker.exists():
            marker.touch()
            time.sleep(0.3)
            os._exit(1)
        return block

    monkeypatch.setattr(chunking, "IN_MEMORY_BYTES", 0)
    with Client(cluster):
        lazy = da.from_array(movie, (50, -1, -1)).map_blocks(kill_once, meta=movie)
        fr.save(
            fr.deconvolve_widefield(fr.dff(lazy, frame_rate=10), method=method, **OPTIONS),
            tmp_path / "a.zarr",
        )
    assert marker.exists()
    np.testing.assert_allclose(fr.load(tmp_path / "a.zarr").rate, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"pool": "auto"}, {"penalty": 1e8}])
def test_pooling_and_carried_states_are_the_same_on_a_cluster(cluster, movie, options, monkeypatch):
    monkeypatch.setattr(chunking, "HALO_BYTES", 0)
    monkeypatch.setattr(segmented_solve, "SEGMENT_BYTES", 4 * 30 * 256)
    dff = fr.dff(da.from_array(movie, (200, -1, -1)), frame_rate=10)
    expected = fr.deconvolve_widefield(dff, tau=1, **options).rate.values
    before = cluster.scheduler.n_tasks
    with Client(cluster):
        rate = fr.deconvolve_widefield(dff, tau=1, **options).rate.values
    assert cluster.scheduler.n_tasks > before
    np.testing.assert_allclose(rate, expected, atol=1e-6)


@pytest.mark.slow
def test_the_scheduler_option(cluster, movie, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", movie)
    options = ["--frame-rate", "10", "--tau", "1", "--scheduler", cluster.scheduler_address]
    before = cluster.scheduler.n_tasks
    outcome = CliRunner().invoke(
        app, ["widefield", str(tmp_path / "a.tif"), "--out", str(tmp_path / "a.zarr"), *options]
    )
    assert outcome.exit_code == 0, outcome.output
    assert cluster.scheduler.n_tasks > before
    expected = fr.deconvolve_widefield(fr.dff(movie, frame_rate=10), tau=1).rate
    np.testing.assert_allclose(fr.load(tmp_path / "a.zarr").rate, expected, atol=1e-5)
