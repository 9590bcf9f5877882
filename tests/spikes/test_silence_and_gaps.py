"""The shipped network on traces without spikes, with missing frames, and in the paper's form."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.io.tables.ground_truth import Neuron, PairedRecording
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.gap_filling import bridged
from napari_firing_rates.spikes.glitches import without_glitches
from napari_firing_rates.spikes.preprocess import normalised
from napari_firing_rates.spikes.training.silence import quiet_stretches

rng = np.random.default_rng
FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_noise_with_or_without_a_memory_gets_a_low_rate_and_no_hard_zero():
    white = rng(0).normal(0, 0.05, (3000, 4))
    wander = signal.lfilter([1], [1, -0.9], rng(1).normal(0, 0.008, (3000, 4)), axis=0)
    rates = fr.infer_spikes(np.hstack([white, white + wander]), frame_rate=15).rate.mean("time")
    assert rates.min() > 0
    assert rates.max() < 0.15


def test_one_transient_in_a_silent_trace_is_still_counted():
    dff = signal.lfilter([0.4], [1, -np.exp(-1 / 15)], np.arange(6000) == 3000)
    rate = fr.infer_spikes(dff + rng(0).normal(0, 0.03, 6000), frame_rate=30).rate
    assert 0.5 < rate[2995:3005].sum() / 30 < 4


@pytest.mark.parametrize(("frame", "size"), [(0, -0.8), (0, 1.5), (900, -0.8)])
def test_one_bad_frame_leaves_the_count(frame, size):
    dff, _ = fluorescence(np.ones((1800, 8)), 15, rng(0), amplitude=0.15, noise=0.03)
    spoilt = dff + size * (np.arange(1800) == frame)[:, None]
    counts = [fr.infer_spikes(each, frame_rate=15).rate.sum("time") for each in (spoilt, dff)]
    np.testing.assert_allclose(*counts, rtol=0.2)


@pytest.mark.parametrize("frame_rate", [2, 7.5, 30])
@pytest.mark.parametrize("noise", [0, 0.02, 0.3])
def test_calcium_and_noise_are_no_glitches(frame_rate, noise):
    dff, _ = fluorescence(np.full((3000, 5), 0.3), frame_rate, rng(0), tau=0.3, noise=noise)
    for trace in dff.T:
        np.testing.assert_array_equal(without_glitches(trace, frame_rate), trace)


def test_a_resting_level_that_creeps_is_not_taken_for_spikes():
    time = np.arange(450)[:, None] / 7.5
    creep = 0.4 * np.hstack([time / 60, -np.exp(-time / 5), np.tanh(30 - time) / 2])
    rate = fr.infer_spikes(creep + rng(0).normal(0, 0.09, creep.shape), frame_rate=7.5).rate
    assert rate.mean() < 0.25  # as for quiet stretches of real cells


@pytest.mark.slow
@pytest.mark.parametrize(("period", "length"), [(6000, 90), (150, 32), (15, 2), (300, 200)])
def test_missing_frames_leave_the_count_in_the_others(period, length):
    dff, _ = fluorescence(np.ones((6000, 6)), 15, rng(0), amplitude=0.3, noise=0.05)
    missing = (np.arange(6000) - 500) % period < length
    whole = fr.infer_spikes(dff, frame_rate=15).rate.values
    rate = fr.infer_spikes(np.where(missing[:, None], np.nan, dff), frame_rate=15).rate.values
    np.testing.assert_array_equal(np.isnan(rate[:, 0]), missing)
    assert np.nansum(rate) == pytest.approx(whole[~missing].sum(), rel=0.1)


@pytest.mark.parametrize(("period", "length"), [(150, 30), (15, 2), (6000, 500), (2, 1)])
def test_bridges_keep_a_traces_frames_and_its_noise(period, length):
    trace = rng(0).normal(0, 0.1, 6000) + np.sin(np.arange(6000) / 100)
    missing = (np.arange(6000) - 500) % period < length
    known = np.flatnonzero(~missing)
    joined, places = bridged(np.where(missing, np.nan, trace), known, 15)
    np.testing.assert_array_equal(joined[places], trace[known])
    assert np.diff(places).max() == 1 + min(length, 90)
    bridge = np.setdiff1d(np.arange(len(joined)), places)
    assert np.diff(joined)[bridge].std() == pytest.approx(0.1 * np.sqrt(2), rel=0.25)


def test_a_lone_transient_that_began_in_a_gap_does_not_rise_slowly():
    trace = signal.lfilter([2], [1, -0.8], np.arange(1500) == 729) + rng(0).normal(0, 0.02, 1500)
    trace[700:730] = np.nan
    joined, _ = bridged(trace, np.flatnonzero(np.isfinite(trace)), 15)
    assert joined[700:722].max() < 0.2


def test_a_bridge_is_no_steeper_than_the_cell():
    slow = np.sin(np.arange(3000) / 23)
    missing = np.arange(3000) % 150 >= 120
    joined, _ = bridged(np.where(missing, np.nan, slow), np.flatnonzero(~missing), 15)
    np.testing.assert_allclose(joined, slow[: len(joined)], atol=0.02)


@pytest.mark.parametrize("source_rate", [8, 30])
@pytest.mark.filterwarnings("ignore::napari_firing_rates.core.errors.InputWarning")
def test_the_papers_form_gives_like_rates_whatever_units_are_given(source_rate):
    dff, _ = fluorescence(
        np.ones(100 * source_rate), source_rate, rng(0), amplitude=0.3, noise=0.04
    )
    prepared = normalised(signal.resample(dff, 10_000))
    as_dff = fr.infer_spikes(prepared, frame_rate=100).rate
    as_arbitrary = fr.infer_spikes(prepared, frame_rate=100, units="arbitrary").rate
    assert np.corrcoef(as_dff, as_arbitrary)[0, 1] > 0.9
    assert as_dff.mean() == pytest.approx(as_arbitrary.mean().item(), rel=0.4)


def test_quiet_stretches_avoid_spikes_and_what_the_electrode_missed():
    dff = rng(0).normal(0, 0.02, 1200)
    dff[900:920] += 2
    recording = PairedRecording(dff, 10, np.array([30.0, 40.0, 70.0]))
    first, second = quiet_stretches(Neuron("a", "", "", "principal", [recording]))
    np.testing.assert_array_equal(first.dff, dff[:295])
    np.testing.assert_array_equal(second.dff, dff[440:695])


def test_a_network_of_format_3_gives_the_rates_that_it_gave():
    dff = pd.read_csv(FIXTURES / "format-1" / "dff.csv").to_numpy()
    rate = fr.infer_spikes(dff, frame_rate=30, model=FIXTURES / "format-3" / "network.npz").rate
    stored = pd.read_csv(FIXTURES / "format-3" / "rates.csv")["network"]
    np.testing.assert_allclose(rate[:, 0], stored, rtol=1e-3, atol=1e-4)
