"""`quality_report`: what to know about a recording before trusting its rates."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from ..core import left_out, sanity
from ..core.chunked import blocks, streaming
from ..core.errors import InputError, choice, number
from ..core.feedback import keeps_warnings, warn, warn_unused
from ..core.left_out import Reason
from ..core.noise import noise_level
from ..core.provenance import cell_model_of
from ..core.results import result_attrs
from ..core.rois import Rois
from ..core.series import DFF, Series, series_and_rate
from ..core.units import Counts, Hertz
from .artefacts.mask import FrameList, found_reasons, known_reasons, mask_artefacts
from .artefacts.signals import signals_of
from .baseline.relative import dff, offset_in
from .extraction.traces import extract_traces
from .motion.correct import correct_motion
from .saturation import SATURATED_VALUES, highest, is_ceiling, merged_tallies

NOISY = 8.0  # % ΔF/F per √Hz, at which one spike of about 20% is lost in the noise
STRONG_BLEACHING = 0.5  # as a share of the first brightness
SMALLEST_SIDE = 24  # pixels that motion can be measured in
ENDS = 0.1  # the share of a stretch, at each end, whose resting brightness is compared
RESTING = 10  # the percentile that is that brightness
PEAK = 99.9  # the percentile that is a cell's peak, whatever a few odd frames do

# Values look like ΔF/F if
RESTS_NEAR_ZERO = 0.1  # their 5th percentile is under this share of their 95th,
LARGEST_MEDIAN = 1.5  # and their median under this, which few counts of photons are.


class _Scan(NamedTuple):
    """What one pass over frames finds."""

    signals: np.ndarray  # (time, signal)
    total: np.ndarray  # for each pixel, the sum of its known values,
    known: np.ndarray  # their number,
    clipped: np.ndarray  # and how many were at the detector's limit


@keeps_warnings
def quality_report(
    recording: Series,
    rois: Rois | None = None,
    *,
    frame_rate: Hertz | None = None,
    values: Literal["auto", "raw", "dff"] = "auto",
    offset: Counts = 0.0,
    measure_motion: bool = True,
    find_artefacts: bool = True,
    leave_out: FrameList | None = None,
) -> xr.Dataset:
    """Mean image, motion, artefacts, saturation, bleaching, and each cell's noise and flags.

    `save` draws it as one page, if the path ends in .png, .svg or .pdf.

    Parameters
    ----------
    recording
        A movie of one channel, raw or from `correct_motion`; or traces.
    rois
        The movie's cells, as `extract_traces` takes them.
    frame_rate
        The frames a second, if the recording carries none.
    values
        Whether the recording is raw fluorescence or ΔF/F. "auto" tells by where it rests.
    offset
        The value recorded in the dark.
    measure_motion
        Measure the motion of a movie that has not been corrected. This takes most of the time.
    find_artefacts
        Leave out frames that are dark, flashed, lit by stray light, or marked as bad by suite2p or
        by motion correction.
    leave_out
        More frames to leave out, such as "0-45, 1200-1350". They are the recording's frame numbers,
        counted from 0, and a range includes both of its ends.

    Returns
    -------
    ``brightness`` along time with the coordinate ``artefact``, and ``bleaching`` as the share of
    the resting brightness that is lost. For a movie, the images ``mean`` and ``saturation``, and
    the coordinates ``shift_y`` and ``shift_x``. For each cell, ``noise_level``, ``peak`` and the
    flags ``no_baseline``, ``noisy`` and ``silent``. The warnings are in ``attrs["warnings"]``.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> fading = np.linspace(500, 400, 900)[:, None]
    >>> traces = np.random.default_rng(0).poisson(fading, (900, 8))
    >>> report = fr.quality_report(traces, frame_rate=15)
    >>> print(f"{report.bleaching:.1f} lost, {report.silent.sum():d} cells silent")
    0.2 lost, 8 cells silent
    """
    choice("values", values, ("auto", "raw", "dff"))
    offset = number("offset", offset)
    series, frame_rate = series_and_rate(recording, frame_rate, "recording")
    if "channel" in series.dims or series.ndim > 4:
        raise InputError(
            f"recording has the sizes {dict(series.sizes)}. "
            "Pick one channel, as in fr.select(movie, channel=0)."
        )
    known = known_reasons(series, find_artefacts, leave_out)
    report = xr.Dataset(coords=_along_time(series))
    traces = None
    if series.ndim > 2:
        scan = _scan(series)
        signals = scan.signals
        report = report.merge(_images(series, scan))
        if measure_motion and "shift_y" not in series.coords:
            report = report.assign_coords(_shifts(series))
        if rois is not None:
            traces = extract_traces(series, rois)
    else:
        if rois is not None:
            warn_unused("rois", "the recording holds traces and not a movie")
        traces = series.compute()
        if traces.ndim == 1:
            traces = traces.expand_dims("roi", axis=1)
        signals = signals_of(traces.values)

    is_dff = values == "dff" or (values == "auto" and _looks_like_dff(series, signals))
    if is_dff and offset:
        warn_unused("offset", "the recording is ΔF/F already")
    above_dark = signals - offset_in(series, offset)
    if is_dff:
        above_dark = signals + 1
    if traces is None:
        reasons = known
        if find_artefacts:
            reasons = found_reasons(series, above_dark, frame_rate, known)
        left_out.report(series, reasons)
    else:
        if is_dff:
            relative = mask_artefacts(traces, find_artefacts=find_artefacts, leave_out=leave_out)
        else:
            relative = dff(
                traces, offset=offset, find_artefacts=find_artefacts, leave_out=leave_out
            )
        reasons = relative[left_out.COORDINATE].values
        report = report.merge(_cells(relative, frame_rate))

    report["brightness"] = ("time", _mean(signals), {"long_name": "Brightness", "units": DFF})
    kind_of_values = "dff"
    if not is_dff:
        kind_of_values = "raw"
        report["brightness"].attrs["units"] = "counts"
        lost = _bleaching(_mean(above_dark), reasons)
        report["bleaching"] = ((), lost, {"long_name": "Resting brightness lost", "units": "share"})
    report = left_out.with_reasons(report, reasons)
    report.attrs = result_attrs(series, "quality", values=kind_of_values) | cell_model_of(rois)
    return report


def _along_time(series: xr.DataArray) -> xr.Coordinates:
    """The coordinates that run along time, without the reasons of an earlier search."""
    others = [
        name
        for name, coord in series.coords.items()
        if coord.dims not in (("time",), ("time", "plane"))
    ]
    return series.drop_vars([*others, left_out.COORDINATE], errors="ignore").coords


def _scan(movie: xr.DataArray) -> _Scan:
    """Read a movie once."""
    signals = []
    sums = np.zeros((2, *movie.shape[1:]))
    tally = np.append(-np.inf, np.zeros(sums[0].size))
    for block_signals, block_sums, block_tally in streaming.each_block(
        "Checking frames", movie.data, _scan_block
    ):
        signals.append(block_signals)
        sums += block_sums
        tally = merged_tallies(np.array([tally, block_tally]))
    clipped = tally[1:].reshape(movie.shape[1:])
    if clipped.sum() < SATURATED_VALUES:
        clipped[:] = 0
    total, known = sums
    return _Scan(np.concatenate(signals), total, known, clipped)


def _scan_block(frames: slice, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's signals; the sum and number of each pixel's values; and its tally of saturation."""
    known = np.isfinite(block)
    sums = np.array([block.sum(axis=0, where=known, dtype=float), known.sum(axis=0)])
    tally = np.append(highest(block), np.zeros(block[0].size))
    if is_ceiling(tally[0], block.dtype):
        tally[1:] = np.sum(block == tally[0], axis=0).ravel()
    return signals_of(block), sums, tally


def _images(movie: xr.DataArray, scan: _Scan) -> xr.Dataset:
    """The mean image, and the share of the frames in which each pixel saturates."""
    dims = movie.dims[1:]
    # Shifted frames no longer show the detector's limit, so motion correction has counted.
    clipped = scan.clipped
    if "clipped" in movie.coords:
        clipped = movie["clipped"].transpose(*dims).values
    if clipped.any():
        warn(
            f"{np.count_nonzero(clipped)} pixels reach the detector's limit, so their largest "
            "transients are cut off. Lower the gain or the light next time."
        )
    with np.errstate(invalid="ignore"):
        mean = (scan.total / scan.known).astype(np.float32)
    saturation = (clipped / len(movie)).astype(np.float32)
    variables = {
        "mean": (dims, mean, {"long_name": "Mean", "units": "counts", "colours": "grey"}),
        "saturation": (
            dims,
            saturation,
            {"long_name": "Saturated", "units": "share of frames", "colours": "sequential"},
        ),
    }
    return xr.Dataset(variables, {dim: movie[dim].variable for dim in dims if dim in movie.coords})


def _shifts(movie: xr.DataArray) -> dict[str, xr.Variable]:
    """How far each frame has moved; nothing for frames too small to tell."""
    if min(movie.shape[-2:]) < SMALLEST_SIDE:
        return {}
    steady = correct_motion(movie.copy(data=blocks.lazy(movie.data)))  # lazy, so none is shifted
    return {name: steady[name].variable for name in ("shift_y", "shift_x")}


def _looks_like_dff(series: xr.DataArray, signals: np.ndarray) -> bool:
    """Whether the values say that they are ΔF/F, or rest near zero and are of about unit size."""
    if series.attrs.get("units") == DFF:
        return True
    known = signals[np.isfinite(signals) & (signals != 0)]
    if series.dtype.kind != "f" or series.attrs.get("layout") == "suite2p" or not known.size:
        return False
    low, middle, high = np.percentile(known, [5, 50, 95])
    return bool(
        low < RESTS_NEAR_ZERO * high
        and abs(middle) < LARGEST_MEDIAN
        and (low < 0 or series.ndim <= 2)
    )


def _mean(signals: np.ndarray) -> np.ndarray:
    """The mean of the known signals in each frame."""
    known = np.isfinite(signals)
    with np.errstate(invalid="ignore"):
        return signals.sum(axis=1, where=known) / known.sum(axis=1)


def _bleaching(brightness: np.ndarray, reasons: np.ndarray) -> float:
    """The share of the resting brightness that is lost from first to last frame, jumps apart."""
    kept = np.where(reasons > 0, np.nan, brightness)
    left = 1.0
    for stretch in np.split(kept, np.flatnonzero(reasons == Reason.JUMP)):
        stretch = stretch[np.isfinite(stretch)]
        if not len(stretch):
            continue
        frames = max(1, round(ENDS * len(stretch)))
        first = np.percentile(stretch[:frames], RESTING)
        last = np.percentile(stretch[-frames:], RESTING)
        if min(first, last) <= 0:
            return np.nan
        # The two values stand for the middles of the ends, so the loss goes on beyond them.
        left *= (last / first) ** (1 / (1 - ENDS))
    if left < 1 - STRONG_BLEACHING:
        warn(
            f"The recording loses {1 - left:.0%} of its brightness. The baseline follows that, but "
            "the noise grows, and any offset or background counts for more towards the end."
        )
    return float(1 - left)


def _cells(relative: xr.DataArray, frame_rate: float) -> xr.Dataset:
    """Each cell's noise, peak and flags, from its ΔF/F."""
    kept = relative[left_out.COORDINATE].values <= 0
    columns = [trace[np.isfinite(trace)].astype(float) for trace in relative.values.T]
    sanity.check_shape(sanity.checked_sample(relative.values))
    noise = np.full(len(columns), np.nan)
    peak = np.full(len(columns), np.nan)
    silent = np.zeros(len(columns), bool)
    for i, trace in enumerate(columns):
        if len(trace) > 1:
            noise[i] = noise_level(trace, frame_rate)
            peak[i] = np.percentile(trace, PEAK)
            silent[i] = np.ptp(trace) == 0 or sanity.is_white_noise(trace, frame_rate)
    missing = np.isnan(relative.values[kept]).sum(axis=0) / max(kept.sum(), 1)
    roi = relative.dims[1]
    variables = {
        "noise_level": (roi, noise, {"long_name": "Noise", "units": "% ΔF/F per √Hz"}),
        "peak": (roi, peak, {"long_name": "Peak", "units": DFF}),
        "missing": (roi, missing, {"long_name": "Without ΔF/F", "units": "share of frames"}),
        "no_baseline": (roi, missing > 0, {"long_name": "No baseline, or missing in part"}),
        "noisy": (roi, noise > NOISY, {"long_name": "Noisy"}),
        "silent": (roi, silent, {"long_name": "No transients"}),
    }
    coords = {
        name: coord.variable for name, coord in relative.coords.items() if coord.dims == (roi,)
    }
    return xr.Dataset(variables, coords)
