"""What the search for artefacts finds, what it takes from clean recordings, and what it costs.

python tests/benchmarks/artefacts.py [MODEL.npz] [PART ...]

The parts are counts, clean, responses, steps, files, cost and memory. `counts` uses the second
fourth of the neurons, which the model must not have been trained on.
"""

import importlib
import itertools
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.io
import tifffile
from common import MODELS, chosen, data_folder
from scipy import signal
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.core.chunked import blocks
from napari_firing_rates.prepare.baseline.restarts import stepping

sys.path[:0] = [str(data_folder() / "painted"), str(data_folder() / "ground-truth")]
paint = importlib.import_module("paint")
protocol = importlib.import_module("protocol")

MODEL = MODELS[0]
HELD_OUT = slice(1, None, 4)  # as the rebuild holds them out
RATE = paint.RATE
REST = 200  # counts
FRAME = np.arange(RATE * paint.SECONDS)
RECORDINGS = data_folder() / "recordings"


def real_neurons(among=slice(None)):
    """Two minutes of ΔF/F from each GCaMP neuron that has them, as (time, neuron)."""
    excerpts = [
        next(paint.excerpts(recordings), None)
        for row, recordings in list(protocol.neurons())[among]
        if "GCaMP" in row["indicator"]
    ]
    return np.transpose([excerpt[0] for excerpt in excerpts if excerpt is not None])


def side_by_side(neurons, count, noise, rng):
    """Raw traces of some of the neurons, with noise added as a share of the resting level."""
    dff = neurons[:, rng.choice(neurons.shape[1], count, replace=False)]
    return REST * (1 + dff + rng.normal(0, noise, dff.shape))


def spoilt(raw, rng):
    """Each kind of artefact: its name, and the traces with it."""

    def dark(frames, level):
        return np.where(frames[:, None], rng.normal(level, 2, raw.shape), raw)

    yield "Shutter closed for 6 s", dark((FRAME >= 800) & (FRAME < 890), 100)
    yield "Laser 3 s late", dark(FRAME < 45, 0)
    fading_in = np.clip((FRAME[:, None] - 60) / 30, 0, 1)
    yield "Laser fading in over 2 s", raw * fading_in + rng.normal(0, 2, raw.shape)
    yield "Dark last 3 s", dark(FRAME[::-1] < 45, 100)
    yield "Gated for 2 frames a second", dark(FRAME % 15 < 2, 10)
    yield "Flashes of 200%", raw + 400 * np.isin(FRAME % 150, (75, 76))[:, None]
    yield "Flashes of 50%", raw + 100 * (FRAME % 100 == 50)[:, None]
    screen = np.isin(FRAME % 150, range(75, 105))[:, None]
    yield "Screen light of 25%", raw + 50 * screen
    yield "Screen light of 10%", raw + 20 * screen
    yield "Undeclared join, +50%", raw * np.where(FRAME < 850, 1, 1.5)[:, None]
    yield "Undeclared join, −25%", raw * np.where(FRAME < 850, 1, 0.75)[:, None]


def counts(draws=20):
    """Spikes in the remaining frames, against the same frames of the clean traces."""
    neurons = real_neurons(HELD_OUT)
    rng = np.random.default_rng(1)
    print(f"{neurons.shape[1]} neurons. In {draws} draws, the median size of the count's change,")
    print("the largest change, and the number of changes over 15%:\n")
    fields = {"12 cells": (12, 0), "12, with 10% noise": (12, 0.1), "4 cells": (4, 0), "1": (1, 0)}
    changes = {}

    def rates(raw, **options):
        return fr.infer_spikes(fr.dff(raw, frame_rate=RATE, **options), model=MODEL).rate.values

    for field, (count, noise) in fields.items():
        for _ in range(draws):
            raw = side_by_side(neurons, count, noise, rng)
            clean = rates(raw, find_artefacts=False)
            for kind, traces in spoilt(raw, rng):
                rate = rates(traces)
                known = np.isfinite(rate)
                change = rate[known].sum() / clean[known].sum() - 1
                changes.setdefault(kind, {}).setdefault(field, []).append(change)

    def described(values):
        sizes = np.abs(values)
        return f"{np.median(sizes):.0%}; {max(values, key=abs):+.0%}; {np.sum(sizes > 0.15)}"

    print("| Artefact |", " | ".join(fields), "|")
    for kind, row in changes.items():
        print(f"| {kind} |", " | ".join(map(described, row.values())), "|")


def clean_recordings():
    """Each real movie and set of raw traces, with its frame rate; ΔF/F as F/F₀."""
    movies = {"mouse-running": 7, "cells-moving": 30, "cells-labelled/movie.tif": 7}
    movies |= {"cells-dense": 7, "cells-trials": 1, "scanimage-3.8": 8.138, "zebrafish-volumes": 1}
    for name, frame_rate in movies.items():
        movie = fr.read_movie(RECORDINGS / name)
        yield name, movie.compute(), frame_rate
        yield f"{name}, lazy", movie, frame_rate
    moving = fr.correct_motion(fr.read_movie(RECORDINGS / "cells-moving"))
    yield "cells-moving, registered", moving.compute(), 30
    labelled = RECORDINGS / "cells-labelled"
    masks = fr.read_rois(labelled / "masks.tif")
    yield "cells-labelled, ROIs", fr.extract_traces(fr.read_movie(labelled / "movie.tif"), masks), 7
    yield "busy-cell", fr.read_traces(labelled / "busy-cell.csv"), 7
    yield "suite2p-clean", fr.read_traces(RECORDINGS / "suite2p-clean"), None
    yield "suite2p-dirty", fr.read_traces(RECORDINGS / "suite2p-dirty"), 30

    def variable(pattern, name):
        return scipy.io.loadmat(next(RECORDINGS.glob(pattern)))[name].astype(float)

    yield "retina-bars", variable("retina-bars/*.mat", "roi_sums"), 7.8125
    yield "zebrafish-tuning", 1 + np.loadtxt(RECORDINGS / "zebrafish-tuning/zf1.ca2").T, 2.1646
    for arena in ("Linear_track", "Open_field"):
        yield arena, 1 + variable(f"place-cell/{arena}_data/ca_trace.mat", "ca_trace"), 30
    yield "widefield-trials", 1 + variable("widefield-trials/*.mat", "cal_data"), 40
    yield "widefield-pixel", 1 + fr.read_traces(next(RECORDINGS.glob("widefield-pixel/ex*"))), 15
    parcels = variable("widefield-parcels/data_animal1.mat", "x").T
    yield "widefield-parcels", 1 + parcels, 10
    labels = variable("widefield-parcels/data_animal1.mat", "func_map")[::4, ::4].astype(int)
    painted, _, _ = paint.wide_field(0.02 * parcels / parcels.std(), labels)
    yield "widefield-parcels, painted", painted, 10
    yield "widefield-parcels, painted, lazy", da.from_array(painted, (200, -1, -1)), 10


def clean():
    """The frames that recordings without known artefacts lose."""
    print("| Recording | Frames | Left out | Jumps |")
    for name, raw, frame_rate in clean_recordings():
        reasons = fr.dff(raw, frame_rate=frame_rate).artefact.values
        lost = f"{np.sum(reasons > 0)} ({np.mean(reasons > 0):.2%})"
        print(f"| {name} | {len(reasons)} | {lost} | {np.sum(reasons < 0)} |")
    alone = [
        fr.dff(REST * (1 + imaged["dff"]), frame_rate=imaged["frame_rate"]).artefact.values > 0
        for imaged in (protocol.as_imaged(recordings[0]) for _, recordings in protocol.neurons())
    ]
    over = sum(lost.mean() > 0.002 for lost in alone)
    print(f"\n{len(alone)} ground-truth neurons, each alone: {np.hstack(alone).mean():.2%} of the")
    print(f"frames; {over} lose over 0.2%, and the worst {max(map(np.mean, alone)):.1%}.")


def responses(draws=20):
    """How often a response that all of 12 real neurons share is taken for an artefact."""
    neurons = real_neurons()
    rng = np.random.default_rng(2)
    print(f"Draws of {2 * draws} that lose over 1% of their frames:\n")
    print("| Decay (s) | Bursts of 100% | 2 s of 30% | 2 s of 12% |")
    for tau in (0.1, 0.15, 0.25, 0.5):
        row = []
        for frames, size in ((1, 1.0), (30, 0.3), (30, 0.12)):
            drive = np.isin(FRAME % 150, range(70, 70 + frames))
            response = signal.lfilter([1], [1, -np.exp(-1 / (RATE * tau))], drive)[:, None]
            response *= REST * size / response.max()
            fields = [side_by_side(neurons, 12, noise, rng) for noise in [0, 0.1] * draws]
            lost = [(fr.dff(raw + response, frame_rate=RATE).artefact > 0).mean() for raw in fields]
            row.append(str(np.sum(np.array(lost) > 0.01)))
        print(f"| {tau} |", " | ".join(row), "|")


def steps(draws=20):
    """The share of the seams between trials of 10 s at which the baseline starts afresh."""
    neurons = real_neurons()
    rng = np.random.default_rng(3)
    gains = (1, 1.05, 1.1, 1.25)
    seams = FRAME[:: 10 * RATE][1:]
    print("| Cells | Trials |", " | ".join(f"Step of {gain - 1:.0%}" for gain in gains), "|")
    for count, order in itertools.product((1, 4, 12, 40), ("in order", "shuffled")):
        found = {gain: [] for gain in gains}
        for gain, _ in itertools.product(gains, range(draws)):
            trials = side_by_side(neurons, count, 0.05, rng).reshape(len(seams) + 1, -1, count)
            if order == "shuffled":
                trials = rng.permutation(trials)
            trials[1::2] *= gain
            found[gain].append(len(stepping(np.vstack(trials), seams, RATE)) / len(seams))
        print(f"| {count} | {order} |", " | ".join(f"{np.mean(found[g]):.0%}" for g in gains), "|")


def files():
    """`firing-rates spikes` on a real movie, saved as one file and as a file for each trial."""
    labelled = RECORDINGS / "cells-labelled"
    movie = tifffile.imread(labelled / "movie.tif")
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, 3, 10, 30):
            Path(folder, str(count)).mkdir()
            for i, part in enumerate(np.split(movie, count)):
                tifffile.imwrite(Path(folder, str(count), f"trial{i}.tif"), part)
        ways = {"found cells": [], "labelled cells": ["--rois", str(labelled / "masks.tif")]}
        ways["labelled cells, neuropil removed"] = [*ways["labelled cells"], "--neuropil", "auto"]
        out = str(Path(folder, "rates.zarr"))
        for name, flags in ways.items():
            rates = {}
            for count in (1, 3, 10, 30):
                words = ["spikes", str(Path(folder, str(count))), "--frame-rate", "7", *flags]
                outcome = CliRunner().invoke(app, [*words, "--out", out, "--overwrite"])
                assert outcome.exit_code == 0, outcome.output
                result = fr.load(out)
                assert count == 1 or len(np.unique(result["trial"])) == count
                rates[count] = result.rate.mean("time").values
                changes = np.abs(rates[count] / rates[1] - 1)
                print(
                    f"{name}, {count} files: {np.sum(changes <= 0.15)} of {len(changes)} within "
                    f"15%; median change {np.median(changes):.1%}, largest {changes.max():.1%}"
                )


class Generated:
    """Frames that cost nothing to read, which is the worst case for the search's share."""

    block = np.random.default_rng(0).poisson(1000, (256, 128, 128)).astype(np.uint16)

    def __init__(self, frames):
        self.shape = (frames, *self.block.shape[1:])
        self.dtype = self.block.dtype

    def __getitem__(self, key):
        return self.block[: len(range(*key[0].indices(self.shape[0])))].copy()


def generated_movie(frames):
    """A lazy movie of so many frames."""
    return blocks.lazy(Generated(frames))


def widefield_run(movie, find_artefacts):
    """From raw frames to a saved result."""
    dff = fr.dff(movie, frame_rate=30, find_artefacts=find_artefacts)
    with tempfile.TemporaryDirectory() as folder:
        result = fr.deconvolve_widefield(dff, tau=1, penalty=100)
        fr.save(result, Path(folder, "rates.zarr"))


def cost():
    """Processor time with the search, as a share of that without."""
    neurons = real_neurons()
    rng = np.random.default_rng(0)

    def spikes(raw):
        return lambda on: fr.infer_spikes(fr.dff(raw, frame_rate=RATE, find_artefacts=on))

    few = side_by_side(neurons, 6, 0.05, rng)
    many = np.vstack([side_by_side(neurons, 32, 0.05, rng)] * 2)
    in_memory = generated_movie(4096).compute()
    runs = {
        "Spikes of 6 cells, 2 minutes": spikes(few),
        "Spikes of 32 cells, 4 minutes": spikes(many),
        "Wide-field, lazy, saved": lambda on: widefield_run(generated_movie(4096), on),
        "Wide-field, in memory": lambda on: fr.deconvolve_widefield(
            fr.dff(in_memory, frame_rate=30, find_artefacts=on), tau=1, penalty=100
        ),
    }
    for name, run in runs.items():
        seconds = {False: [], True: []}
        for on in [False, True] * 5:
            start = time.process_time()
            with dask.config.set(num_workers=1):
                run(on)
            seconds[on].append(time.process_time() - start)
        without = min(seconds[False])
        print(f"{name}: {without:.2f} s, {min(seconds[True]) / without - 1:+.0%}")


def memory():
    """The peak of the pass that finds the baseline of a lazy movie, with and without the search."""
    fr.dff(generated_movie(512), frame_rate=30)  # compiles
    for frames in (8192, 32768, 131072):
        peaks = []
        for on in (False, True):
            tracemalloc.start()
            with dask.config.set(num_workers=2):
                fr.dff(generated_movie(frames), frame_rate=30, find_artefacts=on)
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
        print(f"{frames} frames: {peaks[0]:.0f} MiB without, {peaks[1]:.0f} MiB with")


if __name__ == "__main__":
    chosen(counts, clean, responses, steps, files, cost, memory)
