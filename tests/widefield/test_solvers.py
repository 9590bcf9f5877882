import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import napari_firing_rates as fr
from napari_firing_rates.core.chunked import blocks
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.simulate import widefield as simulated
from napari_firing_rates.widefield import binned, chunking, segmented_solve, smooth

GAMMA = 0.97
PER_FRAME = {"frame_rate": 1, "tau": -1 / np.log(GAMMA)}
METHODS = ["smooth", "binned", "first-difference", "lucy-richardson"]


def noisy(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 0.003 * rng.normal(size=shape).cumsum(axis=0) + rng.normal(0, 0.01, shape)


def problem_10(y, penalty, method):
    """Stern's problem as printed, by a general solver: the rate from its minimum, and the fit."""
    scale, known = np.nanstd(y), np.isfinite(y)
    calcium, offset = cp.Variable(len(y)), cp.Variable()
    rate = calcium[1:] - GAMMA * calcium[:-1]
    roughness = (
        cp.sum_squares(cp.diff(rate)) if method == "smooth" else cp.norm1(cp.diff(rate)) / scale
    )
    misfit = cp.sum_squares(y[known] / scale - offset - calcium[known])
    cp.Problem(cp.Minimize(misfit + penalty * roughness), [rate >= 0]).solve(cp.CLARABEL)
    return scale * (rate.value - rate.value.min()), scale * (offset.value + calcium.value)


def assert_solves_problem_10(y, method, penalty):
    expected, fit = problem_10(y, penalty, method)
    result = fr.deconvolve_widefield(
        y.astype(np.float32), method=method, penalty=penalty, zero="minimum", fit=True, **PER_FRAME
    )
    assert np.abs(result.rate[1:] - expected).max() < 0.01 * expected.std()
    assert np.abs(result.fit - fit).max() < 0.01 * fit.std()


PENALTIES = [
    *(("smooth", p) for p in (1e-4, 1, 1e3, 1e6, 1e8)),
    *(("binned", p) for p in (1e-6, 1e-2, 1, 10)),
]


@pytest.mark.parametrize(("method", "penalty"), PENALTIES)
def test_real_traces_match_a_general_solver(recordings, method, penalty):
    traces = scipy.io.loadmat(
        recordings / "widefield-trials" / "Clancy_etal_fluorescence_example.mat"
    )["cal_data"]
    for y in traces.T[::20]:
        assert_solves_problem_10(y, method, penalty)


@pytest.mark.parametrize(("method", "penalty"), PENALTIES)
def test_simulated_traces_match_a_general_solver(method, penalty):
    assert_solves_problem_10(noisy(500), method, penalty)


@pytest.mark.parametrize("penalty", [1e4, 1e10])
def test_a_huge_penalty_gives_the_best_constant_rate(penalty):
    y = noisy(300)
    constant = np.linalg.lstsq(np.column_stack([np.ones(300), GAMMA ** np.arange(300)]), y)[0][
        0
    ] * (1 - GAMMA)
    result = fr.deconvolve_widefield(y, method="binned", penalty=penalty, **PER_FRAME)
    np.testing.assert_allclose(result.rate, constant, rtol=1e-5)
    assert not result.change_points.any()


@pytest.mark.parametrize(("method", "penalty"), [("smooth", 100), ("binned", 0.1)])
def test_missing_frames_have_no_weight(method, penalty):
    y = noisy(400)
    y[:5] = y[100:130] = y[200] = y[-3:] = np.nan
    fit = fr.deconvolve_widefield(y, method=method, penalty=penalty, fit=True, **PER_FRAME).fit
    expected = np.where(np.isnan(y), np.nan, problem_10(y, penalty, method)[1])
    np.testing.assert_allclose(fit, expected, atol=0.002 * np.nanstd(y))


@pytest.mark.parametrize("method", METHODS)
def test_bad_pixels_spoil_no_neighbour(method):
    clean = noisy(200, 3, 3)
    y = clean.copy()
    y[:, 0, 0], y[:, 0, 1], y[50, 1, 1], y[0, 2, 2] = np.nan, 0, np.inf, np.nan
    rate, expected = (
        fr.deconvolve_widefield(v, method=method, penalty=3, **PER_FRAME).rate.values
        for v in (y, clean)
    )
    np.testing.assert_array_equal(np.isnan(rate), ~np.isfinite(y))
    untouched = (y == clean).all(axis=0)
    np.testing.assert_allclose(rate[:, untouched], expected[:, untouched], atol=1e-7)
    np.testing.assert_allclose(rate[:, 0, 1], 0, atol=1e-9)


def test_conventions():
    y = noisy(100, 2)
    result = fr.deconvolve_widefield(y, frame_rate=20, indicator="gcamp6S", penalty=0)
    gamma = np.exp(-1 / (1.95 * 20))
    np.testing.assert_allclose(result.rate[1:], (y[1:] - gamma * y[:-1]) * 20, atol=1e-12)
    np.testing.assert_array_equal(result.rate[0], result.rate[1])
    assert (result.tau, result.penalty, result.rate.units) == (1.95, 0, "ΔF/F per s, from baseline")
    with pytest.raises(fr.InputError, match="decay is unknown"):
        fr.deconvolve_widefield(y, frame_rate=20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Most of dff decays")  # as it does, for the smaller taus
@given(st.integers(10, 900), st.integers(1, 120), st.floats(-3, 6), st.floats(0.3, 100))
def test_lazy_equals_in_memory_across_chunk_edges(frames, chunk, log_penalty, tau):
    y, options = (
        noisy(frames, 2, 3).astype(np.float32),
        {"frame_rate": 1, "tau": tau, "penalty": 10**log_penalty, "fit": True},
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_BYTES", 1)  # or so small a movie would be solved in one block
        lazy, whole = (
            fr.deconvolve_widefield(v, **options) for v in (da.from_array(y, (chunk, 1, 3)), y)
        )
    assert isinstance(lazy.rate.data, da.Array)
    for name in ("rate", "fit"):
        np.testing.assert_allclose(lazy[name], whole[name], atol=1e-5 * np.abs(y).max())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("large", [False, True])
def test_every_method_is_the_same_lazily_and_through_disk(method, large, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1)
    if large:
        monkeypatch.setattr(chunking, "IN_MEMORY_BYTES", 0)
        monkeypatch.setattr(chunking, "TILE_BYTES", 10_000)
    y = noisy(300, 5, 4)
    y[128] = np.nan
    options = {"method": method, "penalty": 3, "zero": "minimum", "fit": True, **PER_FRAME}
    lazy = fr.deconvolve_widefield(da.from_array(y, (32, -1, -1)), **options)
    xr.testing.assert_allclose(lazy.compute(), fr.deconvolve_widefield(y, **options), atol=1e-7)


@pytest.mark.parametrize("penalty", [0.1, 1000])
def test_a_long_trace_in_windows_equals_it_whole(penalty, monkeypatch):
    y = noisy(9000, 2)
    windowed = fr.deconvolve_widefield(y, method="binned", penalty=penalty, **PER_FRAME).rate
    monkeypatch.setattr(binned, "_WINDOW", 10**6)
    whole = fr.deconvolve_widefield(y, method="binned", penalty=penalty, **PER_FRAME).rate
    assert np.abs(windowed - whole).max() < 1e-3 * whole.std()


def test_change_points_are_where_the_rate_jumps():
    y = signal.lfilter([1], [1, -GAMMA], np.repeat([0, 0.01, 0.002], 100))
    result = fr.deconvolve_widefield(y, method="binned", penalty=1e-4, **PER_FRAME)
    assert np.flatnonzero(result.change_points).tolist() == [100, 200]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("score", ["held-out", "odd-even"])
def test_the_automatic_penalty_is_near_the_best(method, score):
    true, y = simulated.piecewise_constant(16, np.random.default_rng(0))
    options = {"frame_rate": 1, "tau": -1 / np.log(simulated.GAMMA), "method": method}

    def error(result):
        difference = result.rate.values[1:] - true[1:]
        return np.abs(difference - difference.mean(axis=0)).mean()

    chosen = fr.deconvolve_widefield(y / 1e4, score=score, **options)
    chosen["rate"] = chosen.rate * 1e4
    errors = [
        error(1e4 * fr.deconvolve_widefield(y / 1e4, penalty=p, **options)[["rate"]])
        for p in chosen.candidate.values
    ]
    assert error(chosen) < (1.2 if method in METHODS[:2] else 1.6) * min(errors)


def test_filtered_noise_is_noticed():
    with pytest.warns(InputWarning, match="pushes the automatic penalty towards 0"):
        fr.deconvolve_widefield(ndimage.gaussian_filter1d(noisy(1000, 4), 1, axis=0), **PER_FRAME)


@pytest.mark.parametrize("method", ["smooth", "binned"])
def test_svd_form(method, tmp_path, monkeypatch):
    spatial, temporal = np.random.default_rng(0).normal(size=(4, 5, 3)), noisy(200, 3).T
    options = {"method": method, "penalty": 0.5, **PER_FRAME}
    expected = fr.deconvolve_widefield(np.einsum("yxk,kt->tyx", spatial, temporal), **options).rate
    solved, original = [], chunking.Solver.__call__
    monkeypatch.setattr(
        chunking.Solver,
        "__call__",
        lambda self, y, *rest, **more: (
            solved.append(y.shape[1]),
            original(self, y, *rest, **more),
        ),
    )
    np.testing.assert_allclose(
        fr.deconvolve_widefield((spatial, temporal), **options).rate, expected, atol=1e-6
    )
    assert sum(solved) == (3 if method == "smooth" else 20)
    np.save(tmp_path / "U.npy", spatial)
    np.save(tmp_path / "SVT.npy", temporal)
    np.testing.assert_allclose(
        fr.deconvolve_widefield(fr.read_movie(tmp_path)[:, 1:], **options).rate,
        expected[:, 1:],
        atol=1e-6,
    )


def dense_solution(y, gamma, penalty):
    """The smooth method's fit by least squares on the stacked problem, with NaN for no weight."""
    known = np.isfinite(y)
    changes = np.diff(np.eye(len(y))[1:] - gamma * np.eye(len(y))[:-1], axis=0)
    matrix = np.vstack([np.eye(len(y))[known], np.sqrt(penalty) * changes])
    fit = np.linalg.lstsq(matrix, np.append(y[known], np.zeros(len(changes))))[0]
    return np.where(known, fit, np.nan)


@pytest.fixture
def carried(monkeypatch):
    """Every lazy movie carries its state, across segments of 16 frames, with the states on disk."""
    monkeypatch.setattr(chunking, "HALO_BYTES", 0)
    monkeypatch.setattr(chunking, "SHORT_HALO", 0)
    monkeypatch.setattr(segmented_solve, "SEGMENT_BYTES", 0)
    monkeypatch.setattr(segmented_solve, "SHORTEST_SEGMENT", 16)
    monkeypatch.setattr(segmented_solve, "STATES_IN_MEMORY", 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Most of dff decays")
@pytest.mark.parametrize(("tau", "penalty"), [(30, 0.1), (30, 1e8), (1e4, 1e10), (2, 1e4)])
def test_carrying_the_state_is_exact_whatever_is_missing(carried, tau, penalty):
    y = noisy(150, 2, 3)
    y[60:100] = y[:, 1, 2] = np.nan
    y[:20, 0, 0] = y[-35:, 0, 1] = y[::3, 0, 2] = np.nan
    options = {"frame_rate": 1, "tau": tau, "penalty": penalty, "fit": True}
    lazy = fr.deconvolve_widefield(da.from_array(y, (7, 1, 3)), **options)
    assert max(lazy.rate.chunks[0]) == 16
    lazy = lazy.compute()
    xr.testing.assert_allclose(lazy, fr.deconvolve_widefield(y, **options), atol=1e-10)
    for pixel in [(0, 0), (0, 1), (0, 2), (1, 0)]:
        trace = y[:, *pixel]
        span = slice(*np.flatnonzero(np.isfinite(trace))[[0, -1]] + [0, 1])
        expected = dense_solution(trace[span], np.exp(-1 / tau), penalty)
        np.testing.assert_allclose(lazy.fit[span, *pixel], expected, atol=1e-8)


@pytest.mark.parametrize("penalty", [1e4, 1e8, 9e10])
def test_no_block_grows_with_the_penalty(penalty, monkeypatch):
    monkeypatch.setattr(chunking, "HALO_BYTES", 0)
    monkeypatch.setattr(segmented_solve, "SEGMENT_BYTES", 0)
    movie = da.from_array(noisy(1000, 2, 2), (32, -1, -1))
    rate = fr.deconvolve_widefield(movie, penalty=penalty, **PER_FRAME).rate
    assert max(rate.chunks[0]) <= 64


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lazy", [False, True])
def test_marked_frames_count_as_missing(method, lazy, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1)
    y = noisy(400, 2, 2)
    bad = np.zeros(400, bool)
    bad[[0, 63, 64]] = bad[130:250] = True  # longer than the halo
    options = {"method": method, "penalty": 3, **PER_FRAME}
    expected = fr.deconvolve_widefield(np.where(bad[:, None, None], np.nan, y), **options).rate
    y[bad] = 0.5
    marked = xr.DataArray(y, {"bad_frame": ("time", bad)}, ("time", "y", "x"))
    rate = fr.deconvolve_widefield(marked.chunk(time=16) if lazy else marked, **options).rate
    np.testing.assert_allclose(rate, expected, atol=1e-8)
    assert rate[bad].isnull().all() and rate[~bad].notnull().all()


def test_frames_missing_in_every_pixel_share_one_solve(monkeypatch):
    y = noisy(300, 4, 4)
    y[[0, 50, 51, 299]] = y[:, 0] = np.nan
    monkeypatch.delattr(smooth, "roll_out")  # the slower way, for pixels with gaps of their own
    fit = fr.deconvolve_widefield(y, penalty=10, fit=True, **PER_FRAME).fit
    np.testing.assert_allclose(fit[:, 2, 2], dense_solution(y[:, 2, 2], GAMMA, 10), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("surround", ["dark", "dark with an offset", "saturated"])
def test_only_the_brain_chooses_the_penalty(surround):
    rng = np.random.default_rng(0)
    light = 1000 * (1 + 0.01 * signal.lfilter([1], [1, -0.9], rng.normal(size=(1000, 4, 10)), 0))
    brain = rng.poisson(light)
    around = {
        "dark": rng.poisson(np.tile(light, (1, 4, 1)) / 50),
        "dark with an offset": 100 + rng.poisson(2, (1000, 16, 10)),
        "saturated": np.minimum(rng.poisson(np.tile(light, (1, 4, 1)) * 40), 40_000),
    }[surround]
    whole, alone = (
        fr.deconvolve_widefield(fr.dff(movie, frame_rate=10), tau=1)
        for movie in (np.concatenate([brain, around], axis=1), brain)
    )
    np.testing.assert_allclose(whole.score, alone.score, rtol=1e-4)


@pytest.mark.parametrize("method", ["smooth", "binned"])
def test_noise_alone_ends_at_the_upper_edge_with_a_warning(method):
    y = np.random.default_rng(0).normal(0, 0.01, (500, 4, 4))
    with pytest.warns(InputWarning, match="upper edge"):
        result = fr.deconvolve_widefield(y, method=method, **PER_FRAME)
    assert "upper edge" in result.attrs["warnings"][0]


def test_almost_no_noise_ends_at_the_lower_edge_with_a_warning():
    y = 0.05 * np.sin(np.arange(500) / 2) + np.random.default_rng(0).normal(0, 1e-4, 500)
    with pytest.warns(InputWarning, match="lower edge"):
        assert fr.deconvolve_widefield(y, **PER_FRAME).penalty == 0.01


def test_a_score_beside_a_given_penalty_is_named():
    with pytest.warns(InputWarning, match="score is not used"):
        fr.deconvolve_widefield(noisy(100), penalty=1, score="odd-even", **PER_FRAME)
