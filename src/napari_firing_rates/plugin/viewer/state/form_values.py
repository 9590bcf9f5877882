"""Between what stands in a recording's controls and the `Settings` of a run.

An entry is kept as it was typed, so that half a number is no error until Run is pressed.
"""

import contextlib
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from ....core.errors import InputError
from ....core.rois import Name
from ....workflow.designs import DESIGN, DESIGNS, SOURCE, design_options
from ....workflow.options import Form, Option, Value
from ....workflow.plan import all_options, relevant_options, rois_option
from ....workflow.recordings import reading_options
from ....workflow.run import Run
from ....workflow.settings import Settings
from ....workflow.step_options import step_options, switch_of
from ....workflow.steps import ANALYSES, CELLS, PREPARATION
from .recordings import FRAME_RATE, UNITS, FormValues, Recording

MOTION = "motion"  # the step whose output a recording keeps, since it is slow to make
PLACES = ("plane", "channel")  # options that the sliders set
_OF_THE_RIG = ("units", "offset", "calcium", "haemodynamics")  # choices that hold for one file
_ANY_MOVIE = xr.DataArray(np.ones((100, 1, 1), np.uint16), dims=("time", "y", "x"))


@cache
def _own_names(analysis: str) -> frozenset[str]:
    """The options that an analysis does not share with the others."""
    options = step_options(ANALYSES[analysis])
    if analysis == "direct":
        options = options + design_options()
    shared = {option.name for step in PREPARATION for option in step_options(step)}
    return frozenset(option.name for option in options) - shared - {"indicator"}


def key_of(option: Option, analysis: str) -> tuple[str, str]:
    """Where an option's entry is kept. A name that is no analysis gives a form its own entries."""
    is_own = analysis not in ANALYSES or option.name in _own_names(analysis)
    return (analysis if is_own else "", option.name)


def entry_for(option: Option, value: Value) -> Value:
    """What stands in an option's control for a value."""
    return value if Form.SWITCH in option.form else option.text(value)


def first_entry(option: Option) -> Value:
    """What stands in a control that has not been touched. A field shows its default faintly."""
    if option.form in (Form.SWITCH, Form.NONE) or option.suggested is not None:
        return entry_for(option, option.initial)
    return ""


def value_of(option: Option, entries: FormValues, analysis: str) -> Value:
    """An option's value, or an error that names its control."""
    entry = entries.get(key_of(option, analysis), first_entry(option))
    value = option.parse(entry) if isinstance(entry, str) else entry
    if isinstance(value, str) and option.is_path(value) and value.startswith("~"):
        with contextlib.suppress(RuntimeError):  # "~name" of no user
            return str(Path(value).expanduser())
    return value


@cache
def _about_files() -> frozenset[str]:
    """The options that say how to read one recording's files."""
    files = [file for design in DESIGNS.values() for file in design.files]
    options = [*reading_options(), *(option for file in files for option in file.options())]
    return frozenset(option.name for option in options) - {"neuropil"} | set(_OF_THE_RIG)


def suits_any_recording(option: Option, entry: Value) -> bool:
    """Whether the next recording starts with this entry: a method, and no fact about one file."""
    if option.name in ("indicator", "model"):
        return True
    if option.name in _about_files():
        return False
    if Form.BY_ROI in option.form and ":" in entry:
        return False
    return not option.form & (Form.PATH | Form.TEXT | Form.WHOLE_PAIR | Form.NUMBER_PAIR)


def offered_options(
    analysis: str, recording: Recording | None, entries: FormValues
) -> list[Option]:
    """The options that bear on a recording, with its entries as they stand."""
    values = {"plane": 0}
    for option in all_options(analysis):
        with contextlib.suppress(InputError):  # Run will say so
            values.setdefault(option.name, value_of(option, entries, analysis))
    data = _ANY_MOVIE if recording is None or recording.data is None else recording.data
    options = relevant_options(analysis, values, data, has_rois=True)
    return [option for option in options if option.name not in PLACES]


def settings_of(recording: Recording, analysis: str) -> Settings:
    """What the controls and the sliders say."""
    recording.opened()
    values = {
        option.name: value_of(option, recording.entries, analysis)
        for option in offered_options(analysis, recording, recording.entries)
    }
    if recording.entries.get(FRAME_RATE) == recording.stored_rate:
        values["frame_rate"] = None  # the files have more digits than the control
    if recording.is_volume and not (recording.all_planes and analysis in CELLS):
        values["plane"] = recording.plane
    if "channel" in recording.sizes and not values.get("haemodynamics"):  # that takes both
        values["channel"] = recording.channel
    given = {name: value for name, value in values.items() if value is not None}
    return Settings(analysis, recording.read | given, recording.paths)


def start_run(recording: Recording, data: xr.DataArray, settings: Settings) -> Run:
    """A run that has got as far as correcting the motion, which it does only once."""
    deciding = {name: settings.options.get(name) for name in _options_up_to_motion()}
    if recording.steady is not None and recording.steady[0] == deciding:
        return Run(settings, recording.steady[1], after=MOTION)
    run = Run(settings, data)
    steady = run.prepare(MOTION)
    if settings.options.get(MOTION):
        recording.steady = (deciding, steady)
    return run


def _options_up_to_motion() -> list[str]:
    names = ["frame_rate", "units"]
    for step in PREPARATION:
        names += [option.name for option in [switch_of(step), *step_options(step)]]
        if step.name == MOTION:
            break
    return names


def restore(recording: Recording, settings: Settings) -> None:
    """Fill a recording's controls so that Run repeats a stored run."""
    recording.restored[settings.analysis] = settings.made_with
    skipped = {*PLACES, *recording.read, rois_option(settings.analysis).name}
    for option in all_options(settings.analysis):
        if option.name in skipped:
            continue
        value = settings.options.get(option.name, option.default)
        if option.name not in settings.options and option.before is not None:
            value = option.before
        key = key_of(option, settings.analysis)
        if value is None and key in (FRAME_RATE, UNITS):
            continue
        is_untouched = value == option.default and option.suggested is None
        recording.entries[key] = first_entry(option) if is_untouched else entry_for(option, value)
    if settings.analysis in CELLS:
        recording.all_planes = recording.is_volume and settings.options.get("plane") is None


def design_title(settings: Settings) -> str:
    """What tells one job of Tuning from another."""
    name = settings.options.get(DESIGN.name)
    return DESIGNS[name].step.title.lower() if name in DESIGNS else ""


def renamed_value(option: Option, value: Value, names: dict[str, Name]) -> Value:
    """A value that speaks of ROIs by name, after some have got new ones."""
    if isinstance(value, dict):
        return {str(names.get(str(roi), roi)): number for roi, number in value.items()}
    if option.name == SOURCE.name and value is not None:
        return str(names.get(str(value), value))
    return value


def rename_in_entries(entries: FormValues, names: dict[str, Name]) -> None:
    """Make settings for single ROIs follow them to their new names."""
    for analysis in CELLS:
        for option in all_options(analysis):
            with contextlib.suppress(InputError):
                value = value_of(option, entries, analysis)
                if (renamed := renamed_value(option, value, names)) != value:
                    entries[key_of(option, analysis)] = option.text(renamed)
