"""Keeping the numbers of each ROI true to the frames that a result of spikes holds.

xarray slices a result's rate in time, and leaves the mean rate, its limits and the test as they
were. Results of early releases lack them. Whatever shows or writes a result passes it through here.
"""

import numpy as np
import xarray as xr

from ..core.clock import frame_rate_of
from ..core.feedback import with_warnings
from ..core.results import ANALYSED_FRAMES
from ..spikes.events import event_rate, has_spike_rate

# The first follow from the rate alone. The others took the model and all the frames.
_OF_THE_RATE = ("mean_rate", "event_rate")
_OF_THE_ANALYSIS = ("mean_rate_lower", "mean_rate_upper", "p_value", "active")
_SAME_MEAN = 1e-4  # as a share; it allows for rates that were cast to float32

LEFT_OUT = (
    "This result was cut or changed after its spikes were inferred. Its mean and event rates are "
    "those of the frames that are left, and its limits and test of activity are left out. To get "
    "those, run infer_spikes on the same part of the traces."
)


def up_to_date(result: xr.Dataset) -> xr.Dataset:
    """The result itself, if its numbers hold. Otherwise one with those that its rate gives."""
    if _is_as_analysed(result):
        return result
    had_more = any(name in result for name in _OF_THE_ANALYSIS)
    result = result.drop_vars([*_OF_THE_RATE, *_OF_THE_ANALYSIS], errors="ignore")
    result = result.assign_attrs({ANALYSED_FRAMES: result.sizes.get("time", 0)})
    if has_spike_rate(result) and "time" in result["rate"].dims:
        rate = result["rate"].compute()
        result["mean_rate"] = rate.mean("time").assign_attrs(units=rate.attrs["units"])
        if frame_rate_of(rate) is not None:
            result["event_rate"] = event_rate(rate)
    if had_more:
        return with_warnings(result, [LEFT_OUT])
    return result


def _is_as_analysed(result: xr.Dataset) -> bool:
    """Whether it has all the frames that were analysed, and their rates still have their mean."""
    if result.attrs.get(ANALYSED_FRAMES) != result.sizes.get("time", 0):
        return False
    numbers = [name for name in (*_OF_THE_RATE, *_OF_THE_ANALYSIS) if name in result]
    if any("time" in result[name].dims for name in numbers):  # as `where` leaves them
        return False
    if "mean_rate" not in result:
        return True
    present_mean = result["rate"].mean("time")
    return np.allclose(result["mean_rate"], present_mean, rtol=_SAME_MEAN, atol=0, equal_nan=True)
