"""A batch of fitted functions: value, gradient, curvature and mean under noise."""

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

# An exact rule for polynomials may have this many nodes, or this many for each basis function.
_NODES, _NODES_PER_FUNCTION = 1024, 10


class Fitted(Protocol):
    """All that the backward pass knows of Ṽᵢ: one function for each trial and basis size.

    Points have the shape ``(..., trials, 1 or sizes, samples, n)``, and results begin with
    ``(..., trials, sizes, samples)``. ``sigma`` is ``(n, n)``, or one matrix for each point.
    """

    @property
    def space(self) -> Space: ...
    @property
    def frame(self) -> Frame: ...
    @property
    def magnitudes(self) -> Array:
        """Roughly how large each function is, as ``(trials, sizes)``. It may have overflowed."""

    def at(self, x: Array) -> Features:
        """The states ``x``, ready for the methods below."""

    def select(self, trial: int, position: int) -> Fitted:
        """A batch that holds only this trial, and the basis size at this ``position``."""

    def value(self, at: Features) -> Array:
        """Ṽ."""

    def gradient(self, at: Features, sigma: Array | None = None) -> Array:
        """∇Ṽ, or Σᵀ∇Ṽ."""

    def hessian(self, at: Features, sigma: Array | None = None) -> Array:
        """∇²Ṽ, or Σᵀ∇²Ṽ Σ."""

    def m_bar(self, at: Features, sigma: Array) -> Curvature:
        """Σᵀ∇²Ṽ Σ, for those who need only its trace and its quadratic forms."""

    def expectation(self, x: Array, sigma: Array) -> Array:
        """E Ṽ(x + ΣW) over a standard normal W."""


class Curvature(Protocol):
    """A matrix M̄ at each sample, as tr M̄ and vᵀM̄v."""

    def trace(self) -> Array: ...
    def form(self, v: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """The fast case of `Fitted`: Σₖ cₖφₖ(z), with the ``coefficients`` ``(trials, sizes, K)``."""

    space: Space
    frame: Frame
    coefficients: Array

    @cached_property
    def magnitudes(self) -> Array:
        largest: Array = np.abs(self.coefficients).max(axis=-1)
        return largest

    def at(self, x: Array) -> Features:
        return self.space.at(self.frame, x)

    def select(self, trial: int, position: int) -> Fit:
        space, frame = self.space.of_one_size(position), self.frame.of_trial(trial)
        return Fit(space, frame, self.coefficients[trial, position][None, None])

    def value(self, at: Features) -> Array:
        return self.space.evaluator.value(self.coefficients, at)

    def gradient(self, at: Features, sigma: Array | None = None) -> Array:
        g = at.terminal_cost
        if sigma is not None and (sigma.ndim > 2 or g):  # then Σ cannot act on the coefficients
            return matvec(sigma.swapaxes(-1, -2), self.gradient(at))
        gradient = self.space.evaluator.gradient(self.coefficients, at, self._chain(sigma))
        return gradient + self._of_g[..., None] * g.gradient if g else gradient

    def hessian(self, at: Features, sigma: Array | None = None) -> Array:
        g = at.terminal_cost
        if sigma is not None and (sigma.ndim > 2 or g):
            return sigma.swapaxes(-1, -2) @ self.hessian(at) @ sigma
        hessian = self.space.evaluator.hessian(self.coefficients, at, self._chain(sigma))
        return hessian + self._of_g[..., None, None] * g.hessian() if g else hessian

    def m_bar(self, at: Features, sigma: Array) -> Curvature:
        evaluator = self.space.evaluator
        if not isinstance(evaluator, StructuredEvaluator):
            return DenseCurvature(self.hessian(at, sigma))
        entries, g = evaluator.combination(at.z, self.coefficients, 2)[2], at.terminal_cost
        return SparseCurvature(entries, evaluator.pattern, self.frame.matrix, sigma, g, self._of_g)

    def expectation(self, x: Array, sigma: Array) -> Array:
        space = self.space
        of_basis = replace(self, coefficients=self.coefficients[..., : space.basis_size])
        mean = _of_basis(of_basis, x, sigma)
        if not space.has_terminal_cost:
            return mean
        assert space.problem is not None
        of_g = quadrature.mean_around(space.problem.terminal_value, x, sigma)
        return mean + self._of_g * of_g

    @property
    def _of_g(self) -> Array:
        """The terminal cost's coefficient, with an axis for the samples."""
        return self.coefficients[..., -1:]

    def _chain(self, sigma: Array | None) -> Array:
        """The matrix that turns a gradient in z into ∇Ṽ, or into Σᵀ∇Ṽ."""
        matrix = self.frame.matrix
        return (matrix if sigma is None else matrix @ sigma).swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class DenseCurvature:
    """From the matrices themselves."""

    matrices: Array

    def trace(self) -> Array:
        return trace(self.matrices)

    def form(self, v: Array) -> Array:
        return quadratic_form(self.matrices, v)


@dataclass(frozen=True, eq=False)
class SparseCurvature:
    """From the Hessian's ``entries`` at ``pattern``, in z = frame·x, plus ``weight`` times g's."""

    entries: Array
    pattern: NDArray[np.intp]
    frame: Array
    sigma: Array
    terminal_cost: TerminalCost | None
    weight: Array

    def trace(self) -> Array:
        j, k = self.pattern
        spread = self.frame[:, :, None] @ self.sigma
        total = self._sum(dot(spread[..., j, :], spread[..., k, :]))
        g = self.terminal_cost
        return total + self.weight * g.trace(self.sigma) if g else total

    def form(self, v: Array) -> Array:
        (j, k), move = self.pattern, matvec(self.sigma, v)
        z = transform(self.frame, np.atleast_2d(move))
        total = self._sum(z * z if len(j) == z.shape[-1] else z[..., j] * z[..., k])
        g = self.terminal_cost
        return total + self.weight * g.form(move) if g else total

    def _sum(self, products: Array) -> Array:
        """An entry off the diagonal stands in the Hessian twice."""
        return dot(self.entries, products * np.where(self.pattern[0] == self.pattern[1], 1, 2))


def _of_basis(fit: Fit, x: Array, sigma: Array) -> Array:
    """The mean under noise, by the cheapest method that is exact for the basis."""
    space, evaluator = fit.space, fit.space.evaluator

    def at(x: Array) -> Features:
        return Features(space.tabulate, x, fit.frame.local(x))

    if isinstance(evaluator, StructuredEvaluator) and space.offers.expectation:
        spread, (j, k) = fit.frame.matrix[:, :, None] @ sigma, evaluator.pattern
        covariance = dot(spread[..., j, :], spread[..., k, :])
        return evaluator.expectation(at(x).z, fit.coefficients, covariance)
    degree = space.polynomial_degree
    if degree is None:
        return quadrature.mean_around(lambda x: fit.value(at(x)), x, sigma)
    if sigma.ndim == 2 and isinstance(evaluator, DifferentiationEvaluator):
        return _smoothed(fit, evaluator.second_derivatives, sigma, degree).value(at(x))
    if degree <= 3:  # odd moments vanish, so the second-order expansion is exact
        here = at(x)
        return fit.value(here) + fit.m_bar(here, sigma).trace() / 2
    most = max(_NODES, _NODES_PER_FUNCTION * space.size)
    rule = partial(quadrature.for_polynomials, degree=degree, most_nodes=most)
    return quadrature.mean_around(lambda x: fit.value(at(x)), x, sigma, rule)


def _smoothed(fit: Fit, second_derivatives: Array, sigma: Array, degree: int) -> Fit:
    """Σₖ AᵏṼ/k! with A = ½tr(Σᵀ∇²Σ): the heat equation's series, which ends for a polynomial."""
    spread = fit.frame.matrix[:, 0] @ sigma
    covariance = spread @ spread.swapaxes(-1, -2)
    generator = np.tensordot(covariance, second_derivatives, axes=([1, 2], [1, 2])) / 2
    total, term = fit.coefficients.copy(), fit.coefficients
    for k in range(1, degree // 2 + 1):
        term = term @ generator[:, : term.shape[-1]] / k
        total[..., : term.shape[-1]] += term
    return replace(fit, coefficients=total)
