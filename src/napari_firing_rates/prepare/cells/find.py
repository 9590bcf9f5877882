"""`find_cells`: outlines from anatomy and activity together.

Each gives candidates with a score, and the two are weighed as evidence. A cell that is both seen
and active is surer than either makes it. One that is only seen loses when silence is rare among
the clearest cells of this movie: nothing in a short one, and most where nearly all fire.
"""

import math

import numpy as np
import xarray as xr
from scipy import ndimage, special

from ...core import clock
from ...core.errors import InputError, number
from ...core.feedback import keeps_warnings, warn, warn_unused
from ...core.provenance import CELL_MODEL, file_hash
from ...core.rois import RoiSet, Shape
from ...core.series import MIN_FRAMES, Series
from ...core.units import Hertz, Pixels, Share
from ..condensed import Condensed, condense
from ..planes import is_volume, plane_or_volume, planes_of, usable_frames
from ..sources import Source, find_sources
from .anatomy import LEAST_SCORE, SURENESS, Candidate, Still, typical_diameter, visible_cells
from .network import WEIGHTS_FILE, load_weights

SMALLEST_DIAMETER = 2.0  # pixels
_CLEAR = 0.9  # The diameter is trusted if a cell's look alone earns this score.
_FEW_PIXELS = 5.0  # Narrower cells get a warning.

# Where a source is as likely a cell body as not, and how quickly that changes. They were set on
# movies made by painting known signals into labelled fields, and on the sources of real movies.
_SMALL = (0.7, 0.05)  # diameters. Boutons and dendrites in cross-section are smaller.
_LARGE = (1.8, 0.1)
_RAGGED = (0.78, 0.03)  # roundness
_FAINT = (math.log(40), 0.5)  # log strength

_OUTLINE_BLUR = 0.1  # diameters: the σ that takes the noise off a footprint's outline
_OUTLINE_LEVEL = 0.45  # Just under half keeps the area.
_SAME_CELL = 0.5  # Candidates are one cell if they share this much of the smaller.
# Silence counts against a cell once fewer than this share of the clearest cells are silent, as a
# cell that fires is also brighter. The odds then fall with a power, down to a limit.
_USUAL_SILENT_SHARE = 0.7
_SILENCE_POWER = 3
_LEAST_ODDS_KEPT = 0.25


@keeps_warnings
def find_cells(
    movie: Series,
    *,
    frame_rate: Hertz | None = None,
    diameter: Pixels | None = None,
    min_score: Share = 0.5,
) -> xr.DataArray:
    """Outline the cell bodies in a movie or an image: those that fire, and those that only show.

    Parameters
    ----------
    movie
        One channel, with dims (time, y, x) or (time, plane, y, x), after any motion correction. Or
        an image (y, x), such as the mean; for one of each plane, name the dims (plane, y, x).
    frame_rate
        Frames a second, if the movie carries none. It only sets how activity is smoothed.
    diameter
        The width of a typical cell body. By default it is measured from the mean image.
    min_score
        Keep the cells whose score is at least this. Lower it, down to 0.05, to get weaker
        candidates too; raise it towards 1 for the surest alone.

    Returns
    -------
    Boolean masks with dims (roi, y, x), which may overlap. They are named 1, 2, … by falling
    ``score``, and in a volume each has its ``plane``. ``attrs["diameter"]`` is the one used.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> y, x = np.indices((60, 60))
    >>> cells = (np.hypot(y - 20, x - 15) < 5) | (np.hypot(y - 38, x - 42) < 5)
    >>> image = np.random.default_rng(0).poisson(100 + 100 * cells)
    >>> masks = fr.find_cells(image)
    >>> masks.sizes["roi"], bool(masks[:, 20, 15].any())
    (2, True)
    """
    if diameter is not None:
        diameter = number("diameter", diameter, at_least=SMALLEST_DIAMETER)
    min_score = number("min_score", min_score, at_least=0, below=1)
    movie = plane_or_volume(_with_time(movie))
    if len(movie) == 1 and frame_rate is not None:
        warn_unused("frame_rate", "a still image has no activity")
    frame_rate = clock.frame_rate_of(clock.on_the_clock(movie, frame_rate))
    height, width = movie.shape[-2:]

    found: list[tuple[Candidate, int]] = []
    diameters = []
    clearest = 0.0
    for plane in planes_of(movie):
        condensed = condense(plane.frames, usable_frames(movie), "Averaging")
        still = _still(condensed)
        own_diameter = diameter
        if own_diameter is None:
            own_diameter = typical_diameter(still, load_weights())
        diameters.append(own_diameter)
        seen = visible_cells(still, own_diameter, load_weights())
        clearest = max([clearest, *(cell.score for cell in seen)])
        cells = _with_activity(seen, condensed, own_diameter, frame_rate)
        found += [(cell, plane.number) for cell in cells]
        del condensed  # before the next plane's is made
    found.sort(key=lambda pair: -pair[0].score)
    kept = [(cell, plane) for cell, plane in found if cell.score >= max(min_score, LEAST_SCORE)]
    is_guess = diameter is None and clearest < _CLEAR
    diameter = round(float(np.median(diameters)), 1)
    if not kept:
        raise InputError(
            f"No cell in movie has a score of {min_score:g}, at a diameter of {diameter:g} pixels. "
            "Correct the motion first, give the cells' diameter, or lower min_score."
        )
    if is_guess:
        warn(
            f"No cell shows clearly in the mean image, so the diameter of {diameter:g} pixels is a "
            "guess and the outlines may not be cells. Check them, and give the cells' diameter."
        )
    elif diameter < _FEW_PIXELS:
        warn(
            f"The cells are only about {diameter:g} pixels wide, which leaves little of their "
            "shape. Check the outlines."
        )
    planes = None
    if is_volume(movie):
        planes = [plane for _, plane in kept]
    rois = RoiSet(
        (height, width),
        names=list(range(1, len(kept) + 1)),
        pixels=[cell.pixels for cell, _ in kept],
        planes=planes,
        scores=[cell.score for cell, _ in kept],
    )
    found_with = {CELL_MODEL: file_hash(WEIGHTS_FILE)}
    return rois.masks().assign_attrs(found_with, diameter=diameter, min_score=min_score)


def _with_time(movie: Series) -> Series:
    """A still image as a movie of one frame."""
    if isinstance(movie, xr.DataArray):
        if "time" not in movie.dims:
            return movie.drop_vars("time", errors="ignore").expand_dims("time")
    elif not isinstance(movie, xr.Dataset) and np.ndim(movie) == 2:
        return np.asanyarray(movie)[None]
    return movie


def _still(movie: Condensed) -> Still:
    """The mean image, and how noisy it is."""
    frames = len(movie.changes) * movie.frames_per_bin
    if frames < MIN_FRAMES:
        return Still.of(movie.mean)
    return Still(movie.mean, movie.noise / math.sqrt(frames))


def _with_activity(
    seen: list[Candidate], movie: Condensed, diameter: float, frame_rate: float | None
) -> list[Candidate]:
    """The cells that are seen, weighed together with those that the movie shows firing."""
    height, width = movie.mean.shape
    sources = find_sources(movie, diameter, frame_rate)
    active = [_as_cell(source, diameter, width) for source in sources]
    return _weighed(seen, [cell for cell in active if cell.score >= LEAST_SCORE], (height, width))


def _as_cell(source: Source, diameter: float, width: int) -> Candidate:
    """A source's outline, and how much its size, shape and strength look like a cell body's."""
    y, x = np.divmod(source.core(), width)
    mask = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1), bool)
    mask[y - y.min(), x - x.min()] = True
    mask = ndimage.binary_fill_holes(mask)
    smooth = ndimage.gaussian_filter(mask.astype(float), _OUTLINE_BLUR * diameter, mode="constant")
    rows, columns = np.nonzero(smooth >= _OUTLINE_LEVEL * smooth.max())
    size = 2 * math.sqrt(len(rows) / math.pi) / diameter
    score = (
        _above(size, _SMALL)
        * (1 - _above(size, _LARGE))
        * _above(source.roundness, _RAGGED)
        * _above(math.log(source.strength), _FAINT)
    )
    return Candidate((rows + y.min()) * width + columns + x.min(), score)


def _above(value: float, limit: tuple[float, float]) -> float:
    """A soft step from 0 to 1."""
    middle, softness = limit
    return float(special.expit((value - middle) / softness))


def _weighed(seen: list[Candidate], active: list[Candidate], shape: Shape) -> list[Candidate]:
    """One list, in which a cell that is both seen and active stands once."""
    seen_at = np.full(shape, -1)
    for i, cell in enumerate(seen):
        seen_at.flat[cell.pixels] = i
    taken_at = np.full(shape, -1)
    cells: list[Candidate] = []
    firing = np.zeros(len(seen))
    for cell in sorted(active, key=lambda cell: -cell.score):
        if _same_cells(cell, taken_at, cells):
            continue
        pixels = cell.pixels
        score = cell.score
        matches = [i for i in _same_cells(cell, seen_at, seen) if not firing[i]]
        if matches:
            match = max(matches, key=lambda i: seen[i].score)
            firing[match] = cell.score
            score = 1 - (1 - cell.score) * (1 - seen[match].score)
            if seen[match].score > cell.score:
                pixels = seen[match].pixels
        taken_at.flat[pixels] = len(cells)
        cells.append(Candidate(pixels, score))

    clearness = np.array([cell.score for cell in seen]) ** SURENESS
    # One silent cell is added to the count, so that a few cells decide nothing.
    silent_share = 1 - clearness @ firing / (clearness.sum() + 1)
    odds_kept = np.clip((silent_share / _USUAL_SILENT_SHARE) ** _SILENCE_POWER, _LEAST_ODDS_KEPT, 1)
    for cell, fires in zip(seen, firing, strict=True):
        if not fires and not _same_cells(cell, taken_at, cells):
            for_it = cell.score * odds_kept
            cells.append(Candidate(cell.pixels, float(for_it / (for_it + 1 - cell.score))))
    return cells


def _same_cells(cell: Candidate, positions: np.ndarray, others: list[Candidate]) -> list[int]:
    """Which of the others it largely overlaps. ``positions`` is an image of their indices."""
    touched, shared = np.unique(positions.flat[cell.pixels], return_counts=True)
    return [
        int(i)
        for i, count in zip(touched, shared, strict=True)
        if i >= 0 and count > _SAME_CELL * min(len(cell.pixels), len(others[i].pixels))
    ]
