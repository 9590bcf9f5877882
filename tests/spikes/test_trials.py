"""A cell is judged on all its trials, and no calcium is carried from one into the next."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.direct.fitting.learned import Network, certainty_of, implied_amplitude
from napari_firing_rates.direct.likelihoods.calcium import Calcium
from napari_firing_rates.direct.model import Acquisition
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes import network, preprocess
from napari_firing_rates.spikes.breaks import find_breaks
from napari_firing_rates.spikes.glitches import without_glitches
from napari_firing_rates.spikes.infer import load_model
from napari_firing_rates.spikes.offsets import levelled

rng = np.random.default_rng
FIXTURES = Path(__file__).parents[1] / "fixtures"
SHIPPED = ["network", "stm", "deconvolution"]
STORED = ["format-1/stm", "format-1/network", "format-2/network", "format-3/network"]
MODELS = [*SHIPPED, *(pytest.param(FIXTURES / f"{name}.npz", id=name) for name in STORED)]

RATE = 15
TAU = 0.5
FRAMES = np.arange(3600)
TEN_SECONDS = FRAMES // 150
LABELS = {
    "5 frames": FRAMES // 5,
    "2 s": FRAMES // 30,
    "10 s": TEN_SECONDS,
    "60 s": FRAMES // 900,
    "unequal": np.searchsorted([1, 4, 34, 334, 336, 1236, 1400, 3000, 3599], FRAMES, "right"),
}


def cells(rates=0.7, count=3):
    rates = np.broadcast_to(np.reshape(rates, (-1, 1)), (len(FRAMES), count))
    return fluorescence(rates, RATE, rng(0), tau=TAU, amplitude=0.3, noise=0.04)[0]


def spikes(dff, trial=None, **options):
    traces = xr.DataArray(dff, dims=("time", "roi"))
    if trial is not None:
        traces = traces.assign_coords(trial=("time", trial))
    return fr.infer_spikes(traces, frame_rate=RATE, **options).rate.values / RATE


def assert_same_counts(found, expected, within=0.1):
    np.testing.assert_allclose(np.nansum(found, axis=0), np.nansum(expected, axis=0), rtol=within)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("labels", LABELS)
def test_labels_keep_the_count(model, labels):
    dff = cells()
    found = spikes(dff, LABELS[labels], model=model)
    assert np.isfinite(found).all()
    assert_same_counts(found, spikes(dff, model=model))


@pytest.mark.parametrize("model", MODELS)
def test_shuffled_trials_keep_their_count(model):
    dff = cells()
    frames = rng(0).permutation(FRAMES.reshape(24, -1)).ravel()
    found = spikes(dff[frames], TEN_SECONDS[frames], model=model)
    assert_same_counts(found, spikes(dff, model=model), within=0.15)


@pytest.mark.parametrize("model", SHIPPED)
def test_trials_that_were_cut_out_keep_their_count(model):
    dff = cells()
    kept = TEN_SECONDS % 2 == 0
    found = spikes(dff[kept], TEN_SECONDS[kept], model=model)
    assert_same_counts(found, spikes(dff, model=model)[kept])


@pytest.mark.parametrize("model", SHIPPED)
def test_pauses_are_trials(model):
    dff = cells()
    paused = xr.DataArray(dff, {"time": FRAMES / RATE + 60 * TEN_SECONDS}, ("time", "roi"))
    with pytest.warns(InputWarning, match="23 gaps in time"):
        found = fr.infer_spikes(paused, model=model).rate / RATE
    np.testing.assert_array_equal(found, spikes(dff, TEN_SECONDS, model=model))


@pytest.mark.parametrize("model", SHIPPED)
def test_missing_frames_in_trials_keep_the_count_in_the_others(model):
    dff = cells()
    missing = (FRAMES % 150 < 2) | (FRAMES % 47 == 0) | (TEN_SECONDS == 3) | (FRAMES // 50 == 40)
    found = spikes(np.where(missing[:, None], np.nan, dff), TEN_SECONDS, model=model)
    np.testing.assert_array_equal(np.isnan(found[:, 0]), missing)
    assert_same_counts(found, spikes(dff, model=model)[~missing])


def test_trials_that_were_filled_with_zeros_are_missing():
    is_filled = TEN_SECONDS[:, None] % 3 > 0
    found, expected = (
        spikes(np.where(is_filled, filling, cells()), TEN_SECONDS) for filling in (0, np.nan)
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("model", ["stm", "deconvolution"])
def test_long_gaps_end_a_stretch_as_pauses_do(model):
    dff = cells()
    missing = FRAMES % 150 >= 110
    found = spikes(np.where(missing[:, None], np.nan, dff), model=model)
    assert_same_counts(found, spikes(dff, model=model)[~missing])


@pytest.mark.slow
@pytest.mark.parametrize("model", SHIPPED)
@pytest.mark.parametrize("trials", [[7], range(1, 24)], ids=["one", "all"])
def test_the_calcium_that_a_trial_starts_with_is_no_spike(model, trials):
    dff = cells(np.where(abs(FRAMES % 150 - 75) < 40, 1, 0))
    starts_high = np.isin(TEN_SECONDS, trials)
    left_over = starts_high * 0.9 * np.exp(-(FRAMES % 150) / RATE / TAU)  # of three spikes
    at_seams = starts_high & (FRAMES % 150 < 5) | np.roll(starts_high, -1) & (FRAMES % 150 > 145)
    options = {"model": model}
    if model == "deconvolution":
        options["indicator"] = "GCaMP6s"
    quiet = spikes(dff, TEN_SECONDS, **options)[at_seams].sum()
    unlabelled = spikes(dff + left_over[:, None], **options)[at_seams].sum()
    found = spikes(dff + left_over[:, None], TEN_SECONDS, **options)[at_seams].sum()
    assert found - quiet < 0.15 * (unlabelled - quiet)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_model_sees_no_rise_into_the_next_trial(name):
    # These are barely trained, and give some rate to any high level. So only the frame before the
    # seam can tell.
    dff = cells(np.where(abs(FRAMES % 150 - 75) < 40, 1, 0))
    dff += 0.9 * np.exp(-(FRAMES[:, None] % 150) / RATE / TAU)
    found, unlabelled = (
        spikes(dff, trial, model=FIXTURES / f"{name}.npz")[149::150].sum()
        for trial in (TEN_SECONDS, None)
    )
    assert found < 0.25 * unlabelled


@pytest.mark.parametrize("model", SHIPPED)
def test_a_trial_that_ends_high_keeps_its_spikes_and_gives_the_next_none(model):
    dff = cells(np.where(abs(FRAMES % 150 - 75) < 40, 1, 0))
    since = FRAMES % 150 - 144
    burst = np.where(since >= 0, 0.6 * np.exp(-since.clip(0) / RATE / TAU), 0)
    found = spikes(dff + burst[:, None], TEN_SECONDS, model=model)
    if model == "network":  # the one that counts simulated spikes
        np.testing.assert_allclose(found[since >= -2].sum(axis=0), 2 * 24, rtol=0.15)
    assert found[FRAMES % 150 < 8].sum() < 0.1 * found[since >= -2].sum()


def test_seams_do_not_pass_for_steep_rises_or_falls():
    def features(trace, seams=()):
        breaks = find_breaks(trace, seams, RATE)
        context = network.inputs(trace, RATE, breaks, absolute=True)[1].context
        return context[preprocess.CONTEXT - 3 * len(preprocess.LAGS) : preprocess.CONTEXT]

    slow_rise = np.hanning(9) / np.hanning(9).sum()
    clean, _ = fluorescence(np.ones(3600), RATE, rng(0), tau=1.5, amplitude=0.3, noise=0)
    trace = np.convolve(clean, slow_rise, "same") + rng(1).normal(0, 0.01, 3600)
    shuffled = rng(2).permutation(trace.reshape(24, -1)).ravel()
    with_seams = np.abs(features(shuffled, list(range(150, 3600, 150))) - features(trace))
    without = np.abs(features(shuffled) - features(trace))
    assert with_seams.max() < 0.1 * without.max()


def test_a_trace_that_runs_on_seldom_has_certain_breaks():
    seams = list(range(30, 3600, 30))
    certain = [bool(find_breaks(trace, seams, RATE).certain) for trace in cells(count=100).T]
    assert sum(certain) <= 6


@pytest.mark.parametrize("model", SHIPPED)
@pytest.mark.parametrize("labels", ["10 s", "60 s"])
def test_trials_in_arbitrary_units_may_differ_in_offset(model, labels):
    raw = 200 * cells() + 1000
    offsets = rng(1).normal(0, 300, 24)[LABELS[labels], None]
    found = spikes(raw + offsets, LABELS[labels], model=model, units="arbitrary")
    assert_same_counts(found, spikes(raw, model=model, units="arbitrary"), within=0.15)


def test_firing_throughout_a_trial_is_no_offset_of_dff():
    kept = FRAMES % 300 >= 150
    rates = np.where(FRAMES // 300 % 4 == 1, 12, 0.3)
    dff = cells(rates)[kept]
    for trace in dff.T:
        breaks = find_breaks(trace, list(range(150, 1800, 150)), RATE)
        np.testing.assert_array_equal(levelled(trace, breaks, RATE, absolute=True), trace)
    found = RATE * spikes(dff, TEN_SECONDS[kept])
    assert found[rates[kept] == 12].mean() == pytest.approx(12, rel=0.3)


def test_the_gate_for_white_noise_sees_all_trials():
    dff = np.column_stack(
        [cells(np.where(TEN_SECONDS < 20, 1, 0), 1), rng(1).normal(0, 0.04, 3600)]
    )
    found = spikes(dff, FRAMES // 30, model="stm")
    assert found[TEN_SECONDS > 20, 0].min() > 0
    assert not found[:, 1].any()


def test_a_bright_first_frame_is_mended_in_each_short_trial():
    trace = rng(0).normal(0, 0.02, 900)
    is_first = np.arange(900) % 30 == 0
    mended = without_glitches(trace + 2 * is_first, RATE, list(range(30, 900, 30)))
    np.testing.assert_array_equal(mended, np.where(is_first, np.roll(trace, -1), trace))


def test_trials_that_show_no_whole_transient_are_named():
    shuffled = rng(0).permutation(cells().reshape(-1, 5, 3)).reshape(-1, 3)
    with pytest.warns(InputWarning, match="trials last under 1 s.*wrong: 0, 1, 2"):
        spikes(shuffled, FRAMES // 5)
    with pytest.warns(InputWarning, match="constant in each trial"):
        assert np.isnan(spikes(cells(), FRAMES)).all()


@pytest.mark.parametrize("length", [5, 150])
def test_direct_estimation_gets_the_same_spikes(length):
    dff = cells(count=1)
    recording = Acquisition(FRAMES / RATE, RATE, FRAMES % length == 0)
    inferred = Network(load_model("network"), recording, None).infer(dff[:, 0])
    np.testing.assert_array_equal(inferred.counts, spikes(dff, FRAMES // length)[:, 0])


def test_an_event_makes_no_frame_of_the_next_trial_certain():
    rate = 50.0 * (np.arange(200) == 99)
    certainty = certainty_of(rate, [slice(0, 100), slice(100, 200)], 30, noise=1)
    assert certainty[99] > 0.99
    assert certainty[100:].max() < 1e-5


def test_the_implied_amplitude_is_exact_whatever_later_trials_start_with():
    counts = rng(0).poisson(0.1, (40, 20)).astype(float)
    left_over = np.append(0, rng(1).uniform(0, 2, 39))[:, None] * 0.9 ** np.arange(20)
    trace = (signal.lfilter([0.3], [1, -0.9], counts) + left_over + 0.2).ravel()
    trace[100:125] = np.nan
    calcium = Calcium(0.9, 1.0, 0.01, np.zeros(800), np.arange(800) % 20 == 0)
    assert implied_amplitude(trace, calcium, counts.ravel()) == pytest.approx(0.3)
