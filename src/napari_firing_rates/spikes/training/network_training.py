"""Training the network. This is the only module that needs PyTorch."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ...core.feedback import progress
from .. import network
from ..layers import Weights
from ..preprocess import GIVEN_FEATURES
from .augment import random_tags
from .examples import PARTS, Example

CHANNELS = 32
BATCH = 16
STRETCH = 2048  # steps of each example that the coarse stack sees: about 70 s
CROP = 512  # steps, within those, that the fine stack sees
WINDOW = 5  # parts of a step over which rate and spikes are compared: about 40 ms at 30 Hz

CONTEXT_NOISE = 0.1  # keeps the network from recognising single neurons by their statistics
DROPOUT = 0.05  # of whole channels, for a whole example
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
INITIAL_GAINS = {"first": 1, "last": 0.1, "modulation": 0.05}
OTHER_INITIAL_GAIN = 0.5

STEPS_A_SECOND = 30  # roughly. It makes the loss one of a second.
COARSE_WEIGHT = 0.2  # of the coarse stack's own Poisson loss
EXPECTED_FLOOR = 1e-6  # spikes, which keeps the logarithm finite
ADDED_SPIKES = 2  # to both sides of a ratio of totals, which allows for none

Tensors = Mapping[str, torch.Tensor]


class Batch(NamedTuple):
    """A stretch of several examples. Short ones end in zeros."""

    channels: torch.Tensor  # (example, step, input)
    context: torch.Tensor  # (example, trace feature)
    crop: torch.Tensor  # (example, coarse step): which of them the fine stack sees
    counts: torch.Tensor  # (example, step, part)
    loss_weights: torch.Tensor  # (example, 3): an `examples.LossWeights` each
    kept: torch.Tensor  # (example, layer, 1, channel): 0 for a channel that is dropped


def fit(
    examples: Sequence[Example],
    tags: list[str],
    steps: int,
    rng: np.random.Generator,
    start: Weights | None = None,
    pace: float = 1.0,
) -> dict[str, np.ndarray]:
    """One member's weights after ``steps`` batches. ``pace`` scales the learning rates."""
    if start is None:
        start = _initial(len(tags), rng)
    weights = {name: torch.tensor(array, requires_grad=True) for name, array in start.items()}
    kernels = [array for name, array in weights.items() if "layer" in name]
    others = [array for name, array in weights.items() if "layer" not in name]
    momentum = torch.zeros(len(kernels), *kernels[0].shape)
    adam = torch.optim.AdamW(others, weight_decay=WEIGHT_DECAY, fused=True)
    # bfloat16 doubles the speed on processors that have it, and is very slow on the others.
    fast = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
    for step in range(steps):
        progress("Training the network", step / steps)
        with torch.autocast("cpu", torch.bfloat16, enabled=fast):
            loss = _loss(weights, _batch(examples, tags, rng))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), LONGEST_GRADIENT, foreach=True)
        share = pace * min((step + 1) / WARM_UP, 1, (1 - step / steps) / COOL_DOWN)
        adam.param_groups[0]["lr"] = share * OTHER_PACE
        adam.step()
        adam.zero_grad()
        _muon_step(kernels, momentum, share * KERNEL_PACE)
    return {name: array.detach().numpy() for name, array in weights.items()}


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
    for name, shape in network.shapes(network.CONTEXT + tags, CHANNELS).items():
        gain = INITIAL_GAINS.get(name.removeprefix(network.COARSE), OTHER_INITIAL_GAIN)
        if "bias" in name:
            gain = 0
        weights[name] = rng.normal(0, gain / np.sqrt(shape[-1]), shape).astype(np.float32)
    weights["last_bias"] += np.log(1 / STEPS_A_SECOND)
    weights[network.COARSE + "last_bias"] += np.log(network.STRIDE / STEPS_A_SECOND)
    return weights


def _batch(examples: Sequence[Example], tags: list[str], rng: np.random.Generator) -> Batch:
    """Random stretches of random examples."""
    chosen = [examples[i] for i in rng.integers(len(examples), size=BATCH)]
    channels = torch.zeros(BATCH, STRETCH, network.INPUTS)
    counts = torch.zeros(BATCH, STRETCH, PARTS)
    crops = []
    contexts = []
    for i, example in enumerate(chosen):
        length = min(len(example.channels), STRETCH)
        start = rng.integers(len(example.channels) - length + 1)
        channels[i, :length] = torch.from_numpy(example.channels[start : start + length])
        counts[i, :length] = torch.from_numpy(example.counts[start : start + length])
        first = rng.integers(max(length - CROP, 0) // network.STRIDE + 1)
        crops.append(first + np.arange(CROP // network.STRIDE))
        noise = rng.normal(0, CONTEXT_NOISE, network.CONTEXT)
        noise[:GIVEN_FEATURES] = 0
        given = np.zeros(len(tags))
        if example.neuron is not None:
            given = random_tags(example.neuron, tags, rng)
        contexts.append(np.append(example.context + noise, given))
    layers = len(network.COARSE_DILATIONS) + len(network.FINE_DILATIONS) + 2
    kept = (rng.random((BATCH, layers, 1, CHANNELS)) > DROPOUT) / (1 - DROPOUT)
    loss_weights = [example.loss_weights for example in chosen]
    return Batch(
        channels,
        torch.tensor(np.array(contexts), dtype=torch.float32),
        torch.tensor(np.array(crops)),
        counts,
        torch.tensor(loss_weights, dtype=torch.float32),
        torch.tensor(kept, dtype=torch.float32),
    )


def _loss(weights: Tensors, batch: Batch) -> torch.Tensor:
    """Poisson and squared error in sliding windows, so that a near miss costs little.

    Both stacks also answer for the logarithm of their total, which matters as much in a quiet cell
    as in a busy one.
    """
    coarse, fine = forward(weights, batch.channels, batch.context, batch.crop, batch.kept)
    poisson_weight, square_weight, total_weight = batch.loss_weights.split(1, dim=-1)
    recorded = batch.channels[..., -1:]

    counts = _cropped(batch.counts, batch.crop)
    fine = fine * _cropped(recorded, batch.crop)[..., 0]
    expected = _in_windows(fine[..., None].expand(counts.shape))
    true = _in_windows(counts * PARTS)
    errors = poisson_weight * _poisson(expected, true) + square_weight * (expected - true) ** 2

    coarse = coarse * recorded[:, :: network.STRIDE, 0]
    coarse_true = batch.counts.view(*coarse.shape, -1).sum(dim=-1)
    coarse_errors = poisson_weight * _poisson(coarse, coarse_true) / network.STRIDE

    totals = _total_error(fine, counts) + _total_error(coarse, coarse_true)
    by_step = errors.mean() + COARSE_WEIGHT * coarse_errors.mean()
    return STEPS_A_SECOND * by_step + (total_weight[:, 0] * totals).mean()


def _poisson(expected: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """The negative log-likelihood, up to a constant."""
    return expected - true * (expected + EXPECTED_FLOOR).log()


def _total_error(expected: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """Each example's squared error of log(`ADDED_SPIKES` + spikes)."""
    ratio = (expected.sum(dim=1) + ADDED_SPIKES) / (true.flatten(1).sum(dim=1) + ADDED_SPIKES)
    return ratio.log().square()


def _in_windows(parts: torch.Tensor) -> torch.Tensor:
    """Running means over `WINDOW` parts, from (example, step, part)."""
    return functional.avg_pool1d(parts.flatten(1), WINDOW, 1, WINDOW // 2)


def _cropped(values: torch.Tensor, crop: torch.Tensor) -> torch.Tensor:
    """Of (example, step, channel), the steps within each example's chosen coarse steps."""
    examples, _, width = values.shape
    coarse_steps = values.reshape(examples, -1, network.STRIDE * width)
    return coarse_steps[torch.arange(examples)[:, None], crop].view(examples, -1, width)


def forward(
    weights: Tensors,
    channels: torch.Tensor,
    context: torch.Tensor,
    crop: torch.Tensor,
    kept: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor]:
    """As in `network`, for a `Batch`: one member's coarse counts, and its fine ones in the crop."""
    coarse_kept, fine_kept = kept.tensor_split([len(network.COARSE_DILATIONS) + 1], dim=1)
    coarse_weights = {
        name.removeprefix(network.COARSE): array
        for name, array in weights.items()
        if network.COARSE in name
    }
    state = _convolved(channels, coarse_weights["first"], stride=network.STRIDE)
    features, coarse = _stack(coarse_weights, network.COARSE_DILATIONS, state, context, coarse_kept)

    recorded = channels[:, :: network.STRIDE, -1]
    shares = recorded / recorded.sum(dim=1, keepdim=True)
    mean_features = (shares[:, None] @ features).squeeze(1).float()
    mean_count = (shares * coarse).sum(dim=1, keepdim=True)
    overview = [
        (mean_features + network.FEATURE_FLOOR).log(),
        ((mean_count + network.COUNT_FLOOR) / network.USUAL_COUNT).log(),
    ]
    hints = features[torch.arange(len(crop))[:, None], crop] @ weights["bridge"].T
    state = _convolved(_cropped(channels, crop), weights["first"])
    state = (state.unflatten(1, (-1, network.STRIDE)) + hints[:, :, None]).flatten(1, 2)
    context = torch.cat([context, *overview], dim=1)
    _, fine = _stack(weights, network.FINE_DILATIONS, state, context, fine_kept)
    return coarse, fine


def _stack(
    weights: Tensors,
    dilations: tuple[int, ...],
    state: torch.Tensor,
    context: torch.Tensor,
    kept: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor]:
    """As `layers.run`, from the first state: the features and the counts."""
    hidden = functional.linear(context, weights["hidden"], weights["hidden_bias"]).relu()
    modulation = functional.linear(hidden, weights["modulation"], weights["modulation_bias"])
    offsets, gains = modulation.view(len(state), len(dilations) + 1, 2, -1).split(1, dim=2)
    offsets = (offsets * kept).to(state.dtype).unbind(1)
    gains = ((gains + 1) * kept).to(state.dtype).unbind(1)
    for i, dilation in enumerate(dilations):
        active = (state * gains[i]).add_(offsets[i]).relu_()
        state = state + _convolved(active, weights[f"layer{i}"], dilation=dilation)
    features = (state * gains[-1]).add_(offsets[-1]).relu_()
    drive = (features @ weights["last"].T).squeeze(-1).float() + weights["last_bias"]
    return features, functional.softplus(drive)


def _convolved(
    values: torch.Tensor, kernel: torch.Tensor, *, dilation: int = 1, stride: int = 1
) -> torch.Tensor:
    """A centred convolution of (example, step, channel) with (output, tap × channel)."""
    taps = kernel.shape[1] // values.shape[-1]
    # Images one pixel high, channels last: the layout that processors convolve fastest.
    image = functional.conv2d(
        values[:, None].permute(0, 3, 1, 2),
        kernel.view(len(kernel), 1, taps, -1).permute(0, 3, 1, 2),
        stride=(1, stride),
        padding=(0, dilation * (taps - stride) // 2),
        dilation=(1, dilation),
    )
    return image.permute(0, 2, 3, 1).squeeze(1)
