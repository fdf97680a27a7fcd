"""The fitting of Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)) to one step's samples, for ``additive_model``.

The axes aⱼ are given. The terms sⱼ and the inverse of the link h come from one linear regression,
as in the alternating conditional expectations (ACE) of Breiman and Friedman (1985). The sum of the
terms is called the index.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.piecewise import PiecewiseFamily
from fkrepro.plugins.estimators._additive.function import (
    AdditiveFunction,
    Coordinates,
    Link,
    Terms,
)

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# The weight of the splines' squared third differences. It bridges cells that have few samples.
_ROUGHNESS_PENALTY = 1e-7
# This share of its largest entry, added to its diagonal, keeps a Gram matrix definite.
_JITTER = 1e-12
# The link and its inverse are natural cubic splines with this many knots.
_KNOTS = 10
# Leave-one-out errors do not count the choice of that inverse, so a knot needs this many samples.
_SAMPLES_PER_KNOT = 10
# For the same reason, and as it makes the mean inexact, a link must cut the error to this share.
_LINK_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class Samples:
    """The states ``x (samples, n)``, their targets ``y``, and their ``weights`` of the mean 1."""

    x: Array
    y: Array
    weights: Array

    @property
    def effective_count(self) -> float:
        """Kish's effective number of samples, (Σ weights)² / Σ weights²."""
        return float(self.weights.sum() ** 2 / np.sum(self.weights**2))

    @property
    def targets_differ(self) -> bool:
        """Whether the targets that have weight differ by more than round-off."""
        return bool(np.ptp(self.y[self.weights > 0]) > ROUND_OFF * np.abs(self.y).max())

    def subset(self, chosen: NDArray[np.bool_]) -> Samples:
        """Return only the ``chosen`` samples."""
        return Samples(self.x[chosen], self.y[chosen], self.weights[chosen])


class LinearSmoother:
    """A weighted, penalised regression that also tells its leave-one-out residuals."""

    def __init__(self, design: Array, weights: Array, penalty: Array) -> None:
        """Prepare to minimise the mean of weights·(design·c - y)² plus cᵀ·penalty·c, for any y."""
        from scipy.linalg import cholesky  # slow to import

        self._design = design
        self._row_scales = np.sqrt(weights / len(weights))
        self._rows = design * self._row_scales[:, None]
        gram = self._rows.T @ self._rows + penalty
        gram += _JITTER * gram.max() * np.eye(len(gram))
        self._factor = cholesky(gram, lower=True, check_finite=False)

    def coefficients(self, y: Array) -> Array:
        """Return the coefficients ``(K,)`` that fit ``y (samples,)``, or those of each column."""
        from scipy.linalg import cho_solve  # slow to import

        weighted_y = (y.T * self._row_scales).T  # the transposes let y have columns
        is_lower = True  # the Cholesky factor is lower triangular
        products = self._rows.T @ weighted_y
        return np.asarray(cho_solve((self._factor, is_lower), products, check_finite=False))

    def left_out_residuals(self, y: Array) -> Array:
        """Return by how much a fit without each sample would miss it, in the shape of ``y``.

        That is the plain residual divided by 1 - leverage, as in Allen's PRESS (1974).
        """
        from scipy.linalg import solve_triangular  # slow to import

        # With the Gram matrix LLᵀ, the sample with the weighted row r has the leverage ‖L⁻¹r‖².
        whitened = solve_triangular(self._factor, self._rows.T, lower=True, check_finite=False)
        leverages = np.einsum("ks,ks->s", whitened, whitened)
        residuals = y - self._design @ self.coefficients(y)
        left_out: Array = (residuals.T / np.maximum(1 - leverages, ROUND_OFF)).T
        return left_out


@dataclass(frozen=True, eq=False)
class AdditiveFit:
    """A fitted ``function``, and how well it fits.

    Attributes:
        errors: The weighted size of each sample's leave-one-out residual.
        response: What the index was fitted to: the targets, through the inverse of any link.
    """

    function: AdditiveFunction
    errors: Array
    response: Array

    @property
    def error(self) -> float:
        """The mean of the leave-one-out errors."""
        return float(self.errors.mean())


def coordinates_of(x: Array, axes: Array) -> Coordinates:
    """Return coordinates along the rows of ``axes``, in which the states ``x`` fill [-1, 1].

    An axis along which all the states coincide is left out.
    """
    projections = axes @ x.T
    centers = (projections.max(axis=1) + projections.min(axis=1)) / 2
    radii = np.ptp(projections, axis=1) / 2
    varies = radii > ROUND_OFF * np.abs(centers)
    return Coordinates(axes[varies] / radii[varies, None], centers[varies] / radii[varies])


def fit_additive(samples: Samples, axes: Array, family: PiecewiseFamily) -> AdditiveFit:
    """Fit Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)) to the samples, for the ``axes`` aⱼ and terms sⱼ of one ``family``.

    The link h is left out unless it clearly lowers the leave-one-out error. To find h, we seek the
    transform of the targets that a sum of terms predicts best, and regress the targets on that sum.
    """
    coordinates = coordinates_of(samples.x, axes)
    design, penalty = design_and_penalty(coordinates(samples.x), family)
    smoother = LinearSmoother(design, samples.weights, penalty)

    def fit_to(response: Array, link: Link | None, residuals: Array) -> AdditiveFit:
        """Fit the sum of terms to ``response``, and return it with this ``link`` and its errors.

        ``residuals`` are the leave-one-out residuals of the whole function, with any link.
        """
        coefficients = smoother.coefficients(response)
        terms = Terms(family, coefficients[1:].reshape(-1, family.count))
        function = AdditiveFunction(
            coordinates=coordinates, constant=coefficients[0], terms=terms, link=link
        )
        return AdditiveFit(function, samples.weights * np.abs(residuals), response)

    y = samples.y
    # h⁻¹(y) is sought among the mixtures of these splines of y, which are (samples, knots).
    transforms = _natural_splines(y)(y)
    all_residuals = smoother.left_out_residuals(np.column_stack([y, transforms]))
    without_link = fit_to(y, None, all_residuals[:, 0])
    has_several_terms = len(coordinates.axes) > 1  # a single term needs no link
    if not has_several_terms or samples.effective_count < _SAMPLES_PER_KNOT * _KNOTS:
        return without_link

    transform_residuals = all_residuals[:, 1:]
    mixture = _most_additive_mixture(transforms, transform_residuals, samples.weights)
    response = transforms @ mixture
    # This is each sample's sum of terms, as a fit without that sample would predict it.
    left_out_index = response - transform_residuals @ mixture
    link, link_residuals = _fit_link(left_out_index, samples)
    with_link = fit_to(response, link, link_residuals)
    # A link that turns back is no inverse of any transform. It has been fitted to outliers.
    link_helps = link.is_monotone and with_link.error < _LINK_GAIN * without_link.error
    return with_link if link_helps else without_link


def design_and_penalty(z: Array, family: PiecewiseFamily) -> tuple[Array, Array]:
    """Return the design ``(samples, K)`` at ``z (terms, samples)``, and its penalty ``(K, K)``.

    The constant comes first, and then each term's functions. Only splines are penalised.
    """
    terms, count = z.shape
    by_term = family.table(z).swapaxes(0, 1).reshape(-1, count)
    design = np.vstack([np.ones(count), by_term]).T
    penalty = np.zeros((design.shape[1], design.shape[1]))
    if family.cells > 1:
        differences = family.beyond_quadratics()
        penalty[1:, 1:] = np.kron(np.eye(terms), _ROUGHNESS_PENALTY * differences.T @ differences)
    return design, penalty


def _knots(values: Array) -> Array:
    """Return knots that span the ``values``, halfway between their quantiles and equal spacing.

    Quantiles alone would coincide where values repeat, and would leave the tails without knots.
    """
    quantiles = np.quantile(values, np.linspace(0, 1, _KNOTS))
    knots: Array = (quantiles + np.linspace(values.min(), values.max(), _KNOTS)) / 2
    return knots


def _natural_splines(values: Array) -> CubicSpline:
    """Return a basis of natural cubic splines over ``values``. Each is 1 at a knot of its own."""
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(_knots(values), np.eye(_KNOTS), bc_type="natural")


def _most_additive_mixture(transforms: Array, residuals: Array, weights: Array) -> Array:
    """Return the coefficients of the mixture of ``transforms`` that a sum of terms predicts best.

    Each column of ``transforms`` is a function of the targets. That column of ``residuals`` holds
    its leave-one-out residuals under the sum of terms. The best mixture has the least squared
    residual for its variance, so it solves a generalised eigenproblem.
    """
    from scipy.linalg import eigh  # slow to import

    variance = np.cov(transforms, rowvar=False, aweights=weights, ddof=0)
    unexplained = (residuals.T * weights) @ residuals / len(weights)
    # A constant mixture has neither variance nor residual. The jitter turns its ratio 0/0 into 0.
    unexplained += _JITTER * max(1, unexplained.max()) * np.eye(len(variance))
    _, mixtures = eigh(variance, unexplained)
    best = mixtures[:, -1]  # the eigenvalues rise
    scaled: Array = best / np.abs(best).max()
    return scaled


def _fit_link(index: Array, samples: Samples) -> tuple[Link, Array]:
    """Return the link h with h(index) ≈ the targets, and the leave-one-out residuals of that fit.

    ``index`` holds the sum of the terms at each sample, and h is a natural cubic spline.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    splines = _natural_splines(index)
    smoother = LinearSmoother(splines(index), samples.weights, np.zeros((_KNOTS, _KNOTS)))
    # Each spline is 1 at its own knot and 0 at the others, so its coefficient is h at that knot.
    at_knots = smoother.coefficients(samples.y)
    link = Link(CubicSpline(splines.x, at_knots, bc_type="natural"))
    return link, smoother.left_out_residuals(samples.y)
