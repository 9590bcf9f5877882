"""Error bars, and the test of tuned against constant."""

import numpy as np
from scipy import sparse, stats

from .fitting import Point, Prior, Problem, inverse, positive_definite, sandwich
from .model import Model

Z95 = 1.959964
SHUFFLES = 200
SEGMENTS = 20
MEMORY = 1.0  # s over which bursts and slow changes make the frames' scores vary together


def parameter_covariance(
    problem: Problem, point: Point, prior: Prior, frame_rate: float, *, exact: bool
) -> np.ndarray:
    """The inverse of the whole information matrix, scaled by how much the scores really vary.

    This is the sandwich estimate, with its middle pooled over the parameters into one factor, since
    each alone rests on too few events. Bursts and changing gain raise the factor. It can fall below
    1 only for a likelihood that is not ``exact``, and so counts the noise of each frame twice.
    """
    matrix = problem.model.matrix
    information, _ = positive_definite(problem, point, problem.information(point), prior.precision)
    covariance = inverse(information + prior.precision)
    scores = point.posterior.mean - point.rates
    reach = min(max(round(MEMORY * frame_rate), 2), len(scores) // 10)
    ahead = np.lib.stride_tricks.sliding_window_view(np.pad(scores, (0, reach)), reach + 1)
    taper = np.minimum(1, 2 - 2 * np.arange(reach + 1) / (reach + 1))
    fitted = np.sum(covariance * information)  # the effective number of parameters
    observed = np.sum(covariance * sandwich(matrix, scores[:, None] * ahead * taper))
    factor = observed / max(fitted, 1e-9) / max(1 - fitted / len(scores), 0.1)
    factor = max(factor, 1.0 if exact else 0.8)
    return factor * covariance


def row_variances(readout: sparse.csr_array, covariance: np.ndarray) -> np.ndarray:
    return np.asarray(readout.multiply(readout @ covariance).sum(axis=1)).clip(0)


def rate_intervals(
    rates: np.ndarray, anchors: np.ndarray, log_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """95% limits for rates, given their log's variance at nearby rates that are never zero.

    The upper limit is Wilson's, which lets the variance grow in step with the rate, so it stays
    above 0 when no spike was seen. The lower is Wald's, which can reach 0 when noise may explain
    them all.
    """
    slope = Z95**2 * anchors * log_variances
    upper = rates + slope / 2 + np.sqrt(slope * rates + slope**2 / 4)
    return np.maximum(rates - np.sqrt(slope * anchors), 0), upper


class TuningTest:
    """Compares how well the design explains a cell's activity with how well it does by chance.

    Chance is the same activity cut into segments, which are reordered and rotated. That keeps
    bursts and slow changes, so the test does not rest on Poisson spiking, and it breaks even a
    stimulus that repeats at a fixed period. A smooth curve through the shuffles extends the tail
    past 1/200.
    """

    def __init__(self, model: Model) -> None:
        self.frames = np.flatnonzero(model.tested)
        self.matrix = model.matrix[self.frames]
        gram = sandwich(self.matrix, np.ones((len(self.frames), 1)))
        if model.smooth_by_default and model.differences is not None:  # favour smooth departures
            roughness = (model.differences.T @ model.differences).toarray()
            gram += roughness * np.median(np.diag(gram)) / np.median(np.diag(roughness)).clip(1)
        self.metric = inverse(gram + 1e-6 * np.eye(len(gram)))
        rng = np.random.default_rng(0)
        segments = np.array_split(
            np.arange(len(self.frames), dtype=np.int32), min(SEGMENTS, max(len(self.frames), 1))
        )
        orders = [np.concatenate(segments)]
        for _ in range(SHUFFLES):
            cuts = rng.integers(len(segments[0]) or 1, size=len(segments))
            orders.append(
                np.concatenate(
                    [
                        part
                        for i in rng.permutation(len(segments))
                        for part in (segments[i][cuts[i] :], segments[i][: cuts[i]])
                    ]
                )
            )
        self.orders = np.stack(orders, axis=1)

    def p_value(self, activity: np.ndarray) -> float:
        """``activity`` is a spike count for each frame, estimated without the design."""
        values = activity[self.frames]
        if np.isfinite(values).sum() < SEGMENTS:
            return np.nan
        sums = self.matrix.T @ np.nan_to_num(values - np.nanmean(values))[self.orders]
        observed, *shuffled = np.sum(sums * (self.metric @ sums), axis=0)
        mean, spread = np.mean(shuffled), np.std(shuffled)
        if spread <= 1e-9 * mean or mean < 1e-20:
            return 1.0
        skew = max(stats.skew(shuffled), 2 * spread / mean)  # at least that of a χ²
        return float(stats.pearson3.sf(observed, skew, mean, spread))
