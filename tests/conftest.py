import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

sys.path.insert(0, str(Path(__file__).parent))  # for `helpers`

# Leave the user's napari settings and cache alone. napari reads these when it is imported.
HOME = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ["XDG_CONFIG_HOME"] = os.environ["XDG_CACHE_HOME"] = HOME.name

DATA = Path(os.environ.get("FIRING_RATES_DATA", "missing")).absolute()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def outside_the_checkout(tmp_path_factory):
    """Shared fixtures run in a temporary folder, so that no relative path leads into the source."""
    with contextlib.chdir(tmp_path_factory.mktemp("session")):
        yield


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path_factory):
    """So does each test, in one of its own."""
    with contextlib.chdir(tmp_path_factory.mktemp("working")):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder that holds `recordings` and `ground-truth`."""
    if not (DATA / "recordings").is_dir():
        pytest.skip("FIRING_RATES_DATA does not name the folder of real recordings")
    return DATA


@pytest.fixture(scope="session")
def recordings(data):
    return data / "recordings"


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder that `firing-rates demo` fills, and what it printed."""
    from typer.testing import CliRunner

    from napari_firing_rates.cli import app

    folder = tmp_path_factory.mktemp("demo")
    outcome = CliRunner().invoke(app, ["demo", "--out", str(folder), "--no-show"])
    assert outcome.exit_code == 0, outcome.output
    return folder, outcome.output


@pytest.fixture(scope="session")
def display():
    """A screen for real windows: the user's, or else an Xvfb of our own."""
    import napari.qt

    from napari_firing_rates.plugin.launch import window_problem

    server = None
    with pytest.MonkeyPatch.context() as patch:
        if sys.platform == "linux" and not os.environ.get("DISPLAY") and shutil.which("Xvfb"):
            command = [
                "Xvfb",
                "-displayfd",
                "1",
                "-screen",
                "0",
                "1366x768x24",
                "-nolisten",
                "tcp",
                "-terminate",
                "5",
            ]
            server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            patch.setenv("DISPLAY", f":{int(server.stdout.readline())}")
        if problem := window_problem():
            pytest.skip(f"no real window, since {problem}")
        napari.qt.get_qapp()  # a client at once, or a slow start would let Xvfb end itself
        yield
    # Xvfb ends itself once this process, its last client, has gone. Ending it now would crash Qt.


@pytest.fixture
def viewer(display, monkeypatch):
    import napari
    from helpers import settle

    raised = []  # Qt only prints what goes wrong in a slot
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: raised.append(error))
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    settle()
    yield viewer
    viewer.close()
    settle()
    if raised:
        raise raised[0]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever opens a window, or needs the demo's results, is slow."""
    for item in items:
        if {"display", "demo"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish(session):
    """Where everything is installed, a skip would hide a fault. Only the data may be absent."""
    if hasattr(session.config, "workerinput"):  # one of several processes; the first one judges
        return
    skipped = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped", [])
    if "FIRING_RATES_DATA" not in os.environ:
        skipped = [report for report in skipped if "FIRING_RATES_DATA" not in str(report.longrepr)]
    if skipped and os.environ.get("FIRING_RATES_NO_SKIPS"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
