import os
import zipfile

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.path import Path as Outline
from PIL import Image
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

import napari_firing_rates as fr
from napari_firing_rates.core.rois import RoiSet, as_roiset, polygon_pixels


@given(st.integers(0, 10**6))
def test_polygons_agree_with_matplotlib(seed):
    vertices = np.random.default_rng(seed).uniform(-4, 16, (6, 2))
    expected = Outline(vertices).contains_points(np.indices((12, 14)).reshape(2, -1).T)
    np.testing.assert_array_equal(polygon_pixels(vertices, (12, 14)), np.flatnonzero(expected))


@pytest.mark.slow
@given(arrays(bool, (2, 6, 7)).filter(lambda masks: masks.any(axis=(1, 2)).all()))
def test_any_mask_survives_imagej_and_the_pixels_coordinate(tmp_path_factory, masks):
    path = tmp_path_factory.mktemp("rois") / "RoiSet.zip"
    fr.write_rois(masks, path)
    np.testing.assert_array_equal(fr.read_rois(path, shape=(6, 7)), masks)
    np.testing.assert_array_equal(
        RoiSet.of(fr.extract_traces(np.ones((2, 6, 7)), masks)).masks(), masks
    )


def read_one(tmp_path, roi):
    roi.tofile(tmp_path / "a.roi")
    return fr.read_rois(tmp_path / "a.roi", shape=(60, 60)).values[0]


def test_an_oval_and_a_spline_have_a_circles_area(tmp_path):
    oval = read_one(
        tmp_path, ImagejRoi(roitype=ROI_TYPE.OVAL, left=10, top=10, right=50, bottom=50)
    )
    assert oval.sum() == pytest.approx(400 * np.pi, rel=0.01)
    assert np.argwhere(oval).mean(axis=0).tolist() == [29.5, 29.5]
    angles = np.arange(6) * np.pi / 3
    nodes = ImagejRoi.frompoints(30 + 20 * np.column_stack([np.cos(angles), np.sin(angles)]))
    nodes.roitype, nodes.options = ROI_TYPE.POLYGON, nodes.options | ROI_OPTIONS.SPLINE_FIT
    assert read_one(tmp_path, nodes).sum() == pytest.approx(400 * np.pi, rel=0.02)


def test_a_composite_with_a_curve_and_a_hole(tmp_path):
    codes = np.array(
        [0, 0, 0, 2, 30, 60, 60, 0, 4, 0, 25, 5, 1, 35, 5, 1, 35, 15, 1, 25, 15, 4], np.float32
    )
    mask = read_one(
        tmp_path,
        ImagejRoi(
            roitype=ROI_TYPE.RECT,
            right=60,
            bottom=30,
            shape_roi_size=len(codes),
            multi_coordinates=codes,
        ),
    )
    assert not mask[10, 30] and mask.sum() == pytest.approx(2 / 3 * 60 * 30 - 100, rel=0.02)


def test_label_images(tmp_path):
    labels = np.zeros((6, 7), np.uint16)
    labels[0, :2], labels[3:, 3] = 300, 4
    tifffile.imwrite(tmp_path / "a.tif", labels)
    Image.fromarray(labels).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", labels)
    np.save(tmp_path / "a_seg.npy", {"masks": labels, "diameter": np.float32(9)}, allow_pickle=True)
    for name in ("a.tif", "a.png", "a.npy", "a_seg.npy"):
        masks = fr.read_rois(tmp_path / name)
        assert masks.roi.values.tolist() == [4, 300]
        np.testing.assert_array_equal(masks.sel(roi=300), labels == 300)
    with pytest.raises(fr.InputError, match="the frames are 8 × 8"):
        fr.read_rois(tmp_path / "a.tif", shape=(8, 8))
    with pytest.raises(fr.InputError, match="not a label image"):
        as_roiset(labels / 7, (6, 7))


def test_a_pickle_that_would_run_code_is_refused(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for name in ("stat.npy", "traces.npy"):
        np.save(tmp_path / name, np.array([MakesAFolder()]), allow_pickle=True)
    with pytest.raises(fr.InputError, match=r"asks to run \w+\.mkdir"):
        fr.read_rois(tmp_path)
    with pytest.raises(fr.InputError, match=r"traces\.npy is not"):
        fr.read_traces(tmp_path / "traces.npy")
    assert not (tmp_path / "ran").exists()


def test_a_zip_that_expands_hugely_is_refused(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.roi", "w") as member,
    ):
        for _ in range(257):
            member.write(bytes(2**20))
    with pytest.raises(fr.InputError, match="unpacks to over 256 MiB"):
        fr.read_rois(tmp_path / "a.zip", shape=(8, 8))


@pytest.mark.parametrize("kind", [ROI_TYPE.RECT, ROI_TYPE.OVAL])
def test_sub_pixel_shapes_are_measured_within_whole_pixels(tmp_path, kind):
    roi = ImagejRoi(roitype=kind, left=3, top=5, right=12, bottom=11, version=228)
    whole = read_one(tmp_path, roi)
    roi.options = ROI_OPTIONS.SUB_PIXEL_RESOLUTION
    roi.xd, roi.yd, roi.widthd, roi.heightd = 3.8, 5.9, 8.1, 5.2
    np.testing.assert_array_equal(read_one(tmp_path, roi), whole)
    assert whole.any(axis=0).sum() == 9 and whole.any(axis=1).sum() == 6


def test_a_plane_is_kept_as_imagejs_slice(tmp_path):
    rois = RoiSet((4, 4), ["a", "b"], [np.array([0, 1]), np.array([5])], planes=[0, 2])
    fr.write_rois(rois.masks(), tmp_path / "a.zip")
    assert [roi.z_position for roi in ImagejRoi.fromfile(tmp_path / "a.zip")] == [1, 3]
    assert fr.read_rois(tmp_path / "a.zip", shape=(4, 4))["plane"].values.tolist() == [0, 2]
