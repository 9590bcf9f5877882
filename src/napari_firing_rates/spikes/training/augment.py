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
MAX_ADDED_NOISE = 8.0

# Every copy is a little faster or slower, and larger or smaller, for kinetics not yet seen.
STRETCH_SCATTER = 0.08
GAIN_SCATTER = 0.1
FIRST_FRAMES = 6  # A copy starts at any of them, which varies the frames that are averaged.

# A `varied` cell, so that no indicator's decay or spike size is taken for granted.
REST_PERCENTILE = 10
REST_SPACING = 4  # frames between those from which that percentile is taken
REPLACED_DECAYS = (0.15, 1.5)  # s
DECAY_SCATTER = 0.2
SLOWING_SCATTER = 0.1  # of rise, decay and spike train alike
NEUROPIL_CHANCE = 0.3
SHIFTED_CHANCE = 0.5  # The other stand-ins for neuropil run backwards.
NEUROPIL_SD = 0.07  # of its weight against the cell

SAME_FRAME_RATE = 0.01  # Recordings that differ by less can be added, to make a cell `busier`.
UNEVEN_NOISE = (1, 8)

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
    """The same spikes in a slightly different cell, with other kinetics, size and background."""
    dff = recording.dff - _resting_level(recording.dff)
    decay_frames = recording.frame_rate * log_uniform(*REPLACED_DECAYS, rng)
    removed = np.exp(-1 / decay_frames)
    added = np.exp(-rng.lognormal(0, DECAY_SCATTER) / decay_frames)
    changed = signal.lfilter([1, -removed], [1, -added], dff) * rng.lognormal(0, GAIN_SCATTER)
    if rng.random() < NEUROPIL_CHANCE:  # its own activity at another time stands in for neuropil
        other = dff[::-1]
        if rng.random() < SHIFTED_CHANCE:
            other = np.roll(dff, rng.integers(len(dff)))
        changed += rng.normal(0, NEUROPIL_SD) * other
    slowing = rng.lognormal(0, SLOWING_SCATTER)
    return PairedRecording(changed, recording.frame_rate / slowing, recording.spikes * slowing)


def busier(
    recording: PairedRecording, recordings: Sequence[PairedRecording], rng: np.random.Generator
) -> PairedRecording:
    """With another stretch of the same neuron added: more spikes, each of the same size.

    Otherwise a model takes a busy trace's larger transients for larger spikes.
    """
    other = any_recording(recordings, rng)
    if not np.isclose(other.frame_rate, recording.frame_rate, rtol=SAME_FRAME_RATE):
        return recording
    other = excerpt(other, len(recording.dff) / other.frame_rate, rng)
    start = rng.integers(len(recording.dff) - len(other.dff) + 1)
    dff = recording.dff.copy()
    dff[start : start + len(other.dff)] += other.dff - _resting_level(other.dff)
    frames = other.spikes * other.frame_rate
    frames = frames[(frames > -0.5) & (frames < len(other.dff) - 0.5)]
    spikes = np.append(recording.spikes, (start + frames) / recording.frame_rate)
    return PairedRecording(dff, recording.frame_rate, spikes)


def _resting_level(dff: np.ndarray) -> float:
    """Unlike the baseline of `dff`, it is one number, so a copy keeps its drift."""
    return float(np.percentile(dff[::REST_SPACING], REST_PERCENTILE))


def imaged(
    recording: PairedRecording, frame_rate: float, rng: np.random.Generator
) -> PairedRecording:
    """The recording at about this frame rate, if it is that fast, with nothing added."""
    return _rescaled(recording, rng).averaged(frame_rate)


def unevenly_noisy(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
    """With noise added that changes: as in bleaching, in a second session, or for a while."""
    time = np.linspace(0, 1, len(recording.dff))
    start, stop = np.sort(rng.random(2))
    courses = [time, time > start, time < stop, (time > start) & (time < stop)]
    course = courses[rng.integers(len(courses))]
    level = log_uniform(*UNEVEN_NOISE, rng)
    noise = recording.noisier(level, rng).dff - recording.dff
    return recording._replace(dff=recording.dff + course * noise)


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
        seen = drifting(seen, rng)
    if resampled and seen.frame_rate < FASTEST_SOURCE and rng.random() < INTERPOLATION_CHANCE:
        fast = _interpolated(seen, by_lines=False)
        return fast.averaged(rng.choice([USUAL_FRAME_RATE, PAPER_FRAME_RATE]))
    return seen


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


def drifting(recording: PairedRecording, rng: np.random.Generator) -> PairedRecording:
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
