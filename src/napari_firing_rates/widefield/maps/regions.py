"""`region_rates`: a rate movie as one trace for each region, and how those traces correlate."""

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from ...core.errors import InputError, listed
from ...core.feedback import keeps_warnings, warn, with_warnings
from ...core.results import result_attrs
from ...prepare.extraction.traces import extract_traces
from ..atlas.model import Atlas
from .common import rate_of

_MOST = 0.5  # of an area. The trace of less should not pass under its name without a word.


@keeps_warnings
def region_rates(result: xr.Dataset, regions: npt.ArrayLike | Atlas) -> xr.Dataset:
    """The mean rate in each region, and the correlations between regions.

    Parameters
    ----------
    result
        What `deconvolve_widefield` returned.
    regions
        A label image, a stack of masks, what `read_rois` returns, or an atlas from `align_atlas`.

    Returns
    -------
    xarray.Dataset
        ``rate`` as (time, roi), and Pearson's ``correlation`` of each pair of those traces as
        (roi, other_roi). An atlas's areas go by their names, and each has its ``coverage``: the
        share of it that has a rate.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = 0.01 * np.sin(np.arange(100))[:, None, None] * [[1, 2, -1]]
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=1)
    >>> regions = fr.region_rates(result, [[1, 1, 2]])
    >>> regions.rate.shape, regions.correlation.sel(roi=1).values.round(2)
    ((100, 2), array([ 1., -1.]))
    """
    movie = rate_of(result)
    if isinstance(regions, Atlas):
        traces = _area_traces(movie, regions)
        settings = regions.settings()
    else:
        traces = extract_traces(movie, regions)
        settings = {}
    rate = traces.drop_vars("saturated").drop_attrs(deep=False).assign_attrs(result.rate.attrs)
    correlation = xr.DataArray(
        _correlations(rate.values),
        {"other_roi": rate["roi"].values},
        ("roi", "other_roi"),
        attrs={"long_name": "Correlation", "units": "", "colours": "signed"},
    )
    origin = {dim: result[dim][0].item() for dim in ("y", "x") if dim in result.coords}
    variables = {"rate": rate, "correlation": correlation}
    regional = xr.Dataset(variables, origin, result_attrs(result, "regions", **settings))
    if isinstance(regions, Atlas):
        return with_warnings(regional, list(regions.warnings))
    return regional


def _area_traces(movie: xr.DataArray, atlas: Atlas) -> xr.DataArray:
    """The traces of the areas that have a rate, and how much of each area that is."""
    rois = atlas.rois_on(movie)
    traces = extract_traces(movie, rois)
    has_rate = np.isfinite(traces.values)
    if not has_rate.any():
        raise InputError("No area of the atlas has a rate. Check the landmarks and the mask.")
    fullest_frame = movie[has_rate.sum(axis=1).argmax()]
    live = np.isfinite(fullest_frame.values).ravel()
    pixels = np.array([live[own].sum() for own in rois.pixels])
    atlas_pixels_each = _pixel_area(movie) / abs(atlas.aligned().factor) ** 2
    labels = [atlas.names.index(str(name)) + 1 for name in rois.names]
    coverage = pixels * atlas_pixels_each / np.bincount(atlas.labels.ravel())[labels]
    traces = traces.assign_coords(coverage=("roi", coverage.clip(max=1)))
    traces = traces.isel(roi=has_rate.any(axis=0))

    if absent := [name for name in atlas.names if name not in traces["roi"].values]:
        warn(f"These areas lie outside the movie or its mask, and are left out: {listed(absent)}.")
    partly = traces["roi"].values[traces["coverage"].values < _MOST]
    if len(partly):
        warn(f"Under half of these areas is in view, as their coverage shows: {listed(partly)}.")
    return traces


def _pixel_area(movie: xr.DataArray) -> float:
    """How many of the recording's pixels one of the movie's covers, after any binning."""
    area = 1.0
    for dim in ("y", "x"):
        if movie.sizes[dim] > 1:
            area *= np.ptp(movie[dim].values[:2])
    return area


def _correlations(traces: np.ndarray) -> np.ndarray:
    """Pearson's r between the columns, each pair over the frames that both have."""
    known = np.isfinite(traces)
    live = known.any(axis=0)
    recorded = traces[known.any(axis=1)][:, live]
    matrix = np.full((len(live), len(live)), np.nan)
    if len(recorded) > 1 and np.isfinite(recorded).all():  # far quicker than pair by pair
        with np.errstate(invalid="ignore", divide="ignore"):
            matrix[np.ix_(live, live)] = np.corrcoef(recorded, rowvar=False)
    else:
        matrix[np.ix_(live, live)] = pd.DataFrame(recorded).corr().to_numpy()
    return matrix
