"""Chebyshev polynomials of bounded total degree, in any dimension."""

import math
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.chebyshev import chebder

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.plugins._shared import Shown, ridge


class Chebyshev(Shown):
    """Products T_a(z₁)·T_b(z₂)⋯ with a + b + … ≤ degree, lowest total degree first.

    ``penalty`` weighs the squares of their coefficients, except the constant's.
    """

    nested = True

    def __init__(self, degree: int = 2, penalty: float = 0.0) -> None:
        self.degree = validation.count("degree", degree, minimum=0)
        self.penalty = validation.not_negative("penalty", penalty)
        self.exact_degree = self.degree

    def size(self, dim: int) -> int:
        return math.comb(dim + self.degree, dim)

    def penalty_matrix(self, dim: int) -> Array | None:
        return ridge(self.penalty, self.size(dim))

    def features(self, z: Array) -> Array:
        dim = z.shape[-1]
        table = np.empty((self.size(dim), *z.shape[:-1]))
        table[0] = 1
        if self.degree > 0:
            table[1 : dim + 1] = z.transpose(-1, *range(z.ndim - 1))
        twice = 2 * table[1 : dim + 1]
        for row, left, right, earlier in _recipe(dim, self.degree):
            if earlier is None:
                np.multiply(table[left], table[right], out=table[row, ...])
            else:
                np.multiply(twice[left - 1], table[right], out=table[row, ...])
                np.subtract(table[row], table[earlier], out=table[row, ...])
        return table.transpose(*range(1, z.ndim), 0)

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        table = self.features(z)
        for axis in axes:
            matrix = self.differentiation(z.shape[-1])[axis]
            table = table[..., : matrix.shape[1]] @ matrix.T
        return table

    def differentiation(self, dim: int) -> Array:
        return _differentiation(dim, self.degree)


@cache
def _rows(dim: int, degree: int) -> dict[tuple[int, ...], int]:
    """The position of each function, by its degree along each axis."""
    products = (
        tuple(axes.count(axis) for axis in range(dim))
        for total in range(degree + 1)
        for axes in combinations_with_replacement(range(dim), total)
    )
    return {powers: row for row, powers in enumerate(products)}


def _with(powers: tuple[int, ...], axis: int, power: int) -> tuple[int, ...]:
    return (*powers[:axis], power, *powers[axis + 1 :])


@cache
def _recipe(dim: int, degree: int) -> list[tuple[int, int, int, int | None]]:
    """How each function follows from earlier ones: left·right, or 2·left·right - earlier."""
    rows, zero = _rows(dim, degree), (0,) * dim
    recipe: list[tuple[int, int, int, int | None]] = []
    for powers, row in list(rows.items())[dim + 1 :]:
        axis, power = next((axis, power) for axis, power in enumerate(powers) if power)
        if power < sum(powers):
            recipe.append((row, rows[_with(zero, axis, power)], rows[_with(powers, axis, 0)], None))
        else:
            previous, earlier = (rows[_with(zero, axis, power - back)] for back in (1, 2))
            recipe.append((row, axis + 1, previous, earlier))
    return recipe


@cache
def _differentiation(dim: int, degree: int) -> Array:
    rows = _rows(dim, degree)
    slopes = chebder(np.eye(degree + 1))
    matrices = np.zeros((dim, len(rows), math.comb(dim + max(degree - 1, 0), dim)))
    for powers, row in rows.items():
        for axis, power in enumerate(powers):
            for lower in range(power):
                matrices[axis, row, rows[_with(powers, axis, lower)]] = slopes[lower, power]
    return frozen(matrices)


@hookimpl
def fkrepro_bases() -> dict[str, Callable[..., Basis]]:
    return {"chebyshev": Chebyshev}
