"""A batch of fitted functions Ṽ, with their values, derivatives and means under noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.fitting.evaluators import DifferentiationEvaluator, StructuredEvaluator
from fkrepro.core.fitting.features import Features, Frame, TerminalCost
from fkrepro.core.fitting.space import Space
from fkrepro.numerics import quadrature
from fkrepro.numerics.arrays import Array, dot, matvec, quadratic_form, trace, transform
from fkrepro.numerics.diagonal import Diagonal, NoiseMatrix, congruence, transposed

# Each node of a quadrature costs one evaluation of the fit, and we can always afford this many.
_MOST_NODES = 1024
# A large basis has a costly regression anyway, so its rule may have this many for each function.
_MOST_NODES_PER_FUNCTION = 10


class Fitted(Protocol):
    """All that the backward pass knows of Ṽᵢ: one function for each trial and basis size.

    Points have the shape ``(..., trials, 1 or sizes, samples, n)``, and results begin with
    ``(..., trials, sizes, samples)``. ``sigma`` is ``(n, n)``, or one matrix for each point.
    """

    @property
    def space(self) -> Space:
        """The basis or regressor of the backward pass."""

    @property
    def frame(self) -> Frame:
        """The local coordinates of the samples on which the functions were fitted."""

    @property
    def magnitudes(self) -> Array:
        """The rough size of each function, as ``(trials, sizes)``, which shows if it diverged."""

    def at(self, x: Array) -> Features:
        """Return the states ``x`` in the form that `value` and the derivatives take."""

    def select(self, trial: int, position: int) -> Fitted:
        """Return a batch that holds only this trial, and the basis size at this ``position``."""

    def value(self, at: Features) -> Array:
        """Return Ṽ at the points."""

    def gradient(self, at: Features, sigma: NoiseMatrix | None = None) -> Array:
        """Return ∇Ṽ at the points, or Σᵀ∇Ṽ if ``sigma`` is given."""

    def hessian(self, at: Features, sigma: NoiseMatrix | None = None) -> Array:
        """Return ∇²Ṽ at the points, or Σᵀ∇²Ṽ Σ if ``sigma`` is given."""

    def m_bar(self, at: Features, sigma: NoiseMatrix) -> Curvature:
        """Return M̄ = Σᵀ∇²Ṽ Σ, for a caller that needs only its trace and its quadratic forms."""

    def expectation(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return E Ṽ(x + ΣW) over a standard normal W."""


class Curvature(Protocol):
    """A matrix M̄ at each sample, which need not be formed to give its trace and quadratic forms."""

    def trace(self) -> Array:
        """Return tr M̄ at each sample."""

    def form(self, v: Array) -> Array:
        """Return vᵀM̄v, for one vector v at each sample."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The fast case of `Fitted`: Ṽ = Σₖ cₖφₖ(z), with the ``coefficients (trials, sizes, K)``.

    If the space has the terminal cost g as a function, its coefficient is the last.
    """

    space: Space
    frame: Frame
    coefficients: Array

    @cached_property
    def magnitudes(self) -> Array:
        """The size of each function's largest coefficient, as ``(trials, sizes)``."""
        largest: Array = np.abs(self.coefficients).max(axis=-1)
        return largest

    def at(self, x: Array) -> Features:
        """Return the states ``x`` in the form that `value` and the derivatives take."""
        return self.space.at(self.frame, x)

    def select(self, trial: int, position: int) -> Fit:
        """Return a batch that holds only this trial, and the basis size at this ``position``."""
        return Fit(
            space=self.space.of_one_size(position),
            frame=self.frame.of_trial(trial),
            coefficients=self.coefficients[trial, position][None, None],  # as (1, 1, K)
        )

    def value(self, at: Features) -> Array:
        """Return Ṽ at the points."""
        return self.space.evaluator.value(self.coefficients, at)

    def gradient(self, at: Features, sigma: NoiseMatrix | None = None) -> Array:
        """Return ∇Ṽ at the points, or Σᵀ∇Ṽ if ``sigma`` is given."""
        if sigma is not None and not _can_act_on_coefficients(sigma, at):
            return matvec(transposed(sigma), self.gradient(at))
        # `_chain` turns the gradient in the local z into that in x, and applies any Σᵀ too.
        gradient = self.space.evaluator.gradient(self.coefficients, at, self._chain(sigma))
        if at.terminal_cost is None:
            return gradient
        # Ṽ also has a multiple of g. A fit with g and a `sigma` has returned above, so no Σ enters.
        return gradient + self._terminal_coefficient[..., None] * at.terminal_cost.gradient

    def hessian(self, at: Features, sigma: NoiseMatrix | None = None) -> Array:
        """Return ∇²Ṽ at the points, or Σᵀ∇²Ṽ Σ if ``sigma`` is given."""
        if sigma is not None and not _can_act_on_coefficients(sigma, at):
            return congruence(sigma, self.hessian(at))
        # `_chain` turns the Hessian in the local z into that in x, and applies any Σ too.
        hessian = self.space.evaluator.hessian(self.coefficients, at, self._chain(sigma))
        if at.terminal_cost is None:
            return hessian
        # Ṽ also has a multiple of g. A fit with g and a `sigma` has returned above, so no Σ enters.
        return hessian + self._terminal_coefficient[..., None, None] * at.terminal_cost.hessian()

    def m_bar(self, at: Features, sigma: NoiseMatrix) -> Curvature:
        """Return M̄ = Σᵀ∇²Ṽ Σ at the points, as an object that gives its trace and vᵀM̄v.

        For a structured basis, that object holds only the Hessian's entries that may be nonzero.
        """
        evaluator = self.space.evaluator
        if not isinstance(evaluator, StructuredEvaluator):
            return DenseCurvature(self.hessian(at, sigma))
        return SparseCurvature(
            entries=evaluator.derivative(at.z, self.coefficients, order=2),
            pattern=evaluator.pattern,
            frame=self.frame,
            sigma=sigma,
            terminal_cost=at.terminal_cost,
            terminal_coefficient=self._terminal_coefficient,
        )

    def expectation(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return E Ṽ(x + ΣW) over a standard normal W."""
        space = self.space
        without_g = replace(self, coefficients=self.coefficients[..., : space.basis_size])
        mean = _expectation_of_basis(without_g, x, sigma)
        if not space.has_terminal_cost:
            return mean
        assert space.problem is not None  # a space takes its terminal cost from its problem
        mean_of_g = quadrature.mean_around(space.problem.terminal_value, x, sigma)
        return mean + self._terminal_coefficient * mean_of_g

    @property
    def _terminal_coefficient(self) -> Array:
        """The last coefficient, as ``(trials, sizes, 1)``. It is that of g, if the space has g."""
        return self.coefficients[..., -1:]

    def _chain(self, sigma: NoiseMatrix | None) -> Array:
        """Return the chain rule's matrix, which turns a gradient in the local z into ∇Ṽ in x.

        With ``sigma``, the matrix gives Σᵀ∇Ṽ instead.
        """
        matrix = self.frame.matrix if sigma is None else self.frame.matrix @ np.asarray(sigma)
        return matrix.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class DenseCurvature:
    """A `Curvature` that holds the ``matrices`` M̄ themselves, as ``(..., samples, n, n)``."""

    matrices: Array

    def trace(self) -> Array:
        """Return tr M̄ at each sample."""
        return trace(self.matrices)

    def form(self, v: Array) -> Array:
        """Return vᵀM̄v, for one vector v at each sample."""
        return quadratic_form(self.matrices, v)


@dataclass(frozen=True, eq=False)
class SparseCurvature:
    """The `Curvature` of a fit on a structured basis: M̄ = Σᵀ(AᵀHA + c·∇²g)Σ.

    Attributes:
        entries: The entries of H, the Hessian in z, at each sample.
        pattern: The rows and the columns of those entries, on and above the diagonal.
        frame: The local coordinates, whose matrix is A.
        sigma: The matrix Σ.
        terminal_cost: The terminal cost g at the samples, or ``None`` if the fit has no such term.
        terminal_coefficient: Its coefficient c.
    """

    entries: Array
    pattern: NDArray[np.intp]
    frame: Frame
    sigma: NoiseMatrix
    terminal_cost: TerminalCost | None
    terminal_coefficient: Array

    def trace(self) -> Array:
        """Return tr M̄ at each sample."""
        total = self._inner_product(_local_covariance(self.frame, self.sigma, self.pattern))
        if self.terminal_cost is None:
            return total
        return total + self.terminal_coefficient * self.terminal_cost.trace(self.sigma)

    def form(self, v: Array) -> Array:
        """Return vᵀM̄v, for one vector v at each sample."""
        rows, columns = self.pattern
        move = matvec(self.sigma, v)
        dz = transform(self.frame.matrix, np.atleast_2d(move))  # the move Σv, in the local z
        # vᵀM̄v is dzᵀH·dz, for the sparse Hessian H in the local z, plus any terminal cost's part.
        is_diagonal = len(rows) == dz.shape[-1]  # the pattern always holds the n diagonal entries
        outer_product = dz * dz if is_diagonal else dz[..., rows] * dz[..., columns]
        total = self._inner_product(outer_product)
        if self.terminal_cost is None:
            return total
        return total + self.terminal_coefficient * self.terminal_cost.form(move)

    def _inner_product(self, symmetric: Array) -> Array:
        """Return Σⱼₖ HⱼₖSⱼₖ, for the fit's sparse Hessian H and a ``symmetric`` matrix S.

        Both hold only the entries that `pattern` lists, on and above the diagonal.
        """
        rows, columns = self.pattern
        occurrences = np.where(rows == columns, 1, 2)  # an entry above the diagonal is below it too
        return dot(self.entries, symmetric * occurrences)


def _can_act_on_coefficients(sigma: NoiseMatrix, at: Features) -> bool:
    """Return whether Σ can be applied once to a fit's coefficients, and not at each sample.

    For that, all samples must share one Σ. The fit must also have no term in the terminal cost,
    since the derivatives of that term cannot be written in the basis.
    """
    return sigma.ndim == 2 and at.terminal_cost is None


def _local_covariance(frame: Frame, sigma: NoiseMatrix, pattern: NDArray[np.intp]) -> Array:
    """Return the covariance of the noise ΣW in local coordinates, at the entries ``pattern``.

    It is AΣΣᵀAᵀ, for the frame's matrix A. ``pattern`` holds the row indices and the column indices
    of the wanted entries, which lie along the result's last axis.
    """
    rows, columns = pattern
    if isinstance(sigma, Diagonal):  # entry (j, k) is Σₗ AⱼₗAₖₗσₗ², for the frame's matrix A
        products = frame.matrix[..., rows, :] * frame.matrix[..., columns, :]
        return transform(products, sigma.entries**2)
    local_sigma = frame.matrix[:, :, None] @ sigma  # AΣ, where A gets an axis for the samples
    return dot(local_sigma[..., rows, :], local_sigma[..., columns, :])


def _expectation_of_basis(fit: Fit, x: Array, sigma: NoiseMatrix) -> Array:
    """Return E Ṽ(x + ΣW) for a fit whose coefficients leave out the terminal cost.

    It takes the cheapest method that is exact for the basis, or else a general quadrature.
    """
    space = fit.space
    evaluator = space.evaluator

    def basis_at(states: Array) -> Features:
        """Return the basis at the ``states``, without the terminal cost."""
        return Features(space.tabulate, states, fit.frame.local(states))

    def value(states: Array) -> Array:
        """Return Ṽ at the ``states``."""
        return fit.value(basis_at(states))

    if isinstance(evaluator, StructuredEvaluator) and space.offers.expectation:
        covariance = _local_covariance(fit.frame, sigma, evaluator.pattern)
        return evaluator.expectation(fit.frame.local(x), fit.coefficients, covariance)
    degree = space.polynomial_degree
    if degree is None:  # the basis is not polynomial
        return quadrature.mean_around(value, x, sigma)
    samples_share_sigma = sigma.ndim == 2
    if samples_share_sigma and isinstance(evaluator, DifferentiationEvaluator):
        smoothed = _smoothed(fit, evaluator.second_derivatives, np.asarray(sigma), degree)
        return smoothed.value(basis_at(x))
    if degree <= 3:  # odd moments vanish, so the second-order expansion is exact
        at = basis_at(x)
        return fit.value(at) + fit.m_bar(at, sigma).trace() / 2
    most_nodes = max(_MOST_NODES, _MOST_NODES_PER_FUNCTION * space.size)
    rule = partial(quadrature.for_polynomials, degree=degree, most_nodes=most_nodes)
    return quadrature.mean_around(value, x, sigma, rule)


def _smoothed(fit: Fit, second_derivatives: Array, sigma: Array, degree: int) -> Fit:
    """Return the function x ↦ E Ṽ(x + ΣW), for a polynomial Ṽ of this ``degree`` and a constant Σ.

    It solves the heat equation by the series Σₖ AᵏṼ/k!, with the generator A = ½tr(Σᵀ∇²Σ). Each A
    lowers the degree by 2, so the series ends. ``second_derivatives`` are those of the basis. They
    are ``(K, n, n, K'')``: each ∂²φₖ/∂zⱼ∂zₗ as a combination of the first K'' functions.
    """
    local_sigma = fit.frame.matrix.squeeze(axis=1) @ sigma  # Σ in the local z, as (trials, n, n)
    covariance = local_sigma @ local_sigma.swapaxes(-1, -2)
    # A acts on coefficients as a matrix (trials, K, K''), where the first K'' functions span the
    # second derivatives. So each term of the series has only the coefficients of those functions.
    generator = np.tensordot(covariance, second_derivatives, axes=([1, 2], [1, 2])) / 2
    total = fit.coefficients.copy()
    term = fit.coefficients
    for k in range(1, degree // 2 + 1):
        # AᵏṼ/k! follows from the term before, by the rows of A for the functions that it uses.
        term = term @ generator[:, : term.shape[-1]] / k
        total[..., : term.shape[-1]] += term
    return replace(fit, coefficients=total)
