"""The models of Theis et al. (2016), which see one-second windows of a trace at 100 Hz.

A model has two independent halves, for ΔF/F and for arbitrary units. Each has a ``projection`` onto
whitened principal components, and every parameter stacked over the members of an ensemble.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .breaks import UNBROKEN, Breaks
from .families import Family, Parameters
from .preprocess import above_baseline, describe, normalised, rebinned, resampled

BIN_RATE = 100.0  # Hz, as in the paper
WINDOW = 101  # bins, centred on the one whose spikes are predicted
COMPONENTS = 30
MEMBERS = 4  # as in the paper
HALVES = {True: "dff", False: "arbitrary"}  # by whether the trace is absolute ΔF/F

# These bring a trace to about unit size,
USUAL_DFF = 0.5
USUAL_NORMALISED = 4
DESCRIBED_SCALE = 0.5  # and this back to that of ΔF/F, for its trace features.

PIECE = 4096  # windows that stay in the processor's cache
MOST_SPIKES = 5  # a bin. Quadratic terms would grow without limit on an artefact.


def inputs(
    trace: np.ndarray, frame_rate: float, breaks: Breaks = UNBROKEN, *, absolute: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The windows of each stretch, as a (bin, `WINDOW`) view, and the whole trace's context."""
    # The paper's normalisation erases the size of a transient, and the spike count with it, so ΔF/F
    # is left as it is.
    scaled = trace / USUAL_DFF
    if not absolute:
        scaled = normalised(trace) / USUAL_NORMALISED
    signal = above_baseline(scaled, frame_rate)
    windows = [_windows(stretch, frame_rate) for stretch in np.split(signal, breaks.possible)]
    about = describe(signal * DESCRIBED_SCALE, frame_rate, breaks, absolute=absolute)
    return windows, about.context


def _windows(stretch: np.ndarray, frame_rate: float) -> np.ndarray:
    """The window around each bin of a stretch, whose first and last values carry on outside it."""
    length = math.ceil(len(stretch) * BIN_RATE / frame_rate)
    bins = resampled(stretch, BIN_RATE / frame_rate, length)
    compressed = np.arcsinh(bins.astype(np.float32))  # or bursts would rule the quadratic terms
    return sliding_window_view(np.pad(compressed, WINDOW // 2, "edge"), WINDOW)


def projected(windows: np.ndarray, context: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """x, as (input, sample). ``context`` has one row for all samples, or one for each."""
    x = np.empty((COMPONENTS + context.shape[-1] + 1, len(windows)), np.float32)
    np.matmul(projection.T, np.ascontiguousarray(windows.T), out=x[:COMPONENTS])
    x[COMPONENTS:-1] = np.atleast_2d(context).T
    x[-1] = 1
    return x


def shapes(family: Family, context: int) -> dict[str, tuple[int, ...]]:
    """Of all of a model's weights."""
    half: dict[str, tuple[int, ...]] = {"projection": (WINDOW, COMPONENTS)}
    for name, shape in family.shapes(COMPONENTS + context + 1).items():
        half[name] = (MEMBERS, *shape)
    return {f"{units}.{name}": shape for units in HALVES.values() for name, shape in half.items()}


def predict(
    family: Family,
    weights: Mapping[str, np.ndarray],
    trace: np.ndarray,
    frame_rate: float,
    tags: np.ndarray,
    breaks: Breaks,
    *,
    absolute: bool,
) -> np.ndarray:
    """Spikes/s in each frame."""
    stretches, context = inputs(trace, frame_rate, breaks, absolute=absolute)
    units = HALVES[absolute]
    constants = np.concatenate([context, tags, np.ones(1, np.float32)])
    half = {name: _folded(weights[f"{units}.{name}"], constants) for name in family.shapes(0)}
    members = [{name: array[i] for name, array in half.items()} for i in range(MEMBERS)]
    rates = []
    for windows, frames in zip(stretches, breaks.lengths(len(trace)), strict=True):
        counts = _counts(family, members, weights[f"{units}.projection"], windows)
        rates.append(rebinned(counts, frame_rate / BIN_RATE, frames) * BIN_RATE)
    return np.concatenate(rates)


def _counts(
    family: Family, members: Sequence[Parameters], projection: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    """The spikes in each bin: the geometric mean of the members, as in the paper."""
    log_counts = np.empty(len(windows), np.float32)
    for start in range(0, len(windows), PIECE):
        piece = slice(start, start + PIECE)
        x = projected(windows[piece], np.empty(0), projection)
        log_counts[piece] = sum(family.apply(member, x).log_rate for member in members) / MEMBERS
    return np.exp(np.minimum(log_counts, np.float32(np.log(MOST_SPIKES))))


def _folded(weights: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Weights of x, with those of the inputs that are the same in every bin summed into one."""
    if weights.shape[-1] != COMPONENTS + len(constants):  # this parameter does not act on x
        return weights
    offset = weights[..., COMPONENTS:] @ constants[:, None]
    return np.concatenate([weights[..., :COMPONENTS], offset], axis=-1)
