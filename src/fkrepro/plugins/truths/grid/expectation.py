"""The mean over the noise in Bellman's equation, E V_{i+1}(x + F + ΣW), by one of three methods.

A constant Σ needs one convolution of the values at the nodes. Any other takes a quadrature at each
state and control, whose few nodes suit only a smooth value. For a value with jumps, in one
dimension, a `HeatTable` holds the mean for every size of the noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.quadrature import Quadrature, evenly_spaced, gauss_hermite, mean_around
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.plugins.truths.grid.scheme import Scheme

Expectation = Callable[[Array, Array], Array]
"""``(x, u) -> E V_{i+1}(x + F + ΣW)``, for x ``(count, n)`` and u ``(..., count, m)``."""

# Gauss-Hermite nodes along each axis, by dimension, when the noise depends on the state.
_HERMITE_NODES = {1: 21, 2: 3}
# Even nodes in 1-D, when the noise depends on the control. At a kink they are ten times as accurate
# as Gauss-Hermite's.
_EVEN_NODES = 61
# Even nodes in 2-D, for a value with jumps. This is the least Fibonacci number that keeps eight
# digits of a smooth value too.
LATTICE_NODES = 144

# A heat table holds noise with a deviation up to this share of the grid's width. More would carry
# the paths off the grid.
_WIDEST_NOISE = 1 / 4
# A heat table serves a point that is this many deviations from its ends.
_DEVIATIONS = 4
# Each row of a heat table moves values by this share of the deviation so far. That adds 7% to the
# variance, and the mean at a jump then errs by about 1e-4 of its height.
_RELATIVE_SHIFT = 0.45
# Beyond a heat table the value is nearly a parabola, so this many Gauss-Hermite nodes will do.
_OUTER_NODES = 3


@dataclass(frozen=True, eq=False)
class Continuation:
    """V_{i+1} at the nodes, as prepared for the minimisation of step i.

    Attributes:
        grid: The nodes.
        table: At each node y, E V_{i+1}(y + ΣW) if ``is_smoothed``, and otherwise V_{i+1}(y).
        is_smoothed: Whether Σ is constant, so that the mean over the noise is already taken.
        resolves_jumps: Whether a mean that is still to be taken must hold where the value jumps.
    """

    grid: Grid
    table: Array
    is_smoothed: bool
    resolves_jumps: bool

    def expectation(self, problem: Problem, i: int) -> Expectation:
        """Return the function E V_{i+1}(x + F + ΣW) of the state and the control at step i."""
        if self.is_smoothed:
            smoothed = Cubic(self.grid, self.table)
            return lambda x, u: smoothed(x + problem.displacement(i, x, u))
        mean = self._mean_over_noise(problem, i)
        return lambda x, u: mean(x + problem.displacement(i, x, u), problem.noise_matrix(i, x, u))

    def _mean_over_noise(self, problem: Problem, i: int) -> Callable[[Array, Array], Array]:
        """Return the function ``(y, Σ) -> E V_{i+1}(y + ΣW)``, by a heat table or a quadrature."""
        if self.resolves_jumps and self.grid.dim == 1:
            largest_deviation = np.inf
            if not has_controlled_noise(problem):
                largest_deviation = np.abs(problem.noise_matrix(i, self.grid.nodes)).max()
            return HeatTable(self.grid, self.table, largest_deviation).mean
        interpolant = Cubic(self.grid, self.table)
        rule = self._quadrature(problem)
        return lambda y, sigma: mean_around(interpolant, y, sigma, lambda _: rule)

    def _quadrature(self, problem: Problem) -> Quadrature:
        """Return the rule for the mean over one step's noise W.

        A control that sets the noise would seek out the errors that a few Gauss-Hermite nodes make
        at a kink. So in 1-D such a problem gets many evenly spaced nodes.
        """
        n = problem.state_dim
        if self.resolves_jumps:
            return evenly_spaced(n, LATTICE_NODES)
        if has_controlled_noise(problem) and n == 1:
            return evenly_spaced(n, _EVEN_NODES)
        return gauss_hermite(n, _HERMITE_NODES[n])


def continuation_of(
    problem: Problem, grid: Grid, scheme: Scheme, i: int, next_values: Array
) -> Continuation:
    """Prepare V_{i+1}, given at the nodes, for the minimisation of step i.

    If Σ is the same for all states and controls, the mean over the noise is taken here, once. It
    then raises if that noise is wider than the grid.
    """
    unsmoothed = Continuation(
        grid, next_values, is_smoothed=False, resolves_jumps=scheme.resolves_jumps
    )
    if has_controlled_noise(problem):
        return unsmoothed
    # This is (nodes, n, n), or (1, n, n) if the problem gives one Σ for all states.
    sigmas = problem.noise_matrix(i, grid.nodes).reshape(-1, problem.state_dim, problem.state_dim)
    sigma = sigmas[0]
    depends_on_state = (sigmas != sigma).any()
    if depends_on_state:
        return unsmoothed
    noise_by_axis = np.abs(sigma).max(axis=1)  # (n,), since row j of Σ moves the state j
    if (noise_by_axis > grid.high - grid.low).any():
        raise FkreproError(
            f"The paths leave the grid: the noise of step {i} alone is wider than "
            f"{grid.as_argument}. Widen the domain."
        )
    if scheme.resolves_jumps and grid.dim == 1:
        # Unlike a heat table, a cubic overshoots beside a jump, and the control would steer there.
        return unsmoothed
    smoothed = Cubic(grid, next_values).smoothed(sigma)
    return Continuation(grid, smoothed, is_smoothed=True, resolves_jumps=scheme.resolves_jumps)


class HeatTable:
    """The mean h(y, v) = E V(y + √v·W) of a function of one state, for all y and variances v.

    That mean solves the heat equation ∂h/∂v = ½ ∂²h/∂y², from h(y, 0) = V(y). We tabulate it by the
    explicit scheme of a trinomial tree, whose shift d grows with the variance:

        h(y, v + d²/3) = (h(y - d, v) + 4h(y, v) + h(y + d, v)) / 6.

    Every node of the grid enters the mean, so a jump is placed to within half a cell. All weights
    are positive, so nothing overshoots. Within the class, y and √v are measured in cells.
    """

    def __init__(self, grid: Grid, values: Array, largest_deviation: float) -> None:
        """Tabulate the means of the ``values`` at the nodes, up to the ``largest_deviation`` √v."""
        self._grid = grid
        self._interpolant = Cubic(grid, values)
        (spacing,) = grid.spacing
        deviation = np.fmin(largest_deviation / spacing, _WIDEST_NOISE * grid.points)
        # The noise reaches past the edges, so the table has this many more nodes at each end.
        self._margin = math.ceil(_DEVIATIONS * deviation) + 1
        positions = np.arange(-self._margin, grid.points + self._margin)

        shifts, self._variances = _shifts_and_variances(deviation**2)
        self._table = np.empty((len(self._variances), len(positions)))
        self._table[0] = self._interpolant(grid.low + spacing * positions[:, None])
        for row, d in enumerate(shifts):
            h = self._table[row]
            self._table[row + 1] = h  # the d nodes at each end have no neighbour, and stay
            self._table[row + 1, d:-d] = (h[: -2 * d] + 4 * h[d:-d] + h[2 * d :]) / 6

    def mean(self, y: Array, sigma: Array) -> Array:
        """Return E V(y + ΣW) for ``y (..., 1)``, and one Σ ``(1, 1)`` or one for each point."""
        sigma = np.broadcast_to(sigma, (*y.shape, 1)).reshape(-1, 1, 1)
        (in_cells,) = self._grid.in_cells(y)
        position = in_cells + self._margin
        deviation = np.abs(sigma.ravel()) / self._grid.spacing
        last_column = self._table.shape[1] - 1
        to_nearer_end = np.minimum(position, last_column - position)
        is_far_from_ends = _DEVIATIONS * deviation < to_nearer_end
        is_covered = is_far_from_ends & (deviation**2 < self._variances[-1])

        means = np.empty(len(position))
        means[is_covered] = self._look_up(position[is_covered], deviation[is_covered] ** 2)
        if not is_covered.all():
            means[~is_covered] = mean_around(
                self._interpolant,
                y.reshape(-1, 1)[~is_covered],
                sigma[~is_covered],
                lambda dim: gauss_hermite(dim, _OUTER_NODES),
            )
        return means.reshape(y.shape[:-1])

    def _look_up(self, position: Array, variance: Array) -> Array:
        """Interpolate the table linearly, at these fractional columns and these variances."""
        column = position.astype(np.intp)
        t = position - column
        # To interpolate between two nodes is to add noise with the variance t(1 - t). With that
        # much less from the table, the mean of a parabola is exact.
        variance = np.maximum(variance - t * (1 - t), 0)
        fractional_row = np.interp(variance, self._variances, np.arange(len(self._variances)))
        row = fractional_row.astype(np.intp).clip(max=len(self._variances) - 2)

        def along(row: NDArray[np.intp]) -> Array:
            """Return the table at the ``position``, in this row for each point."""
            entry = row * self._table.shape[1] + column  # in the flattened table
            values: Array = (1 - t) * self._table.take(entry) + t * self._table.take(entry + 1)
            return values

        lower = along(row)
        means: Array = lower + (fractional_row - row) * (along(row + 1) - lower)
        return means


def _shifts_and_variances(largest_variance: float) -> tuple[list[int], Array]:
    """Return the shift d from each row of a `HeatTable` to the next, and each row's variance v.

    Both are in cells. The first row has no variance, and the last exceeds ``largest_variance``.
    """
    shifts = []
    variances = [0.0]
    while variances[-1] <= largest_variance:
        shift = max(1, int(_RELATIVE_SHIFT * variances[-1] ** 0.5))
        shifts.append(shift)
        variances.append(variances[-1] + shift**2 / 3)
    return shifts, np.array(variances)
