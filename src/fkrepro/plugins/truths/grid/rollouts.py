"""Rolls out the policy of a solution on a grid, and refuses one that its paths contradict."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.plugins.truths.grid.cubic import Grid

# The number of optimal paths that check a solution.
_ROLLOUTS = 1000
# A path this many widths of the grid away is lost, and following it further would overflow.
_LOST_WIDTHS = 1e3
# The share of the paths that may stray past the edge, where the value is extrapolated.
_MAX_SHARE_OUTSIDE = 0.005
# Their mean cost may miss V₀(x₀) by this many standard errors, which chance never exceeds.
_STANDARD_ERRORS = 6.0
# It may miss by this share of the cost besides, which leaves room for the grid's own error.
_RELATIVE_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class OptimalPaths:
    """The ``states (N + 1, paths, n)`` of rollouts, and their ``costs (paths,)``.

    If a path got lost far from the grid, the states end there and all costs are NaN.
    """

    states: Array
    costs: Array

    @property
    def are_lost(self) -> bool:
        """Whether some path got lost, or met a cost that is NaN."""
        return bool(np.isnan(self.costs).any())

    def share_outside(self, grid: Grid) -> float:
        """Return the share of the paths that leave the ``grid`` at some step."""
        is_outside = (self.states < grid.low) | (self.states > grid.high)
        time_and_state = (0, 2)
        return float(is_outside.any(axis=time_and_state).mean())


def optimal_paths(problem: Problem, grid: Grid, solution: GroundTruth) -> OptimalPaths:
    """Follow the policy of ``solution`` to the horizon, or until a path is lost off the grid."""
    states = []
    costs = np.zeros(_ROLLOUTS)
    for step in walk(problem, solution.policy, drift=None, samples=_ROLLOUTS, trial_seeds=[0]):
        # The arrays have two leading axes for batches, and here each has one entry.
        if step.index == 0:
            states.append(step.x[0, 0])
        states.append(step.x_next[0, 0])
        costs += step.cost[0, 0]
        is_lost = np.abs(states[-1] - problem.x0) > _LOST_WIDTHS * (grid.high - grid.low)
        if is_lost.any():
            return OptimalPaths(np.array(states), costs=np.full(_ROLLOUTS, np.nan))
    return OptimalPaths(np.array(states), costs=costs + problem.terminal_value(states[-1]))


def require_confirmed(
    problem: Problem, grid: Grid, solution: GroundTruth, paths: OptimalPaths
) -> None:
    """Raise if a solution's optimal ``paths`` leave the grid, or if their cost contradicts it.

    A small share of the paths may leave. Their mean cost may differ from the value at the start by
    the sampling error, and by a small share for the grid's own error.
    """
    share_outside = paths.share_outside(grid)
    if share_outside > _MAX_SHARE_OUTSIDE:
        raise FkreproError(
            f"The paths leave the grid: {share_outside:.1%} of the optimal paths go outside "
            f"{grid.as_argument}. Widen the domain or, if the value blows up because the controls "
            "cannot hold the state, widen control_bounds."
        )
    if np.ptp(paths.costs) == 0 and np.ptp(paths.states[-1], axis=0).any():
        return  # the cost rests on an event so rare that no path met it, so they cannot judge
    value = optimum(problem, solution)
    mean_cost = paths.costs.mean()
    sampling_margin = _STANDARD_ERRORS * paths.costs.std() / _ROLLOUTS**0.5
    grid_margin = _RELATIVE_TOLERANCE * np.abs(paths.costs).mean()
    agrees = abs(value - mean_cost) <= sampling_margin + grid_margin + ROUND_OFF
    if not agrees:  # also if the cost is NaN, because a path ran far away from the grid
        raise FkreproError(
            f"The grid gives the value {value:.6g}, but its policy costs {mean_cost:.6g}. Either "
            f"the value blows up inside {grid.as_argument}, or the grid is too coarse for it. "
            "Widen control_bounds, or narrow the domain."
        )
