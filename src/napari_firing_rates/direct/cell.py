"""Everything that is estimated for one cell."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from ..core.series import DFF, MIN_FRAMES
from .calibration.decision import Basis, Calibration, Given, calibrate
from .fitting.learned import Inferred, Network, fit_learned, implied_amplitude
from .fitting.methods import Fit, fit_calcium, no_fit
from .fitting.newton import Problem
from .fitting.significance import TuningTest
from .fitting.uncertainty import CALCIUM_SHAPE_MARGIN, LEARNED_SHAPE_MARGIN, with_shape_margin
from .likelihoods.calcium import Calcium
from .model import Acquisition, FittedCurve, Quantities, Quantity, SourceCell, Transient

Method: TypeAlias = Literal["auto", "exact", "markov", "sequential", "linear"]
METHODS: tuple[str, ...] = get_args(Method)
RATE = "spikes/s"


class Outcome(NamedTuple):
    """One cell's calibration and fit."""

    calibration: Calibration
    fit: Fit
    network_used: bool = False
    shape_margin: float = CALCIUM_SHAPE_MARGIN  # for a cell that departs from the model
    too_noisy: bool = False  # for the network that was used


class CellResult(NamedTuple):
    """One cell's part of the result, and what to warn of."""

    quantities: Quantities
    too_noisy: bool


def source_transient(
    source: SourceCell, acquisition: Acquisition, network: Network | None
) -> Transient:
    """What one spike adds to the trace of a design's source cell."""
    given = Given(tau=source.tau, amplitude=source.amplitude)
    calibration = calibrate(source.trace, acquisition, given, strict=network is not None)
    amplitude = calibration.amplitude
    inferred = _inferred_if_needed(source.trace, calibration, network)
    if inferred is not None:
        amplitude = implied_amplitude(source.trace, calibration.calcium, inferred.counts)
    return Transient(amplitude, calibration.calcium.gamma)


def _inferred_if_needed(
    trace: np.ndarray, calibration: Calibration, network: Network | None
) -> Inferred | None:
    """The network's spikes, for a cell whose amplitude would otherwise be a guess."""
    if network is None or calibration.basis is not Basis.ASSUMED:
        return None
    return network.infer(trace)


@dataclass(frozen=True)
class Analysis:
    """What is done to each cell of a recording."""

    problem: Problem
    test: TuningTest
    acquisition: Acquisition
    method: str
    smoothness: float | None  # None is chosen from the data
    network: Network | None  # for the method "auto"
    source: Transient | None  # of the design's source cell

    def usable(self, trace: np.ndarray) -> bool:
        """Whether a trace varies, has enough frames, and is not the design's own input."""
        source = self.problem.model.source
        if source is not None and np.array_equal(trace, source.trace, equal_nan=True):
            return False
        neighbouring_pairs = np.isfinite(trace[1:] + trace[:-1]).sum()
        return bool(neighbouring_pairs >= MIN_FRAMES - 1 and np.nanmax(trace) > np.nanmin(trace))

    def __call__(self, trace: np.ndarray, given: Given) -> CellResult:
        """Calibrate one cell, fit the design to it, and describe both."""
        outcome = self._outcome(trace, given)
        return CellResult(self._quantities(trace, outcome), outcome.too_noisy)

    def _outcome(self, trace: np.ndarray, given: Given) -> Outcome:
        """One cell's calibration and fit, which are NaN if its trace is of no use."""
        if not self.usable(trace):
            nothing = np.full(len(trace), np.nan)
            calcium = Calcium(np.nan, np.nan, np.nan, nothing, self.acquisition.trial_starts)
            calibration = Calibration(calcium, Basis.ASSUMED, scale_error=np.nan)
            return Outcome(calibration, no_fit(self.problem.model))
        calibration = calibrate(
            trace, self.acquisition, given, self.problem.explained, strict=self.method == "auto"
        )
        inferred = _inferred_if_needed(trace, calibration, self.network)
        if inferred is None:
            return Outcome(calibration, self._fit_calcium(trace, calibration.calcium))
        outcome = self._with_network(trace, given, calibration, inferred)
        return outcome._replace(too_noisy=inferred.too_noisy)

    def _fit_calcium(self, trace: np.ndarray, calcium: Calcium) -> Fit:
        """Fit by the paper's calcium model, for which "auto" means "exact"."""
        method = self.method
        if method == "auto":
            method = "exact"
        frame_rate = self.acquisition.frame_rate
        return fit_calcium(method, self.problem, trace, calcium, self.smoothness, frame_rate)

    def _with_network(
        self, trace: np.ndarray, given: Given, calibration: Calibration, inferred: Inferred
    ) -> Outcome:
        """Fit by the learned likelihood, unless the user gave a part of the calcium model.

        That model then gives the curve's shape, and the network only its total.
        """
        calcium = calibration.calcium
        if given.is_empty:
            fit = fit_learned(self.problem, inferred, self.smoothness, self.acquisition.frame_rate)
            calcium = replace(calcium, amplitude=implied_amplitude(trace, calcium, inferred.counts))
            implied = Calibration(calcium, Basis.ASSUMED, inferred.scale_error)
            return Outcome(implied, fit, network_used=True, shape_margin=LEARNED_SHAPE_MARGIN)
        fit = self._fit_calcium(trace, calcium)
        known = np.isfinite(inferred.counts)
        spikes_per_event = inferred.counts[known].sum() / fit.per_frame[known].sum()
        scaled = Calibration(calcium, Basis.ASSUMED, inferred.scale_error, spikes_per_event)
        return Outcome(scaled, fit, network_used=True)

    def _quantities(self, trace: np.ndarray, outcome: Outcome) -> Quantities:
        """The cell's part of each variable of the result."""
        calibration = outcome.calibration
        fit = outcome.fit
        model = self.problem.model
        calcium = calibration.calcium
        frame_rate = self.acquisition.frame_rate
        to_rate = frame_rate * calibration.spikes_per_event
        recorded = np.isfinite(trace)

        # A rate is unknown if it rests on no parameter, or on one that no recorded frame informs.
        uninformed = ~(model.acts_on(recorded) & fit.informed)
        rests_on_nothing = np.diff(model.readout.indptr) == 0
        unknown = rests_on_nothing | (abs(model.readout) @ uninformed > 0)
        if "time" in model.axes:
            unknown |= ~recorded
        rates = np.where(unknown, np.nan, fit.rates * to_rate)
        unknown_frames = abs(model.matrix) @ uninformed > 0
        fitted_rate = np.where(unknown_frames, np.nan, fit.per_frame * to_rate)
        baseline = fit.baseline * to_rate
        if uninformed[model.baseline]:
            baseline = np.nan
        lower, upper = _limits(outcome, recorded)

        def curve(values: np.ndarray) -> Quantity:
            """Events per frame, as spikes/s along the design's axes."""
            known = np.where(unknown, np.nan, values * to_rate)
            return Quantity(known.reshape(model.shape), RATE, tuple(model.axes))

        def per_frame(values: np.ndarray, units: str) -> Quantity:
            """A value for each frame that was recorded."""
            return Quantity(np.where(recorded, values, np.nan), units, ("time",))

        return {
            "rate": curve(fit.rates),
            "lower": curve(lower),
            "upper": curve(upper),
            "scale_lower": Quantity(1 / calibration.scale_error),
            "scale_upper": Quantity(calibration.scale_error),
            "baseline": Quantity(baseline, RATE),
            "peak_rate": Quantity(np.fmax.reduce(rates), RATE),
            **model.describe(FittedCurve(fit.theta, fit.covariance, rates, self.source)),
            "p_value": Quantity(self.test.p_value(np.where(recorded, fit.activity, np.nan))),
            "tau": Quantity(-1 / (np.log(calcium.gamma) * frame_rate), "s"),
            "amplitude": Quantity(calibration.amplitude, DFF),
            "noise": Quantity(calcium.noise, DFF),
            "smoothness": Quantity(fit.smoothness),
            "amplitude_determined": Quantity(calibration.basis in (Basis.GIVEN, Basis.DETERMINED)),
            "network_used": Quantity(outcome.network_used),
            "converged": Quantity(fit.converged),
            "dff_baseline": per_frame(calcium.baseline, DFF),
            "fitted_rate": per_frame(fitted_rate, RATE),
        }


def _limits(outcome: Outcome, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's limits, which are wider for a cell that departs from the model."""
    fit = outcome.fit
    departs = outcome.calibration.basis in (Basis.ASSUMED, Basis.DOUBTFUL)
    if not departs or not recorded.any():
        return fit.lower, fit.upper
    mean_rate = fit.per_frame[recorded].mean()
    return with_shape_margin(fit.rates, fit.lower, fit.upper, mean_rate, outcome.shape_margin)
