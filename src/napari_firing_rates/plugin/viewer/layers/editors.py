"""Layers that ROIs are drawn and painted on, each kept in step with a list of ROIs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from napari.layers import Labels, Layer, Points, Shapes
from napari.utils.events import Event

from ....core.chunked import blocks
from ....core.feedback import progress
from ....core.rois import labelled_pixels
from ..state.layer_data import by_label
from ..state.placement import WorldUnits, placement_of
from ..state.recordings import Recording
from ..state.rois import NO_PIXELS, Outline, Roi, RoiList, label_image

_NUMBER = "roi_number"  # the feature by which a shape is known


class Editor(ABC):
    """Reads a layer's changes into a list of ROIs, and shows the list's changes in the layer.

    One of our own layers is flat, and holds the ROIs of whichever plane is in view. Another's is
    left as it is, as far as it can be.
    """

    def __init__(
        self,
        layer: Layer,
        recording: Recording,
        roi_list: RoiList,
        world_units: Callable[[], WorldUnits],
        *,
        own: bool,
    ) -> None:
        self.layer = layer
        self.recording = recording
        self.roi_list = roi_list
        self.own = own
        self.plane = recording.plane  # of the ROIs that a flat layer shows
        self._world_units = world_units
        self._busy = False
        self._connect()

    @property
    def home(self) -> object:
        """What marks an ROI as this layer's."""
        return self.layer.unique_id

    @abstractmethod
    def _connect(self) -> None: ...

    @abstractmethod
    def _read(self) -> None: ...

    @abstractmethod
    def _show(self, rois: list[Roi]) -> None: ...

    def read(self) -> None:
        """Take into the list what has changed in the layer."""
        if not self._busy:
            self._read()

    def show(self, rois: list[Roi]) -> None:
        """Make the layer hold these ROIs."""
        if not self._busy:
            with self._writing():
                self._show(rois)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self._busy = True
        try:
            yield
        finally:
            self._busy = False

    def matrix(self) -> np.ndarray:
        """From the layer's (y, x, 1) to the recording's."""
        units = self._world_units()
        to_world = placement_of(self.layer).to_world(units)
        return np.linalg.solve(self.recording.placement.to_world(units), to_world)

    def _plane_at(self, point: np.ndarray) -> int | None:
        """The plane of a point of the layer; None if the layer has no axis for planes."""
        placement = self.recording.placement
        if not self.recording.is_volume or self.layer.ndim < -placement.slider("plane"):
            return None
        return round(placement.from_slider("plane", self.layer.data_to_world(point)))


class OutlineEditor(Editor):
    """A Shapes or Points layer. A column of its features says which ROI each shape is."""

    layer: Shapes | Points

    def _connect(self) -> None:
        self._shown: set[int] = set()
        self.layer.events.data.connect(self._on_data)

    def _on_data(self, event: Event) -> None:
        if str(event.action) in ("added", "changed", "removed"):
            self.read()

    def _numbers(self) -> list[int]:
        """The number of each shape, or 0. napari gives a new shape the features of another."""
        column = self.layer.features.get(_NUMBER, pd.Series(0, range(len(self.layer.data))))
        numbers = column.fillna(0).astype(int)
        is_known = numbers.isin(self._shown) & ~numbers.duplicated()
        return numbers.where(is_known, 0).tolist()

    def _outlines(self) -> list[Outline]:
        matrix = self.matrix()
        data = self.layer.data
        kinds = self.layer.shape_type if isinstance(self.layer, Shapes) else ["point"] * len(data)
        return [
            Outline(kind, np.array(vertices, float, ndmin=2), matrix, self.recording.shape)
            for kind, vertices in zip(kinds, data, strict=True)
        ]

    def _read(self) -> None:
        rois = []
        numbers = self._numbers()
        names = self._given_names()
        for number, name, outline in zip(numbers, names, self._outlines(), strict=True):
            if number not in self.roi_list:
                rois.append(self._new_roi(outline, name))
            elif _same(self.roi_list[number].region, outline):
                rois.append(self.roi_list[number])
            else:
                rois.append(self.roi_list[number].changed(region=outline))
        gone = self._shown - set(numbers)
        with self._writing():
            self._number([roi.number for roi in rois])
            self.roi_list.edit(rois, drop=gone)

    def _given_names(self) -> list[str | None]:
        """The names that a layer from elsewhere has for its shapes."""
        names = self.layer.features.get("name")
        if names is None or self._shown or not names.astype(str).is_unique:
            return [None] * len(self.layer.data)
        return names.astype(str).tolist()

    def _new_roi(self, outline: Outline, name: str | None) -> Roi:
        number = self.roi_list.new_number()
        plane = self._plane_at(outline.vertices[0])
        if plane is None:
            plane = self.plane if self.own else self.recording.plane
        return Roi(number, name or number, outline, plane, home=self.home)

    def _number(self, numbers: list[int]) -> None:
        self._shown = set(numbers)
        features = self.layer.features
        if _NUMBER not in features or features[_NUMBER].tolist() != numbers:
            self.layer.features = features.assign(**{_NUMBER: np.array(numbers, int)})

    def _show(self, rois: list[Roi]) -> None:
        wanted = {roi.number: roi.region for roi in rois if isinstance(roi.region, Outline)}
        numbers = self._numbers()
        stale = [
            index
            for index, (number, outline) in enumerate(zip(numbers, self._outlines(), strict=True))
            if number and not (number in wanted and _same_vertices(wanted[number], outline))
        ]
        if stale:
            self.layer.remove(stale)
        kept = np.delete(numbers, stale).tolist()
        missing = {number: outline for number, outline in wanted.items() if number not in kept}
        vertices = [outline.vertices for outline in missing.values()]
        if missing and isinstance(self.layer, Shapes):
            self.layer.add(vertices, shape_type=[outline.kind for outline in missing.values()])
        elif missing:
            self.layer.add(np.concatenate(vertices))
        if stale or missing:
            self._number([*kept, *missing])


def _same_vertices(one: Outline, other: Outline) -> bool:
    same_count = one.vertices.shape == other.vertices.shape
    return same_count and bool(np.abs(one.vertices - other.vertices).max() < 1e-4)


def _same(region: np.ndarray | Outline, outline: Outline) -> bool:
    if not isinstance(region, Outline) or not _same_vertices(region, outline):
        return False
    return np.array_equal(region.matrix, outline.matrix)


class PaintEditor(Editor):
    """A flat Labels layer on the recording's own pixels. Each ROI's label is its number.

    Labels cannot overlap and ROIs can, so only the pixels that were painted are read back.
    """

    layer: Labels

    def _connect(self) -> None:
        self._image = np.zeros(self.recording.shape, np.uint16)  # as it was last read or shown
        self._shown: list[Roi] = []
        self._is_painted = False  # since it was last shown
        self.layer.events.paint.connect(self.read)
        self.layer.events.set_data.connect(self.read)  # napari's undo says only this

    @property
    def home(self) -> object:
        """What marks an ROI as this layer's. Our own takes every ROI that no other holds."""
        return None if self.own else self.layer.unique_id

    def _read(self) -> None:
        image = np.asarray(self.layer.data)
        if image.shape != self._image.shape:
            return
        differs = np.flatnonzero(image != self._image)
        if not len(differs):
            return
        source = f"The layer {self.layer.name}"
        lost = labelled_pixels(self._image.flat[differs], source)
        gained = labelled_pixels(image.flat[differs], source)
        shown = {roi.number for roi in self._shown}
        rois = []
        for label in sorted({*lost, *gained}):
            added = differs[gained.get(label, NO_PIXELS)]
            if label in shown and label in self.roi_list:
                roi = self.roi_list[label]
                left = np.setdiff1d(roi.pixels, differs[lost.get(label, NO_PIXELS)])
                rois.append(roi.changed(region=np.union1d(left, added), weights=None))
            elif len(added):
                rois.append(self._new_roi(label, added))
        self._image = image.copy()
        self._is_painted = True
        erased = {roi.number for roi in rois if not (image.flat[roi.pixels] > 0).any()}
        self.roi_list.edit([roi for roi in rois if roi.number not in erased], drop=erased)

    def _new_roi(self, label: int, pixels: np.ndarray) -> Roi:
        """A label that was not in the layer: a new ROI, or one whose erasing napari has undone."""
        retired = self.roi_list.retired.get(label)
        is_gone = retired is not None and label not in self.roi_list
        if (
            retired
            and is_gone
            and retired.plane == self.plane
            and np.isin(pixels, retired.pixels).all()
        ):
            return retired.changed(region=pixels, weights=None)
        number = self.roi_list.claim(label)
        if self.layer.selected_label == label:
            self.layer.selected_label = number
        return Roi(number, number, pixels, self.plane, home=self.home)

    def _show(self, rois: list[Roi]) -> None:
        if rois == self._shown and not self._is_painted:
            return
        self._is_painted = False
        self._shown = rois
        image = label_image(rois, self.recording.shape)
        if not np.array_equal(image, self.layer.data):
            self.layer.data = image.astype(np.result_type(image, self.layer.data))
            mode = self.layer.mode
            self.layer.editable = False  # this ends napari's own undo, whose pixels are stale now
            self.layer.editable = True
            self.layer.mode = mode
        self._image = image
        if self.own:
            names = pd.DataFrame({"roi": [roi.name for roi in rois]})
            self.layer.features = by_label(names, [roi.number for roi in rois])


class StackEditor(Editor):
    """Any other Labels layer: one with more axes or other pixels, or one that is not in memory.

    It is never written to. What is painted on any one frame counts in all.
    """

    layer: Labels

    def _connect(self) -> None:
        self._scanned: dict[tuple[int, int], np.ndarray] = {}  # pixels by plane and label
        self._known: dict[tuple[int, int], Roi] = {}

    def scanner(self) -> Callable[[], None]:
        """A function that goes through every frame, off the UI thread, for the next `read`."""
        labels = self.layer.data[0] if self.layer.multiscale else self.layer.data
        leading = labels.shape[:-2]
        height, width = self.recording.shape
        centres = np.vstack([np.indices((height, width)).reshape(2, -1), np.ones(height * width)])
        y, x, _ = np.floor(np.linalg.solve(self.matrix(), centres) + 0.5 + 1e-6).astype(int)
        inside = (y >= 0) & (y < labels.shape[-2]) & (x >= 0) & (x < labels.shape[-1])

        def scan() -> None:
            found: dict[tuple[int, int], np.ndarray] = {}
            last: dict[int | None, np.ndarray] = {}
            for index, image in _painted_images(labels):
                plane = self._plane_at(np.array([*np.unravel_index(index, leading), 0, 0]))
                if np.array_equal(image, last.get(plane, NO_PIXELS)):
                    continue
                last[plane] = image
                under_pixels = np.zeros(len(inside), image.dtype)
                under_pixels[inside] = image[y[inside], x[inside]]
                for label, pixels in labelled_pixels(under_pixels, self.layer.name).items():
                    key = (self.plane if plane is None else plane, label)
                    found[key] = np.union1d(found.get(key, NO_PIXELS), pixels)
            self._scanned = dict(sorted(found.items()))

        return scan

    def _read(self) -> None:
        changed = []
        for (plane, label), pixels in self._scanned.items():
            known = self._known.get((plane, label))
            if known is None:
                number = self.roi_list.claim(label)
                roi = Roi(number, number, pixels, plane, home=self.home)
            elif np.array_equal(known.pixels, pixels):
                continue
            else:
                present = self.roi_list.get(known.number, known)
                roi = present.changed(region=pixels, home=self.home)
            self._known[plane, label] = roi
            changed.append(roi)
        gone = {self._known.pop(key).number for key in set(self._known) - set(self._scanned)}
        self.roi_list.edit(changed, drop=gone)

    def _show(self, rois: list[Roi]) -> None:
        """A deleted or merged ROI stays in the layer, but not in the list."""


def _painted_images(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each image of a stack that has any label, with its position among them all."""
    stack = labels[None] if labels.ndim == 2 else labels
    per_frame = int(np.prod(stack.shape[1:-2]))
    for start, stop in blocks.spans(len(stack), blocks.frames_per_block(stack.shape, stack.dtype)):
        progress("Reading labels", start / len(stack))
        images = np.asarray(stack[start:stop]).reshape(-1, *stack.shape[-2:])
        for index in np.flatnonzero(images.any(axis=(1, 2))):
            yield start * per_frame + int(index), images[index]
