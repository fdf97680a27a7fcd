"""What the core asks of policies, sampling drifts, values and ground truths."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.numerics.arrays import Array

Policy = Callable[[int, Array], ArrayLike]
"""``(i, x) -> u``."""

SamplingDrift = Callable[[float, Array, np.random.Generator], ArrayLike]
"""``(t, x, rng) -> rate``, so that K = rate·Δt."""

_Function = TypeVar("_Function", bound=Callable[..., object])


def plain_signature(function: _Function) -> _Function:
    """Let ``help`` show a long signature without its types, which the docstring gives in words."""
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    function.__dict__["__signature__"] = inspect.Signature(plain)
    return function


class GroundTruth(Protocol):
    """The optimal value V* and policy π* of a problem.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> fk.ground_truth(problem).policy(0, [problem.x0] * 3).shape
        (3, 1)
    """

    def value(self, i: int, x: ArrayLike) -> Array:
        """V*ᵢ(x) for i in 0…N: ``(..., n) -> (...)``."""

    def policy(self, i: int, x: ArrayLike) -> Array:
        """π*ᵢ(x) for i in 0…N-1: ``(..., n) -> (..., m)``."""


class Value(Protocol):
    """Ṽᵢ and its derivatives at states ``(..., n)``."""

    def __call__(self, i: int, x: Array) -> Array: ...
    def gradient(self, i: int, x: Array) -> Array: ...
    def hessian(self, i: int, x: Array) -> Array: ...
