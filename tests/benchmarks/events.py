"""Events against bursts of recorded spikes, on principal neurons that the model was not trained on.

events.py [MODEL.npz] [recorded] [noise] [speed]

Spikes less than 0.25 s apart are one true event. A found event matches a true one if they overlap,
to within 0.1 s, and each is matched once. With no part named, all run.
"""

import sys

import numpy as np
import pandas as pd
from common import chosen, seconds
from scipy import signal
from spike_accuracy import MODEL, PRINCIPAL, protocol

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.events import event_rate

BURST_GAP = 0.25  # s
SLACK = 0.1  # s


def found_events(dff, frame_rate):
    result = fr.infer_spikes(dff, frame_rate=frame_rate, model=MODEL)
    return fr.tabulate(result, rows="events")


def bursts(recording):
    """The recorded spikes of each true event."""
    spikes = np.sort(recording["spikes"])
    spikes = spikes[(spikes >= 0) & (spikes < len(recording["dff"]) / recording["frame_rate"])]
    if not len(spikes):
        return []
    return np.split(spikes, 1 + np.flatnonzero(np.diff(spikes) >= BURST_GAP))


def onset_errors(events, true):
    """For each match, the found onset less the time of the first spike."""
    onsets = events["onset (s)"].to_numpy()
    ends = onsets + events["duration (s)"].to_numpy()
    errors = []
    found = 0
    for spikes in true:
        while found < len(onsets) and ends[found] + SLACK < spikes[0]:
            found += 1
        if found < len(onsets) and onsets[found] - SLACK <= spikes[-1]:
            errors.append(onsets[found] - spikes[0])
            found += 1
    return errors


def scores(recordings):
    """Of one neuron. With no match, the onset's errors are NaN."""
    errors = []
    found = 0
    true = 0
    for recording in recordings:
        events = found_events(recording["dff"], recording["frame_rate"])
        own_bursts = bursts(recording)
        errors += onset_errors(events, own_bursts)
        found += len(events)
        true += len(own_bursts)
    in_ms = 1000 * pd.Series(errors, dtype=float)
    ratio = max(found, 0.5) / max(true, 1)
    return {
        "precision": len(errors) / (found or np.nan),
        "recall": len(errors) / (true or np.nan),
        "onset bias (ms)": in_ms.median(),
        "onset error (ms)": in_ms.abs().median(),
        "event rate / true": ratio,
        "event-rate error (|log2|)": abs(np.log2(ratio)),
    }


def recorded():
    """Medians over neurons: clean at about 30 Hz, and as one cell of a population."""
    if not PRINCIPAL:
        sys.exit(f"{MODEL} was trained on every principal neuron. Give a held-out model.")
    rng = np.random.default_rng(0)
    views = {
        "clean": protocol.as_imaged,
        "in a population": lambda recording: protocol.in_a_population(recording, rng),
    }
    medians = {}
    for name, view in views.items():
        rows = [scores(list(map(view, recordings))) for recordings in PRINCIPAL]
        medians[name] = pd.DataFrame(rows).median()
    print(f"{len(PRINCIPAL)} neurons")
    print(pd.DataFrame(medians).round(2).to_string())


def noise(frame_rate=15, duration=300, traces=10):
    """Events/s in Gaussian noise, white and with a memory of 0.3 s: in all, and if active."""
    rng = np.random.default_rng(0)
    rows = []
    for colour, memory in {"white": 0, "coloured": np.exp(-1 / (0.3 * frame_rate))}.items():
        for level in (1, 3, 6):  # % ΔF/F per √Hz
            white = rng.normal(0, level / 100 * frame_rate**0.5, (duration * frame_rate, traces))
            events = found_events(signal.lfilter([1], [1, -memory], white, axis=0), frame_rate)
            rows.append(
                {
                    "noise": colour,
                    "level": level,
                    "events/s": len(events) / traces / duration,
                    "of them in active ROIs": events["active"].sum() / traces / duration,
                }
            )
    print(pd.DataFrame(rows).round(3).to_string(index=False))


def speed(rois=50):
    """The time to find one ROI's events in 18,000 frames."""
    rng = np.random.default_rng(0)
    dff, _ = fluorescence(np.ones(18_000), 30, rng, amplitude=0.3, noise=0.05)
    rate = fr.infer_spikes(dff, frame_rate=30, model=MODEL).rate
    many = rate.expand_dims(roi=rois, axis=1).copy()
    print(f"{1000 * seconds(lambda: event_rate(many), repeats=10) / rois:.2f} ms an ROI")


if __name__ == "__main__":
    chosen(recorded, noise, speed)
