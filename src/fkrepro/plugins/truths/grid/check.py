"""Estimates the error of a solution on a grid, by testing Bellman's equation on its optimal paths.

A value that misses that equation by the residual rᵢ errs at step i by about rᵢ, plus the mean of
the later residuals along the paths. We measure the residuals with controls and a quadrature that
the solver did not use, and keep their three causes apart, since each has its own remedy.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.probing.scales import cost_size
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.limits import ROUND_OFF, TINY
from fkrepro.numerics.quadrature import evenly_spaced
from fkrepro.plugins.truths.grid.bellman import GridSolution, q_function
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.plugins.truths.grid.rollouts import OptimalPaths

Nodes = NDArray[np.intp]
"""The numbers of some of a grid's nodes."""

# The residual is measured at about this many states in all, and at no fewer than three a step.
_CHECKED_STATES = 256
_FEWEST_STATES = 3
# The check tries this many controls, and twice as many more as the solver has scanned.
_CHECKED_CONTROLS = 128
# In 1-D the check's quadrature spans this many deviations, with a node in each cell of the grid.
_SPANNED_DEVIATIONS = 12
# Noise that spans only a few cells still gets this many nodes.
_FEWEST_NODES = 100
# In 2-D it has this many nodes, which is a Fibonacci number.
_LATTICE_NODES = 1597
# Differences of this order all but vanish wherever the cubics are accurate.
_DIFFERENCE_ORDER = 8
# In 1-D few paths land in the very cell of a jump, so we average over this share of the grid.
_WINDOW_SHARE = 0.01
# Paths with little noise have little spread, so the scale is at least this share of their cost.
_LEAST_RELATIVE_SCALE = 0.05


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The mean absolute error of V₀…V_N on the optimal paths, by its cause, each as ``(N + 1,)``.

    Attributes:
        search: The error from missing the best control.
        quadrature: The error from the mean over the noise.
        interpolation: The error from knowing the value only at the nodes.
        search_elsewhere: The error from missing the best control, over the whole grid. A policy
            avoids the states where its search has failed, so its paths need not show them.
        scale: The size against which an error is judged. It is usually the mean absolute deviation
            of the value, over all paths and steps.
    """

    search: Array
    quadrature: Array
    interpolation: Array
    search_elsewhere: Array
    scale: float

    @property
    def total(self) -> Array:
        """The error on the optimal paths from all causes."""
        return self.search + self.quadrature + self.interpolation


def estimate_error(solution: GridSolution, paths: OptimalPaths) -> ErrorEstimate:
    """Test Bellman's equation at every step, at the nodes nearest to some of the optimal ``paths``.

    The paths must reach the horizon.
    """
    grid = solution.grid
    visited = np.array([grid.nearest_nodes(states) for states in paths.states])  # (N + 1, paths)
    values_on_paths = np.take_along_axis(solution.values, visited, axis=1)
    on_paths, elsewhere = _checked_nodes(grid, visited[:-1])
    with np.errstate(all="ignore"):
        gains = _gains_of_other_controls(solution, np.hstack([on_paths, elsewhere]))
        gains_on_paths, gains_elsewhere = np.hsplit(gains, 2)
        quadrature_residuals = _quadrature_residuals(solution, on_paths)
        return ErrorEstimate(
            search=_accumulated(gains_on_paths, may_cancel=False),
            quadrature=_accumulated(quadrature_residuals, may_cancel=grid.dim > 1),
            interpolation=_interpolation_error(solution, paths, visited),
            search_elsewhere=_accumulated(gains_elsewhere, may_cancel=False),
            scale=_scale(solution.problem, values_on_paths, paths.costs),
        )


def _scale(problem: Problem, values: Array, costs: Array) -> float:
    """Return the size against which errors are judged, from the ``values`` and ``costs`` of paths.

    A constant in the cost changes no error, so it must not change the scale, beyond round-off.
    """
    spread = np.abs(values - values.mean()).mean()
    size_of_cost = cost_size(problem)(costs.mean())
    round_off = ROUND_OFF * np.abs(values).mean()
    return float(max(spread, _LEAST_RELATIVE_SCALE * float(size_of_cost), round_off, TINY))


def _checked_nodes(grid: Grid, visited: Nodes) -> tuple[Nodes, Nodes]:
    """Return some of the ``visited (N, paths)`` nodes, and as many from all over the ``grid``.

    Both are ``(N, count)``. They are quantiles, and each step has different ones.
    """
    steps, path_count = visited.shape
    count = max(_FEWEST_STATES, _CHECKED_STATES // steps)
    shares = (spread_points(steps * count, 1).reshape(steps, count) + 1) / 2  # from 0 to 1
    ranks = (shares * path_count).astype(np.intp)
    on_paths = np.take_along_axis(np.sort(visited), ranks, axis=1)
    elsewhere = (shares * len(grid.nodes)).astype(np.intp)
    return on_paths, elsewhere


def _accumulated(residuals: Array, *, may_cancel: bool) -> Array:
    """Return the error of V₀…V_N, from samples of each step's residual, as ``(N, samples)``.

    A step has its own mean absolute residual, and inherits those of the later steps. Their sum is
    a bound. In 2-D it is far too high, since a kink crosses the cells at ever new places, and the
    residuals differ in sign. If they ``may_cancel``, the inherited ones keep their signs.
    """
    sizes = np.abs(residuals).mean(axis=1)
    handed_on = residuals.mean(axis=1) if may_cancel else sizes
    inherited = np.cumsum(handed_on[::-1])[::-1] - handed_on
    return np.append(sizes + np.abs(inherited), 0.0)  # V_N is g itself


def _gains_of_other_controls(solution: GridSolution, nodes: Nodes) -> Array:
    """Return how far controls that the solver never tried beat Vᵢ at the ``nodes (N, count)``.

    The gain is 0 where none of them does.
    """
    scanned = solution.search.scanned_controls
    controls = solution.search.spread_controls(_CHECKED_CONTROLS + 2 * scanned, skip=scanned)
    at_each_node = np.repeat(controls[:, None], nodes.shape[1], axis=1)  # (controls, count, m)
    gains = np.empty(nodes.shape)
    for i, step_nodes in enumerate(nodes):
        q = q_function(solution.problem, i, solution.continuations[i])
        q_by_control = q(solution.grid.nodes[step_nodes], at_each_node)
        gain_by_control = solution.values[i, step_nodes] - q_by_control
        gains[i] = np.fmax.reduce(gain_by_control, initial=0)  # `fmax` passes over NaN
    return gains


def _quadrature_residuals(solution: GridSolution, nodes: Nodes) -> Array:
    """Return Vᵢ - Qᵢ at the ``nodes (N, count)`` and their controls, by a far finer quadrature.

    It is 0 at a step whose mean is a convolution, since that uses every node already.
    """
    problem = solution.problem
    grid = solution.grid
    residuals = np.zeros(nodes.shape)
    for i, step_nodes in enumerate(nodes):
        if solution.continuations[i].is_smoothed:
            continue
        x = grid.nodes[step_nodes]
        u = solution.controls[i, step_nodes]
        sigma = problem.noise_matrix(i, x, u)
        w, weights = evenly_spaced(grid.dim, _quadrature_size(grid, sigma))
        x_mean = x + problem.displacement(i, x, u)
        x_next = x_mean[:, None] + w @ sigma.swapaxes(-1, -2)  # (count, nodes of the rule, n)
        q = problem.step_cost(i, x, u) + Cubic(grid, solution.values[i + 1])(x_next) @ weights
        residuals[i] = solution.values[i, step_nodes] - q
    return residuals


def _quadrature_size(grid: Grid, sigma: Array) -> int:
    """Return the number of nodes with which the check takes a mean under these matrices Σ."""
    if grid.dim > 1:
        return _LATTICE_NODES
    deviation_in_cells = min(np.abs(sigma).max() / grid.spacing[0], grid.points)
    return max(_FEWEST_NODES, math.ceil(_SPANNED_DEVIATIONS * deviation_in_cells))


def _interpolation_error(solution: GridSolution, paths: OptimalPaths, visited: Nodes) -> Array:
    """Return the error of V₀…V_N that the spacing of the nodes causes.

    ``visited`` holds the node nearest to each path, as ``(N + 1, paths)``. What the grid cannot
    resolve shows as a wave that changes its sign from node to node. Its amplitude on the paths
    serves as the residual. Along a straight jump the wave keeps its phase, and the errors add up.
    """
    grid = solution.grid
    later_nodes = visited[1:]  # step i interpolates V_{i+1}
    waves = np.empty(later_nodes.shape)
    for i, nodes in enumerate(later_nodes):
        wave = _shortest_wave(grid, solution.values[i + 1])
        if grid.dim == 1:
            window = math.ceil(_WINDOW_SHARE * grid.points)
            wave = np.convolve(np.abs(wave), np.full(window, 1 / window), "same")
        waves[i] = wave[nodes]
    # A path that has stopped, as beyond a barrier, takes no mean and so gains no error.
    has_stopped = (paths.states[1:] == paths.states[:-1]).all(axis=-1)
    waves[has_stopped] = 0
    if grid.dim == 1:
        return _accumulated(waves, may_cancel=False)
    # A wave can change its sign along either axis or along both. We undo each pattern in turn, and
    # the right one leaves residuals that add up.
    row, column = np.divmod(later_nodes, grid.points)
    by_direction = [
        _accumulated(waves * (-1) ** phase, may_cancel=True)
        for phase in (row, column, row + column)
    ]
    largest: Array = np.max(by_direction, axis=0)
    return largest


def _shortest_wave(grid: Grid, values: Array) -> Array:
    """Return the part of the ``values`` that changes its sign from node to node, as ``(nodes,)``.

    It is the sum of Δ⁸V/2⁸ along the axes, and 0 near the edges. Around a jump of the height J its
    sizes add up to J/2. That is the most by which a mean can err, since the jump may lie half a
    cell from where the cubic puts it.
    """
    table = values.reshape((grid.points,) * grid.dim)
    differences = np.zeros_like(table)
    margin = _DIFFERENCE_ORDER // 2
    for axis in range(grid.dim):
        inner_nodes = differences.swapaxes(0, axis)[margin:-margin]  # a view
        inner_nodes += np.diff(table.swapaxes(0, axis), n=_DIFFERENCE_ORDER, axis=0)
    wave: Array = differences.ravel() / 2**_DIFFERENCE_ORDER
    return wave
