"""Stimuli meet the frames by time, whatever was paused, dropped or cut."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.direct.model import Acquisition
from napari_firing_rates.simulate.cells import fluorescence

KNOWN = {"tau": 0.5, "amplitude": 0.2, "noise": 0.08, "dff_baseline": 0, "method": "markov"}
PAUSED = np.append(np.arange(300), 1300 + np.arange(300)) / 10  # nothing from 30 to 130 s


def traces(time, **coords):
    rng = np.random.default_rng(0)
    dff, _ = fluorescence(np.full(len(time), 3.0), 10, rng, amplitude=0.2, noise=0.08)
    return xr.DataArray(dff, {"time": time, **coords}, "time")


def paused():
    return traces(PAUSED, trial=("time", np.repeat([0, 1], 300)))


def table(onsets, duration=2.0):
    return pd.DataFrame({"onset": onsets, "duration": duration, "value": 1})


def groups(design, time):
    """Each frame's parameter, which for these designs is its group; the last is the blank."""
    return design._bind(Acquisition(time, 10, np.arange(len(time)) == 0)).matrix.indices


@pytest.mark.parametrize(
    "make", [lambda onsets: fr.Trials(onsets, 2), lambda onsets: fr.Conditions(table(onsets))]
)
def test_events_in_a_pause_are_left_out_and_counted(make):
    seen = [10.0, 20.0, 140.0, 150.0]
    expected = fr.estimate_direct(paused(), make(seen), **KNOWN)
    with pytest.warns(InputWarning, match="2 of 6 .* in a pause"):
        logged = fr.estimate_direct(paused(), make([*seen, 60.0, 127.9]), **KNOWN)
    np.testing.assert_array_equal(logged.rate, expected.rate)
    assert logged.event_onset.values.tolist() == seen
    assert "in a pause" in logged.attrs["warnings"][0]


def test_lags_go_by_time_across_a_pause_and_a_dropped_frame():
    time = np.delete(PAUSED, 103)
    lag = dict(zip(time.round(1), groups(fr.Trials([10, 29.5, 129], 2), time), strict=True))
    blank = 20
    assert [lag[t] for t in (10.2, 10.4, 11.9, 12.0)] == [2, 4, 19, blank]
    assert [lag[t] for t in (29.9, 130.0, 130.9, 131.0)] == [4, 10, 19, blank]


def test_a_delay_does_not_reach_across_a_pause():
    found = groups(fr.Conditions(np.ones(600), delay=0.3), PAUSED)
    assert np.flatnonzero(found).tolist() == [0, 1, 2, 300, 301, 302]


def test_a_flash_shorter_than_a_frame_gets_the_nearest_frame():
    found = groups(fr.Conditions(table([1.01, 2.06], duration=0.01)), PAUSED)
    assert np.flatnonzero(found == 0).tolist() == [10, 21]


def test_coupling_looks_back_by_time():
    time = np.delete(np.arange(101) / 10, 50)
    recording = Acquisition(time, 10, np.arange(100) == 0)
    past = fr.Coupling(time, 0.2)._past(np.array([0.1, 0.2]), recording)
    np.testing.assert_allclose(past[49:53], [[4.8, 4.7], [np.nan, 4.9], [5.1, np.nan], [5.2, 5.1]])


def test_a_clock_that_starts_late_is_named_unless_the_traces_were_cut():
    time = 2 + np.arange(300) / 10
    design = fr.Trials([5, 15], 1)
    for late in (traces(time), traces(time, frame=("time", np.arange(300)))):
        with pytest.warns(InputWarning, match="starts at 2 s"):
            fr.estimate_direct(late, design, **KNOWN)
    cut = traces(time, frame=("time", 20 + np.arange(300)))
    assert "warnings" not in fr.estimate_direct(cut, design, **KNOWN).attrs
    per_frame = fr.Conditions(np.arange(300) // 50)
    assert "warnings" not in fr.estimate_direct(traces(time), per_frame, **KNOWN).attrs


def test_missing_frames_are_nan_in_every_output_over_time():
    dff = traces(np.arange(300) / 10)
    dff[40:45] = np.nan
    result = fr.estimate_direct(dff, fr.Covariates(np.sin(np.arange(300))), **KNOWN)
    for name in ("rate", "lower", "upper", "fitted_rate", "dff_baseline"):
        assert np.flatnonzero(result[name].isnull()).tolist() == list(range(40, 45))


def test_covariates_on_their_own_clock_are_interpolated():
    dff = traces(np.arange(300) / 10)
    own_time = np.arange(-1, 31, 0.013)
    speed = xr.DataArray(np.sin(own_time), {"time": own_time}, "time", name="speed")
    found = fr.estimate_direct(dff, fr.Covariates(speed, delay=0.5), **KNOWN)
    expected = fr.estimate_direct(dff, fr.Covariates(np.sin(dff.time.values - 0.5)), **KNOWN)
    assert found.weight.sel(covariate="speed") == pytest.approx(expected.weight.item(), abs=1e-3)
    assert found.attrs["estimate"] == "weight"


def test_a_value_for_each_frame_with_other_times_is_named():
    dff = traces(np.arange(300) / 10)
    speed = xr.DataArray(np.sin(np.arange(300)), {"time": dff.time + 3}, "time")
    with pytest.warns(InputWarning, match="by up to 3 s"):
        fr.estimate_direct(dff, fr.Covariates(speed), **KNOWN)


def test_a_result_keeps_its_events_and_the_name_of_the_stimulus(tmp_path):
    labels = pd.Series(np.repeat([np.nan, 0.5, 1.0, np.nan, 0.5, np.nan], 50))
    labels.attrs = {"name": "contrast", "units": "%"}
    result = fr.estimate_direct(traces(np.arange(300) / 10), fr.Conditions(labels), **KNOWN)
    fr.save(result, tmp_path / "result.zarr")
    result = fr.load(tmp_path / "result.zarr")
    assert result.condition.attrs == {"long_name": "contrast", "units": "%"}
    np.testing.assert_allclose(result.event_onset, [5, 10, 20])
    np.testing.assert_allclose(result.event_duration, 5)
    np.testing.assert_array_equal(result.event_value, [0.5, 1, 0.5])
