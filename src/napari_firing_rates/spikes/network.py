"""A small convolutional network, run with numpy alone.

One 7-tap layer feeds twelve residual 3-tap layers, dilated to see about four seconds each way. The
trace's context sets a gain and an offset on every channel of every layer, so that one set of
weights adapts to the frame rate, the noise and the indicator. A model is the mean of one or more
such networks, whose weights it stacks along a first axis.
"""

from collections.abc import Mapping, Sequence

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..blocks import spans
from . import preprocess, transients
from .preprocess import Description, above_baseline, describe, rebinned

INPUTS, TAPS = 6, 7
CONTEXT = preprocess.CONTEXT + transients.FACTS
DILATIONS = (1, 2, 4, 8, 16, 32, 64, 1, 2, 4, 1, 1)
REACH = TAPS // 2 + sum(DILATIONS)


def inputs(
    trace: np.ndarray, frame_rate: float, *, absolute: bool
) -> tuple[np.ndarray, Description]:
    """(step, `INPUTS`): the trace and its slope on several scales, and a 1 for its extent."""
    about = describe(above_baseline(trace, frame_rate), frame_rate, absolute=absolute)
    x = about.signal
    slope = np.diff(x, prepend=x[0]) * max(about.factor, 1)
    scaled = [
        absolute * x / 0.5,
        4 * x / about.spread,
        x / (10 * about.jitter),
        slope / (3 * about.jitter),
        absolute * slope / 0.2,
    ]
    channels = np.ones((len(x), INPUTS), np.float32)
    channels[:, :-1] = np.arcsinh(np.array(scaled, np.float32)).T
    context = np.append(about.context, transients.facts(about, absolute=absolute))
    return channels, about._replace(context=context)


def shapes(context: int, channels: int) -> dict[str, tuple[int, ...]]:
    """Of one member's weights, each as (output, input)."""
    modulation = (len(DILATIONS) + 1) * 2 * channels
    layers = {f"layer{i}": (channels, 3 * channels) for i in range(len(DILATIONS))}
    return layers | {
        "first": (channels, TAPS * INPUTS),
        "last": (1, channels),
        "last_bias": (1,),
        "hidden": (64, context),
        "hidden_bias": (64,),
        "modulation": (modulation, 64),
        "modulation_bias": (modulation,),
    }


def stacked(members: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


def unstacked(weights: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    return [{name: w[i] for name, w in weights.items()} for i in range(len(weights["first"]))]


def predict(
    weights: Mapping[str, np.ndarray],
    trace: np.ndarray,
    frame_rate: float,
    tags: np.ndarray,
    *,
    absolute: bool,
) -> np.ndarray:
    """Spikes/s in each frame."""
    x, about = inputs(trace, frame_rate, absolute=absolute)
    context = np.concatenate([about.context, tags])
    counts, members = np.empty(len(x)), unstacked(weights)
    for start, stop in spans(len(x), 4096):  # a piece and its layers stay in the cache
        lead = min(start, REACH)
        each = [forward(member, x[start - lead : stop + REACH], context) for member in members]
        counts[start:stop] = np.mean(each, axis=0)[lead : lead + stop - start]
    return rebinned(counts, 1 / about.factor, len(trace)) * about.factor * frame_rate


def forward(weights: Mapping[str, np.ndarray], x: np.ndarray, context: np.ndarray) -> np.ndarray:
    """The spikes that one member expects in each step."""
    hidden = np.maximum(weights["hidden"] @ context + weights["hidden_bias"], 0)
    modulation = (weights["modulation"] @ hidden + weights["modulation_bias"]).reshape(
        len(DILATIONS) + 1, 2, -1
    )
    windows = sliding_window_view(np.pad(x, [(TAPS // 2,) * 2, (0, 0)]).ravel(), TAPS * INPUTS)[
        ::INPUTS
    ]
    state = np.ascontiguousarray(windows) @ weights["first"].T
    active = np.zeros((len(x) + 2 * max(DILATIONS), state.shape[1]), np.float32)
    for i, dilation in enumerate(DILATIONS):
        kernel = weights[f"layer{i}"].T.reshape(3, state.shape[1], -1)
        _add_layer(state, modulation[i], np.ascontiguousarray(kernel), dilation, active)
    last = np.maximum(state * (1 + modulation[-1, 1]) + modulation[-1, 0], 0)
    return np.logaddexp(0, last @ weights["last"][0] + weights["last_bias"])


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_layer(
    state: np.ndarray, modulation: np.ndarray, kernel: np.ndarray, dilation: int, active: np.ndarray
) -> None:
    """Modulate and rectify ``state`` into ``active``, whose margins are 0; add its convolution."""
    (steps, width), margin = state.shape, (len(active) - len(state)) // 2
    offset, gain = modulation[0], modulation[1] + np.float32(1)
    for t in range(steps):
        source, target = state[t], active[margin + t]
        for c in range(width):
            target[c] = max(source[c] * gain[c] + offset[c], np.float32(0))
    scratch = np.empty((128, width), np.float32)  # products this small stay in the fastest cache
    for start in range(0, steps, len(scratch)):
        total = state[start : start + len(scratch)].reshape(-1)
        product = scratch[: len(total) // width]
        for tap in range(3):
            first = margin + start + (tap - 1) * dilation
            change = np.dot(active[first : first + len(product)], kernel[tap], product).reshape(-1)
            for i in range(len(total)):
                total[i] += change[i]
