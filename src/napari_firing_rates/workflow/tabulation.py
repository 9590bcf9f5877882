"""`tabulate`: a result as a table with a row for each ROI, or for each event."""

from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, choice
from ..core.feedback import warn
from ..core.provenance import made_with
from ..core.results import kind_of
from ..io.results.tables import per_roi_table, with_units, with_unjudged_blank
from ..spikes.events import events_of_rois, has_spike_rate
from .kinds import for_showing, kind_entry
from .roi_numbers import LEFT_OUT

Rows = Literal["rois", "events"]
ROWS = get_args(Rows)

_EVENT_UNITS = {"onset": "onset (s)", "duration": "duration (s)"}
# What a reader of a list of events needs of their ROI, in order to leave some out.
_OF_AN_EVENTS_ROI = ("plane", "active", "verdict")
_FIRST_COLUMNS = (
    "roi",
    "plane",
    "verdict",
    "mean_rate",
    "mean_rate_lower",
    "mean_rate_upper",
    "event_rate",
    "active",
    "p_value",
)


def tabulate(result: xr.Dataset, *, rows: Rows = "rois") -> pd.DataFrame:
    """A table with a row for each ROI, or for each event, that names its recording and units.

    Parameters
    ----------
    result
        What `infer_spikes` returned; or, for a row for each ROI, any other result of ROIs. If a
        result of spikes was cut in time, the table is of the frames that are left, and has no
        limits and no test of activity.
    rows
        "rois" gives every number that an ROI has one of. "events" gives each spike or burst: its
        ``onset`` on the result's clock, its ``duration``, and its ``expected_spikes``.

    Returns
    -------
    pandas.DataFrame
        Units stand in the columns' names. Each row also has the ``recording``, any ``verdict``, the
        version of the ``software``, and the hash of each model. ``active`` is missing for an ROI
        that could not be judged. `save` writes the same table, if it is given ``rows``.

    Examples
    --------
    A cell with a transient every 5 s:

    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> since_spike = (np.arange(600) / 30 - 3) % 5
    >>> noise = np.random.default_rng(0).normal(0, 0.02, 600)
    >>> result = fr.infer_spikes(0.6 * np.exp(-2 * since_spike) + noise, frame_rate=30)
    >>> list(fr.tabulate(result))[:3]
    ['recording', 'roi', 'mean_rate (spikes/s)']
    >>> fr.tabulate(result, rows="events")["onset (s)"].round().tolist()
    [3.0, 8.0, 13.0, 18.0]
    """
    check_rows(result, rows)
    result = for_showing(result)
    if LEFT_OUT in result.attrs.get("warnings", []):
        warn(LEFT_OUT)
    table = with_unjudged_blank(per_roi_table(result))
    first = [name for name in _FIRST_COLUMNS if name in table]
    table = table[[*first, *table.columns.drop(first)]]
    if rows == "events":
        table = _with_their_rois(event_list(result), table).rename(columns=_EVENT_UNITS)
    return _with_origin(with_units(table, result), result)


def check_rows(result: xr.Dataset, rows: Rows) -> None:
    """Refuse a result that has no such rows."""
    choice("rows", rows, ROWS)
    kind = kind_entry(result)
    if not kind.has_traces(result) and "roi" not in result.dims:
        raise InputError(
            f'This result ("{kind.title}") is not of ROIs, so it has no table of them or of their '
            "events. Save the result itself."
        )
    if rows == "events" and not has_events(result):
        raise InputError(
            "This result has no events, since they are found in spikes/s that were inferred frame "
            'by frame. Infer spikes with a trained model, such as "network".'
        )


def has_events(result: xr.Dataset) -> bool:
    """Whether events can be found in the result."""
    return kind_of(result) == "spikes" and has_spike_rate(result) and "time" in result.dims


def event_list(result: xr.Dataset) -> pd.DataFrame:
    """The events of a result with the dimension ``roi``. The index is their ROI's position."""
    found = list(events_of_rois(result["rate"]))
    positions = np.repeat(np.arange(len(found)), [len(events.onset) for events in found])
    columns = {"roi": result["roi"].values[positions]}
    for name in ("onset", "duration", "expected_spikes"):
        columns[name] = np.concatenate([np.empty(0), *(getattr(own, name) for own in found)])
    return pd.DataFrame(columns, index=positions)


def _with_their_rois(events: pd.DataFrame, rois: pd.DataFrame) -> pd.DataFrame:
    """Each event with what is known of its ROI."""
    wanted = [name for name in _OF_AN_EVENTS_ROI if name in rois]
    return events.join(rois[wanted]).reset_index(drop=True)


def _with_origin(table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """The table with the recording's name in front, and behind it all that made the numbers."""
    path = ""
    if sources := result.attrs.get("source"):
        path = str(np.atleast_1d(sources)[0])
    table.insert(0, "recording", Path(path).name)
    picked = [name for name in ("plane", "channel") if name in result.attrs and name not in table]
    origin = {name: result.attrs[name] for name in picked} | {"recording_path": path}
    return table.assign(**origin, **made_with(result.attrs))
