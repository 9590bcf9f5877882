import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import napari_firing_rates as fr
from napari_firing_rates.core.chunked import blocks
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.io.results.scratch import stored
from napari_firing_rates.widefield.plan import Plan
from napari_firing_rates.widefield.pooling import components
from napari_firing_rates.widefield.trace import region_trace

OPTIONS = {"frame_rate": 10, "tau": 1.0}
GAMMA = np.exp(-0.1)
FRAMES = 800
Y, X = np.indices((32, 40))
BRAIN = (X > 14) & (Y > 3)
DISTANCE = np.hypot(Y - 18, X - 27)


def calcium(rng, *shape):
    """Independent traces with an SD of 1."""
    rate = ndimage.gaussian_filter1d(rng.normal(size=(FRAMES, *shape)), 2, axis=0)
    traces = signal.lfilter([1], [1, -GAMMA], rate, axis=0)
    return traces / traces.std(axis=0)


def scene(source_from=0):
    """Noisy ΔF/F with a dark surround, a wave and a source of σ = 2; and its clean form."""
    rng = np.random.default_rng(0)
    time = np.arange(FRAMES)[:, None, None]
    source = 0.05 * calcium(rng, 1, 1) * (time >= source_from) * np.exp(-(DISTANCE**2) / 8)
    wave = 0.01 * np.sin(time / 3 - X / 6)
    clean = (0.02 * calcium(rng, 1, 1) + wave + source) * BRAIN
    noise = np.where(BRAIN, 0.03, 0.3) * rng.normal(size=clean.shape)
    return (clean + noise).astype(np.float32), clean


def rate_of(clean):
    rate = 10 * (clean[1:] - GAMMA * clean[:-1])
    return np.concatenate([rate[:1], rate])


def correlation(result, clean, where=BRAIN):
    estimate = result.rate.values[:, where]
    true = np.where(np.isnan(estimate), np.nan, rate_of(clean)[:, where])
    a, b = (np.nan_to_num(v - np.nanmean(v, axis=0)).ravel() for v in (estimate, true))
    return np.corrcoef(a, b)[0, 1]


def source_less_surround(rate):
    return rate[:, DISTANCE <= 2].mean(axis=1) - rate[:, abs(DISTANCE - 6) < 1].mean(axis=1)


def pooled(dff, **options):
    return fr.deconvolve_widefield(dff, pool="auto", **OPTIONS | options)


def lazily(dff):
    return da.from_array(dff, (96, -1, -1))


@pytest.mark.slow
@pytest.mark.parametrize("source_from", [0, 700])
def test_pooling_cleans_the_movie_and_keeps_a_small_source(source_from):
    dff, clean = scene(source_from)
    result = pooled(dff)
    assert correlation(result, clean) > 0.92
    assert (
        correlation(fr.deconvolve_widefield(dff, **OPTIONS), clean)
        < correlation(result, clean) - 0.15
    )
    estimate, true = (
        source_less_surround(rate)[source_from:] for rate in (result.rate.values, rate_of(clean))
    )
    assert np.corrcoef(estimate, true)[0, 1] > 0.85 and np.polyfit(true, estimate, 1)[0] > 0.7
    assert (result.pool, result.components, result.rate.dtype) == ("auto", 4, np.float32)


def test_each_pixel_keeps_its_level():
    dff, _ = scene()
    dff += 0.001 * X
    result = pooled(dff, fit=True)
    np.testing.assert_allclose(result.fit.mean("time"), dff.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(result.rate[1:], rate_of(result.fit.values)[1:], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0, 1.5])
def test_signal_that_the_patterns_cannot_hold_is_kept(width, monkeypatch):
    monkeypatch.setattr(components, "MOST_COMPONENTS", 4)
    rng = np.random.default_rng(0)
    clean = ndimage.gaussian_filter(calcium(rng, *X.shape), (0, width, width))
    clean *= 0.03 / clean.std()
    dff = clean + rng.normal(0, 0.03, clean.shape)
    result = pooled(lazily(dff), fit=True)
    gain = correlation(result, clean) - correlation(fr.deconvolve_widefield(dff, **OPTIONS), clean)
    assert gain > (0.1 if width else -0.01)
    trace = region_trace(result, DISTANCE < 1)
    np.testing.assert_allclose(trace.rate, result.rate[:, 18, 27], atol=1e-6)
    np.testing.assert_allclose(trace.fit, result.fit[:, 18, 27], atol=1e-6)


def test_lazy_equals_in_memory():
    dff, _ = scene()
    lazy = pooled(da.from_array(dff, (96, 16, 40)), fit=True)
    assert isinstance(lazy.rate.data, da.Array)
    xr.testing.assert_allclose(lazy.compute(), pooled(dff, fit=True), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"zero": "minimum"}, {"method": "binned", "penalty": 0.01}, {"penalty": 2}]
)
def test_a_pixels_trace_agrees_with_the_finished_movie(options, monkeypatch):
    dff, clean = scene()
    preview = pooled(lazily(dff), **options)
    finished = stored(preview)
    assert correlation(finished, clean) > 0.8
    np.testing.assert_array_equal(preview.rate[123], finished.rate[123])
    expected = finished.rate.values[:, DISTANCE <= 1].mean(axis=1)

    sizes = []
    solve = Plan.solve
    monkeypatch.setattr(
        Plan, "solve", lambda plan, **how: sizes.append(plan.data.shape) or solve(plan, **how)
    )
    for result in (preview, finished):
        np.testing.assert_allclose(region_trace(result, DISTANCE <= 1).rate, expected, atol=1e-4)
    doubled = region_trace(
        finished.assign(rate=finished.rate.copy(data=2 * finished.rate.data)), DISTANCE <= 1
    )
    np.testing.assert_allclose(doubled.rate, 2 * expected, atol=1e-6)
    assert sizes == [(FRAMES, 3, 3)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_what_is_missing_stays_missing_and_spoils_nothing(lazy):
    dff, clean = scene()
    dff[:, :, :8] = dff[[0, 200, 201]] = dff[300:500, -6:] = np.nan
    dff[:, 10, 20] = 0  # saturated throughout
    dff[400] = 5
    bad = np.arange(FRAMES) == 400
    movie = xr.DataArray(
        lazily(dff) if lazy else dff, {"bad_frame": ("time", bad)}, ("time", "y", "x")
    )
    result = pooled(movie)
    np.testing.assert_array_equal(result.rate.isnull(), np.isnan(dff) | bad[:, None, None])
    assert correlation(result, clean) > 0.92


def test_a_movie_in_svd_form():
    dff, clean = scene()
    left, sizes, right = np.linalg.svd(dff[:, BRAIN], full_matrices=False)
    spatial = np.zeros((*X.shape, 100), np.float32)
    spatial[BRAIN] = right[:100].T
    assert correlation(pooled((spatial, (left * sizes).T[:100])), clean) > 0.92


@pytest.mark.filterwarnings("ignore:The automatic penalty ended")
@pytest.mark.parametrize("method", ["smooth", "binned"])
def test_noise_alone_gives_no_pattern(method):
    dff = np.random.default_rng(0).normal(0, 0.03, (300, 12, 12))
    with pytest.warns(InputWarning, match="found no pattern"):
        result = pooled(dff, method=method)
    assert result.components == 0 and result.rate.std("time").max() < 1e-6


@pytest.mark.parametrize("shape", [(100, 3), (30, 8, 8)])
def test_what_cannot_be_pooled_is_solved_alone_and_says_so(shape):
    dff = np.random.default_rng(0).normal(0, 0.03, shape)
    with pytest.warns(InputWarning, match="pool is not used"):
        result = pooled(dff, penalty=3)
    assert "pool" not in result.attrs
    np.testing.assert_array_equal(
        result.rate, fr.deconvolve_widefield(dff, penalty=3, **OPTIONS).rate
    )


@pytest.mark.slow
@pytest.mark.parametrize("says_so", [True, False])
def test_noise_that_a_haemodynamic_correction_shares_between_frames_is_not_kept(says_so):
    _, clean = scene()
    rng = np.random.default_rng(0)
    blood = ndimage.gaussian_filter1d(rng.normal(0, 0.09, (2 * FRAMES, 1, 1)), 10, axis=0)
    light = np.empty((2 * FRAMES, *X.shape))
    light[::2] = (1 + clean) * (1 - blood[::2])
    light[1::2] = 0.7 * (1 - 0.7 * blood[1::2])
    raw = rng.poisson(np.where(BRAIN, 10_000, 500) * light).astype(np.uint16)
    corrected = fr.correct_haemodynamics(lazily(raw), frame_rate=20, calcium=0)
    alone = correlation(fr.deconvolve_widefield(corrected, **OPTIONS), clean)
    result = pooled(corrected if says_so else corrected.values)
    assert correlation(result, clean) > max(0.9, alone + 0.05)


def test_frames_that_fill_a_block_each(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1)
    dff, clean = scene()
    assert correlation(pooled(dff[:200]), clean[:200]) > 0.9


def test_each_trial_is_solved_afresh():
    dff, clean = scene()
    order = np.r_[0:300, 500:800]
    coords = {"time": order / 10, "trial": ("time", order // 400)}
    result = pooled(xr.DataArray(lazily(dff[order]), coords, ("time", "y", "x")))
    np.testing.assert_allclose(result.rate[300], result.rate[301], atol=1e-6)
    assert correlation(result.isel(time=slice(300, None)), clean[500:]) > 0.92


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_movie_that_never_changes(value):
    with pytest.warns(InputWarning, match="found no pattern"):
        rate = pooled(np.full((60, 4, 4), value), penalty=1).rate
    np.testing.assert_array_equal(rate, value)
