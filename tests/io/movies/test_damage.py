"""A cut or altered file gives a result, a warning or `InputError`, and nothing else."""

import contextlib
import warnings
from functools import partial

import microscope_files as files
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import numbered
from hypothesis import given
from hypothesis import strategies as st

import napari_firing_rates as fr
from napari_firing_rates.io.signals.behaviour import read_behaviour
from napari_firing_rates.io.signals.triggers import read_triggers
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.workflow.settings import Settings


def movie(path):
    opened = fr.read_movie(path)
    return opened[:20].values if opened[0].size < 10**6 else opened


def tiff(**options):
    def make(folder):
        tifffile.imwrite(folder / "a.tif", numbered(12).reshape(6, 2, 6, 5), **options)
        return folder / "a.tif"

    return make


def text(content):
    return lambda folder: ((folder / "a.csv").write_text(content), folder / "a.csv")[1]


def imagej(name):
    def make(folder):
        mask = np.ones((5, 5), bool)
        mask[2, 2] = name == "plain.roi"
        fr.write_rois(mask, folder / name)
        return folder / name

    return make


def suite2p(name):
    def make(folder):
        np.save(
            folder / "stat.npy",
            np.array([{"ypix": np.arange(3), "xpix": np.arange(3), "radius": np.float32(2)}] * 2),
            allow_pickle=True,
        )
        np.save(folder / "ops.npy", {"Ly": 8, "Lx": 8, "fs": 30.0}, allow_pickle=True)
        for array in ("F", "Fneu", "iscell"):
            np.save(folder / array, np.ones((2, 12)))
        return folder / name

    return make


def mat(folder):
    cell = {"fluo_time": np.arange(50) / 10, "fluo_mean": np.ones(50), "events_AP": [1e4, 2e4]}
    scipy.io.savemat(
        folder / "a.mat", {"CAttached": cell, "F": np.ones((12, 2))}, do_compression=True
    )
    return folder / "a.mat"


def npz(folder):
    np.savez(folder / "a.npz", frame_rate=[10.0], dff_0=np.ones(50), spikes_0=[1.0])
    return folder / "a.npz"


def settings(folder):
    Settings("spikes").write(folder / "a.json", overwrite=False)
    return folder / "a.json"


def lines(folder):
    rows = [f"{i},{5 * (i % 10 > 6)},{i % 2}\n" for i in range(40)]
    return text("time_ms,v,frame clock\n" + "".join(rows))(folder)


rois = partial(fr.read_rois, shape=(8, 8))
CASES = {
    "plain": (tiff(), movie),
    "compressed": (tiff(compression="lzw", bigtiff=True), movie),
    "imagej": (tiff(imagej=True, metadata={"axes": "TCYX", "finterval": 0.1}), movie),
    "ome": (tiff(ome=True, metadata={"axes": "TCYX", "TimeIncrement": 0.1}), movie),
    "scanimage": (lambda f: files.scanimage(f / "a.tif", range(8), files.VOLUMES, 2), movie),
    "micromanager": (lambda f: files.micromanager(f / "a.tif", range(4)), movie),
    "bruker": (lambda f: files.bruker(f, 2, planes=2) / "T-1.xml", movie),
    "thorimage": (lambda f: files.thorimage_raw(f) / "Experiment.xml", movie),
    "companion": (lambda f: files.ome_set(f, 3) / "set.companion.ome", movie),
    "roi": (imagej("plain.roi"), rois),
    "composite": (imagej("holed.roi"), rois),
    "zip": (imagej("a.zip"), rois),
    "stat": (suite2p("stat.npy"), lambda path: fr.read_traces(path.parent)),
    "ops": (suite2p("ops.npy"), lambda path: fr.read_traces(path.parent)),
    "npy": (suite2p("Fneu.npy"), fr.read_traces),
    "mat traces": (mat, fr.read_traces),
    "mat truth": (mat, read_ground_truth),
    "npz truth": (npz, read_ground_truth),
    "events": (text("onset;duration;v\n0,5;1;up\n2;1;down\n4;1;up\n"), fr.read_stimulus),
    "per frame": (text("v\n1\n\n2\n3\n"), partial(fr.read_stimulus, frames=4, bins=2)),
    "traces": (text("trial,time,a\n1,0,1\n1,0.5,2\n2,0,1\n2,0.5,7\n"), fr.read_traces),
    "table truth": (
        text("time,a,spike_times\n" + "".join(f"{i / 8},{i % 3},{i / 16}\n" for i in range(45))),
        read_ground_truth,
    ),
    "workbook": (lambda f: files.workbook(f / "a.xlsx", a=[["onset"], [1]]), fr.read_stimulus),
    "mat 7.3": (lambda f: files.matlab_73(f / "a.mat", {"Y": numbered(6)}), movie),
    "triggers": (lines, partial(read_triggers, channel="v")),
    "behaviour": (lines, partial(read_behaviour, column="v")),
    "settings": (settings, Settings.load),
}
EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**6), st.sampled_from(b'\0\xff\x7f\n ,;"-019e') | st.integers(0, 255)
    ),
    max_size=4,
)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "read"), CASES.values(), ids=CASES)
def test_damaged_files(tmp_path, make, read):
    path = make(tmp_path)
    whole = path.read_bytes()
    assert read(path) is not None

    @given(EDITS, st.none() | st.integers(0, len(whole)))
    def check(edits, length):
        damaged = bytearray(whole)
        for place, value in edits:
            damaged[place % len(whole)] = value
        path.write_bytes(damaged[:length])
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(fr.InputError):
            assert read(path) is not None

    check()
