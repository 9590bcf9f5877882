"""Plain TIFFs, folders and ImageJ stacks. Every pixel holds its frame's index."""

import itertools
import json
import os
import random
import struct

import dask.array as da
import numpy as np
import pytest
import tifffile
from helpers import indices, numbered

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.io.movies.interleaving import SAMPLED_FRAMES
from napari_firing_rates.io.movies.tiff import Frames


def write(path, frames, **options):
    tifffile.imwrite(path, frames, **{"photometric": "minisblack"} | options)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bigtiff": True},
        {"byteorder": ">"},
        {"compression": "zlib"},
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 16)},
        {"rowsperstrip": 2},
        {"metadata": None},
        {"imagej": True},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"truncate": True},
        *({"metadata": {"axes": f"{axis}YX"}} for axis in "TZIQ"),
    ],
    ids=str,
)
def test_every_way_of_storing_a_stack(tmp_path, options):
    frames = np.random.default_rng(0).integers(0, 4000, (23, 20, 18), np.uint16)
    movie = fr.read_movie(write(tmp_path / "a.tif", frames, **options))
    assert isinstance(movie.data, da.Array) and movie.dims == ("time", "y", "x")
    assert movie.dtype == np.uint16 and "frame_rate" not in movie.attrs
    np.testing.assert_array_equal(movie, frames)
    np.testing.assert_array_equal(movie[19:2:-3, 4, 2:9], frames[19:2:-3, 4, 2:9])


def test_three_frames_stored_as_samples(tmp_path):
    path = write(tmp_path / "a.tif", numbered(3), photometric="rgb", planarconfig="separate")
    assert indices(fr.read_movie(path)) == [0, 1, 2]


def test_appended_frames(tmp_path):
    for frame in numbered(12):
        write(tmp_path / "a.tif", frame, append=True)
    assert indices(fr.read_movie(tmp_path / "a.tif")) == list(range(12))


@pytest.mark.slow
def test_more_pages_than_fit_in_16_bits(tmp_path):
    movie = fr.read_movie(
        write(tmp_path / "a.tif", numbered(65_600, (1, 2), np.uint32), metadata=None)
    )
    assert len(movie) == 65_600 and indices(movie[-2:]) == [65_598, 65_599]


def test_a_4_gb_file_is_read_only_where_it_is_shown(tmp_path, monkeypatch):
    options = {"imagej": True, "truncate": True, "byteorder": ">", "metadata": {"axes": "TYX"}}
    on_disk = tifffile.memmap(tmp_path / "a.tif", shape=(33_000, 256, 256), dtype=">u2", **options)
    on_disk[32_999] = 7  # the rest is a hole in the file
    on_disk.flush()
    read, original = [], Frames.read
    monkeypatch.setattr(
        Frames,
        "read",
        lambda self, frames, *rest: (read.extend(frames), original(self, frames, *rest)),
    )
    movie = fr.read_movie(tmp_path / "a.tif")
    assert movie[32_999].values.min() == 7
    assert len(movie) == 33_000 and len(read) <= SAMPLED_FRAMES + 1  # checked for interleaving


@pytest.mark.parametrize(
    "options",
    [{"imagej": True, "truncate": True}, {"imagej": True}, {}, {"compression": "zlib"}],
    ids=str,
)
def test_a_file_cut_short_gives_what_it_holds(tmp_path, options):
    frames = numbered(40, (32, 32))
    frames[:, 1:] = np.random.default_rng(0).integers(0, 60_000, (31, 32))
    path = write(tmp_path / "a.tif", frames, **options)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.warns(InputWarning, match=r"promises 40 frames but holds \d+"):
        movie = fr.read_movie(path)
    assert 18 <= len(movie) <= 22
    np.testing.assert_array_equal(movie, frames[: len(movie)])


def test_a_broken_chain_of_pages_is_reported(tmp_path):
    for frame in numbered(10, (32, 32)):
        write(tmp_path / "a.tif", frame, append=True, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        end = tiff.pages[6].offset
    os.truncate(tmp_path / "a.tif", end)
    with pytest.warns(InputWarning, match="at least 7 frames but holds 6"):
        assert indices(fr.read_movie(tmp_path / "a.tif")) == list(range(6))


def test_folders_and_lists_come_in_natural_order(tmp_path):
    paths = [
        write(tmp_path / f"{i + 1}{['.tif', '.TIF', '.tiff'][i % 3]}", frame)
        for i, frame in enumerate(numbered(11))
    ]
    (tmp_path / "._1.tif").write_bytes(b"\0\5\x16\7")
    write(tmp_path / "ChanA_Preview.tif", numbered(1, (3, 3)))
    random.Random(0).shuffle(paths)
    for given in (tmp_path, str(tmp_path), paths):
        movie = fr.read_movie(given)
        assert indices(movie) == list(range(11)) and "trial" not in movie.coords


def test_a_missing_numbered_file_is_reported(tmp_path):
    for i in (1, 2, 3, 5, 6):
        write(tmp_path / f"{i}.tif", numbered(1))
    with pytest.warns(InputWarning, match="as if there were 6, but there are 5"):
        assert len(fr.read_movie(tmp_path)) == 5


def test_channels_in_separate_files(tmp_path):
    for i, frame in enumerate(numbered(24)):
        write(tmp_path / f"cell_Ch{i % 2 + 1}_{i // 2}.tif", frame)
    movie = fr.read_movie(tmp_path)
    assert movie.dims == ("time", "channel", "y", "x")
    assert indices(movie) == np.arange(24).reshape(12, 2).tolist()


def test_undeclared_interleaving_is_noticed(tmp_path):
    frames = numbered(20)
    frames[1::2] += 500
    with pytest.warns(InputWarning, match="alternate in brightness"):
        fr.read_movie(write(tmp_path / "a.tif", frames))
    assert indices(fr.read_movie(tmp_path / "a.tif", channels=2))[3] == [6, 507]


def test_deinterleaving_continues_across_files(tmp_path):
    for i, part in enumerate(np.split(numbered(180), [65, 130])):
        write(tmp_path / f"a_{i}.tif", part)
    movie = fr.read_movie(tmp_path, planes=3, channels=2)
    assert indices(movie) == np.arange(180).reshape(30, 3, 2).tolist()


def test_an_unfinished_volume_is_named(tmp_path):
    with pytest.warns(InputWarning, match="2 of 20 frames make up no whole time point"):
        assert fr.read_movie(write(tmp_path / "a.tif", numbered(20)), planes=3).shape[:2] == (6, 3)


def test_files_are_trials_unless_split_at_a_size(tmp_path):
    paths = [write(tmp_path / f"{i}.tif", numbered(n)) for i, n in enumerate([20, 20, 20, 12])]
    assert fr.read_movie(paths[:3]).trial.values.tolist() == [0] * 20 + [1] * 20 + [2] * 20
    assert "trial" not in fr.read_movie(paths).coords
    assert "trial" not in fr.read_movie(paths[:3], trials=False).coords
    assert fr.read_movie(paths, trials=True).trial.values[-1] == 3


def test_imagej_hyperstack(tmp_path):
    about = {"axes": "TZCYX", "finterval": 250, "tunit": "ms", "fps": 7, "unit": "um"}
    path = write(
        tmp_path / "a.tif",
        numbered(60).reshape(10, 3, 2, 6, 5),
        imagej=True,
        metadata=about,
        resolution=(2, 4),
    )
    movie = fr.read_movie(path)
    assert indices(movie) == np.arange(60).reshape(10, 3, 2).tolist()
    assert (movie.frame_rate, movie.pixel_size, movie.time.values[2]) == (4, [0.25, 0.5], 0.5)
    assert fr.read_movie(path, frame_rate=10).time.values[2] == 0.2
    assert fr.read_movie(path, planes=1).frame_rate == 12


def test_named_axes_in_another_order(tmp_path):
    path = write(tmp_path / "a.tif", numbered(20).reshape(2, 10, 6, 5), metadata={"axes": "CTYX"})
    assert indices(fr.read_movie(path)) == np.arange(20).reshape(2, 10).T.tolist()


def test_what_is_no_movie_is_named(tmp_path):
    (tmp_path / "text.tif").write_text("not an image")
    (tmp_path / "empty").mkdir()
    write(tmp_path / "rgb.tif", np.zeros((8, 8, 3), np.uint8), photometric="rgb")
    cases = {
        "text.tif": "text.tif is not a TIFF",
        "gone.tif": "does not exist",
        "empty": "No TIFF files",
        "rgb.tif": "colour",
    }
    for name, message in cases.items():
        with pytest.raises(fr.InputError, match=message):
            fr.read_movie(tmp_path / name)
    with pytest.raises(fr.InputError, match="one recording's files"):
        fr.read_movie(
            [write(tmp_path / "1.tif", numbered(2)), write(tmp_path / "2.tif", numbered(2, (4, 4)))]
        )


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_absurd_dimensions_are_refused(tmp_path, compression):
    path = write(tmp_path / "a.tif", numbered(1)[0], compression=compression, metadata=None)
    with tifffile.TiffFile(path) as tiff:
        places = [tiff.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with path.open("r+b") as file:
        for place in places:
            file.seek(place)
            file.write(struct.pack("<I", 2_000_000))
    with pytest.raises(fr.InputError, match="limit"):
        fr.read_movie(path)


@pytest.mark.slow
@pytest.mark.parametrize("byteorder", "<>")
def test_any_slice_of_a_file_is_that_of_its_array(tmp_path, byteorder):
    frames = np.random.default_rng(0).integers(0, 60_000, (6, 9, 7), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", frames, byteorder=byteorder)
    movie = fr.read_movie(tmp_path / "a.tif").data
    cuts = np.s_[:, 2:5, 3, -1, ::-1, 1::3, 5:1:-2, 4:4]
    for key in itertools.product(np.s_[:, 2, ::-2], cuts, cuts):
        np.testing.assert_array_equal(movie[key].compute(), frames[key], err_msg=str(key))


def test_a_file_that_shrinks_after_opening(tmp_path):
    movie = fr.read_movie(write(tmp_path / "a.tif", numbered(5)))
    os.truncate(tmp_path / "a.tif", 300)
    with pytest.raises(fr.InputError, match=r"a\.tif cannot be read: it has become shorter"):
        movie.compute()


def test_a_file_that_vanishes_after_opening(tmp_path):
    movie = fr.read_movie(write(tmp_path / "a.tif", numbered(5)))
    (tmp_path / "a.tif").unlink()
    with pytest.raises(fr.InputError, match=r"a\.tif cannot be read"):
        movie.compute()


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"compression": "zlib"}], ids=str)
def test_fijis_signed_pixels_get_their_sign_back(tmp_path, options):
    frames = np.random.default_rng(0).integers(-32768, 32768, (5, 6, 7), np.int16)
    stored = (frames.astype(int) + 32768).astype(np.uint16)
    header = "ImageJ=1.54f\nimages=5\ncf=0\nc0=-32768.0\nc1=1.0\n"
    path = write(tmp_path / "a.tif", stored, description=header, metadata=None, **options)
    movie = fr.read_movie(path)
    assert movie.dtype == np.int16
    np.testing.assert_array_equal(movie, frames)
    assert movie[3, 2, 1] == frames[3, 2, 1]


def test_imagejs_other_calibrations(tmp_path):
    line = write(
        tmp_path / "a.tif",
        numbered(5),
        description="ImageJ=1\ncf=0\nc0=-1\nc1=0.5\n",
        metadata=None,
    )
    assert indices(fr.read_movie(line)) == [-1, -0.5, 0, 0.5, 1]
    curve = write(
        tmp_path / "b.tif", numbered(5), description="ImageJ=1\ncf=4\nc0=2\n", metadata=None
    )
    with pytest.warns(InputWarning, match="curved calibration"):
        assert indices(fr.read_movie(curve)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("planar", [False, True])
def test_equal_colours_are_grey(tmp_path, planar):
    colours = np.stack([numbered(9, dtype=np.uint8)] * 3, axis=1 if planar else -1)
    options = {"photometric": "rgb"} | (
        {"planarconfig": "separate", "metadata": None} if planar else {}
    )
    assert indices(fr.read_movie(write(tmp_path / "a.tif", colours, **options))) == list(range(9))
    colours[2, 1, 1, 1] += 1
    with pytest.raises(fr.InputError, match="colour"):
        fr.read_movie(write(tmp_path / "b.tif", colours, **options)).compute()


def test_a_last_axis_of_one(tmp_path):
    movie = fr.read_movie(write(tmp_path / "a.tif", numbered(12).reshape(6, 2, 6, 5, 1)))
    assert indices(movie) == np.arange(12).reshape(6, 2).tolist()


@pytest.mark.parametrize("ending", ["-{}.tif", "_{}.tif", " ({}).tif", "_X{}.tif"])
def test_the_first_file_may_have_no_number(tmp_path, recwarn, ending):
    for i, frame in enumerate(numbered(3)):
        write(tmp_path / f"rec{ending.format(i) if i else '.tif'}", frame)
    assert indices(fr.read_movie(tmp_path)) == [0, 1, 2]
    assert len(recwarn) == ("X" in ending)


@pytest.mark.parametrize("options", [{"ome": True}, {"metadata": None}], ids=str)
def test_a_cut_that_takes_the_later_headers(tmp_path, options):
    path = write(tmp_path / "a.tif", numbered(50, (32, 32)), **options)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[30].dataoffsets[0] + 100
    os.truncate(path, end)
    with pytest.warns(InputWarning, match="promises 50 frames but holds 30"):
        assert indices(fr.read_movie(path)) == list(range(30))


@pytest.mark.parametrize("period", [2, 3, 5, 8])
def test_planes_of_one_brightness_are_noticed(tmp_path, period):
    rng = np.random.default_rng(period)
    cells = rng.permuted(np.tile([5, 5, 5, 20], (period, 16)), axis=1).reshape(period, 8, 8)
    frames = rng.poisson(np.tile(cells, (20, 4, 4)).repeat(4, 1).repeat(4, 2)).astype(np.uint16)
    with pytest.warns(InputWarning, match=f"cycle of {period},|alternate"):
        fr.read_movie(write(tmp_path / "a.tif", frames))
    assert fr.read_movie(tmp_path / "a.tif", planes=period).shape[:2] == (20, period)


def test_a_flash_or_a_slow_ripple_is_no_interleaving(tmp_path):
    light = 200 + 40 * np.sin(np.arange(60) / 3)
    light[[0, 21]] = 0, 2000
    frames = np.random.default_rng(0).poisson(light[:, None, None], (60, 32, 32))
    assert "warnings" not in fr.read_movie(write(tmp_path / "a.tif", frames.astype("u2"))).attrs


def test_the_clock_of_an_exported_stack(tmp_path):
    clock = {"time": [4.0, 4.5, 60.0, 60.5], "frame": [8, 9, 20, 21], "trial": [0, 0, 1, 1]}
    about = {"axes": "TYX", "Info": json.dumps({"format_version": 1} | clock)}
    movie = fr.read_movie(write(tmp_path / "a.tif", numbered(4), imagej=True, metadata=about))
    assert {name: movie[name].values.tolist() for name in clock} == clock


@pytest.mark.parametrize("option", [{"variable": "data"}, {"time_axis": 0}, {"trials": True}])
def test_options_that_do_not_apply_are_named(tmp_path, option):
    with pytest.warns(InputWarning, match=f"option {next(iter(option))} is not used"):
        assert len(fr.read_movie(write(tmp_path / "a.tif", numbered(12)), **option)) == 12
