"""Fixed points in [-1, 1]ⁿ with a penalised regression on them, factorised once for all steps."""

from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.special import ndtri

from fkrepro.core.fitting.space import Space
from fkrepro.numerics.arrays import Array, lattice, spread_points

DEVIATIONS = 3.6
"""From the centre of normally spread points to the edge of their box."""

RIDGE = 1e-12
"""The share of its diagonal that we add to a Gram matrix, so that round-off leaves it definite."""

# The weight of the penalty on ripples: enough to fix the splines that have few samples.
_SMOOTHING = 1e-3
# A table with a smaller share of non-zero entries is faster in sparse form.
_SPARSE = 0.2
# Up to this many states, a low-discrepancy sequence fills a box more evenly than a hypercube.
_SEQUENCE_STATES = 3
# The fewest lines over which roughness is averaged.
_LINES = 1000


class Design:
    """Least squares at ``z (n, count)``, with a light penalty on ripples as short as a ``cell``."""

    def __init__(self, space: Space, z: Array, cell: float, rng: np.random.Generator) -> None:
        self.space, self.z = space, z
        table = space.tabulate(z.T)
        gram = table @ table.T + _SMOOTHING * len(z.T) * _roughness(space, cell, rng)
        self._factor = cho_factor(gram + RIDGE * np.diag(gram.diagonal()), check_finite=False)
        self._table: Any = csr_array(table) if np.mean(table != 0) < _SPARSE else table

    def regress(self, targets: Array) -> Array:
        return cho_solve(self._factor, self._table @ targets, check_finite=False)

    def residuals(self, targets: Array) -> Array:
        residuals: Array = targets - self.regress(targets) @ self._table
        return residuals


class Lattice:
    """The square of a design in one dimension. Regressing rows and then columns is far cheaper."""

    def __init__(self, space: Space, line: Design) -> None:
        self.space, self._line = space, line
        self.z = np.ascontiguousarray(lattice([line.z[0]] * 2).reshape(-1, 2).T)

    def regress(self, targets: Array) -> Array:
        grid = targets.reshape(len(self._line.z.T), -1)
        c = self._line.regress(self._line.regress(grid).T).T
        return np.concatenate([c[:, 0], c[0, 1:], c[1:, 1:].ravel()])


def even_points(count: int, dim: int, rng: np.random.Generator) -> Array:
    """``(dim, count)``. In many dimensions, a Latin hypercube with its antithetic points."""
    if dim <= _SEQUENCE_STATES:
        return np.ascontiguousarray(spread_points(count, dim).T)
    half = rng.permuted(np.tile(np.linspace(-1, 1, count // 2), (dim, 1)), axis=1)
    return np.hstack([half, -half])


def normal_points(even: Array) -> Array:
    """The same points, spread like a normal distribution."""
    return (ndtri((even + 1) / 2) / DEVIATIONS).clip(-1, 1)


def _roughness(space: Space, cell: float, rng: np.random.Generator) -> Array:
    """The mean square of third differences along short random lines. It spares quadratics."""
    shape = (max(_LINES, space.size), space.dim)
    step = cell * rng.uniform(-1, 1, shape)
    start = rng.uniform(-1, 1, shape) * (1 - 1.5 * np.abs(step))
    terms = zip((-1, 3, -3, 1), (-1.5, -0.5, 0.5, 1.5), strict=True)
    third = np.sum([weight * space.tabulate(start + at * step) for weight, at in terms], axis=0)
    square: Array = third @ third.T / shape[0]
    return square
