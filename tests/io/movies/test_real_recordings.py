"""Files from other labs, against what is known of each."""

import numpy as np
import pytest
import tifffile

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning


@pytest.mark.parametrize(
    ("folder", "shape", "rate"),
    [
        ("mouse-running", (500, 64, 64), None),
        ("cells-dense", (20, 128, 256), None),
        ("cells-trials", (87, 21, 14), None),
        ("scanimage-3.8", (30, 64, 64), 8.138),
        ("ndtiff", (4, 2, 64, 64), 39.47),
        ("zebrafish-volumes", (20, 2, 76, 87), None),
    ],
)
def test_movies(recordings, folder, shape, rate):
    movie = fr.read_movie(recordings / folder)
    assert movie.shape == shape and movie.attrs.get("frame_rate") == (
        rate and pytest.approx(rate, rel=1e-3)
    )
    first = sorted((recordings / folder).rglob("*.tif"))[0]
    np.testing.assert_array_equal(
        movie.values.reshape(-1, *shape[-2:])[0], tifffile.imread(first, key=0)
    )


def test_thorimage(recordings):
    expected = np.load(recordings / "thorimage-expected" / "z_stack.npy")
    for given in ("", "ChanB_0001_0001_0002_0003.tif"):
        movie = fr.read_movie(recordings / "thorimage" / given)
        np.testing.assert_array_equal(movie.transpose("channel", ...), expected)
        assert "frame_rate" not in movie.attrs


def test_frame_numbers_outrank_scanimages_header(recordings):
    with pytest.warns(InputWarning, match="frame numbers show 2"):
        movie = fr.read_movie(recordings / "scanimage-5.7")
    assert movie.shape == (3, 2, 512, 512) and movie.values.min() < 0
    assert movie.frame_rate == pytest.approx(29.98, abs=0.01)


@pytest.mark.parametrize("folder", ["ome-master", "ome-companion"])
def test_ome_stacks(recordings, folder):
    paths = sorted((recordings / folder).glob("*.tiff"))
    for given in (recordings / folder, paths[3]):
        with pytest.warns(InputWarning, match="z-stack of 5 slices"):
            np.testing.assert_array_equal(
                fr.read_movie(given), [tifffile.imread(path, key=0) for path in paths]
            )


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        ("scanimage-4.1", "less than one volume .planes: 4.*7.11 Hz"),
        ("bruker-zseries", "z-series. of 39"),
        ("bruker-xml", "1812 frames in 2 channels, 1.00025 s apart"),
    ],
)
def test_refusals(recordings, folder, message):
    with pytest.raises(fr.InputError, match=message):
        fr.read_movie(recordings / folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("zebrafish-tuning/zf1.ca2", {}, (1950, 143)),
        ("suite2p-clean", {}, (864, 23)),
        ("suite2p-dirty/plane0", {}, (2000, 219)),
        ("widefield-trials/Clancy_etal_fluorescence_example.mat", {}, (400, 50)),
        ("widefield-pixel/example_single_pixel_fluorescence_gcamp6s_15hz.mat", {}, (49_000, 1)),
        ("widefield-parcels/data_animal1.mat", {"variable": "x"}, (4000, 48)),
    ],
)
def test_traces(recordings, name, options, shape):
    assert fr.read_traces(recordings / name, **options).shape == shape


@pytest.mark.slow
def test_suite2p(recordings):
    plane = recordings / "suite2p-clean" / "plane0"
    np.testing.assert_array_equal(fr.read_traces(plane, neuropil=0).T, np.load(plane / "F.npy"))
    assert fr.read_rois(plane).sum(["y", "x"]).values[:3].tolist() == [63, 138, 60]
    traces = fr.read_traces(recordings / "suite2p-dirty", frame_rate=30)
    with pytest.warns(InputWarning, match="baseline is not clearly above zero"):
        lost = fr.dff(traces).isnull().all("time").values
    hopeless = np.percentile(traces, 10, axis=0) <= 0
    assert lost[hopeless].all() and 131 <= lost.sum() <= 140


def test_imagej_rois(recordings):
    with (
        pytest.warns(InputWarning, match="cover no pixel"),
        pytest.warns(InputWarning, match="freeline, multipoint, polyline"),
    ):
        masks = fr.read_rois(recordings / "imagej-rois", shape=(8, 17))
    areas = masks.sum(["y", "x"]).to_series()
    assert areas[["all", "rectangle", "oval-center"]].tolist() == [8 * 17, 3 * 8, 20]
    assert (
        areas["rectangle-rounded"] < areas["rectangle"]
        and not areas.index.str.contains("offscreen").any()
    )


@pytest.mark.parametrize(
    ("movie", "rois"), [("cells-dense", "imageJ_ROIs.zip"), ("cells-trials", "rois.zip")]
)
def test_rois_apply_to_every_frame_wherever_they_were_drawn(recordings, movie, rois):
    frames = fr.read_movie(recordings / movie)
    masks = fr.read_rois(recordings / movie / rois, shape=frames.shape[1:])
    expected = [frames.values[:, mask].mean(axis=1) for mask in masks.values]
    assert len(expected) == 2
    np.testing.assert_allclose(fr.extract_traces(frames, masks).T, expected)
