import numpy as np
import pytest
import xarray as xr
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.simulate.widefield import interleaved_frames


@pytest.fixture(scope="module")
def recording():
    rng = np.random.default_rng(0)
    calcium = signal.lfilter([0.05], [1, -0.9], rng.random(1200) < 0.03)
    return interleaved_frames(
        np.tile(calcium[:, None, None], (1, 6, 6)), np.ones((6, 6), bool), 10, rng
    ), calcium


def error(dff, calcium):
    return np.nanstd(dff.values.mean(axis=(1, 2)) - calcium[: len(dff)])


@pytest.mark.parametrize(
    ("start", "stop", "first"), [(0, 2400, 0), (0, 2399, 0), (1, 2400, 1), (1, 2399, 1)]
)
def test_blood_is_removed_whichever_light_is_first_or_last(recording, start, stop, first):
    frames, calcium = recording[0], recording[1][first:]
    corrected = fr.correct_haemodynamics(frames[start:stop], frame_rate=20)
    assert (corrected.calcium_frame, corrected.frame_rate, len(corrected)) == (
        first,
        10,
        len(calcium),
    )
    assert corrected.time[0] == first / 20
    assert error(corrected, calcium) < 0.3 * error(
        fr.dff(frames[2 * first :: 2], frame_rate=10), calcium
    )


def test_two_channels_give_the_same(recording):
    split = fr.correct_haemodynamics(recording[0].reshape(-1, 2, 6, 6), frame_rate=10)
    np.testing.assert_array_equal(split, fr.correct_haemodynamics(recording[0], frame_rate=20))


@pytest.mark.parametrize("lost", [1000, 1001])
def test_a_lost_frame_is_reported_and_swaps_nothing(recording, lost):
    frames, calcium = recording
    with pytest.warns(InputWarning, match=f"swap at frame {lost},"):
        corrected = fr.correct_haemodynamics(np.delete(frames, lost, axis=0), frame_rate=20)
    assert np.flatnonzero(corrected.isnull().any(["y", "x"])).tolist() == (
        [500] if lost == 1000 else []
    )
    assert error(corrected, calcium) < 1.1 * error(
        fr.correct_haemodynamics(frames, frame_rate=20), calcium
    )


def test_the_half_frame_offset_is_allowed_for():
    blood = 0.02 * np.sin(2 * np.pi * np.arange(2000) / 16)
    frames = ((1 + blood) * np.resize([1000, 600], 2000))[:, None, None]
    # Without it, the lag of 1/16 of a cycle would leave 38% of the blood's signal.
    assert fr.correct_haemodynamics(frames, frame_rate=20, calcium=0)[5:].std() < 0.03 * blood.std()


def alternating(time, lights, **coords):
    frames = np.where(lights, 600.0, 1000.0)[:, None, None]
    frames = frames + np.random.default_rng(0).normal(0, 3, (len(time), 3, 3))
    along_time = {name: ("time", values) for name, values in coords.items()}
    return xr.DataArray(frames, {"time": time} | along_time, ("time", "y", "x"))


@pytest.mark.parametrize("length", [400, 401])
def test_trials_keep_their_times_and_may_each_start_with_blue(length):
    within = np.tile(np.arange(length), 2)
    trial = np.repeat([0, 1], length)
    movie = alternating(120 * trial + within / 20, within % 2, trial=trial)
    corrected = fr.correct_haemodynamics(movie, calcium=0)
    np.testing.assert_array_equal(corrected.frame, np.flatnonzero(within % 2 == 0))
    np.testing.assert_array_equal(corrected.time, movie.time[within % 2 == 0])
    assert np.abs(corrected.values).max() < 0.02


def test_a_slice_keeps_its_times_and_frames():
    movie = alternating(np.arange(600) / 20, np.arange(600) % 2)
    corrected = fr.correct_haemodynamics(fr.select(movie, frames=(101, 500)), calcium=1)
    np.testing.assert_array_equal(corrected.frame, np.arange(102, 500, 2))
    np.testing.assert_array_equal(corrected.time, movie.time[102:500:2])


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.filterwarnings("ignore:.*gaps in time")
def test_frames_after_a_lost_one_keep_their_true_times(stamped):
    exposures = np.delete(np.arange(600), 300)
    movie = alternating((exposures if stamped else np.arange(599)) / 20, exposures % 2)
    with pytest.warns(InputWarning, match="swap at frame 300"):
        corrected = fr.correct_haemodynamics(movie, calcium=0)
    np.testing.assert_allclose(corrected.time, np.arange(300) / 10)
    assert corrected.frame[151] == 301
