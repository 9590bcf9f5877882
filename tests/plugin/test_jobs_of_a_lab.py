"""The three analyses, through the widgets of a real window."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray as xr
from helpers import run_script, settle, sparse_noise
from scipy import ndimage
from window_helpers import (
    PLUGIN,
    cell_movie,
    click,
    draw,
    layer_named,
    open_movie,
    open_widget,
    press,
    run,
    save,
    square,
    wait,
)

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.simulate.widefield import interleaved_frames

pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")


def assert_script_repeats(widget, name="result", **variables):
    repeated = run_script(widget.copy_python(), **variables)[name]
    xr.testing.assert_allclose(repeated, widget.result, atol=1e-6)


def test_a_real_recording_through_all_three_widgets(viewer, recordings, snapshot):
    folder = recordings / "mouse-running"
    viewer.open(folder / "movie.tif", plugin=PLUGIN)
    corners = [(50, 25), (20, 40), (8, 12)]
    outlines = [square(*corner, 5) for corner in corners]
    viewer.add_shapes(outlines, shape_type="polygon", face_color="transparent")
    frames = tifffile.imread(folder / "movie.tif")
    means = [frames[:, y : y + 5, x : x + 5].mean(axis=(1, 2)) for y, x in corners]
    dff = fr.dff(np.transpose(means), frame_rate=7)

    spikes = open_widget(viewer, "Spike rates")
    assert 'Fill in "Frame rate"' in press(spikes)
    spikes.inputs.frame_rate.value = "7"
    spikes.inputs.indicator.value = "GCaMP6s"
    spikes.model.value = "stm"
    spikes.neuropil.value = "0"
    run(spikes)
    rate = fr.infer_spikes(dff, indicator="GCaMP6s", model="stm").rate.values
    mean = layer_named(viewer, "mean rate (spikes/s)").data
    np.testing.assert_allclose(mean[[52, 22, 10], [27, 42, 14]], rate.mean(axis=0), rtol=1e-4)
    assert np.isfinite(mean).sum() == 75
    painted = layer_named(viewer, "rate movie").data[:, 52, 27]
    np.testing.assert_allclose(painted, rate[:, 0], rtol=1e-3, atol=1e-5)

    tuning = open_widget(viewer, "Tuning")  # the frame rate, indicator and ROIs are shared
    tuning.stimulus.value = str(folder / "behaviour.csv")
    assert 'under "Column"' in press(tuning) and "--" not in tuning.message
    assert "runningSpeed" in tuning.columns()
    tuning.column.value = "runningSpeed"
    tuning.bins.value = "4"
    run(tuning)
    speed = pd.read_csv(folder / "behaviour.csv")["runningSpeed"]
    design = fr.Conditions(np.minimum(speed // (speed.max() / 4), 3))
    expected = fr.estimate_direct(dff, design, indicator="GCaMP6s")
    peak = layer_named(viewer, "peak rate").data[52, 27]
    assert peak == pytest.approx(expected.peak_rate.values[0], rel=0.01)
    assert_script_repeats(tuning)
    snapshot("mouse-tuning")

    wide = open_widget(viewer, "Wide-field")
    wide.penalty.value = "10"
    wide.pool.value = None
    run(wide)
    dff = fr.dff(frames, frame_rate=7)
    expected = fr.deconvolve_widefield(dff, indicator="GCaMP6s", penalty=10)
    np.testing.assert_allclose(layer_named(viewer, "rate (ΔF/F").data, expected.rate, atol=1e-4)


def test_the_sample_from_cells_to_rates_and_tuning(viewer, tmp_path, snapshot):
    from typer.testing import CliRunner

    from napari_firing_rates.cli import app

    viewer.open_sample(PLUGIN, "tuning")
    manager = open_widget(viewer, "ROI manager")
    manager._workspace.rois.delete(range(4, 13))  # three cells are enough
    widget = open_widget(viewer, "Tuning")
    widget.inputs.indicator.value = "GCaMP6f"
    widget.design.value = "direction"
    assert "3 of 3 ROIs tuned" in press(widget)
    log = fr.read_stimulus(widget.stimulus.value)
    true = fr.read_traces(widget.stimulus.value.replace("stimulus", "true_rates"))[:, :3]
    responses = true.sel(time=log["onset"].to_numpy() + 0.5, method="nearest")
    best = log["value"].to_numpy()[responses.argmax("time")]
    preferred = layer_named(viewer, "tuning ROIs").features["preferred (°)"][1:]
    assert np.abs((preferred - best + 180) % 360 - 180).max() < 20
    snapshot("direction")

    widget.design.value = "trials"
    widget.duration.value = "3"
    run(widget)
    assert len(widget._workspace.outcomes) == 2  # another design is another job
    widget.save_settings(tmp_path / "settings.json")
    words = [
        "run",
        tmp_path / "settings.json",
        widget.result.source[0],
        "--out",
        tmp_path / "a.zarr",
    ]
    CliRunner().invoke(app, list(map(str, words)))
    xr.testing.assert_allclose(fr.load(tmp_path / "a.zarr"), widget.result)


def test_a_stack_to_a_rate_movie_and_its_maps(viewer, tmp_path, snapshot):
    viewer.open_sample(PLUGIN, "widefield")
    true_mask = viewer.layers.pop("brain mask").data > 0
    widget = open_widget(viewer, "Wide-field")
    widget.inputs.indicator.value = "GCaMP6s"
    assert "The brain covers" in press(widget, widget.propose_button)
    mask = layer_named(viewer, "brain mask")
    assert mask.editable and np.mean((mask.data > 0) == true_mask) > 0.95
    previews = []
    viewer.layers.events.inserted.connect(lambda event: previews.append(event.value.data))
    movie = run(widget)
    assert movie.attrs["pool"] == "auto" and not any("preview" in own.name for own in viewer.layers)
    np.testing.assert_allclose(previews[0][200], movie.rate[200], atol=1e-4)
    true = np.asarray(layer_named(viewer, "true rate").data[:, 55, 20])
    found = np.asarray(layer_named(viewer, "rate (").data[:, 55, 20])
    assert np.corrcoef(true, found)[0, 1] > 0.8

    plotted = click(widget, 55, 20)
    np.testing.assert_allclose(plotted.rate, found, atol=1e-4)
    assert {"dff", "fit", "score"} <= set(plotted)
    snapshot("pixel")

    widget.period.value = "4 to 4.7"
    widget.reference.value = "2 to 4"
    for kind in ("variability", "contrast", "seed", "events"):
        widget.map.value = kind
        assert press(widget, widget.maps.make_button).startswith("Done")
        image = viewer.layers.selection.active.data
        assert image[55, 20] > image[16, 60] and np.isnan(image[0, 0])
    assert_script_repeats(widget, "maps")
    snapshot("event-map")

    draw(widget, (50, 15))
    wait(widget)
    assert widget._workspace.result.title == "Region 1"
    widget.map.value = "regions"
    press(widget, widget.maps.make_button)
    in_region = movie.rate[:, 50:54, 15:19].mean(["y", "x"])
    np.testing.assert_allclose(widget.result.rate[:, 0], in_region, atol=1e-6)
    snapshot("regions")

    viewer.layers.selection.active = layer_named(viewer, "rate (ΔF/F")
    store = save(widget, tmp_path / "rate.zarr")
    outline = mask.data
    viewer.layers.clear()
    viewer.open(store, plugin=PLUGIN)
    np.testing.assert_array_equal(widget.brain.value.data, outline)
    np.testing.assert_allclose(click(widget, 55, 20).rate, found, atol=1e-4)


def test_real_dynamics_with_haemodynamics(viewer, recordings, tmp_path, snapshot):
    stored = scipy.io.loadmat(recordings / "widefield-parcels" / "data_animal1.mat")
    parcels = np.unique(np.nan_to_num(stored["func_map"]), return_inverse=True)[1][::2, ::2]
    traces = stored["x"][:, :600].T / stored["x"].std() * 0.02
    painted = np.pad(traces, [(0, 0), (1, 0)])[:, parcels].astype("f4")
    true = ndimage.gaussian_filter(painted, (0, 1, 1))
    frames = interleaved_frames(true, parcels > 0, 10, np.random.default_rng(0))
    tifffile.imwrite(tmp_path / "raw.tif", frames[1:])
    viewer.open(tmp_path / "raw.tif", plugin=PLUGIN)
    outline = viewer.add_labels(parcels, visible=False)
    widget = open_widget(viewer, "Wide-field")
    widget.inputs.frame_rate.value = "20"
    widget.inputs.indicator.value = "GCaMP6s"
    widget.brain.value = outline
    widget.haemodynamics.value = True
    widget.binning.value = "2"
    widget.pool.value = None
    assert "470 nm frames are the second" in press(widget)
    layer = layer_named(viewer, "rate (")
    assert layer.scale.tolist() == [2, 2, 2] and layer.translate.tolist() == [1, 0.5, 0.5]
    assert "dff" in widget._workspace.result
    clean = fr.select(true[1:], binning=2)
    options = {"frame_rate": 10, "indicator": "GCaMP6s", "penalty": widget.result.penalty}
    expected = fr.deconvolve_widefield(clean, **options).rate.values
    inside = ndimage.binary_erosion(parcels[::2, ::2] > 0)
    pixels = [movie[:, inside] for movie in (np.asarray(layer.data), expected)]
    assert np.corrcoef([(own - own.mean(axis=0)).ravel() for own in pixels])[0, 1] > 0.93
    snapshot("parcels")


def test_a_place_cell_from_its_files_as_they_are(viewer, recordings, snapshot):
    folder = recordings / "place-cell" / "Linear_track_data"
    widget = open_widget(viewer, "Tuning")
    widget.inputs.open([folder / "ca_trace.mat"], {"times": "ca_time.mat"})
    wait(widget)
    widget.design.value = "place"
    widget.behaviour.value = str(folder / "behav_vec.mat")
    widget.signal_times.value = "behav_time.mat"
    assert run(widget).p_value.item() < 0.05
    snapshot("place")


def test_traces_without_a_movie_are_rows(viewer, tmp_path, snapshot):
    dff, _ = fluorescence(
        np.ones((300, 5)), 10, np.random.default_rng(0), amplitude=0.3, noise=0.03
    )
    table = pd.DataFrame(dff, columns=list("abcde")).assign(time=np.arange(300) / 10)
    table.to_csv(tmp_path / "traces.csv", index=False)
    widget = open_widget(viewer, "Spike rates")
    widget.inputs.open([tmp_path / "traces.csv"])
    wait(widget)
    assert widget.units.value == "dff"
    rates = run(widget).rate
    layer = layer_named(viewer, "rates (spikes/s)")
    np.testing.assert_array_equal(layer.data, rates.T)
    click(widget, *layer.data_to_world((2, 50)))
    assert widget._workspace.dock.picker.currentText() == "ROI c"
    snapshot("rows")

    time = np.arange(3000) / 100
    line = pd.DataFrame({"time": time, "diode": 5.0 * (time % 5 >= 4), "other": np.sin(time)})
    line[:-50].to_csv(tmp_path / "voltage.csv", index=False)
    tuning = open_widget(viewer, "Tuning")
    tuning.triggers.value = str(tmp_path / "voltage.csv")
    assert "diode" in tuning.columns()
    tuning.trigger_channel.value = "diode"
    tuning.conditions.value = "left,right"
    tuning.repeat.value = True
    np.testing.assert_allclose(run(tuning)["event_onset"], np.arange(4, 30, 5), atol=0.1)
    snapshot("triggers")

    wide = open_widget(viewer, "Wide-field")
    wide.tau.value = "1"
    assert run(wide).rate.shape == (300, 5) and "not used" not in wide.message


def test_receptive_fields_coupling_and_covariates(viewer, tmp_path, snapshot):
    rng = np.random.default_rng(0)
    stimulus, rates, _ = sparse_noise(3000, (6, 10), rng)
    both = np.column_stack([np.full(3000, 2), rates])
    dff, _ = fluorescence(both, 10, rng, amplitude=0.2, noise=0.04)
    labels = np.zeros((20, 30), int)
    labels[4:9, 4:9] = 1
    labels[11:16, 18:23] = 2
    movie = 100 * (1 + np.pad(dff, [(0, 0), (1, 0)])[:, labels]) + 40 * (labels > 0)
    viewer.add_image(movie, name="made elsewhere")
    viewer.add_labels(labels)
    tifffile.imwrite(tmp_path / "noise.tif", stimulus.astype(np.int8))
    widget = open_widget(viewer, "Tuning")
    widget.inputs.frame_rate.value = "10"
    widget.neuropil.value = "0"
    widget.method.value = "exact"
    widget.design.value = "rate-map"
    widget.stimulus.value = str(tmp_path / "noise.tif")
    assert "1 of 2 ROIs tuned" in press(widget)
    field = layer_named(viewer, "OFF receptive field").data
    assert np.unravel_index(np.argmax(field[1, 0].compute()), (6, 10)) == (3, 5)
    viewer.dims.set_point(0, 1)
    settle()
    assert widget._workspace.dock.picker.currentText() == "ROI 2"
    assert_script_repeats(widget, viewer=viewer)
    snapshot("receptive-field")

    widget.design.value = "coupling"
    widget.source.value = "1"
    widget.duration.value = "0.5"
    assert run(widget).sizes["lag"] == 5
    signals = pd.DataFrame({"drive": np.log(rates), "other": rng.normal(size=3000)})
    signals.to_csv(tmp_path / "signals.csv", index=False)
    widget.design.value = "covariates"
    widget.stimulus.value = str(tmp_path / "signals.csv")
    np.testing.assert_allclose(run(widget).weight.sel(roi=2), [1, 0], atol=0.15)
    snapshot("covariates")


def test_the_quality_page_and_its_flags(viewer, tmp_path, snapshot):
    frames = cell_movie({(4, 4): 40})
    frames[100:120] = 0
    open_movie(viewer, tmp_path / "cells.tif", frames)
    manager = open_widget(viewer, "ROI manager")
    draw(manager, (4, 4), (14, 14))
    widget = open_widget(viewer, "Recording")
    assert "20" in press(widget, widget.quality_button)
    dock = widget._workspace.dock
    assert dock.parent().isFloating() and len(dock.canvas.figure.axes) > 3
    assert [row.flags for row in manager.model.rows] == ["", "silent"]
    snapshot("quality", dock)
    assert save(widget, tmp_path / "page.pdf").read_bytes()[:4] == b"%PDF"
