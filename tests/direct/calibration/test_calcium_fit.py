import numpy as np
import pytest
from scipy import optimize

from napari_firing_rates.direct.calibration.calcium_fit import (
    PRIOR_SD,
    Free,
    Parameters,
    Trace,
    climb,
)
from napari_firing_rates.simulate.cells import fluorescence

START = Parameters(np.log(0.22), np.log(0.7), np.log(0.1))


def trace(drift=0.0):
    rng = np.random.default_rng(0)
    values, _ = fluorescence(np.full(600, 2.0), 10, rng, tau=0.5, amplitude=0.2, noise=0.08)
    ramp = np.linspace(-0.05, 0.05, 600)
    return Trace(values + drift * ramp, np.arange(600) == 0, 10, 0.0, ramp, 0.08, np.full(600, 0.2))


def test_the_climb_ends_within_the_error_bars_of_a_search_without_gradients():
    cell = trace(drift=0.5)
    steps = cell.calcium(START).steps()

    def cost(x):
        return (
            np.sum(((x - np.array(START)) / PRIOR_SD) ** 2) / 2
            - cell.terms(Parameters(*x), steps).sum()
        )

    found = np.array(climb(cell, START, Free(True, True, True, True), START))
    best = optimize.minimize(cost, found, method="Powell", options={"ftol": 1e-5})
    assert cost(np.array(START)) - best.fun > 10
    assert cost(found) - best.fun < 0.5


def test_it_keeps_to_the_bounds_and_leaves_what_is_not_free():
    free = Free(amplitude=False, tau=True, noise=True, offset=False)
    found = climb(trace(drift=2.0), START, free, START)
    assert found.drift_share == pytest.approx(1)
    assert found.log_amplitude == START.log_amplitude
    assert found.offset == START.offset
