"""What marks a Dataset as a result: its kind, and how it was made."""

from typing import Any

import xarray as xr

from .errors import InputError
from .provenance import SOFTWARE, software_version

# An attribute: how many frames the numbers of each ROI are of. Slicing leaves it as it was, which
# is how a part is told from the whole.
ANALYSED_FRAMES = "analysed_frames"


def result_attrs(
    source: xr.DataArray | xr.Dataset, kind: str, **settings: object
) -> dict[str, Any]:
    """A result's attributes: how its input was made, its own settings, and its kind.

    The kind is a key of the table in `workflow.kinds`. ``estimator`` is its older name, which
    programs may read.
    """
    inherited = {key: value for key, value in source.attrs.items() if key != "units"}
    own = {key: value for key, value in settings.items() if value is not None}
    marks = {"kind": kind, "estimator": kind, SOFTWARE: software_version()}
    return inherited | own | marks


def kind_of(result: object) -> str:
    """The kind that a result says it is, or an error for anything that is no result."""
    if not isinstance(result, xr.Dataset) or not {"kind", "estimator"} & set(result.attrs):
        raise InputError("result is not a result. Pass the Dataset that an estimator returned.")
    return str(result.attrs.get("kind") or result.attrs["estimator"])
