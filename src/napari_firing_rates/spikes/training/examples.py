"""What the network learns from: altered copies of the ground truth, and traces without spikes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...io.tables.ground_truth import Neuron, PairedRecording
from ..network_inputs import inputs
from . import augment, rigs, silence
from .simulated import simulated_cell

PARTS = 4  # of a step, in which spike times are given

# The shares of all examples that have no spikes.
SILENT_SHARES = {"quiet stretch": 0.08, "empty patch": 0.06, "impostor": 0.02}
QUIET_IN_A_LARGE_FIELD = 0.6  # The other quiet stretches are under any rig.
ABSOLUTE_PATCHES = 0.8  # the share that is given as ΔF/F

# Active traces are cut short too, or the network would learn that short traces are silent.
SHORT = 0.25
SHORT_DURATIONS = (15, 60)  # s
LONG_DURATIONS = (100, 240)  # s
BUSIER_CHANCE = 0.2
OTHER_CELLS_CHANCE = 0.5  # of drawing an interneuron or spinal neuron, against a principal one


class LossWeights(NamedTuple):
    """How much each part of the loss counts for one example."""

    poisson: float
    square: float
    total: float  # the squared error of the log spike count


# Busy and bursty neurons are weighted down, so that each neuron counts about the same.
RATE_FLOOR = 0.3  # spikes/s, which bounds the weights of a quiet neuron
SQUARE_WEIGHT = 0.15
SQUARE_LOSS_OF_BURSTS = 15  # for each unit of the mean squared count in a step
SQUARE_LOSS_OF_RATE = 0.75  # for each spike/s
TOTAL_WEIGHT = 0.3  # More costs correlation.
# In a large field or an interneuron, single spikes cannot be placed anyway.
BLURRED_TOTAL_WEIGHT = 0.8
# More gives quiet cells lower rates, but also faint, busy ones.
SILENT_WEIGHTS = LossWeights(poisson=3.0, square=0.2, total=0.15)
IMPOSTOR_WEIGHTS = LossWeights(poisson=0.5, square=0.03, total=0.03)


class Example(NamedTuple):
    """One trace, ready for the network. Arrays are kept in half precision, to save memory."""

    channels: np.ndarray  # (step, `network_inputs.INPUTS`)
    context: np.ndarray
    counts: np.ndarray  # (step, `PARTS`): the spikes to predict
    loss_weights: LossWeights
    neuron: Neuron | None  # None if no indicator or cell type is to be named


class Examples:
    """An endless supply of random examples. Of those with spikes, a share is ``simulated``."""

    def __init__(self, neurons: Sequence[Neuron], simulated: float = 0.0) -> None:
        self.neurons = neurons
        self.simulated = simulated
        # Scores count neurons, not minutes, so long recordings are drawn less than in proportion.
        chances = np.sqrt([neuron.seconds for neuron in neurons])
        chances[[neuron.group != "principal" for neuron in neurons]] *= OTHER_CELLS_CHANCE
        self.chances = chances / chances.sum()
        self.quiet = [
            (neuron, stretch) for neuron in neurons for stretch in silence.quiet_stretches(neuron)
        ]

    def draw(self, rng: np.random.Generator) -> Example:
        """The next one."""
        active_share = 1 - sum(SILENT_SHARES.values())
        kind = rng.choice([*SILENT_SHARES, "active"], p=[*SILENT_SHARES.values(), active_share])
        if kind == "empty patch":
            return self._empty_patch(rng)
        if kind == "quiet stretch" and self.quiet:
            return self._quiet_stretch(rng)
        if kind == "impostor":
            return self._impostor(rng)
        return self._active(rng)

    def _empty_patch(self, rng: np.random.Generator) -> Example:
        """An ROI with no cell in it."""
        seen = rigs.with_flaws(silence.empty_patch(self.neurons, rng), self.neurons, rng)
        return _example(seen, None, SILENT_WEIGHTS, absolute=rng.random() < ABSOLUTE_PATCHES)

    def _quiet_stretch(self, rng: np.random.Generator) -> Example:
        """A real stretch without spikes."""
        neuron, stretch = self.quiet[rng.integers(len(self.quiet))]
        rig = rigs.any_rig(rng)
        if rng.random() < QUIET_IN_A_LARGE_FIELD:
            rig = "large field"
        seen, absolute = self._seen(silence.another_silence(stretch, rng), rig, rng)
        return _example(seen, neuron, SILENT_WEIGHTS, absolute=absolute)

    def _impostor(self, rng: np.random.Generator) -> Example:
        """Something as large and as slow as a cell's trace, which no calcium could make."""
        neuron, recording = self._excerpt(rng)
        seen, absolute = self._seen(silence.impostor(recording, rng), rigs.any_rig(rng), rng)
        return _example(seen, neuron, IMPOSTOR_WEIGHTS, absolute=absolute)

    def _active(self, rng: np.random.Generator) -> Example:
        """One of a neuron's recordings in a slightly different cell, or a simulated one."""
        neuron, recording = self._excerpt(rng)
        rig = rigs.any_rig(rng)
        if rng.random() < self.simulated:
            cell = simulated_cell(recording, rigs.any_frame_rate(rig, rng), rng)
            seen, absolute = self._seen(cell, rig, rng, is_imaged=True)
            rate = np.mean(seen.counts(1, len(seen.dff))) * seen.frame_rate
        else:
            if rng.random() < BUSIER_CHANCE:
                recording = augment.busier(recording, neuron.recordings, rng)
            seen, absolute = self._seen(augment.varied(recording, rng), rig, rng)
            rate = neuron.spikes / neuron.seconds
        example = _example(seen, neuron, SILENT_WEIGHTS, absolute=absolute)
        is_blurred = rig == "large field" or neuron.group == "interneuron"
        weights = _loss_weights(example.counts, rate, is_blurred=is_blurred)
        return example._replace(loss_weights=weights)

    def _excerpt(self, rng: np.random.Generator) -> tuple[Neuron, PairedRecording]:
        """A random neuron, and a random stretch of it."""
        neuron = self.neurons[rng.choice(len(self.neurons), p=self.chances)]
        durations = LONG_DURATIONS
        if rng.random() < SHORT:
            durations = SHORT_DURATIONS
        recording = augment.any_recording(neuron.recordings, rng)
        return neuron, augment.excerpt(recording, rng.uniform(*durations), rng)

    def _seen(
        self, cell: PairedRecording, rig: str, rng: np.random.Generator, *, is_imaged: bool = False
    ) -> tuple[PairedRecording, bool]:
        """The cell under a rig, and whether it is given as ΔF/F."""
        absolute = rng.random() < rigs.RIGS[rig].absolute
        if rig == "paper":
            return augment.as_in_the_paper(cell, rng), absolute
        if not is_imaged:
            cell = augment.imaged(cell, rigs.any_frame_rate(rig, rng), rng)
        return rigs.with_flaws(rigs.with_noise(cell, rig, rng), self.neurons, rng), absolute


def _example(
    seen: PairedRecording, neuron: Neuron | None, weights: LossWeights, *, absolute: bool
) -> Example:
    """The network's inputs for a trace, and what it should answer."""
    channels, about = inputs(seen.dff, seen.frame_rate, absolute=absolute)
    counts = seen.counts(about.factor * PARTS, len(channels) * PARTS).reshape(-1, PARTS)
    return Example(
        channels.astype(np.float16), about.context, counts.astype(np.float16), weights, neuron
    )


def _loss_weights(counts: np.ndarray, rate: float, *, is_blurred: bool) -> LossWeights:
    """Of an example with these spikes, as (step, `PARTS`), from a cell with this mean rate."""
    burstiness = np.mean(counts.sum(axis=1, dtype=float) ** 2)
    square_loss = SQUARE_LOSS_OF_BURSTS * burstiness + SQUARE_LOSS_OF_RATE * rate + RATE_FLOOR
    total = TOTAL_WEIGHT
    if is_blurred:
        total = BLURRED_TOTAL_WEIGHT
    return LossWeights(1 / (rate + RATE_FLOOR), SQUARE_WEIGHT / square_loss, total)
