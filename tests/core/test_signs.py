"""Traces that were rescaled or cut off draw one warning, which names the cause."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import napari_firing_rates as fr
from napari_firing_rates.core.feedback import recording_warnings
from napari_firing_rates.core.levels import levels_of
from napari_firing_rates.core.noise import noise_sd
from napari_firing_rates.core.series import cell_traces
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.preprocess import normalised

rng = np.random.default_rng
RATE = 15

pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.core.errors.InputWarning")

SCALINGS = {
    "F/F₀": (lambda x: 1 + x, "F/F₀"),
    "percent": (lambda x: 100 * x, "percent"),
    "faint, in percent": (lambda x: 20 * x, "percent"),
    "z-scores": (stats.zscore, "z-scored"),
    "robust z-scores": (
        lambda x: (x - np.median(x)) / stats.median_abs_deviation(x, scale="normal"),
        "robust z-scores",
    ),
    "units of noise": (lambda x: x / noise_sd(x), "units of its noise|another scale"),
    "min-max": (lambda x: (x - x.min()) / np.ptp(x), "scaled to its range"),
    "Theis": (normalised, "normalised"),
}
CUTS = {
    "at zero": (lambda x: x.clip(0), "exactly 0 .*clipped"),
    "at a floor": (lambda x: x.clip(-0.05), "exactly -0.05 .*clipped"),
    "thresholded": (lambda x: np.where(x > 0.05, x, 0), "thresholded"),
    "rounded, at zero": (lambda x: x.round(2).clip(0), "clipped"),
    "at a ceiling": (lambda x: x.clip(max=0.25), "exactly 0.25 .*saturated"),
}
MISTAKES = SCALINGS | CUTS


def cells(count=6, rate=0.3, frames=2700, noise=0.05):
    rates = np.full((frames, count), rate)
    return fluorescence(rates, RATE, rng(0), tau=0.5, amplitude=0.3, noise=noise)[0]


def changed(name, dff):
    return np.apply_along_axis(MISTAKES[name][0], 0, dff)


def said(dff, is_dff=True):
    with recording_warnings() as messages:
        cell_traces(dff, RATE, is_dff=is_dff)
    return messages


def test_levels_are_those_of_numpy_and_scipy():
    trace = cells(1)[:, 0]
    trace[::100] = np.nan
    levels = levels_of(trace, RATE)
    found = [levels.rest, levels.percentile_5, levels.median, levels.percentile_80, levels.peak]
    np.testing.assert_allclose(found, np.nanpercentile(trace, [3, 5, 50, 80, 99]))
    assert levels.mad == pytest.approx(stats.median_abs_deviation(trace, nan_policy="omit"), 0.002)
    assert levels.noise == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("name", MISTAKES)
def test_one_cause_gives_one_warning(name, count):
    (message,) = said(changed(name, cells(count)))
    assert message.startswith("dff")
    assert re.search(MISTAKES[name][1], message)


@pytest.mark.parametrize("name", MISTAKES)
def test_odd_rois_among_good_ones_are_named(name):
    dff = cells()
    dff[:, [1, 4]] = changed(name, dff[:, [1, 4]])
    (message,) = said(xr.DataArray(dff, {"roi": list("abcdef")}, ("time", "roi")))
    assert re.search(f"In some ROIs.*({MISTAKES[name][1]}).*: b, e.$", message)


@pytest.mark.parametrize("name", SCALINGS)
def test_arbitrary_units_may_have_any_scale(name):
    assert said(changed(name, cells()), is_dff=False) == []


@pytest.mark.parametrize("name", CUTS)
def test_arbitrary_units_may_not_be_cut_off(name):
    (message,) = said(300 * changed(name, cells()) + 50, is_dff=False)
    assert "clipped" in message


@pytest.mark.parametrize("rate", [0, 0.02])
def test_quiet_cells_that_were_cut_off_are_named(rate):
    (message,) = said(cells(rate=rate).clip(0))
    assert re.search("clipped|cut off at zero", message)


def test_two_causes_give_two_warnings():
    scale, cut = said(100 * cells().clip(0))
    assert "percent" in scale
    assert "clipped" in cut


def test_deconvolved_traces_are_not_also_called_rescaled_or_clipped():
    (message,) = said(80.0 * rng(0).poisson(0.03, (2700, 3)))
    assert "deconvolved" in message


@pytest.mark.parametrize("change", [lambda x: x / x.max(axis=0), lambda x: x / x.std(axis=0)])
def test_a_weak_sign_counts_only_in_most_rois(change):
    dff = cells(noise=0.02)
    assert 'units="arbitrary"' in said(change(dff))[0]
    dff[:, 0] /= dff[:, 0].max()
    assert said(dff) == []


def test_a_long_trace_with_gaps_is_judged_as_a_whole():
    dff = cells(1, frames=30_000)
    dff[:3000] = np.nan
    (message,) = said((dff - np.nanmin(dff)) / (np.nanmax(dff) - np.nanmin(dff)))
    assert "scaled to its range" in message


@pytest.mark.parametrize("photons", [1, 2, 5, 100])
def test_counts_of_few_photons_are_neither_scaled_nor_cut_off(photons):
    counts = rng(1).poisson(photons * (1 + cells(20, noise=0)))
    drifting_baseline = photons * np.linspace(0.9, 1.1, len(counts))[:, None]
    assert said(counts, is_dff=False) == []
    assert said(counts / photons - 1) == []
    assert said(counts / drifting_baseline - 1) == []


def test_dark_frames_are_no_floor():
    raw = 1000 + 200 * cells()
    raw[np.arange(len(raw)) % 300 < 50] = 0
    assert said(raw, is_dff=False) == []


def direct(dff, **options):
    return fr.estimate_direct(dff, fr.Conditions(np.zeros(len(dff))), **options)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [fr.infer_spikes, direct])
@pytest.mark.parametrize("name", ["percent", "z-scores", "units of noise"])
def test_a_wrong_scale_is_not_blamed_on_noise(estimator, name):
    messages = estimator(changed(name, cells(2, noise=0.15)), frame_rate=RATE).attrs["warnings"]
    assert sum('units="arbitrary"' in message for message in messages) == 1
    assert not any("noisier" in message for message in messages)


def test_a_noisy_roi_is_still_named_beside_a_rescaled_one():
    dff = cells(4)
    dff[:, 0] *= 100
    dff[:, 2] += rng(1).normal(0, 0.5, len(dff))
    scale, noise = fr.infer_spikes(dff, frame_rate=RATE, model="stm").attrs["warnings"]
    assert re.search("percent.*: 0.$", scale)
    assert re.search(r"noisier.*: 2\.", noise)
