import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning

rng = np.random.default_rng


def counted(array, frames):
    """A lazy array, and the list of the blocks that have been read from it."""
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    return da.from_array(array, (frames, *array.shape[1:])).map_blocks(read, meta=array), reads


def test_overlapping_rois_in_one_pass():
    movie = rng(0).integers(-100, 100, (40, 12, 12)).astype(np.int16)
    masks = np.zeros((3, 12, 12), bool)
    masks[0, 1:8, 1:8] = masks[1, 3:5, 3:5] = masks[2, 10, 11] = (
        True  # the second lies in the first
    )
    lazy, reads = counted(movie, 10)
    traces = fr.extract_traces(lazy, masks, frame_rate=4)
    np.testing.assert_allclose(traces.T, [movie[:, mask].mean(axis=1) for mask in masks])
    assert sorted(reads) == [0, 1, 2, 3] and traces.dims == ("time", "roi") and traces.time[4] == 1


def test_neuropil_comes_from_nearby_and_from_no_roi():
    labels = np.zeros((60, 60), int)
    labels[10:15, 10:15], labels[10:15, 18:22] = 5, 9
    glow = np.arange(20.0)[:, None, None]
    movie = np.where(labels == 9, 1e6, glow + 100 * (labels == 5))
    movie[:, 40:] = 1e6
    np.testing.assert_allclose(
        fr.extract_traces(movie, labels, neuropil=0.7).sel(roi=5), 100 + 0.3 * glow.ravel()
    )


def test_bad_pixels_are_flagged_or_left_out():
    movie, labels = np.full((12, 2, 4), 100, np.uint16), np.array([[1, 1, 2, 2]] * 2)
    movie[3:8, 0, 0] = 65_535
    with pytest.warns(InputWarning, match="saturated pixels.*: 1"):
        assert fr.extract_traces(movie, labels).saturated.values.tolist() == [True, False]
    holed = np.where(movie > 100, np.nan, movie)
    np.testing.assert_array_equal(fr.extract_traces(holed, labels), 100)


@pytest.mark.parametrize("frame_rate", [2, 30])
def test_the_baseline_follows_bleaching_to_both_ends(frame_rate):
    time = np.arange(600 * frame_rate) / frame_rate
    true = np.exp(-(time % 13) / 0.7) * (time > 5)
    raw = 500 * np.exp(-time / 500) * (1 + true + rng(0).normal(0, 0.002, len(time)))
    assert np.abs(fr.dff(raw, frame_rate=frame_rate) - true).max() < 0.02


def test_the_baseline_is_the_quantile_regression_line():
    time = np.arange(60.0)
    raw = 100 - 0.3 * time + rng(1).exponential(10, 60)
    line = np.column_stack([np.ones(60), time])
    costs = np.r_[0, 0, np.full(60, 0.1), np.full(60, 0.9)]
    best = optimize.linprog(
        costs,
        A_eq=np.hstack([line, np.eye(60), -np.eye(60)]),
        b_eq=raw,
        bounds=[(None, None)] * 2 + [(0, None)] * 120,
    )
    np.testing.assert_allclose(raw / (1 + fr.dff(raw, frame_rate=1)), line @ best.x[:2], rtol=3e-3)


def test_movies_are_lazy_local_and_equal_to_their_traces():
    movie = rng(0).poisson(200, (3000, 3, 4)).astype(np.uint16)
    lazy, reads = counted(movie, 47)
    dff = fr.dff(lazy, frame_rate=5)
    assert sorted(reads) == list(range(64)) and dff.dtype == np.float32
    dff[1500].compute()
    assert reads[64:] == [1500 // 47]
    np.testing.assert_allclose(dff, fr.dff(movie, frame_rate=5), atol=1e-6)
    np.testing.assert_allclose(dff[:, 1, 2], fr.dff(movie[:, 1, 2], frame_rate=5), atol=1e-6)


def test_a_baseline_at_or_below_zero_is_flagged_and_an_offset_mends_it():
    raw = (rng(0).normal(0, 2, (300, 4)) + np.array([-50, 0.5, 0, 200])).astype(np.int16)
    raw[:, 2], raw[100, 0] = 0, 50
    with pytest.warns(InputWarning, match="ROIs: 0, 1, 2. Give the value recorded in the dark"):
        assert fr.dff(raw, frame_rate=10).isnull().all("time").values.tolist() == [
            True,
            True,
            True,
            False,
        ]
    assert fr.dff(raw, frame_rate=10, offset=-150)[100, 0] == pytest.approx(1, abs=0.03)


def test_missing_values_stay_where_they_are():
    raw = rng(0).normal(100, 1, (900, 2))
    raw[:3, 0], raw[400:500, 0], raw[700, 0] = np.nan, np.nan, np.inf
    dff = fr.dff(raw, frame_rate=10)
    np.testing.assert_array_equal(dff.isnull(), ~np.isfinite(raw))
    np.testing.assert_array_equal(dff[:, 1], fr.dff(raw[:, 1], frame_rate=10))


def test_the_frame_rate_is_never_guessed_or_stale():
    with pytest.raises(fr.InputError, match="stores no frame rate"):
        fr.dff(np.ones(50))
    with pytest.raises(fr.InputError, match="5 frames"):
        fr.dff(np.ones(5), frame_rate=1)
    for bad in (0, -1, np.nan, "30"):
        with pytest.raises(fr.InputError, match="frame_rate is"):
            fr.dff(np.ones(50), frame_rate=bad)
    traces = xr.DataArray(
        np.ones((2, 60)), {"time": np.arange(60) / 30}, ("roi", "time"), attrs={"frame_rate": 30}
    )
    assert fr.dff(traces[:, ::2]).frame_rate == 15


def test_select_masks_before_it_bins():
    movie = rng(0).uniform(1, 2, (12, 2, 5, 6))
    mask = np.ones((5, 6), bool)
    mask[:2, :2] = mask[0, 2] = False
    part = fr.select(movie, plane=1, frames=(2, 9), mask=mask, binning=2)
    assert (
        part.shape == (7, 3, 3)
        and part.x.values.tolist() == [0.5, 2.5, 4.5]
        and part[:, 0, 0].isnull().all()
    )
    np.testing.assert_allclose(part[0, 0, 1], movie[2, 1][[0, 1, 1], [3, 2, 3]].mean())
    np.testing.assert_allclose(part[0, 2, 0], movie[2, 1, 4, :2].mean())
    with pytest.raises(fr.InputError, match="between 0 and 12"):
        fr.select(movie, frames=(0, 13))


def test_a_selection_keeps_its_times_when_the_rate_comes_later():
    movie = rng(0).normal(100, 1, (300, 3, 3))
    dff = fr.dff(fr.select(fr.select(movie, frames=(60, 300)), frames=(40, None)), frame_rate=10)
    assert (dff.time[0], dff.frame[0], dff.first_frame) == (10, 100, 100)


def test_each_trial_has_the_baseline_that_it_has_alone():
    first, second = rng(0).normal(100, 1, (700, 2)), rng(1).normal(170, 1, (300, 2))
    trial = ("time", np.repeat([0, 1], [700, 300]))
    joined = xr.DataArray(np.vstack([first, second]), {"trial": trial}, ("time", "roi"))
    alone = [fr.dff(part, frame_rate=10) for part in (first, second)]
    np.testing.assert_allclose(fr.dff(joined, frame_rate=10), np.vstack(alone), atol=1e-9)


def test_a_cell_that_fires_throughout_a_short_trial_keeps_its_response():
    trial = np.arange(1000) // 50
    raw = xr.DataArray(
        rng(0).normal(100, 0.1, (1000, 5)), {"trial": ("time", trial)}, ("time", "roi")
    )
    raw[trial == 7, 0] += 50
    np.testing.assert_allclose(fr.dff(raw, frame_rate=10)[trial == 7, 0], 0.5, atol=0.01)


def test_the_baseline_follows_bleaching_through_gaps():
    time = np.arange(3000) / 10
    time = time[time % 40 < 22]
    raw = xr.DataArray(500 - time + rng(0).normal(0, 0.1, len(time)), {"time": time})
    with pytest.warns(InputWarning, match="gaps in time"):
        assert np.abs(fr.dff(raw)).max() < 0.003


@pytest.mark.parametrize("hold", [np.asarray, lambda raw: da.from_array(raw, 97)], ids=["np", "da"])
@pytest.mark.parametrize("offset", [0, 99.9])
@pytest.mark.parametrize("dtype", ["float64", "float32", "uint16"])
@pytest.mark.parametrize("frame_shape", [(100,), (10, 10)], ids=["traces", "movie"])
def test_constant_fluorescence_has_a_constant_dff(frame_shape, dtype, offset, hold):
    frame = rng(0).uniform(110, 20_000, frame_shape).astype(dtype)
    raw = np.repeat(frame[None], 777, axis=0)
    dff = fr.dff(hold(raw), frame_rate=7.3, offset=offset, leave_out="5-90").values
    kept = np.delete(dff, np.s_[5:91], axis=0)
    assert np.ptp(kept, axis=0).max() == 0
    assert np.abs(kept).max() < 1e-6


@pytest.mark.parametrize("units", ["dff", "arbitrary"])
def test_a_roi_that_is_constant_without_its_neuropil_has_no_rate(units):
    neuropil = rng(0).normal(100, 5, 600)
    raw = np.column_stack([np.full(600, 137.3), (61.7 + 0.7 * neuropil) - 0.7 * neuropil])
    assert np.ptp(raw[:, 1]) > 0
    dff = fr.dff(raw, frame_rate=15)
    with pytest.warns(InputWarning, match="constant.*: 0, 1"):
        result = fr.infer_spikes(dff, units=units, model="deconvolution")
    assert result.rate.isnull().all()
    assert result.p_value.isnull().all()


@pytest.mark.parametrize(("baseline", "height"), [(1e-20, 0.5), (137.3, 1e-9)])
def test_a_tiny_transient_is_not_taken_for_rounding(baseline, height):
    transient = np.zeros(600)
    transient[300:303] = height
    dff = fr.dff(baseline * (1 + transient), frame_rate=15, find_artefacts=False)
    np.testing.assert_allclose(dff, transient, atol=height / 1000)
