"""Opening a recording, whichever kind its files hold, and telling what its values are."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..core.series import DFF
from ..io.contents import holds
from .calls import Call, run_calls
from .option_usage import OptionUsage
from .options import Option, Value
from .step_options import step_call, step_options
from .steps import READ_MOVIE, READ_TRACES

# The frames that `guess_units` looks at. A few frames of a movie are many samples already.
_SAMPLED_TRACE_FRAMES = 2000
_SAMPLED_MOVIE_FRAMES = 3
_LARGEST_RESTING_DFF = 1.5  # even a busy cell's median ΔF/F is lower


def reading_options() -> list[Option]:
    """The options that correct how a recording is read, for movies and traces."""
    options = [*step_options(READ_TRACES), *step_options(READ_MOVIE)]
    return list({option.name: option for option in options}.values())


def reading_call(paths: list[str], usage: OptionUsage) -> Call:
    """The call that opens the recording, with those of the given options that apply to it."""
    is_movie = holds(paths[0], usage.given.get("variable")) == "movie"
    step = READ_MOVIE if is_movie else READ_TRACES
    contents = "a movie" if is_movie else "traces"
    usage.pass_over(reading_options(), f"{paths[0]} holds {contents}")
    options = step_options(step)
    if usage.given.get("neuropil") == "auto":  # only pixels can tell how much to remove
        options = [option for option in options if option.name != "neuropil"]
    return step_call(step, paths[0] if len(paths) == 1 else paths, usage.take_all(options), ())


def open_recording(paths: list[str], options: Mapping[str, Value]) -> xr.DataArray:
    """A movie or traces. A warning names any of the options that does not apply."""
    usage = OptionUsage(options)
    call = reading_call(paths, usage)
    usage.warn_of_the_rest(reading_options())
    return run_calls([call], {})[call.target]


def guess_units(recording: xr.DataArray) -> str:
    """Say "dff" if the first frames rest near zero and are of about unit size, else "raw"."""
    if recording.attrs.get("units") == DFF:
        return "dff"
    if recording.dtype.kind != "f" or recording.attrs.get("layout") == "suite2p":
        return "raw"
    is_movie = recording.ndim > 2
    sample = np.asarray(recording[: _SAMPLED_MOVIE_FRAMES if is_movie else _SAMPLED_TRACE_FRAMES])
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not sample.size:
        return "raw"
    low, middle, high = np.percentile(sample, [5, 50, 95])
    rests_near_zero = low < 0.1 * high and abs(middle) < _LARGEST_RESTING_DFF
    # A raw movie that was scaled to at most 1 has dark pixels too, but no negative ones.
    return "dff" if rests_near_zero and (low < 0 or not is_movie) else "raw"
