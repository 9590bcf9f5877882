"""Batches of examples, and how far the network's answer to them is from the truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from .. import network
from ..network_inputs import CONTEXT, INPUTS
from ..preprocess import GIVEN_FEATURES
from .augment import random_tags
from .examples import PARTS, Example
from .torch_network import Tensors, cropped, forward

CHANNELS = 32
BATCH = 16
STRETCH = 2048  # steps of each example that the coarse stack sees: about 70 s
CROP = 512  # steps, within those, that the fine stack sees
WINDOW = 5  # parts of a step over which rate and spikes are compared: about 40 ms at 30 Hz

CONTEXT_NOISE = 0.15  # keeps the network from recognising single neurons by their statistics
DROPOUT = 0.05  # of whole channels, for a whole example

STEPS_A_SECOND = 30  # roughly. It makes the loss one of a second.
COARSE_WEIGHT = 0.2  # of the coarse stack's own Poisson loss
# The correlation teaches where spikes lie, however unsure the network is of how many they are.
CORRELATION_WEIGHT = 4.0
SPIKES_FOR_HALF_WEIGHT = 3  # in a crop. With fewer, its correlation is mostly chance.
VARIANCE_FLOOR = 1e-3  # keeps that of a crop without spikes finite
EXPECTED_FLOOR = 1e-6  # spikes, which keeps the logarithm finite
ADDED_SPIKES = 2  # to both sides of a ratio of totals, which allows for none


class Batch(NamedTuple):
    """A stretch of several examples. Short ones end in zeros."""

    channels: torch.Tensor  # (example, step, input)
    context: torch.Tensor  # (example, trace feature)
    crop: torch.Tensor  # (example, coarse step): which of them the fine stack sees
    counts: torch.Tensor  # (example, step, part)
    loss_weights: torch.Tensor  # (example, 3): an `examples.LossWeights` each
    kept: torch.Tensor  # (example, layer, 1, channel): 0 for a channel that is dropped


def any_batch(examples: Sequence[Example], tags: list[str], rng: np.random.Generator) -> Batch:
    """Random stretches of random examples."""
    chosen = [examples[i] for i in rng.integers(len(examples), size=BATCH)]
    channels = torch.zeros(BATCH, STRETCH, INPUTS)
    counts = torch.zeros(BATCH, STRETCH, PARTS)
    crops = []
    contexts = []
    for i, example in enumerate(chosen):
        length = min(len(example.channels), STRETCH)
        start = rng.integers(len(example.channels) - length + 1)
        channels[i, :length] = torch.from_numpy(example.channels[start : start + length])
        counts[i, :length] = torch.from_numpy(example.counts[start : start + length])
        first = rng.integers(max(length - CROP, 0) // network.STRIDE + 1)
        crops.append(first + np.arange(CROP // network.STRIDE))
        noise = rng.normal(0, CONTEXT_NOISE, CONTEXT)
        noise[:GIVEN_FEATURES] = 0
        given = np.zeros(len(tags))
        if example.neuron is not None:
            given = random_tags(example.neuron, tags, rng)
        contexts.append(np.append(example.context + noise, given))
    layers = len(network.COARSE_DILATIONS) + len(network.FINE_DILATIONS) + 2
    kept = (rng.random((BATCH, layers, 1, CHANNELS)) > DROPOUT) / (1 - DROPOUT)
    loss_weights = [example.loss_weights for example in chosen]
    return Batch(
        channels,
        torch.tensor(np.array(contexts), dtype=torch.float32),
        torch.tensor(np.array(crops)),
        counts,
        torch.tensor(loss_weights, dtype=torch.float32),
        torch.tensor(kept, dtype=torch.float32),
    )


def loss(weights: Tensors, batch: Batch) -> torch.Tensor:
    """Poisson and squared error, and correlation: in sliding windows, so a near miss costs little.

    Both stacks also answer for the logarithm of their total, which matters as much in a quiet cell
    as in a busy one.
    """
    coarse, fine = forward(weights, batch.channels, batch.context, batch.crop, batch.kept)
    poisson_weight, square_weight, total_weight = batch.loss_weights.split(1, dim=-1)
    recorded = batch.channels[..., -1:]

    counts = cropped(batch.counts, batch.crop)
    fine = fine * cropped(recorded, batch.crop)[..., 0]
    expected = _in_windows(fine[..., None].expand(counts.shape))
    true = _in_windows(counts * PARTS)
    errors = poisson_weight * _poisson(expected, true) + square_weight * (expected - true) ** 2

    coarse = coarse * recorded[:, :: network.STRIDE, 0]
    coarse_true = batch.counts.view(*coarse.shape, -1).sum(dim=-1)
    coarse_errors = poisson_weight * _poisson(coarse, coarse_true) / network.STRIDE

    totals = _total_error(fine, counts) + _total_error(coarse, coarse_true)
    by_step = errors.mean() + COARSE_WEIGHT * coarse_errors.mean()
    spikes = counts.sum(dim=(1, 2))
    agreement = _correlation(expected, true) * spikes / (spikes + SPIKES_FOR_HALF_WEIGHT)
    by_example = total_weight[:, 0] * totals - CORRELATION_WEIGHT * agreement
    return STEPS_A_SECOND * by_step + by_example.mean()


def _correlation(expected: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """Pearson's r of each example."""
    expected = expected - expected.mean(dim=1, keepdim=True)
    true = true - true.mean(dim=1, keepdim=True)
    variances = expected.square().sum(dim=1) * true.square().sum(dim=1)
    return (expected * true).sum(dim=1) / (variances + VARIANCE_FLOOR).sqrt()


def _poisson(expected: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """The negative log-likelihood, up to a constant."""
    return expected - true * (expected + EXPECTED_FLOOR).log()


def _total_error(expected: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """Each example's squared error of log(`ADDED_SPIKES` + spikes)."""
    ratio = (expected.sum(dim=1) + ADDED_SPIKES) / (true.flatten(1).sum(dim=1) + ADDED_SPIKES)
    return ratio.log().square()


def _in_windows(parts: torch.Tensor) -> torch.Tensor:
    """Running means over `WINDOW` parts, from (example, step, part)."""
    return functional.avg_pool1d(parts.flatten(1), WINDOW, 1, WINDOW // 2)
