"""What is in view is what is used, and nothing is lost. These need a real window."""

from pathlib import Path

import numpy as np
import pytest
from helpers import settle
from window_helpers import (
    PLUGIN,
    cell_movie,
    click,
    draw,
    layer_named,
    mean_rates,
    open_movie,
    open_widget,
    press,
    result_layers,
    run,
    save,
    volume_movie,
    wait,
)

import napari_firing_rates as fr


def source(result):
    return Path(result.attrs["source"][0]).stem


def test_planes_are_analysed_kept_and_reopened_where_they_are(viewer, tmp_path, snapshot):
    open_movie(viewer, tmp_path / "volume.tif", volume_movie())
    widget = open_widget(viewer, "Spike rates")
    viewer.dims.set_point(1, 1)
    shapes = draw(widget, (4, 4))
    busy = run(widget)
    assert busy.attrs["plane"] == widget.inputs.plane.value == 1
    assert mean_rates(busy)[1] > 0.8
    assert "volume, plane 1" in widget._workspace.dock.caption.text()

    widget.inputs.plane.value = 0
    assert viewer.dims.point[1] == 0 and len(shapes.data) == 0
    assert "no ROIs in plane 0" in press(widget)
    draw(widget, (4, 4))
    assert mean_rates(run(widget))[2] < 0.3
    assert {layer.name for layer in result_layers(viewer) if "mean" in layer.name} == {
        "mean rate (spikes/s) · volume, plane 0",
        "mean rate (spikes/s) · volume, plane 1",
    }

    viewer.dims.set_point(1, 1)
    assert widget._workspace.result is busy
    reopened = viewer.open(save(widget, tmp_path / "busy.zarr"), plugin=PLUGIN)
    viewer.dims.set_point((0, 1), (50, 1))
    (movie,) = [layer for layer in reopened if "rate movie" in layer.name]
    assert movie.world_to_data(viewer.dims.point)[:2].tolist() == [50, 0]
    assert viewer.dims.nsteps[1] == 2 and len(widget._workspace.recording.roi_lists) == 1
    snapshot("planes")


def test_a_click_plots_the_recording_in_view(viewer, wide, tmp_path, snapshot):
    open_movie(viewer, tmp_path / "day1.tif", cell_movie({(4, 4): 40}))
    first = run(wide)
    open_movie(viewer, tmp_path / "day2.tif", cell_movie()).visible = False
    plotted = click(wide, 6, 7)
    assert source(plotted) == "day1" and wide.inputs.recording.value.name == "day1"
    np.testing.assert_allclose(plotted.rate, first.rate[:, 6, 7], atol=1e-5)
    viewer.dims.transpose()
    assert click(wide, 5, 17).attrs["title"] == "Pixel y 5, x 17"
    snapshot("transposed")


def test_the_pixel_plot_follows_the_binning(viewer, wide, tmp_path):
    open_movie(viewer, tmp_path / "cortex.tif", cell_movie({(4, 4): 40}))
    wide.penalty.value = "10"
    assert click(wide, 7, 7) is not None, wide.message
    wide.binning.value = "6"
    wait(wide)
    before_the_run = wide._workspace.result
    in_layer = run(wide).rate[:, 1, 1]
    for plotted in (before_the_run, wide._workspace.result):
        np.testing.assert_allclose(plotted.rate, in_layer, atol=1e-3)


def test_a_second_recording_has_its_own_rois_stimulus_and_result(viewer, tmp_path):
    widget = open_widget(viewer, "Spike rates")
    tuning = open_widget(viewer, "Tuning")
    open_movie(viewer, tmp_path / "day1" / "movie.tif", cell_movie({(4, 4): 40}))
    tuning.stimulus.value = "day1.csv"
    tuning.inputs.indicator.value = "GCaMP6s"
    draw(widget, (4, 4))
    first = run(widget)
    open_movie(viewer, tmp_path / "day2" / "movie.tif", cell_movie({(4, 4): 3}))
    assert tuning.stimulus.value == "" and widget.inputs.indicator.value == "GCaMP6s"
    assert "day2/movie has no ROIs" in press(widget)
    assert not any(layer.visible for layer in result_layers(viewer))
    widget.inputs.rois.value = widget.inputs.rois.choices[-1]  # a copy of the first day's
    assert mean_rates(run(widget))[1] < mean_rates(first)[1] / 3

    viewer.layers.selection.active = result_layers(viewer, lambda result: result is first)[-1]
    assert tuning.stimulus.value == "day1.csv" and not viewer.layers["day2/movie"].visible
    assert mean_rates(fr.load(save(widget, tmp_path / "a.zarr"))) == mean_rates(first)


def test_deleting_a_shape_keeps_the_names_of_the_rest(ready):
    before = mean_rates(run(ready))
    shapes = ready.inputs.rois.value
    shapes.selected_data = {0}
    shapes.remove_selected()
    assert mean_rates(run(ready)) == pytest.approx({2: before[2], 3: before[3]}, abs=0.05)
    draw(ready, (4, 4))
    assert list(mean_rates(run(ready))) == [2, 3, 4]


def test_a_closed_plot_and_a_closed_widget_come_back(viewer, ready):
    ready.inputs.indicator.value = "GCaMP6f"
    result = run(ready)
    dock = ready._workspace.dock
    dock.parent().title.close_button.click()
    settle()
    assert not dock.isVisible()
    click(ready, 15, 15)
    assert dock.isVisible() and dock.picker.currentText() == "ROI 3"
    ready.native.parent().title.close_button.click()
    again = open_widget(viewer, "Spike rates")
    assert again is not ready and again.result is result
    assert again.inputs.indicator.value == "GCaMP6f" and "infer_spikes" in again.copy_python()


def test_a_run_replaces_its_own_result_unless_that_is_kept(viewer, ready):
    ready.inputs.rois.value.data = ready.inputs.rois.value.data[1:]  # the clearly active cells
    run(ready)
    layers = list(viewer.layers)
    ready.model.value = "stm"
    kept = run(ready)
    assert list(viewer.layers) == layers
    assert {id(layer.metadata["result"]) for layer in result_layers(viewer)} == {id(kept)}
    ready._workspace.dock.keep.click()
    ready.model.value = "network"
    run(ready)
    assert layer_named(viewer, "mean rate (spikes/s) · cells, kept 1").metadata["result"] is kept
    assert len(result_layers(viewer)) == 6


def test_cancelling_keeps_the_finished_rate_movie(viewer, wide, tmp_path, held):
    open_movie(viewer, tmp_path / "cortex.tif", cell_movie({(4, 4): 40}))
    held.set()
    finished = run(wide)
    held.clear()
    wide.method.value = "binned"
    wide.run_button.native.click()
    settle(lambda: result_layers(viewer, lambda result: result.attrs.get("preview")))
    assert press(wide, wide.cancel_button).startswith("Cancelled")
    (layer,) = result_layers(viewer)
    assert layer.metadata["result"] is finished and layer.visible


def test_quitting_with_unsaved_work_asks_first(viewer, ready, tmp_path):
    from qtpy.QtCore import QTimer
    from qtpy.QtWidgets import QApplication

    def go_back():
        box = QApplication.activeModalWidget()
        asked.append(box.text())
        box.defaultButton().click()

    asked = []
    run(ready)
    QTimer.singleShot(0, go_back)
    assert not viewer.window._qt_window.close()
    assert asked == ["These are not saved: Spike rates · cells, ROIs · cells."]
    save(ready, tmp_path / "a.zarr")
    assert ready._workspace.unsaved() == []
