"""Going through the ROIs, and reopening saved work. These need a real window."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import settle
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from window_helpers import (
    PLUGIN,
    click,
    click_row,
    layer_named,
    mean_rates,
    open_widget,
    press,
    run,
    save,
    wait,
)

import napari_firing_rates as fr

FIXTURES = Path(__file__).parents[1] / "fixtures"


def column(manager, name):
    return manager.model.frame()[name].tolist()


def test_sorting_stepping_judging_and_exporting(viewer, ready, tmp_path, snapshot):
    rates = mean_rates(run(ready))
    manager = open_widget(viewer, "ROI manager")
    manager.table.sortByColumn(4, Qt.SortOrder.DescendingOrder)
    assert column(manager, "roi") == [3, 2, 1]
    assert column(manager, "mean_rate") == pytest.approx([rates[3], rates[2], rates[1]])
    click_row(manager, 0)
    for key in (Qt.Key.Key_A, Qt.Key.Key_Down, Qt.Key.Key_R):
        QTest.keyClick(manager.table, key)
    assert column(manager, "verdict") == ["accepted", "", "rejected"]
    assert ready._workspace.dock.picker.currentText() == "ROI 1"
    click(ready, 5, 15)
    assert [index.row() for index in manager.table.selectionModel().selectedRows()] == [1]
    manager.names.value = True
    manager.backdrop.value = "correlation"
    wait(manager)
    assert [own.visible for own in viewer.layers if "correlation" in own.name] == [True]
    assert layer_named(viewer, "mean rate").visible
    snapshot("manager")
    table = pd.read_csv(save(manager, tmp_path / "rates.csv"), keep_default_na=False)
    assert table.groupby("roi")["verdict"].first().tolist() == ["rejected", "", "accepted"]


def test_a_name_and_its_setting_stay_with_their_cell(viewer, ready, tmp_path):
    run(ready)
    manager = open_widget(viewer, "ROI manager")
    tuning = open_widget(viewer, "Tuning")
    tuning.amplitude.value = "2: 0.25; 3: 0.5"
    manager.model.setData(manager.model.index(2, 0), "=soma")
    assert tuning.amplitude.value == "2: 0.25; =soma: 0.5"
    assert layer_named(viewer, "mean rate").metadata["result"]["roi"].values[2] == "=soma"
    manager.model.setData(manager.model.index(0, 0), "2")
    assert "Another ROI is named 2" in manager.message
    click_row(manager, 0)
    manager.table.selectionModel().select(
        manager.model.index(1, 0), manager.table.selectionModel().SelectionFlag.Select
    )
    QTest.keyClick(manager.table, Qt.Key.Key_M)
    assert column(manager, "flags") == ["changed since the run", ""]
    assert list(mean_rates(run(ready))) == ["1", "=soma"]
    QTest.keyClick(manager.table, Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    QTest.keyClick(manager.table, Qt.Key.Key_Delete)
    assert column(manager, "roi") == [2, "=soma"] and len(ready.inputs.rois.value.data) == 2


def test_a_missing_movie_is_asked_for(viewer, ready, tmp_path):
    from napari_firing_rates.plugin.viewer.window.additions import WindowParts

    ready.model.value = "stm"
    before = run(ready)
    store = save(ready, tmp_path / "a.zarr")
    viewer.layers.clear()
    elsewhere = (tmp_path / "cells.tif").rename(tmp_path / "renamed.tif")
    viewer.open(store, plugin=PLUGIN)
    parts = viewer.window._qt_window.findChild(WindowParts)
    assert parts.question.isVisible() and "cells.tif" in parts.question.text()
    assert "Only results of cells are open" in press(ready)
    parts.question.close()
    parts.locate(ready._workspace.outcome, [str(elsewhere)])
    assert viewer.layers[0].data.shape == (300, 24, 24) and ready.model.value == "stm"
    xr.testing.assert_allclose(run(ready).rate, before.rate)


def test_a_result_of_format_1_reopens(viewer, tmp_path, snapshot):
    store = shutil.copytree(FIXTURES / "format-1" / "spikes.zarr", tmp_path / "old.zarr")
    stored = fr.load(store)
    viewer.open(store, plugin=PLUGIN)
    manager = open_widget(viewer, "ROI manager")
    settle()
    assert column(manager, "roi") == stored["roi"].values.tolist()
    assert layer_named(viewer, "ROIs").editable and manager._workspace.dock.isVisible()
    painted = layer_named(viewer, "mean rate").data
    np.testing.assert_allclose(
        np.unique(painted[np.isfinite(painted)]), np.sort(stored.rate.mean("time")), rtol=1e-5
    )
    assert manager._workspace.unsaved() == []
    snapshot("format-1")
