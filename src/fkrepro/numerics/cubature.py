"""Rules for means under a standard normal law, with few nodes even in many dimensions."""

import math
from collections import Counter
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from fkrepro.numerics.arrays import Array, lattice
from fkrepro.numerics.quadrature import gauss_hermite

Rule = tuple[Array, Array]
"""Nodes ``(count, dim)`` and their weights."""

# By dimension: as many as keep the product rule near a hundred nodes.
_NODES_PER_AXIS = {1: 15, 2: 7, 3: 5, 4: 3}


@cache
def for_smooth_functions(dim: int) -> Rule:
    """A Gauss-Hermite product up to 4-D. Above, fewer than 4·dim corners of the cube [-1, 1]^dim.

    The corners are ± the rows of a Hadamard matrix, so they are exact to degree 3. Like typical
    draws they have the length √dim and the size 1 along each axis, as no rule on the axes has.
    """
    if dim in _NODES_PER_AXIS:
        return gauss_hermite(dim, _NODES_PER_AXIS[dim])
    signs = np.ones((1, 1))
    while len(signs) < dim:
        signs = np.block([[signs, signs], [signs, -signs]])
    return np.vstack([signs, -signs])[:, :dim], np.full(2 * len(signs), 0.5 / len(signs))


@cache
def for_polynomials(dim: int, degree: int, most: int) -> Rule:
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


def _smolyak(dim: int, level: int) -> Rule:
    """The sparse grid that is exact to the total degree 2·level + 1."""
    terms: list[tuple[int, dict[int, int]]] = [
        ((-1) ** short * math.comb(dim - 1, short), Counter(axes))
        for short in range(min(level, dim - 1) + 1)
        for axes in combinations_with_replacement(range(dim), level - short)
    ]
    return _combined(dim, terms)


def _combined(dim: int, terms: list[tuple[int, dict[int, int]]]) -> Rule:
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
