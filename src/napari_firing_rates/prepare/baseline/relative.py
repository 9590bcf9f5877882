"""`dff`: fluorescence relative to a running baseline.

Frames are averaged into bins of about a second, so that noise barely lowers the baseline. Every
half window, a straight line is fitted at a low percentile of the bins around that moment; the
baseline joins those values. A plain running percentile would sit below a bleaching trace, and
go flat at its ends; a line follows it to the first and last frame.
"""

import dask.array as da
import numpy as np
import xarray as xr

from ...core import left_out
from ...core.chunked import blocks
from ...core.errors import InputError, number
from ...core.feedback import compute, keeps_warnings, warn
from ...core.left_out import Reason
from ...core.series import DFF, MIN_FRAMES, Series, roi_names, series_and_rate
from ...core.units import Counts, Hertz, Percent, Seconds
from ..artefacts.mask import FrameList, Searcher, found_reasons, known_reasons
from ..artefacts.signals import read_signals
from . import graph
from .gain_steps import FitWithJumps, relative_across_jumps
from .graph import Fit
from .plan import plan_baseline, restarts

REMEDY = "Give the value recorded in the dark as the offset, or subtract less neuropil."


@keeps_warnings
def dff(
    fluorescence: Series,
    *,
    frame_rate: Hertz | None = None,
    window: Seconds = 60.0,
    percentile: Percent = 10.0,
    offset: Counts = 0.0,
    find_artefacts: bool = True,
    leave_out: FrameList | None = None,
) -> xr.DataArray:
    """(F − F₀) / F₀ of traces or a movie, without the frames that are artefacts.

    The baseline F₀ starts afresh with each trial, and where recordings were joined.

    Parameters
    ----------
    fluorescence
        Raw values, with time first.
    frame_rate
        The frames a second, if the input carries none.
    window
        Changes slower than this count as baseline.
    percentile
        The share of the time that the signal spends below its baseline.
    offset
        The value recorded in the dark, which is subtracted first.
    find_artefacts
        Leave out frames that are dark, flashed, lit by stray light, or marked as bad by suite2p or
        by motion correction.
    leave_out
        More frames to leave out, such as "0-45, 1200-1350". They are the recording's frame numbers,
        counted from 0, and a range includes both of its ends.

    Returns
    -------
    ΔF/F as a fraction, lazy if the input is. It is NaN in frames that are left out, and where F₀ is
    not clearly above zero. The coordinate ``artefact`` is above 0 in the frames left out: 1 dark,
    2 flashed, 3 stray light, 4 marked as bad, 5 listed. It is −1 where the brightness jumps.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> raw = np.full(100, 200.0)
    >>> raw[50:54] = [300, 260, 230, 210]
    >>> fr.dff(raw, frame_rate=10, leave_out=[49]).values[49:53].round(2).tolist()
    [nan, 0.5, 0.3, 0.15]
    """
    window = number("window", window, above=0)
    percentile = number("percentile", percentile, above=0, below=100)
    offset = number("offset", offset)
    series, frame_rate = series_and_rate(fluorescence, frame_rate, "fluorescence")
    if series.attrs.get("units") == DFF:
        raise InputError("fluorescence is ΔF/F already. Pass it to an estimator as it is.")
    if window * frame_rate < MIN_FRAMES:
        raise InputError(
            f"window is {window:g} s, which is under {MIN_FRAMES} frames at {frame_rate:g} Hz. "
            "Give a longer window."
        )
    is_lazy = isinstance(series.data, da.Array)
    reasons = known_reasons(series, find_artefacts, leave_out)
    if find_artefacts and not is_lazy:
        reasons = found_reasons(series, read_signals(series) - offset, frame_rate, reasons)
    left_out.report(series, reasons)
    breaks = restarts(series, frame_rate, window)

    def fit_with(jumps: np.ndarray) -> Fit:
        plan = plan_baseline(series["time"].values, frame_rate, window, np.union1d(breaks, jumps))
        return Fit(plan, percentile / 100, offset)

    jumps = np.flatnonzero(reasons == Reason.JUMP)
    values: np.ndarray | da.Array
    all_reasons: np.ndarray | da.Array = reasons
    if is_lazy and find_artefacts:
        searcher = Searcher.of(series, frame_rate, reasons)
        fit = fit_with(jumps)
        values, all_reasons = graph.searched_and_relative(series.data, fit, searcher)
    elif is_lazy:
        values = graph.relative(series.data, fit_with(jumps), reasons)
    elif series.ndim > 2:
        values = _of_movie(series, fit_with(jumps), reasons)
    else:
        values = _of_traces(series, fit_with, reasons, long_run=round(window * frame_rate / 2))

    result = left_out.with_reasons(series.copy(data=values), all_reasons)
    if not find_artefacts:  # Estimators would leave those frames out.
        result = result.drop_vars("bad_frame", errors="ignore")
    settings = {"baseline_window": window, "baseline_percentile": percentile, "offset": offset}
    return result.assign_attrs(settings, units=DFF).rename("dff")


def _of_movie(movie: xr.DataArray, fit: Fit, reasons: np.ndarray) -> np.ndarray:
    """ΔF/F of a movie in memory, with a warning of pixels that have no baseline."""
    lazy = graph.relative(blocks.lazy(movie.data), fit, reasons)
    (values,) = compute("Computing ΔF/F", lazy)
    # A pixel with no baseline lacks it from one knot to the next, so a frame of each run tells.
    kept = np.flatnonzero((reasons <= 0) & (fit.plan.share > 0) & (fit.plan.share < 1))
    _, firsts = np.unique(fit.plan.knot_before[kept], return_index=True)
    frames = kept[firsts]
    lost = np.any(np.isnan(values[frames]) & np.isfinite(movie.values[frames]), axis=0)
    if lost.any():
        warn(
            f"The baseline is not clearly above zero, so ΔF/F is NaN, for {lost.sum()} of "
            f"{lost.size} pixels. {REMEDY}"
        )
    return values


def _of_traces(
    traces: xr.DataArray, fit_with: FitWithJumps, reasons: np.ndarray, long_run: int
) -> np.ndarray:
    """ΔF/F of traces in memory, with a warning of those that lack a baseline, or a part of it."""
    values, lost = relative_across_jumps(traces, fit_with, reasons, long_run)
    affected = lost.any(axis=0)
    wholly = affected & np.isnan(values).all(axis=0)
    partly = affected & ~wholly
    which = []
    if wholly.any():
        which.append(f"these ROIs: {roi_names(traces, wholly)}")
    if partly.any():
        share = lost[:, partly].mean()
        which.append(f"a part ({share:.0%}) of these ROIs: {roi_names(traces, partly)}")
    if which:
        warn(
            "The baseline is not clearly above zero, so ΔF/F is NaN, for "
            f"{'; and for '.join(which)}. {REMEDY}"
        )
    return values.reshape(traces.shape)
