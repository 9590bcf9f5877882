"""Stern's continuously varying rate: problem (10) with n = 2.

Adding a constant to the rate costs nothing, so the constraint r ≥ 0 only fixes an offset. With x
the fitted fluorescence, the problem is

    minimise Σ w_t (y_t − x_t)² + λ Σ (r_t − r_{t−1})²,    where x_t = γ x_{t−1} + r_t.

The weight w_t is 0 for a missing frame, else 1. Dynamic programming solves it exactly, in two
sweeps. Backwards: given x_t and r_t, the least that the frames from t on can cost is a quadratic,

    U_t(x, r) = xx·x² + 2 xr·x·r + rr·r² − 2 (x-term·x + r-term·r) + a constant,

and `_one_frame_earlier` gets it from U_{t+1}. Forwards: the first frame takes the x and r that
minimise U, and each later rate follows from the frame before.

The quadratic part depends only on which frames are missing, so pixels that lack the same frames
share it. `eliminate` and `roll_out` keep one for each pixel, and can work a stretch at a time.

The innermost loops make their choices within expressions, which the compiler can vectorise.
"""

from typing import NamedTuple

import numba
import numpy as np

COST_TERMS = 5  # the fields of `Cost`
STATE_TERMS = 2  # x and r
FEWEST_VALUES = 3  # of a pixel that is solved: one change of rate takes three frames

_TOLERANCE = 1e-7  # what is left of a frame's influence at the far side of a halo
_SPARE_HALO = 8  # frames that are added to the halo of that tolerance

_LEAST_PENALTY = 1e-9  # with none at all, nothing would determine a missing frame
_TINY_PENALTY = 1e-30  # nor the first frame's rate, for which less is enough

_LANES = 2048  # pixels that share their cost's quadratic part, solved side by side
_OWN_LANES = 32  # the same for pixels that have their own, which take ten times the memory

# Such pixels have one record a frame in a flat array, with `_OWN_LANES` values of each term of U,
# and of the data. Offsets that are constants let the compiler vectorise across the pixels.
_XX, _XR, _RR, _X, _R, _VALUE, _RECORD = range(0, 7 * _OWN_LANES, _OWN_LANES)

_kernel = numba.njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")
_inlined = numba.njit(inline="always")


class Cost(NamedTuple):
    """The coefficients of U(x, r)."""

    xx: float
    xr: float
    rr: float
    x: float
    r: float


class Step(NamedTuple):
    """The best rate, given the frame before: r_t = keep·r_{t−1} − pull·x_{t−1} + drive."""

    keep: float
    pull: float
    drive: float


def halo(gamma: float, penalty: float) -> int:
    """The frames needed on each side of a block for its solve to match the whole movie's."""
    if penalty == 0:
        return 1
    # With K(z) = (1 − z)(1 − γz), the impulse response decays as the largest root, inside the unit
    # circle, of 1 + λK(z)K(1/z).
    k = np.array([1, -(1 + gamma), gamma])
    roots = np.roots(penalty * np.convolve(k, k[::-1]) + [0, 0, 1, 0, 0])
    decay = np.sort(np.abs(roots))[1]
    decay = np.clip(decay, 1e-9, 1 - 1e-9)  # so that its logarithm is finite, and not 0
    return _SPARE_HALO + int(np.log(_TOLERANCE) / np.log(decay))


def solve(
    y: np.ndarray,
    gamma: float,
    penalty: float,
    rate: np.ndarray,
    fit: np.ndarray | None = None,
    *,
    frame_rate: float = 1.0,
    first: int = 0,
    skipped: np.ndarray | None = None,
    blank: bool = True,
) -> None:
    """Write the rate per second, and the fit, of (time, pixel) data from frame ``first`` on.

    Frames that ``skipped`` marks count as missing. What is missing comes out as NaN; or, without
    ``blank``, as the solution between its neighbours. The outputs' rows must be contiguous.
    """
    known = _has_a_value(y)
    if skipped is not None:
        known &= ~skipped
    outs = [out for out in (rate, fit) if out is not None]
    if known.sum() < FEWEST_VALUES:
        for out in outs:
            out[...] = np.nan
        return
    penalty = max(penalty, _TINY_PENALTY)
    if not known.all():
        penalty = max(penalty, _LEAST_PENALTY)
    seen = _solve_alike(y, known, gamma, penalty, frame_rate, first, rate, fit)
    wanted = slice(first, first + len(rate))
    unsolved = ~known
    if not blank:
        unsolved = np.arange(len(y)) < np.argmax(known)
    for out in outs:
        out[unsolved[wanted]] = np.nan

    # Pixels with gaps of their own are solved again.
    gappy = np.flatnonzero((seen > 0) & (seen < known.sum()))
    for start in range(0, len(gappy), 2 * _OWN_LANES):
        pixels = gappy[start : start + 2 * _OWN_LANES]
        own = np.where(known[:, None], y[:, pixels], np.nan).astype(float, order="C")
        own[:, seen[pixels] < FEWEST_VALUES] = np.nan
        cost = np.zeros((COST_TERMS, len(pixels)))
        state = np.full((STATE_TERMS, len(pixels)), np.nan)
        solved = np.empty((2, *own.shape))
        roll_out(own, cost, state, gamma, penalty, blank, solved)
        own_rate, own_fit = solved
        rate[:, pixels] = frame_rate * own_rate[wanted]
        if fit is not None:
            fit[:, pixels] = own_fit[wanted]


@_inlined
def _best_step(cost: Cost, gamma: float, penalty: float) -> Step:
    """The r that minimises λ(r − r₀)² + U(γx₀ + r, r), as a function of x₀ and r₀."""
    inverse = 1 / (cost.xx + 2 * cost.xr + cost.rr + penalty)
    pull = gamma * (cost.xx + cost.xr) * inverse
    return Step(penalty * inverse, pull, (cost.x + cost.r) * inverse)


@_inlined
def _one_frame_earlier(cost: Cost, y: float, gamma: float, penalty: float) -> Cost:
    """U of a frame with the value ``y``, from U of the next: the best step, and its own misfit."""
    step = _best_step(cost, gamma, penalty)
    known = np.isfinite(y)
    return Cost(
        gamma * (gamma * cost.xx - step.pull * (cost.xx + cost.xr)) + (1.0 if known else 0.0),
        penalty * step.pull,
        step.keep * (cost.xx + 2 * cost.xr + cost.rr),
        gamma * cost.x - step.pull * (cost.x + cost.r) + (y if known else 0.0),
        penalty * step.drive,
    )


@_inlined
def _minimum(cost: Cost) -> tuple[float, float]:
    """The x and r at which U is least."""
    inverse = 1 / (cost.xx * cost.rr - cost.xr * cost.xr)
    x = (cost.rr * cost.x - cost.xr * cost.r) * inverse
    r = (cost.xx * cost.r - cost.xr * cost.x) * inverse
    return x, r


@_kernel
def _row(array: np.ndarray, t: int, left: int, right: int) -> np.ndarray:
    """Part of a frame. Told that it is contiguous, as it must be, the compiler vectorises."""
    return np.ascontiguousarray(array[t, left:right])


@_kernel
def _has_a_value(y: np.ndarray) -> np.ndarray:
    """For each frame, whether any pixel is finite."""
    known = np.zeros(len(y), np.bool_)
    likely = 0  # a pixel that was finite before, which saves searching past a mask
    for t in range(len(y)):
        row = _row(y, t, 0, y.shape[1])
        if not np.isfinite(row[likely]):
            likely = 0
            for p in range(len(row)):
                likely = max(likely, p if np.isfinite(row[p]) else 0)
        known[t] = np.isfinite(row[likely])
    return known


@_kernel
def _solve_alike(
    y: np.ndarray,
    known: np.ndarray,
    gamma: float,
    penalty: float,
    frame_rate: float,
    first: int,
    rate: np.ndarray,
    fit: np.ndarray | None,
) -> np.ndarray:
    """Solve as if every pixel had just the ``known`` frames. Returns how many of them each has.

    The recursions run in float64, which a large λ needs; only what is stored is rounded. The
    backward sweep leaves each step's drive in ``rate``, so the movie crosses memory few times.
    """
    frames, pixels = y.shape
    start = np.argmax(known)
    last = first + len(rate)
    steps = np.zeros((frames, 3))  # each frame's `Step`, for a drive of x-term + r-term = 1
    cost = Cost(0.0, 0.0, 0.0, 0.0, 0.0)
    for t in range(frames - 1, start - 1, -1):
        value = np.nan
        if known[t]:
            value = 0.0  # The quadratic part is the same for any value.
        cost = _one_frame_earlier(cost, value, gamma, penalty)
        if t > start:
            steps[t] = _best_step(Cost(cost.xx, cost.xr, cost.rr, 1.0, 0.0), gamma, penalty)

    seen = np.full(pixels, known.sum())
    margin = np.empty((first + 1, min(_LANES, pixels)), rate.dtype)  # for frames outside `rate`
    for left in range(0, pixels, _LANES):
        right = min(left + _LANES, pixels)
        width = right - left
        x_term = np.zeros(width)
        r_term = np.zeros(width)
        nothing = np.zeros(width, y.dtype)
        for t in range(frames - 1, start, -1):
            row = nothing
            if known[t]:
                row = _row(y, t, left, right)
            drive = margin[min(t, first)]
            if first <= t < last:
                drive = _row(rate, t - first, left, right)
            keep, pull, gain = steps[t]
            for p in range(width):
                with_frame = x_term[p] + row[p]
                both = with_frame + r_term[p]
                drive[p] = gain * both
                x_term[p] = gamma * with_frame - pull * both
                r_term[p] = keep * both

        x = np.empty(width)
        r = np.empty(width)
        for p in range(width):
            own = Cost(cost.xx, cost.xr, cost.rr, x_term[p] + y[start, left + p], r_term[p])
            x[p], r[p] = _minimum(own)
        if not np.isfinite(x).all():
            seen[left:right] = _count_values(y, known, left, right)

        for t in range(start, last):
            out = margin[min(t, first)]
            if t >= first:
                out = _row(rate, t - first, left, right)
            keep, pull, _ = steps[t]
            if t == start:
                out[:width] = frame_rate * r
            else:
                for p in range(width):
                    r[p] = keep * r[p] - pull * x[p] + out[p]
                    x[p] = gamma * x[p] + r[p]
                    out[p] = frame_rate * r[p]
            if fit is not None and t >= first:
                fitted = _row(fit, t - first, left, right)
                for p in range(width):
                    fitted[p] = x[p]
    return seen


@_kernel
def _count_values(y: np.ndarray, known: np.ndarray, left: int, right: int) -> np.ndarray:
    """For the pixels from ``left`` to ``right``, their finite values in the ``known`` frames."""
    count = np.zeros(right - left, np.int32)
    for t in np.flatnonzero(known):
        row = _row(y, int(t), left, right)
        for p in range(len(row)):
            count[p] += np.isfinite(row[p])
    return count


@_kernel
def eliminate(y: np.ndarray, cost: np.ndarray, gamma: float, penalty: float) -> None:
    """The backward sweep over a stretch of (time, pixel) data, with NaN for what is missing.

    ``cost`` is (`COST_TERMS`, pixel). It goes in as U of the frame after the stretch, which is zero
    after the last one, and is changed into U of the stretch's first frame.
    """
    work = np.zeros((len(y) + 1) * _RECORD)
    for left in range(0, y.shape[1], _OWN_LANES):
        right = min(left + _OWN_LANES, y.shape[1])
        _eliminate_tile(work, y, cost, left, right, gamma, penalty)
        for term in range(COST_TERMS):
            cost[term, left:right] = work[term * _OWN_LANES :][: right - left]


@_kernel
def roll_out(
    y: np.ndarray,
    cost: np.ndarray,
    state: np.ndarray,
    gamma: float,
    penalty: float,
    blank: bool,
    out: np.ndarray,
) -> None:
    """Both sweeps over a stretch. ``out`` gets the rate per frame and the fit, each shaped like y.

    ``cost`` is as for `eliminate`, and is left alone. ``state`` holds x and r of the frame before
    the stretch, or NaN for a pixel that has had no value yet. It is changed into the last frame's.
    """
    work = np.zeros((len(y) + 1) * _RECORD)
    for left in range(0, y.shape[1], _OWN_LANES):
        right = min(left + _OWN_LANES, y.shape[1])
        _eliminate_tile(work, y, cost, left, right, gamma, penalty)
        x = np.zeros(_OWN_LANES)
        r = np.zeros(_OWN_LANES)
        x[: right - left] = state[0, left:right]
        r[: right - left] = state[1, left:right]
        _roll_out_tile(work, x, r, gamma, max(penalty, _LEAST_PENALTY), blank)
        state[0, left:right] = x[: right - left]
        state[1, left:right] = r[: right - left]
        for t in range(len(y)):
            record = work[t * _RECORD :]
            rates = _row(out[0], t, left, right)
            fits = _row(out[1], t, left, right)
            for p in range(right - left):
                rates[p] = record[_R + p]
            for p in range(right - left):
                fits[p] = record[_X + p]


@_kernel
def _roll_out_tile(
    work: np.ndarray, x: np.ndarray, r: np.ndarray, gamma: float, penalty: float, blank: bool
) -> None:
    """Step x and r through the records, and leave them in place of U's x-term and r-term."""
    waiting = True
    for t in range(len(work) // _RECORD - 1):
        record = work[t * _RECORD :]
        for p in range(_OWN_LANES):
            step = _best_step(_cost_in(record, p), gamma, penalty)
            r[p] = step.keep * r[p] - step.pull * x[p] + step.drive
            x[p] = gamma * x[p] + r[p]
        if waiting:
            waiting = _begin(record, x, r)
        for p in range(_OWN_LANES):
            nan_if_hidden = 0 * record[_VALUE + p] if blank else 0.0
            record[_X + p] = x[p] + nan_if_hidden
            record[_R + p] = r[p] + nan_if_hidden


@_kernel
def _eliminate_tile(
    work: np.ndarray,
    y: np.ndarray,
    cost: np.ndarray,
    left: int,
    right: int,
    gamma: float,
    penalty: float,
) -> None:
    """Fill each frame's record with the value and U of the pixels from ``left`` to ``right``."""
    for term in range(COST_TERMS):
        work[len(y) * _RECORD + term * _OWN_LANES :][: right - left] = cost[term, left:right]
    for t in range(len(y) - 1, -1, -1):
        record = work[t * _RECORD :]
        row = y[t, left:right]
        for p in range(len(row)):
            record[_VALUE + p] = row[p]
        for p in range(_OWN_LANES):
            later = _cost_in(record, _RECORD + p)
            now = _one_frame_earlier(later, record[_VALUE + p], gamma, max(penalty, _LEAST_PENALTY))
            record[_XX + p] = now.xx
            record[_XR + p] = now.xr
            record[_RR + p] = now.rr
            record[_X + p] = now.x
            record[_R + p] = now.r


@_kernel
def _begin(record: np.ndarray, x: np.ndarray, r: np.ndarray) -> bool:
    """Start the pixels whose first value is in this frame. Returns whether any still waits."""
    waiting = False
    for p in range(_OWN_LANES):
        if np.isnan(x[p]) and np.isfinite(record[_VALUE + p]):
            x[p], r[p] = _minimum(_cost_in(record, p))
        waiting |= np.isnan(x[p])
    return waiting


@_inlined
def _cost_in(record: np.ndarray, p: int) -> Cost:
    """One pixel's U."""
    return Cost(record[_XX + p], record[_XR + p], record[_RR + p], record[_X + p], record[_R + p])
