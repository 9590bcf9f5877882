"""The ROI manager's table: a row for each ROI, with its numbers from the latest results."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QModelIndex, QPersistentModelIndex, Qt
from qtpy.QtGui import QColor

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
    verdict: str
    flags: str


HEADERS = {
    "Name": "The ROI's name in every layer, plot and file. Double-click to change it.",
    "Plane": "Counted from 0.",
    "Score": "How sure the finder was that this is a cell.",
    "Noise": "In % ΔF/F per √Hz. Up to 2 is good, and 8 is poor.",
    "Rate": "The mean rate, in the unit of the plot.",
    "Verdict": "Yours. Every export carries it.",
    "Flags": "What may be wrong with it.",
}


class Measured(NamedTuple):
    """What a result says of one ROI."""

    roi: Roi  # as it was analysed
    noise: float
    mean_rate: float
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
    numbers = (table.get(name, missing).tolist() for name in ("noise_level", "mean_rate"))
    rows = zip(outcome.rois, *numbers, flags, strict=True)
    return {row[0].number: Measured(*row) for row in rows}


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
        rate = next((own.mean_rate for own in results if math.isfinite(own.mean_rate)), math.nan)
        flags = [flag for own in results for flag in own.flags]
        if results and results[0].roi.region is not roi.region:
            flags.append("changed since the run")
        text = ", ".join(dict.fromkeys(flags))
        return Row(roi.name, roi.plane, roi.score, noise, rate, roi.verdict, text)

    def frame(self) -> pd.DataFrame:
        """The table, to save."""
        return pd.DataFrame(self.rows, columns=Row._fields).rename(columns={"name": "roi"})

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
        """A cell's text or colour."""
        if role in _TEXT_ROLES:
            value = self.rows[index.row()][index.column()]
            if isinstance(value, float):
                return "" if math.isnan(value) else f"{value:.2f}"
            return str(value)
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


def _sort_key(value: str | float) -> tuple[float, str]:
    """Unknown values first, then numbers by size, then text."""
    if isinstance(value, str):
        return (float(value), "") if value.isdecimal() else (math.inf, value.casefold())
    return (-math.inf if math.isnan(value) else value, "")
