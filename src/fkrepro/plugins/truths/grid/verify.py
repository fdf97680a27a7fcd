"""Solves a problem on a grid, and refines until the check finds the error small, or else warns."""

import warnings
from dataclasses import replace

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.plugins.truths.grid.bellman import GridSolution, solve_on_grid
from fkrepro.plugins.truths.grid.check import ErrorEstimate, estimate_error
from fkrepro.plugins.truths.grid.domain import grid_for
from fkrepro.plugins.truths.grid.expectation import LATTICE_NODES
from fkrepro.plugins.truths.grid.rollouts import optimal_paths, require_confirmed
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


def solve_verified(problem: Problem, points: int | None = None) -> GridSolution:
    """Solve ``problem`` on a grid, and return the solution with an estimate of its error.

    We start with the scheme for smooth problems, and refine whatever the check finds wanting. It
    warns if the error stays large, and raises if rollouts contradict the solution. ``points`` is
    the first number of nodes along each axis. A smooth value can do with fewer than the default.
    """
    points = points or _POINTS[problem.state_dim]
    scheme = FOR_SMOOTH_PROBLEMS
    while True:
        grid = grid_for(problem, points, scheme)
        solution = solve_on_grid(problem, grid, scheme)
        paths = optimal_paths(problem, grid, solution)
        if paths.are_lost:
            require_confirmed(problem, grid, solution, paths)  # it raises, and says why
        estimate = estimate_error(solution, paths)
        finer_points, finer_scheme = _refined(solution, scheme, estimate)
        if finer_points == points and finer_scheme == scheme:
            break
        points = finer_points
        scheme = finer_scheme
    require_confirmed(problem, grid, solution, paths)
    _warn_if_inaccurate(solution, estimate)
    return replace(solution, absolute_error=estimate.total)


def _refined(solution: GridSolution, scheme: Scheme, estimate: ErrorEstimate) -> tuple[int, Scheme]:
    """Return the nodes along each axis and the scheme with which to solve again.

    Each cause of a large error gets its own remedy, unless that would be too much work. So the
    result is the solution's own ``grid.points`` and ``scheme`` if nothing more is to be done.
    """
    grid = solution.grid
    allowed = _TARGET[grid.dim] * estimate.scale
    missed_gain = estimate.search.max()
    if not scheme.scanned_controls:
        missed_gain = max(missed_gain, estimate.search_elsewhere.max())
    mean_is_wrong = estimate.quadrature.max() > allowed
    grid_is_coarse = estimate.interpolation.max() > allowed
    if grid.dim == 1:
        # A heat table is as accurate as its grid, and on a fine grid it is also the fastest mean.
        needs_finer_grid = grid_is_coarse or (mean_is_wrong and scheme.resolves_jumps)
        needs_better_mean = mean_is_wrong or grid_is_coarse
    else:
        needs_finer_grid = grid_is_coarse
        needs_better_mean = mean_is_wrong

    if needs_better_mean:
        with_better_mean = replace(scheme, resolves_jumps=True)
        if _is_affordable(solution, grid.points, with_better_mean):
            scheme = with_better_mean
    if missed_gain > allowed:
        scanned_controls = max(_FIRST_SCAN, _REFINEMENT * scheme.scanned_controls)
        with_finer_scan = replace(scheme, scanned_controls=scanned_controls)
        if _is_affordable(solution, grid.points, with_finer_scan):
            # A missed control makes false jumps, so the grid waits for the next check.
            return grid.points, with_finer_scan
    finer_points = round((grid.points - 1) * _REFINEMENT ** (1 / grid.dim)) + 1
    if needs_finer_grid and _is_affordable(solution, finer_points, scheme):
        return finer_points, scheme
    return grid.points, scheme


def _is_affordable(solution: GridSolution, points: int, scheme: Scheme) -> bool:
    """Return whether the problem of ``solution`` may be solved again on so many ``points``."""
    problem = solution.problem
    if points > _MOST_POINTS[problem.state_dim] or scheme.scanned_controls > _MOST_SCANNED:
        return False
    low, high = problem.control_bounds
    free_controls = np.count_nonzero(low < high)
    per_node = 1 + free_controls**2 * (_EVALUATIONS_PER_SEARCH + scheme.scanned_controls)
    has_constant_noise = all(step.is_smoothed for step in solution.continuations)
    if problem.state_dim > 1 and scheme.resolves_jumps and not has_constant_noise:
        per_node *= LATTICE_NODES
    per_node += _EVALUATIONS_PER_TABLE
    return bool(problem.steps * points**problem.state_dim * per_node <= _MOST_EVALUATIONS)


def _warn_if_inaccurate(solution: GridSolution, estimate: ErrorEstimate) -> None:
    """Warn if the estimated error is large, and give its size, its main cause and the remedy."""
    error = estimate.total.max()
    if error <= _TOLERANCE * estimate.scale:
        return
    sizes_of_causes = {
        "the best control lies in a basin too narrow for the search. Narrow control_bounds": (
            estimate.search.max()
        ),
        "the mean over the noise meets a jump or a kink. Smooth it": estimate.quadrature.max(),
        f"the value jumps or bends within a cell of {solution.grid.as_argument}. Give a narrower "
        "domain, or smooth the jump": estimate.interpolation.max(),
    }
    cause = max(sizes_of_causes, key=sizes_of_causes.__getitem__)
    warnings.warn(
        f"The ground truth may be off by {error:.2g}, which is {error / estimate.scale:.1%} of the "
        f"value's spread along the optimal paths. Most likely {cause}, or compare with policy=, "
        "which needs no ground truth.",
        stacklevel=2,
    )
