"""The one command that trains a model from nothing, and the held-out copies behind its figures.

    python -m napari_firing_rates.spikes.rebuild FOLDER network --out network.npz

A model first learns without a fourth of the neurons. On those it is calibrated: they give the
accuracy to expect, and the limits of a mean rate. The finished model then learns from all neurons,
and keeps that calibration.
"""

import hashlib
import json
import math
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError, choice, count, number
from ...core.feedback import warn_unused
from ...core.provenance import software_version
from ...io.atomic import check_free, replacing
from ...io.tables.ground_truth import Neuron, read_ground_truth
from .. import network
from ..layers import Weights
from ..models import SHIPPED, Model, fingerprint
from .calibration import calibrated
from .examples import Examples
from .train import as_model, fit, require_pytorch, tags_of

FOLDS = 4  # One neuron or data set in so many is held out.
USUAL_FOLD = 1
HELD_OUT = ("neurons", "datasets")

MEMBERS = 2
BATCHES = 26_000  # for each member
FURTHER_BATCHES = 7_000  # on all neurons
FURTHER_PACE = 0.35  # of the first learning rates
SIMULATED = 0.25  # the share of the network's examples with spikes


@dataclass(frozen=True)
class Recipe:
    """All that decides a model, besides the ground truth and the code."""

    kind: str
    hold_out: str  # one of `HELD_OUT`
    fold: int
    members: int
    effort: float
    seed: int


def rebuild(
    folder: Annotated[Path, typer.Argument(help="The ground truth.")],
    kind: Annotated[str, typer.Argument(help='"network" or "stm".')],
    held_out_model: Annotated[
        Path | None,
        typer.Option("--held-out-model", "--twin", help="Keep the held-out model here too."),
    ] = None,
    effort: Annotated[float, typer.Option(help="Scales the number of training steps.")] = 1.0,
    teacher: Annotated[Path | None, typer.Option(hidden=True)] = None,
    *,
    out: Annotated[Path | None, typer.Option(help="The model's file; else KIND.npz.")] = None,
    hold_out: Annotated[
        str | None, typer.Option(help='Make a copy that never sees some "neurons" or "datasets".')
    ] = None,
    fold: Annotated[int, typer.Option(help="Which fourth is held out: 0 to 3.")] = USUAL_FOLD,
    members: Annotated[int, typer.Option(help="Of the network; each takes a core.")] = MEMBERS,
    seed: Annotated[int, typer.Option(help="The same number gives the same model again.")] = 0,
    overwrite: Annotated[bool, typer.Option(help="Replace files that exist.")] = False,
) -> None:
    """Train a model from nothing. If it is stopped, the same command resumes it."""
    recipe = Recipe(
        choice("kind", kind, SHIPPED),
        choice("--hold-out", hold_out or "neurons", HELD_OUT),
        int(number("--fold", fold, at_least=0, below=FOLDS)),
        count("--members", members),
        number("--effort", effort, above=0),
        int(number("--seed", seed, at_least=0)),
    )
    if teacher is not None:
        warn_unused("--teacher", "a model is built from the ground truth alone")
    out = out or Path(f"{kind}.npz")
    _check_outputs([path for path in (out, held_out_model) if path], overwrite=overwrite)
    everyone = read_ground_truth(folder)
    training, held_out = split(everyone, recipe.fold, recipe.hold_out)
    unfinished = _unfinished_work(out, recipe, everyone)

    model = _held_out_model(recipe, training, held_out, unfinished)
    finished = model
    if hold_out is None:
        finished = _on_all_neurons(model, recipe, everyone, unfinished)
    if held_out_model is not None:
        model.write(held_out_model, overwrite=overwrite)
    finished.write(out, overwrite=overwrite)
    shutil.rmtree(unfinished)
    typer.echo(f"Trained on {len(finished.neurons)} of {len(everyone)} neurons, and wrote {out}")


def split(
    neurons: Sequence[Neuron], fold: int = USUAL_FOLD, hold_out: str = "neurons"
) -> tuple[list[Neuron], list[Neuron]]:
    """The neurons to train on, and those held out: every fourth one, or every fourth data set."""
    places: Sequence[int] = range(len(neurons))
    if hold_out == "datasets":
        datasets = sorted({neuron.dataset for neuron in neurons})
        places = [datasets.index(neuron.dataset) for neuron in neurons]
    placed = list(zip(places, neurons, strict=True))
    training = [neuron for place, neuron in placed if place % FOLDS != fold]
    held_out = [neuron for place, neuron in placed if place % FOLDS == fold]
    if not training or not held_out:
        raise InputError(
            f"The ground truth has too few {hold_out} to hold out fold {fold} and train on the "
            "rest. Add some, or choose another --fold."
        )
    return training, held_out


def _check_outputs(paths: list[Path], *, overwrite: bool) -> None:
    """Refuse, before any training, a path that could not be written after it."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--out and --held-out-model are the same file. Give two names.")
    for path in paths:
        if path.resolve() in [shipped.resolve() for shipped in SHIPPED.values()]:
            raise InputError(f"{path} holds the installed weights. Write to another path.")
        if path.suffix != ".npz":
            raise InputError(f"{path} is not the name of a model file. End it in .npz.")
        check_free(path, overwrite=overwrite)
        if path.exists():
            Model.read(path)  # only a model may be replaced, never ground truth


def _unfinished_work(out: Path, recipe: Recipe, neurons: Sequence[Neuron]) -> Path:
    """The folder that keeps what this very command has done so far."""
    folder = out.with_name(f"{out.stem}.unfinished")
    marks = " ".join(map(fingerprint, neurons)).encode()
    made_by = {"version": software_version(), "neurons": hashlib.sha256(marks).hexdigest()}
    text = json.dumps(asdict(recipe) | made_by)
    record = folder / "recipe.json"
    if not folder.exists():
        with replacing(folder, overwrite=False) as draft:
            draft.mkdir()
            (draft / record.name).write_text(text, encoding="utf-8")
    if not record.is_file() or record.read_text(encoding="utf-8") != text:
        raise InputError(
            f"{folder} holds work with other options, neurons or software. Repeat the command that "
            "began it, delete the folder, or choose another --out."
        )
    return folder


def _held_out_model(
    recipe: Recipe, training: Sequence[Neuron], held_out: Sequence[Neuron], unfinished: Path
) -> Model:
    """Trained from nothing without the held-out neurons, and calibrated on them."""
    path = unfinished / "held-out.npz"
    if not path.exists():
        if recipe.kind == "network":
            model = _network(recipe, training, None, unfinished / "held-out-member")
        else:
            model = fit(training, recipe.kind, recipe.effort, recipe.seed)
        calibrated(model, held_out).write(path, overwrite=False)
    return Model.read(path)


def _on_all_neurons(
    held_out: Model, recipe: Recipe, everyone: Sequence[Neuron], unfinished: Path
) -> Model:
    """A network goes on from the held-out model. An STM is quickly trained anew."""
    if recipe.kind == "network":
        model = _network(recipe, everyone, held_out, unfinished / "member")
    else:
        model = fit(everyone, recipe.kind, recipe.effort, recipe.seed)
    return replace(held_out, weights=model.weights, tags=model.tags, neurons=model.neurons)


def _network(recipe: Recipe, neurons: Sequence[Neuron], start: Model | None, stem: Path) -> Model:
    """A network from random weights; or from those of ``start``, more briefly and slowly."""
    require_pytorch()
    from .members import trained_members
    from .network_training import Plan

    stage, batches, pace = 0, BATCHES, 1.0
    tags = tags_of(neurons)
    starts: Sequence[Weights | None] = [None] * recipe.members
    if start is not None:
        stage, batches, pace = 1, FURTHER_BATCHES, FURTHER_PACE
        tags = start.tags
        starts = network.unstacked(start.weights)
    examples = Examples(neurons, SIMULATED)
    plans = [
        Plan(examples, tags, math.ceil(recipe.effort * batches), (recipe.seed, stage, member), pace)
        for member in range(recipe.members)
    ]
    return as_model("network", trained_members(plans, starts, stem), tags, neurons)
