"""The ground truth of `obstacle`, on a grid but with no search over the controls.

With f = u and ℓ = ‖u‖²/2 + c(x), Bellman's equation is Vᵢ = cΔt + Mᵢ, where
Mᵢ(x) = min over y of ‖y - x‖²/(2Δt) + E V_{i+1}(y + ΣW) is a Moreau envelope. That minimum can be
taken along one axis at a time, and the optimal control is -∇Mᵢ.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import TINY
from fkrepro.plugins.problems.mechanical import Obstacle
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.plugins.truths.grid.domain import grid_for
from fkrepro.plugins.truths.grid.rollouts import optimal_paths, require_confirmed

# The value is smooth, so this many nodes along each axis give it five digits.
_POINTS = 101
# The step of the finite differences that give the policy, in cells.
_DIFFERENCE_STEP = 1e-6
# Maps the values at the nodes -2…2 to the coefficients of 1, t, …, t⁴ of the quartic through them.
_TO_QUARTIC = np.linalg.inv(np.vander(np.arange(-2.0, 3.0), increasing=True))
# Newton's method starts at the best node, less than a cell from the minimum, so few steps suffice.
_NEWTON_STEPS = 3


@dataclass(frozen=True, eq=False, repr=False)
class EnvelopeSolution(BuiltInTruth):
    """V*ᵢ = cΔt + Mᵢ and π*ᵢ = -∇Mᵢ, with M₀…M_{N-1} at the grid's nodes in ``envelopes``."""

    problem: Problem
    grid: Grid
    envelopes: Array

    def __repr__(self) -> str:
        return f"<EnvelopeSolution: {self.grid}>"

    @property
    def domain(self) -> tuple[Array, Array]:
        """The box outside which the value is only extrapolated."""
        return self.grid.low, self.grid.high

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x) = c(x)Δt + Mᵢ(x), with Mᵢ interpolated on the grid. At step N it is g."""
        i = validation.step_index(i, self.problem.steps)
        states = validation.states(x, 2)
        if i == self.problem.steps:
            return self.problem.terminal_value(states)[()]  # [()] makes a 0-d array a scalar
        envelope = Cubic(self.grid, self.envelopes[i])
        return _state_cost(self.problem, i, states) + envelope(states)

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return the optimal control -∇Mᵢ(x), where Mᵢ is the value less the state's own cost.

        The gradient comes from forward differences. The shapes are ``(..., 2) -> (..., 2)``.
        """
        i = validation.step_index(i, self.problem.steps - 1)
        states = validation.states(x, 2)
        envelope = Cubic(self.grid, self.envelopes[i])
        at_states = envelope(states)
        widths = _DIFFERENCE_STEP * self.grid.spacing
        shifts = np.diag(widths)  # row j moves the state along the axis j
        controls = [
            (at_states - envelope(states + shift)) / width
            for width, shift in zip(widths, shifts, strict=True)
        ]
        return np.moveaxis(np.array(controls), 0, -1)


def solve_by_envelopes(problem: Obstacle) -> EnvelopeSolution:
    """Solve ``problem`` backward in time on a grid, and raise unless rollouts confirm the result.

    Each step sets Vᵢ = cΔt + Mᵢ, with the state's cost c and the Moreau envelope
    Mᵢ(x) = min over y of ‖y - x‖²/(2Δt) + E V_{i+1}(y + ΣW).
    """
    grid = grid_for(problem, _POINTS)
    # The deviation of one step's noise along each axis is the length of that row of Σ.
    deviations = np.linalg.norm(problem.noise_matrix(0, problem.x0), axis=1)
    if (deviations > grid.high - grid.low).any():  # a mean over such noise would fill the memory
        raise FkreproError(
            f"The paths leave the grid: the noise of one step is wider than {grid.as_argument}. "
            "Widen the domain, or use less noise or a shorter horizon."
        )
    value = problem.terminal_value(grid.nodes)
    envelopes = []
    for i in reversed(range(problem.steps)):
        sigma = problem.noise_matrix(i, problem.x0)  # Σ is the same at every state
        expected_value = Cubic(grid, value).smoothed(sigma)
        table = expected_value.reshape(_POINTS, _POINTS)
        # ‖y - x‖² is a sum over the axes, so we can minimise along one axis at a time. Each pass
        # takes the last axis and then transposes the table, so two passes restore its layout.
        for spacing in grid.spacing[::-1]:
            cost_of_one_cell = spacing**2 / (2 * problem.dt)  # ‖y - x‖²/(2Δt) for such a move
            table = _envelope_of_rows(table, weight=cost_of_one_cell).T
        envelope = table.ravel()
        envelopes.append(envelope)
        value = envelope + _state_cost(problem, i, grid.nodes)
    solution = EnvelopeSolution(problem, grid, np.array(envelopes[::-1]))
    require_confirmed(problem, grid, solution, optimal_paths(problem, grid, solution))
    return solution


def _state_cost(problem: Problem, i: int, x: Array) -> Array:
    """Return c(x)Δt, the cost of step i without any control."""
    return problem.step_cost(i, x, np.zeros(2))


def _envelope_of_rows(table: Array, weight: float) -> Array:
    """Return the Moreau envelope of each row of ``table``, min over y of weight·(y - x)² + row(y).

    Both x and y are positions along the row, in units of the grid's spacing. For each node x we
    find the best node y, and then minimise the quartic through the five nodes around that y.
    """
    y = np.arange(table.shape[1])
    x = y[:, None]
    costs = table[:, None, :] + weight * (y - x) ** 2  # (row, x, y)
    # The quartic needs two nodes on either side, so its middle stays that far from the ends.
    best_node = costs.argmin(axis=-1, keepdims=True).clip(2, len(y) - 3)
    nearby_costs = np.take_along_axis(costs, best_node + np.arange(-2, 3), axis=-1)
    # The coefficients of the quartic through those five costs, each as (row, x).
    c0, c1, c2, c3, c4 = np.moveaxis(nearby_costs @ _TO_QUARTIC.T, -1, 0)
    # Newton's method minimises c0 + c1·t + … + c4·t⁴, where t is the offset from the best node.
    t = np.zeros_like(c0)
    for _ in range(_NEWTON_STEPS):
        slope = c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4))
        curvature = 2 * c2 + t * (6 * c3 + t * 12 * c4)
        # Where the cost is flat or concave, this limits the step to one cell downhill.
        safe_curvature = np.maximum(curvature, np.abs(slope) + TINY)
        t = (t - slope / safe_curvature).clip(-2, 2)  # it stays among the five nodes
    between_nodes = c0 + t * (c1 + t * (c2 + t * (c3 + t * c4)))
    least: Array = np.minimum(between_nodes, c0)  # c0 is the cost at the middle node
    return least


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> EnvelopeSolution | None:
    """Solve an `obstacle` problem that has a domain and is unchanged, or else return ``None``."""
    if isinstance(problem, Obstacle) and is_as_built(problem) and problem.domain is not None:
        return solve_by_envelopes(problem)
    return None
