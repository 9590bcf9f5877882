"""Designs in which signals multiply a baseline rate: covariates and coupling."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import numpy.typing as npt
import xarray as xr
from scipy import linalg, sparse

from ...core.errors import InputError, number
from ...core.feedback import warn
from ...core.units import Seconds, Unit
from ..fitting.uncertainty import Z95
from ..model import Acquisition, Design, FittedCurve, Quantities, Quantity, RateModel, SourceCell
from .behaviour import Signals, at_frames, sampled
from .stimulus import NONE, check_length, nearest_frames

MIN_KNOWN_FRAMES = 10
MAX_FILTER_LAGS = 500
FRAMES_A_LAG = 10  # the least that can inform a filter
GAINS = slice(1, -1)  # of θ. The baseline comes before, and the rate of unknown frames after.


class Covariates(Design):
    """log rate as a weighted sum of signals, such as running speed or pupil size.

    The result's ``weight`` is the change in log rate per unit of each signal, ``baseline`` is the
    rate with every signal at its mean, and ``rate`` is the fitted rate in each frame.

    Parameters
    ----------
    signals
        A value for each frame: one signal, an array (time, signal), or a table or dict of them. A
        DataArray or table indexed by ``time``, in seconds, may have any number of samples, and is
        then interpolated to the frames.
    delay
        The time from a signal to the response.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> rng = np.random.default_rng(0)
    >>> speed = rng.uniform(0, 20, 3000)
    >>> dff, _ = fluorescence(np.exp(0.1 * speed), 10, rng, amplitude=0.2, noise=0.03)
    >>> result = fr.estimate_direct(dff, fr.Covariates({"speed": speed}), frame_rate=10)
    >>> round(result.weight.sel(covariate="speed").item(), 1)
    0.1
    """

    def __init__(self, signals: Signals, *, delay: Seconds = 0.0) -> None:
        self._signals = sampled(signals, "signals", time_column=False)
        self._delay = number("delay", delay)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """A baseline, and a gain for each signal."""
        signals = self._signals
        if signals.time is not None and len(signals.time) == len(acquisition.time):
            apart = np.abs(signals.time - acquisition.time).max()
            if apart * acquisition.frame_rate > 1:
                warn(
                    "signals has a value for each frame, and is matched frame by frame, but its "
                    f"times differ from the frames' by up to {apart:.3g} s. If its times are "
                    "right, interpolate it to the frames' first."
                )
            signals = signals._replace(time=None)
        values = at_frames(signals, "signals", acquisition, self._delay)
        model, scales = _gain_per_signal(values, "signals", acquisition)

        def describe(curve: FittedCurve) -> Quantities:
            """The weights, in the signals' own units."""
            return _with_intervals("weight", "covariate", np.diag(1 / scales), curve, "per unit")

        return replace(
            model,
            describe=describe,
            estimate="weight",
            coords={"covariate": xr.Variable("covariate", signals.names)},
            uses_clock=signals.time is not None,
        )


class Coupling(Design):
    """log rate as a filtered copy of another cell's past fluorescence.

    The result's ``filter`` acts on that ΔF/F, and ``spike_filter`` is its equivalent for the other
    cell's spikes: the change in log rate at each lag after one spike (Ganmor et al. 2016, figure
    9).

    Parameters
    ----------
    source
        The other cell's ΔF/F, a value for each frame.
    duration
        The length of the filter. Its first lag is one frame.
    tau
        The decay time of the source cell. It is estimated when not given.
    amplitude
        The step that one spike of the source cell makes. It is estimated when not given.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> rng = np.random.default_rng(0)
    >>> source, spikes = fluorescence(np.full(4000, 2), 10, rng, amplitude=0.2, noise=0.01)
    >>> rates = 2 * np.exp(np.roll(spikes, 1))
    >>> dff, _ = fluorescence(rates, 10, rng, amplitude=0.2, noise=0.03)
    >>> result = fr.estimate_direct(dff, fr.Coupling(source, 0.3), frame_rate=10)
    >>> result.spike_filter.values.round().astype(int)
    array([1, 0, 0])
    """

    def __init__(
        self,
        source: xr.DataArray | npt.ArrayLike,
        duration: Seconds,
        *,
        tau: Seconds | None = None,
        amplitude: Annotated[float, Unit("ΔF/F")] | None = None,
    ) -> None:
        trace = np.asarray(source)
        if trace.ndim != 1 or trace.dtype.kind not in "iuf":
            raise InputError(
                f"source has the shape {trace.shape}. Give one cell's ΔF/F, as in dff.sel(roi=1)."
            )
        self._source = np.where(np.isfinite(trace), trace, np.nan).astype(float)
        self._duration = number("duration", duration, above=0)
        self._source_tau = None
        if tau is not None:
            self._source_tau = number("tau", tau, above=0)
        self._source_amplitude = None
        if amplitude is not None:
            self._source_amplitude = number("amplitude", amplitude, above=0)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """A baseline, and a gain for the source's value at each lag."""
        check_length("source", len(self._source), acquisition)
        count = round(self._duration * acquisition.frame_rate)
        most = min(len(acquisition.time) // FRAMES_A_LAG, MAX_FILTER_LAGS)
        if not 1 <= count <= most:
            raise InputError(
                f"duration is {self._duration:g} s, which is {count} frames. "
                f"Give seconds, for 1 to {most} frames."
            )
        lags = np.arange(1, count + 1) / acquisition.frame_rate
        model, scales = _gain_per_signal(self._past(lags, acquisition), "source", acquisition)

        def describe(curve: FittedCurve) -> Quantities:
            """The filter on the source's ΔF/F, and what it makes of one spike's transient."""
            assert curve.source is not None
            transient = curve.source.amplitude * curve.source.gamma ** np.arange(count)
            per_spike = np.tril(linalg.toeplitz(transient)) / scales
            return {
                **_with_intervals("filter", "lag", np.diag(1 / scales), curve, "per ΔF/F"),
                **_with_intervals("spike_filter", "lag", per_spike, curve, "per spike"),
            }

        return replace(
            model,
            describe=describe,
            estimate="spike_filter",
            coords={"lag": xr.Variable("lag", lags, {"units": "s"})},
            source=SourceCell(self._source, self._source_tau, self._source_amplitude),
        )

    def _past(self, lags: np.ndarray, acquisition: Acquisition) -> np.ndarray:
        """(frame, lag): the source that long before; NaN if that was not in the same trial."""
        earlier = nearest_frames(acquisition.time[:, None] - lags, acquisition)
        trial = acquisition.trial
        known = (earlier != NONE) & (trial[earlier] == trial[:, None])
        return np.where(known, self._source[earlier], np.nan)


def _gain_per_signal(
    values: np.ndarray, name: str, acquisition: Acquisition
) -> tuple[RateModel, np.ndarray]:
    """A model with a gain for each standardised signal, and the signals' standard deviations.

    Frames that lack a signal share a rate of their own, so they pull on nothing.
    """
    known = np.isfinite(values).all(axis=1)
    unusable = InputError(
        f"{name} is constant, mostly missing, or has columns that repeat one another. "
        "Leave those out."
    )
    if known.sum() < MIN_KNOWN_FRAMES or not np.ptp(values[known], axis=0).all():
        raise unusable
    scales = values[known].std(axis=0)
    standardised = (values[known] - values[known].mean(axis=0)) / scales
    if np.linalg.matrix_rank(standardised) < values.shape[1]:
        raise unusable

    size = values.shape[1] + 2
    reported = np.zeros((len(values), size))
    reported[known, 0] = 1
    reported[known, GAINS] = standardised
    matrix = reported.copy()
    matrix[~known, -1] = 1
    model = RateModel(
        matrix=sparse.csr_array(matrix),
        levels=np.isin(np.arange(size), [0, size - 1]),
        readout=sparse.csr_array(reported),
        baseline=0,
        axes={"time": xr.Variable("time", acquisition.time, {"units": "s"})},
        tested=known,
    )
    return model, scales


def _with_intervals(
    name: str, dim: str, transform: np.ndarray, curve: FittedCurve, units: str
) -> Quantities:
    """``transform`` times the gains, with its 95% limits."""
    values = transform @ curve.theta[GAINS]
    variances = np.sum(transform @ curve.covariance[GAINS, GAINS] * transform, axis=1)
    margin = Z95 * np.sqrt(variances)
    return {
        name: Quantity(values, units, (dim,)),
        f"{name}_lower": Quantity(values - margin, units, (dim,)),
        f"{name}_upper": Quantity(values + margin, units, (dim,)),
    }
