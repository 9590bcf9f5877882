"""Altered copies of ground truth: users' recordings are slower, noisier and more varied.

In the names of the settings, a chance is the share of copies that get a change, a pair is the range
from which a value is drawn, and a scatter is the SD of a random factor's logarithm. Noise is in
% ΔF/F per √Hz.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from ...io.tables.ground_truth import MIN_FRAMES, Neuron, PairedRecording
from ..preprocess import normalised

FRAME_RATES = (2.0, 160.0)  # Hz: the range that the copies cover
USUAL_FRAME_RATE = 30.0  # Hz, of resonant scanners
FRAME_RATE_SCATTER = 0.1
SLOW_FRAME_RATES = (5, 20)  # Hz
MAX_ADDED_NOISE = 8.0

# Every copy is a little faster or slower, and larger or smaller, for kinetics not yet seen.
STRETCH_SCATTER = 0.08
GAIN_SCATTER = 0.1
FIRST_FRAMES = 6  # A copy starts at any of them, which varies the frames that are averaged.

# A `varied` cell, so that no indicator's decay or spike size is taken for granted.
REST_PERCENTILE = 10
REST_SPACING = 4  # frames between those from which that percentile is taken
REPLACED_DECAYS = (0.15, 1.5)  # s
DECAY_SCATTER = 0.12
NEUROPIL_CHANCE = 0.3
SHIFTED_CHANCE = 0.5  # The other stand-ins for neuropil run backwards.
NEUROPIL_SD = 0.07  # of its weight against the cell

# An `idealised` indicator.
SIMULATED_FRAME_RATE = 120.0  # Hz
RISE_TIMES = (0.002, 0.06)  # s
DECAY_TIMES = (0.2, 1.5)  # s
SMALLEST_AMPLITUDE = 0.1  # ΔF/F
LARGEST_AMPLITUDES = (0.4, 1.0)  # ΔF/F; either, so that more cells are faint
SIMULATED_NOISE = (0.1, 1.5)
POISSON_CHANCE = 0.8  # The others keep the recorded spikes.
POISSON_RATES = (0.22, 4.5)  # spikes/s
STIMULUS_DURATIONS = (0.5, 4)  # s
TUNING_SCATTERS = (0, 1)  # either: a steady cell, or a tuned one

# A `degraded` copy, which covers the rest of the range.
DEGRADED_DURATIONS = (30, 300)  # s
USUAL_RATE_CHANCE = 0.55
NOISE_CHANCE_AT_USUAL_RATE = 0.3
NOISE_CHANCE_AT_ANY_RATE = 0.7
FEWEST_FRAMES_LEFT = 20  # by averaging
NOISE_ALONE_CHANCE = 0.04
NOISE_ALONE = (0.1, 3 * MAX_ADDED_NOISE)
DRIFT_CHANCE = 0.3
DRIFT_SMOOTHING = 5  # s
LARGEST_DRIFT = 0.7  # in `DRIFT_TIME`, as a share of the trace's SD
DRIFT_TIME = 60  # s
INTERPOLATION_CHANCE = 0.5

# A cell `in_a_large_field`.
SLOWEST_FIELD = 6  # Hz
FASTEST_FIELDS = (10, 18, 30)  # Hz; any of them, so that more copies are slow
FIELD_NOISE = (1.2, 3, 4.8)  # the lowest, the likeliest and the highest

# A copy `as_in_the_paper`.
PAPER_FRAME_RATE = 100.0  # Hz, to which Theis et al. interpolate
SLOWEST_SOURCE = 6  # Hz, before interpolation
FASTEST_SOURCE = 70
PAPER_NOISE_CHANCE = 0.3
PAPER_NOISE = (0, 3)
FOURIER_CHANCE = 0.8  # The others are interpolated by lines.

# A `glitched` copy.
GLITCH_SIZES = (0.2, 1.2)  # as a share of the trace's range
DEEPEST_DIP = 1  # ΔF/F. Any deeper, the fluorescence itself would be negative.
BAD_START_CHANCE = 0.4  # The others get dips.
BRIGHT_START_CHANCE = 0.4  # The other bad starts are dark.
LONGEST_BAD_START = 2  # frames
MOST_DIPS = 3
DIP_DURATIONS = (0.02, 0.6)  # s
DIP_DEPTHS = (0.4, 1)  # as a share of the glitch's size

# How often a tag is given. Users often name nothing.
INDICATOR_CHANCE = 0.35
INTERNEURON_CHANCE = 0.6
OTHER_CELL_TYPE_CHANCE = 0.2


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
    """The same spikes in a slightly different cell, with another decay, size and background.

    Unlike the baseline of `dff`, the resting level is one number, so the copy keeps its drift.
    """
    dff = recording.dff - np.percentile(recording.dff[::REST_SPACING], REST_PERCENTILE)
    decay_frames = recording.frame_rate * log_uniform(*REPLACED_DECAYS, rng)
    removed = np.exp(-1 / decay_frames)
    added = np.exp(-rng.lognormal(0, DECAY_SCATTER) / decay_frames)
    changed = signal.lfilter([1, -removed], [1, -added], dff) * rng.lognormal(0, GAIN_SCATTER)
    if rng.random() < NEUROPIL_CHANCE:  # its own activity at another time stands in for neuropil
        other = dff[::-1]
        if rng.random() < SHIFTED_CHANCE:
            other = np.roll(dff, rng.integers(len(dff)))
        changed += rng.normal(0, NEUROPIL_SD) * other
    return recording._replace(dff=changed)


def idealised(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A simulated, linear indicator with random kinetics, on the same spikes or on random ones.

    Real neurons alone teach a model their own delay and burstiness, and it then mistimes and
    overcounts anything that is faster or more regular.
    """
    seconds = len(recording.dff) / recording.frame_rate
    spikes = recording.spikes
    if rng.random() < POISSON_CHANCE:
        spikes = _poisson_spikes(seconds, rng)
    rising = np.exp(-1 / (log_uniform(*RISE_TIMES, rng) * SIMULATED_FRAME_RATE))
    falling = np.exp(-1 / (log_uniform(*DECAY_TIMES, rng) * SIMULATED_FRAME_RATE))
    amplitude = log_uniform(SMALLEST_AMPLITUDE, rng.choice(LARGEST_AMPLITUDES), rng)
    simulated = recording._replace(frame_rate=SIMULATED_FRAME_RATE, spikes=spikes)
    counts = simulated.counts(1, round(seconds * SIMULATED_FRAME_RATE))
    dff = signal.lfilter([1 - rising], np.poly([rising, falling]), amplitude * counts)
    return simulated._replace(dff=dff).noisier(log_uniform(*SIMULATED_NOISE, rng), rng)


def _poisson_spikes(seconds: float, rng: np.random.Generator) -> np.ndarray:
    """Spike times at a steady rate, or at one that changes with each stimulus of a series."""
    duration = log_uniform(*STIMULUS_DURATIONS, rng)
    gains = rng.lognormal(0, rng.choice(TUNING_SCATTERS), int(seconds / duration) + 1)
    counts = rng.poisson(log_uniform(*POISSON_RATES, rng) * duration * gains / gains.mean())
    spikes = duration * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum()))
    return spikes[spikes < seconds]


def clean(recording: PairedRecording, rng: np.random.Generator, *, slow: bool) -> PairedRecording:
    """The recording with nothing added, at about 30 Hz, or if ``slow`` at 5 to 20 Hz.

    Without slow copies a model takes a low frame rate for a sign of the few indicators that were
    recorded at one.
    """
    if slow:
        frame_rate = log_uniform(*SLOW_FRAME_RATES, rng)
    else:
        frame_rate = USUAL_FRAME_RATE * rng.lognormal(0, FRAME_RATE_SCATTER)
    return _rescaled(recording, rng).averaged(frame_rate)


def degraded(
    recording: PairedRecording, rng: np.random.Generator, *, resampled: bool
) -> PairedRecording:
    """A random stretch of a recording at any frame rate, perhaps with noise and drift.

    ``resampled`` lets some copies be interpolated to 100 Hz, as public benchmarks are.
    """
    seen = excerpt(_rescaled(recording, rng), rng.uniform(*DEGRADED_DURATIONS), rng)
    if rng.random() < USUAL_RATE_CHANCE:
        frame_rate = USUAL_FRAME_RATE * rng.lognormal(0, FRAME_RATE_SCATTER)
        noisy = rng.random() < NOISE_CHANCE_AT_USUAL_RATE
    else:
        frame_rate = log_uniform(*FRAME_RATES, rng)
        noisy = rng.random() < NOISE_CHANCE_AT_ANY_RATE
    slowest = FEWEST_FRAMES_LEFT * seen.frame_rate / len(seen.dff)
    seen = seen.averaged(max(frame_rate, slowest))
    if rng.random() < NOISE_ALONE_CHANCE:
        nothing = PairedRecording(np.zeros(len(seen.dff)), seen.frame_rate, np.empty(0))
        seen = nothing.noisier(log_uniform(*NOISE_ALONE, rng), rng)
    elif noisy:
        seen = seen.noisier(MAX_ADDED_NOISE * rng.random() ** 2, rng)
    if rng.random() < DRIFT_CHANCE:
        seen = _drifting(seen, rng)
    if resampled and seen.frame_rate < FASTEST_SOURCE and rng.random() < INTERPOLATION_CHANCE:
        fast = _interpolated(seen, by_lines=False)
        return fast.averaged(rng.choice([USUAL_FRAME_RATE, PAPER_FRAME_RATE]))
    return seen


def in_a_large_field(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """As one cell of hundreds is seen: at 6 to 30 Hz, and with much more shot noise."""
    fastest = rng.choice(FASTEST_FIELDS)
    slow = _rescaled(recording, rng).averaged(log_uniform(SLOWEST_FIELD, fastest, rng))
    return slow.noisier(rng.triangular(*FIELD_NOISE), rng)


def as_in_the_paper(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """Interpolated to 100 Hz and normalised, as by Theis et al. (2016, "Preprocessing")."""
    slow = _rescaled(recording, rng).averaged(log_uniform(SLOWEST_SOURCE, FASTEST_SOURCE, rng))
    if rng.random() < PAPER_NOISE_CHANCE:
        slow = slow.noisier(rng.uniform(*PAPER_NOISE), rng)
    fast = _interpolated(slow, by_lines=rng.random() >= FOURIER_CHANCE)
    fast = fast._replace(dff=normalised(fast.dff))
    return fast.averaged(rng.choice([USUAL_FRAME_RATE, PAPER_FRAME_RATE]))


def glitched(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """With a few bad frames: at the start, or dips such as a jolt of the animal makes.

    One such frame can rule a trace's skew and its steepest rise, and must not rule its count.
    """
    dff = recording.dff.copy()
    size = np.ptp(dff) * log_uniform(*GLITCH_SIZES, rng)
    depth = min(size, DEEPEST_DIP)
    if rng.random() < BAD_START_CHANCE:
        frames = rng.integers(1, LONGEST_BAD_START + 1)
        if rng.random() < BRIGHT_START_CHANCE:
            dff[:frames] += size
        else:
            dff[:frames] -= depth
        return recording._replace(dff=dff)
    for start in rng.integers(len(dff), size=rng.integers(1, MOST_DIPS + 1)):
        length = max(round(log_uniform(*DIP_DURATIONS, rng) * recording.frame_rate), 1)
        dff[start : start + length] -= depth * rng.uniform(*DIP_DEPTHS)
    return recording._replace(dff=dff)


def _rescaled(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """A little faster or slower, and larger or smaller, for kinetics not yet seen."""
    stretch = rng.lognormal(0, STRETCH_SCATTER)
    gain = rng.lognormal(0, GAIN_SCATTER)
    start = rng.integers(FIRST_FRAMES)
    spikes = (recording.spikes - start / recording.frame_rate) * stretch
    return PairedRecording(gain * recording.dff[start:], recording.frame_rate / stretch, spikes)


def _drifting(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """With a smooth random walk added, which moves less in a minute than the trace varies."""
    dff, frame_rate, _ = recording
    walk = rng.normal(size=len(dff)).cumsum()
    walk = ndimage.uniform_filter1d(walk, round(DRIFT_SMOOTHING * frame_rate) + 1)
    size = dff.std() * rng.uniform(0, LARGEST_DRIFT)
    return recording._replace(dff=dff + size * walk / np.sqrt(DRIFT_TIME * frame_rate))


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
    if rng.random() < INDICATOR_CHANCE:
        given.append(neuron.indicator)
    chance = OTHER_CELL_TYPE_CHANCE
    if neuron.group == "interneuron":
        chance = INTERNEURON_CHANCE
    if rng.random() < chance:
        given.append(neuron.group)
    return np.array([tag in given for tag in tags], np.float32)
