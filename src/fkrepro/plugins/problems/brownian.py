"""Two published problems that steer a Brownian motion in many dimensions.

Neither value is a sum over axes. conf/problem holds their constants and credits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.plugins.problems._shared import (
    control_energy,
    unbounded,
    with_defaults,
    with_zero_control,
)


class HjbLog(Problem):
    """A type of its own, by which its ground truth knows it."""


def hjb_log(*, dim: int, **others: Any) -> HjbLog:
    """Han, Jentzen and E: f = 2u, σ = √2·I, ℓ = ‖u‖² and g = ln((1 + ‖x‖²)/2), from x₀ = 0."""
    n = validation.count("dim", dim)
    problem = HjbLog(
        x0=np.zeros(n),
        diffusion=np.sqrt(2) * np.eye(n),
        running_cost=_running_cost,
        terminal_cost=_terminal_cost,
        **unbounded(_drift, n),
        **others,
    )
    return with_zero_control(problem)


def _drift(t: float, x: Array, u: Array) -> Array:
    return 2 * u


def _running_cost(t: float, x: Array, u: Array) -> Array:
    return dot(u, u)


def _terminal_cost(x: Array) -> Array:
    return np.log((1 + dot(x, x)) / 2)


def funnel(*, dim: int, sigma: float, **others: Any) -> Problem:
    """Zhang and Chen: steer noise so that it ends as a sample of a funnel-shaped density."""
    n = validation.count("dim", dim, minimum=2)
    scale = validation.positive("sigma", sigma)
    problem = Problem(
        x0=np.zeros(n),
        diffusion=scale,
        running_cost=control_energy,
        terminal_cost=_log_density_ratio,
        **unbounded(lambda t, x, u: scale * u, n),
        **others,
    )
    return with_zero_control(problem)


def _log_density_ratio(x: Array) -> Array:
    """Of the standard normal to the funnel, in which the other states have the variance exp(x₁)."""
    neck, rest = x[..., 0], x[..., 1:]
    ratio: Array = (rest.shape[-1] * neck + dot(rest, rest) * np.expm1(-neck)) / 2
    return ratio


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    return {"hjb_log": with_defaults(hjb_log), "funnel": with_defaults(funnel)}
