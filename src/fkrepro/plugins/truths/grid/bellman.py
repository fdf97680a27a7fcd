"""Dynamic programming on a grid, which is how the paper's Section 5.1 finds its ground truth.

From V_N = g, each step sets Vᵢ(x) = min over u of Qᵢ(x, u) at every node x, where
Qᵢ(x, u) = L(x, u) + E V_{i+1}(x + F(x, u) + ΣW) is equation (83). Between the nodes, V is a
`Cubic`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.probing.scales import control_reach
from fkrepro.core.problem import Problem, has_controlled_noise, resting_control
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import require_defined
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.numerics.limits import HUGE
from fkrepro.numerics.minimise import Indices, minimise
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.runtime.process import keep_freed_memory

# The error in the control. That in the value is of second order in it.
_CONTROL_TOLERANCE = 1e-4
# Gauss-Hermite nodes along each axis, by dimension, when the noise depends on the state.
_HERMITE_NODES = {1: 21, 2: 3}
# The values of W when the noise depends on the control, in 1-D. At a kink, these evenly spaced
# nodes are ten times as accurate as Gauss-Hermite's.
_EVEN_NODES = np.linspace(-6, 6, 61)
# States are minimised in batches of this size, which keeps the arrays in the cache.
_BATCH_SIZE = 8192
# A control that sets the noise must gain this share of the typical value, or it stays at rest.
_MIN_RELATIVE_GAIN = 1e-7


@dataclass(frozen=True, eq=False)
class Continuation:
    """What the minimisation of one step needs besides the problem.

    Attributes:
        table: At each node y, E V_{i+1}(y + ΣW) if ``is_smoothed``, and otherwise V_{i+1}(y).
        is_smoothed: Whether Σ is constant, so that the mean over the noise is already taken.
        control_unit: The unit in which the minimiser measures each control, since its tolerance
            is absolute for controls below 1.
    """

    table: Array
    is_smoothed: bool
    control_unit: Array


@dataclass(frozen=True, eq=False, repr=False)
class GridSolution(BuiltInTruth):
    """The optimal value and policy at the nodes of a grid, and between them.

    ``values`` is ``(N + 1, nodes)``, and ``controls`` ``(N, nodes, m)``.
    """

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
        """Return V*ᵢ(x), interpolated between the nodes. At the last step it is g itself."""
        i = validation.step_index(i, self.problem.steps)
        states = validation.states(x, self.problem.state_dim)
        if i == self.problem.steps:
            values = self.problem.terminal_value(states)
        else:
            values = Cubic(self.grid, self.values[i])(states)
        return values[()]  # a scalar, for a single state

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return π*ᵢ(x): ``(..., n) -> (..., m)``.

        In 1-D it interpolates between the nodes. In 2-D it minimises Qᵢ at x itself, since cells
        are coarse there and interpolation would blur the switching curves.
        """
        i = validation.step_index(i, self.problem.steps - 1)
        states = validation.states(x, self.problem.state_dim)
        if self.problem.state_dim == 1:
            (node_numbers,) = self.grid.in_cells(states)  # fractional, as (count,)
            controls = _interpolate_rows(self.controls[i], node_numbers)
        else:
            rows = states.reshape(-1, self.problem.state_dim)
            # continuations[i] holds V_{i+1} at the nodes, as prepared for the search of step i.
            controls, _ = _minimise_q(self.problem, self.grid, self.continuations[i], i, rows)
            has_nan = np.isnan(rows).any(axis=1)
            controls[has_nan] = np.nan  # a state with a NaN has no best control
        return controls.reshape(*states.shape[:-1], self.problem.control_dim)


def solve_on_grid(problem: Problem, grid: Grid) -> GridSolution:
    """Solve Bellman's equation backward in time at the nodes of ``grid``.

    It raises if the value blows up. Whether the grid suits the problem is for `verify` to check.
    """
    x = grid.nodes
    keep_freed_memory()  # for speed: every step allocates the same large arrays
    with np.errstate(all="ignore"):
        g = problem.terminal_value(x)
        values = [calls.require_finite("terminal_cost", problem.steps, g, x)]
        controls = []
        continuations = []
        control_unit = _control_unit(problem)
        for i in reversed(range(problem.steps)):
            next_values = values[-1]  # the lists grow backward in time
            continuation = _continuation(problem, grid, i, next_values, control_unit)
            control, value = _minimise_q(problem, grid, continuation, i, x)
            is_bounded = np.abs(value).max() < HUGE  # false for NaN too
            if not is_bounded:
                # If the cause is a function of the problem that gives NaN, this raises and says so.
                require_defined(problem, i, x, resting_control(problem))
                raise FkreproError(
                    f"The value blows up on the grid at step {i}: the controls cannot hold the "
                    f"state near x={x[np.abs(value).argmax()].tolist()}. Widen control_bounds, "
                    "shorten the horizon, or choose a domain that leaves such states out."
                )
            values.append(value)
            controls.append(control)
            continuations.append(continuation)
    return GridSolution(
        problem,
        grid,
        values=np.array(values[::-1]),
        controls=np.array(controls[::-1]),
        continuations=tuple(continuations[::-1]),
    )


def _control_unit(problem: Problem) -> Array:
    """Return the unit in which the minimiser measures each control, as ``(m,)``.

    It is the largest change of that control that is worth trying, but positive and at most 1. It is
    rounded up to a power of two, so that dividing by it causes no round-off.
    """
    reach = control_reach(problem).clip(1 / HUGE, 1)
    unit: Array = 2 ** np.ceil(np.log2(reach))
    return unit


def _continuation(
    problem: Problem, grid: Grid, i: int, next_values: Array, control_unit: Array
) -> Continuation:
    """Prepare V_{i+1}, given at the nodes, for the minimisation of step i.

    If Σ is the same for all states and controls, the mean over the noise is taken here, once. It
    then raises if that noise is wider than the grid.
    """
    unsmoothed = Continuation(next_values, is_smoothed=False, control_unit=control_unit)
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
    smoothed = Cubic(grid, next_values).smoothed(sigma)
    return Continuation(smoothed, is_smoothed=True, control_unit=control_unit)


def _minimise_q(
    problem: Problem, grid: Grid, continuation: Continuation, i: int, x: Array
) -> tuple[Array, Array]:
    """Minimise Qᵢ(x, u) = L + E V_{i+1} over u at the states ``(count, n)``.

    ``continuation`` holds V_{i+1} at the nodes. If the control sets the noise, a near tie goes to
    the resting control, which is the one within the bounds that is nearest to zero.

    Returns:
        The optimal controls ``(count, m)``, and the values ``(count,)`` that they attain.
    """
    unit = continuation.control_unit  # (m,). Until the return, all controls are divided by it.
    low, high = (bound / unit for bound in problem.control_bounds)
    interpolant = Cubic(grid, continuation.table)
    controls = np.empty((len(x), problem.control_dim))
    values = np.empty(len(x))
    for first in range(0, len(x), _BATCH_SIZE):
        batch = slice(first, first + _BATCH_SIZE)
        count = len(x[batch])
        q = _q_function(problem, continuation, interpolant, i, x[batch])
        controls[batch], values[batch] = minimise(q, low, high, count, _CONTROL_TOLERANCE)
        if has_controlled_noise(problem):
            # Where Q is flat in u, round-off would choose the control, and with it the noise. So we
            # take the problem's resting control wherever the minimum is not clearly lower.
            resting = np.tile(resting_control(problem) / unit, (count, 1))
            min_gain = _MIN_RELATIVE_GAIN * np.abs(continuation.table).mean()
            all_states = slice(None)
            is_tie = q(resting, all_states) <= values[batch] + min_gain
            controls[batch][is_tie] = resting[is_tie]
    return controls * unit, values


def _q_function(
    problem: Problem, continuation: Continuation, interpolant: Cubic, i: int, states: Array
) -> Callable[[Array, Indices], Array]:
    """Return Qᵢ(x, u) = L + E V_{i+1} at the ``states (count, n)``, as an objective for `minimise`.

    ``interpolant`` gives V_{i+1} between the nodes or, if the ``continuation`` is smoothed, its
    mean over the noise.

    The ``continuation`` is the table of V_{i+1} behind that interpolant. The objective takes the
    controls divided by its ``control_unit``, and the indices of the states that they are for.
    """
    noises, weights = _noise_rule(problem)
    problem = Forgiving(problem)  # the search tries controls of any size

    def q(scaled_controls: Array, which: Indices) -> Array:
        """Return Qᵢ at the states that ``which`` picks, for controls in ``control_unit``."""
        u = scaled_controls * continuation.control_unit
        # ``which`` is either a slice of all states, or an array of indices. For the latter,
        # the transposes give states[which] with each column contiguous in memory, for speed.
        x = states if isinstance(which, slice) else states.T.take(which, axis=1).T
        cost = problem.step_cost(i, x, u)
        x_mean = x + problem.displacement(i, x, u)
        if continuation.is_smoothed:
            return cost + interpolant(x_mean)
        sigma = problem.noise_matrix(i, x, u)
        # The mean over W is still to be taken, so we add it to the cost by quadrature.
        for w, weight in zip(noises, weights, strict=True):
            cost += weight * interpolant(x_mean + matvec(sigma, w))
        return cost

    return q


def _noise_rule(problem: Problem) -> tuple[Array, Array]:
    """Return quadrature nodes ``(count, n)`` and weights for the mean over one step's noise W.

    A control that sets the noise would seek out the errors that a few Gauss-Hermite nodes make at
    a kink. So in 1-D such a problem gets many evenly spaced nodes.
    """
    if has_controlled_noise(problem) and problem.state_dim == 1:
        density = np.exp(-(_EVEN_NODES**2) / 2)
        return _EVEN_NODES[:, None], density / density.sum()
    return gauss_hermite(problem.state_dim, _HERMITE_NODES[problem.state_dim])


def _interpolate_rows(table: Array, positions: Array) -> Array:
    """Interpolate ``table (rows, m)`` linearly at fractional row numbers, giving ``(count, m)``.

    Past either end, the result is the row at that end.
    """
    positions = positions.clip(0, len(table) - 1)
    row = np.fmax(positions, 0).astype(np.intp)  # a NaN gets row 0, and still gives NaN
    columns = table.T  # (m, rows), so that each column of the result is contiguous in memory
    last_row = columns[:, -1:]
    increments = np.diff(columns, append=last_row)  # to the next row, and 0 after the last
    # We compute table[row] + (positions - row)·increments[row] in place, as (m, count).
    # Every row is in range already, so mode="clip" only skips the bounds check.
    interpolated: Array = increments.take(row, axis=1, mode="clip")
    interpolated *= positions - row
    interpolated += columns.take(row, axis=1, mode="clip")
    return interpolated.T
