"""Maps made of sums over time: variability, contrast and correlation with a seed."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import numpy.typing as npt
import xarray as xr

from ...core.chunked import streaming
from ...core.clock import required_frame_rate
from ...core.errors import InputError, number
from ...core.feedback import keeps_warnings
from ...prepare.extraction.traces import extract_traces
from .common import RATE, Map, frames_between, maps_result, rate_of


@keeps_warnings
def variability_map(result: xr.Dataset) -> xr.Dataset:
    """How much each pixel's rate varies.

    Parameters
    ----------
    result
        What `deconvolve_widefield` returned.

    Returns
    -------
    xarray.Dataset
        ``variability``: the standard deviation of the rate over time.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = np.zeros((100, 1, 2))
    >>> dff[50:, 0, 1] = 0.1 * np.exp(-np.arange(50) / 10)
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=0)
    >>> fr.variability_map(result).variability.values.round(2)
    array([[0. , 0.1]])
    """
    count, total, squares = streaming.total("Mapping", rate_of(result).data, _moments)
    with np.errstate(invalid="ignore"):
        variance = squares / count - (total / count) ** 2
    spread = Map(np.sqrt(variance.clip(0)), "Variability", RATE, "sequential")
    return maps_result(result, {"variability": spread})


@keeps_warnings
def contrast_map(
    result: xr.Dataset, period: Sequence[float], reference: Sequence[float]
) -> xr.Dataset:
    """The mean rate in one period, less that in another.

    Parameters
    ----------
    result
        What `deconvolve_widefield` returned.
    period
        The start and stop of the period of interest, in seconds.
    reference
        The start and stop of the period to subtract, in seconds.

    Returns
    -------
    xarray.Dataset
        ``contrast``: the difference of the two means.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = np.zeros((100, 1, 2))
    >>> dff[50:, 0, 1] = 0.1 * np.exp(-np.arange(50) / 10)
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=0)
    >>> fr.contrast_map(result, (5, 6), (0, 5)).contrast.values.round(2)
    array([[0. , 0.1]])
    """
    rate = rate_of(result)
    difference = _mean(rate, period, "period") - _mean(rate, reference, "reference")
    maps = {"contrast": Map(difference, "Contrast", RATE, "signed")}
    return maps_result(result, maps, period=list(period), reference=list(reference))


@keeps_warnings
def seed_correlation(result: xr.Dataset, seed: npt.ArrayLike) -> xr.Dataset:
    """The correlation of each pixel's rate with the mean rate of one region.

    Parameters
    ----------
    result
        What `deconvolve_widefield` returned.
    seed
        The region, as a mask of the frame.

    Returns
    -------
    xarray.Dataset
        ``correlation``: Pearson's r, over the frames that the pixel and the seed both have.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = 0.01 * np.sin(np.arange(100))[:, None, None] * [[1, 2, -1]]
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=1)
    >>> fr.seed_correlation(result, [[True, False, False]]).correlation.values.round(2)
    array([[ 1.,  1., -1.]])
    """
    rate = rate_of(result)
    traces = extract_traces(rate, seed).values
    if traces.shape[1] != 1 or not np.isfinite(traces).any():
        raise InputError(
            f"seed holds {traces.shape[1]} regions, or none with a rate. Give one, inside the mask."
        )
    trace = traces[:, 0] - np.nanmean(traces)
    sums = streaming.total("Mapping", rate.data, partial(_joint_moments, trace=trace))
    count, sum_x, sum_xx, sum_s, sum_ss, sum_xs = sums
    covariance = count * sum_xs - sum_x * sum_s
    variances = (count * sum_xx - sum_x**2) * (count * sum_ss - sum_s**2)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / np.sqrt(variances)
    maps = {"correlation": Map(correlation, "Correlation with the seed", "", "signed")}
    return maps_result(result, maps)


def _mean(rate: xr.DataArray, period: Sequence[float], name: str) -> np.ndarray:
    """Each pixel's mean from the start of the period to just before its stop."""
    time = rate["time"].values
    if np.shape(period) != (2,):
        raise InputError(f"{name} is {period!r}. Give (start, stop) in seconds.")
    start, stop = (number(name, edge) for edge in period)
    frames = frames_between(time, required_frame_rate(rate, "result"), start, stop)
    if frames.start >= frames.stop:
        raise InputError(
            f"{name} is {period[0]:g} to {period[1]:g} s, which holds no frame. "
            f"The movie spans {time[0]:g} to {time[-1]:g} s."
        )
    count, total, _ = streaming.total("Mapping", rate.data[frames], _moments)
    with np.errstate(invalid="ignore"):
        return total / count


def _moments(frames: slice, block: np.ndarray) -> np.ndarray:
    """Each pixel's number of values, their sum, and the sum of their squares."""
    known = np.isfinite(block)
    x = np.where(known, block, 0).astype(float)
    return np.stack([known.sum(axis=0), x.sum(axis=0), (x * x).sum(axis=0)])


def _joint_moments(frames: slice, block: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """`_moments`, and the sums of the seed's trace, of its square and of its product with each."""
    with_seed = np.isfinite(trace[frames])
    seed = trace[frames][with_seed]
    block = block[with_seed]
    known = np.isfinite(block)
    pairs = [(seed, known), (seed * seed, known), (seed, np.where(known, block, 0))]
    products = [np.tensordot(course, images, 1) for course, images in pairs]
    return np.concatenate([_moments(frames, block), products])
