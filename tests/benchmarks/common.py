"""Shared by the benchmarks, each of which is a script that prints a table."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from napari_firing_rates.core.errors import InputWarning

sys.dont_write_bytecode = True  # protocol.py is imported from the data folder
warnings.simplefilter("ignore", InputWarning)

# The rebuild's --held-out-model: a network that has not learned from every fourth neuron.
HELD_OUT_MODEL = str(Path(__file__).parents[1] / "fixtures" / "held-out.npz")
MODELS = [word for word in sys.argv if word.endswith(".npz")] or [HELD_OUT_MODEL]


def data_folder():
    if "FIRING_RATES_DATA" not in os.environ:
        sys.exit("Set FIRING_RATES_DATA to the folder that holds recordings and ground-truth.")
    return Path(os.environ["FIRING_RATES_DATA"])


def seconds(call, repeats=3):
    """The shortest of a few runs, which leaves out compiling."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def measured(*arguments):
    """Seconds and peak resident GiB, mapped pages included, of Python run with these arguments."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def rmse(estimate, true):
    return float(np.sqrt(np.mean((np.asarray(estimate) - true) ** 2)))


def chosen(*parts):
    """Run the parts named on the command line, or all."""
    for part in parts:
        if part.__name__ in sys.argv or not any(other.__name__ in sys.argv for other in parts):
            print(f"\n## {part.__name__}", flush=True)
            part()
