"""The three rate functions of Theis et al. (2016), with their gradients.

The equations are in the paper's Methods, under "Supervised learning in flexible probabilistic
models", and parameters have their names from there. Inputs x are (input, sample), with a last row
of ones that takes the place of the offsets b.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

# The paper's STM has 3 components and 2 features. Ours also serves many indicators and frame rates.
STM_COMPONENTS = 6
STM_FEATURES = 4
FIRST_UNITS = 10  # of the two-layer network, as in the paper
SECOND_UNITS = 5

LOWEST_EXPONENT = -40  # Below it, exp gives subnormal floats, which are slow.
HIGHEST_EXPONENT = 3  # 20 spikes a bin

Parameters = Mapping[str, np.ndarray]
Shapes = dict[str, tuple[int, int]]


class Output(NamedTuple):
    """What a rate function gives."""

    log_rate: np.ndarray  # log λ of each sample
    gradient: Callable[[np.ndarray], Parameters]  # of each parameter, from ∂loss/∂log λ


def stm(parameters: Parameters, x: np.ndarray) -> Output:
    """λ_STM, the spike-triggered mixture: λ = Σ_k exp(Σ_m β_km (u_m·x)² + w_k·x)."""
    projected = parameters["u"] @ x
    exponents = parameters["beta"] @ projected**2 + parameters["w"] @ x
    largest = exponents.max(axis=0)
    terms = np.exp(np.maximum(exponents - largest, LOWEST_EXPONENT))
    total = terms.sum(axis=0)

    def gradient(slope: np.ndarray) -> Parameters:
        """Of u, β and w."""
        at_exponents = terms * (slope / total)
        return {
            "u": (2 * projected * (parameters["beta"].T @ at_exponents)) @ x.T,
            "beta": at_exponents @ (projected**2).T,
            "w": at_exponents @ x.T,
        }

    return Output(largest + np.log(total), gradient)


def lnp(parameters: Parameters, x: np.ndarray) -> Output:
    """λ_LNP, linear–nonlinear–Poisson: λ = exp(w·x)."""

    def gradient(slope: np.ndarray) -> Parameters:
        """Of w."""
        return {"w": (x @ slope)[None]}

    return Output(parameters["w"][0] @ x, gradient)


def two_layer(parameters: Parameters, x: np.ndarray) -> Output:
    """λ_ML-NN: λ = exp(w·g(W₂ g(W₁ x))), where g(y) = max(0, y)."""
    ones = x[-1:]
    first = np.vstack([np.maximum(parameters["first"] @ x, 0), ones])
    second = np.vstack([np.maximum(parameters["second"] @ first, 0), ones])

    def gradient(slope: np.ndarray) -> Parameters:
        """Of W₁, W₂ and w."""
        at_second = parameters["w"][0, :-1, None] * slope * (second[:-1] > 0)
        at_first = parameters["second"][:, :-1].T @ at_second * (first[:-1] > 0)
        return {"first": at_first @ x.T, "second": at_second @ first.T, "w": (second @ slope)[None]}

    return Output(parameters["w"][0] @ second, gradient)


def _stm_shapes(inputs: int) -> Shapes:
    """Of the parameters of `stm`."""
    return {
        "u": (STM_FEATURES, inputs),
        "beta": (STM_COMPONENTS, STM_FEATURES),
        "w": (STM_COMPONENTS, inputs),
    }


def _lnp_shapes(inputs: int) -> Shapes:
    """Of the parameters of `lnp`."""
    return {"w": (1, inputs)}


def _two_layer_shapes(inputs: int) -> Shapes:
    """Of the parameters of `two_layer`."""
    return {
        "first": (FIRST_UNITS, inputs),
        "second": (SECOND_UNITS, FIRST_UNITS + 1),
        "w": (1, SECOND_UNITS + 1),
    }


class Family(NamedTuple):
    """A rate function, and the shapes of its parameters for a number of inputs."""

    apply: Callable[[Parameters, np.ndarray], Output]
    shapes: Callable[[int], Shapes]


FAMILIES = {
    "stm": Family(stm, _stm_shapes),
    "lnp": Family(lnp, _lnp_shapes),
    "two-layer": Family(two_layer, _two_layer_shapes),
}


def poisson_loss(
    family: Family, parameters: Parameters, x: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> tuple[float, Parameters]:
    """The weighted −log p(k | x) = λ − k log λ, up to a constant; and its gradient."""
    log_rate, gradient = family.apply(parameters, x)
    # exp continues as its tangent, so that a long step of the line search stays finite.
    capped = np.minimum(log_rate, HIGHEST_EXPONENT)
    rate = np.exp(np.maximum(capped, LOWEST_EXPONENT))
    continued = rate * (1 + log_rate - capped)
    loss = np.sum(weights * (continued - counts * log_rate), dtype=float)
    return float(loss), gradient(weights * (rate - counts))
