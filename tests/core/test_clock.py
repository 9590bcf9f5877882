"""Every sample keeps its true time, whatever is done to it."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import napari_firing_rates as fr
from napari_firing_rates.core import clock

RATE = 10.0
FRAMES = 480


def recording(pause, start):
    """Two trials, and the true time of each frame."""
    time = start + (np.arange(FRAMES) + pause * (np.arange(FRAMES) >= FRAMES // 2)) / RATE
    rng = np.random.default_rng(0)
    pixels = rng.uniform(900, 1100, (12, 12)) + rng.normal(0, 5, (FRAMES, 12, 12))
    coords = {"time": time, "trial": ("time", np.repeat([0, 1], FRAMES // 2))}
    return xr.DataArray(pixels, coords, ("time", "y", "x"))


def cut(draw, data, truth, *, by_select):
    """Any way of taking fewer samples, done to the data and to their true times alike."""
    if len(truth) < 120:
        return data, truth
    way = draw(st.sampled_from(["nothing", "range", "stride", "coarsen", "holes"]))
    if way == "range":
        start = draw(st.integers(0, len(truth) // 4))
        stop = len(truth) - draw(st.integers(0, len(truth) // 4))
        if by_select:
            return fr.select(data, frames=(start, stop)), truth[start:stop]
        return data.isel(time=slice(start, stop)), truth[start:stop]
    if way == "stride":
        return data.isel(time=slice(1, None, 2)), truth[1::2]
    if way == "coarsen":
        pairs = truth[: len(truth) // 2 * 2].reshape(-1, 2)
        return data.coarsen(time=2, boundary="trim").mean(), pairs.mean(axis=1)
    if way == "holes":
        kept = np.delete(np.arange(len(truth)), np.arange(50, 54))
        return data.isel(time=kept), truth[kept]
    return data, truth


@pytest.mark.slow
@given(st.data(), st.sampled_from([0, 7, 1000]), st.sampled_from([0.0, 12.3]))
def test_any_chain_of_public_steps_keeps_each_samples_time(choices, pause, start):
    draw = choices.draw
    data = recording(pause, start)
    truth = data["time"].values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.InputWarning)  # of gaps, and of pure noise
        data, truth = cut(draw, data, truth, by_select=True)
        route = draw(st.sampled_from(["cells", "pixels", "two lights"]))
        if route == "two lights":
            lights = xr.concat([data, 0.6 * data], "channel").transpose("time", "channel", ...)
            data = fr.correct_haemodynamics(lights, calcium=0)
        else:
            if draw(st.booleans()):
                data = fr.correct_motion(data)
            if route == "cells":
                same_rate = draw(st.sampled_from([None, clock.frame_rate_of(data)]))
                data = fr.extract_traces(data, np.ones((12, 12), int), frame_rate=same_rate)
            else:
                data = fr.select(data, binning=3)
            data, truth = cut(draw, data, truth, by_select=True)
            data = fr.dff(data)
        data, truth = cut(draw, data, truth, by_select=False)
        if route == "cells":
            result = fr.infer_spikes(data, model="deconvolution")
        else:
            result = fr.deconvolve_widefield(data, tau=1, penalty=1)
        result, truth = cut(draw, result[["rate"]], truth, by_select=False)
        suffix = draw(st.sampled_from([".zarr", ".tif", ".csv"][: 3 if route == "cells" else 2]))
        np.testing.assert_allclose(saved_times(result, suffix), truth, atol=1e-9)


def saved_times(result, suffix):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"result{suffix}")
        fr.save(result, path)
        if suffix == ".csv":
            return pd.read_csv(path)["time (s)"].to_numpy()
        return (fr.load if suffix == ".zarr" else fr.read_movie)(path)["time"].values


def test_rate_offset_and_stride_follow_a_slice_though_the_attribute_is_stale():
    part = clock.with_frame_rate(xr.DataArray(np.zeros(100), dims="time"), 10)[40::5]
    assert part.attrs["frame_rate"] == 10
    assert (clock.frame_rate_of(part), clock.frame_stride(part)) == (2, 5)
    assert clock.frame_numbers(part)[0] == 40


def test_a_rate_given_later_keeps_the_offset():
    part = clock.with_frame_numbers(xr.DataArray(np.zeros(100), dims="time"))[40::5]
    np.testing.assert_allclose(clock.with_frame_rate(part, 2)["time"], np.arange(40, 100, 5) / 10)


def test_another_rate_keeps_a_pause():
    data = recording(pause=1000, start=0)
    np.testing.assert_allclose(clock.with_frame_rate(data, 20)["time"], data["time"] / 2)


def test_nothing_was_recorded_in_a_pause_or_past_the_ends():
    time = np.append(np.arange(10), 100 + np.arange(10)) / 10
    moments = np.array([-1, 0, 0.26, 5, 10.01, 10.9, 12, np.nan])
    assert clock.samples_at(moments, time, 10).tolist() == [-1, 0, 3, -1, 10, 19, -1, -1]


@pytest.mark.parametrize("step", [1, 5])
def test_a_tiff_states_the_interval_of_its_own_frames(step, tmp_path):
    dff = np.random.default_rng(0).normal(0, 0.01, (100, 4, 4))
    result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=1)
    fr.save(result.isel(time=slice(None, None, step)), tmp_path / "a.tif")
    assert fr.read_movie(tmp_path / "a.tif").attrs["frame_rate"] == pytest.approx(10 / step)
