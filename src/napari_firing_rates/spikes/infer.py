"""`infer_spikes` and `sample_spikes`."""

import os
from functools import partial
from typing import Literal, get_args

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from ..core.clock import required_frame_rate, trial_slices
from ..core.errors import InputError, choice, count
from ..core.feedback import compute, keeps_warnings, warn, warn_unused
from ..core.indicators import find_indicator
from ..core.provenance import SPIKE_MODEL, made_with
from ..core.results import ANALYSED_FRAMES, result_attrs
from ..core.series import DFF, MIN_FRAMES, Series, cell_traces, roi_names, truly_noisy
from ..core.units import Count, Hertz
from ..io.files import PathLike, existing
from .cell import SHORTEST_TRIAL, Predictor, cell_rate
from .events import event_rate
from .models import SHIPPED, Model
from .noise_change import LARGEST_CHANGE, noise_changes
from .significance import SIGNIFICANCE
from .summary import Summary, summarised

ModelName = Literal["network", "stm", "deconvolution"]
Units = Literal["dff", "arbitrary"]
CellType = Literal["principal", "interneuron"]

MODELS = get_args(ModelName)
UNITS = get_args(Units)
CELL_TYPES = get_args(CellType)


@keeps_warnings
def infer_spikes(
    dff: Series,
    *,
    frame_rate: Hertz | None = None,
    indicator: str | None = None,
    cell_type: CellType | None = None,
    model: ModelName | PathLike = "network",
    units: Units = "dff",
) -> xr.Dataset:
    """Spikes per second in every frame, from models trained on recorded spikes (Theis et al. 2016).

    Parameters
    ----------
    dff
        Traces with dims (time, roi) or (time,).
    frame_rate
        Frames a second. Needed only if the traces carry none.
    indicator
        The calcium indicator, such as "GCaMP6f". Optional, but it improves the rates.
    cell_type
        "principal" or "interneuron". Optional, but unless they are named, interneurons get far too
        few spikes.
    model
        "network" is the most accurate. "stm" is the model of Theis et al. "deconvolution" needs no
        training, and its result has no units. Or give a file that `train` wrote.
    units
        "dff" for ΔF/F as a fraction; "arbitrary" for any other scale and offset.

    Returns
    -------
    xarray.Dataset
        ``rate`` in the input's shape, NaN where the input is. For each ROI: its ``mean_rate``, with
        90% limits on the true one, ``mean_rate_lower`` and ``mean_rate_upper``; ``p_value``, the
        chance that noise would look so much like transients; ``active``, where that is at most
        0.05; its ``noise_level``; and the ``expected_correlation`` with true spikes in 40 ms bins,
        from held-out neurons. Deconvolution has no units, and so gives no mean rate.
        With a mean rate comes the ``event_rate``, of the events that `tabulate` lists.

    Examples
    --------
    One transient, 10 s into a noisy trace:

    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> time = np.arange(900) / 30
    >>> dff = np.where(time >= 10, 0.5 * np.exp(10 - time), 0)
    >>> dff += np.random.default_rng(0).normal(0, 0.02, 900)
    >>> result = fr.infer_spikes(dff, frame_rate=30)
    >>> result.rate.units
    'spikes/s'
    >>> round(result.rate.idxmax("time").item())
    10
    """
    absolute = choice("units", units, UNITS) == "dff"
    if cell_type is not None:
        choice("cell_type", cell_type, CELL_TYPES)
    trained = load_model(model)
    tags = []
    if trained is not None:
        tags = trained.tags
    if indicator is not None and indicator not in tags:
        indicator = find_indicator(indicator).name
    if cell_type is not None and cell_type not in tags:
        warn_unused("cell_type", f"the model {os.fspath(model)} has not learned that cell type")
        cell_type = None
    traces, frame_rate = cell_traces(dff, frame_rate, is_dff=absolute and trained is not None)

    predict = Predictor(trained, units, indicator, cell_type)
    rate, of_rois = _rates_and_summaries(predict, traces, frame_rate)
    levels = of_rois["noise_level"]
    dff_units = DFF
    if not absolute:
        dff_units = "arbitrary"
        levels[:] = np.nan
    expected = np.full(levels.shape, np.nan)
    rate_units = "arbitrary"
    if trained is not None:
        rate_units = "spikes/s"
        _check_range(trained, traces, frame_rate, levels, indicator)
        expected = trained.expected_correlation(frame_rate, levels)
        if indicator not in tags:
            indicator = None

    def per_roi(values: np.ndarray, **attrs: str) -> xr.Variable:
        """A variable with one value for each ROI."""
        return xr.Variable(traces.dims[1:], values.reshape(traces.shape[1:]), attrs)

    variables = {
        "rate": xr.Variable(traces.dims, rate, {"units": rate_units}),
        "dff": xr.Variable(traces.dims, traces.values, {"units": dff_units}),
        "p_value": per_roi(of_rois["p_value"]),
        "active": per_roi(of_rois["p_value"] <= SIGNIFICANCE),
        "noise_level": per_roi(levels, units="% ΔF/F per √Hz"),
        "expected_correlation": per_roi(expected),
    }
    attrs = result_attrs(
        traces,
        "spikes",
        model=os.fspath(model),
        indicator=indicator,
        cell_type=cell_type,
        input_units=units,
    )
    attrs[ANALYSED_FRAMES] = len(traces)
    if trained is not None:
        attrs[SPIKE_MODEL] = trained.sha256
        for name in ("mean_rate", "mean_rate_lower", "mean_rate_upper"):
            variables[name] = per_roi(of_rois[name], units=rate_units)
        variables["event_rate"] = event_rate(traces.copy(data=rate))
    return xr.Dataset(variables, traces.coords, attrs)


def _rates_and_summaries(
    predict: Predictor, traces: xr.DataArray, frame_rate: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rates in the traces' shape, and each field of `Summary`. ROIs run in parallel."""
    columns = traces.values.reshape(len(traces), -1)
    rates = np.empty(columns.shape)
    summaries = np.empty((len(Summary._fields), columns.shape[1]))
    fragmented = np.zeros(columns.shape[1], bool)
    uneven = np.zeros(columns.shape[1], bool)
    trials = trial_slices(traces)

    def infer(roi: int) -> None:
        """Fill in one ROI's results."""
        trace = columns[:, roi].copy()
        rates[:, roi], fragmented[roi] = cell_rate(predict, trace, trials, frame_rate)
        summaries[:, roi] = summarised(predict, trace, rates[:, roi], trials, frame_rate)
        uneven[roi] = noise_changes(np.where(np.isnan(rates[:, roi]), np.nan, trace), frame_rate)

    tasks = [dask.delayed(partial(infer, roi), pure=False)() for roi in range(len(fragmented))]
    with threadpool_limits(1, "blas"):  # dask's threads already fill the cores
        compute("Inferring spikes", *tasks, in_process=True)
    empty = np.ravel(np.isnan(rates).all(axis=0))
    if empty.any():
        warn(
            f"These ROIs are constant in each trial, or have under {MIN_FRAMES} frames, so their "
            f"rates are NaN: {roi_names(traces, empty)}."
        )
    if fragmented.any():
        warn(
            f"The trials last under {SHORTEST_TRIAL:g} s, too briefly to show whole transients. "
            "These ROIs do not run on from one to the next, so their rates may be wrong: "
            f"{roi_names(traces, fragmented)}. Infer spikes before cutting out the trials."
        )
    if uneven.any():
        warn(
            f"The noise of these ROIs changes more than {LARGEST_CHANGE:g}-fold during the "
            f"recording, which can shift their rates: {roi_names(traces, uneven)}. Do not take a "
            "difference between its parts for a change in firing."
        )
    return rates.reshape(traces.shape), dict(zip(Summary._fields, summaries, strict=True))


def load_model(model: PathLike) -> Model | None:
    """The model of this name or in this file. None stands for deconvolution, which has no file."""
    is_name = isinstance(model, str) and not model.endswith(".npz") and not os.path.isfile(model)  # noqa: PTH113
    if not is_name:
        return Model.read(existing(model, "model"))
    if model not in MODELS:
        raise InputError(f"model is {model!r}. Choose from: {', '.join(MODELS)}, or a model file.")
    if model in SHIPPED:
        return Model.read(SHIPPED[str(model)])
    return None


def _check_range(
    model: Model, traces: xr.DataArray, frame_rate: float, levels: np.ndarray, indicator: str | None
) -> None:
    """Warn of a frame rate, noise level or indicator that the model was not trained on."""
    if not model.knows_frame_rate(frame_rate):
        low, high = model.frame_rates
        warn(
            f"The frame rate is {frame_rate:g} Hz, and the model was trained on {low:.3g} to "
            f"{high:.3g} Hz. Its rates may be wrong."
        )
    noisy = truly_noisy(traces, frame_rate, levels > model.noise_limit)
    if noisy.any():
        warn(
            f"These ROIs are noisier than what the model was trained on ({model.noise_limit:g}% "
            f"ΔF/F per √Hz), so their rates may be wrong: {roi_names(traces, noisy)}. "
            "If they are faint cells in percent, divide by 100."
        )
    if indicator is not None and indicator not in model.tags:
        warn_unused("indicator", f"the model saw too few {indicator} neurons to tell them apart")


@keeps_warnings
def sample_spikes(
    result: xr.Dataset, *, samples: Count = 1, seed: int | None = None
) -> xr.DataArray:
    """Poisson spike counts drawn from inferred rates.

    Frames are drawn independently, as in Theis et al. (2016).

    Parameters
    ----------
    result
        What `infer_spikes` returned for a trained model. It may be sliced or coarsened.
    samples
        How many spike trains to draw for each ROI.
    seed
        The same number gives the same spikes again.

    Returns
    -------
    xarray.DataArray
        Spikes in each frame, with dims (sample, time, roi). Frames without a rate are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> dff = np.exp(-(np.arange(900) % 150) / 15) + np.random.default_rng(0).normal(0, 0.02, 900)
    >>> result = fr.infer_spikes(dff, frame_rate=30)
    >>> dict(fr.sample_spikes(result, samples=5, seed=0).sizes)
    {'sample': 5, 'time': 900}
    """
    rate = None
    if isinstance(result, xr.Dataset):
        rate = result.get("rate")
    if rate is None or rate.attrs.get("units") != "spikes/s" or "time" not in rate.dims:
        raise InputError(
            "result has no rate in spikes/s over time. "
            "Pass what infer_spikes returned for a trained model."
        )
    expected = rate / required_frame_rate(result, "result")
    in_given_order = {}
    if "roi" in rate.dims:  # They are drawn in the order of their names, however they are listed.
        by_name = np.argsort(rate["roi"].values, kind="stable")
        expected = expected.isel(roi=by_name)
        in_given_order["roi"] = np.argsort(by_name)
    expected = expected.astype(float).compute()
    shape = (count("samples", samples), *rate.shape)
    drawn = np.random.default_rng(seed).poisson(np.nan_to_num(expected), shape)
    counts = np.where(np.isnan(expected), np.nan, drawn)
    attrs = made_with(result.attrs) | {"units": "spikes"}
    spikes = xr.DataArray(counts, dims=("sample", *rate.dims), name="spikes", attrs=attrs)
    return spikes.isel(in_given_order).assign_coords(rate.coords)
