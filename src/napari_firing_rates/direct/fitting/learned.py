"""The paper's method with a learned posterior, for cells that do not follow its calcium model.

The spike network gives r_t, the spikes to expect in a frame if the cell's rate were its mean r̄.
Averaging those is the two-step method that Ganmor et al. 2016 warn against: where the trace leaves
doubt, r_t leans towards r̄, so low rates come out too high. Bayes' rule removes that prior again.
If r_t stands for an event of r_t / p_t spikes that happened with probability p_t, then at a rate
λ_t = g_t·r̄ its odds are g_t times as high, and up to a constant

    L = Σ_t (r_t / p_t)·log(1 − p_t + p_t·g_t) − λ_t.

With every p_t = 1 this is the Poisson likelihood of counted spikes. With every p_t near 0 the trace
says nothing. The certainty p_t is taken to grow with the network's rate around the frame, and
to fall with the noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ...core.noise import noise_level
from ...core.sanity import is_white_noise
from ...spikes.cell import Predictor, cell_rate
from ...spikes.models import Model
from ..likelihoods.calcium import Calcium, Likelihood, Posterior, trials_of
from ..model import Acquisition, RateModel
from .methods import Fit, fit_likelihood
from .newton import Problem

# These were chosen for the shape of tuning curves, on neurons with recorded spikes that the network
# had not seen. docs/methods/direct.md has the figures.
EVENT_WIDTH = 0.08  # s: the SD of the window over which the network spreads one doubtful event
# The doubt about an event has fallen to 1/e where the rate around it exceeds the cell's median by
# this many spikes/s for each unit of the noise level (% ΔF/F per √Hz).
SURE_RATE_PER_NOISE = 0.6
HIGHEST_NOISE = 5.0  # More adds no doubt: the network's own rates then show it.
LEAST_CERTAINTY = 1e-6
# The network has smoothed over time already, which the evidence for a smooth trial average mistakes
# for the cell's own. Only this share of the smoothness that it asks for is applied.
SHARE_OF_SMOOTHNESS_IN_TIME = 0.1
# Along a track, all of it flattens the peaks. A map's bins hold fewer spikes, and need it all.
SHARE_OF_SMOOTHNESS_ON_A_LINE = 0.3

# The factor by which the network's total may be off: for a cell whose spikes are all certain, and
# for one whose spikes are all in doubt. From the same neurons.
SCALE_ERROR_IF_SURE = 2.33
SCALE_ERROR_IF_DOUBTFUL = 4.0
WIDENING_IF_TOO_NOISY = 2.0  # for a trace that is noisier than any that the network learned from


class Inferred(NamedTuple):
    """What the network makes of one trace."""

    counts: np.ndarray  # r_t, NaN where the trace is missing
    certainty: np.ndarray  # p_t
    too_noisy: bool = False

    @property
    def scale_error(self) -> float:
        """The factor by which the total may be off, either way."""
        doubt = 1 - np.nansum(self.counts * self.certainty) / np.nansum(self.counts)
        widening = (SCALE_ERROR_IF_DOUBTFUL / SCALE_ERROR_IF_SURE) ** (doubt**2)
        if self.too_noisy:
            widening *= WIDENING_IF_TOO_NOISY
        return float(SCALE_ERROR_IF_SURE * widening)


@dataclass(frozen=True)
class Network:
    """A trained spike model, set up for the cells of one recording."""

    model: Model
    acquisition: Acquisition
    cell_type: str | None

    @property
    def knows_frame_rate(self) -> bool:
        """Whether the model was trained on such frame rates."""
        return self.model.knows_frame_rate(self.acquisition.frame_rate)

    def infer(self, trace: np.ndarray) -> Inferred | None:
        """The network's spikes; or None for a trace of which it could only guess."""
        frame_rate = self.acquisition.frame_rate
        if not self.knows_frame_rate or is_white_noise(trace[np.isfinite(trace)], frame_rate):
            return None
        noise = noise_level(trace, frame_rate)
        if not noise > 0:
            return None
        indicator = None
        if self.acquisition.indicator is not None:
            indicator = self.acquisition.indicator.name
        predict = Predictor(self.model, "dff", indicator, self.cell_type)
        trials = trials_of(self.acquisition.trial_starts)
        rate, fragmented = cell_rate(predict, trace, trials, frame_rate)
        if fragmented or not np.nansum(rate) > 0:
            return None
        certainty = certainty_of(rate, trials, frame_rate, noise)
        return Inferred(rate / frame_rate, certainty, too_noisy=noise > self.model.noise_limit)


def certainty_of(
    rate: np.ndarray, trials: list[slice], frame_rate: float, noise: float
) -> np.ndarray:
    """For each frame, how likely it is that the event behind the network's rate happened."""
    filled = np.nan_to_num(rate)
    width = EVENT_WIDTH * frame_rate
    around = np.concatenate([ndimage.gaussian_filter1d(filled[trial], width) for trial in trials])
    margin = SURE_RATE_PER_NOISE * min(noise, HIGHEST_NOISE)
    sure_rate = np.median(around[np.isfinite(rate)]) + margin
    return np.maximum(-np.expm1(-around / sure_rate), LEAST_CERTAINTY)


def learned_likelihood(inferred: Inferred) -> Likelihood:
    """The likelihood at the top of this module."""
    known = np.isfinite(inferred.counts)
    certainty = inferred.certainty
    event_size = np.nan_to_num(inferred.counts) / certainty
    mean_count = np.nanmean(inferred.counts)

    def likelihood(log_rates: np.ndarray) -> Posterior:
        """L at these rates, and the spikes to expect in each frame."""
        rates = np.exp(log_rates)
        if_event = certainty * rates / mean_count
        either_way = (1 - certainty) + if_event
        probability = if_event / either_way
        total = np.sum(event_size * np.log(either_way) - rates, where=known)
        mean = np.where(known, event_size * probability, rates)
        variance = np.where(known, event_size * probability * (1 - probability), rates)
        return Posterior(total, mean, variance[:, None])

    return likelihood


def fit_learned(
    problem: Problem, inferred: Inferred, smoothness: float | None, frame_rate: float
) -> Fit:
    """Fit a design by the learned likelihood. A smoothness of None is chosen from the data."""
    return fit_likelihood(
        problem,
        learned_likelihood(inferred),
        float(np.nanmean(inferred.counts)),
        smoothness,
        frame_rate,
        smoothness_share=_share_of_smoothness(problem.model),
    )


def _share_of_smoothness(model: RateModel) -> float:
    """How much of the smoothness that the evidence asks for is applied."""
    if model.is_trial_average:
        return SHARE_OF_SMOOTHNESS_IN_TIME
    if len(model.axes) == 1:
        return SHARE_OF_SMOOTHNESS_ON_A_LINE
    return 1.0


def implied_amplitude(trace: np.ndarray, calcium: Calcium, counts: np.ndarray) -> float:
    """The step of one spike with which these spikes best reproduce the trace, by least squares.

    A constant is fitted with it, and so is the calcium that each later trial starts with.
    """
    known = np.isfinite(trace)
    spikes = np.nan_to_num(counts)
    transients = np.zeros(len(trace))
    constant = known.astype(float)
    for trial in trials_of(calcium.trial_starts):
        transients[trial] = known[trial] * signal.lfilter([1], [1, -calcium.gamma], spikes[trial])
        if trial.start > 0:
            left_over = known[trial] * calcium.gamma ** np.arange(trial.stop - trial.start)
            transients[trial] = _unexplained(transients[trial], left_over)
            constant[trial] = _unexplained(constant[trial], left_over)
    transients = _unexplained(transients, constant)[known]
    overlap = transients @ (trace - calcium.baseline)[known]
    if overlap > 0:
        return float(overlap / (transients @ transients))
    return calcium.amplitude


def _unexplained(values: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The values less the multiple of a shape that fits them best."""
    size = shape @ shape
    if size == 0:
        return values
    return values - shape * (shape @ values / size)
