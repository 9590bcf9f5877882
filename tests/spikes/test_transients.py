import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from napari_firing_rates.spikes import network_inputs, transients
from napari_firing_rates.spikes.preprocess import describe


@pytest.mark.parametrize("decay", [4, 12, 30])
def test_the_mean_transient_has_the_simulated_decay_and_height(decay):
    trace = signal.lfilter([0.7], [1, -np.exp(-1 / decay)], np.arange(9000) % 300 == 100)
    trace += np.random.default_rng(0).normal(0, 0.005, len(trace))
    features = transients.features(describe(trace, 30, absolute=True), absolute=True)
    lags = transients.LAGS
    shape, log_height = features[: len(lags)] / 5 + transients.TYPICAL, features[len(lags) + 1]
    np.testing.assert_allclose(shape, (lags >= 0) * np.exp(-lags / decay), atol=0.01)
    assert np.exp(log_height) == pytest.approx(0.7, rel=0.02)


@given(
    st.lists(st.sampled_from([0.0, 0.0, 1.0, -3.0, 1e4]), min_size=2, max_size=8).filter(np.ptp),
    st.integers(2, 40),
    st.sampled_from([2.0, 30.0, 160.0]),
)
def test_flat_and_stepped_traces_give_finite_inputs(levels, length, frame_rate):
    x, about = network_inputs.inputs(np.repeat(levels, length + 4), frame_rate, absolute=True)
    assert about.context.shape == (network_inputs.CONTEXT,)
    assert np.isfinite(x).all() and np.isfinite(about.context).all()
