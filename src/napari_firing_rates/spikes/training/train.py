"""`train`: a model from traces with recorded spikes."""

from collections import Counter
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np

from ...core.errors import InputError, choice, number
from ...core.units import Hertz
from ...io.atomic import check_free
from ...io.files import PathLike
from ...io.tables.ground_truth import Neuron, read_ground_truth
from .. import network
from ..families import FAMILIES
from ..models import KINDS, Model, fingerprint
from . import theis_training
from .augment import FRAME_RATES, MAX_ADDED_NOISE
from .examples import Examples

BATCHES_PER_NEURON = 50  # for the network
FEWEST_NEURONS = 25  # Fewer get as many batches as these.
ITERATIONS = 400  # of L-BFGS, for the paper's models
FEWEST_SPIKES = 50
NEURONS_FOR_A_TAG = 5  # An indicator or cell type with fewer gets no input of its own.


def train(
    ground_truth: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    model: Literal["stm", "lnp", "two-layer", "network"] = "stm",
    frame_rate: Hertz | None = None,
    effort: float = 1.0,
    seed: int = 0,
    overwrite: bool = False,
) -> Path:
    """Train a model on traces with recorded spikes, and write it to a file.

    Parameters
    ----------
    ground_truth
        A file, a folder or a list of them: CASCADE's .mat files, .npz files, or CSV tables.
    out
        The model's file, ending in .npz.
    model
        "stm", "lnp" or "two-layer" from Theis et al. (2016); or "network", which needs PyTorch.
    frame_rate
        Frames a second, for tables that have no column of times.
    effort
        Scales the number of training steps.
    seed
        The same number gives the same model again.
    overwrite
        Replace the model file if it exists.

    Returns
    -------
    pathlib.Path
        The file, which ``infer_spikes(model=...)`` takes.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> dff = 0.3 * np.exp(-(np.arange(1800) % 30) / 15)
    >>> np.savez(folder / "cell.npz", frame_rate=[30], dff_0=dff, spikes_0=np.arange(60.0))
    >>> fr.train(folder / "cell.npz", folder / "mine.npz", model="lnp", effort=0.05).name
    'mine.npz'
    """
    out = Path(out).expanduser()
    neurons = read_ground_truth(ground_truth, frame_rate)
    if out.suffix != ".npz":
        raise InputError(f"{out} is not the name of a model file. End it in .npz.")
    check_free(out, overwrite=overwrite)
    if out.exists():
        Model.read(out)  # only a model may be replaced, never ground truth
    fit(neurons, model, effort, seed).write(out, overwrite=overwrite)
    return out


def fit(neurons: Sequence[Neuron], kind: str, effort: float, seed: int) -> Model:
    """A new model. A network has one member."""
    choice("model", kind, KINDS)
    effort = number("effort", effort, above=0)
    spikes = sum(neuron.spikes for neuron in neurons)
    if spikes < FEWEST_SPIKES:
        raise InputError(
            f"The ground truth has {spikes} spikes within its traces, too few to train on. "
            "Add neurons, and check that spike times are in seconds."
        )
    tags = tags_of(neurons)
    if kind == "network":
        weights = _network_weights(neurons, tags, effort, seed)
    else:
        rng = np.random.default_rng(seed)
        iterations = max(round(effort * ITERATIONS), 1)
        weights = theis_training.fit(FAMILIES[kind], neurons, tags, iterations, rng)
    return as_model(kind, weights, tags, neurons)


def _network_weights(
    neurons: Sequence[Neuron], tags: list[str], effort: float, seed: int
) -> dict[str, np.ndarray]:
    """Of a network with one member."""
    require_pytorch()
    from . import network_training

    batches = max(round(effort * BATCHES_PER_NEURON * max(len(neurons), FEWEST_NEURONS)), 1)
    plan = network_training.Plan(Examples(neurons), tags, batches, (seed,))
    *_, last = network_training.rounds(plan, network_training.first_state(plan))
    return network.stacked([last.weights])


def require_pytorch() -> None:
    """Say how to get it, if it is missing."""
    if find_spec("torch") is None:
        raise InputError(
            'Training the network needs PyTorch. Install it with pip install torch, or train "stm".'
        )


def tags_of(neurons: Sequence[Neuron]) -> list[str]:
    """The indicators and cell types of which there are enough neurons to learn from."""
    tally = Counter(tag for neuron in neurons for tag in (neuron.indicator, neuron.group) if tag)
    return sorted(tag for tag, count in tally.items() if count >= NEURONS_FOR_A_TAG)


def as_model(
    kind: str, weights: dict[str, np.ndarray], tags: list[str], neurons: Sequence[Neuron]
) -> Model:
    """New weights, with what they were trained on."""
    recorded = [recording.frame_rate for neuron in neurons for recording in neuron.recordings]
    return Model(
        kind,
        weights,
        tags,
        frame_rates=[min(*FRAME_RATES, *recorded), max(recorded)],
        noise_limit=MAX_ADDED_NOISE,
        neurons=sorted(map(fingerprint, neurons)),
        accuracy=[],
        gated=kind != "network",
    )
