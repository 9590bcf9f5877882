"""The sample recordings, written as the files that a lab would have, each with its truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from scipy import ndimage, signal

from ..core.indicators import INDICATORS
from ..io.atomic import replacing
from .cells import two_photon
from .widefield import camera_frames

FRAME_RATE = 15.0

# The wide-field sample. Its numbers make a plausible movie, and are fitted to nothing. Places are
# (y, x), from −1 to 1 across the frame.
_WIDEFIELD_SECONDS = 100
_WIDEFIELD_SHAPE = (72, 80)

# Each hemisphere is an oval.
_FROM_MIDLINE = 0.46
_HALF_LENGTH = 0.9
_HALF_WIDTH = 0.42
_WIDENING = 0.03  # from its middle to its back

# Its areas
_VISUAL = (0.55, -0.5)
_FRONTAL = (-0.55, -0.35)
_BILATERAL = [(-0.5, 0.4), (0, 0.55), (0.45, 0.3)]
_AREA_SIZE = 0.06  # the squared distance at which an area's rate has fallen to 1/e

# Their rates, in ΔF/F per s
_FIRST_FLASH = 4  # s, and as long is left after the last
_FLASH_INTERVAL = 6.0  # s
_RESPONSE_FRAMES = 11
_VISUAL_RATE = 0.16
_FRONTAL_RATE = 0.08
_FRONTAL_DELAY = 4  # frames
_ONGOING_RATE = 0.25
_ONGOING_BLUR = 5  # frames: the σ that makes it wander slowly


def write_two_photon(folder: Path) -> None:
    """movie.tif, rois.tif, stimulus.csv; and in true_rates.csv and true_spikes.csv, spikes/s."""
    sample = two_photon(FRAME_RATE, np.random.default_rng(0))
    shown = np.isfinite(sample.angles)
    starts = np.flatnonzero(shown & ~np.roll(shown, 1))
    stimulus = pd.DataFrame(
        {"onset": starts / FRAME_RATE, "duration": 1.0, "direction": sample.angles[starts]}
    )
    time = pd.Index(np.arange(len(shown)) / FRAME_RATE, name="time")
    cells = range(1, sample.rates.shape[1] + 1)
    with replacing(folder, overwrite=False) as draft:
        draft.mkdir()
        _write_movie(draft / "movie.tif", sample.frames)
        tifffile.imwrite(draft / "rois.tif", sample.labels)
        stimulus.to_csv(draft / "stimulus.csv", index=False)
        pd.DataFrame(sample.rates, time, cells).to_csv(draft / "true_rates.csv")
        pd.DataFrame(sample.spikes * FRAME_RATE, time, cells).to_csv(draft / "true_spikes.csv")


def write_widefield(folder: Path) -> None:
    """movie.tif, of GCaMP6s; mask.tif, stimulus.csv; and true_rate.tif, in ΔF/F per s."""
    rng = np.random.default_rng(0)
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in _WIDEFIELD_SHAPE), indexing="ij")
    across = (abs(x) - _FROM_MIDLINE) / (_HALF_WIDTH + _WIDENING * y)
    brain = np.hypot(across, y / _HALF_LENGTH) < 1
    onsets = np.arange(_FIRST_FLASH, _WIDEFIELD_SECONDS - _FIRST_FLASH, _FLASH_INTERVAL)
    rate = np.tensordot(_time_courses(onsets, rng), _areas(y, x) * brain, 1).astype(np.float32)
    gamma = np.exp(-1 / (INDICATORS["GCaMP6s"].widefield_tau * FRAME_RATE))  # type: ignore[operator]
    dff = signal.lfilter([1 / FRAME_RATE], [1, -gamma], rate, axis=0)
    with replacing(folder, overwrite=False) as draft:
        draft.mkdir()
        _write_movie(draft / "movie.tif", camera_frames(dff, brain, rng))
        _write_movie(draft / "true_rate.tif", np.where(brain, rate, np.float32(np.nan)))
        tifffile.imwrite(draft / "mask.tif", brain.astype(np.uint8))
        pd.DataFrame({"onset": onsets}).to_csv(draft / "stimulus.csv", index=False)


def _areas(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A visual and a frontal area on one side, and three areas that span both sides."""

    def blob(across: np.ndarray, centre_y: float, centre_x: float) -> np.ndarray:
        """A Gaussian bump with a peak of 1."""
        return np.exp(-((y - centre_y) ** 2 + (across - centre_x) ** 2) / _AREA_SIZE)

    visual = blob(x, *_VISUAL)
    frontal = blob(x, *_FRONTAL)
    bilateral = [blob(abs(x), *centre) for centre in _BILATERAL]
    return np.array([visual, frontal, *bilateral])


def _time_courses(onsets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rate of each of `_areas`. A flash reaches the first, then the second; the rest wander."""
    frames = round(_WIDEFIELD_SECONDS * FRAME_RATE)
    flashes = np.isin(np.arange(frames), np.round(onsets * FRAME_RATE))
    evoked = np.convolve(flashes, np.hanning(_RESPONSE_FRAMES), "full")[:frames]
    later = np.roll(evoked, _FRONTAL_DELAY)
    noise = rng.normal(size=(frames, len(_BILATERAL)))
    ongoing = ndimage.gaussian_filter1d(noise, _ONGOING_BLUR, axis=0).clip(0)
    return np.column_stack([_VISUAL_RATE * evoked, _FRONTAL_RATE * later, _ONGOING_RATE * ongoing])


def _write_movie(path: Path, frames: np.ndarray) -> None:
    """An ImageJ stack that states its frame interval."""
    tifffile.imwrite(
        path, frames, imagej=True, metadata={"axes": "TYX", "finterval": 1 / FRAME_RATE}
    )
