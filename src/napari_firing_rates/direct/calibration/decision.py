"""Each cell's baseline, noise, decay and single-spike amplitude, from its own trace.

All four are fitted by the exact likelihood. The amplitude so found is kept only if the trace really
moves in steps of that size. On most real cells it does not: spikes differ in size and rise slowly,
and the likelihood then picks a step that suits the noise, several times off the true one.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...core.indicators import Indicator
from ...core.sanity import is_white_noise
from ..likelihoods.calcium import Calcium
from ..model import Acquisition
from .calcium_fit import DECISIVE, Free, Parameters, Trace, climb
from .first_guesses import Explain, guess_by_increments, guess_by_moments
from .heuristics import noise_estimate, robust_baseline, typical_amplitude

MAX_FRAMES = 6000  # the liveliest stretch of this length is enough to calibrate on
UNNAMED = Indicator("", tau=0.7, amplitude=0.2)  # the middle of the indicator table

# Whether the trace settles the amplitude.
PINNED_WITHIN = 1.3  # An amplitude is pinned if this factor either way fits decisively worse.
NEXT_PEAK = 0.15  # in the log amplitude: far enough from one peak to climb another
MANY_SPIKES = 500  # enough for their variance to give the amplitude, even with no steps in sight

# Whether it bears the model out.
# A slight and a clear departure from the model, of each kind that `Calcium` can describe.
DEPARTURES = ({"rise": 0.1}, {"rise": 0.3}, {"scatter": 0.05}, {"scatter": 0.15})
TOLERATED_GAIN = 3.0  # nats by which a departure may fit better: a ratio of 20
BURST_WINDOW = 0.2  # s
MIN_BURST_FRAMES = 3  # in that window, at low frame rates
MAX_ALLAN_FACTOR = 1.1  # It is 1 for Poisson spikes, and a tenth is left for an imperfect fit.
ALLAN_MARGIN = 2  # over the root of the number of spikes: what chance may add to that factor

# Real cells can bear the model out with a wrong amplitude. In 702 traces with recorded spikes, the
# steps were then minute, or few, or decayed for several seconds; and no other fit was pinned by
# more than 27 nats. docs/methods/direct.md has the figures.
MIN_CREDIBLE_AMPLITUDE = 0.08  # ΔF/F
MIN_CREDIBLE_SPIKES = 30
MAX_CREDIBLE_TAU = 2.0  # s, or as a multiple of the indicator's if that is longer
BEYOND_DOUBT = 40.0  # nats
# The noise itself can pass for many small spikes that hardly last. The fastest indicator in the
# table takes nearly three times this long.
MIN_CREDIBLE_TAU = 0.1  # s, unless a shorter one is given

# The factors by which rates may be off, either way, against recorded spikes.
SCALE_ERROR_IF_FITTED = 2.4
SCALE_ERROR_IF_ASSUMED = 10.0

# The assumed calibration.
SPIKE_SCATTER = 0.2  # the share of a spike that counts as noise, so that spikes may differ in size
VISIBLE_EVENT = 2  # SDs of the noise


class Given(NamedTuple):
    """What the user has said about one cell."""

    tau: float | None = None
    amplitude: float | None = None
    noise: float | None = None
    dff_baseline: float | None = None

    @property
    def is_empty(self) -> bool:
        """Whether everything is left to be estimated."""
        return all(value is None for value in self)

    @property
    def is_complete(self) -> bool:
        """Whether nothing is."""
        return None not in self

    def filled(self, indicator: Indicator, noise: float) -> Parameters:
        """What was given; and otherwise the indicator's values, and this noise."""
        return Parameters(
            log_amplitude=np.log(_given_or(self.amplitude, indicator.amplitude)),
            log_tau=np.log(_given_or(self.tau, indicator.tau)),
            log_noise=np.log(noise),
        )

    def noise_of(self, trace: np.ndarray) -> float:
        """The noise that was given, or else the trace's first estimate."""
        if self.noise is None:
            return noise_estimate(trace)
        return self.noise


def _given_or(given: float | None, otherwise: float) -> float:
    """The value that was given, if one was."""
    if given is None:
        return otherwise
    return given


class Basis(Enum):
    """What an amplitude rests on."""

    GIVEN = auto()
    DETERMINED = auto()  # The trace moves in steps of this size, beyond doubt.
    FITTED = auto()  # The trace bears the model out, and the fit is credible.
    DOUBTFUL = auto()  # It bears the model out, but as real cells do with a wrong amplitude.
    ASSUMED = auto()  # From the indicator and the cell's largest transients.


class Calibration(NamedTuple):
    """One cell's model, and how far its amplitude can be trusted."""

    calcium: Calcium
    basis: Basis
    scale_error: float  # the factor by which rates may be off, either way
    spikes_per_event: float = 1.0  # in each of the steps that `calcium` describes

    @property
    def amplitude(self) -> float:
        """Of one spike."""
        return self.calcium.amplitude / self.spikes_per_event


def _mean_only(values: np.ndarray) -> np.ndarray:
    """What a constant rate explains of a series."""
    return np.full(len(values), np.nanmean(values))


def calibrate(
    values: np.ndarray,
    acquisition: Acquisition,
    given: Given,
    explain: Explain = _mean_only,
    *,
    strict: bool = False,
) -> Calibration:
    """Estimate whatever ``given`` leaves open.

    ``explain`` fits the design to a series. Without it, changes in rate would pass for large
    spikes. With ``strict``, a doubtful amplitude gives way to the assumed one.
    """
    indicator = acquisition.indicator
    if indicator is None:
        indicator = UNNAMED
    trace = _roughly_described(values, acquisition, given)
    p = given.filled(indicator, trace.noise)
    if given.is_complete:
        return Calibration(trace.calcium(p), Basis.GIVEN, scale_error=1.0)

    free = Free(
        amplitude=given.amplitude is None,
        tau=given.tau is None,
        noise=given.noise is None,
        offset=given.dff_baseline is None,
    )
    centre = Given().filled(indicator, trace.noise)._replace(drift_share=0.5)
    part = _liveliest(values - trace.baseline)
    trace, p = guess_by_moments(trace, p, free, explain)
    tau_by_moments = np.exp(p.log_tau)
    p = guess_by_increments(trace[part], p, free)
    free = free._replace(drift=p.drift_share > 0)
    p = climb(trace[part], p, free, centre)

    # The spikes that this fit expects give the design's rates better than the increments did.
    calcium = trace.calcium(p)
    held = explain(trace.counts(p)) * calcium.amplitude / (1 - calcium.gamma)
    lively = replace(trace, drive=calcium.baseline.mean() + held)[part]
    p = climb(lively, p._replace(log_gain=0.0), free, centre)
    if not free.amplitude:
        return Calibration(trace.calcium(p), Basis.GIVEN, scale_error=1.0)

    basis = Basis.ASSUMED
    if _bears_model_out(lively, p):
        p, pinned_by = _best_pinned(lively, p, free, centre)
        noise_alone = is_white_noise(values[np.isfinite(values)], acquisition.frame_rate)
        has_many_spikes = lively.rates(p).sum() > MANY_SPIKES and not noise_alone
        if pinned_by > DECISIVE or has_many_spikes:
            basis = _credibility(lively, p, pinned_by, _given_or(given.tau, indicator.tau))
    if basis is Basis.DETERMINED:
        return Calibration(trace.calcium(p), basis, PINNED_WITHIN)
    if basis is Basis.FITTED:
        return Calibration(trace.calcium(p), basis, SCALE_ERROR_IF_FITTED)
    assumed = _assumed(trace, part, tau_by_moments, indicator, given)
    if basis is Basis.ASSUMED or strict:
        return assumed
    disagreement = np.exp(abs(p.log_amplitude - np.log(assumed.amplitude)))
    return Calibration(trace.calcium(p), basis, assumed.scale_error * disagreement)


def _roughly_described(values: np.ndarray, acquisition: Acquisition, given: Given) -> Trace:
    """The trace with its baseline and noise, as given or as found without a likelihood."""
    if given.dff_baseline is None:
        baseline = robust_baseline(values, acquisition.frame_rate)
    else:
        baseline = np.full(len(values), given.dff_baseline)
    level = float(np.median(baseline))
    return Trace(
        values=values,
        trial_starts=acquisition.trial_starts,
        frame_rate=acquisition.frame_rate,
        level=level,
        drift=baseline - level,
        noise=given.noise_of(values),
        drive=_mean_only(values),
    )


def _credibility(trace: Trace, p: Parameters, pinned_by: float, expected_tau: float) -> Basis:
    """How far to trust a fit that the trace bears out."""
    tau = np.exp(p.log_tau)
    too_slow = tau > MAX_CREDIBLE_TAU * max(expected_tau, 1.0)
    too_fast = tau < MIN_CREDIBLE_TAU < expected_tau
    if too_slow or too_fast or trace.counts(p).sum() < MIN_CREDIBLE_SPIKES:
        return Basis.DOUBTFUL
    if pinned_by > BEYOND_DOUBT:
        return Basis.DETERMINED
    if np.exp(p.log_amplitude) >= MIN_CREDIBLE_AMPLITUDE:
        return Basis.FITTED
    return Basis.DOUBTFUL


def _assumed(
    trace: Trace, part: slice, tau_by_moments: float, indicator: Indicator, given: Given
) -> Calibration:
    """The calibration of a cell that does not show its spikes' size."""
    baseline = trace.baseline
    amplitude = typical_amplitude(trace.values - baseline, trace.frame_rate, indicator.amplitude)
    noise = _given_or(given.noise, max(trace.noise, SPIKE_SCATTER * amplitude))
    # Where one spike is lost in the noise, what shows are bursts: the model counts those, each
    # worth several spikes.
    event = max(amplitude, VISIBLE_EVENT * noise)
    tau = given.tau
    if tau is None:
        # On real cells this fit is shorter than the table's decay, and the moments' is longer.
        fitted = _tau_with_steps_of(event, noise, trace[part], indicator)
        own_tau = np.sqrt(fitted * tau_by_moments)
        # Slow changes in rate pass for a decay, so it moves half way back to the table's.
        tau = np.sqrt(own_tau * indicator.tau)
    gamma = np.exp(-1 / (tau * trace.frame_rate))
    calcium = Calcium(gamma, event, noise, baseline, trace.trial_starts)
    return Calibration(
        calcium, Basis.ASSUMED, SCALE_ERROR_IF_ASSUMED, spikes_per_event=event / amplitude
    )


def _tau_with_steps_of(event: float, noise: float, trace: Trace, indicator: Indicator) -> float:
    """The decay time that suits an assumed step and noise, above the robust baseline.

    That of the full fit will not do. For a cell that departs from the model it has many peaks, and
    a few frames more or less lead to another.
    """
    start = Parameters(
        log_amplitude=np.log(event),
        log_tau=np.log(indicator.tau),
        log_noise=np.log(noise),
        drift_share=1.0,
    )
    free = Free(amplitude=False, tau=True, noise=False, offset=False, drift=False)
    return float(np.exp(climb(trace, start, free, centre=start).log_tau))


def _liveliest(signal: np.ndarray) -> slice:
    """The `MAX_FRAMES` in a row that lie furthest from zero."""
    if len(signal) <= MAX_FRAMES:
        return slice(None)
    activity = np.cumsum(np.nan_to_num(np.abs(signal)))
    start = int(np.argmax(activity[MAX_FRAMES:] - activity[:-MAX_FRAMES])) + 1
    return slice(start, start + MAX_FRAMES)


def _best_pinned(
    trace: Trace, p: Parameters, free: Free, centre: Parameters
) -> tuple[Parameters, float]:
    """A fit that bears the model out, or a better one nearby, and by how many nats it is pinned."""
    pinned_by = _pinned_by(trace, p)
    if pinned_by > DECISIVE:
        return p, pinned_by
    p = _highest_nearby(trace, p, free, centre)
    if not _bears_model_out(trace, p):
        return p, 0.0
    return p, _pinned_by(trace, p)


def _highest_nearby(trace: Trace, p: Parameters, free: Free, centre: Parameters) -> Parameters:
    """Climb again from either side in amplitude, in case ``p`` is a lesser peak."""
    peaks = [p]
    for change in (-NEXT_PEAK, NEXT_PEAK):
        start = p._replace(log_amplitude=p.log_amplitude + change)
        peaks.append(climb(trace, start, free, centre))
    return max(peaks, key=trace.log_likelihood)


def _bears_model_out(trace: Trace, p: Parameters) -> bool:
    """Whether the trace looks as the model says.

    Neither a slow rise nor spikes of unequal size may explain it better. Nor may its events come in
    clumps: that is how bursts look, and how every spike looks if the step is a fraction of the true
    one.
    """
    steps = trace.calcium(p).steps()
    best_departure = max(trace.terms(p, steps, **departure).sum() for departure in DEPARTURES)
    if best_departure - trace.log_likelihood(p) > TOLERATED_GAIN:
        return False
    # The Allan factor compares the counts in neighbouring windows, so slow changes of rate leave it
    # at the 1 of a Poisson process, or below.
    counts = trace.counts(p)
    window = np.ones(max(MIN_BURST_FRAMES, round(BURST_WINDOW * trace.frame_rate)))
    swings = np.convolve(counts - trace.rates(p), np.append(window, -window))
    spikes = counts.sum() + 1
    allan_factor = swings @ swings / (2 * len(window) * spikes)
    sampling_margin = ALLAN_MARGIN / np.sqrt(spikes)
    return bool(allan_factor < MAX_ALLAN_FACTOR + sampling_margin)


def _pinned_by(trace: Trace, p: Parameters) -> float:
    """By how many nats an amplitude 30% larger or smaller fits worse."""
    steps = trace.calcium(p).steps()
    nearby = max(
        trace.terms(p._replace(log_amplitude=p.log_amplitude + change), steps).sum()
        for change in (-np.log(PINNED_WITHIN), np.log(PINNED_WITHIN))
    )
    return float(trace.log_likelihood(p) - nearby)
