"""Chooses the box that the grid covers: the problem's own domain, or one that holds its paths."""

from contextlib import suppress

import numpy as np

from fkrepro.core import size
from fkrepro.core.probing.scales import cheapest_state
from fkrepro.core.problem import Problem, resting_control
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import functions_of
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.truths.grid.bellman import solve_on_grid
from fkrepro.plugins.truths.grid.cubic import Grid
from fkrepro.plugins.truths.grid.rollouts import OptimalPaths, optimal_paths
from fkrepro.plugins.truths.grid.scheme import FOR_SMOOTH_PROBLEMS, Scheme

# The search for a domain needs only to see where the paths go, so it has fewer nodes.
_SEARCH_POINTS = 301
# Its first box reaches this many deviations of the whole horizon's noise.
_FIRST_DEVIATIONS = 4
# It doubles the box until that is this many times as wide as the paths need.
_ROOM_FACTOR = 1.5
# It gives up after so many boxes, the last of which is millions of times as wide as the first.
_MAX_BOXES = 24
# It looks for singular states at this many points either side of x₀, as many as a 1-D grid has.
_SCAN_POINTS = 2001
# A domain ends this share of the way before a state where a function has a pole, or is undefined.
_CLEARANCE = 1 / 16
# A domain with a smaller radius would lose its accuracy if it had to hold the paper's box.
_TINY_RADIUS = 0.05
# A narrowed grid reaches past the paths by this share of their range, to hold the rarer ones too.
_MARGIN = 1 / 2
# It is worth another solution only if its cells are at most this share as wide as before.
_LEAST_NARROWING = 2 / 3


def grid_for(problem: Problem, points: int, scheme: Scheme = FOR_SMOOTH_PROBLEMS) -> Grid:
    """Return a grid on the problem's domain or, in 1-D without one, on a domain that we find.

    It has so many ``points`` along each axis, and the search for a domain solves by the ``scheme``.
    It raises if x₀ is outside the grid, or if a solution on it would not fit in memory.
    """
    floats_per_node = 2 + problem.control_dim  # a value, a continuation and the controls
    floats_per_step = points**problem.state_dim * floats_per_node
    size.require_truth(problem, 2 * floats_per_step)  # stacking the steps makes a second copy
    low, high = _find_domain(problem, scheme) if problem.domain is None else problem.domain
    grid = Grid(low, high, points)
    if not ((low < problem.x0) & (problem.x0 < high)).all():
        raise FkreproError(
            f"The paths start outside the grid: x0={problem.x0.tolist()} is not inside "
            f"{grid.as_argument}. Widen the domain."
        )
    return grid


def narrowed_to_paths(grid: Grid, paths: OptimalPaths) -> Grid | None:
    """Return a grid of as many nodes on the part of a 1-D ``grid`` that the ``paths`` need.

    The domain that we find reaches the origin and holds the paper's box, so the paths may fill only
    a small part of it. Return ``None`` if they need most of it, or never move.
    """
    margin = _MARGIN * np.ptp(paths.states)
    low = np.maximum(grid.low, paths.states.min() - margin)
    high = np.minimum(grid.high, paths.states.max() + margin)
    share_needed = ((high - low) / (grid.high - grid.low)).item()
    if 0 < share_needed <= _LEAST_NARROWING:
        return Grid(low, high, grid.points)
    return None


def _find_domain(problem: Problem, scheme: Scheme) -> tuple[Array, Array]:
    """Return a domain ``(low, high)`` that holds the optimal paths of a problem with one state.

    We solve by the ``scheme`` on a coarse grid around x₀, and double its radius until the paths
    have room. The domain stops short of any state where a function of the problem is not finite.

    The paths have room when the radius exceeds their greatest distance from x₀ by a set factor. It
    raises if no radius that is tried gives them room.
    """
    x0 = problem.x0[0]
    # The nearest states below and above x₀ that we have found, where the problem is not finite.
    singular_below = -np.inf
    singular_above = np.inf

    def box(radius: float) -> tuple[Array, Array]:
        """Return the interval x₀ ± ``radius``, cut short of where the problem is not finite.

        It scans the interval for such states, and remembers the nearest for later calls.
        """
        nonlocal singular_below, singular_above
        low = max(x0 - radius, singular_below)
        high = min(x0 + radius, singular_above)
        singular_below = _nearest_singularity(problem, end=low, default=singular_below)
        singular_above = _nearest_singularity(problem, end=high, default=singular_above)
        # Values are huge beside a pole, so we stop short of it by a share of its distance from x₀.
        low = max(low, x0 + (1 - _CLEARANCE) * (singular_below - x0))
        high = min(high, x0 + (1 - _CLEARANCE) * (singular_above - x0))
        return np.array([low]), np.array([high])

    def farthest_path(radius: float) -> float:
        """Return how far from x₀ the optimal paths go, by a coarse grid of this ``radius``."""
        grid = Grid(*box(radius), _SEARCH_POINTS)
        solution = solve_on_grid(problem, grid, scheme)
        return float(np.abs(optimal_paths(problem, grid, solution).states - x0).max())

    radius = _first_radius(problem)
    # A grid knows nothing of a reward beyond its edge. So we first try one that holds the cheapest
    # state, and skip the radii that its paths pass on their way there.
    to_cheapest = abs(cheapest_state(problem)[0] - x0)
    if to_cheapest > radius:
        with suppress(FkreproError):  # the value may blow up so far out
            reached = min(farthest_path(2 * to_cheapest), to_cheapest)
            while radius < reached:
                radius *= 2
    for _ in range(_MAX_BOXES):
        farthest = farthest_path(radius)
        paths_have_room = _ROOM_FACTOR * farthest < radius
        if paths_have_room:
            if radius > _TINY_RADIUS:
                # Errors are measured in the box of equation (90), which reaches at least 1 either
                # side of the paths, so we cover that too. On tiny paths it would cost the accuracy.
                radius = max(radius, farthest + 1)
            return box(radius)
        radius *= 2
    raise FkreproError(
        "The paths leave every grid that was tried. Give the problem domain=(low, high), "
        "or control_bounds that let the controls hold the state."
    )


def _first_radius(problem: Problem) -> float:
    """Return the radius around x₀ at which to start the search for a domain, for one state.

    It is |x₀|, so that it reaches the origin, plus a few deviations of the noise that builds up
    over the horizon and of a random start. If that sum is zero, the radius is 1.
    """
    (x0,) = problem.x0
    sigma = problem.noise_matrix(0, problem.x0, resting_control(problem))
    step_deviation = np.abs(sigma).max()  # Σ = σ√Δt is the noise of one step
    deviation = step_deviation * problem.steps**0.5  # the steps' variances add up
    if problem.x0_spread is not None:
        deviation += np.abs(problem.x0_spread).max()
    # A user's σ may be NaN at x₀. That counts as no noise here, and the solver reports it.
    noise_reach = np.nan_to_num(_FIRST_DEVIATIONS * deviation)
    radius = float(noise_reach + abs(x0))
    return radius or 1.0


def _nearest_singularity(problem: Problem, end: float, default: float) -> float:
    """Return the first state from x₀ to ``end`` where a function of the problem stops being finite.

    If there is none, return ``default``. The problem has one state, and its functions are tried at
    the last step, with the control within the bounds that is nearest to zero.
    """
    x0 = problem.x0[0]
    x = np.linspace(x0, end, _SCAN_POINTS)
    crosses_origin = x0 * end < 0
    if crosses_origin:
        x = np.append(x, 0.0)  # the usual place of a pole, which the scan could step over
    is_singular = np.zeros(len(x), dtype=bool)
    with np.errstate(all="ignore"):
        for function in functions_of(Forgiving(problem)).values():
            values = function(problem.steps - 1, x[:, None], resting_control(problem))
            is_finite = np.isfinite(values.reshape(len(x)))
            is_finite_at_x0 = is_finite[0]
            if is_finite_at_x0:  # otherwise there is no point at which it stops being finite
                is_singular |= ~is_finite
    if not is_singular.any():
        return default
    singular = x[is_singular]
    return float(singular[np.abs(singular - x0).argmin()])
