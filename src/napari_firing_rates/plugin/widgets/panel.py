"""What every widget has: a scrolling form above buttons, progress and a message.

A widget is a view of the workspace. It shows the state in `refresh`, and changes it by the
workspace's methods. Slow work goes through `start`, or through `produce` if it ends in a result.
"""

from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

from magicgui import widgets
from napari import Viewer
from napari.utils.events import EventEmitter
from psygnal import SignalInstance
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QFrame,
    QLabel,
    QMainWindow,
    QProgressBar,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

import napari_firing_rates as fr

from ...core.errors import InputError
from ...workflow.options import Option
from ...workflow.tabulation import Rows, check_rows
from ..viewer.dialogs import ask_to_save, main_window
from ..viewer.jobs import CANCELLED, Job
from ..viewer.show import scene_of
from ..viewer.state.result_state import ResultState
from ..viewer.waiting import soon
from ..viewer.window.additions import listen
from .controls import Section, button, row
from .forms import OptionForm
from .words import in_window_words

_WIDTH = 335  # screen pixels
_ERROR_COLOUR = "#e5534b"
_WARNING_COLOUR = "#c9820e"
_TABLE_BUTTONS = {  # for each kind of row: the text and the tooltip
    "rois": ("Save table…", "Save the result in view as a table with a row for each ROI."),
    "events": ("Save events…", "Save the onset, duration and expected spikes of every event."),
}


class Panel(widgets.Container):
    """The base of the dock widgets. The control of an option is the attribute of its name."""

    def __init__(self, viewer: Viewer) -> None:
        self._forms: list[OptionForm] = []
        super().__init__(labels=False)
        self._scene = scene_of(viewer)
        self._workspace = self._scene.workspace
        self._job: Job | None = None
        self._buttons: list[widgets.PushButton] = []  # those that start work
        self._sections: dict[str, Section] = {}
        self.message = ""
        self._message_is_of = self._workspace.recording
        self.cancel_button = button("Cancel", "Stop the work in progress.", self.cancel)
        self.cancel_button.enabled = False
        self._status = QLabel(wordWrap=True, textFormat=Qt.TextFormat.RichText)
        self._status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self._bar = QProgressBar()
        self._bar.hide()

    def __getattr__(self, name: str) -> Any:
        for form in self.__dict__.get("_forms", []):
            if name in form.fields:
                return form.fields[name].control
        return super().__getattr__(name)

    # Building

    def form(self, analysis: str, options: list[Option], **titles: dict[str, str]) -> OptionForm:
        """Generate controls for options, which messages then name by their labels."""
        self._forms.append(OptionForm(self._workspace, analysis, options, titles))
        return self._forms[-1]

    def action(self, text: str, tooltip: str, start: Callable[[], object]) -> widgets.PushButton:
        """A button whose bad input becomes a message, and that rests while work is in progress."""
        self._buttons.append(button(text, tooltip, lambda: self.attempt(start)))
        return self._buttons[-1]

    def lay_out(
        self,
        main: list[QWidget],
        sections: dict[str, list[QWidget]],
        *footer: list[widgets.PushButton],
        stretched: QWidget | None = None,
    ) -> None:
        """Place the parts, and from now on `refresh` whenever the workspace changes.

        ``footer`` are rows of buttons that never scroll. ``stretched`` takes the spare height.
        """
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(0, 0, 4, 0)
        column.setSpacing(3)
        self._sections = {title: Section(title, *parts) for title, parts in sections.items()}
        for part in [*main, *self._sections.values(), self._status]:
            column.addWidget(part, stretch=int(part is stretched))
        column.addStretch(int(stretched is None))
        self._scroll = QScrollArea(widgetResizable=True)
        self._scroll.setMinimumWidth(_WIDTH)
        self._scroll.setFrameShape(QFrame.Shape.NoFrame)
        self._scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._scroll.setWidget(page)
        self.margins = (4, 2, 4, 2)
        layout = self.native.layout()
        layout.setSpacing(3)
        layout.addWidget(self._scroll, 1)
        for part in [self._bar, *(row(*buttons) for buttons in footer)]:
            layout.addWidget(part)
        self.native.setSizePolicy(self._scroll.sizePolicy())
        self.native.setProperty("firing_rates", True)
        soon(self.native, self._join_tabs)
        workspace = self._workspace
        for signal in (
            workspace.recordings_changed,
            workspace.focus_changed,
            workspace.entries_changed,
            workspace.rois_changed,
        ):
            self.listen(signal, self.refresh)
        self.listen(workspace.focus_changed, self._show_message)
        self.refresh()

    def refresh(self) -> None:
        """Show the workspace's present state."""

    def _join_tabs(self) -> None:
        """Stacked, several of these docks would not fit a laptop's screen."""
        dock = self.native.parent()
        window = dock.parent() if isinstance(dock, QDockWidget) else None
        if not isinstance(window, QMainWindow):
            return
        for other in window.findChildren(QDockWidget):
            is_ours = other.widget() is not None and other.widget().property("firing_rates")
            if is_ours and other is not dock and other.isVisible() and not other.isFloating():
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def listen(self, signal: SignalInstance | EventEmitter, slot: Callable[..., None]) -> None:
        """Connect to a signal of the workspace or the viewer for as long as this widget exists."""
        listen(self.native, signal, slot)

    @property
    def is_on_screen(self) -> bool:
        """Whether it is open, and not behind another tab."""
        return not self.native.visibleRegion().isEmpty()

    # Messages

    def say(self, text: str, warnings: list[str] | None = None, *, bad: bool = False) -> None:
        """Show a message and its warnings, naming controls where they name options."""
        options = [option for form in self._forms for option in form.options]
        text = in_window_words(text, options)
        warnings = [in_window_words(warning, options) for warning in warnings or []]
        self.message = "\n".join([text, *warnings])
        lines = [_as_html(text, _ERROR_COLOUR if bad else None)]
        lines += [_as_html(f"Warning: {warning}", _WARNING_COLOUR) for warning in warnings]
        self._status.setText("<br>".join(lines))
        self._message_is_of = self._workspace.recording
        self._show_message()
        if self.message:
            soon(self._scroll, self._scroll_to_message, 30)

    def _show_message(self) -> None:
        """A message shows only while its recording is in use."""
        is_current = self._message_is_of is self._workspace.recording
        self._status.setVisible(bool(self.message) and is_current)

    def _scroll_to_message(self) -> None:
        shown = min(self._status.height(), self._scroll.height() // 2)
        self._scroll.ensureVisible(0, self._status.y() + shown, 0, 0)

    def attempt(self, call: Callable[[], object]) -> None:
        """Make a call. Bad input becomes a message."""
        try:
            call()
        except InputError as error:
            self.say(str(error), bad=True)

    # Work

    @property
    def busy(self) -> bool:
        """Whether work is in progress."""
        return self._job is not None and self._job.active

    def start(self, work: Callable[[Job], Any], done: Callable[[Any], str]) -> None:
        """Do ``work`` off the UI thread. ``done`` gets its value, and returns what to say.

        The work goes on if this widget is closed, and ends with the window.
        """
        if self.busy:
            raise InputError("Work is still in progress. Wait for it, or press Cancel.")

        def finished(value: object, error: str | None) -> None:
            self._set_busy(False)
            if error:
                self.failed()
                self.say(error, job.warnings, bad=error != CANCELLED)
            else:
                self.attempt(lambda: self.say(done(value), job.warnings))

        self.say("")
        self._set_busy(True)
        job = self._job = Job(main_window(self._scene.viewer), work, finished, self.show_progress)

    def produce(
        self, work: Callable[[Job], ResultState], done: Callable[[ResultState], str]
    ) -> None:
        """`start` for work that ends in a result, which is then shown."""
        self.start(lambda job: self.present(job, work(job)), done)

    def present(
        self, job: Job, outcome: ResultState, preview: ResultState | None = None
    ) -> ResultState:
        """From the work: hand a result to the workspace, a layer at a time."""
        if not outcome.sheets:
            outcome.lay_out()
        job.progress("Showing", 1)  # the last moment to cancel
        for step in job.on_ui(lambda: self._scene.results.steps(outcome, preview)):
            job.on_ui(step)
        return outcome

    def failed(self) -> None:
        """Take back whatever a run had shown before it failed or was cancelled."""

    def cancel(self) -> None:
        """Stop the work in progress."""
        if self._job:
            self._job.cancel()

    def _set_busy(self, busy: bool) -> None:
        for pushed in self._buttons:
            pushed.enabled = not busy
        self.cancel_button.enabled = busy
        self._bar.setVisible(busy)

    def show_progress(self, job: Job | None) -> None:
        """Show how far a job has come. Work that the user started outranks any other."""
        job = self._job if self.busy else job
        self._bar.setVisible(job is not None)
        if job is not None:
            self._bar.setFormat(f"{job.stage}: %p%")
            self._bar.setValue(round(100 * job.fraction))

    # The result in view

    def outcome_in_view(self) -> ResultState:
        """The result to save or repeat: the one in view, which is the one that is plotted."""
        outcome = self._workspace.outcome or self._workspace.trace
        if outcome is None or outcome.is_preview:
            raise InputError("There is no finished result of what is in view. Run something first.")
        return outcome

    def save_button(self) -> widgets.PushButton:
        """The button that saves the result in view."""
        tooltip = "Save the result in view: to reopen, or as a table, TIFF, NWB, plot or video."
        return self.action("Save result…", tooltip, self._ask_and_save)

    def _ask_and_save(self) -> None:
        outcome = self.outcome_in_view()
        if path := ask_to_save(self.native, _suggested_path(outcome), outcome.kind.suffixes):
            self.save(path)

    def save(self, path: Path) -> None:
        """Save the result in view, in the format that the path's suffix names."""
        outcome = self.outcome_in_view()
        result = outcome.result

        def done(_: None) -> str:
            if outcome.result is result:  # no ROI was judged or renamed meanwhile
                outcome.mark_saved(Path(path))
            return f"Saved {outcome.title} as {path}."

        self.start(lambda job: fr.save(result, path, overwrite=True), done)

    def table_button(self, rows: Rows) -> widgets.PushButton:
        """The button that saves the result in view with a row for each ROI, or for each event."""
        text, tooltip = _TABLE_BUTTONS[rows]
        return self.action(text, tooltip, lambda: self._ask_and_save_table(rows))

    def _ask_and_save_table(self, rows: Rows) -> None:
        outcome = self.outcome_in_view()
        result = outcome.result
        check_rows(result, rows)
        if path := ask_to_save(self.native, f"{_suggested_path(outcome)}-{rows}", (".csv",)):
            self.start(
                lambda job: fr.save(result, path, rows=rows, overwrite=True),
                lambda _: f"Saved the table of {outcome.title} as {path}.",
            )

    def copy_button(self) -> widgets.PushButton:
        """The button that copies `script`."""
        tooltip = "Copy a script that repeats the run behind the result in view."
        return self.action("Copy Python", tooltip, self.copy_python)

    def script(self) -> str:
        """Python that repeats the result in view."""
        script = self.outcome_in_view().script
        if script is None:
            raise InputError('This result was not made in this window. Press "Run" to repeat it.')
        return script

    def copy_python(self) -> str:
        """Put `script` on the clipboard."""
        text = self.script()
        QApplication.clipboard().setText(text)
        self.say("The script is on the clipboard.")
        return text


def _suggested_path(outcome: ResultState) -> str:
    """The result's title as the name of a file beside its recording, with no suffix."""
    name = "".join(sign if sign.isalnum() else " " for sign in outcome.title)
    folder = Path()
    if outcome.recording.paths:
        folder = Path(outcome.recording.paths[0]).parent
    return str(folder / "-".join(name.lower().split()))


def _as_html(text: str, colour: str | None) -> str:
    """Text that stays text. A long path has no spaces, so it is given places to break at."""
    html = escape(text).replace("/", "/\u200b").replace("\\", "\\\u200b").replace("\n", "<br>")
    return f'<span style="color: {colour}">{html}</span>' if colour else html
