"""Record what the defaults give for simulated recordings, under a new version.

python tests/write_defaults.py
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import signal

import napari_firing_rates as fr
from napari_firing_rates.core.provenance import SOFTWARE, made_with

RECORD = Path(__file__).parent / "fixtures" / "defaults.json"
TOLERANCE = 0.02  # Processors and libraries round differently, and a fit stops a step sooner.


def numbers():
    """A few figures from each kind of result, and what they were made with."""
    # The legacy generator's stream is the same in every version of numpy.
    rng = np.random.RandomState(0)
    frames = np.arange(900)
    stimulus = frames // 20 % 3
    spikes = rng.poisson(0.03 + 0.1 * (stimulus == 1)[:, None], (len(frames), 4))
    calcium = signal.lfilter(
        [0.1, 0.15], [1, -0.85], spikes * rng.uniform(0.5, 1.5, spikes.shape), 0
    )
    y, x = np.indices((48, 48))
    cells = np.array([np.hypot(y - a, x - b) < 4.5 for a in (12, 34) for b in (12, 34)])
    light = rng.poisson(20 + np.tensordot(50 * (1 + calcium), cells, 1))
    clock = {"time": frames / 10, "trial": ("time", frames // 150)}
    movie = xr.DataArray(light, clock, ("time", "y", "x"))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.InputWarning)
        dff = fr.dff(fr.extract_traces(movie, fr.find_cells(movie), neuropil="auto"))
        rates = fr.infer_spikes(dff)
        tuning = fr.estimate_direct(dff, fr.Conditions(stimulus))
        wide = fr.deconvolve_widefield(fr.dff(fr.select(movie, binning=4)), tau=0.6)
    figures = {
        "dff": np.sort(dff.mean("time")),
        "spikes": np.sort(rates.rate.mean("time")),
        "direct": tuning.rate.mean("roi").values,
        "widefield": wide.rate.std().values.ravel(),
    }
    rounded = {name: [float(f"{value:.4g}") for value in own] for name, own in figures.items()}
    return {"made_with": made_with(rates.attrs), "figures": rounded}


def changes(then, now):
    """What differs between two records, apart from the version."""
    found = [
        name
        for name, values in now["figures"].items()
        if len(values) != len(then["figures"][name])
        or not np.allclose(values, then["figures"][name], rtol=TOLERANCE)
    ]
    models = now["made_with"].keys() - {SOFTWARE}
    return found + [
        name for name in models if now["made_with"][name] != then["made_with"].get(name)
    ]


if __name__ == "__main__":
    now = numbers()
    if RECORD.exists():
        then = json.loads(RECORD.read_text())
        if then["made_with"][SOFTWARE] == now["made_with"][SOFTWARE] and changes(then, now):
            sys.exit(f"{changes(then, now)} changed. Raise the version, and install it, first.")
    RECORD.write_text(json.dumps(now, indent=1) + "\n")
