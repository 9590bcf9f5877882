"""`read_stimulus`: a stimulus log as values that the designs take."""

import re

import numpy as np
import pandas as pd

from ...core.errors import InputError, count, listed
from ...core.feedback import warn
from ...core.units import Count
from ..files import PathLike, existing, name_unused
from .names import SECONDS_PER_UNIT, is_missing, is_number, is_remark_name, plain
from .table import Table, read_table
from .workbook import is_workbook

_IN_SECONDS = r"(time)?(s|secs?|seconds)?"
_TIMING_NAMES = {
    "onset": re.compile(rf"(stim(ulus)?|trial)?(onsets?|start){_IN_SECONDS}"),
    "duration": re.compile(rf"(stim(ulus)?|trial)?durations?{_IN_SECONDS}"),
}


def read_stimulus(
    path: PathLike,
    *,
    column: str | None = None,
    blank: str | float | None = None,
    bins: Count | None = None,
    frames: Count | None = None,
    sheet: str | None = None,
) -> np.ndarray | pd.DataFrame:
    """Read a stimulus from a text table or an Excel workbook.

    Parameters
    ----------
    path
        A table with a row per frame, or with a row per presentation and a column ``onset`` (and
        usually ``duration``). Times are in seconds, unless the table states another unit.
    column
        The column of values, if there is more than one.
    blank
        The value that means "no stimulus", besides an empty cell.
    bins
        Cut a continuous value, such as running speed, into this many bins of equal width, each
        named by its centre.
    frames
        The recording's length. It decides whether empty lines are frames without a stimulus.
    sheet
        The sheet of a workbook, if it is not the first.

    Returns
    -------
    numpy.ndarray or pandas.DataFrame
        A value per frame, with NaN or None for blank; or a table of ``onset``, ``duration`` and
        ``value``, as far as the file has them. Its ``attrs`` hold the values' ``name`` and
        ``units``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> lines = ["onset (ms),duration (ms),angle (deg)", "2000,500,90", "5000,500,225"]
    >>> _ = (folder / "log.csv").write_text("\\n".join(lines))
    >>> stimulus = fr.read_stimulus(folder / "log.csv")
    >>> stimulus
       onset  duration  value
    0    2.0       0.5   90.0
    1    5.0       0.5  225.0
    >>> stimulus.attrs
    {'name': 'angle', 'units': 'deg'}
    """
    path = existing(path)
    table = read_table(path, sheet)
    if not is_workbook(path):
        name_unused(f"{path.name} is not a workbook", sheet=sheet)
    timing = timing_columns(table)
    # Onsets alone are of use, as the starts of trials, whatever else the table holds.
    position = value_column(table, column, required=list(timing) != ["onset"])
    if timing:
        events = pd.DataFrame({role: table.seconds(i) for role, i in timing.items()})
        events.attrs = described_column(table, position)
        if position is None:
            name_unused(f"{path.name} has no one column of values", blank=blank, bins=bins)
        else:
            events["value"] = column_values(table, position, blank, bins)
        return events
    if position is None:
        raise InputError(f"{path} has no named column. Give it a header.")
    values = column_values(table, position, blank, bins)
    return values if frames is None else _per_frame(table, values, count("frames", frames))


def timing_columns(table: Table, *, need_onset: bool = True) -> dict[str, int]:
    """Where ``onset`` and ``duration`` stand. Empty for a table with a row per frame."""
    found: dict[str, int] = {}
    for role, pattern in _TIMING_NAMES.items():
        named = [i for i in range(len(table.names)) if pattern.fullmatch(plain(table.bare_name(i)))]
        # Beside "onset (s)", "onset (frame)" is just another column.
        in_time = [i for i in named if (table.unit(i).casefold() or "s") in SECONDS_PER_UNIT]
        if named:
            found[role] = (in_time or named)[-1]
    return found if "onset" in found or not need_onset else {}


def value_column(
    table: Table, column: str | None, *, required: bool = True, is_list: bool = False
) -> int | None:
    """The column that is named, or else the only one that is neither a time nor remarks."""
    if column is not None and table.find(column) not in timing_columns(table).values():
        return table.find(column)
    positions = _value_positions(table, is_list=is_list)
    if len(positions) > 1 and required:
        raise InputError(
            f"{table.path} has several columns: {listed(table.names[i] for i in positions)}. "
            'Name one with column= or --column, or choose a "Column".'
        )
    return positions[0] if len(positions) == 1 else None


def _value_positions(table: Table, *, is_list: bool = False) -> list[int]:
    """The columns that may hold the values. A list of conditions has durations but no onsets."""
    timing = timing_columns(table).values()
    named = [i for i, name in enumerate(table.names) if name and i not in timing]
    positions = [i for i in named if not is_remark_name(table.names[i])]
    filled = {i: np.mean(table.cells[:, i] != "") for i in named}
    if not timing and len(positions) > 1 and is_list:
        durations = timing_columns(table, need_onset=False).values()
        positions = [i for i in positions if i not in durations]
    if timing and any(filled[i] == 1 for i in positions):
        # Under any name, words beside only a few of the presentations are remarks.
        positions = [i for i in positions if filled[i] >= 0.5 or table.is_numeric(i)]
    # A lone column named "note" that has a value in most rows is the stimulus, such as a tone.
    return positions or [i for i in named if filled[i] > 0.5 or not timing]


def described_column(table: Table, position: int | None) -> dict[str, str]:
    """The ``name`` and ``units`` of a column of values, for the labels of plots."""
    if position is None or not table.has_header:
        return {"name": "", "units": ""}
    return {"name": table.bare_name(position), "units": table.unit(position)}


def column_values(
    table: Table, column: int, blank: str | float | None, bins: int | None = None
) -> np.ndarray:
    """A column as numbers with NaN for blank, or else as labels with None for blank."""
    cells = table.cells[:, column]
    blank_words = {"blank", str(blank).strip().casefold()}
    cells[[cell.casefold() in blank_words for cell in cells]] = ""
    if bins is None and not table.is_numeric(column):
        labels = np.array([None if is_missing(cell) else cell for cell in cells], object)
        _doubt_labels(table, column, set(labels) - {None})
        return labels
    values = table.numbers(column)
    if blank is not None and is_number(str(blank)):
        values[values == float(str(blank).replace(",", "."))] = np.nan
    return values if bins is None else binned(values, bins, str(table.path))


def _doubt_labels(table: Table, column: int, labels: set[str]) -> None:
    """Warn of labels that look like typing errors."""
    where = f"{table.path}, column {table.names[column]!r},"
    if any(map(is_number, labels)):
        words = sorted(label for label in labels if not is_number(label))
        warn(f"{where} mixes numbers with {listed(map(repr, words))}; each is its own condition.")
    spellings = pd.Series(sorted(labels), dtype=str)
    alike = spellings[spellings.map(plain).str.rstrip(".").duplicated(keep=False)]
    if alike.size:
        warn(
            f"{where} has labels that differ only in case, spacing or a full stop, kept apart: "
            f"{listed(alike)}."
        )


def binned(values: np.ndarray, bins: int, source: str) -> np.ndarray:
    """Each value as the centre of its bin, of so many between the lowest and the highest."""
    bins = count("bins", bins)
    known = np.isfinite(values)
    if not known.any() or np.ptp(values[known]) == 0:
        raise InputError(f"{source}: the column never changes. Choose another, or use no bins.")
    edges = np.linspace(values[known].min(), values[known].max(), bins + 1)
    width = edges[1] - edges[0]
    decimals = 2 - int(np.floor(np.log10(width)))  # three digits of the width
    centres = np.round((edges[:-1] + edges[1:]) / 2, decimals)
    return np.where(known, centres[np.digitize(values, edges[1:-1])], np.nan)


def _per_frame(table: Table, values: np.ndarray, frames: int) -> np.ndarray:
    """One value for each frame. Empty lines are blank frames if that gives the right number."""
    if len(values) == frames:
        return values
    lines = table.last_line - table.first_line + 1
    if lines == frames:
        spread = np.full(frames, np.nan if values.dtype == float else None, values.dtype)
        spread[table.lines - table.first_line] = values
        return spread
    empty = f" and {lines - len(values)} empty lines" if lines > len(values) else ""
    raise InputError(
        f"{table.path} has {len(values)} rows{empty}, but the recording has {frames} frames. "
        "Give one row per frame, or columns onset, duration and value."
    )
