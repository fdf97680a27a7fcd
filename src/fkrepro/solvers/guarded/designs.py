"""Fixed points in [-1, 1]ⁿ with a penalised regression on them, factorised once for all steps."""

import math
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.special import ndtri

from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, lattice, spread_points
from fkrepro.plugins.bases.additive import Additive
from fkrepro.solvers.guarded.structure import Axes
from fkrepro.solvers.guarded.trusted_fit import RIDGE

DEVIATIONS = 3.6
"""From the centre of normally spread points to the edge of their box."""

# The weight of the penalty on ripples: enough to fix the splines that have few samples.
_SMOOTHING = 1e-3
# A table with a smaller share of non-zero entries is faster in sparse form.
_SPARSE = 0.2
# Up to this many states, a low-discrepancy sequence fills a box more evenly than a hypercube.
_SEQUENCE_STATES = 3
# The fewest lines over which roughness is averaged.
_LINES = 1000

# Splines along the axes and on pairs of them: the most in all, and the most on one axis.
_SINGLES, _PAIRED = 1200, 600
_PER_AXIS, _PER_AXIS_OF_PLANE, _AT_A_JUMP = 40, 64, 100
# A basis that cannot match the value leaves residuals, which act as noise. So it gets a sixth of
# the splines, at most this many on an axis, and far more samples.
_PER_AXIS_IF_UNMATCHED, _COARSER = 8, 6
# Samples for each function, and the count at which a pass is still quick.
_FEWEST_EACH, _ENOUGH_EACH, _QUICK = 3, 12, 3000
_EACH_IF_UNMATCHED, _FEWEST_IF_UNMATCHED = 40, 4000
# The terminal cost's gradient takes 2n evaluations, so only this many states can afford it.
_TERMINAL_COST_STATES = 16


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


def even_design(axes: Axes, rng: np.random.Generator, *, jumps: bool = False) -> Design | Lattice:
    """Fine splines on points that fill the box: for a value that the basis can match closely."""
    n = len(axes.matrix)
    if n == 2:
        count = _PER_AXIS_OF_PLANE
        points = np.linspace(-1, 1, count * 4 // 3)[None]
        line = Design(Space(Additive(count, splines=True), 1), points, 2 / count, rng)
        return Lattice(Space(Additive(count, True, "all", count), 2), line)
    count = _AT_A_JUMP if jumps else min(_PER_AXIS, max(4, _SINGLES // n))
    pairs = axes.pairs if axes.is_sparse else []
    space = Space(Additive(count, True, pairs, _pair_degree(pairs, count)), n)
    samples = max(_FEWEST_EACH * space.size, min(_ENOUGH_EACH * space.size, _QUICK))
    return Design(space, _even_points(samples, n, rng), 2 / count, rng)


def normal_design(problem: Problem, axes: Axes, rng: np.random.Generator) -> Design:
    """Points spread as paths are, so that a basis which cannot match the value errs elsewhere."""
    n = problem.state_dim
    count = min(_PER_AXIS_IF_UNMATCHED, max(2, _SINGLES // (_COARSER * n)))
    pairs = axes.pairs if len(axes.pairs) <= _PAIRED else []
    degree = _pair_degree(pairs, 2 if axes.is_sparse else 1)
    space = Space(
        Additive(count, True, pairs, degree, n <= _TERMINAL_COST_STATES), n, None, problem
    )
    samples = max(_FEWEST_IF_UNMATCHED, _EACH_IF_UNMATCHED * space.size)
    z = ndtri((_even_points(samples, n, rng) + 1) / 2) / DEVIATIONS
    return Design(space, z.clip(-1, 1), 1 / 2, rng)


def _pair_degree(pairs: list[tuple[int, int]], most: int) -> int:
    return max(1, min(most, math.isqrt(_PAIRED // max(len(pairs), 1))))


def _even_points(count: int, dim: int, rng: np.random.Generator) -> Array:
    """``(dim, count)``. In many dimensions, a Latin hypercube with its antithetic points."""
    if dim <= _SEQUENCE_STATES:
        return np.ascontiguousarray(spread_points(count, dim).T)
    half = rng.permuted(np.tile(np.linspace(-1, 1, count // 2), (dim, 1)), axis=1)
    return np.hstack([half, -half])


def _roughness(space: Space, cell: float, rng: np.random.Generator) -> Array:
    """The mean square of third differences along short random lines. It spares quadratics."""
    shape = (max(_LINES, space.size), space.dim)
    step = cell * rng.uniform(-1, 1, shape)
    start = rng.uniform(-1, 1, shape) * (1 - 1.5 * np.abs(step))
    terms = zip((-1, 3, -3, 1), (-1.5, -0.5, 0.5, 1.5), strict=True)
    third = np.sum([weight * space.tabulate(start + at * step) for weight, at in terms], axis=0)
    square: Array = third @ third.T / shape[0]
    return square
