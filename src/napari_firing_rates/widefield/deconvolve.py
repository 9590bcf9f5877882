"""`deconvolve_widefield`."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Literal

import dask.array as da
import numpy as np
import numpy.typing as npt
import xarray as xr

from ..core import left_out
from ..core.chunked import blocks
from ..core.chunked.blocks import Frames
from ..core.clock import trial_slices
from ..core.errors import InputError, choice, number
from ..core.feedback import keeps_warnings, warn, warn_unused
from ..core.indicators import find_indicator
from ..core.results import result_attrs
from ..core.series import DFF, Series, series_and_rate
from ..core.units import Hertz, Seconds
from ..io.movies.svd import factors_of, from_factors
from . import sampling
from .deferred import defer
from .methods import METHODS, PENALISED, Method, Solver
from .penalty import (
    SCORES,
    Score,
    score_penalties,
    warn_at_lower_edge,
    warn_at_upper_edge,
    warn_if_filtered,
)
from .plan import Plan
from .pooling.components import FEWEST_PIXELS
from .pooling.selection import FEWEST_FRAMES, pool_pixels
from .trace import remember
from .trials import trial_groups

UNITS = {"baseline": "ΔF/F per s, from baseline", "minimum": "ΔF/F per s, from minimum"}
LARGEST_PENALTY = 1e11  # Beside it, a frame's weight of 1 keeps only five digits.


@keeps_warnings
def deconvolve_widefield(
    dff: Series | tuple[npt.ArrayLike, npt.ArrayLike],
    *,
    frame_rate: Hertz | None = None,
    tau: Seconds | None = None,
    indicator: str | None = None,
    method: Method = "smooth",
    penalty: float | Literal["auto"] = "auto",
    pool: Literal["auto"] | None = None,
    zero: Literal["baseline", "minimum"] = "baseline",
    score: Score = "held-out",
    fit: bool = False,
) -> xr.Dataset:
    """The population's firing rate in every pixel (Stern et al. 2020, problem 10).

    The rate is known only up to a constant in each pixel, and is in ΔF/F per second, not spikes.
    Values that are NaN, and frames that the coordinate ``bad_frame`` marks, count as missing, and
    come out as NaN.

    Parameters
    ----------
    dff
        ΔF/F with time first: a movie or traces. Or the pair (U, SVT) of a movie in SVD form, with
        the shapes (y, x, component) and (component, time).
    frame_rate
        The frames a second, if the input carries none.
    tau
        The decay time of the indicator's signal. By default it is looked up by the indicator.
    indicator
        The calcium indicator, such as GCaMP6s.
    method
        "smooth" for a rate that varies continuously, which suits most data. "binned" for one that
        jumps between levels. "first-difference" and "lucy-richardson" are the paper's comparators.
    penalty
        The paper's λ: larger is smoother. For the comparators it is the length of their moving
        average, in frames. "auto" chooses it from pixels that are neither dark nor saturated.
    pool
        With "auto", neighbouring pixels inform one another, by as much as held-out frames support.
        That removes most of the camera's noise, and keeps small sources. Without it, each pixel
        is solved alone.
    zero
        "baseline" gives the change from the rate at ΔF/F = 0, which can be negative. With
        "minimum", each pixel's lowest rate is 0.
    score
        How an automatic penalty is judged: by "held-out" frames, or the paper's "odd-even" error.
    fit
        Also return the fitted fluorescence.

    Returns
    -------
    xarray.Dataset
        ``rate`` in the input's shape, lazy if the input is; ``fit`` if asked; ``change_points`` for
        the binned method; and ``score`` against each candidate for an automatic penalty.

    Examples
    --------
    A rate that steps up by 0.1 ΔF/F per second at 10 s, under noise of 2%:

    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> time = np.arange(300) / 10
    >>> calcium = 0.1 * (1 - np.exp(-np.maximum(time - 10, 0)))
    >>> dff = calcium[:, None, None] + np.random.default_rng(0).normal(0, 0.02, (300, 16, 16))
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1.0, pool="auto")
    >>> result.rate.shape, result.attrs["components"]
    ((300, 16, 16), 1)
    >>> round(result.rate.sel(time=slice(15, 25)).mean().item(), 1)
    0.1
    """
    choice("method", method, METHODS)
    choice("zero", zero, UNITS)
    choice("score", score, SCORES)
    if isinstance(dff, tuple) and len(dff) == 2:
        dff = from_factors(*dff, source="dff")
    series, frame_rate = series_and_rate(dff, frame_rate, "dff")
    tau = _decay(tau, indicator)
    gamma = float(np.exp(-1 / (tau * frame_rate)))
    given_penalty = _given_penalty(penalty, method, len(series))
    if given_penalty is not None and score != "held-out":
        warn_unused("score", "the penalty is given")
    if pool is not None:
        choice("pool", pool, ["auto"])
    pooling = pool is not None and _can_pool(series)
    solver = Solver(method, gamma, penalty=0.0, frame_rate=frame_rate)
    choose_by: Score | None = score
    if given_penalty is not None:
        solver = replace(solver, penalty=given_penalty)
        choose_by = None
    plan = Plan(series.data, trial_slices(series), _marked_frames(series), solver, zero)
    # With nothing to learn from a lazy movie, it is not read only to check it.
    must_read = pooling or given_penalty is None or zero == "minimum"
    checks_later = isinstance(series.data, da.Array) and not must_read

    scores = None
    if pooling:
        plan, scores = _with_pooling(plan, tau, choose_by, "calcium_frame" in series.attrs)
    else:
        plan = replace(plan, factors=factors_of(dff))
        if choose_by is not None:
            plan, scores = _with_best_penalty(plan, tau, choose_by)
        elif not checks_later:
            _check(plan, tau)

    variables: dict[str, object] = {**_solved(plan, series.dims, with_fit=fit)}
    if scores is not None:
        variables["score"] = scores
    settings: dict[str, object] = {
        "tau": tau,
        "gamma": gamma,
        "penalty": plan.solver.penalty,
        "zero": zero,
    }
    if plan.pooled:
        settings |= {"pool": pool, "components": len(plan.pooled.images)}
    attrs = result_attrs(series, "widefield", method=method, indicator=indicator, **settings)
    result = remember(xr.Dataset(variables, series.coords, attrs), plan)
    if checks_later:
        defer(result, partial(_check, plan, tau))
    return result


def _solved(plan: Plan, dims: tuple[Hashable, ...], *, with_fit: bool) -> dict[str, xr.Variable]:
    """The movies of a result."""
    rate, *fitted = plan.solve(with_fit=with_fit)
    variables = {"rate": xr.Variable(dims, rate, {"units": UNITS[plan.zero]})}
    if with_fit:
        variables["fit"] = xr.Variable(dims, fitted[0], {"units": DFF})
    if plan.solver.method == "binned":
        variables["change_points"] = xr.Variable(dims, _change_points(rate, plan.trials))
    return variables


def _decay(tau: float | None, indicator: str | None) -> float:
    """τ in seconds: as given, or else the indicator's."""
    known = None
    if indicator is not None:
        known = find_indicator(indicator)
    if tau is not None:
        return number("tau", tau, above=0)
    if known is None:
        raise InputError('The decay is unknown. Give indicator= or tau=, or choose an "Indicator".')
    if known.widefield_tau is not None:
        return known.widefield_tau
    warn(
        f"No wide-field decay is known for {known.name}, so that of single cells is used: "
        f"{known.tau} s. Wide-field signals usually decay more slowly; give tau if you know it."
    )
    return known.tau


def _given_penalty(penalty: float | str, method: Method, frames: int) -> float | None:
    """The penalty as a number, or None if it is to be chosen."""
    if isinstance(penalty, str):
        choice("penalty", penalty, ["auto"])
        return None
    if method in PENALISED:
        return number("penalty", penalty, at_least=0, below=LARGEST_PENALTY)
    return number("penalty", penalty, at_least=0, below=frames + 1)  # a moving average's length


def _marked_frames(series: xr.DataArray) -> np.ndarray:
    """For each frame, whether it is marked as bad, or as an artefact."""
    marked = np.zeros(len(series), bool)
    for name in ("bad_frame", left_out.COORDINATE):
        if name in series.coords and series[name].dims == ("time",):
            marked |= series[name].values > 0
    return marked


def _can_pool(series: xr.DataArray) -> bool:
    """Whether the input has neighbouring pixels and enough frames. If not, a warning says so."""
    if series.ndim != 3 or series[0].size < FEWEST_PIXELS:
        warn_unused("pool", "dff is not a movie of one plane, with neighbouring pixels")
        return False
    if len(series) < FEWEST_FRAMES:
        warn_unused("pool", f"dff has fewer than {FEWEST_FRAMES} frames to learn from")
        return False
    return True


def _check(plan: Plan, tau: float) -> None:
    """Warn if the input is not what the plan takes it for."""
    sample = sampling.sample_pixels(plan.data, plan.skipped, sampling.CHECK_SIZE)
    sampling.check_sample(sample, tau, plan.solver.frame_rate)


def _scores(sample: np.ndarray, plan: Plan, score: Score) -> xr.DataArray:
    """The score of each candidate penalty, on a sample from `sampling.sample_pixels`."""
    groups = trial_groups(plan.trials, sampling.middle_stretch(len(plan.data)))
    return score_penalties(sample, groups, plan.solver.method, plan.solver.gamma, score)


def _with_best_penalty(plan: Plan, tau: float, score: Score) -> tuple[Plan, xr.DataArray]:
    """Check the input, and choose one penalty for all pixels. The scores come with the plan."""
    solver = plan.solver
    sample = sampling.sample_pixels(plan.data, plan.skipped)
    sampling.check_sample(sample, tau, solver.frame_rate)
    scores = _scores(sample, plan, score)
    is_filtered = warn_if_filtered(sample)
    if not is_filtered and solver.method in PENALISED:
        warn_at_lower_edge(scores)
    warn_at_upper_edge(scores)
    return plan.with_penalty(float(scores.idxmin())), scores


def _with_pooling(
    plan: Plan, tau: float, score: Score | None, corrected: bool
) -> tuple[Plan, xr.DataArray | None]:
    """Check the input, learn how to pool and, if there is a ``score``, choose the penalty by it.

    ``corrected`` says that the movie was corrected for haemodynamics.
    """
    solver = plan.solver
    sample = sampling.sample_pixels(plan.data, plan.skipped)
    sampling.check_sample(sample, tau, solver.frame_rate)
    shared_noise = corrected or sampling.shares_noise(sample, solver.gamma)
    pooled, scores = pool_pixels(
        plan.data, plan.trials, plan.skipped, solver.gamma, shared_noise=shared_noise
    )
    plan = replace(plan, pooled=pooled)
    if not len(pooled.images) and not pooled.leftover:
        warn(
            "Pooling found no pattern in dff that predicts held-out frames, so it looks like noise "
            "alone and the rate is constant. Check the channel and the mask."
        )
    if score is None:
        return plan, None
    if solver.method == "smooth" and score == "held-out":
        plan = replace(plan, own_penalties=True)
    else:
        denoised = sampling.sample_pixels(pooled.denoised(blocks.lazy(plan.data)), plan.skipped)
        if not denoised.size:
            denoised = sample
        scores = _scores(denoised, plan, score)
    warn_if_filtered(sample)
    warn_at_upper_edge(scores)
    return plan.with_penalty(float(scores.idxmin())), scores


def _change_points(rate: Frames, trials: list[slice]) -> Frames:
    """True in the first frame of each new level. A trial's start is no change of rate."""
    continues = np.ones(len(rate), bool)
    continues[[trial.start for trial in trials]] = False
    if not isinstance(rate, da.Array):
        return _last_change_points(continues, rate)
    spans = blocks.block_spans(rate)
    with_previous = blocks.gather(rate, [(max(start - 1, 0), stop) for start, stop in spans])
    by_block = [continues[start:stop] for start, stop in spans]
    meta = np.empty((0,) * rate.ndim, bool)
    return blocks.map_each(
        _last_change_points, by_block, with_previous, chunks=rate.chunks, meta=meta
    )


def _last_change_points(continues: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """`_change_points` of the last frames, for each of which ``continues`` has a value."""
    changes = np.abs(np.diff(rate, axis=0, prepend=rate[:1])) > 0
    changes = changes[-len(continues) :]
    changes[~continues] = False
    return changes
