"""What the network sees of a trace. Stored models depend on every number here."""

import numpy as np

from . import activity, preprocess, transients
from .breaks import UNBROKEN, Breaks
from .deconvolution import jumps
from .local_noise import relative_noise
from .preprocess import Description, above_baseline, describe, in_steps

CONTEXT = preprocess.CONTEXT + transients.FEATURES + activity.FEATURES

# Plain deconvolution is an input, so that the network has it to fall back on for unknown kinetics.
DECAYS = (0.25, 1.0)  # s: of a fast indicator and of a slow one
INPUTS = 7 + len(DECAYS)

# These bring the inputs to about unit size.
USUAL_SIGNAL = 0.5  # ΔF/F
USUAL_SIGNAL_IN_SPREADS = 0.25
USUAL_SIGNAL_IN_JITTERS = 10
USUAL_SLOPE = 0.2  # ΔF/F a frame
USUAL_SLOPE_IN_JITTERS = 3
USUAL_JUMP_IN_SPREADS = 0.1


def inputs(
    trace: np.ndarray, frame_rate: float, breaks: Breaks = UNBROKEN, *, absolute: bool
) -> tuple[np.ndarray, Description]:
    """The (step, `INPUTS`) channels, and the trace's description with all its features."""
    about = described(trace, frame_rate, breaks, absolute=absolute)
    stretches = np.split(relative_noise(trace, frame_rate), breaks.possible)
    noise = np.concatenate([in_steps(stretch, about.factor) for stretch in stretches])
    scaled = scaled_signals(about, noise * about.jitter, absolute=absolute)
    scaled.append(np.log(noise))
    jump_size = USUAL_JUMP_IN_SPREADS * about.spread / max(about.factor, 1)
    for decay in DECAYS:
        gamma = np.exp(-1 / (decay * frame_rate * about.factor))
        scaled.append(jumps(about.signal, gamma, about.breaks.possible) / jump_size)
    return as_channels(scaled), about


def described(
    trace: np.ndarray, frame_rate: float, breaks: Breaks, *, absolute: bool
) -> Description:
    """The trace above its baseline, with `CONTEXT` trace features."""
    about = describe(above_baseline(trace, frame_rate), frame_rate, breaks, absolute=absolute)
    context = [
        about.context,
        transients.features(about, absolute=absolute),
        activity.features(about, absolute=absolute),
    ]
    return about._replace(context=np.concatenate(context))


def scaled_signals(
    about: Description, jitter: np.ndarray | float, *, absolute: bool
) -> list[np.ndarray]:
    """The trace and its slope, as ΔF/F and against its own size and noise."""
    signal = about.signal
    slope = np.diff(signal, prepend=signal[0]) * max(about.factor, 1)
    slope[list(about.breaks.possible)] = 0
    return [
        absolute * signal / USUAL_SIGNAL,
        signal / (USUAL_SIGNAL_IN_SPREADS * about.spread),
        signal / (USUAL_SIGNAL_IN_JITTERS * jitter),
        slope / (USUAL_SLOPE_IN_JITTERS * jitter),
        absolute * slope / USUAL_SLOPE,
    ]


def as_channels(scaled: list[np.ndarray]) -> np.ndarray:
    """As (step, channel), with a last one of 1 that marks the trace's extent.

    arcsinh keeps bursts from dominating.
    """
    channels = np.ones((len(scaled[0]), len(scaled) + 1), np.float32)
    channels[:, :-1] = np.arcsinh(np.array(scaled, np.float32)).T
    return channels
