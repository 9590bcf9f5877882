"""What the network learns from: altered copies of the ground truth, and traces without spikes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.feedback import progress
from ...io.tables.ground_truth import Neuron, PairedRecording
from .. import network
from ..models import Model
from . import augment, silence

PARTS = 4  # of a step, in which spike times are given

# The shares of all examples that have no spikes.
QUIET_STRETCHES = 0.11
EMPTY_PATCHES = 0.05
# How often each kind of microscope is imitated.
VIEWS = {"clean": 0.52, "large field": 0.29, "degraded": 0.09, "paper": 0.10}
# Active traces are cut short too, or the network would learn that short traces are silent.
SHORT = 0.2
WITH_BACKGROUND = 0.12
WITH_CREEP = 0.15  # of active and silent traces alike, so that it says nothing of the spikes
WITH_GLITCHES = 0.12  # of both, likewise
OTHER_CELLS_CHANCE = 0.5  # of drawing an interneuron or spinal neuron, against a principal one
TEACHER_SHARE = 0.6  # of the spikes to predict, in an example that is `taught`


class LossWeights(NamedTuple):
    """How much each part of the loss counts for one example."""

    poisson: float
    square: float
    total: float  # the squared error of the log spike count


TOTAL_WEIGHT = 0.15  # More costs correlation.
# In a large field or an interneuron, single spikes cannot be placed anyway.
BLURRED_TOTAL_WEIGHT = 0.8
# The silent examples and the loss on logarithms pull a noisy trace's count down by about a tenth,
# on the training neurons too. Each of its spikes counts as this many, to make up for that.
NOISY_SPIKE = 1.1
# More gives quiet cells lower rates, but also faint, busy ones.
SILENT_WEIGHTS = LossWeights(poisson=6.0, square=0.75, total=0.15)


class Example(NamedTuple):
    """One trace, ready for the network. Arrays are kept in half precision, to save memory."""

    channels: np.ndarray  # (step, `network.INPUTS`)
    context: np.ndarray
    counts: np.ndarray  # (step, `PARTS`): the spikes to predict
    loss_weights: LossWeights
    neuron: Neuron | None  # None if no indicator or cell type is to be named
    view: str  # a key of `VIEWS`, or "simulated" or "silent"
    flawed: bool = False  # by creep or glitches, which a teacher may never have seen


def examples(
    neurons: Sequence[Neuron], number: int, rng: np.random.Generator, simulated: float = 0.0
) -> list[Example]:
    """Random examples. Of those with spikes, a share is ``simulated``."""
    # Scores count neurons, not minutes, so long recordings are drawn less than in proportion.
    chances = np.sqrt([neuron.seconds for neuron in neurons])
    chances[[neuron.group != "principal" for neuron in neurons]] *= OTHER_CELLS_CHANCE
    quiet = [(neuron, each) for neuron in neurons for each in silence.quiet_stretches(neuron)]
    made = []
    for i in range(number):
        progress("Preparing traces", i / number)
        lot = rng.random()
        if lot < EMPTY_PATCHES:
            patch = _perhaps_creeping(silence.empty_patch(neurons, rng), rng)
            made.append(_example(patch, None, "silent", absolute=rng.random() < 0.85))
        elif lot < EMPTY_PATCHES + QUIET_STRETCHES and quiet:
            neuron, stretch = quiet[rng.integers(len(quiet))]
            made.append(_quiet_example(neuron, stretch, rng))
        else:
            neuron = neurons[rng.choice(len(neurons), p=chances / chances.sum())]
            made.append(_active_example(neuron, neurons, rng, simulate=rng.random() < simulated))
    return made


def taught(example: Example, teacher: Model) -> Example:
    """With its spikes partly replaced by those that another network expects, with nothing named.

    That is how a small network takes over what a larger ensemble has learned.
    """
    context = np.append(example.context, np.zeros(len(teacher.tags)))
    expected = network.expected_counts(teacher.weights, example.channels.astype("f4"), context)
    counts = (1 - TEACHER_SHARE) * example.counts + TEACHER_SHARE * expected[:, None] / PARTS
    return example._replace(counts=counts.astype(np.float16), neuron=None)


def _quiet_example(neuron: Neuron, stretch: PairedRecording, rng: np.random.Generator) -> Example:
    """A stretch without spikes, mostly with noise added."""
    stretch = _perhaps_creeping(silence.another_silence(stretch, rng), rng)
    if rng.random() < 0.8:
        seen = augment.in_a_large_field(stretch, rng)
    else:
        seen = augment.clean(stretch, rng, slow=rng.random() < 0.4)
    if rng.random() < WITH_GLITCHES:
        seen = augment.glitched(seen, rng)
    return _example(seen, neuron, "silent", absolute=rng.random() < 0.9)


def _active_example(
    neuron: Neuron, everyone: Sequence[Neuron], rng: np.random.Generator, *, simulate: bool
) -> Example:
    """One of a neuron's recordings, in a slightly different cell under some microscope."""
    seconds = rng.uniform(15, 60) if rng.random() < SHORT else rng.uniform(120, 300)
    recording = augment.excerpt(augment.any_recording(neuron.recordings, rng), seconds, rng)
    recording = (augment.idealised if simulate else augment.varied)(recording, rng)
    steady = recording
    recording = _perhaps_creeping(steady, rng)
    view = str(rng.choice(list(VIEWS), p=list(VIEWS.values())))
    absolute = True
    if view == "clean":
        seen = augment.clean(recording, rng, slow=rng.random() < (0.4 if simulate else 0.13))
        if simulate and rng.random() < 0.6:  # or a faint cell would pass for an interneuron
            seen = seen.noisier(rng.uniform(1, 6), rng)
    elif view == "large field":
        seen = augment.in_a_large_field(recording, rng)
    elif view == "degraded":
        absolute = rng.random() < 0.55
        seen = augment.degraded(recording, rng, resampled=False)
    else:
        absolute = rng.random() < 0.3  # not everyone says that such traces are not ΔF/F
        seen = augment.as_in_the_paper(recording, rng)
    if view != "paper" and rng.random() < WITH_BACKGROUND:
        wander = silence.background(everyone, len(seen.dff), seen.frame_rate, rng)
        seen = seen._replace(dff=seen.dff + wander * min(1, 0.3 * seen.dff.std() / wander.std()))
    has_glitches = view != "paper" and rng.random() < WITH_GLITCHES
    if has_glitches:
        seen = augment.glitched(seen, rng)
    example = _example(seen, neuron, "simulated" if simulate else view, absolute=absolute)
    return example._replace(flawed=has_glitches or recording is not steady)


def _perhaps_creeping(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """Mostly as it is, and at times on a resting level that moves."""
    if rng.random() >= WITH_CREEP:
        return recording
    creep = silence.creep(len(recording.dff), recording.frame_rate, rng)
    return recording._replace(dff=recording.dff + creep)


def _example(seen: PairedRecording, neuron: Neuron | None, view: str, *, absolute: bool) -> Example:
    """The network's inputs for a trace, and what it should answer."""
    channels, about = network.inputs(seen.dff, seen.frame_rate, absolute=absolute)
    counts = seen.counts(about.factor * PARTS, len(channels) * PARTS).reshape(-1, PARTS)
    weights = SILENT_WEIGHTS
    if neuron is not None and view != "silent":
        # Busy and bursty neurons are weighted down, so that each neuron counts about the same.
        rate = neuron.spikes / neuron.seconds
        burstiness = np.mean(counts.sum(axis=1) ** 2.0)
        is_blurred = view == "large field" or neuron.group == "interneuron"
        weights = LossWeights(
            poisson=1 / (rate + 0.3),
            square=0.5 / (15 * burstiness + 0.75 * rate + 0.3),
            total=BLURRED_TOTAL_WEIGHT if is_blurred else TOTAL_WEIGHT,
        )
    if view == "large field":
        counts = NOISY_SPIKE * counts
    return Example(
        channels.astype(np.float16), about.context, counts.astype(np.float16), weights, neuron, view
    )
