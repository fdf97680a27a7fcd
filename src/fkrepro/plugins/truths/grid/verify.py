"""Solves a problem on a grid, and refines until the check finds the error small, or else warns."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.truths.grid.bellman import GridSolution, solve_on_grid
from fkrepro.plugins.truths.grid.check import ErrorEstimate, estimate_error
from fkrepro.plugins.truths.grid.cubic import Grid
from fkrepro.plugins.truths.grid.domain import grid_for, narrowed_to_paths
from fkrepro.plugins.truths.grid.expectation import LATTICE_NODES
from fkrepro.plugins.truths.grid.rollouts import OptimalPaths, optimal_paths, require_confirmed
from fkrepro.plugins.truths.grid.scheme import FOR_SMOOTH_PROBLEMS, Scheme

# Nodes along each axis at first, by dimension. docs/problems.md gives the accuracy that they buy.
_POINTS = {1: 2001, 2: 201}

# We warn if the error is more than this share of the value's scale.
_TOLERANCE = 0.005
# We refine while one of its three causes is worth more than this share, by dimension. In 2-D that
# takes a minute, and is done only to meet the tolerance.
_TARGET = {1: _TOLERANCE / 3, 2: _TOLERANCE}
# The first scan has this many controls. That is about 25 to a power of ten, if they have one sign.
_FIRST_SCAN = 128
# A refinement multiplies the scanned controls, or the nodes of the grid, by this factor.
_REFINEMENT = 4
# Past these limits a refinement would take minutes, or hundreds of megabytes.
_MOST_SCANNED = 2048
_MOST_POINTS = {1: 32_001, 2: 401}
_MOST_EVALUATIONS = 5e8
# The minimiser evaluates Q about this often at a node, apart from a scan.
_EVALUATIONS_PER_SEARCH = 30
# A heat table or a convolution takes about as long as this many evaluations at each node.
_EVALUATIONS_PER_TABLE = 40


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A ``solution`` by a ``scheme``, its optimal ``paths``, and its estimated ``error`` there."""

    solution: GridSolution
    scheme: Scheme
    paths: OptimalPaths
    error: ErrorEstimate

    @property
    def is_accurate(self) -> bool:
        """Whether the error is within the tolerance at every step."""
        return bool(self.error.total.max() <= _TOLERANCE * self.error.scale)

    @property
    def is_confirmed(self) -> bool:
        """Whether the paths stay on the grid, and cost about as much as the value says."""
        try:
            self.require_confirmed()
        except FkreproError:
            return False
        return True

    def require_confirmed(self) -> None:
        """Raise if the paths leave the grid, or if their cost contradicts the value."""
        require_confirmed(self.solution.problem, self.solution.grid, self.solution, self.paths)


def solve_verified(problem: Problem, points: int | None = None) -> GridSolution:
    """Solve ``problem`` on a grid, and return the solution with an estimate of its error.

    We start with the scheme for smooth problems, and refine whatever the check finds wanting. It
    warns if the error stays large, and raises if rollouts contradict the solution. ``points`` is
    the first number of nodes along each axis. A smooth value can do with fewer than the default.
    """
    grid = grid_for(problem, points or _POINTS[problem.state_dim])
    attempt = _attempt(problem, grid, FOR_SMOOTH_PROBLEMS)
    while better := _refined(attempt) or _narrowed(attempt):
        attempt = better
    attempt.require_confirmed()
    if not attempt.is_accurate:
        _warn_of_error(attempt.error, attempt.solution.grid)
    return replace(attempt.solution, absolute_error=attempt.error.total)


def _attempt(problem: Problem, grid: Grid, scheme: Scheme) -> _Attempt:
    """Solve ``problem`` once, and estimate the error. It raises if the optimal paths get lost."""
    solution = solve_on_grid(problem, grid, scheme)
    paths = optimal_paths(problem, grid, solution)
    if paths.are_lost:
        require_confirmed(problem, grid, solution, paths)  # it raises, and says why
    return _Attempt(solution, scheme, paths, estimate_error(solution, paths))


def _refined(attempt: _Attempt) -> _Attempt | None:
    """Solve again, with a remedy for each cause of a large error that is not too much work.

    Return ``None`` if there is no such remedy.
    """
    solution = attempt.solution
    points = solution.grid.points
    scheme = attempt.scheme

    with_better_mean = replace(scheme, resolves_jumps=True)
    if _needs_better_mean(attempt) and _is_affordable(solution, points, with_better_mean):
        scheme = with_better_mean

    scanned_controls = max(_FIRST_SCAN, _REFINEMENT * scheme.scanned_controls)
    with_finer_scan = replace(scheme, scanned_controls=scanned_controls)
    more_points = round((points - 1) * _REFINEMENT ** (1 / solution.grid.dim)) + 1
    # A missed control makes false jumps, so the grid waits until the scan is fine enough.
    if _needs_finer_scan(attempt) and _is_affordable(solution, points, with_finer_scan):
        scheme = with_finer_scan
    elif _needs_finer_grid(attempt) and _is_affordable(solution, more_points, scheme):
        points = more_points

    if points == solution.grid.points and scheme == attempt.scheme:
        return None
    return _attempt(solution.problem, grid_for(solution.problem, points, scheme), scheme)


def _narrowed(attempt: _Attempt) -> _Attempt | None:
    """Solve again on a grid that holds little more than the paths, or else return ``None``.

    This is the last remedy for a coarse grid, since the value is only extrapolated beyond the new
    one. A domain that the user gave is never narrowed.
    """
    problem = attempt.solution.problem
    is_too_coarse = not attempt.is_accurate and _needs_finer_grid(attempt)
    # What lies wholly between two nodes escapes the check, but the costs of the paths show it.
    if problem.domain is not None or (attempt.is_confirmed and not is_too_coarse):
        return None
    grid = narrowed_to_paths(attempt.solution.grid, attempt.paths)
    if grid is None:
        return None
    with suppress(FkreproError):  # the paths may leave it, and the wider grid's verdict then stands
        narrower = _attempt(problem, grid, attempt.scheme)
        narrower.require_confirmed()
        return narrower
    return None


def _is_above_target(attempt: _Attempt, errors: Array) -> bool:
    """Return whether the ``errors (N + 1,)`` from one cause call for a remedy."""
    return bool(errors.max() > _TARGET[attempt.solution.grid.dim] * attempt.error.scale)


def _needs_finer_scan(attempt: _Attempt) -> bool:
    """Return whether the search missed the best control. Before any scan, any node can show it."""
    if _is_above_target(attempt, attempt.error.search):
        return True
    has_scanned = attempt.scheme.scanned_controls > 0
    return not has_scanned and _is_above_target(attempt, attempt.error.search_elsewhere)


def _needs_better_mean(attempt: _Attempt) -> bool:
    """Return whether the mean over the noise should be one that resolves jumps."""
    if _is_above_target(attempt, attempt.error.quadrature):
        return True
    # A coarse grid will be refined, and on a fine grid in 1-D a heat table is the fastest mean.
    return attempt.solution.grid.dim == 1 and _is_above_target(attempt, attempt.error.interpolation)


def _needs_finer_grid(attempt: _Attempt) -> bool:
    """Return whether the cells are too wide for the value, or for its mean over the noise."""
    if _is_above_target(attempt, attempt.error.interpolation):
        return True
    # A heat table is as accurate as its grid.
    has_heat_table = attempt.solution.grid.dim == 1 and attempt.scheme.resolves_jumps
    return has_heat_table and _is_above_target(attempt, attempt.error.quadrature)


def _is_affordable(solution: GridSolution, points: int, scheme: Scheme) -> bool:
    """Return whether the problem of ``solution`` may be solved again on so many ``points``."""
    problem = solution.problem
    if points > _MOST_POINTS[problem.state_dim] or scheme.scanned_controls > _MOST_SCANNED:
        return False
    low, high = problem.control_bounds
    free_controls = np.count_nonzero(low < high)
    # Each free control has a search of its own, and more of them need more rounds of searches.
    per_node = 1 + free_controls**2 * (_EVALUATIONS_PER_SEARCH + scheme.scanned_controls)
    has_constant_noise = all(step.is_smoothed for step in solution.continuations)
    if problem.state_dim > 1 and scheme.resolves_jumps and not has_constant_noise:
        per_node *= LATTICE_NODES
    per_node += _EVALUATIONS_PER_TABLE
    return bool(problem.steps * points**problem.state_dim * per_node <= _MOST_EVALUATIONS)


def _warn_of_error(error: ErrorEstimate, grid: Grid) -> None:
    """Warn of a large ``error``, and give its size, its main cause and the remedy."""
    size = error.total.max()
    warnings.warn(
        f"The ground truth may be off by {size:.2g}, which is {size / error.scale:.1%} of the "
        f"value's spread along the optimal paths. Most likely {_cause_and_remedy(error, grid)}, "
        "or compare with policy=, which needs no ground truth.",
        stacklevel=2,
    )


def _cause_and_remedy(error: ErrorEstimate, grid: Grid) -> str:
    """Return the words of the warning for the largest cause of the ``error``."""
    if error.search.max() >= max(error.quadrature.max(), error.interpolation.max()):
        return "the best control lies in a basin too narrow for the search. Narrow control_bounds"
    if error.quadrature.max() >= error.interpolation.max():
        return "the mean over the noise meets a jump or a kink. Smooth it"
    return (
        f"the value jumps or bends within a cell of {grid.as_argument}. Give a narrower domain, "
        "or smooth the jump"
    )
