"""The ``firing-rates`` command."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import dask
import typer
import xarray as xr
from tqdm import tqdm

import napari_firing_rates as fr

from . import feedback, pipeline
from .errors import InputError
from .io.atomic import check_free, replacing
from .io.exports import write_table
from .io.movie import describe
from .io.results import check_output
from .pipeline import Settings

app = typer.Typer(
    help="Firing rates from calcium imaging.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


Recording = Annotated[list[Path], typer.Argument(help="A TIFF, several, or a folder; or traces.")]
GroundTruth = Annotated[list[Path], typer.Argument(help="Files or folders of traces with spikes.")]
Out = Annotated[Path, typer.Option(help="The result: .zarr, .csv, .tif, .nwb, .png or .svg.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
FrameRate = Annotated[float | None, typer.Option(help="Hz, per plane. Overrides the file.")]
Indicator = Annotated[str | None, typer.Option(help="Such as GCaMP6f.")]
Planes = Annotated[int | None, typer.Option(help="Interleaved planes. Overrides the file.")]
Channels = Annotated[int | None, typer.Option(help="Interleaved channels. Overrides the file.")]
Trials = Annotated[bool | None, typer.Option(help="Whether each file is a separate trial.")]
Variable = Annotated[str | None, typer.Option(help="The traces' name in a .mat file.")]
TimeAxis = Annotated[int | None, typer.Option(help="Of traces: 0 if rows are frames, else 1.")]
Plane = Annotated[int | None, typer.Option(help="The plane to analyse, from 0.")]
Channel = Annotated[int | None, typer.Option(help="The channel to analyse, from 0.")]
Motion = Annotated[bool, typer.Option("--motion", help="Correct rigid motion first.")]
Rois = Annotated[str | None, typer.Option(help="ImageJ ROIs, a label image or a suite2p folder.")]
Neuropil = Annotated[float, typer.Option(help="The share of each ROI's surround to subtract.")]
Units = Annotated[str | None, typer.Option(help="What the input holds: raw, dff or arbitrary.")]
Window = Annotated[float | None, typer.Option(help="Of the running baseline, in s. Default 60.")]
Percentile = Annotated[float | None, typer.Option(help="Of the running baseline. Default 10.")]
Offset = Annotated[float | None, typer.Option(help="The value recorded in the dark.")]
Tau = Annotated[float | None, typer.Option(help="The indicator's decay, in s.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a dask scheduler.")]
Effort = Annotated[float, typer.Option(help="Scales the number of training steps.")]


class _Terminal:
    """Progress and warnings on standard error. A log file gets a line a stage, not a bar."""

    def __init__(self) -> None:
        self.stage, self.bar = "", tqdm(disable=True)

    def progress(self, stage: str, fraction: float) -> None:
        if stage != self.stage:
            self.bar.close()
            self.stage, self.bar = (
                stage,
                tqdm(
                    desc=stage,
                    total=1,
                    leave=False,
                    disable=None,
                    bar_format="{l_bar}{bar}| {elapsed}",
                ),
            )
            if self.bar.disable:
                typer.echo(f"{stage}…", err=True)
        self.bar.update(fraction - self.bar.n)

    def warn(self, message: str) -> None:
        tqdm.write(f"Warning: {message}", sys.stderr)


@contextmanager
def _reporting(scheduler: str | None = None) -> Iterator[None]:
    terminal, client = _Terminal(), None
    try:
        client = scheduler and _connect(scheduler)
        with feedback.listening(terminal):
            yield
    except InputError as error:
        terminal.bar.close()
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(1) from error
    finally:
        terminal.bar.close()
        if client:
            client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=15)
    except ImportError as error:
        raise InputError(
            "--scheduler needs dask.distributed. Install it with pip install distributed."
        ) from error
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address}. Check --scheduler, or leave it out."
        ) from error


def _given(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: arguments[name] for name in names if arguments.get(name) is not None}


def _number_or_auto(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_READ = ("frame_rate", "planes", "channels", "trials", "variable", "time_axis")


def _analyse(estimator: str, arguments: dict[str, Any], **own: Any) -> None:
    """Run one recording. ``arguments`` are a command's, of which the shared ones are read here."""
    settings = Settings(
        estimator,
        recording=list(map(str, arguments["recording"])),
        read=_given(arguments, *_READ),
        select=_given(arguments, "plane", "channel", "frames", "binning"),
        baseline=_given(arguments, "window", "percentile", "offset"),
        values=arguments["units"] or "",
        **_given(arguments, "motion", "rois", "neuropil"),
        **own,
    )
    with _reporting(arguments.get("scheduler")):
        check_output(arguments["out"], pipeline.inputs(settings), overwrite=arguments["overwrite"])
        _save(
            settings,
            pipeline.open_recording(settings.recording, settings.read),
            arguments["out"],
            overwrite=arguments["overwrite"],
        )


def _save(settings: Settings, recording: xr.DataArray, out: Path, *, overwrite: bool) -> None:
    if not settings.values:
        settings.values = pipeline.guess_values(recording)
        if recording.dtype.kind == "f":
            typer.echo(f"Taking the input as --units {settings.values}.", err=True)
    # Scratch stores go beside the output, where there is room and where a cluster's workers can see.
    beside = next(folder for folder in out.absolute().parents if folder.exists())
    with dask.config.set(
        {"temporary-directory": dask.config.get("temporary-directory", None) or str(beside)}
    ):
        fr.save(
            pipeline.estimate(settings, pipeline.prepare(settings, recording)),
            out,
            overwrite=overwrite,
        )
    typer.echo(f"Wrote {out}")


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option(help="A new folder. Default firing-rates-demo.")
    ] = None,
    show: Annotated[bool, typer.Option(help="Open napari, if there is a display.")] = True,
) -> None:
    """Simulate two recordings, run all three estimators, and compare them with the truth."""
    from .demo import run_demo
    from .plugin.launch import open_demo

    names = (Path(f"firing-rates-demo{f'-{i}' if i > 1 else ''}") for i in itertools.count(1))
    folder = out or next(name for name in names if not name.exists())
    with _reporting():
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(
                f"{folder} exists already and is not empty. Give a new folder as --out."
            )
        for verdict in run_demo(folder.absolute()):
            tqdm.write(verdict)
    typer.echo(f"The recordings, results and figures are in {folder}")
    if show and (reason := open_demo(folder.absolute())):
        typer.echo(f"napari was not opened: {reason}")


@app.command()
def info(
    recording: Recording,
    frame_rate: FrameRate = None,
    planes: Planes = None,
    channels: Channels = None,
    trials: Trials = None,
    variable: Variable = None,
    time_axis: TimeAxis = None,
) -> None:
    """Print what is understood of a recording."""
    read = _given(locals(), *_READ)
    with _reporting():
        text = describe(pipeline.open_recording(list(map(str, recording)), read))
    typer.echo(text)


@app.command()
def widefield(
    recording: Recording,
    out: Out,
    frame_rate: FrameRate = None,
    indicator: Indicator = None,
    tau: Tau = None,
    method: Annotated[
        str, typer.Option(help="smooth, binned, first-difference or lucy-richardson.")
    ] = "smooth",
    penalty: Annotated[str, typer.Option(help="λ, or auto.")] = "auto",
    zero: Annotated[str, typer.Option(help="baseline or minimum.")] = "baseline",
    score: Annotated[
        str, typer.Option(help="For an automatic λ: held-out or odd-even.")
    ] = "held-out",
    fit: Annotated[bool, typer.Option("--fit", help="Also save the fitted ΔF/F.")] = False,
    rois: Annotated[
        str | None, typer.Option("--mask", help="The brain, as ROIs or labels.")
    ] = None,
    binning: Annotated[int, typer.Option(help="Average squares of this many pixels a side.")] = 1,
    frames: Annotated[tuple[int, int] | None, typer.Option(help="Start and stop, from 0.")] = None,
    haemodynamics: Annotated[
        bool, typer.Option("--haemodynamics", help="Correct with interleaved 405 nm frames.")
    ] = False,
    calcium: Annotated[int | None, typer.Option(help="Which of a pair, 0 or 1, is 470 nm.")] = None,
    planes: Planes = None,
    channels: Channels = None,
    trials: Trials = None,
    plane: Plane = None,
    channel: Channel = None,
    variable: Variable = None,
    time_axis: TimeAxis = None,
    motion: Motion = False,
    units: Units = None,
    window: Window = None,
    percentile: Percentile = None,
    offset: Offset = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """A rate movie from a wide-field stack (Stern et al. 2020)."""
    arguments = dict(locals(), penalty=_number_or_auto(penalty))
    options = _given(arguments, "indicator", "tau", "method", "penalty", "zero", "score", "fit")
    _analyse(
        "widefield",
        arguments,
        options=options,
        haemodynamics=_given(arguments, "calcium") if haemodynamics else None,
    )


@app.command()
def spikes(
    recording: Recording,
    out: Out,
    rois: Rois = None,
    frame_rate: FrameRate = None,
    indicator: Indicator = None,
    cell_type: Annotated[str | None, typer.Option(help="principal or interneuron.")] = None,
    model: Annotated[
        str, typer.Option(help="network, stm, deconvolution or a model file.")
    ] = "network",
    planes: Planes = None,
    channels: Channels = None,
    trials: Trials = None,
    plane: Plane = None,
    channel: Channel = None,
    variable: Variable = None,
    time_axis: TimeAxis = None,
    motion: Motion = False,
    neuropil: Neuropil = 0.0,
    units: Units = None,
    window: Window = None,
    percentile: Percentile = None,
    offset: Offset = None,
    overwrite: Overwrite = False,
) -> None:
    """Spikes/s of single cells, frame by frame (Theis et al. 2016)."""
    arguments = dict(locals())
    _analyse("spikes", arguments, options=_given(arguments, "indicator", "cell_type", "model"))


@app.command()
def direct(
    recording: Recording,
    out: Out,
    rois: Rois = None,
    stimulus: Annotated[
        str | None, typer.Option(help="A table, or a TIFF of sparse noise.")
    ] = None,
    kind: Annotated[
        str, typer.Option("--design", help=f"{', '.join(pipeline.DESIGNS)}.")
    ] = "conditions",
    column: Annotated[str | None, typer.Option(help="The table's column of values.")] = None,
    blank: Annotated[str | None, typer.Option(help="The value that means no stimulus.")] = None,
    bins: Annotated[int | None, typer.Option(help="Cut a continuous value into bins.")] = None,
    delay: Annotated[float | None, typer.Option(help="From stimulus to response, in s.")] = None,
    duration: Annotated[
        float | None, typer.Option(help="Of a trial or a coupling filter, in s.")
    ] = None,
    toroidal: Annotated[bool, typer.Option("--toroidal", help="Join a rate map's edges.")] = False,
    source: Annotated[
        str | None, typer.Option(help="For coupling, the ROI that is the input.")
    ] = None,
    method: Annotated[str, typer.Option(help="exact, markov, sequential or linear.")] = "exact",
    smoothness: Annotated[str, typer.Option(help="The prior's strength, or auto.")] = "auto",
    frame_rate: FrameRate = None,
    indicator: Indicator = None,
    tau: Tau = None,
    amplitude: Annotated[float | None, typer.Option(help="ΔF/F of one spike.")] = None,
    noise: Annotated[float | None, typer.Option(help="The noise's SD, in ΔF/F.")] = None,
    dff_baseline: Annotated[float | None, typer.Option(help="ΔF/F without calcium.")] = None,
    planes: Planes = None,
    channels: Channels = None,
    trials: Trials = None,
    plane: Plane = None,
    channel: Channel = None,
    variable: Variable = None,
    time_axis: TimeAxis = None,
    motion: Motion = False,
    neuropil: Neuropil = 0.0,
    units: Units = None,
    window: Window = None,
    percentile: Percentile = None,
    offset: Offset = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Tuning curves, trial averages and receptive fields (Ganmor et al. 2016)."""
    arguments = dict(locals(), smoothness=_number_or_auto(smoothness))
    options = _given(
        arguments, "indicator", "tau", "amplitude", "noise", "dff_baseline", "method", "smoothness"
    )
    design = _given(
        arguments,
        "kind",
        "stimulus",
        "column",
        "blank",
        "bins",
        "delay",
        "duration",
        "toroidal",
        "source",
    )
    _analyse("direct", arguments, options=options, design=design)


@app.command()
def run(
    settings: Annotated[Path, typer.Argument(help="A .json file saved from a widget.")],
    recordings: Annotated[
        list[Path], typer.Argument(help="Each a file or folder of one recording.")
    ],
    out: Annotated[str, typer.Option(help="Each result's name, as in results/{name}.zarr.")],
    rois: Annotated[
        str | None, typer.Option(help="Each one's ROIs, as in {folder}/RoiSet.zip.")
    ] = None,
    stimulus: Annotated[str | None, typer.Option(help="Each one's stimulus, likewise.")] = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Run saved settings on many recordings. The exit code is 1 if any fails.

    In names, {name} is the recording's without its suffix, {folder} is the folder it lies in, and
    {parent} is that folder's own name.
    """
    failed = []
    with _reporting(scheduler):
        saved = Settings.load(settings)
        targets = [Path(_filled(out, path)) for path in recordings]
        if len(set(targets)) < len(targets):
            raise InputError(
                f"--out is {out}, which gives several recordings one name. Use {{name}} or {{parent}} in it."
            )
        for i, (path, target) in enumerate(zip(recordings, targets, strict=True)):
            typer.echo(f"[{i + 1}/{len(recordings)}] {path}")
            try:
                own = pipeline.moved(
                    saved, path, rois and _filled(rois, path), stimulus and _filled(stimulus, path)
                )
                check_output(target, [*pipeline.inputs(own), *recordings], overwrite=overwrite)
                _save(own, pipeline.open_checked(own), target, overwrite=overwrite)
            except Exception as error:  # whatever one recording does, the rest must run
                typer.echo(
                    f"Error: {error}" if isinstance(error, InputError) else f"Error: {error!r}",
                    err=True,
                )
                failed.append(str(path))
        if failed:
            raise InputError(
                f"{len(failed)} of {len(recordings)} recordings failed: {', '.join(failed)}"
            )


def _filled(pattern: str, recording: Path) -> str:
    path = recording.absolute()
    for key, value in {
        "name": path.stem,
        "folder": str(path.parent),
        "parent": path.parent.name,
    }.items():
        pattern = pattern.replace(f"{{{key}}}", value)
    return pattern


@app.command()
def train(
    ground_truth: GroundTruth,
    out: Annotated[Path, typer.Option(help="The model's file, ending in .npz.")],
    model: Annotated[str, typer.Option(help="stm, lnp, two-layer or network.")] = "stm",
    frame_rate: FrameRate = None,
    effort: Effort = 1.0,
    seed: Annotated[int, typer.Option(help="Of the random numbers.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Train a model on traces with recorded spikes."""
    with _reporting():
        fr.train(
            ground_truth,
            out,
            model=model,
            frame_rate=frame_rate,
            effort=effort,
            seed=seed,
            overwrite=overwrite,
        )
    typer.echo(f"Wrote {out}")


@app.command()
def evaluate(
    ground_truth: GroundTruth,
    out: Annotated[Path | None, typer.Option(help="A .csv file for each neuron's scores.")] = None,
    model: Annotated[
        str, typer.Option(help="As for spikes; with --folds, as for train.")
    ] = "network",
    folds: Annotated[int | None, typer.Option(help="Cross-validate with this many models.")] = None,
    by: Annotated[str, typer.Option(help="Hold out each cell or dataset.")] = "cell",
    bin_width: Annotated[float, typer.Option(help="In s.")] = 0.04,
    imaged_at: Annotated[
        float, typer.Option(help="Average frames down to about this rate.")
    ] = 30.0,
    units: Annotated[str, typer.Option(help="dff or arbitrary.")] = "dff",
    frame_rate: FrameRate = None,
    effort: Effort = 1.0,
    overwrite: Overwrite = False,
) -> None:
    """Score a model against recorded spikes."""
    from .spikes.evaluation import summary

    options = _given(
        locals(), "model", "folds", "by", "bin_width", "imaged_at", "units", "frame_rate", "effort"
    )
    with _reporting():
        if out:
            if out.suffix.lower() != ".csv" or any(
                p.resolve() in (out.resolve(), *out.resolve().parents) for p in ground_truth
            ):
                raise InputError(f"--out is {out}. Name a .csv file outside the ground truth.")
            check_free(out, overwrite=overwrite)
        scores = fr.evaluate(ground_truth, **options)
        if out:
            with replacing(out, overwrite=overwrite) as draft:
                write_table(scores, draft)
    typer.echo(summary(scores))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a console's code page may lack Δ and λ
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    app()
