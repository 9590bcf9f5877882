"""The convolutional network: a coarse look at the whole trace, then a fine one at each step.

The coarse stack of `layers` takes four steps at a time, and sees about four seconds each way. The
fine stack places the spikes. It gets the coarse features of its own moment, and their mean over the
whole trace, which tells it how active this cell is. That is how noise can get a rate near zero
while a like stretch of a busy cell does not.

A model is the mean of one or more such members, whose weights it stacks along a first axis. The
members of model formats 1 and 2 are one deep stack, with no coarse one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import activity, layers, preprocess, transients
from .breaks import UNBROKEN, Breaks, Places
from .layers import Weights
from .preprocess import Description, above_baseline, describe, rebinned

INPUTS = 6
CONTEXT = preprocess.CONTEXT + transients.FEATURES + activity.FEATURES

# These bring the inputs to about unit size.
USUAL_SIGNAL = 0.5  # ΔF/F
USUAL_SIGNAL_IN_SPREADS = 0.25
USUAL_SIGNAL_IN_JITTERS = 10
USUAL_SLOPE = 0.2  # ΔF/F a frame
USUAL_SLOPE_IN_JITTERS = 3

TAPS = 7  # steps that the first fine layer sees
FINE_DILATIONS = (1, 2, 4, 1, 2, 1)
STRIDE = 4  # steps to a coarse step
COARSE_TAPS = 2 * STRIDE
COARSE_DILATIONS = (1, 2, 4, 8, 16)
SINGLE_STACK_DILATIONS = (1, 2, 4, 8, 16, 32, 64, 1, 2, 4, 1, 1)

COARSE = "coarse."  # starts the names of the coarse stack's weights
# Means over the trace are given as logarithms. The floors keep those of a silent trace finite.
FEATURE_FLOOR = 0.1
COUNT_FLOOR = 0.002
USUAL_COUNT = 0.1  # spikes in a coarse step, at about 1 spike/s


def inputs(
    trace: np.ndarray, frame_rate: float, breaks: Breaks = UNBROKEN, *, absolute: bool
) -> tuple[np.ndarray, Description]:
    """(step, `INPUTS`): the trace and its slope on several scales, and a 1 for its extent.

    arcsinh keeps bursts from dominating.
    """
    about = describe(above_baseline(trace, frame_rate), frame_rate, breaks, absolute=absolute)
    signal = about.signal
    slope = np.diff(signal, prepend=signal[0]) * max(about.factor, 1)
    slope[list(about.breaks.possible)] = 0
    scaled = [
        absolute * signal / USUAL_SIGNAL,
        signal / (USUAL_SIGNAL_IN_SPREADS * about.spread),
        signal / (USUAL_SIGNAL_IN_JITTERS * about.jitter),
        slope / (USUAL_SLOPE_IN_JITTERS * about.jitter),
        absolute * slope / USUAL_SLOPE,
    ]
    channels = np.ones((len(signal), INPUTS), np.float32)
    channels[:, :-1] = np.arcsinh(np.array(scaled, np.float32)).T
    context = [
        about.context,
        transients.features(about, absolute=absolute),
        activity.features(about, absolute=absolute),
    ]
    return channels, about._replace(context=np.concatenate(context))


def shapes(context: int, channels: int) -> dict[str, tuple[int, ...]]:
    """Of one member's weights, each as (output, input)."""
    coarse = layers.shapes(COARSE_TAPS * INPUTS, context, channels, len(COARSE_DILATIONS))
    fine = layers.shapes(TAPS * INPUTS, context + channels + 1, channels, len(FINE_DILATIONS))
    named = {COARSE + name: shape for name, shape in coarse.items()}
    return named | {"bridge": (channels, channels)} | fine


def single_stack_shapes(context: int, channels: int) -> dict[str, tuple[int, ...]]:
    """`shapes` for a member of format 1 or 2."""
    return layers.shapes(TAPS * INPUTS, context, channels, len(SINGLE_STACK_DILATIONS))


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
    context = np.concatenate([about.context, tags])
    counts = expected_counts(weights, channels, context, about.breaks.possible)
    stretches = zip(
        np.split(counts, about.breaks.possible), breaks.lengths(len(trace)), strict=True
    )
    in_frames = [rebinned(stretch, 1 / about.factor, frames) for stretch, frames in stretches]
    return np.concatenate(in_frames) * about.factor * frame_rate


def expected_counts(
    weights: Weights, channels: np.ndarray, context: np.ndarray, places: Places = ()
) -> np.ndarray:
    """The spikes in each step, as the mean over the members. No layer sees across ``places``."""
    member_counts = _single_stack
    if "bridge" in weights:
        member_counts = _two_stacks
    stretches = np.split(channels, places)
    each = [member_counts(member, stretches, context) for member in unstacked(weights)]
    return np.mean(each, axis=0)


def _two_stacks(member: Weights, stretches: list[np.ndarray], context: np.ndarray) -> np.ndarray:
    """One member's spikes in each step."""
    padded = [np.pad(stretch, [(0, -len(stretch) % STRIDE), (0, 0)]) for stretch in stretches]
    coarse_weights = {
        name.removeprefix(COARSE): array for name, array in member.items() if COARSE in name
    }
    coarse_windows = [_windows(stretch, COARSE_TAPS, STRIDE) for stretch in padded]
    coarse = layers.run(coarse_weights, COARSE_DILATIONS, coarse_windows, context)
    fine = layers.run(
        member,
        FINE_DILATIONS,
        [_windows(stretch, TAPS, 1) for stretch in padded],
        np.append(context, _overview(coarse)),
        hints=[output.features @ member["bridge"].T for output in coarse],
    )
    outputs = zip(fine, stretches, strict=True)
    return np.concatenate([output.counts[: len(stretch)] for output, stretch in outputs])


def _overview(coarse: list[layers.Output]) -> np.ndarray:
    """How active the cell is: the means of the coarse stack's outputs over all stretches."""
    features = np.concatenate([output.features for output in coarse])
    counts = np.concatenate([output.counts for output in coarse])
    return np.append(
        np.log(features.mean(axis=0) + FEATURE_FLOOR),
        np.log((counts.mean() + COUNT_FLOOR) / USUAL_COUNT),
    )


def _single_stack(member: Weights, stretches: list[np.ndarray], context: np.ndarray) -> np.ndarray:
    """The spikes in each step, for a member of format 1 or 2."""
    windows = [_windows(stretch, TAPS, 1) for stretch in stretches]
    outputs = layers.run(member, SINGLE_STACK_DILATIONS, windows, context)
    return np.concatenate([output.counts for output in outputs])


def _windows(channels: np.ndarray, taps: int, stride: int) -> np.ndarray:
    """A view with one row for every ``stride`` steps: the inputs of the ``taps`` around them."""
    margin = (taps - stride) // 2
    padded = np.pad(channels, [(margin, margin), (0, 0)])
    return sliding_window_view(padded.ravel(), taps * INPUTS)[:: stride * INPUTS]
