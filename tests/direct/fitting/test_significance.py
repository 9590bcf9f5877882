import numpy as np
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.direct.fitting.significance import TuningTest, q_values
from napari_firing_rates.direct.model import Acquisition


def test_q_values_are_those_of_benjamini_and_hochberg():
    found = q_values(np.array([0.04, np.nan, 0.01, 0.9, 0.03]))
    np.testing.assert_allclose(found, [0.04 * 4 / 3, np.nan, 0.04, 0.9, 0.04 * 4 / 3])


def test_slow_changes_are_rarely_taken_for_tuning_to_long_blocks():
    rng = np.random.default_rng(0)
    frames = np.arange(800)
    p_values = []
    for _ in range(20):
        labels = np.repeat(rng.permutation(np.arange(20) % 4), 40)
        test = TuningTest(fr.Conditions(labels)._bind(Acquisition(frames / 5, 5, frames == 0)))
        slow = signal.lfilter([1], [1, -0.95], rng.normal(size=(20, 800)))
        p_values += [test.p_value(activity) for activity in slow]
    assert 0.02 < np.mean(np.less(p_values, 0.05)) < 0.08
