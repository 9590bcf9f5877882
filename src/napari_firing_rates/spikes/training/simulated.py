"""Simulated cells, whose kinetics reach beyond those of any recorded one.

Real neurons alone teach a model their own delay and burstiness, and it then mistimes and
overcounts anything that is faster or more regular. The settings are named as in `augment`.
"""

import numpy as np
from scipy import signal

from ...io.tables.ground_truth import PairedRecording
from .augment import imaged, log_uniform

# The spikes.
POISSON_CHANCE = 0.6  # The others keep the recorded ones.
POISSON_RATES = (0.15, 4.5)  # spikes/s
STIMULUS_DURATIONS = (0.5, 4)  # s
TUNING_SCATTERS = (0, 1)  # either: a steady cell, or a tuned one

# The indicator.
FINE_FRAME_RATE = 200.0  # Hz, at which a rise is simulated
AT_ONCE_CHANCE = 0.4  # of a transient that is whole in the frame of its spike, as in the papers
RISE_TIMES = (0.002, 0.08)  # s
DECAY_TIMES = (0.12, 2.0)  # s
SMALLEST_AMPLITUDE = 0.1  # ΔF/F
LARGEST_AMPLITUDES = (0.4, 1.0)  # ΔF/F; either, so that more cells are faint
NOISE = (0.1, 2.0)

# What sets a real indicator apart from that.
LIFELIKE_CHANCE = 0.5
SPIKE_SCATTERS = (0, 0.3)  # of the sizes of single transients
TAIL_SHARES = (0, 0.4)  # of a transient that decays more slowly,
TAIL_SLOWNESS = (2, 6)  # by this factor
POWERS = (0.75, 1.4)  # of the calcium: dyes saturate, and proteins bind it cooperatively


def simulated_cell(
    recording: PairedRecording, frame_rate: float, rng: np.random.Generator
) -> PairedRecording:
    """A cell with random kinetics, for as long as this recording, on its spikes or random ones."""
    seconds = len(recording.dff) / recording.frame_rate
    spikes = recording.spikes
    if rng.random() < POISSON_CHANCE:
        spikes = _poisson_spikes(seconds, rng)
    rises_at_once = rng.random() < AT_ONCE_CHANCE
    grid_rate = FINE_FRAME_RATE
    if rises_at_once:
        grid_rate = frame_rate

    cell = PairedRecording(np.empty(0), grid_rate, spikes)
    influx = cell.counts(1, int(np.ceil(seconds * grid_rate))).astype(float)
    amplitude = log_uniform(SMALLEST_AMPLITUDE, rng.choice(LARGEST_AMPLITUDES), rng)
    dff = amplitude * _transients(influx, grid_rate, rng)
    if rises_at_once:
        cell = cell._replace(dff=dff)
    else:
        rising = np.exp(-1 / (log_uniform(*RISE_TIMES, rng) * grid_rate))
        cell = cell._replace(dff=signal.lfilter([1 - rising], [1, -rising], dff))
        cell = imaged(cell, frame_rate, rng)
    return cell.noisier(log_uniform(*NOISE, rng), rng)


def _transients(influx: np.ndarray, frame_rate: float, rng: np.random.Generator) -> np.ndarray:
    """From the spikes in each frame: transients that rise at once, by about 1 for each."""
    decay_frames = log_uniform(*DECAY_TIMES, rng) * frame_rate
    if rng.random() >= LIFELIKE_CHANCE:
        return _decaying(influx, decay_frames)
    influx = influx * rng.lognormal(0, rng.uniform(*SPIKE_SCATTERS), len(influx))
    tail = _decaying(influx, decay_frames * rng.uniform(*TAIL_SLOWNESS))
    share = rng.uniform(*TAIL_SHARES)
    calcium = (1 - share) * _decaying(influx, decay_frames) + share * tail
    return calcium ** log_uniform(*POWERS, rng)


def _decaying(influx: np.ndarray, frames: float) -> np.ndarray:
    """Calcium that falls to 1/e in so many frames."""
    return signal.lfilter([1], [1, -np.exp(-1 / frames)], influx)


def _poisson_spikes(seconds: float, rng: np.random.Generator) -> np.ndarray:
    """Spike times at a steady rate, or at one that changes with each stimulus of a series."""
    duration = log_uniform(*STIMULUS_DURATIONS, rng)
    gains = rng.lognormal(0, rng.choice(TUNING_SCATTERS), int(seconds / duration) + 1)
    counts = rng.poisson(log_uniform(*POISSON_RATES, rng) * duration * gains / gains.mean())
    spikes = duration * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum()))
    return spikes[spikes < seconds]
