"""Means under a standard normal distribution."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fkrepro.numerics.arrays import Array, frozen, lattice


@cache
def gauss_hermite(dim: int, order: int) -> tuple[Array, Array]:
    """Nodes ``(order**dim, dim)`` and weights, exact to degree 2·order - 1 along each axis."""
    nodes, weights = hermegauss(order)
    products = lattice([weights / np.sum(weights)] * dim).prod(axis=-1)
    return frozen(lattice([nodes] * dim).reshape(-1, dim)), frozen(products.ravel())
