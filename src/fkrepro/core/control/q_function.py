"""The Taylor Q-function of Section 4."""

from typing import Protocol

import numpy as np

from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array


class Value(Protocol):
    """Ṽᵢ and its derivatives at states ``(..., n)``."""

    def __call__(self, i: int, x: Array) -> Array: ...
    def gradient(self, i: int, x: Array) -> Array: ...
    def hessian(self, i: int, x: Array) -> Array: ...


def taylor_q(problem: Problem, value: Value, i: int, x: Array, u: Array) -> Array:
    """Q̃ᵢ(x, u) = L + Ṽᵢ₊₁(X̄) + ½tr(Σᵀ∇²Ṽᵢ₊₁(X̄)Σ) at X̄ = x + F. ``x`` and ``u`` broadcast."""
    mean = x + problem.displacement(i, x, u)
    sigma = problem.noise_matrix(i, x, u)
    return problem.step_cost(i, x, u) + taylor_mean(value, i + 1, mean, sigma)


def taylor_mean(value: Value, i: int, mean: Array, sigma: Array) -> Array:
    """Ṽ(X̄) + ½tr(M̄)."""
    if isinstance(value, ValueFunction):
        return value(i, mean) + value.noise_term(i, mean, sigma)
    return value(i, mean) + noise_term(sigma @ sigma.swapaxes(-1, -2), value.hessian(i, mean))


def noise_term(covariance: Array, hessian: Array) -> Array:
    """½tr(ΣᵀHΣ) from ΣΣᵀ: what the noise of one step adds to a value with the Hessian H."""
    trace: Array = np.einsum("...jk,...jk->...", covariance, hessian)
    return trace / 2
