"""The functions onto which a backward pass regresses: a basis in a given dimension."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis, Offers, Regressor, basis_size, is_regressor
from fkrepro.core.fitting.evaluators import DifferentiationEvaluator, evaluator_of
from fkrepro.core.fitting.features import Features, Frame, TerminalCost
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.limits import ROUND_OFF, TINY

# A polynomial's Chebyshev series stops dead, where another function's fades. We take this many
# terms, and look for a fall by `_CLIFF` to below `_ZERO` that leaves `_SPARE_TERMS` after it.
_TERMS, _SPARE_TERMS = 96, 8
_CLIFF, _ZERO = 1e5, 1e-12


class Space:
    """The span of ``basis`` in ``dim`` dimensions or, with ``sizes``, of its leading functions.

    If the basis asks for the terminal cost, that of ``problem`` is the last function. A regressor
    has the size 0.
    """

    def __init__(
        self,
        basis: Basis | Regressor,
        dim: int,
        sizes: tuple[int, ...] | None = None,
        problem: Problem | None = None,
    ) -> None:
        self.size = basis_size(basis, dim)
        self.basis: Any = basis
        self.dim = dim
        self.sizes = sizes or (self.size,)
        self.is_regressor = is_regressor(basis)
        self.offers = Offers.of(basis)
        self.has_terminal_cost = self.offers.terminal_cost
        self.basis_size = self.size - self.has_terminal_cost
        self.evaluator = evaluator_of(basis, dim, self.basis_size)
        self.problem = problem

    def at(self, frame: Frame, x: Array) -> Features:
        """The functions at the states ``x``."""
        g = None
        if self.has_terminal_cost:
            assert self.problem is not None
            g = TerminalCost(self.problem, x, frame.radius)
        return Features(self.tabulate, x, frame.local(x), g)

    def tabulate(self, z: Array, axes: tuple[int, ...] = ()) -> Array:
        """The basis, or its derivative along ``axes``: ``(..., count, n) -> (..., K, count)``."""
        return self.evaluator.table(z, axes)

    def of_one_size(self, position: int) -> "Space":
        """The same functions, for the fit of ``sizes[position]`` alone."""
        one = copy(self)
        one.sizes = (self.sizes[position],)
        return one

    @cached_property
    def penalty_matrix(self) -> Array:
        """P in the penalty cᵀPc. It spares the terminal cost, and is zero if the basis has none."""
        name, size = f"{type(self.basis).__name__}.penalty_matrix({self.dim})", self.basis_size
        try:
            matrix = self.basis.penalty_matrix(self.dim) if self.offers.penalty_matrix else None
        except Exception as error:
            raise FkreproError(f"{name} failed with {describe(error)}") from error
        if matrix is None:
            return np.broadcast_to(0.0, (self.size, self.size))
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix  # one of scipy.sparse
        matrix = validation.array(name, matrix, (size, size))
        return np.pad((matrix + matrix.T) / 2, (0, self.size - size))

    @cached_property
    def penalty_root(self) -> Array | None:
        """R with RRᵀ = P, or ``None`` for no penalty."""
        if not self.penalty_matrix.any():
            return None
        weights, directions = np.linalg.eigh(self.penalty_matrix)
        largest = np.abs(weights).max()
        if weights[0] < -ROUND_OFF * largest:
            raise FkreproError(
                f"{type(self.basis).__name__}.penalty_matrix({self.dim}) has the eigenvalue "
                f"{weights[0]:.3g}, so it would reward roughness. Return a matrix such as DᵀD."
            )
        kept = weights > largest * self.size * np.finfo(float).eps
        root: Array = directions[:, kept] * np.sqrt(weights[kept])
        return root

    @cached_property
    def polynomial_degree(self) -> int | None:
        """The highest total degree if the functions are polynomials, as a generic line shows."""
        angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
        # Near the diagonal, and a little past the edges, where a spline would show its last knot.
        direction = 1.05 + spread_points(2, self.dim)[1] / 20
        with np.errstate(all="ignore"):
            table = self.tabulate(np.outer(np.cos(angles), direction)[None, None])[0, 0]
            table = table / (np.abs(table).max(axis=1, keepdims=True) + TINY)
        series = np.abs(table @ np.cos(np.outer(angles, np.arange(_TERMS)))).max(axis=0)
        largest_later = np.maximum.accumulate(series[::-1])[::-1] / _TERMS
        before, after = largest_later[:-1], largest_later[1:]
        ends = np.flatnonzero((after < _ZERO) & (before > _CLIFF * after))
        return int(ends[0]) if ends.size and ends[0] < _TERMS - _SPARE_TERMS else None

    def require_defined(self, z: Array, i: int) -> None:
        """Name the basis if it gives NaN at these points."""
        needed: list[tuple[int, ...]] = [()]
        if not isinstance(self.evaluator, DifferentiationEvaluator):
            needed += [axes for j in range(self.dim) for axes in ((j,), (j, j))]
        for axes in needed:
            if np.isnan(self.tabulate(z, axes)).any():
                raise FkreproError(
                    f"{type(self.basis).__name__}.{'derivative' if axes else 'features'} returned "
                    f"NaN at step {i}. Make it finite everywhere, outside [-1, 1]ⁿ too."
                )
