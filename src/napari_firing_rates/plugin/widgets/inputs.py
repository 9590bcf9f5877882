"""The controls for the recording, its plane and channel, and its ROIs. Every widget has them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui import widgets
from napari.layers import Layer
from qtpy.QtWidgets import QMenu

import napari_firing_rates as fr

from ...core.errors import InputError, listed
from ...core.provenance import cell_model_of
from ...core.rois import RoiSet, as_roiset
from ...io.files import PathLike
from ...io.results.store import is_result
from ...io.rois.read import read_roiset
from ...workflow.options import Option, Value
from ...workflow.plan import all_options
from ...workflow.step_options import step_options
from ...workflow.steps import PREPARATION
from ..viewer.dialogs import ask_for_files, ask_for_folder
from ..viewer.jobs import Job
from ..viewer.layers.roi_layers import Captured
from ..viewer.opening import read_layer
from ..viewer.state.form_values import MOTION, settings_of, start_run
from ..viewer.state.placement import LayerData
from ..viewer.state.recordings import Recording
from ..viewer.state.rois import Roi, RoiList, rois_from
from ..viewer.waiting import while_painting
from .controls import Choices, Rows, menu, refill, row, set_quietly
from .panel import Panel

FINDER = next(step for step in PREPARATION if step.name == "cells")
_LOWEST_SCORE = 0.2  # cells are found once down to this, and the slider only hides some
_ROI_FILES = "ROIs (*.zip *.roi *.tif *.tiff *.png *.npy)"


class Inputs:
    """Views of the workspace's recording and ROIs. ``cells`` adds what only cells need."""

    def __init__(self, panel: Panel, *, cells: bool) -> None:
        self.panel = panel
        self.scene = panel._scene
        self.workspace = panel._workspace
        self.cells = cells
        self.recording = menu("The movie or traces to analyse: the one in view.")
        self.plane = widgets.SpinBox(tooltip="The plane to analyse. It follows the slider.")
        self.channel = widgets.SpinBox(tooltip="The channel to analyse. It follows the slider.")
        self.all_planes = widgets.CheckBox(text="All", tooltip="Analyse every plane in one go.")
        self.rois = menu("A Shapes, Labels or Points layer. Drawn ROIs join the ones chosen here.")
        self.score = widgets.FloatSlider(
            min=_LOWEST_SCORE,
            max=1,
            step=0.01,
            tooltip="Keep the found cells that score at least this. Those that you have changed "
            "or judged always stay.",
        )
        action = panel.action
        self.open_button = action("Open…", "Open a movie, traces or a saved result.", self._offer)
        self.find_button = action(
            "Find cells", "Find the cells, and keep any drawn ROIs.", self.find
        )
        self.draw_button = action("Draw", "Draw ROIs on the plane in view.", self.scene.rois.draw)
        self.load_button = action(
            "Load…", "Load ImageJ ROIs, a label image, or suite2p's stat.npy.", self._ask_for_rois
        )
        self.open_button.max_width = 62
        self.finder_form = panel.form(FINDER.name, while_painting(_finder_options) if cells else [])
        self.finder_parts = list(self.finder_form.parts)
        self._lay_out()
        self.recording.changed.connect(self._on_recording)
        self.plane.changed.connect(lambda plane: self.workspace.go_to(plane=plane))
        self.channel.changed.connect(lambda channel: self.workspace.go_to(channel=channel))
        self.all_planes.changed.connect(self._on_all_planes)
        self.rois.changed.connect(self._on_rois)
        self.score.changed.connect(self._on_score)

    def __getattr__(self, name: str) -> Any:
        """The panel's control of an option, such as ``frame_rate`` or ``indicator``."""
        return getattr(self.panel, name)

    def _lay_out(self) -> None:
        self.recording_rows = Rows()
        self._plane_row = row(self.plane, *([self.all_planes] if self.cells else []))
        self.recording_rows.add("Recording", row(self.recording, self.open_button))
        self.recording_rows.add("Plane (from 0)", self._plane_row)
        self.recording_rows.add("Channel (from 0)", self.channel)
        self.roi_rows = Rows()
        finding = [self.find_button] if self.cells else []
        self._roi_buttons = row(*finding, self.draw_button, self.load_button)
        self.roi_rows.add("ROIs", self.rois)
        self.roi_rows.add("", self._roi_buttons)
        self.roi_rows.add("Lowest score", self.score)

    # Showing the workspace

    def refresh(self) -> None:
        """Show the recording in use, and what belongs to it."""
        recording = self.workspace.recording
        everything = sorted(self.workspace.recordings, key=lambda own: own.name)
        choices = [(own.name or "Results alone", own.layer or own) for own in everything]
        refill(self.recording, choices, recording and (recording.layer or recording))
        sizes = {} if recording is None else recording.sizes
        for axis, control, field in [
            ("plane", self.plane, self._plane_row),
            ("channel", self.channel, self.channel.native),
        ]:
            with control.changed.blocked():
                control.max = sizes.get(axis, 1) - 1
                control.value = getattr(recording, axis, 0)
            self.recording_rows.show_row(field, axis in sizes)
        set_quietly(self.all_planes, recording is not None and recording.all_planes)
        self.finder_form.refresh(None if recording is None or recording.is_movie else [])
        rois = self.workspace.rois
        refill(self.rois, [*self.roi_choices(), *self._copies()], self.handle(rois))
        for field in (self.rois, self._roi_buttons):
            self.roi_rows.show_row(field, recording is None or recording.is_movie)
        self.roi_rows.show_row(self.score, rois is not None and rois.has_proposals)
        if rois is not None:
            set_quietly(self.score, rois.threshold)

    def handle(self, roi_list: RoiList | None) -> Layer | RoiList | None:
        """What stands for a list of ROIs in a menu: the layer to draw on, or else its first."""
        editors = [] if roi_list is None else self.scene.rois.editors_of(roi_list)
        drawn = [editor for editor in editors if editor.own and editor.home is not None]
        return (drawn or editors)[0].layer if editors else roi_list

    def list_of(self, handle: Layer | RoiList | None) -> RoiList | None:
        """The reverse of `handle`."""
        return self.scene.rois.editors[handle].roi_list if isinstance(handle, Layer) else handle

    def roi_choices(self) -> Choices:
        """The lists of ROIs of the recording in use."""
        recording = self.workspace.recording
        lists = [] if recording is None else recording.roi_lists
        return [("None", None), *((_counted(own), self.handle(own)) for own in lists)]

    def _copies(self) -> Choices:
        """Another recording's ROIs are used only if the user asks for a copy of them."""
        recording = self.workspace.recording
        if recording is None or not recording.is_movie:
            return []
        return [
            (f"Copy of {own.title} · {other.name}", own)
            for other in self.workspace.recordings[:-1]
            for own in other.roi_lists
            if own.shape == recording.shape
        ]

    # Changing it

    def _on_recording(self, chosen: Layer | Recording) -> None:
        recording = chosen if isinstance(chosen, Recording) else self.scene.owner(chosen)
        if recording is not None:
            self.workspace.use(recording)

    def _on_all_planes(self, all_planes: bool) -> None:
        self.workspace.required_recording().all_planes = all_planes
        self.workspace.entries_changed.emit("")

    def _on_rois(self, chosen: Layer | RoiList | None) -> None:
        recording = self.workspace.recording
        roi_list = self.list_of(chosen)
        if recording is None:
            return
        if roi_list is not None and roi_list not in recording.roi_lists:
            last_plane = recording.sizes.get("plane", 1) - 1
            rois = [roi.changed(home=None, region=roi.pixels, verdict="") for roi in roi_list]
            roi_list = RoiList(roi_list.title, recording.shape)
            roi_list.take_in([roi for roi in rois if roi.plane <= last_plane])
            roi_list.forget_history()
        self.workspace.use_rois(recording, roi_list)

    def _on_score(self, score: float) -> None:
        if self.workspace.rois is not None:
            self.workspace.rois.set_threshold(score)

    # Opening

    def _offer(self) -> None:
        offer = QMenu(self.panel.native)
        parent = self.panel.native
        offer.addAction("Files…", lambda: self._open_chosen(ask_for_files(parent, "Open")))
        offer.addAction("A folder…", lambda: self._open_chosen(ask_for_folder(parent, "Open")))
        offer.popup(self.open_button.native.cursor().pos())

    def _open_chosen(self, paths: list[str]) -> None:
        if paths:
            self.panel.attempt(lambda: self.open(paths))

    def open(
        self,
        paths: Sequence[PathLike],
        options: dict[str, Value] | None = None,
        replacing: Recording | None = None,
    ) -> None:
        """Open a recording or a saved result. ``replacing`` is the same files, read otherwise."""
        names = [str(path) for path in paths]
        viewer = self.scene.viewer
        first = Path(names[0])
        if is_result(first):
            viewer.open(first, plugin="napari-firing-rates")
            self.panel.say(f"Opened {first.name}.")
            return

        def add(layer: LayerData) -> str:
            if replacing is not None and replacing.layer is not None:
                layer[1]["name"] = replacing.name
                replacing.layer.name = f"{replacing.name}, as first read"
                viewer.layers.remove(replacing.layer)
            is_recording = self.scene.owner(viewer.add_layer(Layer.create(*layer))) is not None
            self.workspace.refused = []
            return f"Opened {first.name}." if is_recording else f"{first.name} is one image."

        self.workspace.refused = [] if replacing else names
        self.panel.start(lambda job: read_layer(names, options or {}), add)

    # ROIs

    def _ask_for_rois(self) -> None:
        for path in ask_for_files(self.panel.native, "Load ROIs", _ROI_FILES)[:1]:
            self.load_rois(Path(path))

    def load_rois(self, path: Path) -> None:
        """Make a file's ROIs the list in use. Without planes of their own, they lie in this one."""
        recording = self.workspace.required_recording()
        shape = recording.shape
        plane = recording.plane

        def work(job: Job) -> RoiList:
            roi_list = RoiList(path.stem, shape)
            rois = read_roiset(path, shape, recording.sizes.get("plane"))
            roi_list.take_in(_lying_in(recording, rois, plane, path))
            roi_list.forget_history()
            return roi_list

        def done(roi_list: RoiList) -> str:
            self.workspace.use_rois(recording, roi_list)
            return f"Loaded {len(list(roi_list))} ROIs."

        self.panel.start(work, done)

    def find(self) -> None:
        """Find the cells of the plane in view, or of all, and propose them as ROIs."""
        recording = self.workspace.required_recording()
        shape = recording.shape
        settings = settings_of(recording, "spikes")
        data = recording.opened()
        is_volume = recording.is_volume and recording.all_planes
        planes = range(recording.sizes["plane"]) if is_volume else [recording.plane]
        options = self.finder_form.values()

        found_with: dict[str, str] = {}

        def work(job: Job) -> RoiSet:
            movie = start_run(recording, data, settings).prepare(MOTION)
            masks = fr.find_cells(movie, min_score=_LOWEST_SCORE, **options)
            found_with.update(cell_model_of(masks))
            return as_roiset(masks, shape)

        def done(found: RoiSet) -> str:
            roi_list = self.scene.rois.list_to_add_to(recording)
            roi_list.propose(rois_from(found, planes[0], volume=is_volume), planes)
            roi_list.found_with = found_with
            count = sum(roi.proposed and roi.plane in planes for roi in roi_list)
            return f'Found {count} cells. Move "Lowest score" to keep more or fewer.'

        self.panel.start(work, done)

    def regions(
        self, plane: int | None, roi_list: RoiList | None = None
    ) -> Callable[[Job], Captured]:
        """Note the ROIs in use, or those of another list. The work finds their pixels."""
        recording = self.workspace.required_recording()
        roi_list = roi_list or recording.rois
        if roi_list is None:
            buttons = '"Find cells", "Draw"' if self.cells else '"Draw"'
            raise InputError(f'{recording.name} has no ROIs. Press {buttons} or "Load…".')
        return self.scene.rois.capture(recording, roi_list, plane)


def _finder_options() -> list[Option]:
    """Those of `find_cells` but the score, which the slider sets."""
    own = {option.name for option in step_options(FINDER)} - {"min_score"}
    return [option for option in all_options("spikes") if option.name in own]


def _lying_in(recording: Recording, rois: RoiSet, plane: int, path: Path) -> list[Roi]:
    """A file's ROIs, if the recording has the planes that they lie in."""
    planes = set(rois.planes or [])
    count = recording.sizes.get("plane", 1)
    if len(planes) > count or (recording.is_volume and max(planes, default=0) >= count):
        raise InputError(
            f"{path} has ROIs in the planes {listed(sorted(planes))}, and {recording.name} has "
            f"{count}. Load the ROIs of its own planes."
        )
    return rois_from(rois, plane, volume=recording.is_volume)


def _counted(roi_list: RoiList) -> str:
    count = sum(1 for _ in roi_list)
    return f"{roi_list.title} ({count})" if count else roi_list.title
