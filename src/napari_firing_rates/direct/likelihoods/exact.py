"""The exact likelihood: calcium as a hidden state on a grid.

In each frame, b is the calcium left from before, n ~ Poisson(λ) spikes arrive, and

    F = b + (1 − rise)·a·n + noise,        b' = γ (b + a·n).

With rise = 0 this is the generative model of Ganmor et al. 2016, figure 1. The kernels count
calcium in grid steps, of which one spike adds a whole number; decay shares each state between its
two nearest neighbours. Only the states and counts that the data leave plausible are visited, so
nothing caps n.

In the code, ``b`` is a state before the frame's spikes and ``c`` one after them, each counted from
the lowest state that is visited. The loops are written out, and reuse their arrays, because numba
compiles that best.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

NEGLIGIBLE_NATS = 23.0  # Paths this much less likely than the best, 10⁻¹⁰ as likely, are dropped.
NEGLIGIBLE_SHARE = 1e-10  # The same, for a path's share of the posterior.

# These keep products of probabilities within the range of floats, and off the slow denormal ones.
LEAST_EMISSION = 1e-100
LEAST_PRIOR = 1e-150
LARGEST_RATIO = 1e100

# The sizes that arrays start with. They grow when a trace needs more.
STATES_A_FRAME = 64
WORK_SIZE = 8192
JOINT_SIZE = 1024

kernel = numba.njit(nogil=True, cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")


class Grid(NamedTuple):
    """One trial of a trace, and its calibration, in grid steps."""

    signal: np.ndarray  # above baseline; NaN where missing, which the first frame is not
    noise: np.ndarray  # per frame
    gamma: float
    spike: int  # steps that a spike adds
    visible: float  # steps of those that show in the spike's own frame
    initial: np.ndarray  # p(b) in the first frame, from state 0 on


class Window(NamedTuple):
    """The states and spike counts that are visited in one frame."""

    lowest: int  # state
    width: int  # the number of states
    fewest: int  # spikes
    most: int


class Filtered(NamedTuple):
    """What the forward pass finds."""

    log_densities: np.ndarray  # log p(F_t | earlier frames)
    windows: np.ndarray  # for each frame, a row with the fields of `Window`
    states: np.ndarray  # p(b | earlier frames) over each frame's window, end to end


@kernel
def _window_at(windows: np.ndarray, t: int) -> Window:
    """The window that the forward pass stored for a frame."""
    lowest, width, fewest, most = windows[t]
    return Window(lowest, width, fewest, most)


@kernel
def _states_after_spikes(spike: int, window: Window) -> int:
    """How many states the frame's spikes can lead to."""
    return window.width + (window.most - window.fewest) * spike


@kernel
def _plausible_window(
    grid: Grid, t: int, log_rate: float, lowest: int, width: int, likeliest: int
) -> Window:
    """The range of n that can matter, given the range of b and its likeliest value."""
    signal = 0.0
    weight = 0.0
    if not np.isnan(grid.signal[t]):
        signal = grid.signal[t]
        weight = 0.5 / grid.noise[t] ** 2

    # The best score that the likeliest state reaches. It is concave in n.
    n = 0
    log_prior = 0.0
    best = -np.inf
    while True:
        score = log_prior - weight * (signal - likeliest - n * grid.visible) ** 2
        if score < best:
            break
        best = score
        n += 1
        log_prior += log_rate - math.log(n)

    # The counts with which any state comes near that.
    highest = lowest + width - 1
    n = 0
    log_prior = 0.0
    fewest = -1
    while True:
        unexplained = signal - n * grid.visible
        miss = max(lowest - unexplained, unexplained - highest, 0.0)
        if log_prior - weight * miss**2 > best - NEGLIGIBLE_NATS:
            if fewest < 0:
                fewest = n
        elif fewest >= 0:
            return Window(lowest, width, fewest, n - 1)
        n += 1
        log_prior += log_rate - math.log(n)


@kernel
def _emission(grid: Grid, t: int, start: int, out: np.ndarray) -> float:
    """Fill in p(F | level) for levels from ``start`` on, scaled to peak at 1. Returns log scale."""
    if np.isnan(grid.signal[t]):
        out[:] = 1.0
        return 0.0
    signal = grid.signal[t] - start
    precision = 1 / grid.noise[t] ** 2
    peak = min(max(round(signal), 0), len(out) - 1)
    shrink = math.exp(-precision)
    # A Gaussian's successive ratios form a geometric series.
    for step, stop in ((1, len(out)), (-1, -1)):
        value = 1.0
        ratio = math.exp(min(precision * (step * (signal - peak) - 0.5), 0.0))
        for i in range(peak, stop, step):
            out[i] = value
            if value > LEAST_EMISSION:
                value *= ratio
            else:
                value = 0.0
            ratio *= shrink
    return 0.5 * (math.log(precision / (2 * math.pi)) - precision * (signal - peak) ** 2)


@kernel
def _weights(
    grid: Grid, t: int, log_rate: float, window: Window, work: np.ndarray
) -> tuple[np.ndarray, float]:
    """p(n)·p(F | b, n) as (n − fewest, b), and the log of the factor left out."""
    least_rise = int(window.fewest * grid.visible)
    levels = window.width + int(window.most * grid.visible) - least_rise + 1
    size = (window.most - window.fewest + 1) * window.width
    if levels + size > len(work):
        work = np.empty(levels + size)
    emission = work[:levels]
    weights = work[levels : levels + size].reshape(-1, window.width)
    rate = math.exp(log_rate)
    log_scale = _emission(grid, t, window.lowest + least_rise, emission) - rate

    # p(n) is kept relative to that of the commonest count, so that it cannot overflow.
    commonest = min(max(int(rate), window.fewest), window.most)
    if commonest:
        log_scale += commonest * log_rate - math.lgamma(commonest + 1.0)
    prior = 1.0
    for n in range(commonest, window.fewest, -1):
        prior *= n / rate

    for n in range(window.fewest, window.most + 1):
        rise = int(n * grid.visible)
        upper_share = prior * (n * grid.visible - rise)
        below = emission[rise - least_rise :]
        above = emission[rise - least_rise + 1 :]
        row = weights[n - window.fewest]
        for b in range(window.width):
            row[b] = (prior - upper_share) * below[b] + upper_share * above[b]
        prior = max(prior * rate / (n + 1), LEAST_PRIOR)
    return weights, log_scale


@kernel
def forward(grid: Grid, log_rates: np.ndarray, keep: bool) -> Filtered:
    """Each frame's density given those before it; and if ``keep``, what `backward` needs."""
    frames = len(log_rates)
    log_densities = np.empty(frames)
    windows = np.empty((frames, 4), np.int64)
    states = np.empty(0)
    if keep:
        states = np.empty(STATES_A_FRAME * frames)
    stored = 0
    work = np.empty(WORK_SIZE)
    joint = np.empty(JOINT_SIZE)  # p(c, F_t | earlier frames)
    spare = np.empty(JOINT_SIZE)

    state = grid.initial.copy()
    lowest = 0
    likeliest = int(max(grid.signal[0], 0.0))

    for t in range(frames):
        width = len(state)
        window = _plausible_window(grid, t, log_rates[t], lowest, width, likeliest)
        if keep:
            if stored + width > len(states):
                states = np.concatenate((states, np.empty(len(states) + width)))
            states[stored : stored + width] = state
            stored += width
            windows[t] = window.lowest, window.width, window.fewest, window.most

        # Add the spikes, and weigh each outcome by the frame's fluorescence.
        weights, log_scale = _weights(grid, t, log_rates[t], window, work)
        size = _states_after_spikes(grid.spike, window)
        if size + 2 > len(joint):
            joint = np.empty(2 * size)
            spare = np.empty(2 * size)
        joint[:size] = 0.0
        for extra in range(len(weights)):
            target = joint[extra * grid.spike :]
            row = weights[extra]
            for b in range(width):
                target[b] += state[b] * row[b]
        total = 0.0
        peak = 0
        for c in range(size):
            total += joint[c]
            if joint[c] > joint[peak]:
                peak = c
        log_densities[t] = log_scale + math.log(total)

        # Drop the tails.
        least = joint[peak] * math.exp(-NEGLIGIBLE_NATS)
        start = 0
        while joint[start] < least:
            start += 1
        stop = size
        while joint[stop - 1] < least:
            stop -= 1

        # Let the calcium decay.
        origin = lowest + window.fewest * grid.spike
        lowest = int(grid.gamma * (origin + start))
        likeliest = int(grid.gamma * (origin + peak))
        state = spare[: int(grid.gamma * (origin + stop - 1)) - lowest + 2]
        state[:] = 0.0
        for c in range(start, stop):
            decayed = grid.gamma * (origin + c)
            below = int(decayed)
            mass = joint[c] / total
            state[below - lowest] += mass * (1 - (decayed - below))
            state[below - lowest + 1] += mass * (decayed - below)
    return Filtered(log_densities, windows, states[:stored])


@kernel
def _undo_decay(
    gamma: float, origin: int, following: Window, later: np.ndarray, out: np.ndarray
) -> None:
    """Fill in p(later frames | c), from that of the two states between which each c decays."""
    for c in range(len(out)):
        decayed = gamma * (origin + c)
        b = int(decayed) - following.lowest
        share = decayed - int(decayed)
        if 0 <= b < following.width - 1:
            out[c] = (1 - share) * later[b] + share * later[b + 1]
        else:
            out[c] = 0.0


@kernel
def backward(
    grid: Grid, log_rates: np.ndarray, filtered: Filtered, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """E[n_t | F], and Cov(n_t, n_{t+k} | F) for k from 0 to ``lags``.

    ``later[b]`` is p(later frames | b), and ``tilted[b, k]`` is the same with each path weighted by
    how far its n_{t+1+k} lies from the mean. ``ahead`` and ``tilted_ahead`` are those two as
    functions of c, before the decay.
    """
    frames = len(log_rates)
    mean = np.empty(frames)
    covariance = np.zeros((frames, lags + 1))
    widest = 0
    for t in range(frames):
        widest = max(widest, _states_after_spikes(grid.spike, _window_at(filtered.windows, t)) + 2)
    later = np.ones(widest)
    ahead = np.ones(widest)
    later_times_n = np.empty(widest)
    tilted = np.zeros((widest, lags + 1))
    tilted_next = np.zeros((widest, lags + 1))
    tilted_ahead = np.zeros((widest, lags + 1))
    ready = np.empty(widest, np.bool_)  # which rows of tilted_ahead are filled in
    work = np.empty(WORK_SIZE)
    unread = len(filtered.states)

    for t in range(frames - 1, -1, -1):
        is_last = t == frames - 1
        window = _window_at(filtered.windows, t)
        following = _window_at(filtered.windows, min(t + 1, frames - 1))
        width = window.width
        state = filtered.states[unread - width : unread]
        unread -= width
        origin = window.lowest + window.fewest * grid.spike
        size = _states_after_spikes(grid.spike, window)
        weights, _ = _weights(grid, t, log_rates[t], window, work)

        if not is_last:
            _undo_decay(grid.gamma, origin, following, later, ahead[:size])

        # Sum over the frame's spikes.
        later[:width] = 0.0
        later_times_n[:width] = 0.0
        total = 0.0
        first_moment = 0.0
        second_moment = 0.0
        for extra in range(len(weights)):
            n = window.fewest + extra
            row = weights[extra]
            source = ahead[extra * grid.spike :]
            mass = 0.0
            for b in range(width):
                term = row[b] * source[b]
                later[b] += term
                later_times_n[b] += n * term
                mass += state[b] * term
            total += mass
            first_moment += n * mass
            second_moment += n * n * mass
        mean[t] = first_moment / total
        covariance[t, 0] = second_moment / total - mean[t] ** 2

        # The same two steps for the tilted paths, which give the covariances.
        if lags:
            tilted, tilted_next = tilted_next, tilted
            tilted[:width] = 0.0
            ready[:size] = False
            for extra in range(len(weights)):
                if is_last:
                    break
                for b in range(width):
                    c = b + extra * grid.spike
                    weight = weights[extra, b] / total
                    if state[b] * weight * ahead[c] < NEGLIGIBLE_SHARE:
                        continue
                    source = tilted_ahead[c]
                    if not ready[c]:
                        decayed = grid.gamma * (origin + c)
                        share = decayed - int(decayed)
                        below = tilted_next[int(decayed) - following.lowest]
                        above = tilted_next[int(decayed) - following.lowest + 1]
                        for k in range(lags):
                            source[k] = (1 - share) * below[k] + share * above[k]
                        ready[c] = True
                    target = tilted[b, 1:]
                    sums = covariance[t, 1:]
                    pull = (window.fewest + extra - mean[t]) * state[b] * weight
                    for k in range(lags):
                        target[k] += weight * source[k]
                        sums[k] += pull * source[k]
            for b in range(width):
                tilted[b, 0] = (later_times_n[b] - mean[t] * later[b]) / total

        for b in range(width):
            later[b] = min(later[b] / total, LARGEST_RATIO)  # for a state that the past rules out
    return mean, covariance
