"""Three published problems in which the control sets the noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.errors import invalid
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, columns, dot, squared_distance
from fkrepro.plugins.problems._shared import (
    ProblemFactory,
    configured,
    offer_zero_control,
    unbounded,
)


@dataclass(frozen=True, eq=False)
class MertonConstants:
    """The constants of `merton`. Each array has one entry for each asset."""

    premiums: Array  # λ
    means: Array  # θ
    volatilities: Array  # ν
    reversions: Array  # κ
    risk_aversion: float  # η


class Merton(Problem):
    """The problem that `merton` builds. It keeps its constants for its ground truth."""

    _constants: MertonConstants

    @classmethod
    def with_constants(cls, constants: MertonConstants, **options: Any) -> Self:
        """Build the problem from the ``options`` of `Problem`, and keep ``constants`` with it.

        We do not override ``__init__`` for this, since a stored run describes a problem by the
        parameters that its ``__init__`` names.
        """
        problem = cls(**options)
        problem._constants = constants
        return problem

    @property
    def constants(self) -> MertonConstants:
        """The market's constants and the risk aversion, which the ground truth reads."""
        return self._constants


def merton(
    *,
    wealth: float,
    risk_aversion: float,
    premiums: ArrayLike,
    means: ArrayLike,
    volatilities: ArrayLike,
    reversions: ArrayLike,
    **options: Any,
) -> Merton:
    """Pham, Warin and Germain: invest in nine assets whose returns follow random factors.

    Build Merton's portfolio problem. The state is the wealth X and then a factor Vⱼ for each asset,
    which starts at its mean θⱼ. The control uⱼ is the amount held of that asset:

        dX = Σⱼ uⱼ(λⱼVⱼ dt + dWⱼ)
        dVⱼ = κⱼ(θⱼ - Vⱼ) dt + νⱼ dBⱼ

    The costs are ℓ = 0 and g = exp(-ηX). The constants are those of
    github.com/MaxGermain/MultistepBSDE.

    Here λ are the ``premiums``, θ the ``means``, κ the ``reversions`` and ν the ``volatilities``,
    and η is the ``risk_aversion``.
    """
    lam = validation.array("premiums", premiums, (None,))
    theta = validation.array("means", means, lam.shape)
    nu = validation.array("volatilities", volatilities, lam.shape)
    kappa = validation.array("reversions", reversions, lam.shape)
    eta = validation.positive("risk_aversion", risk_aversion)

    def drift(t: float, x: Array, u: Array) -> Array:
        """Return the drift Σⱼ uⱼλⱼVⱼ of the wealth, and then κⱼ(θⱼ - Vⱼ) for each factor Vⱼ."""
        factors = x[..., 1:]
        wealth_drift = dot(u, lam * factors)[..., None]
        return np.concatenate([wealth_drift, kappa * (theta - factors)], axis=-1)

    def diffusion(t: float, x: Array, u: Array) -> Array:
        """Return the deviation of each state's noise. Σⱼ uⱼdWⱼ has the law of ‖u‖dW."""
        wealth_deviation = np.sqrt(dot(u, u))[..., None]
        return np.concatenate([wealth_deviation, np.broadcast_to(nu, u.shape)], axis=-1)

    problem = Merton.with_constants(
        MertonConstants(
            premiums=lam, means=theta, volatilities=nu, reversions=kappa, risk_aversion=eta
        ),
        x0=[validation.number("wealth", wealth), *theta],
        drift=drift,
        diffusion=diffusion,
        running_cost=_no_running_cost,
        terminal_cost=lambda x: np.exp(-eta * x[..., 0]),
        control_bounds=unbounded(len(lam)),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


def uncertain_volatility(
    *, spot: float, strikes: ArrayLike, volatilities: ArrayLike, domain: ArrayLike, **options: Any
) -> Problem:
    """Guyon and Henry-Labordère: the volatility that makes a call spread dearest.

    Build the problem dX = -u²/2 dt + u dW from x₀ = 0, where S = spot·exp(X) is the price and the
    control u is its volatility, between the two ``volatilities``. With the ``strikes`` K₁ < K₂, the
    costs are ℓ = 0 and g = (S - K₂)⁺ - (S - K₁)⁺, which is minus the payoff. The constants come
    from a secondary source, and not from the authors.
    """
    spot = validation.positive("spot", spot)
    low_strike, high_strike = validation.array("strikes", strikes, (2,))
    if not low_strike < high_strike:
        raise invalid("strikes", strikes, "Give the lower strike first.")
    low_volatility, high_volatility = validation.array("volatilities", volatilities, (2,))
    low, high = validation.array("domain", domain, (2,))

    def minus_payoff(x: Array) -> Array:
        """Return minus what the call spread pays at the final states ``x``."""
        price = spot * np.exp(x[..., 0])
        payoff: Array = np.clip(price - low_strike, 0, high_strike - low_strike)
        return -payoff

    return Problem(
        x0=[0.0],
        drift=lambda t, x, u: -(u**2) / 2,
        diffusion=lambda t, x, u: u,
        running_cost=_no_running_cost,
        terminal_cost=minus_payoff,
        control_bounds=(np.array([low_volatility]), np.array([high_volatility])),
        domain=(np.array([low]), np.array([high])),
        **options,
    )


class Reaching(Problem):
    """The problem that `reaching` builds, in the form that its ground truth relies on.

    That is f = Ax + Bu, σ = Cu, ℓ = Ru² and g = Σⱼ wⱼ(xⱼ - targetⱼ)², where A·target = 0.
    """

    _weights: Array
    _target: Array

    @classmethod
    def with_target(cls, weights: Array, target: Array, **options: Any) -> Self:
        """Build the problem with g = Σⱼ weightsⱼ(xⱼ - targetⱼ)², and keep both arrays with it.

        The other ``options`` are those of `Problem`. We do not override ``__init__`` for this,
        since a stored run describes a problem by the parameters that its ``__init__`` names.
        """
        problem = cls(terminal_cost=partial(squared_distance, weights, target), **options)
        problem._weights = weights
        problem._target = target
        return problem

    @property
    def weights(self) -> Array:
        """The weight wⱼ of each state in the terminal cost."""
        return self._weights

    @property
    def target(self) -> Array:
        """The state at which the terminal cost is zero."""
        return self._target


def reaching(
    *,
    distance: float,
    time_constant: float,
    noise: float,
    effort: float,
    terminal_weights: ArrayLike,
    **options: Any,
) -> Reaching:
    """Todorov: move a hand to a target, with muscles whose noise grows with their command.

    Build the problem whose state is the hand's position p and speed v, and the muscle's force F and
    activation a. All start at zero. With the ``time_constant`` τ:

        ṗ = v,  v̇ = F,  τḞ = a - F,  τ da = (u - a) dt + noise·u dW

    With the ``terminal_weights`` w, the costs are ℓ = effort·u² and
    g = w₁²(p - distance)² + w₂²v² + w₃²F². The constants are those of
    github.com/RothkopfLab/inverse-optimal-control, but here the state is observed.
    """
    tau = validation.positive("time_constant", time_constant)
    noise = validation.number("noise", noise)
    effort = validation.positive("effort", effort)
    squared_weights = validation.array("terminal_weights", terminal_weights, (3,)) ** 2

    def drift(t: float, x: Array, u: Array) -> Array:
        """Return the rates of the position, the speed, the force and the activation."""
        speed = x[..., 1]
        force = x[..., 2]
        activation = x[..., 3]
        return columns(speed, force, (activation - force) / tau, (u[..., 0] - activation) / tau)

    problem = Reaching.with_target(
        weights=np.append(squared_weights, 0),  # the final activation is free
        target=np.array([validation.number("distance", distance), 0, 0, 0]),
        x0=np.zeros(4),
        drift=drift,
        diffusion=lambda t, x, u: u * [0, 0, 0, noise / tau],  # only the activation is noisy
        running_cost=lambda t, x, u: effort * dot(u, u),
        control_bounds=unbounded(1),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


def _no_running_cost(t: float, x: Array, u: Array) -> Array:
    """Return ℓ = 0 for each of the states ``x``."""
    return np.zeros(x.shape[:-1])


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problems of this module."""
    return configured(merton, uncertain_volatility, reaching)
