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
SHORT_DURATIONS = (15, 60)  # s
LONG_DURATIONS = (120, 300)  # s

# The share of each kind of example that is given as ΔF/F, and not in arbitrary units.
ABSOLUTE_PATCHES = 0.85
ABSOLUTE_QUIET = 0.9
ABSOLUTE_DEGRADED = 0.55
ABSOLUTE_PAPER = 0.3  # Not everyone says that such traces are not ΔF/F.

QUIET_IN_A_LARGE_FIELD = 0.8  # The other quiet stretches are clean.
# The share of each kind of clean example that is imaged slowly; see `augment.clean`.
SLOW_QUIET = 0.4
SLOW_SIMULATED = 0.4
SLOW_RECORDED = 0.13
# Clean simulated cells get noise too, or a faint cell would pass for an interneuron.
NOISY_SIMULATED = 0.6
SIMULATED_NOISE = (1, 6)  # % ΔF/F per √Hz

WITH_BACKGROUND = 0.12
LARGEST_BACKGROUND = 0.3  # as a share of the trace's SD
WITH_CREEP = 0.15  # of active and silent traces alike, so that it says nothing of the spikes
WITH_GLITCHES = 0.12  # of both, likewise
OTHER_CELLS_CHANCE = 0.5  # of drawing an interneuron or spinal neuron, against a principal one
TEACHER_SHARE = 0.6  # of the spikes to predict, in an example that is `taught`


class LossWeights(NamedTuple):
    """How much each part of the loss counts for one example."""

    poisson: float
    square: float
    total: float  # the squared error of the log spike count


# Busy and bursty neurons are weighted down, so that each neuron counts about the same.
RATE_FLOOR = 0.3  # spikes/s, which bounds the weights of a quiet neuron
SQUARE_WEIGHT = 0.5
SQUARE_LOSS_OF_BURSTS = 15  # for each unit of the mean squared count in a step
SQUARE_LOSS_OF_RATE = 0.75  # for each spike/s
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
            absolute = rng.random() < ABSOLUTE_PATCHES
            made.append(_example(patch, None, "silent", absolute=absolute))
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
    if rng.random() < QUIET_IN_A_LARGE_FIELD:
        seen = augment.in_a_large_field(stretch, rng)
    else:
        seen = augment.clean(stretch, rng, slow=rng.random() < SLOW_QUIET)
    if rng.random() < WITH_GLITCHES:
        seen = augment.glitched(seen, rng)
    return _example(seen, neuron, "silent", absolute=rng.random() < ABSOLUTE_QUIET)


def _active_example(
    neuron: Neuron, everyone: Sequence[Neuron], rng: np.random.Generator, *, simulate: bool
) -> Example:
    """One of a neuron's recordings, in a slightly different cell under some microscope."""
    durations = LONG_DURATIONS
    if rng.random() < SHORT:
        durations = SHORT_DURATIONS
    seconds = rng.uniform(*durations)
    recording = augment.excerpt(augment.any_recording(neuron.recordings, rng), seconds, rng)
    another_cell = augment.varied
    if simulate:
        another_cell = augment.idealised
    steady = another_cell(recording, rng)
    recording = _perhaps_creeping(steady, rng)
    view = str(rng.choice(list(VIEWS), p=list(VIEWS.values())))
    seen, absolute = _viewed(recording, view, rng, simulated=simulate)
    if view != "paper" and rng.random() < WITH_BACKGROUND:
        wander = silence.background(everyone, len(seen.dff), seen.frame_rate, rng)
        gain = min(1, LARGEST_BACKGROUND * seen.dff.std() / wander.std())
        seen = seen._replace(dff=seen.dff + wander * gain)
    has_glitches = view != "paper" and rng.random() < WITH_GLITCHES
    if has_glitches:
        seen = augment.glitched(seen, rng)
    if simulate:
        view = "simulated"
    example = _example(seen, neuron, view, absolute=absolute)
    return example._replace(flawed=has_glitches or recording is not steady)


def _viewed(
    recording: PairedRecording, view: str, rng: np.random.Generator, *, simulated: bool
) -> tuple[PairedRecording, bool]:
    """The recording in one of the `VIEWS`, and whether it is given as ΔF/F."""
    if view == "large field":
        return augment.in_a_large_field(recording, rng), True
    if view == "degraded":
        absolute = rng.random() < ABSOLUTE_DEGRADED
        return augment.degraded(recording, rng, resampled=False), absolute
    if view == "paper":
        absolute = rng.random() < ABSOLUTE_PAPER
        return augment.as_in_the_paper(recording, rng), absolute
    if not simulated:
        return augment.clean(recording, rng, slow=rng.random() < SLOW_RECORDED), True
    seen = augment.clean(recording, rng, slow=rng.random() < SLOW_SIMULATED)
    if rng.random() < NOISY_SIMULATED:
        seen = seen.noisier(rng.uniform(*SIMULATED_NOISE), rng)
    return seen, True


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
        weights = _loss_weights(neuron, view, counts)
    if view == "large field":
        counts = NOISY_SPIKE * counts
    return Example(
        channels.astype(np.float16), about.context, counts.astype(np.float16), weights, neuron, view
    )


def _loss_weights(neuron: Neuron, view: str, counts: np.ndarray) -> LossWeights:
    """Of an example with these spikes, as (step, `PARTS`)."""
    rate = neuron.spikes / neuron.seconds
    burstiness = np.mean(counts.sum(axis=1) ** 2.0)
    square_loss = SQUARE_LOSS_OF_BURSTS * burstiness + SQUARE_LOSS_OF_RATE * rate + RATE_FLOOR
    total = TOTAL_WEIGHT
    if view == "large field" or neuron.group == "interneuron":
        total = BLURRED_TOTAL_WEIGHT
    return LossWeights(1 / (rate + RATE_FLOOR), SQUARE_WEIGHT / square_loss, total)
