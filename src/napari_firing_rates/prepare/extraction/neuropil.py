"""How much of the neuropil around a ROI is also in it, and what is left without it.

    own = inside − coupling · (around − its baseline) − LEVEL_SHARE · (that baseline − dark)

The neuropil's changes and its level are removed apart. The changes can be measured: the coupling
is the one that leaves the ROI's quiet moments flattest. The level cannot, and removing as much of
it would put many baselines at zero. Counting it from the darkest part of the field leaves the
detector's offset in the trace, whole, for `dff` to subtract.
"""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from ..baseline import restarts
from .unmixing import Levels

LEVEL_SHARE = 0.5  # of the surround's light that is taken to lie in the ROI as well
USUAL_COUPLING = 0.7  # the customary share. It decides when the data are too few to.
COUPLING_SPREAD = 0.3  # the SD of that prior
QUIET = 0.3  # the quantile that is fitted. A cell's own transients lie above it.
BASELINE_WINDOW = 60.0  # s, as in `dff`
BIN = 0.5  # s that are averaged for the fit, against shot noise

# A cell that fires with its neuropil must not be taken for it, so the coupling has a limit: a
# little over all of the surround's changes.
MOST_COUPLING = 1.2

_COUPLINGS_TRIED = 45
_BINS_PER_EVENT = 4  # Calcium is slow, so about this many bins are one piece of evidence.
_MOST_BINS = 2000
_LOWEST = 2  # percentile of a trace that must stay above the dark level
_TINY = 1e-30  # in place of a level of 0


class Timing(NamedTuple):
    """When the frames were recorded."""

    frame_rate: float
    stretches: list[slice]  # of frames that share a baseline, as in `dff`
    usable: np.ndarray  # for each frame


def timing_of(
    movie: xr.DataArray, signals: np.ndarray, frame_rate: float, usable: np.ndarray
) -> Timing:
    """A movie's timing. Its (time, roi) signals tell where the brightness steps between trials."""
    seams = restarts.seams_of(movie, BASELINE_WINDOW)
    starts = np.union1d(
        restarts.beside_long_trials(seams, len(movie), round(BASELINE_WINDOW * frame_rate)),
        restarts.stepping(np.where(usable[:, None], signals, np.nan), seams, frame_rate),
    )
    stretches = [slice(*ends) for ends in itertools.pairwise([0, *starts, len(movie)])]
    return Timing(frame_rate, stretches, usable)


def own_fluorescence(
    inside: np.ndarray, around: np.ndarray, levels: Levels, timing: Timing
) -> np.ndarray:
    """One ROI's trace in counts, from the outputs of its two filters."""
    usable = timing.usable & np.isfinite(inside)
    total = levels.inside + levels.light_inside * inside.astype(float)
    if not usable.any() or not np.isfinite(levels.around):
        return total
    surround = levels.light_around * around.astype(float)
    surround_baseline = _baseline(surround, usable, timing)
    changes = surround - surround_baseline

    coupling = fitted_coupling(
        (total - _baseline(total, usable, timing))[usable],
        changes[usable],
        most=MOST_COUPLING,
        bin_frames=max(round(BIN * timing.frame_rate), 1),
    )
    own = total - coupling * changes

    # A ROI that is darker than its surround holds that much less neuropil.
    level = min(levels.inside, levels.around) - levels.dark
    dimming = min(levels.light_inside / levels.light_around, 1)
    level_in_time = np.maximum(level + dimming * surround_baseline, 0)
    room = np.percentile((own - levels.dark)[usable] / level_in_time[usable].clip(_TINY), _LOWEST)
    return own - np.clip(room, 0, LEVEL_SHARE) * level_in_time


def fitted_coupling(total: np.ndarray, surround: np.ndarray, most: float, bin_frames: int) -> float:
    """The slope of ``total`` on ``surround``, by quantile regression with a Gaussian prior."""
    spacing = 1 + len(total) // (bin_frames * _MOST_BINS)
    total = _binned(total, bin_frames)[::spacing]
    surround = _binned(surround, bin_frames)[::spacing]
    couplings = np.linspace(0, most, _COUPLINGS_TRIED)
    residuals = total - couplings[:, None] * surround
    residuals -= np.quantile(residuals, QUIET, axis=1, keepdims=True)
    loss = np.mean(residuals * (QUIET - (residuals < 0)), axis=1)
    # The likelihood of an asymmetric Laplace distribution, at its best width.
    misfit = len(total) / _BINS_PER_EVENT * np.log(loss + np.finfo(float).tiny)
    surprise = 0.5 * ((couplings - USUAL_COUPLING) / COUPLING_SPREAD) ** 2
    return float(couplings[np.argmin(misfit + surprise)])


def _binned(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of each ``size`` values; the last may be of fewer."""
    starts = np.arange(0, len(values), size)
    return np.add.reduceat(values, starts) / np.diff(starts, append=len(values))


def _baseline(trace: np.ndarray, usable: np.ndarray, timing: Timing) -> np.ndarray:
    """The running median of the usable frames.

    Unlike the baseline of `dff`, it runs through the middle of the changes, and follows a step in
    brightness before any search has found it.
    """
    baseline = np.zeros(len(trace))
    for stretch in timing.stretches:
        frames = stretch.start + np.flatnonzero(usable[stretch])
        if len(frames):
            half = min(round(BASELINE_WINDOW * timing.frame_rate / 2), (len(frames) - 1) // 2)
            median = ndimage.median_filter(trace[frames], 2 * half + 1, mode="reflect")
            baseline[stretch] = np.interp(np.arange(stretch.start, stretch.stop), frames, median)
    return baseline
