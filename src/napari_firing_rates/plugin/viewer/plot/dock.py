"""The dock that plots the result in view, and its controls."""

import typing
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDockWidget,
    QHBoxLayout,
    QLabel,
    QMenu,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

import napari_firing_rates as fr

from ....core.errors import InputError
from ....core.feedback import recording_warnings
from ....io.atomic import replacing
from ....plots.events import events_of
from ....plots.view import Order, literal
from ....workflow.kinds import FIGURE_SUFFIXES
from ....workflow.saving import check_output
from ..dialogs import ask_for_files, ask_to_save, main_window
from ..layers.scene import Scene
from ..state.result_state import ResultState
from .canvas import PlotCanvas, plottable

TITLE = "Firing-rate plots"
_HEIGHT = 270  # screen pixels
_TALLEST_STRIP = 5  # inches. A taller figure is a page, and gets a window of its own.
_PAGE_DOTS_PER_INCH = 72
_DOTS_PER_INCH = 200


class PlotDock(QWidget):
    """The plot, under its controls and a caption. Closing it only takes it out of the window."""

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self.scene = scene
        self.workspace = scene.workspace
        self.canvas = PlotCanvas(scene)
        self.results = _narrow_menu("The result to plot, and to save.", 26)
        self.picker = _narrow_menu("The ROI to plot. Or click one; with Shift, to overlay it.", 8)
        self.keep = QCheckBox("Keep")
        self.keep.setToolTip("Let the next run add a result, and not replace this.")
        self.caption = QLabel(textFormat=Qt.TextFormat.PlainText, wordWrap=True)
        self.caption.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.menu = QMenu(self)
        self._listed: list[ResultState] = []
        self._names: list[str] = []
        self._floats_a_page = False
        options = QPushButton("View")
        options.setToolTip("Compare, shade, align, sort and zoom.")
        options.setMenu(self.menu)
        save = QPushButton("Save plot…")
        save.setToolTip("Save these plots as PNG, SVG or PDF.")
        header = QHBoxLayout()
        header.addWidget(self.results, 1)
        for part in (self.keep, self.picker, options, save):
            header.addWidget(part)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 0)
        layout.setSpacing(2)
        layout.addLayout(header)
        layout.addWidget(self.caption)
        layout.addWidget(self.canvas, 1)
        self.results.activated.connect(lambda row: self.workspace.show(self._listed[row]))
        self.picker.activated.connect(lambda position: self.workspace.select(position))
        self.keep.clicked.connect(self._on_keep)
        self.menu.aboutToShow.connect(self.fill_menu)
        save.clicked.connect(self._ask_and_save)

    def bring_up(self) -> None:
        """Put the dock in the window, again if it was closed or hidden."""
        window = main_window(self.scene.viewer)
        if not isinstance(self.parent(), QDockWidget):
            dock = self.scene.viewer.window.add_dock_widget(self, name=TITLE, area="bottom")
            # The layer list keeps its full height, which it needs on a laptop's screen.
            window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
            window.resizeDocks([dock], [_HEIGHT], Qt.Orientation.Vertical)
            self._floats_a_page = False
        self.show()
        if holder := self.parentWidget():
            holder.show()
        self.follow()

    def follow(self) -> None:
        """Show what the workspace plots now."""
        outcome = self.workspace.outcome
        self._listed = sorted(self.workspace.outcomes, key=lambda own: own.title)
        self.results.clear()
        self.results.addItems([own.title for own in self._listed])
        self.results.setCurrentIndex(self._listed.index(outcome) if outcome in self._listed else -1)
        self.keep.setEnabled(outcome is not None)
        self.keep.setChecked(outcome is not None and outcome.kept > 0)
        self._list_rois()
        self.caption.setText(self._caption())
        self.caption.setToolTip(self.caption.text())
        self._float_if_page()
        self.canvas.request()

    def _list_rois(self) -> None:
        plotted = self.workspace.plotted
        has_rois = (
            plotted is not None and plotted.has_traces and plotted is not self.workspace.trace
        )
        names = (
            [f"ROI {name}" for name in plotted.result["roi"].values] if plotted and has_rois else []
        )
        if names != self._names:
            self._names = names
            self.picker.clear()
            self.picker.addItems(names)
        self.picker.setCurrentIndex(self.workspace.view.roi)
        self.picker.setVisible(has_rois)

    def _caption(self) -> str:
        plotted = self.workspace.plotted
        if plotted is None:
            return "There is no result of what is in view."
        if plotted.is_rate_movie:
            return "With the Wide-field widget open, click a pixel to plot it."
        parts = [plotted.place]
        position = 0
        if plotted is self.workspace.trace:
            parts.append(plotted.job)
        elif plotted.has_traces:
            position = self.workspace.view.roi
            parts.append(self._names[position])
            if plotted.rois and plotted.plane is None and plotted.recording.is_volume:
                parts.insert(1, f"plane {plotted.rois[position].plane}")
            if "verdict" in plotted.result.coords:
                parts.append(plotted.result["verdict"].values[position])
            selected = self.workspace.selected_rois[:1]
            if selected and plotted.roi_list and selected[0].number not in plotted.labels:
                parts.insert(0, f"ROI {selected[0].name} is not analysed yet. Plotted:")
        numbers = plotted.kind.numbers(plotted.result, position)
        unbroken = [text.replace(" ", "\N{NO-BREAK SPACE}") for text in numbers]  # when it wraps
        return "  ·  ".join(filter(None, [*parts, *unbroken]))

    def _float_if_page(self) -> None:
        plotted = self.workspace.plotted
        dock = self.parent()
        is_page = plotted is not None and plotted.kind.page[1] > _TALLEST_STRIP
        if isinstance(dock, QDockWidget) and is_page != self._floats_a_page:
            self._floats_a_page = is_page
            dock.setFloating(is_page)
            if plotted is not None and is_page:
                window = main_window(self.scene.viewer).geometry()
                width, height = (round(_PAGE_DOTS_PER_INCH * side) for side in plotted.kind.page)
                size = (min(width, window.width() - 380), min(height + 60, window.height() - 40))
                dock.setGeometry(window.x() + 20, window.y() + 30, *size)

    def _on_keep(self, kept: bool) -> None:
        if self.workspace.outcome is not None:
            self.workspace.keep(self.workspace.outcome, kept)

    def fill_menu(self) -> None:
        """List the ways to look at the plotted result."""
        self.menu.clear()
        plotted = self.workspace.plotted
        view = self.workspace.view
        if plotted is None:
            return
        compare = self.menu.addMenu("Compare with")
        for other in self._listed:
            if other is not plotted and other.has_traces:
                is_on = other in self.workspace.compared
                _item(compare, other.title, is_on, partial(self._compare, other))
        compare.setEnabled(not compare.isEmpty())
        has_events = events_of(plotted.result, self.canvas.current_view()) is not None
        switches = {
            "shade": ("Shade the stimulus", has_events),
            "raster": ("Raster at each stimulus", has_events),
            "raw": ("Raw trace and what was removed", "raw" in plotted.result.coords),
        }
        for name, (text, is_possible) in switches.items():
            change = {name: not getattr(view, name)}
            self._view_item(self.menu, text, getattr(view, name), change, enabled=is_possible)
        self.menu.addAction("Choose a stimulus…", self._ask_for_events)
        order = self.menu.addMenu("Sort the heat map")
        for name in typing.get_args(Order):
            self._view_item(order, name.capitalize(), view.order == name, {"order": name})
        self.menu.addAction("Show all the time", lambda: self.workspace.change_view(span=None))

    def _view_item(
        self,
        menu: QMenu,
        text: str,
        on: bool,
        change: Mapping[str, object],
        *,
        enabled: bool = True,
    ) -> None:
        _item(menu, text, on, lambda: self.workspace.change_view(**change), enabled=enabled)

    def _compare(self, other: ResultState) -> None:
        compared = self.workspace.compared
        rest = [own for own in compared if own is not other]
        self.workspace.compared = rest if other in compared else [*rest, other]
        self.workspace.change_view()

    def _ask_for_events(self) -> None:
        for path in ask_for_files(self, "A table with onsets")[:1]:
            self.load_events(Path(path))

    def load_events(self, path: Path) -> None:
        """Shade the stimulus of a table in the plots of the recording in use."""
        try:
            with recording_warnings() as warnings:
                events = fr.read_stimulus(path)
            if "onset" not in getattr(events, "columns", ()):
                raise InputError(f"{path} has no onsets. Choose a table with a column of them.")
            self.workspace.required_recording().events = events
        except InputError as error:
            self.caption.setText(str(error))
            return
        self.workspace.change_view(shade=True)
        if warnings:
            self.caption.setText(warnings[0])

    def _ask_and_save(self) -> None:
        if path := ask_to_save(self, "plot", FIGURE_SUFFIXES):
            self.save(path)

    def save(self, path: Path) -> None:
        """Save what is plotted, on white and at the size of a page."""
        plotted = plottable(self.workspace.plotted)
        if plotted is None:
            return
        figure = Figure(figsize=plotted.kind.page, layout="constrained")
        figure.suptitle(literal(self._caption()), wrap=True)
        plotted.kind.draw(figure, plotted.result, self.canvas.current_view())
        try:
            inputs = plotted.result.attrs.get("inputs", [])
            check_output(path, inputs, overwrite=True, suffixes=FIGURE_SUFFIXES)
            with replacing(path, overwrite=True) as draft:
                figure.savefig(draft, dpi=_DOTS_PER_INCH)
        except InputError as error:
            self.caption.setText(str(error))


def _narrow_menu(tooltip: str, characters: int) -> QComboBox:
    box = QComboBox(minimumContentsLength=characters)
    box.setToolTip(tooltip)
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    return box


def _item(
    menu: QMenu, text: str, on: bool, action: Callable[[], None], *, enabled: bool = True
) -> None:
    item = menu.addAction(text.replace("&", "&&"))
    item.setCheckable(True)
    item.setChecked(on)
    item.setEnabled(enabled)
    item.triggered.connect(lambda: action())
