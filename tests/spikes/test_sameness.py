"""How traces are held, ordered and timed changes no number and no warning."""

import tempfile
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.preprocess import normalised

rng = np.random.default_rng
FRAMES = 600
ROIS = 4

pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.core.errors.InputWarning")
each_model = pytest.mark.parametrize("model", ["network", "stm", "deconvolution"])
a_few = settings(max_examples=5)
seeds = st.integers(0, 1000)
# At the first three, a window or a step lies just between two whole numbers of frames.
frame_rates = st.sampled_from([12.0, 15.0, 70.0, 29.97])
zeros = st.sampled_from([-50.25, 1234.567, 86_400.1, 1.7e9])


def simulated(seed, frame_rate, count=ROIS):
    """ΔF/F that float32 holds exactly, and its spikes."""
    rates = np.full((FRAMES, count), 1.5)
    dff, spikes = fluorescence(rates, frame_rate, rng(seed), amplitude=0.3, noise=0.04)
    return dff.astype(np.float32).astype(float), spikes


def traces(seed, frame_rate=15.0, count=ROIS):
    """With missing frames, and for odd seeds in shuffled trials."""
    dff, _ = simulated(seed, frame_rate, count)
    dff[rng(seed).integers(FRAMES, size=8), 1] = np.nan
    coords = {"time": np.arange(FRAMES) / frame_rate, "roi": np.arange(count)}
    if seed % 2:
        dff = rng(seed).permutation(dff.reshape(4, -1, count)).reshape(FRAMES, count)
        coords["trial"] = ("time", np.arange(FRAMES) * 4 // FRAMES)
    return xr.DataArray(dff, coords, ("time", "roi"))


def assert_same(first, second, within=0.0):
    for name in first.data_vars:
        np.testing.assert_allclose(first[name], second[name], rtol=within, atol=within)
    assert first.attrs.get("warnings") == second.attrs.get("warnings")


def assert_same_draws(first, second):
    np.testing.assert_array_equal(*(fr.sample_spikes(each, seed=0) for each in (first, second)))


@pytest.mark.slow
@each_model
@a_few
@given(seeds, st.integers(7, FRAMES), st.integers(1, ROIS))
def test_chunks(model, seed, frames, rois):
    dff = traces(seed)
    lazy = dff.chunk(time=frames, roi=rois)
    assert_same(fr.infer_spikes(lazy, model=model), fr.infer_spikes(dff, model=model))


@pytest.mark.slow
@each_model
@a_few
@given(seeds, st.sampled_from([np.uint16, np.int16, np.int64]))
def test_dtypes(model, seed, integer):
    dff = traces(seed)
    single = dff.astype(np.float32)
    assert_same(fr.infer_spikes(single, model=model), fr.infer_spikes(dff, model=model))
    raw = (1000 * dff.fillna(0) + 20_000).round()
    options = {"model": model, "units": "arbitrary"}
    assert_same(fr.infer_spikes(raw.astype(integer), **options), fr.infer_spikes(raw, **options))


@pytest.mark.slow
@each_model
@a_few
@given(seeds, st.permutations(range(ROIS)))
def test_the_order_of_rois(model, seed, order):
    dff = traces(seed)
    dff[:, 2] = 0.1
    reordered = fr.infer_spikes(dff.isel(roi=order), model=model)
    assert_same(reordered.sortby("roi"), fr.infer_spikes(dff, model=model))


@pytest.mark.parametrize(("scaled", "start"), [(2, "In some"), (8, "In most"), (11, "dff has")])
def test_the_warning_of_normalised_traces_ignores_their_order(scaled, start):
    dff, _ = simulated(0, 15, count=12)
    dff[:, :scaled] = np.apply_along_axis(normalised, 0, dff[:, :scaled])
    dff[:, -1] = np.nan
    for ordered in (dff, dff[:, ::-1]):
        messages = fr.infer_spikes(ordered, frame_rate=15, model="stm").attrs["warnings"]
        (message,) = [message for message in messages if "looks normalised" in message]
        assert message.startswith(start)


@pytest.mark.slow
@each_model
@a_few
@given(seeds, frame_rates, zeros)
@example(0, 12.0, 1.7e9)
@example(1, 15.0, 1.7e9)
@example(0, 70.0, 1.7e9)
def test_the_clocks_zero(model, seed, frame_rate, zero):
    dff = traces(seed, frame_rate)
    later = dff.assign_coords(time=dff.time + zero)
    assert_same(fr.infer_spikes(later, model=model), fr.infer_spikes(dff, model=model), 1e-6)


@pytest.mark.slow
@each_model
@a_few
@given(seeds, st.integers(2, 5))
def test_threads(model, seed, threads):
    results = []
    for workers in (1, threads):
        with dask.config.set(num_workers=workers):
            results.append(fr.infer_spikes(traces(seed), model=model))
    assert_same(*results)


@a_few
@given(seeds, st.integers(7, FRAMES), zeros, st.integers(1, 3))
def test_sampled_spikes(seed, frames, zero, threads):
    result = fr.infer_spikes(traces(seed), model="stm").astype(np.float32).astype(float)
    assert_same_draws(result.astype(np.float32), result)
    assert_same_draws(result.assign_coords(time=result.time + zero), result)
    with dask.config.set(num_workers=threads):
        assert_same_draws(result.chunk(time=frames, roi=1), result)
    named = result.assign_coords(roi=result["roi"])
    backwards = fr.sample_spikes(named.isel(roi=slice(None, None, -1)), seed=0)
    np.testing.assert_array_equal(backwards.sortby("roi"), fr.sample_spikes(named, seed=0))


def scores(model, seed, frame_rate, *, order=(0, 1, 2), dtype=float, zero=None):
    """Of three neurons, from .npz files; or from tables, if their clock has a ``zero``."""
    dff, counts = simulated(seed, frame_rate)
    time = np.arange(FRAMES) / frame_rate
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for i in order:
            spikes = np.repeat(time, counts[:, i]) + 0.00123  # off the edges of bins
            if zero is None:
                files.append(Path(folder, f"{i}.npz"))
                trace = dff[:, i].astype(dtype)
                np.savez(files[-1], frame_rate=[frame_rate], dff_0=trace, spikes_0=spikes)
            else:
                files.append(Path(folder, f"{i}.csv"))
                table = pd.DataFrame({"time": time + zero, "cell": dff[:, i]})
                table.assign(spike_times=pd.Series(spikes + zero)).to_csv(files[-1], index=False)
        table = fr.evaluate(files, model=model)
    return table.sort_values("neuron").select_dtypes("number").to_numpy()


@pytest.mark.slow
@each_model
@settings(max_examples=3)
@given(seeds, frame_rates, st.permutations(range(3)), st.integers(1, 3))
def test_scores_with_any_dtype_order_and_threads(model, seed, frame_rate, order, threads):
    expected = scores(model, seed, frame_rate)
    np.testing.assert_array_equal(scores(model, seed, frame_rate, dtype=np.float32), expected)
    np.testing.assert_allclose(scores(model, seed, frame_rate, order=order), expected, rtol=1e-4)
    with dask.config.set(num_workers=threads):
        np.testing.assert_array_equal(scores(model, seed, frame_rate), expected)


@pytest.mark.slow
@each_model
@settings(max_examples=3)
@given(seeds, frame_rates, zeros)
@example(0, 12.0, 1.7e9)
@example(0, 15.0, 1.7e9)
def test_scores_with_any_zero_of_the_clock(model, seed, frame_rate, zero):
    found = scores(model, seed, frame_rate, zero=zero)
    np.testing.assert_allclose(found, scores(model, seed, frame_rate, zero=0), rtol=1e-4)
