"""A recording's ROIs: their lasting names, their verdicts, and the history of every change.

Each ROI has a number that is never given to another. It is the ROI's label in a Labels layer, and
its name until the user gives it one.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from psygnal import Signal

from ....core.errors import InputError
from ....core.outlines import Shape, ellipse_pixels, polygon_pixels
from ....core.rois import Name, RoiSet

ACCEPTED = "accepted"
REJECTED = "rejected"
NO_PIXELS = np.empty(0, int)
FIRST_THRESHOLD = 0.5  # the default `min_score` of `find_cells`

_LARGEST_LABEL = np.iinfo(np.uint16).max  # napari colours wider labels by a slow, compiled route
_SAME_CELL = 0.5  # the share of a found cell that, if it is in an ROI already, makes it that ROI
_UNDO_STEPS = 200


@dataclass(frozen=True, eq=False)
class Outline:
    """A shape or a point, as it was drawn."""

    kind: str  # one of napari's shape types, or "point"
    vertices: np.ndarray  # in its layer's coordinates
    matrix: np.ndarray  # from the layer's (y, x, 1) to the recording's
    shape: Shape  # of the recording's frames

    @property
    def is_line(self) -> bool:
        """Whether it has no area."""
        return self.kind in ("line", "path")

    @property
    def is_sideways(self) -> bool:
        """Whether it was drawn along time or depth."""
        return bool(np.any(np.ptp(self.vertices[:, :-2], axis=0) > 1e-3))

    @cached_property
    def corners(self) -> np.ndarray:
        """The vertices, in the recording's pixels."""
        return self.vertices[:, -2:] @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    @cached_property
    def pixels(self) -> np.ndarray:
        """The pixels that the user sees under it, as flat indices."""
        corners = self.corners
        if self.is_line or self.is_sideways:
            return NO_PIXELS
        if self.kind == "point":
            y, x = np.floor(corners[0] + 0.5).astype(int)
            height, width = self.shape
            return np.array([y * width + x]) if 0 <= y < height and 0 <= x < width else NO_PIXELS
        if self.kind == "ellipse":  # its vertices are the corners of the box around it
            semi_axes = (corners[[1, 3]] - corners[0]) / 2
            return ellipse_pixels(corners.mean(axis=0), semi_axes, self.shape)
        return polygon_pixels(corners, self.shape)


@dataclass(frozen=True, eq=False)
class Roi:
    """One ROI as it is now. A change makes a new one with the same number."""

    number: int
    name: Name
    region: np.ndarray | Outline
    plane: int = 0
    score: float = math.nan
    weights: np.ndarray | None = None
    verdict: str = ""
    home: object = None  # the id of the layer that it was drawn on; None for the list's own
    proposed: bool = False  # found, and untouched since: the slider on the score may hide it

    @property
    def pixels(self) -> np.ndarray:
        """Its flat indices into a frame."""
        return self.region.pixels if isinstance(self.region, Outline) else self.region

    def centre(self, width: int) -> tuple[float, float]:
        """Its middle, as (y, x)."""
        if isinstance(self.region, Outline):
            y, x = self.region.corners.mean(axis=0)
            return y, x
        rows, columns = np.divmod(self.region, width)
        return (rows.mean(), columns.mean()) if len(rows) else (math.nan, math.nan)

    def changed(self, **changes: object) -> "Roi":
        """The ROI after the user has changed it."""
        return replace(self, proposed=False, **changes)  # type: ignore[arg-type]


class RoiList:
    """ROIs that are analysed together, in all planes of one recording.

    Parameters
    ----------
    shape
        Of the recording's frames. None if the ROIs are known only as traces.
    fixed
        They came with traces, so only their verdicts can change.
    """

    changed = Signal()

    def __init__(self, title: str, shape: Shape | None, *, fixed: bool = False) -> None:
        self.title = title
        self.shape = shape
        self.fixed = fixed
        self.threshold = FIRST_THRESHOLD
        self.found_with: dict[str, str] = {}  # the attribute of the model that proposed ROIs
        self.retired: dict[int, Roi] = {}  # each deleted ROI as it last was
        self._rois: dict[int, Roi] = {}
        self._past: list[dict[int, Roi]] = []
        self._future: list[dict[int, Roi]] = []
        self._saved: set[Roi] = set()
        self._used: set[int] = set()  # as a number or as a name
        self._highest = 0

    def __iter__(self) -> Iterator[Roi]:
        """The ROIs in use: all but the proposed ones whose score is too low."""
        return (roi for roi in self._rois.values() if self._is_in_use(roi))

    def __contains__(self, number: int) -> bool:
        return number in self._rois and self._is_in_use(self._rois[number])

    def __getitem__(self, number: int) -> Roi:
        return self._rois[number]

    def get(self, number: int, otherwise: Roi) -> Roi:
        """The ROI of this number, if it is in use."""
        return self._rois[number] if number in self else otherwise

    def _is_in_use(self, roi: Roi) -> bool:
        return not roi.proposed or roi.score >= self.threshold

    def in_plane(self, plane: int | None) -> list[Roi]:
        """The ROIs in use in one plane, or in all for None."""
        return [roi for roi in self if plane in (None, roi.plane)]

    def at(self, y: int, x: int, plane: int) -> Roi | None:
        """The smallest ROI that covers a pixel."""
        if self.shape is None or not 0 <= x < self.shape[1]:
            return None
        pixel = y * self.shape[1] + x
        covering = [roi for roi in self.in_plane(plane) if pixel in roi.pixels]
        return min(covering, key=lambda roi: len(roi.pixels), default=None)

    @property
    def has_proposals(self) -> bool:
        """Whether the threshold has any ROI to decide on."""
        return any(roi.proposed for roi in self._rois.values())

    @property
    def unsaved(self) -> bool:
        """Whether some ROI is in no file as it is now."""
        return any(roi not in self._saved for roi in self)

    def mark_saved(self, rois: Iterable[Roi]) -> None:
        """Note that a file holds these."""
        self._saved.update(rois)

    def claim(self, number: int) -> int:
        """This number for a new ROI; or a new number, if an ROI has or had this one."""
        if number in self._used:
            return self.new_number()
        self._used.add(number)
        self._highest = max(self._highest, number)
        return number

    def new_number(self) -> int:
        """A number above every number and numeric name so far."""
        self._highest += 1
        self._used.add(self._highest)
        return self._highest

    def edit(self, put: Iterable[Roi] = (), drop: Collection[int] = ()) -> None:
        """Add or replace some ROIs and delete others, as one step that can be undone."""
        kept = {number: roi for number, roi in self._rois.items() if number not in drop}
        edited = kept | {roi.number: roi for roi in put}
        if edited != self._rois:
            self._past = [*self._past[-_UNDO_STEPS:], self._rois]
            self._future = []
            self._become(edited)

    def undo(self) -> None:
        """Take back the last change."""
        if not self._past:
            raise InputError("There is no change to the ROIs to undo.")
        self._future.append(self._rois)
        self._become(self._past.pop())

    def redo(self) -> None:
        """Make the last change again that was undone."""
        if not self._future:
            raise InputError("There is no change to the ROIs to redo.")
        self._past.append(self._rois)
        self._become(self._future.pop())

    def forget_history(self) -> None:
        """Make the present the earliest state that `undo` goes back to."""
        self._past = []

    def _become(self, rois: dict[int, Roi]) -> None:
        self.retired |= {number: roi for number, roi in self._rois.items() if number not in rois}
        self._rois = rois
        names = [roi.name for roi in rois.values() if _can_be_label(roi.name)]
        self._used.update(rois, map(int, names))
        self._highest = max(self._used, default=0)
        self.changed.emit()

    def set_threshold(self, threshold: float) -> None:
        """Use the proposed ROIs that score at least this."""
        self.threshold = threshold
        self.changed.emit()

    def judge(self, numbers: Iterable[int], verdict: str) -> None:
        """Accept or reject ROIs, or with "" take the verdict back."""
        self.edit(self[number].changed(verdict=verdict) for number in numbers)

    def rename(self, number: int, text: str) -> None:
        """Give an ROI another name, which no other may have."""
        self._check_editable()
        text = text.strip()
        if not text or set(text) & set(":;"):
            raise InputError(f"{text!r} cannot name an ROI. Type a name without : and ;")
        if any(str(roi.name) == text and roi.number != number for roi in self._rois.values()):
            raise InputError(f"Another ROI is named {text}. Choose another name.")
        is_number = text.isdecimal() and text == str(int(text))
        self.edit([self[number].changed(name=int(text) if is_number else text)])

    def delete(self, numbers: Collection[int]) -> None:
        """Delete ROIs. The others keep their names."""
        self._check_editable()
        self.edit(drop=numbers)

    def merge(self, numbers: list[int]) -> None:
        """Make several ROIs one, under the name of the first."""
        self._check_editable()
        rois = [self[number] for number in numbers]
        if len(rois) < 2:
            raise InputError("Select at least two ROIs to merge, with Ctrl or Shift held.")
        if len({roi.plane for roi in rois}) > 1:
            raise InputError("These ROIs lie in different planes. Select those of one plane.")
        pixels = np.unique(np.concatenate([roi.pixels for roi in rois]))
        merged = rois[0].changed(region=pixels, weights=None, home=None)
        self.edit([merged], drop=numbers[1:])

    def _check_editable(self) -> None:
        if self.fixed:
            raise InputError(
                "These ROIs came with their traces, so they stay as they are. Reject them instead."
            )

    def take_in(self, rois: list[Roi]) -> list[Roi]:
        """Add ROIs that a file has named, and return them with their numbers.

        Where it can be, a name that is a number is the ROI's number too.
        """
        wanted = {int(roi.name) for roi in rois if _can_be_label(roi.name)}
        wanted -= self._used
        self._highest = max([self._highest, *wanted])
        numbered = []
        for roi in rois:
            own = _can_be_label(roi.name) and int(roi.name) in wanted
            number = int(roi.name) if own else self.new_number()
            wanted.discard(number)
            numbered.append(replace(roi, number=number))
        self.edit(numbered)
        self.mark_saved(numbered)
        return numbered

    def propose(self, found: list[Roi], planes: Collection[int]) -> None:
        """Put found cells in place of the earlier proposals in these planes.

        What the user has drawn, changed or judged stays, and a cell that lies on it is left out.
        """
        assert self.shape is not None
        earlier = {
            roi.number for roi in self._rois.values() if roi.proposed and roi.plane in planes
        }
        taken = {plane: np.zeros(math.prod(self.shape), bool) for plane in planes}
        for roi in self:
            if roi.plane in planes and not roi.proposed:
                taken[roi.plane][roi.pixels] = True
        proposals = []
        for roi in found:
            if taken[roi.plane][roi.pixels].mean() < _SAME_CELL:
                number = self.new_number()
                proposals.append(replace(roi, number=number, name=number, proposed=True))
        self.edit(proposals, drop=earlier)


def _can_be_label(name: Name) -> bool:
    text = str(name)
    return text.isdecimal() and 0 < int(text) <= _LARGEST_LABEL


def rois_from(rois: RoiSet, plane: int, *, volume: bool) -> list[Roi]:
    """A set's ROIs, still without numbers. In a volume, those that know their plane keep it."""
    return [
        Roi(
            number=0,
            name=name,
            region=rois.pixels[i],
            plane=rois.planes[i] if volume and rois.planes else plane,
            score=rois.scores[i] if rois.scores else math.nan,
            weights=rois.weights[i] if rois.weights else None,
        )
        for i, name in enumerate(rois.names)
    ]


def names_of(rois: list[Roi]) -> list[Name]:
    """Their names, as an array can hold them: all numbers, or else all text."""
    names = [roi.name for roi in rois]
    return names if all(isinstance(name, int) for name in names) else [str(n) for n in names]


def roiset_of(rois: list[Roi], shape: Shape, source: str, *, volume: bool) -> RoiSet:
    """The ROIs as the computing code takes them. A warning names those without a pixel."""
    weights = None
    if any(roi.weights is not None for roi in rois):
        weights = [np.ones(len(roi.pixels)) if roi.weights is None else roi.weights for roi in rois]
    scores = [roi.score for roi in rois]
    return RoiSet.collect(
        shape,
        zip(names_of(rois), (roi.pixels for roi in rois), strict=True),
        source,
        planes=[roi.plane for roi in rois] if volume else None,
        scores=scores if np.isfinite(scores).any() else None,
        weights=weights,
    )


def label_image(rois: Iterable[Roi], shape: Shape) -> np.ndarray:
    """Each ROI's number on its pixels. Where ROIs overlap, the smaller shows."""
    largest_first = sorted(rois, key=lambda roi: -len(roi.pixels))
    is_wide = any(roi.number > _LARGEST_LABEL for roi in largest_first)
    image = np.zeros(shape, np.uint32 if is_wide else np.uint16)
    for roi in largest_first:
        image.flat[roi.pixels] = roi.number
    return image
