import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.simulate.cells import fluorescence

KNOWN = {"frame_rate": 10, "tau": 0.5, "amplitude": 0.2, "noise": 0.08, "dff_baseline": 0}
TIME = np.arange(4000) / 10


def imaged(rates):
    return fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.2, noise=0.08)[0]


def shuttle(time):
    """100 cm out and back at 20 cm/s, with a rest of 5 s at either end."""
    return np.interp(time % 20, [0, 5, 10, 15, 20], [0, 100, 100, 0, 0])


def test_a_field_on_a_track_leaves_out_the_firing_at_rest():
    position = shuttle(TIME)
    at_rest = np.abs(TIME % 10 - 7.5) < 2
    dff = imaged(np.where((position >= 50) & (position < 75), 12, 0) + 6 * at_rest)
    result = fr.estimate_direct(dff, fr.PlaceField(position, bins=4), smoothness=0, **KNOWN)
    np.testing.assert_allclose(result.rate, [0, 0, 12, 0], atol=0.8)
    np.testing.assert_allclose(result.occupancy[1:3], 50, atol=2.1)
    assert result.preferred == 62.5
    assert result.attrs["min_speed"] == pytest.approx(4)
    assert result.baseline == pytest.approx(5, abs=0.6)
    assert result.p_value < 1e-4
    # A cell that fires only in a share s of the time carries log₂(1/s) bits a spike.
    share = (result.occupancy[2] / result.occupancy.sum()).item()
    assert result.spatial_information == pytest.approx(-np.log2(share), abs=0.15)
    assert result.information_rate == pytest.approx(-np.log2(share) * 12 * share, rel=0.12)

    everything = fr.estimate_direct(dff, fr.PlaceField(position, bins=4, min_speed=0), **KNOWN)
    assert everything.rate[0] > 2.5
    assert everything.occupancy.sum() == pytest.approx(400)


def test_position_on_its_own_clock_equals_a_value_for_each_frame():
    dff = imaged(1 + shuttle(TIME) / 10)
    own_time = np.arange(-50, 20_050) / 50
    array = xr.DataArray(shuttle(own_time), {"time": own_time}, "time", attrs={"units": "cm"})
    table = pd.DataFrame({"time": own_time, "x": shuttle(own_time)})
    expected = fr.estimate_direct(dff, fr.PlaceField(shuttle(TIME), bin_size=12.5), **KNOWN)
    for position in (table, array):
        found = fr.estimate_direct(dff, fr.PlaceField(position, bin_size=12.5), **KNOWN)
        np.testing.assert_allclose(found.rate, expected.rate, rtol=0.01)
    assert found.position.units == found.preferred.units == "cm"


def test_frames_in_which_tracking_was_lost_are_left_out_and_counted():
    own_time = np.delete(np.arange(20_000) / 50, slice(5001, 7500))
    position = xr.DataArray(shuttle(own_time), {"time": own_time}, "time")
    with pytest.warns(InputWarning, match="no value in 499 of 4000 frames"):
        result = fr.estimate_direct(
            imaged(TIME * 0 + 2), fr.PlaceField(position, min_speed=0), **KNOWN
        )
    assert result.occupancy.sum() == pytest.approx(350.1)


def test_a_belt_joins_its_ends():
    own_time = np.arange(0, 401, 0.33)
    position = xr.DataArray(own_time * 17 % 200, {"time": own_time}, "time")
    from_join = np.abs((TIME * 17 + 100) % 200 - 100)
    design = fr.PlaceField(position, track_length=200)
    result = fr.estimate_direct(imaged(np.where(from_join < 10, 15, 0.2)), design, **KNOWN)
    np.testing.assert_allclose(result.occupancy, 20, atol=0.5)
    assert np.flatnonzero(result.rate > 2).tolist() == [0, 19]


def test_an_arena_has_x_along_its_columns_and_no_rate_where_the_animal_never_was(tmp_path):
    x = 30 + 30 * np.sin(TIME * 0.71)
    y = 20 + 20 * np.sin(TIME * 0.43)
    x[(x < 10) & (y < 10)] = np.nan
    rates = np.nan_to_num(0.3 + 15 * np.exp(-((x - 45) ** 2 + (y - 15) ** 2) / 100))
    dff = np.column_stack([imaged(rates), np.zeros(len(x))])
    design = fr.PlaceField(np.column_stack([x, y]), bin_size=10, min_speed=0)
    with pytest.warns(InputWarning, match="constant"):
        fr.save(fr.estimate_direct(dff, design, **KNOWN), tmp_path / "place.zarr")
    result = fr.load(tmp_path / "place.zarr")
    assert result.rate.dims == ("position_y", "position_x", "roi")
    known = np.isfinite(x)
    seconds = (
        np.histogram2d(y[known], x[known], [np.arange(0, 41, 10), np.arange(0, 61, 10)])[0] / 10
    )
    np.testing.assert_allclose(result.occupancy, seconds, atol=0.21)
    assert np.argwhere(result.rate.isel(roi=0).isnull().values).tolist() == [[0, 0]]
    np.testing.assert_allclose(result.preferred_x, [45, np.nan], atol=0.01)
    np.testing.assert_allclose(result.preferred_y, [15, np.nan], atol=0.01)


@pytest.mark.parametrize(
    ("position", "options", "message"),
    [
        (np.zeros((4000, 3)), {}, "3 columns"),
        (np.ones(4000), {}, "never changes"),
        (shuttle(TIME)[1:], {}, "3999 values"),
        (shuttle(TIME), {"min_speed": 50}, "Lower min_speed"),
        (shuttle(TIME), {"bin_size": 0.001}, "larger bin_size"),
        (shuttle(TIME), {"track_length": 1000}, "one unit"),
        (pd.DataFrame({"time": TIME + 1000, "x": TIME}), {}, "one clock"),
        (pd.DataFrame({"time": -TIME, "x": TIME}), {}, "do not rise"),
    ],
)
def test_bad_positions_are_named(position, options, message):
    with pytest.raises(fr.InputError, match=message):
        fr.estimate_direct(imaged(TIME * 0 + 1), fr.PlaceField(position, **options), **KNOWN)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")
def test_a_real_place_cell_peaks_where_its_fluorescence_rises(data):
    folder = data / "recordings" / "place-cell" / "Linear_track_data"
    names = ("ca_trace", "ca_time", "behav_vec", "behav_time")
    trace, time, x, x_time = (loadmat(folder / f"{name}.mat")[name].ravel() for name in names)
    dff = xr.DataArray(trace, {"time": time}, "time")
    result = fr.estimate_direct(dff, fr.PlaceField(xr.DataArray(x, {"time": x_time}, "time")))
    steepest = np.argsort(trace[6:] - trace[:-6])[-300:] + 3
    assert result.preferred == pytest.approx(np.median(np.interp(time[steepest], x_time, x)), abs=8)
    assert result.p_value < 0.001
