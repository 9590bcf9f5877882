"""The microscopes under which the network sees its training cells, and their flaws.

Cells with and without spikes get the same flaws, so that none says anything of the count. The
settings are named as in `augment`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...io.tables.ground_truth import Neuron, PairedRecording
from . import augment, silence
from .augment import FRAME_RATES, MAX_ADDED_NOISE, log_uniform


class Rig(NamedTuple):
    """A kind of microscope."""

    share: float  # of the examples
    frame_rates: tuple[float, float]  # Hz
    noise: tuple[float, float]  # that is added
    absolute: float  # the chance that its traces are given as ΔF/F, and not in arbitrary units


RIGS = {
    "resonant": Rig(0.41, (26, 35), (0, 0), absolute=0.9),
    "fast": Rig(0.07, (40, 80), (0, 0.5), absolute=0.5),
    "slow": Rig(0.06, (4, 24), (0, 0.5), absolute=0.8),
    "large field": Rig(0.34, (4.5, 32), (0.8, 7.5), absolute=0.92),
    "any": Rig(0.06, FRAME_RATES, (0, MAX_ADDED_NOISE), absolute=0.6),
    # Not everyone says that the traces of `augment.as_in_the_paper` are not ΔF/F.
    "paper": Rig(0.06, (100, 100), (0, 0), absolute=0.3),
}

CREEP_CHANCE = 0.15
DRIFT_CHANCE = 0.15
BACKGROUND_CHANCE = 0.12
LARGEST_BACKGROUND = 0.3  # as a share of the trace's SD
UNEVEN_NOISE_CHANCE = 0.1
GLITCH_CHANCE = 0.12


def any_rig(rng: np.random.Generator) -> str:
    """A key of `RIGS`, drawn by their shares."""
    shares = np.array([rig.share for rig in RIGS.values()])
    return str(rng.choice(list(RIGS), p=shares / shares.sum()))


def any_frame_rate(rig: str, rng: np.random.Generator) -> float:
    """One at which such a rig runs."""
    return log_uniform(*RIGS[rig].frame_rates, rng)


def with_noise(seen: PairedRecording, rig: str, rng: np.random.Generator) -> PairedRecording:
    """With such a rig's noise added; more often a little than much."""
    lowest, highest = RIGS[rig].noise
    return seen.noisier(lowest + (highest - lowest) * rng.triangular(0, 0, 1), rng)


def with_flaws(
    seen: PairedRecording, neurons: Sequence[Neuron], rng: np.random.Generator
) -> PairedRecording:
    """Perhaps with a moving rest, other cells' light, noise that changes, or a few bad frames."""
    frames = len(seen.dff)
    if rng.random() < CREEP_CHANCE:
        seen = seen._replace(dff=seen.dff + silence.creep(frames, seen.frame_rate, rng))
    if rng.random() < DRIFT_CHANCE:
        seen = augment.drifting(seen, rng)
    if rng.random() < BACKGROUND_CHANCE:
        wander = silence.background(neurons, frames, seen.frame_rate, rng)
        gain = min(1, LARGEST_BACKGROUND * seen.dff.std() / wander.std())
        seen = seen._replace(dff=seen.dff + gain * wander)
    if rng.random() < UNEVEN_NOISE_CHANCE:
        seen = augment.unevenly_noisy(seen, rng)
    if rng.random() < GLITCH_CHANCE:
        seen = augment.glitched(seen, rng)
    return seen
