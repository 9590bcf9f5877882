"""The network against plain deconvolution, on data sets and kinetics that it has not seen.

spike_labs.py COPY.npz [COPY.npz ...] [labs] [simulated]

Each copy is scored on the principal neurons that it was not trained on. The rebuild makes them with
--hold-out datasets and each --fold.
"""

import itertools

import numpy as np
import pandas as pd
from common import MODELS, chosen
from scipy import signal
from spike_accuracy import held_out, method, protocol

LAGS = np.arange(-0.1, 0.11, 0.02)  # s
FAST = 67  # Hz
DRIFT = 1.0  # in a minute, against the trace's SD
LONGEST = 240  # s of each recording


def from_another_lab(recording, rng):
    """At up to about 67 Hz, on a drifting baseline, in arbitrary units."""
    seen = protocol.as_imaged(recording, FAST)
    dff = seen["dff"][: round(LONGEST * seen["frame_rate"])]
    walk = rng.normal(size=len(dff)).cumsum() / np.sqrt(60 * seen["frame_rate"])
    return seen | {"dff": 500 + 80 * (dff + DRIFT * dff.std() * walk)}


def r_at_each_lag(rate_of, seen):
    rate = rate_of(seen["dff"], seen["frame_rate"])
    pairs = [protocol.binned(rate, seen | {"spikes": seen["spikes"] + lag}) for lag in LAGS]
    return [np.corrcoef(*pair)[0, 1] if np.all(np.std(pair, axis=1) > 0) else 0 for pair in pairs]


def labs():
    """By the protocol; and as from another lab, with each method at its best lag for a data set."""
    rng = np.random.default_rng(0)
    rows = []
    at_lags = {"network": [], "deconvolution": []}
    for model in MODELS:
        for row, recordings in held_out(model):
            if row["group"] != "principal":
                continue
            r, count_error = protocol.score(method(model), recordings)
            plain, _ = protocol.score(method("deconvolution"), recordings)
            scores = {"r": r, "count error": count_error, "deconvolution": plain}
            rows.append(scores | {"set": row["dataset"], "tuned": float(row["r_oasis_tuned"])})
            seen = from_another_lab(max(recordings, key=lambda each: len(each["spikes"])), rng)
            for name, used in {"network": model, "deconvolution": "deconvolution"}.items():
                at_lags[name].append(r_at_each_lag(method(used, units="arbitrary"), seen))
    table = pd.DataFrame(rows)
    for name, correlations in at_lags.items():
        by_set = pd.DataFrame(correlations).groupby(table["set"]).transform("mean")
        table[f"{name}, best lag"] = by_set.max(axis=1)
    statistics = dict.fromkeys(table.columns.drop("set"), "mean") | {"count error": "median"}
    print(table.groupby("set").agg(statistics).round(3).to_string())
    print(f"All {len(table)} neurons\n{table.agg(statistics).round(3).to_string()}")


def simulated():
    """Poisson spikes whose transients rise at once, with r in single frames."""
    rng = np.random.default_rng(0)
    rows = []
    cases = itertools.product((15, 30, 67), (0.3, 1.0), (0.03, 0.08), (0.3, 2.0))
    for frame_rate, tau, noise, rate in cases:
        spikes = rng.poisson(rate / frame_rate, round(240 * frame_rate))
        dff = signal.lfilter([0.25], [1, -np.exp(-1 / (tau * frame_rate))], spikes)
        dff += rng.normal(0, noise, len(dff))
        row = {"frame rate": frame_rate}
        for name, model in {"network": MODELS[0], "deconvolution": "deconvolution"}.items():
            row[name] = np.corrcoef(method(model)(dff, frame_rate), spikes)[0, 1]
        rows.append(row)
    table = pd.DataFrame(rows).groupby("frame rate").mean()
    print(f"{table.round(3).to_string()}\n{table.mean().round(3).to_string()}")


if __name__ == "__main__":
    chosen(labs, simulated)
