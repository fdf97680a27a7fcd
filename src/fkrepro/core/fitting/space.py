"""The functions onto which a backward pass regresses: a basis in a given dimension."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import cast

import numpy as np

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis, FullBasis, Offers, Regressor, basis_size, is_regressor
from fkrepro.core.fitting.evaluators import DifferentiationEvaluator, evaluator_of
from fkrepro.core.fitting.features import Features, Frame, TerminalCost
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.limits import ROUND_OFF, TINY
from fkrepro.runtime.factories import specimen_of

# To tell whether a basis is polynomial, we take this many terms of its Chebyshev series.
_SERIES_TERMS = 96
# A coefficient below this is round-off.
_ZERO_COEFFICIENT = 1e-12
# A polynomial's series ends with a drop by at least this factor, where a smooth function's fades.
_LEAST_DROP = 1e5
# At least this many zeros must follow the drop, since a few could be chance.
_LEAST_TRAILING_ZEROS = 8


class Space:
    """The span of ``basis`` in ``dim`` dimensions or, with ``sizes``, of its leading functions.

    If the basis asks for the terminal cost, that of ``problem`` is the last function.

    Attributes:
        name: The name of the basis's class, for messages.
        size: The number K of functions, with the terminal cost. It is 0 for a regressor.
        basis_size: The number of functions without the terminal cost.
        sizes: The numbers of leading functions that are fitted side by side, by default only K.
        offers: Which optional parts the basis has.
        evaluator: The cheapest way to evaluate a combination of the functions.
    """

    def __init__(
        self,
        basis: Basis | Regressor,
        dim: int,
        sizes: tuple[int, ...] | None = None,
        problem: Problem | None = None,
    ) -> None:
        """Describe the span of ``basis`` in ``dim`` dimensions, or raise if it is no basis.

        ``sizes`` are the numbers of leading functions to fit side by side, by default only all of
        them. ``problem`` supplies the terminal cost, if the basis asks for it as a function.
        """
        self.basis = basis
        self.name = type(specimen_of(basis)).__name__
        self.dim = dim
        self.problem = problem
        self.size = basis_size(basis, dim)
        self.sizes = sizes or (self.size,)
        self.is_regressor = is_regressor(basis)
        self.offers = Offers.of(basis)
        self.has_terminal_cost = self.offers.terminal_cost
        self.basis_size = self.size - 1 if self.has_terminal_cost else self.size
        self.evaluator = evaluator_of(basis, dim, self.basis_size)

    def at(self, frame: Frame, x: Array) -> Features:
        """Return `Features`, which evaluate the basis at the states ``x`` in this ``frame``."""
        terminal_cost = None
        if self.has_terminal_cost:
            assert self.problem is not None  # a space that is used for fitting is given its problem
            terminal_cost = TerminalCost(self.problem, x, frame.radius)
        return Features(self.tabulate, x, frame.local(x), terminal_cost)

    def tabulate(self, z: Array, axes: tuple[int, ...] = ()) -> Array:
        """Return φ(z) or its derivative along ``axes``: ``(..., count, n) -> (..., K, count)``."""
        return self.evaluator.table(z, axes)

    def of_one_size(self, position: int) -> Space:
        """Return the same space, in which only the size ``sizes[position]`` is fitted."""
        narrowed = copy(self)
        narrowed.sizes = (self.sizes[position],)
        return narrowed

    @cached_property
    def penalty_matrix(self) -> Array:
        """The matrix P ``(K, K)`` of the penalty cᵀPc, which is zero if the basis has none.

        The terminal cost is never penalised.
        """
        name = f"{self.name}.penalty_matrix({self.dim})"
        matrix = None
        if self.offers.penalty_matrix:
            try:
                matrix = cast("FullBasis", self.basis).penalty_matrix(self.dim)
            except Exception as error:
                raise FkreproError(f"{name} failed with {describe(error)}") from error
        if matrix is None:
            return np.broadcast_to(0.0, (self.size, self.size))
        if hasattr(matrix, "toarray"):  # a matrix of scipy.sparse
            matrix = matrix.toarray()
        dense = validation.array(name, matrix, (self.basis_size, self.basis_size))
        # Only the symmetric part affects cᵀPc. Any terminal cost gets a row and column of zeros.
        return np.pad((dense + dense.T) / 2, (0, self.size - self.basis_size))

    @cached_property
    def penalty_root(self) -> Array | None:
        """A matrix R ``(K, rank)`` with RRᵀ = `penalty_matrix`, or ``None`` for no penalty."""
        if not self.penalty_matrix.any():
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(self.penalty_matrix)
        largest = np.abs(eigenvalues).max()
        lowest = eigenvalues.min()
        if lowest < -ROUND_OFF * largest:
            raise FkreproError(
                f"{self.name}.penalty_matrix({self.dim}) has the eigenvalue "
                f"{lowest:.3g}, so it would reward roughness. Return a matrix such as DᵀD."
            )
        is_positive = eigenvalues > largest * self.size * np.finfo(float).eps
        root: Array = eigenvectors[:, is_positive] * np.sqrt(eigenvalues[is_positive])
        return root

    @cached_property
    def polynomial_degree(self) -> int | None:
        """The highest total degree of the basis's functions, or ``None`` if one is no polynomial.

        Along a generic line, a polynomial of degree d has no Chebyshev coefficients beyond d. So we
        look for the first degree after which all coefficients drop abruptly to round-off.
        """
        coefficients = self._largest_series_coefficients()
        # Entry d is the largest coefficient of any degree from d on.
        largest_from_here = np.maximum.accumulate(coefficients[::-1])[::-1]
        for degree in range(_SERIES_TERMS - _LEAST_TRAILING_ZEROS):
            largest_beyond = largest_from_here[degree + 1]
            # The series of a smooth function also reaches round-off, but gradually.
            drops_abruptly = largest_from_here[degree] > _LEAST_DROP * largest_beyond
            if largest_beyond < _ZERO_COEFFICIENT and drops_abruptly:
                return degree
        return None

    def _largest_series_coefficients(self) -> Array:
        """Return for each degree the largest Chebyshev coefficient of any function along a line.

        Each function is first scaled to the size 1.
        """
        # The cosines of these angles are the Chebyshev nodes in [-1, 1].
        angles = np.pi * (np.arange(_SERIES_TERMS) + 0.5) / _SERIES_TERMS
        # The line runs near the diagonal of [-1, 1]ⁿ, but in an irregular direction. It ends a
        # little outside, at 1.05 ± 0.05, so that it crosses even a spline's knots on the edges.
        _, irregular_point = spread_points(2, self.dim)  # the first point is the origin
        direction = 1.05 + irregular_point / 20
        z = np.outer(np.cos(angles), direction)
        with np.errstate(all="ignore"):
            as_batch = z[None, None]  # of one trial and one basis size
            table = self.tabulate(as_batch)[0, 0]  # (functions, nodes)
            table = table / (np.abs(table).max(axis=1, keepdims=True) + TINY)
        # Tₖ(cos θ) = cos kθ, as (nodes, degrees). The mean of f·Tₖ over the nodes is the
        # coefficient of Tₖ in f, up to a factor 2 that does not matter here.
        chebyshev_polynomials = np.cos(np.outer(angles, np.arange(_SERIES_TERMS)))
        largest: Array = np.abs(table @ chebyshev_polynomials).max(axis=0) / _SERIES_TERMS
        return largest

    def require_defined(self, z: Array, i: int) -> None:
        """Raise if the basis, or a derivative that it computes, is NaN at step i's points z."""
        derivatives: list[tuple[int, ...]] = [()]  # along no axes, which gives the values
        # The method `derivative` is never called if the basis has differentiation matrices.
        if not isinstance(self.evaluator, DifferentiationEvaluator):
            for j in range(self.dim):
                derivatives += [(j,), (j, j)]
        for axes in derivatives:
            if np.isnan(self.tabulate(z, axes)).any():
                method = "derivative" if axes else "features"
                raise FkreproError(
                    f"{self.name}.{method} returned NaN at step {i}. "
                    "Make it finite everywhere, outside [-1, 1]ⁿ too."
                )
