"""Work that a lazy result puts off until its movie is read, such as checking the input."""

from collections.abc import Callable

import xarray as xr

from ..core.feedback import recording_warnings, with_warnings

_KEY = "deferred"


def defer(result: xr.Dataset, work: Callable[[xr.Dataset], xr.Dataset]) -> None:
    """Note that ``work(result)`` gives the result as it is to be read."""
    result.encoding[_KEY] = work


def caught_up(result: xr.Dataset) -> xr.Dataset:
    """The result with any deferred work done, and the warnings of that among its own."""
    if _KEY not in result.encoding:
        return result
    result = result.copy(deep=False)
    work = result.encoding.pop(_KEY)
    with recording_warnings() as messages:
        result = work(result)
    return with_warnings(result, messages)
