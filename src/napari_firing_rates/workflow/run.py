"""From a recording to a result, by settings that a widget or the command line fills in.

Settings become calls to the public API. The calls that were run are also the script that
**Copy Python** gives, so the two cannot drift apart.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import xarray as xr

from ..core.clock import with_frame_rate
from ..core.errors import InputError, choice
from ..core.feedback import recording_warnings, with_warnings
from ..core.provenance import made_with, warn_of_changes
from ..core.rois import RoiSet
from .calls import IMPORTS, Call, Name, Variables, drawn_script
from .designs import FRAME_COUNT, design_calls
from .option_usage import OptionUsage
from .options import Option
from .plan import UNITS, all_options, rois_option, verdicts
from .recordings import guess_units, reading_call, reading_options
from .settings import Settings
from .step_options import step_call, step_options, switch_of
from .steps import ANALYSES, Step


class Run:
    """One analysis of one recording. Making it opens the recording, so do that off the UI thread.

    Parameters
    ----------
    recording
        The recording, if it is open already. The settings' frame rate still applies to it.
    after
        The name of a step that ``recording`` has been through, as have all those before it. They
        are not done again, but stand in the settings and the script.
    """

    def __init__(
        self, settings: Settings, recording: xr.DataArray | None = None, *, after: str | None = None
    ) -> None:
        self.settings = settings
        self.variables: Variables = {}  # those of the script, such as `rois` and `steady`
        self.warnings: list[str] = []
        self._usage = OptionUsage(settings.options, stored=settings.stored)
        self._lines: list[str] = []
        self._opening_line = ""
        self._data = "recording"  # the variable that the next step works on
        with self._listening(reading_options()):
            self.recording = self.variables[self._data] = self._opened(recording)
            self._read_rois()
        self.units = self._usage.given.get(UNITS.name) or guess_units(self.recording)
        self._usage.used[UNITS.name] = choice(UNITS.name, self.units, UNITS.choices)
        self._pending = self._steps()
        if after is not None:
            self._advance(after, done_already=True)

    def prepare(self, until: str | None = None) -> xr.DataArray:
        """ΔF/F; or, given the name of a step, the data as it is after that one."""
        self._advance(until, done_already=False)
        return self.variables[self._data]

    def estimate(self) -> xr.Dataset:
        """The result, which records its settings, its warnings and every file that went into it."""
        estimator = ANALYSES[choice("analysis", self.settings.analysis, ANALYSES)]
        dff = self.prepare()
        if "design" in estimator.uses:
            self.variables[FRAME_COUNT] = len(dff)
            for call in design_calls(self._usage, dff):
                self._call(call)
        estimator = replace(estimator, fixed=estimator.by_units.get(self.units, {}))
        self._call(self._step_call(estimator), step_options(estimator))
        return self.finished(self.variables[estimator.output])

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        """Warn of unused options and of changed models, and note in the result how it was made."""
        with self._listening():
            self._usage.warn_of_the_rest(all_options(self.settings.analysis))
            warn_of_changes(self.settings.made_with, made_with(result.attrs))
        used = replace(self.settings_used(), made_with=made_with(result.attrs))
        result = result.assign_attrs(settings=used.as_json(), inputs=used.inputs())
        return with_warnings(result, self.warnings)

    def settings_used(self) -> Settings:
        """The settings that repeat the run so far: every option that it used, and no other."""
        drawn = self.settings.drawn if "rois" in self.variables else None
        used = replace(self.settings, options=dict(self._usage.used), drawn=drawn)
        return used.with_whole_paths()

    def script(self, opening_line: str | None = None) -> str:
        """Python that repeats the run so far. ``opening_line`` replaces the reading of files."""
        return "\n".join([IMPORTS, opening_line or self._opening_line, *self._lines, ""])

    def _opened(self, recording: xr.DataArray | None) -> xr.DataArray:
        paths = self.settings.recording
        if paths:
            call = reading_call(paths, self._usage)
            self._opening_line = str(call)
            # Traces are quick to read, and how much neuropil they lose is decided in the reading.
            if recording is None or "neuropil" in call.options:
                call.run(self.variables)
                return self.variables[call.target]
        if recording is None:
            raise InputError("The settings name no recording. Give its files.")
        frame_rate = self._usage.given.get("frame_rate")
        if frame_rate is None:
            return recording
        self._usage.used["frame_rate"] = frame_rate
        return with_frame_rate(recording, frame_rate)

    def _read_rois(self) -> None:
        option = rois_option(self.settings.analysis)
        if self.recording.ndim < 3:
            self._usage.pass_over([option], "the recording is traces, not a movie")
        elif path := self._usage.take(option):
            self._call(Call.of("rois", "fr.read_rois", path, shape=self.recording.shape[-2:]))
        elif self.settings.drawn is not None:
            self.variables["rois"] = RoiSet.from_rows(self.settings.drawn)
            self._lines.append(drawn_script("rois", self.settings.drawn))

    def _steps(self) -> list[tuple[Step, bool]]:
        """Each preparation step, and whether it runs."""
        values = self._usage.given | {UNITS.name: self.units}
        has_rois = "rois" in self.variables
        steps = []
        for step, _, reason in verdicts(
            self.settings.analysis, values, self.recording, has_rois=has_rois
        ):
            switch = [switch_of(step)] if step.switched else []
            if reason:
                self._usage.pass_over([*switch, *step_options(step)], reason)
            else:
                self._usage.given = dict(step.implies) | self._usage.given
            steps.append((step, not reason))
        return steps

    def _advance(self, until: str | None, *, done_already: bool) -> None:
        """Take the steps that are still to do, up to the one of that name."""
        names = [step.name for step, _ in self._pending]
        count = len(names)
        if until is not None:
            count = names.index(until) + 1 if until in names else 0
        for _ in range(count):
            step, runs = self._pending.pop(0)
            if not runs:
                continue
            call = self._step_call(step)
            if done_already:
                self._lines.append(str(call))
                self.variables[step.output] = self.recording
            else:
                self._call(call, step_options(step))
            if not step.beside:
                self._data = step.output

    def _step_call(self, step: Step) -> Call:
        if step.switched:
            self._usage.used[step.name] = True
        values = self._usage.take_all(step_options(step))
        return step_call(step, Name(self._data), values, self.variables)

    def _call(self, call: Call, options: list[Option] | None = None) -> None:
        with self._listening(options):
            call.run(self.variables)
        self._lines.append(str(call))

    @contextmanager
    def _listening(self, options: list[Option] | None = None) -> Iterator[None]:
        """Keep the warnings, and strike those of the options that they call unused."""
        with recording_warnings() as messages:
            yield
        self._usage.strike(messages, options or [])
        self.warnings += messages
