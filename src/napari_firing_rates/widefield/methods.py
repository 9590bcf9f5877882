"""The four methods behind one interface, for (time, pixel) data in memory."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from ..core.chunked.blocks import spans
from . import binned, comparators, smooth

Method: TypeAlias = Literal["smooth", "binned", "first-difference", "lucy-richardson"]
METHODS: tuple[Method, ...] = get_args(Method)
PENALISED = ("smooth", "binned")  # for the others, the penalty is a moving average's length

_WHOLE_TRACE = {
    "binned": binned.solve,
    "first-difference": comparators.first_difference,
    "lucy-richardson": comparators.lucy_richardson,
}
_SAMPLES_AT_ONCE = 2**19  # those methods work on float64 copies, which this keeps small


@dataclass(frozen=True)
class Solver:
    """A method with its settings. ``gamma`` is the share of calcium left after one frame."""

    method: Method
    gamma: float
    penalty: float
    frame_rate: float = 1.0

    def __call__(
        self,
        y: np.ndarray,
        rate: np.ndarray,
        fit: np.ndarray | None = None,
        *,
        first: int = 0,
        skipped: np.ndarray | None = None,
    ) -> None:
        """Fill in the rate per second, and the fit, from frame ``first`` on.

        Frames that ``skipped`` marks count as missing, and what is missing comes out as NaN.
        """
        if self.method == "smooth":
            smooth.solve(
                y,
                self.gamma,
                self.penalty,
                rate,
                fit,
                frame_rate=self.frame_rate,
                first=first,
                skipped=skipped,
            )
            return
        known = np.isfinite(y)
        if skipped is not None:
            known[skipped] = False
        rate[...] = np.nan
        if fit is not None:
            fit[...] = np.nan
        wanted = slice(first, first + len(rate))
        live = np.flatnonzero(known.sum(axis=0) >= smooth.FEWEST_VALUES)
        for start, stop in spans(len(live), pixels_at_once(len(y), _SAMPLES_AT_ONCE)):
            pixels = live[start:stop]
            blank = np.where(known[:, pixels], 0, np.nan)
            solve = _WHOLE_TRACE[self.method]
            own_rate, own_fit = solve(y[:, pixels] + blank, self.gamma, self.penalty)
            rate[:, pixels] = (own_rate * self.frame_rate + blank)[wanted]
            if fit is not None:
                fit[:, pixels] = (own_fit + blank)[wanted]

    def predict(self, y: np.ndarray) -> np.ndarray:
        """The fit, also in the frames that are missing."""
        if self.method != "smooth":
            _, fit = _WHOLE_TRACE[self.method](y, self.gamma, self.penalty)
            return fit
        y = np.ascontiguousarray(y, float)
        fit = np.empty(y.shape)
        smooth.solve(y, self.gamma, self.penalty, np.empty(y.shape), fit, blank=False)
        return fit


def pixels_at_once(frames: int, samples: int) -> int:
    """How many traces make about so many samples, in whole groups of the binned solver."""
    return binned.LANES * max(1, samples // (binned.LANES * frames))
