"""Spike inference on neurons held out from training, scored by the ground truth's protocol.py.

spike_accuracy.py [MODEL.npz] [usual] [paper] [gaps] [glitches] [trials] [baselines]

MODEL is a held-out copy from the rebuild; by default the one in tests/fixtures. With no part named,
all run.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from common import MODELS, chosen, data_folder
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.spikes.infer import load_model
from napari_firing_rates.spikes.models import fingerprint
from napari_firing_rates.spikes.preprocess import normalised

FOLDER = data_folder() / "ground-truth"
sys.path.insert(0, str(FOLDER))
import protocol  # noqa: E402

MODEL = MODELS[0]
NEURONS = dict(zip(map(fingerprint, read_ground_truth(FOLDER)), protocol.neurons(), strict=True))


def held_out(model):
    seen = set(load_model(model).neurons)
    return [neuron for mark, neuron in NEURONS.items() if mark not in seen]


def principal(neurons):
    return [recordings for row, recordings in neurons if row["group"] == "principal"]


HELD_OUT = held_out(MODEL)
PRINCIPAL = principal(HELD_OUT)
PEERS = ["r_oasis", "r_oasis_tuned", "r_c2s", "r_cascade"]


def method(model=MODEL, **options):
    def rate(dff, frame_rate):
        return fr.infer_spikes(dff, frame_rate=frame_rate, model=model, **options).rate.values

    return rate


def usual():
    """At about 30 Hz, with nothing named, and with the indicator and cell type named."""
    rows = []
    for row, recordings in HELD_OUT:
        named = {
            "indicator": None if row["indicator"] == "mixed" else row["indicator"],
            "cell_type": None if row["group"] == "spinal" else row["group"],
        }
        scores = {peer: float(row[peer] or "nan") for peer in PEERS}
        scores["r"], scores["count"] = protocol.score(method(), recordings)
        scores["r named"], scores["count named"] = protocol.score(method(**named), recordings)
        rows.append(row | scores)
    table = pd.DataFrame(rows)
    by_indicator = table[table["group"] == "principal"].groupby("indicator")
    for grouped in (by_indicator, table.groupby("group")):
        print(grouped[[*PEERS, "r", "r named"]].mean().round(3).to_string())
    print(table.groupby("group")[["count", "count named"]].median().round(2).to_string())


def glitches():
    """The count at 15 Hz with one frame lowered by a ΔF/F of 0.8, against that without."""
    rate_of = method()
    ratios = []
    for first, *_ in PRINCIPAL:
        seen = protocol.as_imaged(first, 15)
        dip = 0.8 * (np.arange(len(seen["dff"])) == 100)
        spoilt, whole = (
            rate_of(dff, seen["frame_rate"]) for dff in (seen["dff"] - dip, seen["dff"])
        )
        ratios.append(spoilt.sum() / whole.sum())
    print(pd.Series(ratios).describe().round(3).to_string())


def as_in_the_paper(recording, source_rate):
    """Interpolated to 100 Hz and normalised: the form of the spikefinder data."""
    slow = protocol.as_imaged(recording, source_rate)
    bins = round(len(slow["dff"]) * 100 / slow["frame_rate"])
    return slow | {
        "dff": normalised(signal.resample(slow["dff"], bins)),
        "frame_rate": slow["frame_rate"] * bins / len(slow["dff"]),
    }


def paper():
    """Each neuron's first recording, at 100 Hz. The shipped STM has seen these neurons."""
    methods = {
        "stm": method("stm", units="arbitrary"),
        "network": method(units="arbitrary"),
        "network, default units": method(),
    }
    rows = []
    for source_rate in (8, 15, 30, 60):
        for first, *_ in PRINCIPAL:
            if first["frame_rate"] < 0.9 * source_rate:
                continue
            seen = as_in_the_paper(first, source_rate)
            row = {"source rate": source_rate}
            for name, rate_of in methods.items():
                counts = protocol.binned(rate_of(seen["dff"], seen["frame_rate"]), seen)
                row[name] = np.corrcoef(*counts)[0, 1] if counts[0].any() else 0
            rows.append(row)
    grouped = pd.DataFrame(rows).groupby("source rate")
    print(grouped.mean().round(3).assign(n=grouped.size()).to_string())


def gaps():
    """Spikes in the frames that are left, against those in the same frames of the whole trace."""
    rate_of = method()
    rows = []
    for first, *_ in PRINCIPAL:
        seen = protocol.as_imaged(first, 15)
        frames = np.arange(len(seen["dff"]))
        time = frames / seen["frame_rate"]
        whole = rate_of(seen["dff"], seen["frame_rate"])
        patterns = {
            "one of 6 s": (time > 10) & (time < 16),
            "2.1 s in every 10": time % 10 > 7.9,
            "2 frames in every 15": frames % 15 >= 13,
        }
        for name, missing in patterns.items():
            rate = rate_of(np.where(missing, np.nan, seen["dff"]), seen["frame_rate"])
            rows.append({"gaps": name, "ratio": np.nansum(rate) / whole[~missing].sum()})
    print(pd.DataFrame(rows).groupby("gaps")["ratio"].describe().round(3).to_string())


def in_trials(seconds, *, shuffled):
    """A method that labels a trace as trials, perhaps shuffles them, and puts the rates back."""

    def rate(dff, frame_rate):
        trial = np.arange(len(dff)) // round(seconds * frame_rate)
        if shuffled:
            trial = np.random.default_rng(0).permutation(trial[-1] + 1)[trial]
        order = np.argsort(trial, kind="stable")
        traces = xr.DataArray(dff[order], {"trial": ("time", trial[order])}, "time")
        return method()(traces, frame_rate)[np.argsort(order)]

    return rate


def trials():
    """At about 30 Hz with nothing named: each recording whole, and as trials."""
    methods = {"whole": method()}
    for seconds in (10, 2):
        methods[f"{seconds} s, in order"] = in_trials(seconds, shuffled=False)
        methods[f"{seconds} s, shuffled"] = in_trials(seconds, shuffled=True)
    print(f"{len(PRINCIPAL)} neurons")
    for name, rate_of in methods.items():
        correlations, errors = np.transpose([protocol.score(rate_of, each) for each in PRINCIPAL])
        print(f"{name}: r {correlations.mean():.3f}, count error {np.median(errors):.3f}")


def baselines():
    """The methods that need no training."""
    files = [FOLDER / row["file"] for row, _ in HELD_OUT if row["group"] == "principal"]
    for name in ("raw", "yaksi-friedrich", "deconvolution"):
        print(f"{name}: {fr.evaluate(files, model=name)['correlation'].mean():.3f}")


if __name__ == "__main__":
    chosen(usual, paper, gaps, glitches, trials, baselines)
