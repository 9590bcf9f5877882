"""Frames that a rig spoils are found, and nothing else is."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.core.left_out import Reason

rng = np.random.default_rng
RATE = 15
FRAME = np.arange(2400)


def decaying(events, tau, frame_rate=RATE):
    return signal.lfilter([1], [1, -np.exp(-1 / (frame_rate * tau))], events, axis=0)


def cells(count=6, noise=0.04):
    spikes = rng(0).poisson(0.4 / RATE, (len(FRAME), count))
    return 200 * (1 + 0.3 * decaying(spikes, 0.6) + rng(1).normal(0, noise, spikes.shape))


def cortex():
    activity = 0.005 * decaying(rng(0).poisson(4 / RATE, len(FRAME)) - 4 / RATE, 0.8)
    light = rng(1).uniform(15_000, 25_000, (8, 8))
    return rng(2).poisson(light * (1 + activity[:, None, None])).astype(np.uint16)


def darkened(raw, frames, level=20):
    spoilt = raw.copy()
    spoilt[frames] = rng(3).normal(level, 2, spoilt[frames].shape)
    return spoilt


def assert_only_lost(dff, frames, clean, tolerance=0.03):
    """Those frames are NaN, and the others are as if those had never been recorded."""
    lost = dff.artefact.values > 0
    assert lost[frames].all() and np.isnan(dff.values[lost]).all()
    # A spike right beside an artefact looks like a frame that caught a part of it.
    assert not lost[~ndimage.binary_dilation(frames)].any()
    assert lost[~frames].sum() <= 1 + 0.02 * frames.sum()
    missing = clean.astype(float)
    missing[lost] = np.nan
    np.testing.assert_allclose(dff, fr.dff(missing, frame_rate=RATE), atol=tolerance)


DARK = {
    "late laser": FRAME < 90,
    "first frame": FRAME < 1,
    "midway": (FRAME >= 1000) & (FRAME < 1150),
    "at the end": FRAME >= 2355,
    "gated every second": FRAME % 15 >= 13,
}
MOSTLY_DARK = {"two thirds": (FRAME >= 400) & (FRAME < 2000), "between trials": FRAME % 400 >= 150}


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("kind", DARK | MOSTLY_DARK)
def test_dark_frames_cost_only_themselves(kind, count):
    frames = (DARK | MOSTLY_DARK)[kind]
    with pytest.warns(InputWarning, match="of 2400 frames.*dark"):
        dff = fr.dff(darkened(cells(count), frames), frame_rate=RATE)
    assert_only_lost(dff, frames, cells(count), tolerance=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(100, 8, 8), (37, 5, 4), None])
@pytest.mark.parametrize("kind", DARK | MOSTLY_DARK)
@pytest.mark.filterwarnings("ignore:.*left out as artefacts")
def test_dark_frames_in_a_movie_in_memory_or_lazy(kind, chunks):
    frames = (DARK | MOSTLY_DARK)[kind]
    movie = darkened(cortex(), frames, level=100).astype(float)
    dff = fr.dff(movie if chunks is None else da.from_array(movie, chunks), frame_rate=RATE)
    assert_only_lost(dff.compute(), frames, cortex(), tolerance=1e-9)


def test_a_lazy_movie_is_searched_in_the_pass_that_finds_its_baseline():
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    def lazy(movie):
        return da.from_array(movie, (100, 8, 8)).map_blocks(read, meta=movie)

    fr.dff(lazy(cortex()), frame_rate=RATE)
    assert np.bincount(reads).tolist() == [1] * 24

    reads.clear()
    with pytest.warns(InputWarning, match="1 dark .* at 2300"):
        dff = fr.dff(lazy(darkened(cortex(), [2300], level=100)), frame_rate=RATE)
    # The window around that frame is fitted again.
    assert np.bincount(reads).tolist() == [1] * 14 + [2] * 10

    reads.clear()
    result = fr.deconvolve_widefield(dff, tau=0.8, penalty=10)
    assert "1 of 2400 frames" in result.attrs["warnings"][-1]
    assert np.flatnonzero(np.isnan(result.rate.values).any(axis=(1, 2))).tolist() == [2300]
    assert np.bincount(reads).tolist() == [1] * 24


@pytest.mark.parametrize("count", [1, 6])
def test_flashes_go_with_the_frames_that_caught_a_part(count):
    light = np.select([FRAME % 150 == 74, FRAME % 150 == 75, FRAME % 150 == 76], [150, 400, 150])
    with pytest.warns(InputWarning, match="48 flashed"):
        dff = fr.dff(cells(count) + light[:, None], frame_rate=RATE)
    assert_only_lost(dff, light > 0, cells(count))


def test_the_response_to_a_flash_is_kept():
    flash = FRAME % 150 == 75
    raw = cells() + 100 * decaying(flash, 0.6)[:, None]
    with pytest.warns(InputWarning, match="16 flashed"):
        assert_only_lost(fr.dff(raw + 500 * flash[:, None], frame_rate=RATE), flash, raw)


@pytest.mark.parametrize(("light", "noise", "margin"), [(80, 0.04, 0), (30, 0.1, 2)])
@pytest.mark.parametrize("period", [150, 60])
def test_a_screens_light_is_left_out(light, noise, margin, period):
    lit = (FRAME + 10) % period >= period - 30
    with pytest.warns(InputWarning, match="stray light"):
        dff = fr.dff(cells(12, noise) + light * lit[:, None], frame_rate=RATE)
    found = dff.artefact.values == Reason.LIGHT
    assert found[lit].mean() > 0.95
    assert found[~lit].sum() <= (margin + 0.2) * len(FRAME) / period


@pytest.mark.parametrize("frame_rate", [1, 2, 7, 15, 30])
@pytest.mark.parametrize("tau", [0.25, 1.0])
@pytest.mark.parametrize("duration", [1, 30])
def test_a_burst_of_the_whole_population_is_no_artefact(frame_rate, tau, duration):
    response = decaying(150 - duration <= FRAME % 150, tau, frame_rate)
    raw = cells() + 300 * (response / response.max())[:, None]
    assert not fr.dff(raw, frame_rate=frame_rate).artefact.any()


@pytest.mark.parametrize("factor", [1.5, 0.6])
def test_the_baseline_starts_afresh_at_an_undeclared_join(factor):
    raw = cells() * np.where(FRAME < 1100, 1, factor)[:, None]
    with pytest.warns(InputWarning, match="jumps at frame 1100"):
        dff = fr.dff(raw, frame_rate=RATE)
    alone = [fr.dff(part, frame_rate=RATE) for part in (raw[:1100], raw[1100:])]
    np.testing.assert_allclose(dff, np.vstack(alone), atol=1e-9)


def plateau(start, stop, height):
    return height * ndimage.gaussian_filter1d(1.0 * ((start <= FRAME) & (stop > FRAME)), 30)


@pytest.mark.parametrize("factor", [1.5, 0.6])
def test_a_cell_that_is_active_across_a_step_of_gain_keeps_its_activity(factor):
    raw = cells(8)
    raw[:, 0] += plateau(700, 1250, 600)
    stepped = 50 + raw * np.where(FRAME < 1100, 1, factor)[:, None]
    with pytest.warns(InputWarning, match="jumps at frame 1100"):
        dff = fr.dff(stepped, frame_rate=RATE, offset=50)
    assert np.abs(dff[:, 0] - fr.dff(raw, frame_rate=RATE)[:, 0]).max() < 0.1


def test_a_cell_with_a_gain_of_its_own_starts_afresh():
    raw = cells(8) * np.where(FRAME[:, None] < 1100, 1, [2.2, 1.2, *[1.5] * 6])
    with pytest.warns(InputWarning, match="jumps at frame 1100"):
        dff = fr.dff(raw, frame_rate=RATE)
    alone = [fr.dff(part, frame_rate=RATE) for part in (raw[:1100], raw[1100:])]
    np.testing.assert_allclose(dff, np.vstack(alone), atol=1e-9)


def test_strong_activity_cannot_tilt_the_baseline_towards_zero():
    raw = 200 + np.minimum(6 * np.maximum(FRAME[:900] - 100, 0), 3000) + rng(0).normal(0, 2, 900)
    dff = fr.dff(raw, frame_rate=RATE)
    assert np.abs(dff[:10]).max() < 0.2


def test_a_lazy_movie_has_a_baseline_on_each_side_of_a_join():
    movie = cortex() * np.where(FRAME < 1100, 1, 1.3)[:, None, None]
    with pytest.warns(InputWarning, match="jumps at frame 1100"):
        dff = fr.dff(da.from_array(movie, (64, 8, 8)), frame_rate=RATE).compute()
    assert np.flatnonzero(dff.artefact).tolist() == [1100]
    np.testing.assert_allclose(dff, fr.dff(cortex(), frame_rate=RATE), atol=0.01)


def test_short_trials_of_different_brightness_each_get_a_baseline():
    trial = FRAME // 100
    raw = cells() * np.where(trial % 2, 1.5, 1)[:, None]
    dff = fr.dff(xr.DataArray(raw, {"trial": ("time", trial)}, ("time", "roi")), frame_rate=RATE)
    assert np.abs(dff - fr.dff(cells(), frame_rate=RATE)).mean() < 0.03


def test_marked_frames_are_left_out_unless_the_search_is_off():
    marked = FRAME % 500 == 7
    raw = xr.DataArray(cells(), {"bad_frame": ("time", marked)}, ("time", "roi"))
    with pytest.warns(InputWarning, match="5 marked as bad"):
        assert_only_lost(fr.dff(raw, frame_rate=RATE), marked, cells())
    raw[100:102] += 400
    untouched = fr.dff(raw, frame_rate=RATE, find_artefacts=False)
    assert fr.infer_spikes(untouched, model="deconvolution").rate.notnull().all()


@pytest.mark.parametrize("listed", ["100-102, 900", " 100 - 102;900 ", [100, 101, 102, 900]])
@pytest.mark.parametrize("find_artefacts", [True, False])
def test_listed_frames_are_those_of_the_recording(listed, find_artefacts):
    part = fr.select(cells(), frames=(50, None))
    dff = fr.dff(part, frame_rate=RATE, leave_out=listed, find_artefacts=find_artefacts)
    assert dff.frame[dff.isnull().all("roi")].values.tolist() == [100, 101, 102, 900]


@pytest.mark.parametrize("listed", ["5-2", "a", "-3", "1.5", [1.5], [-1], [(1, 5)], [True]])
def test_a_bad_list_is_refused(listed):
    with pytest.raises(fr.InputError, match="leave_out is"):
        fr.dff(cells(), frame_rate=RATE, leave_out=listed)


def test_frames_past_the_end_are_named():
    with pytest.warns(InputWarning, match="not among these, 0 to 2399: 3000"):
        fr.dff(cells(), frame_rate=RATE, leave_out="3000-3010")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.filterwarnings("ignore:.*left out as artefacts")
def test_input_that_is_dff_already(lazy):
    clean = cortex() / cortex().mean(axis=0) - 1
    spoilt = clean.copy()
    spoilt[700:720] = -0.99
    spoilt[1500] += 0.5
    masked = fr.mask_artefacts(da.from_array(spoilt, 90) if lazy else spoilt, frame_rate=RATE)
    assert masked.artefact.values[[699, 700, 719, 1500]].tolist() == [0, 1, 1, 2]
    np.testing.assert_array_equal(masked, np.where(spoilt == clean, clean, np.nan))


def test_dark_frames_under_two_lights():
    movie = np.stack([cortex(), rng(0).poisson(9000, (2400, 8, 8))], axis=1).reshape(-1, 8, 8)
    with pytest.warns(InputWarning, match="30 dark"):
        dff = fr.correct_haemodynamics(darkened(movie, slice(2000, 2060)), frame_rate=2 * RATE)
    assert dff.calcium_frame == 0
    assert_only_lost(dff, (FRAME >= 1000) & (FRAME < 1030), cortex(), tolerance=0.007)


def test_a_baseline_near_zero_costs_only_that_part_of_that_trace():
    raw = cells()
    raw[900:1207, 2] = rng(0).normal(0, 8, 307)
    with pytest.warns(InputWarning, match=r"a part \(13%\) of these ROIs: 2"):
        dff = fr.dff(raw, frame_rate=RATE).values
    lost = np.isnan(dff)
    assert lost[900:1207, 2].all() and lost.sum() < 307 + RATE
    np.testing.assert_allclose(
        dff[~lost], fr.dff(cells(), frame_rate=RATE).values[~lost], atol=0.04
    )


def test_a_baseline_that_sinks_through_zero_is_kept_while_it_is_clear_of_it():
    raw = np.linspace(200, -40, len(FRAME)) + rng(0).normal(0, 4, len(FRAME))
    with pytest.warns(InputWarning, match="a part"):
        dff = fr.dff(raw, frame_rate=RATE).values
    assert np.abs(dff[:1600]).max() < 0.5 and np.isnan(dff[1950:]).all()


def test_a_busy_cell_keeps_its_dff(recordings):
    raw = np.loadtxt(recordings / "cells-labelled" / "busy-cell.csv", skiprows=1)
    for shaped in (raw, raw.reshape(-1, 1, 1)):
        dff = fr.dff(shaped, frame_rate=7).values
        assert np.isfinite(dff).all() and 1.5 < dff.max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mouse-running", "cells-moving", "cells-labelled/movie.tif"])
@pytest.mark.filterwarnings("ignore:The baseline is not.* pixels")  # which get hardly a photon
def test_real_movies_lose_no_frame(recordings, name):
    movie = fr.read_movie(recordings / name)
    assert not fr.dff(movie, frame_rate=30 if name == "cells-moving" else 7).artefact.any()


def test_a_ripple_is_named_and_a_periodic_response_is_not():
    ripple = 1 + 0.05 * np.sin(2 * np.pi * 1.3 * FRAME / RATE)
    with pytest.warns(InputWarning, match="ripple of 5% at 1.3 Hz"):
        fr.dff(cells() * ripple[:, None], frame_rate=RATE)
    fr.dff(cells() + 60 * decaying(FRAME % 40 == 0, 0.6)[:, None], frame_rate=RATE)


@pytest.mark.filterwarnings("ignore:All signals share")
@pytest.mark.parametrize("count", [4, 6])
def test_a_few_cells_that_fire_at_a_crest_are_no_flash(count):
    ripple = 1 + 0.05 * np.sin(2 * np.pi * 1.3 * FRAME / RATE)
    for seed in range(30):
        spikes = rng(seed).poisson(0.4 / RATE, (len(FRAME), count))
        raw = 1 + 0.3 * decaying(spikes, 0.6) + rng(seed).normal(0, 0.04, spikes.shape)
        assert not fr.mask_artefacts(raw * ripple[:, None] - 1, frame_rate=RATE).artefact.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cells", "ignore:The baseline is not", "ignore:.*diameter")
@pytest.mark.parametrize("frame_rate", [7, 30])
def test_a_brief_real_recording_has_no_flash_until_one_is_added(recordings, frame_rate):
    movie = fr.read_movie(recordings / "cells-dense", frame_rate=frame_rate)
    traces = fr.extract_traces(movie, fr.find_cells(movie))
    assert not fr.dff(traces).artefact.any()
    traces[0] *= 2
    with pytest.warns(InputWarning, match="1 flashed"):
        assert np.flatnonzero(fr.dff(traces).artefact).tolist() == [0]


def test_a_laser_that_fades_in():
    light = np.clip((FRAME - 60) / 30, 0, 1)[:, None]
    with pytest.warns(InputWarning, match="dark"):
        dff = fr.dff(cells() * light + rng(0).normal(0, 2, (2400, 6)), frame_rate=RATE)
    assert dff[:87].isnull().all() and dff[100:].notnull().all()
    assert np.abs(dff - fr.dff(cells(), frame_rate=RATE)).mean() < 0.015


def test_flashes_that_neuropil_correction_hides_are_left_out_and_a_screens_light_is_not():
    flash = FRAME % 300 == 20
    raw = cells() + (400 * flash + 80 * (FRAME % 150 >= 120))[:, None]
    traces = xr.DataArray(cells(), {"raw": (("time", "roi"), raw)}, ("time", "roi"))
    with pytest.warns(InputWarning, match="8 flashed"):
        assert_only_lost(fr.dff(traces, frame_rate=RATE), flash, cells())


@pytest.mark.parametrize("shape", [(), (3,), (1, 1), (2, 3, 5)])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fill", [np.nan, 0.0, 7.0])
@pytest.mark.filterwarnings("ignore:The baseline is not", "error::RuntimeWarning")
def test_input_that_never_changes_has_no_artefacts(shape, lazy, fill):
    raw = np.full((40, *shape), fill)
    dff = fr.dff(da.from_array(raw, 16) if lazy else raw, frame_rate=RATE)
    assert not dff.artefact.values.any()
    np.testing.assert_allclose(dff, np.full(raw.shape, 0 if fill > 0 else np.nan), atol=1e-9)


def test_every_frame_may_be_listed_and_a_trial_may_have_one():
    assert fr.dff(cells(), frame_rate=RATE, leave_out="0-2399").isnull().all()
    trial = ("time", np.digitize(FRAME, [1000, 1001]))
    dff = fr.dff(xr.DataArray(cells(), {"trial": trial}, ("time", "roi")), frame_rate=RATE)
    assert dff.notnull().all()


def test_no_real_cell_loses_its_baseline(recordings):
    folder = recordings / "cells-labelled"
    masks = fr.read_rois(folder / "masks.tif")
    traces = fr.extract_traces(fr.read_movie(folder / "movie.tif"), masks, frame_rate=7)
    assert fr.dff(traces).notnull().all()
