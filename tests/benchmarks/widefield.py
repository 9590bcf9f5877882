"""Wide-field deconvolution: ``widefield.py [PART ...]``, with the parts at the end of this file."""

import importlib
import itertools
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.io
import tifffile
import xarray as xr
from common import chosen, data_folder, measured, seconds
from scipy import linalg, ndimage, signal, sparse

import napari_firing_rates as fr
from napari_firing_rates.core.indicators import INDICATORS
from napari_firing_rates.simulate import widefield as simulated
from napari_firing_rates.widefield.methods import METHODS


def per_frame(gamma):
    return {"frame_rate": 1, "tau": -1 / np.log(gamma)}


def accuracy():
    """Figure 3 by eq. 23, on 500 traces of each simulation; figure 6 by eq. 26, on Clancy's."""
    rng = np.random.default_rng(0)
    for generate in (simulated.piecewise_constant, simulated.continuous):
        true, y = generate(500, rng)
        for method in METHODS:
            options = per_frame(simulated.GAMMA) | {"method": method}
            auto = fr.deconvolve_widefield(y, **options)
            rates = [auto.rate] + [
                fr.deconvolve_widefield(y, penalty=p, **options).rate for p in auto.candidate.values
            ]
            misses = [rate.values[1:] - true[1:] for rate in rates]
            automatic, *errors = (np.abs(miss - miss.mean(axis=0)).mean() for miss in misses)
            print(
                f"{generate.__name__:19}{method:17} best {min(errors):.3f}  auto/best "
                f"{automatic / min(errors):.2f}"
            )
    path = (
        data_folder() / "recordings" / "widefield-trials" / "Clancy_etal_fluorescence_example.mat"
    )
    for method in METHODS:
        result = fr.deconvolve_widefield(
            scipy.io.loadmat(path)["cal_data"], method=method, score="odd-even", **per_frame(0.97)
        )
        print(f"{'widefield-trials':19}{method:17} best {result.score.min().item():.5f}")


def from_data_folder(folder, module):
    sys.path.insert(0, str(data_folder() / folder))
    return importlib.import_module(module)


def correlation(estimate, true):
    """Over all pixels and frames, without the constant that each pixel is known up to."""
    estimate, true = ((values - values.mean(axis=0)).ravel() for values in (estimate, true))
    return np.corrcoef(estimate, true)[0, 1]


def painted_movie(seed, source_size, gamma, frames=2000):
    """Real parcels' activity with a wave and a source: raw frames, ΔF/F, brain, and distance."""
    rng = np.random.default_rng(seed)
    real = scipy.io.loadmat(data_folder() / "recordings" / "widefield-parcels" / "data_animal1.mat")
    parcels = ndimage.gaussian_filter1d(real["x"].T.astype(float), 1, axis=0)
    parcels = np.roll(0.02 * parcels / parcels.std(), -1000 * seed, axis=0)[:frames]
    paint = from_data_folder("painted", "paint")
    _, clean, brain = paint.wide_field(parcels, real["func_map"][::2, ::2].astype(int))

    y, x = np.indices(brain.shape)
    clean += 0.01 * np.sin(2 * np.pi * (np.arange(frames)[:, None, None] / 20 - x / 40)) * brain
    centre = rng.choice(np.argwhere(ndimage.binary_erosion(brain, iterations=9)))
    distance = np.hypot(y - centre[0], x - centre[1])
    calcium = signal.lfilter([1], [1, -gamma], rng.poisson(0.05, frames))
    calcium = ndimage.gaussian_filter1d(calcium, 1)
    clean += np.multiply.outer(source_size * calcium / calcium.std(), np.exp(-(distance**2) / 8))
    raw = rng.poisson(np.where(brain, 1000, 10) * (1 + clean)).astype(np.uint16)
    return raw, clean, brain, distance


def painted(source_sizes=(0.03, 0.02)):
    """From raw pixels with no mask: r with the true rate, overall and for a source of σ = 2."""
    tau = 0.82
    gamma = np.exp(-0.1 / tau)
    for source_size in source_sizes:
        scores = {None: [], "auto": []}
        for seed in range(3):
            raw, clean, brain, distance = painted_movie(seed, source_size, gamma)
            true = 10 * (clean[1:] - gamma * clean[:-1])[:, brain]
            centre = distance[brain] <= 2
            surround = (distance[brain] > 5) & (distance[brain] <= 8)
            contrast = centre / centre.sum() - surround / surround.sum()
            dff = fr.dff(raw, frame_rate=10)
            for pool, own in scores.items():
                rate = fr.deconvolve_widefield(dff, tau=tau, pool=pool).rate.values[1:, brain]
                slope, _ = np.polyfit(true @ contrast, rate @ contrast, 1)
                source = correlation(rate @ contrast, true @ contrast)
                own.append([correlation(rate, true), source, slope])
        for pool, own in scores.items():
            overall, source, slope = np.round(own, 3).T
            print(
                f"source SD {source_size}, pool={pool}: r {overall}; "
                f"source r {source}, slope {slope}"
            )


def trials(frames=1800, frame_rate=15):
    """One recording against its frames labelled as trials, and against those trials shuffled."""
    y, x = np.indices((10, 12))
    areas = [
        np.exp(-((y - down) ** 2 + (x - across) ** 2) / 30) for down, across in [(2, 3), (7, 9)]
    ]
    for noise, length, pool in itertools.product((0.002, 0.02), (30, 90), (None, "auto")):
        rng = np.random.default_rng(0)
        rates = signal.lfilter([0.001], [1, -0.9], rng.normal(size=(frames, 2)), axis=0)
        calcium = signal.lfilter([1], [1, -np.exp(-1 / frame_rate)], rates, axis=0)
        dff = np.tensordot(calcium, areas, 1) + rng.normal(0, noise, (frames, *y.shape))
        trial, place = np.divmod(np.arange(frames), length)
        order = np.argsort(rng.permutation(frames // length)[trial], kind="stable")
        labels = {"trial": ("time", trial)}
        whole, labelled, shuffled = (
            fr.deconvolve_widefield(
                xr.DataArray(values, coords, ("time", "y", "x")),
                frame_rate=frame_rate,
                tau=1,
                pool=pool,
            )
            for values, coords in [(dff, {}), (dff, labels), (dff[order], labels)]
        )
        inner = (place >= 10) & (place < length - 10)
        change = (labelled.rate - whole.rate)[inner].std() / whole.rate.std()
        before, after = (fr.variability_map(each).variability.mean() for each in (whole, labelled))
        print(
            f"noise {noise}, {length} frames a trial, pool={pool}: λ {whole.penalty:.3g}, "
            f"{labelled.penalty:.3g}, {shuffled.penalty:.3g}; rate {change:.1%}, "
            f"variability {after / before - 1:+.1%}"
        )


def summed_neurons(recordings, rng, frame_rate, neurons=100, seconds=60):
    """The mean ΔF/F of random minutes of real neurons, and their summed spikes in each frame."""
    edges = (np.arange(frame_rate * seconds + 1) - 0.5) / frame_rate
    dff = np.zeros(len(edges) - 1)
    spikes = np.zeros(len(edges) - 1)
    for i in rng.integers(len(recordings), size=neurons):
        own = recordings[i]
        own_edges = (np.arange(len(own["dff"]) + 1) - 0.5) / own["frame_rate"]
        start = rng.uniform(0.1, own_edges[-1] - seconds)
        area = np.append(0, np.cumsum(own["dff"])) / own["frame_rate"]
        dff += np.diff(np.interp(start + edges, own_edges, area)) * frame_rate / neurons
        spikes += np.histogram(own["spikes"], start + edges)[0]
    return dff, spikes


def spikes():
    """Each method's r with the summed spikes of real cortical neurons, in bins of 0.2 s."""
    recordings = {"GCaMP6f": [], "GCaMP6s": []}
    for row, own in from_data_folder("ground-truth", "protocol").neurons():
        if (
            row["indicator"] in recordings
            and row["group"] == "principal"
            and "-m-" in row["dataset"]
        ):
            recordings[row["indicator"]] += [
                each
                for each in own
                if each["frame_rate"] >= 29
                and len(each["dff"]) > 61 * each["frame_rate"]
                and np.isfinite(each["dff"]).all()
            ]
    rng = np.random.default_rng(0)
    table = {}
    for indicator, usable in recordings.items():
        print(f"{indicator}: {len(usable)} recordings")
        sums = [summed_neurons(usable, rng, 30) for _ in range(16)]
        clean, true = np.transpose(sums, (1, 2, 0))
        for noise in (0, 0.5):  # in SDs of the trace
            dff = clean + noise * clean.std() * rng.normal(size=clean.shape)
            variants = {method: {"method": method} for method in METHODS}
            variants["smooth, odd-even"] = {"score": "odd-even"}
            variants["smooth, a cell's τ"] = {"tau": INDICATORS[indicator].tau}
            rates = {
                name: fr.deconvolve_widefield(dff, frame_rate=30, indicator=indicator, **own).rate
                for name, own in variants.items()
            }
            for name, rate in (rates | {"ΔF/F itself": dff}).items():
                binned = [np.reshape(np.asarray(v), (-1, 6, 16)).sum(axis=1) for v in (rate, true)]
                table.setdefault(name, {})[indicator, noise] = correlation(*binned)
    print(pd.DataFrame(table).T.round(3))


def kernel():
    """Our linear filters against ten measured from wide-field GCaMP6s to spikes, at 35 Hz."""
    path = data_folder() / "recordings" / "widefield-kernel" / "gcamp6s_kernel.mat"
    kernels = scipy.io.loadmat(path, simplify_cells=True)["gcamp6s_kernel"]["regression"]
    kernels = np.array([own / np.abs(own).max() for own in kernels])
    mean = kernels.mean(axis=0)
    others = [np.corrcoef(own, kernels.sum(axis=0) - own)[0, 1] for own in kernels]
    print(f"each measured filter against the other nine: median r {np.median(others):.2f}")
    impulse = np.zeros(401)
    impulse[200] = 0.01
    reach = len(mean) // 2
    for method, penalties in [("smooth", [0.1, 1, 3, 10, 100]), ("first-difference", [1, 3, 5, 7])]:
        for penalty in penalties:
            options = {"indicator": "GCaMP6s", "method": method, "penalty": penalty}
            ours = fr.deconvolve_widefield(impulse, frame_rate=35, **options).rate.values
            by_lag = {
                lag: np.corrcoef(ours[200 - reach + lag : 201 + reach + lag], mean)[0, 1]
                for lag in range(-5, 6)
            }
            lag = max(by_lag, key=by_lag.get)
            print(
                f"{method:17}{penalty:<5} r {by_lag[lag]:.2f} with ours {lag / 35 * 1000:.0f} ms "
                f"later; {by_lag[0]:.2f} with no shift"
            )


def second_differences(frames, gamma):
    return sparse.diags_array([gamma, -1 - gamma, 1], offsets=[0, 1, 2], shape=(frames - 2, frames))


def processor_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def speed():
    """The public call on 2,000 × 256 × 256, against LAPACK's banded solve and against a copy."""
    y = 0.01 * np.random.default_rng(0).standard_normal((2000, 256, 256), np.float32)
    k = second_differences(2000, 0.97)
    matrix = sparse.eye_array(2000) + 10 * k.T @ k
    bands = np.array([np.pad(matrix.diagonal(i), (i, 0)) for i in (2, 1, 0)], np.float32)
    factor = (linalg.cholesky_banded(bands), False)

    def ours():
        fr.deconvolve_widefield(y, penalty=10, **per_frame(0.97))

    def lapack():
        linalg.cho_solve_banded(factor, y.reshape(2000, -1), check_finite=False)

    for clock, timer in [
        ("wall clock", lambda call: seconds(call, 6 if call is not lapack else 2)),
        ("processor", processor_seconds),
    ]:
        own, banded, copy = map(timer, (ours, lapack, y.copy))
        print(
            f"smooth, {clock}: {own:.3f} s; {banded / own:.1f} × as fast as cho_solve_banded; "
            f"{own / copy:.2f} × the time of a copy"
        )


def speed_binned():
    """The binned method against a general solver."""
    rng = np.random.default_rng(0)
    options = per_frame(0.97)
    for frames, pixels in [(2000, 4096), (30_000, 256)]:
        y = 0.003 * rng.normal(size=(frames, pixels)).cumsum(axis=0) + rng.normal(
            0, 0.01, (frames, pixels)
        )

        def general(y=y):
            x = cp.Variable(len(y))
            cp.Problem(
                cp.Minimize(
                    cp.sum_squares(y[:, 0] - x)
                    + 0.1 * cp.norm1(second_differences(len(y), 0.97) @ x)
                )
            ).solve(cp.CLARABEL)

        ours = seconds(
            lambda y=y: fr.deconvolve_widefield(y, method="binned", penalty=0.1, **options)
        )
        print(
            f"binned, {frames} frames: {y.size / ours / 1e6:.1f} M samples/s; "
            f"{seconds(general) * pixels / ours:.0f} × as fast as cvxpy with Clarabel"
        )


def write_movie(path, frames, kind):
    """256 × 256 frames of noise; for "signal", with 30 patches of slow activity under it."""
    rng = np.random.default_rng(0)
    patches = ndimage.gaussian_filter(rng.standard_normal((30, 256, 256), np.float32), (0, 12, 12))
    patches /= patches.std()
    size = 4 if kind == "signal" else 0
    activity = signal.lfilter([size], [1, -0.97], rng.normal(size=(frames, 30)), axis=0)

    def page(levels):
        noise = 100 * rng.standard_normal((256, 256), np.float32)
        return (10_000 + noise + np.tensordot(levels, patches, 1)).astype(np.uint16)

    pages = map(page, activity.astype(np.float32))
    tifffile.imwrite(path, pages, shape=(frames, 256, 256), dtype=np.uint16, bigtiff=True)


def run_command(movie, *options):
    """Time the command from a TIFF to a store, and print that with its peak memory."""
    out = movie.with_suffix(".zarr")
    command = ["-c", "from napari_firing_rates.cli import main; main()", "widefield", movie]
    before = os.times()
    wall, memory = measured(
        *command, "--out", out, "--frame-rate", 30, "--indicator", "GCaMP6s", *options
    )
    after = os.times()
    busy = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    penalty = fr.load(out).penalty
    shutil.rmtree(out)
    print(
        f"{movie.stem:14}{' '.join(options):16}{wall:6.1f} s, {busy:6.1f} s of processor, "
        f"{memory:.2f} GiB, λ = {penalty:.3g}",
        flush=True,
    )


def run_commands(frames, kinds=("signal", "noise"), variants=((), ("--pool", "auto"))):
    with tempfile.TemporaryDirectory() as folder:
        for kind in kinds:
            movie = Path(folder) / f"{kind} {frames}.tif"
            write_movie(movie, frames, kind)
            for options in variants:
                run_command(movie, *options)
            movie.unlink()


def scale():
    """A TIFF of 0.4 GB. Run it twice after an update: the first run compiles."""
    run_commands(3000)


def scale_signal():
    """Ten times the frames: 4 GB. This and the next need 13 GB of disk."""
    run_commands(30_000, ["signal"])


def scale_noise():
    run_commands(30_000, ["noise"])


def scale_binned():
    """The same with the binned method. It needs 22 GB of disk."""
    run_commands(30_000, ["signal"], [("--method", "binned")])


if __name__ == "__main__":
    accuracies = [accuracy, painted, trials, spikes, kernel]
    chosen(*accuracies, speed, speed_binned, scale, scale_signal, scale_noise, scale_binned)
