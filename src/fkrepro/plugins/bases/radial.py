"""The radial basis: Hardy's multiquadrics, around centres that are spread over the samples."""

import math
from collections.abc import Callable

import numpy as np

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.plugins._shared import PrintsAsCall, ridge


class Radial(PrintsAsCall):
    """A constant and multiquadrics √(1 + ‖z - c‖²/w²), with centres c spread over the samples.

    There are as many functions as polynomials of ``degree``, so that bases compare at equal
    size. w is ``width`` times the spacing of the centres. Unlike Gaussians, multiquadrics keep
    growing away from the samples, as value functions do. ``penalty`` weighs the squares of their
    coefficients, except the constant's.
    """

    exact_degree = 0

    def __init__(self, degree: int = 4, width: float = 2.0, penalty: float = 0.0) -> None:
        """Check the options, of which ``degree`` sets the number of functions."""
        self.degree = validation.count("degree", degree, minimum=1)
        self.width = validation.positive("width", width)
        self.penalty = validation.not_negative("penalty", penalty)

    def size(self, dim: int) -> int:
        """Return the number of functions K, which is that of the polynomials up to ``degree``."""
        return math.comb(dim + self.degree, dim)

    def penalty_matrix(self, dim: int) -> Array | None:
        """Return the matrix ``(K, K)`` of the ridge penalty, or ``None`` if there is no penalty."""
        return ridge(self.penalty, self.size(dim))

    def features(self, z: Array) -> Array:
        """Return every function at the points ``z``: ``(..., n) -> (..., K)``."""
        return self.derivative(z, ())

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        """Return every function's derivative along up to two ``axes``: ``(..., n) -> (..., K)``.

        With d = (z - c)/w, a multiquadric is φ = √(1 + ‖d‖²). So ∂φ/∂zⱼ = dⱼ/(φw), and
        ∂²φ/∂zⱼ∂zₖ = (δⱼₖ - dⱼdₖ/φ²)/(φw²). With no axes, it returns the functions themselves.
        """
        dim = z.shape[-1]
        centres = spread_points(self.size(dim) - 1, dim)  # the first function is the constant
        centres_per_axis = len(centres) ** (1 / dim)
        w = self.width * 2 / centres_per_axis  # the centres fill [-1, 1], which is 2 wide

        def d(axis: int) -> Array:
            """Return (z - c)/w along one axis, as ``(..., centres)``."""
            offsets: Array = (z[..., axis, None] - centres[:, axis]) / w
            return offsets

        phi = np.sqrt(1 + sum(d(axis) ** 2 for axis in range(dim)))
        table = np.empty((*z.shape[:-1], 1 + len(centres)))
        table[..., 0] = 0.0 if axes else 1.0  # the constant function, whose derivatives are zero
        match axes:
            case (j,):
                table[..., 1:] = d(j) / (phi * w)
            case (j, k):
                kronecker = 1.0 if j == k else 0.0
                table[..., 1:] = (kronecker - d(j) * d(k) / phi**2) / (phi * w**2)
            case _:
                table[..., 1:] = phi
        return table


@hookimpl
def fkrepro_bases() -> dict[str, Callable[..., Basis]]:
    """Offer the radial basis."""
    return {"radial": Radial}
