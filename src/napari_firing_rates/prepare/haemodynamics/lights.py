"""Telling apart the two lights of a movie whose frames alternate between them."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from ...core.errors import listed
from ...core.feedback import warn
from ..artefacts.search import search

CLEAR_ALTERNATION = 3  # The step between the lights must be this many times that within one.
PHASE_FRAMES = 5  # whose median tells which light comes next, despite one odd frame
ROOM_FOR_A_FRAME = 1.5  # frame intervals between two time stamps
SLOW_CHANGE = 10.0  # s. Slower changes of brightness are bleaching, and say nothing of calcium.


class Exposures(NamedTuple):
    """Every exposure that the camera made, with those whose frame it lost."""

    source: np.ndarray  # the position of its frame; for a lost one, that of the frame before
    lost: np.ndarray
    light: np.ndarray  # 0 for the light of the first frame, 1 for the other
    time: np.ndarray


def find_exposures(
    brightness: np.ndarray, time: np.ndarray, frame_rate: float, breaks: np.ndarray
) -> Exposures:
    """The exposures behind frames of this mean brightness.

    Two frames in a row under one light mean that a frame was lost between them. At ``breaks``, the
    positions where a trial starts, the lights may start afresh without that.
    """
    repeats = _repeats(brightness, breaks)
    positions = np.arange(len(brightness))
    light = (positions + np.searchsorted(repeats, positions, "right")) % 2
    after_loss = np.setdiff1d(repeats, breaks)
    if len(after_loss):
        warn(
            f"The two lights swap at frame {listed(after_loss)}, so the camera lost a frame there. "
            "A missing frame is put in its place."
        )
    # Times that merely count frames leave no room for a lost one, so all later ones are too early.
    unstamped = after_loss[
        (time[after_loss] - time[after_loss - 1]) * frame_rate < ROOM_FOR_A_FRAME
    ]
    time = time + np.searchsorted(unstamped, positions, "right") / frame_rate
    return Exposures(
        source=np.insert(positions, after_loss, after_loss - 1),
        lost=np.insert(np.zeros(len(positions), bool), after_loss, True),
        light=np.insert(light, after_loss, 1 - light[after_loss]),
        time=np.insert(time, after_loss, time[after_loss - 1] + 1 / frame_rate),
    )


def _repeats(brightness: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """The positions of the frames that have the same light as the one before."""
    # With every other sign flipped, all steps have one sign until a light repeats.
    steps = np.diff(brightness) * (-1.0) ** np.arange(len(brightness) - 1)
    between_lights = np.median(np.abs(steps))
    within_a_light = np.median(np.abs(brightness[2:] - brightness[:-2]))
    if between_lights < CLEAR_ALTERNATION * within_a_light or between_lights == 0:
        warn(
            "The frames barely alternate in brightness, so a lost frame would go unnoticed. "
            "Check that the movie really interleaves two lights."
        )
        return np.zeros(0, int)
    signs = np.sign(steps) * (np.abs(steps) > between_lights / CLEAR_ALTERNATION)
    phase = ndimage.median_filter(signs, PHASE_FRAMES, mode="mirror")
    clear = np.flatnonzero(phase)
    repeats = []
    for flip in np.flatnonzero(np.diff(phase[clear])):
        # The light repeated at a break if one is near, and otherwise where the step is smallest.
        near = np.arange(max(clear[flip] - 1, 0), min(clear[flip + 1] + 2, len(steps))) + 1
        at_break = np.intersect1d(near, breaks)
        if len(at_break):
            repeats.append(at_break[0])
        else:
            repeats.append(near[np.argmin(np.abs(steps[near - 1]))])
    return np.unique(np.array(repeats, int))


def calcium_light(brightness: np.ndarray, exposures: Exposures, frame_rate: float) -> Literal[0, 1]:
    """The light whose brightness varies more about its slow course, artefacts apart."""
    variances = []
    for light in (0, 1):
        chosen = (exposures.light == light) & ~exposures.lost
        own = brightness[exposures.source[chosen]]
        reasons = search(own[:, None], exposures.time[chosen], np.zeros(len(own)), frame_rate / 2)
        own = own[reasons <= 0]
        slow = ndimage.uniform_filter1d(own, round(SLOW_CHANGE * frame_rate) | 1)
        variances.append(np.var(own / slow))
    if variances[1] > variances[0]:
        return 1
    return 0
