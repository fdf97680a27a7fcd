"""Dynamic programming on a grid, which is how the paper's Section 5.1 finds its ground truth.

From V_N = g, each step sets Vᵢ(x) = min over u of Qᵢ(x, u) at every node x, where
Qᵢ(x, u) = L(x, u) + E V_{i+1}(x + F(x, u) + ΣW) is equation (83). Between the nodes, V is a
`Cubic`. The mean over W is in `expectation`, and the minimum over u in `search`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem, resting_control
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import require_defined
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import HUGE
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.plugins.truths.grid.expectation import Continuation, continuation_of
from fkrepro.plugins.truths.grid.scheme import Scheme
from fkrepro.plugins.truths.grid.search import ControlSearch, QFunction
from fkrepro.runtime.process import keep_freed_memory


def solve_on_grid(problem: Problem, grid: Grid, scheme: Scheme) -> "GridSolution":
    """Solve Bellman's equation backward in time at the nodes of ``grid``, by this ``scheme``.

    It raises if the value blows up. Whether grid and scheme suit the problem is for `check` to say.
    """
    x = grid.nodes
    keep_freed_memory()  # for speed: every step allocates the same large arrays
    with np.errstate(all="ignore"):
        g = problem.terminal_value(x)
        values = [calls.require_finite("terminal_cost", problem.steps, g, x)]
        controls = []
        continuations = []
        search = ControlSearch.of(problem, scheme)
        for i in reversed(range(problem.steps)):
            next_values = values[-1]  # the lists grow backward in time
            continuation = continuation_of(problem, grid, scheme, i, next_values)
            q = q_function(problem, i, continuation)
            control, value = search.minimum(q, x, continuation)
            _require_bounded(problem, i, x, value)
            values.append(value)
            controls.append(control)
            continuations.append(continuation)
    return GridSolution(
        problem,
        grid,
        search,
        values=np.array(values[::-1]),
        controls=np.array(controls[::-1]),
        continuations=tuple(continuations[::-1]),
    )


def q_function(problem: Problem, i: int, continuation: Continuation) -> QFunction:
    """Return Qᵢ(x, u) = L + E V_{i+1}(x + F + ΣW), where ``continuation`` holds V_{i+1}."""
    problem = Forgiving(problem)  # the search tries controls of any size
    expected_value = continuation.expectation(problem, i)

    def q(x: Array, u: Array) -> Array:
        """Return Qᵢ for the states ``(count, n)`` and the controls ``(..., count, m)``."""
        return problem.step_cost(i, x, u) + expected_value(x, u)

    return q


def _require_bounded(problem: Problem, i: int, x: Array, values: Array) -> None:
    """Raise an error that names the cause, if one of the ``values`` Vᵢ(x) is huge or NaN."""
    if np.abs(values).max() < HUGE:  # false for NaN too
        return
    # If the cause is a function of the problem that gives NaN, this raises and says so.
    require_defined(problem, i, x, resting_control(problem))
    raise FkreproError(
        f"The value blows up on the grid at step {i}: the controls cannot hold the "
        f"state near x={x[np.abs(values).argmax()].tolist()}. Widen control_bounds, "
        "shorten the horizon, or choose a domain that leaves such states out."
    )


@dataclass(frozen=True, eq=False, repr=False)
class GridSolution(BuiltInTruth):
    """The optimal value and policy at the nodes of a grid, and between them.

    Attributes:
        problem: The problem that was solved.
        grid: The nodes.
        search: How the controls were found.
        values: Vᵢ at the nodes, as ``(N + 1, nodes)``.
        controls: The optimal controls there, as ``(N, nodes, m)``.
        continuations: For each step i, V_{i+1} as it was prepared for that step.
        absolute_error: An estimate of the mean error of Vᵢ on the optimal paths, as ``(N + 1,)``.
            It is ``None`` until the solution has been checked.
    """

    problem: Problem
    grid: Grid
    search: ControlSearch
    values: Array
    controls: Array
    continuations: tuple[Continuation, ...]
    absolute_error: Array | None = None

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
            continuation = self.continuations[i]
            q = q_function(self.problem, i, continuation)
            controls, _ = self.search.minimum(q, rows, continuation)
            has_nan = np.isnan(rows).any(axis=1)
            controls[has_nan] = np.nan  # a state with a NaN has no best control
        return controls.reshape(*states.shape[:-1], self.problem.control_dim)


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
