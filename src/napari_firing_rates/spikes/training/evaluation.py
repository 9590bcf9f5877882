"""`evaluate`: scores against recorded spikes."""

import inspect
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import numpy.typing as npt
import pandas as pd

from ...core.errors import InputError, choice, count, listed, number
from ...core.feedback import progress, warn, warn_unused
from ...core.units import Count, Hertz, Seconds
from ...io.files import PathLike
from ...io.tables.ground_truth import Neuron, read_ground_truth
from ..cell import Predictor
from ..infer import UNITS, Units, load_model
from ..models import KINDS, fingerprint
from ..preprocess import round_frame_rate
from . import metrics
from .baselines import BASELINES
from .train import fit

MethodName = Literal[
    "network", "stm", "deconvolution", "yaksi-friedrich", "raw", "lnp", "two-layer"
]
OwnMethod = Callable[..., npt.ArrayLike]
Method = Callable[[np.ndarray, float], np.ndarray]
"""From a trace without missing values and its frame rate to a rate in each frame."""


def evaluate(
    ground_truth: PathLike | Sequence[PathLike],
    *,
    model: MethodName | PathLike | OwnMethod = "network",
    folds: Count | None = None,
    by: Literal["cell", "dataset"] = "cell",
    bin_width: Seconds = 0.04,
    imaged_at: Hertz | None = 30.0,
    units: Units = "dff",
    frame_rate: Hertz | None = None,
    effort: float = 1.0,
) -> pd.DataFrame:
    """Score a method against recorded spikes, as in Theis et al. (2016).

    Indicators are not named to it. A trained model is never scored on the neurons that it was
    trained on.

    Parameters
    ----------
    ground_truth
        A file, a folder or a list of them: CASCADE's .mat files, .npz files, or CSV tables.
    model
        Anything that `infer_spikes` takes, or a baseline: "raw" or "yaksi-friedrich". With
        ``folds``, anything that `train` takes. In Python, also your own function of a trace, or of
        a trace and its frame rate, that returns spikes/s in each frame.
    folds
        Cross-validate: train this many models, each without one share of the neurons.
    by
        Whether those shares are made of single cells or of whole data sets.
    bin_width
        The width of the bins in which estimated and true spikes are compared.
    imaged_at
        Average whole frames down to about this rate, as population imaging has. None keeps them.
    units
        "dff" if the traces are ΔF/F as a fraction; "arbitrary" for any other scale and offset.
    frame_rate
        Frames a second, for tables that have no column of times.
    effort
        With ``folds``, scales the number of training steps.

    Returns
    -------
    pandas.DataFrame
        One row for each neuron: ``correlation``, ``count_error`` (NaN for a method without units)
        and ``auc``; ``information_gain`` and ``entropy`` in bits/s.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> spikes = np.arange(0, 60, 2.0)
    >>> dff = 0.3 * np.exp(-(np.arange(1800) % 60) / 15)
    >>> np.savez(folder / "cell.npz", frame_rate=[30], dff_0=dff, spikes_0=spikes)
    >>> def rises(trace, frame_rate):
    ...     return np.diff(trace, prepend=trace[0]).clip(0) / 0.3 * frame_rate
    >>> scores = fr.evaluate(folder / "cell.npz", model=rises, bin_width=0.2)
    >>> scores[["correlation", "count_error"]].round(1)
       correlation  count_error
    0          1.0          0.0
    """
    choice("by", by, ["cell", "dataset"])
    choice("units", units, UNITS)
    width = number("bin_width", bin_width, at_least=0.001)
    if imaged_at is not None:
        imaged_at = number("imaged_at", imaged_at, above=0)
    neurons = read_ground_truth(ground_truth, frame_rate)
    predict: Method
    if folds is not None:
        kind = choice("model, for cross-validation,", model, KINDS)
        fold_of = _folds(neurons, count("folds", folds), by)
        found: dict[int, metrics.Counts] = {}
        for fold in range(folds):
            others = [neurons[i] for i in np.flatnonzero(fold_of != fold)]
            predict = Predictor(fit(others, kind, effort, seed=fold), units)
            for i in np.flatnonzero(fold_of == fold).tolist():
                found[i] = neuron_counts(predict, neurons[i], width, imaged_at)
        return scores(neurons, [found[i] for i in range(len(neurons))], width)

    for option, given in {"by": by != "cell", "effort": effort != 1}.items():
        if given:
            warn_unused(option, "nothing is trained without folds")
    if callable(model):
        predict = _checked(model)
        has_units = True
    elif isinstance(model, str) and model in BASELINES:
        predict = BASELINES[model]
        has_units = False
    else:
        trained = load_model(model)
        if trained is not None:
            neurons = _unseen(neurons, set(trained.neurons))
        predict = Predictor(trained, units)
        has_units = trained is not None
    if units != "dff" and (callable(model) or not has_units):
        warn_unused("units", "only a trained model is told them")
    table = scores(neurons, binned_counts(predict, neurons, width, imaged_at), width)
    if not has_units:
        table["count_error"] = np.nan
    return table


def _folds(neurons: Sequence[Neuron], folds: int, by: str) -> np.ndarray:
    """The fold in which each neuron is held out."""
    groups = np.arange(len(neurons))
    if by == "dataset":
        groups, _ = pd.factorize(pd.Series([neuron.dataset for neuron in neurons]))
    if not 2 <= folds <= groups.max() + 1:
        raise InputError(
            f"folds is {folds}, but the ground truth has {groups.max() + 1} {by}s. "
            "Give 2 or more, up to that many."
        )
    return groups % folds


def _checked(method: OwnMethod) -> Method:
    """A user's function, which cannot change the ground truth, and whose answers are checked."""

    def predict(trace: np.ndarray, frame_rate: float) -> np.ndarray:
        """The function's rate, with 0 where it gives none in the unscored ends."""
        rate = np.asarray(_call(method, trace.copy(), frame_rate))
        if rate.shape != trace.shape or rate.dtype.kind not in "biuf":
            raise InputError(
                f"model returned {rate.dtype} values of shape {rate.shape} for a trace of "
                f"{len(trace)} frames. Return one number for each frame."
            )
        missing = ~np.isfinite(rate)
        unscored = int(metrics.EDGE * frame_rate)
        if missing[unscored : len(rate) - unscored].any():
            raise InputError(
                f"model returned NaN or infinity for {missing.sum()} frames. "
                f"Return a rate for every frame but those of the first and last {metrics.EDGE} s."
            )
        return np.where(missing, 0.0, rate)

    return predict


def _call(method: OwnMethod, trace: np.ndarray, frame_rate: float) -> npt.ArrayLike:
    """Call a function, with the frame rate if it names it or needs a second argument."""
    try:
        signature = inspect.signature(method)
    except ValueError:  # compiled functions may have none
        return method(trace)
    if "frame_rate" in signature.parameters:
        return method(trace, frame_rate=frame_rate)
    try:
        signature.bind(trace)
    except TypeError:
        return method(trace, frame_rate)
    return method(trace)


def _unseen(neurons: list[Neuron], trained_on: set[str]) -> list[Neuron]:
    """The neurons whose fingerprints are not among those of training."""
    seen = [neuron.name for neuron in neurons if fingerprint(neuron) in trained_on]
    if len(seen) == len(neurons):
        raise InputError(
            "The model was trained on all of these neurons, so its scores would flatter it. "
            "Use others, or cross-validate with folds= or --folds."
        )
    if seen:
        warn(f"The model was trained on these neurons, so they are left out: {listed(seen)}.")
    return [neuron for neuron in neurons if fingerprint(neuron) not in trained_on]


def binned_counts(
    predict: Method, neurons: Sequence[Neuron], width: float, imaged_at: float | None
) -> list[metrics.Counts]:
    """`neuron_counts` for each neuron."""
    counts = []
    for i, neuron in enumerate(neurons):
        progress("Scoring", i / len(neurons))
        counts.append(neuron_counts(predict, neuron, width, imaged_at))
    return counts


def neuron_counts(
    predict: Method, neuron: Neuron, width: float, imaged_at: float | None
) -> metrics.Counts:
    """Estimated and true spikes in bins of ``width`` seconds, over all of a neuron's recordings."""
    parts = []
    for recording in neuron.recordings:
        seen = recording._replace(frame_rate=round_frame_rate(recording.frame_rate))
        if imaged_at is not None:
            seen = seen.averaged(imaged_at)
        parts.append(metrics.binned(predict(seen.dff, seen.frame_rate), seen, width))
    counts = metrics.joined(parts)
    if len(counts.true) < 2:
        raise InputError(
            f"{neuron.name} is too short for bins of {width:g} s, with {metrics.EDGE} s left out "
            "at each end. Leave it out."
        )
    return counts


def scores(
    neurons: Sequence[Neuron], counts: Sequence[metrics.Counts], width: float
) -> pd.DataFrame:
    """The table that `evaluate` returns."""
    table = pd.DataFrame(
        [(neuron.name, neuron.dataset, neuron.indicator, neuron.group) for neuron in neurons],
        columns=["neuron", "dataset", "indicator", "group"],
    )
    for score in (metrics.correlation, metrics.count_error, metrics.auc):
        table[score.__name__] = [score(*cell) for cell in counts]
    for rows in table.groupby("dataset").indices.values():  # one nonlinearity for each data set
        rates = metrics.calibrated([counts[i] for i in rows])
        table.loc[rows, "information_gain"] = [
            metrics.information_gain(rate, counts[i].true) / width
            for rate, i in zip(rates, rows, strict=True)
        ]
    return table.assign(entropy=[metrics.entropy(cell.true) / width for cell in counts])


def summary(table: pd.DataFrame) -> str:
    """The scores of `evaluate` over all its neurons, in lines for a person."""
    return (
        f"Neurons: {len(table)}\n"
        f"Mean correlation: {table['correlation'].mean():.3f}\n"
        f"Median count error: {table['count_error'].median():.2f} (1 is a factor of two)\n"
        f"Mean AUC: {table['auc'].mean():.3f}\n"
        f"Mean information gain: {table['information_gain'].mean():.2f} bits/s, "
        f"{table['information_gain'].sum() / table['entropy'].sum():.0%} of the entropy"
    )
