"""Traces without spikes. Every recorded neuron fires, so these must be cut out or made up."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from ...io.tables.ground_truth import Neuron, PairedRecording
from .augment import log_uniform

SETTLING = 4.0  # s after a spike, by which its calcium has gone
LEAD = 0.5  # s left out before the next spike
SHORTEST = 15.0  # s
# A larger swing of ΔF/F, in half-second means, is taken for spikes that the electrode missed.
LARGEST_SWING = 1.5
LARGEST_CREEP = 0.5  # ΔF/F by which `creep` moves the resting level


def quiet_stretches(neuron: Neuron) -> list[PairedRecording]:
    """The stretches in which the electrode saw no spike, and the trace agrees."""
    stretches = []
    for dff, frame_rate, spikes in neuron.recordings:
        starts = np.append(0, np.sort(spikes) + SETTLING)
        stops = np.append(np.sort(spikes) - LEAD, len(dff) / frame_rate)
        for i in np.flatnonzero(stops - starts >= SHORTEST):
            stretch = dff[round(starts[i] * frame_rate) : round(stops[i] * frame_rate)]
            smooth = ndimage.uniform_filter1d(stretch, max(round(frame_rate / 2), 1))
            if len(stretch) >= 30 and np.ptp(stretch) > 0 and np.ptp(smooth) < LARGEST_SWING:
                stretches.append(PairedRecording(stretch, frame_rate, np.empty(0)))
    return stretches


def another_silence(stretch: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A quiet stretch in another size, perhaps backwards or upside down: it still has no spikes.

    There are few such stretches, and a network would otherwise learn them by heart.
    """
    dff = stretch.dff - stretch.dff.mean()
    if rng.random() < 0.4:
        dff = dff[::-1]
    if rng.random() < 0.25:
        dff = -dff
    return stretch._replace(dff=dff * rng.lognormal(0, 0.3))


def creep(frames: int, frame_rate: float, rng: np.random.Generator) -> np.ndarray:
    """A resting level that moves, as when the focus drifts or the tissue settles."""
    time = np.arange(frames) / frame_rate
    lot = rng.random()
    if lot < 0.4:  # a slow random walk
        walk = rng.normal(size=frames).cumsum()
        course = ndimage.uniform_filter1d(walk, round(log_uniform(2, 10, rng) * frame_rate) + 1)
    elif lot < 0.7:  # settling after the start
        course = np.exp(-time / log_uniform(0.5, 30, rng))
    else:  # a lasting shift
        course = np.tanh((time - rng.uniform(0, time[-1])) / log_uniform(0.3, 5, rng))
    size = rng.choice([-1, 1]) * log_uniform(0.05, LARGEST_CREEP, rng)
    return size * (course - course.mean()) / (np.ptp(course) + 1e-9)


def background(
    neurons: Sequence[Neuron], frames: int, frame_rate: float, rng: np.random.Generator
) -> np.ndarray:
    """ΔF/F that is not the cell's own: neuropil, or noise with a memory."""
    if rng.random() < 0.6:
        wander = _neuropil(neurons, frames, frame_rate, rng)
    else:
        memory = np.exp(-1 / (log_uniform(0.03, 5.0, rng) * frame_rate))
        wander = signal.lfilter([1], [1, -memory], rng.normal(size=frames))
    return (wander - wander.mean()) / (wander.std() + 1e-9) * log_uniform(0.004, 0.06, rng)


def _neuropil(
    neurons: Sequence[Neuron], frames: int, frame_rate: float, rng: np.random.Generator
) -> np.ndarray:
    """The sum of many cells' traces. What subtracting neuropil leaves has both signs."""
    time = np.arange(frames) / frame_rate
    negative_share = rng.choice([0, 0.5])
    total = np.zeros(frames)
    for i in rng.integers(len(neurons), size=rng.integers(8, 30)):
        source = neurons[i].recordings[0]
        places = (time * source.frame_rate).astype(int) + rng.integers(len(source.dff))
        trace = source.dff[places % len(source.dff)]
        sign = -1 if rng.random() < negative_share else 1
        total += sign * trace / (trace.std() + 1e-9)
    return total


def empty_patch(neurons: Sequence[Neuron], rng: np.random.Generator) -> PairedRecording:
    """An ROI with no cell in it: shot noise, mostly on a `background`."""
    frame_rate = 30.0 if rng.random() < 0.35 else log_uniform(2.0, 60.0, rng)
    frames = round(frame_rate * rng.uniform(20, 200))
    dff = background(neurons, frames, frame_rate, rng) if rng.random() < 0.7 else np.zeros(frames)
    return PairedRecording(dff, frame_rate, np.empty(0)).noisier(log_uniform(0.1, 10.0, rng), rng)
