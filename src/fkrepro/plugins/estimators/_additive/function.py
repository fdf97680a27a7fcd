"""The function Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)) that ``additive_model`` fits, with its derivatives and mean.

The aⱼ are its axes, the sⱼ its terms, their sum S its index, and h its link.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from fkrepro.numerics.arrays import Array, dot, matvec
from fkrepro.numerics.diagonal import Diagonal, NoiseMatrix, variances_along
from fkrepro.numerics.piecewise import PiecewiseFamily
from fkrepro.numerics.quadrature import gauss_hermite, mean_around

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# Up to this many states, a product rule over the whole noise is cheap, and the more accurate.
_FEW_STATES = 2
# The Gauss-Hermite nodes for each term and for the link. They are exact up to the degree 17.
_NODES = 9
# The covariance of two terms is a power series in their correlation, which we end at this power.
_MEHLER_ORDER = 4
# No quadratic of one normal variable is more skewed than its square, which has this skewness.
_MAX_SKEWNESS = 8**0.5


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinates z = axes·x - offsets, with one row of ``axes`` for each term."""

    axes: Array
    offsets: Array

    def __call__(self, x: Array) -> Array:
        """Return z at the states ``x (points, n)``, as ``(terms, points)``."""
        return self.axes @ x.T - self.offsets[:, None]


@dataclass(frozen=True, eq=False)
class Terms:
    """The functions sⱼ, each with its row of ``coefficients`` in one ``family`` on [-1, 1].

    Past either end, sⱼ goes on as its Taylor polynomial of degree 2, since no sample tells more.
    """

    family: PiecewiseFamily
    coefficients: Array

    def derivatives(self, z: Array, order: int) -> Array:
        """Return the derivative of this ``order`` of each sⱼ, at ``z (terms, points)``."""
        nearest = z.clip(-1, 1)
        result = self.family.sums(self.coefficients, nearest, order)[order]

        # Outside [-1, 1], `result` holds the derivative at the nearest end so far. We add the rest
        # of the Taylor polynomial around that end.
        term, point = np.nonzero(z != nearest)
        excess = z[term, point] - nearest[term, point]
        end = np.where(excess < 0, 0, 1)  # the column of `ends` that is nearest
        ends = np.tile([-1.0, 1.0], (len(z), 1))
        at_ends = self.family.sums(self.coefficients, ends, order=2)  # sⱼ, sⱼ' and sⱼ''
        for power, derivative in enumerate(at_ends[order + 1 :], start=1):
            result[term, point] += derivative[term, end] * excess**power / math.factorial(power)
        return result


@dataclass(frozen=True, eq=False)
class Link:
    """The function h: a natural cubic ``spline``, which goes on straight past its outer knots."""

    spline: CubicSpline

    @property
    def is_monotone(self) -> bool:
        """Whether h only rises, or only falls, from each knot to the next."""
        changes = np.diff(self.spline(self.spline.x))
        return bool((changes > 0).all() or (changes < 0).all())

    def __call__(self, index: Array, order: int = 0) -> Array:
        """Return h or its derivative of this ``order``, at each value of the ``index``.

        Past its outer knots h is a straight line. The derivatives there are those at the nearest
        knot, since a natural spline ends with no curvature.
        """
        knots = self.spline.x
        nearest = index.clip(knots[0], knots[-1])
        result: Array = self.spline(nearest, order)
        if order == 0:
            slope = self.spline(nearest, 1)
            result += slope * (index - nearest)
        return result


class Cumulants(NamedTuple):
    """The first three cumulants of the index under noise, each as ``(points,)``."""

    mean: Array
    variance: Array
    third: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveFunction:
    """Ṽ(x) = h(S) with S = constant + Σⱼ sⱼ(zⱼ), for states ``(points, n)``.

    Without a ``link`` h, Ṽ is S itself.
    """

    coordinates: Coordinates
    constant: float
    terms: Terms
    link: Link | None
    takes_diagonal_noise = True

    def __call__(self, x: Array) -> Array:
        """Return Ṽ(x), as ``(points,)``."""
        index = self.index(self.coordinates(x))
        return index if self.link is None else self.link(index)

    def gradient(self, x: Array) -> Array:
        """Return ∇Ṽ = h'(S)∇S, as ``(points, n)``."""
        z = self.coordinates(x)
        if self.link is None:
            return self._index_gradient(z)
        return self.link(self.index(z), order=1)[:, None] * self._index_gradient(z)

    def hessian(self, x: Array) -> Array:
        """Return ∇²Ṽ = h'(S)∇²S + h''(S)∇S∇Sᵀ, as ``(points, n, n)``."""
        z = self.coordinates(x)
        axes = self.coordinates.axes
        curvatures = self.terms.derivatives(z, order=2).T  # (points, terms)
        hessian = (axes.T * curvatures[:, None, :]) @ axes  # ∇²S = Σⱼ sⱼ''aⱼaⱼᵀ
        if self.link is None:
            return hessian
        index = self.index(z)
        gradient = self._index_gradient(z)
        scaled_gradient = self.link(index, order=2)[:, None] * gradient
        hessian *= self.link(index, order=1)[:, None, None]
        hessian += scaled_gradient[:, :, None] * gradient[:, None, :]
        return hessian

    def expectation(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return E Ṽ(x + ΣW), as ``(points,)``.

        For few states we integrate over the whole noise. For more, we use that each term sⱼ sees a
        noise of one dimension, so that the mean of their sum S needs only quadrature along each
        axis. The mean of h(S) is then taken under a law that has the first three cumulants of S.
        """
        if x.shape[-1] <= _FEW_STATES:
            return mean_around(self, x, sigma)
        axes = self.coordinates.axes
        z = self.coordinates(x)
        deviations = np.sqrt(variances_along(axes, sigma))  # (terms,) or (points, terms)
        nodes, weights = gauss_hermite(1, _NODES)
        moves = np.atleast_2d(deviations).T  # (terms, 1 or points), to broadcast against z
        # The value of each term with its own noise at each node, as (nodes, terms, points).
        at_nodes = np.array([self.terms.derivatives(z + w * moves, order=0) for (w,) in nodes])
        if self.link is None:
            means_of_terms: Array = np.tensordot(weights, at_nodes, 1).sum(axis=0)
            return self.constant + means_of_terms
        of_terms = _cumulants_of_sum(at_nodes, _cross_correlations(axes, sigma, deviations))
        of_index = of_terms._replace(mean=self.constant + of_terms.mean)
        return _mean_of_link(self.link, of_index)

    def index(self, z: Array) -> Array:
        """Return S = constant + Σⱼ sⱼ(zⱼ) at ``z (terms, points)``, as ``(points,)``."""
        index: Array = self.constant + self.terms.derivatives(z, order=0).sum(axis=0)
        return index

    def _index_gradient(self, z: Array) -> Array:
        """Return ∇S = Σⱼ sⱼ'aⱼ at the coordinates ``z (terms, points)``, as ``(points, n)``."""
        return self.terms.derivatives(z, order=1).T @ self.coordinates.axes


def _cross_correlations(axes: Array, sigma: NoiseMatrix, deviations: Array) -> Array | None:
    """Return the correlations ``(..., terms, terms)`` of the noises aⱼᵀΣW, with a zero diagonal.

    The aⱼ are the rows of ``axes``, and ``deviations`` are the noises' standard deviations. The
    result is ``None`` if Σ is diagonal and no state enters two axes, since the noises are then
    independent.
    """
    if isinstance(sigma, Diagonal) and np.count_nonzero(axes, axis=0).max() == 1:
        return None
    # Row j is the unit vector along Σᵀaⱼ, or zero if that axis has no noise.
    loadings = axes @ np.asarray(sigma) / np.where(deviations > 0, deviations, 1)[..., None]
    return (loadings @ loadings.swapaxes(-1, -2)) * (1 - np.eye(len(axes)))


def _cumulants_of_sum(at_nodes: Array, correlations: Array | None) -> Cumulants:
    """Return the cumulants of Σⱼ sⱼ, from each sⱼ at its Gauss-Hermite nodes.

    ``at_nodes`` is ``(nodes, terms, points)``. The cumulants of independent terms add up. For the
    others, let bⱼₖ = E sⱼHeₖ with Hermite's polynomials Heₖ, and let rᵢⱼ be the ``correlations``.
    By Mehler's formula, sᵢ and sⱼ have the covariance Σₖ bᵢₖbⱼₖrᵢⱼᵏ/k!. The third cumulant gains
    3Σⱼ bⱼ₂((bⱼ₁ + Σᵢ rᵢⱼbᵢ₁)² - bⱼ₁²), to the leading order in the noise.
    """
    nodes, weights = gauss_hermite(1, _NODES)
    means = np.tensordot(weights, at_nodes, 1)
    centred = at_nodes - means
    squares = centred * centred
    variance = np.tensordot(weights, squares, 1).sum(axis=0)
    third = np.tensordot(weights, squares * centred, 1).sum(axis=0)
    if correlations is not None:
        hermite = hermevander(nodes.ravel(), _MEHLER_ORDER).T  # (k, nodes)
        b = np.tensordot(hermite * weights, centred, 1).swapaxes(1, 2)  # (k, points, terms)
        for k in range(1, _MEHLER_ORDER + 1):
            variance += dot(b[k], matvec(correlations**k, b[k])) / math.factorial(k)
        third += 3 * dot(b[2], (b[1] + matvec(correlations, b[1])) ** 2 - b[1] ** 2)
    # Terms that cancel each other can leave a variance just below zero.
    return Cumulants(mean=means.sum(axis=0), variance=variance.clip(min=0), third=third)


def _mean_of_link(link: Link, index: Cumulants) -> Array:
    """Return E h(S) approximately, for the ``link`` h and the first three cumulants of the index S.

    We replace S by mean + deviation·(√(1 - c²)·W + c(W² - 1)/√2), with a standard normal W. That
    has the mean and the variance of S. Its skewness is √2(3c - c³), which equals the skewness of S
    for c = 2 sin(arcsin(skewness/√8)/3).
    """
    deviation = np.sqrt(index.variance)
    cubed_deviation = deviation**3
    skewness = index.third / np.where(cubed_deviation > 0, cubed_deviation, 1)
    c = 2 * np.sin(np.arcsin((skewness / _MAX_SKEWNESS).clip(-1, 1)) / 3)
    w, weights = gauss_hermite(1, _NODES)  # w is a column, so the result below is (nodes, points)
    # |c| is at most 1, and `abs` only guards against round-off.
    standardised = np.sqrt(np.abs(1 - c**2)) * w + c * (w**2 - 1) / 2**0.5
    return weights @ link(index.mean + deviation * standardised)
