"""Rebuild shipped weights: ``python -m napari_firing_rates.spikes.rebuild FOLDER MODEL``.

A held-out model is first trained without every fourth neuron, and scored on those. Its scores go
into the shipped file as the accuracy to expect. The shipped model then learns from all neurons.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from ...core.errors import InputError, choice, number
from ...core.noise import noise_level
from ...io.tables.ground_truth import Neuron, read_ground_truth
from .. import network
from ..cell import Predictor
from ..models import SHIPPED, Model
from . import metrics
from .evaluation import neuron_counts
from .examples import examples, taught
from .train import as_model, fit, tags_of

FOLDS = 4  # One neuron in so many is held out.
MEMBERS = 2
BATCHES = 16_000  # for each member
FURTHER_BATCHES = 6_000  # on all neurons
FURTHER_PACE = 0.35  # of the first learning rates
EXAMPLES_A_BATCH = 2
FURTHER_EXAMPLES_A_BATCH = 4
MOST_EXAMPLES = 32_000  # about 2.6 GB
SIMULATED = 0.2  # the share of the network's examples with spikes

# The grid of a model's table of accuracy.
FRAME_RATES = (2.5, 7.5, 15.0, 30.0, 60.0)  # Hz
NEARLY = 0.9  # A recording at this share of a frame rate is fast enough to be scored at it.
ADDED_NOISE = (0, 1, 2, 4, 8, 12)  # % ΔF/F per √Hz
BIN_WIDTH = 0.04  # s, as in Theis et al. (2016)
RECORDINGS = 2  # of each neuron, at most


def split(neurons: Sequence[Neuron], fold: int = 1) -> tuple[list[Neuron], list[Neuron]]:
    """The neurons to train on, and those held out: every fourth, from ``fold`` on."""
    training = [neuron for i, neuron in enumerate(neurons) if i % FOLDS != fold]
    return training, list(neurons[fold::FOLDS])


def accuracy(model: Model, neurons: Sequence[Neuron]) -> list[list[float]]:
    """Rows of frame rate, noise level and mean r of principal neurons, for `Model.accuracy`."""
    rng = np.random.default_rng(0)
    predict = Predictor(model, "dff")
    principal = [neuron for neuron in neurons if neuron.group == "principal"]
    rows = []
    for frame_rate in FRAME_RATES:
        fast = [each for each in principal if each.recordings[0].frame_rate > NEARLY * frame_rate]
        if not fast:
            continue
        for added in ADDED_NOISE:
            levels = []
            correlations = []
            for neuron in fast:
                recordings = neuron.recordings[:RECORDINGS]
                seen = [each.averaged(frame_rate).noisier(added, rng) for each in recordings]
                counts = neuron_counts(predict, neuron._replace(recordings=seen), BIN_WIDTH, None)
                levels.append(noise_level(seen[0].dff, seen[0].frame_rate))
                correlations.append(metrics.correlation(*counts))
            level = round(float(np.median(levels)), 2)
            rows.append([frame_rate, level, round(float(np.nanmean(correlations)), 3)])
    return rows


def new_network(
    neurons: Sequence[Neuron], tags: list[str], effort: float, size: int = MEMBERS
) -> Model:
    """An ensemble of so many members, each from its own random weights."""
    from . import network_training

    rng = np.random.default_rng(0)
    batches = math.ceil(effort * BATCHES)
    made = examples(neurons, min(EXAMPLES_A_BATCH * batches, MOST_EXAMPLES), rng, SIMULATED)
    members = [network_training.fit(made, tags, batches, rng) for _ in range(size)]
    return as_model("network", network.stacked(members), tags, neurons)


def continued(
    model: Model, neurons: Sequence[Neuron], effort: float, teacher: Model | None = None
) -> Model:
    """A network trained further, on these neurons. A teacher helps with half the clean examples."""
    from . import network_training

    rng = np.random.default_rng(1)
    batches = math.ceil(effort * FURTHER_BATCHES)
    made = examples(neurons, min(FURTHER_EXAMPLES_A_BATCH * batches, MOST_EXAMPLES), rng, SIMULATED)
    if teacher is not None:
        clean = [
            i for i, example in enumerate(made) if example.view == "clean" and not example.flawed
        ]
        for i in clean[::2]:
            made[i] = taught(made[i], teacher)
    members = [
        network_training.fit(made, model.tags, batches, rng, start=member, pace=FURTHER_PACE)
        for member in network.unstacked(model.weights)
    ]
    return as_model("network", network.stacked(members), model.tags, neurons)


def rebuild(
    folder: Path,
    kind: str,
    held_out_model: Annotated[Path | None, typer.Option("--held-out-model", "--twin")] = None,
    effort: float = 1.0,
    teacher: Path | None = None,
) -> None:
    """Replace the shipped "stm" or "network".

    --held-out-model keeps the model that was trained without every fourth neuron, for benchmarks.
    --teacher is a network that the shipped one also learns from. The held-out model never does.
    """
    choice("kind", kind, SHIPPED)
    effort = number("effort", effort, above=0)
    teaching = None
    if teacher is not None:
        teaching = Model.read(teacher)
        if kind != "network" or teaching.kind != "network":
            raise InputError("Only a network can teach, and only the network. Leave out --teacher.")
    everyone = read_ground_truth(folder)
    training, held_out = split(everyone)
    if kind == "network":
        scored = new_network(training, tags_of(everyone), effort)
        final = continued(scored, everyone, effort, teaching)
    else:
        scored = fit(training, kind, effort, seed=0)
        final = fit(everyone, kind, effort, seed=1)
    if held_out_model is not None:
        scored.write(held_out_model, overwrite=True)
    replace(final, accuracy=accuracy(scored, held_out)).write(SHIPPED[kind], overwrite=True)
    typer.echo(f"Trained on {len(everyone)} neurons and wrote {SHIPPED[kind]}")
