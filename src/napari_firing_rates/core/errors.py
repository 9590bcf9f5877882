"""What bad input raises, and the argument checks that raise it."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """A file or argument cannot be used. The message says which, why, and what to do.

    Examples
    --------
    >>> import napari_firing_rates as fr
    >>> try:
    ...     fr.dff([100.0] * 50, frame_rate=-1)
    ... except fr.InputError as error:
    ...     print(error)
    frame_rate is -1. Give a finite number above 0.
    """


class InputWarning(UserWarning):
    """The work went on, but the result may not mean what the user expects.

    Examples
    --------
    A script that must not go on in doubt can make these warnings errors:

    >>> import warnings
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> raw = np.random.default_rng(0).normal(500, 5, 300)
    >>> with warnings.catch_warnings(action="error", category=fr.InputWarning):
    ...     try:
    ...         fr.infer_spikes(raw, frame_rate=30)
    ...     except fr.InputWarning as doubt:
    ...         print("raw fluorescence" in str(doubt))
    True
    """


def number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
) -> float:
    """Return ``value`` as a float, if it is a finite number within the limits."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if above < result < below and result >= at_least:
            return result
    limits = {"above": above, "of at least": at_least, "below": below}
    wanted = " and".join(f" {word} {x:g}" for word, x in limits.items() if math.isfinite(x))
    raise InputError(f"{name} is {value!r}. Give a finite number{wanted}.")


def count(name: str, value: object) -> int:
    """Return ``value`` as an int, if it is a whole number above zero."""
    if isinstance(value, Integral) and int(value) > 0:
        return int(value)
    raise InputError(f"{name} is {value!r}. Give a whole number of at least 1.")


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return ``value``, if it is one of the options."""
    if isinstance(value, str) and value in options:
        return value
    raise InputError(f"{name} is {value!r}. Choose from: {', '.join(options)}.")


def counted(count: int, thing: str) -> str:
    """A number of things, such as "1 ROI" or "3 ROIs"."""
    if count == 1:
        return f"{count} {thing}"
    return f"{count} {thing}s"


def listed(items: Iterable[object], most: int = 8) -> str:
    """Name a few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
