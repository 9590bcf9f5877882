"""Traces without spikes. Every recorded neuron fires, so these must be cut out or made up.

The settings are named as in `augment`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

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
NEUROPIL_CHANCE = 0.6  # The others are coloured noise.
NEUROPIL_CELLS = (8, 30)
NEGATIVE_SHARES = (0, 0.5)  # of those cells; either: neuropil itself, or what subtracting it leaves

# `coloured_noise`, whose power falls above a corner frequency.
MEMORIES = (0.03, 10.0)  # s: one over the corner's angular frequency
STEEPNESS = (1, 2, 2, 4)  # any of these powers of the frequency; 2 is that of a calcium transient

# An `empty_patch`.
USUAL_RATE_CHANCE = 0.35
PATCH_FRAME_RATES = (2.0, 70.0)  # Hz
PATCH_DURATIONS = (20, 240)  # s
BACKGROUND_CHANCE = 0.35
WANDER_CHANCE = 0.5  # of coloured noise as large as a cell's transients. The rest are white.
WANDER_SDS = (0.02, 0.4)  # ΔF/F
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
    """ΔF/F that is not the cell's own: neuropil, or coloured noise."""
    if rng.random() < NEUROPIL_CHANCE:
        wander = _neuropil(neurons, frames, frame_rate, rng)
    else:
        wander = coloured_noise(frames, frame_rate, rng)
    return (wander - wander.mean()) / (wander.std() + TINY) * log_uniform(*BACKGROUND_SDS, rng)


def coloured_noise(frames: int, frame_rate: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise with a memory, and a standard deviation of 1."""
    length = fft.next_fast_len(2 * frames, real=True)  # so that its ends do not meet
    frequency = 2 * np.pi * fft.rfftfreq(length, 1 / frame_rate) * log_uniform(*MEMORIES, rng)
    gain = (1 + frequency**2) ** (-rng.choice(STEEPNESS) / 4)
    noise = fft.irfft(gain * fft.rfft(rng.normal(size=length)), length)[:frames]
    return (noise - noise.mean()) / noise.std()


def impostor(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A cell's trace, played backwards or with random phases: its spectrum, but no transients."""
    dff = recording.dff[::-1]
    if rng.random() >= BACKWARDS_CHANCE:
        spectrum = fft.rfft(dff - dff.mean(), fft.next_fast_len(len(dff), real=True))
        phases = np.exp(2j * np.pi * rng.random(len(spectrum)))
        dff = fft.irfft(spectrum * phases)[: len(dff)]
    return PairedRecording(dff, recording.frame_rate, np.empty(0))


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
    """An ROI with no cell in it: shot noise, mostly on a `background` or on coloured noise."""
    if rng.random() < USUAL_RATE_CHANCE:
        frame_rate = USUAL_FRAME_RATE
    else:
        frame_rate = log_uniform(*PATCH_FRAME_RATES, rng)
    frames = round(frame_rate * rng.uniform(*PATCH_DURATIONS))
    dff = np.zeros(frames)
    lot = rng.random()
    if lot < BACKGROUND_CHANCE:
        dff = background(neurons, frames, frame_rate, rng)
    elif lot < BACKGROUND_CHANCE + WANDER_CHANCE:
        dff = log_uniform(*WANDER_SDS, rng) * coloured_noise(frames, frame_rate, rng)
    patch = PairedRecording(dff, frame_rate, np.empty(0))
    return patch.noisier(log_uniform(*PATCH_NOISE, rng), rng)
