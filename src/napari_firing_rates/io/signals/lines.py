"""A file of recorded lines, and the time of each sample on the file's own clock."""

import re
from pathlib import Path

import numpy as np

from ...core.errors import InputError, listed, number
from ...core.feedback import warn
from ..containers.read import matching
from ..containers.stored import StoredArray
from ..files import PathLike, existing, name_unused
from ..source import SeriesFile, in_seconds, is_ambiguous

_THORSYNC_COUNTER = "Global/GCtr"
_THORSYNC_TICKS = 20e6  # a second, of that counter
_RATE_NAME = re.compile(r"fs|sr|(sample|sampling)_?(rate|freq(uency)?)", re.IGNORECASE)


def opened_lines(path: PathLike) -> SeriesFile:
    """The lines in a file; or in the folder of a ThorSync or Bruker recording, if it has one."""
    path = existing(path)
    if path.is_dir():
        found = sorted([*path.glob("Episode*.h5"), *path.glob("*VoltageRecording*.csv")])
        if len(found) != 1:
            raise InputError(
                f"{path} holds {len(found) or 'no'} files of recorded lines. Choose the file itself"
                f"{': ' + listed(file.name for file in found) if found else ''}."
            )
        path = found[0]
    return SeriesFile.of(path)


def signal_names(path: PathLike) -> list[str]:
    """The names that ``channel``, ``column``, ``times`` and ``frame_clock`` can take."""
    return [name for name in opened_lines(path).names() if name != _THORSYNC_COUNTER]


def sample_times(
    source: SeriesFile,
    line: StoredArray,
    length: int,
    *,
    times: PathLike | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
) -> np.ndarray | None:
    """The seconds at which a line's samples were taken; None if nothing says so.

    The options outrank the file, and ``sample_rate`` outranks ``times``.
    """
    if sample_rate is not None:
        name_unused("the sample rate is given", times=times, time_unit=time_unit)
        return np.arange(length) / number("sample_rate", sample_rate, above=0)
    if times is not None:
        return _checked(in_seconds(source.named_times(times), time_unit, length), source.path)
    names = source.time_names(length)
    if len(names) == 1 or (names and source.table is not None):
        stamps = source.find(names[0])
        time_unit = time_unit or _unit_by_comparison(source, stamps)
        return _checked(in_seconds(stamps, time_unit, length), source.path)
    name_unused(f"{source.path.name} has no series of times", time_unit=time_unit)
    time = line.times()
    for counter in matching(source.arrays, _THORSYNC_COUNTER):
        time = counter.values().ravel() / _THORSYNC_TICKS
    rates = [a for a in source.arrays if a.size == 1 and _RATE_NAME.fullmatch(a.last_name)]
    if time is None and len(rates) == 1:
        rate = number(f"{rates[0].name} in {source.path}", rates[0].values().item(), above=0)
        time = np.arange(length) / rate
    if time is None:
        return None
    if len(time) != length:
        raise InputError(
            f"{source.path} has {len(time)} times, but {length} samples of {line.name}. "
            "Copy it again, or give sample_rate= or --sample-rate."
        )
    return _checked(time, source.path)


def no_clock(source: SeriesFile) -> InputError:
    """The error for a line whose samples have no times."""
    return InputError(
        f"{source.path} does not say when its samples were taken. Give sample_rate= or "
        "--sample-rate; or with times= or --times, the column, array or file that holds the times."
    )


def _unit_by_comparison(source: SeriesFile, stamps: StoredArray) -> str | None:
    """Whole numbers are ms if that makes them end with another of the file's clocks."""
    if source.table is not None or not is_ambiguous(stamps):
        return None
    end = float(stamps.values().max()) / 1000
    for other in map(source.find, source.time_names()):
        if not is_ambiguous(other) and np.isclose(other.values().max(), end, rtol=0.02):
            warn(
                f"{source.path}: the times in {stamps.name!r} have no unit. They are taken as ms, "
                f"since they then end with {other.name!r}. Confirm it with time_unit= or "
                "--time-unit."
            )
            return "ms"
    return None


def _checked(time: np.ndarray, path: Path) -> np.ndarray:
    """Times that never fall. Rounding may repeat one."""
    falls = ~(np.diff(time) >= 0)
    if len(time) < 2 or falls.any() or time[-1] == time[0] or not np.isfinite(time[[0, -1]]).all():
        where = f" after sample {np.argmax(falls) + 1}" if falls.any() else ""
        raise InputError(
            f"The times of {path} are missing or do not rise{where}. "
            "Give one recording, with a time for each sample."
        )
    return time
