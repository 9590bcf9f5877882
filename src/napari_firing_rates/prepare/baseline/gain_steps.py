"""Jumps in brightness that are one step of gain, as when the laser's power was changed.

The baseline starts afresh at a jump. In a cell that is active right then, the baseline on either
side may climb into that activity, with nothing beyond to hold it down. The other cells tell by how
much the gain changed. If that step alone makes the trace continuous, the step is divided out, and
the cell keeps one baseline across it.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ...core.chunked import blocks
from ...core.left_out import Reason, trials_of
from .graph import Fit
from .of_traces import Relative, relative_traces

FEWEST_TRACES = 4  # to tell the gain
SIDE = 3  # frames on either side of a jump, from which each trace's step is measured
NEARBY = 30  # frames on either side, which show the steps that it makes without a jump
USUAL_STEP = 90  # the percentile of those steps that still counts as continuous
GAIN_ERROR = 0.04  # as a share of the gain, which is itself measured from baselines
LEAST_DISAGREEMENT = 1.1  # A baseline that steps within this factor of the gain is left alone.

FitWithJumps = Callable[[np.ndarray], Fit]
"""How the baseline is fitted if it starts afresh at these frames."""


def relative_across_jumps(
    traces: xr.DataArray, fit_with: FitWithJumps, reasons: np.ndarray, long_run: int
) -> Relative:
    """ΔF/F of traces in memory, each with a fresh baseline at those jumps where it needs one."""
    kept = reasons <= Reason.KEPT
    jumps = np.flatnonzero(reasons == Reason.JUMP)
    fit = fit_with(jumps)
    values, lost = relative_traces(traces.values, fit, kept, long_run)
    trial = trials_of(traces)
    # No trace is continuous from one trial to the next.
    within_trials = jumps[trial[jumps] == trial[jumps - 1]]
    if not len(within_trials):
        return Relative(values, lost)

    raw = blocks.as_columns(traces.values).astype(float) - fit.offset
    gains = _gains_at_jumps(raw, values, kept, within_trials)
    for i in np.flatnonzero(np.isfinite(gains).any(axis=0)):
        is_step = np.isfinite(gains[:, i])
        steps = np.ones(len(raw))
        steps[within_trials[is_step]] = gains[is_step, i]
        level = raw[:, i] / np.cumprod(steps)
        own_fit = fit_with(np.setdiff1d(jumps, within_trials[is_step]))._replace(offset=0.0)
        values[:, [i]], lost[:, [i]] = relative_traces(level, own_fit, kept, long_run)
    return Relative(values, lost)


def _gains_at_jumps(
    raw: np.ndarray, relative: np.ndarray, kept: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """(jump, trace): the gain to divide out, or NaN where the baseline should start afresh.

    ``raw`` is above the offset, and ``relative`` is its ΔF/F with a fresh baseline at each jump.
    """
    gains = np.full((len(jumps), raw.shape[1]), np.nan)
    sound = np.flatnonzero(kept)
    for i, place in enumerate(np.searchsorted(sound, jumps)):
        if NEARBY <= place <= len(sound) - NEARBY:
            frames = sound[place - NEARBY : place + NEARBY]
            gains[i] = _gains(raw[frames], relative[frames])
    return gains


def _gains(raw: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """Each trace's gain or NaN, from `NEARBY` frames on either side of one jump."""
    with np.errstate(invalid="ignore", divide="ignore"):
        baseline = raw / (1 + relative)
        own_gain = baseline[NEARBY] / baseline[NEARBY - 1]
    usable = own_gain > 0
    if usable.sum() < FEWEST_TRACES:
        return np.full(raw.shape[1], np.nan)
    gain = np.median(own_gain[usable])
    earlier = raw[:NEARBY]
    later = raw[NEARBY:] / gain
    steps_nearby = np.abs(np.vstack([_steps(earlier), _steps(later)]))
    usual = np.percentile(steps_nearby, USUAL_STEP, axis=0)
    level_before = earlier[-SIDE:].mean(axis=0)
    level_after = later[:SIDE].mean(axis=0)
    is_continuous = np.abs(level_after - level_before) <= usual + GAIN_ERROR * level_before
    with np.errstate(invalid="ignore", divide="ignore"):
        disagreement = np.abs(np.log(own_gain / gain))
    # Noise may hide a gain of the cell's own, so the fresh baseline must leave a clear step.
    is_clear = disagreement > np.maximum(np.log(LEAST_DISAGREEMENT), 2 * usual / level_before)
    return np.where(usable & is_continuous & is_clear, gain, np.nan)


def _steps(values: np.ndarray) -> np.ndarray:
    """The change from the mean of any `SIDE` frames to that of the next ones."""
    means = np.lib.stride_tricks.sliding_window_view(values, SIDE, axis=0).mean(axis=-1)
    return means[SIDE:] - means[:-SIDE]
