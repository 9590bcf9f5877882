"""`read_atlas`: from a label image and tables, or from BrainGlobe."""

import os
from collections import Counter
from collections.abc import Mapping

import numpy as np
import numpy.typing as npt

from ...core.errors import InputError, listed
from ...core.feedback import warn
from ...core.rois import RoiSet, as_roiset
from ...io.files import PathLike, existing
from ...io.rois.read import read_roiset
from ...io.tables.table import Table, read_table
from .allen import ALLEN, allen_cortex
from .model import Atlas, Points, checked_points

_LABEL_COLUMNS = ("label", "id", "value", "index")
_NAME_COLUMNS = ("name", "area", "acronym", "abbreviation", "landmark")


def read_atlas(
    source: PathLike | npt.ArrayLike,
    *,
    names: PathLike | Mapping[int, str] | None = None,
    landmarks: PathLike | Points | None = None,
) -> Atlas:
    """Read an atlas of cortical areas, as seen from above.

    Parameters
    ----------
    source
        A label image, as a .tif, .png or .npy file or as an array. Or "allen" for the dorsal cortex
        of the Allen mouse brain atlas, which BrainGlobe downloads on first use.
    names
        A table with the columns label and name, or a dict. Without it, areas go by their labels.
    landmarks
        A table with the columns name, y and x, or a dict of (y, x): two or more places that can be
        seen in a recording, in the label image's pixels. The Allen atlas has bregma and lambda.

    Returns
    -------
    Atlas
        Its ``labels``, ``names`` and ``landmarks``. Pass it to `align_atlas`.

    Examples
    --------
    >>> import napari_firing_rates as fr
    >>> atlas = fr.read_atlas(
    ...     [[7, 7], [20, 20]],
    ...     names={7: "motor", 20: "visual"},
    ...     landmarks={"bregma": (0, 0.5), "lambda": (1, 0.5)},
    ... )
    >>> atlas.names
    ['motor', 'visual']
    """
    places = _landmarks(landmarks)
    if isinstance(source, str) and source.casefold() == ALLEN:
        if names is not None:
            raise InputError("The Allen atlas has its own names. Leave names out.")
        return allen_cortex(places)
    if isinstance(source, str | os.PathLike):
        areas = read_roiset(source, None)
        origin = str(existing(source))
    else:
        image = np.asarray(source)
        if image.ndim != 2:
            raise InputError(f"source has the shape {image.shape}. Give a label image, as (y, x).")
        areas = as_roiset(image, image.shape, "source")
        origin = "a label image"
    return Atlas(origin, areas.labels(), _names(areas, names), places)


def _names(areas: RoiSet, names: PathLike | Mapping[int, str] | None) -> list[str]:
    """A different name for each area."""
    labels = [str(label) for label in areas.names]
    if names is None:
        return labels
    if not isinstance(names, Mapping):
        names = _table_of_names(read_table(existing(names)))
    by_label = {str(label): str(name) for label, name in names.items() if name}
    if unnamed := [label for label in labels if label not in by_label]:
        warn(f"names has no entry for the labels {listed(unnamed)}, so they go by their numbers.")
    plain = [by_label.get(label, label) for label in labels]
    uses = Counter(plain)
    distinct = []
    for name, label in zip(plain, labels, strict=True):
        if uses[name] > 1:
            name = f"{name} ({label})"
        distinct.append(name)
    return distinct


def _table_of_names(table: Table) -> dict[int, str]:
    """Each label's name, from a table with a row for each."""
    labels = table.numbers(_column(table, _LABEL_COLUMNS, numeric=True))
    if np.any(labels != np.round(labels)) or len(set(labels)) < len(labels):
        raise InputError(f"{table.path} has a repeated or broken label. Give each row its own.")
    names = table.cells[:, _column(table, _NAME_COLUMNS, numeric=False)]
    return dict(zip(labels.astype(int).tolist(), names, strict=True))


def _landmarks(landmarks: PathLike | Points | None) -> Points:
    """The landmarks by name, from a table or as they were given."""
    if landmarks is None:
        return {}
    if not isinstance(landmarks, str | os.PathLike):
        return checked_points(landmarks, "landmarks")
    table = read_table(existing(landmarks))
    names = table.cells[:, _column(table, _NAME_COLUMNS, numeric=False)]
    if len(set(names)) < len(names):
        raise InputError(f"{table.path} repeats a name. Give each landmark its own.")
    places = np.column_stack([table.numbers(table.find(axis)) for axis in ("y", "x")])
    return checked_points(dict(zip(names, places, strict=True)), str(table.path))


def _column(table: Table, usual_names: tuple[str, ...], *, numeric: bool) -> int:
    """Of the columns of numbers, or of text: the one with a usual name, or else the only one."""
    suitable = [i for i in range(len(table.names)) if table.is_numeric(i) == numeric]
    by_name = {table.names[i].casefold(): i for i in suitable}
    for name in usual_names:
        if name in by_name:
            return by_name[name]
    if len(suitable) == 1:
        return suitable[0]
    content = "text"
    if numeric:
        content = "numbers"
    count = "no"
    if suitable:
        count = str(len(suitable))
    raise InputError(
        f"{table.path} has {count} columns of {content}. "
        f"Give it one that is headed {usual_names[0]}."
    )
