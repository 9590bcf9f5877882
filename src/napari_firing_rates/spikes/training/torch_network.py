"""One member of the network in PyTorch, for training. `network` runs the same with numpy."""

from collections.abc import Mapping

import torch
from torch.nn import functional

from .. import network

Tensors = Mapping[str, torch.Tensor]


def forward(
    weights: Tensors,
    channels: torch.Tensor,
    context: torch.Tensor,
    crop: torch.Tensor,
    kept: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor]:
    """As in `network`, for a batch: one member's coarse counts, and its fine ones in the crop."""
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
    mean_features = (shares[:, None] @ features).squeeze(1)
    mean_count = (shares * coarse).sum(dim=1, keepdim=True)
    overview = [
        (mean_features + network.FEATURE_FLOOR).log(),
        ((mean_count + network.COUNT_FLOOR) / network.USUAL_COUNT).log(),
    ]
    hints = features[torch.arange(len(crop))[:, None], crop] @ weights["bridge"].T
    state = _convolved(cropped(channels, crop), weights["first"])
    state = (state.unflatten(1, (-1, network.STRIDE)) + hints[:, :, None]).flatten(1, 2)
    context = torch.cat([context, *overview], dim=1)
    _, fine = _stack(weights, network.FINE_DILATIONS, state, context, fine_kept)
    scale = _scale(weights, context)
    return scale * coarse, scale * fine


def _scale(weights: Tensors, whole_cell: torch.Tensor) -> torch.Tensor:
    """Each example's factor for all its spikes."""
    hidden = functional.linear(whole_cell, weights["scale.first"], weights["scale.first_bias"])
    hidden = functional.linear(hidden.relu(), weights["scale.second"], weights["scale.second_bias"])
    return functional.linear(hidden.relu(), weights["scale.last"]).exp()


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
    offsets = (offsets * kept).unbind(1)
    gains = ((gains + 1) * kept).unbind(1)
    for i, dilation in enumerate(dilations):
        active = (state * gains[i]).add_(offsets[i]).relu_()
        state = state + _convolved(active, weights[f"layer{i}"], dilation=dilation)
    features = (state * gains[-1]).add_(offsets[-1]).relu_()
    drive = (features @ weights["last"].T).squeeze(-1) + weights["last_bias"]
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


def cropped(values: torch.Tensor, crop: torch.Tensor) -> torch.Tensor:
    """Of (example, step, channel), the steps within each example's chosen coarse steps."""
    examples, _, width = values.shape
    coarse_steps = values.reshape(examples, -1, network.STRIDE * width)
    return coarse_steps[torch.arange(examples)[:, None], crop].view(examples, -1, width)
