"""Messages, cancelling, selection, the plot and the other things that a user leans on."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import moving_cells, run_script, settle, write_ground_truth
from window_helpers import (
    PLUGIN,
    cell_movie,
    click,
    layer_named,
    open_movie,
    open_widget,
    press,
    run,
    wait,
    write_movie,
)

import napari_firing_rates as fr

WIDGETS = [
    "Recording",
    "ROI manager",
    "Spike rates",
    "Tuning",
    "Wide-field",
    "Atlas",
    "Train a model",
]


def test_each_mistake_gets_a_message_and_the_widget_goes_on(viewer, tmp_path):
    movie = write_movie(tmp_path / "cells.tif", cell_movie({(4, 4): 40}))
    widget = open_widget(viewer, "Spike rates")
    assert "No recording is open" in press(widget)
    (tmp_path / "notes.tif").write_text("not an image")
    widget.inputs.open([tmp_path / "notes.tif"])
    assert "notes.tif is not a TIFF file" in wait(widget)
    widget.inputs.open([movie])
    wait(widget)
    assert widget.inputs.frame_rate.value == "10" and "cells has no ROIs" in press(widget)
    viewer.add_labels(np.zeros((300, 24, 24), np.uint8))
    assert "The layer Labels has no ROIs" in press(widget)
    viewer.add_points([[7, 5.4, 5.6]])
    widget.neuropil.value = "0"
    messages = {"fast": "Give a number", "0": '"Frame rate" is 0', "10": "Done: 1 of 1 ROI active"}
    for typed, message in messages.items():
        widget.inputs.frame_rate.value = typed
        assert message in press(widget)
    expected = fr.dff(fr.read_movie(movie)[:, 5, 6])
    np.testing.assert_allclose(widget.result.dff[:, 0], expected, atol=1e-6)


def test_a_frame_rate_is_shared_by_widgets_but_not_by_recordings(viewer, ready):
    other = open_widget(viewer, "Tuning")
    ready.inputs.frame_rate.value = "12.5"
    assert other.inputs.frame_rate.value == "12.5"
    viewer.add_image(np.ones((50, 8, 8)))
    assert ready.inputs.frame_rate.value == other.inputs.frame_rate.value == ""
    assert 'Fill in "Frame rate"' in press(ready)
    other.inputs.recording.value = viewer.layers["cells"]
    assert ready.inputs.recording.value is viewer.layers["cells"]
    assert ready.inputs.frame_rate.value == "12.5"


def test_a_run_can_be_cancelled_and_outlasts_its_layers_and_its_widget(viewer, ready, held):
    ready.run_button.native.click()
    settle(lambda: "Waiting" in ready._bar.text())
    assert ready._bar.value() == 50 and not ready.run_button.enabled
    assert press(ready, ready.cancel_button) == "Cancelled." and len(viewer.layers) == 2
    ready.run_button.native.click()
    viewer.layers.clear()
    ready.native.parent().title.close_button.click()
    held.set()
    assert wait(ready).startswith("Done") and layer_named(viewer, "mean rate")


def test_closing_napari_stops_a_run(display, tmp_path, held):
    import napari

    viewer = napari.Viewer()
    open_movie(viewer, tmp_path / "a.tif", cell_movie())
    widget = open_widget(viewer, "Wide-field")
    widget.tau.value = "1"
    widget.run_button.native.click()
    thread = widget._job.thread
    viewer.close()
    settle(lambda: not thread.is_alive(), timeout=60)
    assert widget.result is None


def test_selection_the_cursor_and_the_console(viewer, ready):
    from matplotlib.backend_bases import MouseEvent

    def state():
        wait(ready)
        plotted = canvas.drawn.timelines[1].lines[0].get_ydata()
        np.testing.assert_array_equal(plotted, result.rate[:, workspace.view.roi])
        return dock.picker.currentText(), labels.selected_label

    def mouse(name, axes, point, **more):
        event = MouseEvent(name, canvas, *axes.transData.transform(point), **more)
        canvas.callbacks.process(name, event)

    result = run(ready)
    workspace = ready._workspace
    labels = layer_named(viewer, "spike ROIs")
    dock = workspace.dock
    canvas = dock.canvas
    click(ready, 15, 15)
    assert state() == ("ROI 3", 3)
    labels.selected_label = 2  # as napari's features table does
    assert state() == ("ROI 2", 2)
    dock.picker.activated.emit(0)
    assert state() == ("ROI 1", 1)
    mouse("button_press_event", canvas.drawn.heat_map, (20, 2), button=1)
    assert state() == ("ROI 3", 3)

    mouse("button_press_event", canvas.drawn.timelines[0], (12.3, 0.5), button=1)
    assert viewer.dims.current_step[0] == 123
    viewer.dims.set_current_step(0, 200)
    at_20_s, _ = canvas.drawn.timelines[1].transData.transform((20, 0))
    assert canvas.cursor_line.x() == pytest.approx(at_20_s, abs=1)
    mouse("scroll_event", canvas.drawn.timelines[0], (10, 0.5), step=1)
    wait(ready)
    assert canvas.drawn.timelines[0].get_xlim() == pytest.approx((3, 23.93), abs=0.1)

    shell = viewer.window._qt_viewer.console.shell
    assert shell.user_ns["result"] is shell.user_ns["result_spikes"] is result
    assert shell.user_ns["fr"] is fr


def test_the_plot_overlays_compares_aligns_and_sorts(viewer, ready, tmp_path, snapshot):
    from qtpy.QtWidgets import QMenu

    def choose(*path):
        dock.fill_menu()
        menu = dock.menu
        *titles, text = path
        for title in titles:  # not by action.menu(), which old PySide takes for a change of owner
            *_, menu = [own for own in menu.findChildren(QMenu) if own.title().startswith(title)]
        (action,) = [own for own in menu.actions() if own.text().startswith(text)]
        action.trigger()
        wait(ready)

    def rate_lines():
        return {line.get_label(): line for line in dock.canvas.drawn.timelines[-1].lines}

    ready.model.value = "stm"
    earlier = run(ready)
    dock = ready._workspace.dock
    dock.keep.click()
    ready.model.value = "network"
    run(ready)
    click(ready, 15, 15)
    click(ready, 5, 15, shift=True)
    choose("Compare with", "Spike rates · cells, kept 1")
    assert list(rate_lines()) == ["ROI 3", "ROI 2", "kept 1"]
    compared = rate_lines()["kept 1"].get_ydata()
    np.testing.assert_array_equal(compared, earlier.rate.sel(roi=3))

    pd.DataFrame({"onset": [3, 13, 23], "duration": 2, "value": 1}).to_csv(
        tmp_path / "log.csv", index=False
    )
    dock.load_events(tmp_path / "log.csv")
    wait(ready)
    assert len(dock.canvas.drawn.timelines[-1].collections[0].get_paths()) == 3
    panels = len(dock.canvas.figure.axes)
    choose("Raster")
    choose("Sort the heat map", "Mean")
    assert len(dock.canvas.figure.axes) > panels and dock.canvas.drawn.rows.tolist() == [2, 1, 0]
    snapshot("compare")
    dock.save(tmp_path / "a.svg")
    assert "<svg" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    layer_named(viewer, "mean rate (spikes/s) · cells, kept").save(
        str(tmp_path / "a.gif"), plugin=PLUGIN
    )
    assert (tmp_path / "a.gif").read_bytes()[:3] == b"GIF"


def test_correcting_the_layout_and_picking_a_plane(viewer, tmp_path, snapshot):
    frames = cell_movie({(4, 4): 40}, frames=400)
    open_movie(viewer, tmp_path / "cells.tif", frames)
    recording = open_widget(viewer, "Recording")
    assert "10 Hz" in recording.about.text()
    recording._sections["Correct the layout"].expand()
    recording.planes.value = recording.channels.value = "2"
    press(recording, recording.reopen_button)
    assert [(own.name, own.data.shape) for own in viewer.layers] == [("cells", (100, 2, 2, 24, 24))]
    assert "2.5 Hz" in recording.about.text()
    recording.inputs.plane.value = 1
    snapshot("layout")
    widget = open_widget(viewer, "Wide-field")
    widget.tau.value = "1"
    widget.penalty.value = "3"
    widget.frames.value = "10 to 90"
    widget.pool.value = None
    run(widget)
    dff = fr.dff(frames[2::4][10:90], frame_rate=2.5)
    expected = fr.deconvolve_widefield(dff, tau=1, penalty=3)
    layer = layer_named(viewer, "rate (")
    np.testing.assert_allclose(layer.data[:, 0, 0], expected.rate, atol=1e-6)
    assert layer.translate.tolist() == [10, 1, 0, 0, 0] and viewer.dims.current_step[1] == 1
    assert layer.name.endswith("cells, plane 1, channel 0")


def test_motion_summaries_and_roi_files(viewer, tmp_path, snapshot):
    frames, _ = moving_cells(60, 96, np.random.default_rng(0), photons=40)
    open_movie(viewer, tmp_path / "moving.tif", frames)
    widget = open_widget(viewer, "Recording")
    assert "0 bad frames" in press(widget, widget.motion_button)
    steady = run_script(widget.copy_python())["steady"]
    np.testing.assert_array_equal(layer_named(viewer, "registered").data, steady)
    snapshot("motion")
    press(widget, widget.summary_button)
    sharpness = np.nanstd(widget._workspace.result["mean"])
    assert sharpness > 1.3 * frames.mean(axis=0).std()

    masks = np.zeros((2, 96, 96), bool)
    masks[0, 20:40, 20:40] = masks[1, 25:30, 35:45] = True
    fr.write_rois(masks, tmp_path / "in.zip")
    manager = open_widget(viewer, "ROI manager")
    manager.inputs.load_rois(tmp_path / "in.zip")
    wait(manager)
    manager.save_rois(tmp_path / "out.zip")
    wait(manager)
    np.testing.assert_array_equal(fr.read_rois(tmp_path / "out.zip", shape=(96, 96)), masks)
    spikes = open_widget(viewer, "Spike rates")
    spikes.neuropil.value = "0"
    np.testing.assert_allclose(run(spikes).dff, fr.dff(fr.extract_traces(steady, masks)))
    xr.testing.assert_allclose(run_script(spikes.copy_python())["result"], spikes.result)


def test_training_widget(viewer, ready, tmp_path, snapshot):
    widget = open_widget(viewer, "Train a model")
    assert "No ground truth" in press(widget, widget.score_button)
    widget.ground_truth.value = str(write_ground_truth(tmp_path / "truth", [0, 1]))
    widget.effort.value = "0.05"
    widget.folds.value = "2"
    assert "correlation" in press(widget, widget.validate_button)
    scores = run_script(widget.copy_python())["scores"]
    np.testing.assert_allclose(scores["auc"], widget.outcome["auc"])
    snapshot("training")
    widget.train(tmp_path / "own.npz")
    wait(widget)
    ready.options_form.fields["model"].entered(str(tmp_path / "own.npz"))  # as its button does
    assert run(ready).model == ready.model.value == str(tmp_path / "own.npz")


def test_every_option_has_a_control_that_fits_a_laptop(viewer, ready, snapshot):
    from qtpy.QtWidgets import QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit

    from napari_firing_rates.workflow.plan import all_options

    run(ready)
    for place, name in enumerate(WIDGETS):
        viewer.theme = "light" if place > 2 else "dark"
        widget = open_widget(viewer, name)
        widget.native.parent().raise_()
        for section in widget._sections.values():
            section.expand()
        snapshot(f"open-{name}")
        assert viewer.window._qt_window.size().toTuple() == (1366, 768)
        scroll = widget._scroll
        assert scroll.widget().minimumSizeHint().width() <= scroll.viewport().width()
        kinds = (QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit)
        controls = [control for kind in kinds for control in widget.native.findChildren(kind)]
        visible = [control for control in controls if control.isVisible()]
        assert [own for own in visible if not (own.toolTip() or own.parent().toolTip())] == []
        if analysis := getattr(widget, "analysis", None):
            lacking = {own.name for own in all_options(analysis) if not hasattr(widget, own.name)}
            assert lacking - {"rois", "mask", "min_score"} == {"plane", "channel"}  # in `inputs`


def test_the_demo_opens(viewer, demo, snapshot):
    from napari_firing_rates.plugin.launch import show_demo

    show_demo(demo[0], viewer)
    rate = layer_named(viewer, "rate (ΔF/F")
    assert rate.visible and rate.translate[2] == viewer.layers["cortex"].translate[2] > 80
    assert layer_named(viewer, "mean rate").translate.tolist() == [0, 0]
    snapshot("demo")
