"""Traces without spikes. Every recorded neuron fires, so these must be cut out or made up.

The settings are named as in `augment`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from ...io.tables.ground_truth import Neuron, PairedRecording
from .augment import USUAL_FRAME_RATE, log_uniform

# The `quiet_stretches` of a recording.
SETTLING = 4.0  # s after a spike, by which its calcium has gone
LEAD = 0.5  # s left out before the next spike
SHORTEST = 15.0  # s
FEWEST_FRAMES = 30
# A larger swing of ΔF/F, in half-second means, is taken for spikes that the electrode missed.
LARGEST_SWING = 1.5

# `another_silence`, so that the network cannot learn the few stretches by heart.
BACKWARDS_CHANCE = 0.4
UPSIDE_DOWN_CHANCE = 0.25
SIZE_SCATTER = 0.3

# The `creep` of a resting level: a walk, a settling or a shift.
CREEP_SIZES = (0.05, 0.5)  # ΔF/F
WALK_CHANCE = 0.4
WALK_OR_SETTLING_CHANCE = 0.7
WALK_SMOOTHING = (2, 10)  # s
SETTLING_TIMES = (0.5, 30)  # s
SHIFT_TIMES = (0.3, 5)  # s

# A `background`.
BACKGROUND_SDS = (0.004, 0.06)  # ΔF/F
NEUROPIL_CHANCE = 0.6  # The others are noise with a memory.
MEMORIES = (0.03, 5.0)  # s
NEUROPIL_CELLS = (8, 30)
NEGATIVE_SHARES = (0, 0.5)  # of those cells; either: neuropil itself, or what subtracting it leaves

# An `empty_patch`.
USUAL_RATE_CHANCE = 0.35
PATCH_FRAME_RATES = (2.0, 60.0)  # Hz
PATCH_DURATIONS = (20, 200)  # s
BACKGROUND_CHANCE = 0.7
PATCH_NOISE = (0.1, 10.0)

TINY = 1e-9  # keeps a flat trace from being divided by 0


def quiet_stretches(neuron: Neuron) -> list[PairedRecording]:
    """The stretches in which the electrode saw no spike, and the trace agrees."""
    stretches = []
    for dff, frame_rate, spikes in neuron.recordings:
        starts = np.append(0, np.sort(spikes) + SETTLING)
        stops = np.append(np.sort(spikes) - LEAD, len(dff) / frame_rate)
        for i in np.flatnonzero(stops - starts >= SHORTEST):
            stretch = dff[round(starts[i] * frame_rate) : round(stops[i] * frame_rate)]
            smooth = ndimage.uniform_filter1d(stretch, max(round(frame_rate / 2), 1))
            is_usable = len(stretch) >= FEWEST_FRAMES and np.ptp(stretch) > 0
            if is_usable and np.ptp(smooth) < LARGEST_SWING:
                stretches.append(PairedRecording(stretch, frame_rate, np.empty(0)))
    return stretches


def another_silence(stretch: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A quiet stretch in another size, perhaps backwards or upside down: it still has no spikes.

    There are few such stretches, and a network would otherwise learn them by heart.
    """
    dff = stretch.dff - stretch.dff.mean()
    if rng.random() < BACKWARDS_CHANCE:
        dff = dff[::-1]
    if rng.random() < UPSIDE_DOWN_CHANCE:
        dff = -dff
    return stretch._replace(dff=dff * rng.lognormal(0, SIZE_SCATTER))


def creep(frames: int, frame_rate: float, rng: np.random.Generator) -> np.ndarray:
    """A resting level that moves, as when the focus drifts or the tissue settles."""
    time = np.arange(frames) / frame_rate
    lot = rng.random()
    if lot < WALK_CHANCE:
        walk = rng.normal(size=frames).cumsum()
        smoothing = round(log_uniform(*WALK_SMOOTHING, rng) * frame_rate) + 1
        course = ndimage.uniform_filter1d(walk, smoothing)
    elif lot < WALK_OR_SETTLING_CHANCE:  # settling after the start
        course = np.exp(-time / log_uniform(*SETTLING_TIMES, rng))
    else:  # a lasting shift
        course = np.tanh((time - rng.uniform(0, time[-1])) / log_uniform(*SHIFT_TIMES, rng))
    size = rng.choice([-1, 1]) * log_uniform(*CREEP_SIZES, rng)
    return size * (course - course.mean()) / (np.ptp(course) + TINY)


def background(
    neurons: Sequence[Neuron], frames: int, frame_rate: float, rng: np.random.Generator
) -> np.ndarray:
    """ΔF/F that is not the cell's own: neuropil, or noise with a memory."""
    if rng.random() < NEUROPIL_CHANCE:
        wander = _neuropil(neurons, frames, frame_rate, rng)
    else:
        memory = np.exp(-1 / (log_uniform(*MEMORIES, rng) * frame_rate))
        wander = signal.lfilter([1], [1, -memory], rng.normal(size=frames))
    return (wander - wander.mean()) / (wander.std() + TINY) * log_uniform(*BACKGROUND_SDS, rng)


def _neuropil(
    neurons: Sequence[Neuron], frames: int, frame_rate: float, rng: np.random.Generator
) -> np.ndarray:
    """The sum of many cells' traces. What subtracting neuropil leaves has both signs."""
    time = np.arange(frames) / frame_rate
    negative_share = rng.choice(NEGATIVE_SHARES)
    total = np.zeros(frames)
    for i in rng.integers(len(neurons), size=rng.integers(*NEUROPIL_CELLS)):
        source = neurons[i].recordings[0]
        places = (time * source.frame_rate).astype(int) + rng.integers(len(source.dff))
        trace = source.dff[places % len(source.dff)]
        if rng.random() < negative_share:
            trace = -trace
        total += trace / (trace.std() + TINY)
    return total


def empty_patch(neurons: Sequence[Neuron], rng: np.random.Generator) -> PairedRecording:
    """An ROI with no cell in it: shot noise, mostly on a `background`."""
    if rng.random() < USUAL_RATE_CHANCE:
        frame_rate = USUAL_FRAME_RATE
    else:
        frame_rate = log_uniform(*PATCH_FRAME_RATES, rng)
    frames = round(frame_rate * rng.uniform(*PATCH_DURATIONS))
    dff = np.zeros(frames)
    if rng.random() < BACKGROUND_CHANCE:
        dff = background(neurons, frames, frame_rate, rng)
    patch = PairedRecording(dff, frame_rate, np.empty(0))
    return patch.noisier(log_uniform(*PATCH_NOISE, rng), rng)
