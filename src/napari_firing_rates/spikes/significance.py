"""Whether a trace shows transients at all.

Transients rise fast, fall slowly, and stand above the trace around them. Gaussian noise of any
spectrum is the same backwards and upside down. So the test takes a few contrasts of the trace, each
the mean of some frames less the mean of their flanks, and asks whether they are skewed upwards.

For contrasts y_a of mean 0 and variance 1, the sums of cubes S_a = Σ_t y_a(t)³ of such noise have a
mean of 0, and the covariance

    Cov(S_a, S_b) = 6 Σ_k n_ab(k) r_ab(k)³        (after Lomnicki 1961)

where r_ab(k) is the correlation at lag k, and n_ab(k) counts the pairs of values at that lag. The
statistic is one weighted sum of the S_a, over its standard deviation, and is taken as normal.
"""

import math

import numpy as np
from scipy import fft, special

from .breaks import find_breaks
from .contrasts import FEWEST_VALUES, Contrast, Measured, measured_contrasts, reach

SIGNIFICANCE = 0.05  # A cell with a p-value of at most this is active.

# Short rises show fast indicators and busy cells. Long ones average away the noise of faint cells.
RISE_SPANS = (0.07, 0.14, 0.28, 0.56, 1.12)  # s on either side of a rise
# A hump shows a slow indicator, whose rises are hardly steeper than its falls. A shorter one finds
# transients in too many stretches without spikes.
HUMP_SPAN = 1.0  # s
SHORTEST_HUMP = 2  # frames. One alone cannot be told from shot noise.
FLANK_IN_HUMPS = 3  # on either side, which reaches beyond most of a transient
HUMP_WEIGHT = 1.5  # against 1 for each rise, since the rises are many and much alike

# In a pure oscillation the terms of the lags cancel, and leave only the error of their estimate. So
# a variance is at least this share of the sum of their sizes. White noise has a share of 0.6.
LEAST_SHARE = 0.25
# Whether the noise is still uneven is judged in pieces that are long enough to be independent.
PIECE_DURATION = 1.0  # s
SHORTEST_PIECE = 10  # frames
SMALLEST_P = 1e-300  # keeps the logarithm of a p-value finite

# Transients hardly skew this contrast, so it shows the skew of the noise itself.
BLIP = Contrast(before=1, middle=1, after=1)


def p_value(trace: np.ndarray, trials: list[slice], frame_rate: float) -> float:
    """The chance that Gaussian noise of any spectrum would look so much like transients.

    Parameters
    ----------
    trace
        One cell's values, of any scale and offset, with NaN for those that are missing.
    trials
        Slices that cover the trace, in order.
    frame_rate
        Frames a second.

    Returns
    -------
    float
        NaN if the trace is constant, or has too few neighbouring frames.
    """
    known = trace[np.isfinite(trace)]
    if len(known) < FEWEST_VALUES or known.min() == known.max():
        return np.nan
    importance = _contrasts(frame_rate)
    is_break = _is_break(trace, trials, frame_rate)
    measured = measured_contrasts(trace, is_break, list(importance), frame_rate)
    if not any(importance[each.contrast] for each in measured):
        return np.nan

    covariance = _covariance_of_cubes(measured, reach(frame_rate))
    weights = _weights(measured, importance, covariance)
    statistic = weights @ [each.sum_of_cubes for each in measured]
    # Estimated correlations need not be consistent. No sum varies less than its largest term.
    variance = max(weights @ covariance @ weights, np.max(weights**2 * covariance.diagonal()))
    variance *= _unevenness(measured[-1], frame_rate)  # `BLIP`, if it fits
    return max(float(special.ndtr(-statistic / np.sqrt(variance))), SMALLEST_P)


def _contrasts(frame_rate: float) -> dict[Contrast, float]:
    """The contrasts at this frame rate, with how much each counts as a sign of transients."""
    importance = {}
    for seconds in RISE_SPANS:
        span = max(round(seconds * frame_rate), 1)
        importance[Contrast(before=span, middle=span, after=0)] = 1.0
    span = max(round(HUMP_SPAN * frame_rate), SHORTEST_HUMP)
    flank = FLANK_IN_HUMPS * span
    importance[Contrast(before=flank, middle=span, after=flank)] = HUMP_WEIGHT
    importance[BLIP] = 0.0
    return importance


def _is_break(trace: np.ndarray, trials: list[slice], frame_rate: float) -> np.ndarray:
    """For each frame, whether it starts a trial into which the trace does not run on."""
    known = np.flatnonzero(np.isfinite(trace))
    firsts = np.unique(np.searchsorted(known, [trial.start for trial in trials]))
    seams = firsts[(firsts > 0) & (firsts < len(known))].tolist()
    breaks = find_breaks(trace[known], seams, frame_rate)
    is_break = np.zeros(len(trace), bool)
    is_break[known[list(breaks.certain)]] = True
    return is_break


def _weights(
    measured: list[Measured], importance: dict[Contrast, float], covariance: np.ndarray
) -> np.ndarray:
    """What each sum of cubes is multiplied by.

    A contrast that seldom fits between the gaps and breaks counts for less. Shot noise is skewed
    upwards too, and `BLIP` gets the negative weight that takes its part out of the sum.
    """
    counts = np.array([each.valid_count for each in measured])
    weights = np.array([importance[each.contrast] for each in measured])
    weights *= np.sqrt(counts / counts.max() / covariance.diagonal())
    if measured[-1].contrast == BLIP:
        weights[-1] = -weights @ [_cubes_from_noise(each, measured[-1]) for each in measured]
    return weights


def _cubes_from_noise(measured: Measured, blip: Measured) -> float:
    """What skewed, independent noise adds to a sum of cubes, as a share of what `BLIP` gets."""
    in_white_noise = math.sqrt(BLIP.variance_gain / measured.contrast.variance_gain)
    relative_size = min(blip.size / measured.size, in_white_noise)
    relative_gain = measured.contrast.skew_gain / BLIP.skew_gain
    return relative_gain * relative_size**3 * measured.valid_count / blip.valid_count


def _unevenness(measured: Measured, frame_rate: float) -> float:
    """The factor by which sums of cubes vary more, because the noise changes size abruptly.

    It is the mean of σ⁶, where that of σ² is 1. Each σ⁶ is the product of the variances of three
    neighbouring pieces, since the cube of one would grow with chance, and with any transient.
    """
    piece = max(round(PIECE_DURATION * frame_rate), SHORTEST_PIECE)
    pieces = measured.valid_count // piece
    if pieces < 3:
        return 1.0
    values = measured.values[measured.is_valid][: pieces * piece]
    variances = np.mean(values.reshape(pieces, piece) ** 2, axis=1, dtype=float)
    return max(np.mean(variances[:-2] * variances[1:-1] * variances[2:]), 1.0)


def _covariance_of_cubes(measured: list[Measured], block: int) -> np.ndarray:
    """The header's equation, with correlations from blocks of at least so many frames."""
    frames = len(measured[0].values)
    block = fft.next_fast_len(math.ceil(frames / max(frames // block, 1)), real=True)
    values = _in_blocks([each.values for each in measured], block)
    is_valid = _in_blocks([each.is_valid for each in measured], block)

    # A block in which nothing is missing adds the same number of pairs at every lag.
    is_whole = is_valid.all(axis=(0, 2))
    pairs = _lagged_products(is_valid[:, ~is_whole].astype(np.float32)).round()
    pairs = np.maximum(pairs + block * int(is_whole.sum()), 1)
    correlation = _lagged_products(values) / pairs
    terms = 6 * pairs * correlation * correlation * correlation

    rows, columns = np.triu_indices(len(measured))
    covariance = np.empty((len(measured), len(measured)))
    covariance[rows, columns] = covariance[columns, rows] = terms.sum(axis=1, dtype=float)
    least = LEAST_SHARE * np.abs(terms[rows == columns]).sum(axis=1)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), least))
    return covariance


def _in_blocks(rows: list[np.ndarray], block: int) -> np.ndarray:
    """Rows of equal length as (row, block, frame), with zeros to fill the last block."""
    frames = len(rows[0])
    filled = np.zeros((len(rows), block * math.ceil(frames / block)), rows[0].dtype)
    for i, row in enumerate(rows):
        filled[i, :frames] = row
    return filled.reshape(len(rows), -1, block)


def _lagged_products(blocks: np.ndarray) -> np.ndarray:
    """Σ_t a(t + k) b(t) around each block, summed over the blocks.

    The result has a row for each pair (a, b) of `np.triu_indices`, and a column for each lag k.
    """
    spectra = np.ascontiguousarray(fft.rfft(blocks).transpose(2, 0, 1))
    cross_spectra = spectra @ spectra.conj().transpose(0, 2, 1)
    rows, columns = np.triu_indices(len(blocks))
    return fft.irfft(cross_spectra[:, rows, columns].T, blocks.shape[-1])
