"""What a scene gains in a real window: the plot, marks, a colour bar, the console and questions."""

from collections.abc import Callable

from napari.layers import Layer
from napari.utils.events import Event, EventEmitter
from napari.utils.notifications import show_warning
from psygnal import SignalInstance
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QMessageBox

import napari_firing_rates as fr

from ....core.errors import InputError, listed
from ....core.results import kind_of
from ....plots.events import events_of
from ....plots.view import View
from ..dialogs import ask_for_files, ask_for_folder, main_window
from ..layers.scene import Scene, recording_layer
from ..opening import reunite, with_paths
from ..plot.dock import PlotDock
from ..state.recordings import Recording
from ..state.result_state import ResultState
from ..waiting import soon, while_painting
from .canvas_guard import guard_canvas
from .colour_bar import ColourBar
from .roi_overlay import RoiOverlay

_UNTIL_LAID_OUT = 100  # ms


def listen(
    owner: QObject, signal: SignalInstance | EventEmitter, slot: Callable[..., None]
) -> None:
    """Connect to a signal of the workspace or the viewer for as long as a Qt object exists."""
    signal.connect(slot)
    owner.destroyed.connect(lambda: signal.disconnect(slot))


class WindowParts(QObject):
    """Belongs to the main window, and so lives exactly as long as that."""

    def __init__(self, scene: Scene) -> None:
        viewer = scene.viewer
        window = main_window(viewer)
        super().__init__(window)
        self.window = window
        self.scene = scene
        self.workspace = workspace = scene.workspace
        self.dock: PlotDock | None = None
        self.question: QMessageBox | None = None  # the last one about a missing recording
        self._asked_for: set[Recording] = set()
        guard_canvas(viewer)
        viewer.update_console({"fr": fr})
        self.marks = RoiOverlay(scene, viewer.window._qt_viewer.canvas.native)
        self.colour_bar = ColourBar(scene)
        if (centre := window.centralWidget()) and (beside_canvas := centre.layout()) is not None:
            beside_canvas.addWidget(self.colour_bar)
        window.installEventFilter(self)
        camera = viewer.scene.camera.events
        links: dict[Callable[..., None], list[SignalInstance | EventEmitter]] = {
            self._follow: [
                workspace.selection_changed,
                workspace.outcomes_changed,
                workspace.recordings_changed,
                workspace.result_changed,
                viewer.events.theme,
            ],
            self._on_focus: [workspace.focus_changed, workspace.result_changed],
            self._bring_up_plot: [workspace.plot_wanted],
            self._move_cursor: [viewer.dims.events.point],
            self._on_layers: [viewer.layers.events],
            self.marks.refresh: [workspace.rois_changed, camera, viewer.dims.events.order],
        }
        for slot, signals in links.items():
            for signal in signals:
                listen(self, signal, slot)

    def _follow(self) -> None:
        self.marks.refresh()
        self.colour_bar.follow()
        if self.dock is not None:
            self.dock.follow()

    def _on_layers(self, event: Event) -> None:
        looks = ("visible", "contrast_limits", "colormap", "gamma", "removed", "reordered")
        if event.type in looks:
            self.colour_bar.follow()

    def _move_cursor(self) -> None:
        if self.dock is not None and not self.dock.canvas.busy:
            self.dock.canvas.move_cursor()

    def _bring_up_plot(self) -> None:
        if self.dock is None:
            self.dock = self.workspace.dock = PlotDock(self.scene)
            self.destroyed.connect(lambda: setattr(self.workspace, "dock", None))
        if not self.dock.isVisible() and self.marks.shows_whole_frame():
            soon(self, self.scene.viewer.reset_view, _UNTIL_LAID_OUT)  # the canvas is to shrink
        self.dock.bring_up()

    def _on_focus(self) -> None:
        """Hand the result in view to the console, and see to what its recording lacks."""
        outcome = self.workspace.outcome
        if outcome is None or outcome.is_preview:
            return
        result = outcome.result
        self.scene.viewer.update_console({"result": result, f"result_{kind_of(result)}": result})
        recording = outcome.recording
        if "event_onset" in result.coords:
            recording.events = events_of(result, View())
        is_missing = recording.data is None and recording.paths and outcome.saved
        if is_missing and recording not in self._asked_for:
            self._asked_for.add(recording)
            self._ask_for_recording(outcome)

    def _ask_for_recording(self, outcome: ResultState) -> None:
        text = (
            f"The recording of this result is no longer at {outcome.recording.paths[0]}. "
            "Say where it is now, to go on working with it."
        )
        box = self.question = self._box("Where is the recording?", text)
        box.setWindowModality(Qt.WindowModality.NonModal)
        for title, ask in {"Files…": ask_for_files, "A folder…": ask_for_folder}.items():
            button = box.addButton(title, QMessageBox.ButtonRole.AcceptRole)
            button.clicked.connect(
                lambda _=False, ask=ask: self.locate(outcome, ask(self.window, "The recording"))
            )
        box.addButton("Go on without it", QMessageBox.ButtonRole.RejectRole)
        box.show()

    def locate(self, outcome: ResultState, paths: list[str]) -> None:
        """Open these files as the recording of a result that was reopened without it."""
        recording = outcome.recording
        old_paths = recording.paths
        if not paths or recording.data is not None:
            return
        try:
            sheet = while_painting(lambda: reunite(recording, paths, outcome))
        except InputError as error:
            show_warning(str(error))
            self._ask_for_recording(outcome)
            return
        own = [other for other in self.workspace.outcomes if other.recording is recording]
        for other in own:
            moved = dict(zip(old_paths, recording.paths, strict=False))
            other.result = with_paths(other.result, moved)
            while_painting(other.lay_out)
            self.workspace.result_changed.emit(other)
        self.scene.viewer.layers.insert(0, Layer.create(*recording_layer(recording, sheet)))
        for other in own:
            self.scene.results.place_again(other)
        self.workspace.show(outcome)

    def _box(self, title: str, text: str) -> QMessageBox:
        box = QMessageBox(QMessageBox.Icon.Question, title, text, parent=self.window)
        box.setTextFormat(Qt.TextFormat.PlainText)
        return box

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Ask before the window closes on unsaved work."""
        if event.type() == QEvent.Type.Close and not self._may_quit():
            event.ignore()
            return True
        return False

    def _may_quit(self) -> bool:
        unsaved = self.workspace.unsaved()
        if not unsaved:
            return True
        box = self._box("Unsaved work", f"These are not saved: {listed(unsaved)}.")
        leave = box.addButton("Quit without saving", QMessageBox.ButtonRole.DestructiveRole)
        box.setDefaultButton(box.addButton("Go back", QMessageBox.ButtonRole.RejectRole))
        box.exec()
        return box.clickedButton() is leave
