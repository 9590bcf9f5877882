"""`estimate_direct`: checking its options, and gathering the cells into one result."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from ..core.clock import frame_stride, trial_slices
from ..core.errors import InputError, choice, listed, number
from ..core.feedback import compute, keeps_warnings, warn, warn_unused
from ..core.indicators import find_indicator
from ..core.provenance import SPIKE_MODEL
from ..core.results import result_attrs
from ..core.sanity import decays_slowly
from ..core.series import DFF, Series, cell_traces, roi_names, truly_noisy
from ..core.units import Hertz, PerRoi, Unit
from ..io.files import PathLike
from ..spikes.infer import CELL_TYPES, CellType, load_model
from .calibration.decision import Given
from .cell import METHODS, Analysis, Method, source_transient
from .fitting.learned import Network
from .fitting.newton import Problem
from .fitting.significance import TuningTest, q_values
from .model import Acquisition, Design, Quantities, RateModel

SecondsPerRoi: TypeAlias = Annotated[PerRoi, Unit("s")]
DffPerRoi: TypeAlias = Annotated[PerRoi, Unit(DFF)]

# Beyond these an amplitude is in other units than the trace, and the fit would take very long.
MAX_SPIKES_IN_SPAN = 2000
MAX_SPIKES_IN_NOISE = 50

MAX_SMOOTHNESS = 1e9


@keeps_warnings
def estimate_direct(
    dff: Series,
    design: Design,
    *,
    frame_rate: Hertz | None = None,
    indicator: str | None = None,
    tau: SecondsPerRoi | None = None,
    amplitude: DffPerRoi | None = None,
    noise: DffPerRoi | None = None,
    dff_baseline: DffPerRoi | None = None,
    method: Method = "auto",
    smoothness: float | Literal["auto"] = "auto",
    cell_type: CellType | None = None,
    spike_model: Literal["network"] | PathLike = "network",
) -> xr.Dataset:
    """Fit firing rates to fluorescence, summing over the unseen spikes (Ganmor et al. 2016).

    Parameters
    ----------
    dff
        ΔF/F as a fraction, with dims (time, roi) or (time,). NaN is a missing frame.
    design
        `Conditions`, `Trials`, `VonMises`, `RateMap`, `PlaceField`, `Covariates` or `Coupling`.
    frame_rate
        Frames a second, if the traces carry no times.
    indicator
        Such as "GCaMP6f". Naming it makes the rates' scale more accurate.
    tau
        The decay time of a transient: one number, one for each ROI, or a dict by ROI. It is
        estimated where it is missing.
    amplitude
        The step that one spike makes, in the same forms as ``tau``. Spikes/s scale inversely with
        it.
    noise
        The noise's standard deviation, in the same forms as ``tau``.
    dff_baseline
        The trace's level without calcium, in the same forms as ``tau``.
    method
        "auto" is the most accurate. It is "exact" for a cell whose amplitude is given or shows in
        its trace, and draws on the spike network for the others. "exact" is the paper's calcium
        model, "markov" its approximation, and "sequential" and "linear" its comparators.
    smoothness
        The weight on squared differences between neighbouring log rates, 0 for none. "auto" chooses
        it for each cell in trial averages and maps, and is 0 for other designs and the comparators.
    cell_type
        Tells the spike network what to expect. Without it, interneurons are undercounted.
    spike_model
        The spike network that "auto" draws on: the shipped one, or a file from training.

    Returns
    -------
    xarray.Dataset
        ``rate`` in spikes/s, with 95% limits ``lower`` and ``upper`` that take its scale as right.
        The true curve is ``rate`` times a factor between ``scale_lower`` and ``scale_upper``. For
        each cell also: ``baseline``, ``peak_rate``, ``p_value`` (tuned against constant),
        ``q_value`` (the false discovery rate across these cells), the calibration, the flags
        ``amplitude_determined``, ``network_used`` and ``converged``, and what the design adds.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> from napari_firing_rates.simulate.cells import fluorescence
    >>> rates = np.tile(np.repeat([1, 8, 3], 20), 30)
    >>> dff, _ = fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.2, noise=0.03)
    >>> result = fr.estimate_direct(dff, fr.Conditions(rates), frame_rate=10)
    >>> result.rate.values.round()
    array([1., 3., 8.])
    >>> round(result.amplitude.item(), 2), bool(result.p_value < 0.001)
    (0.2, True)
    """
    choice("method", method, METHODS)
    if not isinstance(design, Design):
        raise InputError(
            f"design is a {type(design).__name__}. Wrap it, as in fr.Conditions(labels)."
        )
    traces, frame_rate = cell_traces(dff, frame_rate)
    cells = np.ascontiguousarray(traces.values.reshape(len(traces), -1).T)
    options = {"tau": tau, "amplitude": amplitude, "noise": noise, "dff_baseline": dff_baseline}
    per_cell = {name: _per_cell(name, value, traces) for name, value in options.items()}
    givens = [
        Given(**{name: values[cell] for name, values in per_cell.items()})
        for cell in range(len(cells))
    ]

    acquisition = _acquisition(traces, frame_rate, indicator)
    model = design._bind(acquisition)
    if model.uses_clock:
        _check_clock(dff, traces, frame_rate)
    if method == "linear" and "time" in model.axes:
        raise InputError(
            'method is "linear", which cannot fit gains that multiply the rate. '
            "Use another with this design."
        )
    fixed_smoothness = _fixed_smoothness(smoothness, model, method)
    network = _network(method, spike_model, cell_type, acquisition, givens, model)
    source = None
    if model.source is not None:
        source = source_transient(model.source, acquisition, network)
    analysis = Analysis(
        problem=Problem(model),
        test=TuningTest(model),
        acquisition=acquisition,
        method=method,
        smoothness=fixed_smoothness,
        network=network,
        source=source,
    )

    usable = np.array([analysis.usable(trace) for trace in cells])
    tasks = []
    for trace, given, is_usable in zip(cells, givens, usable, strict=True):
        if is_usable:
            _check_amplitude(trace, given)
        tasks.append(dask.delayed(partial(analysis, trace, given), pure=False)())
    with threadpool_limits(1, "blas"):  # dask's threads already fill the cores
        fitted = compute("Fitting cells", *tasks)
    result = _collect([cell.quantities for cell in fitted], traces, model)
    tau_given = np.array([given.tau is not None for given in givens])
    _report(result, traces, frame_rate, usable, tau_given)
    if network is not None:
        too_noisy = np.array([cell.too_noisy for cell in fitted])
        _report_noise(traces, truly_noisy(traces, frame_rate, too_noisy), network)

    settings = _settings(analysis, per_cell, spike_model) | design._settings() | model.attrs
    return result.assign_attrs(result_attrs(traces, "direct", **settings))


def _acquisition(traces: xr.DataArray, frame_rate: float, indicator: str | None) -> Acquisition:
    """What these cells have in common."""
    first_frames = [trial.start for trial in trial_slices(traces)]
    trial_starts = np.isin(np.arange(len(traces)), first_frames)
    known_indicator = None
    if indicator is not None:
        known_indicator = find_indicator(indicator)
    return Acquisition(traces["time"].values, frame_rate, trial_starts, known_indicator)


def _settings(
    analysis: Analysis, per_cell: dict[str, list[float | None]], spike_model: PathLike
) -> dict[str, Any]:
    """The options as a result stores them. One that did not apply is None."""
    settings: dict[str, Any] = {
        "estimate": analysis.problem.model.estimate,
        "method": analysis.method,
        "indicator": None,
        "smoothness": _as_stored([analysis.smoothness]),
        **{name: _as_stored(values) for name, values in per_cell.items()},
        "cell_type": None,
        "spike_model": None,
    }
    if analysis.acquisition.indicator is not None:
        settings["indicator"] = analysis.acquisition.indicator.name
    if analysis.network is not None:
        settings["cell_type"] = analysis.network.cell_type
        settings["spike_model"] = os.fspath(spike_model)
        settings[SPIKE_MODEL] = analysis.network.model.sha256
    return settings


def _per_cell(name: str, value: PerRoi | None, traces: xr.DataArray) -> list[float | None]:
    """An option's value for each cell, None where it is to be estimated."""
    rois = ["0"]
    if traces.ndim == 2:
        rois = [str(roi) for roi in traces[traces.dims[1]].values]
    if isinstance(value, Mapping):
        by_name = {str(roi): own for roi, own in value.items()}
        if unknown := sorted(set(by_name) - set(rois)):
            raise InputError(
                f"{name} is given for {listed(unknown)}, which is no ROI. "
                f"Choose from: {listed(rois)}."
            )
        value = [by_name.get(roi) for roi in rois]
    values = np.asarray(value, object)
    if values.shape not in [(), (len(rois),)]:
        raise InputError(
            f"{name} has the shape {values.shape}. "
            f"Give one number, or one for each of {len(rois)} ROIs."
        )
    limit = 0.0
    if name == "dff_baseline":
        limit = -np.inf
    checked: list[float | None] = []
    for own in np.broadcast_to(values, len(rois)):
        if own is None or own != own:  # NaN differs from itself
            checked.append(None)
        else:
            checked.append(number(name, own, above=limit))
    return checked


def _as_stored(values: list[float | None]) -> float | str | list[float | None]:
    """An option for the result's attributes: one value if all cells share it."""
    if len(set(values)) > 1:
        return values
    if values[0] is None:
        return "auto"
    return values[0]


def _network(
    method: str,
    spike_model: PathLike,
    cell_type: str | None,
    acquisition: Acquisition,
    givens: list[Given],
    model: RateModel,
) -> Network | None:
    """The spike network, if any cell may need it."""
    if cell_type is not None:
        choice("cell_type", cell_type, CELL_TYPES)
    amplitudes = [given.amplitude for given in givens]
    if model.source is not None:
        amplitudes.append(model.source.amplitude)
    if method != "auto":
        _warn_network_unused(spike_model, cell_type, f'method is "{method}"')
        return None
    if None not in amplitudes:
        _warn_network_unused(spike_model, cell_type, "amplitude is given")
        return None
    trained = load_model(spike_model)
    if trained is None:
        raise InputError(
            f'spike_model is {spike_model!r}, which does not count spikes. Give "network", or a '
            "file from training."
        )
    network = Network(trained, acquisition, cell_type)
    if not network.knows_frame_rate:
        low, high = trained.frame_rates
        warn(
            f"The frame rate is {acquisition.frame_rate:g} Hz, and the spike network was trained "
            f'on {low:.3g} to {high:.3g} Hz, so every cell is fitted by the method "exact". Mind '
            "scale_lower and scale_upper, or give amplitude."
        )
    return network


def _warn_network_unused(spike_model: PathLike, cell_type: str | None, reason: str) -> None:
    """Name the network's options that were set."""
    if cell_type is not None:
        warn_unused("cell_type", reason)
    if spike_model != "network":
        warn_unused("spike_model", reason)


def _check_clock(dff: Series, traces: xr.DataArray, frame_rate: float) -> None:
    """Warn if the recording's first frame is not at time 0, from where many logs count.

    Traces whose frame numbers show that they were cut from a recording are in order.
    """
    is_numbered = isinstance(dff, xr.DataArray) and "frame" in dff.coords
    was_cut = is_numbered and traces["frame"].values[0] >= frame_stride(traces)
    start = float(traces["time"].values[0])
    if not was_cut and abs(start) * frame_rate > 1:
        warn(
            f"The clock of dff starts at {start:g} s, and the times of the stimulus or behaviour "
            "are taken to be on that clock. If they count from the first frame instead, add "
            f"{start:g} s to them."
        )


def _check_amplitude(trace: np.ndarray, given: Given) -> None:
    """Raise if the given amplitude cannot be in the trace's units."""
    if given.amplitude is None:
        return
    span = np.nanmax(trace) - np.nanmin(trace)
    noise = given.noise_of(trace)
    if span > MAX_SPIKES_IN_SPAN * given.amplitude or noise > MAX_SPIKES_IN_NOISE * given.amplitude:
        raise InputError(
            f"amplitude is {given.amplitude:g}, which is minute beside the trace (it spans "
            f"{span:.3g}) or its noise. Give the ΔF/F of one spike, in the trace's units."
        )


def _fixed_smoothness(smoothness: float | str, model: RateModel, method: str) -> float | None:
    """The smoothness of every cell, or None if each is to choose its own."""
    if isinstance(smoothness, str):
        choice("smoothness", smoothness, ["auto"])
        is_comparator = method in ("sequential", "linear")
        has_neighbours = model.size > 2
        if model.smooth_by_default and has_neighbours and not is_comparator:
            return None
        return 0.0
    smoothness = number("smoothness", smoothness, at_least=0, below=MAX_SMOOTHNESS)
    if smoothness and (model.differences is None or method == "linear"):
        raise InputError(
            f"smoothness is {smoothness:g}, but this design or method has no prior. Leave it out."
        )
    return smoothness


def _collect(cells: Sequence[Quantities], traces: xr.DataArray, model: RateModel) -> xr.Dataset:
    """The cells' quantities side by side, with the traces and the coordinates."""
    roi_dims = traces.dims[1:]  # none for a single trace
    variables = {}
    for name, first in cells[0].items():
        values = np.stack([cell[name].values for cell in cells], axis=-1)
        values = values.reshape(values.shape[:-1] + traces.shape[1:])
        attrs = {}
        if first.units:
            attrs["units"] = first.units
        variables[name] = xr.Variable((*first.dims, *roi_dims), values, attrs)
        if name == "p_value":
            variables["q_value"] = xr.Variable(roi_dims, q_values(values))
    variables["dff"] = xr.Variable(traces.dims, traces.values, {"units": DFF})
    return xr.Dataset(variables, dict(traces.coords) | model.axes | model.coords)


def _report_noise(traces: xr.DataArray, too_noisy: np.ndarray, network: Network) -> None:
    """Name the cells that the network counted although it never saw such noise."""
    limit = network.model.noise_limit
    if too_noisy.any():
        warn(
            f"These ROIs are noisier than what the spike network was trained on ({limit:g}% ΔF/F "
            f"per √Hz), so their scale limits are wider: {roi_names(traces, too_noisy)}."
        )


def _report(
    result: xr.Dataset,
    traces: xr.DataArray,
    frame_rate: float,
    usable: np.ndarray,
    tau_given: np.ndarray,
) -> None:
    """Name the cells whose rates are missing or doubtful."""
    if not usable.all():
        warn(
            "These ROIs are constant, missing, or the design's own source, so their rates are "
            f"NaN: {roi_names(traces, ~usable)}."
        )
    columns = traces.values.reshape(len(traces), -1)
    decay_frames = result["tau"].values.ravel() * frame_rate
    slow = np.zeros(len(usable), bool)
    rests_on_tau = usable & (~result["network_used"].values.ravel() | tau_given)
    for cell in np.flatnonzero(rests_on_tau):
        slow[cell] = decays_slowly(columns[:, cell], decay_frames[cell])
    if slow.any():
        warn(
            "These ROIs decay far more slowly than tau (τ) says, which inflates their rates: "
            f"{roi_names(traces, slow)}. Check tau, the indicator and the frame rate."
        )
    failed = usable & ~result["converged"].values.ravel()
    if failed.any():
        warn(
            f"The fit did not converge for these ROIs: {roi_names(traces, failed)}. "
            "Check their calibration, or give tau and amplitude."
        )
