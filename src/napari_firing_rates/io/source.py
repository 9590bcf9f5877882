"""A table or a file of arrays, seen alike: as named series of numbers, some of which are times."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from ..core.errors import InputError, choice, listed
from .containers.read import arrays_in, described, matching
from .containers.stored import StoredArray
from .files import ARRAY_SUFFIXES, PathLike, existing, file_named
from .tables.names import SECONDS_PER_UNIT, is_remark_name, is_time_name
from .tables.table import Table, read_number_table

TimeUnit: TypeAlias = Literal["s", "ms", "us"]

_TIME_VARIABLE = re.compile(
    r"(.*[_ ])?(times?|timestamps?)([_ ].*)?|t[_ ].+|.*_t|(?-i:.*Times?)", re.I
)
_ONE_COLUMN = re.compile(r"(.+)\[(\d+)\]")  # as in "lines[2]"


@dataclass(frozen=True)
class SeriesFile:
    """The series of one file: a table's columns, or else its arrays."""

    path: Path
    table: Table | None
    arrays: list[StoredArray]

    @classmethod
    def of(cls, path: Path) -> "SeriesFile":
        """Open a file."""
        if path.suffix.lower() in ARRAY_SUFFIXES:
            return cls(path, None, arrays_in(path))
        return cls(path, read_number_table(path), [])

    def names(self) -> list[str]:
        """The names of the series, without remarks, single numbers and movies."""
        if self.table is not None:
            table = self.table
            return [
                name
                for i, name in enumerate(table.names)
                if name and not is_remark_name(name) and not table.is_prose(i)
            ]
        return [array.name for array in self.arrays if array.long_axes in (1, 2)]

    def has(self, name: str) -> bool:
        """Whether one series answers to this name."""
        try:
            self.find(name)
        except InputError:
            return False
        return True

    def find(self, name: str) -> StoredArray:
        """The series of this name. ``name[2]`` is the third column of an array."""
        if self.table is not None:
            column = self.table.find(name)
            values = self.table.numbers(column)
            bare_name = self.table.bare_name(column)
            return StoredArray(self.path, bare_name, values, "table", self.table.unit(column))
        found = matching(self.arrays, name)
        if len(found) == 1:
            return found[0]
        if not found and (match := _ONE_COLUMN.fullmatch(str(name))):
            whole = self.find(match[1])
            columns = as_columns(whole)
            if int(match[2]) < columns.shape[1]:
                data = columns[:, int(match[2])]
                return replace(whole, name=name, data=data, scale=1.0, offset=0.0)
        raise InputError(
            f"{self.path} has {len(found) or 'no'} arrays named {name!r}. "
            f"Choose one of: {described(found or self.arrays)}."
        )

    def time_names(self, length: int | None = None) -> list[str]:
        """The series that are named as times; with ``length``, only those of so many values."""
        if self.table is not None:
            return [name for name in self.table.names if is_time_name(name)]
        return [
            array.name
            for array in self.arrays
            if array.long_axes == 1 and length in (None, array.size) and is_time_array(array)
        ]

    def named_times(self, times: PathLike) -> StoredArray:
        """What the option ``times`` names: a series of this file, or another file's times."""
        other = file_named(times, beside=self.path)
        if other is None or self.has(str(times)):
            if Path(times).suffix.lower() in (*ARRAY_SUFFIXES, ".csv", ".txt", ".xlsx"):
                existing(times, "times")
            return self.find(str(times))
        source = SeriesFile.of(other)
        names = source.time_names() or source.names()
        if len(names) != 1:
            raise InputError(
                f"{other} should hold one series of times, but has: {listed(names) or 'none'}. "
                "Keep one, or name it time."
            )
        return source.find(names[0])


def is_time_array(array: StoredArray) -> bool:
    """Whether an array is one row or column, named like ``t``, ``t_scan`` or ``ca_time``."""
    name = array.last_name
    return array.long_axes == 1 and bool(is_time_name(name) or _TIME_VARIABLE.fullmatch(name))


def as_columns(series: StoredArray) -> np.ndarray:
    """A series' values as (sample, column). Unless the file says so, the longer axis is time."""
    if series.long_axes not in (1, 2):
        raise InputError(
            f"{series.path}: {series.name} has the shape {series.shape}. "
            "Choose a row or column of samples."
        )
    values = np.squeeze(series.values())
    if values.ndim == 1:
        return values[:, None]
    time_axis = int(np.argmax(values.shape)) if series.time_axis is None else series.time_axis
    return values.T if time_axis else values


def stated_unit(series: StoredArray) -> str:
    """The unit of a series of times, from the file or from the end of its name; or nothing."""
    ending = re.split(r"[_ ]", series.last_name)[-1].casefold()
    return series.units.casefold() or (ending if ending in SECONDS_PER_UNIT else "")


def is_ambiguous(series: StoredArray) -> bool:
    """Whether times are whole numbers with no unit: maybe seconds, milliseconds or samples."""
    values = series.values()
    return not stated_unit(series) and bool(np.all(values == np.round(values)))


def in_seconds(series: StoredArray, time_unit: str | None, length: int) -> np.ndarray:
    """A series of ``length`` times, in seconds. ``time_unit`` outranks the unit in the file."""
    where = f"{series.path}: the times in {series.name!r}"
    if series.long_axes > 1 or series.size != length:
        raise InputError(
            f"{where} have the shape {series.shape}, but there are {length} samples. "
            "Give one time for each."
        )
    if not (known := np.isfinite(series.values().ravel())).all():
        raise InputError(
            f"{where} lack number {np.argmin(known) + 1} of {length}. "
            "Fill it in, or remove that sample."
        )
    if time_unit is not None:
        unit = choice("time_unit", time_unit, ("s", "ms", "us"))
    elif is_ambiguous(series):
        raise InputError(
            f"{where} are whole numbers with no unit. Say with time_unit= or --time-unit whether "
            "they are s, ms or us; or, if they count samples, give the rate instead."
        )
    else:
        unit = stated_unit(series) or "s"
    if unit not in SECONDS_PER_UNIT:
        raise InputError(f"{where} are in {unit!r}. Give time_unit= or --time-unit: s, ms or us.")
    units_per_second = 1 / SECONDS_PER_UNIT[unit]
    return series.values().astype(float).ravel() / units_per_second


def joined_clock(time: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Times that rise throughout: a trial whose clock restarts follows on from the one before."""
    steps = np.diff(time)
    restarts = (np.diff(trial) != 0) & (steps <= 0)
    if not restarts.any() or restarts.all():
        return time
    steps[restarts] = np.median(steps[~restarts])
    return np.append(0, np.cumsum(steps))
