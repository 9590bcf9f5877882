"""For the tests, the benchmark and the screenshots of the napari window."""

import numpy as np
import tifffile
from helpers import settle

PLUGIN = "napari-firing-rates"


def cell_movie(spikes=None, frames=300, size=24, seed=0):
    """Frames at 10 Hz. ``spikes`` has a count for the top left corner of each 4 × 4 cell."""
    rng = np.random.default_rng(seed)
    movie = np.full((frames, size, size), 200.0)
    for (y, x), count in (spikes or {}).items():
        train = np.bincount(rng.choice(frames, count, replace=False), minlength=frames)
        dff = np.convolve(train, 0.6 * 0.85 ** np.arange(40))[:frames]
        movie[:, y : y + 4, x : x + 4] *= 1 + dff[:, None, None]
    return rng.poisson(movie).astype(np.uint16)


def volume_movie():
    """Plane 0 is silent, and plane 1 has a busy cell at (4, 4)."""
    return np.stack([cell_movie(), cell_movie({(4, 4): 40})], axis=1)


def write_movie(path, movie, axes=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    about = {"axes": axes or {3: "TYX", 4: "TZYX"}[movie.ndim], "finterval": 0.1}
    tifffile.imwrite(path, movie, imagej=True, metadata=about)
    return path


def open_movie(viewer, path, movie, axes=None):
    (layer,) = viewer.open(write_movie(path, movie, axes), plugin=PLUGIN)
    return layer


def square(top, left, size=4):
    return np.array([[0, 0], [0, size], [size, size], [size, 0]]) + np.array([top, left]) - 0.5


def open_widget(viewer, name):
    widget = viewer.window.add_plugin_dock_widget(PLUGIN, name)[1]
    settle()
    return widget


def wait(widget):
    """Wait for the widget and the plot, and return the widget's message."""

    def is_idle():
        dock = widget._workspace.dock
        parts = [widget, getattr(widget, "probe", None), dock and dock.canvas]
        return not any(part is not None and part.busy for part in parts)

    settle(is_idle)
    return widget.message


def press(widget, button=None):
    """Press a button, Run by default; wait; and return the widget's message."""
    (button or widget.run_button).native.click()
    return wait(widget)


def run(widget):
    """Press Run, and return the result."""
    assert press(widget).startswith("Done"), widget.message
    return widget.result


def draw(widget, *corners):
    widget.inputs.draw_button.native.click()
    shapes = widget.inputs.rois.value
    shapes.add_rectangles([square(*corner) for corner in corners])
    shapes.mode = "pan_zoom"
    return shapes


def click(widget, y, x, *, shift=False):
    """A real mouse click on the canvas, at a position in the world. Returns what is plotted."""
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    viewer = widget._scene.viewer
    viewer.reset_view()
    settle()
    canvas = viewer.window._qt_viewer.canvas
    is_transposed = viewer.dims.displayed[0] > viewer.dims.displayed[1]
    to_screen = canvas.view.scene.node_transform(canvas._scene_canvas.scene)
    right, down, *_ = to_screen.map([y, x] if is_transposed else [x, y])
    held = Qt.KeyboardModifier.ShiftModifier if shift else Qt.KeyboardModifier.NoModifier
    QTest.mouseClick(
        canvas.native, Qt.MouseButton.LeftButton, held, QPoint(round(right), round(down))
    )
    wait(widget)
    return widget._workspace.result


def click_row(manager, row):
    """A real click on a row. Qt's `selectRow` would heed a Shift that an earlier test held."""
    from qtpy.QtCore import Qt
    from qtpy.QtTest import QTest

    table = manager.table
    middle = table.visualRect(manager.model.index(row, 0)).center()
    QTest.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=middle)


def save(widget, path):
    widget.save(path)
    assert wait(widget).startswith("Saved"), widget.message
    return path


def layer_named(viewer, start):
    (layer,) = [layer for layer in viewer.layers if layer.name.startswith(start)]
    return layer


def result_layers(viewer, where=lambda result: True):
    ours = [layer for layer in viewer.layers if layer.metadata.get("result") is not None]
    return [layer for layer in ours if where(layer.metadata["result"])]


def mean_rates(result):
    means = result.rate.mean("time").values.tolist()
    return dict(zip(result["roi"].values.tolist(), means, strict=True))
