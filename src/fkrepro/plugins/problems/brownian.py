"""Two published problems that steer a Brownian motion in many dimensions.

In neither is the optimal value a sum over the axes.
"""

from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.plugins.problems._shared import (
    ProblemFactory,
    configured,
    control_energy,
    offer_zero_control,
    unbounded,
)


class HjbLog(Problem):
    """The problem that `hjb_log` builds. Its ground truth recognises it by this type."""


def hjb_log(*, dim: int, **options: Any) -> HjbLog:
    """Han, Jentzen and E: f = 2u, σ = √2·I, ℓ = ‖u‖² and g = ln((1 + ‖x‖²)/2), from x₀ = 0.

    Build their benchmark in ``dim`` dimensions, whose Hamilton-Jacobi-Bellman equation is
    ∂V/∂t + ΔV - ‖∇V‖² = 0. The constants are those of github.com/frankhan91/DeepBSDE.
    """
    n = size.state_count("dim", dim)
    problem = HjbLog(
        x0=np.zeros(n),
        drift=_hjb_drift,
        diffusion=np.sqrt(2),
        running_cost=_hjb_running_cost,
        terminal_cost=_hjb_terminal_cost,
        control_bounds=unbounded(n),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


# Unlike lambdas, these three let the standard pickle module store the problem.
def _hjb_drift(t: float, x: Array, u: Array) -> Array:
    """Return f = 2u, the drift of `hjb_log`."""
    return 2 * u


def _hjb_running_cost(t: float, x: Array, u: Array) -> Array:
    """Return ℓ = ‖u‖², the running cost of `hjb_log`."""
    return dot(u, u)


def _hjb_terminal_cost(x: Array) -> Array:
    """Return g = ln((1 + ‖x‖²)/2), the terminal cost of `hjb_log`."""
    return np.log((1 + dot(x, x)) / 2)


def funnel(*, dim: int, sigma: float, **options: Any) -> Problem:
    """Zhang and Chen: steer noise so that it ends as a sample of a funnel-shaped density.

    Build the problem dX = sigma·(u dt + dW) from x₀ = 0, with ℓ = ‖u‖²/2 and g = ln(p/q). Here p is
    the standard normal density, which X_T has without control if sigma²·T = 1, and q is the
    funnel's. The constants are those of github.com/qsh-zh/pis.
    """
    n = size.state_count("dim", dim, minimum=2)
    sigma = validation.positive("sigma", sigma)
    problem = Problem(
        x0=np.zeros(n),
        drift=lambda t, x, u: sigma * u,
        diffusion=sigma,
        running_cost=control_energy,
        terminal_cost=_log_normal_over_funnel,
        control_bounds=unbounded(n),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


def _log_normal_over_funnel(x: Array) -> Array:
    """Return ln(p/q) at the states ``x``, for the standard normal density p and the funnel's q.

    Under q, x₁ is standard normal, and the other states are normal with the variance exp(x₁).
    """
    log_variance = x[..., 0]
    others = x[..., 1:]
    log_determinant = others.shape[-1] * log_variance
    # The exponents of p and q differ by ‖others‖²·(1/variance - 1)/2. The terms in x₁ cancel.
    log_ratio: Array = (log_determinant + dot(others, others) * np.expm1(-log_variance)) / 2
    return log_ratio


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problems of this module."""
    return configured(hjb_log, funnel)
