"""An atlas on a recording, as two layers: the clicked landmarks, and the outlines that follow."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from napari.layers import Labels, Layer, Points

from ...core.errors import InputError, listed
from ...core.feedback import listening
from ...widefield.atlas.model import Atlas, align_atlas
from ...workflow.calls import Call
from ..viewer.layers.layer_list import LayerList
from ..viewer.layers.scene import OWNER
from ..viewer.state.recordings import Recording

_OVERLAY = "firing_rates_atlas"  # in the metadata of the landmarks' layer
_MARKER_SHARE = 1 / 35  # of the frame's longer side


@dataclass(eq=False)
class Overlay:
    """It lives in the landmarks' layer, so it outlasts the widget and goes with that layer."""

    layers: LayerList
    recording: Recording
    atlas: Atlas
    reading: Call  # the call that gave the atlas
    landmarks: Points
    outlines: Labels | None = None
    mirrored: bool = False

    @classmethod
    def of(cls, layers: LayerList, recording: Recording | None) -> "Overlay | None":
        """The recording's overlay, if it has one."""
        overlays = (layer.metadata.get(_OVERLAY) for layer in layers)
        return next((own for own in overlays if own and own.recording is recording), None)

    @classmethod
    def show(
        cls, layers: LayerList, recording: Recording, atlas: Atlas, reading: Call
    ) -> "Overlay":
        """Put an atlas on a recording. Landmarks that were clicked for another are kept."""
        overlay = cls.of(layers, recording)
        if overlay is None:
            landmarks = Points(
                ndim=2,
                size=max(recording.shape) * _MARKER_SHARE,
                face_color="yellow",
                border_color="black",
                **_placed("Landmarks", recording),
            )
            overlay = cls(layers, recording, atlas, reading, landmarks)
            landmarks.metadata[_OVERLAY] = overlay
            landmarks.events.data.connect(overlay.follow)
            layers.add(landmarks)
        overlay.atlas = atlas
        overlay.reading = reading
        overlay.follow()
        return overlay

    def points(self) -> dict[str, tuple[float, float]]:
        """The clicked places, which take the atlas's landmarks in their order."""
        names = list(self.atlas.landmarks)
        clicked = np.round(self.landmarks.data, 2).tolist()
        if len(clicked) < 2:
            raise InputError(f"Click {names[len(clicked)]} on the movie.")
        if len(clicked) > len(names):
            raise InputError(
                f"{len(clicked)} places are marked, and the atlas has only {listed(names)}. "
                "Select the others and delete them."
            )
        return {name: (y, x) for name, (y, x) in zip(names, clicked, strict=False)}

    def follow(self) -> None:
        """Name the landmarks, and draw the outlines where they put the atlas."""
        count = len(self.landmarks.data)
        names = [*self.atlas.landmarks, *["?"] * count][:count]
        offset = [0, max(self.recording.shape) * _MARKER_SHARE]
        self.landmarks.features = {"landmark": np.array(names, str)}
        self.landmarks.text = {
            "string": "{landmark}",
            "color": "yellow",
            "anchor": "upper_left",
            "translation": offset,
        }
        frame = xr.DataArray(np.empty(self.recording.shape, bool), dims=("y", "x"))
        try:
            with listening(_Deaf()):
                labels = align_atlas(self.atlas, self.points(), mirrored=self.mirrored).labels_on(
                    frame
                )
        except InputError:
            labels = np.zeros(frame.shape, np.int32)
        self._draw(labels)

    def _draw(self, labels: np.ndarray) -> None:
        if self.outlines is None or self.outlines not in self.layers.viewer.layers:
            self.outlines = Labels(labels, opacity=1, **_placed("Atlas", self.recording))
            self.outlines.contour = 1
            self.outlines.editable = False
            self.layers.add(self.outlines, self.layers.viewer.layers.index(self.landmarks))
            self.layers.activate(self.landmarks)
        self.outlines.data = labels
        self.outlines.features = pd.DataFrame({"area": ["", *self.atlas.names]})

    def to_the_top(self) -> None:
        """Bring both layers above any result that was added since, ready for clicks."""
        stack = self.layers.viewer.layers
        own: list[Layer | None] = [self.outlines, self.landmarks]
        for layer in own:
            if layer is not None:
                stack.move(stack.index(layer), len(stack))
                self.layers.show(layer, True)
        self.layers.activate(self.landmarks)
        is_complete = len(self.landmarks.data) >= len(self.atlas.landmarks)
        self.landmarks.mode = "select" if is_complete else "add"


class _Deaf:
    """Landmarks that are still being placed may miss the atlas. The traces warn if they do."""

    def progress(self, stage: str, fraction: float) -> None:
        """Hear nothing."""

    def warn(self, message: str) -> None:
        """Hear nothing."""


def _placed(title: str, recording: Recording) -> dict[str, object]:
    """The arguments of a layer whose data are the recording's pixels, and that holds no ROIs."""
    about = {
        "name": f"{title} · {recording.name}",
        "metadata": {"result": None, OWNER: recording.name},
    }
    return about | recording.placement.flat()
