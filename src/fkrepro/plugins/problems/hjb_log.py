"""The Hamilton-Jacobi-Bellman example of Han, Jentzen and E, whose value depends on ‖x‖ alone."""

from collections.abc import Callable

import numpy as np

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.plugins.problems._shared import unbounded, with_defaults, with_zero_control


class HjbLog(Problem):
    """A type of its own, by which its ground truth knows it."""


def hjb_log(*, dim: int, horizon: float, steps: int) -> HjbLog:
    """Han, Jentzen and E: f = 2u, σ = √2·I, ℓ = ‖u‖² and g = ln((1 + ‖x‖²)/2), from x₀ = 0."""
    n = validation.count("dim", dim)
    problem = HjbLog(
        x0=np.zeros(n),
        horizon=horizon,
        steps=steps,
        diffusion=np.sqrt(2) * np.eye(n),
        running_cost=_running_cost,
        terminal_cost=_terminal_cost,
        **unbounded(_drift, n),
    )
    return with_zero_control(problem)


def _drift(t: float, x: Array, u: Array) -> Array:
    return 2 * u


def _running_cost(t: float, x: Array, u: Array) -> Array:
    return dot(u, u)


def _terminal_cost(x: Array) -> Array:
    return np.log((1 + dot(x, x)) / 2)


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    return {"hjb_log": with_defaults(hjb_log)}
