"""Wide-field signals: the traces of Stern et al., appendix G, and movies made from any traces."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

# Appendix G
GAMMA = 0.95  # GCaMP6s at 10 Hz
FRAMES = 600
_LEVEL_SD = 10
_LONGEST_LEVEL = 50  # frames
_UNITS = 1000  # of the network, at least
_COUPLING = 2  # the SD of J, times √units. It makes the network chaotic.
_EULER_STEP = 0.1
_STEPS_A_FRAME = 5
_NOISE = 0.1  # of the calcium's range
_LARGEST_OFFSET = 0.1  # of the trace's range

# The camera. These numbers and the next make a plausible movie, and are fitted to nothing.
_BRIGHTEST = 40_000  # photons a pixel and frame, which a 16-bit camera just holds
_VIGNETTING = 0.25  # of the light is lost at the middle of an edge
_SURROUND = 0.05  # of the brain's brightness
_BLEACHING = 0.1  # The light falls by exp(−this) over the movie.

# The light that blood absorbs, as a share
_SLOW_BLOOD = 0.015  # the SD of its slow changes
_HEARTBEAT = 0.004  # the amplitude of its pulse
_FRAMES_A_BEAT = 8
_VESSEL_WIDTH = 2  # pixels: the σ of the pattern in which blood is spread
_VESSEL_CONTRAST = 0.3  # the SD of that pattern
_VIOLET_SHARE = 0.7  # of the blue frames' brightness, and of blood's effect on them


class Traces(NamedTuple):
    """A true rate per frame and the fluorescence that it causes, both as (time, trace)."""

    rate: np.ndarray
    fluorescence: np.ndarray


def piecewise_constant(traces: int, rng: np.random.Generator) -> Traces:
    """G.1: levels drawn from N(0, 10²), each lasting up to 50 frames."""
    levels = rng.normal(0, _LEVEL_SD, (traces, 2 * FRAMES))
    lengths = rng.integers(0, _LONGEST_LEVEL + 1, levels.shape)
    rates = [
        np.repeat(level, length)[: 2 * FRAMES]
        for level, length in zip(levels, lengths, strict=True)
    ]
    return _observed(np.transpose(rates), rng)


def continuous(traces: int, rng: np.random.Generator) -> Traces:
    """G.2: units of the chaotic network dx/dt = −x + J·tanh(x), sampled every 0.5.

    The paper follows one unit in each of many networks; this follows many units of one.
    """
    units = max(_UNITS, traces)
    coupling = rng.normal(0, _COUPLING / np.sqrt(units), (units, units)).astype(np.float32)
    x = rng.normal(size=units).astype(np.float32)
    rates = np.empty((2 * FRAMES, traces))
    for rate in rates:
        for _ in range(_STEPS_A_FRAME):
            x += _EULER_STEP * (coupling @ np.tanh(x) - x)
        rate[:] = x[:traces]
    return _observed(rates, rng)


def _observed(rate: np.ndarray, rng: np.random.Generator) -> Traces:
    """The second half of each trace, with noise and an offset.

    The paper gives a tenth of the calcium's range as the noise's variance. A variance cannot have
    those units, so it is the standard deviation here.
    """
    rate = rate - rate.min(axis=0)
    calcium = signal.lfilter([1], [1, -GAMMA], rate, axis=0)[FRAMES:]
    y = calcium + _NOISE * np.ptp(calcium, axis=0) * rng.normal(size=calcium.shape)
    offset = rng.uniform(0, _LARGEST_OFFSET * np.ptp(y, axis=0))
    return Traces(rate[FRAMES:], y - y.mean(axis=0) + offset)


def camera_frames(dff: np.ndarray, brain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What a camera records of a ΔF/F movie: uneven light, bleaching and shot noise."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in brain.shape), indexing="ij")
    vignette = 1 - _VIGNETTING * (x * x + y * y)
    light = _BRIGHTEST * vignette * np.where(brain, 1, _SURROUND)
    bleaching = np.exp(-_BLEACHING * np.linspace(0, 1, len(dff)))
    frames = np.empty(dff.shape, np.uint16)
    for frame, change, unbleached in zip(frames, dff, bleaching, strict=True):
        photons = light * unbleached * (1 + change)
        frame[:] = photons + np.sqrt(photons) * rng.standard_normal(brain.shape, np.float32)
    return frames


def interleaved_frames(
    dff: np.ndarray, brain: np.ndarray, frame_rate: float, rng: np.random.Generator
) -> np.ndarray:
    """Alternating 470 and 405 nm frames, both dimmed by blood, at twice the rate of ``dff``."""
    time = np.arange(2 * len(dff)) / (2 * frame_rate)
    slow = ndimage.gaussian_filter1d(rng.normal(size=len(time)), frame_rate)
    heartbeat = np.sin(2 * np.pi * frame_rate / _FRAMES_A_BEAT * time)
    blood = _SLOW_BLOOD * slow / slow.std() + _HEARTBEAT * heartbeat
    vessels = ndimage.gaussian_filter(rng.normal(size=brain.shape), _VESSEL_WIDTH)
    density = (1 + _VESSEL_CONTRAST * vessels / vessels.std()) * brain
    absorbed = (blood[:, None, None] * density).astype(np.float32)
    frames = np.empty((len(time), *brain.shape), np.uint16)
    frames[::2] = camera_frames((1 + dff) * (1 - absorbed[::2]) - 1, brain, rng)
    frames[1::2] = _VIOLET_SHARE * camera_frames(-_VIOLET_SHARE * absorbed[1::2], brain, rng)
    return frames
