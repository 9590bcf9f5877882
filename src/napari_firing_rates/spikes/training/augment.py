"""Altered copies of ground truth: users' recordings are slower, noisier and more varied."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from ...io.tables.ground_truth import MIN_FRAMES, Neuron, PairedRecording
from ..preprocess import normalised

FRAME_RATES = (2.0, 160.0)  # Hz: the range that the copies cover
USUAL_FRAME_RATE = 30.0  # Hz, of resonant scanners
PAPER_FRAME_RATE = 100.0  # Hz, to which Theis et al. interpolate
SIMULATED_FRAME_RATE = 120.0  # Hz
MAX_ADDED_NOISE = 8.0  # % ΔF/F per √Hz


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    """A random number that is as likely in any octave between the limits."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def any_recording(
    recordings: Sequence[PairedRecording], rng: np.random.Generator
) -> PairedRecording:
    """One of the recordings, drawn in proportion to its length."""
    lengths = np.array([len(recording.dff) for recording in recordings])
    return recordings[rng.choice(len(lengths), p=lengths / lengths.sum())]


def excerpt(
    recording: PairedRecording, seconds: float, rng: np.random.Generator
) -> PairedRecording:
    """A random stretch of this length, or all of a shorter recording."""
    length = min(len(recording.dff), max(round(seconds * recording.frame_rate), MIN_FRAMES))
    start = rng.integers(len(recording.dff) - length + 1)
    spikes = recording.spikes - start / recording.frame_rate
    return PairedRecording(recording.dff[start : start + length], recording.frame_rate, spikes)


def varied(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """The same spikes in a slightly different cell, with another decay, size and background."""
    dff = recording.dff - np.percentile(recording.dff[::4], 10)
    decay_frames = recording.frame_rate * log_uniform(0.15, 1.5, rng)
    removed = np.exp(-1 / decay_frames)
    added = np.exp(-rng.lognormal(0, 0.12) / decay_frames)
    changed = signal.lfilter([1, -removed], [1, -added], dff) * rng.lognormal(0, 0.1)
    if rng.random() < 0.3:  # its own activity at another time stands in for neuropil
        other = np.roll(dff, rng.integers(len(dff))) if rng.random() < 0.5 else dff[::-1]
        changed += rng.normal(0, 0.07) * other
    return recording._replace(dff=changed)


def idealised(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A simulated, linear indicator with random kinetics, on the same spikes or on random ones.

    Real neurons alone teach a model their own delay and burstiness, and it then mistimes and
    overcounts anything that is faster or more regular.
    """
    seconds = len(recording.dff) / recording.frame_rate
    spikes = recording.spikes
    if rng.random() < 0.8:
        spikes = _poisson_spikes(seconds, rng)
    rising = np.exp(-1 / (log_uniform(0.002, 0.06, rng) * SIMULATED_FRAME_RATE))
    falling = np.exp(-1 / (log_uniform(0.2, 1.5, rng) * SIMULATED_FRAME_RATE))
    amplitude = log_uniform(0.1, rng.choice([0.4, 1.0]), rng)
    simulated = recording._replace(frame_rate=SIMULATED_FRAME_RATE, spikes=spikes)
    counts = simulated.counts(1, round(seconds * SIMULATED_FRAME_RATE))
    dff = signal.lfilter([1 - rising], np.poly([rising, falling]), amplitude * counts)
    return simulated._replace(dff=dff).noisier(log_uniform(0.1, 1.5, rng), rng)


def _poisson_spikes(seconds: float, rng: np.random.Generator) -> np.ndarray:
    """Spike times at a steady rate, or at one that changes with each stimulus of a series."""
    duration = log_uniform(0.5, 4, rng)
    gains = rng.lognormal(0, rng.choice([0, 1]), int(seconds / duration) + 1)
    counts = rng.poisson(log_uniform(0.22, 4.5, rng) * duration * gains / gains.mean())
    spikes = duration * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum()))
    return spikes[spikes < seconds]


def clean(recording: PairedRecording, rng: np.random.Generator, *, slow: bool) -> PairedRecording:
    """The recording with nothing added, at about 30 Hz, or if ``slow`` at 5 to 20 Hz.

    Without slow copies a model takes a low frame rate for a sign of the few indicators that were
    recorded at one.
    """
    frame_rate = log_uniform(5, 20, rng) if slow else USUAL_FRAME_RATE * rng.lognormal(0, 0.1)
    return _rescaled(recording, rng).averaged(frame_rate)


def degraded(
    recording: PairedRecording, rng: np.random.Generator, *, resampled: bool
) -> PairedRecording:
    """A random stretch of a recording at any frame rate, perhaps with noise and drift.

    ``resampled`` lets some copies be interpolated to 100 Hz, as public benchmarks are.
    """
    seen = excerpt(_rescaled(recording, rng), rng.uniform(30, 300), rng)
    if rng.random() < 0.55:
        frame_rate = USUAL_FRAME_RATE * rng.lognormal(0, 0.1)
        noisy = rng.random() < 0.3
    else:
        frame_rate = log_uniform(*FRAME_RATES, rng)
        noisy = rng.random() < 0.7
    leaving_20_frames = 20 * seen.frame_rate / len(seen.dff)
    seen = seen.averaged(max(frame_rate, leaving_20_frames))
    if rng.random() < 0.04:  # noise alone
        nothing = PairedRecording(np.zeros(len(seen.dff)), seen.frame_rate, np.empty(0))
        seen = nothing.noisier(log_uniform(0.1, 3 * MAX_ADDED_NOISE, rng), rng)
    elif noisy:
        seen = seen.noisier(MAX_ADDED_NOISE * rng.random() ** 2, rng)
    if rng.random() < 0.3:
        seen = _drifting(seen, rng)
    if resampled and seen.frame_rate < 70 and rng.random() < 0.5:
        fast = _interpolated(seen, by_lines=False)
        return fast.averaged(rng.choice([USUAL_FRAME_RATE, PAPER_FRAME_RATE]))
    return seen


def in_a_large_field(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """As one cell of hundreds is seen: at 6 to 30 Hz, and with much more shot noise."""
    fastest = rng.choice([10, 18, 30])
    slow = _rescaled(recording, rng).averaged(log_uniform(6, fastest, rng))
    return slow.noisier(rng.triangular(1.2, 3, 4.8), rng)


def as_in_the_paper(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """Interpolated to 100 Hz and normalised, as by Theis et al. (2016, "Preprocessing")."""
    slow = _rescaled(recording, rng).averaged(log_uniform(6, 70, rng))
    if rng.random() < 0.3:
        slow = slow.noisier(rng.uniform(0, 3), rng)
    fast = _interpolated(slow, by_lines=rng.random() >= 0.8)
    fast = fast._replace(dff=normalised(fast.dff))
    return fast.averaged(rng.choice([USUAL_FRAME_RATE, PAPER_FRAME_RATE]))


def glitched(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """With a few bad frames: at the start, or dips such as a jolt of the animal makes.

    One such frame can rule a trace's skew and its steepest rise, and must not rule its count.
    """
    dff = recording.dff.copy()
    size = np.ptp(dff) * log_uniform(0.2, 1.2, rng)
    if rng.random() < 0.4:
        dff[: rng.integers(1, 3)] += size if rng.random() < 0.4 else -min(size, 1)
        return recording._replace(dff=dff)
    for start in rng.integers(len(dff), size=rng.integers(1, 4)):
        frames = max(round(log_uniform(0.02, 0.6, rng) * recording.frame_rate), 1)
        dff[start : start + frames] -= min(size, 1) * rng.uniform(0.4, 1)
    return recording._replace(dff=dff)


def _rescaled(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A little faster or slower, and larger or smaller, for kinetics not yet seen."""
    stretch = rng.lognormal(0, 0.08)
    gain = rng.lognormal(0, 0.1)
    start = rng.integers(6)  # varies which frames are averaged together
    spikes = (recording.spikes - start / recording.frame_rate) * stretch
    return PairedRecording(gain * recording.dff[start:], recording.frame_rate / stretch, spikes)


def _drifting(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """With a smooth random walk added, which moves less in a minute than the trace varies."""
    dff, frame_rate, _ = recording
    walk = ndimage.uniform_filter1d(rng.normal(size=len(dff)).cumsum(), round(5 * frame_rate) + 1)
    size = dff.std() * rng.uniform(0, 0.7)
    return recording._replace(dff=dff + size * walk / np.sqrt(60 * frame_rate))


def _interpolated(recording: PairedRecording, *, by_lines: bool) -> PairedRecording:
    """At about 100 Hz: by the Fourier method, as in the paper, or by straight lines."""
    frames = len(recording.dff)
    bins = round(frames * PAPER_FRAME_RATE / recording.frame_rate)
    if by_lines:
        dff = np.interp(np.arange(bins) * frames / bins, np.arange(frames), recording.dff)
    else:
        dff = signal.resample(recording.dff, bins)
    return PairedRecording(dff, recording.frame_rate * bins / frames, recording.spikes)


def random_tags(neuron: Neuron, tags: list[str], rng: np.random.Generator) -> np.ndarray:
    """Which of the tags a user might have given: often none."""
    given = []
    if rng.random() < 0.35:
        given.append(neuron.indicator)
    if rng.random() < (0.6 if neuron.group == "interneuron" else 0.2):
        given.append(neuron.group)
    return np.array([tag in given for tag in tags], np.float32)
