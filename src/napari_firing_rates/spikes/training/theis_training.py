"""Fitting the models of Theis et al. (2016): Poisson likelihood, L-BFGS, several random starts."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...core.feedback import progress
from ...io.tables.ground_truth import Neuron
from .. import theis
from ..families import Family, Parameters, poisson_loss
from .augment import any_recording, degraded, random_tags

COPIES = 16  # degraded stretches of each neuron
# Bins with spikes or large rises are rare, so more of them are drawn, and weighted down.
BINS_A_COPY = np.array([35, 25, 25])  # that are quiet, that rise, and that have spikes
RISE_BINS = 10  # to either side, over which a rise is measured
RISE_PERCENTILE = 95  # above which a bin counts as rising

OTHER_CELLS_WEIGHT = 0.2  # of an interneuron or spinal neuron, against a principal one
RATE_FLOOR = 0.5  # spikes/s, which bounds the weight of a quiet neuron

PCA_WINDOWS = 100_000
VARIANCE_FLOOR = 1e-5  # as a share of the largest, which bounds the gain of an empty component

RIDGE = 2e-5
INITIAL_SD = 0.04  # of the random parameters that a fit starts from
REMEMBERED_STEPS = 30  # by L-BFGS


class Samples(NamedTuple):
    """Bins drawn from the ground truth, one to a row."""

    windows: np.ndarray
    context: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


class Batch(NamedTuple):
    """As many samples as stay in the cache through a whole evaluation of the loss."""

    x: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


def fit(
    family: Family,
    neurons: Sequence[Neuron],
    tags: list[str],
    iterations: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The weights of both halves of a model."""
    weights: dict[str, np.ndarray] = {}
    for absolute, units in theis.HALVES.items():
        parts = []
        for i, neuron in enumerate(neurons):
            progress(f"Preparing {units} traces", i / len(neurons))
            parts += [_samples(neuron, tags, rng, absolute=absolute) for _ in range(COPIES)]
        samples = Samples(*map(np.concatenate, zip(*parts, strict=True)))
        projection = _whitening(samples.windows)
        batches = _batches(samples, projection)
        members = [
            _fit_member(family, batches, iterations, rng, f"Fitting {units} model {i + 1}")
            for i in range(theis.MEMBERS)
        ]
        for name in members[0]:
            weights[f"{units}.{name}"] = np.stack([member[name] for member in members])
        weights[f"{units}.projection"] = projection
    return weights


def _samples(
    neuron: Neuron, tags: list[str], rng: np.random.Generator, *, absolute: bool
) -> Samples:
    """A few bins from one degraded copy of a neuron's recording."""
    seen = degraded(any_recording(neuron.recordings, rng), rng, resampled=not absolute)
    (windows,), context = theis.inputs(seen.dff, seen.frame_rate, absolute=absolute)
    counts = seen.counts(theis.BIN_RATE / seen.frame_rate, len(windows))
    centre = theis.WINDOW // 2
    rise = windows[:, centre + RISE_BINS] - windows[:, centre - RISE_BINS]
    is_rising = rise > np.percentile(rise, RISE_PERCENTILE)
    kinds = np.where(counts > 0, 2, is_rising)  # index `BINS_A_COPY`
    chance = np.minimum(1, BINS_A_COPY / np.bincount(kinds, minlength=3).clip(1))[kinds]
    kept = rng.random(len(counts)) < chance
    # Each principal neuron counts about the same, however long or busy.
    weight = 1.0
    if neuron.group != "principal":
        weight = OTHER_CELLS_WEIGHT
    share = weight / (neuron.spikes / neuron.seconds + RATE_FLOOR) / len(counts)
    context = np.append(context, random_tags(neuron, tags, rng))
    return Samples(
        windows[kept],
        np.tile(context, (kept.sum(), 1)),
        counts[kept].astype(np.float32),
        (share / chance[kept]).astype(np.float32),
    )


def _whitening(windows: np.ndarray) -> np.ndarray:
    """The projection onto the largest principal components, each scaled to unit variance."""
    variances, axes = np.linalg.eigh(np.cov(windows[:: 1 + len(windows) // PCA_WINDOWS].T))
    largest = slice(-theis.COMPONENTS, None)
    floor = VARIANCE_FLOOR * variances.max()
    return (axes[:, largest] / np.sqrt(variances[largest].clip(0) + floor)).astype(np.float32)


def _batches(samples: Samples, projection: np.ndarray) -> list[Batch]:
    """The samples as the loss takes them, weighted so that it is the loss for each spike."""
    weights = samples.weights / (samples.weights @ samples.counts)
    batches = []
    for start in range(0, len(weights), theis.PIECE):
        rows = slice(start, start + theis.PIECE)
        x = theis.projected(samples.windows[rows], samples.context[rows], projection)
        batches.append(Batch(x, samples.counts[rows], weights[rows]))
    return batches


def _fit_member(
    family: Family, batches: list[Batch], iterations: int, rng: np.random.Generator, stage: str
) -> Parameters:
    """One fit from a random start. The solver sees all parameters as one vector, θ."""
    shapes = family.shapes(len(batches[0].x))
    ends = np.cumsum([rows * columns for rows, columns in shapes.values()])
    calls = itertools.count()

    def unpack(theta: np.ndarray) -> dict[str, np.ndarray]:
        """Views of θ."""
        parts = zip(shapes, np.split(theta, ends[:-1]), strict=True)
        return {name: part.reshape(shapes[name]) for name, part in parts}

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalised loss, and its gradient."""
        progress(stage, min(next(calls) / iterations, 1))
        parameters = unpack(theta.astype(np.float32))
        total = RIDGE * theta @ theta
        gradient = 2 * RIDGE * theta
        for batch in batches:
            loss, parts = poisson_loss(family, parameters, *batch)
            total += loss
            gradient += np.concatenate([parts[name].ravel() for name in shapes])
        return total, gradient

    start = rng.normal(0, INITIAL_SD, ends[-1])
    components = unpack(start)["w"]
    components[:, -1] = -np.log(theis.BIN_RATE * len(components))  # 1 spike/s in all
    options = {"maxiter": iterations, "maxcor": REMEMBERED_STEPS}
    found = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return unpack(found.x.astype(np.float32))
