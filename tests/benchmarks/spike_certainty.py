"""How far a mean rate can be trusted, on principal neurons that the model was not trained on.

spike_certainty.py [MODEL.npz] [limits] [uncalibrated] [rigs] [silence]
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import chosen
from scipy import signal
from spike_accuracy import FOLDER, MODEL, PRINCIPAL, method, protocol

import napari_firing_rates as fr
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.spikes.models import Model, fingerprint
from napari_firing_rates.spikes.training import calibration

import experiments  # isort: skip

DRAWS = 3  # of the noise
GROUPS = 4  # of neurons, each of which gets limits that were fitted to the others
VIEWS = {
    "as imaged": lambda recording, rng: protocol.as_imaged(recording),
    "in a population, 15 Hz": protocol.in_a_population,
    "in a population, 7.5 Hz": lambda recording, rng: protocol.in_a_population(recording, rng, 7.5),
}


def duration(recording):
    return len(recording["dff"]) / recording["frame_rate"]


def limit_scores(model, recordings, rng):
    """For one neuron's longest recording, under each view."""
    for view, seen_so in VIEWS.items():
        for _ in range(DRAWS):
            seen = seen_so(max(recordings, key=duration), rng)
            result = fr.infer_spikes(seen["dff"], frame_rate=seen["frame_rate"], model=model)
            true = len(seen["spikes"]) / duration(seen)
            with np.errstate(divide="ignore"):
                yield {
                    "view": view,
                    "covered": bool(result.mean_rate_lower <= true <= result.mean_rate_upper),
                    "upper / lower": float(result.mean_rate_upper / result.mean_rate_lower),
                    "count error": abs(np.log2(result.mean_rate.item() / true)),
                }


def limit_table(rows):
    statistics = {"covered": "mean", "upper / lower": "median", "count error": "median"}
    return pd.DataFrame(rows).groupby("view").agg(statistics).round(2).to_string()


def limits():
    """The stored limits were fitted to these neurons, so they are also fitted without each."""
    rng = np.random.default_rng(1)
    print("As stored")
    print(limit_table([row for each in PRINCIPAL for row in limit_scores(MODEL, each, rng)]))

    model = Model.read(Path(MODEL))
    neurons = [
        neuron
        for neuron in read_ground_truth(FOLDER)
        if neuron.group == "principal" and fingerprint(neuron) not in model.neurons
    ]
    clues, errors = calibration.limit_samples(model, neurons, rng)
    groups = np.repeat(np.arange(len(neurons)) % GROUPS, calibration.COPIES)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for group in range(GROUPS):
            path = Path(folder, f"{group}.npz")
            weights = calibration.fitted_limits(clues[groups != group], errors[groups != group])
            replace(model, limits=weights).write(path, overwrite=False)
            for recordings in PRINCIPAL[group::GROUPS]:
                rows += limit_scores(path, recordings, rng)
    print("Fitted to other neurons")
    print(limit_table(rows))


def uncalibrated():
    """The fixed limits of a model that has no calibration of its own."""
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        replace(Model.read(Path(MODEL)), gains=[], limits=[]).write(path, overwrite=False)
        print(limit_table([row for each in PRINCIPAL for row in limit_scores(path, each, rng)]))


def ratio_after_to_before(cells, rng, **rig):
    """Of the mean rates in an experiment whose spikes did not change."""
    with tempfile.TemporaryDirectory() as folder:
        experiments.unchanged(folder, cells, rng, **rig)
        table = pd.read_csv(Path(folder, "experiment.csv"))
        table["rate"] = [
            method()(pd.read_csv(Path(folder, row.recording)).to_numpy(), row.frame_rate).mean()
            for row in table.itertuples()
        ]
    means = table.groupby("condition")["rate"].mean()
    return means["after"] / means["before"]


def rigs(draws=10):
    """The same spikes under two rigs."""
    rng = np.random.default_rng(0)
    cells = [experiments.stretches(recordings) for recordings in PRINCIPAL]
    changes = {"noise 6 against 1": {"noise": (1, 6)}, "5 against 15 Hz": {"slower": (1, 3)}}
    for name, rig in changes.items():
        ratios = [ratio_after_to_before(cells, rng, **rig) for _ in range(draws)]
        print(f"{name}: {np.mean(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


def silence():
    """Spikes/s where there are none: in real stretches at 7.5 Hz, and in coloured noise."""
    rng = np.random.default_rng(0)
    rate_of = method()
    quiet = []
    for recordings in PRINCIPAL * DRAWS:
        for recording in recordings:
            seen = protocol.in_a_population(recording, rng, 7.5)
            if (stretch := protocol.quiet_stretch(seen)) is not None:
                quiet.append(rate_of(stretch, seen["frame_rate"]).mean())
    stretches = f"{len(quiet) // DRAWS} spike-free stretches"
    print(f"{stretches}: mean {np.mean(quiet):.2f}, median {np.median(quiet):.2f}")

    rows = []
    for frame_rate in (7.5, 15, 30):
        for memory in (0.2, 0.5, 2):
            for size in (0.05, 0.15):
                decay = np.exp(-1 / (memory * frame_rate))
                drive, white = rng.normal(size=(2, round(120 * frame_rate), 8))
                wander = signal.lfilter([size * np.sqrt(1 - decay**2)], [1, -decay], drive, axis=0)
                rate = rate_of(wander + 0.03 * white, frame_rate).mean()
                rows.append({"memory": memory, "SD": size, "rate": rate})
    table = pd.DataFrame(rows)
    print(f"Coloured noise: {table['rate'].mean():.2f}")
    print(table.pivot_table("rate", "memory", "SD").round(2).to_string())


if __name__ == "__main__":
    chosen(limits, uncalibrated, rigs, silence)
