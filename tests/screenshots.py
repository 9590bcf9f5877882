"""Make the manual's screenshots. It needs a screen of at least 1366 × 768, or Xvfb.

python tests/screenshots.py [folder [scene ...]]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import napari
import numpy as np
from helpers import moving_cells, settle
from PIL import Image
from window_helpers import (
    PLUGIN,
    click,
    draw,
    layer_named,
    open_movie,
    open_widget,
    press,
    run,
    wait,
)

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images"
NO_CELLS = [(22, 66), (44, 14)]  # corners of ROIs on the background, to show inactive ones


def start(sample=None, theme="dark"):
    """A window with a sample's raw movie, and none of its other layers."""
    viewer = napari.Viewer()
    viewer.theme = theme
    viewer.window.resize(1366, 768)
    for layer in viewer.open_sample(PLUGIN, sample)[1:] if sample else []:
        viewer.layers.remove(layer)
    return viewer


def shoot(widget, name):
    viewer = widget._scene.viewer
    wait(widget)
    viewer.reset_view()
    settle()
    image = viewer.window._qt_window.grab()
    assert (image.width(), image.height()) == (1366, 768), f"{name} needs {image.size()}"
    path = FOLDER / f"{name}.png"
    image.save(str(path))
    Image.open(path).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def cells():
    viewer = start("cells")
    widget = open_widget(viewer, "Spike rates")
    widget.inputs.indicator.value = "GCaMP6f"
    press(widget, widget.inputs.find_button)
    draw(widget, *NO_CELLS)
    run(widget)
    click(widget, 32, 49)
    shoot(widget, "spikes")

    manager = open_widget(viewer, "ROI manager")
    manager.names.value = True
    manager.backdrop.value = "mean"
    wait(manager)
    manager.table.selectRow(0)
    for verdict in ("Accept", "Accept", "Accept", "Reject inactive"):
        manager.edit_buttons[verdict].native.click()
    layer_named(viewer, "mean rate").visible = False
    shoot(manager, "roi-manager")
    viewer.close()


def tuning():
    viewer = start("tuning", "light")
    widget = open_widget(viewer, "Tuning")
    widget.inputs.indicator.value = "GCaMP6f"
    widget.design.value = "direction"
    press(widget, widget.inputs.find_button)
    run(widget)
    shoot(widget, "tuning")
    viewer.close()


def widefield():
    viewer = start("widefield")
    widget = open_widget(viewer, "Wide-field")
    widget.inputs.indicator.value = "GCaMP6s"
    press(widget, widget.propose_button)
    run(widget)
    click(widget, 55, 20)
    viewer.dims.set_point(0, 155)
    shoot(widget, "widefield")
    widget._sections["Maps"].expand()
    widget.map.value = "events"
    press(widget, widget.maps.make_button)
    layer_named(viewer, "Response").visible = True
    viewer.dims.set_point(0, 7)
    shoot(widget, "widefield-maps")
    viewer.close()


def recording():
    viewer = start()
    frames, _ = moving_cells(150, 128, np.random.default_rng(0), photons=20)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        open_movie(viewer, Path(folder) / "moving.tif", frames)
        widget = open_widget(viewer, "Recording")
        press(widget, widget.motion_button)
        shoot(widget, "recording")
        viewer.close()


SCENES = {scene.__name__: scene for scene in (cells, tuning, widefield, recording)}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    names = sys.argv[2:] or list(SCENES)
    if len(names) == 1:
        SCENES[names[0]]()
    else:  # A closed window still listens for napari's progress bars, so each scene has a process.
        for name in names:
            subprocess.run([sys.executable, __file__, FOLDER, name], check=True)
