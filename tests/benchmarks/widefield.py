"""Wide-field deconvolution: ``widefield.py [accuracy] [speed] [scale] [scale_binned]``."""

import shutil
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.io
import tifffile
from common import chosen, data_folder, measured, seconds
from scipy import linalg, sparse

import napari_firing_rates as fr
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


def second_differences(frames, gamma):
    return sparse.diags_array([gamma, -1 - gamma, 1], offsets=[0, 1, 2], shape=(frames - 2, frames))


def speed():
    rng, options = np.random.default_rng(0), per_frame(0.97)
    y = rng.standard_normal((2000, 256, 256), np.float32)
    k = second_differences(2000, 0.97)
    matrix = sparse.eye_array(2000) + 10 * k.T @ k
    bands = np.array([np.pad(matrix.diagonal(i), (i, 0)) for i in (2, 1, 0)], np.float32)
    factor = linalg.cholesky_banded(bands)
    ours = seconds(lambda: fr.deconvolve_widefield(y, penalty=10, **options), 6)
    banded = seconds(
        lambda: linalg.cho_solve_banded((factor, False), y.reshape(2000, -1), check_finite=False), 2
    )
    print(
        f"smooth: {ours:.3f} s; {banded / ours:.1f} × as fast as cho_solve_banded; "
        f"{ours / seconds(y.copy, 6):.2f} × the time of copy"
    )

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


def write_movie(path, frames):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 100, (101, 256, 256)).astype(np.float32)
    activity = 10_000 + 30 * np.convolve(rng.normal(size=frames), 0.97 ** np.arange(200))[:frames]
    pages = ((noise[rng.integers(101)] + np.float32(level)).astype(np.uint16) for level in activity)
    tifffile.imwrite(path, pages, shape=(frames, 256, 256), dtype=np.uint16, bigtiff=True)


# Reads the movie once, and writes as many bytes as its float32 result has, in files of 8 MiB.
ONLY_INPUT_AND_OUTPUT = """
import pathlib, sys
target = pathlib.Path(sys.argv[2]); target.mkdir()
with open(sys.argv[1], "rb") as movie:
    for i, block in enumerate(iter(lambda: movie.read(2**23), b"")):
        for half in "ab":
            (target / f"{i}{half}").write_bytes(block)
"""


def run_command(folder, frames, *options):
    if not (movie := folder / f"{frames}.tif").exists():
        write_movie(movie, frames)
    command = [
        "-c",
        "from napari_firing_rates.cli import main; main()",
        "widefield",
        movie,
        "--out",
        folder / "a.zarr",
    ]
    outcome = measured(*command, "--frame-rate", 30, "--indicator", "GCaMP6s", *options)
    shutil.rmtree(folder / "a.zarr")
    print(
        f"{frames} frames {' '.join(options)}: {outcome[0]:.1f} s, {outcome[1]:.2f} GiB", flush=True
    )
    return outcome[0]


def scale():
    """The command, from a TIFF of 256 × 256 frames to a store. It needs 12 GB of disk."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _, short, long = (
            run_command(folder, frames) for frames in (300, 3000, 30_000)
        )  # the first compiles
        floor = measured("-c", ONLY_INPUT_AND_OUTPUT, folder / "30000.tif", folder / "bytes")[0]
        print(
            f"{long / short:.1f} × the time of a tenth; {long / floor:.1f} × reading and writing "
            f"alone ({floor:.1f} s)"
        )


def scale_binned():
    """The same with the binned method. It needs 22 GB of disk."""
    with tempfile.TemporaryDirectory() as name:
        run_command(Path(name), 30_000, "--method", "binned")


if __name__ == "__main__":
    chosen(accuracy, speed, scale, scale_binned)
