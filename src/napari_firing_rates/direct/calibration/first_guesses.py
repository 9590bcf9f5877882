"""Where the fit of a trace starts from: guesses that are cheaper than the exact likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from ..likelihoods.calcium import markov_likelihood
from .calcium_fit import DECISIVE, Free, Parameters, Trace

# The decay and the noise.
CLEAR_MEMORY = 5  # standard errors by which frames must covary for that to give the decay
MAX_TAU_CHANGE = 1.5  # in its log, from the table's to the first guess
LEAST_NOISE_SHARE = 0.5  # of the noise that the steps show, to which spikes can only add

# The amplitude is searched in its log: coarsely up to the trace's span, then finely.
SMALLEST_AMPLITUDE = -0.7  # from the noise: half of it
COARSE_STEP = 0.2
FINE_STEPS = np.linspace(-0.3, 0.3, 13)
LEAST_SPAN = 2  # SDs of the noise, so that the search is never empty

# The baseline.
LOWEST_STRETCH = 2  # the percentile of the smoothed trace that is tried first
# A busy cell never falls back to its baseline, which may lie this share of its span below that.
DEPTHS = np.geomspace(0.01, 0.3, 6)
DRIFT_TIME = 10.0  # s of the robust baseline that act as one free parameter, and cost one nat

Explain: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Gives the part of a per-frame series that the design explains."""


def guess_by_moments(
    trace: Trace, p: Parameters, free: Free, explain: Explain
) -> tuple[Trace, Parameters]:
    """First guesses at the decay, the noise and the drive, from covariances between frames."""
    if free.tau:
        p = p._replace(log_tau=_log_tau_by_moments(trace, p.log_tau, explain))
    gamma = trace.calcium(p).gamma
    increments = trace.values - gamma * _a_frame_earlier(trace.values, trace.trial_starts)
    explained = explain(increments)
    if free.noise:
        # Spikes add to the steps between frames, but only noise makes successive steps cancel.
        residual = np.nan_to_num(increments - explained)
        variance = -np.mean(residual[1:] * residual[:-1]) / gamma
        variance = np.clip(variance, (LEAST_NOISE_SHARE * trace.noise) ** 2, trace.noise**2)
        p = p._replace(log_noise=np.log(np.sqrt(variance)))
    return replace(trace, drive=explained / (1 - gamma)), p


def _a_frame_earlier(values: np.ndarray, trial_starts: np.ndarray) -> np.ndarray:
    """For each frame, the value before it; NaN where a trial starts."""
    return np.where(trial_starts, np.nan, np.append(np.nan, values[:-1]))


def _log_tau_by_moments(trace: Trace, tabled: float, explain: Explain) -> float:
    """The log decay time that the covariances show; or the table's, if they show none.

    F[t−2] shares calcium with F[t−1] but not noise, so as an instrument it gives γ unbiased.
    """
    values = trace.values
    previous = _a_frame_earlier(values, trace.trial_starts)
    earlier = _a_frame_earlier(previous, trace.trial_starts)
    instrument = earlier - explain(earlier)
    two_apart = np.nansum(instrument * (values - np.nanmean(values)))
    one_apart = np.nansum(instrument * (previous - np.nanmean(values)))
    standard_error = np.sqrt(len(values)) * trace.noise**2
    has_memory = one_apart > CLEAR_MEMORY * standard_error
    decays = 0 < two_apart < one_apart
    if not (has_memory and decays):
        return tabled
    log_tau = -np.log(np.log(one_apart / two_apart) * trace.frame_rate)
    return np.clip(log_tau, tabled - MAX_TAU_CHANGE, tabled + MAX_TAU_CHANGE)


def guess_by_increments(trace: Trace, p: Parameters, free: Free) -> Parameters:
    """First guesses at the amplitude and the offset.

    The exact likelihood has several peaks in them. Markov's is cheap enough to search.
    """
    span = max(np.nanmax(trace.values) - np.nanmin(trace.values), LEAST_SPAN * trace.noise)
    if free.offset:
        p = p._replace(offset=_offset_of_lowest_stretch(trace, p))
    if free.amplitude:
        p = p._replace(log_amplitude=p.log_noise)
        coarse = np.arange(p.log_noise + SMALLEST_AMPLITUDE, np.log(span), COARSE_STEP)
        p = _best_of(trace, p, "log_amplitude", coarse)
    lowest_stretch = p.offset
    if free.offset:
        p = _best_of(trace, p, "offset", p.offset - DEPTHS * span / trace.noise)
    if free.amplitude:
        p = _best_of(trace, p, "log_amplitude", p.log_amplitude + FINE_STEPS)
    if not free.offset:
        return p
    # The robust baseline was fitted to this same trace, so its drift has to earn its freedom.
    price = DECISIVE + len(trace.values) / trace.frame_rate / DRIFT_TIME
    candidates = [p, p._replace(offset=lowest_stretch), p._replace(offset=0.0, drift_share=1.0)]
    return max(candidates, key=lambda p: trace.log_likelihood(p) - price * p.drift_share)


def _best_of(trace: Trace, p: Parameters, name: str, values: np.ndarray) -> Parameters:
    """``p`` as it is, or with one parameter at any of these values, by the Markov likelihood."""

    def score(candidate: Parameters) -> float:
        """The Markov log-likelihood."""
        likelihood = markov_likelihood(trace.values, trace.calcium(candidate))
        return likelihood(np.log(trace.rates(candidate))).log_likelihood

    others = [p._replace(**{name: value}) for value in values]
    return max([p, *others], key=score)


def _offset_of_lowest_stretch(trace: Trace, p: Parameters) -> float:
    """The offset of the trace's lowest means over one decay time, if they are below its level."""
    decay_frames = min(round(1 / (1 - trace.calcium(p).gamma)), len(trace.values))
    filled = np.nan_to_num(trace.values, nan=np.nanmax(trace.values))
    lowest = np.percentile(ndimage.uniform_filter1d(filled, decay_frames), LOWEST_STRETCH)
    return min(lowest - trace.level, 0) / trace.noise
