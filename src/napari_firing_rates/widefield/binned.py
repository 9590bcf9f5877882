"""Stern's dynamically binned rate: problem (10) with n = 1.

Let w be as in `smooth`, and (Kx)_t = γ x_t − (1+γ) x_{t+1} + x_{t+2} the change of rate. Minimising
Σ w (y − x)² + λ Σ |Kx| has the dual

    minimise ½ zᵀ K W⁻¹ Kᵀ z − zᵀ K y  subject to |z| ≤ λ/2,        x = y − W⁻¹ Kᵀ z.

Mehrotra's interior-point method solves it in 10 to 20 pentadiagonal steps, whatever the length. The
duality gap, Σ (λ/2)|Kx| − z·Kx, bounds the distance to the exact answer, and decides when to stop.
"""

import numba
import numpy as np
from scipy import signal

from ..core.feedback import warn
from .comparators import filled

LANES = 16  # pixels solved side by side

# When to stop. Each gap is a share of the objective.
GAP = 1e-9
_BLENDED_GAP = 100 * GAP  # is enough for a trace that was solved in windows
_ACCEPTED_GAP = 1e-4  # A larger one earns a warning.
_MOST_STEPS = 60

# A long trace is first solved in windows.
_WINDOW = 4096  # frames, whose records still fit in the processor's cache
_MARGIN = 256  # frames. Two windows share three margins, and are blended in the middle one.

# An interior point must never touch a bound.
_FIRST_CLEARANCE = 0.1  # of a frame's mean objective, by which the multipliers start inside
_STAY_INSIDE = 0.99  # of the way to the nearest bound
_LARGEST_Z = 1 - 1e-15  # so that rounding cannot make 1 − |z| zero
_LEAST_PIVOT = 1e-12  # nor a pivot of the factor

# A change of rate under the sum of these is the solver's error, and no change point.
_ERROR_OF_RATE = 1e-4  # of the rate's SD
_ERROR_OF_FIT = 1e-7  # of the fit's SD, for a rate that is constant

_MISSING = 1e6  # 1/w of a missing frame

# Each frame has one record in a flat array, with `LANES` values of: the data and 1/w; the fit and
# Kx; the dual variable z, and the multipliers a and b of its two bounds; the LDLᵀ factor; and the
# steps in z, a and b. Offsets that are constants let the compiler vectorise across the pixels.
Y, V, X, G, Z, A, B, D, L1, L2, DZ, DA, DB, _RECORD = range(0, 14 * LANES, LANES)
# A view starts two frames back. These lead to the frames in it.
BACK2, BACK, NOW, NEXT, NEXT2 = range(0, 5 * _RECORD, _RECORD)

_kernel = numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")


def solve(y: np.ndarray, gamma: float, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """The rate per frame and the fit, for (time, pixel) data with NaN where it is missing."""
    values = filled(y)
    if penalty > 0:
        constant = np.ptp(values, axis=0) == 0
        mean = np.where(constant, values[0], values.mean(axis=0))
        # Past this bound on |z| the rate is constant, and a larger λ would only cost precision.
        largest_needed = 2 * np.abs(values - mean).sum(axis=0) / (1 - gamma) + 1e-30
        limit = np.minimum(penalty / 2, largest_needed)
        known = np.ascontiguousarray(np.isfinite(y))
        fit, gaps = _certified((values - mean) / limit, known, gamma)
        values = fit * limit + mean
        if not np.all(gaps[~constant] < _ACCEPTED_GAP):
            warn(
                f"The binned solver stopped {gaps.max():.2g} above the minimum. "
                "Try a smaller penalty."
            )
    return _steps(np.asfortranarray(values), gamma), values


def _certified(y: np.ndarray, known: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """The fit for |z| ≤ 1, and its gaps.

    A long trace outgrows the processor's cache, and then takes seven times as long a frame. So it
    is first solved in overlapping windows. Any blend of their z is feasible, and the gap of the
    whole trace then shows whether that is the answer. Pixels where it is not are solved in one
    piece.
    """
    fit = np.empty(y.shape)
    gaps = np.full(y.shape[1], np.inf)
    if len(y) > 2 * _WINDOW:
        z = np.zeros(y.shape)
        for start in range(0, len(y) - 3 * _MARGIN, _WINDOW - 3 * _MARGIN):
            window = slice(start, start + _WINDOW)
            _, new, _ = _interior_point(y[window], known[window], gamma)
            share = np.ones(len(new))
            if start > 0:
                share = np.clip(np.arange(len(new)) / _MARGIN - 1, 0, 1)
            z[window] += share[:, None] * (new - z[window])
        fit, gaps = _from_dual(y, known, z, gamma)
    unsure = gaps > _BLENDED_GAP
    if unsure.any():
        y = np.ascontiguousarray(y[:, unsure])
        known = np.ascontiguousarray(known[:, unsure])
        fit[:, unsure], _, gaps[unsure] = _interior_point(y, known, gamma)
    return fit, gaps


def _from_dual(
    y: np.ndarray, known: np.ndarray, z: np.ndarray, gamma: float
) -> tuple[np.ndarray, np.ndarray]:
    """x = y − W⁻¹Kᵀz, and its gap as a share of the objective."""
    pull = signal.lfilter([gamma, -(1 + gamma), 1], [1, 0], z, axis=0)  # Kᵀz
    x = y - np.where(known, 1, _MISSING) * pull
    changes = gamma * x[:-2] - (1 + gamma) * x[1:-1] + x[2:]
    roughness = np.abs(changes).sum(axis=0)
    misfit = ((y - x) * pull).sum(axis=0) / 2
    gap = roughness - (z[:-2] * changes).sum(axis=0)
    return x, gap / (roughness + misfit + 1e-300)


@numba.njit(nogil=True, cache=True)
def _steps(fit: np.ndarray, gamma: float) -> np.ndarray:
    """The rate, made exactly constant between its change points."""
    rates = np.empty_like(fit.T).T
    for p in range(fit.shape[1]):
        rate = rates[1:, p]
        rate[:] = fit[1:, p] - gamma * fit[:-1, p]
        smallest_step = _ERROR_OF_RATE * rate.std() + _ERROR_OF_FIT * fit[:, p].std()
        start = 0
        for t in range(1, len(rate) + 1):
            if t == len(rate) or abs(rate[t] - rate[t - 1]) > smallest_step:
                rate[start:t] = rate[start:t].mean()
                start = t
        rates[0, p] = rates[1, p]
    return rates


@_kernel
def _interior_point(
    y: np.ndarray, known: np.ndarray, gamma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x and z for |z| ≤ 1, and each pixel's final gap as a share of its objective."""
    n, pixels = y.shape
    fit = np.empty(y.shape)
    dual = np.empty(y.shape)
    gaps = np.empty(pixels)
    work = np.zeros((n + 4) * _RECORD)  # z has n − 2 values, and around them it stays zero
    for first in range(0, pixels, LANES):
        for t in range(n):
            w = work[t * _RECORD :]
            for p in range(LANES):
                pixel = min(first + p, pixels - 1)
                w[NOW + Y + p] = y[t, pixel]
                w[NOW + X + p] = y[t, pixel]
                w[NOW + V + p] = 1.0
                if not known[t, pixel]:
                    w[NOW + V + p] = _MISSING
                w[NOW + Z + p] = 0.0
        gap, objective = _advance(work, n, gamma, np.zeros(LANES))
        for t in range(n - 2):  # multipliers with a − b = Kx, well inside their bounds
            w = work[t * _RECORD :]
            for p in range(LANES):
                margin = _FIRST_CLEARANCE * objective[p] / n + 1e-100
                w[NOW + A + p] = max(w[NOW + G + p], 0.0) + margin
                w[NOW + B + p] = max(-w[NOW + G + p], 0.0) + margin
        for _ in range(_MOST_STEPS):
            unfinished = gap > GAP * objective
            if not unfinished.any():
                break
            longest = _correct(work, n, _predict(work, n, gamma))
            gap, objective = _advance(work, n, gamma, longest * unfinished)
        width = min(LANES, pixels - first)
        for t in range(n):
            w = work[t * _RECORD :]
            for p in range(width):
                fit[t, first + p] = w[NOW + X + p]
                dual[t, first + p] = w[NOW + Z + p]
        gaps[first : first + width] = (gap / (objective + 1e-300))[:width]
    return fit, dual, gaps


@_kernel
def _advance(
    work: np.ndarray, n: int, gamma: float, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take the step, and return the gap and the objective.

    x moves by its own step. Recomputed from z, it would carry z's rounding error times 1/w.
    """
    sums = np.zeros(2 * LANES)  # the gaps, then the objectives
    middle = -(1 + gamma)  # of K's three coefficients
    for t in range(n - 1, -1, -1):
        w = work[t * _RECORD :]
        has_change = np.float64(t < n - 2)
        for p in range(LANES):
            pull = gamma * w[NOW + DZ + p] + middle * w[BACK + DZ + p] + w[BACK2 + DZ + p]
            x = w[NOW + X + p] - step[p] * w[NOW + V + p] * pull
            change = has_change * (gamma * x + middle * w[NEXT + X + p] + w[NEXT2 + X + p])
            z = min(max(w[NOW + Z + p] + step[p] * w[NOW + DZ + p], -_LARGEST_Z), _LARGEST_Z)
            w[NOW + X + p] = x
            w[NOW + G + p] = change
            w[NOW + Z + p] = z
            w[NOW + A + p] += step[p] * w[NOW + DA + p]
            w[NOW + B + p] += step[p] * w[NOW + DB + p]
            sums[p] += abs(change) - z * change
            sums[LANES + p] += abs(change) + 0.5 * (x - w[NOW + Y + p]) ** 2 / w[NOW + V + p]
    return sums[:LANES], sums[LANES:]


@_kernel
def _predict(work: np.ndarray, n: int, gamma: float) -> np.ndarray:
    """Factor K W⁻¹ Kᵀ + a/(1−z) + b/(1+z), and aim straight at the solution.

    Returns the complementarity that the corrector should aim for, given how far that step gets.
    """
    middle = -(1 + gamma)  # of K's three coefficients
    complementarity = np.zeros(LANES)
    for t in range(n - 2):
        w = work[t * _RECORD :]
        for p in range(LANES):
            z = w[NOW + Z + p]
            a = w[NOW + A + p]
            b = w[NOW + B + p]
            v1 = w[NEXT + V + p]
            v2 = w[NEXT2 + V + p]
            l1 = w[BACK + L1 + p]
            l2 = w[BACK2 + L2 + p]
            pivot = gamma * gamma * w[NOW + V + p] + middle * middle * v1 + v2
            pivot += (a * (1 + z) + b * (1 - z)) / ((1 - z) * (1 + z))
            pivot = pivot - l1 * l1 * w[BACK + D + p] - l2 * l2 * w[BACK2 + D + p]
            pivot = max(pivot, _LEAST_PIVOT)
            below = middle * (gamma * v1 + v2) - l1 * w[BACK + L2 + p] * w[BACK + D + p]
            w[NOW + D + p] = pivot
            w[NOW + L1 + p] = below / pivot
            w[NOW + L2 + p] = gamma * v2 / pivot
            w[NOW + DZ + p] = w[NOW + G + p] - l1 * w[BACK + DZ + p] - l2 * w[BACK2 + DZ + p]
            complementarity[p] += a * (1 - z) + b * (1 + z)

    second_order = np.zeros(LANES)
    overshoot = np.ones(LANES)  # the whole step, over the longest that stays inside the bounds
    for t in range(n - 3, -1, -1):
        w = work[t * _RECORD :]
        for p in range(LANES):
            dz = w[NOW + DZ + p] / w[NOW + D + p]
            dz -= w[NOW + L1 + p] * w[NEXT + DZ + p] + w[NOW + L2 + p] * w[NEXT2 + DZ + p]
            up = dz / (1 - w[NOW + Z + p])
            down = -dz / (1 + w[NOW + Z + p])
            da = w[NOW + A + p] * (up - 1)
            db = w[NOW + B + p] * (down - 1)
            w[NOW + DZ + p] = dz
            w[NOW + DA + p] = da
            w[NOW + DB + p] = db
            overshoot[p] = max(overshoot[p], max(max(up, down), 1 - min(up, down)))
            second_order[p] += dz * (db - da)
    share_left = 1 - 1 / overshoot + second_order / (overshoot * overshoot * complementarity)
    centring = np.maximum(share_left, 0.0) ** 3  # Mehrotra's rule
    return centring * complementarity / (2 * (n - 2))


@_kernel
def _correct(work: np.ndarray, n: int, target: np.ndarray) -> np.ndarray:
    """Solve again with the same factor. Returns the longest step that stays inside the bounds."""
    for t in range(n - 2):
        w = work[t * _RECORD :]
        for p in range(LANES):
            da = (target[p] + w[NOW + DZ + p] * w[NOW + DA + p]) / (1 - w[NOW + Z + p])
            db = (target[p] - w[NOW + DZ + p] * w[NOW + DB + p]) / (1 + w[NOW + Z + p])
            earlier = w[BACK + L1 + p] * w[BACK + DZ + p] + w[BACK2 + L2 + p] * w[BACK2 + DZ + p]
            w[NOW + DZ + p] = w[NOW + G + p] - da + db - earlier
            w[NOW + DA + p] = da
            w[NOW + DB + p] = db

    overshoot = np.full(LANES, _STAY_INSIDE)
    for t in range(n - 3, -1, -1):
        w = work[t * _RECORD :]
        for p in range(LANES):
            dz = w[NOW + DZ + p] / w[NOW + D + p]
            dz -= w[NOW + L1 + p] * w[NEXT + DZ + p] + w[NOW + L2 + p] * w[NEXT2 + DZ + p]
            up = dz / (1 - w[NOW + Z + p])
            down = -dz / (1 + w[NOW + Z + p])
            a = w[NOW + A + p]
            b = w[NOW + B + p]
            da = w[NOW + DA + p] + a * (up - 1)
            db = w[NOW + DB + p] + b * (down - 1)
            w[NOW + DZ + p] = dz
            w[NOW + DA + p] = da
            w[NOW + DB + p] = db
            overshoot[p] = max(max(overshoot[p], max(up, down)), max(-da / a, -db / b))
    return _STAY_INSIDE / overshoot
