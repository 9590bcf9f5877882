"""A design laid over the frames of one recording: what the fitting code works on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import xarray as xr
from scipy import sparse

from ..core.indicators import Indicator


class Quantity(NamedTuple):
    """One cell's part of a variable in the result."""

    values: npt.ArrayLike
    units: str = ""
    dims: tuple[str, ...] = ()


Quantities: TypeAlias = dict[str, Quantity]


class Acquisition(NamedTuple):
    """What the cells of a recording have in common."""

    time: np.ndarray  # s, for each frame
    frame_rate: float
    trial_starts: np.ndarray  # True in the first frame of each trial
    indicator: Indicator | None = None

    @property
    def trial(self) -> np.ndarray:
        """For each frame, the number of its trial."""
        return np.cumsum(self.trial_starts)


class SourceCell(NamedTuple):
    """A cell whose trace is an input of the design, and what the user has said about it."""

    trace: np.ndarray
    tau: float | None
    amplitude: float | None


class Transient(NamedTuple):
    """One spike adds amplitude·γᵏ to a trace, k frames later."""

    amplitude: float
    gamma: float


class FittedCurve(NamedTuple):
    """One cell's fit, from which a design derives its own quantities."""

    theta: np.ndarray
    covariance: np.ndarray  # of θ
    rates: np.ndarray  # the reported rates in spikes/s, flattened
    source: Transient | None  # of the design's `SourceCell`, if it has one


def _nothing_further(curve: FittedCurve) -> Quantities:
    """For a design that derives no quantities of its own."""
    return {}


@dataclass(frozen=True, eq=False)
class RateModel:
    """log(spikes per frame) = matrix @ θ. A parameter that no frame informs is reported as NaN.

    Ganmor et al. 2016, "Fitting the model", write each of their designs in this form.
    """

    matrix: sparse.csr_array  # (frame, parameter)
    levels: np.ndarray  # True where a parameter is a log rate, False where it is a gain
    readout: sparse.csr_array  # (reported rate, parameter)
    baseline: int  # the parameter that is the log of the baseline rate
    axes: dict[str, xr.Variable]  # the reported rates' dimensions, with their coordinates
    tested: np.ndarray  # the frames among which "tuned" means "not constant"
    differences: sparse.csr_array | None = None  # the prior penalises (differences @ θ)²
    smooth_by_default: bool = False
    describe: Callable[[FittedCurve], Quantities] = _nothing_further
    estimate: str = "rate"  # the result's main variable
    coords: dict[str, xr.Variable] = field(default_factory=dict)  # besides `axes`
    attrs: dict[str, float] = field(default_factory=dict)  # settings that the data decided
    source: SourceCell | None = None  # which cannot also be a target
    uses_clock: bool = False  # whether the design came with times, and not a value for each frame

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.matrix.shape[1]

    @property
    def is_trial_average(self) -> bool:
        """Whether the reported rates follow one another in time, as those of `Trials` do."""
        return "lag" in self.axes

    def acts_on(self, frames: np.ndarray) -> np.ndarray:
        """Which parameters act on any of the frames that are marked."""
        return abs(self.matrix).T @ frames > 0

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the reported rates."""
        return tuple(axis.size for axis in self.axes.values())


class Design:
    """How the rate depends on the experiment: the base of `Conditions` and the other designs.

    Examples
    --------
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.direct.model import Design
    >>> isinstance(fr.Conditions(["left", "right"]), Design)
    True
    """

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """Lay the design over a recording's frames."""
        raise TypeError("Design is a base class. Use Conditions, Trials or another design.")

    def _settings(self) -> dict[str, bool | float | str]:
        """What a result records of the design: its name, and each option that is one number."""
        settings: dict[str, bool | float | str] = {"design": type(self).__name__}
        for name, value in vars(self).items():
            if isinstance(value, bool | int | float):
                settings[name.lstrip("_")] = value
        return settings


def one_hot(columns: np.ndarray, size: int) -> sparse.csr_array:
    """A row for each of ``columns``, with a 1 in that column."""
    rows = len(columns)
    return sparse.csr_array((np.ones(rows), columns, np.arange(rows + 1)), shape=(rows, size))


def differences(first: np.ndarray, second: np.ndarray, size: int) -> sparse.csr_array:
    """A row for each pair of neighbouring parameters, which subtracts one from the other."""
    return one_hot(first, size) - one_hot(second, size)


def with_constant(columns: sparse.sparray) -> sparse.csr_array:
    """The columns, after one of ones."""
    ones = one_hot(np.zeros(columns.shape[0], int), 1)
    return sparse.hstack([ones, columns.astype(float)], format="csr")


def grid_neighbours(shape: tuple[int, int], *, wrap: bool) -> np.ndarray:
    """Each pair of squares that share an edge or a corner, as (2, pair) flat indices.

    With ``wrap``, opposite edges of the grid are joined.
    """
    rows, columns = shape
    index = np.arange(rows * columns).reshape(shape)
    padded = np.pad(index, 1, constant_values=-1)
    if wrap:
        padded = np.pad(index, 1, "wrap")
    pairs = []
    for down, right in [(0, 1), (1, -1), (1, 0), (1, 1)]:  # four of eight, so each pair once
        neighbour = padded[1 + down :, 1 + right :][:rows, :columns]
        joined = (neighbour >= 0) & (neighbour != index)
        pairs.append([index[joined], neighbour[joined]])
    return np.concatenate(pairs, axis=1)
