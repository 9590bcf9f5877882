"""A sample of a movie's pixels that show the brain, to choose λ from and to check the input."""

import math

import dask.array as da
import numpy as np

from ..core import sanity, signs
from ..core.chunked.blocks import Frames
from ..core.feedback import compute, warn
from .trials import FEWEST_FRAMES

SAMPLE_FRAMES = 2000
SAMPLE_SIZE = 200_000  # frames × pixels, to choose λ from
CHECK_SIZE = 8000  # the same, only to check the input

# Pixels are looked at on a grid.
_CANDIDATES = 16  # for each one wanted, since many may be masked or dark
_FINER = 4  # times as dense along each axis at a second try: a small mask can slip through a grid

# Which pixels have signal
_LAGS = 4  # frames. Calcium outlasts them, and noise does not.
_SURE = 4.5  # standard errors. Hardly one in 100,000 pixels of noise gets this far.
_BRIGHT = 75  # percentile, among the pixels with signal, that stands for a bright one
_FAINT = 0.1  # of a bright pixel's share of signal. Light scattered around the brain has less.

# Which pixels are saturated
_STRAIGHT = 1e-3  # of a pixel's mean bend: three frames that bend less lie on a line
_CLIPPED = 0.02  # of the frames. A few clipped peaks do not move λ.
_ONE_SIDED = 4  # times as many falls as rises. Rises off a ceiling come only from coincidences.

# Whether neighbouring frames share noise
_SHARED = 0.05  # of the noise's variance. A corrected movie has up to 0.5.
_LEAST_GAMMA = 1e-3  # to divide by

# Whether the decay is far slower than τ
_CHECKED_TRACES = 32
_CHECKED_DECAYS = 50  # τ. A shorter stretch may hold no fall of the rate, and so show no decay.


def middle_stretch(frames: int) -> slice:
    """The frames that are sampled."""
    start = max(0, (frames - SAMPLE_FRAMES) // 2)
    return slice(start, min(start + SAMPLE_FRAMES, frames))


def sample_pixels(data: Frames, skipped: np.ndarray, size: int = SAMPLE_SIZE) -> np.ndarray:
    """(time, pixel): the middle of the movie, for pixels that are neither dark nor saturated."""
    frames = middle_stretch(len(data))
    stretch = data[frames]
    wanted = size // len(stretch)
    sparseness = math.prod(data.shape[1:]) / (_CANDIDATES * wanted)
    step = max(1, int(sparseness ** (1 / max(data.ndim - 1, 1))))
    for spacing in dict.fromkeys([step, max(1, step // _FINER)]):
        y = _on_a_grid(stretch, spacing)
        y[skipped[frames]] = np.nan
        y = y[:, _changes(y)]
        if y.size:
            y = y[:, _preferred(~_is_saturated(y))]
            y = y[:, _preferred(_has_signal(y))]
            evenly_spread = np.linspace(0, y.shape[1] - 1, min(y.shape[1], wanted))
            return y[:, evenly_spread.astype(int)]
    return y


def _on_a_grid(stretch: Frames, spacing: int) -> np.ndarray:
    """(time, pixel) for every so many pixels along each axis, with NaN for what is missing."""
    grid = [slice(None, None, spacing)] * (stretch.ndim - 1)
    picked = stretch[(slice(None), *grid)]
    if isinstance(picked, da.Array):
        copies = picked.map_blocks(np.copy, meta=picked)  # a view would keep its whole block alive
        (picked,) = compute("Sampling pixels", copies)
    y = np.array(picked, float).reshape(len(picked), -1)
    y[np.isinf(y)] = np.nan
    return y


def _preferred(chosen: np.ndarray) -> np.ndarray:
    """The chosen pixels, or all of them if none is."""
    if chosen.any():
        return chosen
    return np.ones(len(chosen), bool)


def _changes(y: np.ndarray) -> np.ndarray:
    """Which pixels have enough values, and more than one value."""
    enough = np.isfinite(y).sum(axis=0) >= FEWEST_FRAMES
    return enough & (np.fmax.reduce(y, axis=0) > np.fmin.reduce(y, axis=0))


def _is_saturated(y: np.ndarray) -> np.ndarray:
    """Which pixels often run along a ceiling.

    Clipped frames are equal, and in ΔF/F they lie on a line, since the baseline drifts. A dim pixel
    repeats its values too, but leaves them upwards as often as downwards.
    """
    bend = np.diff(y, 2, axis=0)
    usual_bend = np.nansum(np.abs(bend), axis=0) / len(bend)
    straight = np.abs(bend) < _STRAIGHT * usual_bend
    leaves = straight[:-1] & ~straight[1:]
    downwards = np.sum(leaves & (bend[1:] < 0), axis=0)
    upwards = np.sum(leaves & (bend[1:] > 0), axis=0)
    return (straight.sum(axis=0) > _CLIPPED * len(y)) & (downwards > _ONE_SIDED * upwards)


def _has_signal(y: np.ndarray) -> np.ndarray:
    """Which pixels resemble their own recent past, as calcium does and a dark pixel does not.

    The autocorrelation at short lags is about the share of a pixel's variance that is signal.
    """
    variance, *covariances = _autocovariances(y, range(_LAGS + 1))
    share = np.mean(covariances, axis=0) / variance
    standard_error = 1 / np.sqrt(_LAGS * np.isfinite(y).sum(axis=0))
    sure = share > _SURE * standard_error
    if not sure.any():
        return sure
    return sure & (share > _FAINT * np.percentile(share[sure], _BRIGHT))


def shares_noise(sample: np.ndarray, gamma: float) -> bool:
    """Whether neighbouring frames share noise, as when one reference frame corrects two of them.

    Calcium's autocovariance falls from lag 1 to 2 at most 1/γ times as far as from 2 to 3. Shared
    noise adds to lag 1 alone.
    """
    if not sample.size:
        return False
    lag0, lag1, lag2, lag3 = _autocovariances(sample, range(4))
    excess = lag1 - lag2 - (lag2 - lag3) / max(gamma, _LEAST_GAMMA)
    return bool(np.median(excess / (lag0 - lag1)) > _SHARED)


def _autocovariances(y: np.ndarray, lags: range) -> list[np.ndarray]:
    """For each lag, each pixel's Σ y_t · y_{t+lag}, about its mean."""
    deviation = np.nan_to_num(y - np.nanmean(y, axis=0))
    return [np.einsum("tp,tp->p", deviation[lag:], deviation[: len(y) - lag]) for lag in lags]


def check_sample(sample: np.ndarray, tau: float, frame_rate: float) -> None:
    """Warn if the sample is not ΔF/F, or decays far more slowly than τ."""
    signs.check_pixels(sample)
    if len(sample) <= _CHECKED_DECAYS * tau * frame_rate:
        return
    traces = sample.T[:: 1 + sample.shape[1] // _CHECKED_TRACES]
    slow = [sanity.decays_slowly(trace, tau * frame_rate) for trace in traces]
    if 2 * sum(slow) > len(slow):
        warn(
            f"Most of dff decays far more slowly than tau (τ) = {tau:g} s says. Unless the rate "
            "itself only changes slowly, check tau, the indicator and the frame rate."
        )
