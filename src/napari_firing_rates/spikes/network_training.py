"""Training the network. This is the only module that needs PyTorch."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch.nn import functional

from ..feedback import progress
from ..io.ground_truth import Neuron
from . import network
from .augment import degraded, idealised, random_tags
from .preprocess import CONTEXT

CHANNELS = 48
BATCH, CROP = 16, 512
CONTEXT_NOISE = 0.2  # keeps the network from recognising single neurons by their statistics


def fit(
    neurons: Sequence[Neuron],
    tags: list[str],
    steps: int,
    rng: np.random.Generator,
    start: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Weights after ``steps`` batches, from random ones.

    Going on from ``start`` is the finishing stage of a general model: it takes smaller steps, and
    one trace in eight is simulated.
    """
    weights = {
        name: torch.tensor(w, requires_grad=True)
        for name, w in (start or _initial(len(tags), rng)).items()
    }
    layers = [w for name, w in weights.items() if name.startswith("layer")]
    others = [w for name, w in weights.items() if not name.startswith("layer")]
    pace = 0.4 if start else 1.0
    optimisers = [
        torch.optim.Muon(layers, lr=0.007 * pace, weight_decay=0.05),
        torch.optim.AdamW(others, lr=0.002 * pace, weight_decay=0.05),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda s: min((s + 1) / 50, 1, (1 - s / steps) / 0.8))
        for o in optimisers
    ]
    # bfloat16 doubles the speed on processors that have it, and is very slow on the others.
    fast = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
    for step, (crops, context) in zip(
        range(steps), _batches(neurons, tags, rng, 1 / 8 if start else 0), strict=False
    ):
        progress("Training the network", step / steps)
        x, (counts, poisson_weight, square_weight) = crops[..., :-3], crops[..., -3:].unbind(-1)
        with torch.autocast("cpu", torch.bfloat16, enabled=fast):
            rate = forward(weights, x, context) + 1e-6
        loss = poisson_weight * (rate - counts * rate.log()) + square_weight * (rate - counts) ** 2
        (30 * loss.mean()).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
    return {name: w.detach().numpy() for name, w in weights.items()}


def _initial(tags: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    gains = {"first": 1, "last": 0.1, "modulation": 0.05}
    weights = {
        name: rng.normal(0, gains.get(name, 0.5) / np.sqrt(shape[-1]), shape) * (len(shape) > 1)
        for name, shape in network.shapes(CONTEXT + tags, CHANNELS).items()
    }
    weights["last_bias"] -= 3.5  # about 1 spike/s
    return {name: w.astype(np.float32) for name, w in weights.items()}


def forward(
    weights: Mapping[str, torch.Tensor], x: torch.Tensor, context: torch.Tensor
) -> torch.Tensor:
    """`network.forward`, for a batch."""

    def convolve(state: torch.Tensor, name: str, taps: int, dilation: int) -> torch.Tensor:
        kernel = weights[name].view(len(weights[name]), 1, taps, -1).permute(0, 3, 1, 2)
        return functional.conv2d(
            state, kernel, padding=(0, dilation * (taps // 2)), dilation=(1, dilation)
        )

    def activate(state: torch.Tensor, i: int) -> torch.Tensor:
        return functional.relu(torch.addcmul(modulation[:, i, 0], state, 1 + modulation[:, i, 1]))

    hidden = functional.relu(functional.linear(context, weights["hidden"], weights["hidden_bias"]))
    modulation = functional.linear(hidden, weights["modulation"], weights["modulation_bias"])
    modulation = modulation.view(len(x), len(network.DILATIONS) + 1, 2, -1, 1, 1)
    # Images one pixel high, channels last: the layout that CPUs convolve fastest.
    image = x.permute(0, 2, 1).unsqueeze(2).contiguous(memory_format=torch.channels_last)
    state = convolve(image, "first", network.TAPS, 1)
    for i, dilation in enumerate(network.DILATIONS):
        state = state + convolve(activate(state, i), f"layer{i}", 3, dilation)
    drive = activate(state, -1)[:, :, 0].permute(0, 2, 1) @ weights["last"].T
    return functional.softplus(drive[..., 0].float() + weights["last_bias"])


def _batches(
    neurons: Sequence[Neuron], tags: list[str], rng: np.random.Generator, simulated: float
) -> Iterator[list[torch.Tensor]]:
    # Scores count neurons, not minutes, so long recordings are drawn only a little more often.
    chances = np.array([n.seconds**0.4 * (1 if n.group == "principal" else 0.4) for n in neurons])
    while True:
        drawn = rng.choice(len(neurons), 16 * BATCH, p=chances / chances.sum())
        pool: list[tuple[np.ndarray, np.ndarray]] = []
        for neuron in (neurons[i] for i in drawn):
            if simulated and rng.random() < simulated:
                neuron = neuron._replace(recordings=[idealised(neuron.recordings[0], rng)])
            pool += _crops(neuron, tags, rng)
        for batch in rng.permutation(len(pool)).reshape(-1, BATCH):
            yield [torch.from_numpy(np.stack([pool[i][part] for i in batch])) for part in (0, 1)]


def _crops(
    neuron: Neuron, tags: list[str], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Four pieces of one degraded copy: inputs, counts and loss weights; and the context."""
    lengths = np.array([len(recording.dff) for recording in neuron.recordings])
    absolute = rng.random() < 0.8
    seen = degraded(
        neuron.recordings[rng.choice(len(lengths), p=lengths / lengths.sum())],
        rng,
        resampled=not absolute,
    )
    x, about = network.inputs(seen.dff, seen.frame_rate, absolute=absolute)
    counts = seen.counts(about.factor, len(x))
    # Busy neurons are weighted down in both losses, so that each neuron counts about the same.
    rate = neuron.spikes / neuron.seconds
    loss_weights = [1 / (rate + 0.3), 0.5 / (15 * np.mean(counts**2.0) + 0.75 * rate + 0.3)]
    steps = np.column_stack([x, counts, np.tile(loss_weights, (len(x), 1))]).astype(np.float32)
    steps = np.pad(steps, [(0, max(CROP - len(x), 0)), (0, 0)])
    for start in rng.integers(len(steps) - CROP + 1, size=4):
        context = about.context + rng.normal(0, CONTEXT_NOISE, CONTEXT) * (np.arange(CONTEXT) > 2)
        yield (
            steps[start : start + CROP],
            np.append(context, random_tags(neuron, tags, rng)).astype(np.float32),
        )
