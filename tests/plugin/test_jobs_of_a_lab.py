"""The three analyses, through the widgets of a real window."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray as xr
from helpers import (
    click,
    layer_named,
    open_widget,
    press,
    run_script,
    settle,
    sparse_noise,
    square,
    wait,
)
from scipy import ndimage

import napari_firing_rates as fr
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.simulate.widefield import interleaved_frames

PLUGIN = "napari-firing-rates"
pytestmark = pytest.mark.filterwarnings("ignore::napari_firing_rates.errors.InputWarning")


def assert_script_repeats(widget, name="result", **variables):
    xr.testing.assert_allclose(
        run_script(widget.copy_python(), **variables)[name], widget.result, atol=1e-6
    )


def test_a_real_recording_through_all_three_widgets(viewer, recordings, snapshot):
    folder = recordings / "mouse-running"
    viewer.open(folder / "movie.tif", plugin=PLUGIN)
    corners = [(50, 25), (20, 40), (8, 12)]
    viewer.add_shapes(
        [square(*corner, 5) for corner in corners], shape_type="polygon", face_color="transparent"
    )
    frames = tifffile.imread(folder / "movie.tif")
    dff = fr.dff(
        np.transpose([frames[:, y : y + 5, x : x + 5].mean(axis=(1, 2)) for y, x in corners]),
        frame_rate=7,
    )

    spikes = open_widget(viewer, "Spike rates")
    assert 'Fill in "Frame rate"' in press(spikes)
    spikes.inputs.frame_rate.value, spikes.inputs.indicator.value, spikes.model.value = (
        "7",
        "GCaMP6s",
        "stm",
    )
    assert press(spikes).startswith("Done")
    rate = fr.infer_spikes(dff, indicator="GCaMP6s", model="stm").rate.values
    mean = layer_named(viewer, "mean rate (spikes/s)").data
    np.testing.assert_allclose(mean[[52, 22, 10], [27, 42, 14]], rate.mean(axis=0), rtol=1e-4)
    assert np.isfinite(mean).sum() == 75 and np.nanmax(mean) == mean[52, 27]  # the most active cell
    np.testing.assert_allclose(
        layer_named(viewer, "rate movie").data[:, 52, 27], rate[:, 0], rtol=1e-3, atol=1e-5
    )
    snapshot("mouse-spikes")

    tuning = open_widget(viewer, "Tuning")  # the frame rate, indicator and ROIs are shared
    tuning.stimulus.value = folder / "behaviour.csv"
    assert "several columns" in press(tuning)
    tuning.column.value, tuning.bins.value = "runningSpeed", "4"
    assert press(tuning).startswith("Done")
    speed = pd.read_csv(folder / "behaviour.csv")["runningSpeed"]
    expected = fr.estimate_direct(
        dff, fr.Conditions(np.minimum(speed // (speed.max() / 4), 3)), indicator="GCaMP6s"
    )
    assert layer_named(viewer, "peak rate").data[52, 27] == pytest.approx(
        expected.peak_rate.values[0], rel=0.01
    )
    assert layer_named(viewer, "preferred condition").data[52, 27] == pytest.approx(
        (expected.preferred.values[0] + 0.5) * speed.max() / 4, abs=0.01
    )
    assert_script_repeats(tuning)
    snapshot("mouse-tuning")

    wide = open_widget(viewer, "Wide-field")
    wide.penalty.value = "10"
    assert press(wide).startswith("Done")
    expected = fr.deconvolve_widefield(
        fr.dff(frames, frame_rate=7), indicator="GCaMP6s", penalty=10
    )
    np.testing.assert_allclose(layer_named(viewer, "rate (ΔF/F").data, expected.rate, atol=1e-4)
    snapshot("mouse-widefield")


def test_cells_to_spike_rates(viewer):
    viewer.open_sample(PLUGIN, "cells")
    widget = open_widget(viewer, "Spike rates")
    assert press(widget).startswith("Done: 12 ROIs")
    true, found = (
        layer_named(viewer, name).data[:, 32, 49].compute()
        for name in ("true spikes", "rate movie")
    )
    assert np.corrcoef(true, found)[0, 1] > 0.6 and 0.5 < found.mean() / true.mean() < 2
    assert_script_repeats(widget)
    before = list(viewer.layers)
    widget.model.value = "stm"
    press(widget)
    assert list(viewer.layers) == before
    np.testing.assert_allclose(
        layer_named(viewer, "mean rate").data[32, 49],
        widget.result.rate.sel(roi=7).mean(),
        rtol=1e-5,
    )


def test_cells_and_a_log_to_tuning_curves(viewer, tmp_path):
    viewer.open_sample(PLUGIN, "tuning")
    widget = open_widget(viewer, "Tuning")
    widget.inputs.indicator.value, widget.design.value = "GCaMP6f", "direction"
    assert "12 of 12 ROIs are tuned" in press(widget)
    log, true = (
        fr.read_stimulus(widget.stimulus.value),
        fr.read_traces(widget.stimulus.value.with_name("true_rates.csv")),
    )
    best = log["value"].to_numpy()[
        true.sel(time=log["onset"].to_numpy() + 0.5, method="nearest").argmax("time")
    ]
    features = layer_named(viewer, "tuning ROIs").features
    assert np.abs((features["preferred (°)"][1:] - best + 180) % 360 - 180).max() < 20
    widget.amplitude.value, widget.design.value, widget.duration.value = "0.2", "trials", "3"
    press(widget)
    assert (widget.result.amplitude == 0.2).all() and layer_named(
        viewer, "preferred"
    ).name == "preferred lag (s)"
    widget.save_settings(tmp_path / "settings.json")

    from typer.testing import CliRunner

    from napari_firing_rates.cli import app

    CliRunner().invoke(
        app,
        [
            "run",
            str(tmp_path / "settings.json"),
            widget.result.source[0],
            "--out",
            str(tmp_path / "a.zarr"),
        ],
    )
    xr.testing.assert_allclose(fr.load(tmp_path / "a.zarr"), widget.result)


def test_a_stack_to_a_rate_movie_and_its_maps(viewer, snapshot):
    viewer.open_sample(PLUGIN, "widefield")
    widget = open_widget(viewer, "Wide-field")
    widget.inputs.indicator.value, widget.use_mask.value = "GCaMP6s", True
    seen = []
    viewer.layers.events.inserted.connect(
        lambda event: seen.append((event.value.name, widget.busy))
    )
    assert press(widget).startswith("Done")
    assert (
        seen[0][0].startswith("rate preview")
        and seen[0][1]
        and not any("preview" in layer.name for layer in viewer.layers)
    )
    true, found = (
        np.asarray(layer_named(viewer, name).data[:, 55, 20]) for name in ("true rate", "rate (")
    )
    assert np.corrcoef(true, found)[0, 1] > 0.8
    assert_script_repeats(widget)

    click(viewer, 55, 20)
    wait(widget)
    np.testing.assert_allclose(widget._workspace.result.rate, found, atol=1e-5)
    assert {"dff", "fit", "score"} <= set(widget._workspace.result)
    widget.method.value, widget.penalty.value = "binned", "0.1"  # the plot follows, with no run
    wait(widget)
    assert 5 < widget._workspace.result.change_points.sum() < 300
    snapshot("probe-binned")

    widget.maps.period.value, widget.maps.reference.value = "4 to 4.7", "2 to 4"
    for kind, name in [
        ("variability_map", "variability"),
        ("contrast_map", "contrast"),
        ("seed_correlation", "seed correlation"),
        ("event_response", "amplitude"),
    ]:
        widget.maps.kind.value = kind
        assert press(widget, widget.maps.make_button).startswith("Done")
        image = layer_named(viewer, name).data
        assert image[55, 20] > image[16, 60] and np.isnan(image[0, 0])
        assert_script_repeats(widget, "maps")
    latency = layer_named(viewer, "latency").data
    assert np.median(latency[14:19, 23:28]) > np.median(
        latency[53:58, 18:23]
    )  # frontal cortex answers later

    widget.inputs.draw()
    widget.inputs.rois.value.add(square(50, 15, 8), shape_type="polygon")
    wait(widget)
    assert widget._workspace.result.title == "Region 1"
    widget.maps.kind.value = "region_rates"
    press(widget, widget.maps.make_button)
    np.testing.assert_allclose(
        widget.result.rate[:, 0], widget.movie.rate[:, 50:58, 15:23].mean(["y", "x"]), atol=1e-6
    )
    snapshot("regions")


def test_real_dynamics_with_haemodynamics(viewer, recordings, tmp_path, snapshot):
    stored = scipy.io.loadmat(recordings / "widefield-parcels" / "data_animal1.mat")
    parcels = np.unique(np.nan_to_num(stored["func_map"]), return_inverse=True)[1][::2, ::2]
    traces = stored["x"][:, :900].T / stored["x"].std() * 0.02
    true = ndimage.gaussian_filter(
        np.pad(traces, [(0, 0), (1, 0)])[:, parcels].astype("f4"), (0, 1, 1)
    )
    tifffile.imwrite(
        tmp_path / "raw.tif",
        interleaved_frames(true, parcels > 0, 10, np.random.default_rng(0))[1:],
    )
    viewer.open(tmp_path / "raw.tif", plugin=PLUGIN)
    viewer.add_labels(parcels, visible=False)
    widget = open_widget(viewer, "Wide-field")
    widget.inputs.frame_rate.value, widget.inputs.indicator.value = "20", "GCaMP6s"
    widget.use_mask.value, widget.lights.value, widget.binning.value = True, "auto", 2
    assert "470 nm frames are the second" in press(widget)
    layer = layer_named(viewer, "rate (")
    assert layer.scale.tolist() == [2, 2, 2] and layer.translate.tolist() == [1, 0.5, 0.5]
    clean = fr.select(true[1:], binning=2)
    expected = fr.deconvolve_widefield(
        clean, frame_rate=10, indicator="GCaMP6s", penalty=widget.result.penalty
    ).rate.values
    inside = ndimage.binary_erosion(parcels[::2, ::2] > 0)
    found, expected = (
        v[:, inside] - v[:, inside].mean(axis=0) for v in (np.asarray(layer.data), expected)
    )
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.93
    viewer.dims.set_point(0, 2 * np.argmax(expected.std(axis=1)) + 1)
    snapshot("parcels")


def test_traces_without_a_movie(viewer, recordings, snapshot):
    folder = recordings / "zebrafish-tuning"
    widget = open_widget(viewer, "Tuning")
    widget.inputs.open([folder / "zf1.ca2"])
    wait(widget)
    widget.inputs.frame_rate.value, widget.inputs.indicator.value = "2.1646", "GCaMP6s"
    widget.stimulus.value, widget.blank.value, widget.delay.value = folder / "zf1.stim", "0", "0.5"
    assert widget.inputs.values.value == "dff" and press(widget).startswith("Done"), widget.message
    assert widget.result.rate.shape == (9, 143) and widget.result.rate.mean("roi").idxmax() in (
        9,
        10,
    )
    snapshot("zebrafish")
    spikes = open_widget(viewer, "Spike rates")
    press(spikes)
    np.testing.assert_array_equal(
        layer_named(viewer, "rates (spikes/s)").data, spikes.result.rate.T
    )
    snapshot("zebrafish-spikes")
    wide = open_widget(viewer, "Wide-field")
    assert press(wide).startswith("Done") and wide.result.rate.shape == (1950, 143)


def test_receptive_fields_coupling_and_covariates(viewer, tmp_path, snapshot):
    rng = np.random.default_rng(0)
    stimulus, rates, _ = sparse_noise(3000, (6, 10), rng)
    dff = fluorescence(
        np.column_stack([np.full(3000, 2), rates]), 10, rng, amplitude=0.2, noise=0.04
    )[0]
    labels = np.zeros((20, 30), int)
    labels[4:9, 4:9], labels[11:16, 18:23] = 1, 2
    viewer.add_image(
        100 * (1 + np.pad(dff, [(0, 0), (1, 0)])[:, labels]) + 40 * (labels > 0),
        name="made elsewhere",
    )
    viewer.add_labels(labels)
    tifffile.imwrite(tmp_path / "noise.tif", stimulus.astype(np.int8))
    widget = open_widget(viewer, "Tuning")
    widget.inputs.frame_rate.value, widget.design.value, widget.stimulus.value = (
        "10",
        "rate-map",
        tmp_path / "noise.tif",
    )
    assert "1 of 2 ROIs are tuned" in press(widget)
    field = layer_named(viewer, "OFF receptive field").data
    assert np.unravel_index(np.argmax(field[1, 0].compute()), (6, 10)) == (3, 5)
    viewer.dims.set_point(0, 1)
    settle()
    assert widget._workspace.selected == 1
    assert_script_repeats(widget, viewer=viewer)
    snapshot("receptive-field")

    widget.design.value, widget.source.value, widget.duration.value = "coupling", "1", "0.5"
    press(widget)
    target = widget.result.sel(roi=2)  # the cells are independent
    assert (abs(target.spike_filter) < 2 * (target.spike_filter_upper - target.spike_filter)).all()
    assert target.sizes["lag"] == 5 and viewer.dims.ndim == 3
    widget._workspace.select(1)
    snapshot("coupling")
    pd.DataFrame({"drive": np.log(rates), "other": rng.normal(size=3000)}).to_csv(
        tmp_path / "signals.csv", index=False
    )
    widget.design.value, widget.stimulus.value = "covariates", tmp_path / "signals.csv"
    press(widget)
    np.testing.assert_allclose(widget.result.weight.sel(roi=2), [1, 0], atol=0.15)
    snapshot("covariates")
