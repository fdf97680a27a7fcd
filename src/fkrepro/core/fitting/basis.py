"""What a basis must have, and all that it may offer. Nothing else looks for its optional parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array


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
    - ``exact_degree = d`` says that it spans the polynomials of that degree, for its tests.
    - ``couplings(dim)`` and ``combination(z, coefficients, order)`` make it a structured basis,
      which scales to many dimensions. The manual's page on plugins describes them.

    Example:
        >>> fk.make_basis("chebyshev", degree=2).features(np.array([[0.5]]))
        array([[ 1. ,  0.5, -0.5]])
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


class Regressor(Protocol):
    """A model in the manner of scikit-learn, which stands in for a basis.

    It sees local points z and standardised targets. ``gradient(X)`` and ``hessian(X)`` are
    optional, and so are the argument ``sample_weight`` and the parameter ``random_state``.
    """

    def fit(self, X: Array, y: Array, /) -> object: ...
    def predict(self, X: Array, /) -> ArrayLike: ...


@dataclass(frozen=True)
class Offers:
    """Whether a basis is a `Regressor` and, if not, which of the optional parts it has."""

    differentiation: bool
    nested: bool
    penalty_matrix: bool
    terminal_cost: bool
    couplings: bool
    combination: bool
    expectation: bool
    slope: bool
    exact_degree: int | None

    @classmethod
    def of(cls, basis: object) -> Offers:
        if is_regressor(basis):
            basis = None  # its attributes may have our names by chance
        return cls(
            differentiation=hasattr(basis, "differentiation"),
            nested=bool(getattr(basis, "nested", False)),
            penalty_matrix=callable(getattr(basis, "penalty_matrix", None)),
            terminal_cost=getattr(basis, "terminal_cost", False) is True,
            couplings=hasattr(basis, "couplings"),
            combination=hasattr(basis, "combination"),
            expectation=hasattr(basis, "expectation"),
            slope=hasattr(basis, "slope"),
            exact_degree=getattr(basis, "exact_degree", None),
        )

    @property
    def structure(self) -> bool:
        """Whether it is a `StructuredBasis`."""
        return self.couplings and self.combination


def is_regressor(basis: object) -> bool:
    """Return whether ``basis`` is a `Regressor`: it has ``fit`` and ``predict``, but no basis."""
    methods = {
        name for name in ("fit", "predict", "features") if callable(getattr(basis, name, None))
    }
    return methods == {"fit", "predict"}


def basis_size(basis: Any, dim: int) -> int:
    """The number of functions of ``basis``, after a check that it is one. A regressor has 0."""
    if is_regressor(basis) and not isinstance(basis, type):
        return 0
    if isinstance(basis, type) or not all(
        callable(getattr(basis, method, None)) for method in ("size", "features")
    ):
        raise FkreproError(
            f"basis={basis!r} is not a basis. Use make_basis(name), an object with the "
            "methods size(dim), features(z) and derivative(z, axes), or one with fit(X, y) and "
            "predict(X) and no features."
        )
    name = f"{type(basis).__name__}.size({dim})"
    try:
        return validation.count(name, basis.size(dim)) + Offers.of(basis).terminal_cost
    except TypeError as error:
        raise FkreproError(f"{name} failed: {error}. Define it as size(self, dim).") from error
