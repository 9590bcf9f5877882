"""Speed and memory of spike inference. oasis-deconv is GPL, and so used only in benchmarks."""

import numpy as np
from common import measured, seconds
from oasis.oasis_methods import oasisAR1

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence

MEMORY = """
import sys, numpy as np, napari_firing_rates as fr
dff = np.tile(np.resize(np.exp(-np.arange(97) / 15), 18_000)[:, None], int(sys.argv[1]))
fr.infer_spikes(dff, frame_rate=30, model=sys.argv[2])
"""

if __name__ == "__main__":
    dff = fluorescence(
        np.ones((18_000, 1000)), 30, np.random.default_rng(0), amplitude=0.3, noise=0.05
    )[0]
    rows = np.ascontiguousarray(dff.T)
    oasis = seconds(lambda: [oasisAR1(row, np.exp(-1 / 15)) for row in rows], 2)
    print(f"oasisAR1, 1,000 cells × 18,000 frames: {oasis:.2f} s")
    for model in ("stm", "network"):
        fr.infer_spikes(dff[:, :2], frame_rate=30, model=model)
        ours = seconds(lambda model=model: fr.infer_spikes(dff, frame_rate=30, model=model), 1)
        beyond = [
            measured("-c", MEMORY, cells, model)[1] - 3 * cells * 18_000 * 8 / 2**30
            for cells in (50, 500)
        ]
        print(
            f"{model}: {ours:.1f} s, {ours / oasis:.0f} × its time; beyond the input and result, "
            f"{beyond[0]:.2f} GiB for 50 cells and {beyond[1]:.2f} for 500"
        )
