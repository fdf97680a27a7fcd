"""A published test of least-squares Monte Carlo in many dimensions: a call on the best asset."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.problems._shared import ProblemFactory, configured


@dataclass(frozen=True)
class CallTerms:
    """The assets and the payoff of a call on the best of them, whose prices are spot·exp(xⱼ).

    Attributes:
        spot: The price at xⱼ = 0.
        strike: The price above which the call pays.
        discount: What one unit at the end is worth at the start.
        log_drift: The drift of each xⱼ.
        volatility: The diffusion of each xⱼ.
    """

    spot: float
    strike: float
    discount: float
    log_drift: float
    volatility: float

    def drift(self, t: float, x: Array, u: Array) -> Array:
        """Return the drift f of the log prices ``x``, which is the constant ``log_drift``."""
        return np.full_like(x, self.log_drift)

    def payoff(self, x: Array) -> Array:
        """Return g = discount·(maxⱼ spot·exp(xⱼ) - strike)⁺."""
        best_price = self.spot * np.exp(x.max(axis=-1))
        payoff: Array = self.discount * np.maximum(best_price - self.strike, 0)
        return payoff


class MaxCall(Problem):
    """The problem that `max_call` builds. Its ground truth recognises it by this type."""

    def __init__(self, terms: CallTerms, dim: int, **options: Any) -> None:
        """Build the call on ``dim`` assets from x₀ = 0, with one control that is held at zero."""
        self._terms = terms
        super().__init__(
            x0=np.zeros(dim),
            drift=terms.drift,
            diffusion=terms.volatility,
            running_cost=_no_cost,
            terminal_cost=terms.payoff,
            control_bounds=([0.0], [0.0]),
            **options,
        )

    @property
    def terms(self) -> CallTerms:
        """The constants of the call: its spot, strike, discount, and the assets' dynamics."""
        return self._terms


def max_call(
    *,
    dim: int,
    horizon: float,
    spot: float,
    strike: float,
    interest: float,
    dividend: float,
    volatility: float,
    **options: Any,
) -> MaxCall:
    """Broadie and Glasserman: the price of a European call on the best of several assets.

    The assets are independent geometric Brownian motions. The states are the logarithms of their
    prices over the spot, so Euler's steps are exact. There is nothing to control, and the value at
    the start is the price.
    """
    interest = validation.number("interest", interest)
    volatility = validation.positive("volatility", volatility)
    terms = CallTerms(
        spot=validation.positive("spot", spot),
        strike=validation.positive("strike", strike),
        discount=math.exp(-interest * validation.positive("horizon", horizon)),
        log_drift=interest - validation.number("dividend", dividend) - volatility**2 / 2,
        volatility=volatility,
    )
    return MaxCall(terms, size.state_count("dim", dim), horizon=horizon, **options)


def _no_cost(t: float, x: Array, u: Array) -> Array:
    """Return the running cost ℓ = 0."""
    return np.zeros(x.shape[:-1])


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problem of this module."""
    return configured(max_call)
