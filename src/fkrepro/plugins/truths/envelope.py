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
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import TINY, Array
from fkrepro.plugins.problems.mechanical import Obstacle
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.grid.cubic import Cubic, Grid
from fkrepro.plugins.truths.grid.verify import grid_for, verify

# The value is smooth, so this many nodes along each axis give it five digits.
_POINTS = 101
# The step of the policy's differences, in cells.
_NUDGE = 1e-6
# Maps the values at the nodes -2…2 to the coefficients of 1, t, …, t⁴.
_TO_QUARTIC = np.linalg.inv(np.vander(np.arange(-2.0, 3.0), increasing=True))


@dataclass(frozen=True, eq=False, repr=False)
class EnvelopeSolution(BuiltInTruth):
    """M₀…M_{N-1} at the nodes of a grid."""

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
        i = validation.step_index(i, self.problem.steps)
        points = validation.states(x, 2)
        if i == self.problem.steps:
            return self.problem.terminal_value(points)[()]
        return _state_cost(self.problem, i, points) + Cubic(self.grid, self.envelopes[i])(points)

    def policy(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps - 1)
        points, envelope = validation.states(x, 2), Cubic(self.grid, self.envelopes[i])
        here, nudges = envelope(points), _NUDGE * self.grid.spacing
        downhill = [(here - envelope(points + nudge)) / nudge.sum() for nudge in np.diag(nudges)]
        return np.moveaxis(np.array(downhill), 0, -1)


def solve_by_envelopes(problem: Obstacle) -> EnvelopeSolution:
    """The backward recursion, checked by rollouts."""
    grid = grid_for(problem, _POINTS)
    value, envelopes = problem.terminal_value(grid.nodes), []
    for i in reversed(range(problem.steps)):
        mean = Cubic(grid, value).smoothed(problem.noise_matrix(i, problem.x0))
        table = mean.reshape(_POINTS, _POINTS)
        for spacing in grid.spacing[::-1]:
            table = _envelope_of_rows(table, spacing**2 / (2 * problem.dt)).T
        envelopes.append(table.ravel())
        value = envelopes[-1] + _state_cost(problem, i, grid.nodes)
    solution = EnvelopeSolution(problem, grid, np.array(envelopes[::-1]))
    verify(problem, grid, solution)
    return solution


def _state_cost(problem: Problem, i: int, x: Array) -> Array:
    return problem.step_cost(i, x, np.zeros(2))


def _envelope_of_rows(table: Array, price: float) -> Array:
    """min over y of price·(y - x)² + row(y), in cells: at the best node, and then between nodes."""
    cells = np.arange(table.shape[1])
    costs = table[:, None, :] + price * (cells - cells[:, None]) ** 2
    best = costs.argmin(axis=-1, keepdims=True).clip(2, len(cells) - 3)
    nearby = np.take_along_axis(costs, best + np.arange(-2, 3), axis=-1)
    c0, c1, c2, c3, c4 = np.moveaxis(nearby @ _TO_QUARTIC.T, -1, 0)
    t = np.zeros_like(c0)
    for _ in range(3):  # Newton's method, kept from climbing where the cost is flat
        slope = c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4))
        curvature = 2 * c2 + t * (6 * c3 + t * 12 * c4)
        t = (t - slope / np.maximum(curvature, np.abs(slope) + TINY)).clip(-2, 2)
    least: Array = np.minimum(c0 + t * (c1 + t * (c2 + t * (c3 + t * c4))), c0)
    return least


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> EnvelopeSolution | None:
    if isinstance(problem, Obstacle) and is_as_built(problem):
        return solve_by_envelopes(problem) if problem.domain else None
    return None
