"""The convolutional network: a coarse look at the whole trace, then a fine one at each step.

The coarse stack of `layers` takes four steps at a time, and sees about four seconds each way. The
fine stack places the spikes. It gets the coarse features of its own moment, and their mean over the
whole trace, which tells it how active this cell is. That is how noise can get a rate near zero
while a like stretch of a busy cell does not. From that mean and the trace features, a small dense
network gives one factor for all of the cell's spikes: how many a transient stands for.

A model is the mean of one or more such members, whose weights it stacks along a first axis.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import layers
from .breaks import Breaks
from .layers import Weights
from .network_inputs import INPUTS, inputs
from .preprocess import Description, rebinned

TAPS = 7  # steps that the first fine layer sees
FINE_DILATIONS = (1, 2, 4, 1, 2, 1)
STRIDE = 4  # steps to a coarse step
COARSE_TAPS = 2 * STRIDE
COARSE_DILATIONS = (1, 2, 4, 8, 16)

SCALE_UNITS = (128, 64)  # in the two hidden layers that give the factor

COARSE = "coarse."  # starts the names of the coarse stack's weights
# Means over the trace are given as logarithms. The floors keep those of a silent trace finite.
FEATURE_FLOOR = 0.1
COUNT_FLOOR = 0.002
USUAL_COUNT = 0.1  # spikes in a coarse step, at about 1 spike/s


def shapes(context: int, channels: int) -> dict[str, tuple[int, ...]]:
    """Of one member's weights, each as (output, input)."""
    first, second = SCALE_UNITS
    return stack_shapes(INPUTS, context, channels) | {
        "scale.first": (first, context + channels + 1),
        "scale.first_bias": (first,),
        "scale.second": (second, first),
        "scale.second_bias": (second,),
        "scale.last": (1, second),
    }


def stack_shapes(inputs: int, context: int, channels: int) -> dict[str, tuple[int, ...]]:
    """Those of the two stacks."""
    coarse = layers.shapes(COARSE_TAPS * inputs, context, channels, len(COARSE_DILATIONS))
    fine = layers.shapes(TAPS * inputs, context + channels + 1, channels, len(FINE_DILATIONS))
    named = {COARSE + name: shape for name, shape in coarse.items()}
    return named | {"bridge": (channels, channels)} | fine


def stacked(members: Sequence[Weights]) -> dict[str, np.ndarray]:
    """The weights of an ensemble, from those of its members."""
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


def unstacked(weights: Weights) -> list[dict[str, np.ndarray]]:
    """The weights of each member of an ensemble."""
    members = len(next(iter(weights.values())))
    return [{name: array[i] for name, array in weights.items()} for i in range(members)]


def predict(
    weights: Weights,
    trace: np.ndarray,
    frame_rate: float,
    tags: np.ndarray,
    breaks: Breaks,
    *,
    absolute: bool,
) -> np.ndarray:
    """Spikes/s in each frame."""
    channels, about = inputs(trace, frame_rate, breaks, absolute=absolute)
    stretches = np.split(channels, about.breaks.possible)  # No layer sees across a break.
    context = np.concatenate([about.context, tags])
    each = [member_counts(member, stretches, context) for member in unstacked(weights)]
    return as_rate(np.mean(each, axis=0), about, breaks.lengths(len(trace)), frame_rate)


def as_rate(
    counts: np.ndarray, about: Description, lengths: list[int], frame_rate: float
) -> np.ndarray:
    """Spikes/s in each frame, from the spikes in each step. ``lengths`` count frames."""
    stretches = zip(np.split(counts, about.breaks.possible), lengths, strict=True)
    in_frames = [rebinned(stretch, 1 / about.factor, frames) for stretch, frames in stretches]
    return np.concatenate(in_frames) * about.factor * frame_rate


def member_counts(member: Weights, stretches: list[np.ndarray], context: np.ndarray) -> np.ndarray:
    """One member's spikes in each step."""
    counts, whole_cell = two_stacks(member, stretches, context)
    hidden = np.maximum(member["scale.first"] @ whole_cell + member["scale.first_bias"], 0)
    hidden = np.maximum(member["scale.second"] @ hidden + member["scale.second_bias"], 0)
    return counts * np.exp(member["scale.last"] @ hidden)


def two_stacks(
    member: Weights, stretches: list[np.ndarray], context: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fine stack's spikes in each step, and all that it was told of the cell as a whole."""
    padded = [np.pad(stretch, [(0, -len(stretch) % STRIDE), (0, 0)]) for stretch in stretches]
    coarse_weights = {
        name.removeprefix(COARSE): array for name, array in member.items() if COARSE in name
    }
    coarse_windows = [windows(stretch, COARSE_TAPS, STRIDE) for stretch in padded]
    coarse = layers.run(coarse_weights, COARSE_DILATIONS, coarse_windows, context)
    whole_cell = np.append(context, _overview(coarse))
    fine = layers.run(
        member,
        FINE_DILATIONS,
        [windows(stretch, TAPS, 1) for stretch in padded],
        whole_cell,
        hints=[output.features @ member["bridge"].T for output in coarse],
    )
    outputs = zip(fine, stretches, strict=True)
    counts = np.concatenate([output.counts[: len(stretch)] for output, stretch in outputs])
    return counts, whole_cell


def _overview(coarse: list[layers.Output]) -> np.ndarray:
    """How active the cell is: the means of the coarse stack's outputs over all stretches."""
    features = np.concatenate([output.features for output in coarse])
    counts = np.concatenate([output.counts for output in coarse])
    return np.append(
        np.log(features.mean(axis=0) + FEATURE_FLOOR),
        np.log((counts.mean() + COUNT_FLOOR) / USUAL_COUNT),
    )


def windows(channels: np.ndarray, taps: int, stride: int) -> np.ndarray:
    """A view with one row for every ``stride`` steps: the inputs of the ``taps`` around them."""
    margin = (taps - stride) // 2
    padded = np.pad(channels, [(margin, margin), (0, 0)])
    width = channels.shape[1]
    return sliding_window_view(padded.ravel(), taps * width)[:: stride * width]
