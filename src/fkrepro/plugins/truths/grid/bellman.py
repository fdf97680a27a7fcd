"""Vᵢ(x) = min over u of L(x, u) + E V_{i+1}(x + F(x, u) + ΣW), solved backward on a grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.probing.scales import control_reach
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import require_defined
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import HUGE, Array, matvec
from fkrepro.numerics.minimise import Indices, minimise
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.runtime.process import keep_freed_memory

# The error in the value is of second order in this one.
_CONTROL_TOLERANCE = 1e-4
# Gauss-Hermite nodes per axis, by dimension, when the noise depends on the state.
_NOISE_NODES = {1: 21, 2: 3}
# When it depends on the control, in 1-D. At a kink these are ten times as accurate.
_EVEN_NODES = np.linspace(-6, 6, 61)
# States are minimised in groups of this size, which keeps the arrays in the cache.
_GROUP = 8192
# Where the value is flat, noise is free and round-off would choose the control. So a control must
# gain this share of the typical value, or it stays at rest.
_TIE = 1e-7


@dataclass(frozen=True, eq=False)
class Continuation:
    """What one step's minimisation needs.

    ``table`` is E V_{i+1} if Σ is constant, and otherwise V_{i+1}. The minimiser
    measures controls in ``unit``, since its tolerance is absolute for controls below 1.
    """

    table: Array
    is_smoothed: bool
    unit: Array


@dataclass(frozen=True, eq=False, repr=False)
class GridSolution(BuiltInTruth):
    """The optimal value and policy at the nodes of a grid, and between them."""

    problem: Problem
    grid: Grid
    values: Array
    controls: Array
    continuations: tuple[Continuation, ...]

    def __repr__(self) -> str:
        return f"<GridSolution: {self.grid}>"

    @property
    def domain(self) -> tuple[Array, Array]:
        """The box outside which the value is only extrapolated."""
        return self.grid.low, self.grid.high

    def _value(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps)
        points = validation.states(x, self.problem.state_dim)
        if i == self.problem.steps:
            return self.problem.terminal_value(points)[()]
        return Cubic(self.grid, self.values[i])(points)[()]

    def policy(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps - 1)
        points = validation.states(x, self.problem.state_dim)
        if self.problem.state_dim == 1:
            controls = _interpolate(self.controls[i], self.grid.cells(points)[0])
        else:  # cells are coarse in 2-D, and interpolation would blur the switching curves
            flat = points.reshape(-1, self.problem.state_dim)
            controls, _ = _best(self.problem, self.grid, self.continuations[i], i, flat)
            controls[np.isnan(flat).any(axis=1)] = np.nan
        return controls.reshape(*points.shape[:-1], self.problem.control_dim)


def solve_on_grid(problem: Problem, grid: Grid) -> GridSolution:
    """The backward recursion. It takes no view on whether the grid suits the problem."""
    x = grid.nodes
    keep_freed_memory()
    with np.errstate(all="ignore"):
        g = problem.terminal_value(x)
        values = [calls.require_finite("terminal_cost", problem.steps, g, x)]
        controls, continuations, unit = [], [], _control_unit(problem)
        for i in reversed(range(problem.steps)):
            continuations.append(_continuation(problem, grid, i, values[-1], unit))
            control, value = _best(problem, grid, continuations[-1], i, x)
            if not np.abs(value).max() < HUGE:
                # The minimiser avoids NaN, so without this a NaN would pass for a blow-up.
                require_defined(problem, i, x, problem.resting_control)
                raise FkreproError(
                    f"The value blows up on the grid at step {i}: the controls cannot hold the "
                    f"state near x={x[np.abs(value).argmax()].tolist()}. Widen control_bounds, "
                    "shorten the horizon, or choose a domain that leaves such states out."
                )
            values.append(value)
            controls.append(control)
    tables = np.array(values[::-1]), np.array(controls[::-1])
    return GridSolution(problem, grid, *tables, tuple(continuations[::-1]))


def _control_unit(problem: Problem) -> Array:
    """The controls' reach as a power of two, which scales without round-off. At most 1."""
    unit: Array = 2 ** np.ceil(np.log2(control_reach(problem).clip(1 / HUGE, 1)))
    return unit


def _continuation(problem: Problem, grid: Grid, i: int, later: Array, unit: Array) -> Continuation:
    if problem.has_controlled_noise:
        return Continuation(later, is_smoothed=False, unit=unit)
    sigma = problem.noise_matrix(i, grid.nodes).reshape(-1, problem.state_dim, problem.state_dim)
    if (sigma != sigma[0]).any():
        return Continuation(later, is_smoothed=False, unit=unit)
    if (np.abs(sigma[0]).max(axis=1) > grid.high - grid.low).any():
        raise FkreproError(
            f"The paths leave the grid: the noise of step {i} alone is wider than "
            f"domain=({grid.low.tolist()}, {grid.high.tolist()}). Widen the domain."
        )
    return Continuation(Cubic(grid, later).smoothed(sigma[0]), is_smoothed=True, unit=unit)


def _best(
    problem: Problem, grid: Grid, continuation: Continuation, i: int, x: Array
) -> tuple[Array, Array]:
    """The optimal controls and values at the states ``x``, of the shape ``(count, n)``."""
    later = Cubic(grid, continuation.table)
    controls, values = np.empty((len(x), problem.control_dim)), np.empty(len(x))
    low, high = (bound / continuation.unit for bound in problem.control_bounds)
    for first in range(0, len(x), _GROUP):
        group = slice(first, first + _GROUP)
        q = _q_function(problem, later, continuation, i, x[group])
        controls[group], values[group] = minimise(q, low, high, len(x[group]), _CONTROL_TOLERANCE)
        if problem.has_controlled_noise:
            rest = np.tile(problem.resting_control / continuation.unit, (len(x[group]), 1))
            least_gain = _TIE * np.abs(continuation.table).mean()
            is_tie = q(rest, slice(None)) <= values[group] + least_gain
            controls[group][is_tie] = rest[is_tie]
    return controls * continuation.unit, values


def _q_function(
    problem: Problem, later: Cubic, continuation: Continuation, i: int, states: Array
) -> Callable[[Array, Indices], Array]:
    noise, weights = _noise_rule(problem)
    problem = Forgiving(problem)  # the search tries controls of any size

    def q(in_units: Array, which: Indices) -> Array:
        u = in_units * continuation.unit
        x = states if isinstance(which, slice) else states.T.take(which, axis=1).T
        cost, mean = problem.step_cost(i, x, u), x + problem.displacement(i, x, u)
        if continuation.is_smoothed:
            return cost + later(mean)
        sigma = problem.noise_matrix(i, x, u)
        for w, weight in zip(noise, weights, strict=True):
            cost += weight * later(mean + matvec(sigma, w))
        return cost

    return q


def _noise_rule(problem: Problem) -> tuple[Array, Array]:
    """A control that sets the noise would seek out the errors that a few nodes make at a kink."""
    if problem.has_controlled_noise and problem.state_dim == 1:
        density = np.exp(-(_EVEN_NODES**2) / 2)
        return _EVEN_NODES[:, None], density / density.sum()
    return gauss_hermite(problem.state_dim, _NOISE_NODES[problem.state_dim])


def _interpolate(table: Array, z: Array) -> Array:
    """Linear interpolation of the rows of ``table``, held constant past the ends."""
    z = z.clip(0, len(table) - 1)
    row = np.fmax(z, 0).astype(np.intp)  # NaN stays in z, and gives NaN
    columns = table.T
    between: Array = np.diff(columns, append=columns[:, -1:]).take(row, axis=1, mode="clip")
    between *= z - row
    between += columns.take(row, axis=1, mode="clip")
    return between.T
