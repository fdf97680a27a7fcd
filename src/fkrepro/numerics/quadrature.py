"""Rules for means under a standard normal law, with few nodes even in many dimensions."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from statistics import NormalDist

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fkrepro.numerics.arrays import Array, frozen, lattice, matvec

Quadrature = tuple[Array, Array]
"""Nodes ``(count, dim)`` and their weights."""

# By dimension: as many as keep the product rule near a hundred nodes.
_NODES_PER_AXIS = {1: 15, 2: 7, 3: 5, 4: 3}
# In 5 to 20 dimensions, these err about ten times less than the corners of a cube.
_DRAWS = 256


@cache
def gauss_hermite(dim: int, order: int) -> tuple[Array, Array]:
    """Nodes ``(order**dim, dim)`` and weights, exact to degree 2·order - 1 along each axis."""
    nodes, weights = hermegauss(order)
    products = lattice([weights / np.sum(weights)] * dim).prod(axis=-1)
    return frozen(lattice([nodes] * dim).reshape(-1, dim)), frozen(products.ravel())


@cache
def for_smooth_functions(dim: int) -> Quadrature:
    """A Gauss-Hermite product up to 4-D. Above, a fixed Latin hypercube and its mirror image.

    It has exactly the unit covariance, so it is exact to degree 3. Beyond that it errs as a good
    random sample does, where a rule with fewer nodes has a bias that adds up over the steps.
    """
    if dim in _NODES_PER_AXIS:
        return gauss_hermite(dim, _NODES_PER_AXIS[dim])
    half = max(_DRAWS // 2, 2 * dim)
    quantiles = [NormalDist().inv_cdf((k + 0.5) / half) for k in range(half)]
    draws = np.random.default_rng(0).permuted(np.tile(quantiles, (dim, 1)), axis=1).T
    variances, axes = np.linalg.eigh(draws.T @ draws / half)
    draws = draws @ (axes / np.sqrt(variances)) @ axes.T
    return np.vstack([draws, -draws]), np.full(2 * half, 0.5 / half)


@cache
def for_polynomials(dim: int, degree: int, most: int) -> Quadrature:
    """A rule that is exact to this total degree, if one has at most ``most`` nodes.

    Otherwise a rule along each axis, exact to degree 3 and for sums of functions of one axis.
    """
    level = degree // 2
    product, sparse = (level + 1) ** dim, math.comb(2 * dim + level, level)
    if product <= min(sparse, most):
        return gauss_hermite(dim, level + 1)
    if sparse <= most:
        return _smolyak(dim, level)
    along_axes = [(1, {axis: level}) for axis in range(dim)]
    return _combined(dim, [(1 - dim, {}), *along_axes])


def _smolyak(dim: int, level: int) -> Quadrature:
    """The sparse grid that is exact to the total degree 2·level + 1."""
    terms: list[tuple[int, dict[int, int]]] = [
        ((-1) ** short * math.comb(dim - 1, short), Counter(axes))
        for short in range(min(level, dim - 1) + 1)
        for axes in combinations_with_replacement(range(dim), level - short)
    ]
    return _combined(dim, terms)


def _combined(dim: int, terms: list[tuple[int, dict[int, int]]]) -> Quadrature:
    """A sum of product rules. A term is a factor, and how many nodes past one some axes have."""
    merged: dict[tuple[float, ...], float] = {}
    for factor, extra in terms:
        axes = list(extra) or [0]
        rules = [gauss_hermite(1, 1 + extra.get(axis, 0)) for axis in axes]
        weights = factor * lattice([w for _, w in rules]).prod(axis=-1).ravel()
        nodes = np.zeros((len(weights), dim))
        nodes[:, axes] = lattice([x[:, 0] for x, _ in rules]).reshape(len(weights), -1)
        for node, weight in zip(map(tuple, nodes.tolist()), weights, strict=True):
            merged[node] = merged.get(node, 0.0) + weight
    return np.array(list(merged)), np.array(list(merged.values()))


def mean_around(
    function: Callable[[Array], Array],
    x: Array,
    sigma: Array,
    rule: Callable[[int], Quadrature] = for_smooth_functions,
) -> Array:
    """E function(x + ΣW), one node at a time, so that the memory does not grow with them."""
    if sigma.ndim == 2 and sigma.any():
        sigma = sigma[:, sigma.any(axis=0)]
    nodes, weights = rule(sigma.shape[-1])
    terms = (p * function(x + matvec(sigma, w)) for w, p in zip(nodes, weights, strict=True))
    return sum(terms, start=np.zeros(()))
