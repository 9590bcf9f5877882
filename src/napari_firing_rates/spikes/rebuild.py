"""Rebuild shipped weights: ``python -m napari_firing_rates.spikes.rebuild FOLDER MODEL``.

A twin is first trained without every fourth neuron and scored on those. Its scores go into the
shipped file as the accuracy to expect. The shipped model then learns from all neurons.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import typer

from ..errors import choice
from ..io.ground_truth import Neuron, read_ground_truth
from . import metrics, network
from .models import SHIPPED, Model
from .preprocess import noise_level
from .training import fit

MEMBERS = [(0, 1.0, 0.125), (2, 0.2, 0.05)]  # of the network: seed, effort, effort of finishing


def split(neurons: Sequence[Neuron]) -> tuple[list[Neuron], list[Neuron]]:
    """The neurons to train the twin on, and those held out. Settings were tuned on others."""
    return [n for i, n in enumerate(neurons) if i % 4 != 1], list(neurons[1::4])


def accuracy(model: Model, neurons: Sequence[Neuron]) -> list[list[float]]:
    """Mean r of principal neurons in 40 ms bins, at several frame rates and added noise levels."""
    rng, rows = np.random.default_rng(0), []
    for frame_rate in (2.5, 7.5, 15.0, 30.0, 60.0):
        fast = [
            n
            for n in neurons
            if n.group == "principal" and n.recordings[0].frame_rate > 0.9 * frame_rate
        ]
        for added in (0, 1, 2, 4, 8, 12):
            scores = []
            for neuron in fast:
                seen = [
                    recording.averaged(frame_rate).noisier(added, rng)
                    for recording in neuron.recordings
                ]
                pairs = [
                    metrics.binned(model.predict(r.dff, r.frame_rate, (), absolute=True), r, 0.04)
                    for r in seen
                ]
                r = metrics.correlation(*map(np.concatenate, zip(*pairs, strict=True)))
                scores.append((noise_level(seen[0].dff, seen[0].frame_rate), r))
            levels, correlations = np.transpose(scores)
            rows.append(
                [
                    frame_rate,
                    round(float(np.median(levels)), 2),
                    round(float(np.nanmean(correlations)), 3),
                ]
            )
    return rows


def ensemble(models: Sequence[Model]) -> Model:
    members = [member for model in models for member in network.unstacked(model.weights)]
    return replace(models[0], weights=network.stacked(members))


def networks(training: list[Neuron], everyone: list[Neuron]) -> tuple[Model, Model]:
    """The twin and the shipped network, which differ only in the neurons of the finishing stage."""
    twins, shipped = [], []
    for seed, effort, finishing in MEMBERS:
        start = fit(training, "network", effort, seed)
        twins.append(fit(training, "network", finishing, seed + 1, start))
        shipped.append(fit(everyone, "network", finishing, seed + 1, start))
    return ensemble(twins), ensemble(shipped)


def rebuild(folder: Path, kind: str, twin: Path | None = None) -> None:
    """Replace the shipped "stm" or "network". --twin keeps the held-out twin, for benchmarks."""
    everyone = read_ground_truth(folder)
    training, held_out = split(everyone)
    if choice("kind", kind, SHIPPED) == "network":
        first, final = networks(training, everyone)
    else:
        first, final = fit(training, kind, 1, seed=0), fit(everyone, kind, 1, seed=1)
    if twin:
        first.write(twin, overwrite=True)
    replace(final, accuracy=accuracy(first, held_out)).write(SHIPPED[kind], overwrite=True)
    typer.echo(f"Trained on {len(everyone)} neurons and wrote {SHIPPED[kind]}")


if __name__ == "__main__":
    typer.run(rebuild)
