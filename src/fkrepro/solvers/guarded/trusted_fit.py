"""A fitted value that is trusted only where it has samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Frame, Space
from fkrepro.core.fitting.terminal_cost import TerminalCost
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.minimisers.newton import absolute


@dataclass(frozen=True, eq=False)
class TrustedFit(Fit):
    """A fit inside the unit ball of its frame, continued outside by a convex quadratic.

    With p the nearest point inside and d = z - p, the value is
    Ṽ(p) + gᵀd + ½dᵀ(curvature + wall·I)d. ``slope`` and ``curvature`` make up the quadratic that
    is nearest to Ṽ, and g is ∇Ṽ(p), raised along d to at least that quadratic's slope. For a convex
    quadratic Ṽ and no wall, the continuation is Ṽ itself. Local points are ``(n, count)``.
    """

    slope: Array
    curvature: Array
    wall: float

    @staticmethod
    def nearest_inside(z: Array) -> Array:
        inside: Array = z / np.sqrt(np.maximum((z * z).sum(axis=0), 1.0))
        return inside

    def local(self, x: Array) -> Array:
        """z for states ``(n, count)``."""
        z: Array = self.frame.matrix[0, 0] @ (x - self.frame.center[0, 0].T)
        return z

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """``(count,)`` and ``(n, count)``."""
        inside = self.nearest_inside(z)
        value, gradient = self._unguarded(inside)
        out = np.flatnonzero((z != inside).any(axis=0))
        if out.size:
            edge, slope = inside[:, out], gradient[:, out]
            beyond = z[:, out] - edge
            lacking = self.slope[:, None] + self.curvature @ edge - slope
            slope += self._outward(lacking, edge, beyond)
            rise = self.curvature @ beyond + self.wall * beyond
            value[out] += ((slope + rise / 2) * beyond).sum(axis=0)
            gradient[:, out] = slope + rise
        return value, gradient

    @staticmethod
    def _outward(vector: Array, edge: Array, beyond: Array) -> Array:
        """The part of ``vector`` that points out of the region at ``edge``."""
        part: Array = edge * np.maximum((vector * edge).sum(axis=0), 0)
        return part

    def _unguarded(self, z: Array) -> tuple[Array, Array]:
        space, coefficients = self.space, self.coefficients[0, 0]
        if space.is_structured:
            value, slopes = space.combination(z.T, coefficients, 1)[:2]
            gradient = slopes.T
        elif self._rows is not None:
            both = self._rows @ space.tabulate(z.T)
            value, gradient = both[0], both[1:]
        else:
            tables = (space.tabulate(z.T, axes) for axes in ((), *np.ndindex(len(z))))
            both = np.array([coefficients[: space.basis_size] @ table for table in tables])
            value, gradient = both[0], both[1:]
        if space.has_terminal_cost and space.problem and coefficients[-1]:
            to_states = np.linalg.inv(self.frame.matrix[0, 0])
            radius = np.abs(to_states).max(axis=1)
            g = TerminalCost(space.problem, states(self.frame, z), radius)
            value = value + coefficients[-1] * g.value
            gradient = gradient + coefficients[-1] * to_states.T @ g.gradient.T
        return value, gradient

    @cached_property
    def _rows(self) -> Array | None:
        """The coefficients of Ṽ and its gradient, if the basis is closed under differentiation."""
        operator = self.space.first_derivatives
        if operator is None:
            return None
        rows = np.zeros((1 + self.space.dim, len(operator)))
        rows[0] = self.coefficients[0, 0, : len(operator)]
        rows[1:, : operator.shape[-1]] = np.tensordot(rows[0], operator, 1)
        return rows


class BoxFit(TrustedFit):
    """The same, trusted in [-1, 1]ⁿ. A sum over the axes then stays one outside, too."""

    @staticmethod
    def nearest_inside(z: Array) -> Array:
        return z.clip(-1, 1)

    @staticmethod
    def _outward(vector: Array, edge: Array, beyond: Array) -> Array:
        return np.where(vector * beyond > 0, vector, 0)


def frame_of(center: Array, matrix: Array) -> Frame:
    """The frame z = matrix·(x - center) of a single fit."""
    return Frame(center[None, None, None], matrix[None, None])


def states(frame: Frame, z: Array) -> Array:
    """The states ``(count, n)`` at local points ``(n, count)``."""
    x: Array = (frame.center[0, 0].T + np.linalg.inv(frame.matrix[0, 0]) @ z).T
    return x


def trusted(
    kind: type[TrustedFit],
    space: Space,
    frame: Frame,
    coefficients: Array,
    z: Array,
    weights: Array,
) -> TrustedFit:
    """A fit with no wall, and with the convex quadratic whose gradient is nearest to its own."""
    n, weights = len(z), weights / weights.sum()
    plain = kind(space, frame, coefficients, np.zeros(n), np.zeros((n, n)), 0.0)
    gradient, offsets = plain.value_and_gradient(z)[1], z - (z @ weights)[:, None]
    hessian = np.linalg.solve((offsets * weights) @ offsets.T, (offsets * weights) @ gradient.T)
    curvature = absolute((hessian + hessian.T) / 2)
    return replace(plain, slope=(gradient - curvature @ z) @ weights, curvature=curvature)
