"""One movie gives one answer, however it is held, and whatever the detector's offset."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
from helpers import moving_cells
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from widefield.holdings import (
    COUNTS,
    FRACTIONS,
    Holding,
    assert_same,
    assert_same_variables,
    however_held,
    voiced,
)

import napari_firing_rates as fr

PLAIN = Holding("uint16")
OFFSETS = [100, 30_000]

Y, X = np.indices((48, 56))
CENTRES = [(14, 14), (14, 20), (32, 42), (34, 14), (12, 42)]
MASKS = np.array([np.hypot(Y - y, X - x) < 5 for y, x in CENTRES])


def firing_cells(masks, frames=200):
    """Cells that fire, in neuropil that flickers."""
    rng = np.random.default_rng(0)
    calcium = signal.lfilter([1], [1, -0.85], rng.random((frames, len(masks) + 1)) < 0.03, axis=0)
    bodies = ndimage.gaussian_filter(masks * 1.0, (0, 0.8, 0.8))
    neuropil = (1 + 0.4 * calcium[:, -1, None, None]) * (10 + X / 4)
    return rng.poisson(neuropil + np.tensordot(20 * (1 + calcium[:, :-1]), bodies, 1))


CELLS = firing_cells(MASKS)
MOVING = moving_cells(40, 64, np.random.default_rng(0), photons=30)[0]


@however_held(COUNTS, tile=17)
def test_select(holding):
    options = {"frames": (7, 60), "mask": MASKS.any(axis=0), "binning": 3}
    with holding.running():
        part = fr.select(holding.of(CELLS), **options).compute()
    expected = fr.select(PLAIN.of(CELLS), **options)
    assert_same(part, expected)
    np.testing.assert_allclose(part.time - holding.zero, expected.time, atol=1e-6)


@pytest.mark.slow
@however_held(COUNTS, tile=17)
def test_summary_images(holding):
    with holding.running():
        images = fr.summary_images(holding.of(CELLS))
    assert_same_variables(images, fr.summary_images(PLAIN.of(CELLS)))


@however_held(FRACTIONS, tile=3)
def test_summary_images_with_gaps_count_each_gap_as_the_pixels_mean(holding):
    movie = CELLS[:, 10:15, 10:16].astype(float)
    movie[np.random.default_rng(0).random(movie.shape) < 0.1] = np.nan
    movie[40:150] = movie[:, 0, 0] = movie[:70, 2, 3] = np.nan
    movie[:, 4, 5] = 0.1
    with holding.running():
        correlation = fr.summary_images(holding.of(movie))["correlation"]
    around = movie[:, 1:4, 1:4].reshape(len(movie), -1)
    pairs = np.corrcoef(np.nan_to_num(around - np.nanmean(around, axis=0)).T)
    assert correlation[2, 2] == pytest.approx((pairs[4].sum() - 1) / 8, abs=1e-6)
    assert np.argwhere(correlation.isnull().values).tolist() == [[0, 0], [4, 5]]


def test_the_correlation_image_of_a_large_frame_is_that_of_its_parts():
    movie = np.tile(CELLS, (1, 2, 2)).astype(np.float32)  # more pixels than are summed at once
    movie[np.random.default_rng(0).random(movie.shape) < 0.05] = np.nan
    movie[:70, 36:38, 60:70] = np.nan
    whole, part = (fr.summary_images(each)["correlation"] for each in (movie, movie[:, 30:42]))
    assert_same(whole[31:41], part[1:-1])


@pytest.mark.parametrize("offset", OFFSETS)
def test_an_offset_leaves_the_correlation_image(offset):
    raised, plain = (fr.summary_images(PLAIN.of(movie)) for movie in (CELLS + offset, CELLS))
    assert_same(raised["correlation"], plain["correlation"])


@cache
def steadied(rigid):
    return fr.correct_motion(PLAIN.of(MOVING), rigid=rigid)


def assert_same_shifts(steady, expected, pixels):
    for name in ("shift_y", "shift_x"):
        np.testing.assert_allclose(steady[name], expected[name], atol=pixels)
    np.testing.assert_array_equal(steady.bad_frame, expected.bad_frame)


@pytest.mark.slow
@pytest.mark.parametrize("rigid", [True, False])
@however_held(COUNTS, tile=40)
def test_correct_motion_and_compare_motion(rigid, holding):
    movie = holding.of(MOVING)
    with holding.running():
        steady = fr.correct_motion(movie, rigid=rigid)
        means = fr.compare_motion(movie, steady)
    assert_same_shifts(steady, steadied(rigid), pixels=1e-5)
    assert_same(steady, steadied(rigid))
    assert_same_variables(means, fr.compare_motion(PLAIN.of(MOVING), steadied(rigid)))


@pytest.mark.parametrize("rigid", [True, False])
@pytest.mark.parametrize("offset", OFFSETS)
def test_an_offset_leaves_the_shifts(rigid, offset):
    steady = fr.correct_motion(PLAIN.of(MOVING + offset), rigid=rigid)
    assert_same_shifts(steady, steadied(rigid), pixels=1e-3)


@cache
def found_cells():
    return fr.find_cells(PLAIN.of(CELLS), min_score=0.05)


def assert_same_cells(cells):
    expected = found_cells()
    assert len(expected) >= len(MASKS) - 1
    np.testing.assert_array_equal(cells, expected)
    assert_same(cells.score, expected.score, 1e-4)
    assert cells.attrs == expected.attrs


@however_held(COUNTS, tile=30)
def test_find_cells(holding):
    with holding.running():
        assert_same_cells(fr.find_cells(holding.of(CELLS), min_score=0.05))


@pytest.mark.parametrize("offset", OFFSETS)
def test_an_offset_leaves_the_cells(offset):
    assert_same_cells(fr.find_cells(PLAIN.of(CELLS + offset), min_score=0.05))


@cache
def extracted(neuropil):
    return fr.extract_traces(PLAIN.of(CELLS), MASKS[[0, 2, 3]], neuropil=neuropil)


@pytest.mark.parametrize("neuropil", [0, 0.7, "auto"])
@however_held(COUNTS, tile=30)
def test_extract_traces(neuropil, holding):
    with holding.running():
        traces = fr.extract_traces(holding.of(CELLS), MASKS[[0, 2, 3]], neuropil=neuropil)
    assert_same(traces, extracted(neuropil))


@pytest.mark.parametrize(("neuropil", "share_left"), [(0, 1), (0.7, 0.3), ("auto", 1)])
@pytest.mark.parametrize("offset", OFFSETS)
def test_an_offset_only_raises_the_traces(neuropil, share_left, offset):
    traces = fr.extract_traces(PLAIN.of(CELLS + offset), MASKS[[0, 2, 3]], neuropil=neuropil)
    assert_same(traces - share_left * offset, extracted(neuropil), 1e-4)


@pytest.mark.parametrize("neuropil", [0, 0.7, "auto"])
@settings(max_examples=4)
@given(order=st.permutations(range(5)))
def test_the_order_of_overlapping_rois(neuropil, order):
    # Three ROIs of one size lie on the first cell, and each can hide the others in a label image.
    centres = [(14, 14), (17, 11), (10, 12), (32, 42), (34, 14)]
    rois = np.array([np.hypot(Y - y, X - x) < 5 for y, x in centres])
    movie = PLAIN.of(CELLS)
    traces = fr.extract_traces(movie, rois[order], neuropil=neuropil)
    assert_same(traces, fr.extract_traces(movie, rois, neuropil=neuropil)[:, order])


def with_clipped_values(ceiling):
    """The first cell reaches the ceiling once in each of three frames, and the third just once."""
    movie = CELLS.copy()
    movie[[10, 90, 170], 14, 12] = movie[50, 32, 42] = ceiling
    return movie


@pytest.mark.parametrize("ceiling", [4095, 65_535])
@however_held(COUNTS, tile=30)
def test_saturation_is_counted_over_the_whole_movie(ceiling, holding):
    with holding.running(), voiced() as messages:
        traces = fr.extract_traces(holding.of(with_clipped_values(ceiling)), MASKS)
    assert traces.saturated.values.tolist() == [True, False, False, False, False]
    assert len(messages) == 1 and "saturated pixels" in messages[0]


@pytest.mark.slow
@however_held(COUNTS, tile=30)
def test_motion_correction_counts_every_clipped_value(holding):
    with holding.running(), voiced():
        steady = fr.correct_motion(holding.of(with_clipped_values(4095)))
    assert steady.clipped.sum() == 4


@pytest.mark.slow
@however_held(COUNTS, tile=30)
def test_a_value_that_the_movie_exceeds_later_is_no_ceiling(holding):
    movie = CELLS.copy()
    movie[0, 14, 12:15] = 4095
    movie[-1, 14, 12] = 5000
    with holding.running(), voiced():
        assert not fr.extract_traces(holding.of(movie), MASKS).saturated.any()
        assert "clipped" not in fr.correct_motion(holding.of(movie)).coords


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        fr.summary_images,
        fr.correct_motion,
        fr.find_cells,
        fr.find_brain,
        lambda movie: fr.compare_motion(movie, fr.correct_motion(movie)),
    ],
)
def test_a_step_that_reads_a_lazy_movie_warns_of_its_artefacts(step):
    movie = CELLS.astype(np.uint16)
    movie[100:110] = 0
    outcomes = []
    for held in (movie, da.from_array(movie, (64, -1, -1))):
        with voiced() as messages:
            step(fr.mask_artefacts(held, frame_rate=15))
        outcomes.append(sorted(messages))
    eager, lazy = outcomes
    assert lazy == eager and any("10 dark" in message for message in eager)
