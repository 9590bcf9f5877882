"""Which ROIs of a result of spikes are active, and how their numbers are put in words."""

import numpy as np
import xarray as xr

from ..core.errors import counted

_SMALLEST_P = 0.001  # that is given in digits. No test here is exact so far into its tail.
_SMALLEST_RATE = 0.0001  # that is given in digits: under one spike in two hours


def is_judged(result: xr.Dataset) -> np.ndarray:
    """For each ROI, whether it was tested. One that was not is neither active nor inactive."""
    if "active" not in result or "p_value" not in result:
        return np.zeros(result.sizes.get("roi", 1), bool)
    return np.isfinite(np.ravel(result["p_value"]))


def is_inactive(result: xr.Dataset) -> np.ndarray:
    """For each ROI, whether it was tested, and could not be told from noise."""
    judged = is_judged(result)
    if not judged.any():
        return judged
    return judged & ~np.ravel(result["active"]).astype(bool)


def rounded(value: float) -> str:
    """A number to two digits, with no exponent."""
    if 0 < value < _SMALLEST_RATE:
        return f"<{_SMALLEST_RATE}"
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def p_in_digits(p_value: float) -> str:
    """A p-value as papers give it."""
    if p_value < _SMALLEST_P:
        return f"<{_SMALLEST_P}"
    return rounded(p_value)


def of_one_roi(cell: xr.Dataset) -> list[str]:
    """Whether an ROI is active, and how much it fires."""
    words = []
    if is_judged(cell).item():
        chance = f"p = {p_in_digits(cell['p_value'].item())}".replace("= <", "< ")
        if is_inactive(cell).item():
            words.append(f"inactive: cannot be told from noise ({chance})")
        else:
            words.append(f"active ({chance})")
    elif "p_value" in cell:
        words.append("activity could not be judged")
    else:
        words.append("activity not tested")
    return words + _rates(cell)


def of_all_rois(result: xr.Dataset) -> str:
    """How many ROIs are active, and how much the typical one of those fires."""
    judged = is_judged(result)
    active = judged & ~is_inactive(result)
    text = f"{active.sum()} of {counted(len(active), 'ROI')} active"
    if not judged.all():
        text += f", and {np.sum(~judged)} could not be judged"
    if "mean_rate" not in result or not active.any():
        return f"{text}."
    names = ["mean_rate", "mean_rate_lower", "mean_rate_upper", "event_rate"]
    medians = result[names].isel(roi=active).median("roi", keep_attrs=True)
    return f"{text}. Medians of the active: {', '.join(_rates(medians))}."


def _rates(cell: xr.Dataset) -> list[str]:
    """The mean rate with its limits, and the event rate: whichever of them are known."""
    known = {
        name: rounded(variable.item())
        for name, variable in cell.data_vars.items()
        if variable.ndim == 0 and np.isfinite(variable)
    }
    words = []
    if "mean_rate" in known:
        words.append(f"mean rate {known['mean_rate']} {cell['mean_rate'].attrs['units']}")
        if "mean_rate_lower" in known and "mean_rate_upper" in known:
            words[0] += f" (90% limits {known['mean_rate_lower']} to {known['mean_rate_upper']})"
    if "event_rate" in known:
        words.append(f"{known['event_rate']} {cell['event_rate'].attrs['units']}")
    return words
