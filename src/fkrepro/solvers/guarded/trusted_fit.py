"""A fitted value that is trusted only where it has samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Frame
from fkrepro.numerics.arrays import Array

# The share of the samples in the ball. Further out they are too sparse to hold a high degree.
_INSIDE = 0.92


@dataclass(frozen=True, eq=False)
class TrustedFit(Fit):
    """An expansion inside the unit ball of its frame, continued outside by a convex quadratic.

    With p the nearest point of the ball and d = z - p, the value is
    Ṽ(p) + gᵀd + ½dᵀ(curvature + wall·I)d. ``slope`` and ``curvature`` make up the quadratic that
    is nearest to Ṽ, and g is ∇Ṽ(p), raised along d to at least that quadratic's slope. For a convex
    quadratic Ṽ and no wall, the continuation is Ṽ itself.
    """

    slope: Array
    curvature: Array
    wall: float

    def local(self, x: Array) -> Array:
        """z for states, both ``(n, count)``."""
        z: Array = self.frame.matrix[0, 0] @ (x - self.frame.center[0, 0].T)
        return z

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """``(count,)`` and ``(n, count)`` at local points ``(n, count)``."""
        inside = nearest_inside(z)
        beyond = z - inside
        table = self.space.tabulate(inside.T)
        if self._rows is None:
            value = self.coefficients[0, 0] @ table
            slopes = [self.space.tabulate(inside.T, (j,)) for j in range(len(z))]
            gradient = np.array([self.coefficients[0, 0] @ slope for slope in slopes])
        else:
            both = self._rows @ table
            value, gradient = both[0], both[1:]
        least = self.slope[:, None] + self.curvature @ inside
        lacking = np.maximum(((least - gradient) * inside).sum(axis=0), 0)
        gradient = gradient + inside * (lacking * beyond.any(axis=0))
        rise = self._outer_curvature @ beyond
        return value + ((gradient + rise / 2) * beyond).sum(axis=0), gradient + rise

    @cached_property
    def _outer_curvature(self) -> Array:
        return self.curvature + self.wall * np.eye(len(self.slope))

    @cached_property
    def _rows(self) -> Array | None:
        """The coefficients of Ṽ and its gradient, if the basis is closed under differentiation."""
        operator, coefficients = self.space.first_derivatives, self.coefficients[0, 0]
        if operator is None:
            return None
        rows = np.zeros((1 + self.space.dim, self.space.size))
        rows[0], rows[1:, : operator.shape[-1]] = (
            coefficients,
            np.tensordot(coefficients, operator, 1),
        )
        return rows


def nearest_inside(z: Array) -> Array:
    """The points of the unit ball that are nearest to ``z (n, count)``."""
    inside: Array = z / np.sqrt(np.maximum((z * z).sum(axis=0), 1.0))
    return inside


def whitening(x: Array) -> Frame:
    """The frame in which samples ``(count, n)`` are uncorrelated, and nearly all in the ball."""
    near = np.ones(len(x), dtype=bool)
    for _ in range(2):  # the second round leaves out the outliers that the first one finds
        center = x[near].mean(axis=0)
        offsets = (x - center).T
        covariance = (offsets * near) @ offsets.T / near.sum()
        scale = 1 / np.sqrt(covariance.diagonal())
        correlation = covariance * scale * scale[:, None] + 1e-10 * np.eye(len(scale))
        matrix = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
        squares = np.square(matrix @ offsets).sum(axis=0)
        rank = int(_INSIDE * (len(x) - 1))
        limit = float(np.partition(squares, rank)[rank])
        if not limit > 0:
            raise FloatingPointError("the samples coincide or overflow")
        near = squares <= limit
    return Frame(center[None, None, None], matrix[None, None] / limit**0.5)
