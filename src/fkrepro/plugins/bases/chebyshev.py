"""The paper's basis: Chebyshev polynomials of bounded total degree, in any dimension."""

import math
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.plugins._shared import PrintsAsCall, ridge

MultiIndex = tuple[int, ...]
"""The degrees (a, b, …) of the product T_a(z₁)·T_b(z₂)⋯."""


class Chebyshev(PrintsAsCall):
    """Products T_a(z₁)·T_b(z₂)⋯ with a + b + … ≤ degree, lowest total degree first.

    T₀ = 1, T₁ = z and T_a = 2z·T_{a-1} - T_{a-2} are Chebyshev's polynomials of the first kind.
    ``penalty`` weighs the squares of the coefficients, except the constant's.
    """

    nested = True

    def __init__(self, degree: int = 2, penalty: float = 0.0) -> None:
        """Check the highest total ``degree`` and the weight ``penalty`` of a ridge penalty."""
        self.degree = validation.count("degree", degree, minimum=0)
        self.penalty = validation.not_negative("penalty", penalty)
        self.exact_degree = self.degree  # the basis spans every polynomial up to this degree

    def size(self, dim: int) -> int:
        """Return the number of functions K in ``dim`` dimensions."""
        return math.comb(dim + self.degree, dim)

    def penalty_matrix(self, dim: int) -> Array | None:
        """Return the matrix ``(K, K)`` of the ridge penalty, or ``None`` if there is no penalty."""
        return ridge(self.penalty, self.size(dim))

    def features(self, z: Array) -> Array:
        """Return every product of Chebyshev polynomials at ``z``: ``(..., n) -> (..., K)``.

        The first functions are 1 and each zⱼ. Every later one is the product of two earlier ones,
        or follows from T_a(zⱼ) = 2zⱼ·T_{a-1}(zⱼ) - T_{a-2}(zⱼ).
        """
        dim = z.shape[-1]
        # The table has one row for each function, so that each product runs over adjacent numbers.
        # `transpose` does here what `moveaxis` would, in a fraction of the time.
        table = np.empty((self.size(dim), *z.shape[:-1]))
        table[0] = 1
        if self.degree > 0:
            table[1 : dim + 1] = z.transpose(-1, *range(z.ndim - 1))  # (..., n) -> (n, ...)
        twice_z = 2 * table[1 : dim + 1]
        # Even for a single point, table[row, ...] is a view that ``out`` can write into.
        # Each ``row`` is left·right, or 2·left·right - subtracted, where all four are row numbers.
        for row, left, right, subtracted in _recurrences(dim, self.degree):
            if subtracted is None:
                np.multiply(table[left], table[right], out=table[row, ...])
            else:
                axis = left - 1  # here ``left`` is the row of zⱼ, which is j + 1
                np.multiply(twice_z[axis], table[right], out=table[row, ...])
                np.subtract(table[row], table[subtracted], out=table[row, ...])
        return table.transpose(*range(1, z.ndim), 0)  # (K, ...) -> (..., K)

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        """Return every function's derivative along ``axes``: ``(..., n) -> (..., K)``."""
        table = self.features(z)
        for axis in axes:
            # A derivative is a combination of the functions of lower degree, which come first.
            # The matrix (K, K') holds each derivative's coefficients on those first K' functions.
            matrix = self.differentiation(z.shape[-1])[axis]
            table = table[..., : matrix.shape[1]] @ matrix.T
        return table

    def differentiation(self, dim: int) -> Array:
        """Return the matrices D ``(dim, K, K')`` with ∂φₖ/∂zⱼ = Σₗ D[j, k, l]·φₗ.

        K' is the number of functions whose total degree is below ``degree``.
        """
        return _differentiation_matrices(dim, self.degree)


class _Recurrence(NamedTuple):
    """How the function in one ``row`` of the table follows from those in earlier rows.

    It is left·right if ``subtracted`` is ``None``, and otherwise 2·left·right - subtracted.
    """

    row: int
    left: int
    right: int
    subtracted: int | None


@cache
def _row_numbers(dim: int, degree: int) -> dict[MultiIndex, int]:
    """Return a dict from each basis function's degrees along the axes to its position in the basis.

    The functions come in the order of their total degree.
    """
    rows: dict[MultiIndex, int] = {}
    for total_degree in range(degree + 1):
        # Each choice names an axis once for every degree along it: (0, 0, 1) is T₂(z₁)·T₁(z₂).
        for axes in combinations_with_replacement(range(dim), total_degree):
            degrees = tuple(axes.count(axis) for axis in range(dim))
            rows[degrees] = len(rows)
    return rows


def _with_degree(degrees: MultiIndex, axis: int, degree: int) -> MultiIndex:
    """Return ``degrees`` with the entry of ``axis`` replaced by ``degree``."""
    return (*degrees[:axis], degree, *degrees[axis + 1 :])


@cache
def _recurrences(dim: int, degree: int) -> list[_Recurrence]:
    """Return a rule for each basis function of total degree 2 or more, in the basis's order.

    A rule gives its function as a product of two earlier ones, or by Chebyshev's recurrence. It
    names the functions by their rows, which are their positions in the basis.
    """
    rows = _row_numbers(dim, degree)

    def row_of_single(axis: int, a: int) -> int:
        """Return the row of T_a(z_axis)."""
        return rows[_with_degree((0,) * dim, axis, a)]

    recurrences = []
    for degrees, row in rows.items():
        if sum(degrees) < 2:
            continue
        # We split off the factor T_a of the first axis that the function depends on.
        axis, *other_axes = (j for j in range(dim) if degrees[j] > 0)
        a = degrees[axis]
        if other_axes:  # T_a(z_axis) times the other factors
            other_factors = rows[_with_degree(degrees, axis, 0)]
            recurrence = _Recurrence(
                row, left=row_of_single(axis, a), right=other_factors, subtracted=None
            )
        else:  # T_a = 2·T₁·T_{a-1} - T_{a-2}
            recurrence = _Recurrence(
                row,
                left=row_of_single(axis, 1),
                right=row_of_single(axis, a - 1),
                subtracted=row_of_single(axis, a - 2),
            )
        recurrences.append(recurrence)
    return recurrences


@cache
def _differentiation_matrices(dim: int, degree: int) -> Array:
    """Return D ``(dim, K, K')``, where D[j, k, l] is the coefficient of φₗ in ∂φₖ/∂zⱼ.

    Each φₖ is a product of one T_a for each axis. Its derivative along an axis replaces that axis's
    factor by T_a', which is a sum of the T_b with b < a, and keeps the other factors.
    """
    rows = _row_numbers(dim, degree)
    one_axis = chebder(np.eye(degree + 1))  # T_a' = Σ_b one_axis[b, a]·T_b
    lower_size = math.comb(dim + max(degree - 1, 0), dim)  # K', the size at one degree less
    matrices = np.zeros((dim, len(rows), lower_size))
    for degrees, row in rows.items():
        for axis, a in enumerate(degrees):
            for b in range(a):
                column = rows[_with_degree(degrees, axis, b)]
                matrices[axis, row, column] = one_axis[b, a]
    return frozen(matrices)


@hookimpl
def fkrepro_bases() -> dict[str, Callable[..., Basis]]:
    """Offer the Chebyshev basis."""
    return {"chebyshev": Chebyshev}
