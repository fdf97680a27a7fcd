"""A fitted value that is trusted only where it has samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fkrepro.core.fitting.features import Frame, TerminalCost
from fkrepro.core.fitting.fit import Fit
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.quadratic import absolute
from fkrepro.numerics.quadrature import gauss_hermite

RIDGE = 1e-12
"""The share of its diagonal that we add to a Gram matrix, so that round-off leaves it definite."""


@dataclass(frozen=True, eq=False)
class TrustedFit:
    """``inner`` within the unit ball or box of its frame, and a convex quadratic outside.

    With p the nearest point inside and d = z - p, the value is
    Ṽ(p) + gᵀd + ½dᵀ(curvature + extra_curvature·I)d. ``slope`` and ``curvature`` make up the
    quadratic that is nearest to Ṽ, and g is ∇Ṽ(p), raised along d to at least that quadratic's
    slope. So without extra curvature, a convex quadratic Ṽ goes on as itself. Outside a box, a sum
    over the axes stays one.

    With a finite ``knee``, ``inner`` is a fit of `compressed` values. ``nodes`` is the size of the
    Gauss-Hermite rule that averages the fit along a column of Σ.

    Points are the columns of ``(n, count)``, since the minimisers keep their samples last.
    """

    inner: Fit
    is_box: bool
    slope: Array
    curvature: Array
    extra_curvature: float = 0.0
    knee: float = np.inf
    nodes: int = 3

    @property
    def center(self) -> Array:
        return self.inner.frame.center.ravel()

    @property
    def matrix(self) -> Array:
        return self.inner.frame.matrix.squeeze(axis=(0, 1))

    def local(self, x: Array) -> Array:
        """z for states ``(n, count)``."""
        return self.matrix @ (x - self.center[:, None])

    def half_rule(self) -> list[tuple[float, float]]:
        """The positive nodes of its rule, each with its weight."""
        nodes, weights = gauss_hermite(1, self.nodes)
        return list(zip(nodes[:, 0], weights, strict=True))[self.nodes // 2 + 1 :]

    def plus(self, z: Array, rise: Array, regress: Callable[[Array], Array]) -> "TrustedFit":
        """This fit, higher by ``rise`` at the points z on which ``regress`` works."""
        if self.knee < np.inf:
            value = self._of_inner(z)[0]
            rise = compressed(value + rise, self.knee) - compressed(value, self.knee)
        added = self.inner.coefficients + regress(rise)
        return replace(self, inner=replace(self.inner, coefficients=added))

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """``(count,)`` and ``(n, count)``."""
        inside = z.clip(-1, 1) if self.is_box else z / np.sqrt(np.maximum((z * z).sum(axis=0), 1))
        value, gradient = self._of_inner(inside)
        out = np.flatnonzero((z != inside).any(axis=0))
        if out.size:
            edge, slope = inside[:, out], gradient[:, out]
            beyond = z[:, out] - edge
            lacking = self.slope[:, None] + self.curvature @ edge - slope
            if self.is_box:  # of what the slope lacks, only the part that points outward is added
                slope += np.where(lacking * beyond > 0, lacking, 0)
            else:
                slope += edge * np.maximum((lacking * edge).sum(axis=0), 0)
            rise = self.curvature @ beyond + self.extra_curvature * beyond
            value[out] += ((slope + rise / 2) * beyond).sum(axis=0)
            gradient[:, out] = slope + rise
        return value, gradient

    def _of_inner(self, z: Array) -> tuple[Array, Array]:
        space, coefficients = self.inner.space, self.inner.coefficients[0, 0]
        value, gradient = space.evaluator.value_and_gradient(coefficients, z.T)
        if space.has_terminal_cost and space.problem and coefficients[-1]:
            to_states = np.linalg.inv(self.matrix)
            radius = np.abs(to_states).max(axis=1)
            g = TerminalCost(space.problem, states(self.inner.frame, z), radius)
            value = value + coefficients[-1] * g.value
            gradient = gradient + coefficients[-1] * to_states.T @ g.gradient.T
        if self.knee < np.inf:
            growth = np.expm1(value / self.knee)
            return self.knee * growth, (1 + growth) * gradient
        return value, gradient


def compressed(values: Array, knee: float) -> Array:
    """Linear up to the ``knee``, and then logarithmic. What dips far below zero is cut off."""
    return values if knee == np.inf else knee * np.log1p(np.maximum(values / knee, -1 / 2))


def frame_of(center: Array, matrix: Array) -> Frame:
    """The frame z = matrix·(x - center) of a single fit."""
    return Frame(center[None, None, None], matrix[None, None])


def states(frame: Frame, z: Array) -> Array:
    """The states ``(count, n)`` at local points ``(n, count)``."""
    x: Array = (frame.center[0, 0].T + np.linalg.inv(frame.matrix[0, 0]) @ z).T
    return x


def trusted(fit: Fit, z: Array, weights: Array, knee: float, *, is_box: bool) -> TrustedFit:
    """``fit``, with the convex quadratic whose gradient is nearest to its own at the points z."""
    n, weights = len(z), weights / weights.sum()
    plain = TrustedFit(fit, is_box, np.zeros(n), np.zeros((n, n)), knee=knee)
    gradient, offsets = plain.value_and_gradient(z)[1], z - (z @ weights)[:, None]
    hessian = np.linalg.solve((offsets * weights) @ offsets.T, (offsets * weights) @ gradient.T)
    curvature = absolute((hessian + hessian.T) / 2)
    return replace(plain, slope=(gradient - curvature @ z) @ weights, curvature=curvature)
