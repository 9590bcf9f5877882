"""Training the members of a network side by side, in a way that can stop and resume."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
import typer
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ...io.atomic import replacing
from .. import network
from ..layers import Weights
from .network_training import Plan, State, first_state, rounds


def trained_members(
    plans: Sequence[Plan], starts: Sequence[Weights | None], stem: Path
) -> dict[str, np.ndarray]:
    """The stacked weights of one member for each plan. Their checkpoints start with ``stem``."""
    checkpoints = [stem.with_name(f"{stem.name}-{i + 1}.npz") for i in range(len(plans))]
    # A member has a process of one thread, so its weights do not depend on the number of cores.
    fresh_processes = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(len(plans), CPU_COUNT), fresh_processes) as pool:
        return network.stacked(list(pool.map(_in_one_thread, plans, starts, checkpoints)))


def _in_one_thread(plan: Plan, start: Weights | None, checkpoint: Path) -> Weights:
    """`trained_member`, in a process that has nothing else to do."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Tiny gradients are slow.
    with threadpool_limits(1):
        return trained_member(plan, start, checkpoint)


def trained_member(plan: Plan, start: Weights | None, checkpoint: Path) -> Weights:
    """One member's weights. It goes on from its checkpoint, and updates that after each round."""
    state = first_state(plan, start)
    if checkpoint.exists():
        state = _read(checkpoint)
    weights = state.weights
    for reached in rounds(plan, state):
        _write(reached, checkpoint)
        typer.echo(f"{checkpoint.stem}: {reached.batches_done} of {plan.batches} batches")
        weights = reached.weights
    return weights


def _write(state: State, checkpoint: Path) -> None:
    """As plain arrays, whose names say which part of the state they are."""
    arrays = {"batches_done": np.array(state.batches_done)}
    arrays |= {f"weights/{name}": array for name, array in state.weights.items()}
    arrays |= {f"moments/{name}": array for name, array in state.moments.items()}
    with replacing(checkpoint, overwrite=True) as draft:
        np.savez(draft, **arrays)  # type: ignore[arg-type]


def _read(checkpoint: Path) -> State:
    """What `_write` wrote."""
    with np.load(checkpoint, allow_pickle=False) as file:

        def part(prefix: str) -> dict[str, np.ndarray]:
            """The arrays whose names start so."""
            return {name[len(prefix) :]: file[name] for name in file if name.startswith(prefix)}

        return State(part("weights/"), part("moments/"), int(file["batches_done"]))
