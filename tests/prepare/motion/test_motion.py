import dask.array as da
import numpy as np
import pytest
from helpers import moving_cells
from scipy import ndimage

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.prepare.motion.correct import compare_motion
from napari_firing_rates.prepare.motion.nonrigid import warped
from napari_firing_rates.simulate.cells import two_photon


def test_known_shifts_are_found_and_undone_lazily():
    movie, shifts = moving_cells(120, 128, np.random.default_rng(0))
    steady = fr.correct_motion(da.from_array(movie, (25, -1, -1)))
    found = np.column_stack([steady.shift_y, steady.shift_x])
    residual = found - shifts
    assert np.sqrt(np.mean(np.sum((residual - residual.mean(axis=0)) ** 2, axis=1))) < 0.2
    assert isinstance(steady.data, da.Array) and not steady.bad_frame.any()
    expected = ndimage.shift(movie[70].astype(float), -found[70], order=1, cval=np.nan)
    np.testing.assert_allclose(steady[70], expected, atol=1e-4)


def test_bad_frames_are_flagged():
    movie, _ = moving_cells(60, 96, np.random.default_rng(1))
    movie[7], movie[30] = np.random.default_rng(2).poisson(8, (96, 96)), 0
    with pytest.warns(InputWarning, match="2 of 60 frames"):
        assert np.flatnonzero(fr.correct_motion(movie).bad_frame).tolist() == [7, 30]


@pytest.mark.slow
def test_summary_images_match_numpy():
    rng = np.random.default_rng(0)
    movie = 100 + ndimage.uniform_filter(rng.normal(size=(200, 5, 6)), (1, 2, 2))
    images = fr.summary_images(da.from_array(movie, (30, -1, -1)))
    np.testing.assert_allclose(images["mean"], movie.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(images["maximum"], movie.max(axis=0), rtol=1e-6)
    pairs = np.corrcoef(movie.reshape(200, -1).T).reshape(5, 6, 5, 6)
    for y, x in np.ndindex(5, 6):
        around = pairs[y, x, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
        assert images["correlation"][y, x] == pytest.approx(
            (around.sum() - 1) / (around.size - 1), abs=1e-5
        )


@pytest.mark.parametrize("edge", [1, 40])
def test_fixed_lighting_does_not_pin_the_shifts(edge):
    rng = np.random.default_rng(0)
    y, x = np.indices((96, 96)) - 48
    cells = ndimage.gaussian_filter((rng.random(y.shape) < 0.006) * 6.0, 2.5, mode="wrap")
    shifts = rng.integers(-4, 5, (60, 2))
    light = 150 / (1 + np.exp((np.hypot(y, x) - 42) / edge))
    movie = light * np.array([np.roll(1 + cells, shift, (0, 1)) for shift in shifts])
    steady = fr.correct_motion(rng.normal(movie, 1.5))
    residual = np.column_stack([steady.shift_y, steady.shift_x]) - shifts
    assert np.hypot(*residual.std(axis=0)) < 0.2


@pytest.mark.slow
def test_cells_that_fire_in_turn_are_not_taken_for_motion():
    sample = two_photon(15, np.random.default_rng(0))
    for rigid in (True, False):
        steady = fr.correct_motion(sample.frames[:400], rigid=rigid)
        assert np.hypot(steady.shift_y, steady.shift_x).max() < 0.3


def test_warping_matches_scipy():
    rng = np.random.default_rng(0)
    frames = rng.random((1, 31, 47), np.float32)
    field = rng.normal(0, 3, (2, 3, 4)).astype(np.float32)
    places = np.indices((31, 47))
    among_nodes = (places + 0.5) * np.reshape([2 / 31, 3 / 47], (2, 1, 1))
    shifts = [ndimage.map_coordinates(axis, among_nodes, order=1) for axis in field]
    expected = ndimage.map_coordinates(frames[0], places + shifts, order=1, cval=np.nan)
    np.testing.assert_allclose(warped(frames, field[None])[0], expected, atol=1e-4)


def test_small_motion_keeps_its_size():
    rng = np.random.default_rng(0)
    scene = 100 + 100 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3, mode="wrap")
    shifts = rng.integers(-1, 2, 60)
    steady = fr.correct_motion(rng.normal([np.roll(scene, shift, 1) for shift in shifts], 3))
    assert np.polyfit(shifts, steady.shift_x, 1)[0] == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_a_shear_is_undone_lazily():
    rng = np.random.default_rng(0)
    scene = 100 + 150 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 2)
    y, x = np.indices(scene.shape)
    slopes = np.linspace(-0.1, 0.1, 41)
    movie = np.array(
        [ndimage.map_coordinates(scene, [y, x - s * (y - 47.5)], mode="mirror") for s in slopes]
    )

    def pixels_left(frames):
        """From how much the frames differ, against what a shift of one pixel makes them differ."""
        inner = np.asarray(frames)[:, 8:-8, 8:-8]
        return np.nanstd(inner - inner[20]) / np.diff(inner[20]).std()

    steady = fr.correct_motion(da.from_array(movie, (7, -1, -1)), rigid=False)
    assert isinstance(steady.data, da.Array)
    assert pixels_left(steady) < 0.1 and pixels_left(fr.correct_motion(movie)) > 1


@pytest.mark.parametrize("rigid", [True, False])
def test_each_plane_of_a_volume_gets_its_own_shifts(rigid):
    planes = [moving_cells(20, 64, np.random.default_rng(seed), photons=30)[0] for seed in (0, 1)]
    volume = np.stack(planes, axis=1)
    steady = fr.correct_motion(volume, rigid=rigid)
    alone = fr.correct_motion(planes[1], rigid=rigid)
    np.testing.assert_allclose(steady[:, 1], alone, atol=1e-3)
    traces = fr.extract_traces(steady, np.ones((64, 64), int))
    np.testing.assert_allclose(traces.shift_x[:, 1], alone.shift_x, atol=1e-4)
    means = compare_motion(volume, steady)
    np.testing.assert_allclose(means.mean_before, volume.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(means.mean_after, steady.mean("time"), rtol=1e-5)
    images = fr.summary_images(volume)
    np.testing.assert_allclose(
        images["correlation"][1], fr.summary_images(planes[1])["correlation"]
    )


@pytest.mark.filterwarnings("ignore:.*moved over 0 pixels")
@pytest.mark.parametrize("shape", [(1, 40, 40), (30, 3, 5), (30, 40, 40)])
def test_a_movie_with_nothing_to_follow_is_left_in_place(shape):
    steady = fr.correct_motion(np.full(shape, 5.0), rigid=False)
    assert not steady.shift_y.any() and np.nanmax(abs(steady - 5)) == 0
