"""Stern's continuously varying rate: problem (10) with n = 2.

Adding a constant to the rate costs nothing, so the constraint r ≥ 0 only fixes an offset. With x
the fitted fluorescence, the problem is

    minimise Σ w_t (y_t − x_t)² + λ Σ (Kx)_t²,    (Kx)_t = x_t − (1+γ) x_{t−1} + γ x_{t−2},

so (W + λKᵀK) x = Wy, and r_t = x_t − γ x_{t−1}. The weight w_t is 0 for a missing frame, else 1.
The matrix is pentadiagonal, and all pixels with the same missing frames share its factor.
"""

import numba
import numpy as np

_LANES = 2048  # pixels solved side by side
_TOLERANCE = 1e-7  # what is left of a frame's influence at the far side of a halo


def halo(gamma: float, penalty: float) -> int:
    """The frames needed on each side of a block for its solve to match the whole movie's."""
    if penalty == 0:
        return 1
    # The impulse response decays as the largest root, inside the unit circle, of 1 + λK(z)K(1/z).
    k = np.array([1, -(1 + gamma), gamma])
    decay = np.sort(np.abs(np.roots(penalty * np.convolve(k, k[::-1]) + [0, 0, 1, 0, 0])))[1]
    return 8 + int(np.log(_TOLERANCE) / np.log(np.clip(decay, 1e-9, 1 - 1e-9)))


def solve(
    y: np.ndarray,
    gamma: float,
    penalty: float,
    out: np.ndarray,
    *,
    first: int,
    taps: tuple[float, float],
) -> None:
    """Write ``taps[0]·x_t + taps[1]·x_{t−1}``, from frame ``first`` on, into ``out``.

    ``y`` is (time, pixel). The first frame that a pixel has repeats the next, if it needs x_{t−1}.
    Missing frames come out as NaN.
    """
    seen = _substitute(y, _factor(np.ones(len(y)), gamma, penalty), out, first, *taps)
    gappy = np.flatnonzero((seen > 0) & (seen < len(y)))
    for known, pixels in by_pattern(y, gappy):
        values = solve_weighted(y[:, pixels], known, gamma, penalty, taps)
        values[~known] = np.nan
        out[:, pixels] = values[first : first + len(out)]


def by_pattern(y: np.ndarray, pixels: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """The pixels in groups that have the same frames, each with a mask of those frames."""
    groups: dict[bytes, list[int]] = {}
    patterns = np.packbits(np.isfinite(y[:, pixels]), axis=0).T
    for pixel, pattern in zip(pixels, patterns, strict=True):
        groups.setdefault(pattern.tobytes(), []).append(pixel)
    return [(np.isfinite(y[:, group[0]]), group) for group in groups.values()]


def solve_weighted(
    y: np.ndarray, known: np.ndarray, gamma: float, penalty: float, taps: tuple[float, float]
) -> np.ndarray:
    """The solution from the ``known`` frames alone, interpolated between them and NaN outside."""
    values = np.full(y.shape, np.nan)
    if known.sum() >= 3:
        span = slice(np.argmax(known), len(known) - np.argmax(known[::-1]))
        # With no penalty at all, nothing would determine a missing frame.
        factor = _factor(known[span].astype(float), gamma, max(penalty, 1e-9))
        weighted = np.ascontiguousarray(np.where(known[span, None], y[span], 0), float)
        _substitute(weighted, factor, values[span], 0, *taps)
    return values


@numba.njit(nogil=True, cache=True)
def _factor(weights: np.ndarray, gamma: float, penalty: float) -> np.ndarray:
    """W + λKᵀK = LDLᵀ. Row t holds 1/D[t], L[t+1, t] and L[t+2, t]."""
    n = len(weights)
    bands = np.zeros((n, 3))
    bands[:, 0] = weights
    k = (gamma, -(1 + gamma), 1.0)
    for t in range(n - 2):
        for i in range(3):
            for j in range(i, 3):
                bands[t + i, j - i] += penalty * k[i] * k[j]
    for t in range(n):
        pivot, one, two = bands[t]
        if t + 1 < n:
            bands[t + 1, 0] -= one * one / pivot
            bands[t + 1, 1] -= one * two / pivot
        if t + 2 < n:
            bands[t + 2, 0] -= two * two / pivot
        bands[t, 0], bands[t, 1], bands[t, 2] = 1 / pivot, one / pivot, two / pivot
    return bands


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def _substitute(
    y: np.ndarray, factor: np.ndarray, out: np.ndarray, first: int, now: float, before: float
) -> np.ndarray:
    """Forward and back substitution, vectorised across pixels. Returns their finite frame counts.

    The recursions run in float64, which a large λ needs; only what is stored is rounded. The
    forward pass is stored in ``out`` itself, so the movie crosses memory as few times as it can.
    """
    n, last = len(y), first + len(out)
    seen = np.zeros(y.shape[1], np.int32)
    beyond = np.empty((n - last + 1, min(_LANES, y.shape[1])), out.dtype)
    for start in range(0, y.shape[1], _LANES):
        stop = min(start + _LANES, y.shape[1])
        width, counted = stop - start, seen[start:stop]
        near, far = np.zeros(width), np.zeros(width)
        lead = np.empty(width, out.dtype)  # the forward value of frame first − 1
        for t in range(n):
            one = factor[t - 1, 1] if t > 0 else 0.0
            two = factor[t - 2, 2] if t > 1 else 0.0
            scale, row = factor[t, 0], y[t, start:stop]
            kept = (
                lead if t < first else out[t - first, start:stop] if t < last else beyond[t - last]
            )
            for p in range(width):
                value = row[p] - one * near[p] - two * far[p]
                far[p] = value
                kept[p] = value * scale
                counted[p] += np.isfinite(row[p])
            near, far = far, near
        near[:], far[:] = 0.0, 0.0
        for t in range(n - 1, max(first - 2, -1), -1):
            one, two = factor[t, 1], factor[t, 2]
            kept = (
                lead if t < first else out[t - first, start:stop] if t < last else beyond[t - last]
            )
            target = out[t + 1 - first, start:stop] if t + 1 < last else beyond[-1]
            for p in range(width):
                value = kept[p] - one * near[p] - two * far[p]
                far[p] = value
                target[p] = now * near[p] + before * value
            near, far = far, near
        if first == 0:
            for p in range(width):
                out[0, start + p] = out[1, start + p] if before else now * near[p]
    return seen
