import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

from napari_firing_rates.core.errors import InputError, InputWarning
from napari_firing_rates.prepare.cells import find_cells, network
from napari_firing_rates.simulate.cells import two_photon

CENTRES = np.array([(16, 16), (18, 50), (50, 20), (46, 56)])


def discs(radius=5, scale=1):
    y, x = np.indices((64 * scale, 72 * scale)) / scale
    masks = np.array([np.hypot(y - a, x - b) < radius for a, b in CENTRES])
    return ndimage.gaussian_filter(masks * 1.0, (0, 0.8, 0.8))


def nearest(masks, scale=1):
    """For each mask, which of the centres it lies on; −1 for none."""
    found = np.array([ndimage.center_of_mass(mask) for mask in masks.values]) / scale
    distance = np.linalg.norm(found[:, None] - CENTRES, axis=2)
    return np.where(distance.min(axis=1) < 2, distance.argmin(axis=1), -1).tolist()


def test_active_cells_and_silent_ones_but_no_bouton():
    """Cell 0 shows and is silent; 1 shows and fires; 2 only fires; 3 is a speck that fires."""
    rng = np.random.default_rng(0)
    dff = signal.lfilter([1], [1, -0.85], rng.random((400, 4)) < 0.02, axis=0)
    light = (dff - dff.mean(axis=0)) * [0, 10, 4, 15] + [15, 15, 0, 5]
    bodies = np.concatenate([discs()[:3], discs(radius=1.5)[3:]])
    masks = find_cells(rng.poisson(10 + np.tensordot(light, bodies, 1)), frame_rate=10)
    assert sorted(nearest(masks)) == [0, 1, 2]
    assert masks.dims == ("roi", "y", "x") and masks.roi.values.tolist() == [1, 2, 3]
    assert (np.diff(masks.score) <= 0).all()


@pytest.mark.parametrize("scale", [1, 3])
def test_the_size_of_cells_is_measured(scale):
    image = np.random.default_rng(0).poisson(100 + 80 * discs(scale=scale).sum(axis=0))
    masks = find_cells(image)
    assert sorted(nearest(masks, scale)) == [0, 1, 2, 3]
    assert masks.diameter == pytest.approx(10 * scale, rel=0.2)


def test_a_lower_limit_only_adds_cells(recordings):
    image = np.load(recordings / "cell-images" / "02.00.npz")["mean"][:128, :128]
    few, many = (find_cells(image, diameter=11, min_score=score) for score in (0.5, 0.1))
    assert len(many) > len(few)
    np.testing.assert_array_equal(many[many.score >= 0.5], few)


@pytest.mark.slow
def test_each_plane_has_its_own_cells():
    bodies = discs()
    planes = np.array([bodies[:2].sum(axis=0), 0 * bodies[0], bodies[2:].sum(axis=0)])
    volume = np.random.default_rng(0).poisson(10 + 10 * planes, (20, *planes.shape)).astype(float)
    volume[:, :, :3] = np.nan
    for given in (volume, xr.DataArray(volume.mean(axis=0), dims=("plane", "y", "x"))):
        masks = find_cells(given)
        assert dict(zip(nearest(masks), masks.plane.values, strict=True)) == {
            0: 0,
            1: 0,
            2: 2,
            3: 2,
        }


@pytest.mark.slow
def test_the_sample_movie():
    sample = two_photon(15, np.random.default_rng(0))
    masks = find_cells(sample.frames, frame_rate=15).values
    assert sorted(np.median(sample.labels[mask]) for mask in masks) == list(range(1, 13))


@pytest.mark.parametrize("kind", ["noise", "flat", "missing"])
def test_no_cells_where_there_are_none(kind):
    movie = np.random.default_rng(0).poisson(5, (100, 64, 64))
    with pytest.raises(InputError, match="No cell"):
        find_cells(movie * {"noise": 1, "flat": 0, "missing": np.nan}[kind])


def test_options_that_cannot_be_used():
    image = np.random.default_rng(0).poisson(100 + 80 * discs().sum(axis=0))
    with pytest.warns(InputWarning, match="frame_rate is not used"):
        find_cells(image, frame_rate=10, diameter=10)
    with pytest.raises(InputError, match="diameter is 0"):
        find_cells(image, diameter=0)


def test_tiles_leave_no_seams(monkeypatch):
    image = np.random.default_rng(0).normal(size=(70, 131)).astype(np.float32)
    whole = network.mark_cells(image, network.load_weights())
    monkeypatch.setattr(network, "_TILE", 48)
    np.testing.assert_allclose(network.mark_cells(image, network.load_weights()), whole, atol=1e-3)


@pytest.mark.slow
def test_numpy_runs_the_network_as_pytorch_does():
    torch = pytest.importorskip("torch")
    from napari_firing_rates.prepare.cells.training import UNet

    torch.manual_seed(0)
    trained = UNet()
    image = torch.randn(1, 1, 16, 24)
    trained(3 * image + 1)  # so that the normalisation has something to fold in
    ours = network.forward(image[0, 0].numpy(), trained.weights())
    np.testing.assert_allclose(ours, trained(image)[0].permute(1, 2, 0).detach(), atol=1e-4)


@pytest.mark.slow
def test_the_finders_whole_recipe_runs_and_spares_the_installed_weights(tmp_path, capsys):
    pytest.importorskip("torch")
    from napari_firing_rates.prepare.cells import training

    y, x = np.indices((160, 160))
    mask = np.hypot(y % 32 - 16, x % 32 - 16) < 5
    image = np.random.default_rng(0).poisson(100 + 150 * mask)
    np.savez(tmp_path / "00.00.npz", mean=image, max=2 * image, mask=mask)
    out = tmp_path / "made" / "weights.npz"
    training.main([str(tmp_path), str(out), "--steps", "30", "--seed", "1"])
    marks = network.mark_cells(image.astype(np.float32), network.load_weights(out))
    assert marks.body[mask].mean() > 2 * marks.body[~mask].mean()

    with pytest.raises(SystemExit):
        training.main([str(tmp_path), str(network.WEIGHTS_FILE), "--overwrite"])
    assert "installed weights" in capsys.readouterr().err
