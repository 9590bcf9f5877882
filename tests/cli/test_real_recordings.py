"""Other labs' recordings run from their files as they are."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app


@pytest.fixture
def direct(tmp_path):
    def run(recording, options):
        words = ["direct", str(recording), *shlex.split(options)]
        words += ["--out", str(tmp_path / "a.zarr")]
        outcome = CliRunner().invoke(app, words)
        assert outcome.exit_code == 0 and "is not used" not in outcome.output, outcome.output
        return fr.load(tmp_path / "a.zarr")

    return run


@pytest.mark.slow
def test_direction_tuning_from_a_trigger_line(recordings, direct, monkeypatch):
    monkeypatch.chdir(recordings / "retina-bars")
    file = "034_p2_g7_DSbars_200um_export.mat"
    result = direct(
        file,
        f"--variable roi_sums --times t_frame --triggers {file} --trigger-channel ch1_t_stim "
        "--sample-rate 500 --conditions 180,360,225,45,270,90,315,135 --repeat --duration 4",
    )
    assert result["condition"].values.tolist() == list(range(45, 361, 45))
    assert result.sizes["event"] == 40
    assert result["event_onset"][0] == pytest.approx(4.968, abs=0.005)
    assert np.isfinite(result.peak_rate).sum() == 88 and (result.q_value < 0.05).sum() >= 5


def test_captures_from_a_thorsync_folder(recordings, direct, tmp_path):
    """The file clocks 30 frames in three captures, and came without them. These are made up."""
    spikes = np.isin(np.arange(30), [12, 14, 17])
    dff = np.convolve(spikes, 0.3 * 0.9 ** np.arange(30))[:30]
    np.save(tmp_path / "dff.npy", dff + np.random.default_rng(0).normal(0, 0.01, 30))
    result = direct(
        tmp_path / "dff.npy",
        f"--frame-rate 60 --triggers '{recordings / 'thorsync'}' --trigger-channel 'Capture On' "
        "--conditions a,b,c --amplitude 0.3 --tau 0.158 --noise 0.01 --dff-baseline 0",
    )
    np.testing.assert_allclose(result["event_onset"], np.array([0, 10, 20]) / 60, atol=0.01)
    np.testing.assert_allclose(result.rate.squeeze(), [0, 18, 0], atol=2.5)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "axes"), [("Linear_track_data", 1), ("Open_field_data", 2)])
def test_a_place_field_from_position_on_its_own_clock(
    recordings, direct, monkeypatch, folder, axes
):
    monkeypatch.chdir(recordings / "place-cell" / folder)
    result = direct(
        "ca_trace.mat",
        "--times ca_time.mat --design place --behaviour behav_vec.mat "
        "--signal-times behav_time.mat",
    )
    assert result.rate.isel(roi=0).ndim == axes
    assert result.p_value.item() < 0.01

    # The field has the shape of the plain mean of the trace in each bin, while the animal runs.
    trace, times, position, clock = (
        np.squeeze(next(v for k, v in loadmat(name).items() if not k.startswith("__")))
        for name in ("ca_trace.mat", "ca_time.mat", "behav_vec.mat", "behav_time.mat")
    )
    path = position.reshape(len(clock), -1)[np.searchsorted(clock[:-1], times)]
    travelled = np.linalg.norm(path[5:] - path[:-5], axis=1)
    running = np.flatnonzero(travelled > np.median(travelled))
    dims = ["position"] if axes == 1 else ["position_x", "position_y"]
    points = {dim: xr.DataArray(along) for dim, along in zip(dims, path[running].T, strict=True)}
    rates = result.rate.isel(roi=0).sel(points, method="nearest").values
    by_bin = pd.Series(trace[running + 5]).groupby(rates).mean()
    assert np.corrcoef(by_bin.index, by_bin)[0, 1] > 0.5
