"""One region's trace of a rate movie, without computing the movie."""

import dask.array as da
import numpy as np
import numpy.typing as npt
import xarray as xr

from ..core import left_out
from ..core.chunked import blocks, streaming
from ..core.rois import RoiSet, as_roiset
from ..core.series import DFF, single_plane
from .maps.common import check_result
from .plan import Plan


def remember(result: xr.Dataset, plan: Plan) -> xr.Dataset:
    """Let a lazy result keep the plan that made it."""
    if isinstance(result.rate.data, da.Array):
        result.encoding["plan"] = (result.rate.data.name, plan)
    return result


def _plan_of(result: xr.Dataset) -> Plan | None:
    """The plan of a lazy or stored result, unless its rate has been changed since."""
    made_as, plan = result.encoding.get("plan", (None, None))
    name = getattr(result.rate.data, "name", "")
    name_before_storing = result.encoding.get("stored_from", {}).get(name, name)
    if name_before_storing != made_as:
        return None
    return plan


def region_trace(result: xr.Dataset, region: npt.ArrayLike | RoiSet) -> xr.Dataset:
    """The mean ``rate`` in one region of the result's grid, as the finished movie has it.

    For a lazy or stored result only a box around the region is solved, and the ``fit`` is always
    given. Otherwise the fit is given if the result has one.
    """
    check_result(result)
    movie = single_plane(result.rate)
    shape = (movie.shape[1], movie.shape[2])
    inside = as_roiset(region, shape, "region").labels() > 0
    plan = _plan_of(result)
    reach = 0
    if plan and plan.pooled:
        reach = plan.pooled.reach
    rows, columns = (
        slice(max(used.min() - reach, 0), used.max() + reach + 1) for used in np.nonzero(inside)
    )
    if plan:
        boxes = plan.cropped(rows, columns).solve(with_fit=True)
    else:
        boxes = [result[name].data[:, rows, columns] for name in ("rate", "fit") if name in result]
    means = _means(boxes, inside[rows, columns])

    trace = result.drop_dims(movie.dims[1:]).drop_encoding()
    trace = trace.drop_vars(left_out.COORDINATE, errors="ignore")
    for name, units, mean in zip(("rate", "fit"), (movie.units, DFF), means.T, strict=False):
        trace[name] = ("time", mean, {"units": units})
    return trace


def _means(boxes: list[blocks.Frames], inside: np.ndarray) -> np.ndarray:
    """(time, box): the mean of the values ``inside`` each box, from one pass over them all."""
    together = da.stack([blocks.lazy(box) for box in boxes], axis=1)
    return np.concatenate(list(streaming.each_block("Taking the trace", together, _mean, inside)))


def _mean(frames: slice, block: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The mean of one block's known values ``inside``, for each frame and box."""
    values = block[..., inside]
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=-1, dtype=float) / np.isfinite(values).sum(axis=-1)
