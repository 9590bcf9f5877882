"""A stack of residual convolutions, run with numpy and numba alone.

With state h, layer i computes  h ← h + W_i * max(g_i h + b_i, 0),  where W_i has three taps. The
gains g and offsets b, one for each channel of each layer, are a function of the trace
features. So one set of weights adapts to the frame rate, the noise and the indicator.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numba
import numpy as np

HIDDEN = 64  # units between the trace features and the gains
PIECE = 4096  # steps that stay in the processor's cache through all layers
_ROWS = 128  # of one matrix product, so that it stays in the fastest cache

Weights = Mapping[str, np.ndarray]


def shapes(window: int, context: int, channels: int, depth: int) -> dict[str, tuple[int, ...]]:
    """Of one stack's weights, each as (output, input)."""
    modulation = (depth + 1) * 2 * channels
    kernels = {f"layer{i}": (channels, 3 * channels) for i in range(depth)}
    return kernels | {
        "first": (channels, window),
        "last": (1, channels),
        "last_bias": (1,),
        "hidden": (HIDDEN, context),
        "hidden_bias": (HIDDEN,),
        "modulation": (modulation, HIDDEN),
        "modulation_bias": (modulation,),
    }


class Output(NamedTuple):
    """What a stack gives for each step."""

    features: np.ndarray  # (step, channel): the last layer's activations
    counts: np.ndarray  # the spikes that it expects


def run(
    weights: Weights,
    dilations: tuple[int, ...],
    stretches: Sequence[np.ndarray],
    context: np.ndarray,
    hints: Sequence[np.ndarray] | None = None,
) -> list[Output]:
    """One stack over each stretch of a trace, with the same gains for all.

    A stretch has the inputs around each of its steps. Its ``hints`` are added to the first state;
    they may have fewer rows, each of which then serves the same number of steps.
    """
    depth = len(dilations)
    first = np.ascontiguousarray(weights["first"].T)
    channels = first.shape[1]
    kernels = np.array([weights[f"layer{i}"].T for i in range(depth)], order="C")
    kernels = kernels.reshape(depth, 3, channels, channels)
    hidden = np.maximum(weights["hidden"] @ context + weights["hidden_bias"], 0)
    modulation = weights["modulation"] @ hidden + weights["modulation_bias"]
    modulation = modulation.astype(np.float32).reshape(depth + 1, 2, channels)
    if hints is None:
        hints = [np.zeros((1, channels), np.float32)] * len(stretches)
    outputs = []
    for windows, hint in zip(stretches, hints, strict=True):
        features = _features(windows, first, hint, kernels, modulation, np.array(dilations))
        drive = features @ weights["last"][0] + weights["last_bias"]
        softplus = np.maximum(drive, 0) + np.log1p(np.exp(-np.abs(drive)))  # faster than logaddexp
        outputs.append(Output(features, softplus))
    return outputs


@numba.njit(nogil=True, cache=True, fastmath=True)
def _features(
    windows: np.ndarray,
    first: np.ndarray,
    hints: np.ndarray,
    kernels: np.ndarray,
    modulation: np.ndarray,
    dilations: np.ndarray,
) -> np.ndarray:
    """The last activations, computed in pieces that overlap by as much as the layers can see."""
    steps = len(windows)
    channels = first.shape[1]
    steps_a_hint = steps // len(hints)
    reach = dilations.sum()
    margin = dilations.max()
    features = np.empty((steps, channels), np.float32)
    for start in range(0, steps, PIECE):
        stop = min(start + PIECE, steps)
        low = max(start - reach, 0)
        high = min(stop + reach, steps)
        state = np.empty((high - low, channels), np.float32)
        for step in range(low, high):
            hint = hints[step // steps_a_hint]
            for channel in range(channels):
                state[step - low, channel] = hint[channel]
        _add_product(state, windows[low:high].copy(), first)
        active = np.zeros((len(state) + 2 * margin, channels), np.float32)
        for i, dilation in enumerate(dilations):
            _activate(state, modulation[i], active[margin:])
            for tap in range(3):
                _add_product(state, active[margin + (tap - 1) * dilation :], kernels[i, tap])
        _activate(state[start - low : stop - low], modulation[-1], features[start:])
    return features


@numba.njit(nogil=True, cache=True, fastmath=True)
def _activate(state: np.ndarray, modulation: np.ndarray, active: np.ndarray) -> None:
    """Write max(gain × state + offset, 0) into ``active``. Gains are stored less 1."""
    offset = modulation[0]
    gain = modulation[1] + np.float32(1)
    for step in range(len(state)):
        source = state[step]
        target = active[step]
        for channel in range(len(source)):
            target[channel] = max(source[channel] * gain[channel] + offset[channel], np.float32(0))


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_product(total: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    """``total += rows @ matrix``, a few rows at a time."""
    scratch = np.empty((_ROWS, total.shape[1]), np.float32)
    for start in range(0, len(total), _ROWS):
        count = min(_ROWS, len(total) - start)
        product = np.dot(rows[start : start + count], matrix, scratch[:count]).reshape(-1)
        target = total[start : start + count].reshape(-1)
        for i in range(len(target)):
            target[i] += product[i]
