import json
import sys

import numpy as np
import pytest
import tifffile
import xarray as xr

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.widefield.atlas import allen

LABELS = np.kron([[3, 10], [700, 21]], np.ones((10, 8), np.uint16))
NAMES = {3: "M left", 10: "M right", 700: "V left", 21: "V right"}
LANDMARKS = {"bregma": (4.0, 7.5), "lambda": (16.0, 7.5), "eye": (0.0, 0.0)}
ATLAS = fr.read_atlas(LABELS, names=NAMES, landmarks=LANDMARKS)


def camera(angle, size, mirrored=False):
    """The 2 × 3 matrix from the atlas's (y, x, 1) to a recording of 64 × 64 pixels."""
    c, s = np.cos(angle), np.sin(angle)
    turn = size * np.array([[c, -s], [s, c]]) @ np.diag([1, -1 if mirrored else 1])
    return np.column_stack([turn, [32.3, 31.8] - turn @ [9.5, 7.5]])


def clicked(matrix, names=("bregma", "lambda")):
    return {name: tuple(matrix @ [*LANDMARKS[name], 1]) for name in names}


def on_atlas(matrix):
    """Each pixel of the recording as (y, x) of the atlas."""
    shifted = np.indices((64, 64)) - matrix[:, 2, None, None]
    return np.tensordot(np.linalg.inv(matrix[:, :2]), shifted, 1)


@pytest.mark.parametrize(("binning", "mirrored"), [(1, False), (2, False), (1, True)])
def test_each_area_gets_its_own_trace_under_its_name(binning, mirrored, tmp_path):
    matrix = camera(2.0, 2.2, mirrored)
    y, x = np.round(on_atlas(matrix)).astype(int)
    seen = np.where((y >= 0) & (y < 20) & (x >= 0) & (x < 16), LABELS[y % 20, x % 16], 0)
    courses = np.random.default_rng(0).normal(0, 0.01, (100, 701))
    courses[:, 21] = -courses[:, 3]
    options = {"frame_rate": 10, "tau": 1, "penalty": 1}
    result = fr.deconvolve_widefield(fr.select(courses[:, seen], binning=binning), **options)

    aligned = fr.align_atlas(ATLAS, clicked(matrix), mirrored=mirrored)
    areas = fr.region_rates(result, aligned)
    for label, name in NAMES.items():
        true = fr.deconvolve_widefield(courses[:, label], **options).rate
        assert xr.corr(areas.rate.sel(roi=name), true) > (0.99 if binning > 1 else 1 - 1e-9)
    assert areas.correlation.sel(roi="M left", other_roi="V right") < -0.98
    assert areas.kind == "regions" and areas.coverage.min() > 0.93
    fr.save(areas, tmp_path / "areas.zarr")
    loaded = fr.load(tmp_path / "areas.zarr")
    assert loaded.landmarks == ["bregma", "lambda"] and set(loaded.other_roi.values) == {
        *NAMES.values()
    }


def test_areas_outside_the_mask_are_left_out_and_named():
    dff = np.random.default_rng(0).normal(0, 0.01, (50, 20, 16))
    dff[:, :, 8:] = dff[:, 13:] = np.nan
    result = fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=1)
    with pytest.warns(InputWarning):
        areas = fr.region_rates(result, fr.align_atlas(ATLAS, LANDMARKS))
    assert dict(zip(areas.roi.values, areas.coverage.values.round(6), strict=True)) == {
        "M left": 1,
        "V left": 0.3,
    }
    assert "M right, V right" in areas.warnings[0] and "V left" in areas.warnings[1]


def test_maps_of_different_animals_coincide_on_the_atlas():
    expected = np.add.outer(np.arange(20), 3 * np.arange(16))
    for angle, size, binning, mirrored in [(0.3, 2.0, 1, False), (-2, 1.5, 2, True)]:
        matrix = camera(angle, size, mirrored)
        y, x = on_atlas(matrix)
        image = fr.select((y + 3 * x)[None], binning=binning)[0].drop_vars("frame", errors="ignore")
        maps = xr.Dataset({"slope": image, "field_sign": 0 * image + 1}, attrs={"kind": "maps"})
        resampled = fr.to_atlas(maps, fr.align_atlas(ATLAS, clicked(matrix), mirrored=mirrored))
        np.testing.assert_allclose(resampled.slope, expected, atol=1e-6)
        np.testing.assert_allclose(resampled.field_sign, -1 if mirrored else 1)


def test_what_was_not_imaged_is_nan_on_the_atlas(tmp_path):
    dff = np.random.default_rng(0).normal(0, 0.01, (100, 12, 16))
    dff[:, 3, 3] = np.nan
    maps = fr.event_response(fr.deconvolve_widefield(dff, frame_rate=10, tau=1, penalty=1), [5])
    resampled = fr.to_atlas(maps, fr.align_atlas(ATLAS, LANDMARKS))
    np.testing.assert_allclose(resampled.response[:, :12], maps.response, atol=1e-7)
    assert resampled.amplitude[12:].isnull().all() and resampled.latency.units == "s"
    for suffix in ("zarr", "tif", "png"):
        fr.save(resampled, tmp_path / f"maps.{suffix}")
    with pytest.raises(fr.InputError, match="on an atlas already"):
        fr.to_atlas(resampled, fr.align_atlas(ATLAS, LANDMARKS))


def test_a_third_landmark_shows_a_mirror():
    points = clicked(camera(0.5, 2, mirrored=True), LANDMARKS)
    with pytest.warns(InputWarning, match="mirrored turned on"):
        fr.align_atlas(ATLAS, points)
    assert not fr.align_atlas(ATLAS, points, mirrored=True).warnings


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"bregma": (1, 2)}, "two or more"),
        ({"bregma": (1, 2), "lambda": (1, 2)}, "different places"),
        ({"bregma": (1, 2), "nose": (3, 4)}, "no landmark nose"),
        ([(1, 2), (3, 4)], "no named places"),
    ],
)
def test_bad_landmarks_are_explained(points, message):
    with pytest.raises(fr.InputError, match=message):
        fr.align_atlas(ATLAS, points)


@pytest.mark.parametrize("header", ["label,name\n", ""])
def test_an_atlas_from_files(tmp_path, header):
    tifffile.imwrite(tmp_path / "atlas.tif", LABELS)
    (tmp_path / "names.csv").write_text(f"{header}700,V\n3,M\n10,M\n5,unused\n")
    (tmp_path / "landmarks.csv").write_text("name,x,y\nbregma,7.5,4\nlambda,7.5,16\n")
    with pytest.warns(InputWarning, match="labels 21"):
        atlas = fr.read_atlas(
            tmp_path / "atlas.tif",
            names=tmp_path / "names.csv",
            landmarks=tmp_path / "landmarks.csv",
        )
    assert atlas.names == ["M (3)", "M (10)", "21", "V"]
    assert atlas.landmarks == {"bregma": (4, 7.5), "lambda": (16, 7.5)}


@pytest.fixture
def brainglobe_folder(tmp_path, monkeypatch):
    """BrainGlobe, looking in an empty folder, and unable to check a version or to download."""
    library = pytest.importorskip("brainglobe_atlasapi.bg_atlas")

    def offline(*args, **options):
        raise ConnectionError("no network in a test")

    folders = {"default_dirs": {"brainglobe_dir": tmp_path}}
    monkeypatch.setattr(library.config, "read_config", lambda path: folders)
    monkeypatch.setattr(library.s3fs, "S3FileSystem", lambda **options: None)
    for check in ("check_s3_status", "check_internet_connection"):
        monkeypatch.setattr(library, check, offline)
    return tmp_path / "brainglobe-atlasapi"


def write_small_brain(folder):
    """Motor cortex in front, visual behind, and a barrel field on the right side only."""
    import ngff_zarr

    structures = {
        997: ("root", "root", [997]),
        549: ("TH", "Thalamus", [997, 549]),
        315: ("Isocortex", "Isocortex", [997, 315]),
        985: ("MOp", "Primary motor area", [997, 315, 985]),
        320: ("MOp1", "Primary motor area, Layer 1", [997, 315, 985, 320]),
        385: ("VISp", "Primary visual area", [997, 315, 385]),
        593: ("VISp1", "Primary visual area, layer 1", [997, 315, 385, 593]),
        821: ("VISp2/3", "Primary visual area, layer 2/3", [997, 315, 385, 821]),
        329: ("SSp-bfd", "Barrel field", [997, 315, 329]),
    }
    volume = np.zeros((12, 6, 10), np.uint32)  # from the front, from above, from the right
    volume[:, 4:] = 549
    volume[1:5, 1:4, 1:9] = 320
    volume[5:11, 2:4, 1:9] = 821
    volume[5:11, 1, 3:7] = 593
    volume[4:6, 0, 1:3] = 329
    image = ngff_zarr.to_ngff_image(volume, dims=("z", "y", "x"), scale=dict.fromkeys("zyx", 1.0))
    for name in ("template.ome.zarr", "annotations_compressed.ome.zarr"):
        pyramid = ngff_zarr.to_multiscales(image, scale_factors=[], cache=False)
        ngff_zarr.to_ngff_zarr(folder / "parts" / name, pyramid, version="0.5")
    rows = [
        f'{own},{["", *path][-2]},{acronym},"{name}","{path}",#000000'
        for own, (acronym, name, path) in structures.items()
    ]
    header = "identifier,parent_identifier,abbreviation,name,root_identifier_path,color_hex_triplet"
    (folder / "parts" / "terminology.csv").write_text("\n".join([header, *rows]))
    here = {"location": "/parts"}
    manifest = {"version": "0.1", "resolution": [1000] * 3, "shape": volume.shape}
    manifest |= {"terminology": here, "annotation_set": here | {"template": here}}
    path = folder / "atlases" / allen.BRAINGLOBE_NAME / "0_1" / "manifest.json"
    path.parent.mkdir(parents=True)
    path.write_text(json.dumps(manifest))


@pytest.mark.slow
def test_the_dorsal_cortex_of_a_brainglobe_atlas(brainglobe_folder):
    write_small_brain(brainglobe_folder)
    atlas = fr.read_atlas("allen")
    named = np.array(["", *atlas.names])[atlas.labels]
    assert atlas.names == ["MOp left", "VISp left", "MOp right", "SSp-bfd right", "VISp right"]
    assert named[5].tolist() == [
        "",
        *["VISp left"] * 4,
        *["VISp right"] * 2,
        *["SSp-bfd right"] * 2,
        "",
    ]
    assert atlas.landmarks == {"bregma": (5.4, 4.5), "lambda": (9.61, 4.5)}
    maps = xr.Dataset({"flat": (("y", "x"), np.ones((12, 10)))}, attrs={"kind": "maps"})
    resampled = fr.to_atlas(maps, fr.align_atlas(atlas, atlas.landmarks))
    assert resampled.y.units == "mm" and (resampled.y[0], resampled.x[0]) == (-5.4, -4.5)


def test_without_the_download_the_message_says_what_to_do(brainglobe_folder):
    with pytest.raises(fr.InputError, match="needs the internet"):
        fr.read_atlas("allen")


def test_without_brainglobe_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainglobe_atlasapi", None)
    with pytest.raises(fr.InputError, match="pip install brainglobe-atlasapi"):
        fr.read_atlas("allen")
