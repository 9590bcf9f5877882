"""A result in the workspace: whose it is, which job made it, and which ROIs it is of."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ....core.errors import InputError
from ....core.results import kind_of
from ....core.rois import Name
from ....io.results.tables import per_roi_table, with_units, with_unjudged_blank
from ....workflow.kinds import Kind, for_showing, kind_entry
from ....workflow.plan import all_options
from ....workflow.settings import Settings
from .form_values import design_title, renamed_value
from .layer_data import ResultLayout, by_label, frame_positions
from .placement import PlacedArray
from .recordings import Recording
from .rois import NO_PIXELS, REJECTED, Roi, RoiList, names_of


@dataclass(eq=False)
class ResultState:
    """A result with all that the window knows of it."""

    result: xr.Dataset
    recording: Recording
    script: str | None = None  # Python that repeats it
    roi_list: RoiList | None = None
    rois: list[Roi] = field(default_factory=list)  # one for each of the result's, as analysed
    parent: "ResultState | None" = None  # the rate movie that it was made from
    spot: np.ndarray = field(default_factory=lambda: NO_PIXELS)  # of a plotted pixel or region
    backdrop: bool = False  # its images are to draw on, and stay under other results
    saved: bool = False
    kept: int = 0  # above 0, no run replaces it, and this number tells it from the others

    # `lay_out` fills in the rest.
    job: str = ""  # what was computed, in words
    frames: np.ndarray = field(default_factory=lambda: np.zeros(1))  # each sample's on the slider
    blank: set[int] = field(default_factory=set)  # the labels of the ROIs that have no rate
    sheets: list[PlacedArray] = field(default_factory=list)
    table: pd.DataFrame = field(default_factory=pd.DataFrame)  # the numbers of each of its ROIs

    def __post_init__(self) -> None:
        self.result = for_showing(self.result)

    def lay_out(self) -> "ResultState":
        """Work out how it is shown. This reads data, so a widget does it off the UI thread."""
        maker = ResultLayout(self.result, self.recording, self.labels)
        self.sheets = maker.sheets(last_shows=self.backdrop)  # the correlation, of summary images
        if self.has_traces:
            self.table = with_unjudged_blank(per_roi_table(self.result))
            rate = self.result.rate
            is_blank = rate.isnull().all([dim for dim in rate.dims if dim != "roi"])
            self.blank = set(np.array(self.labels)[is_blank.values].tolist())
        elif "roi" in self.result.dims:
            others = set(self.result.dims) - {"roi"}
            self.table = self.result.drop_dims(others).to_dataframe().reset_index()
        if "time" in self.result.dims:
            self.frames = frame_positions(self.result, self.recording)
        self.job = self._job()
        return self

    def features(self) -> pd.DataFrame:
        """Each ROI's numbers, for napari's status bar and features table."""
        changing = [name for name in ("roi", "verdict") if name in self.result.coords]
        table = self.table.assign(**{name: self.result[name].values for name in changing})
        return by_label(with_units(table, self.result), self.labels)

    @property
    def kind(self) -> Kind:
        """Its entry in the table of kinds."""
        return kind_entry(self.result)

    @property
    def has_traces(self) -> bool:
        """Whether it is of ROIs, one of which is plotted."""
        return self.kind.has_traces(self.result)

    @property
    def is_rate_movie(self) -> bool:
        """Whether it is a wide-field rate for every pixel."""
        return kind_of(self.result) == "widefield" and not self.has_traces

    @property
    def is_preview(self) -> bool:
        """Whether it stands in for a rate movie that is still being computed."""
        return bool(self.result.attrs.get("preview"))

    @property
    def plane(self) -> int | None:
        """The plane that it is of; None if that is all of them, or the only one."""
        return self.result.attrs.get("plane")

    @property
    def channel(self) -> int | None:
        """The channel that it is of, if one was picked."""
        return self.result.attrs.get("channel")

    @property
    def is_in_view(self) -> bool:
        """Whether the sliders show its plane and channel."""
        recording = self.recording
        places = [
            ("plane", self.plane, recording.plane),
            ("channel", self.channel, recording.channel),
        ]
        return all(own in (None, shown) for axis, own, shown in places if axis in recording.sizes)

    def _job(self) -> str:
        kind = kind_of(self.result)
        if kind == "maps":
            titles = [picture.title for picture in self.kind.pictures(self.result)]
            return ", ".join(titles).capitalize()
        detail = "preview" if self.is_preview else ""
        if kind == "direct" and (settings := self.settings()):
            detail = design_title(settings)
        return ", ".join(filter(None, [self.kind.title, detail]))

    @property
    def place(self) -> str:
        """Its recording, plane and channel, in words."""
        place = self.recording.title(self.plane, self.channel)
        return f"{place}, kept {self.kept}" if self.kept else place

    @property
    def title(self) -> str:
        """What was computed of what."""
        return self.named(self.job)

    def named(self, title: str) -> str:
        """The name of one of its layers."""
        return f"{title} · {self.place}" if self.place else title

    def told_from(self, other: "ResultState") -> str:
        """The words of its title that the other's lacks, for a legend."""
        theirs = {other.job, *other.place.split(", ")}
        own = [part for part in (self.job, *self.place.split(", ")) if part not in theirs]
        return ", ".join(own) or self.job

    def is_replaced_by(self, other: "ResultState") -> bool:
        """Whether the other is the same job on the same data, and this is not kept."""
        mine = (self.recording, self.plane, self.channel, self.job, self._drawn_list())
        theirs = (other.recording, other.plane, other.channel, other.job, other._drawn_list())
        return mine == theirs and not self.kept

    def _drawn_list(self) -> RoiList | None:
        return None if self.roi_list is None or self.roi_list.fixed else self.roi_list

    @property
    def labels(self) -> list[int]:
        """For each of its ROIs, the label that it has in every layer."""
        if self.rois:
            return [roi.number for roi in self.rois]
        names = self.result["roi"].values.tolist() if "roi" in self.result.dims else []
        if all(isinstance(name, int) and 0 < name < 2**16 for name in names):
            return names
        return list(range(1, len(names) + 1))

    def link(self, roi_list: RoiList, rois: list[Roi]) -> None:
        """Note which of these ROIs the result is of. It may have left out some."""
        by_name = {str(roi.name): roi for roi in rois}
        names = [str(name) for name in self.result["roi"].values]
        if all(name in by_name for name in names):
            self.roi_list = roi_list
            self.rois = [by_name[name] for name in names]
            self.follow_rois()

    def settings(self) -> Settings | None:
        """The settings of the run behind it, if a widget or the command line made it."""
        text = self.result.attrs.get("settings")
        try:
            return Settings.from_json(text, self.recording.name) if text else None
        except InputError:  # the result itself is still good to look at
            return None

    def follow_rois(self) -> bool:
        """Give the result its ROIs' present names and verdicts. Returns whether any differed.

        An ROI that has been deleted since counts as rejected.
        """
        if self.roi_list is None:
            return False
        present = [self._present(roi, self.roi_list) for roi in self.rois]
        old_names = [str(name) for name in self.result["roi"].values]
        names = names_of(present)
        verdicts = [roi.verdict for roi in present]
        result = self.result
        old_verdicts = result["verdict"].values.tolist() if "verdict" in result.coords else []
        if verdicts != old_verdicts and (any(verdicts) or old_verdicts):
            result = result.assign_coords(verdict=("roi", np.array(verdicts, object)))
        if list(map(str, names)) != old_names and len(set(names)) == len(names):
            result = self._renamed(result, dict(zip(old_names, names, strict=True)))
        if result is self.result:
            return False
        self.result = result
        self.saved = False
        return True

    @staticmethod
    def _present(roi: Roi, roi_list: RoiList) -> Roi:
        if roi.number in roi_list:
            return roi_list[roi.number]
        return replace(roi_list.retired.get(roi.number, roi), verdict=REJECTED)

    def _renamed(self, result: xr.Dataset, names: dict[str, Name]) -> xr.Dataset:
        dims = [dim for dim in ("roi", "other_roi") if dim in result.dims]
        result = result.assign_coords({dim: list(names.values()) for dim in dims})
        settings = self.settings()
        if settings is None or settings.drawn is None or self.parent is not None:
            return result
        settings.drawn["names"] = [names.get(str(old), old) for old in settings.drawn["names"]]
        for option in all_options(settings.analysis):
            if option.name in settings.options:
                value = settings.options[option.name]
                settings.options[option.name] = renamed_value(option, value, names)
        return result.assign_attrs(settings=settings.as_json())

    def mark_saved(self, path: Path) -> None:
        """Note that a file holds the result, and with it those ROIs that have not changed since.

        A picture of it does not count, and a table holds no ROIs.
        """
        if path.suffix.lower() not in (".zarr", ".nwb", ".csv", ".tif", ".tiff"):
            return
        self.saved = True
        if path.suffix.lower() not in (".zarr", ".nwb"):
            return
        if self.roi_list is not None:
            present = [self._present(roi, self.roi_list) for roi in self.rois]
            pairs = zip(present, self.rois, strict=True)
            self.roi_list.mark_saved(now for now, then in pairs if now.region is then.region)
        if self.is_rate_movie and self.recording.mask is not None:
            self.recording.mask.mark_saved(self.recording.mask)
