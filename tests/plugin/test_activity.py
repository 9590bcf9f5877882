"""Active and inactive ROIs in the window: the map, the table, rejecting, and saving tables."""

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QPushButton
from window_helpers import (
    cell_movie,
    click,
    click_row,
    draw,
    layer_named,
    open_movie,
    open_widget,
    run,
    wait,
)

import napari_firing_rates as fr
from napari_firing_rates.plugin.viewer.window.additions import WindowParts
from napari_firing_rates.plugin.widgets import panel
from napari_firing_rates.workflow.run import Run

CORNERS = [(2, 2), (2, 10), (10, 2), (10, 10), (18, 18)]


@pytest.fixture
def mixed(viewer, tmp_path, monkeypatch):
    """Spike rates, run on five ROIs. One is made active, three inactive, and one unjudged."""
    estimate = Run.estimate

    def with_set_tests(run):
        p_value = np.array([1e-6, 0.3, 0.6, 0.9, np.nan])
        return estimate(run).assign(p_value=("roi", p_value), active=("roi", p_value < 0.05))

    monkeypatch.setattr(Run, "estimate", with_set_tests)
    movie = cell_movie({CORNERS[0]: 20})
    open_movie(viewer, tmp_path / "=cells.tif", movie)
    widget = open_widget(viewer, "Spike rates")
    widget.neuropil.value = "0"
    draw(widget, *CORNERS)
    run(widget)
    return widget


def column(manager, name):
    return [getattr(row, name) for row in manager.model.rows]


def test_inactive_rois_are_drawn_apart_and_rejected_in_one_step(viewer, mixed, snapshot):
    assert mixed.message.startswith("Done: 1 of 5 ROIs active, and 1 could not be judged.")
    cover = layer_named(viewer, "inactive ROIs").data.squeeze()
    assert [np.isfinite(cover[corner]) for corner in CORNERS] == [False, True, True, True, False]
    bar = viewer.window._qt_window.findChild(WindowParts).colour_bar
    assert (bar.title, bar.key.title) == ("mean rate (spikes/s)", "inactive ROIs")
    click(mixed, 3, 11)
    assert "inactive:" in mixed._workspace.dock.caption.text()
    snapshot("inactive")

    manager = open_widget(viewer, "ROI manager")
    assert column(manager, "active") == ["yes", "no", "no", "no", "?"]
    for name in ("mean_rate_lower", "mean_rate_upper", "event_rate", "p_value"):
        np.testing.assert_array_equal(column(manager, name), mixed.result[name])
    click_row(manager, 1)
    QTest.keyClick(manager.table, Qt.Key.Key_A)
    QTest.keyClick(manager.table, Qt.Key.Key_I)
    assert "Rejected 2 inactive ROIs" in manager.message and "them: ROI 2." in manager.message
    assert mixed.result["verdict"].values.tolist() == ["", "accepted", "rejected", "rejected", ""]
    assert mixed.result.rate[:, 2].notnull().all()
    click(mixed, 3, 3)
    snapshot("inactive-rejected")
    manager.edit_buttons["Undo"].native.click()
    assert column(manager, "verdict") == ["", "accepted", "", "", ""]

    manager._rois().merge([3, 1])  # ROI 3 now holds the active cell, and its test is of no use
    manager.edit_buttons["Reject inactive"].native.click()
    assert column(manager, "verdict") == ["accepted", "", "rejected", ""]


def test_the_buttons_save_the_tables(viewer, mixed, tmp_path, monkeypatch):
    manager = open_widget(viewer, "ROI manager")
    manager.edit_buttons["Reject inactive"].native.click()
    for text, rows in {"Save table…": "rois", "Save events…": "events"}.items():
        path = tmp_path / f"{rows}.csv"
        monkeypatch.setattr(panel, "ask_to_save", lambda *_, path=path: path)
        (button,) = [own for own in mixed.native.findChildren(QPushButton) if own.text() == text]
        button.click()
        assert wait(mixed).startswith("Saved the table")
        fr.save(mixed.result, "expected.csv", rows=rows, overwrite=True)
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv("expected.csv"))
    table = pd.read_csv(tmp_path / "rois.csv", keep_default_na=False)
    assert set(table["recording"]) == {"'=cells.tif"}
    assert table["verdict"].tolist() == ["", "rejected", "rejected", "rejected", ""]
    assert not mixed._workspace.outcome.saved, "a table does not hold the rates"

    manager.save_rois(tmp_path / "list.csv")
    table = pd.read_csv(tmp_path / "list.csv", keep_default_na=False)
    released = ["roi", "plane", "score", "noise", "mean_rate", "verdict", "flags", "format_version"]
    assert list(table)[:8] == released
    assert table["active"].tolist() == ["True", "False", "False", "False", ""]


def test_a_part_of_a_result_shows_its_own_rate_and_no_test(viewer, mixed):
    part = mixed.result.isel(time=slice(100))
    fr.show(part, viewer)
    manager = open_widget(viewer, "ROI manager")
    np.testing.assert_allclose(column(manager, "mean_rate"), part.rate.mean("time"))
    assert not [layer for layer in viewer.layers if "inactive" in layer.name]
    manager.edit_buttons["Reject inactive"].native.click()
    assert "No ROI has been tested" in manager.message
    assert column(manager, "verdict") == [""] * 5
