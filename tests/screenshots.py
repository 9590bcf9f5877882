"""Make the manual's screenshots. It needs a screen of at least 1366 × 768, or Xvfb."""

import sys
from pathlib import Path

import napari
from helpers import click, open_widget, press, settle, wait
from PIL import Image

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images"


def start(sample, name, theme="dark"):
    viewer = napari.Viewer()
    viewer.theme = theme
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-firing-rates", sample)
    return viewer, open_widget(viewer, name)


def shoot(viewer, name):
    viewer.reset_view()
    settle()
    image = viewer.window._qt_window.grab()
    assert (image.width(), image.height()) == (1366, 768), f"{name} needs {image.size()}"
    image.save(str(FOLDER / f"{name}.png"))
    Image.open(FOLDER / f"{name}.png").convert("RGB").quantize(256, dither=Image.Dither.NONE).save(
        FOLDER / f"{name}.png", optimize=True
    )


def spikes():
    viewer, widget = start("cells", "Spike rates")
    widget.inputs.indicator.value = "GCaMP6f"
    press(widget)
    click(viewer, 32, 49)
    shoot(viewer, "spikes")
    viewer.close()


def tuning():
    viewer, widget = start("tuning", "Tuning", "light")
    widget.inputs.indicator.value = "GCaMP6f"
    widget.design.value = "direction"
    widget.delay.value = "0.07"
    press(widget)
    shoot(viewer, "tuning")
    viewer.close()


def widefield():
    viewer, widget = start("widefield", "Wide-field")
    widget.inputs.indicator.value = "GCaMP6s"
    widget.use_mask.value = True
    press(widget)
    click(viewer, 55, 20)
    wait(widget)
    viewer.dims.set_point(0, 155)
    shoot(viewer, "widefield")
    widget._sections["Maps"].expand()
    widget.maps.kind.value = "event_response"
    press(widget, widget.maps.make_button)
    shoot(viewer, "widefield-maps")
    viewer.close()


def recording():
    viewer, widget = start("cells", "Recording")
    press(widget, widget.motion_button)
    press(widget, widget.summary_button)
    shoot(viewer, "recording")
    viewer.close()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for scene in (spikes, tuning, widefield, recording):
        scene()
