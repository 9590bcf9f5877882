"""A viewer's scene, and `show`."""

import xarray as xr
from napari import Viewer
from napari.components import ViewerModel
from napari.layers import Image, Layer

from ...workflow.kinds import kind_entry
from .layers.pointer import Pointer
from .layers.scene import Scene
from .opening import link_rois, stand_in
from .state.placement import Placement
from .state.recordings import Recording
from .state.result_state import ResultState
from .window.additions import WindowParts


def scene_of(viewer: ViewerModel) -> Scene:
    """The viewer's scene, which is made when it is first asked for.

    It lives in the viewer's mouse callbacks, and so exactly as long as the viewer.
    """
    viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands plugins a proxy
    for callback in viewer.mouse_drag_callbacks:
        if isinstance(pointer := getattr(callback, "__self__", None), Pointer):
            return pointer.scene
    scene = Scene(viewer)
    Pointer(scene)
    if isinstance(viewer, Viewer):
        WindowParts(scene)
    scene.adopt_present_layers()
    return scene


def show(result: xr.Dataset, viewer: ViewerModel, *, like: Image | None = None) -> list[Layer]:
    """Add a result's layers and plots to a viewer, as its widget would.

    Showing a new result of the same kind, from the same recording, updates them.

    Parameters
    ----------
    result
        What an estimator, a map or the quality report returned.
    viewer
        A napari viewer.
    like
        The image layer to lie on. By default the one that the result came from, if it is open.

    Returns
    -------
    The result's layers. Each has the result in ``metadata["result"]``.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.components import ViewerModel
    >>> import napari_firing_rates as fr
    >>> dff = np.random.default_rng(0).normal(0, 0.01, (50, 4, 4))
    >>> viewer = ViewerModel()
    >>> movie = viewer.add_image(dff, name="cortex", rgb=False)
    >>> part = fr.select(dff, frames=(20, 50))
    >>> result = fr.deconvolve_widefield(part, frame_rate=10, tau=1, penalty=5)
    >>> (layer,) = fr.show(result, viewer, like=movie)
    >>> layer.name, int(layer.translate[0])
    ('rate (ΔF/F per s, from baseline) · cortex', 20)
    """
    kind_entry(result)  # refuses what is no result
    scene = scene_of(viewer)
    outcome = ResultState(result, _recording_for(result, scene, getattr(like, "__wrapped__", like)))
    link_rois(outcome, editable=False)
    outcome.lay_out()
    scene.welcome(outcome.recording)
    return scene.results.present(outcome)


def _recording_for(result: xr.Dataset, scene: Scene, like: Image | None) -> Recording:
    recordings = scene.workspace.recordings[::-1]
    if like is not None and (owner := scene.owner(like)):
        return owner
    if like is not None:  # a still image, or a layer of another viewer
        recording = next((own for own in recordings if own.name == like.name), stand_in(result))
        recording.name = like.name
        if recording.layer is None:
            recording.axes = ("time", "plane", "channel")[: max(like.ndim - 2, 1)]
            recording.last_placement = Placement.of(like, recording.axes)
        return recording
    for recording in recordings:
        is_nameless = not recording.name and not result.attrs.get("source")
        if is_nameless or recording.is_source_of(result):
            return recording
    return stand_in(result)
