"""The design for receptive fields from sparse noise."""

import os

import numpy as np
import numpy.typing as npt
import xarray as xr
from scipy import sparse

from ...core.errors import InputError, number
from ...core.units import Seconds
from ...io.files import PathLike
from ...io.movies.read import read_movie
from ..model import (
    Acquisition,
    Design,
    FittedCurve,
    Quantities,
    Quantity,
    RateModel,
    differences,
    grid_neighbours,
    with_constant,
)
from .conditions import MAX_GROUPS
from .stimulus import NONE, check_length, delayed, finite_times, showing

MAX_SQUARES = MAX_GROUPS // 2  # Each has a gain for ON and one for OFF.


class RateMap(Design):
    """A receptive field from sparse noise: the rate when each square alone is bright, or dark.

    Each square that is shown multiplies the baseline by its own gain (Ganmor et al. 2016, figure
    7). The result has ``rate`` by ``polarity``, ``row`` and ``column``; and for each cell
    ``preferred_row`` and ``preferred_column``.

    Parameters
    ----------
    stimulus
        An array (image, row, column), or the name of a TIFF that holds one. Its commonest value is
        the background; anything above is ON and anything below is OFF.
    onsets
        When each image appeared, in seconds. Without them there must be one image for each frame.
    toroidal
        Let the smoothness prior join opposite edges, as Ganmor et al. do.
    delay
        The time from a stimulus to the response.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> rng = np.random.default_rng(0)
    >>> images = rng.random((1500, 3, 4)) < 0.1
    >>> rates = np.where(images[:, 1, 2], 10, 1)
    >>> dff, _ = fluorescence(rates, 10, rng, amplitude=0.2, noise=0.03)
    >>> result = fr.estimate_direct(dff, fr.RateMap(images), frame_rate=10)
    >>> result.preferred_row.item(), result.preferred_column.item()
    (1, 2)
    """

    def __init__(
        self,
        stimulus: PathLike | npt.ArrayLike,
        *,
        onsets: npt.ArrayLike | None = None,
        toroidal: bool = False,
        delay: Seconds = 0.0,
    ) -> None:
        images = _checked_images(stimulus)
        values, counts = np.unique(images, return_counts=True)
        background = values[np.argmax(counts)]
        masks = {"ON": images > background, "OFF": images < background}
        self._masks = {polarity: mask for polarity, mask in masks.items() if mask.any()}
        if not self._masks:
            raise InputError("stimulus never changes. Give the images that were shown.")
        self._onsets = None
        if onsets is not None:
            self._onsets = _checked_onsets(onsets, len(images))
        self._toroidal = bool(toroidal)
        self._delay = number("delay", delay)

    def _bind(self, acquisition: Acquisition) -> RateModel:
        """A baseline, and a gain for each square and polarity."""
        masks = np.stack(list(self._masks.values()), axis=1)
        images, polarities, rows, columns = masks.shape
        shown = self._image_in_each_frame(images, acquisition)
        lit = masks.reshape(images, -1)[shown] & (shown != NONE)[:, None]
        gains = lit.shape[1]
        size = 1 + gains  # the baseline comes first

        # Only squares of one polarity are neighbours.
        neighbours = grid_neighbours((rows, columns), wrap=self._toroidal)
        first_gains = 1 + np.arange(polarities) * rows * columns
        first, second = np.hstack([start + neighbours for start in first_gains])

        def describe(curve: FittedCurve) -> Quantities:
            """The square with the highest rate."""
            if not np.isfinite(curve.rates).any():
                return {"preferred_row": Quantity(np.nan), "preferred_column": Quantity(np.nan)}
            _, row, column = np.unravel_index(np.nanargmax(curve.rates), masks.shape[1:])
            return {"preferred_row": Quantity(row), "preferred_column": Quantity(column)}

        return RateModel(
            matrix=with_constant(sparse.csr_array(lit)),
            levels=np.arange(size) == 0,
            readout=with_constant(sparse.eye_array(gains)),
            baseline=0,
            axes={
                "polarity": xr.Variable("polarity", list(self._masks)),
                "row": xr.Variable("row", np.arange(rows)),
                "column": xr.Variable("column", np.arange(columns)),
            },
            tested=shown != NONE,
            differences=differences(first, second, size),
            smooth_by_default=True,
            describe=describe,
            uses_clock=self._onsets is not None,
        )

    def _image_in_each_frame(self, images: int, acquisition: Acquisition) -> np.ndarray:
        """The image that each frame answers, or NONE. The last stays for the usual time."""
        if self._onsets is None:
            check_length("stimulus", images, acquisition)
            return delayed(acquisition, self._delay)
        last_ends = self._onsets[-1] + np.median(np.diff(self._onsets))
        edges = np.append(self._onsets, last_ends) + self._delay
        return showing(edges[:-1], edges[1:], acquisition, "stimulus images")


def _checked_onsets(onsets: npt.ArrayLike, images: int) -> np.ndarray:
    """A rising time for each image, or an error."""
    times = finite_times(onsets, "onsets")
    if len(times) != images or np.any(np.diff(times) <= 0):
        raise InputError(
            f"onsets must be {images} rising times, one for each image of the stimulus."
        )
    return times


def _checked_images(stimulus: PathLike | npt.ArrayLike) -> np.ndarray:
    """The images in memory. Their size is checked first, in case the file is the movie."""
    if isinstance(stimulus, str | os.PathLike):
        stimulus = read_movie(stimulus)
    shape = np.shape(stimulus)
    if len(shape) != 3 or not 0 < np.prod(shape[1:]) <= MAX_SQUARES:
        raise InputError(
            f"stimulus has the shape {shape}. Give (image, row, column), with one value for "
            f"each square and at most {MAX_SQUARES} squares."
        )
    array = np.asarray(stimulus)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError("stimulus has missing values or text. Fill them with the background.")
    return array
