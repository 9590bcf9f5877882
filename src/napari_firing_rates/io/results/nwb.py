"""Results as Neurodata Without Borders files. pynwb is optional, so it is imported on use."""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core import clock
from ...core.chunked import blocks
from ...core.errors import InputError
from ...core.rois import RoiSet
from ..atomic import check_space
from .images import frames_of, pixel_size
from .tables import EXPORT_VERSION, tidy_table, units_of

if TYPE_CHECKING:
    import pynwb

# NWB requires a subject. These are its ways of saying that nothing is known.
_NO_SUBJECT = {"subject_id": "unknown", "sex": "U", "age": "P0D/", "description": "Not given."}
_METRES_PER_MICRON = 1e-6
# What the columns mean whose names do not say it.
_MEANINGS = {
    "mean_rate_lower": "The lower of the 90% limits on the true mean rate",
    "mean_rate_upper": "The upper of the 90% limits on the true mean rate",
    "active": "Whether the trace could be told from noise. Where p_value is NaN, this is unknown",
    "start_time": "The time of the event's first frame, in s",
    "stop_time": "start_time plus the event's duration, in s",
    "roi": "The ROI's name",
    "roi_id": "The ROI's row in the table rois, and its column in each series",
    "expected_spikes": "The inferred rate, summed over the event",
}


def write_nwb(
    result: xr.Dataset,
    path: Path,
    *,
    estimates: str | None,
    rois: pd.DataFrame | None = None,
    events: pd.DataFrame | None = None,
    session: Mapping[str, Any] | None = None,
) -> None:
    """Series, ROIs and tables, in the module ``ophys``.

    ``estimates`` names the variable for a tidy table, if the series do not hold it. ``rois`` has a
    row for each ROI, and ``events`` one for each event, with its ROI's position as the index.
    """
    if find_spec("pynwb") is None:
        raise InputError(
            f"{path.name}: writing NWB needs pynwb. "
            "Install it with pip install pynwb, or save as .zarr."
        )
    import pynwb

    check_space(path.parent, result.nbytes)
    session = dict(session or {})
    location = session.pop("location", "unknown")
    file = _empty_file(result, session)
    module = file.create_processing_module(
        "ophys", "Firing rates estimated by napari-firing-rates."
    )
    masks = None
    if "roi" in result.dims:
        masks = _add_masks(file, module, result, location)
    if rois is not None:
        module.add(_table("rois", "One row for each ROI.", rois, result))
    if events is not None and len(events) > 0:  # NWB's best practice is to have no empty table
        module.add(_intervals(events, result))
    for name, variable in result.data_vars.items():
        if "time" in variable.dims and variable.dtype.kind == "f":
            module.add(_series(str(name), variable.transpose("time", ...), masks))
    if masks is not None:
        _link_in_containers(module, masks)
    if estimates:
        table = tidy_table(result, estimates)
        module.add(_table("estimates", "One row for each estimate.", table, result))
    with pynwb.NWBHDF5IO(path, "w") as target:
        target.write(file)


def _empty_file(result: xr.Dataset, session: dict[str, Any]) -> pynwb.NWBFile:
    import pynwb

    sources = [Path(source) for source in result.attrs.get("source", []) if Path(source).exists()]
    start = datetime.fromtimestamp(sources[0].stat().st_mtime) if sources else datetime.now()
    about = result.attrs | {"format_version": EXPORT_VERSION}
    if frame_rate := clock.frame_rate_of(result):
        about["frame_rate"] = frame_rate
    defaults = {
        "session_description": (
            "Firing rates from calcium imaging. Unless it was given, the start time is the date "
            "of the recording's file, or of this one."
        ),
        "identifier": str(uuid.uuid4()),
        "session_start_time": start.astimezone(),
        "notes": json.dumps(about, default=str),
    }
    try:
        subject = pynwb.file.Subject(**_NO_SUBJECT | dict(session.pop("subject", {})))
        return pynwb.NWBFile(**defaults | session, subject=subject)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"session is not valid for NWB ({error}). Give arguments of pynwb.NWBFile."
        ) from error


def _add_masks(
    file: pynwb.NWBFile, module: pynwb.ProcessingModule, result: xr.Dataset, location: str
) -> pynwb.ophys.PlaneSegmentation | None:
    """The table of the ROIs' pixels, or None if they have none. In a volume they are voxels."""
    import pynwb

    rois = RoiSet.of(result)
    if rois is None:
        return None
    spacing = {}
    if size := pixel_size(result):
        height, width = size
        spacing["grid_spacing"] = [width * _METRES_PER_MICRON, height * _METRES_PER_MICRON]
    plane = file.create_imaging_plane(
        name="plane",
        description="The imaged plane.",
        location=location,
        excitation_lambda=np.nan,
        optical_channel=pynwb.ophys.OpticalChannel(
            name="channel", description="The analysed channel.", emission_lambda=np.nan
        ),
        device=file.create_device(name="microscope", description="Not given."),
        indicator=result.attrs.get("indicator", "unknown"),
        imaging_rate=clock.required_frame_rate(result, "result"),
        **spacing,
    )
    module.add(pynwb.ophys.ImageSegmentation())
    table = module["ImageSegmentation"].create_plane_segmentation(
        name="masks", description="The ROIs, in the order of the table rois.", imaging_plane=plane
    )
    for position, pixels in enumerate(rois.pixels):
        rows, columns = np.divmod(pixels, rois.shape[1])
        places = list(zip(columns.tolist(), rows.tolist(), strict=True))
        if rois.planes is not None and len(set(rois.planes)) > 1:
            table.add_roi(voxel_mask=[(x, y, rois.planes[position], 1.0) for x, y in places])
        else:
            table.add_roi(pixel_mask=[(x, y, 1.0) for x, y in places])
    return table


def _all_rois(masks: pynwb.ophys.PlaneSegmentation) -> pynwb.core.DynamicTableRegion:
    return masks.create_roi_table_region("All ROIs.", region=list(range(len(masks))))


def _series(
    name: str, variable: xr.DataArray, masks: pynwb.ophys.PlaneSegmentation | None
) -> pynwb.TimeSeries:
    import pynwb
    from hdmf.data_utils import DataChunkIterator

    data = variable.data
    if variable.ndim > 2 or not isinstance(data, np.ndarray):
        data = DataChunkIterator(
            frames_of(blocks.lazy(data)),
            variable.shape,
            np.dtype("f4"),
            buffer_size=blocks.frames_per_block(variable.shape, "f4"),
        )
    about = {
        "name": name,
        "data": pynwb.H5DataIO(data, compression="gzip", compression_opts=1),
        "unit": variable.attrs.get("units", "n.a."),
        "description": f"{name}, with the dimensions {', '.join(map(str, variable.dims))}.",
        **_timing(variable),
    }
    if masks is not None and variable.ndim == 2:
        return pynwb.ophys.RoiResponseSeries(rois=_all_rois(masks), **about)
    return pynwb.TimeSeries(**about)


def _timing(variable: xr.DataArray) -> dict[str, Any]:
    """A start and a rate where those give every sample's time, else the times themselves."""
    time = variable["time"].values
    frame_rate = clock.frame_rate_of(variable)
    if frame_rate and np.allclose(time - time[0], np.arange(len(time)) / frame_rate, 0, 1e-6):
        return {"starting_time": float(time[0]), "rate": frame_rate}
    return {"timestamps": time}


def _link_in_containers(
    module: pynwb.ProcessingModule, masks: pynwb.ophys.PlaneSegmentation
) -> None:
    """Link ΔF/F and the rate into the containers in which other programs look for traces."""
    import pynwb

    containers = {"dff": pynwb.ophys.DfOverF, "rate": pynwb.ophys.Fluorescence}
    for name, make_container in containers.items():
        series = module.data_interfaces.get(name)
        if not isinstance(series, pynwb.ophys.RoiResponseSeries):
            continue
        timing = {"starting_time": series.starting_time, "rate": series.rate}
        if series.rate is None:
            timing = {"timestamps": series}
        container = make_container()
        module.add(container)
        container.create_roi_response_series(
            name={"dff": "Dff", "rate": "Deconvolved"}[name],
            description=series.description,
            data=series,
            unit=series.unit,
            rois=_all_rois(masks),
            **timing,
        )


def _table(
    name: str, description: str, table: pd.DataFrame, result: xr.Dataset
) -> pynwb.core.DynamicTable:
    import pynwb

    return pynwb.core.DynamicTable(
        name=name,
        description=description,
        columns=_columns(table, result),
        id=np.arange(len(table)),
    )


def _intervals(events: pd.DataFrame, result: xr.Dataset) -> pynwb.epoch.TimeIntervals:
    """The events of all ROIs, in the order of time as NWB asks."""
    import pynwb

    events = events.sort_values("onset", kind="stable")
    table = pd.DataFrame(
        {
            "start_time": events["onset"].to_numpy(),
            "stop_time": (events["onset"] + events["duration"]).to_numpy(),
            "roi": events["roi"].to_numpy(),
            "roi_id": events.index.to_numpy(),
            "expected_spikes": events["expected_spikes"].to_numpy(),
        }
    )
    return pynwb.epoch.TimeIntervals(
        name="events",
        description="One row for each spike or burst in the inferred rate.",
        columns=_columns(table, result),
        id=np.arange(len(table)),
    )


def _columns(table: pd.DataFrame, result: xr.Dataset) -> list[pynwb.core.VectorData]:
    import pynwb

    columns = []
    for column in table:
        meaning = _MEANINGS.get(column, column)
        if units := units_of(column, result):
            meaning += f", in {units}"
        values = table[column].to_numpy()
        columns.append(
            pynwb.core.VectorData(
                name=column,
                description=f"{meaning}.",
                data=values if values.dtype.kind in "biuf" else [str(value) for value in values],
            )
        )
    return columns
