"""Shared by the tests, the benchmarks and the screenshot script."""

import time

import numpy as np


def numbered(frames, shape=(6, 5), dtype=np.uint16):
    """A movie whose pixels hold their frame's index."""
    return np.broadcast_to(np.arange(frames, dtype=dtype)[:, None, None], (frames, *shape)).copy()


def indices(movie):
    return np.asarray(movie)[..., 0, 0].tolist()


def settle(done=lambda: True, timeout=240):
    """Run Qt's event loop until ``done()``, and a moment more."""
    from qtpy.QtCore import QCoreApplication, QEvent

    deadline, spare = time.monotonic() + timeout, 8
    while spare:
        assert time.monotonic() < deadline, "the widget never finished"
        QCoreApplication.processEvents()
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.01)
        spare = spare - 1 if done() else 8


def open_widget(viewer, name):
    widget = viewer.window.add_plugin_dock_widget("napari-firing-rates", name)[1]
    settle()
    return widget


def press(widget, button=None):
    """Press a button, Run by default; wait; and return the widget's message."""
    (button or widget.run_button).native.click()
    return wait(widget)


def wait(widget):
    settle(lambda: not widget.busy and not getattr(getattr(widget, "probe", None), "busy", False))
    return widget.message


def click(viewer, y, x):
    """A real mouse click on the canvas, at a position in the world."""
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    canvas = viewer.window._qt_viewer.canvas
    where = canvas.view.scene.node_transform(canvas._scene_canvas.scene).map([x, y])
    QTest.mouseClick(
        canvas.native, Qt.MouseButton.LeftButton, pos=QPoint(round(where[0]), round(where[1]))
    )
    settle()


def layer_named(viewer, start):
    (layer,) = [layer for layer in viewer.layers if layer.name.startswith(start)]
    return layer


def run_script(text, **variables):
    exec(text, variables)
    return variables


def square(top, left, size):
    return np.array([[0, 0], [0, size], [size, size], [size, 0]]) + np.array([top, left]) - 0.5
