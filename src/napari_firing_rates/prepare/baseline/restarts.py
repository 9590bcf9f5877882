"""Where the baseline starts afresh between trials, and the clock on which it runs.

A *seam* is where a new trial begins, or where the recording paused. A cell can be active throughout
a short trial, so such trials share their baseline, unless the brightness really steps at the seam.
"""

import itertools

import numpy as np
import xarray as xr

from ...core.left_out import trials_of
from ..artefacts.edges import SMALLEST_CHANGE, SMALLEST_CHANGE_OF_FEW
from ..artefacts.field import field_of, floor_of, without_gaps
from ..artefacts.search import LASTING

LONG_PAUSE = 0.5  # windows. The light was presumably off, so nothing bleached meanwhile.

# The brightness steps at a seam if the trace breaks there, and its resting level moves as well.
SPANS = (0.1, 1.0)  # s averaged on each side. One shows a break amid activity, the other in noise.
USUAL_STEP = 90  # the percentile of the steps within trials that is usual
CLEAR_BREAK = 2.0  # usual steps, which is 3.3 standard deviations of Gaussian ones
MOST_STEPS = 2000  # from which the usual one is measured
# Activity can fill a brief trial, whose level must then move further. One cell's can last longer.
LONGEST_BURST = 5.0  # s, of a whole field
STEPPING_SHARE = 0.5  # of the signals, if they do not all step the same way


def seams_of(series: xr.DataArray, window: float) -> np.ndarray:
    """The first frame after each seam."""
    trial = trials_of(series)
    is_pause = np.diff(series["time"].values) > LONG_PAUSE * window
    return np.flatnonzero(is_pause | (trial[1:] != trial[:-1])) + 1


def exposure_clock(time: np.ndarray, seams: np.ndarray, frame_rate: float) -> np.ndarray:
    """Seconds since the first frame, without the pauses at the seams."""
    steps = np.diff(time)
    steps[seams - 1] = 1 / frame_rate
    return np.append(0, np.cumsum(steps))


def beside_long_trials(seams: np.ndarray, frames: int, window_frames: float) -> np.ndarray:
    """The seams of the trials that fill a window, and so need no others for their baseline."""
    is_long = np.diff([0, *seams, frames]) >= window_frames
    return seams[is_long[:-1] | is_long[1:]]


def stepping(signals: np.ndarray, seams: np.ndarray, frame_rate: float) -> np.ndarray:
    """The seams at which the brightness steps, from (time, signal) values that may be NaN."""
    if not len(seams):
        return seams
    signals, frames = without_gaps(signals)
    places = np.searchsorted(frames, seams)
    edges = np.unique([0, *places, len(frames)])
    if len(edges) < 3 or (field := field_of(signals)) is None:
        return seams[:0]
    # All are shares of the brightness.
    courses = np.column_stack([field.common * field.unit, field.signals])

    breaks = np.zeros((len(edges) - 2, courses.shape[1]), bool)
    for seconds in SPANS:
        span = max(1, min(round(seconds * frame_rate), np.diff(edges).max() // 3))
        at_seams, usual = _steps(courses, edges, span)
        breaks |= np.abs(at_seams) > CLEAR_BREAK * usual
    lasting = max(1, round(LASTING * frame_rate))
    moves = np.abs(_changes_of_floor(courses, edges, lasting))
    shorter_side = np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:]) / frame_rate
    longest_activity = LONGEST_BURST
    if field.is_few:
        longest_activity = LASTING
    smallest = np.where(shorter_side < longest_activity, SMALLEST_CHANGE_OF_FEW, SMALLEST_CHANGE)
    steps = breaks & (moves > np.maximum(usual, smallest[:, None]))
    is_step = steps[:, 0] | (steps[:, 1:].mean(axis=1) >= STEPPING_SHARE)
    return seams[np.isin(places, edges[1:-1][is_step])]


def _steps(courses: np.ndarray, edges: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """From the mean of ``span`` frames to that of the next: each seam's step, and the usual one."""
    so_far = np.cumsum(np.pad(courses, [(1, 0), (0, 0)]), axis=0)

    def steps_at(frames: np.ndarray) -> np.ndarray:
        starts = np.maximum(frames - span, 0)
        stops = np.minimum(frames + span, len(courses))
        before = (so_far[frames] - so_far[starts]) / (frames - starts)[:, None]
        after = (so_far[stops] - so_far[frames]) / (stops - frames)[:, None]
        return after - before

    within = [np.arange(start + span, stop - span + 1) for start, stop in itertools.pairwise(edges)]
    frames = np.concatenate(within)
    if not len(frames):  # Every trial is a single frame.
        return steps_at(edges[1:-1]), np.full(courses.shape[1], np.inf)
    sample = frames[:: 1 + len(frames) // MOST_STEPS]
    return steps_at(edges[1:-1]), np.percentile(np.abs(steps_at(sample)), USUAL_STEP, axis=0)


def _changes_of_floor(courses: np.ndarray, edges: np.ndarray, reach: int) -> np.ndarray:
    """At each seam, the resting level after it less that before it."""
    changes = []
    for start, seam, stop in zip(edges, edges[1:], edges[2:], strict=False):
        before = courses[max(start, seam - reach) : seam]
        after = courses[seam : min(stop, seam + reach)]
        changes.append(floor_of(after) - floor_of(before))
    return np.array(changes)
