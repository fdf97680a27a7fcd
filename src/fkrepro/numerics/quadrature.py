"""Rules for means under a standard normal law, with few nodes even in many dimensions."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from itertools import combinations_with_replacement
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fkrepro.numerics.arrays import Array, frozen, lattice, matvec
from fkrepro.numerics.diagonal import Diagonal, NoiseMatrix

# By dimension, these are as many as keep the product rule near a hundred nodes.
_NODES_PER_AXIS = {1: 15, 2: 7, 3: 5, 4: 3}
# In 5 to 20 dimensions, this many draws err about ten times less than the corners of a cube.
_DRAWS = 256
# By dimension, an even rule reaches this many deviations. Beyond lies a mass of 2e-9, or of 1e-6.
_EVEN_REACH = {1: 6, 2: 5}
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Quadrature(NamedTuple):
    """The rule E f(W) ≈ Σₖ weightsₖ·f(nodesₖ), with ``nodes (count, dim)``."""

    nodes: Array
    weights: Array


class _ProductTerm(NamedTuple):
    """A Gauss-Hermite product rule times ``factor``. Axis j has 1 + ``extra_nodes[j]`` nodes.

    An axis that ``extra_nodes`` does not name has the single node 0.
    """

    factor: int
    extra_nodes: Mapping[int, int]


@cache
def gauss_hermite(dim: int, order: int) -> Quadrature:
    """Return the Gauss-Hermite product rule with ``order`` nodes along each of ``dim`` axes.

    It is exact for polynomials of the degree 2·order - 1 along each axis.
    """
    axis_nodes, axis_weights = hermegauss(order)
    probabilities = axis_weights / np.sum(axis_weights)
    nodes = lattice([axis_nodes] * dim).reshape(-1, dim)
    weights = lattice([probabilities] * dim).prod(axis=-1).ravel()
    return Quadrature(frozen(nodes), frozen(weights))


def evenly_spaced(dim: int, count: int) -> Quadrature:
    """Return a rule for the normal mean of a function with kinks or jumps, in 1 or 2 dimensions.

    Its ``count`` nodes are evenly spaced, and are weighted by the normal density. In two dimensions
    they form a Fibonacci lattice, so that no two share a coordinate. ``count`` should then be a
    Fibonacci number. The error at a jump falls as 1/count.
    """
    if dim == 1:
        nodes = np.linspace(-_EVEN_REACH[dim], _EVEN_REACH[dim], count)[:, None]
    else:
        k = np.arange(count)
        stride = round(count / _GOLDEN_RATIO)  # the Fibonacci number before ``count``
        in_unit_square = (np.column_stack([k, k * stride % count]) + 0.5) / count
        nodes = _EVEN_REACH[dim] * (2 * in_unit_square - 1)
    density = np.exp(-(nodes**2).sum(axis=1) / 2)
    return Quadrature(nodes, density / density.sum())


@cache
def for_smooth_functions(dim: int) -> Quadrature:
    """Return a rule of modest size for any smooth function of ``dim`` standard normal variables.

    Up to four dimensions it is a Gauss-Hermite product. Above, its nodes are a fixed Latin
    hypercube and its mirror image. They have exactly the unit covariance, so the rule is exact to
    degree 3. At higher degrees it errs like a good random sample. A rule with fewer nodes would
    have a bias there, which adds up over the steps of a backward pass.
    """
    product_rule_is_small = dim in _NODES_PER_AXIS
    if product_rule_is_small:
        return gauss_hermite(dim, _NODES_PER_AXIS[dim])
    # Each draw is paired with its mirror image. Whitening needs clearly more draws than axes.
    pairs = max(_DRAWS // 2, 2 * dim)
    quantiles = [NormalDist().inv_cdf((k + 0.5) / pairs) for k in range(pairs)]
    # In a Latin hypercube, every axis has the same quantiles, each in a random order of its own.
    quantiles_by_axis = np.tile(quantiles, (dim, 1))
    draws = np.random.default_rng(0).permuted(quantiles_by_axis, axis=1).T  # (pairs, dim)
    # Whitening multiplies them by the inverse square root of their second moments.
    variances, axes = np.linalg.eigh(draws.T @ draws / pairs)
    whitened = draws @ (axes / np.sqrt(variances)) @ axes.T
    return Quadrature(np.vstack([whitened, -whitened]), np.full(2 * pairs, 0.5 / pairs))


@cache
def for_polynomials(dim: int, degree: int, most_nodes: int) -> Quadrature:
    """Return a quadrature for ``dim`` standard normal variables, exact to this total ``degree``.

    It is a Gauss-Hermite product or a sparse grid, whichever is smaller. If both have more than
    ``most_nodes``, it has nodes only on the axes, and is then exact only to degree 3 and for sums
    of polynomials of one axis.
    """
    level = degree // 2  # level + 1 nodes on an axis are exact to the degree 2·level + 1
    product_size = (level + 1) ** dim
    sparse_size = math.comb(2 * dim + level, level)  # a bound on the number of Smolyak's nodes
    if product_size <= min(sparse_size, most_nodes):
        return gauss_hermite(dim, level + 1)
    if sparse_size <= most_nodes:
        return _smolyak(dim, level)
    # E f ≈ f(0) + Σⱼ (E f(Wⱼeⱼ) - f(0))
    at_origin = _ProductTerm(factor=1 - dim, extra_nodes={})
    along_axes = [_ProductTerm(factor=1, extra_nodes={axis: level}) for axis in range(dim)]
    return _sum_of_products(dim, [at_origin, *along_axes])


def _smolyak(dim: int, level: int) -> Quadrature:
    """Return Smolyak's sparse grid, which is exact to the total degree 2·level + 1.

    It is the sum over q of (-1)^q·C(dim - 1, q) times all the Gauss-Hermite product rules that
    have level - q extra nodes in total. An axis's extra nodes are those beyond its first.
    """
    terms = []
    for q in range(min(level, dim - 1) + 1):
        factor = (-1) ** q * math.comb(dim - 1, q)
        # Each choice names an axis once for every extra node that the axis gets.
        for axes in combinations_with_replacement(range(dim), level - q):
            terms.append(_ProductTerm(factor, extra_nodes=Counter(axes)))
    return _sum_of_products(dim, terms)


def _sum_of_products(dim: int, terms: list[_ProductTerm]) -> Quadrature:
    """Return one rule that is the sum of the Gauss-Hermite product rules ``terms``.

    Each term's weights are multiplied by its factor. A node that several terms share appears once,
    with the sum of their weights.
    """
    weight_of_node: dict[tuple[float, ...], float] = {}
    for term in terms:
        # These are the axes with more than one node. If there is none, axis 0 gives the origin.
        axes = list(term.extra_nodes) or [0]
        rules = [gauss_hermite(1, 1 + term.extra_nodes.get(axis, 0)) for axis in axes]
        weights_by_axis = lattice([rule.weights for rule in rules])
        weights = term.factor * weights_by_axis.prod(axis=-1).ravel()
        nodes_on_axes = lattice([rule.nodes.ravel() for rule in rules])
        nodes = np.zeros((len(weights), dim))  # along any other axis, the only node is 0
        nodes[:, axes] = nodes_on_axes.reshape(len(weights), -1)
        for node, weight in zip(map(tuple, nodes.tolist()), weights, strict=True):
            weight_of_node[node] = weight_of_node.get(node, 0.0) + weight
    return Quadrature(np.array(list(weight_of_node)), np.array(list(weight_of_node.values())))


def mean_around(
    function: Callable[[Array], Array],
    x: Array,
    sigma: NoiseMatrix,
    rule: Callable[[int], Quadrature] = for_smooth_functions,
) -> Array:
    """Return E function(x + ΣW) over a standard normal W, by the quadrature ``rule(dim)``.

    ``x`` is ``(..., n)``, and ``sigma`` is one matrix or one for each point. The function gets one
    node at a time, so that the memory does not grow with their number.
    """
    if not isinstance(sigma, Diagonal) and sigma.ndim == 2 and sigma.any():
        # All points share this Σ. A column of zeros is a noise that moves nothing, so we drop it
        # and get a smaller rule. A Σ of all zeros stays whole, since a rule needs an axis.
        sigma = sigma[:, sigma.any(axis=0)]
    nodes, weights = rule(sigma.shape[-1])
    mean: Array = np.zeros(())
    for w, weight in zip(nodes, weights, strict=True):
        mean = mean + weight * function(x + matvec(sigma, w))
    return mean
