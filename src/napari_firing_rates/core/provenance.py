"""Where a number came from: the version of the software, and the models that it used."""

import hashlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .feedback import warn

# A result's attributes. Each model is known by the SHA-256 of its file.
SOFTWARE = "software"
SPIKE_MODEL = "spike_model_sha256"
CELL_MODEL = "cell_model_sha256"

MODELS = {SPIKE_MODEL: "spike model", CELL_MODEL: "model for finding cells"}
SHOWN_DIGITS = 12  # of a hash, in a message


def software_version() -> str:
    """It rises whenever the numbers of a default change."""
    return version("napari-firing-rates")


def file_hash(path: Path) -> str:
    """What ``sha256sum`` prints for a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def made_with(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Those of a result's attributes that name its software and models."""
    return {name: str(attrs[name]) for name in (SOFTWARE, *MODELS) if name in attrs}


def cell_model_of(rois: object) -> dict[str, str]:
    """The attribute that ROIs from `find_cells` pass on; nothing for any others."""
    attrs = getattr(rois, "attrs", {})
    if CELL_MODEL not in attrs:
        return {}
    return {CELL_MODEL: attrs[CELL_MODEL]}


def warn_of_changes(then: Mapping[str, str], now: Mapping[str, str]) -> None:
    """Say if a run is repeated under another model or version than it was made with."""
    changed = {name for name in then.keys() & now.keys() if then[name] != now[name]}
    for name, model in MODELS.items():
        if name in changed:
            warn(
                f"These settings were made with another {model} ({then[name][:SHOWN_DIGITS]}) than "
                f"the one used now ({now[name][:SHOWN_DIGITS]}), so the numbers may differ. "
                "Run all recordings that you compare with one model."
            )
    if SOFTWARE in changed:
        warn(
            f"These settings were made with napari-firing-rates {then[SOFTWARE]}, and this is "
            f"{now[SOFTWARE]}, so the numbers may differ. "
            "Run all recordings that you compare with one version."
        )
