"""The widget for going through a recording's ROIs: sorting, judging, naming and mending them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import widgets
from napari import Viewer
from qtpy.QtCore import QEvent, QItemSelection, QItemSelectionModel, Qt
from qtpy.QtGui import QKeyEvent, QKeySequence
from qtpy.QtWidgets import QDockWidget, QGridLayout, QTableView, QWidget

import napari_firing_rates as fr

from ...core.errors import InputError, counted, listed
from ...io.atomic import replacing
from ...io.results.tables import write_table
from ...workflow.saving import check_output
from ..viewer.dialogs import ask_to_save, main_window
from ..viewer.jobs import Job
from ..viewer.state.result_state import ResultState
from ..viewer.state.rois import ACCEPTED, REJECTED, Roi, RoiList
from ..viewer.waiting import soon
from .close_up import CloseUp
from .controls import Rows, button, menu, refill, row, set_quietly
from .inputs import Inputs
from .panel import Panel
from .preparing import SUMMARY_IMAGES, summary_work
from .roi_table import CHANGED, HEADERS, NO, OF_SPIKES, RoiTable, Row

# The columns as they stand, with their widths in screen pixels. A narrow dock shows those up to the
# flags, by which an ROI is judged.
_COLUMNS = {
    "name": 44,
    "plane": 40,
    "mean_rate": 38,
    "mean_rate_lower": 38,
    "mean_rate_upper": 38,
    "active": 42,
    "verdict": 68,
    "flags": 64,
    "event_rate": 50,
    "p_value": 52,
    "noise": 42,
    "score": 42,
}
_ROW_HEIGHT = 20
_MODIFIERS = {
    "Ctrl": Qt.KeyboardModifier.ControlModifier,
    "Shift": Qt.KeyboardModifier.ShiftModifier,
}
_REJECT_INACTIVE = "Reject every ROI that cannot be told from noise, unless you have accepted it."
_BACKDROPS = [("Movie", None), *((name.capitalize(), name) for name in SUMMARY_IMAGES)]


class KeyedTable(QTableView):
    """A table in which single keys act on the selected rows."""

    def __init__(self) -> None:
        super().__init__()
        self.keys: dict[str, Callable[[], object]] = {}

    def _action(self, event: QKeyEvent) -> Callable[[], object] | None:
        held = [name for name, key in _MODIFIERS.items() if event.modifiers() & key]
        return self.keys.get("+".join([*held, QKeySequence(event.key()).toString()]))

    def event(self, event: QEvent) -> bool:
        """Claim `keys` before napari takes them for its own shortcuts."""
        is_offer = event.type() == QEvent.Type.ShortcutOverride
        if is_offer and isinstance(event, QKeyEvent) and self._action(event):
            event.accept()
            return True
        return super().event(event)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        """Act on one of `keys`. The arrows step through the rows as usual."""
        if action := self._action(event):
            action()
        else:
            super().keyPressEvent(event)


class RoiManager(Panel):
    """A table of the ROIs in use, with a close-up of the selected one."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs = Inputs(self, cells=True)
        self.model = RoiTable(self._workspace, self.rename)
        self.table = self._make_table()
        self.close_up = CloseUp(self._workspace)
        self.backdrop = menu("An image in which cells are easier to see and to draw.", _BACKDROPS)
        self.names = widgets.CheckBox(text="Names", tooltip="Show every ROI's name on the image.")
        self.backdrop.changed.connect(lambda name: self.attempt(lambda: self.draw_over(name)))
        self.names.changed.connect(self._show_names)
        self.edit_buttons: dict[str, widgets.PushButton] = {}
        self._is_selecting = False
        self._scanned: RoiList | None = None
        looks = Rows()
        looks.add("Draw over", row(self.backdrop, self.names))
        save = self.action(
            "Save ROIs…", "As ImageJ's RoiSet.zip, or this table.", self._ask_to_save
        )
        parts = [self.inputs.recording_rows, self.inputs.roi_rows, looks, self.table]
        self.lay_out(
            [*parts, row(self.close_up, self._make_buttons())],
            {"Finding cells": self.inputs.finder_parts},
            [save, self.save_button(), self.cancel_button],
            [self.table_button("rois"), self.table_button("events")],
            stretched=self.table,
        )
        soon(self.native, self._claim_height)
        self.listen(self._workspace.outcomes_changed, self.refresh)
        self.listen(self._workspace.selection_changed, self._show_selection)

    def _claim_height(self) -> None:
        """While the table is on top, it reaches down beside the plot."""
        dock = self.native.parent()
        window = main_window(self._scene.viewer)

        def share_corner(is_on_top: bool) -> None:
            areas = Qt.DockWidgetArea
            area = areas.RightDockWidgetArea if is_on_top else areas.BottomDockWidgetArea
            window.setCorner(Qt.Corner.BottomRightCorner, area)
            if (layout := window.layout()) is not None:
                layout.invalidate()

        if isinstance(dock, QDockWidget):
            dock.visibilityChanged.connect(share_corner)
            share_corner(True)

    def _make_table(self) -> KeyedTable:
        table = KeyedTable()
        table.setModel(self.model)
        table.setToolTip("Click a heading to sort. Step with the arrows, and judge with A and R.")
        table.setStyleSheet("QHeaderView::section { padding: 1px }")
        table.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        table.setEditTriggers(QTableView.EditTrigger.DoubleClicked)
        table.setMinimumHeight(6 * _ROW_HEIGHT)
        table.setWordWrap(False)
        table.setHorizontalScrollMode(QTableView.ScrollMode.ScrollPerPixel)
        table.verticalHeader().hide()
        table.verticalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        table.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        header = table.horizontalHeader()
        header.setHighlightSections(False)
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        table.setSortingEnabled(True)
        for place, (field, width) in enumerate(_COLUMNS.items()):
            column = Row._fields.index(field)
            header.moveSection(header.visualIndex(column), place)
            table.setColumnWidth(column, width)
        table.selectionModel().selectionChanged.connect(self._on_rows)
        self.model.modelReset.connect(self._show_selection)
        return table

    def _make_buttons(self) -> QWidget:
        edits: list[tuple[str, str, str, Callable[[], None]]] = [
            ("Accept", "A", "Accept, and go on.", lambda: self.judge(ACCEPTED)),
            ("Reject", "R", "Reject, and go on.", lambda: self.judge(REJECTED)),
            ("Undecided", "U", "Take the verdict back.", lambda: self.judge("")),
            ("Rename", "F2", "Type a name.", self._begin_renaming),
            ("Merge", "M", "Make the selected ROIs one.", self.merge),
            ("Delete", "Del", "Delete the selected ROIs.", self.delete),
            ("Undo", "Ctrl+Z", "Take back the last change.", lambda: self._rois().undo()),
            ("Redo", "Ctrl+Shift+Z", "Make that change again.", lambda: self._rois().redo()),
            ("Reject inactive", "I", _REJECT_INACTIVE, self.reject_inactive),
        ]
        box = QWidget()
        grid = QGridLayout(box)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for place, (text, key, tooltip, edit) in enumerate(edits):
            self.table.keys[key] = lambda edit=edit: self._edit(edit)  # type: ignore[misc]
            self.edit_buttons[text] = button(text, f"{tooltip} Key: {key}", self.table.keys[key])
            self.edit_buttons[text].native.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            grid.addWidget(self.edit_buttons[text].native, *divmod(place, 2))
        grid.addWidget(self.edit_buttons["Reject inactive"].native, grid.rowCount() - 1, 0, 1, 2)
        return box

    # Showing the workspace

    def refresh(self) -> None:
        """Show the ROIs in use."""
        recording = self._workspace.recording
        self.inputs.refresh()
        self.model.reload()
        is_volume = recording is not None and recording.is_volume
        self.table.setColumnHidden(list(HEADERS).index("Plane"), not is_volume)
        for field in OF_SPIKES:
            self.table.setColumnHidden(Row._fields.index(field), self.model.is_empty(field))
        set_quietly(self.names, self._workspace.show_names)
        self._show_backdrop()
        self._show_selection()
        if self._workspace.rois is not self._scanned:
            soon(self.native, self._scan)

    def _scan(self) -> None:
        """Read a list whose layer is too large to be read as it changes."""
        rois = self._workspace.rois
        if rois is not self._scanned and not self.busy:
            self._scanned = rois
            if rois is not None and (work := self._scene.rois.refresher(rois)):
                self.start(work, lambda _: "")

    def _show_selection(self) -> None:
        self.close_up.update()
        rows = {number: place for place, number in enumerate(self.model.numbers)}
        wanted = [rows[number] for number in self._workspace.selection if number in rows]
        if set(wanted) == set(self._selected_rows()):
            return
        selection = QItemSelection()
        for place in wanted:
            selection.select(self.model.index(place, 0), self.model.index(place, len(HEADERS) - 1))
        flags = QItemSelectionModel.SelectionFlag
        self._is_selecting = True
        self.table.selectionModel().select(selection, flags.ClearAndSelect)
        for place in wanted[:1]:
            self.table.selectionModel().setCurrentIndex(self.model.index(place, 0), flags.NoUpdate)
        self._is_selecting = False

    def _selected_rows(self) -> list[int]:
        spans: Any = self.table.selectionModel().selection()  # its stub cannot be iterated over
        return [place for span in spans for place in range(span.top(), span.bottom() + 1)]

    def _on_rows(self) -> None:
        if not self._is_selecting:
            numbers = dict.fromkeys(self.model.numbers[place] for place in self._selected_rows())
            self._workspace.select_rois(list(numbers))

    def _show_names(self, shown: bool) -> None:
        self._workspace.show_names = shown
        self._workspace.change_view()

    # Editing

    def _edit(self, edit: Callable[[], None]) -> None:
        self.say("")
        self.table.setFocus()
        self.attempt(edit)

    def _rois(self) -> RoiList:
        if self._workspace.rois is None:
            raise InputError('There are no ROIs. Press "Find cells", "Draw" or "Load…".')
        return self._workspace.rois

    def _selected(self) -> list[int]:
        numbers = [roi.number for roi in self._workspace.selected_rois]
        if not numbers:
            raise InputError("No ROI is selected. Click one in the table or the image.")
        return numbers

    def _next(self, numbers: list[int]) -> list[int]:
        """The ROI under the last of these in the table, as it is sorted now."""
        last = max(map(self.model.numbers.index, numbers))
        return self.model.numbers[last + 1 : last + 2]

    def judge(self, verdict: str) -> None:
        """Give the selected ROIs a verdict, and go on to the next."""
        numbers = self._selected()
        following = self._next(numbers)
        self._rois().judge(numbers, verdict)
        if following and verdict:
            self._workspace.select_rois(following)

    def reject_inactive(self) -> None:
        """Reject the ROIs that the table calls inactive, as one step that can be undone.

        An ROI is spared if the user has accepted it, or if the test was of an earlier outline.
        """
        rois = self._rois()
        if self.model.is_empty("active"):
            raise InputError('No ROI has been tested for activity. Press "Run" in Spike rates.')
        rows = zip(self.model.numbers, self.model.rows, strict=True)
        inactive = {number: own for number, own in rows if own.active == NO}
        standing = {number: own for number, own in inactive.items() if own.verdict != REJECTED}
        spared = [
            number
            for number, own in standing.items()
            if own.verdict == ACCEPTED or CHANGED in own.flags
        ]
        chosen = [number for number in standing if number not in spared]
        rois.judge(chosen, REJECTED)
        text = "No inactive ROI is left to reject."
        if chosen:
            text = f"Rejected {counted(len(chosen), 'inactive ROI')}. Undo takes that back."
        if spared:
            names = listed(f"ROI {standing[number].name}" for number in spared)
            text += f" These stay, since you accepted or changed them: {names}."
        self.say(text)

    def delete(self) -> None:
        """Delete the selected ROIs, and go on to the next."""
        numbers = self._selected()
        following = self._next(numbers)
        self._rois().delete(numbers)
        self._workspace.select_rois(following)

    def merge(self) -> None:
        """Make the selected ROIs one, under the name of the first."""
        numbers = self._selected()
        self._rois().merge(numbers)
        self._workspace.select_rois(numbers[:1])

    def _begin_renaming(self) -> None:
        self.table.edit(self.model.index(self.model.numbers.index(self._selected()[0]), 0))

    def rename(self, number: int, name: str) -> None:
        """Give an ROI a name, which its results and settings take too."""
        if name != str(self._rois()[number].name):
            self.attempt(lambda: self._rois().rename(number, name))

    # The image to draw over

    def _summary(self) -> ResultState | None:
        """The summary images of what is in view, if they have been made."""
        for outcome in reversed(self._workspace.outcomes):
            is_here = outcome.recording is self._workspace.recording and outcome.is_in_view
            if is_here and outcome.backdrop and set(SUMMARY_IMAGES) <= set(outcome.result):
                return outcome
        return None

    def _show_backdrop(self) -> None:
        summary = self._summary()
        shown = None
        self.close_up.backdrop = None
        if summary is not None:
            for layer in self._scene.results.layers_of(summary):
                sheet = self._scene.results.shown[layer].sheet
                if layer.visible:
                    shown = list(summary.result)[summary.sheets.index(sheet)]
        if summary is not None and shown is not None:
            image = summary.result[shown].isel(plane=summary.recording.plane, missing_dims="ignore")
            self.close_up.backdrop = np.asarray(image)
        refill(self.backdrop, _BACKDROPS, shown)

    def draw_over(self, name: str | None) -> None:
        """Show one of the summary images under the ROIs, or for None the movie."""
        in_view = self._workspace.outcome

        def show(summary: ResultState) -> str:
            for layer in self._scene.results.layers_of(summary):
                place = summary.sheets.index(self._scene.results.shown[layer].sheet)
                self._scene.layers.show(layer, list(summary.result)[place] == name)
            if in_view in self._workspace.outcomes and in_view is not self._workspace.outcome:
                self._workspace.show(in_view)
            self.refresh()
            return ""

        if summary := self._summary():
            show(summary)
        elif name is not None:
            self.produce(summary_work(self._workspace.required_recording()), show)

    # Saving

    def _ask_to_save(self) -> None:
        self._rois()
        if path := ask_to_save(self.native, "RoiSet", (".zip", ".csv")):
            self.save_rois(path)

    def save_rois(self, path: Path) -> None:
        """Save the table as CSV, or the outlines of the planes in use for ImageJ."""
        roi_list = self._rois()
        recording = self._workspace.required_recording()
        check_output(path, recording.paths, overwrite=True, suffixes=(".zip", ".csv"))
        if path.suffix.lower() == ".csv":
            with replacing(path, overwrite=True) as draft:
                write_table(self.model.frame(), draft, last=OF_SPIKES)
            self.say(f"Saved {path}.")
            return
        regions = self.inputs.regions(None if recording.all_planes else recording.plane)

        def work(job: Job) -> list[Roi]:
            captured = regions(job)
            fr.write_rois(captured.roiset, path, overwrite=True)
            return captured.rois

        def done(rois: list[Roi]) -> str:
            roi_list.mark_saved(roi for roi in rois if not roi.verdict)
            if any(roi.verdict for roi in rois):
                return (
                    f"Saved {path}. It has no room for verdicts: the table and results keep them."
                )
            return f"Saved {path}."

        self.start(work, done)
