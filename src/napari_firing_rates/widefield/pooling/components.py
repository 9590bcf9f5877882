"""The spatial patterns of a movie, and their time courses, from two passes over it.

The first pass adds the frames up into a sketch of a few hundred images, so that every moment counts
and memory does not grow with the length. Short bursts of frames are added with one sign, which
keeps calcium and averages noise. The bursts get random signs, so that no rhythm cancels.

The sketch's principal components, after a slight blur, say how to weight its images. Each weighted
sum is a sharp but noisy pattern, which is then smoothed only where it has no detail. The second
pass projects every frame on the patterns.
"""

import itertools
import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import linalg, ndimage

from ...core.chunked import blocks, streaming
from ...core.chunked.blocks import Frames
from ...core.feedback import progress
from ..smooth import FEWEST_VALUES

# How many patterns are learned
MOST_COMPONENTS = 128
_ROWS_A_PATTERN = 2  # of the sketch, at least: the other rows measure its noise
FEWEST_PIXELS = 4  # for each pattern

# The size of the sketch
SKETCH_BYTES = 2**28
FEWEST_ROWS = 128  # however large the frames
MOST_ROWS = 512
_SHORTEST_ROW = 4  # frames, of which up to three in a row may be hidden
_SHORTEST_BLOCK = 8  # frames, so that a block's sums are no larger than it is

# Finding the patterns, and cleaning them
_FINDING_BLUR = 1.5  # pixels: a source with σ = 2 keeps 64% of its energy, and the noise 4%
_BAND_WIDTHS = (1.0, 2.0, 4.0)  # pixels: the blurs that part a pattern into fine and coarse detail
_BAND_AREAS = (7, 11, 19)  # pixels a side, over which each band's energy is averaged
_NOISE_AREA = 3  # the same for the noise
_NOISE_MARGIN = 1.5  # Detail must exceed the noise's variance by this factor for any to be kept.
BLUR_REACH = 3.0  # widths, beyond which a blur is cut off

_RIDGE = 1e-3  # so that a pattern can be solved for in a frame that lacks all of its pixels


class Patterns(NamedTuple):
    """Orthonormal patterns as (component, y, x), for frames less ``mean`` and times ``weight``.

    ``weight`` is 1 over a pixel's noise, or 0 if it never changes. ``mean`` is NaN for a pixel that
    has no value. ``ragged`` says whether some frames lack pixels that others have.
    """

    patterns: np.ndarray
    mean: np.ndarray
    weight: np.ndarray
    ragged: bool


class _Sums(NamedTuple):
    """What one block adds to the sketch and to the pixels' statistics."""

    first_row: int
    rows: np.ndarray
    pixels: np.ndarray  # the count and sum of the values, and of their squared steps
    has_values: np.ndarray  # for each frame
    ends: np.ndarray  # the first and the last frame, for the steps to the neighbouring blocks


def learn_patterns(movie: Frames, skipped: np.ndarray, hidden: np.ndarray, burst: int) -> Patterns:
    """The patterns of a (time, y, x) movie, learned without its ``hidden`` frames.

    ``burst`` is the number of frames over which the signal hardly changes. A pixel's noise is the
    root mean square of its steps, not the median of `core.noise`, which cannot be added up a block
    at a time.
    """
    frames, *shape = movie.shape
    rows = np.clip(SKETCH_BYTES // (4 * math.prod(shape)), FEWEST_ROWS, MOST_ROWS)
    frames_a_row = max(_SHORTEST_ROW, math.ceil(frames / rows))
    row_of = np.arange(frames) // frames_a_row
    burst_of = row_of * frames_a_row + np.arange(frames) % frames_a_row // burst
    signs = np.random.default_rng(0).choice([-1.0, 1.0], frames)[burst_of]
    signs[hidden] = 0

    if blocks.block_length(blocks.whole_frames(movie)) < _SHORTEST_BLOCK:
        movie = blocks.gather(blocks.whole_frames(movie), blocks.spans(frames, _SHORTEST_BLOCK))
    sketch = np.zeros((row_of[-1] + 1, math.prod(shape)), np.float32)
    pixels = np.zeros((4, math.prod(shape)))
    count, total, step_count, squared_steps = pixels
    has_values = []
    previous = np.full(math.prod(shape), np.nan, np.float32)  # the frame before the block
    for sums in streaming.each_block("Finding patterns", movie, _sum_block, row_of, signs, skipped):
        sketch[sums.first_row : sums.first_row + len(sums.rows)] += sums.rows
        pixels += sums.pixels
        has_values.append(sums.has_values)
        first, last = sums.ends
        _add_step(previous, first, step_count, squared_steps)
        previous = last
    known = np.concatenate(has_values)

    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(count >= FEWEST_VALUES, total / count, np.nan)
        noise = np.sqrt(squared_steps / step_count / 2)  # a step holds two frames' noise
        weight = np.where(np.isfinite(mean) & (noise > 0), 1 / noise, 0)
    seen_share = np.maximum(count, 1) / max(known.sum(), 1)
    for row, net_sign in zip(sketch, np.bincount(row_of, signs * known), strict=True):
        row[:] = (row / seen_share - net_sign * np.nan_to_num(mean)) * weight

    ragged = bool(np.any(np.isfinite(mean) & (count < known.sum())))
    patterns = _patterns_of(sketch.reshape(-1, *shape), (weight > 0).reshape(shape))
    return Patterns(patterns, mean.reshape(shape), weight.reshape(shape).astype(np.float32), ragged)


def _sum_block(
    frames: slice, block: np.ndarray, row_of: np.ndarray, signs: np.ndarray, skipped: np.ndarray
) -> _Sums:
    """The `_Sums` of one block."""
    rows = row_of[frames]
    y = blocks.as_columns(block)
    sums = _sum_frames(y, rows - rows[0], signs[frames], skipped[frames])
    ends = y[[0, -1]].astype(np.float32)
    ends[skipped[frames][[0, -1]]] = np.nan
    return _Sums(int(rows[0]), *sums, ends)


@numba.njit(nogil=True, cache=True)
def _sum_frames(
    y: np.ndarray, row_of: np.ndarray, signs: np.ndarray, skipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ``rows``, ``pixels`` and ``has_values`` of `_Sums`, for (time, pixel) data."""
    rows = np.zeros((row_of[-1] + 1, y.shape[1]), np.float32)
    pixels = np.zeros((4, y.shape[1]), np.float32)
    count, total, step_count, squared_steps = pixels[0], pixels[1], pixels[2], pixels[3]
    has_values = np.zeros(len(y), np.bool_)
    zero = np.float32(0)
    for t in np.flatnonzero(~skipped):
        frame = y[t]
        row = rows[row_of[t]]
        sign = np.float32(signs[t])
        for p in range(len(frame)):
            value = np.float32(frame[p]) if np.isfinite(frame[p]) else zero
            row[p] += sign * value
            total[p] += value
        values = 0
        for p in range(len(frame)):
            count[p] += np.float32(np.isfinite(frame[p]))
            values += np.isfinite(frame[p])
        has_values[t] = values > 0
        if t > 0 and not skipped[t - 1]:
            _add_step(y[t - 1], frame, step_count, squared_steps)
    return rows, pixels, has_values


@numba.njit(nogil=True, cache=True)
def _add_step(
    previous: np.ndarray, frame: np.ndarray, count: np.ndarray, squares: np.ndarray
) -> None:
    """Count each pixel's step from one frame to the next, and add its square, if it is known."""
    for p in range(len(frame)):
        step = np.float32(frame[p]) - np.float32(previous[p])
        squares[p] += step * step if np.isfinite(step) else np.float32(0)
        count[p] += np.float32(np.isfinite(step))


def _patterns_of(sketch: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Orthonormal, denoised patterns of the sketch, the strongest first, on the ``live`` pixels.

    The sketch's rows are no trace, so their noise is not from steps as in `core.noise`: it is what
    the patterns leave of them.
    """
    rows = len(sketch)
    wanted = max(1, min(MOST_COMPONENTS, rows // _ROWS_A_PATTERN, live.sum() // FEWEST_PIXELS))
    blurred = np.array([_blurred_and_halved(row) for row in sketch]).reshape(rows, -1)
    _, mixtures = np.linalg.eigh((blurred @ blurred.T).astype(float))
    flat = sketch.reshape(rows, -1)
    patterns = mixtures[:, ::-1][:, :wanted].T.astype(np.float32) @ flat

    # Every pattern has as much noise as one row does.
    unexplained = np.einsum("rp,rp->p", flat, flat) - np.einsum("kp,kp->p", patterns, patterns)
    noise = unexplained.reshape(live.shape).clip(0) / (rows - wanted)
    noise = ndimage.uniform_filter(noise, _NOISE_AREA)
    shares = _noise_in_bands()
    for k, pattern in enumerate(patterns):
        progress("Cleaning patterns", k / wanted)
        pattern[:] = (_denoised(pattern.reshape(live.shape), noise, shares) * live).ravel()
    orthonormal, _ = linalg.qr(patterns.T, mode="economic", overwrite_a=True, check_finite=False)
    return orthonormal.T.reshape(wanted, *live.shape)


def _blurred_and_halved(image: np.ndarray) -> np.ndarray:
    """A blurred image needs only every second row and column."""
    narrow = ndimage.gaussian_filter1d(image, _FINDING_BLUR, axis=1, truncate=BLUR_REACH)[:, ::2]
    return ndimage.gaussian_filter1d(narrow, _FINDING_BLUR, axis=0, truncate=BLUR_REACH)[::2]


def _bands(image: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """An image's detail from fine to coarse, and what remains. They add up to the image."""
    blurs = [image]
    blurs += [ndimage.gaussian_filter(image, width, truncate=BLUR_REACH) for width in _BAND_WIDTHS]
    return [finer - coarser for finer, coarser in itertools.pairwise(blurs)], blurs[-1]


def _noise_in_bands() -> list[float]:
    """The share of white noise's variance that each band of detail holds."""
    impulse = np.pad([[1.0]], round(2 * BLUR_REACH * max(_BAND_WIDTHS)))  # No blur nears its edge.
    details, _ = _bands(impulse)
    return [float(np.sum(detail**2)) for detail in details]


def _denoised(pattern: np.ndarray, noise: np.ndarray, shares: list[float]) -> np.ndarray:
    """A local Wiener filter: each band of detail is kept where it stands out from the noise."""
    details, cleaned = _bands(pattern)
    for detail, share, side in zip(details, shares, _BAND_AREAS, strict=True):
        energy = ndimage.uniform_filter(detail * detail, side)
        kept = 1 - _NOISE_MARGIN * share * noise / np.maximum(energy, 1e-30)
        cleaned += detail * kept.clip(0)
    return cleaned


def time_courses(movie: Frames, skipped: np.ndarray, learned: Patterns) -> np.ndarray:
    """(time, component): each frame's least-squares amount of each pattern, or NaN if missing."""
    parts = streaming.each_block("Following the patterns", movie, _project, learned)
    courses = np.concatenate(list(parts), dtype=float)
    courses[skipped] = np.nan
    return courses


def _project(frames: slice, block: np.ndarray, learned: Patterns) -> np.ndarray:
    """`time_courses` of one block."""
    patterns = learned.patterns.reshape(len(learned.patterns), -1)
    live = np.isfinite(learned.mean).ravel()
    y = block.reshape(len(block), -1)
    weighted = (y - learned.mean.ravel().astype(np.float32)) * learned.weight.ravel()
    missing = ~np.isfinite(weighted)
    weighted[missing] = 0
    courses = weighted @ patterns.T
    missing &= live
    for t in np.flatnonzero(missing.any(axis=1)):
        if np.array_equal(missing[t], live):
            courses[t] = np.nan
            continue
        # On the pixels that this frame has, the patterns are no longer orthonormal.
        lost = patterns[:, missing[t]]
        overlaps = (1 + _RIDGE) * np.eye(len(patterns)) - lost @ lost.T
        courses[t] = np.linalg.solve(overlaps, courses[t])
    return courses
