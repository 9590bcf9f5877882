"""Rebuild shipped weights: ``python -m napari_firing_rates.spikes.rebuild FOLDER MODEL``.

A twin is first trained without every fourth neuron and scored on those. Its scores go into the
shipped file as the accuracy to expect. The shipped model then learns from all neurons.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import typer

from ..io.ground_truth import Neuron, read_ground_truth
from . import metrics
from .models import SHIPPED, Model
from .preprocess import noise_level
from .training import fit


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


def rebuild(folder: Path, kind: str, twin: Path | None = None, effort: float = 1.0) -> None:
    """Replace the shipped "stm" or "network". --twin keeps the held-out twin, for benchmarks."""
    neurons = read_ground_truth(folder)
    training, held_out = split(neurons)
    first = fit(training, kind, effort, seed=0)
    if twin:
        first.write(twin, overwrite=True)
    start = first if kind == "network" else None
    final = fit(neurons, kind, effort / 4 if start else effort, seed=1, start=start)
    replace(final, accuracy=accuracy(first, held_out)).write(SHIPPED[kind], overwrite=True)
    typer.echo(f"Trained on {len(neurons)} neurons and wrote {SHIPPED[kind]}")


if __name__ == "__main__":
    typer.run(rebuild)
