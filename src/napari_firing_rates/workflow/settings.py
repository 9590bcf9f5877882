"""What a widget or the command line chose for a run, and the file that keeps it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError, choice, listed
from ..core.feedback import warn
from ..core.provenance import made_with
from ..io.atomic import replacing
from ..io.files import existing
from .options import Value
from .plan import all_options, rois_option
from .settings_format_1 import from_format_1
from .settings_format_2 import shipped_with
from .steps import ANALYSES

SETTINGS_VERSION = 3


@dataclass
class Settings:
    """Everything that a run depends on."""

    analysis: str
    """A key of `steps.ANALYSES`."""

    options: dict[str, Value] = field(default_factory=dict)
    """By the names in `plan.all_options`. One that is missing or None takes its default. A result's
    settings hold all that were used, defaults included, and no others."""

    recording: list[str] = field(default_factory=list)
    """Its files. Empty for an array that another plugin opened."""

    drawn: dict[str, Any] | None = None
    """ROIs drawn in napari, as `RoiSet.rows` gives them."""

    made_with: dict[str, str] = field(default_factory=dict, compare=False)
    """The version and models of the run that they come from, as `provenance.made_with` gives."""

    stored: bool = field(default=False, compare=False)
    """Whether they were read back. An option that they lack is then newer than they are, and takes
    the value that repeats their run, not its default."""

    def files(self) -> dict[str, str]:
        """The files that options name, by option."""
        return {
            option.name: self.options[option.name]
            for option in all_options(self.analysis)
            if option.is_path(self.options.get(option.name))
        }

    def inputs(self) -> list[str]:
        """Every file that the run reads, by its whole path."""
        return [str(Path(path).absolute()) for path in [*self.recording, *self.files().values()]]

    def with_whole_paths(self) -> "Settings":
        """The same settings, which then mean the same in any folder."""
        files = {name: str(Path(path).absolute()) for name, path in self.files().items()}
        recording = [str(Path(path).absolute()) for path in self.recording]
        return replace(self, options=self.options | files, recording=recording)

    def for_recording(self, recording: Path, files: Mapping[str, str]) -> "Settings":
        """The settings for another recording, with the ``files`` that it has of its own.

        A warning names whatever it borrows from the first.
        """
        rois = rois_option(self.analysis).name
        drawn = None if rois in files else self.drawn
        if [Path(path).absolute() for path in self.recording] != [recording.absolute()]:
            if drawn:
                warn(
                    f"{recording} gets the ROIs or mask saved with the settings. "
                    "Give its own with --rois."
                )
            for name, path in self.files().items():
                if name not in files and "model" not in name:  # a model suits any recording
                    flag = "--rois" if name == rois else "--" + name.replace("_", "-")
                    warn(f"{recording} gets the {name} {path}. Give its own with {flag}.")
        options = self.options | dict(files)
        return replace(self, options=options, recording=[str(recording)], drawn=drawn)

    def write(self, path: Path, *, overwrite: bool) -> None:
        """Save them as JSON."""
        with replacing(path, overwrite=overwrite) as draft:
            draft.write_text(self.as_json(indent=1), encoding="utf-8")

    def as_json(self, indent: int | None = None) -> str:
        """The text of a settings file, which a result keeps too."""
        fields = {"format_version": SETTINGS_VERSION} | asdict(self)
        del fields["stored"]
        return json.dumps(fields, indent=indent)

    @classmethod
    def load(cls, path: Path) -> "Settings":
        """Read a settings file of any format so far."""
        path = existing(path)
        try:
            text = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Choose a file.") from error
        return cls.from_json(text, str(path))

    @classmethod
    def from_json(cls, text: str | bytes, source: str) -> "Settings":
        """Stored settings of any format so far. ``source`` names them in an error."""
        try:
            fields = json.loads(text)
            version = fields.pop("format_version")
            if version not in range(1, SETTINGS_VERSION + 1):
                raise InputError(
                    f"{source} has settings format {version}, and this release reads up to "
                    f"{SETTINGS_VERSION}. Upgrade napari-firing-rates."
                )
            if version == 1:
                fields = from_format_1(fields)
            settings = cls(**fields, stored=True)
            settings.options = dict(settings.options)
            if version <= 2:
                settings.made_with = shipped_with(version, settings.options)
            settings.made_with = made_with(dict(settings.made_with))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{source} is not a settings file ({error}). Save one from a widget."
            ) from error
        choice(f"The analysis in {source}", settings.analysis, ANALYSES)
        known = {option.name for analysis in ANALYSES for option in all_options(analysis)}
        if unknown := sorted(set(settings.options) - known):
            raise InputError(
                f"{source} has options that this release does not know: {listed(unknown)}. "
                "Check their spelling, or upgrade napari-firing-rates."
            )
        return settings
