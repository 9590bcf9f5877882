"""The design for place fields, on a track or in an arena."""

import math
from typing import Annotated, Literal

import numpy as np
import xarray as xr
from scipy import sparse, special

from ...core.errors import InputError, choice, count, number
from ...core.feedback import warn_unused
from ...core.units import Count, Seconds, Unit
from ..model import (
    Acquisition,
    Design,
    FittedCurve,
    Quantities,
    Quantity,
    RateModel,
    differences,
    one_hot,
)
from .behaviour import Sampled, Signals, at_frames, sampled
from .bins import ON_AN_EDGE, Bins
from .conditions import MAX_GROUPS
from .stimulus import NONE, axis_attrs, nearest_frames

Length = Annotated[float, Unit("position's units")]
Speed = Annotated[float, Unit("position's units/s")]

DEFAULT_BINS = 20
LEAST_SHARE_OF_LOOP = 0.5  # A position that spans less of the track's length is in another unit.

SPEED_WINDOW = 0.25  # s on either side, over which a tracker's jitter averages out
# The automatic threshold is this share of a fast run, which needs no unit of length. On the public
# track and open field that the benchmarks use, it gives 5.2 and 3.3 cm/s.
RESTING_SHARE = 0.2
FAST_RUN = 95  # percentile of the speeds
SAME_SPEED = 1e-4  # A speed this share under the threshold reaches it, but for rounded times.


class PlaceField(Design):
    """The rate at each place on a track or in an arena, while the animal moves.

    The result has ``rate`` by ``position``, or by ``position_y`` and ``position_x``, with the
    seconds spent in each bin as ``occupancy``. For each cell it has ``spatial_information`` in
    bits/spike, ``information_rate`` in bits/s, the place of the peak as ``preferred`` (or
    ``preferred_x`` and ``preferred_y``), and the rate at rest as ``baseline``.

    Parameters
    ----------
    position
        One number, or x and y, for each frame. Or with times of its own, in seconds on the traces'
        clock: a DataArray with a coordinate ``time``, or a table with such a column.
    bins
        How many bins span the track, or the arena's longer side. They are square.
    bin_size
        The width of a bin, in place of ``bins``.
    min_speed
        Slower frames count as rest, and stay out of the map. "auto" is a fifth of the speed of the
        animal's fast runs, and 0 keeps every frame.
    min_occupancy
        A bin in which the animal moved for less time than this gets no rate.
    track_length
        For a belt or a circular track: the position at which it joins its start, 0.
    delay
        The time from a position to the response.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> position = np.arange(3000) * 2.0 % 100
    >>> rates = 0.2 + 10 * np.exp(-(((position - 65) / 8) ** 2))
    >>> dff, _ = fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.2, noise=0.03)
    >>> design = fr.PlaceField(position, bins=10, track_length=100)
    >>> result = fr.estimate_direct(dff, design, frame_rate=10)
    >>> result.preferred.item(), bool(result.spatial_information > 1)
    (65.0, True)
    """

    def __init__(
        self,
        position: Signals,
        *,
        bins: Count = DEFAULT_BINS,
        bin_size: Length | None = None,
        min_speed: Speed | Literal["auto"] = "auto",
        min_occupancy: Seconds = 0.5,
        track_length: Length | None = None,
        delay: Seconds = 0.0,
    ) -> None:
        self._position = sampled(position, "position", time_column=True)
        self._axis_attrs = axis_attrs(position)
        dimensions = self._position.values.shape[1]
        if dimensions not in (1, 2):
            raise InputError(
                f"position has {dimensions} columns. Give one, or x and y, with time first."
            )
        self._bins = None
        self._bin_size = None
        if bin_size is None:
            self._bins = count("bins", bins)
        else:
            self._bin_size = number("bin_size", bin_size, above=0)
            if bins != DEFAULT_BINS:
                warn_unused("bins", "bin_size is given")
        self._min_speed = None
        if isinstance(min_speed, str):
            choice("min_speed", min_speed, ["auto"])
        else:
            self._min_speed = number("min_speed", min_speed, at_least=0)
        self._min_occupancy = number("min_occupancy", min_occupancy, at_least=0)
        self._track_length = None
        if track_length is not None and dimensions == 2:
            warn_unused("track_length", "position has two columns")
        elif track_length is not None:
            self._track_length = number("track_length", track_length, above=0)
        self._delay = number("delay", delay)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """A log rate for each bin that the animal ran through, smoothed by default."""
        path = at_frames(self._unwrapped(), "position", acquisition, self._delay)
        speed = _speed(path, acquisition)
        known = np.isfinite(path).all(axis=1)
        if not known.any() or not np.ptp(path[known], axis=0).all():
            raise InputError("position is missing or never changes. Check its columns.")
        if self._min_speed is None:
            min_speed = RESTING_SHARE * float(np.percentile(np.nan_to_num(speed[known]), FAST_RUN))
        else:
            min_speed = self._min_speed
        resting = known & (np.nan_to_num(speed) < (1 - SAME_SPEED) * min_speed)
        moving = known & ~resting

        grid = self._grid(path[known])
        bins = grid.bins_of(path[moving])
        occupancy = np.bincount(bins, minlength=grid.size) / acquisition.frame_rate
        visited = np.flatnonzero((occupancy > 0) & (occupancy >= self._min_occupancy))
        if len(visited) < 2:
            raise InputError(
                f"The animal moved at {min_speed:g} or more for {self._min_occupancy:g} s in "
                f"{len(visited)} bins. Lower min_speed or min_occupancy, or use larger bins."
            )

        # A rate for each visited bin, then one for rest, and one for all other frames.
        rest = len(visited)
        elsewhere = rest + 1
        size = elsewhere + 1
        parameter_of_bin = np.full(grid.size, elsewhere)
        parameter_of_bin[visited] = np.arange(len(visited))
        parameters = np.where(resting, rest, elsewhere)
        parameters[moving] = parameter_of_bin[bins]
        neighbours = parameter_of_bin[grid.neighbours()]
        first, second = neighbours[:, (neighbours < rest).all(axis=0)]
        readout = sparse.csr_array(
            (np.ones(len(visited)), (visited, np.arange(len(visited)))), shape=(grid.size, size)
        )
        axes = self._axes(grid)

        def describe(curve: FittedCurve) -> Quantities:
            """The field's place, and how much it tells of the position."""
            return _peak(curve.rates, axes) | _information(curve.rates, occupancy)

        occupancy_map = xr.Variable(tuple(axes), occupancy.reshape(grid.shape), {"units": "s"})
        return RateModel(
            matrix=one_hot(parameters, size),
            levels=np.ones(size, bool),
            readout=readout,
            baseline=rest,
            axes=axes,
            tested=parameters < rest,
            differences=differences(first, second, size),
            smooth_by_default=len(first) > 0,
            describe=describe,
            coords={"occupancy": occupancy_map},
            attrs={"min_speed": min_speed, "bin_size": grid.bin_size},
            uses_clock=self._position.time is not None,
        )

    def _unwrapped(self) -> Sampled:
        """The position, on a loop as the distance run, which does not jump at the join."""
        if self._track_length is None:
            return self._position
        values = self._position.values.copy()
        known = np.isfinite(values)
        if known.any() and np.ptp(values[known]) < LEAST_SHARE_OF_LOOP * self._track_length:
            raise InputError(
                f"track_length is {self._track_length:g}, but position spans only "
                f"{np.ptp(values[known]):g}. Give both in one unit."
            )
        values[known] = np.unwrap(values[known], period=self._track_length)
        return self._position._replace(values=values)

    def _grid(self, path: np.ndarray) -> Bins:
        """Square bins that cover the path, or the whole of a loop."""
        if self._track_length is None:
            origin = path.min(axis=0)
            extent = np.ptp(path, axis=0)
        else:
            origin = np.zeros(1)
            extent = np.array([self._track_length])
        bin_size = self._bin_size
        if bin_size is None:
            bin_size = extent.max() / self._bins
        counts = [max(math.ceil(length / bin_size - ON_AN_EDGE), 1) for length in extent]
        if math.prod(counts) > MAX_GROUPS:
            raise InputError(
                f"Bins of {bin_size:g} make a map of {math.prod(counts)}, and at most "
                f"{MAX_GROUPS} can be fitted. Give fewer bins, or a larger bin_size."
            )
        return Bins(origin, float(bin_size), counts, self._track_length)

    def _axes(self, grid: Bins) -> dict[str, xr.Variable]:
        """The bins' centres, with y before x as in an image."""
        if len(grid.counts) == 1:
            return {"position": xr.Variable("position", grid.centres(0), self._axis_attrs)}
        return {
            "position_y": xr.Variable(
                "position_y", grid.centres(1), self._axis_attrs | {"long_name": "y"}
            ),
            "position_x": xr.Variable(
                "position_x", grid.centres(0), self._axis_attrs | {"long_name": "x"}
            ),
        }


def _speed(path: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The distance covered around each frame, per second; NaN where that is unknown."""
    time = acquisition.time
    reach = max(round(SPEED_WINDOW * acquisition.frame_rate), 1) / acquisition.frame_rate
    trial = acquisition.trial
    known = np.isfinite(path).all(axis=1)

    def frames_at(offset: float) -> np.ndarray:
        """The frame so much later; or the frame itself, if that one is of no use."""
        other = nearest_frames(time + offset, acquisition)
        usable = (other != NONE) & known[other] & (trial[other] == trial)
        return np.where(usable, other, np.arange(len(time)))

    before = frames_at(-reach)
    after = frames_at(reach)
    distance = np.linalg.norm(path[after] - path[before], axis=1)
    return distance / np.where(after > before, time[after] - time[before], np.nan)


def _peak(rates: np.ndarray, axes: dict[str, xr.Variable]) -> Quantities:
    """The centre of the bin with the highest rate."""
    places = [np.nan] * len(axes)
    if np.isfinite(rates).any():
        indices = np.unravel_index(np.nanargmax(rates), [axis.size for axis in axes.values()])
        places = [axis.values[index] for axis, index in zip(axes.values(), indices, strict=True)]
    found = {}
    for (name, axis), place in zip(axes.items(), places, strict=True):
        found[name.replace("position", "preferred")] = Quantity(place, axis.attrs.get("units", ""))
    return found


def _information(rates: np.ndarray, occupancy: np.ndarray) -> Quantities:
    """Skaggs' information rate, Σ p(x)·λ(x)·log₂(λ(x) / λ̄), and that per spike.

    p is the share of time spent in each bin that has a rate, and λ̄ = Σ p·λ.
    """
    known = np.isfinite(rates)
    per_second = np.nan
    per_spike = np.nan
    if np.any(rates[known] > 0):
        shares = occupancy[known] / occupancy[known].sum()
        rates = rates[known].clip(0)  # those of the linear method can be negative
        mean_rate = shares @ rates
        per_second = shares @ special.rel_entr(rates, mean_rate) / np.log(2)
        per_spike = per_second / mean_rate
    return {
        "spatial_information": Quantity(per_spike, "bits/spike"),
        "information_rate": Quantity(per_second, "bits/s"),
    }
