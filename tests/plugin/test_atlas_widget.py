"""From a raw stack to named areas' traces, in a real window."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from helpers import run_script
from scipy import ndimage, signal
from window_helpers import click, layer_named, open_movie, open_widget, press, save

import napari_firing_rates as fr

NAMES = ["motor left", "motor right", "visual left", "visual right"]
GAMMA = np.exp(-0.1 / 0.6)


def quadrants(front, right, inside):
    return (1 + 2 * ~front + right) * inside


@pytest.fixture
def atlas_files(tmp_path):
    """An oval of four areas, with the nose up."""
    y, x = np.indices((40, 32)) - np.array([19.5, 15.5])[:, None, None]
    labels = quadrants(y < 0, x > 0, np.hypot(y / 20, x / 16) < 1)
    tifffile.imwrite(tmp_path / "atlas.tif", labels.astype(np.uint8))
    rows = [f"{label},{name}" for label, name in enumerate(NAMES, 1)]
    (tmp_path / "names.csv").write_text("\n".join(["label,name", *rows]))
    (tmp_path / "landmarks.csv").write_text("name,y,x\nbregma,9.5,15.5\nlambda,34.5,15.5\n")
    return {"source": "atlas.tif", "names": "names.csv", "landmarks": "landmarks.csv"}


def recording():
    """A raw stack with the nose to the left, so that the animal's right is up; and the rates."""
    rng = np.random.default_rng(0)
    y, x = np.indices((56, 72)) - np.array([27.5, 35.5])[:, None, None]
    labels = quadrants(x < 0, y < 0, np.hypot(y / 24, x / 30) < 1)
    rates = ndimage.gaussian_filter1d(rng.normal(size=(600, 4)), 2, axis=0)
    rates[:, 1] += rates[:, 0]
    dff = np.pad(signal.lfilter([0.01], [1, -GAMMA], rates, axis=0), [(0, 0), (1, 0)])
    light = np.where(labels > 0, 1000, 30) * (1 + dff[:, labels])
    return rng.poisson(light).astype(np.uint16), rates


def test_from_a_raw_stack_to_named_areas(viewer, wide, atlas_files, tmp_path, snapshot):
    movie, rates = recording()
    open_movie(viewer, tmp_path / "mouse.tif", movie)
    assert press(wide).startswith("Done"), wide.message

    atlas = open_widget(viewer, "Atlas")
    assert "Place landmarks" in press(atlas, atlas.traces_button)
    for option, name in atlas_files.items():
        getattr(atlas, option).value = str(tmp_path / name)
    assert press(atlas, atlas.place_button).startswith("Click bregma, then lambda")
    click(atlas, 27.5, 20.5)
    assert press(atlas, atlas.traces_button) == "Click lambda on the movie."
    click(atlas, 27.5, 58)
    outlines = layer_named(viewer, "Atlas")
    assert outlines.features["area"][outlines.data[15, 25]] == "motor right"
    atlas.mirrored.value = True
    assert outlines.features["area"][outlines.data[15, 25]] == "motor left"
    atlas.mirrored.value = False
    snapshot("atlas-landmarks")

    assert press(atlas, atlas.traces_button) == "Done: 4 areas. Click one to plot it."
    click(atlas, 40, 45)
    snapshot("atlas")
    areas = fr.load(save(atlas, tmp_path / "areas.zarr"))
    assert areas.roi.values.tolist() == NAMES
    for name, true in zip(NAMES, rates.T, strict=True):
        assert np.corrcoef(areas.rate.sel(roi=name), true)[0, 1] > 0.95
    np.testing.assert_allclose(areas.correlation, np.corrcoef(rates.T), atol=0.06)
    assert len(layer_named(viewer, "Landmarks").data) == 2
    xr.testing.assert_allclose(run_script(atlas.script())["areas"].correlation, areas.correlation)

    assert "No map is in view" in press(atlas, atlas.maps_button)
    assert press(wide, wide.maps.make_button).startswith("Done"), wide.message
    assert press(atlas, atlas.maps_button).startswith("Done"), atlas.message
    snapshot("atlas-maps")
    variability = fr.load(save(atlas, tmp_path / "maps.zarr")).variability
    assert variability.shape == (40, 32)
    assert variability[12, 22] / variability[12, 9] == pytest.approx(np.sqrt(2), rel=0.2)
