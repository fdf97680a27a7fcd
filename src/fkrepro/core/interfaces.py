"""What the core asks of policies, sampling drifts, bases and ground truths."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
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


class Basis(Protocol):
    """Functions φ₁…φ_K of a point z. The core scales the samples of each step into [-1, 1]ⁿ.

    These attributes are optional:

    - ``differentiation(dim)`` gives matrices ``(dim, K, K')`` with ∂φₖ/∂zⱼ = Σₗ [j, k, l]·φₗ,
      for a basis that is closed under differentiation. The core then never calls `derivative`.
    - ``nested = True`` says that the functions of a lower ``degree`` come first, in order,
      so that all degrees can share one factorisation.
    - ``penalty_matrix(dim)`` gives a symmetric matrix P of the shape ``(K, K)``, or ``None``. Each
      fit then minimises the mean squared error plus cᵀPc, where c are its coefficients.
    - ``terminal_cost = True`` asks the core to add g(x) as one more function.
    - ``couplings(dim)`` and ``combination(z, coefficients, order)`` make it a structured basis,
      which scales to many dimensions. The manual's page on plugins describes them.
    """

    def size(self, dim: int) -> int:
        """K, in ``dim`` dimensions."""

    def features(self, z: Array) -> Array:
        """φ(z): ``(..., n) -> (..., K)``."""

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        """∂φ/∂zⱼ for ``axes=(j,)`` and ∂²φ/∂zⱼ∂zₖ for ``axes=(j, k)``, as ``(..., K)``."""


class StructuredBasis(Basis, Protocol):
    """A basis whose functions each depend on few axes, so that its Hessians are sparse.

    The core then never tabulates a derivative, and forms no matrix for each sample. Two more
    methods are optional. ``expectation(z, coefficients, covariance)`` is the mean of the
    combination under Gaussian noise around z, whose covariance is laid out like the Hessian.
    ``slope(z, v)`` is vᵀ∇φ(z) for one vector at each point, with the shape of `features`.
    """

    def couplings(self, dim: int) -> Sequence[tuple[int, int]]:
        """The pairs of axes j < k with a mixed derivative that is not zero, each once."""

    def combination(self, z: Array, coefficients: Array, order: int) -> Sequence[Array]:
        """Σₖ cₖφₖ at ``(..., samples, n)`` for ``(..., K)``, and its derivatives up to ``order``.

        The leading axes broadcast. The results are the value ``(..., samples)``, the gradient
        ``(..., samples, n)``, and the Hessian's diagonal followed by its entries at the couplings.
        """


class GroundTruth(Protocol):
    """The optimal value V* and policy π* of a problem."""

    def value(self, i: int, x: ArrayLike) -> Array:
        """V*ᵢ(x) for i in 0…N: ``(..., n) -> (...)``."""

    def policy(self, i: int, x: ArrayLike) -> Array:
        """π*ᵢ(x) for i in 0…N-1: ``(..., n) -> (..., m)``."""
