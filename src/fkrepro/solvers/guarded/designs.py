"""Spline bases with fixed sample points in [-1, 1]ⁿ, on which value iteration regresses.

We call a basis with its points a *design*. It is mapped into the box of each time step, so one
factorisation serves all steps. A *fine* design has many splines, for a value function that they can
represent closely. A *coarse* one has few, for any other. A *cell* is the spacing of the splines.
"""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.special import ndtri

from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, lattice, spread_points
from fkrepro.plugins.bases.additive import Additive
from fkrepro.solvers.guarded.axes import Axes
from fkrepro.solvers.guarded.trusted_fit import RIDGE

NORMAL_DEVIATIONS = 3.6
"""The edge of the box lies this many deviations from the centre of normally spread points."""

# The weight of the roughness penalty: enough to fix the splines that have few samples.
_ROUGHNESS_WEIGHT = 1e-3
# Roughness is averaged over at least this many random lines.
_MIN_ROUGHNESS_LINES = 1000
# A table with a smaller share of non-zero entries is faster in sparse form.
_SPARSE_SHARE = 0.2
# Up to this many states, a low-discrepancy sequence fills a box more evenly than a hypercube.
_MAX_STATES_FOR_SEQUENCE = 3

# All axes together get about this many splines, which keeps a pass within seconds.
_SPLINES_ON_AXES = 1200
# All pairs of axes together get about this many products of splines.
_SPLINES_ON_PAIRS = 600

# A fine design has at most this many splines on one axis.
_FINE_PER_AXIS = 40
# It has at least this many, however many axes share the budget.
_MIN_FINE_PER_AXIS = 4
# Two states can afford more, since their regression separates into rows and columns.
_FINE_PER_AXIS_OF_PLANE = 64
# A single state gets this many where a cost jumps, so that few cells are spoilt by the jump.
_FINE_AT_A_JUMP = 100
# A fine design needs at least this many samples for each function.
_MIN_SAMPLES_PER_FUNCTION = 3
# It gains nothing from more than this many.
_MAX_SAMPLES_PER_FUNCTION = 12
# Between those limits it takes this many samples, with which a pass is still quick.
_QUICK_SAMPLES = 3000

# A basis that cannot match the value leaves residuals, which act as noise. So a coarse design has
# fewer splines by this factor.
_COARSENING = 6
# It has at most this many on one axis.
_COARSE_PER_AXIS = 8
# It has at least this many, however many axes share the budget.
_MIN_COARSE_PER_AXIS = 2
# Its roughness is measured over this length, a quarter of the box [-1, 1].
_COARSE_CELL = 1 / 2
# It needs far more samples for each function, to average the residuals out.
_COARSE_SAMPLES_PER_FUNCTION = 40
# A small basis still gets this many samples in all.
_MIN_COARSE_SAMPLES = 4000
# The terminal cost's gradient takes 2n evaluations, so only this many states can afford it.
_MAX_STATES_FOR_TERMINAL_COST = 16


class Design:
    """Least squares at fixed points, with a light penalty on ripples as short as a ``cell``.

    Attributes:
        space: The basis.
        z: The points, as ``(n, count)``.
    """

    def __init__(self, space: Space, z: Array, cell: float, rng: np.random.Generator) -> None:
        """Factorise the normal equations of ``space`` at the points ``z (n, count)``.

        They include a light penalty on ripples as short as ``cell``.
        """
        self.space = space
        self.z = z
        table = space.tabulate(z.T)  # (function, point)
        # The Gram matrix sums over the points, so the penalty is scaled by their number too.
        penalty = _ROUGHNESS_WEIGHT * z.shape[1] * _roughness_matrix(space, cell, rng)
        gram = table @ table.T + penalty
        self._factor = cho_factor(gram + RIDGE * np.diag(gram.diagonal()), check_finite=False)
        is_sparse = np.mean(table != 0) < _SPARSE_SHARE
        self._table: Array | csr_array = csr_array(table) if is_sparse else table

    def regress(self, targets: Array) -> Array:
        """Return the coefficients that fit ``targets``, which have one row for each point."""
        return cho_solve(self._factor, self._table @ targets, check_finite=False)

    def residuals(self, targets: Array) -> Array:
        """Return the part of ``targets`` that their fit misses."""
        residuals: Array = targets - self.regress(targets) @ self._table
        return residuals


class TensorDesign:
    """Least squares on a square grid, for the tensor product of a one-dimensional design.

    Regressing the rows and then the columns is far cheaper than one regression on all products.
    """

    def __init__(self, space: Space, line: Design) -> None:
        """Lay out the square grid that has the points of ``line`` along each of its two axes."""
        self.space = space
        self._line = line
        points = line.z.ravel()
        self.z = np.ascontiguousarray(lattice([points, points]).reshape(-1, 2).T)

    def regress(self, targets: Array) -> Array:
        """Return the coefficients that fit ``targets``, in the order of the `Additive` basis."""
        grid = targets.reshape(self._line.z.size, -1)
        # Each regression turns the points along the first axis of its argument into functions.
        along_first_axis = self._line.regress(grid)
        products = self._line.regress(along_first_axis.T).T  # (first axis's function, second's)
        # The function at index 0 of each axis is the constant.
        constant_and_first_axis = products[:, 0]
        second_axis = products[0, 1:]
        return np.concatenate([constant_and_first_axis, second_axis, products[1:, 1:].ravel()])


AnyDesign = Design | TensorDesign


def fine_design(axes: Axes, rng: np.random.Generator, *, has_jump: bool = False) -> AnyDesign:
    """Return a design with many splines, on points that fill the box [-1, 1]ⁿ evenly.

    It suits a value function that splines can represent closely. If a cost jumps (``has_jump``),
    each axis gets more splines, so that the ripples from the jump cover less of it. Two states
    always get the same tensor-product design.
    """
    n = len(axes.matrix)
    if n == 2:
        return _plane_design(rng)
    affordable = max(_MIN_FINE_PER_AXIS, _SPLINES_ON_AXES // n)
    per_axis = _FINE_AT_A_JUMP if has_jump else min(_FINE_PER_AXIS, affordable)
    pairs = axes.coupled_pairs if axes.is_sparse else []
    pair_degree = _pair_degree(len(pairs), at_most=per_axis)
    space = Space(Additive(per_axis, splines=True, pairs=pairs, pair_degree=pair_degree), n)
    samples = min(_MAX_SAMPLES_PER_FUNCTION * space.size, _QUICK_SAMPLES)
    samples = max(_MIN_SAMPLES_PER_FUNCTION * space.size, samples)
    cell = 2 / per_axis  # the splines divide [-1, 1]
    return Design(space, _even_points(samples, n, rng), cell, rng)


def _plane_design(rng: np.random.Generator) -> TensorDesign:
    """Return tensor-product splines for two states, with four points for every three splines."""
    per_axis = _FINE_PER_AXIS_OF_PLANE
    points = np.linspace(-1, 1, per_axis * 4 // 3)[None]
    cell = 2 / per_axis  # the splines divide [-1, 1]
    line = Design(Space(Additive(per_axis, splines=True), dim=1), points, cell, rng)
    basis = Additive(per_axis, splines=True, pairs="all", pair_degree=per_axis)
    return TensorDesign(Space(basis, dim=2), line)


def coarse_design(problem: Problem, axes: Axes, rng: np.random.Generator) -> Design:
    """Return a design with few splines, on points that are normally distributed in [-1, 1]ⁿ.

    It suits a value function that splines cannot represent closely. The points are dense where the
    paths are, so the fit makes its errors elsewhere.
    """
    n = problem.state_dim
    affordable = max(_MIN_COARSE_PER_AXIS, _SPLINES_ON_AXES // (_COARSENING * n))
    per_axis = min(_COARSE_PER_AXIS, affordable)
    pairs = axes.coupled_pairs if len(axes.coupled_pairs) <= _SPLINES_ON_PAIRS else []
    most_per_pair_axis = 2 if axes.is_sparse else 1  # many pairs get only one product each
    basis = Additive(
        per_axis,
        splines=True,
        pairs=pairs,
        pair_degree=_pair_degree(len(pairs), at_most=most_per_pair_axis),
        terminal_cost=n <= _MAX_STATES_FOR_TERMINAL_COST,
    )
    space = Space(basis, n, problem=problem)
    samples = max(_MIN_COARSE_SAMPLES, _COARSE_SAMPLES_PER_FUNCTION * space.size)
    # The normal quantile function turns even points of [0, 1] into normal ones. The edge of the box
    # [-1, 1] then lies at `NORMAL_DEVIATIONS` standard deviations.
    quantiles = (_even_points(samples, n, rng) + 1) / 2
    z = ndtri(quantiles) / NORMAL_DEVIATIONS
    return Design(space, z.clip(-1, 1), _COARSE_CELL, rng)


def _pair_degree(pair_count: int, at_most: int) -> int:
    """Return the number d of splines on each axis of a pair of axes, which has d² products.

    It is ``at_most``, or less if the products of all ``pair_count`` pairs would be too many.
    """
    affordable = math.isqrt(_SPLINES_ON_PAIRS // max(pair_count, 1))
    return max(1, min(at_most, affordable))


def _even_points(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Return about ``count`` points that fill the box [-1, 1]ⁿ evenly, as ``(dim, count)``.

    In many dimensions they are a Latin hypercube and its mirror image.
    """
    if dim <= _MAX_STATES_FOR_SEQUENCE:
        return np.ascontiguousarray(spread_points(count, dim).T)
    hypercube = rng.permuted(np.tile(np.linspace(-1, 1, count // 2), (dim, 1)), axis=1)
    return np.hstack([hypercube, -hypercube])


def _roughness_matrix(space: Space, cell: float, rng: np.random.Generator) -> Array:
    """Return R, for which cᵀRc is the mean squared third difference of the fit cᵀφ.

    The differences are taken along random lines, with steps up to ``cell`` along each axis. As in
    the P-splines of Eilers and Marx, a penalty on third differences spares every quadratic.
    """
    line_count = max(_MIN_ROUGHNESS_LINES, space.size)
    step = cell * rng.uniform(-1, 1, (line_count, space.dim))
    # The four points reach 1.5 steps to each side of the middle, and must stay in [-1, 1]ⁿ.
    middle = rng.uniform(-1, 1, (line_count, space.dim)) * (1 - 1.5 * np.abs(step))
    weight_at_offset = {-1.5: -1, -0.5: 3, 0.5: -3, 1.5: 1}
    terms = [
        weight * space.tabulate(middle + offset * step)
        for offset, weight in weight_at_offset.items()
    ]
    differences = np.sum(terms, axis=0)
    roughness: Array = differences @ differences.T / line_count
    return roughness
