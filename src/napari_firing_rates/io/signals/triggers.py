"""`read_triggers`: a recorded voltage line as a table of presentations."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, choice, number
from ...core.feedback import warn
from ...core.units import Count, Hertz, Seconds
from ..files import ARRAY_SUFFIXES, PathLike, existing, file_named, name_unused
from ..source import SeriesFile, TimeUnit, as_columns
from ..tables.names import is_missing, is_number
from ..tables.stimulus import column_values, described_column, timing_columns, value_column
from ..tables.table import read_table
from .alignment import alignment_of, check_recording
from .lines import no_clock, opened_lines, sample_times
from .pulses import find_pulses

_FILE_NAME = re.compile(r"[^,;]*\.(csv|tsv|txt|xlsx?|mat|npy|h5)", re.IGNORECASE)
_HEADER = re.compile(r"cond|stim|label|value|name|type|trial|odou?r|direction", re.IGNORECASE)
_UNNAMED = {"name": "", "units": ""}


class _Conditions(NamedTuple):
    values: np.ndarray
    labels: dict[str, str]  # the name and units of the values
    durations: np.ndarray | None = None  # s
    doubtful_header: str | None = None  # the first line, if it may as well be a condition


def read_triggers(
    path: PathLike,
    recording: xr.DataArray | None = None,
    *,
    channel: str,
    conditions: str | Sequence[str | float | None] | PathLike | None = None,
    column: str | None = None,
    blank: str | float | None = None,
    repeat: bool = False,
    duration: Seconds | None = None,
    frame_clock: str = "auto",
    pulses_per_frame: Count | None = None,
    times: str | None = None,
    time_unit: TimeUnit | None = None,
    sample_rate: Hertz | None = None,
    threshold: float | None = None,
    polarity: Literal["auto", "high", "low"] = "auto",
    min_gap: Seconds | None = None,
) -> pd.DataFrame:
    """Turn a recorded trigger line into the onset and duration of each stimulus.

    Parameters
    ----------
    path
        Bruker's voltage CSV, a ThorSync file, a table, or a .mat, .npy, HDF5 or NWB file.
    recording
        The movie or traces. With a frame clock, each of its pulses is then put at the time of its
        frame. Without the recording, times count from the frame clock's first pulse.
    channel
        The line that carries the triggers: the name of a column or array.
    conditions
        What was shown at each pulse, in order: values separated by commas, or a file of them.
    column
        The column of conditions, if their file has more than one.
    blank
        The condition that means "no stimulus".
    repeat
        Go through the conditions again and again, until each pulse has one.
    duration
        How long each stimulus lasted, if the pulses only mark the starts.
    frame_clock
        The line that pulses once for each frame. "auto" finds one with a name such as "Frame Out"
        or "frame clock". With "none", the line is taken to be on the recording's clock.
    pulses_per_frame
        The frame clock's pulses for each time point, such as the planes of a volume. By default
        it follows from the rates.
    times
        The column or array that holds each sample's time, or another file that holds them. One
        named ``time`` is found without this.
    time_unit
        The unit of the times, if the file does not state it. By default seconds.
    sample_rate
        The line's samples a second, if the file holds no times.
    threshold
        The value that a pulse crosses. By default it lies between the line's two levels.
    polarity
        Whether the line is high or low during a pulse. By default pulses go up, unless the line
        rests high.
    min_gap
        Pulses closer than this are one, such as those of a train or a flickering screen. By
        default only bounce, of up to 20 ms, is joined. With 0, every crossing counts.

    Returns
    -------
    pandas.DataFrame
        ``onset`` and ``duration`` in seconds on the recording's clock, and with conditions their
        ``value``. Its ``attrs`` hold the values' ``name`` and ``units``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import pandas as pd
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> milliseconds = np.arange(8000)
    >>> volts = 5.0 * (milliseconds % 2000 >= 1500)
    >>> lines = pd.DataFrame({"Time(ms)": milliseconds, "Input 0": volts})
    >>> lines.to_csv(folder / "v.csv", index=False)
    >>> fr.read_triggers(folder / "v.csv", channel="Input 0", conditions="0,90", repeat=True)
       onset  duration  value
    0    1.5       0.5    0.0
    1    3.5       0.5   90.0
    2    5.5       0.5    0.0
    3    7.5       0.5   90.0
    """
    choice("polarity", polarity, ("auto", "high", "low"))
    check_recording(recording)
    source = opened_lines(path)
    line = source.find(channel)
    where = f"{line.name!r} in {source.path}"
    samples = as_columns(line)
    if samples.shape[1] > 1:
        raise InputError(
            f"{where} holds {samples.shape[1]} lines. "
            f'Choose one, counting from 0, as in "{line.name}[0]".'
        )
    time = sample_times(
        source, line, len(samples), times=times, time_unit=time_unit, sample_rate=sample_rate
    )
    if time is None:
        raise no_clock(source)
    pulses = find_pulses(
        samples[:, 0],
        time,
        where,
        threshold=None if threshold is None else number("threshold", threshold),
        polarity=polarity,
        min_gap=None if min_gap is None else number("min_gap", min_gap, at_least=0),
    )
    if not len(pulses.starts):
        raise InputError(f"{where} has no pulse that begins in it. Check the line and polarity.")
    if pulses.began_on:
        warn(f"{where} begins during a pulse, whose onset is unknown. That pulse is left out.")

    events = pd.DataFrame({"onset": pulses.starts, "duration": pulses.ends - pulses.starts})
    labels = dict(_UNNAMED)
    if conditions is None:
        name_unused("no conditions are given", column=column, blank=blank, repeat=repeat or None)
    else:
        listed_conditions = _read_conditions(conditions, source.path, column, blank)
        listed_conditions = _header_settled(listed_conditions, len(events), repeat)
        events = _joined(events, listed_conditions, repeat, where)
        labels = listed_conditions.labels
    if duration is not None:
        events["duration"] = number("duration", duration, above=0)

    alignment = alignment_of(source, time, recording, frame_clock, pulses_per_frame)
    ends = alignment.to_recording((events["onset"] + events["duration"]).to_numpy())
    events["onset"] = alignment.to_recording(pulses.starts)
    events["duration"] = ends - events["onset"]
    in_pause = alignment.has_no_place(pulses.starts)
    if in_pause.any():
        warn(
            f"{in_pause.sum()} of the {len(events)} pulses of {where} came while no frames were "
            "taken, and are left out."
        )
    events = events[~in_pause].reset_index(drop=True).round({"onset": 9, "duration": 9})
    events.attrs = labels
    return events


def _header_settled(conditions: _Conditions, pulses: int, repeat: bool) -> _Conditions:
    """A bare list of words may have a header or none. The number of pulses must tell."""
    header = conditions.doubtful_header
    listed = len(conditions.values)
    if header is None or pulses % (listed + 1) or not (repeat or pulses == listed + 1):
        return conditions
    if repeat and pulses % listed == 0:
        raise InputError(
            f"The first line of the conditions, {header!r}, may be a header or a condition. "
            'Begin the file with the line "condition".'
        )
    return _Conditions(np.array([header, *conditions.values], object), dict(_UNNAMED))


def _joined(
    events: pd.DataFrame, conditions: _Conditions, repeat: bool, where: str
) -> pd.DataFrame:
    """Give each pulse its condition, or refuse: one lost pulse would mislabel all that follow."""
    pulses = len(events)
    listed = len(conditions.values)
    rounds, spare = divmod(pulses, listed)
    if spare or (rounds > 1 and not repeat):
        remedy = "Check the line and the list; threshold and min_gap change what counts as a pulse."
        if not spare:
            remedy = f"If the list was shown {rounds} times, give repeat=True or --repeat."
        raise InputError(
            f"{where} has {pulses} pulses, but there are {listed} conditions. {remedy}"
        )
    events = events.assign(value=np.tile(conditions.values, rounds))
    if conditions.durations is not None:
        durations = np.tile(conditions.durations, rounds)
        if np.all(events["duration"] < durations / 2):  # the pulses only mark the starts
            events["duration"] = durations
    return events


def _read_conditions(
    conditions: str | Sequence[str | float | None] | PathLike,
    beside: Path,
    column: str | None,
    blank: str | float | None,
) -> _Conditions:
    """The conditions that a file, a text or a list holds."""
    if isinstance(conditions, str | os.PathLike):
        path = file_named(conditions, beside)
        if path is None and _FILE_NAME.fullmatch(str(conditions)):
            path = existing(conditions, "conditions")
        if path is not None:
            return _from_file(path, column, blank)
        text = str(conditions).strip(" []")
        items = text.split(";" if ";" in text else ",")
        if len(items) == 1 and all(is_number(word) or is_missing(word) for word in text.split()):
            items = text.split()
    elif np.ndim(conditions) == 1:  # type: ignore[arg-type]
        items = [str(item) for item in conditions]
    else:
        items = []
    name_unused("the conditions are not in a file", column=column)
    return _Conditions(_typed(items, blank), dict(_UNNAMED))


def _from_file(path: Path, column: str | None, blank: str | float | None) -> _Conditions:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        source = SeriesFile.of(path)
        names = source.names()
        array = source.find(column or (names[0] if len(names) == 1 else "conditions"))
        if array.long_axes > 1:
            raise InputError(
                f"{path}: {array.name} has the shape {array.shape}. "
                f'Name one column of conditions, as in column="{array.name}[0]".'
            )
        items = [str(float(value)) for value in array.values().ravel()]
        return _Conditions(_typed(items, blank), {"name": array.last_name, "units": array.units})
    table = read_table(path)
    if len(table.cells) == 1 and not table.has_header:  # all on one line
        return _Conditions(_typed(table.cells[0].tolist(), blank), described_column(table, None))
    position = value_column(table, column, is_list=True)
    if position is None:
        raise InputError(f"{path} has no column of conditions. Add one, with a name.")
    timing = timing_columns(table, need_onset=False)
    durations = table.seconds(timing["duration"]) if "duration" in timing else None
    values = column_values(table, position, blank)
    name = table.names[position]
    is_bare = table.has_header and len(table.names) == 1 and values.dtype == object
    is_doubtful = is_bare and column is None and not _HEADER.match(name)
    labels = described_column(table, position)
    return _Conditions(values, labels, durations, name if is_doubtful else None)


def _typed(items: list[str], blank: str | float | None) -> np.ndarray:
    """Numbers with NaN for blank if all the items are numbers; else labels with None for blank."""
    items = [item.strip() for item in items]
    if not any(items):
        raise InputError('conditions is empty or no list. Give values as in "0,90,180", or a file.')
    blank_words = ("blank", str(blank).casefold())
    labels = [
        None if is_missing(item) or item.casefold() in blank_words else item for item in items
    ]
    if not all(label is None or is_number(label) for label in labels):
        return np.array(labels, object)
    values = np.array([float((label or "nan").replace(",", ".")) for label in labels])
    if blank is not None and is_number(str(blank)):
        values[values == float(str(blank).replace(",", "."))] = np.nan
    return values
