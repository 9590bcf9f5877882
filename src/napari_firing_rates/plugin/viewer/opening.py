"""From files to the workspace: recordings, and saved results with all that they came from."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...core.errors import InputError
from ...core.feedback import warn
from ...core.results import kind_of
from ...core.rois import RoiSet
from ...io.results.store import load
from ...io.rois.read import read_roiset
from ...workflow.options import Value
from ...workflow.recordings import open_recording, reading_options
from ...workflow.settings import Settings
from ...workflow.steps import CELLS
from .layers.scene import recording_layer
from .state.form_values import restore
from .state.layer_data import recording_sheet
from .state.placement import LayerData, PlacedArray
from .state.recordings import Recording
from .state.result_state import ResultState
from .state.rois import NO_PIXELS, Roi, RoiList, rois_from

LAYOUT = "layout"  # the form that corrects how files are read
MASK_TITLE = "brain mask"


def read_recording(paths: list[str], options: dict[str, Value]) -> tuple[Recording, PlacedArray]:
    """Open a recording, and make the sheet that shows it. This reads files."""
    data = open_recording(paths, options)
    recording = Recording(Path(paths[0]).stem, paths=list(data.attrs["source"]), read=options)
    recording.take(data)
    for name, value in options.items():
        recording.entries[LAYOUT, name] = value if isinstance(value, bool) else str(value)
    return recording, recording_sheet(data)


def read_layer(paths: list[str], options: dict[str, Value]) -> LayerData:
    """A recording's layer. A single frame is only an image."""
    recording, sheet = read_recording(paths, options)
    if sheet.dims == ("time", "y", "x") and len(sheet.data) == 1:
        return np.asarray(sheet.data[0]), {"name": recording.name}, "image"
    return recording_layer(recording, sheet)


def layout_options(settings: Settings | None) -> dict[str, Value]:
    """Those of a stored run's options that say how its files are laid out."""
    names = {option.name for option in reading_options()} - {"frame_rate", "neuropil"}
    given = {} if settings is None else settings.options
    return {name: value for name, value in given.items() if name in names and value is not None}


def stand_in(result: xr.Dataset) -> Recording:
    """The recording of a result whose movie is not open."""
    paths = [str(path) for path in result.attrs.get("source", [])]
    recording = Recording(Path(paths[0]).stem if paths else "", paths=paths)
    rois = RoiSet.of(result) if "roi" in result.coords else None
    if rois is not None and kind_of(result) in CELLS:
        recording.sizes = dict(zip("yx", rois.shape, strict=True))
        if rois.planes and "plane" not in result.attrs and max(rois.planes) > 0:
            recording.sizes["plane"] = max(rois.planes) + 1
    if {"y", "x"} <= set(result.dims):
        binning = result.attrs.get("binning", 1)
        recording.sizes = {dim: result.sizes[dim] * binning for dim in "yx"}
    if "plane" in recording.sizes or "plane" in result.dims:
        recording.sizes.setdefault("plane", result.sizes.get("plane", 1))
        recording.axes = ("time", "plane")
    return recording


class Reopened(NamedTuple):
    """A saved result, read from its files."""

    outcome: ResultState
    movie: PlacedArray | None  # of its recording, if that has been opened for it
    mask: RoiSet | None


def read_saved(path: Path, recordings: list[Recording]) -> Reopened:
    """Load a result, and open its recording unless that is one of these. This reads files."""
    outcome = ResultState(load(path), Recording(path.name), saved=True)
    outcome.result = _found_nearby(outcome.result, path)
    settings = outcome.settings()
    movie = None
    recording = next((own for own in recordings[::-1] if own.is_source_of(outcome.result)), None)
    if recording is None:
        recording = stand_in(outcome.result)
    if recording.layer is None and recording.paths and all(map(_exists, recording.paths)):
        try:
            movie = reunite(recording, recording.paths, outcome)
        except InputError as error:
            warn(f"{path.name} opens without its recording. {error}")
    outcome.recording = recording
    return Reopened(outcome, movie, _mask(settings, recording))


def reunite(recording: Recording, paths: list[str], outcome: ResultState) -> PlacedArray:
    """Give a recording that had no data the files at these paths, if the result fits them."""
    options = layout_options(outcome.settings())
    found, sheet = read_recording(paths, options)
    rois = RoiSet.of(outcome.result) if kind_of(outcome.result) in CELLS else None
    is_short = "frame" in outcome.result.coords and (
        outcome.result["frame"].max() > np.max(found.opened().coords.get("frame", len(sheet.data)))
    )
    if is_short or (rois is not None and found.is_movie and rois.shape != found.shape):
        raise InputError(
            f"{paths[0]} has other frames than the result was made from. Choose that recording."
        )
    entries = recording.entries
    recording.entries = {}
    recording.paths = found.paths
    recording.read = options
    recording.take(found.opened())
    recording.entries |= entries
    return sheet


def _exists(path: str) -> bool:
    return Path(path).is_absolute() and Path(path).exists()


def _found_nearby(result: xr.Dataset, store: Path) -> xr.Dataset:
    """Format 1 kept no relative paths. Its inputs are taken if their folders lead to them.

    That is so if the store lies where the last parts of an input's old path still lead to a file,
    its own folder's name included. A file of the same name alone may be another day's.
    """
    moved = {}
    for name in [*result.attrs.get("source", []), *result.attrs.get("inputs", [])]:
        old = Path(name)
        if old.is_absolute() and not old.exists():
            places = [
                folder / old.parent.name / old.name for folder in store.absolute().parents[:3]
            ]
            if found := next((place for place in places if place.exists()), None):
                moved[name] = str(found)
    return with_paths(result, moved)


def with_paths(result: xr.Dataset, moved: dict[str, str]) -> xr.Dataset:
    """The result, naming its inputs where they are now."""
    if not moved:
        return result
    attrs: dict[str, object] = {
        key: [moved.get(path, path) for path in result.attrs[key]]
        for key in ("source", "inputs")
        if key in result.attrs
    }
    if text := result.attrs.get("settings"):
        for old, new in moved.items():
            text = text.replace(json.dumps(old), json.dumps(new))
        attrs["settings"] = text
    return result.assign_attrs(attrs)


def _mask(settings: Settings | None, recording: Recording) -> RoiSet | None:
    """The brain mask that a stored wide-field run used."""
    if settings is None or settings.analysis != "widefield":
        return None
    if recording.data is None or not recording.is_movie:
        return None
    if settings.drawn is not None:
        return RoiSet.from_rows(settings.drawn)
    path = settings.options.get("mask")
    return read_roiset(path, recording.shape) if path and _exists(path) else None


def settle_in(reopened: Reopened) -> None:
    """Give the recording the result's ROIs, mask and settings. Do this on the UI thread."""
    outcome = reopened.outcome
    recording = outcome.recording
    if settings := outcome.settings():
        restore(recording, settings)
    if reopened.mask is not None:
        rois = rois_from(reopened.mask, outcome.plane or 0, volume=False)
        recording.mask = _list_with(rois, recording, MASK_TITLE, editable=True)
    link_rois(outcome, editable=True)
    outcome.saved = True


def link_rois(outcome: ResultState, *, editable: bool) -> None:
    """Find the result's ROIs among its recording's, or add them to those."""
    result = outcome.result
    recording = outcome.recording
    if kind_of(result) not in CELLS:
        return
    outlined = RoiSet.of(result)
    if outlined is None:
        rois = [Roi(0, name, NO_PIXELS) for name in result["roi"].values.tolist()]
    elif recording.is_movie and outlined.shape != recording.shape:
        return
    else:
        plane = (outcome.plane or 0) if recording.is_volume else 0
        rois = rois_from(outlined, plane, volume=recording.is_volume and outcome.plane is None)
    if "verdict" in result.coords:
        verdicts = result["verdict"].values.tolist()
        rois = [replace(roi, verdict=str(said)) for roi, said in zip(rois, verdicts, strict=True)]
    editable = editable and outlined is not None and recording.is_movie
    roi_list = _list_with(rois, recording, "ROIs", editable=editable)
    if roi_list.shape is None and outlined is not None:
        roi_list.shape = outlined.shape
    outcome.link(roi_list, list(roi_list))


def _list_with(rois: list[Roi], recording: Recording, title: str, *, editable: bool) -> RoiList:
    """The recording's list that holds these ROIs, after adding any that it lacked.

    That is one which shares some of them, or has none yet in their planes; or else a new one.
    """
    planes = {roi.plane for roi in rois}
    for roi_list in recording.roi_lists[::-1]:
        if (roi_list is recording.mask) != (title == MASK_TITLE):
            continue
        by_name = {str(roi.name): roi for roi in roi_list}
        shared = [(roi, by_name[str(roi.name)]) for roi in rois if str(roi.name) in by_name]
        missing = [roi for roi in rois if str(roi.name) not in by_name]
        can_grow = editable and not roi_list.fixed
        is_related = shared or not any(roi.plane in planes for roi in roi_list)
        if is_related and all(_same(*pair) for pair in shared) and (can_grow or not missing):
            judged = [(new, old) for new, old in shared if new.verdict and not old.verdict]
            roi_list.edit(old.changed(verdict=new.verdict) for new, old in judged)
            roi_list.take_in(missing)
            return roi_list
    shape = recording.shape if recording.is_movie and len(rois[0].pixels) else None
    roi_list = RoiList(title, shape, fixed=not editable)
    roi_list.take_in(rois)
    roi_list.forget_history()
    recording.roi_lists.append(roi_list)
    return roi_list


def _same(one: Roi, other: Roi) -> bool:
    return one.plane == other.plane and np.array_equal(one.pixels, other.pixels)
