"""`correct_haemodynamics`: removing blood's absorption, as seen in interleaved 405 nm frames.

Blood dims the frames of both lights, and calcium changes only the blue (470 nm) ones. With b and v
a pixel's ΔF/F under blue and violet (405 nm) light, the result is b − β (v − mean v), where β is
the least-squares slope of b on v.
"""

import functools
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr

from ...core.chunked import blocks, streaming
from ...core.clock import frame_stride, trial_slices
from ...core.errors import InputError, number
from ...core.feedback import compute, keeps_warnings
from ...core.series import Series, series_and_rate
from ...core.units import Hertz
from ..artefacts.mask import FrameList
from ..baseline.relative import dff
from .lights import ROOM_FOR_A_FRAME, Exposures, calcium_light, find_exposures

MISSING = -1  # in place of a frame's position
SAMPLED_SIDE = 64  # pixels a side are enough to tell a frame's light


@keeps_warnings
def correct_haemodynamics(
    movie: Series,
    *,
    frame_rate: Hertz | None = None,
    calcium: Literal[0, 1] | None = None,
    **baseline: float | bool | FrameList | None,
) -> xr.DataArray:
    """ΔF/F of the 470 nm frames, less what each pixel's 405 nm ΔF/F explains.

    It reads the movie now, to tell the frames apart and to fit the regression.

    Parameters
    ----------
    movie
        Raw frames that alternate between the two lights, as (time, y, x); or already split, as
        (time, channel, y, x).
    frame_rate
        Of the movie's time axis, if it carries none. For (time, y, x) that is the camera's rate,
        and the result has half of it.
    calcium
        Which of the first two frames, 0 or 1, is the calcium-dependent one. By default, the one
        whose brightness varies more.
    **baseline
        Any option of `dff`.

    Returns
    -------
    A lazy movie of ΔF/F, with the ``time`` and ``frame`` of each 470 nm exposure.

    Examples
    --------
    Here blood is all that changes, so nearly nothing is left:

    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> blood = 1 + 0.02 * np.sin(np.arange(400) / 10)
    >>> movie = (blood * np.resize([1000, 600], 400)).reshape(400, 1, 1)
    >>> corrected = fr.correct_haemodynamics(movie, frame_rate=20, calcium=0)
    >>> corrected.frame.values[:3].tolist(), round(float(corrected.std()), 3)
    ([0, 2, 4], 0.0)
    """
    if calcium not in (None, 0, 1):
        raise InputError(f"calcium is {calcium!r}. Give 0 or 1, or leave it out.")
    series, frame_rate = series_and_rate(movie, frame_rate, "movie")
    is_split = (
        series.ndim == 4 and series.shape[1] == 2 and "plane" not in getattr(movie, "dims", ())
    )
    if not is_split and series.ndim != 3:
        raise InputError(
            f"movie has the sizes {dict(series.sizes)}. "
            "Give one plane, with two channels or with alternating frames."
        )
    frames = series
    camera_rate = frame_rate
    frame_step = 2
    if is_split:
        frames = _interleaved(series, frame_rate)
        camera_rate = 2 * frame_rate
        frame_step = 1

    (brightness,) = compute("Telling the lights apart", _brightness(blocks.lazy(frames.data)))
    breaks = np.array([trial.start for trial in trial_slices(frames)[1:]], int)
    exposures = find_exposures(brightness, frames["time"].values, camera_rate, breaks)
    if calcium is None:
        offset = number("offset", baseline.get("offset", 0.0))
        calcium = calcium_light(brightness - offset, exposures, camera_rate)

    blue, violet = (
        dff(_under_light(frames, exposures, light), **baseline)  # type: ignore[arg-type]
        for light in (calcium, 1 - calcium)
    )
    reference = _at_blue_times(violet, blue, camera_rate)
    slope, centre = _regression(blue.data, reference)
    corrected = blue.copy(data=blue.data - slope * da.nan_to_num(reference - centre))
    if is_split:
        numbers = corrected["frame"].values - calcium * frame_stride(series) / 2
        if np.all(numbers == np.round(numbers)):
            numbers = numbers.astype(int)
        corrected = corrected.assign_coords(frame=("time", numbers))
    return corrected.assign_attrs(calcium_frame=calcium, frame_step=frame_step)


def _interleaved(series: xr.DataArray, frame_rate: float) -> xr.DataArray:
    """Two channels as alternating frames. The second was exposed half an interval later."""
    pairs = blocks.lazy(series.data).rechunk({1: -1})
    first = series.copy(data=pairs).isel({series.dims[1]: 0}, drop=True)
    coords = first.coords.to_dataset().isel(time=np.arange(len(series)).repeat(2)).coords
    later = np.tile([0, 0.5], len(series))
    coords = coords.assign(
        time=("time", coords["time"].values + later / frame_rate, {"units": "s"}),
        frame=("time", coords["frame"].values + later * frame_stride(series)),
    )
    frames = pairs.reshape(-1, *series.shape[2:])
    return xr.DataArray(frames, coords, first.dims, attrs=series.attrs)


def _brightness(frames: da.Array) -> da.Array:
    """The mean of each frame, from a sample of its pixels."""
    step = max(1, min(frames.shape[1:]) // SAMPLED_SIDE)
    sample = frames[:, ::step, ::step].astype(np.float32)
    known = da.isfinite(sample).sum(axis=(1, 2))
    return da.nansum(sample, axis=(1, 2), dtype=float) / da.maximum(known, 1)


def _under_light(frames: xr.DataArray, exposures: Exposures, light: int) -> xr.DataArray:
    """The lazy movie of one light, with a frame of NaN for each that was lost."""
    chosen = exposures.light == light
    source = exposures.source[chosen]
    data = blocks.lazy(frames.data)
    spans = blocks.spans(len(source), max(1, blocks.block_length(data) // 2))
    positions = np.where(exposures.lost[chosen], MISSING, source)
    coords = frames.coords.to_dataset().isel(time=source).coords
    coords = coords.assign(time=("time", exposures.time[chosen], {"units": "s"}))
    return xr.DataArray(
        _picked(data, positions[:, None], spans), coords, frames.dims, attrs=frames.attrs
    )


def _at_blue_times(violet: xr.DataArray, blue: xr.DataArray, camera_rate: float) -> da.Array:
    """The mean of the violet frames just before and just after each blue one."""
    time = blue["time"].values
    after = np.searchsorted(violet["time"].values, time)
    around = np.column_stack([after - 1, after]).clip(0, len(violet) - 1)
    adjacent = (
        np.abs(violet["time"].values[around] - time[:, None]) * camera_rate < ROOM_FOR_A_FRAME
    )
    if "trial" in blue.coords and blue["trial"].dims == ("time",):
        adjacent &= violet["trial"].values[around] == blue["trial"].values[:, None]
    return _picked(violet.data, np.where(adjacent, around, MISSING), blocks.block_spans(blue.data))


def _picked(frames: da.Array, positions: np.ndarray, spans: list[blocks.Window]) -> da.Array:
    """For each row of ``positions``, the mean of its one or two frames, in blocks of ``spans``."""
    windows = []
    picks = []
    for start, stop in spans:
        wanted = positions[start:stop]
        present = wanted[wanted != MISSING]
        first = 0
        if len(present):
            first = int(present.min())
        windows.append((first, int(present.max(initial=first)) + 1))
        picks.append(np.where(wanted == MISSING, MISSING, wanted - first))
    chunks = (tuple(stop - start for start, stop in spans), *frames.chunks[1:])
    meta = np.empty((0, 0, 0), blocks.float_type(frames.dtype))
    return blocks.map_each(_pick, picks, blocks.gather(frames, windows), chunks=chunks, meta=meta)


def _pick(positions: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`_picked` for one block. Where one of two values is missing, the other stands alone."""
    picked = block[positions.T].astype(blocks.float_type(block.dtype), copy=False)
    picked[positions.T == MISSING] = np.nan
    if len(picked) == 1:
        return picked[0]
    return (np.fmin(*picked) + np.fmax(*picked)) / 2


def _regression(blue: da.Array, violet: da.Array) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's least-squares slope of blue on violet, and its mean violet."""

    def sums(frames: slice, b: da.Array, v: da.Array) -> da.Array:
        known = da.isfinite(b) & da.isfinite(v)
        b = da.where(known, b, 0)
        v = da.where(known, v, 0)
        return da.stack([term.sum(axis=0, dtype=float) for term in (known, b, v, b * v, v * v)])

    batches = streaming.in_batches("Fitting haemodynamics", [blue, violet], sums)
    n, sum_b, sum_v, sum_bv, sum_vv = functools.reduce(np.add, batches)
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = n * sum_vv - sum_v**2
        slope = np.where(variance > 0, (n * sum_bv - sum_b * sum_v) / variance, 0)
        centre = sum_v / n
    # With no violet signal the pixel cannot be corrected, and must not pass as if it had been.
    slope[n == 0] = np.nan
    return slope.astype(blue.dtype), centre.astype(blue.dtype)
