"""Jumps in brightness that are one step of gain, as when the laser's power was changed.

The baseline starts afresh at a jump. In a cell that is active right then, the baseline on either
side may climb into that activity, with nothing beyond to hold it down. The other cells tell by how
much the gain changed. If that step alone makes the trace continuous, the step is divided out, and
the cell keeps one baseline across it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...core.chunked import blocks
from ...core.chunked.blocks import Frames
from ...core.feedback import compute
from .levels import Fit, Job, Level, levels_at
from .plan import Plan

FEWEST_TRACES = 4  # to tell the gain

# Whether a trace is continuous once the gain is divided out.
SIDE = 3  # frames on either side of a jump, from which each trace's step is measured
NEARBY = 30  # frames on either side, which show the steps that it makes without a jump
USUAL_STEP = 90  # the percentile of those steps that still counts as continuous
GAIN_ERROR = 0.04  # as a share of the gain, which is itself measured from baselines

# A baseline that steps much as the gain does is left alone.
LEAST_DISAGREEMENT = 1.1  # as a factor
CLEAR_DISAGREEMENT = 2  # usual steps, since noise may hide a gain of the cell's own


class _GainStep(NamedTuple):
    """The field's gain at one jump, and the pixels whose baseline goes on across it."""

    gain: float
    pixels: np.ndarray


class Joined(NamedTuple):
    """Within one stretch, the baseline of the pixels that go on into a neighbouring one."""

    frames: slice
    pixels: np.ndarray
    levels: np.ndarray  # (knot, pixel)
    knot_before: np.ndarray  # for each of the frames, counted from the first of those knots
    share: np.ndarray


_NO_STEP = _GainStep(np.nan, np.zeros(0, int))


def across_gain_steps(raw: Frames, fit: Fit, levels: list[Level], unbroken: Plan) -> list[Joined]:
    """The baselines that go on across jumps, fitted at the knots of the plan without jumps."""
    plan = fit.plan
    steps = [_NO_STEP] * (len(plan.starts) + 1)  # into each stretch, and out of the last
    for stretch in np.flatnonzero(~np.isin(plan.starts, unbroken.starts)).tolist():
        steps[stretch] = _gain_step(raw, fit, levels, plan.starts[stretch])

    found = []
    for stretch, (start, stop) in enumerate(itertools.pairwise([*plan.starts, len(raw)])):
        pixels = np.union1d(steps[stretch].pixels, steps[stretch + 1].pixels)
        if not len(pixels):
            continue
        knot_before = unbroken.knot_before[start:stop]
        share = unbroken.share[start:stop]
        last = knot_before[-1] + int(share[-1] > 0)
        jobs = []
        for knot in unbroken.knots[knot_before[0] : last + 1]:
            window = unbroken.frames_of(knot)
            first, end = np.searchsorted(plan.bin_edges[:-1], [window.start, window.stop])
            of_bins = np.searchsorted(plan.starts, plan.bin_edges[first:end], "right") - 1
            scales = _scales(steps, pixels, stretch, of_bins)
            jobs.append(Job(knot._replace(bins=(first, end)), pixels, scales))
        fitted = np.array([level.values for level in levels_at(raw, fit, jobs)])
        found.append(
            Joined(slice(start, stop), pixels, fitted, knot_before - knot_before[0], share)
        )
    return found


def _gain_step(raw: Frames, fit: Fit, levels: list[Level], jump: int) -> _GainStep:
    """What the levels on either side of one jump, and the frames around it, say of the gain."""
    sound = np.flatnonzero(fit.kept)
    place = np.searchsorted(sound, jump)
    knot_after = fit.plan.knot_before[jump]
    before = levels[knot_after - 1].values
    after = levels[knot_after].values
    usable = np.flatnonzero((before > 0) & (after > 0))
    if not NEARBY <= place <= len(sound) - NEARBY or len(usable) < FEWEST_TRACES:
        return _NO_STEP
    own_gain = after[usable] / before[usable]
    gain = float(np.median(own_gain))
    disagreement = np.abs(np.log(own_gain / gain))
    disagrees = disagreement > np.log(LEAST_DISAGREEMENT)
    is_one_gain = disagrees.mean() < 1 / 2
    if not is_one_gain or not disagrees.any():
        return _NO_STEP

    pixels = usable[disagrees]
    around = blocks.lazy(raw)[sound[place - NEARBY : place + NEARBY]]
    (frames,) = compute("Finding the baseline", around, in_process=isinstance(raw, np.ndarray))
    traces = blocks.as_columns(frames)[:, pixels].astype(float) - fit.offset
    earlier = traces[:NEARBY]
    later = traces[NEARBY:] / gain
    usual = np.percentile(np.abs([*_steps(earlier), *_steps(later)]), USUAL_STEP, axis=0)
    level_before = earlier[-SIDE:].mean(axis=0)
    level_after = later[:SIDE].mean(axis=0)
    is_continuous = np.abs(level_after - level_before) <= usual + GAIN_ERROR * level_before
    is_clear = disagreement[disagrees] * level_before > CLEAR_DISAGREEMENT * usual
    return _GainStep(gain, pixels[is_continuous & is_clear])


def _steps(values: np.ndarray) -> np.ndarray:
    """The change from the mean of any `SIDE` frames to that of the next ones."""
    means = np.lib.stride_tricks.sliding_window_view(values, SIDE, axis=0).mean(axis=-1)
    return means[SIDE:] - means[:-SIDE]


def _scales(steps: list[_GainStep], pixels: np.ndarray, own: int, others: np.ndarray) -> np.ndarray:
    """(other, pixel): what brings other stretches to the gain of a pixel's own.

    It is NaN for a stretch that the pixel's baseline does not go on into.
    """

    def gain_into(stretch: int) -> np.ndarray:
        return np.where(np.isin(pixels, steps[stretch].pixels), steps[stretch].gain, np.nan)

    scales = {own: np.ones(len(pixels))}
    for stretch in range(own + 1, others.max() + 1):
        scales[stretch] = scales[stretch - 1] / gain_into(stretch)
    for stretch in range(own - 1, others.min() - 1, -1):
        scales[stretch] = scales[stretch + 1] * gain_into(stretch + 1)
    return np.array([scales[stretch] for stretch in others])
