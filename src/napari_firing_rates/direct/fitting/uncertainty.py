"""Error bars on the parameters, and limits on the rates."""

import numpy as np
from scipy import sparse

from .matrices import inverse, sandwich
from .newton import Point, Prior, Problem, safe_curvature

Z95 = 1.959964  # 95% of a Gaussian lies within this many SDs

# The dispersion.
MEMORY = 1.0  # s over which bursts and slow changes make the frames' scores vary together
MIN_MEMORY_FRAMES = 2
MIN_MEMORIES = 10  # in the trace. A shorter trace gets a shorter memory.
LEAST_SHARE_NOT_FITTED = 0.1  # of the frames, for a design with nearly as many parameters
LEAST_PARAMETERS = 1e-9  # effective ones, which are divided by

# Real transients do not add up linearly, which bends a curve's shape however long the recording.
# These margins cover that on recorded spikes. Each is a share of the rate plus the mean rate.
LEARNED_SHAPE_MARGIN = 0.1
CALCIUM_SHAPE_MARGIN = 0.17


def parameter_covariance(
    problem: Problem, point: Point, prior: Prior, frame_rate: float, *, least_dispersion: float
) -> np.ndarray:
    """The inverse of the whole information matrix, scaled by how much the scores really vary.

    This is the sandwich estimate, with its middle pooled over the parameters into one factor, since
    each alone rests on too few events. Bursts and changing gain raise that factor, the dispersion.
    """
    information = safe_curvature(problem, point, prior).information
    covariance = inverse(information + prior.precision)
    scores = point.posterior.mean - point.rates
    reach = max(round(MEMORY * frame_rate), MIN_MEMORY_FRAMES)
    reach = min(reach, len(scores) // MIN_MEMORIES)
    following = np.lib.stride_tricks.sliding_window_view(np.pad(scores, (0, reach)), reach + 1)
    taper = np.minimum(1, 2 - 2 * np.arange(reach + 1) / (reach + 1))  # flat, then falling to 0
    score_covariance = sandwich(problem.model.matrix, scores[:, None] * following * taper)
    effective_parameters = np.sum(covariance * information)
    share_not_fitted = max(1 - effective_parameters / len(scores), LEAST_SHARE_NOT_FITTED)
    observed = np.sum(covariance * score_covariance)
    dispersion = observed / max(effective_parameters, LEAST_PARAMETERS) / share_not_fitted
    return max(dispersion, least_dispersion) * covariance


def row_variances(readout: sparse.csr_array, covariance: np.ndarray) -> np.ndarray:
    """The variance of each row of ``readout @ θ``."""
    return np.asarray(readout.multiply(readout @ covariance).sum(axis=1)).clip(0)


def rate_intervals(
    rates: np.ndarray, anchors: np.ndarray, log_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """95% limits for rates, given their log's variance at nearby rates that are never zero.

    The upper limit is Wilson's, which lets the variance grow in step with the rate, so it stays
    above 0 when no spike was seen. The lower is Wald's, which can reach 0 when noise may explain
    them all.
    """
    slope = Z95**2 * anchors * log_variances  # the squared margin, per unit of rate
    lower = np.maximum(rates - np.sqrt(slope * anchors), 0)
    upper = rates + slope / 2 + np.sqrt(slope * rates + slope**2 / 4)
    return lower, upper


def with_shape_margin(
    rates: np.ndarray, lower: np.ndarray, upper: np.ndarray, mean_rate: float, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Limits that also allow for a cell's departures from the model, added in quadrature."""
    margin = share * (np.abs(rates) + abs(mean_rate))
    wider_lower = rates - np.hypot(rates - lower, margin)
    wider_upper = rates + np.hypot(upper - rates, margin)
    return np.where(lower < 0, wider_lower, wider_lower.clip(0)), wider_upper
