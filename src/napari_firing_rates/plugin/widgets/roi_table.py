"""The ROI manager's table: a row for each ROI, with its numbers from the latest results."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QModelIndex, QPersistentModelIndex, Qt
from qtpy.QtGui import QColor

from ...core.results import kind_of
from ...io.results.tables import with_unjudged_blank
from ...plots.activity import is_inactive, is_judged, p_in_digits, rounded
from ..viewer.state.result_state import ResultState
from ..viewer.state.rois import ACCEPTED, REJECTED, Roi
from ..viewer.state.workspace import Workspace

Index = QModelIndex | QPersistentModelIndex

_COLOURS = {ACCEPTED: "#4daf6a", REJECTED: "#e5534b"}
# What is worth a look: a result's variable, the value that is, and the word for it.
_FLAGS = (
    ("saturated", True, "saturated"),
    ("no_baseline", True, "no baseline"),
    ("noisy", True, "noisy"),
    ("silent", True, "silent"),
    ("converged", False, "no fit"),
    ("iscell", False, "not a cell in suite2p"),
)


class Row(NamedTuple):
    """One ROI, as the table shows it."""

    name: str | int
    plane: int
    score: float
    noise: float
    mean_rate: float
    mean_rate_lower: float
    mean_rate_upper: float
    event_rate: float
    active: str  # `YES`, `NO`, `NOT_JUDGED`, or empty if there was no test
    p_value: float
    verdict: str
    flags: str


YES = "yes"
NO = "no"
NOT_JUDGED = "?"
CHANGED = "changed since the run"
# The columns that only a result of spikes fills.
OF_SPIKES = ("mean_rate_lower", "mean_rate_upper", "event_rate", "active", "p_value")

HEADERS = {
    "Name": "The ROI's name in every layer, plot and file. Double-click to change it.",
    "Plane": "Counted from 0.",
    "Score": "How sure the finder was that this is a cell.",
    "Noise": "In % ΔF/F per √Hz. Up to 2 is good, and 8 is poor.",
    "Rate": "The mean rate, in the unit of the plot.",
    "From": "The lower of the 90% limits on the true mean rate, in spikes/s.",
    "To": "The upper of the 90% limits on the true mean rate, in spikes/s.",
    "Events": "Single spikes and bursts, in events/s.",
    "Active": "Whether its trace can be told from noise. A ? means that it could not be judged.",
    "p": "The chance that noise would look so much like transients.",
    "Verdict": "Yours. Every export carries it.",
    "Flags": "What may be wrong with it.",
}


class Firing(NamedTuple):
    """An ROI's numbers that belong together, and so all come from one result."""

    mean_rate: float = math.nan
    mean_rate_lower: float = math.nan
    mean_rate_upper: float = math.nan
    event_rate: float = math.nan
    active: str = ""
    p_value: float = math.nan


class Measured(NamedTuple):
    """What a result says of one ROI."""

    roi: Roi  # as it was analysed
    noise: float
    firing: Firing
    flags: list[str]


def _measured(outcome: ResultState) -> dict[int, Measured]:
    table = outcome.table
    missing = pd.Series(math.nan, table.index)
    flags: list[list[str]] = [[] for _ in outcome.rois]
    for name, value, word in _FLAGS:
        for position in np.flatnonzero(table.get(name, missing) == value):
            flags[position].append(word)
    for roi, own in zip(outcome.rois, flags, strict=True):
        if roi.number in outcome.blank:
            own.append("no rate")
    noise = table.get("noise_level", missing).tolist()
    rows = zip(outcome.rois, noise, _firing(outcome), flags, strict=True)
    return {row[0].number: Measured(*row) for row in rows}


def _firing(outcome: ResultState) -> list[Firing]:
    """For each of a result's ROIs. The p-value of tuning is another test's, and is not taken."""
    table = outcome.table.reindex(columns=Firing._fields)
    if kind_of(outcome.result) != "spikes":
        return [Firing(mean_rate) for mean_rate in table["mean_rate"].tolist()]
    table["active"] = ""
    if "active" in outcome.result:
        cases = [is_inactive(outcome.result), is_judged(outcome.result)]
        table["active"] = np.select(cases, [NO, YES], NOT_JUDGED)
    return [Firing(*row) for row in table.itertuples(index=False)]


class RoiTable(QAbstractTableModel):
    """The list of ROIs in use, in the order that the user has sorted it."""

    def __init__(self, workspace: Workspace, rename: Callable[[int, str], None]) -> None:
        super().__init__()
        self.workspace = workspace
        self.numbers: list[int] = []  # of each row's ROI
        self.rows: list[Row] = []
        self._rename = rename
        self._sorting: tuple[int, bool] | None = None  # the column, and whether it falls
        self._measured: dict[ResultState, dict[int, Measured]] = {}

    def reload(self) -> None:
        """Read the workspace again."""
        rois = self.workspace.rois
        outcomes = [own for own in self.workspace.outcomes if rois and own.roi_list is rois]
        self._measured = {own: self._measured.get(own) or _measured(own) for own in outcomes}
        rows = {roi.number: self._row(roi) for roi in rois or ()}
        numbers = list(rows)
        if self._sorting is not None:
            column, is_falling = self._sorting
            numbers.sort(key=lambda number: _sort_key(rows[number][column]), reverse=is_falling)
        if numbers == self.numbers and numbers:
            self.rows = [rows[number] for number in numbers]
            self.dataChanged.emit(self.index(0, 0), self.index(len(numbers) - 1, len(HEADERS) - 1))
            return
        self.beginResetModel()
        self.numbers = numbers
        self.rows = [rows[number] for number in numbers]
        self.endResetModel()

    def _row(self, roi: Roi) -> Row:
        """Each number comes from the last result in view that has it."""
        results = [own[roi.number] for own in self._measured.values() if roi.number in own][::-1]
        noise = next((own.noise for own in results if math.isfinite(own.noise)), math.nan)
        known = (own for own in results if math.isfinite(own.firing.mean_rate) or own.firing.active)
        measured = next(known, Measured(roi, math.nan, Firing(), []))
        flags = [flag for own in results for flag in own.flags]
        if any(own.roi.region is not roi.region for own in [*results[:1], measured]):
            flags.append(CHANGED)
        text = ", ".join(dict.fromkeys(flags))
        return Row(roi.name, roi.plane, roi.score, noise, *measured.firing, roi.verdict, text)

    def frame(self) -> pd.DataFrame:
        """The table, to save."""
        table = pd.DataFrame(self.rows, columns=Row._fields).rename(columns={"name": "roi"})
        return with_unjudged_blank(table.assign(active=table["active"] == YES))

    def is_empty(self, field: str) -> bool:
        """Whether no ROI has anything in a column."""
        return not any(_text(field, getattr(row, field)) for row in self.rows)

    def rowCount(self, parent: Index | None = None) -> int:
        """One for each ROI."""
        return len(self.rows)

    def columnCount(self, parent: Index | None = None) -> int:
        """One for each of `HEADERS`."""
        return len(HEADERS)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        """A column's title or tooltip."""
        if orientation != Qt.Orientation.Horizontal:
            return None
        title, tooltip = list(HEADERS.items())[section]
        if role == Qt.ItemDataRole.ToolTipRole:
            return tooltip
        return title if role == Qt.ItemDataRole.DisplayRole else None

    def data(self, index: Index, role: int = 0) -> str | QColor | None:
        """A cell's text, tooltip or colour."""
        if role in _TEXT_ROLES:
            return _text(Row._fields[index.column()], self.rows[index.row()][index.column()])
        if role == Qt.ItemDataRole.ToolTipRole and index.column() == Row._fields.index("flags"):
            return self.rows[index.row()].flags or None  # the column may be too narrow for them
        if role == _COLOUR_ROLE and index.column() == Row._fields.index("verdict"):
            colour = _COLOURS.get(self.rows[index.row()].verdict)
            return QColor(colour) if colour else None
        return None

    def flags(self, index: Index) -> Qt.ItemFlag:
        """Only names can be typed over."""
        return _SELECTABLE if index.column() else _EDITABLE

    def setData(self, index: Index, value: object, role: int = 0) -> bool:
        """Rename an ROI."""
        self._rename(self.numbers[index.row()], str(value))
        return True

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        """Sort by a column, now and after every change."""
        self._sorting = (column, order == Qt.SortOrder.DescendingOrder) if column >= 0 else None
        self.reload()


_TEXT_ROLES = (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole)
_COLOUR_ROLE = Qt.ItemDataRole.ForegroundRole
_SELECTABLE = Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
_EDITABLE = _SELECTABLE | Qt.ItemFlag.ItemIsEditable


def _text(field: str, value: str | float) -> str:
    """A value as its cell shows it."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    if field == "p_value":
        return p_in_digits(value)
    if field == "event_rate":  # A few events in an hour must not read as none.
        return rounded(value)
    return f"{value:.2f}"


def _sort_key(value: str | float) -> tuple[float, str]:
    """Unknown values first, then numbers by size, then text."""
    if isinstance(value, str):
        return (float(value), "") if value.isdecimal() else (math.inf, value.casefold())
    return (-math.inf if math.isnan(value) else value, "")
