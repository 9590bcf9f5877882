"""The commands that analyse one recording. Their flags follow from the workflow's tables."""

from pathlib import Path

import dask
import typer

import napari_firing_rates as fr

from ..io.description import describe
from ..workflow.kinds import KINDS, overview
from ..workflow.options import Value
from ..workflow.plan import all_options
from ..workflow.recordings import open_recording, reading_options
from ..workflow.run import Run
from ..workflow.saving import check_output
from ..workflow.settings import Settings
from .options import Command, Out, Overwrite, RecordingFiles, Scheduler, values_of, with_flags
from .terminal import reporting


@with_flags(reading_options())
def info(recording: RecordingFiles, **flags: Value) -> None:
    """Print what is understood of a recording."""
    with reporting():
        opened = open_recording(list(map(str, recording)), values_of(flags, reading_options()))
    typer.echo(describe(opened))


def analysis_command(analysis: str) -> Command:
    """The command that runs one of the workflow's analyses."""

    @with_flags(all_options(analysis))
    def command(
        recording: RecordingFiles,
        out: Out,
        overwrite: Overwrite = False,
        scheduler: Scheduler = None,
        **flags: Value,
    ) -> None:
        with reporting(scheduler):
            options = values_of(flags, all_options(analysis))
            settings = Settings(analysis, options, list(map(str, recording)))
            check_output(
                out, settings.inputs(), overwrite=overwrite, suffixes=KINDS[analysis].suffixes
            )
            run_and_save(Run(settings), out, overwrite=overwrite)

    return command


def run_and_save(run: Run, out: Path, *, overwrite: bool) -> None:
    """Finish a run, write its result, and say what it found."""
    if not run.settings.options.get("units") and run.recording.dtype.kind == "f":
        typer.echo(f"Taking the input as --units {run.units}.", err=True)
    # Scratch stores go beside the output, where there is room and a cluster can see them.
    beside = next(folder for folder in out.absolute().parents if folder.exists())
    scratch = dask.config.get("temporary-directory", None) or str(beside)
    with dask.config.set({"temporary-directory": scratch}):
        result = run.estimate()
        fr.save(result, out, overwrite=overwrite)
    typer.echo(f"Wrote {out}")
    if line := overview(result):
        typer.echo(line)
