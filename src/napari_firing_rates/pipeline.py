"""From a recording to a result, by settings that a widget or the command line fills in.

Settings become a list of calls to the public API. The same list is run, or written out as Python,
so a copied script cannot drift from what the widget did.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import napari_firing_rates as fr

from .errors import InputError, choice
from .feedback import warn
from .io.atomic import replacing
from .io.files import existing
from .io.suite2p import plane_folder
from .roiset import RoiSet
from .timebase import DFF, with_frame_rate

SETTINGS_VERSION = 1
ESTIMATORS = {
    "spikes": "infer_spikes",
    "direct": "estimate_direct",
    "widefield": "deconvolve_widefield",
}
DESIGNS = ("conditions", "trials", "orientation", "direction", "rate-map", "covariates", "coupling")
VALUES = ("raw", "dff", "arbitrary")
IMPORTS = "import numpy as np\nimport xarray as xr\n\nimport napari_firing_rates as fr\n"
TRACE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".ca2", ".npy", ".mat")

Options = dict[str, Any]


@dataclass
class Settings:
    estimator: str
    options: Options = field(default_factory=dict)  # of the estimator
    recording: list[str] = field(default_factory=list)
    read: Options = field(default_factory=dict)  # of read_movie or read_traces
    select: Options = field(default_factory=dict)
    motion: bool = False
    rois: str | None = None  # a file; for wide-field, the mask
    drawn: Options | None = None  # or ROIs drawn in napari, as `RoiSet.rows` gives them
    neuropil: float = 0.0
    values: str = "raw"
    baseline: Options = field(default_factory=dict)  # of dff
    haemodynamics: Options | None = None
    design: Options = field(default_factory=dict)

    def write(self, path: Path, *, overwrite: bool) -> None:
        with replacing(path, overwrite=overwrite) as draft:
            draft.write_text(self.as_json(indent=1), encoding="utf-8")

    def as_json(self, indent: int | None = None) -> str:
        return json.dumps({"format_version": SETTINGS_VERSION} | asdict(self), indent=indent)

    @classmethod
    def load(cls, path: Path) -> "Settings":
        path = existing(path)
        try:
            fields = json.loads(path.read_bytes())
            version = fields.pop("format_version")
            settings = cls(**fields) if version == SETTINGS_VERSION else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{path} is not a settings file ({error}). Save one from a widget."
            ) from error
        if settings is None:
            raise InputError(
                f"{path} has settings format {version}, and this release reads {SETTINGS_VERSION}. "
                "Upgrade napari-firing-rates."
            )
        return settings


class Name(str):
    """A variable of the script."""

    def __repr__(self) -> str:
        return str(self)


class Call(NamedTuple):
    target: str
    function: str  # "fr.name", or a method of a variable
    args: tuple[Any, ...]
    options: Options

    @classmethod
    def of(cls, target: str, function: str, *args: Any, **options: Any) -> "Call":
        return cls(target, function, args, {k: v for k, v in options.items() if v is not None})

    def __str__(self) -> str:
        arguments = [*map(repr, self.args), *(f"{k}={v!r}" for k, v in self.options.items())]
        return f"{self.target} = {self.function}({', '.join(arguments)})"

    def run(self, variables: dict[str, Any]) -> None:
        def value(item: Any) -> Any:
            if isinstance(item, dict):
                return {key: value(inner) for key, inner in item.items()}
            return variables[item] if isinstance(item, Name) else item

        owner, _, name = self.function.partition(".")
        function = getattr(fr if owner == "fr" else variables[owner], name)
        variables[self.target] = function(*map(value, self.args), **value(self.options))


def opening(paths: list[str], read: Options) -> Call:
    path = Path(paths[0])
    traces = path.suffix.lower() in TRACE_SUFFIXES or (path.exists() and plane_folder(path))
    allowed = {
        "frame_rate",
        *(("variable", "time_axis") if traces else ("planes", "channels", "trials")),
    }
    if misplaced := [
        name for name, value in read.items() if value is not None and name not in allowed
    ]:
        raise InputError(f"{misplaced[0]} does not apply to {path}. Leave it out.")
    return Call.of(
        "recording",
        "fr.read_traces" if traces else "fr.read_movie",
        paths[0] if len(paths) == 1 else paths,
        **read,
    )


def open_recording(paths: list[str], read: Options) -> xr.DataArray:
    """A movie or traces, whichever the files hold."""
    return run([opening(paths, read)], {})["recording"]


def moved(saved: Settings, recording: Path, rois: str | None, stimulus: str | None) -> Settings:
    """The settings for another recording, with a warning for whatever it borrows from the first."""
    settings = replace(
        saved,
        recording=[str(recording)],
        design=saved.design | ({"stimulus": stimulus} if stimulus else {}),
    )
    if rois:
        settings.rois, settings.drawn = rois, None
    if [Path(path).absolute() for path in saved.recording] != [recording.absolute()]:
        if not rois and (saved.rois or saved.drawn):
            warn(
                f"{recording} gets the ROIs or mask saved with the settings. "
                "Give its own with --rois."
            )
        if not stimulus and saved.design.get("stimulus"):
            warn(
                f"{recording} gets the stimulus {saved.design['stimulus']}. "
                "Give its own with --stimulus."
            )
    return settings


def open_checked(settings: Settings) -> xr.DataArray:
    """`open_recording`, with a warning if the settings' frame rate overrides its own."""
    recording = open_recording(settings.recording, settings.read | {"frame_rate": None})
    stored, typed = recording.attrs.get("frame_rate"), settings.read.get("frame_rate")
    if stored and typed and not np.isclose(stored, typed, rtol=0.01):
        warn(
            f"{settings.recording[0]} stores {stored:.4g} Hz, and the settings' {typed:.4g} Hz is "
            "used instead."
        )
    return with_frame_rate(recording, typed) if typed else recording


def guess_values(recording: xr.DataArray) -> str:
    """ "dff" if the first frames rest near zero and are of about unit size, else "raw"."""
    if recording.attrs.get("units") == DFF:
        return "dff"
    if recording.dtype.kind != "f" or recording.attrs.get("layout") == "suite2p":
        return "raw"
    sample = np.asarray(recording[: 2000 if recording.ndim < 3 else 3])
    sample = sample[np.isfinite(sample) & (sample != 0)]
    low, middle, high = np.percentile(sample, [5, 50, 95]) if sample.size else (1, 1, 1)
    return (
        "dff"
        if low < 0.1 * high and abs(middle) < 1.5 and (low < 0 or recording.ndim < 3)
        else "raw"
    )


def picking(settings: Settings) -> tuple[list[Call], str]:
    """The calls that pick a part of ``recording`` and register it, and the variable they end in."""
    calls, data = [], "recording"
    if picked := {
        k: v for k, v in settings.select.items() if v is not None and k in ("plane", "channel")
    }:
        calls.append(Call.of(data := "part", "fr.select", Name("recording"), **picked))
    if settings.motion:
        calls.append(Call.of("steady", "fr.correct_motion", Name(data)))
    return calls, "steady" if settings.motion else data


def preparation(settings: Settings, recording: xr.DataArray, data: str) -> list[Call]:
    """The calls from the variable ``data``, and ``rois`` if there are any, to ``dff``."""
    calls = []
    is_movie, wide = recording.ndim > 2, settings.estimator == "widefield"

    def then(target: str, function: str, *args: Any, **options: Any) -> None:
        nonlocal data
        calls.append(Call.of(target, function, Name(data), *args, **options))
        data = target

    part = {
        k: v
        for k, v in settings.select.items()
        if k in ("frames", "binning") and v not in (None, 1)
    }
    has_rois = settings.rois is not None or settings.drawn is not None
    if wide and (part or (has_rois and is_movie)):
        then("brain", "fr.select", mask=Name("rois") if has_rois else None, **part)
    elif is_movie and not wide:
        if not has_rois:
            raise InputError(
                "A movie needs ROIs for this analysis. Give a file of them with --rois."
            )
        then("traces", "fr.extract_traces", Name("rois"), neuropil=settings.neuropil or None)
    if settings.haemodynamics is not None:
        then("dff", "fr.correct_haemodynamics", **settings.haemodynamics, **settings.baseline)
    elif choice("values", settings.values, VALUES) == "raw":
        then("dff", "fr.dff", **settings.baseline)
    else:
        calls.append(Call.of("dff", f"{data}.copy", deep=False))
    return calls


def estimation(settings: Settings, frames: int) -> list[Call]:
    """The calls from ``dff``, of so many frames, to ``result``."""
    function = f"fr.{ESTIMATORS[choice('estimator', settings.estimator, ESTIMATORS)]}"
    if settings.estimator == "direct":
        return [
            *_design(frames, **settings.design),
            Call.of("result", function, Name("dff"), Name("design"), **settings.options),
        ]
    units = (
        {"units": "arbitrary"}
        if (settings.estimator, settings.values) == ("spikes", "arbitrary")
        else {}
    )
    return [Call.of("result", function, Name("dff"), **settings.options | units)]


def _design(
    frames: int,
    kind: str = "conditions",
    stimulus: str | None = None,
    column: str | None = None,
    blank: str | None = None,
    bins: int | None = None,
    delay: float | None = None,
    duration: float | None = None,
    toroidal: bool = False,
    source: Any = None,
) -> list[Call]:
    if choice("design", kind, DESIGNS) in ("trials", "coupling") and duration is None:
        raise InputError(
            f"The {kind} design needs a duration in seconds. "
            'Give --duration, or fill in "Duration".'
        )
    if kind == "coupling":
        return [
            Call.of("source", "dff.sel", roi=source),
            Call.of("design", "fr.Coupling", Name("source"), duration),
        ]
    if not stimulus:
        raise InputError(
            'No stimulus is given. Name its file with --stimulus, or under "Stimulus".'
        )
    values = Name("stimulus")
    table = Call.of(
        values, "fr.read_stimulus", stimulus, column=column, blank=blank, bins=bins, frames=frames
    )
    if kind == "rate-map":
        return [Call.of("design", "fr.RateMap", stimulus, toroidal=toroidal, delay=delay)]
    if kind == "trials":
        return [
            Call.of(values, "fr.read_stimulus", stimulus, column=column),
            Call.of("design", "fr.Trials", values, duration, delay=delay),
        ]
    if kind == "covariates":
        reading = table if column else Call.of(values, "fr.read_traces", stimulus)
        return [
            reading,
            Call.of("design", "fr.Covariates", {column: values} if column else values, delay=delay),
        ]
    if kind == "conditions":
        return [table, Call.of("design", "fr.Conditions", values, delay=delay)]
    return [
        table,
        Call.of("design", "fr.VonMises", values, direction=kind == "direction", delay=delay),
    ]


def run(calls: list[Call], variables: dict[str, Any]) -> dict[str, Any]:
    for call in calls:
        call.run(variables)
    return variables


def prepare(settings: Settings, recording: xr.DataArray) -> xr.DataArray:
    """ΔF/F from an opened recording."""
    variables: dict[str, Any] = {"recording": recording}
    if settings.rois is not None and recording.ndim > 2:
        height, width = recording.shape[-2:]
        variables["rois"] = fr.read_rois(settings.rois, shape=(height, width))
    elif settings.drawn is not None:
        variables["rois"] = RoiSet.from_rows(settings.drawn)
    calls, data = picking(settings)
    if settings.motion and "motion_max_shift" in recording.attrs:  # a widget has done that already
        calls, data = [], "recording"
    return run([*calls, *preparation(settings, recording, data)], variables)["dff"]


def estimate(settings: Settings, dff: xr.DataArray) -> xr.Dataset:
    """The result, which records the settings and every file that went into it."""
    if settings.design.get("kind") == "coupling":  # a ROI's name was typed as text
        names = {str(name): name for name in dff["roi"].values.tolist()}
        settings.design["source"] = names[
            choice("source", str(settings.design.get("source")), names)
        ]
    result = run(estimation(settings, len(dff)), {"dff": dff})["result"]
    return result.assign_attrs(settings=settings.as_json(), inputs=inputs(settings))


def inputs(settings: Settings) -> list[str]:
    return [
        str(Path(path).absolute())
        for path in (*settings.recording, settings.rois, settings.design.get("stimulus"))
        if path
    ]


def script(
    settings: Settings, recording: xr.DataArray, frames: int, opening_line: str | None = None
) -> str:
    """Python that repeats a run. ``opening_line`` replaces the reading of files."""
    lines = [IMPORTS, opening_line or str(opening(settings.recording, settings.read))]
    if settings.rois is not None and recording.ndim > 2:
        lines.append(
            str(Call.of("rois", "fr.read_rois", settings.rois, shape=recording.shape[-2:]))
        )
    elif settings.drawn is not None:
        lines.append(drawn_script("rois", settings.drawn))
    calls, data = picking(settings)
    lines += map(
        str, [*calls, *preparation(settings, recording, data), *estimation(settings, frames)]
    )
    return "\n".join([*lines, ""])


def drawn_script(target: str, drawn: Options) -> str:
    rows = "".join(
        f"    {name!r}: {runs},\n" for name, runs in zip(drawn["names"], drawn["rows"], strict=True)
    )
    return (
        f"drawn = {{  # each ROI as rows of pixels: y, first x, last x + 1\n{rows}}}\n"
        f"masks = np.zeros((len(drawn), {drawn['shape'][0]}, {drawn['shape'][1]}), bool)\n"
        "for mask, rows in zip(masks, drawn.values()):\n"
        "    for y, start, stop in rows:\n"
        "        mask[y, start:stop] = True\n"
        f'{target} = xr.DataArray(masks, {{"roi": list(drawn)}}, ("roi", "y", "x"))'
    )
