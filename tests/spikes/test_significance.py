"""The test of activity finds transients, and its p-values are those of noise."""

import numpy as np
import pytest
from scipy import fft, ndimage, signal, stats

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.contrasts import Contrast, measured_contrasts
from napari_firing_rates.spikes.significance import SIGNIFICANCE, _covariance_of_cubes, p_value

rng = np.random.default_rng
RATE = 15
FRAMES = 1800


def p_of(trace, trial_length=None, frame_rate=RATE):
    length = trial_length or len(trace)
    trials = [slice(first, first + length) for first in range(0, len(trace), length)]
    return p_value(trace, trials, frame_rate)


def p_values(traces, *args):
    return np.array([p_of(trace, *args) for trace in traces])


def cells(count, noise=0.1, rate=0.5, frames=FRAMES, frame_rate=RATE):
    rates = np.full((frames, count), rate)
    return fluorescence(rates, frame_rate, rng(0), tau=0.5, amplitude=0.3, noise=noise)[0].T


def coloured(count, memory=0.9, frames=FRAMES):
    white = rng(1).standard_normal((count, frames + 500))
    return signal.lfilter([1], [1, -memory], white)[:, 500:]


def surrogates(trace, count):
    """Copies with the trace's spectrum and random phases."""
    spectrum = fft.rfft(trace)
    phases = rng(2).random((count, len(spectrum)))
    return fft.irfft(spectrum * np.exp(2j * np.pi * phases), len(trace))


def assert_uniform(p):
    assert 0.02 < np.mean(p <= SIGNIFICANCE) < 0.08
    assert stats.kstest(p, "uniform").statistic < 0.08


@pytest.mark.slow
def test_p_is_a_traces_rank_among_its_surrogates():
    trace = cells(1, noise=0.25)[0]
    null = p_values(surrogates(trace, 500))
    assert_uniform(null)
    assert p_of(trace) == pytest.approx(np.mean(null <= p_of(trace)), abs=0.03)


def test_the_covariance_of_cubes_is_that_of_surrogates_with_gaps():
    contrasts = [Contrast(1, 1, 0), Contrast(3, 3, 0), Contrast(6, 2, 6)]
    traces = surrogates(cells(1)[0], 800)
    traces[:, ::23] = np.nan
    measured = [measured_contrasts(x, np.zeros(FRAMES, bool), contrasts, RATE) for x in traces]
    found = np.cov([[each.sum_of_cubes for each in own] for own in measured], rowvar=False)
    derived = np.mean([_covariance_of_cubes(own, 225) for own in measured[:50]], axis=0)
    scale = np.sqrt(np.outer(found.diagonal(), found.diagonal()))
    np.testing.assert_allclose(derived / scale, found / scale, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("frames", "frame_rate"), [(150, 7.5), (300, 2), (3000, 100)])
@pytest.mark.parametrize("memory", [0, 0.9, 0.999])
def test_p_is_uniform_in_gaussian_noise(memory, frames, frame_rate):
    assert_uniform(p_values(coloured(600, memory, frames), None, frame_rate))


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        lambda: rng(0).poisson(1, (300, FRAMES)),
        lambda: coloured(300, 0) * np.repeat([1, 5], FRAMES // 2),
        lambda: coloured(300, 0) + 50 * np.exp(-np.arange(FRAMES) / 300),
        lambda: coloured(300, 0) + 30 * np.sin(np.arange(FRAMES) / 5),
        lambda: coloured(300, 0) * (np.arange(FRAMES) > 1200),
        lambda: ndimage.gaussian_filter1d(coloured(300, 0), 8),
    ],
    ids=["photons", "noisier half", "bleaching", "ripple", "constant at first", "smoothed"],
)
def test_other_noise_is_seldom_active(noise):
    assert np.mean(p_values(noise()) <= SIGNIFICANCE) < 0.08


@pytest.mark.parametrize("frame_rate", [2, 7.5, 30, 100])
@pytest.mark.parametrize("noise", [0, 0.01, 0.08])
def test_firing_cells_are_active(noise, frame_rate):
    traces = cells(10, noise, frames=round(200 * frame_rate), frame_rate=frame_rate)
    assert p_values(traces, None, frame_rate).max() <= SIGNIFICANCE


def test_a_single_clear_transient_is_enough():
    since = np.arange(FRAMES) - 700
    transient = np.where(since >= 0, 15 * np.exp(-np.abs(since) / 10), 0)
    assert p_values(coloured(10, 0) + transient).max() < 0.001


def test_cells_upside_down_are_not_active():
    assert p_values(-cells(10)).min() > 0.95


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e4, -77), (1, 1e4)])
def test_scale_and_offset_change_nothing(scale, offset):
    trace = coloured(1)[0]
    assert p_of(scale * trace + offset) == pytest.approx(p_of(trace), rel=1e-4)


@pytest.mark.parametrize("length", [15, 30, 150])
def test_labelling_a_trace_as_trials_hardly_changes_p(length):
    traces = cells(40, noise=0.2)
    whole, labelled = (stats.norm.isf(p_values(traces, each)) for each in (None, length))
    assert np.median(np.abs(labelled - whole)) < 0.3
    assert labelled.mean() == pytest.approx(whole.mean(), rel=0.1)


@pytest.mark.parametrize("length", [15, 30])
def test_a_cell_is_judged_on_all_its_short_trials(length):
    trials = cells(10).reshape(10, -1, length)
    apart = rng(0).permutation(trials, axis=1) + rng(1).normal(0, 3, (*trials.shape[:2], 1))
    assert p_values(apart.reshape(10, -1), length).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("length", [15, 30, 150])
@pytest.mark.parametrize("fading", [0, 1, 10])
def test_jumps_between_trials_are_no_transients(fading, length):
    trials = rng(0).permutation(coloured(200).reshape(200, -1, length), axis=1)
    trials += 3 * fading * np.linspace(1, 0, length)
    assert np.mean(p_values(trials.reshape(200, -1), length) <= SIGNIFICANCE) < 0.09


def test_nothing_is_measured_across_a_gap():
    trace = coloured(1)[0]
    trace[99::100] = np.nan
    staircase = 50 * (np.arange(FRAMES) // 100)
    assert p_of(trace + staircase) == pytest.approx(p_of(trace), rel=1e-4)


@pytest.mark.parametrize(
    "trace",
    [
        np.full(100, np.nan),
        np.full(100, 0.1),
        np.linspace(0, 1, 100),
        np.arange(5.0) ** 2,
        np.where(np.arange(100) % 2, np.nan, rng(0).random(100)),
    ],
    ids=["missing", "constant", "a line", "five frames", "no neighbours"],
)
def test_what_cannot_be_judged_is_nan(trace):
    assert np.isnan(p_of(trace))


def test_p_is_above_0_and_at_most_1():
    clear = cells(1, noise=0.001, frames=20_000)[0]
    short = rng(0).standard_normal((200, 10))
    p = np.array([p_of(clear), p_of(-clear), *p_values(short)])
    assert np.all((p > 0) & (p <= 1))


def test_infer_spikes_tells_a_cell_from_coloured_noise():
    dff = np.column_stack([cells(1)[0], 0.03 * coloured(1)[0]])
    result = fr.infer_spikes(dff, frame_rate=RATE, model="deconvolution")
    assert result.active.values.tolist() == [True, False]
