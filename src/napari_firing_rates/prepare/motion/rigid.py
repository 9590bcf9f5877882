"""Rigid registration: the one shift at which a frame correlates best with a reference.

A frame is taken to be a scene, which moves, plus the lighting, which does not: vignetting, a lens's
rim, dust. Left in, the lighting would pin every shift to zero. Both are estimated from a sample of
frames.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import dask.array as da
import numba
import numpy as np
from scipy import fft, ndimage, signal

from ...core.feedback import progress

# Which detail is matched
SMOOTHING = 1.0  # pixels: the σ that keeps shot noise out of the match
FULL_WEIGHT_FROM = 0.06  # cycles a pixel. Coarser detail counts for less, so that outlines decide.
_WIDEST = 9.0  # pixels: the σ above which detail is ignored, as it may be lighting
_STEEPNESS = 4  # how often that high-pass is applied
_TAPER = 16  # pixels at each edge, over which a frame fades out
_MOST_TAPERED = 0.25  # of a side, which leaves a small frame its middle

# The lighting
LIGHTING_WIDTH = 16.0  # pixels: the σ above which the mean image is lighting, which does not move
_LIGHTING_REACH = 4  # widths, beyond which that blur is cut off
_LIGHTING_BLURS = 4
_EDGE_BLUR = 1  # pixels: the σ that keeps noise out of the slopes that are continued past an edge

# The reference. These are the shares of the sample that each round's is made of. At first the mean
# is a blur of several positions, and the best matches share one of them.
_BEST_SHARES = (0.5, 0.5, 0.9, 0.9)
_RING = 0.02  # cycles a pixel, over which spectra are averaged
_LEAST_SIGNAL_SHARE = 0.02

# When a second start, with sharp lighting, is tried and believed
_MOST_WHEN_PINNED = 3.0  # pixels. Less motion than this may have been held back by the lighting.
_FEWEST_FRAMES = 20  # to fit it on half of them, and test it on the rest
_STILL = 0.7  # pixels. Less motion than this cannot be told from the lighting.
_MUCH_MORE = 1.7  # times the first start's motion, for it to replace that
_AGREEMENT = 3  # times as much motion as the image's halves differ by
_DETAIL_AREA = 5.0  # pixels: the σ over which the detail of scene and lighting is compared
_OWN_DETAIL = 2  # times the lighting's detail, where the scene stands apart
_APART = 0.2  # of the scene's detail must lie in such places

# The columns of what `locate` returns
SHIFT = slice(0, 2)
MATCH = 2


class Matcher(NamedTuple):
    """What frames are compared with."""

    scene: np.ndarray
    lighting: np.ndarray
    taper: np.ndarray
    spectrum: np.ndarray  # of the filter whose output peaks at a frame's shift
    reach: int  # pixels


def build_matcher(sample: np.ndarray, reach: int) -> Matcher:
    """A matcher for the scene in a sample of frames.

    At first the lighting is the smooth part of the mean. If frames then move little, it may have
    sharp edges, and a second start takes all of the mean for lighting. That one is believed only
    if, in frames that it was not fitted to, both halves of the image show the same clear motion.
    """
    mean = centred(known_mean(sample))
    lighting = _smooth_part(mean)
    matcher, shifts = _fitted(sample, _matcher(mean - lighting, lighting, reach))
    if _spread(shifts) > _MOST_WHEN_PINNED or len(sample) < _FEWEST_FRAMES:
        return matcher

    start = _matcher(without_lighting(sample[len(sample) // 2], mean), mean, reach)
    other, _ = _fitted(sample[::2], start, with_lighting=True)
    is_upper = np.arange(len(mean))[:, None] < len(mean) // 2
    upper, lower = (
        locate(sample[1::2], other._replace(taper=other.taper * half))[:, SHIFT]
        for half in (is_upper, ~is_upper)
    )
    motion = _spread((upper + lower) / 2)
    disagreement = np.median(np.hypot(*(upper - lower).T))
    moves_more = motion > max(_MUCH_MORE * _spread(shifts), _STILL)
    if moves_more and disagreement < motion / _AGREEMENT:
        other, shifts = _fitted(sample, other, with_lighting=True)
        if _spread(shifts) > _STILL and _stands_apart(other):
            return other
    return matcher


def _stands_apart(matcher: Matcher) -> bool:
    """Whether the scene has detail of its own, in places where the lighting has little.

    Tissue that barely moves differs from its mean by ± its own gradient, which can pass for a
    scene that jumps. But such a scene has its detail just where the supposed lighting has.
    """

    def detail(image: np.ndarray) -> np.ndarray:
        """How much fine detail lies around each pixel."""
        curvature = ndimage.gaussian_laplace(centred(image), 2 * SMOOTHING)
        return ndimage.gaussian_filter(curvature**2, _DETAIL_AREA)

    of_scene = detail(matcher.scene)
    is_own = of_scene > _OWN_DETAIL * detail(matcher.lighting)
    return bool(of_scene[is_own].sum() > _APART * of_scene.sum())


def _spread(shifts: np.ndarray) -> float:
    """How far a typical frame lies from the usual position."""
    return float(np.median(np.hypot(*(shifts - np.median(shifts, axis=0)).T)))


def _fitted(
    sample: np.ndarray, matcher: Matcher, *, with_lighting: bool = False
) -> tuple[Matcher, np.ndarray]:
    """Improve the shifts and the scene in turn, and if asked the lighting. Return the shifts too.

    A free lighting needs clear motion: else a weak scene that moves far looks just like a strong
    one that moves little.
    """
    for i, share in enumerate(_BEST_SHARES):
        progress("Building the reference", i / len(_BEST_SHARES))
        found = locate(sample, matcher)
        shifts = found[:, SHIFT] - np.median(found[:, SHIFT], axis=0)
        best = np.flatnonzero(found[:, MATCH] >= np.quantile(found[:, MATCH], 1 - share))
        halves = [
            known_mean(
                _moved(without_lighting(sample[t], matcher.lighting), shifts[t]) for t in half
            )
            for half in (best[::2], best[1::2])
            if len(half)
        ]
        scene = known_mean(halves)
        lighting = matcher.lighting
        if with_lighting:
            rest = (
                without_lighting(sample[t], matcher.lighting) - _moved(scene, -shifts[t])
                for t in best
            )
            lighting = lighting + centred(known_mean(rest))
        matcher = _matcher(scene, lighting, matcher.reach)
        matcher.spectrum[:] *= _signal_share(halves[0], halves[-1], matcher.taper)
    return matcher, shifts


def _signal_share(first: np.ndarray, second: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """At each spatial frequency, how much of two means is scene and not noise: a Wiener filter."""
    one, other = (fft.rfft2(centred(image) * taper) for image in (first, second))
    rings = np.round(_frequencies(first.shape) / _RING).astype(int)
    shared = np.bincount(rings.ravel(), (one * other.conj()).real.ravel())
    total = np.bincount(rings.ravel(), np.abs((one + other) / 2).ravel() ** 2)
    share = shared / (total + np.finfo(np.float32).tiny)
    return share.clip(_LEAST_SIGNAL_SHARE, 1).astype(np.float32)[rings]


def _frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """The cycles a pixel of each entry of a real image's spectrum."""
    return np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))


def _moved(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """`shifted`, for one image."""
    return shifted(image[None], shift[None])[0]


def known_mean(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Each pixel's mean over the frames in which it is not missing."""
    total = np.zeros((), np.float32)
    count = np.zeros((), np.float32)
    for frame in frames:
        known = np.isfinite(frame)
        total = total + np.where(known, frame, 0)
        count = count + known
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count, np.float32)


def centred(frame: np.ndarray) -> np.ndarray:
    """The frame less its mean, and 0 where it is missing."""
    values = frame.astype(np.float32)
    mean = values.mean()
    if not np.isfinite(mean):
        known = np.isfinite(values)
        if not known.any():
            return np.zeros_like(values)
        mean = values[known].mean()
        values[~known] = mean
    values -= mean
    return values


def _smooth_part(image: np.ndarray) -> np.ndarray:
    """A blur that is true right up to the edges.

    Slopes are continued past the edges, and each further blur puts back some of the curvature that
    the last one lost.
    """
    margin = round(_LIGHTING_REACH * LIGHTING_WIDTH)
    lighting = np.zeros_like(image)
    for _ in range(_LIGHTING_BLURS):
        rest = ndimage.gaussian_filter(image - lighting, _EDGE_BLUR, mode="nearest")
        padded = np.pad(rest, margin, mode="reflect", reflect_type="odd")
        blurred = ndimage.gaussian_filter(padded, LIGHTING_WIDTH, truncate=_LIGHTING_REACH)
        lighting += blurred[margin:-margin, margin:-margin]
    return lighting


def _matcher(scene: np.ndarray, lighting: np.ndarray, reach: int) -> Matcher:
    """The matcher whose filter is the scene, band-passed and faded out at the frame's edges."""
    windows = [
        signal.windows.tukey(size, min(_MOST_TAPERED, 2 * _TAPER / size)) for size in scene.shape
    ]
    taper = np.outer(*windows).astype(np.float32)
    frequency = _frequencies(scene.shape)
    low_pass = _gaussian_response(SMOOTHING, frequency)
    high_pass = np.minimum(frequency / FULL_WEIGHT_FROM, 1) ** 2
    high_pass *= (1 - _gaussian_response(_WIDEST, frequency)) ** _STEEPNESS
    spectrum = np.conj(fft.rfft2(centred(scene) * taper)) * low_pass * high_pass
    return Matcher(scene, lighting, taper, spectrum.astype(np.complex64), reach)


def _gaussian_response(sigma: float, frequency: np.ndarray) -> np.ndarray:
    """The share of each frequency that a Gaussian blur keeps."""
    return np.exp(-2 * (np.pi * sigma * frequency) ** 2)


def without_lighting(frame: np.ndarray, lighting: np.ndarray) -> np.ndarray:
    """The frame about 0, less as much of the lighting as it holds, which bleaching changes."""
    values = centred(frame)
    power = np.vdot(lighting, lighting)
    if power > 0:
        values -= lighting * (np.vdot(values, lighting) / power)
    return values


def located(frames: da.Array, matcher: Matcher) -> da.Array:
    """`locate`, lazily."""
    return frames.map_blocks(
        partial(locate, matcher=matcher),
        drop_axis=2,
        chunks=(frames.chunks[0], 3),
        meta=np.empty((0, 0)),
    )


def locate(frames: np.ndarray, matcher: Matcher) -> np.ndarray:
    """For each frame: its shift in y and x, and the height of its match."""
    offsets = np.arange(-matcher.reach - 1, matcher.reach + 2)
    found = np.zeros((len(frames), 3))
    for frame, row in zip(frames, found, strict=True):
        scene = without_lighting(frame, matcher.lighting)
        spectrum = fft.rfft2(scene * matcher.taper) * matcher.spectrum
        # Only the rows of small shifts need the second half of the inverse transform.
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True).take(offsets, axis=0, mode="wrap")
        match = fft.irfft(rows, frame.shape[1]).take(offsets, axis=1, mode="wrap")
        within_reach = match[1:-1, 1:-1]
        y, x = np.add(np.unravel_index(np.argmax(within_reach), within_reach.shape), 1)
        if match[y, x] > 0:
            shift_y = offsets[y] + _vertex(*match[y - 1 : y + 2, x])
            shift_x = offsets[x] + _vertex(*match[y, x - 1 : x + 2])
            row[SHIFT] = shift_y, shift_x
            row[MATCH] = match[y, x]
    return found


def _vertex(before: float, peak: float, after: float) -> float:
    """Where a parabola through three points peaks."""
    bend = before - 2 * peak + after
    if bend >= 0:
        return 0.0
    return float(np.clip((before - after) / (2 * bend), -0.5, 0.5))


@numba.njit(nogil=True, cache=True)
def shifted(frames: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each frame read at (y, x) + its shift, bilinearly; NaN beyond its edges."""
    _, height, width = frames.shape
    out = np.full(frames.shape, np.nan, np.float32)
    for t in range(len(frames)):
        dy = int(np.floor(shifts[t, 0]))
        dx = int(np.floor(shifts[t, 1]))
        down = np.float32(shifts[t, 0] - dy)
        right = np.float32(shifts[t, 1] - dx)
        start = max(0, -dx)
        stop = min(width, width - dx - 1)
        for y in range(max(0, -dy), min(height, height - dy - 1)):
            upper = frames[t, y + dy, start + dx :]
            lower = frames[t, y + dy + 1, start + dx :]
            target = out[t, y, start:stop]
            for x in range(len(target)):
                here = between(upper[x], lower[x], down)
                beside = between(upper[x + 1], lower[x + 1], down)
                target[x] = between(here, beside, right)
    return out


_Real = float | np.float32


@numba.njit(nogil=True, cache=True, inline="always")
def between(first: _Real, second: _Real, share: _Real) -> np.float32:
    """Linear interpolation, in float32."""
    return np.float32(first) + np.float32(share) * (np.float32(second) - np.float32(first))
