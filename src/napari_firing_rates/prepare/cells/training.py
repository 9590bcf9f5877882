"""Rebuild the cell finder's weights. This alone needs PyTorch.

python -m napari_firing_rates.prepare.cells.training FOLDER weights.npz [--without SERIES ...]
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from tqdm import trange

from ...io.atomic import replacing
from .examples import LabelledField, draw_example, read_fields
from .network import CHANNELS, DEPTHS, WEIGHTS_FILE, WEIGHTS_FORMAT, Marks, Weights

STEPS = 4000
BATCH = 8
LEARNING_RATE = 5e-3  # at its peak
WARM_UP = 0.15  # of the steps lead up to that
WEIGHT_DECAY = 0.05
# F1 is best when candidates are kept from a chance of about 0.3. This weight on missed centres
# moves that point to an output of 0.5.
CENTRE_WEIGHT = 2.5


class UNet(nn.Module):
    """`network.forward`, with batch normalisation after every 3 × 3 convolution."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleDict()
        before = 1
        for level, (channels, depth) in enumerate(zip(CHANNELS, DEPTHS, strict=True)):
            for layer in range(depth):
                self.layers[f"down{level}{layer}"] = _normalised_convolution(before, channels)
                before = channels
        for level, channels in enumerate(CHANNELS[:-1]):
            self.layers[f"narrow{level}"] = nn.Conv2d(CHANNELS[level + 1], channels, 1)
            self.layers[f"up{level}"] = _normalised_convolution(channels, channels)
        self.layers["marks"] = nn.Conv2d(CHANNELS[0], len(Marks._fields), 1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        """Logits, as (example, mark, y, x)."""
        on_the_way_down = []
        for level, depth in enumerate(DEPTHS):
            if level > 0:
                features = functional.max_pool2d(features, 2)
            for layer in range(depth):
                features = self.layers[f"down{level}{layer}"](features).relu_()
            on_the_way_down.append(features)
        for level in reversed(range(len(DEPTHS) - 1)):
            narrowed = self.layers[f"narrow{level}"](features)
            features = on_the_way_down[level] + functional.interpolate(narrowed, scale_factor=2)
            features = self.layers[f"up{level}"](features).relu_()
        return self.layers["marks"](features)

    def weights(self) -> Weights:
        """The weights as `network` takes them, with the normalisation folded in."""
        self.eval()
        weights = {}
        for name, layer in self.layers.items():
            if isinstance(layer, nn.Sequential):
                layer = nn.utils.fuse_conv_bn_eval(*layer)
            state = layer.state_dict()
            weights[f"{name}_kernel"] = state["weight"].permute(2, 3, 1, 0).numpy()
            weights[f"{name}_bias"] = state["bias"].numpy()
        return weights


def _normalised_convolution(before: int, after: int) -> nn.Module:
    """A 3 × 3 convolution between so many channels, and its batch normalisation."""
    return nn.Sequential(nn.Conv2d(before, after, 3, padding=1, bias=False), nn.BatchNorm2d(after))


def train(fields: list[LabelledField], steps: int, seed: int = 0) -> Weights:
    """Fit the network to random examples from the fields, by cross-entropy."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    network = UNet().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, LEARNING_RATE, total_steps=steps, pct_start=WARM_UP
    )
    mark_weights = torch.tensor([CENTRE_WEIGHT, 1.0])[:, None, None]
    has_bfloat16 = torch.cpu._is_avx512_bf16_supported()  # which halves the time
    for _ in trange(steps, mininterval=10):
        batch = torch.from_numpy(np.array([draw_example(fields, rng) for _ in range(BATCH)]))
        images, marks, trusted = batch.split([1, len(Marks._fields), 1], dim=1)
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16):
            logits = network(images.contiguous(memory_format=torch.channels_last))
        loss = functional.binary_cross_entropy_with_logits(
            logits.float(), marks, weight=trusted, pos_weight=mark_weights
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network.weights()


def main(arguments: list[str] | None = None) -> None:
    """Train on a folder of labelled fields, and write the weights."""
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("folder", type=Path, help="of SERIES.NUMBER.npz, with mean, max and mask")
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--without", nargs="+", default=[], help="series to leave out, for scoring")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true")
    given = parser.parse_args(arguments)
    if given.out.resolve() == WEIGHTS_FILE.resolve():
        parser.error(f"{given.out} holds the installed weights. Write to another path.")
    fields = [field for field in read_fields(given.folder) if field.series not in given.without]
    if not fields:
        parser.error(f"{given.folder} holds no field to train on.")
    with replacing(given.out, overwrite=given.overwrite) as draft:
        weights = train(fields, given.steps, given.seed)
        halved = {name: values.astype(np.float16) for name, values in weights.items()}
        with draft.open("wb") as file:
            np.savez_compressed(file, format=WEIGHTS_FORMAT, **halved)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
