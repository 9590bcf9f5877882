"""One recording has one ΔF/F and one set of warnings, however it is held or labelled."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import napari_firing_rates as fr

RATE = 7.5  # Half a frame more or less would change the bins.
FRAMES = 1200
FRAME = np.arange(FRAMES)
SHAPE = (6, 8)
FAULTS = ["none", "dark", "long dark", "flashes", "screen", "jump", "near zero", "ripple"]

pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")
few = settings(max_examples=3, phases=[Phase.generate])
seeds = st.integers(0, 2**32 - 1)


def calcium(rng, shape, rate=0.2):
    spikes = rng.poisson(rate / RATE, shape)
    return signal.lfilter([0.3], [1, -np.exp(-1 / (0.7 * RATE))], spikes, axis=0)


def recording(fault, rng):
    """Whole counts, as (time, roi). Each ROI has its own brightness, and all bleach."""
    count = np.prod(SHAPE)
    light = rng.uniform(300, 900, count) * (1 + calcium(rng, (FRAMES, count)))
    light *= np.exp(-FRAME / 9000)[:, None]
    start = rng.integers(400, 600)
    if fault == "dark":
        light[start : start + 40] = 5
    if fault == "long dark":
        light[150:1000] = 5
    if fault == "flashes":
        light[start % 100 :: 100] += 900
    if fault == "screen":
        light[FRAME % 90 > 75] += 250
    if fault == "jump":  # while one cell is active
        plateau = (start - 220 < FRAME) & (start + 60 > FRAME)
        light[:, 0] *= 1 + 3 * ndimage.gaussian_filter1d(1.0 * plateau, 15)
        light[start:] *= 1.6
    if fault == "near zero":
        light[start : start + 150, 3] = 0.2
        light[:, 20] = 0.01
    if fault == "ripple":
        light *= 1 + 0.08 * np.sin(FRAME)[:, None]
    return rng.poisson(light).astype(float)


def timed(values, zero=0.0, **along_time):
    coords = {name: ("time", column) for name, column in along_time.items()}
    dims = ("time", "y", "x") if values.ndim == 3 else ("time", "roi")[: values.ndim]
    frames = np.arange(len(values))
    return xr.DataArray(
        values, {"time": zero + frames / RATE, "frame": ("time", frames), **coords}, dims
    )


def heard(step, *args, **options):
    """What a step gives once it is computed, and all that it says on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        output = step(*args, **options).compute()
    said = [str(warning.message) for warning in caught]
    assert said == output.attrs.get("warnings", [])
    return output, said


def assert_same(first, second, tolerance=1e-9):
    np.testing.assert_array_equal(first[0].artefact, second[0].artefact)
    np.testing.assert_allclose(first[0], second[0], atol=tolerance, rtol=tolerance)
    assert first[1] == second[1]


def as_dff(raw):
    return raw / np.percentile(raw, 80, axis=0).clip(1) - 1


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("shape", [(-1,), SHAPE], ids=["traces", "movie"])
@few
@given(seed=seeds, frames=st.integers(40, 700), side=st.integers(3, 8), threads=st.integers(1, 3))
def test_chunks_and_threads_change_nothing(fault, shape, seed, frames, side, threads):
    raw = recording(fault, np.random.default_rng(seed)).reshape(FRAMES, *shape)
    chunks = (frames, *[3 * side if len(shape) == 1 else side] * len(shape))
    for step, values in ((fr.dff, raw), (fr.mask_artefacts, as_dff(raw))):
        expected = heard(step, timed(values))
        with dask.config.set(num_workers=threads):
            assert_same(heard(step, timed(da.from_array(values, chunks))), expected, tolerance=0)
    assert bool(expected[1]) == (fault not in ("none", "near zero"))


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@few
@given(seed=seeds)
def test_a_movie_has_the_dff_of_its_pixels_as_traces(fault, seed):
    raw = recording(fault, np.random.default_rng(seed))
    movie = fr.dff(timed(raw.reshape(FRAMES, *SHAPE)))
    traces = fr.dff(timed(raw))
    # Parts of a frame show a frame that caught the edge of an artefact more clearly than pixels do.
    in_both = (movie.artefact.values > 0) & (traces.artefact.values > 0)
    in_either = (movie.artefact.values > 0) | (traces.artefact.values > 0)
    assert not in_either[~ndimage.binary_dilation(in_both)].any()
    listed = np.flatnonzero(in_either)
    movie = fr.dff(timed(raw.reshape(FRAMES, *SHAPE)), leave_out=listed)
    traces = fr.dff(timed(raw), leave_out=listed)
    np.testing.assert_allclose(movie.values.reshape(raw.shape), traces, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("shape", [(-1,), SHAPE], ids=["traces", "movie"])
@few
@given(
    seed=seeds,
    dtype=st.sampled_from(["u2", ">i2", "i4", "f4", ">f8"]),
    offset=st.integers(0, 20_000),
    gain=st.floats(1e-6, 1e6),
    zero=st.sampled_from([-3.3, 1234.567, 1.7e9]),
)
def test_type_offset_gain_and_clock_change_nothing(fault, shape, seed, dtype, offset, gain, zero):
    raw = recording(fault, np.random.default_rng(seed)).reshape(FRAMES, *shape)
    expected = heard(fr.dff, timed(raw))
    assert_same(heard(fr.dff, timed((raw + offset).astype(dtype)), offset=offset), expected, 2e-3)
    assert_same(heard(fr.dff, timed(raw * gain)), expected, 1e-6)
    assert_same(heard(fr.dff, timed(raw, zero)), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@few
@given(seed=seeds)
def test_the_order_of_rois_and_the_gain_of_each_change_nothing(fault, seed):
    rng = np.random.default_rng(seed)
    raw = timed(recording(fault, rng))
    order = rng.permutation(raw.shape[1])
    gains = 10 ** rng.uniform(-2, 2, raw.shape[1])
    expected = fr.dff(raw)
    shuffled = fr.dff((raw * gains)[:, order])
    np.testing.assert_array_equal(shuffled.artefact, expected.artefact)
    np.testing.assert_allclose(shuffled, expected[:, order], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", "dark", "flashes", "jump"])
@few
@given(seed=seeds, offset=st.integers(0, 20_000))
def test_the_quality_report_is_the_same_too(fault, seed, offset):
    raw = recording(fault, np.random.default_rng(seed))
    for values in (raw, raw.reshape(FRAMES, *SHAPE)):
        expected, said = heard(fr.quality_report, timed(values))
        lazy = da.from_array((values + offset).astype("u2"), (170, *[5] * (values.ndim - 1)))
        report, also_said = heard(fr.quality_report, timed(lazy, 77.7), offset=offset)
        assert also_said == said
        for name in {"artefact", *expected.data_vars} - {"brightness", "mean"}:
            np.testing.assert_allclose(report[name], expected[name], atol=2e-3)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("frames", [1, 7, 30])
def test_the_report_counts_saturation_over_the_whole_movie(dtype, frames):
    movie = np.random.default_rng(0).poisson(200, (30, *SHAPE)).astype(dtype)
    movie[[3, 13, 23], 2, 5] = 4095
    report = fr.quality_report(timed(da.from_array(movie, (frames, -1, -1))), find_artefacts=False)
    assert np.argwhere(report.saturation.values).tolist() == [[2, 5]]
    assert report.saturation[2, 5] == pytest.approx(0.1)


@pytest.mark.slow
@few
@given(seed=seeds, offset=st.integers(0, 20_000), gain=st.sampled_from([1, 2, 3]))
def test_haemodynamics_are_corrected_alike(seed, offset, gain):
    rng = np.random.default_rng(seed)
    blue = recording("dark", rng)
    violet = rng.poisson(200 * (blue > 50) + 2)
    movie = np.stack([blue, violet], axis=1).reshape(-1, *SHAPE)
    expected = heard(fr.correct_haemodynamics, timed(movie))
    lazy = da.from_array((gain * movie + offset).astype("u2"), (333, 4, 5))
    assert_same(heard(fr.correct_haemodynamics, timed(lazy, 12.3), offset=offset), expected, 2e-3)


def field_with_flashes(rng, frames=900):
    y, x = np.indices((40, 40))
    masks = np.array([np.hypot(y - a, x - b) < 4 for a in (8, 20, 32) for b in (10, 30)])
    glow = 100 * (1 + 0.3 * calcium(rng, (frames, 1, 1), rate=1))
    light = glow + np.tensordot(100 * (1 + calcium(rng, (frames, 6))), masks, 1)
    light[200::200] += 150
    return rng.poisson(light).astype(np.uint16), masks


@pytest.mark.slow
@pytest.mark.parametrize("neuropil", [0, 0.7, "auto"])
@few
@given(seed=seeds, offset=st.integers(1000, 20_000))
def test_a_declared_offset_survives_the_removal_of_neuropil(neuropil, seed, offset):
    movie, masks = field_with_flashes(np.random.default_rng(seed))
    plain, shifted = (
        heard(fr.dff, fr.extract_traces(timed(movie + own), masks, neuropil=neuropil), offset=own)
        for own in (0, offset)
    )
    assert np.flatnonzero(plain[0].artefact).tolist() == [200, 400, 600, 800]
    assert_same(shifted, plain, 2e-3)


@pytest.mark.parametrize("seconds", [2, 10, 40])
@few
@given(seed=seeds, pause=st.sampled_from([0, 5, 60, 600]))
def test_short_trials_share_their_baseline(seconds, seed, pause):
    raw = timed(recording("none", np.random.default_rng(seed)))
    trial = FRAME // int(seconds * RATE)
    paused = raw.assign_coords(time=raw.time + pause * trial)
    np.testing.assert_allclose(
        fr.dff(paused.assign_coords(trial=("time", trial))), fr.dff(raw), atol=1e-6
    )
    if pause > 30:
        np.testing.assert_allclose(fr.dff(paused), fr.dff(raw), atol=1e-6)


def test_short_trials_share_the_baseline_of_their_neuropil():
    movie, masks = field_with_flashes(np.random.default_rng(0))
    whole, in_trials = (
        fr.extract_traces(timed(movie, **labels), masks, neuropil="auto")
        for labels in ({}, {"trial": np.arange(len(movie)) // 75})
    )
    np.testing.assert_allclose(in_trials, whole, rtol=1e-9)


@pytest.mark.parametrize("find_artefacts", [True, False])
@pytest.mark.parametrize("step", ["shared", "each its own way"])
def test_short_trials_start_afresh_where_the_brightness_steps(find_artefacts, step):
    rng = np.random.default_rng(0)
    raw = recording("none", rng)[:, :12]
    gain = 1.1 if step == "shared" else np.resize([1.4, 0.7], 12)
    raw[600:] *= gain
    trials = timed(raw, trial=FRAME // 75)
    alone = [fr.dff(timed(part)).values for part in (raw[:600], raw[600:])]
    dff = fr.dff(trials, find_artefacts=find_artefacts)
    np.testing.assert_allclose(dff, np.vstack(alone), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("frames", [10, 20, 60])
def test_a_real_field_keeps_its_rates_in_a_file_for_each_trial(recordings, frames):
    """It has a burst of many cells, which starts at frame 220 and fills the shorter trials."""
    folder = recordings / "cells-labelled"
    for i, part in enumerate(np.split(tifffile.imread(folder / "movie.tif"), 600 // frames)):
        tifffile.imwrite(f"trial{i}.tif", part)
    masks = fr.read_rois(folder / "masks.tif")
    whole, in_trials = (
        fr.dff(fr.extract_traces(fr.read_movie(path, frame_rate=7), masks, neuropil="auto"))
        for path in (folder / "movie.tif", ".")
    )
    assert len(np.unique(in_trials["trial"])) == 600 // frames
    np.testing.assert_allclose(in_trials, whole, atol=1e-6)
    if frames == 60:
        rates = [fr.infer_spikes(dff).rate.mean("time") for dff in (in_trials, whole)]
        assert np.mean(abs(rates[0] / rates[1] - 1) < 0.15) >= 0.9
