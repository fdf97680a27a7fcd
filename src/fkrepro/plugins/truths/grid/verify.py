"""Chooses the grid, and checks the solution by rolling out its own policy."""

import numpy as np

from fkrepro import validation
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import functions_of
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.plugins.truths.grid.bellman import GridSolution, solve_on_grid
from fkrepro.plugins.truths.grid.cubic import Grid

# Nodes along each axis, by dimension. docs/problems.md gives the accuracy that they buy.
_POINTS = {1: 2001, 2: 201}
# The search for a domain needs only to see where the paths go. It doubles the width each time,
# from this many deviations of the noise, until the paths have half as much room again.
_SEARCH_POINTS, _MOST_WIDENINGS, _DEVIATIONS, _ROOM = 301, 24, 4, 1.5
# A domain ends this share of the way before a state where a cost has a pole, or is undefined.
_CLEARANCE = 1 / 16
# A domain narrower than this would lose its accuracy if it had to hold the paper's box.
_TINY_DOMAIN = 0.05
# A path this many widths outside the grid is lost, and following it further would overflow.
_LOST = 1e3
_ROLLOUTS = 1000
# The share of the optimal paths that may stray past the edge, where the value is extrapolated.
_MAY_LEAVE = 0.005
# The rollouts' mean cost must meet V₀(x₀) within this many standard errors, plus this share.
_STANDARD_ERRORS, _SHARE = 6.0, 0.02


def solve_verified(problem: Problem, points: int | None = None) -> GridSolution:
    """The solution on a grid. A smooth value can do with fewer ``points`` along each axis."""
    grid = grid_for(problem, points or _POINTS[problem.state_dim])
    solution = solve_on_grid(problem, grid)
    verify(problem, grid, solution)
    return solution


def grid_for(problem: Problem, points: int) -> Grid:
    """A grid on the problem's domain or, in 1-D without one, on a domain that we find."""
    grid = Grid(*(problem.domain or _find_domain(problem)), points)
    if not ((grid.low < problem.x0) & (problem.x0 < grid.high)).all():
        raise FkreproError(
            f"The paths start outside the grid: x0={problem.x0.tolist()} is not inside "
            f"{_domain(grid)}. Widen the domain."
        )
    needed = 16 * len(grid.nodes) * problem.steps * (2 + problem.control_dim)
    validation.require_memory(needed, f"A grid over steps={problem.steps}", "Use fewer steps.")
    return grid


def verify(problem: Problem, grid: Grid, solution: GroundTruth) -> None:
    """Refuse a solution whose paths leave its grid, or whose policy does not cost its value."""
    low, high, domain = grid.low, grid.high, _domain(grid)
    lowest, highest, costs = _roll_out(problem, grid, solution)
    if (left := np.mean(((lowest < low) | (highest > high)).any(axis=-1))) > _MAY_LEAVE:
        raise FkreproError(
            f"The paths leave the grid: {left:.1%} of the optimal paths go outside {domain}. "
            "Widen the domain or, if the value blows up because the controls cannot hold the "
            "state, widen control_bounds."
        )
    value, mean, spread = optimum(problem, solution), costs.mean(), costs.std()
    allowed = _STANDARD_ERRORS * spread / _ROLLOUTS**0.5 + _SHARE * np.abs(costs).mean() + ROUND_OFF
    if not abs(value - mean) <= allowed:
        raise FkreproError(
            f"The grid gives the value {value:.6g}, but its policy costs {mean:.6g}. Either the "
            f"value blows up inside {domain}, or the grid is too coarse for it. Widen "
            "control_bounds, or narrow the domain."
        )


def _domain(grid: Grid) -> str:
    return f"domain=({grid.low.tolist()}, {grid.high.tolist()})"


def _find_domain(problem: Problem) -> tuple[Array, Array]:
    """Widen a box around x₀ on a coarse grid, until it holds the optimal paths with room."""
    x0 = problem.x0
    noise = np.abs(problem.noise_matrix(0, x0, problem.resting_control)).max() * problem.steps**0.5
    noise += 0 if problem.x0_spread is None else np.abs(problem.x0_spread).max()
    radius = float(np.nan_to_num(_DEVIATIONS * noise) + abs(x0[0])) or 1.0
    walls = np.array([-np.inf, np.inf])

    def box(radius: float) -> tuple[Array, Array]:
        for side, end in enumerate((x0[0] - radius, x0[0] + radius)):
            walls[side] = _wall(problem, np.clip(end, *walls), walls[side])
        low, high = x0 + (1 - _CLEARANCE) * (walls[:, None] - x0)
        return np.maximum(x0 - radius, low), np.minimum(x0 + radius, high)

    for _ in range(_MOST_WIDENINGS):
        grid = Grid(*box(radius), _SEARCH_POINTS)
        lowest, highest, _ = _roll_out(problem, grid, solve_on_grid(problem, grid))
        farthest = max(highest.max() - x0[0], x0[0] - lowest.min())
        if _ROOM * farthest < radius:
            # The paper's box is at least 1 either side of the paths.
            return box(max(radius, farthest + 1) if radius > _TINY_DOMAIN else radius)
        radius *= 2
    raise FkreproError(
        "The paths leave every grid that was tried. Give the problem domain=(low, high), "
        "or control_bounds that let the controls hold the state."
    )


def _wall(problem: Problem, end: float, known: float) -> float:
    """The first state from x₀ to ``end`` where a function stops being finite, or else ``known``."""
    x0, forgiving = problem.x0[0], Forgiving(problem)
    x = np.append(np.linspace(x0, end, _POINTS[1]), [0.0] * bool(x0 * end < 0))  # the usual pole
    u, last = problem.resting_control, problem.steps - 1
    with np.errstate(all="ignore"):
        results = (f(last, x[:, None], u).reshape(len(x)) for f in functions_of(forgiving).values())
        is_finite = np.array([np.isfinite(result) for result in results])
    bad = x[(is_finite[:, :1] & ~is_finite).any(axis=0)]
    return float(bad[np.abs(bad - x0).argmin()]) if bad.size else known


def _roll_out(problem: Problem, grid: Grid, solution: GroundTruth) -> tuple[Array, Array, Array]:
    """Each optimal path's lowest and highest state, and its cost."""
    lowest = highest = problem.x0
    costs = np.zeros(_ROLLOUTS)
    for step in walk(problem, solution.policy, None, _ROLLOUTS, [0]):
        x = step.x_next[0, 0]
        for states in (step.x[0, 0], x):
            lowest, highest = np.minimum(lowest, states), np.maximum(highest, states)
        costs += step.cost[0, 0]
        if (np.abs(x - problem.x0) > _LOST * (grid.high - grid.low)).any():
            return lowest, highest, np.full(_ROLLOUTS, np.nan)
    return lowest, highest, costs + problem.terminal_value(x)
