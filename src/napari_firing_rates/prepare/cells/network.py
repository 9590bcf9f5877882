"""A small U-Net that marks cell bodies in a still image, run with NumPy alone.

Its weights were trained by `training` on fields that the Neurofinder contributors recorded and
labelled (github.com/codeneuro/neurofinder), and on simulated ones.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage, special

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
WEIGHTS_FORMAT = 1

DIAMETER = 11.0  # pixels. The network knows cells of about this size, so images are scaled to it.
CHANNELS = (16, 32, 48)  # at full, half and quarter resolution
DEPTHS = (2, 2, 3)  # convolutions on the way down, at each resolution

_SURROUNDINGS = 12.0  # pixels: the σ of the neighbourhood that contrast is measured in
_SURROUNDINGS_REACH = 2.5  # σ, beyond which it is cut off
_LEAST_CONTRAST = 0.2  # of the image's mean contrast, so that empty regions stay flat

_TILE = 512  # pixels a side that are worked on at once, which bounds the memory
_TILE_MARGIN = 32  # pixels: over half of what one output sees

Weights: TypeAlias = dict[str, np.ndarray]


class Marks(NamedTuple):
    """For each pixel, how likely it is to lie near a cell's centre, and inside a cell."""

    centre: np.ndarray
    body: np.ndarray


@cache
def load_weights(path: Path = WEIGHTS_FILE) -> Weights:
    """Each layer's kernel, as (y, x, in, out), and its bias."""
    with np.load(path) as stored:
        if stored["format"] != WEIGHTS_FORMAT:
            raise ValueError(f"{path} has format {stored['format']}, not {WEIGHTS_FORMAT}.")
        return {name: stored[name].astype(np.float32) for name in stored}


def normalised(image: np.ndarray) -> np.ndarray:
    """The image's local contrast, which no gain, offset or uneven light changes."""
    detail = image - ndimage.gaussian_filter(image, _SURROUNDINGS, truncate=_SURROUNDINGS_REACH)
    contrast = ndimage.gaussian_filter(np.abs(detail), _SURROUNDINGS, truncate=_SURROUNDINGS_REACH)
    contrast += _LEAST_CONTRAST * contrast.mean() + np.finfo(np.float32).tiny
    return np.arcsinh(detail / contrast).astype(np.float32)


def mark_cells(image: np.ndarray, weights: Weights, *, mirrored: bool = False) -> Marks:
    """Run the network. With ``mirrored``, average its answers for four mirror images."""
    contrast = normalised(image)
    mirrors: list[tuple[int, ...]] = [()]  # the axes to flip
    if mirrored:
        mirrors += [(0,), (1,), (0, 1)]
    logits = np.zeros((*image.shape, len(Marks._fields)), np.float32)
    for axes in mirrors:
        logits += np.flip(_in_tiles(np.flip(contrast, axes), weights), axes)
    return Marks(*np.moveaxis(special.expit(logits / len(mirrors)), -1, 0))


def _in_tiles(image: np.ndarray, weights: Weights) -> np.ndarray:
    """`forward` for an image of any size, a tile at a time."""
    height, width = image.shape
    coarsest = 2 ** (len(CHANNELS) - 1)
    padded = np.pad(image, [(0, -height % coarsest), (0, -width % coarsest)], mode="edge")
    logits = np.empty((*padded.shape, len(Marks._fields)), np.float32)
    for y in range(0, height, _TILE):
        for x in range(0, width, _TILE):
            top = max(y - _TILE_MARGIN, 0)
            left = max(x - _TILE_MARGIN, 0)
            tile = padded[top : y + _TILE + _TILE_MARGIN, left : x + _TILE + _TILE_MARGIN]
            answer = forward(tile, weights)[y - top :, x - left :]
            logits[y : y + _TILE, x : x + _TILE] = answer[:_TILE, :_TILE]
    return logits[:height, :width]


def forward(image: np.ndarray, weights: Weights) -> np.ndarray:
    """The logits of `Marks`, as (y, x, mark). The image's sides are multiples of 4."""
    features = image[..., None]
    on_the_way_down = []
    for level, depth in enumerate(DEPTHS):
        if level > 0:
            height, width, channels = features.shape
            features = features.reshape(height // 2, 2, width // 2, 2, channels).max(axis=(1, 3))
        for layer in range(depth):
            features = _convolved(features, weights, f"down{level}{layer}").clip(0)
        on_the_way_down.append(features)
    for level in reversed(range(len(DEPTHS) - 1)):
        narrowed = _convolved(features, weights, f"narrow{level}")
        features = on_the_way_down[level] + narrowed.repeat(2, axis=0).repeat(2, axis=1)
        features = _convolved(features, weights, f"up{level}").clip(0)
    return _convolved(features, weights, "marks")


def _convolved(features: np.ndarray, weights: Weights, name: str) -> np.ndarray:
    """One layer, with zeros beyond the edges. A row at a time, so that it stays in the cache."""
    kernel = weights[f"{name}_kernel"]
    size = len(kernel)
    height, width, _ = features.shape
    padded = np.pad(features, [(size // 2,), (size // 2,), (0,)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size), axis=(0, 1))
    windows = np.moveaxis(windows, 2, -1)  # (y, x, window's y, window's x, channel)
    matrix = kernel.reshape(-1, kernel.shape[-1])
    out = np.empty((height, width, kernel.shape[-1]), np.float32)
    for y in range(height):
        np.matmul(windows[y].reshape(width, -1), matrix, out=out[y])
    out += weights[f"{name}_bias"]
    return out
