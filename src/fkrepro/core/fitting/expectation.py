"""E Ṽ(x + ΣW) for standard normal W, by the cheapest method that is exact for the basis."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fkrepro.core.fitting.evaluators import ByCombination, ByDifferentiation
from fkrepro.core.fitting.features import Features
from fkrepro.core.fitting.fit import Fit
from fkrepro.numerics import cubature
from fkrepro.numerics.arrays import Array, dot, matvec

# An exact rule for polynomials may have this many nodes, or this many for each basis function.
_NODES, _NODES_PER_FUNCTION = 1024, 10


def expectation(fit: Fit, x: Array, sigma: Array) -> Array:
    """The mean of ``fit`` around the states ``x``. Shapes are as in `Fit`; Σ may be singular."""
    space = fit.space
    of_basis = replace(fit, coefficients=fit.coefficients[..., : space.basis_size])
    mean = _of_basis(of_basis, x, sigma)
    if not space.has_terminal_cost:
        return mean
    assert space.problem is not None
    of_g = _by_rule(space.problem.terminal_value, x, sigma, cubature.for_smooth_functions)
    return mean + fit.coefficients[..., -1:] * of_g


def _of_basis(fit: Fit, x: Array, sigma: Array) -> Array:
    space, evaluator = fit.space, fit.space.evaluator

    def at(x: Array) -> Features:
        return Features(space.tabulate, fit.frame.local(x))

    if isinstance(evaluator, ByCombination) and hasattr(space.basis, "expectation"):
        spread, (j, k) = fit.frame.matrix[:, :, None] @ sigma, evaluator.pattern
        covariance = dot(spread[..., j, :], spread[..., k, :])
        return evaluator.expectation(at(x).z, fit.coefficients, covariance)
    degree = space.polynomial_degree
    if degree is None:
        return _by_rule(lambda x: fit.value(at(x)), x, sigma, cubature.for_smooth_functions)
    if sigma.ndim == 2 and isinstance(evaluator, ByDifferentiation):
        return _smoothed(fit, evaluator.second_derivatives, sigma, degree).value(at(x))
    if degree <= 3:  # odd moments vanish, so the second-order expansion is exact
        here = at(x)
        return fit.value(here) + fit.m_bar(here, sigma).trace() / 2
    most = max(_NODES, _NODES_PER_FUNCTION * space.size)
    return _by_rule(
        lambda x: fit.value(at(x)), x, sigma, lambda n: cubature.for_polynomials(n, degree, most)
    )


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


def _by_rule(
    function: Callable[[Array], Array], x: Array, sigma: Array, rule: Callable[[int], cubature.Rule]
) -> Array:
    """One node at a time, so that the memory does not grow with their number."""
    if sigma.ndim == 2 and sigma.any():
        sigma = sigma[:, sigma.any(axis=0)]
    nodes, weights = rule(sigma.shape[-1])
    terms = (p * function(x + matvec(sigma, w)) for w, p in zip(nodes, weights, strict=True))
    return sum(terms, start=np.zeros(()))
