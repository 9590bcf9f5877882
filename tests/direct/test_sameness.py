"""How traces are held, ordered and timed changes no number of a result."""

from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence

# The clock's zero is warned of, and a design's first or last frames may have no value.
pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")

RATE = 10
FRAMES = np.arange(400)
ONSETS = 0.25 + 2 * np.arange(19)  # each half way between two frames
TRACKED = np.arange(1000) / 25  # behaviour has a clock of its own


def table(zero, values):
    onsets = zero + ONSETS
    return pd.DataFrame({"onset": onsets, "duration": 1.0, "value": np.resize(values, len(onsets))})


def behaviour(zero, values):
    """The tracker loses the animal for just as long as is bridged, and once for longer."""
    time = np.delete(TRACKED, np.r_[101:112, 501:540])
    return xr.DataArray(values(time), {"time": zero + time}, "time")


def images(zero):
    lit = np.random.default_rng(0).random((130, 2, 2)) < 0.3
    return fr.RateMap(lit, onsets=zero + 0.05 + 0.3 * np.arange(130))


def source():
    rng = np.random.default_rng(1)
    return fluorescence(np.full(len(FRAMES), 2), RATE, rng, amplitude=0.2, noise=0.03)[0]


# On the track and the belt, many frames fall on a bin's edge, and the speed is the least allowed.
DESIGNS = {
    "labels": lambda zero: fr.Conditions(FRAMES // 10 % 3, delay=0.15),
    "table": lambda zero: fr.Conditions(table(zero, [1, 2, 3])),
    "trials": lambda zero: fr.Trials(zero + ONSETS, 1.0, delay=-0.2),
    "angles": lambda zero: fr.VonMises(table(zero, [0, 45, 90, 135]), delay=0.1),
    "map": images,
    "track": lambda zero: fr.PlaceField(
        behaviour(zero, lambda t: np.abs(20 * t % 160 - 80)), bin_size=10, min_speed=20
    ),
    "belt": lambda zero: fr.PlaceField(
        behaviour(zero, lambda t: 20 * t % 80), bins=8, track_length=80
    ),
    "covariates": lambda zero: fr.Covariates(behaviour(zero, np.sin), delay=0.1),
    "coupling": lambda zero: fr.Coupling(source(), 0.3, tau=0.5, amplitude=0.2),
}
every_design = pytest.mark.parametrize("design", DESIGNS)
few = settings(max_examples=2, phases=[Phase.explicit, Phase.generate])  # shrinking takes minutes


@cache
def traces():
    """Cells that follow the model, need the network, or are flat. float32 holds their values."""
    rng = np.random.default_rng(0)
    rates = np.array([0.5, 2.0, 5.0])[FRAMES // 10 % 3]
    ideal, _ = fluorescence(rates, RATE, rng, amplitude=0.2, noise=0.03)
    bursts = rng.poisson(rates / RATE / 2) * rng.gamma(2, 0.25, len(FRAMES))
    awkward = signal.lfilter([0.5, 0.5], [1, -0.8], bursts) + rng.normal(0, 0.05, len(FRAMES))
    awkward[150:153] = np.nan
    values = np.column_stack([ideal, awkward, np.zeros(len(FRAMES))]).astype(np.float32)
    coords = {"time": FRAMES / RATE, "roi": ["ideal", "awkward", "flat"]}
    return xr.DataArray(values.astype(float), coords).assign_coords(trial=("time", FRAMES // 200))


def estimate(dff, design, zero=0.0):
    return fr.estimate_direct(dff, DESIGNS[design](zero), frame_rate=RATE)


@cache
def expected(design):
    with dask.config.set(num_workers=1):
        return estimate(traces(), design)


@pytest.mark.slow
@every_design
def test_both_kinds_of_fit_are_tried(design):
    assert expected(design).network_used.values.tolist() == [False, True, False]
    assert expected(design).converged.values.tolist() == [True, True, False]


@pytest.mark.slow
@every_design
@few
@given(frames=st.integers(7, len(FRAMES)), rois=st.integers(1, 3))
def test_chunks(design, frames, rois):
    lazy = traces().chunk(time=frames, roi=rois)
    xr.testing.assert_identical(estimate(lazy, design), expected(design))


@pytest.mark.slow
@every_design
def test_single_precision(design):
    xr.testing.assert_identical(estimate(traces().astype(np.float32), design), expected(design))


@pytest.mark.slow
@every_design
@few
@given(order=st.permutations(range(3)))
def test_the_order_of_rois(design, order):
    found = estimate(traces().isel(roi=order), design)
    xr.testing.assert_equal(found, expected(design).isel(roi=order))


@pytest.mark.slow
@every_design
def test_the_number_of_threads(design):
    with dask.config.set(num_workers=3):
        xr.testing.assert_identical(estimate(traces(), design), expected(design))


@pytest.mark.slow
@every_design
@few
@given(zero=st.floats(-1e4, 2e9))
@example(zero=1234.567)
@example(zero=1.7e9)
@example(zero=1.7e9 + 0.123)
def test_the_zero_of_the_clock(design, zero):
    found = estimate(traces().assign_coords(time=zero + FRAMES / RATE), design, zero)
    # Times near 10⁹ s are rounded to 10⁻⁷ s, and so is what is interpolated between them.
    for name, variable in expected(design).data_vars.items():
        np.testing.assert_allclose(found[name], variable, rtol=1e-3, atol=1e-6, err_msg=name)
