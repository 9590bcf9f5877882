"""The coordinate ``artefact``, which says for each frame why it was left out, if it was."""

import enum

import numpy as np
import xarray as xr

from .clock import Timed, frame_numbers
from .errors import listed
from .feedback import warn

COORDINATE = "artefact"


class Reason(enum.IntEnum):
    """The values of the coordinate. A frame is left out if its value is above 0."""

    JUMP = -1  # kept, and the first frame at a new level of brightness
    KEPT = 0
    DARK = 1
    FLASH = 2
    LIGHT = 3
    MARKED = 4
    LISTED = 5


LABELS = {
    Reason.DARK: "dark (shutter, gating or lost focus)",
    Reason.FLASH: "flashed (as by photostimulation)",
    Reason.LIGHT: "lit by stray light (as from a screen)",
    Reason.MARKED: "marked as bad by registration",
    Reason.LISTED: "listed under leave_out",
}


def with_reasons(data: Timed, reasons: np.ndarray) -> Timed:
    """``data`` with the coordinate, described as the CF conventions describe flags."""
    attrs = {
        "flag_values": [int(reason) for reason in Reason],
        "flag_meanings": " ".join(reason.name.lower() for reason in Reason),
    }
    return data.assign_coords({COORDINATE: ("time", reasons, attrs)})


def runs(marked: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of True."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def frame_ranges(marked: np.ndarray, frames: np.ndarray, most: int = 4) -> str:
    """For a message: the marked ones among these frame numbers, as in "0-44, 1200"."""
    ranges = [
        f"{first:.0f}" if first == last else f"{first:.0f}-{last:.0f}"
        for first, last in np.floor(frames[runs(marked) - [0, 1]])
    ]
    return listed(ranges, most)


def trials_of(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Each frame's trial. Data without trials has just the one."""
    if "trial" not in data.coords or data["trial"].dims != ("time",):
        return np.zeros(data.sizes["time"], int)
    return data["trial"].values


def report(data: xr.DataArray | xr.Dataset, reasons: np.ndarray, *, restarted: bool = True) -> None:
    """Warn of how many frames are left out and why, and of jumps in brightness."""
    frames = frame_numbers(data)
    parts = [
        f"{np.sum(reasons == reason)} {label}, at {frame_ranges(reasons == reason, frames)}"
        for reason, label in LABELS.items()
        if np.any(reasons == reason)
    ]
    if np.any((reasons > 0) & (reasons != Reason.LISTED)):  # The user knows of the listed ones.
        warn(
            f"{np.sum(reasons > 0)} of {len(reasons)} frames are left out as artefacts, and are "
            f"NaN: {'; '.join(parts)}. If they are sound, turn find_artefacts off."
        )
    trial = trials_of(data)
    jumps = (reasons == Reason.JUMP) & (trial == np.roll(trial, 1))  # Trials may differ.
    if jumps.any():
        outcome = "Check its baseline there."
        if restarted:
            outcome = "The baseline starts afresh there."
        warn(
            f"The brightness jumps at frame {frame_ranges(jumps, frames)}, as "
            f"where recordings were joined. {outcome}"
        )
