"""Checks the fast methods of a structured basis against its plain tables of functions.

A *table* holds every basis function, or a derivative of each, at every point. A *structured* basis
can evaluate a sum Σₖ cₖφₖ and its derivatives without one. Two axes are *coupled* if a function
has a mixed derivative along them.
"""

from itertools import combinations

import numpy as np

from fkrepro.core.fitting.evaluators import StructuredEvaluator
from fkrepro.core.fitting.space import Space
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.runtime import seeds
from fkrepro.testing.assertions import are_close, require

# The expectation is checked under noise of about this deviation, small beside a spline's width.
_NOISE = 0.05
# Two sources of noise give covariances as well as variances, at the cost of few nodes.
_NOISE_SOURCES = 2
_NODES_PER_SOURCE = 20
# The quadrature is not exact on splines, and may miss this share of the noise's effect.
_QUADRATURE_TOLERANCE = 0.02


def check_structure(name: str, space: Space, z: Array, coefficients: Array) -> None:
    """Check a structured basis's fast methods against plain sums over its tables of functions.

    Those methods are ``couplings``, ``combination``, ``slope`` and, if it has one, ``expectation``.
    They are tried at the points ``z``, for the function with these ``coefficients``.
    """
    evaluator = space.evaluator
    if not isinstance(evaluator, StructuredEvaluator):
        raise AssertionError(f"{name} has only one of couplings and combination. Add the other.")

    def from_table(*axes: int) -> Array:
        """Return Σₖ cₖφₖ(z), differentiated along ``axes``, from the basis's plain tables."""
        return _combine(coefficients, space.tabulate(z, axes))

    dim = space.dim
    # The pattern (2, entries) has a column (j, k) for each entry of the Hessian that is kept: first
    # the diagonal, and then the pairs that the basis says are coupled.
    hessian_entries = [(j, k) for j, k in evaluator.pattern.T.tolist()]
    uncoupled = set(combinations(range(dim), 2)) - set(hessian_entries)
    upper_triangle_size = dim * (dim + 1) // 2
    # Each entry of the upper triangle is either listed or uncoupled. The count comes out too large
    # if the basis lists a pair twice, or lists one with j > k.
    lists_each_once = len(hessian_entries) + len(uncoupled) == upper_triangle_size
    omits_a_coupling = any(from_table(j, k).any() for j, k in uncoupled)
    require(
        lists_each_once and not omits_a_coupling,
        f"{name}.couplings({dim}) must list each pair j < k with a mixed derivative, once.",
    )

    gradient = np.stack([from_table(j) for j in range(dim)], axis=-1)
    hessian = np.stack([from_table(j, k) for j, k in hessian_entries], axis=-1)
    expected = [from_table(), gradient, hessian]
    for order in (0, 1, 2):
        derivatives = evaluator.combination(z, coefficients, order)
        has_every_order = len(derivatives) > order  # it starts with the value, of the order 0
        require(
            # `map` stops at the shorter list, so only the orders that were returned are compared.
            has_every_order and all(map(are_close, derivatives, expected)),
            f"{name}.combination(z, coefficients, {order}) disagrees with features and derivative "
            f"in {dim}-D. Return the value, the gradient, and the Hessian's diagonal "
            "followed by its entries at the couplings.",
        )

    directions = z[::-1]  # any vectors will do that differ from the points
    slopes = _combine(coefficients, evaluator.slopes(z, directions))
    require(
        are_close(slopes, dot(gradient, directions)),
        f"{name}.slope(z, v) disagrees with derivative in {dim}-D. Return the sum over the "
        "axes j of v[..., j] times each function's derivative along j.",
    )
    if space.offers.expectation:
        _check_expectation(name, evaluator, z, coefficients)


def _combine(coefficients: Array, table: Array) -> Array:
    """Return Σₖ cₖφₖ at P points, from coefficients ``(..., K)`` and a table ``(..., K, P)``."""
    return (coefficients[..., None, :] @ table)[..., 0, :]


def _check_expectation(
    name: str, evaluator: StructuredEvaluator, z: Array, coefficients: Array
) -> None:
    """Check the basis's method ``expectation`` against Gauss-Hermite quadrature.

    That method gives E[f(z + ΣW)] for f = Σₖ cₖφₖ and a standard normal W. We try a small Σ.
    """

    def value_at(points: Array) -> Array:
        """Return Σₖ cₖφₖ at the ``points``, by the basis's own ``combination``."""
        value, *_ = evaluator.combination(points, coefficients, order=0)
        return value

    dim = z.shape[-1]
    rng = seeds.generator(0, "check_basis")
    sigma = rng.uniform(-_NOISE, _NOISE, (dim, _NOISE_SOURCES))  # the noise is ΣW
    nodes, weights = gauss_hermite(_NOISE_SOURCES, _NODES_PER_SOURCE)
    expected = np.tensordot(weights, [value_at(z + sigma @ w) for w in nodes], axes=1)
    effect_of_noise = np.abs(expected - value_at(z)).max()
    tolerance = _QUADRATURE_TOLERANCE * effect_of_noise + ROUND_OFF

    covariance = sigma @ sigma.T
    # The method takes only these entries of the covariance: the diagonal, then the coupled pairs.
    rows, columns = evaluator.pattern
    entries = covariance[None, rows, columns]  # the axis of samples has the length 1, to broadcast
    mean = evaluator.expectation(z, coefficients, entries)
    require(
        mean.shape == expected.shape and np.abs(mean - expected).max() <= tolerance,
        f"{name}.expectation disagrees with the mean of combination in {dim}-D. Its "
        "third argument holds the variances, followed by the covariances at the couplings.",
    )
