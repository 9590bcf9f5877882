"""Training one member of the network, which needs PyTorch.

Training goes in rounds. Each has fresh examples and a seed of its own, so a run that resumes after
any round ends with the weights of one that was never stopped.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...core.feedback import progress
from .. import network
from ..layers import Weights
from ..network_inputs import CONTEXT
from .examples import Example, Examples
from .network_loss import CHANNELS, STEPS_A_SECOND, any_batch, loss

BATCHES_A_ROUND = 1000  # about a minute
EXAMPLES_A_BATCH = 1.5  # Each is then drawn about ten times, which shows most of its steps once.
FEWEST_EXAMPLES = 20

WEIGHT_DECAY = 0.05
KERNEL_PACE = 0.01  # the learning rate of the residual layers
OTHER_PACE = 0.002
WARM_UP = 50  # batches
COOL_DOWN = 0.8  # the last share of the batches, over which the learning rates fall to 0
LONGEST_GRADIENT = 1.0

# The defaults of `torch.optim.Muon`.
MOMENTUM = 0.95
NEWEST_SHARE = 0.05  # of the momentum: the rest
NEWTON_SCHULZ_ROUNDS = 5
NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.775, 2.0315)
NORM_FLOOR = 1e-7

# The size of random weights. Small last and modulating ones leave the first rates to the biases.
INITIAL_GAINS = {
    "first": 1,
    "last": 0.1,
    "modulation": 0.05,
    "scale.first": 1,
    "scale.second": 1.4,
    "scale.last": 0.05,
}
OTHER_INITIAL_GAIN = 0.5

ADAM_MOMENTS = ("exp_avg", "exp_avg_sq")  # as PyTorch names them


class Plan(NamedTuple):
    """What a member learns from, and for how long."""

    examples: Examples
    tags: list[str]
    batches: int
    seed: tuple[int, ...]
    pace: float = 1.0  # scales the learning rates


class State(NamedTuple):
    """All that training needs to go on."""

    weights: dict[str, np.ndarray]
    moments: dict[str, np.ndarray]  # of the optimisers; empty at the start
    batches_done: int = 0


def first_state(plan: Plan, start: Weights | None = None) -> State:
    """From these weights, or from random ones."""
    if start is None:
        start = _initial(len(plan.tags), np.random.default_rng(plan.seed))
    return State(dict(start), {})


def rounds(plan: Plan, state: State) -> Iterator[State]:
    """The state after each of the rounds that are still to do."""
    while state.batches_done < plan.batches:
        rng = np.random.default_rng([*plan.seed, 1 + state.batches_done])
        steps = range(state.batches_done, min(state.batches_done + BATCHES_A_ROUND, plan.batches))
        examples = []
        for _ in range(max(math.ceil(EXAMPLES_A_BATCH * len(steps)), FEWEST_EXAMPLES)):
            progress("Training the network", steps.start / plan.batches)
            examples.append(plan.examples.draw(rng))
        state = _round(plan, state, steps, examples, rng)
        yield state


def _round(
    plan: Plan, state: State, steps: range, examples: Sequence[Example], rng: np.random.Generator
) -> State:
    """The residual layers learn by Muon, and all else by Adam."""
    weights = {name: torch.tensor(w, requires_grad=True) for name, w in state.weights.items()}
    kernels = [array for name, array in weights.items() if "layer" in name]
    others = {name: array for name, array in weights.items() if "layer" not in name}
    momentum = torch.zeros(len(kernels), *kernels[0].shape)
    adam = torch.optim.AdamW(others.values(), weight_decay=WEIGHT_DECAY, fused=True)
    if state.moments:
        momentum = torch.tensor(state.moments["muon"])
        for name, array in others.items():
            moments = {kind: torch.tensor(state.moments[f"{kind} {name}"]) for kind in ADAM_MOMENTS}
            adam.state[array] = moments | {"step": torch.tensor(float(steps.start))}

    for step in steps:
        progress("Training the network", step / plan.batches)
        loss(weights, any_batch(examples, plan.tags, rng)).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), LONGEST_GRADIENT, foreach=True)
        share = plan.pace * min((step + 1) / WARM_UP, 1, (1 - step / plan.batches) / COOL_DOWN)
        adam.param_groups[0]["lr"] = share * OTHER_PACE
        adam.step()
        adam.zero_grad()
        _muon_step(kernels, momentum, share * KERNEL_PACE)

    kept = {"muon": momentum.numpy()}
    for name, array in others.items():
        kept |= {f"{kind} {name}": adam.state[array][kind].numpy() for kind in ADAM_MOMENTS}
    return State({name: w.detach().numpy() for name, w in weights.items()}, kept, steps.stop)


@torch.no_grad()
def _muon_step(kernels: list[torch.Tensor], momentum: torch.Tensor, pace: float) -> None:
    """A step of `torch.optim.Muon` with its defaults, but for all layers in one product.

    It follows the momentum with its singular values brought near 1, by Newton–Schulz iteration.
    One layer at a time, that would take a quarter of the training.
    """
    gradient = torch.stack([torch.as_tensor(kernel.grad) for kernel in kernels])
    momentum.lerp_(gradient, NEWEST_SHARE)
    update = gradient.lerp(momentum, MOMENTUM)
    update /= update.norm(dim=(1, 2), keepdim=True) + NORM_FLOOR
    linear, cubic, quintic = NEWTON_SCHULZ_COEFFICIENTS
    for _ in range(NEWTON_SCHULZ_ROUNDS):
        gram = update @ update.mT
        update = linear * update + (quintic * gram @ gram + cubic * gram) @ update
    for kernel, change in zip(kernels, update, strict=True):
        kernel.mul_(1 - pace * WEIGHT_DECAY).sub_(change, alpha=pace)
        kernel.grad = None


def _initial(tags: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Random weights that give about 1 spike/s whatever the input."""
    weights = {}
    for name, shape in network.shapes(CONTEXT + tags, CHANNELS).items():
        gain = INITIAL_GAINS.get(name.removeprefix(network.COARSE), OTHER_INITIAL_GAIN)
        if "bias" in name:
            gain = 0
        weights[name] = rng.normal(0, gain / np.sqrt(shape[-1]), shape).astype(np.float32)
    weights["last_bias"] += np.log(1 / STEPS_A_SECOND)
    weights[network.COARSE + "last_bias"] += np.log(network.STRIDE / STEPS_A_SECOND)
    return weights
