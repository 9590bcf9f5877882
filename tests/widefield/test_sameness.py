"""One wide-field movie gives one answer, however it is held or labelled."""

from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from widefield.holdings import (
    COUNTS,
    FRACTIONS,
    FRAME_RATE,
    Holding,
    assert_same,
    assert_same_variables,
    however_held,
    voiced,
)

import napari_firing_rates as fr
from napari_firing_rates.core.chunked import blocks
from napari_firing_rates.widefield import brain
from napari_firing_rates.widefield.methods import METHODS

PLAIN = Holding()
TAU = 0.5
Y, X = np.indices((10, 12))
REGIONS = np.array([X < 5, (X > 3) & (Y < 6), Y > 6])


def population(frames, seed=0):
    """ΔF/F of two areas whose rates wander, with a camera's noise."""
    rng = np.random.default_rng(seed)
    rates = signal.lfilter([1], [1, -0.8], rng.normal(size=(frames, 2)), axis=0)
    calcium = signal.lfilter([0.002], [1, -np.exp(-1 / (TAU * FRAME_RATE))], rates, axis=0)
    areas = [np.exp(-((Y - y) ** 2 + (X - x) ** 2) / 30) for y, x in [(2, 3), (7, 9)]]
    noise = rng.normal(0, 0.005, (frames, *Y.shape))
    return (np.tensordot(calcium, areas, 1) + noise).astype(np.float32)


DFF = population(300)
DFF[77] = DFF[:, 0, 0] = DFF[120:123, 4, 4] = np.nan
COUNTED = np.round(2000 * (1 + population(300))).astype(np.uint16)


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    """These movies are cut into as many blocks as real ones are."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_BYTES", 4 * Y.size * 32)
        yield


def deconvolved(movie, **options):
    return fr.deconvolve_widefield(movie, tau=TAU, **options)


@cache
def plainly(**options):
    return deconvolved(PLAIN.of(DFF), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"score": "odd-even"},
        {"penalty": 30, "zero": "minimum"},
        {"pool": "auto"},
        {"pool": "auto", "penalty": 3, "zero": "minimum"},
    ],
    ids=str,
)
@however_held(FRACTIONS, tile=7)
def test_deconvolve_widefield(options, holding):
    expected = plainly(fit=True, **options)
    with holding.running():
        result = deconvolved(holding.of(DFF), fit=True, **options).compute()
    assert result.attrs["penalty"] == expected.attrs["penalty"]
    assert result.attrs.get("components") == expected.attrs.get("components")
    assert_same_variables(result, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", COUNTS)
def test_whole_numbers_are_deconvolved_as_any_others(method, dtype):
    with voiced():
        result, expected = (
            deconvolved(holding.of(COUNTED[:100]), method=method, penalty=3)
            for holding in (Holding(dtype, (33,)), Holding("float64"))
        )
    assert_same(result.rate, expected.rate)


def every_map(result, zero):
    """The edges of periods and sweeps lie on frames, and half a second is 7.5 of them."""
    directions = ["right", "left", "up", "down"]
    onsets = zero + np.array([0.2, 5.0, 9.8, 14.6])
    sweeps = pd.DataFrame({"onset": onsets, "duration": 4.2, "direction": directions})
    atlas = fr.read_atlas(np.ones((8, 8)), landmarks={"bregma": (2, 4), "lambda": (6, 4)})
    aligned = fr.align_atlas(atlas, {"bregma": (3, 6), "lambda": (7, 5)})
    response = fr.event_response(result, onsets[1:], before=0.5, after=1.5)
    return [
        fr.variability_map(result),
        *(
            fr.contrast_map(result, (zero + start, zero + start + 1.4), (zero, zero + 0.6))
            for start in (2.2, 4.6, 7.8)
        ),
        response,
        fr.to_atlas(response, aligned),
        fr.seed_correlation(result, REGIONS[0]),
        fr.region_rates(result, REGIONS),
        fr.region_rates(result, aligned),
        fr.retinotopy(result, sweeps),
    ]


@pytest.mark.slow
@however_held(FRACTIONS, tile=7)
def test_maps(holding):
    with holding.running():
        maps = every_map(deconvolved(holding.of(DFF), penalty=3), holding.zero)
    for found, expected in zip(maps, every_map(plainly(penalty=3), 0), strict=True):
        assert_same_variables(found, expected, 1e-4)


@settings(max_examples=4)
@given(order=st.permutations(range(3)))
def test_the_order_of_regions(order):
    regions = fr.region_rates(plainly(penalty=3), REGIONS[order])
    expected = fr.region_rates(plainly(penalty=3), REGIONS)
    assert_same(regions.rate, expected.rate[:, order])
    assert_same(regions.correlation, expected.correlation[order, order])


def dim_brain():
    """A brain whose edge is so faint that the mask depends on which frames are read."""
    y, x = np.indices((24, 24))
    light = 10 + 30 / (1 + np.exp(np.hypot(y - 12, x - 12) - 8))
    return np.random.default_rng(0).poisson(light, (300, 24, 24))


@however_held(COUNTS, tile=7)
def test_find_brain(holding):
    with pytest.MonkeyPatch.context() as patch, holding.running():
        patch.setattr(brain, "_SAMPLE_VALUES", 24 * 24 * 40)  # as for large frames
        mask = fr.find_brain(holding.of(dim_brain()))
        np.testing.assert_array_equal(mask, fr.find_brain(Holding("uint16").of(dim_brain())))


@pytest.mark.parametrize("offset", [100, 30_000])
def test_an_offset_leaves_the_brain(offset):
    np.testing.assert_array_equal(fr.find_brain(dim_brain() + offset), fr.find_brain(dim_brain()))


def with_dark_frames():
    """A raw movie, whose dark stretch is longer than the margin of a block."""
    movie = np.round(2000 * (1 + population(600))).astype(np.uint16)
    movie[258:380] = 0
    return movie


@pytest.mark.parametrize("penalty", ["auto", 3])
def test_artefacts_of_a_lazy_movie_are_voiced_and_stepped_over(penalty):
    movie = with_dark_frames()
    with voiced() as warned:
        expected = deconvolved(fr.dff(movie, frame_rate=FRAME_RATE), penalty=penalty)
    with voiced() as lazily:
        dff = fr.dff(da.from_array(movie, (32, -1, -1)), frame_rate=FRAME_RATE)
        result = deconvolved(dff, penalty=penalty)
    assert len(warned) == 1 and "122 dark" in warned[0]
    assert lazily == fr.variability_map(result).attrs["warnings"] == warned
    assert_same_variables(result, expected)


@pytest.mark.parametrize("method", ["smooth", "binned"])
def test_a_given_penalty_reads_nothing_and_checks_when_a_map_is_made(method):
    read = []

    def noting(block):
        read.append(len(block))
        return block

    raw = PLAIN.of(COUNTED)
    lazy = raw.copy(data=da.from_array(raw.data, (50, -1, -1)).map_blocks(noting, meta=raw.data))
    with voiced() as warned:
        deconvolved(raw, method=method, penalty=3)
    assert len(warned) == 1 and "raw fluorescence" in warned[0]
    result = deconvolved(lazy, method=method, penalty=3)
    assert not read
    for part in (result, result.isel(time=slice(100, 200))):
        with voiced() as later:
            maps = fr.variability_map(part)
        assert later == maps.attrs["warnings"] == warned


def test_a_lazy_movie_that_is_read_anyway_is_checked_at_once():
    with voiced() as warned:
        deconvolved(Holding(lengths=(50,)).of(COUNTED), penalty=3, zero="minimum")
    assert len(warned) == 1 and "raw fluorescence" in warned[0]


TRIAL = np.arange(900) // 30
SHUFFLED = np.argsort(np.random.default_rng(0).permutation(30)[TRIAL], kind="stable")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"score": "odd-even"}, {"method": "binned"}, {"pool": "auto"}], ids=str
)
def test_the_order_of_trials_changes_neither_the_penalty_nor_the_variability(options):
    """Shuffled, the trials of a continuous recording jump at every seam."""
    movie = population(900)
    in_order, shuffled = (
        deconvolved(PLAIN.of(frames, trial=("time", TRIAL)), **options)
        for frames in (movie, movie[SHUFFLED])
    )
    assert shuffled.penalty == in_order.penalty
    rounding = 0.02 if "pool" in options else 1e-5  # Its sketch adds up other frames.
    assert_same_variables(fr.variability_map(shuffled), fr.variability_map(in_order), rounding)


@pytest.mark.slow
@pytest.mark.parametrize("pool", [None, "auto"])
def test_labelling_a_continuous_recording_as_trials_changes_little_away_from_the_seams(pool):
    movie = population(900)
    whole = deconvolved(PLAIN.of(movie), pool=pool)
    labelled = deconvolved(PLAIN.of(movie, trial=("time", TRIAL)), pool=pool)
    assert abs(np.log10(labelled.penalty / whole.penalty)) < 0.3  # one candidate
    inner = np.isin(np.arange(900) % 30, range(10, 20))
    assert (labelled.rate - whole.rate)[inner].std() < 0.1 * whole.rate.std()


@pytest.mark.slow
@pytest.mark.parametrize("holding", [PLAIN, Holding(lengths=(25,))])
def test_a_trials_start_is_no_change_point(holding):
    levels = np.repeat([0.0, 0.1, 0.05], 40)[:, None, None]
    movie = holding.of(levels, trial=("time", np.arange(120) // 40))
    result = deconvolved(movie, method="binned", penalty=1)
    assert np.ptp(result.rate.values) > 0.1 and not result.change_points.any()
