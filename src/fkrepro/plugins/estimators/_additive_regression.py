"""The fitting of Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)) to one step's samples, for ``additive_model``.

The terms sⱼ and the link h come from one linear regression, as in the alternating conditional
expectations (ACE) of Breiman and Friedman (1985). The axes aⱼ come from Gauss-Newton steps, as in
the projection pursuit of Friedman and Stuetzle (1981).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.piecewise import PiecewiseFamily
from fkrepro.plugins.estimators._additive_function import (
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
# Leave-one-out errors do not count what the link has learnt, so each knot needs this many samples.
_SAMPLES_PER_KNOT = 10
# For the same reason, and as it makes the mean inexact, a link must cut the error to this share.
_LINK_GAIN = 0.5
# The penalty on a move of the axes, as a multiple of the squared error that is left.
_DAMPING = 0.05
# The search for axes ends once this many rounds in a row have not cut the error to this share.
_PATIENCE = 6
_PROGRESS = 0.9


@dataclass(frozen=True, eq=False)
class Samples:
    """The states ``x (samples, n)``, their targets ``y``, and their ``weights`` of the mean 1."""

    x: Array
    y: Array
    weights: Array

    def subset(self, chosen: NDArray[np.bool_]) -> Samples:
        """Return only the ``chosen`` samples."""
        return Samples(self.x[chosen], self.y[chosen], self.weights[chosen])


class LinearSmoother:
    """A weighted, penalised regression that also tells its leave-one-out residuals."""

    def __init__(self, design: Array, weights: Array, penalty: Array) -> None:
        """Prepare to minimise the mean of weights·(design·c - y)² plus cᵀ·penalty·c, for any y."""
        from scipy.linalg import cholesky  # slow to import

        self._design = design
        self._row_scales = np.sqrt(weights / len(weights))[:, None]
        self._rows = design * self._row_scales
        gram = self._rows.T @ self._rows + penalty
        gram += _JITTER * gram.max() * np.eye(len(gram))
        self._factor = cholesky(gram, lower=True, check_finite=False)

    def coefficients(self, y: Array) -> Array:
        """Return the coefficients ``(K, columns)`` that fit each column of ``y``."""
        from scipy.linalg import cho_solve  # slow to import

        products = self._rows.T @ (y * self._row_scales)
        return np.asarray(cho_solve((self._factor, True), products, check_finite=False))

    def left_out_residuals(self, y: Array) -> Array:
        """Return by how much a fit without each sample would miss it, for each column of ``y``.

        That is the plain residual divided by 1 - leverage, as in Allen's PRESS (1974).
        """
        from scipy.linalg import solve_triangular  # slow to import

        whitened = solve_triangular(self._factor, self._rows.T, lower=True, check_finite=False)
        leverages = np.einsum("ks,ks->s", whitened, whitened)
        residuals = y - self._design @ self.coefficients(y)
        left_out: Array = residuals / np.maximum(1 - leverages, ROUND_OFF)[:, None]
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
    """Fit terms of one ``family`` along these ``axes``, with a link if that clearly helps."""
    coordinates = coordinates_of(samples.x, axes)
    design, penalty = _design_and_penalty(coordinates(samples.x), family)
    smoother = LinearSmoother(design, samples.weights, penalty)

    def fit_to(response: Array, link: Link | None, residuals: Array) -> AdditiveFit:
        """Return the fit whose index is the regression of ``response``."""
        coefficients = smoother.coefficients(response[:, None]).ravel()
        terms = Terms(family, coefficients[1:].reshape(-1, family.count))
        function = AdditiveFunction(
            coordinates=coordinates, constant=coefficients[0], terms=terms, link=link
        )
        return AdditiveFit(function, samples.weights * np.abs(residuals), response)

    y = samples.y
    transforms = _natural_splines(y)(y)  # (samples, knots)
    all_residuals = smoother.left_out_residuals(np.column_stack([y, transforms]))
    without_link = fit_to(y, None, all_residuals[:, 0])
    has_several_terms = len(coordinates.axes) > 1  # a single term needs no link
    if not has_several_terms or len(y) < _SAMPLES_PER_KNOT * _KNOTS:
        return without_link

    transform_residuals = all_residuals[:, 1:]
    mixture = _most_additive_mixture(transforms, transform_residuals, samples.weights)
    response = transforms @ mixture
    link = _fit_link(design @ smoother.coefficients(response[:, None]).ravel(), samples)
    left_out_index = response - transform_residuals @ mixture
    with_link = fit_to(response, link, y - link(left_out_index))
    return with_link if with_link.error < _LINK_GAIN * without_link.error else without_link


def _design_and_penalty(z: Array, family: PiecewiseFamily) -> tuple[Array, Array]:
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
    """Return the mixture of the targets' ``transforms`` that a sum of terms predicts best.

    Both they and their leave-one-out ``residuals`` are ``(samples, transforms)``. The mixture has
    the least squared residual for its variance, so it solves a generalised eigenproblem.
    """
    from scipy.linalg import eigh  # slow to import

    variance = np.cov(transforms, rowvar=False, aweights=weights, ddof=0)
    unexplained = (residuals.T * weights) @ residuals / len(weights)
    # A constant has neither variance nor residual. With this jitter it counts as unexplained.
    unexplained += _JITTER * max(1, unexplained.max()) * np.eye(len(variance))
    _, mixtures = eigh(variance, unexplained)
    best = mixtures[:, -1]  # the eigenvalues rise
    scaled: Array = best / np.abs(best).max()
    return scaled


def _fit_link(index: Array, samples: Samples) -> Link:
    """Return the natural cubic spline of the ``index`` that fits the targets best."""
    from scipy.interpolate import CubicSpline  # slow to import

    splines = _natural_splines(index)
    smoother = LinearSmoother(splines(index), samples.weights, np.zeros((_KNOTS, _KNOTS)))
    at_knots = smoother.coefficients(samples.y[:, None]).ravel()
    return Link(CubicSpline(splines.x, at_knots, bc_type="natural"))


def pursue_axes(samples: Samples, axes: Array, family: PiecewiseFamily, rounds: int) -> Array:
    """Return the best axes on a path from ``axes``, of at most ``rounds`` Gauss-Newton steps.

    The path goes on through steps that lose. A large turn of the axes spoils the fit of the
    targets' quadratic part, and the next step mends that.
    """
    fit = fit_additive(samples, axes, family)
    best = fit
    rounds_without_progress = 0
    for _ in range(rounds):
        fit = fit_additive(samples, _gauss_newton_axes(samples, fit), family)
        rounds_without_progress += 1
        if fit.error < _PROGRESS * best.error:
            rounds_without_progress = 0
        if fit.error < best.error:
            best = fit
        if rounds_without_progress == _PATIENCE:
            break
    return best.function.coordinates.axes


def _gauss_newton_axes(samples: Samples, fit: AdditiveFit) -> Array:
    """Return the axes of ``fit`` after one damped Gauss-Newton step.

    Let u be the coordinates, standardised. If uⱼ becomes uⱼ + Σₖ Mⱼₖuₖ, the index changes by
    Σⱼₖ Mⱼₖuₖ·∂sⱼ/∂uⱼ. We regress on those products beside the terms, and apply exp(M), which unlike
    I + M is a rotation if M is antisymmetric.
    """
    from scipy.linalg import block_diag, expm  # slow to import

    function = fit.function
    z = function.coordinates(samples.x)  # (terms, samples)
    spreads = z.std(axis=1, keepdims=True)
    u = (z - z.mean(axis=1, keepdims=True)) / spreads
    slopes = function.terms.derivatives(z, order=1)
    index = function.constant + function.terms.derivatives(z, order=0).sum(axis=0)
    residuals = fit.response - index
    scale = np.sqrt(np.mean(samples.weights * residuals**2)) + ROUND_OFF * fit.response.std()
    # The terms' own linear parts absorb a constant slope, so only its variation counts.
    slopes = (slopes - slopes.mean(axis=1, keepdims=True)) * spreads
    j, k = np.nonzero(1 - np.eye(len(z)))
    jacobian = (slopes[j] * u[k]).T / fit.response.std()

    design, penalty = _design_and_penalty(z, function.terms.family)
    damping = _DAMPING * (scale / fit.response.std()) ** 2 * np.eye(len(j))
    smoother = LinearSmoother(
        np.hstack([design, jacobian]), samples.weights, block_diag(penalty, damping)
    )
    solution = smoother.coefficients(residuals[:, None] / fit.response.std()).ravel()
    move = np.zeros((len(z), len(z)))
    move[j, k] = solution[design.shape[1] :]
    return np.asarray(expm(move) @ (function.coordinates.axes / spreads))
