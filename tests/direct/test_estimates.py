import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import rms, sparse_noise
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.direct.model import grid_neighbours
from napari_firing_rates.simulate.cells import fluorescence, stimulus_sequence

KNOWN = {"tau": 0.5, "amplitude": 0.2, "noise": 0.1}
TUNING = 1 + 20 * np.exp(-0.5 * ((np.arange(9) - 4) / 1.2) ** 2)


def imaged(rates, frame_rate, seed=0, **changes):
    return fluorescence(rates, frame_rate, np.random.default_rng(seed), **KNOWN | changes)


@pytest.fixture(scope="module")
def tuned():
    labels = stimulus_sequence(np.arange(9.0), 50, 8, 8, np.random.default_rng(0))
    rates = np.where(np.isnan(labels), 0.5, TUNING[np.nan_to_num(labels).astype(int)])
    dff, spikes = imaged(np.tile(rates[:, None], 30), 30)
    return dff, labels, np.array([30 * spikes[labels == k].mean(axis=0) for k in range(9)])


@pytest.mark.slow
def test_nearly_as_good_as_counting_spikes_with_honest_intervals(tuned):
    dff, labels, counted = tuned
    result, true = (
        fr.estimate_direct(dff, fr.Conditions(labels), frame_rate=30, **KNOWN),
        TUNING[:, None],
    )
    assert (
        result.rate.dims == ("condition", "roi")
        and result.rate.units == "spikes/s"
        and not result.network_used.any()
    )
    assert rms(result.rate - true) < 1.15 * rms(counted - true)
    assert 0.9 <= ((result.lower <= true) & (true <= result.upper)).mean() <= 0.99
    assert (
        result.baseline.mean() == pytest.approx(0.5, abs=0.1)
        and result.converged.all()
        and (result.p_value < 1e-4).all()
    )


@pytest.mark.slow
def test_it_calibrates_itself_even_if_the_indicator_misleads(tuned):
    dff, labels, counted = tuned
    result = fr.estimate_direct(
        dff[:, :5] + 0.07, fr.Conditions(labels), frame_rate=30, indicator="jGCaMP8s"
    )
    assert rms(result.rate - TUNING[:, None]) < 1.5 * rms(counted[:, :5] - TUNING[:, None])
    for name, value in KNOWN.items():
        np.testing.assert_allclose(result[name], value, rtol=0.1)
    np.testing.assert_allclose(result.dff_baseline, 0.07, atol=0.1 * KNOWN["noise"])
    assert result.amplitude_determined.all()


@pytest.mark.slow
def test_the_methods_rank_as_in_the_paper(tuned):
    dff, labels, _ = tuned
    results = {
        m: fr.estimate_direct(dff[:, :6], fr.Conditions(labels), frame_rate=30, method=m, **KNOWN)
        for m in ("exact", "markov", "linear", "sequential")
    }
    errors = {method: rms(result.rate - TUNING[:, None]) for method, result in results.items()}
    assert (
        errors["exact"] < errors["markov"] < errors["sequential"] / 2
        and errors["linear"] < 1.5 * errors["exact"]
    )
    for method in ("markov", "linear"):
        assert (
            (results[method].lower <= TUNING[:, None]) & (TUNING[:, None] <= results[method].upper)
        ).mean() > 0.85


@pytest.mark.slow
def test_untuned_bursty_cells_are_rarely_called_tuned():
    rng = np.random.default_rng(0)
    gain = np.repeat(rng.gamma(0.5, 2, (150, 200)), 12, axis=0)
    result = fr.estimate_direct(
        imaged(3 * gain, 10)[0],
        fr.Conditions(np.arange(1800) // 10 % 6),
        frame_rate=10,
        method="markov",
        dff_baseline=0,
        **KNOWN,
    )
    assert 0.01 <= (result.p_value < 0.05).mean() <= 0.1


def test_a_silent_condition_has_an_interval_above_zero():
    labels = np.repeat(["off", "on"] * 20, 25)
    result = fr.estimate_direct(
        imaged(np.where(labels == "on", 5, 0), 10, noise=0.02)[0],
        fr.Conditions(labels),
        frame_rate=10,
        **KNOWN | {"noise": 0.02},
    )
    silent = result.sel(condition="off")
    assert (
        silent.rate < 0.001 and silent.lower == 0 and 3 / 50 < silent.upper < 5 / 50
    )  # none in 50 s
    assert result.preferred == "on" and np.isnan(result.baseline)


def test_a_table_of_onsets_equals_a_value_per_frame_and_delay_shifts_both():
    labels = stimulus_sequence(np.array([10.0, 2.0]), 15, 5, 5, np.random.default_rng(0))
    table = pd.DataFrame({"onset": np.arange(30) + 0.5, "duration": 0.5, "value": labels[5::10]})
    dff, options = imaged(np.nan_to_num(np.roll(labels, 2)), 10)[0], {"frame_rate": 10, **KNOWN}
    shifted = fr.estimate_direct(
        dff, fr.Conditions(np.append([np.nan] * 2, labels[:-2])), **options
    )
    assert shifted.condition.values.tolist() == [2, 10]
    for stimulus in (labels, table):
        np.testing.assert_array_equal(
            fr.estimate_direct(dff, fr.Conditions(stimulus, delay=0.2), **options).rate,
            shifted.rate,
        )


def test_trials_are_smoothed_as_much_as_the_data_ask():
    shapes = np.column_stack(
        [
            1 + 8 * np.exp(-(((np.arange(40) - 15) / 5.0) ** 2)),
            np.where(np.arange(40) == 9, 40, 0.3),
        ]
    )
    dff, design = imaged(np.tile(shapes, (30, 1)), 10)[0], fr.Trials(np.arange(30) * 4, 4)
    auto, raw = (
        fr.estimate_direct(dff, design, frame_rate=10, smoothness=s, **KNOWN) for s in ("auto", 0)
    )
    assert auto.rate.dims == ("lag", "roi") and auto.lag[9] == 0.9 and auto.preferred[1] == 0.9
    assert rms((auto.rate - shapes)[:, 0]) < 0.7 * rms((raw.rate - shapes)[:, 0])
    assert auto.smoothness[0] > 10 * auto.smoothness[1]


@pytest.mark.parametrize("direction", [False, True])
def test_von_mises(direction):
    angles = stimulus_sequence(np.arange(0.0, 360, 30), 40, 10, 3, np.random.default_rng(0))
    away = np.radians(angles - 250)
    rates = np.nan_to_num(
        2 * np.exp(1.5 * np.cos(2 * away) + 0.55 * direction * np.cos(away)), nan=0.5
    )
    result = fr.estimate_direct(
        imaged(rates, 10)[0], fr.VonMises(angles, direction=direction), frame_rate=10, **KNOWN
    )
    assert result.preferred == pytest.approx(250 if direction else 70, abs=3)
    if direction:
        assert result.direction_selectivity == pytest.approx(np.tanh(0.55), abs=0.06)
    else:
        assert result.width == pytest.approx(
            np.degrees(np.arccos(np.log(np.cosh(1.5)) / 1.5)) / 2, abs=2
        )
        assert result.orientation_selectivity == pytest.approx(np.tanh(1.5), abs=0.03)


@pytest.mark.slow
def test_rate_map(tmp_path):
    stimulus, rates, field = sparse_noise(4000, (6, 10), np.random.default_rng(0))
    tifffile.imwrite(tmp_path / "noise.tif", (stimulus * 127 + 127).astype(np.uint8))
    dff, options = imaged(rates, 10)[0], {"frame_rate": 10, **KNOWN}
    auto, raw = (
        fr.estimate_direct(dff, fr.RateMap(tmp_path / "noise.tif"), smoothness=s, **options)
        for s in ("auto", 0)
    )
    assert auto.rate.dims == ("polarity", "row", "column") and auto.p_value < 1e-4
    errors = [rms(np.log(r.rate / r.baseline) - [np.zeros_like(field), field]) for r in (auto, raw)]
    assert errors[0] < 0.75 * errors[1] and (auto.preferred_row, auto.preferred_column) == (3, 5)
    timed = fr.estimate_direct(dff, fr.RateMap(stimulus, onsets=np.arange(4000) / 10), **options)
    np.testing.assert_array_equal(timed.rate, auto.rate)


@pytest.mark.parametrize(
    ("toroidal", "pairs"), [(True, 4 * 20), (False, 4 * 4 + 3 * 5 + 2 * 3 * 4)]
)
def test_the_prior_joins_eight_neighbours(toroidal, pairs):
    joined = grid_neighbours((4, 5), wrap=toroidal)
    assert len({frozenset(pair) for pair in joined.T}) == joined.shape[1] == pairs


def test_covariates():
    rng = np.random.default_rng(0)
    signals = pd.DataFrame({"speed": rng.uniform(0, 20, 5000), "pupil": rng.normal(size=5000)})
    rates = 3 * np.exp(0.08 * (signals["speed"].to_numpy() - 10))
    signals.iloc[100:110] = np.nan
    result = fr.estimate_direct(
        imaged(rates, 10)[0], fr.Covariates(signals), frame_rate=10, **KNOWN
    )
    assert (
        (result.weight_lower < [0.08, 0]).all()
        and (result.weight_upper > [0.08, 0]).all()
        and result.weight_lower[0] > 0.06
    )
    assert np.flatnonzero(result.rate.isnull()).tolist() == list(range(100, 110))


def test_coupling_is_given_back_in_terms_of_spikes():
    source, spikes = imaged(np.full(12_000, 2.0), 10, noise=0.01)
    true = 0.8 * np.exp(-np.arange(8) / 2)
    target = imaged(2 * np.exp(signal.lfilter(np.append(0, true), 1, spikes)), 10, seed=1)[0]
    with pytest.warns(InputWarning, match="own source.*: 1"):
        result = fr.estimate_direct(
            np.column_stack([target, source]), fr.Coupling(source, 0.8), frame_rate=10, **KNOWN
        )
    np.testing.assert_allclose(result.spike_filter[:, 0], true, atol=0.1)
    assert result.spike_filter[:, 1].isnull().all()


def test_overrides_for_single_rois():
    dff = imaged(np.full((600, 2), 2.0), 10, noise=0.02)[0]
    result = fr.estimate_direct(
        dff, fr.Conditions(np.zeros(600)), frame_rate=10, amplitude={1: 0.1}
    )
    assert result.amplitude.values == pytest.approx([0.2, 0.1], rel=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fr.Conditions(np.zeros(101)), "101 values, but the recording has 100 frames"),
        (lambda: fr.Conditions(np.arange(100.0)), "looks continuous"),
        (lambda: fr.Conditions([None] * 100), "blank in every frame"),
        (lambda: fr.Trials([1000, 2000], 1), "outside the recording"),
        (lambda: fr.Trials([0, 0, 1], 1), "not a value for each frame"),
        (lambda: fr.VonMises(np.arange(100) % 8 * np.pi / 4), "radians"),
        (lambda: fr.Covariates(np.ones(100)), "constant"),
        (lambda: np.zeros(100), "Wrap it"),
    ],
)
def test_bad_designs_are_named(make, message):
    with pytest.raises(fr.InputError, match=message):
        fr.estimate_direct(imaged(np.ones(100), 10)[0], make(), frame_rate=10)
