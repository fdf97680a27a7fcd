"""What a basis must have, and all that it may offer. Nothing else looks for its optional parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, cast

from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime.factories import specimen_of

REGRESSOR_SIZE = 0
"""A regressor has no functions to count, so this stands as its size, in tables too."""

# Polynomials of a high degree in many dimensions can be too many even to print their number.
_MOST_FUNCTIONS = 10**18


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
        """Return the number K of functions in ``dim`` dimensions."""

    def features(self, z: Array) -> Array:
        """Return all the functions φ(z), as ``(..., K)``, at the points ``z (..., n)``."""

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        """Return ∂φ/∂zⱼ for ``axes=(j,)`` and ∂²φ/∂zⱼ∂zₖ for ``axes=(j, k)``, as ``(..., K)``."""


class StructuredBasis(Basis, Protocol):
    """A basis whose functions each depend on few axes, so that its Hessians are sparse.

    The core then never tabulates a derivative, and forms no matrix for each sample.
    """

    def couplings(self, dim: int) -> Sequence[tuple[int, int]]:
        """Return the pairs of axes j < k whose mixed derivative is not zero, each pair once."""

    def combination(self, z: Array, coefficients: Array, order: int) -> Sequence[Array]:
        """Return Σₖ cₖφₖ(z), followed by its derivatives up to ``order``.

        The points are ``(..., samples, n)`` and the coefficients ``(..., K)``, with leading axes
        that broadcast. The results are the value ``(..., samples)``, the gradient
        ``(..., samples, n)``, and the Hessian's diagonal followed by its entries at the couplings.
        """


class FullBasis(StructuredBasis, Protocol):
    """A basis with every optional method. We call one only where `Offers` says that it is there."""

    def differentiation(self, dim: int) -> ArrayLike:
        """Return the matrices D ``(dim, K, K')`` with ∂φₖ/∂zⱼ = Σₗ D[j, k, l]·φₗ."""

    def penalty_matrix(self, dim: int) -> ArrayLike | None:
        """Return the matrix P ``(K, K)`` of the penalty cᵀPc, or ``None`` for no penalty."""

    def expectation(self, z: Array, coefficients: Array, covariance: Array) -> ArrayLike:
        """Return the mean of Σₖ cₖφₖ(z + ε) over Gaussian noise ε, for a structured basis.

        ``covariance`` holds the diagonal of ε's covariance, and then its entries at `couplings`.
        """

    def slope(self, z: Array, v: Array) -> ArrayLike:
        """Return vᵀ∇φ(z) of a structured basis, as ``(..., K)``, for one vector v at each point."""


class Regressor(Protocol):
    """A model in the manner of scikit-learn, which stands in for a basis.

    It sees local points z and standardised targets. ``gradient(X)`` and ``hessian(X)`` are
    optional, and so are the argument ``sample_weight`` and the parameter ``random_state``.
    """

    def fit(self, X: Array, y: Array, /) -> object:
        """Learn the targets ``y (samples,)`` at the points ``X (samples, n)``."""

    def predict(self, X: Array, /) -> ArrayLike:
        """Return the predictions ``(points,)`` at ``X (points, n)``."""


@dataclass(frozen=True)
class Offers:
    """Which of the optional parts a basis has. Each field has the name of its part."""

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
        """Return which optional methods and attributes ``basis`` has. A regressor has none."""
        if is_regressor(basis):
            # A regressor may use one of these names by chance. Looking at None finds nothing.
            basis = None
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
        """Whether the basis has both methods of a `StructuredBasis`, whose Hessians are sparse."""
        return self.couplings and self.combination


def is_regressor(basis: object) -> bool:
    """Return whether ``basis`` is a `Regressor`: it has fit and predict, and is no `Basis`."""
    basis = specimen_of(basis)  # in place of a factory, an object that it has built
    # Some models of scikit-learn hide the predict of their class until they are fitted.
    can_predict = _has_methods(basis, "predict") or _has_methods(type(basis), "predict")
    is_basis = _has_methods(basis, "size", "features")
    return _has_methods(basis, "fit") and can_predict and not is_basis


def basis_size(basis: object, dim: int) -> int:
    """Return how many functions ``basis`` has in ``dim`` dimensions, or raise if it is no basis.

    The terminal cost counts if the basis asks for it. A regressor gets `REGRESSOR_SIZE`.
    """
    is_instance = not isinstance(basis, type)
    if is_instance and is_regressor(basis):
        return REGRESSOR_SIZE
    if not (is_instance and _has_methods(basis, "size", "features")):
        raise FkreproError(
            f"basis={basis!r} is not a basis. Use make_basis(name), an object with the "
            "methods size(dim), features(z) and derivative(z, axes), or one with fit(X, y) and "
            "predict(X), or a function that builds such a regressor."
        )
    name = f"{type(basis).__name__}.size({dim})"
    try:
        size = validation.count(name, cast("Basis", basis).size(dim))
    except TypeError as error:
        raise FkreproError(f"{name} failed: {error}. Define it as size(self, dim).") from error
    if size > _MOST_FUNCTIONS:
        raise FkreproError(
            f"{name} is more than {_MOST_FUNCTIONS:.0e} functions, which no machine can hold. "
            "Use a lower degree or, in many dimensions, the basis 'additive'."
        )
    return size + 1 if Offers.of(basis).terminal_cost else size


def _has_methods(candidate: object, *names: str) -> bool:
    """Return whether ``candidate`` has a method by each of these names."""
    return all(callable(getattr(candidate, name, None)) for name in names)
