"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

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


def given(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: arguments[name] for name in names if arguments.get(name) is not None}
