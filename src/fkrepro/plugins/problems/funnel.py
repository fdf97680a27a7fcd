"""Zhang and Chen's path integral sampler for a funnel, whose value is far from a sum over axes."""

from collections.abc import Callable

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


def funnel(*, dim: int, horizon: float, steps: int, sigma: float) -> Problem:
    """Zhang and Chen: steer noise so that it ends as a sample of a funnel-shaped density."""
    n = validation.count("dim", dim, minimum=2)
    scale = validation.positive("sigma", sigma)
    problem = Problem(
        x0=np.zeros(n),
        horizon=horizon,
        steps=steps,
        diffusion=scale,
        running_cost=control_energy,
        terminal_cost=_log_density_ratio,
        **unbounded(lambda t, x, u: scale * u, n),
    )
    return with_zero_control(problem)


def _log_density_ratio(x: Array) -> Array:
    """Of the standard normal to the funnel, in which the other states have the variance exp(x₁)."""
    neck, others = x[..., 0], x[..., 1:]
    ratio: Array = (others.shape[-1] * neck + dot(others, others) * np.expm1(-neck)) / 2
    return ratio


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    return {"funnel": with_defaults(funnel)}
