"""Single cells: the generative model of Ganmor et al., and two-photon movies built on it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..core.indicators import INDICATORS

# The sample's cells. Their numbers make a plausible movie, and are fitted to nothing.
_SHAPE = (64, 80)
_PLACES = np.array([(row, column) for row in (12, 32, 52) for column in (11, 30, 49, 68)])
_CELLS = len(_PLACES)
_SCATTER = 3  # pixels that a cell may lie from its place
_RADII = (4, 5.5)  # pixels
_OUTLINE = 0.9  # radii, within which a pixel is labelled as the cell's

# Their light
_CELL_PHOTONS = 30  # a pixel and frame, at rest
_NUCLEUS = 0.6  # of that at the centre,
_TOWARDS_RIM = 0.5  # and so much more at the rim
_BLUR = 0.6  # pixels: the σ of the optics
_BLEACHING = 0.2  # The light falls by exp(−this) over the movie.

# The neuropil, which a cell pushes aside
_BACKGROUND_PHOTONS = 12
_TEXTURE = 2  # pixels: the σ of its grain
_FULL_PIXEL = 1.2  # of a cell's light, which would leave it no room
_LEAST_ROOM = 0.1

# The gratings, and the cells' answer to them
_DIRECTIONS = np.arange(0.0, 360, 45)  # degrees
_REPEATS = 10
_RESTING_RATE = 0.3  # spikes/s
_PEAK_RATES = (5, 12)  # spikes/s
_SHARPNESS = 3  # the κ of the von Mises curve
_OPPOSITE = 0.3  # of the peak, in the opposite direction

_SUBFRAMES = 8  # Spikes fall anywhere within a frame, and take a moment to show, as real ones do.
_RISE_TIME = 0.025  # s


def fluorescence(
    rates: np.ndarray,
    frame_rate: float,
    rng: np.random.Generator,
    *,
    tau: float = 0.5,
    amplitude: float = 1.0,
    noise: float = 0.5,
) -> tuple[np.ndarray, np.ndarray]:
    """ΔF/F and spike counts for rates in spikes/s, time first.

    Spikes are Poisson. Each adds ``amplitude``, which decays in ``tau`` seconds, and the noise is
    Gaussian.
    """
    spikes = rng.poisson(rates / frame_rate)
    decay = np.exp(-1 / (tau * frame_rate))
    calcium = signal.lfilter([amplitude], [1, -decay], spikes, axis=0)
    return calcium + rng.normal(0, noise, spikes.shape), spikes


def stimulus_sequence(
    values: np.ndarray, repeats: int, on: int, off: int, rng: np.random.Generator
) -> np.ndarray:
    """By frame: each stimulus, in shuffled order, for ``on`` frames after ``off`` of NaN."""
    shown = np.concatenate([rng.permutation(values) for _ in range(repeats)])
    return np.where(np.arange(off + on) >= off, shown[:, None], np.nan).ravel()


class TwoPhoton(NamedTuple):
    """A simulated movie, and the truth about it."""

    frames: np.ndarray
    labels: np.ndarray
    angles: np.ndarray  # the grating's direction in each frame, or NaN
    rates: np.ndarray  # (time, cell), spikes/s
    spikes: np.ndarray  # (time, cell)


def two_photon(frame_rate: float, rng: np.random.Generator) -> TwoPhoton:
    """Twelve GCaMP6f cells, tuned to the direction of drifting gratings, in a bleaching field."""
    angles = stimulus_sequence(
        _DIRECTIONS, _REPEATS, on=round(frame_rate), off=round(2 * frame_rate), rng=rng
    )
    rates = _tuned_rates(angles, rng)
    dff, spikes = _calcium(rates, frame_rate, rng)

    y, x = np.indices(_SHAPE)
    centres = _PLACES + rng.uniform(-_SCATTER, _SCATTER, _PLACES.shape)
    centre_y, centre_x = centres.T[..., None, None]
    radii = rng.uniform(*_RADII, (_CELLS, 1, 1))
    distance = np.hypot(y - centre_y, x - centre_x) / radii
    rings = (distance < 1) * (_NUCLEUS + _TOWARDS_RIM * distance)
    bodies = ndimage.gaussian_filter(rings, (0, _BLUR, _BLUR))
    texture = 1 + ndimage.gaussian_filter(rng.normal(size=_SHAPE), _TEXTURE)
    room_left = (1 - bodies.sum(axis=0) / _FULL_PIXEL).clip(_LEAST_ROOM)
    background = _BACKGROUND_PHOTONS * texture * room_left

    photons = background + np.tensordot(_CELL_PHOTONS * (1 + dff), bodies, 1)
    photons *= np.exp(-_BLEACHING * np.linspace(0, 1, len(dff)))[:, None, None]
    labels = np.tensordot(np.arange(1, _CELLS + 1), distance < _OUTLINE, 1).astype(np.uint8)
    return TwoPhoton(rng.poisson(photons).astype(np.uint16), labels, angles, rates, spikes)


def _tuned_rates(angles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spikes/s: a von Mises curve at the preferred direction, and a smaller one opposite."""
    preferred = _DIRECTIONS[rng.permutation(np.arange(_CELLS) % len(_DIRECTIONS))]
    alignment = np.cos(np.radians(angles[:, None] - preferred))
    tuning = np.exp(_SHARPNESS * (alignment - 1)) + _OPPOSITE * np.exp(
        -_SHARPNESS * (alignment + 1)
    )
    peak_rates = rng.uniform(*_PEAK_RATES, _CELLS)
    return _RESTING_RATE + np.nan_to_num(peak_rates * tuning)


def _calcium(
    rates: np.ndarray, frame_rate: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Noise-free ΔF/F of GCaMP6f and spike counts, simulated finely and gathered into frames."""
    indicator = INDICATORS["GCaMP6f"]
    fine_rate = _SUBFRAMES * frame_rate
    dff, spikes = fluorescence(
        np.repeat(rates, _SUBFRAMES, axis=0),
        fine_rate,
        rng,
        tau=indicator.tau,
        amplitude=indicator.amplitude,
        noise=0,
    )
    rise = np.exp(-1 / (_RISE_TIME * fine_rate))
    dff = signal.lfilter([1 - rise], [1, -rise], dff, axis=0)
    by_frame = (len(rates), _SUBFRAMES, _CELLS)
    return dff.reshape(by_frame).mean(axis=1), spikes.reshape(by_frame).sum(axis=1)
