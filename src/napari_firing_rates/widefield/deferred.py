"""A check of the input that a lazy result puts off until its movie is read."""

from collections.abc import Callable

import xarray as xr

from ..core.feedback import recording_warnings, with_warnings

_KEY = "deferred_check"


def defer(result: xr.Dataset, check: Callable[[], None]) -> None:
    """Leave a check, which voices its doubts as warnings, to whoever reads the result."""
    result.encoding[_KEY] = check


def checked(result: xr.Dataset) -> xr.Dataset:
    """The result with any deferred check done, and the warnings of that among its own."""
    if _KEY not in result.encoding:
        return result
    result = result.copy(deep=False)
    check = result.encoding.pop(_KEY)
    with recording_warnings() as messages:
        check()
    return with_warnings(result, messages)
