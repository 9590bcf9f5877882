"""Telling dark frames from quiet ones: they have no activity, and little light or little noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.left_out import runs
from ...core.noise import median_step
from ...core.series import MIN_FRAMES
from .edges import run_length
from .field import Field

NO_LIGHT = 0.25  # Under this share of the brightness, or
NO_NOISE = 0.4  # of the noise, featureless frames are dark.
FEATURELESS = 1.4  # the variance that white noise may show, as a share of what its steps imply
TEXTURE_FRAMES = 2000  # are enough to judge a run by

# Darkness without an edge.
SMOOTHING = 0.5  # s
USUAL = 60  # the percentile of the brightness that is usual
FADED = 0.7  # Runs under this share of it are checked for darkness.
CONTEXT = 40.0  # s on either side, which must hold no other such run,
LOWEST_NEARBY = 2  # judged by this percentile.
BOTTOM = 0.8  # of a run's depth. Frames that lie deeper are its bottom,
BOTTOM_MARGIN = 5  # without one part in so many at each end.
LONGEST_FADE = 3.0  # s
LIT_AGAIN = 10  # A fade ends at this percentile of the frames nearby.


class Texture(NamedTuple):
    """What the signals are like in a run of frames."""

    level: float
    noise: float  # the mean step, not the median of `core.noise`, which is 0 for sparse photons
    structure: float  # 1 for white noise, and more with activity

    @classmethod
    def of(cls, signals: np.ndarray) -> "Texture":
        """From the first frames of (time, signal) values."""
        signals = signals[:TEXTURE_FRAMES]
        steps = np.diff(signals, axis=0)
        if_white = steps.var(axis=0) / 2
        structure = np.ones(len(if_white))
        np.divide(signals.var(axis=0), if_white, out=structure, where=if_white > 0)
        noise = np.median(np.abs(steps).mean(axis=0))
        return cls(float(signals.mean()), float(noise), float(structure.mean()))


def faded(field: Field, frame_rate: float, sound: np.ndarray) -> np.ndarray:
    """Long dark runs among the sound frames that have no clear edge, with the fades at their ends.

    The light may have faded, or noise may hide the edge.
    """
    dark = np.zeros(len(sound), bool)
    if not sound.any():
        return dark
    smooth = ndimage.uniform_filter1d(field.signals.mean(axis=1), 1 + round(SMOOTHING * frame_rate))
    usual = np.percentile(smooth[sound], USUAL)
    fade = round(LONGEST_FADE * frame_rate)
    context = round(CONTEXT * frame_rate)
    for start, stop in runs(sound & (smooth < FADED * usual) & (usual > 0)):
        if stop - start < max(2 * MIN_FRAMES, frame_rate):
            continue
        earlier = np.arange(max(start - context, 0), start - fade)
        later = np.arange(stop + fade, min(stop + context, len(sound)))
        nearby = np.append(earlier, later)
        nearby = nearby[sound[nearby]]
        if len(nearby) < max(context / 2, MIN_FRAMES):
            continue
        # A cell's quiet spell has others like it nearby, and a baseline near zero has many.
        rest = np.percentile(smooth[nearby], LOWEST_NEARBY)
        if rest > FADED * usual and _is_dark(field, smooth, slice(start, stop), nearby, rest):
            lit_again = np.percentile(smooth[nearby], LIT_AGAIN)
            before = min(run_length(smooth[start::-1], lit_again, -1), fade)
            after = min(run_length(smooth[stop:], lit_again, -1), fade)
            dark[start + 1 - max(before, 1) : stop + after] = True
    return dark


def _is_dark(field: Field, smooth: np.ndarray, run: slice, lit: np.ndarray, rest: float) -> bool:
    """Whether the bottom of a dim run is dark, beside frames that are lit and rest at ``rest``."""
    depth = rest - smooth[run].min()
    first, last = run.start + np.flatnonzero(smooth[run] < rest - BOTTOM * depth)[[0, -1]]
    margin = (last - first) // BOTTOM_MARGIN
    if last - first - 2 * margin < MIN_FRAMES:
        return False
    bottom = Texture.of(field.signals[first + margin : last - margin])
    lit_noise = median_step(field.signals[lit[:TEXTURE_FRAMES]])
    has_no_light = bottom.level < NO_LIGHT * rest and not field.is_few
    has_no_noise = bottom.noise < NO_NOISE * lit_noise and bottom.level < FADED * rest
    return bottom.structure < FEATURELESS and bool(has_no_light or has_no_noise)
