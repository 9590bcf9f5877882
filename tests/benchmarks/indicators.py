"""Measure the single-cell columns of the indicator table from recorded spikes.

Per neuron: the exponential that best predicts ΔF/F from the spikes, at about 30 Hz, with changes
slower than 30 s removed from both. Per indicator: the median over principal neurons of the mouse
(of the zebrafish for Cal-520). DS09 and DS14 are left out, since direct estimation is scored there.
"""

from collections import defaultdict

import numpy as np
from common import data_folder
from scipy import ndimage, signal

from napari_firing_rates.core.indicators import INDICATORS
from napari_firing_rates.direct.calibration.heuristics import robust_baseline, typical_amplitude
from napari_firing_rates.io.tables.ground_truth import read_ground_truth


def fast_part(values, frame_rate):
    return values - ndimage.uniform_filter1d(values, round(30 * frame_rate))


def calcium(recording, tau):
    dff, frame_rate, spikes = recording
    counts = np.histogram(spikes, (np.arange(len(dff) + 1) - 0.5) / frame_rate)[0]
    return signal.lfilter([1], [1, -np.exp(-1 / (tau * frame_rate))], counts)


def best_exponential(neuron):
    recordings = [recording.averaged(30) for recording in neuron.recordings]
    y = np.concatenate([fast_part(r.dff, r.frame_rate) for r in recordings])
    fits = []
    for tau in np.geomspace(0.03, 5, 104):
        x = np.concatenate([fast_part(calcium(r, tau), r.frame_rate) for r in recordings])
        fits.append(((x @ y) ** 2 / (x @ x), tau, x @ y / (x @ x)))
    return max(fits)[1:]


if __name__ == "__main__":
    found = defaultdict(list)
    misses = []
    for neuron in read_ground_truth(data_folder() / "ground-truth"):
        species = "-m-" in neuron.dataset or neuron.indicator == "Cal-520"
        if neuron.group == "principal" and species and neuron.dataset[:4] not in ("DS09", "DS14"):
            tau, amplitude = best_exponential(neuron)
            found[neuron.indicator].append((tau, amplitude))
            dff, rate, _ = neuron.recordings[0].averaged(30)
            tabled = INDICATORS[neuron.indicator].amplitude
            typical = typical_amplitude(dff - robust_baseline(dff, rate), rate, tabled)
            misses.append(np.abs(np.log2([tabled / amplitude, typical / amplitude])))
    for indicator, fits in sorted(found.items()):
        tau, amplitude = np.median(fits, axis=0)
        spread = np.std(np.log(fits), axis=0)
        print(
            f"{indicator:11} {len(fits):3} neurons  tau {tau:.2f} s  amplitude {amplitude:.2f}",
            end="",
        )
        print(f"  SD of their logs {spread[0]:.2f}, {spread[1]:.2f}")
    print("Median |log2| miss of the table's and the typical amplitude:", np.median(misses, axis=0))
