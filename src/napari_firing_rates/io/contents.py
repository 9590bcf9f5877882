"""Whether a path holds a movie or traces, so that the right reader can be called."""

from pathlib import Path
from typing import Literal

from .containers.read import arrays_in, could_be_movie, matching
from .files import ARRAY_SUFFIXES, INDEX_SUFFIXES, TIFF_SUFFIXES, PathLike
from .rois.suite2p import plane_folders

# Fiji gives its tab-separated results the suffix .xls.
TRACE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".ca2", ".xls", ".xlsx", ".xlsm")
MOVIE_SUFFIXES = (*TIFF_SUFFIXES, *INDEX_SUFFIXES)


def holds(path: PathLike, variable: str | None = None) -> Literal["movie", "traces"]:
    """Whether `read_movie` or `read_traces` is the reader for a file or folder.

    In a file of several arrays, the one named ``variable`` decides, or else the largest. What is
    unknown or missing counts as a movie, whose reader then says what is wrong.
    """
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix in TRACE_SUFFIXES or plane_folders(path):
        return "traces"
    if suffix not in ARRAY_SUFFIXES or not path.is_file():
        return "movie"
    arrays = arrays_in(path)
    if variable is not None:
        arrays = matching(arrays, variable) or arrays
    arrays = [array for array in arrays if array.role != "signal"] or arrays
    largest = max(arrays, key=lambda array: array.size, default=None)
    return "movie" if largest is not None and could_be_movie(largest) else "traces"
