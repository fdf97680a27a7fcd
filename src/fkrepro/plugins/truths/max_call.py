"""The ground truth of `max_call`, as one integral over the level of the best price.

The final states Xⱼ are independent and normal, with the means μⱼ and one standard deviation s. So
their maximum M has P(M ≤ y) = Πⱼ Φ((y - μⱼ)/s), and with k = ln(strike/spot),

    E (exp(M) - exp(k))⁺ = ∫ exp(y)·P(M > y) dy, from k to ∞.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.problems.max_call import MaxCall
from fkrepro.plugins.truths._shared import BuiltInTruth

# A normal variable lies this many standard deviations above its mean with a chance of 1e-12.
_TAIL_DEVIATIONS = 7
# With up to 100 assets, more Gauss-Legendre nodes than this move a price by under 1e-8 of itself.
_NODES = 64


@dataclass(frozen=True, eq=False, repr=False)
class MaxCallSolution(BuiltInTruth):
    """The value of a call on the best of several assets, discounted to the start."""

    problem: MaxCall

    def __repr__(self) -> str:
        return f"<MaxCallSolution: an integral over the best of {self.problem.state_dim} prices>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x), the mean of the discounted payoff from the states ``x`` at step i."""
        steps_left = self.problem.steps - validation.step_index(i, self.problem.steps)
        states = validation.states(x, self.problem.state_dim)
        terms = self.problem.terms
        if steps_left == 0:
            return terms.payoff(states)
        time_left = steps_left * self.problem.dt
        mean_excess = _mean_excess_of_maximum(
            means=states + terms.log_drift * time_left,
            deviation=terms.volatility * math.sqrt(time_left),
            log_strike=math.log(terms.strike / terms.spot),
        )
        return terms.discount * terms.spot * mean_excess

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return the only control that is allowed, which is zero: ``(..., n) -> (..., 1)``."""
        validation.step_index(i, self.problem.steps - 1)  # it raises if there is no such step
        states = validation.states(x, self.problem.state_dim)
        return np.zeros((*states.shape[:-1], 1))


def _mean_excess_of_maximum(means: Array, deviation: float, log_strike: float) -> Array:
    """Return E (exp(M) - exp(log_strike))⁺, for the maximum M of independent normal variables.

    They have the ``means`` ``(..., n)`` and one standard ``deviation``. The result is ``(...)``.
    """
    from scipy.special import ndtr  # Φ. It is slow to import, and only needed here.

    # The mean is ∫ exp(y)·P(M > y) dy, from log_strike to ∞. Below `low`, P(M > y) is 1 and the
    # integral is elementary. Above `high` the integrand is 0, where we allow for the factor exp(y),
    # which moves the upper tail out by the variance. Gauss-Legendre quadrature does the rest.
    largest_mean = means.max(axis=-1)
    low = np.maximum(log_strike, largest_mean - _TAIL_DEVIATIONS * deviation)
    high = np.maximum(low, largest_mean + deviation**2 + _TAIL_DEVIATIONS * deviation)
    half_width = (high - low) / 2
    integral: Array = np.exp(low) - math.exp(log_strike)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)  # for the interval from -1 to 1
    for node, weight in zip(nodes, weights, strict=True):
        y = low + half_width * (node + 1)
        all_below = ndtr((y[..., None] - means) / deviation).prod(axis=-1)
        integral = integral + half_width * weight * np.exp(y) * (1 - all_below)
    return integral


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> MaxCallSolution | None:
    """Solve a `max_call` problem whose functions are unchanged, or else return ``None``."""
    if isinstance(problem, MaxCall) and is_as_built(problem):
        return MaxCallSolution(problem)
    return None
