"""Traces with missing frames, made whole for estimators that need every frame."""

import numpy as np

from ..core.clock import LONG_GAP
from .breaks import Breaks, Places
from .gap_filling import Bridged, bridged


def long_gaps(known: np.ndarray, frame_rate: float) -> Places:
    """Which of the known frames follow a gap in which the calcium has had time to decay."""
    return (1 + np.flatnonzero(np.diff(known) > 1 + LONG_GAP * frame_rate)).tolist()


def without_gaps(
    values: np.ndarray, known: np.ndarray, breaks: Breaks, frame_rate: float, *, lifelike: bool
) -> Bridged:
    """The values of the frames ``known``, with gaps bridged. A gap at a break is closed instead.

    A ``lifelike`` bridge is a copy of other frames, and any other is a line.
    """
    places = known - known[0]
    if places[-1] + 1 == len(places):
        return Bridged(values, places)
    if lifelike:
        # Each certain break becomes a gap, so that no bridge is copied from across one.
        places += np.searchsorted(breaks.certain, np.arange(len(places)), "right")
        trace = np.full(places[-1] + 1, np.nan)
        trace[places] = values
        filled, places = bridged(trace, places, frame_rate)
    else:
        filled = np.interp(np.arange(places[-1] + 1), places, values)
    is_kept = np.ones(len(filled), bool)
    for place in breaks.possible:
        is_kept[places[place - 1] + 1 : places[place]] = False
    return Bridged(filled[is_kept], np.cumsum(is_kept)[places] - 1)
