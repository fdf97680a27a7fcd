"""Three published problems in which the control sets the noise. conf/problem has the credits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.errors import invalid
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, columns, dot, squared_distance
from fkrepro.plugins.problems._shared import unbounded, with_defaults, with_zero_control


class Merton(Problem):
    """Wealth X, and a factor V for each asset: dX = Σ u(λV dt + dW) and dV = κ(θ - V) dt + ν dB."""

    _premiums: Array
    _means: Array
    _volatilities: Array
    _reversions: Array
    _aversion: float


def merton(
    *,
    wealth: float,
    risk_aversion: float,
    premiums: ArrayLike,
    means: ArrayLike,
    volatilities: ArrayLike,
    reversions: ArrayLike,
    **others: Any,
) -> Merton:
    """Pham, Warin and Germain: invest in nine assets whose returns follow random factors."""
    lam = validation.array("premiums", premiums, (None,))
    theta = validation.array("means", means, lam.shape)
    nu = validation.array("volatilities", volatilities, lam.shape)
    kappa = validation.array("reversions", reversions, lam.shape)
    aversion = validation.positive("risk_aversion", risk_aversion)

    def drift(t: float, x: Array, u: Array) -> Array:
        factors = x[..., 1:]
        return np.concatenate([dot(u, lam * factors)[..., None], kappa * (theta - factors)], -1)

    def diffusion(t: float, x: Array, u: Array) -> Array:
        """Σ uⱼdWⱼ has the law of ‖u‖dW, so the deviations are independent."""
        wealth = np.sqrt(dot(u, u))[..., None]
        return np.concatenate([wealth, np.broadcast_to(nu, u.shape)], axis=-1)

    problem = Merton(
        x0=[validation.number("wealth", wealth), *theta],
        diffusion=diffusion,
        running_cost=_nothing,
        terminal_cost=lambda x: np.exp(-aversion * x[..., 0]),
        **unbounded(drift, len(lam)),
        **others,
    )
    problem._premiums, problem._means, problem._volatilities = lam, theta, nu
    problem._reversions, problem._aversion = kappa, aversion
    return with_zero_control(problem)


def uncertain_volatility(
    *, spot: float, strikes: ArrayLike, volatilities: ArrayLike, domain: ArrayLike, **others: Any
) -> Problem:
    """Guyon and Henry-Labordère: the volatility that makes a call spread dearest."""
    spot = validation.positive("spot", spot)
    bought, sold = validation.array("strikes", strikes, (2,))
    if not bought < sold:
        raise invalid("strikes", strikes, "Give the lower strike first.")
    return Problem(
        x0=[0.0],
        drift=lambda t, x, u: -(u**2) / 2,
        diffusion=lambda t, x, u: u,
        running_cost=_nothing,
        terminal_cost=lambda x: -np.clip(spot * np.exp(x[..., 0]) - bought, 0, sold - bought),
        control_bounds=tuple(validation.array("volatilities", volatilities, (2,))[:, None]),
        domain=tuple(validation.array("domain", domain, (2,))[:, None]),
        **others,
    )


class Reaching(Problem):
    """f = Ax + Bu, σ = Cu, ℓ = Ru² and g = Σ wⱼ(xⱼ - targetⱼ)², where A·target = 0."""

    _target: Array
    _weights: Array


def reaching(
    *,
    distance: float,
    time_constant: float,
    noise: float,
    effort: float,
    terminal_weights: ArrayLike,
    **others: Any,
) -> Reaching:
    """Todorov: move a hand to a target, with muscles whose noise grows with their command."""
    tau = validation.positive("time_constant", time_constant)
    share = validation.number("noise", noise)
    effort = validation.positive("effort", effort)
    weights = np.append(validation.array("terminal_weights", terminal_weights, (3,)) ** 2, 0)
    target = np.array([validation.number("distance", distance), 0, 0, 0])

    def drift(t: float, x: Array, u: Array) -> Array:
        speed, force, activation = x[..., 1], x[..., 2], x[..., 3]
        return columns(speed, force, (activation - force) / tau, (u[..., 0] - activation) / tau)

    problem = Reaching(
        x0=np.zeros(4),
        diffusion=lambda t, x, u: u * [0, 0, 0, share / tau],
        running_cost=lambda t, x, u: effort * dot(u, u),
        terminal_cost=partial(squared_distance, weights, target),
        **unbounded(drift, 1),
        **others,
    )
    problem._target, problem._weights = target, weights
    return with_zero_control(problem)


def _nothing(t: float, x: Array, u: Array) -> Array:
    return np.zeros(x.shape[:-1])


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    factories = (merton, uncertain_volatility, reaching)
    return {factory.__name__: with_defaults(factory) for factory in factories}
