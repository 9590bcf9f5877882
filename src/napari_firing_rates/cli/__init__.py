"""The ``firing-rates`` command."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer
from tqdm import tqdm

from ..core.errors import InputError
from ..plugin.launch import open_demo
from .analyses import analysis_command, info
from .batch import run
from .tables import table
from .terminal import reporting
from .training import evaluate, train

app = typer.Typer(
    help="Firing rates from calcium imaging.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # the help is plain text, with brackets that mean nothing
)


def demo(
    out: Annotated[
        Path | None, typer.Option(help="A new folder. Default firing-rates-demo.")
    ] = None,
    show: Annotated[bool, typer.Option(help="Open napari, if there is a display.")] = True,
) -> None:
    """Simulate two recordings, run all three estimators, and compare them with the truth."""
    from .demo import run_demo  # matplotlib is slow to import

    folder = out or _new_demo_folder()
    with reporting():
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(
                f"{folder} exists already and is not empty. Give a new folder as --out."
            )
        for verdict in run_demo(folder.absolute()):
            tqdm.write(verdict)
    typer.echo(f"The recordings, results and figures are in {folder}")
    if show and (reason := open_demo(folder.absolute())):
        typer.echo(f"napari was not opened: {reason}")


def _new_demo_folder() -> Path:
    """firing-rates-demo, with a number after it if that exists."""
    numbered = (Path(f"firing-rates-demo-{number}") for number in itertools.count(2))
    names = itertools.chain([Path("firing-rates-demo")], numbered)
    return next(name for name in names if not name.exists())


_ANALYSES = {
    "quality": "One page on a recording: motion, artefacts, saturation, bleaching and noise.",
    "widefield": "A rate movie from a wide-field stack (Stern et al. 2020).",
    "spikes": "Spikes/s of single cells, frame by frame (Theis et al. 2016).",
    "direct": "Tuning curves, trial averages, receptive and place fields (Ganmor et al. 2016).",
}

for command in (demo, info):
    app.command()(command)
for analysis, summary in _ANALYSES.items():
    app.command(analysis, help=summary)(analysis_command(analysis))
for command in (run, table, train, evaluate):
    app.command()(command)


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):  # a console's code page may lack Δ and λ
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    app()
