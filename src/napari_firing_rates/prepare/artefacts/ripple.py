"""Naming a periodic ripple: one sine wave that all signals share, at one phase and size.

A response to a periodic stimulus has a line in its spectrum too. But calcium rises faster than it
falls, which adds harmonics, and cells differ in how much they respond.
"""

import numpy as np
from scipy import fft, ndimage, signal

from ...core.feedback import warn
from .field import without_gaps

LONGEST_SAMPLE = 8192  # frames
FEWEST_SIGNALS = 3  # With fewer, nothing shows that a rhythm is shared.
FEWEST_CYCLES = 12
FEWEST_FRAMES = 10 * FEWEST_CYCLES
FLOOR_WIDTH = 61  # frequencies, whose median is the floor of the spectrum
LINE_OVER_FLOOR = 60  # in power. Noise passes this with a chance of 2⁻⁶⁰ at each frequency.
SMALLEST_RIPPLE = 0.01  # as a share of the brightness
LARGEST_HARMONIC = 0.1  # as a share of the line's amplitude,
HARMONIC_OVER_FLOOR = 3  # beyond what noise reaches
LARGEST_SPREAD = 0.5  # of the signals' complex amplitudes, as a share of their mean


def name_ripple(
    signals: np.ndarray, time: np.ndarray, reasons: np.ndarray, frame_rate: float
) -> None:
    """Warn if the (time, signal) brightness has a ripple in the frames that are kept."""
    sample = np.where(reasons[:LONGEST_SAMPLE, None] > 0, np.nan, signals[:LONGEST_SAMPLE])
    sample, frames = without_gaps(sample)
    if len(frames) < FEWEST_FRAMES or sample.shape[1] < FEWEST_SIGNALS:
        return
    levels = sample.mean(axis=0)
    if np.sum(levels > 0) < FEWEST_SIGNALS:
        return
    places = np.round((time[frames] - time[frames[0]]) * frame_rate).astype(int)
    early = places < LONGEST_SAMPLE
    even = np.zeros((places[early][-1] + 1, np.sum(levels > 0)))
    even[places[early]] = sample[np.ix_(early, levels > 0)] / levels[levels > 0] - 1
    if ripple := _shared_line(even):
        cycles_per_frame, size = ripple
        warn(
            f"All signals share a periodic ripple of {size:.0%} at "
            f"{cycles_per_frame * frame_rate:.3g} Hz, which estimators take for activity. Unless a "
            "stimulus has that period, look for flicker, breathing or interference with the scan."
        )


def _shared_line(changes: np.ndarray) -> tuple[float, float] | None:
    """The cycles a frame and the amplitude of a ripple in evenly spaced changes, if any."""
    length = len(changes)
    if length < FEWEST_FRAMES:
        return None
    taper = signal.windows.hann(length)
    taper *= 2 / taper.sum()  # so that a line's height is its amplitude
    padded = fft.next_fast_len(2 * length)
    amplitude = np.abs(fft.rfft(changes.mean(axis=1) * taper, padded))
    floor = ndimage.median_filter(amplitude, FLOOR_WIDTH, mode="mirror")
    is_line = (amplitude**2 > LINE_OVER_FLOOR * floor**2) & (amplitude > SMALLEST_RIPPLE)
    is_line[: FEWEST_CYCLES * padded // length] = False
    if not is_line.any():
        return None
    line = int(np.argmax(amplitude * is_line))
    for multiple in (2, 3, 1 / 2):  # The strongest line may itself be a harmonic.
        near = slice(round(multiple * line) - 2, round(multiple * line) + 3)
        excess = amplitude[near] - HARMONIC_OVER_FLOOR * floor[near]
        if np.any(excess > LARGEST_HARMONIC * amplitude[line]):
            return None
    each = (taper * np.exp(-2j * np.pi * line * np.arange(length) / padded)) @ changes
    if np.median(np.abs(each - each.mean())) > LARGEST_SPREAD * abs(each.mean()):
        return None
    return line / padded, float(amplitude[line])
