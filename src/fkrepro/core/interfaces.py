"""What the core asks of policies, sampling drifts, values and ground truths."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.numerics.arrays import Array

Policy = Callable[[int, Array], ArrayLike]
"""A feedback policy ``(i, x) -> u``, from the step and states ``(..., n)`` to controls."""

SamplingDrift = Callable[[float, Array, np.random.Generator], ArrayLike]
"""A drift ``(t, x, rng) -> rate`` for off-policy paths, which then move by K = rate·Δt."""

_Function = TypeVar("_Function", bound=Callable[..., object])


def plain_signature(function: _Function) -> _Function:
    """Decorate ``function`` so that ``help`` shows its signature without the type annotations.

    They make a long signature hard to read, and the docstring gives the types in words.
    """
    parameters = inspect.signature(function).parameters.values()
    untyped = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    function.__dict__["__signature__"] = inspect.Signature(untyped)  # `help` reads this attribute
    return function


class GroundTruth(Protocol):
    """The optimal value V* and policy π* of a problem.

    One without an error of the time step, such as a closed form, may have the attribute
    ``continuous_time = True``. A study of convergence then uses the problem's own grid too.

    One that is only approximate may have the attribute ``absolute_error``. That is the mean error
    of its value on the optimal paths, as one number or one for each step 0…N. `compare` then does
    not rank errors that differ by less.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> fk.ground_truth(problem).policy(0, [problem.x0] * 3).shape
        (3, 1)
    """

    def value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x) for i in 0…N: ``(..., n) -> (...)``."""

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return π*ᵢ(x) for i in 0…N-1: ``(..., n) -> (..., m)``."""


class Value(Protocol):
    """An approximate value function Ṽ with two derivatives, as policy improvement needs it."""

    def __call__(self, i: int, x: Array) -> Array:
        """Return Ṽᵢ(x): ``(..., n) -> (...)``."""

    def gradient(self, i: int, x: Array) -> Array:
        """Return ∇Ṽᵢ(x): ``(..., n) -> (..., n)``."""

    def hessian(self, i: int, x: Array) -> Array:
        """Return ∇²Ṽᵢ(x): ``(..., n) -> (..., n, n)``."""
