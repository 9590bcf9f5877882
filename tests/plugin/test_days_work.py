"""A day's work in a real window, and the next morning."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import settle
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from window_helpers import PLUGIN, click_row, draw, open_movie, open_widget, press, run, save, wait

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.models import SHIPPED

pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.InputWarning")

FRAMES = 600
LOG = pd.DataFrame({"onset": np.arange(2, 58, 4), "duration": 2, "value": [0, 1] * 7})


def tuned_movie(centres, seed):
    """Round cells at 10 Hz, which fire most while the stimulus is 1."""
    rng = np.random.default_rng(seed)
    rates = np.full((FRAMES, len(centres)), 0.3)
    for onset in LOG.query("value == 1")["onset"]:
        rates[10 * onset : 10 * onset + 20] = 4
    dff, _ = fluorescence(rates, 10, rng, amplitude=0.25, noise=0.01)
    y, x = np.indices((48, 48))
    discs = np.array([np.hypot(y - row, x - column) < 4.5 for row, column in centres])
    return rng.poisson(20 + np.tensordot(50 * (1 + dff), discs, 1)).astype(np.uint16)


def test_two_recordings_are_analysed_saved_moved_and_reopened(viewer, tmp_path, snapshot):
    import napari

    lab = tmp_path / "lab"
    spikes = open_widget(viewer, "Spike rates")
    tuning = open_widget(viewer, "Tuning")
    manager = open_widget(viewer, "ROI manager")
    spikes.inputs.indicator.value = "GCaMP6f"

    open_movie(viewer, lab / "day1" / "movie.tif", tuned_movie([(12, 12), (14, 34), (34, 22)], 0))
    LOG.to_csv(lab / "day1" / "log.csv", index=False)
    assert "Found 3 cells" in press(manager, manager.inputs.find_button)
    draw(manager, (38, 38))
    click_row(manager, 3)
    QTest.keyClick(manager.table, Qt.Key.Key_R)
    manager.model.setData(manager.model.index(0, 0), "first")
    snapshot("day-1-curated")
    run(spikes)
    made = {"day1-rates": spikes.result}
    save(spikes, lab / "day1-rates.zarr")
    tuning.stimulus.value = str(lab / "day1" / "log.csv")
    tuning.delay.value = "0.1"
    made["day1-tuning"] = run(tuning)
    assert made["day1-tuning"].preferred[:3].values.tolist() == [1, 1, 1]
    save(tuning, lab / "day1-tuning.zarr")
    snapshot("day-2-tuning")

    planes = [tuned_movie([(12, 30), (32, 14)], 1), tuned_movie([(24, 24)], 2)]
    open_movie(viewer, lab / "day2" / "movie.tif", np.stack(planes, axis=1))
    assert tuning.stimulus.value == "" and manager.model.rows == []
    spikes.inputs.all_planes.value = True
    assert "Found 3 cells" in press(spikes, spikes.inputs.find_button)
    run(spikes)
    (deep,) = [place for place, row in enumerate(manager.model.rows) if row.plane == 1]
    click_row(manager, deep)
    assert viewer.dims.point[1] == 1
    QTest.keyClick(manager.table, Qt.Key.Key_A)  # which goes on to the next ROI, in any plane
    wait(manager)
    snapshot("day-3-planes")
    made["day2-rates"] = spikes.result
    assert sorted(made["day2-rates"]["plane"].values) == [0, 0, 1]
    save(spikes, lab / "day2-rates.zarr")
    assert spikes._workspace.unsaved() == []

    viewer.layers.clear()
    archive = lab.rename(tmp_path / "archive")
    morning = napari.Viewer()
    try:
        morning.window.resize(1366, 768)
        for name in made:
            morning.open(archive / f"{name}.zarr", plugin=PLUGIN)
        widgets = {"rates": open_widget(morning, "Spike rates")}
        widgets["tuning"] = open_widget(morning, "Tuning")
        workspace = widgets["rates"]._workspace
        assert [len(own.roi_lists) for own in workspace.recordings] == [1, 1]
        assert workspace.dock.isVisible() and workspace.unsaved() == []
        for (name, before), reopened in zip(made.items(), list(workspace.outcomes), strict=True):
            workspace.show(reopened)
            again = run(widgets[name.partition("-")[2]])
            assert again is not reopened.result and reopened not in workspace.outcomes
            xr.testing.assert_allclose(again, before)
            xr.testing.assert_equal(fr.load(archive / f"{name}.zarr").rate, before.rate)
        assert made["day1-rates"]["roi"].values[0] == "first"
        assert made["day1-rates"]["verdict"].values.tolist() == ["", "", "", "rejected"]
        snapshot("day-4-reopened", morning.window._qt_window)
    finally:
        morning.close()
        settle()


def test_a_reopened_run_says_once_that_its_model_has_changed(viewer, tmp_path, snapshot):
    import napari

    model = shutil.copy(SHIPPED["network"], tmp_path / "mine.npz")
    spikes = open_widget(viewer, "Spike rates")
    open_movie(viewer, tmp_path / "movie.tif", tuned_movie([(12, 12), (14, 34), (34, 22)], 0))
    press(spikes, spikes.inputs.find_button)
    spikes.options_form.fields["model"].entered(str(model))
    first = run(spikes)
    assert len(first.attrs["cell_model_sha256"]) == 64
    save(spikes, tmp_path / "rates.zarr")

    shutil.copy(SHIPPED["stm"], model)
    later = napari.Viewer()
    try:
        later.open(tmp_path / "rates.zarr", plugin=PLUGIN)
        spikes = open_widget(later, "Spike rates")
        again = run(spikes)
        snapshot("another-model", later.window._qt_window)
        assert first.attrs["spike_model_sha256"][:12] in " ".join(again.attrs["warnings"])
        assert "were made with" not in " ".join(run(spikes).attrs.get("warnings", []))
    finally:
        later.close()
        settle()
