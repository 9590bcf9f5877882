"""`retinotopy`: the place in the visual field that each pixel answers to.

A bar crosses the screen again and again. A pixel whose place lies at the share u of the way fires
at u + δ of a forward sweep and at 1 − u + δ of a backward one, where δ is its delay. So the first
harmonics of its rate are

    forward ∝ exp(−2πi (u + δ)),        backward ∝ exp(−2πi (δ − u)).

Their product gives δ, and then both give u.
"""

from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from ...core import clock
from ...core.chunked import streaming
from ...core.errors import InputError, listed, number
from ...core.feedback import keeps_warnings, warn
from ...core.series import single_plane
from ...core.units import Pixels, Unit
from .common import RATE, Map, frames_between, maps_result, rate_of

_DIRECTIONS = {0: "right", 90: "up", 180: "left", 270: "down"}  # by angle, as in a unit circle
_AXES = {"azimuth": ("right", "left"), "elevation": ("up", "down")}  # forward, then backward
_WHOLE_SWEEP = 0.9  # of its frames. With fewer, a sweep would favour some places.
_MOMENTS = 100  # of a sweep, at which that is tried
_EARLIEST = -0.1  # of a sweep. δ is known but for half a sweep, and only noise makes it negative.


class _Sweeps(NamedTuple):
    """The columns of a table of sweeps."""

    onsets: np.ndarray  # s
    durations: np.ndarray  # s
    directions: np.ndarray  # "right", "left", "up" or "down"


@keeps_warnings
def retinotopy(
    result: xr.Dataset,
    sweeps: pd.DataFrame,
    *,
    azimuth: Annotated[tuple[float, float], Unit("°")] = (-60.0, 60.0),
    elevation: Annotated[tuple[float, float], Unit("°")] = (-30.0, 30.0),
    smoothing: Pixels = 2.0,
) -> xr.Dataset:
    """Maps of azimuth, elevation and visual field sign, from sweeps of a bar across a screen.

    The bar must move at a steady speed, both ways along each axis. Opposite sweeps cancel the delay
    of the response, as long as that is under 0.4 of a sweep.

    Parameters
    ----------
    result
        What `deconvolve_widefield` returned.
    sweeps
        A table with a row for each sweep, as `read_stimulus` gives it: ``onset`` and ``duration``
        in seconds, and under ``value`` or ``direction`` where the bar moves: right, left, up and
        down, or 0, 180, 90 and 270.
    azimuth
        Where the bar's centre is at the left end of a sweep, and at the right end.
    elevation
        Where the bar's centre is at the lower end of a sweep, and at the upper end.
    smoothing
        The width (σ) of a blur that is applied before the maps are taken, and again to the sign.

    Returns
    -------
    xarray.Dataset
        ``azimuth`` and ``elevation`` in degrees, as far as the sweeps give them. With both,
        ``field_sign``: 1 where the image holds a turned copy of the screen, and −1 where it holds
        a mirrored one. ``strength`` is the response's amplitude; where it is low, all are noise.

    Examples
    --------
    Three pixels that fire 2.5, 5 and 7.5 s into a sweep to the right, and in reverse on the way
    back:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import napari_firing_rates as fr
    >>> dff = np.zeros((200, 1, 3))
    >>> dff[[25, 50, 75, 175, 150, 125], 0, [0, 1, 2, 0, 1, 2]] = 0.1
    >>> result = fr.deconvolve_widefield(dff, frame_rate=10, tau=0.01, penalty=0)
    >>> sweeps = pd.DataFrame({"onset": [0, 10], "duration": 10, "value": ["right", "left"]})
    >>> fr.retinotopy(result, sweeps, azimuth=(0, 100), smoothing=0).azimuth.values.round()
    array([[25., 50., 75.]])
    """
    rate = single_plane(rate_of(result))
    smoothing = number("smoothing", smoothing, at_least=0)
    extents = {"azimuth": _extent("azimuth", azimuth), "elevation": _extent("elevation", elevation)}
    recorded = _recorded(_read(sweeps), rate)
    axes = _paired_axes(recorded)
    directions = [direction for axis in axes for direction in _AXES[axis]]
    harmonics = _harmonics(rate, recorded, directions)

    maps = {}
    strengths = []
    for axis in axes:
        forward, backward = (_blurred(harmonics[way], smoothing) for way in _AXES[axis])
        place = _place(forward, backward)
        start, stop = extents[axis]
        share = -np.angle(place) / (2 * np.pi) % 1
        maps[axis] = Map(start + share * (stop - start), axis.capitalize(), "°", "sequential")
        strengths.append(np.abs(place))
    if len(axes) == 2 and min(rate.shape[1:]) > 1:
        sign = _field_sign(maps["azimuth"].values, maps["elevation"].values)
        maps["field_sign"] = Map(_blurred(sign, smoothing), "Visual field sign", "", "signed")
    maps["strength"] = Map(np.mean(strengths, axis=0), "Response to the bar", RATE, "sequential")

    used = int(np.isin(recorded.directions, directions).sum())
    ranges = {f"{axis}_range": list(extents[axis]) for axis in axes}
    return maps_result(result, maps, sweeps=used, smoothing=smoothing, **ranges)


def _extent(name: str, ends: tuple[float, float]) -> tuple[float, float]:
    """The two ends of a sweep as plain numbers, or an error."""
    if np.shape(ends) != (2,) or ends[0] == ends[1]:
        raise InputError(f"{name} is {ends!r}. Give the two ends of a sweep, in degrees.")
    start, stop = ends
    return number(name, start), number(name, stop)


def _read(table: pd.DataFrame) -> _Sweeps:
    """The table's rows, without those that are blank."""
    columns = set()
    if isinstance(table, pd.DataFrame):
        columns = set(table.columns)
    column = "value"
    if "direction" in columns:
        column = "direction"
    if not {"onset", "duration", column} <= columns:
        raise InputError(
            "sweeps is not a table of sweeps. Give a row for each, with the columns onset, "
            "duration and direction."
        )
    table = table[table[column].notna()]
    times = table[["onset", "duration"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    onsets, durations = times.reshape(-1, 2).T
    if not (np.isfinite(times).all() and np.all(durations > 0)):
        raise InputError("sweeps has a row without an onset or a duration. Give both in seconds.")
    return _Sweeps(onsets, durations, np.array([_direction(value) for value in table[column]]))


def _direction(value: object) -> str:
    """One of the four words, from the word or from an angle."""
    word = str(value).strip().casefold().removesuffix("s").removesuffix("ward")
    if word in _DIRECTIONS.values():
        return word
    try:
        return _DIRECTIONS[float(word) % 360]  # type: ignore[index]
    except (KeyError, ValueError):
        raise InputError(
            f"sweeps has the direction {value!r}. Say where the bar moves: right, left, up or "
            "down; or 0, 180, 90 or 270."
        ) from None


def _recorded(sweeps: _Sweeps, rate: xr.DataArray) -> _Sweeps:
    """The sweeps that the movie covers. The others are counted in a warning."""
    moments = sweeps.onsets[:, None] + sweeps.durations[:, None] * np.arange(_MOMENTS) / _MOMENTS
    frame_rate = clock.required_frame_rate(rate, "result")
    samples = clock.samples_at(moments, rate["time"].values, frame_rate)
    whole = np.mean(samples >= 0, axis=1) >= _WHOLE_SWEEP
    if not whole.all():
        warn(
            f"{np.sum(~whole)} of {len(whole)} sweeps reach into a pause or past an end of the "
            "movie, and are left out."
        )
    return _Sweeps(*(column[whole] for column in sweeps))


def _paired_axes(sweeps: _Sweeps) -> list[str]:
    """The axes that were swept both ways."""
    present = set(sweeps.directions)
    axes = [axis for axis, ways in _AXES.items() if present.issuperset(ways)]
    if not axes:
        ways = "nowhere"
        if present:
            ways = listed(sorted(present))
        raise InputError(
            f"The recorded sweeps go: {ways}. Give sweeps both "
            "right and left, or both up and down, with onsets in seconds within the movie."
        )
    for way in sorted(present.difference(*(_AXES[axis] for axis in axes))):
        warn(f"The sweeps that go {way} are left out, since none goes the opposite way.")
    return axes


def _harmonics(rate: xr.DataArray, sweeps: _Sweeps, directions: list[str]) -> dict[str, np.ndarray]:
    """For each direction, each pixel's complex amplitude at one cycle a sweep."""
    time = rate["time"].values
    frame_rate = clock.required_frame_rate(rate, "result")
    waves = np.zeros((len(directions), 3, len(time)))  # 1, cos and sin, within the sweeps
    for onset, duration, direction in zip(*sweeps, strict=True):
        if direction in directions:
            frames = frames_between(time, frame_rate, onset, onset + duration)
            angle = 2 * np.pi * (time[frames] - onset) / duration
            wave = [np.ones(len(angle)), np.cos(angle), np.sin(angle)]
            waves[directions.index(direction), :, frames] = wave
    of_rate, of_ones = streaming.total("Mapping", rate.data, partial(_products, waves=waves))
    count = of_ones[:, :1]
    with np.errstate(invalid="ignore"):
        mean = of_rate[:, :1] / count
        centred = (of_rate - mean * of_ones) / count  # Missing frames must not let the mean in.
    return dict(zip(directions, 2 * (centred[:, 1] - 1j * centred[:, 2]), strict=True))


def _products(frames: slice, block: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Σ wave · rate, and Σ wave, over the frames that each pixel has."""
    known = np.isfinite(block)
    own_waves = waves[..., frames].astype(block.dtype)
    terms = (np.where(known, block, 0), known.astype(block.dtype))
    return np.array([np.tensordot(own_waves, term, 1) for term in terms], float)


def _place(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """exp(−2πi u), times the response's amplitude."""
    twice_the_delay = -np.angle(forward * backward) / (2 * np.pi)
    delay = (twice_the_delay / 2 - _EARLIEST) % 0.5 + _EARLIEST
    undelayed = np.exp(2j * np.pi * delay)
    return (forward * undelayed + np.conj(backward * undelayed)) / 2


def _field_sign(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """The sine of the angle from the gradient of azimuth to that of elevation, anticlockwise."""
    angles = []
    for position in (azimuth, elevation):
        downwards, rightwards = np.gradient(position)
        angles.append(np.arctan2(-downwards, rightwards))
    return np.sin(angles[1] - angles[0])


def _blurred(image: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur that neither spreads NaN nor fills it in."""
    known = np.isfinite(image)
    total = ndimage.gaussian_filter(np.where(known, image, 0), width)
    weight = ndimage.gaussian_filter(known.astype(float), width)
    return np.where(known, total / np.maximum(weight, 1e-300), np.nan)
