"""`dff`: fluorescence relative to a running baseline.

Frames are averaged into bins of about a second, so that noise barely lowers the baseline. Every
half window, a straight line is fitted at a low percentile of the bins around that moment; the
baseline joins those values. A plain running percentile would sit below a bleaching trace, and
go flat at its ends; a line follows it to the first and last frame.

Traces and movies, in memory or lazy, all go the same way. Whether a frame is dark may depend on
frames that are minutes away, so the whole recording is read once at the call. Only the division
waits until frames are asked for.
"""

import numbers

import numpy as np
import xarray as xr

from ...core import left_out
from ...core.errors import InputError, number
from ...core.feedback import keeps_warnings, warn
from ...core.left_out import Reason
from ...core.series import DFF, MIN_FRAMES, Series, roi_names, series_and_rate
from ...core.units import Counts, Hertz, Percent, Seconds
from ..artefacts.mask import FrameList, found_reasons, known_reasons
from . import restarts
from .division import Baseline, relative
from .gain_steps import across_gain_steps
from .levels import Fit, Job, Level, levels_and_signals, levels_at
from .plan import plan_baseline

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

    The baseline F₀ starts afresh where the brightness jumps, and with each trial that fills a
    window. It is found now, in one pass over the recording.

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
        The value recorded in the dark, which is subtracted first. Traces that say how much neuropil
        they lost have lost that share of it already, which is allowed for.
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
    known = known_reasons(series, find_artefacts, leave_out)
    seams = restarts.seams_of(series, window)
    clock = restarts.exposure_clock(series["time"].values, seams, frame_rate)
    starts = restarts.beside_long_trials(seams, len(series), round(window * frame_rate))

    # Most recordings are clean, so the pass that measures them also fits them as if they were.
    plan = plan_baseline(clock, frame_rate, window, starts)
    first_fit = Fit(plan, percentile / 100, offset_in(series, offset), kept=known <= Reason.KEPT)
    levels, signals = levels_and_signals(series.data, first_fit)
    reasons = known
    if find_artefacts:
        reasons = found_reasons(series, signals, frame_rate, known, offset)
    left_out.report(series, reasons)

    kept = reasons <= Reason.KEPT
    steps = restarts.stepping(np.where(kept[:, None], signals, np.nan), seams, frame_rate)
    jumps = np.setdiff1d(np.union1d(np.flatnonzero(reasons == Reason.JUMP), steps), starts)
    if len(jumps):
        plan = plan_baseline(clock, frame_rate, window, np.union1d(starts, jumps))
    fit = first_fit._replace(plan=plan, kept=kept)
    levels = _fitted_again(series, fit, first_fit, levels)
    joined = across_gain_steps(series.data, fit, levels, first_fit.plan)
    baseline = Baseline(fit, levels, joined, series.shape[1:])
    _report_missing_baselines(series, baseline, signals)

    result = left_out.with_reasons(series.copy(data=relative(series.data, baseline)), reasons)
    if not find_artefacts:  # Estimators would leave those frames out.
        result = result.drop_vars("bad_frame", errors="ignore")
    settings = {"baseline_window": window, "baseline_percentile": percentile, "offset": offset}
    return result.assign_attrs(settings, units=DFF).rename("dff")


def offset_in(series: xr.DataArray, offset: float) -> float:
    """How much of the detector's offset the values hold. A share of the surround took its part."""
    neuropil = series.attrs.get("neuropil")
    if isinstance(neuropil, numbers.Real):
        return offset * (1 - float(neuropil))
    return offset


def _fitted_again(series: xr.DataArray, fit: Fit, first: Fit, levels: list[Level]) -> list[Level]:
    """The levels of ``fit``. Those of the ``first`` fit serve where nothing has changed."""
    plan = fit.plan
    if plan is not first.plan:
        return levels_at(series.data, fit, [Job(knot) for knot in plan.knots])
    changed = fit.kept != first.kept
    stale = [i for i, knot in enumerate(plan.knots) if changed[plan.frames_of(knot)].any()]
    fresh = levels_at(series.data, fit, [Job(plan.knots[i]) for i in stale])
    replaced = dict(zip(stale, fresh, strict=True))
    return [replaced.get(i, level) for i, level in enumerate(levels)]


def _report_missing_baselines(
    series: xr.DataArray, baseline: Baseline, signals: np.ndarray
) -> None:
    """Count the pixels, or name the traces, that lack a baseline at some time."""
    affected = baseline.without_baseline()
    if not affected.any():
        return
    which = f"{affected.sum()} of {affected.size} pixels"
    if series.ndim <= 2:  # The signals are the traces themselves, in memory.
        traces = (signals + baseline.fit.offset).reshape(series.shape)
        is_known = np.isfinite(signals) & baseline.fit.kept[:, None]
        is_lost = is_known & np.isnan(relative(traces, baseline)).reshape(signals.shape)
        which = _traces_in_words(series, is_lost, is_known)
    if which:
        warn(f"The baseline is not clearly above zero, so ΔF/F is NaN, for {which}. {REMEDY}")


def _traces_in_words(traces: xr.DataArray, is_lost: np.ndarray, is_known: np.ndarray) -> str:
    """Which traces have lost all their (time, trace) values, and which a part."""
    affected = is_lost.any(axis=0)
    wholly = affected & (is_lost == is_known).all(axis=0)
    partly = affected & ~wholly
    parts = []
    if wholly.any():
        parts.append(f"these ROIs: {roi_names(traces, wholly)}")
    if partly.any():
        share = is_lost[:, partly].mean()
        parts.append(f"a part ({share:.0%}) of these ROIs: {roi_names(traces, partly)}")
    return "; and for ".join(parts)
