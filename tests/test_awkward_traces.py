"""Traces that trip estimators up, put to each of ours."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.simulate.cells import fluorescence

rng = np.random.default_rng
MODELS = ["network", "stm", "deconvolution"]


def cells(frames=1800, frame_rate=30, count=1, **changes):
    return fluorescence(
        np.full((frames, count), 0.7),
        frame_rate,
        rng(0),
        **{"tau": 0.42, "amplitude": 0.25, "noise": 0.02} | changes,
    )[0]


def direct(dff, **options):
    return fr.estimate_direct(dff, fr.Conditions(np.zeros(len(dff))), **options)


@pytest.mark.parametrize("model", MODELS)
def test_missing_values_are_nan_only_there(model):
    clean = cells(count=3)
    dff = clean.copy()
    dff[:4, 0], dff[500:700, 0], dff[900, 0], dff[:, 1] = np.nan, np.nan, np.inf, 0.1
    with pytest.warns(InputWarning, match="constant.*: 1"):
        rate = fr.infer_spikes(dff, frame_rate=30, model=model).rate.values
    np.testing.assert_array_equal(np.isnan(rate[:, 0]), ~np.isfinite(dff[:, 0]))
    np.testing.assert_array_equal(
        rate[:, 2], fr.infer_spikes(clean[:, 2], frame_rate=30, model=model).rate
    )
    assert np.isnan(rate[:, 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "markov", "sequential", "linear"])
def test_missing_values_are_skipped_by_direct_estimation(method):
    clean = cells(count=3)
    dff = clean.copy()
    dff[:4, 0], dff[500:530, 0], dff[900, 0], dff[:, 1] = np.nan, np.nan, np.inf, 0.1
    with pytest.warns(InputWarning, match="constant.*: 1"):
        rate = direct(dff, frame_rate=30, method=method).rate.values[0]
    expected = direct(clean, frame_rate=30, method=method).rate.values[0]
    assert (
        rate[0] == pytest.approx(expected[0], rel=0.1)
        and np.isnan(rate[1])
        and rate[2] == expected[2]
    )


@pytest.mark.parametrize("estimator", [fr.infer_spikes, direct, fr.deconvolve_widefield])
def test_five_frames_are_too_few(estimator):
    with pytest.raises(fr.InputError, match="5 frames"):
        estimator(cells(5), frame_rate=30, indicator="GCaMP6f")


def test_one_spike_train_gives_the_same_rate_at_10_and_30_hz():
    calcium = cells(27_000, 90, noise=0)[:, 0]
    rates = []
    for rate in (10, 30):
        dff = calcium.reshape(-1, 90 // rate).mean(axis=1) + rng(1).normal(
            0, 0.005 * np.sqrt(rate), 300 * rate
        )
        known = {"frame_rate": rate, "indicator": "GCaMP6f"}
        wide = fr.deconvolve_widefield(dff, tau=0.42, penalty=1, **known)
        rates.append(
            [
                r.rate.mean()
                for r in (
                    fr.infer_spikes(dff, **known),
                    fr.infer_spikes(dff, model="stm", **known),
                    direct(dff, **known),
                    wide,
                )
            ]
        )
    np.testing.assert_allclose(*rates, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: 300 * (1 + x), "raw fluorescence"),
        (lambda x: 100 * x, "percent"),
        (np.negative, "inverted"),
        (lambda x: ndimage.uniform_filter1d(x, 3, axis=0), "smoothed"),
        (lambda x: x / 80, "detector offset"),
        (lambda x: cells(noise=0), "denoised"),
        (lambda x: 0.2 * rng(0).poisson(0.03, x.shape), "deconvolved"),
    ],
)
@pytest.mark.parametrize("estimator", [fr.infer_spikes, direct])
@pytest.mark.filterwarnings("ignore:These ROIs", "ignore:The fit did not")
def test_the_likely_mistake_is_named(estimator, change, cause):
    with pytest.warns(InputWarning, match=cause):
        estimator(change(cells()), frame_rate=30)


@pytest.mark.parametrize("frame_rate", [7, 30])
def test_a_burst_is_found_within_a_frame(frame_rate):
    dff = signal.lfilter([1], [1, -np.exp(-2 / frame_rate)], np.arange(600) == 300) + rng(0).normal(
        0, 0.02, 600
    )
    rates = [fr.infer_spikes(dff, frame_rate=frame_rate, model=model).rate for model in MODELS]
    rates.append(fr.deconvolve_widefield(dff, frame_rate=frame_rate, tau=0.5, penalty=1).rate)
    rates.append(
        fr.estimate_direct(
            dff,
            fr.Trials([250 / frame_rate], 100 / frame_rate),
            frame_rate=frame_rate,
            amplitude=0.2,
        ).fitted_rate
    )
    assert np.abs(np.argmax(rates, axis=1) - 300).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("frame_rate", [1, 4, 30])
@pytest.mark.filterwarnings("ignore:The frame rate is")
def test_white_noise_gives_a_rate_near_zero(frame_rate):
    noise = rng(0).normal(0, 0.05, (2000, 3))
    for model in MODELS[:2]:
        for units in ("dff", "arbitrary"):
            assert (
                fr.infer_spikes(noise, frame_rate=frame_rate, model=model, units=units).rate.mean()
                < 0.05
            )
    assert direct(noise, frame_rate=frame_rate, indicator="GCaMP6f").rate.max() < 0.1


@pytest.mark.filterwarnings("ignore:The fit did not")
def test_a_decay_ten_times_slower_than_tau_is_named():
    with pytest.warns(InputWarning, match="more slowly than tau"):
        direct(cells(tau=3, amplitude=0.1), frame_rate=30, tau=0.3)
    for penalty in ("auto", 5):
        with pytest.warns(InputWarning, match="more slowly than tau"):
            fr.deconvolve_widefield(
                cells(tau=3, amplitude=0.1), frame_rate=30, tau=0.3, penalty=penalty
            )


def test_nothing_is_deconvolved_across_trials():
    first, second = cells(300)[:, 0], cells(300)[:, 0] + 2 * np.exp(-np.arange(300) / 12.6)
    joined = xr.DataArray(
        np.append(first, second), {"trial": ("time", np.repeat([0, 1], 300))}, "time"
    )
    apart = [
        fr.deconvolve_widefield(x, frame_rate=30, tau=0.42, penalty=5).rate
        for x in (joined, first, second)
    ]
    np.testing.assert_array_equal(apart[0], np.append(*apart[1:]))
    # The network judges the cell on both trials, so they are compared with each other. They have
    # the same spikes, and the calcium that the second starts with is that of eight more.
    spikes = fr.infer_spikes(joined, frame_rate=30).rate.values / 30
    assert spikes[300:].sum() == pytest.approx(spikes[:300].sum(), abs=1)
    known = {"frame_rate": 30, "tau": 0.42, "amplitude": 0.25, "noise": 0.02}
    for method in (
        "exact",
        "markov",
        "linear",
    ):  # the calcium that the second trial starts with is no burst
        assert direct(joined, method=method, **known).rate == pytest.approx(
            direct(first, **known).rate.item(), rel=0.15
        )
