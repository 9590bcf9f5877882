"""Designs with one rate for each condition, moment in a trial, or angle."""

from dataclasses import replace

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from scipy import sparse

from ...core.clock import TIE
from ...core.errors import InputError, number
from ...core.units import Seconds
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
from .stimulus import (
    NONE,
    Stimulus,
    axis_attrs,
    coded,
    event_coords,
    finite_times,
    nearest_frames,
    showing,
)

MAX_GROUPS = 5000  # The fit inverts a matrix with this many rows and columns.
MIN_FRAMES_A_LABEL = 3  # on average; labels that change faster are a continuous signal
MIN_ANGLE_SPAN = 12  # degrees. Radians span 6.3 at most, and stimulus numbers seldom more than 12.
SAME_ANGLE = 1e-6  # Harmonics this close differ by rounding, as those of 0° and 180° do.


class Conditions(Design):
    """A rate for each distinct label, and a baseline for the blank frames.

    The result has ``rate`` by ``condition``, and each cell's ``preferred`` label.

    Parameters
    ----------
    labels
        A number or text for each frame, with NaN or None for blank; or a table with the columns
        ``onset``, ``duration`` (both in seconds on the traces' clock) and ``value``.
    delay
        The time from a stimulus to the response.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> labels = np.repeat(["left", "right"] * 30, 20)
    >>> rates = np.where(labels == "left", 6, 1)
    >>> dff, _ = fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.2, noise=0.03)
    >>> result = fr.estimate_direct(dff, fr.Conditions(labels), frame_rate=10)
    >>> result.rate.values.round(), result.preferred.item()
    (array([6., 1.]), 'left')
    """

    def __init__(self, labels: Stimulus, *, delay: Seconds = 0.0) -> None:
        self._labels = labels
        self._delay = number("delay", delay)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """A log rate for each label."""
        values, codes, events = coded(self._labels, "labels", acquisition, self._delay)
        if len(values) > min(len(codes) / MIN_FRAMES_A_LABEL, MAX_GROUPS):
            raise InputError(
                f"labels has {len(values)} different values in {len(codes)} frames, so it looks "
                'continuous. Cut it into bins (bins=, --bins or "Bins"), or use Covariates.'
            )
        model = rate_per_group(codes, xr.Variable("condition", values, axis_attrs(self._labels)))
        return replace(model, coords=events, uses_clock=isinstance(self._labels, pd.DataFrame))


class Trials(Design):
    """The rate at each moment of a repeated trial, and a baseline for the frames between trials.

    The result has ``rate`` by ``lag``, and the lag of each cell's peak as ``preferred``.

    Parameters
    ----------
    onsets
        When each trial starts, in seconds on the traces' clock; or a table with a column ``onset``.
    duration
        The length of one trial.
    delay
        Added to every onset. A negative delay shows the time before it.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> rates = np.tile(np.where(np.arange(30) == 5, 20, 0.5), 40)
    >>> dff, _ = fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.2, noise=0.03)
    >>> design = fr.Trials(np.arange(40) * 3.0, 2.0)
    >>> fr.estimate_direct(dff, design, frame_rate=10).preferred.item()
    0.5
    """

    def __init__(
        self, onsets: pd.DataFrame | npt.ArrayLike, duration: Seconds, *, delay: Seconds = 0.0
    ) -> None:
        times: npt.ArrayLike | None = onsets
        if isinstance(onsets, pd.DataFrame):
            times = onsets.get("onset")
        self._onsets = finite_times(times, "onsets")
        if len(np.unique(self._onsets)) < len(self._onsets):
            raise InputError(
                "onsets repeats a value. "
                "Give each trial's start once, in seconds; not a value for each frame."
            )
        self._values = np.full(len(self._onsets), np.nan)
        if isinstance(onsets, pd.DataFrame) and "value" in onsets:
            self._values = _storable(onsets["value"])
        self._duration = number("duration", duration, above=0)
        self._delay = number("delay", delay)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """A log rate for each lag, smoothed by default."""
        time = acquisition.time
        frame_rate = acquisition.frame_rate
        lags = round(self._duration * frame_rate)
        if not 1 <= lags <= min(len(time), MAX_GROUPS):
            raise InputError(
                f"duration is {self._duration:g} s, which is {lags} frames. "
                f"Give seconds, for 1 to {min(len(time), MAX_GROUPS)} frames."
            )
        # Lags count from the frame nearest to the onset, if one was recorded then.
        onsets = self._onsets + self._delay
        nearest = nearest_frames(onsets, acquisition)
        onsets = np.where(nearest == NONE, onsets, time[nearest])
        trial = showing(onsets, onsets + lags / frame_rate, acquisition, "trials")
        lag = np.floor((time - onsets[trial]) * frame_rate + 0.5 - TIE).astype(int)
        codes = np.where(trial == NONE, NONE, lag.clip(0, lags - 1))

        used = np.isin(np.arange(len(onsets)), trial)
        durations = np.full(used.sum(), self._duration)
        events = event_coords(self._onsets[used], durations, self._values[used])
        axis = xr.Variable("lag", np.arange(lags) / frame_rate, {"units": "s"})
        model = rate_per_group(codes, axis)
        return replace(model, smooth_by_default=True, coords=events, uses_clock=True)


def _storable(column: pd.Series) -> np.ndarray:
    """A column as numbers if it holds only those, and otherwise as text."""
    column = column.infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    text = np.array([str(value) for value in column])
    return np.where(column.isna(), "", text)


def rate_per_group(codes: np.ndarray, axis: xr.Variable) -> RateModel:
    """A log rate for each value of the axis, and a last one for the frames whose code is NONE."""
    values = axis.values
    groups = np.arange(len(values))
    blank = len(values)
    size = len(values) + 1

    def describe(curve: FittedCurve) -> Quantities:
        """The value with the highest rate."""
        if np.isfinite(curve.rates).any():
            preferred = values[np.nanargmax(curve.rates)]
        elif values.dtype.kind == "U":
            preferred = ""
        else:
            preferred = np.nan
        return {"preferred": Quantity(preferred, axis.attrs.get("units", ""))}

    return RateModel(
        matrix=one_hot(np.where(codes == NONE, blank, codes), size),
        levels=np.ones(size, bool),
        readout=one_hot(groups, size),
        baseline=blank,
        axes={str(axis.dims[0]): axis},
        tested=(codes != NONE) | (len(values) == 1),  # a single stimulus is tested against blank
        differences=differences(groups[1:], groups[:-1], size),
        describe=describe,
    )


class VonMises(Design):
    """A bell-shaped tuning curve over angle, and a baseline for the blank frames.

    For orientation, log rate = c + k·cos 2(angle − μ), as in Ganmor et al. 2016. For direction a
    term k₁·cos(angle − μ₁) is added, which gives two roughly opposite peaks of different heights.

    The result has ``rate`` by ``angle``; and for each cell ``preferred``, ``width`` (the half-width
    at half height), ``orientation_selectivity`` and, for direction, ``direction_selectivity``.

    Parameters
    ----------
    angles
        In degrees, in either form that `Conditions` takes.
    direction
        Tell opposite directions apart, so that the curve spans 360° and not 180°.
    delay
        The time from a stimulus to the response.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> angles = np.tile(np.repeat([0, 90, 30, 120, 60, 150], 10), 30)
    >>> rates = 2 * np.exp(np.cos(2 * np.radians(angles - 60)))
    >>> dff, _ = fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.2, noise=0.03)
    >>> result = fr.estimate_direct(dff, fr.VonMises(angles), frame_rate=10)
    >>> round(result.preferred.item(), -1)
    60.0
    """

    def __init__(self, angles: Stimulus, *, direction: bool = False, delay: Seconds = 0.0) -> None:
        self._angles = angles
        self._direction = bool(direction)
        self._delay = number("delay", delay)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """The curve's harmonics as gains on one level, read out at each whole degree."""
        angles, codes, events = coded(self._angles, "angles", acquisition, self._delay)
        if angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
            raise InputError(f"angles holds {str(angles[-1])!r}. Give degrees, or use Conditions.")
        if np.ptp(angles) <= MIN_ANGLE_SPAN:
            raise InputError(
                f"angles spans only {np.ptp(angles):g}, so it looks like radians or stimulus "
                "numbers. Give degrees."
            )
        period = 180
        if self._direction:
            period = 360
        rows = self._harmonics(angles)
        size = rows.shape[1]
        blank = size - 1
        shown = np.unique(codes[codes != NONE])
        if np.linalg.matrix_rank(rows[shown], tol=SAME_ANGLE) < size - 1:
            raise InputError(
                f"angles has too few values to fit a curve over {period}°: it needs "
                f"{size - 1} that differ within that span. Use Conditions."
            )
        degrees = np.arange(float(period))
        blank_row = np.arange(size) == blank
        return RateModel(
            matrix=sparse.csr_array(np.where(codes[:, None] == NONE, blank_row, rows[codes])),
            levels=np.isin(np.arange(size), [0, blank]),
            readout=sparse.csr_array(self._harmonics(degrees)),
            baseline=blank,
            axes={"angle": xr.Variable("angle", degrees, axis_attrs(self._angles, "°"))},
            tested=codes != NONE,
            describe=self._describe,
            coords=events,
            uses_clock=isinstance(self._angles, pd.DataFrame),
        )

    def _harmonics(self, degrees: np.ndarray) -> np.ndarray:
        """A row for each angle: 1, the cosines and sines, and 0 for the blank's rate."""
        radians = np.radians(degrees.astype(float))
        columns = [np.ones(len(radians)), np.cos(2 * radians), np.sin(2 * radians)]
        if self._direction:
            columns += [np.cos(radians), np.sin(radians)]
        return np.column_stack([*columns, np.zeros(len(radians))])

    def _describe(self, curve: FittedCurve) -> Quantities:
        """The curve's features, from its value at each whole degree."""
        peak = int(np.argmax(curve.rates))
        around = np.roll(curve.rates, -peak)  # by degrees from the peak
        top = around[0]

        # The vertex of the parabola through the peak and its two neighbours.
        bend = around[-1] - 2 * top + around[1]
        preferred = np.nan
        if bend < 0:
            preferred = (peak + (around[-1] - around[1]) / (2 * bend)) % len(around)

        half_height = (top + around.min()) / 2
        half_widths = []
        for side in (around, np.roll(around[::-1], 1)):
            falling = np.minimum.accumulate(side)
            half_widths.append(np.interp(-half_height, -falling, np.arange(len(falling))))

        def selectivity(other: float) -> Quantity:
            """How far the peak stands above another rate, from 0 to 1."""
            return Quantity((top - other) / (top + other))

        features = {
            "preferred": Quantity(preferred, "°"),
            "width": Quantity(np.mean(half_widths), "°"),
            "orientation_selectivity": selectivity((around[90] + around[-90]) / 2),
        }
        if self._direction:
            features["direction_selectivity"] = selectivity(around[180])
        return features
