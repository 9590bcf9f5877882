"""Ways to hold one movie, none of which may change what is found in it."""

import warnings
from contextlib import contextmanager
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from napari_firing_rates.core.errors import InputWarning

FRAME_RATE = 15
COUNTS = ("uint16", "int32", "float32", "float64", ">u2", ">f4")
FRACTIONS = ("float32", "float64", ">f4", ">f8")
UNIX_TIME = 1_700_000_000.123  # s. Times that large are rounded to a quarter of a microsecond.


class Holding(NamedTuple):
    """How a movie is stored, stamped and computed. The defaults are the plainest way."""

    dtype: str = "float32"
    lengths: tuple[int, ...] = ()  # of the blocks in time, over and over; none for numpy
    tile: int = -1  # pixels a side of a block
    threads: int = 1
    zero: float = 0.0  # s at the first frame

    def of(self, values, **coords):
        """The (time, y, x) values, held in this way."""
        data = values.astype(self.dtype)
        if self.lengths:
            edges = np.cumsum(np.resize(self.lengths, len(data)))
            lengths = np.diff([0, *edges[edges < len(data)], len(data)])
            data = da.from_array(data, (tuple(lengths.tolist()), self.tile, self.tile))
        coords["time"] = self.zero + np.arange(len(data)) / FRAME_RATE
        return xr.DataArray(data, coords, ("time", "y", "x"))

    def running(self):
        return dask.config.set(num_workers=self.threads)


def however_held(dtypes, tile):
    """Run a test with a few holdings. Two fixed ones try every kind of difference."""
    holdings = st.builds(
        Holding,
        dtype=st.sampled_from(dtypes),
        lengths=st.lists(st.integers(5, 150), max_size=3).map(tuple),
        tile=st.sampled_from([-1, tile]),
        threads=st.integers(1, 4),
        zero=st.sampled_from([-7.3, 1 / 3, 86_399.99, UNIX_TIME]) | st.floats(-1e6, 1e6),
    )

    def decorate(test):
        test = given(holding=holdings)(test)
        test = example(holding=Holding(dtypes[-1], (1, 2, 23), tile, 3, UNIX_TIME))(test)
        test = example(holding=Holding("float64", zero=UNIX_TIME + 1 / 3))(test)
        return settings(max_examples=3, phases=[Phase.explicit, Phase.generate])(test)

    return decorate


def assert_same(found, expected, rounding=1e-5):
    """The same values are missing, and the others agree to this share of the largest."""
    found = np.asarray(found, float)
    expected = np.asarray(expected, float)
    assert found.shape == expected.shape and np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding * np.nanmax(np.abs(expected)))


def assert_same_variables(found, expected, rounding=1e-5):
    assert list(found) == list(expected)
    for name in expected:
        assert_same(found[name], expected[name], rounding)
    assert found.attrs.get("warnings") == expected.attrs.get("warnings")


@contextmanager
def voiced():
    """Give a list that, afterwards, holds the warnings about the input."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield messages
    messages += [str(each.message) for each in caught if each.category is InputWarning]
