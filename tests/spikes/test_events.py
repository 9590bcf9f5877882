"""Events are where the spikes are, and never cross a break."""

import numpy as np
import pytest
import xarray as xr

import napari_firing_rates as fr
from napari_firing_rates.spikes.events import event_rate, events_of_rois


def rate_with(spikes, frame_rate=30, frames=300):
    """A rate that holds so many expected spikes in each of some frames."""
    rate = np.zeros(frames)
    rate[list(spikes)] = frame_rate * np.array(list(spikes.values()))
    return xr.DataArray(rate, {"time": np.arange(frames) / frame_rate}, "time")


def events_in(rate):
    (events,) = events_of_rois(rate)
    return events


def test_a_spike_and_a_burst_are_an_event_each_and_a_fraction_of_a_spike_is_none():
    events = events_in(rate_with({0: 1, 90: 1, 93: 2, 96: 1, 200: 0.4, 299: 1}))
    np.testing.assert_allclose(events.onset * 30, [0, 90, 299])
    np.testing.assert_allclose(events.duration * 30, [1, 7, 1])
    np.testing.assert_allclose(events.expected_spikes, [1, 4, 1])
    assert events.per_second == pytest.approx(0.3)


@pytest.mark.parametrize("frame_rate", [2, 7.5, 30, 500])
def test_the_frame_rate_does_not_change_the_events(frame_rate):
    spikes = {round(4 * frame_rate): 1, round(8 * frame_rate): 3}
    events = events_in(rate_with(spikes, frame_rate, round(10 * frame_rate)))
    np.testing.assert_allclose([events.onset, events.expected_spikes], [[4, 8], [1, 3]])


def test_a_low_steady_rate_is_no_event():
    events = events_in(rate_with({0: 0}) + 0.5)
    assert len(events.onset) == 0 and events.per_second == 0


BREAKS = {
    "trial": lambda rate: rate.assign_coords(trial=("time", (rate.time > 100.5 / 30).data * 1)),
    "missing frame": lambda rate: rate.where(np.arange(300) != 101),
    "lost frame": lambda rate: rate.drop_isel(time=101),
}


@pytest.mark.parametrize("broken", BREAKS.values(), ids=BREAKS)
def test_no_event_crosses_a_break(broken):
    burst = rate_with({100: 1, 102: 2})
    assert events_in(burst).expected_spikes.tolist() == [3]
    events = events_in(broken(burst))
    np.testing.assert_allclose([events.onset * 30, events.expected_spikes], [[100, 102], [1, 2]])


@pytest.mark.parametrize("broken", BREAKS.values(), ids=BREAKS)
def test_no_smoothing_crosses_a_break(broken):
    steady = rate_with(dict.fromkeys(range(102, 300), 0.9 / 30))
    events = events_in(broken(steady + rate_with({100: 500})))
    np.testing.assert_allclose(events.expected_spikes, [500])


def test_the_event_rate_is_of_the_time_that_has_a_rate():
    rate = rate_with({30: 1})
    paused = rate.assign_coords(time=rate.time + 100 * (rate.time >= 5))
    rois = xr.concat([paused, paused.where(paused.time < 5), paused * np.nan], "roi")
    np.testing.assert_allclose(event_rate(rois), [0.1, 0.2, np.nan])


def test_the_clocks_zero_moves_only_the_onsets():
    rate = rate_with({30: 1, 90: 1, 93: 2})
    first = events_in(rate)
    later = events_in(rate.assign_coords(time=rate.time + 1.7e9).chunk(time=7))
    np.testing.assert_allclose(later.onset - 1.7e9, first.onset, atol=1e-6)
    np.testing.assert_allclose(later[1:3], first[1:3], rtol=1e-6)


def test_clear_transients_are_found_at_their_times():
    time = np.arange(1800) / 30
    onsets = np.arange(5, 60, 7)
    dff = sum(0.6 * np.exp(-(time - onset).clip(0) / 0.5) * (time >= onset) for onset in onsets)
    dff += np.random.default_rng(0).normal(0, 0.02, len(time))
    result = fr.infer_spikes(dff, frame_rate=30)
    np.testing.assert_allclose(events_in(result.rate).onset, onsets, atol=0.15)
    assert result.event_rate.item() == pytest.approx(8 / 60)
    assert result.event_rate.units == "events/s"
    assert "event_rate" not in fr.infer_spikes(dff, frame_rate=30, model="deconvolution")
