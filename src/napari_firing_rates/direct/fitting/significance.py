"""The test of tuned against constant, for one cell and across cells."""

import numpy as np
from scipy import signal, sparse, stats

from ..model import RateModel
from .matrices import TINY_RIDGE, gram, inverse

SHUFFLES = 200
MIN_TESTED_FRAMES = 20
# Shuffles that explain nothing, or all alike, differ only by rounding and leave nothing to test.
LEAST_EXPLAINED = 1e-20
LEAST_SPREAD = 1e-9  # as a share of what they explain

# Each cut breaks a slow change, and so makes chance look smaller than it is. With 20 segments, 9%
# of real cells seemed tuned to random blocks of 8 s, at p < 0.05; with 4 segments, 6%.
# With shifted labels, 4 segments give 5.1% and 2 give 4.3%, and both find the same tuned cells.
SEGMENTS = 2
# Rotating a segment only shifts a design that repeats itself, so it takes many to break that up.
SEGMENTS_IF_PERIODIC = 20
PERIODIC = 0.7  # the correlation that such a design regains after one period


class TuningTest:
    """Compares how well the design explains a cell's activity with how well it does by chance.

    Chance is the same activity cut into segments, which are reordered and rotated. That keeps
    bursts and slow changes, so the test does not rest on Poisson spiking, and it breaks even a
    stimulus that repeats at a fixed period. A smooth curve through the shuffles extends the tail
    past 1/200.
    """

    def __init__(self, model: RateModel) -> None:
        """Prepare what all cells share: the least-squares metric, and the shuffles."""
        self.frames = np.flatnonzero(model.tested)
        self.matrix = model.matrix[self.frames]
        normal_matrix = gram(self.matrix)
        if model.smooth_by_default and model.differences is not None:  # favour smooth departures
            roughness = (model.differences.T @ model.differences).toarray()
            weight = np.median(np.diag(normal_matrix)) / np.median(np.diag(roughness)).clip(1)
            normal_matrix += weight * roughness
        self.metric = inverse(normal_matrix + TINY_RIDGE * np.eye(model.size))
        segments = SEGMENTS
        if _is_periodic(self.matrix):
            segments = SEGMENTS_IF_PERIODIC
        self.orders = _shuffled_orders(len(self.frames), segments)

    def p_value(self, activity: np.ndarray) -> float:
        """``activity`` is a spike count for each frame, estimated without the design."""
        values = activity[self.frames]
        if np.isfinite(values).sum() < MIN_TESTED_FRAMES:
            return np.nan
        centred = np.nan_to_num(values - np.nanmean(values))
        sums = self.matrix.T @ centred[self.orders]
        observed, *shuffled = np.sum(sums * (self.metric @ sums), axis=0)  # squares explained
        mean = np.mean(shuffled)
        spread = np.std(shuffled)
        if spread <= LEAST_SPREAD * mean or mean < LEAST_EXPLAINED:
            return 1.0
        skew = max(stats.skew(shuffled), 2 * spread / mean)  # at least that of a χ²
        from_curve = stats.pearson3.sf(observed, skew, mean, spread)
        return float(max(from_curve, np.mean(np.greater_equal(shuffled, observed))))


def _is_periodic(matrix: sparse.csr_array) -> bool:
    """Whether the design comes round again, judged by a cell that is tuned at random."""
    course = matrix @ np.random.default_rng(0).normal(size=matrix.shape[1])
    if len(course) < MIN_TESTED_FRAMES or np.ptp(course) == 0:
        return False
    course -= course.mean()
    covariance = signal.correlate(course, course, method="fft")[len(course) - 1 :]
    first_unrelated = np.argmax(covariance <= 0)
    return bool(covariance[first_unrelated:].max() > PERIODIC * covariance[0])


def _shuffled_orders(frames: int, segment_count: int) -> np.ndarray:
    """(frame, order): the true order of the frames, and then each shuffle."""
    rng = np.random.default_rng(0)
    in_order = np.arange(frames, dtype=np.int32)
    segments = np.array_split(in_order, min(segment_count, max(frames, 1)))
    orders = [in_order]
    for _ in range(SHUFFLES):
        cuts = rng.integers(max(len(segments[0]), 1), size=len(segments))
        parts = []
        for i in rng.permutation(len(segments)):
            parts += [segments[i][cuts[i] :], segments[i][: cuts[i]]]
        orders.append(np.concatenate(parts))
    return np.stack(orders, axis=1)


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, over the cells that have a p-value."""
    adjusted = np.full(p_values.shape, np.nan)
    tested = np.isfinite(p_values)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(p_values[tested])
    return adjusted
