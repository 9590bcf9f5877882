"""`firing-rates table`: saved results as one table of ROIs, or of events."""

from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

import napari_firing_rates as fr

from ..core.errors import InputError, choice
from ..core.results import kind_of
from ..io.atomic import replacing
from ..io.results.tables import write_table
from ..workflow.saving import check_output, inputs_of
from ..workflow.tabulation import ROWS
from .options import Overwrite
from .terminal import reporting


def table(
    results: Annotated[list[Path], typer.Argument(help="Each a result that was saved as .zarr.")],
    out: Annotated[Path, typer.Option(help="The table: a .csv file.")],
    rows: Annotated[str, typer.Option(help="What each row is: rois or events.")] = "rois",
    overwrite: Overwrite = False,
) -> None:
    """Write one table of saved results, with a row for each ROI or for each event."""
    with reporting():
        choice("--rows", rows, ROWS)
        check_output(out, results, overwrite=overwrite, suffixes=(".csv",))
        parts = []
        first_kind = None
        for path in results:
            result = fr.load(path)
            check_output(out, inputs_of(result), overwrite=overwrite, suffixes=(".csv",))
            first_kind = first_kind or kind_of(result)
            if kind_of(result) != first_kind:  # A column such as p_value would mean two things.
                raise InputError(
                    f"{path} is of another analysis ({kind_of(result)}) than {results[0]} "
                    f"({first_kind}). Write a table for each."
                )
            try:
                part = fr.tabulate(result, rows=rows)  # type: ignore[arg-type]
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
            parts.append(part.assign(result=str(path)))
        whole = pd.concat(parts, ignore_index=True)
        with replacing(out, overwrite=overwrite) as draft:
            write_table(whole, draft)
    typer.echo(f"Wrote {out}")
