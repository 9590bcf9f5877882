"""What is measured of a model on neurons that it has not seen, and stored with it.

Under each frame rate and noise level: its accuracy, and the gain with which the same spikes read
the same. And over all of them, the weights of `limits`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from ...core.errors import InputError
from ...core.noise import noise_level
from ...io.tables.ground_truth import Neuron, PairedRecording
from .. import limits
from ..cell import Predictor
from ..models import Model
from . import augment, metrics
from .evaluation import neuron_counts

# The grid of a model's tables.
FRAME_RATES = (2.5, 5.0, 7.5, 15.0, 30.0, 60.0)  # Hz
NEARLY = 0.9  # A recording at this share of a frame rate is fast enough to be scored at it.
ADDED_NOISE = (0, 1, 2, 4, 6, 8, 12)  # % ΔF/F per √Hz
BIN_WIDTH = 0.04  # s, as in Theis et al. (2016)
RECORDINGS = 2  # of each neuron, at most
LONGEST = 240  # s of each
# Gains refer to a recording at this frame rate, or at its own if that is lower, with nothing added.
REFERENCE_FRAME_RATE = 30.0  # Hz

# The copies of each neuron to which the limits are fitted.
COPIES = 24
DURATIONS = (60, 900)  # s
COPY_FRAME_RATES = (6, 40)  # Hz
COPY_NOISE = (0, 6)
ARBITRARY_CHANCE = 0.1


def calibrated(model: Model, held_out: Sequence[Neuron]) -> Model:
    """The model with its tables and limits, from the principal neurons among these."""
    principal = [neuron for neuron in held_out if neuron.group == "principal"]
    if not principal:
        raise InputError("No principal neuron is held out to calibrate on. Choose another --fold.")
    rng = np.random.default_rng(0)
    accuracy, gains = _tables(model, principal, rng)
    model = replace(model, accuracy=accuracy)
    if model.kind == "network":  # The paper's models stay as the paper has them.
        model = _centred(replace(model, gains=gains), principal, rng)
    return replace(model, limits=fitted_limits(*limit_samples(model, principal, rng)))


def _centred(model: Model, neurons: Sequence[Neuron], rng: np.random.Generator) -> Model:
    """With one factor on all its gains, so that as many cells read too high as too low."""
    _, errors = limit_samples(model, neurons, rng)
    factor = float(np.exp(np.median(errors)))
    gains = [[*place, round(gain * factor, 3)] for *place, gain in model.gains]
    return replace(model, gains=gains)


def _tables(
    model: Model, neurons: Sequence[Neuron], rng: np.random.Generator
) -> tuple[list[list[float]], list[list[float]]]:
    """`Model.accuracy` and `Model.gains`."""
    predict = Predictor(model, "dff")
    shortened = [_shortened(neuron, rng) for neuron in neurons]
    reference = [_scores(predict, each, REFERENCE_FRAME_RATE, 0, rng) for each in shortened]
    reference_rates = np.array([rate for _, _, rate in reference])
    own_frame_rates = np.array([neuron.recordings[0].frame_rate for neuron in neurons])
    accuracy = []
    gains = []
    for frame_rate in FRAME_RATES:
        fast = np.flatnonzero(own_frame_rates > NEARLY * frame_rate)
        if len(fast) == 0:
            continue
        for added in ADDED_NOISE:
            scores = [_scores(predict, shortened[i], frame_rate, added, rng) for i in fast]
            levels, correlations, rates = np.transpose(scores)
            place = [frame_rate, round(float(np.median(levels)), 2)]
            accuracy.append([*place, round(float(np.nan_to_num(correlations).mean()), 3)])
            error = limits.log_error(reference_rates[fast].mean(), rates.mean())
            gains.append([*place, round(float(np.exp(error)), 3)])
    return accuracy, gains


def _shortened(neuron: Neuron, rng: np.random.Generator) -> Neuron:
    """With no more of its recordings than the tables need."""
    recordings = [augment.excerpt(each, LONGEST, rng) for each in neuron.recordings[:RECORDINGS]]
    return neuron._replace(recordings=recordings)


def _scores(
    predict: Predictor, neuron: Neuron, frame_rate: float, noise: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """At a frame rate, with noise added: the noise level, r, and the estimated mean rate."""
    seen = [each.averaged(frame_rate).noisier(noise, rng) for each in neuron.recordings]
    estimated, true = neuron_counts(predict, neuron._replace(recordings=seen), BIN_WIDTH, None)
    level = noise_level(seen[0].dff, seen[0].frame_rate)
    return level, metrics.correlation(estimated, true), estimated.mean() / BIN_WIDTH


def limit_samples(
    model: Model, neurons: Sequence[Neuron], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The clues and the error of `COPIES` copies of each neuron in turn."""
    clues = []
    errors = []
    for neuron in neurons:
        for _ in range(COPIES):
            seen = _under_any_rig(augment.any_recording(neuron.recordings, rng), rng)
            units = "dff"
            if rng.random() < ARBITRARY_CHANCE:
                units = "arbitrary"
            rate = Predictor(model, units)(seen.dff, seen.frame_rate)
            true = seen.counts(1, len(rate)).mean() * seen.frame_rate
            clues.append(limits.clues(rate, seen.frame_rate))
            errors.append(limits.log_error(true, rate.mean()))
    return np.array(clues), np.array(errors)


def _under_any_rig(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A stretch of any length, at any usual frame rate and noise."""
    stretch = augment.excerpt(recording, augment.log_uniform(*DURATIONS, rng), rng)
    slower = stretch.averaged(augment.log_uniform(*COPY_FRAME_RATES, rng))
    return slower.noisier(rng.uniform(*COPY_NOISE), rng)


def fitted_limits(clues: np.ndarray, errors: np.ndarray) -> list[list[float]]:
    """`Model.limits`."""
    return [
        quantile_regression(clues, errors, percentile / 100).round(4).tolist()
        for percentile in limits.PERCENTILES
    ]


def quantile_regression(x: np.ndarray, y: np.ndarray, quantile: float) -> np.ndarray:
    """The w for which that share of the y lies under x·w (Koenker and Bassett 1978).

    This solves the dual linear programme, whose multipliers are the w.
    """
    shares_above = (1 - quantile) * x.sum(axis=0)
    return -optimize.linprog(-y, A_eq=x.T, b_eq=shares_above, bounds=(0, 1)).eqlin.marginals
