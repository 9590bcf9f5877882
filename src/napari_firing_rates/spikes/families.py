"""The three rate functions of Theis et al., with their gradients.

Each maps inputs x, as (input, sample) with a last row of ones, to log λ. It also returns a function
that turns ∂loss/∂log λ into the gradient of each parameter.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

Parameters = Mapping[str, np.ndarray]
Output = tuple[np.ndarray, Callable[[np.ndarray], Parameters]]


def stm(p: Parameters, x: np.ndarray) -> Output:
    """The spike-triggered mixture: λ = Σ_k exp(Σ_m β_km (u_m·x)² + w_k·x)."""
    projected = p["u"] @ x
    exponent = p["beta"] @ projected**2 + p["w"] @ x
    top = exponent.max(axis=0)
    terms = np.exp(np.maximum(exponent - top, -40))  # the floor avoids slow subnormal floats
    total = terms.sum(axis=0)

    def gradient(slope: np.ndarray) -> Parameters:
        each = terms * (slope / total)
        return {
            "u": (2 * projected * (p["beta"].T @ each)) @ x.T,
            "beta": each @ (projected**2).T,
            "w": each @ x.T,
        }

    return top + np.log(total), gradient


def lnp(p: Parameters, x: np.ndarray) -> Output:
    """Linear–nonlinear–Poisson: λ = exp(w·x)."""
    return p["w"][0] @ x, lambda slope: {"w": (x @ slope)[None]}


def two_layer(p: Parameters, x: np.ndarray) -> Output:
    """Two hidden layers of rectifiers, then exp."""
    first = np.vstack([np.maximum(p["first"] @ x, 0), x[-1:]])
    second = np.vstack([np.maximum(p["second"] @ first, 0), x[-1:]])

    def gradient(slope: np.ndarray) -> Parameters:
        at_second = p["w"][0, :-1, None] * slope * (second[:-1] > 0)
        at_first = p["second"][:, :-1].T @ at_second * (first[:-1] > 0)
        return {"first": at_first @ x.T, "second": at_second @ first.T, "w": (second @ slope)[None]}

    return p["w"][0] @ second, gradient


class Family(NamedTuple):
    log_rate: Callable[[Parameters, np.ndarray], Output]
    shapes: Callable[[int], dict[str, tuple[int, int]]]  # from the number of inputs; "w" comes last


FAMILIES = {
    "stm": Family(stm, lambda n: {"u": (4, n), "beta": (6, 4), "w": (6, n)}),
    "lnp": Family(lnp, lambda n: {"w": (1, n)}),
    "two-layer": Family(two_layer, lambda n: {"first": (10, n), "second": (5, 11), "w": (1, 6)}),
}


def poisson_loss(
    family: Family, p: Parameters, x: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> tuple[float, Parameters]:
    """The weighted negative log-likelihood, up to a constant, and its gradient."""
    log_rate, gradient = family.log_rate(p, x)
    # exp continues as its tangent above 20 spikes a bin, so a long line-search step stays finite.
    capped = np.minimum(log_rate, 3)
    rate = np.exp(np.maximum(capped, -40))
    loss = np.sum(weights * (rate * (1 + log_rate - capped) - counts * log_rate), dtype=float)
    return float(loss), gradient(weights * (rate - counts))
