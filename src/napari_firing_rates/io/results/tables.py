"""Results as tables, and as CSV files."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from ...core.errors import InputError

EXPORT_VERSION = 1
MAX_ROWS = 50_000_000  # About 4 GB of text. No spreadsheet opens a fiftieth of that.

# Columns that were added to a released layout. They come last, so that no other has moved.
ADDED_TO_SPIKES = (
    "mean_rate",
    "mean_rate_lower",
    "mean_rate_upper",
    "p_value",
    "active",
    "event_rate",
)

_FORMULA_STARTS = tuple("=+-@\t\r")


def tidy_table(result: xr.Dataset, main: str) -> pd.DataFrame:
    """One row for each value of the variable ``main``, with a column for all that describes it."""
    dims = sorted(result[main].dims, key=lambda dim: dim != "roi")
    if math.prod(result[main].shape) > MAX_ROWS or {"time", "y", "x"} <= set(dims):
        raise InputError(
            "This result is too large for a table. "
            "Save it as .zarr or .tif, or extract region traces first."
        )
    names = [name for name, values in result.data_vars.items() if set(values.dims) <= set(dims)]
    kept = result[names].drop_vars("pixels", errors="ignore")
    table = kept.to_dataframe(dims).reset_index()
    # What the estimates were made from comes after them.
    later = [name for name in ("frame", "raw", "removed") if name in table]
    return table[[*table.columns.drop(later), *later]]


def per_roi_table(result: xr.Dataset) -> pd.DataFrame:
    """The numbers that each ROI has one of."""
    columns = {"roi": result["roi"].values}
    for name, variable in result.variables.items():
        if variable.dims == ("roi",) and name != "pixels":
            columns[str(name)] = variable.values
    if "mean_rate" not in columns and "rate" in result and "time" in result.rate.dims:
        columns["mean_rate"] = result.rate.mean("time").values
    return pd.DataFrame(columns)


def with_unjudged_blank(table: pd.DataFrame) -> pd.DataFrame:
    """The table with no value for ``active`` where no test was made. False would say "silent"."""
    if "active" not in table or "p_value" not in table:
        return table
    return table.assign(active=table["active"].astype("boolean").mask(table["p_value"].isna()))


def with_units(table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """The table with each column's unit after its name."""
    return table.rename(columns=lambda name: _heading(name, result))


def units_of(column: str, result: xr.Dataset) -> str | None:
    """The unit of a column of one of the result's tables, if it has one."""
    if column == "mean_rate":
        column = "rate"
    if column not in result.variables:
        return None
    return result[column].attrs.get("units")


def _heading(column: str, result: xr.Dataset) -> str:
    if units := units_of(column, result):
        return f"{column} ({units})"
    return column


def write_csv(result: xr.Dataset, path: Path, main: str, *, last: Sequence[str] = ()) -> None:
    """The `tidy_table`, with units. ``last`` is as for `write_table`."""
    table = with_units(with_unjudged_blank(tidy_table(result, main)), result)
    write_table(table, path, last=[_heading(name, result) for name in last])


def write_table(table: pd.DataFrame, path: Path, *, last: Sequence[str] = ()) -> None:
    """A CSV file that a spreadsheet opens as it was meant, and that says its version.

    The columns named in ``last`` come after all others, that of the version too.
    """
    table = table.assign(format_version=EXPORT_VERSION)
    last = [name for name in last if name in table]
    table = table[[*table.columns.drop(last), *last]]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    # The byte-order mark tells Excel how to read Δ.
    table.rename(columns=_as_text).to_csv(path, index=False, encoding="utf-8-sig")


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running a name such as ``=1+1`` as a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
