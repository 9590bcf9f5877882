"""Networks of model formats 1 to 3, which give the rates that they always gave.

All see one noise level for the whole trace, and no deconvolution, and none has a factor for the
whole cell. The members of formats 1 and 2 are one deep stack, with no coarse one, and know fewer
of the trace features.
"""

import numpy as np

from . import layers, network, preprocess, transients
from .breaks import Breaks
from .layers import Weights
from .network_inputs import CONTEXT, as_channels, described, scaled_signals

LAST_FORMAT = 3
INPUTS = 6
SINGLE_STACK_DILATIONS = (1, 2, 4, 8, 16, 32, 64, 1, 2, 4, 1, 1)
KNOWN_FEATURES = {1: preprocess.CONTEXT, 2: preprocess.CONTEXT + transients.FEATURES, 3: CONTEXT}


def is_older(weights: Weights) -> bool:
    """Whether a network's first layer takes the inputs of these formats."""
    return weights["first"].shape[-1] == network.TAPS * INPUTS


def with_all_features(weights: Weights, version: int) -> dict[str, np.ndarray]:
    """With a weight of 0 for each trace feature that came after this format."""
    known = KNOWN_FEATURES[version]
    newer = [known] * (CONTEXT - known)
    return {**weights, "hidden": np.insert(weights["hidden"], newer, 0, axis=-1)}


def shapes(weights: Weights, context: int, channels: int) -> dict[str, tuple[int, ...]]:
    """What the shapes of one member's weights must be."""
    if _has_two_stacks(weights):
        return network.stack_shapes(INPUTS, context, channels)
    return layers.shapes(network.TAPS * INPUTS, context, channels, len(SINGLE_STACK_DILATIONS))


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
    about = described(trace, frame_rate, breaks, absolute=absolute)
    channels = as_channels(scaled_signals(about, about.jitter, absolute=absolute))
    stretches = np.split(channels, about.breaks.possible)
    context = np.concatenate([about.context, tags])
    member_counts = _single_stack
    if _has_two_stacks(weights):
        member_counts = _two_stacks
    each = [member_counts(member, stretches, context) for member in network.unstacked(weights)]
    return network.as_rate(np.mean(each, axis=0), about, breaks.lengths(len(trace)), frame_rate)


def _has_two_stacks(weights: Weights) -> bool:
    """Whether a network is of format 3."""
    return "bridge" in weights


def _two_stacks(member: Weights, stretches: list[np.ndarray], context: np.ndarray) -> np.ndarray:
    """The spikes in each step, for a member of format 3."""
    counts, _ = network.two_stacks(member, stretches, context)
    return counts


def _single_stack(member: Weights, stretches: list[np.ndarray], context: np.ndarray) -> np.ndarray:
    """The spikes in each step, for a member of format 1 or 2."""
    windows = [network.windows(stretch, network.TAPS, 1) for stretch in stretches]
    outputs = layers.run(member, SINGLE_STACK_DILATIONS, windows, context)
    return np.concatenate([output.counts for output in outputs])
