"""`Atlas`, and `align_atlas`, which lays one on a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from ...core.errors import InputError, listed, number
from ...core.feedback import recording_warnings, warn
from ...core.rois import RoiSet, labelled_pixels

Points: TypeAlias = Mapping[str, tuple[float, float]]
"""Named places as (y, x), in pixels."""

_MISFIT = 0.05  # of the landmarks' extent: 0.2 mm between bregma and lambda, a small area's radius


class Alignment(NamedTuple):
    """A turn, a change of size and a shift, in which a place (y, x) is the number x + iy."""

    factor: complex
    shift: complex
    mirrored: bool

    @classmethod
    def fitted(cls, on_atlas: np.ndarray, on_recording: np.ndarray, mirrored: bool) -> "Alignment":
        """The one that takes these places nearest to those, by least squares."""
        factor, shift = np.polyfit(_as_seen(on_atlas, mirrored), on_recording, 1)
        return cls(complex(factor), complex(shift), mirrored)

    def to_recording(self, places: np.ndarray) -> np.ndarray:
        """Where places of the atlas lie on the recording."""
        return self.factor * _as_seen(places, self.mirrored) + self.shift

    def to_atlas(self, places: np.ndarray) -> np.ndarray:
        """Where places of the recording lie on the atlas."""
        unturned = (places - self.shift) / self.factor
        return _as_seen(unturned, self.mirrored)


def _as_seen(places: np.ndarray, mirrored: bool) -> np.ndarray:
    """The places, or their mirror image."""
    if mirrored:
        return places.conj()
    return places


@dataclass(frozen=True, eq=False)
class Atlas:
    """Named areas as seen from above, and after `align_atlas` their place on a recording."""

    source: str
    labels: np.ndarray = field(repr=False)  # (y, x): 1 for the first of `names`, and 0 for none
    names: list[str] = field(repr=False)
    landmarks: Points  # in the atlas's pixels
    pixel_size: float | None = None  # µm
    points: Points | None = None  # the landmarks in the recording's pixels
    alignment: Alignment | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)

    def aligned(self) -> Alignment:
        """Its place on the recording, or an error if it has none yet."""
        if self.alignment is None:
            raise InputError("The atlas is not aligned. Pass what align_atlas returned.")
        return self.alignment

    def labels_on(self, movie: xr.DataArray | xr.Dataset) -> np.ndarray:
        """The labels on the grid of the recording, or of a result of it, however it was binned."""
        if not {"y", "x"} <= set(movie.dims):
            raise InputError(
                "An atlas needs a movie, with the dimensions y and x. These are traces."
            )
        places = self.aligned().to_atlas(movie["x"].values + 1j * movie["y"].values[:, None])
        y = np.floor(places.imag + 0.5).astype(int)
        x = np.floor(places.real + 0.5).astype(int)
        height, width = self.labels.shape
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        return np.where(inside, self.labels[y % height, x % width], 0)

    def rois_on(self, movie: xr.DataArray | xr.Dataset) -> RoiSet:
        """The areas that `labels_on` shows, by name."""
        labels = self.labels_on(movie)
        areas = labelled_pixels(labels, self.source)
        if not areas:
            raise InputError("No area of the atlas lies on the movie. Check the landmarks.")
        names = [self.names[label - 1] for label in areas]
        return RoiSet(labels.shape, list(names), list(areas.values()))

    def settings(self) -> dict[str, object]:
        """What a result notes of the atlas, as attributes."""
        points: Points = {}
        if self.points is not None:
            points = self.points
        return {
            "atlas": self.source,
            "landmarks": list(points),
            "landmarks_y": [y for y, _ in points.values()],
            "landmarks_x": [x for _, x in points.values()],
            "mirrored": int(self.aligned().mirrored),
        }


def align_atlas(atlas: Atlas, points: Points, *, mirrored: bool = False) -> Atlas:
    """Lay an atlas on a recording by two or more landmarks.

    The atlas is shifted, turned and resized, and keeps its shape. With more than two landmarks the
    fit is by least squares, and a warning says if they disagree.

    Parameters
    ----------
    atlas
        What `read_atlas` returned.
    points
        Landmarks of the atlas by name, each with its (y, x) in the recording's pixels, before any
        binning.
    mirrored
        The camera sees the brain in a mirror. Landmarks on the midline cannot show that, and left
        and right would be swapped.

    Returns
    -------
    Atlas
        For `region_rates` and `to_atlas`. Its ``labels_on(movie)`` is a label image of the movie's
        size, in which label 1 is the first of its ``names``.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import napari_firing_rates as fr
    >>> landmarks = {"bregma": (0, 0.5), "lambda": (1, 0.5)}
    >>> atlas = fr.read_atlas([[1, 2], [3, 4]], landmarks=landmarks)
    >>> aligned = fr.align_atlas(atlas, {"bregma": (0.5, 2.5), "lambda": (2.5, 2.5)})
    >>> aligned.labels_on(xr.DataArray(np.zeros((4, 6)), dims=("y", "x"))).tolist()
    [[0, 1, 1, 2, 2, 0], [0, 1, 1, 2, 2, 0], [0, 3, 3, 4, 4, 0], [0, 3, 3, 4, 4, 0]]
    """
    check_atlas(atlas)
    points = checked_points(points, "points")
    if unknown := [name for name in points if name not in atlas.landmarks]:
        own = "none, so give read_atlas a table of landmarks"
        if atlas.landmarks:
            own = listed(atlas.landmarks)
        raise InputError(f"The atlas has no landmark {listed(unknown)}. It has: {own}.")
    on_atlas = _as_numbers([atlas.landmarks[name] for name in points])
    on_recording = _as_numbers(list(points.values()))
    if min(len(set(on_atlas)), len(set(on_recording))) < 2:
        raise InputError("The atlas needs two or more landmarks at different places. Give another.")
    alignment = Alignment.fitted(on_atlas, on_recording, bool(mirrored))
    with recording_warnings() as messages:
        _check_fit(alignment, on_atlas, on_recording)
    return replace(atlas, points=points, alignment=alignment, warnings=tuple(messages))


def check_atlas(atlas: object) -> None:
    """Raise an error for anything but an atlas."""
    if not isinstance(atlas, Atlas):
        raise InputError(f"atlas is a {type(atlas).__name__}. Pass what read_atlas returned.")


def checked_points(points: object, name: str) -> dict[str, tuple[float, float]]:
    """Named places as plain numbers, or an error."""
    if not isinstance(points, Mapping) or any(np.shape(yx) != (2,) for yx in points.values()):
        raise InputError(
            f'{name} holds no named places. Give each as (y, x), as in {{"bregma": (50, 64)}}.'
        )
    return {
        str(key): (number(f"y of {key}", y), number(f"x of {key}", x))
        for key, (y, x) in points.items()
    }


def _as_numbers(places: list[tuple[float, float]]) -> np.ndarray:
    """Each (y, x) as x + iy."""
    return np.array([complex(x, y) for y, x in places])


def _check_fit(alignment: Alignment, on_atlas: np.ndarray, on_recording: np.ndarray) -> None:
    """Warn if a landmark ends far from its place, and say if the other handedness fits."""

    def worst_miss(candidate: Alignment) -> float:
        """The farthest that a landmark ends from its place, in the recording's pixels."""
        return float(np.abs(candidate.to_recording(on_atlas) - on_recording).max())

    allowed = _MISFIT * np.abs(on_recording - on_recording[:, None]).max()
    if worst_miss(alignment) > allowed:
        other = Alignment.fitted(on_atlas, on_recording, not alignment.mirrored)
        if worst_miss(other) > allowed:
            remedy = "Check their order and places."
        elif other.mirrored:
            remedy = "They do fit with mirrored turned on."
        else:
            remedy = "They do fit with mirrored turned off."
        warn(f"The landmarks miss the atlas by up to {worst_miss(alignment):.3g} pixels. {remedy}")
