"""The layers that show the workspace's ROIs: ours, and those that the user brings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes

from ....core.errors import InputError, listed
from ....core.feedback import warn
from ....core.rois import RoiSet
from ..jobs import Job
from ..state.layer_data import outline_look
from ..state.recordings import Recording
from ..state.rois import Outline, Roi, RoiList, roiset_of
from ..state.workspace import Workspace
from .editors import Editor, OutlineEditor, PaintEditor, StackEditor
from .layer_list import LayerList

IS_MASK = "firing_rates_mask"  # in a layer's metadata: it outlines the brain
_COLOUR = "#f2d649"


class Captured(NamedTuple):
    """The ROIs that a run takes."""

    rois: list[Roi]
    roiset: RoiSet


def is_roi_layer(layer: Layer) -> bool:
    """Whether ROIs can be read from a layer. ``result`` in its metadata keeps them from being."""
    return isinstance(layer, Labels | Points | Shapes) and "result" not in layer.metadata


class RoiLayers:
    """Keeps an `Editor` for each layer of ROIs."""

    def __init__(self, layers: LayerList, workspace: Workspace) -> None:
        self.layers = layers
        self.workspace = workspace
        self.editors: dict[Layer, Editor] = {}
        workspace.rois_changed.connect(self._show)
        workspace.focus_changed.connect(self._show_all)
        workspace.recordings_changed.connect(self._show_all)

    def editors_of(self, roi_list: RoiList) -> list[Editor]:
        """Those of the list's layers, from the oldest."""
        return [editor for editor in self.editors.values() if editor.roi_list is roi_list]

    def adopt(self, layer: Layer, recording: Recording) -> None:
        """Make a layer that the user has brought a list of ROIs of this recording."""
        roi_list = RoiList(layer.name, recording.shape)
        editor = self._editor(
            OutlineEditor if _is_drawn(layer) else StackEditor, layer, recording, roi_list
        )
        if isinstance(layer, Labels) and _is_paintable(layer, editor):
            editor = self._editor(PaintEditor, layer, recording, roi_list)
        editor.read()
        roi_list.mark_saved(roi_list)
        roi_list.forget_history()
        self.workspace.use_rois(recording, roi_list, mask=bool(layer.metadata.get(IS_MASK)))

    def _editor(
        self,
        kind: type[Editor],
        layer: Layer,
        recording: Recording,
        roi_list: RoiList,
        *,
        own: bool = False,
    ) -> Editor:
        self.editors[layer] = kind(layer, recording, roi_list, self.layers.world_units, own=own)
        return self.editors[layer]

    def release(self, layer: Layer) -> None:
        """The user has deleted a layer, and so its ROIs. The list goes with its last layer."""
        editor = self.editors[layer]
        own = {roi.number for roi in self._held_by(editor)}
        del self.editors[layer]
        if self.editors_of(editor.roi_list):
            editor.roi_list.edit(drop=own)
        else:
            self.workspace.remove_rois(editor.recording, editor.roi_list)

    def list_to_add_to(self, recording: Recording) -> RoiList:
        """The list in use, or a new one if none is or it cannot change."""
        if recording.rois is None or recording.rois.fixed:
            self.workspace.use_rois(recording, RoiList("ROIs", recording.shape))
        assert recording.rois is not None
        return recording.rois

    def draw(self) -> Shapes:
        """Select the layer to draw on, for the list in use, with the tool for ellipses."""
        recording = self.workspace.required_recording()
        roi_list = self.list_to_add_to(recording)
        editors = self.editors_of(roi_list)
        layer = next((own.layer for own in editors if own.own and _is_drawn(own.layer)), None)
        if layer is None:
            layer = Shapes(
                ndim=2,
                face_color="transparent",
                edge_color=_COLOUR,
                edge_width=max(recording.shape[1] / 300, 0.4),
                **recording.placement.flat(),
            )
            self._add(OutlineEditor, layer, recording, roi_list)
            self.workspace.recordings_changed.emit()
        self.layers.show(layer, True)
        self.layers.activate(layer)
        layer.mode = "add_ellipse"
        return layer

    def _add(
        self, kind: type[Editor], layer: Layer, recording: Recording, roi_list: RoiList
    ) -> None:
        self._name(self._editor(kind, layer, recording, roi_list, own=True))
        self.layers.add(layer)

    def _name(self, editor: Editor) -> None:
        recording = editor.recording
        if not editor.own:
            if editor is self.editors_of(editor.roi_list)[0]:
                editor.roi_list.title = editor.layer.name
            return
        title = editor.roi_list.title
        title = f"drawn {title}" if _is_drawn(editor.layer) else title
        place = recording.title(recording.plane if recording.is_volume else None)
        self.layers.name(editor.layer, f"{title} · {place}")

    def _held_by(self, editor: Editor) -> list[Roi]:
        """Its ROIs in every plane. Our own Labels layer takes those whose layer is gone."""
        if editor.home is not None:
            return [roi for roi in editor.roi_list if roi.home == editor.home]
        homes = {other.home for other in self.editors_of(editor.roi_list)} - {None}
        return [roi for roi in editor.roi_list if roi.home not in homes]

    def _show_all(self) -> None:
        for recording in self.workspace.recordings:
            for roi_list in recording.roi_lists:
                editors = self.editors_of(roi_list)
                if not editors or any(own.plane != recording.plane for own in editors if own.own):
                    self._show(roi_list)
        for editor in self.editors.values():
            self._name(editor)

    def _show(self, roi_list: RoiList) -> None:
        owners = [own for own in self.workspace.recordings if roi_list in own.roi_lists]
        if roi_list.fixed or not owners:
            return
        recording = owners[0]
        homes = {editor.home for editor in self.editors_of(roi_list)}
        needs_layer = None not in homes and any(roi.home not in homes for roi in roi_list)
        if needs_layer and roi_list.shape is not None:
            image = np.zeros(roi_list.shape, np.uint16)
            layer = Labels(image, **recording.placement.flat(), **outline_look(_COLOUR))
            layer.contour = 1
            layer.brush_size = max(roi_list.shape[1] // 100, 2)
            self._add(PaintEditor, layer, recording, roi_list)
        for editor in self.editors_of(roi_list):
            rois = self._held_by(editor)
            if editor.own:
                editor.plane = recording.plane
                rois = [roi for roi in rois if roi.plane == recording.plane]
            editor.show(rois)
        if needs_layer:
            self.workspace.recordings_changed.emit()

    def refresher(self, roi_list: RoiList) -> Callable[[Job], None] | None:
        """Read the list's layers. If some are slow, return the work that reads those."""
        slow = []
        for editor in self.editors_of(roi_list):
            if isinstance(editor, StackEditor):
                slow.append((editor, editor.scanner()))
            else:
                editor.read()

        def refresh(job: Job) -> None:
            for editor, scan in slow:
                scan()
                job.on_ui(editor.read)

        return refresh if slow else None

    def capture(
        self, recording: Recording, roi_list: RoiList, plane: int | None
    ) -> Callable[[Job], Captured]:
        """Note the ROIs of a plane, or of all. The returned work finds their pixels."""
        refresh = self.refresher(roi_list)
        noted = roi_list.in_plane(plane)
        shape = recording.shape
        source = f"The layer {roi_list.title}"
        where = f" in plane {plane}" if recording.is_volume and plane is not None else ""

        def work(job: Job) -> Captured:
            rois = noted
            if refresh:
                refresh(job)
                rois = job.on_ui(lambda: roi_list.in_plane(plane))
            if not rois:
                raise InputError(f'{source} has no ROIs{where}. Draw some, or choose other "ROIs".')
            rois = _with_area(rois, source)
            volume = recording.is_volume and plane is None
            return Captured(rois, roiset_of(rois, shape, source, volume=volume))

        return work


def _is_drawn(layer: Layer) -> bool:
    return isinstance(layer, Shapes | Points)


def _is_paintable(layer: Labels, editor: Editor) -> bool:
    """Whether its pixels are the recording's own, in memory."""
    if not isinstance(layer.data, np.ndarray) or layer.data.shape != editor.recording.shape:
        return False
    return layer.data.min() >= 0 and np.allclose(editor.matrix(), np.eye(3))


def _with_area(rois: list[Roi], source: str) -> list[Roi]:
    """Leave out lines, and refuse what was not drawn in the image's plane."""
    outlines = {roi: roi.region for roi in rois if isinstance(roi.region, Outline)}
    if sideways := [roi.name for roi, outline in outlines.items() if outline.is_sideways]:
        raise InputError(
            f"{source}: shapes {listed(sideways)} were drawn along time or depth. "
            "Delete them, and draw in the y–x view."
        )
    lines = [roi for roi, outline in outlines.items() if outline.is_line]
    if lines:
        names = listed(roi.name for roi in lines)
        warn(f"{source}: these shapes are lines, which have no area, and are left out: {names}.")
    return [roi for roi in rois if roi not in lines]
