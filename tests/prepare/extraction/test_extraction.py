import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy import ndimage, signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.core.rois import RoiSet

Y, X = np.indices((48, 64))
MASKS = np.array([np.hypot(Y - y, X - x) < 5 for y, x in [(14, 14), (14, 20), (32, 44)]])


def transients(frames, count, rng, chance=0.02):
    return signal.lfilter([1], [1, -0.85], rng.random((frames, count)) < chance, axis=0)


@pytest.fixture(scope="module")
def scene():
    """Two overlapping cells that fire and one that does not, in neuropil; and their ΔF/F."""
    rng = np.random.default_rng(0)
    dff = transients(600, 3, rng) * [1, 1, 0]
    bodies = ndimage.gaussian_filter(MASKS * 1.0, (0, 0.8, 0.8))
    glow = 1 + 0.4 * transients(600, 1, rng, 0.05)[..., None]
    neuropil = glow * (10 + X / 4) * (1 - 0.3 * bodies.max(axis=0))
    return rng.poisson(neuropil + np.tensordot(20 * (1 + dff), bodies, 1)), dff


def auto(movie, rois=MASKS):
    return fr.extract_traces(movie, rois, frame_rate=10, neuropil="auto")


def correlation(a, b):
    return np.corrcoef(a, b)[0, 1]


def test_neuropil_and_neighbours_are_removed(scene):
    movie, dff = scene
    traces = auto(movie)
    for cell in (0, 1):
        assert correlation(traces.raw[:, cell], dff[:, cell]) < 0.92
        assert correlation(traces[:, cell], dff[:, cell]) > 0.98
    assert traces[:, 2].std() < traces.raw[:, 2].std() / 3
    np.testing.assert_allclose(traces.raw, fr.extract_traces(movie, MASKS))
    np.testing.assert_allclose(traces, traces.raw - traces.removed)
    assert np.isfinite(fr.dff(traces)).all() and traces.attrs["neuropil"] == "auto"


def test_a_neighbour_that_nobody_drew_is_removed_too(scene):
    movie, dff = scene
    assert correlation(auto(movie, MASKS[0])[:, 0], dff[:, 0]) > 0.97


@pytest.mark.parametrize("radius", [2.5, 9])
def test_a_badly_drawn_roi_keeps_its_cell(scene, radius):
    movie, dff = scene
    rois = np.array([np.hypot(Y - 14, X - 12) < radius, MASKS[1]])
    assert correlation(auto(movie, rois)[:, 0], dff[:, 0]) > 0.93


def test_a_cell_that_fires_with_the_neuropil_keeps_its_transients():
    rng = np.random.default_rng(1)
    dff = transients(600, 1, rng)[..., None]
    movie = rng.poisson(20 * (1 + 0.2 * dff) + 20 * (1 + dff) * MASKS[2])
    slope = np.polyfit(dff.ravel(), auto(movie, MASKS[2])[:, 0], 1)[0]
    assert slope == pytest.approx(20, rel=0.15)


def test_gain_offset_and_blocks_change_nothing(scene):
    movie, _ = scene
    other = auto(da.from_array(3 * movie + 1000, (37, 20, -1)))
    np.testing.assert_allclose((other - 1000) / 3, auto(movie), rtol=0.01)


@pytest.mark.slow
def test_missing_pixels_frames_and_rois(scene):
    movie = scene[0].astype(float)
    whole = auto(movie)
    movie[100:120, :11] = np.nan
    movie[300] = np.nan
    movie[:, MASKS[2]] = np.nan
    traces = auto(movie)
    assert np.flatnonzero(np.isnan(traces[:, 0])).tolist() == [300]
    assert np.isnan(traces[:, 2]).all()
    np.testing.assert_allclose(traces[100:120, 0], whole[100:120, 0], rtol=0.12)


def test_pixel_weights_count_in_auto_alone(scene):
    movie, dff = scene
    box = np.flatnonzero((abs(Y - 14) < 6) & (abs(X - 17) < 9))  # both cells
    for cell in (0, 1):
        weights = MASKS[cell].flat[box] * (1.0 - MASKS[1 - cell].flat[box])
        masks = RoiSet(Y.shape, ["a"], [box], weights=[weights]).masks()
        trace = auto(movie, masks)[:, 0]
        assert correlation(trace, dff[:, cell]) > 0.9
        plain = fr.extract_traces(movie, masks)[:, 0]
        np.testing.assert_allclose(plain, movie.reshape(600, -1)[:, box].mean(axis=1))


@pytest.mark.parametrize("movie", [np.full((20, 48, 64), 7), np.full((1, 48, 64), 7.0)])
def test_a_movie_in_which_nothing_changes(movie):
    np.testing.assert_allclose(auto(movie), 7)


@pytest.mark.parametrize("neuropil", [0, 0.7, "auto"])
def test_a_volume_gives_what_its_planes_give(scene, neuropil):
    planes = [scene[0][:100], scene[0][100:200]]
    volume = np.stack(planes, axis=1)
    rois = xr.DataArray(MASKS, {"plane": ("roi", [1, 0, 1])}, ("roi", "y", "x"))
    traces = fr.extract_traces(volume, rois, neuropil=neuropil)
    assert traces.plane.values.tolist() == [1, 0, 1]
    alone = fr.extract_traces(planes[1], MASKS[[0, 2]], neuropil=neuropil)
    np.testing.assert_allclose(traces[:, [0, 2]], alone)


def test_rois_and_planes_that_do_not_fit():
    volume = xr.DataArray(np.ones((5, 2, *Y.shape)), {"plane": [0, 1]}, ("time", "plane", "y", "x"))
    assert fr.extract_traces(volume, MASKS[0]).roi.values.tolist() == ["0-1", "1-1"]
    rois = xr.DataArray(MASKS, {"plane": ("roi", [1, 0, 1])}, ("roi", "y", "x"))
    with pytest.warns(InputWarning, match="left out: 1"):
        assert fr.extract_traces(fr.select(volume, plane=1), rois).roi.values.tolist() == [0, 2]
    with pytest.raises(fr.InputError, match="does not say which"):
        fr.extract_traces(volume.values[:, 0], rois)
    with pytest.raises(fr.InputError, match='"auto", or a number'):
        fr.extract_traces(volume, rois, neuropil="yes")


def test_times_stay_when_the_same_rate_is_given():
    time = np.append(np.arange(10, 20), np.arange(500, 510)) / 10
    movie = xr.DataArray(np.ones((20, 4, 4)), {"time": time}, ("time", "y", "x"))
    traces = fr.extract_traces(movie, np.ones((4, 4), int), frame_rate=10)
    np.testing.assert_array_equal(traces.time, time)


@pytest.mark.parametrize("rigid", [True, False])
def test_saturation_is_still_reported_after_motion_correction(rigid):
    rng = np.random.default_rng(0)
    image = 100 + 6000 * MASKS[2] + 1500 * MASKS[0]
    movie = np.array([np.roll(image, shift, (0, 1)) for shift in rng.integers(-3, 4, (30, 2))])
    steady = fr.correct_motion(rng.poisson(movie).clip(0, 4095).astype(np.uint16), rigid=rigid)
    with pytest.warns(InputWarning, match="saturated pixels.*: 2"):
        assert fr.extract_traces(steady, MASKS).saturated.values.tolist() == [False, False, True]


@pytest.mark.slow
def test_real_cells_keep_a_baseline_and_share_less(recordings):
    movie = fr.read_movie(recordings / "cells-labelled" / "movie.tif", frame_rate=7)
    masks = tifffile.imread(recordings / "cells-labelled" / "masks.tif") > 0
    traces = fr.extract_traces(movie, masks, neuropil="auto")
    assert (traces.quantile(0.02, "time") > 0.2 * traces.raw.quantile(0.02, "time")).all()
    assert np.median(np.corrcoef(traces.T)) < np.median(np.corrcoef(traces.raw.T)) / 2
