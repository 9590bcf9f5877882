"""From the clock of a file of lines to the recording's clock.

A frame clock is a line on which the microscope gives a pulse for each frame. It ties the two clocks
together at every frame, so neither a late start, drift nor a pause moves an event.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from ...core import clock
from ...core.errors import InputError, count, listed
from ...core.feedback import warn
from ..files import explained, name_unused
from ..movies.microscopes.bruker import voltage_start
from ..source import SeriesFile, as_columns
from ..tables.names import plain, split_unit
from .pulses import find_pulses

_FRAME_CLOCK = re.compile(r"(2p|imaging)?frames?(out|clock|clk|trig(ger)?s?|sync|ttl)|2pframes")
_PAUSE = 1.5  # periods between two frames, beyond which the microscope had stopped
_SAME_RATE = (
    0.05  # how far the pulses' rate may be from a whole multiple of the frames', as a share
)


@dataclass(frozen=True)
class Alignment:
    """Moments that are known on both clocks. Before and after them the clocks run alike."""

    on_line: np.ndarray
    on_recording: np.ndarray

    @classmethod
    def starting_at(cls, start: float) -> "Alignment":
        """For a line whose time 0 is at ``start`` on the recording's clock."""
        return cls(np.zeros(1), np.full(1, start))

    def to_recording(self, moments: np.ndarray) -> np.ndarray:
        """Moments of the line's clock, on the recording's."""
        return _mapped(moments, self.on_line, self.on_recording)

    def to_line(self, moments: np.ndarray) -> np.ndarray:
        """Moments of the recording's clock, on the line's."""
        return _mapped(moments, self.on_recording, self.on_line)

    def has_no_place(self, moments: np.ndarray) -> np.ndarray:
        """Which moments of the line's clock lie in a pause that the recording's clock skips.

        The last frame period of a pause has a place: there comes the pulse that starts a trial.
        """
        if len(self.on_line) < 2:
            return np.zeros(len(moments), bool)
        steps = np.diff(self.on_line)
        period = np.median(steps)
        is_skipped = np.append(steps - np.diff(self.on_recording) > period / 2, False)
        before = np.searchsorted(self.on_line, moments, side="right") - 1
        next_frame = np.append(self.on_line, np.inf)[before + 1]
        is_far = (moments > self.on_line[before] + period) & (moments < next_frame - period)
        return (before >= 0) & is_skipped[before] & is_far


def _mapped(moments: np.ndarray, known: np.ndarray, counterparts: np.ndarray) -> np.ndarray:
    beyond = moments - moments.clip(known[0], known[-1])
    return np.interp(moments, known, counterparts) + beyond


def check_recording(recording: object) -> None:
    """Refuse anything but data with a time axis, or None."""
    if recording is not None and "time" not in getattr(recording, "dims", ()):
        raise InputError(
            f"recording is a {type(recording).__name__} with no time axis. "
            "Pass what read_movie, read_traces or dff returned."
        )


def frame_times(recording: xr.DataArray) -> np.ndarray:
    """The time of each of a recording's samples."""
    recording = clock.on_the_clock(recording, None)
    clock.required_frame_rate(recording, "recording")
    return recording["time"].values


def alignment_of(
    source: SeriesFile,
    time: np.ndarray,
    recording: xr.DataArray | None,
    frame_clock: str,
    pulses_per_frame: int | None,
) -> Alignment:
    """Tie the clock of samples at ``time`` to the recording's, by the best means that there is."""
    name = _frame_clock_name(source, frame_clock)
    if name is None:
        name_unused("there is no frame clock", pulses_per_frame=pulses_per_frame)
        return Alignment.starting_at(_bruker_start(source.path))
    where = f"The frame clock {name!r} of {source.path}"
    pulses = _frame_pulses(source, name, time, where)
    if recording is not None:
        return _frame_by_frame(pulses, recording, pulses_per_frame, where)
    name_unused("no recording is given", pulses_per_frame=pulses_per_frame)
    return Alignment.starting_at(-pulses[0])


def _frame_clock_name(source: SeriesFile, frame_clock: str) -> str | None:
    if frame_clock in ("none", None):
        return None
    if frame_clock != "auto":
        return frame_clock
    names = [
        name
        for name in source.names()
        if _FRAME_CLOCK.fullmatch(plain(split_unit(re.split(r"[/.]", name)[-1])[0]))
    ]
    names = [name for name in names if np.ptp(source.find(name).values().astype(float)) > 0]
    if len(names) > 1:
        raise InputError(
            f"{source.path} has several lines that may be the frame clock: {listed(names)}. "
            'Name one, or "none", with frame_clock= or --frame-clock.'
        )
    return names[0] if names else None


def _bruker_start(path: Path) -> float:
    with explained(path):
        return voltage_start(path) or 0.0


def _frame_pulses(source: SeriesFile, name: str, time: np.ndarray, where: str) -> np.ndarray:
    """When each frame began: at a pulse, or where a counter of frames goes up."""
    columns = as_columns(source.find(name))
    if columns.shape != (len(time), 1):
        raise InputError(
            f"{where} has the shape {columns.shape}, but the other line has {len(time)} samples. "
            'Name a line that was sampled with it, or give frame_clock="none".'
        )
    line = columns[:, 0]
    if np.all(line[1:] >= line[:-1]) and line[-1] >= line[0] + 2:
        starts = time[1:][line[1:] > line[:-1]]
    else:
        pulses = find_pulses(line, time, where)
        starts = np.append(time[:1], pulses.starts) if pulses.began_on else pulses.starts
    if len(starts) < 2:
        raise InputError(
            f"{where} has {len(starts)} pulses, and should have one for each frame. "
            'Name another line, or give frame_clock="none".'
        )
    return starts


def _frame_by_frame(
    pulses: np.ndarray,
    recording: xr.DataArray,
    pulses_per_frame: int | None,
    where: str,
) -> Alignment:
    """Pair each of the recording's samples with the pulse of its frame."""
    time = frame_times(recording)
    recording = clock.on_the_clock(recording, None)
    frames = clock.frame_numbers(recording)
    if pulses_per_frame is None:
        frame_rate = clock.required_frame_rate(recording, "recording")
        pulses_per_frame = _pulses_per_frame(
            pulses, frame_rate * clock.frame_stride(recording), where
        )
    starts = pulses[:: count("pulses_per_frame", pulses_per_frame)]
    needed = int(np.ceil(frames[-1])) + 1
    counts = (
        f"{len(pulses)} pulses, enough for {len(starts)} frames, but the recording has {needed}"
    )
    if len(starts) < needed:
        raise InputError(
            f"{where} has {counts}. Give the file that was recorded with it, "
            'or frame_clock="none" if the two began together.'
        )
    # Microscopes often begin one more frame than they save.
    if len(starts) > needed + clock.frame_stride(recording):
        warn(
            f"{where} has {counts}. The first pulse is taken as frame 0, which is right if the "
            "recording was stopped or cut at its end."
        )
    return Alignment(np.interp(frames, np.arange(len(starts)), starts), time)


def _pulses_per_frame(pulses: np.ndarray, frame_rate: float, where: str) -> int:
    """A volume, or a frame that is averaged from several, takes several pulses."""
    periods = np.diff(pulses)
    pulse_rate = 1 / periods[periods < _PAUSE * np.median(periods)].mean()
    ratio = pulse_rate / frame_rate
    if not np.isclose(ratio, max(round(ratio), 1), rtol=_SAME_RATE):
        raise InputError(
            f"{where} pulses at {pulse_rate:.4g} Hz, which is no multiple of the recording's "
            f"{frame_rate:.4g} Hz. Check the frame rate, or give pulses_per_frame= or "
            "--pulses-per-frame."
        )
    return round(ratio)
