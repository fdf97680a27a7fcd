"""Multiquadric radial functions."""

import math
from collections.abc import Callable

import numpy as np

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.plugins._shared import Shown, ridge


class Radial(Shown):
    """A constant and multiquadrics √(1 + ‖z - c‖²/w²), with centres c spread over the samples.

    There are as many functions as polynomials of ``degree``, so that bases compare at equal
    size. w is ``width`` times the spacing of the centres. Unlike Gaussians, multiquadrics keep
    growing away from the samples, as value functions do. ``penalty`` weighs the squares of their
    coefficients, except the constant's.
    """

    exact_degree = 0

    def __init__(self, degree: int = 4, width: float = 2.0, penalty: float = 0.0) -> None:
        self.degree = validation.count("degree", degree, minimum=1)
        self.width = validation.positive("width", width)
        self.penalty = validation.not_negative("penalty", penalty)

    def size(self, dim: int) -> int:
        return math.comb(dim + self.degree, dim)

    def penalty_matrix(self, dim: int) -> Array | None:
        return ridge(self.penalty, self.size(dim))

    def features(self, z: Array) -> Array:
        return self.derivative(z, ())

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        dim = z.shape[-1]
        centres = spread_points(self.size(dim) - 1, dim)
        w = self.width * 2 / len(centres) ** (1 / dim)

        def offset(axis: int) -> Array:
            offsets: Array = (z[..., axis, None] - centres[:, axis]) / w
            return offsets

        root = np.sqrt(1 + sum(offset(axis) ** 2 for axis in range(dim)))
        table = np.full((*z.shape[:-1], len(centres) + 1), 0.0 if axes else 1.0)
        match axes:
            case (j,):
                table[..., 1:] = offset(j) / (root * w)
            case (j, k):
                table[..., 1:] = ((j == k) - offset(j) * offset(k) / root**2) / (root * w**2)
            case _:
                table[..., 1:] = root
        return table


@hookimpl
def fkrepro_bases() -> dict[str, Callable[..., Basis]]:
    return {"radial": Radial}
