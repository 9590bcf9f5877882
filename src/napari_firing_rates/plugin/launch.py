"""Opening napari from the command line, where there may be no screen and no Qt."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import napari_firing_rates as fr

_TRY_A_WINDOW = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
app = QGuiApplication([])
assert QOpenGLContext().create(), "OpenGL is not available"
"""


def window_problem() -> str | None:
    """Why napari cannot open a window here, or None if it can."""
    if sys.platform == "linux" and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    ):
        return "there is no display."
    # Qt ends the whole process when it cannot start, so it is tried in another.
    trial = subprocess.run(
        [sys.executable, "-c", _TRY_A_WINDOW], capture_output=True, text=True, check=False
    )
    if trial.returncode:
        said = next(
            (
                line
                for line in reversed(trial.stderr.splitlines())
                if "Error" in line or "Could not" in line
            ),
            "it crashed",
        )
        return (
            f"Qt did not start ({said.strip()}). Install the extra [all], and on Linux the "
            "libraries that the README lists."
        )
    return None


def open_demo(folder: Path) -> str | None:
    """Show the demo's results until the window is closed; or return why that cannot be done."""
    if problem := window_problem():
        return problem
    import napari

    show_demo(folder, napari.Viewer(title="napari: firing rates demo"))
    napari.run()
    return None


def show_demo(folder: Path, viewer: Any) -> None:
    (cortex,) = viewer.open(
        folder / "wide-field" / "movie.tif", plugin="napari-firing-rates", name="cortex"
    )
    (cells,) = viewer.open(
        folder / "two-photon" / "movie.tif", plugin="napari-firing-rates", name="cells"
    )
    cortex.translate = (0, 0, 1.1 * cells.data.shape[2])
    for name in ("widefield", "direct", "spikes"):
        fr.show(fr.load(folder / f"{name}.zarr"), viewer)
    viewer.dims.set_point(0, 66)  # just after the first flash
    viewer.reset_view()
