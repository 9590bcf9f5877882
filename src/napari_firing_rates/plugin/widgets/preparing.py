"""Work on a recording that comes before any estimator: registering it, and images to draw on."""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from ...prepare.motion.correct import compare_motion
from ...workflow.calls import Call, Name, run_calls
from ...workflow.run import Run
from ...workflow.settings import Settings
from ...workflow.steps import PREPARATION
from ..viewer.jobs import Job
from ..viewer.state.form_values import MOTION, settings_of, start_run
from ..viewer.state.layer_data import ResultLayout
from ..viewer.state.recordings import Recording
from ..viewer.state.result_state import ResultState

ANALYSIS = "spikes"  # whose first steps these are. Every analysis shares them.
SUMMARY_IMAGES = ("mean", "maximum", "correlation")


def _steady_name(run: Run) -> Name:
    """The script's variable for the movie as it is after the step that corrects motion."""
    names = [step.name for step in PREPARATION]
    steps = [step for step in PREPARATION[: names.index(MOTION) + 1] if not step.beside]
    made = [step.output for step in steps if step.output in run.variables]
    return Name(made[-1] if made else "recording")


def _work(
    recording: Recording, settings: Settings, then: Callable[[Run, xr.DataArray], ResultState]
) -> Callable[[Job], ResultState]:
    """Note the recording now. The work picks and registers it, and goes on with ``then``."""
    data = recording.opened()
    opening_line = recording.opening_line(settings.options.get("frame_rate"))
    recording.require_movie()

    def work(job: Job) -> ResultState:
        run = start_run(recording, data, settings)
        outcome = then(run, run.prepare(MOTION))
        outcome.script = run.script(opening_line) + (outcome.script or "")
        return outcome

    return work


def summary_work(recording: Recording) -> Callable[[Job], ResultState]:
    """The work that makes the mean, maximum and correlation images of what is in view."""

    def summarise(run: Run, movie: xr.DataArray) -> ResultState:
        call = Call.of("images", "fr.summary_images", _steady_name(run))
        images = run_calls([call], run.variables)[call.target]
        return ResultState(images, recording, f"{call}\n", backdrop=True)

    return _work(recording, settings_of(recording, ANALYSIS), summarise)


def motion_work(recording: Recording) -> Callable[[Job], ResultState]:
    """The work that registers what is in view. Its result has the shifts and the mean images."""
    settings = settings_of(recording, ANALYSIS)
    data = recording.opened()
    look = {"contrast_limits": tuple(recording.layer.contrast_limits)} if recording.layer else {}

    def compare(run: Run, steady: xr.DataArray) -> ResultState:
        uncorrected = replace(settings, options=settings.options | {MOTION: False})
        comparison = compare_motion(Run(uncorrected, data).prepare(MOTION), steady)
        outcome = ResultState(comparison, recording, backdrop=True).lay_out()
        means = [replace(own, look=own.look | {"visible": False}) for own in outcome.sheets]
        movie = ResultLayout(comparison, recording, []).sheet(steady)
        outcome.sheets = [replace(movie, title="registered", look=look), *means]
        return outcome

    return _work(recording, settings, compare)
