"""Movies and traces in HDF5, NWB, MATLAB and NumPy files."""

import itertools
import pickle
from datetime import UTC, datetime

import dask.array as da
import h5py
import microscope_files as files
import numpy as np
import pytest
import scipy.io
from helpers import indices, numbered

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.io.containers.stored import Hdf5Array
from napari_firing_rates.io.contents import holds

MOVIE = np.random.default_rng(0).integers(0, 4000, (12, 9, 7), np.uint16)
TRACES = np.random.default_rng(1).normal(size=(30, 3))


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name.replace("__", "/")] = array
    return path


def matlab_7(path, variables):
    scipy.io.savemat(path, variables)
    return path


def npy(path, array):
    np.save(path, array)
    return path


MOVIES = {
    "HDF5": lambda folder: hdf5(folder / "a.h5", session__data=MOVIE.astype(">u2"), mean=MOVIE[0]),
    "7.3": lambda folder: files.matlab_73(
        folder / "a.mat", {"Y": MOVIE.transpose(1, 2, 0), "n": "x"}
    ),
    "7": lambda folder: matlab_7(folder / "a.mat", {"s": {"Y": MOVIE.transpose(1, 2, 0)}}),
    "NumPy": lambda folder: npy(folder / "a.npy", MOVIE),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", MOVIES.values(), ids=MOVIES)
def test_any_slice_is_that_of_the_array(tmp_path, make):
    path = make(tmp_path)
    movie = pickle.loads(pickle.dumps(fr.read_movie(path).data))  # as for a cluster
    assert holds(path) == "movie" and isinstance(movie, da.Array)
    cuts = np.s_[:, 3, 5:1:-2, 1::3]
    for key in itertools.product(np.s_[:, 2, ::-5], cuts, cuts):
        np.testing.assert_array_equal(movie[key].compute(), MOVIE[key], err_msg=str(key))


def test_a_huge_movie_is_read_only_where_it_is_shown(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (200_000, 256, 256), "u2", chunks=(1, 256, 256))[-1] = 7
    sizes = []
    read = Hdf5Array.__getitem__
    monkeypatch.setattr(
        Hdf5Array, "__getitem__", lambda *a: sizes.append(read(*a).size) or read(*a)
    )
    assert fr.read_movie(tmp_path / "a.h5")[-1].values.min() == 7
    assert sum(sizes) < 20 * 256 * 256


def test_several_movies_are_named(tmp_path):
    path = hdf5(tmp_path / "a.h5", raw__green=MOVIE, raw__red=MOVIE + 1, traces=TRACES)
    with pytest.raises(fr.InputError, match=r"raw/green \(12, 9, 7\), raw/red .*variable="):
        fr.read_movie(path)
    for name in ("red", "/raw/red"):
        np.testing.assert_array_equal(fr.read_movie(path, variable=name), MOVIE + 1)
    assert holds(path, "traces") == "traces"
    np.testing.assert_array_equal(fr.read_traces(path), TRACES)


def test_planes_channels_and_files(tmp_path):
    volumes = numbered(72).reshape(12, 3, 2, 6, 5)
    expected = np.arange(72).reshape(12, 3, 2).tolist()
    paths = [
        hdf5(tmp_path / "a.h5", data=volumes),
        hdf5(tmp_path / "b.h5", data=np.moveaxis(volumes, 2, -1)),
        files.matlab_73(tmp_path / "c.mat", {"Y": volumes.transpose(3, 4, 2, 1, 0)}),
    ]
    for path in paths:
        assert indices(fr.read_movie(path)) == expected
    assert indices(fr.read_movie(paths)) == 3 * expected
    flat = hdf5(tmp_path / "d.h5", data=numbered(72))
    assert indices(fr.read_movie(flat, planes=3, channels=2)) == expected


def test_time_at_the_other_end_is_doubted(tmp_path):
    path = hdf5(tmp_path / "a.h5", data=numbered(40).transpose(1, 2, 0))
    with pytest.warns(InputWarning, match="time_axis"):
        fr.read_movie(path)
    assert indices(fr.read_movie(path, time_axis=2)) == list(range(40))


def test_frames_that_were_never_written_are_not_zeros(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (100, 9, 7), "u2", chunks=(1, 9, 7))[:12] = MOVIE
    with pytest.warns(InputWarning, match="promises 100 frames but holds at most 12"):
        np.testing.assert_array_equal(fr.read_movie(tmp_path / "a.h5"), MOVIE)


@pytest.mark.parametrize(
    ("shape", "read"),
    [
        ((10**9, 8, 8), fr.read_movie),
        ((5, 10**5, 10**5), fr.read_movie),
        ((10**6, 10**5), fr.read_traces),
    ],
)
def test_sizes_past_the_limits_are_refused(tmp_path, shape, read):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "u2", chunks=True)
    with pytest.raises(fr.InputError, match="limit"):
        read(tmp_path / "a.h5", time_axis=0)


def test_other_files_are_never_followed(tmp_path):
    hdf5(tmp_path / "other.h5", data=MOVIE)
    path = hdf5(tmp_path / "a.h5", data=h5py.ExternalLink("other.h5", "data"))
    with pytest.raises(fr.InputError, match="no array of numbers"):
        fr.read_movie(path)


@pytest.mark.parametrize("save", [matlab_7, files.matlab_73])
def test_traces_in_a_struct(tmp_path, save):
    results = {"C_raw": TRACES.T, "C": 2 * TRACES.T, "options": {"Fs": 7.5}, "name": "mouse"}
    path = save(tmp_path / "a.mat", {"results": results})
    with pytest.raises(fr.InputError, match=r"results\.C_raw \(3, 30\)"):
        fr.read_traces(path)
    for name in ("results.C_raw", "C_raw"):
        traces = fr.read_traces(path, variable=name)
        np.testing.assert_array_equal(traces, TRACES)
    assert traces.frame_rate == 7.5 and holds(path) == "traces"


def test_traces_in_a_cell_array(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [TRACES, TRACES + 1]
    path = matlab_7(tmp_path / "a.mat", {"days": cells})
    np.testing.assert_array_equal(fr.read_traces(path, variable="days{2}"), TRACES + 1)


def test_times_from_an_array_or_another_file(tmp_path):
    time = np.arange(30) / 4
    assert fr.read_traces(matlab_7(tmp_path / "a.mat", {"F": TRACES, "t": time})).frame_rate == 4
    path = matlab_7(tmp_path / "b.mat", {"F": TRACES, "t": time + 300})
    assert "time" not in fr.read_traces(path).coords
    np.testing.assert_array_equal(fr.read_traces(path, times="t")["time"], time + 300)
    np.save(tmp_path / "stamps.npy", 250 * np.arange(30))
    with pytest.raises(fr.InputError, match="time_unit"):
        fr.read_traces(path, times="stamps.npy")
    traces = fr.read_traces(path, times="stamps.npy", time_unit="ms")
    np.testing.assert_array_equal(traces["time"], time)
    np.save(tmp_path / "stamps.npy", time[1:])
    with pytest.raises(fr.InputError, match=r"\(29,\), but there are 30"):
        fr.read_traces(path, times="stamps.npy")


@pytest.fixture(scope="module")
def nwb(tmp_path_factory):
    """A file that pynwb wrote, with a movie, two kinds of traces and the running speed."""
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a session", "1", datetime(2024, 1, 1, tzinfo=UTC))
    plane = file.create_imaging_plane(
        name="plane",
        optical_channel=pynwb.ophys.OpticalChannel("green", "green", 510.0),
        description="a plane",
        device=file.create_device("microscope"),
        excitation_lambda=920.0,
        indicator="GCaMP6f",
        location="V1",
        grid_spacing=[2e-6, 3e-6],
    )
    file.add_acquisition(
        pynwb.ophys.TwoPhotonSeries(
            name="movie",
            data=MOVIE.transpose(0, 2, 1),
            imaging_plane=plane,
            unit="n.a.",
            starting_time=5.0,
            rate=10.0,
            conversion=0.5,
        )
    )
    file.add_acquisition(
        pynwb.TimeSeries(name="speed", data=np.arange(900.0), unit="cm/s", rate=100.0)
    )
    module = file.create_processing_module("ophys", "traces")
    module.add(pynwb.ophys.ImageSegmentation())
    table = module["ImageSegmentation"].create_plane_segmentation("ROIs", plane, "masks")
    for roi in (10, 11, 12, 13):
        table.add_roi(id=roi, pixel_mask=[(0, 0, 1.0)])
    stamps = 2 + np.arange(30) / 4
    for container, values in [
        (pynwb.ophys.Fluorescence(), TRACES + 9),
        (pynwb.ophys.DfOverF(), TRACES),
    ]:
        module.add(container)
        rois = table.create_roi_table_region("three", region=[3, 0, 1])
        stamps = container.create_roi_response_series(  # the second links to the first's times
            name="series", data=values, rois=rois, unit="n.a.", timestamps=stamps
        )
    path = tmp_path_factory.mktemp("nwb") / "a.nwb"
    with pynwb.NWBHDF5IO(path, "w") as target:
        target.write(file)
    return path


@pytest.mark.slow
def test_nwb_movie(nwb):
    movie = fr.read_movie(nwb)
    np.testing.assert_array_equal(movie, MOVIE / 2)
    np.testing.assert_allclose(movie["time"], 5 + np.arange(12) / 10)
    assert movie.pixel_size == pytest.approx([3, 2]) and holds(nwb) == "movie"


def test_nwb_traces(nwb):
    with pytest.raises(fr.InputError, match=r"DfOverF/series .*Fluorescence/series"):
        fr.read_traces(nwb)
    traces = fr.read_traces(nwb, variable="DfOverF/series")
    np.testing.assert_array_equal(traces, TRACES)
    np.testing.assert_array_equal(traces["time"], 2 + np.arange(30) / 4)
    assert traces["roi"].values.tolist() == [13, 10, 11] and traces.units == "ΔF/F"
    assert "units" not in fr.read_traces(nwb, variable="Fluorescence/series").attrs


def test_nwb_behaviour(nwb):
    from napari_firing_rates.io.signals.behaviour import read_behaviour

    speed = read_behaviour(nwb, fr.read_movie(nwb), column="speed")
    np.testing.assert_allclose(speed, 500 + 10 * np.arange(12), atol=1)
    assert speed.units == "cm/s"


def test_what_holds_traces(tmp_path):
    files.suite2p(tmp_path / "suite2p" / "plane0")
    for name in ("Results.xls", "a.XLSX", "a.csv", "", "suite2p/plane0/F.npy"):
        assert holds(tmp_path / name) == "traces"
    for name in ("a.tif", "Experiment.xml", "missing.h5"):
        assert holds(tmp_path / name) == "movie"
