"""The exact likelihood: calcium as a hidden state on a grid.

In each frame, b is the calcium left from before, n ~ Poisson(λ) spikes arrive, and

    F = b + (1 − rise)·a·n + noise,        b' = γ (b + a·n).

With rise = 0 this is the generative model of Ganmor et al. The kernels count calcium in grid steps,
of which one spike adds a whole number; decay shares each state between its two nearest neighbours.
Only the states and counts that the data leave plausible are visited, so nothing caps n.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

_CUT = 23.0  # paths less likely than the best by this many nats are dropped

kernel = numba.njit(nogil=True, cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")


class Grid(NamedTuple):
    signal: np.ndarray  # above baseline, in steps; NaN where missing
    noise: np.ndarray  # per frame, in steps
    gamma: float
    spike: int  # steps that a spike adds
    visible: float  # steps of those that show in the spike's own frame


@kernel
def _log_poisson(n: int, log_rate: float) -> float:
    """Without the term −λ."""
    return n * log_rate - math.lgamma(n + 1.0)


@kernel
def _plausible_counts(
    grid: Grid, t: int, log_rate: float, low: int, mode: int, high: int
) -> tuple[int, int]:
    """The range of n that can matter, given that b lies in [low, high] and most likely at mode."""
    missing = np.isnan(grid.signal[t])
    y, weight = (0.0, 0.0) if missing else (grid.signal[t], 0.5 / grid.noise[t] ** 2)
    n, prior, best = 0, 0.0, -np.inf
    while True:  # the score is concave in n
        score = prior - weight * (y - mode - n * grid.visible) ** 2
        if score < best:
            break
        best, n = score, n + 1
        prior += log_rate - math.log(n)
    n, prior, first = 0, 0.0, -1
    while True:
        left = y - n * grid.visible
        if prior - weight * max(low - left, left - high, 0.0) ** 2 > best - _CUT:
            first = n if first < 0 else first
        elif first >= 0:
            return first, n - 1
        n += 1
        prior += log_rate - math.log(n)


@kernel
def _emission(grid: Grid, t: int, start: int, out: np.ndarray) -> float:
    """Fill in p(F | level) for levels from ``start`` on, scaled to peak at 1. Returns log scale."""
    if np.isnan(grid.signal[t]):
        out[:] = 1.0
        return 0.0
    y, precision = grid.signal[t] - start, 1 / grid.noise[t] ** 2
    peak = min(max(round(y), 0), len(out) - 1)
    shrink = math.exp(-precision)
    for step in (1, -1):  # a Gaussian's successive ratios form a geometric series
        value, ratio = 1.0, math.exp(min(precision * (step * (y - peak) - 0.5), 0.0))
        for i in range(peak, len(out) if step > 0 else -1, step):
            out[i] = value
            value = value * ratio if value > 1e-100 else 0.0
            ratio *= shrink
    return 0.5 * (math.log(precision / (2 * math.pi)) - precision * (y - peak) ** 2)


@kernel
def _weights(
    grid: Grid,
    t: int,
    log_rate: float,
    low: int,
    width: int,
    first: int,
    last: int,
    work: np.ndarray,
) -> tuple[np.ndarray, float]:
    """p(n)·p(F | b, n) as (n − first, b − low), and the log of the factor left out."""
    base = int(first * grid.visible)
    levels = width + int(last * grid.visible) - base + 1
    size = (last - first + 1) * width
    if levels + size > len(work):
        work = np.empty(levels + size)
    emission, weights = work[:levels], work[levels : levels + size].reshape(-1, width)
    rate = math.exp(log_rate)
    log_scale = _emission(grid, t, low + base, emission) - rate
    top = min(max(int(rate), first), last)
    log_scale += _log_poisson(top, log_rate) if top else 0.0
    prior = 1.0
    for n in range(top, first, -1):
        prior *= n / rate
    for n in range(first, last + 1):
        shift = int(n * grid.visible)
        above = prior * (n * grid.visible - shift)
        near, far, row = emission[shift - base :], emission[shift - base + 1 :], weights[n - first]
        for b in range(width):
            row[b] = (prior - above) * near[b] + above * far[b]
        prior = max(prior * rate / (n + 1), 1e-150)
    return weights, log_scale


@kernel
def forward(
    grid: Grid, log_rates: np.ndarray, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log p(F_t | earlier frames); and if ``keep``, what `backward` needs of each frame."""
    frames = len(log_rates)
    log_p = np.empty(frames)
    index = np.empty((frames, 5), np.int64)  # where in the store; low, width; first and last n
    store = np.empty(64 * frames if keep else 0)
    work, joint, spare = np.empty(8192), np.empty(1024), np.empty(1024)
    # Before frame 0, calcium is equally likely anywhere up to a little above the first value.
    known = np.argmax(np.isfinite(grid.signal))
    level = grid.signal[known] if grid.signal[known] > 0 else 0.0
    low, mode, width, used = 0, int(level), int(level + 6 * grid.noise[known]) + 1, 0
    state = np.full(width, 1 / width)
    for t in range(frames):
        width = len(state)
        first, last = _plausible_counts(grid, t, log_rates[t], low, mode, low + width - 1)
        if keep:
            if used + width > len(store):
                store = np.concatenate((store, np.empty(len(store) + width)))
            store[used : used + width] = state
            index[t] = used, low, width, first, last
            used += width
        weights, log_scale = _weights(grid, t, log_rates[t], low, width, first, last, work)
        size = width + (last - first) * grid.spike
        if size + 2 > len(joint):
            joint, spare = np.empty(2 * size), np.empty(2 * size)
        joint[:size] = 0.0
        for n in range(last - first + 1):
            target, row = joint[n * grid.spike :], weights[n]
            for b in range(width):
                target[b] += state[b] * row[b]
        total, peak = 0.0, 0
        for c in range(size):
            total += joint[c]
            peak = c if joint[c] > joint[peak] else peak
        log_p[t] = log_scale + math.log(total)
        start, stop, least = 0, size, joint[peak] * math.exp(-_CUT)
        while joint[start] < least:
            start += 1
        while joint[stop - 1] < least:
            stop -= 1
        origin = low + first * grid.spike
        low, mode = int(grid.gamma * (origin + start)), int(grid.gamma * (origin + peak))
        state = spare[: int(grid.gamma * (origin + stop - 1)) - low + 2]
        state[:] = 0.0
        for c in range(start, stop):
            decayed = grid.gamma * (origin + c)
            below, mass = int(decayed), joint[c] / total
            state[below - low] += mass * (1 - (decayed - below))
            state[below - low + 1] += mass * (decayed - below)
    return log_p, index, store


@kernel
def backward(
    grid: Grid, log_rates: np.ndarray, index: np.ndarray, store: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """E[n_t | F], and Cov(n_t, n_{t+k} | F) for k from 0 to ``lags``.

    ``later[b]`` is p(later frames | b), and ``tilted[b, k]`` is the same with each path weighted by
    how far its n_{t+1+k} lies from the mean.
    """
    frames = len(log_rates)
    mean, covariance = np.empty(frames), np.zeros((frames, lags + 1))
    widest = (index[:, 2] + (index[:, 4] - index[:, 3]) * grid.spike).max() + 2
    later, ahead, moment = np.ones(widest), np.ones(widest), np.empty(widest)
    tilted, tilted_ahead = np.zeros((widest, lags + 1)), np.zeros((widest, lags + 1))
    ready, work = np.empty(widest, np.bool_), np.empty(8192)
    previous = np.zeros((widest, lags + 1))
    for t in range(frames - 1, -1, -1):
        used, low, width, first, last = index[t]
        state, origin = store[used : used + width], low + first * grid.spike
        size = width + (last - first) * grid.spike
        weights, _ = _weights(grid, t, log_rates[t], low, width, first, last, work)
        final = t == frames - 1
        next_low, next_width = (0, 0) if final else (index[t + 1, 1], index[t + 1, 2])
        for c in range(0 if final else size):
            decayed = grid.gamma * (origin + c)
            b, share = int(decayed) - next_low, decayed - int(decayed)
            inside = 0 <= b < next_width - 1
            ahead[c] = (1 - share) * later[b] + share * later[b + 1] if inside else 0.0
        later[:width], moment[:width] = 0.0, 0.0
        total, first_moment, second_moment = 0.0, 0.0, 0.0
        for n in range(first, last + 1):
            row, source, mass = weights[n - first], ahead[(n - first) * grid.spike :], 0.0
            for b in range(width):
                term = row[b] * source[b]
                later[b] += term
                moment[b] += n * term
                mass += state[b] * term
            total, first_moment, second_moment = (
                total + mass,
                first_moment + n * mass,
                second_moment + n * n * mass,
            )
        mean[t] = first_moment / total
        covariance[t, 0] = second_moment / total - mean[t] ** 2
        if lags:
            tilted, previous = previous, tilted
            tilted[:width], ready[:size] = 0.0, False
            for n in range(first, first if final else last + 1):
                for b in range(width):
                    c, weight = b + (n - first) * grid.spike, weights[n - first, b] / total
                    if state[b] * weight * ahead[c] < 1e-10:
                        continue
                    source = tilted_ahead[c]
                    if not ready[c]:
                        decayed = grid.gamma * (origin + c)
                        below, share = int(decayed) - next_low, decayed - int(decayed)
                        near, far, ready[c] = previous[below], previous[below + 1], True
                        for k in range(lags):
                            source[k] = (1 - share) * near[k] + share * far[k]
                    target, sums = tilted[b, 1:], covariance[t, 1:]
                    pull = (n - mean[t]) * state[b] * weight
                    for k in range(lags):
                        target[k] += weight * source[k]
                        sums[k] += pull * source[k]
            for b in range(width):
                tilted[b, 0] = (moment[b] - mean[t] * later[b]) / total
        for b in range(width):
            later[b] = min(later[b] / total, 1e100)
    return mean, covariance
