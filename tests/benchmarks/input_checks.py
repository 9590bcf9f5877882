"""The checks for rescaled and cut-off traces: how often they warn, rightly and wrongly.

input_checks.py [ground_truth] [photons] [recordings] [noise]
"""

import re
import sys

import numpy as np
import pandas as pd
import scipy.io
from common import chosen, data_folder

import napari_firing_rates as fr
from napari_firing_rates.core.feedback import recording_warnings
from napari_firing_rates.core.noise import noise_sd
from napari_firing_rates.core.series import cell_traces
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.noise_change import noise_changes
from napari_firing_rates.spikes.preprocess import normalised

SCALE = r"rests at|\(--units arbitrary\)"
CUTTING = "clipped|cut off at zero"


def robustly_scored(dff):
    deviation = dff - np.median(dff)
    return deviation / (1.4826 * np.median(np.abs(deviation)))


# What is done to a trace, and the words that must then be in a warning.
MISTAKES = {
    "percent": (lambda dff: 100 * dff, "percent"),
    "z-scored": (lambda dff: (dff - dff.mean()) / dff.std(), "z-scored"),
    "robust z-scores": (robustly_scored, "z-score"),
    "in units of noise": (lambda dff: dff / noise_sd(dff), "units of its noise|z-score"),
    "min-max": (lambda dff: (dff - dff.min()) / np.ptp(dff), "scaled to its range"),
    "as in Theis et al.": (normalised, "normalised"),
    "cut off at the 10th percentile": (lambda dff: dff.clip(np.percentile(dff, 10)), CUTTING),
    "cut off at the median": (lambda dff: dff.clip(np.median(dff)), CUTTING),
    "cut off at the 98th percentile": (lambda dff: dff.clip(max=np.percentile(dff, 98)), CUTTING),
}


def warnings_of(traces, frame_rate, is_dff=True):
    with recording_warnings() as messages:
        cell_traces(traces, frame_rate, is_dff=is_dff)
    return messages


def says(messages, words):
    return any(re.search(words, message) for message in messages)


def ground_truth():
    """Each recording alone: false alarms, and the percent of mistakes that are named."""
    sys.path.insert(0, str(data_folder() / "ground-truth"))
    import protocol

    rng = np.random.default_rng(0)
    alarms = []
    mistakes = []
    for neuron, recorded in protocol.neurons():
        for each in recorded:
            views = {
                "as recorded": each,
                "as imaged": protocol.as_imaged(each),
                "15 Hz, noisy": protocol.in_a_population(each, rng),
                "7.5 Hz, noisy": protocol.in_a_population(each, rng, 7.5),
            }
            for view, seen in views.items():
                parts = {"whole": seen["dff"], "spike-free": protocol.quiet_stretch(seen)}
                for part, dff in parts.items():
                    if dff is not None:
                        messages = warnings_of(dff, seen["frame_rate"])
                        found = {"scale": says(messages, SCALE), "cut": says(messages, CUTTING)}
                        alarms.append(neuron | {"view": view, "part": part, "traces": 1} | found)
        imaged = protocol.as_imaged(recorded[0])
        for name, (change, words) in MISTAKES.items():
            messages = warnings_of(change(imaged["dff"]), imaged["frame_rate"])
            found = {"named": says(messages, words), "any": bool(messages)}
            mistakes.append({"mistake": name, "more than one": len(messages) > 1} | found)
    table = pd.DataFrame(alarms)
    print(table.groupby(["part", "view"])[["traces", "scale", "cut"]].sum())
    print(table[table["scale"] | table["cut"]].groupby("file").size().to_dict())
    print((100 * pd.DataFrame(mistakes).groupby("mistake", sort=False).mean()).round(1))


def photons():
    """False alarms in 50 simulated cells of few photons, each alone."""
    rng = np.random.default_rng(0)
    clean, _ = fluorescence(np.full((3000, 50), 0.3), 15, rng, amplitude=0.5, noise=0)
    for at_rest in (0.2, 1, 3, 10, 100):
        counts = rng.poisson(at_rest * (1 + clean))
        forms = {
            "counts": (counts, False),
            "ΔF/F": (counts / at_rest - 1, True),
            "fr.dff": (fr.dff(counts, frame_rate=15).values, True),
        }
        found = {
            name: sum(says(warnings_of(x, 15, is_dff), f"{SCALE}|{CUTTING}") for x in traces.T)
            for name, (traces, is_dff) in forms.items()
        }
        print(f"{at_rest} photons a frame: {found}")


def real_traces():
    """Other labs' traces, with their frame rate and whether they are ΔF/F."""
    home = data_folder() / "recordings"

    def variable(pattern, name):
        return scipy.io.loadmat(next(home.glob(pattern)))[name].astype(float)

    movie = fr.read_movie(home / "cells-labelled/movie.tif")
    raw = {
        "cells-labelled": (
            fr.extract_traces(movie, fr.read_rois(home / "cells-labelled/masks.tif")),
            7,
        ),
        "busy-cell": (fr.read_traces(home / "cells-labelled/busy-cell.csv"), 7),
        "suite2p-clean": (fr.read_traces(home / "suite2p-clean"), None),
        "suite2p-dirty": (fr.read_traces(home / "suite2p-dirty"), 30),
        "retina-bars": (variable("retina-bars/*.mat", "roi_sums"), 7.8125),
    }
    for name, (traces, frame_rate) in raw.items():
        yield f"{name}, raw", traces, frame_rate, False
        yield name, fr.dff(traces, frame_rate=frame_rate), frame_rate, True
    yield "zebrafish-tuning", np.loadtxt(home / "zebrafish-tuning/zf1.ca2").T, 2.1646, True
    for arena in ("Linear_track", "Open_field"):
        yield arena, variable(f"place-cell/{arena}_data/ca_trace.mat", "ca_trace"), 30, False
    yield "widefield-trials", variable("widefield-trials/*.mat", "cal_data"), 40, True


def recordings():
    """The warnings that other labs' traces draw."""
    for name, traces, frame_rate, is_dff in real_traces():
        print(name, traces.shape, *warnings_of(traces, frame_rate, is_dff), sep="\n    ")


def noise():
    """How many real traces are said to change their noise."""
    neurons = read_ground_truth(data_folder() / "ground-truth")
    for frame_rate in (30, 7.5):
        seen = [each.averaged(frame_rate) for neuron in neurons for each in neuron.recordings]
        named = sum(noise_changes(each.dff, each.frame_rate) for each in seen)
        print(f"Ground truth at {frame_rate} Hz: {named} of {len(seen)}")
    for name, traces, frame_rate, is_dff in real_traces():
        if is_dff:
            frame_rate = frame_rate or traces.attrs["frame_rate"]
            columns = np.reshape(np.asarray(traces), (len(traces), -1)).T
            named = sum(noise_changes(trace, frame_rate) for trace in columns)
            print(f"{name}: {named} of {len(columns)}")


if __name__ == "__main__":
    chosen(ground_truth, photons, recordings, noise)
