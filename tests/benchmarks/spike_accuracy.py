"""Spike inference on neurons held out from training, scored by the ground truth's protocol.py.

spike_accuracy.py cells STM_TWIN NETWORK_TWIN    twins are what the rebuild's --twin keeps
spike_accuracy.py datasets MODEL EFFORT          three models, each without a third of the data sets
"""

import sys

import numpy as np
import pandas as pd
from common import data_folder
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.spikes.preprocess import normalised

FOLDER = data_folder() / "ground-truth"
sys.path.insert(0, str(FOLDER))
import protocol  # noqa: E402

PEERS = ["r_oasis", "r_oasis_tuned", "r_c2s", "r_cascade"]


def slow_and_noisy(recording, rng):
    """7.5 Hz, with noise of 4% ΔF/F per √Hz."""
    slow = protocol.as_imaged(recording, 7.5)
    return slow | {
        "dff": slow["dff"] + rng.normal(0, 0.04 * np.sqrt(slow["frame_rate"]), len(slow["dff"]))
    }


def as_in_the_paper(recording, rng):
    """From 8–60 Hz, normalised, and interpolated to 100 Hz: the form of the spikefinder data."""
    slow = protocol.as_imaged(recording, np.exp(rng.uniform(np.log(8), np.log(60))))
    bins = round(len(slow["dff"]) * 100 / slow["frame_rate"])
    return slow | {
        "dff": normalised(signal.resample(slow["dff"], bins)),
        "frame_rate": slow["frame_rate"] * bins / len(slow["dff"]),
    }


def score(recordings, **options):
    return protocol.score(
        lambda dff, rate: fr.infer_spikes(dff, frame_rate=rate, **options).rate.values, recordings
    )


def cells(stm, network):
    rows, rng = [], np.random.default_rng(0)
    for row, recordings in list(protocol.neurons())[1::4]:  # as the rebuild holds them out
        named = {"indicator": None if row["indicator"] == "mixed" else row["indicator"]}
        typed = named | ({} if row["group"] == "spinal" else {"cell_type": row["group"]})
        cases = {
            "": (recordings, {}),
            " named": (recordings, named),
            " typed": (recordings, typed),
            " 7.5": ([slow_and_noisy(r, rng) for r in recordings], {}),
            " 100": ([as_in_the_paper(r, rng) for r in recordings], {"units": "arbitrary"}),
        }
        for name, model in {
            "stm": stm,
            "network": network,
            "deconvolution": "deconvolution",
        }.items():
            for case, (seen, options) in cases.items():
                row[name + case], row[f"count {name}{case}"] = score(seen, model=model, **options)
        rows.append(row)
    table = pd.DataFrame(rows).apply(
        lambda c: pd.to_numeric(c, errors="coerce") if c.name.startswith(("r_", "count_")) else c
    )
    report(
        table, [*PEERS, *(c for c in table if c.startswith(("stm", "network"))), "deconvolution"]
    )
    counts = [c for c in table if c.startswith("count") and "deconvolution" not in c]
    print(table.groupby("group")[counts].median().round(2).T.to_string())


def datasets(model, effort):
    scores = fr.evaluate(FOLDER, model=model, folds=3, by="dataset", effort=float(effort))
    table = pd.read_csv(FOLDER / "neurons.csv").assign(
        r=scores["correlation"], error=scores["count_error"]
    )
    report(table, [*PEERS, "r"])
    print(table.groupby("group")["error"].median().round(2).to_string())


def report(table, columns):
    principal = table[table["group"] == "principal"]
    for grouped in (principal.groupby("indicator"), table.groupby("group")):
        print(grouped[columns].mean().round(3).assign(n=grouped.size()).to_string())


if __name__ == "__main__":
    {"cells": cells, "datasets": datasets}[sys.argv[1]](*sys.argv[2:])
