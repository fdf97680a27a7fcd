"""A fitted value that is trusted only where it has samples.

A minimiser would exploit any dip of an extrapolated fit. So outside the region of its samples, a
fit is continued by a convex quadratic. In this module, points are the columns of ``(n, count)``,
since the minimisers keep their samples last.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fkrepro.core.fitting.features import Frame, TerminalCost
from fkrepro.core.fitting.fit import Fit
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.quadratic import absolute
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.solvers.batch_axes import with_batch_axes, without_batch_axes

Regress = Callable[[Array], Array]
"""A regression on fixed samples, from targets ``(count,)`` to coefficients ``(1, 1, size)``."""

RIDGE = 1e-12
"""The share of its diagonal that we add to a Gram matrix, so that round-off leaves it definite."""

DEFAULT_NODES = 3
"""The size of the smallest Gauss-Hermite rule that gets the fourth moment of the noise right."""


@dataclass(frozen=True, eq=False)
class TrustedFit:
    """A fit Ṽ within the unit ball or box of its frame, and a convex quadratic outside.

    With p the nearest point inside and d = z - p, the value is
    Ṽ(p) + gᵀd + ½dᵀ(curvature + extra_curvature·I)d. Here g is ∇Ṽ(p), raised along d to at least
    the slope of the quadratic that is nearest to Ṽ. So without extra curvature, a convex quadratic
    Ṽ goes on as itself. Outside a box, a sum of functions of one axis each stays such a sum.

    Attributes:
        inner: The fit that holds inside. It is a fit of `log_compressed` values.
        is_box: Whether the trusted region is the box [-1, 1]ⁿ, and not the unit ball.
        slope: The gradient at z = 0 of the convex quadratic that is nearest to Ṽ.
        curvature: The Hessian of that quadratic.
        extra_curvature: A penalty for leaving the region.
        log_threshold: The threshold of `log_compressed`. It is infinite for a plain fit.
        nodes: The size of the Gauss-Hermite rule that averages the fit along a column of Σ.
    """

    inner: Fit
    is_box: bool
    slope: Array
    curvature: Array
    extra_curvature: float = 0.0
    log_threshold: float = np.inf
    nodes: int = DEFAULT_NODES

    @property
    def center(self) -> Array:
        """The state at the centre of the trusted region."""
        return self.inner.frame.center.ravel()

    @property
    def matrix(self) -> Array:
        """The matrix of the local coordinates z = matrix·(x - center)."""
        return without_batch_axes(self.inner.frame.matrix)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the values were compressed by a logarithm before they were fitted."""
        return self.log_threshold < np.inf

    def local(self, x: Array) -> Array:
        """Return the local coordinates z of the states ``x (n, count)``."""
        return self.matrix @ (x - self.center[:, None])

    def positive_nodes(self) -> list[tuple[float, float]]:
        """Return each positive node of the fit's Gauss-Hermite rule, with its weight."""
        nodes, weights = gauss_hermite(1, self.nodes)  # in one dimension
        first_positive = self.nodes // 2 + 1  # their number is odd, and the middle one is 0
        return list(zip(nodes[first_positive:, 0], weights[first_positive:], strict=True))

    def raised_by(self, rise: Array, z: Array, regress: Regress) -> "TrustedFit":
        """Return this fit with the function ``rise`` added, which is given at the samples ``z``.

        ``regress`` fits values at those samples. A logarithmic fit stores the logarithm of the
        value, so the rise is first converted to the change that it makes in that logarithm.
        """
        if self.is_logarithmic:
            value, _ = self._inner_value_and_gradient(z)
            raised = log_compressed(value + rise, self.log_threshold)
            rise = raised - log_compressed(value, self.log_threshold)
        coefficients = self.inner.coefficients + regress(rise)
        return replace(self, inner=replace(self.inner, coefficients=coefficients))

    def value(self, z: Array) -> Array:
        """Return the values ``(count,)`` at the local points ``z``."""
        value, _ = self.value_and_gradient(z)
        return value

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """Return the values ``(count,)`` and gradients ``(n, count)`` at the local points ``z``.

        Outside the trusted region, a convex quadratic continues the fit from the nearest point.
        """
        nearest = self._nearest_inside(z)
        value, gradient = self._inner_value_and_gradient(nearest)
        outside = np.flatnonzero((z != nearest).any(axis=0))
        if outside.size:
            # At the offset d = `beyond` from the edge, the value rises by slopeᵀd + ½dᵀHd. H is the
            # curvature, with the extra curvature added to its diagonal.
            edge = nearest[:, outside]
            beyond = z[:, outside] - edge
            slope = gradient[:, outside]
            slope += self._missing_outward_slope(slope, edge, beyond)
            slope_change = self.curvature @ beyond + self.extra_curvature * beyond
            value[outside] += ((slope + slope_change / 2) * beyond).sum(axis=0)
            gradient[:, outside] = slope + slope_change
        return value, gradient

    def _nearest_inside(self, z: Array) -> Array:
        """Return the point of the trusted region that is nearest to each of the points ``z``."""
        if self.is_box:
            return z.clip(-1, 1)
        projected: Array = z / np.sqrt(np.maximum((z * z).sum(axis=0), 1))
        return projected

    def _missing_outward_slope(self, gradient: Array, edge: Array, beyond: Array) -> Array:
        """Return what to add to the fit's ``gradient`` at the ``edge`` of the trusted region.

        With it, the fit rises outward at least as fast as its nearest convex quadratic. ``beyond``
        leads from the edge to the points outside. All arrays are ``(n, count)``.
        """
        gradient_of_quadratic = self.slope[:, None] + self.curvature @ edge
        missing = gradient_of_quadratic - gradient
        if self.is_box:
            points_outward = missing * beyond > 0  # for each axis separately
            return np.where(points_outward, missing, 0)
        # On the unit sphere, a point is its own outward normal.
        radial: Array = edge * np.maximum((missing * edge).sum(axis=0), 0)
        return radial

    def _inner_value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """Return Ṽ and its gradient at points inside the region, with any logarithm undone."""
        space = self.inner.space
        coefficients = without_batch_axes(self.inner.coefficients)
        value, gradient = space.evaluator.value_and_gradient(coefficients, z.T)
        # A basis may have the terminal cost g as its last function, which the evaluator leaves out.
        weight_of_g = coefficients[-1] if space.has_terminal_cost else 0
        if weight_of_g and space.problem:  # the second test is only for the type checker
            dx_dz = np.linalg.inv(self.matrix)
            radius = np.abs(dx_dz).max(axis=1)  # the region's size, which scales g's differences
            g = TerminalCost(space.problem, states_at(self.inner.frame, z), radius)
            value = value + weight_of_g * g.value
            gradient = gradient + weight_of_g * dx_dz.T @ g.gradient.T  # the chain rule, to z
        if self.is_logarithmic:
            # The inverse of y = k·log(1 + v/k) is v = k·(exp(y/k) - 1), with the slope exp(y/k).
            growth = np.expm1(value / self.log_threshold)
            return self.log_threshold * growth, (1 + growth) * gradient
        return value, gradient


def log_compressed(values: Array, threshold: float) -> Array:
    """Return k·log(1 + v/k) for the ``threshold`` k: about v below k, and logarithmic above it.

    Values below -k/2 are first raised to that, which keeps them clear of the logarithm's pole.
    """
    if threshold == np.inf:
        return values
    return threshold * np.log1p(np.maximum(values / threshold, -1 / 2))


def typical_excess(*, median: float, mean: float) -> float:
    """Return a positive scale for the amounts by which targets exceed the lowest one.

    It is their ``median``, or their ``mean`` if most are 0, or 1 if all are.
    """
    return float(median) or float(mean) or 1.0


def frame_of(center: Array, matrix: Array) -> Frame:
    """Return the `Frame` of the local coordinates z = matrix·(x - center), as a batch of one."""
    center_as_row = center[None]
    return Frame(with_batch_axes(center_as_row), with_batch_axes(matrix))


def states_at(frame: Frame, z: Array) -> Array:
    """Return the states ``(count, n)`` that have the local coordinates ``z (n, count)``."""
    center = without_batch_axes(frame.center)
    matrix = without_batch_axes(frame.matrix)
    x: Array = (center.T + np.linalg.inv(matrix) @ z).T
    return x


def with_convex_continuation(
    fit: Fit, z: Array, weights: Array, *, is_box: bool, log_threshold: float = np.inf
) -> TrustedFit:
    """Return ``fit``, continued outside its region by the convex quadratic that is nearest to it.

    That quadratic comes from a weighted linear regression of the fit's gradient at the points
    ``z``. Any negative eigenvalue of its Hessian then changes sign.

    ``z`` is ``(n, count)`` and ``weights`` is ``(count,)``. The region is the box [-1, 1]ⁿ if
    ``is_box``, and else the unit ball. A finite ``log_threshold`` says that ``fit`` holds values
    that `log_compressed` has compressed with it.
    """
    n = len(z)
    weights = weights / weights.sum()
    # The quadratic is not known yet, but it has no effect within the region.
    without_continuation = TrustedFit(
        fit, is_box, slope=np.zeros(n), curvature=np.zeros((n, n)), log_threshold=log_threshold
    )
    _, gradient = without_continuation.value_and_gradient(z)
    # These are the normal equations of gradient ≈ slope + hessian·z, with z centred on its mean.
    offsets = z - (z @ weights)[:, None]
    weighted = offsets * weights
    hessian = np.linalg.solve(weighted @ offsets.T, weighted @ gradient.T)
    curvature = absolute((hessian + hessian.T) / 2)
    slope_at_zero = (gradient - curvature @ z) @ weights
    return replace(without_continuation, slope=slope_at_zero, curvature=curvature)
