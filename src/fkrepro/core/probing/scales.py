"""Finds the typical sizes of a problem's states, controls and costs, whatever their units.

The resting control is the one within the bounds that is nearest to zero. The cost of staying at a
state is the running cost there under that control, over the whole horizon, plus the terminal cost.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.problem import Problem, has_controlled_noise, resting_control
from fkrepro.core.round_off import round_off
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import HUGE, ROUND_OFF

CostSize = Callable[[ArrayLike], Array]
"""A function from total costs to their sizes, against which a gain can be judged."""

# We know nothing of the units, so we try every size from 10⁻⁹ to 10¹², eight to a power of ten.
_SIZES = 10 ** np.arange(-9, 12.1, 0.125)
# Each size in both directions, the smallest first.
_SHIFTS = np.outer(_SIZES, [1, -1]).ravel()
# A cost that is lowest this far out falls without end, and so has no cheapest state.
_MAX_SHIFT = 1e10
# We take the nearest shift that has this share of the best gain, since a cost may level off.
_SUFFICIENT_GAIN = 0.9
# Each round scans every direction alone. More rounds let coupled directions settle.
_ROUNDS = 3
# The moves along all directions may overshoot together, so we try these shares of their sum.
_JOINT_SHARES = (0, 1, 1 / 2, 1 / 4)

# A policy is taken to win at least one part in this many of the gain that is within its reach.
_MAX_UNREALISED_GAIN = 10

# On a line of this many points, a smooth cost changes little from one point to the next.
_POINTS_PER_LINE = 2048
# Between every eighth point a smooth cost changes eight times as much, and a jump no more.
_COARSE_STRIDE = 8

# A control's effect may change over the horizon, so we look at this many steps.
_STEPS_SAMPLED = 5
# A bound beyond this many natural sizes says nothing of how large a control should be.
_REMOTE_BOUND = 300
# Without a nearer bound, a control is tried up to this many natural sizes.
_UNBOUNDED_REACH = 3


def extent(paths: Array) -> Array:
    """Return how widely each component of the state varies along ``paths (N + 1, count, n)``.

    That is the range of its mean over time, plus its largest standard deviation. A component that
    never moves gets 1 + |x₀| instead, so that the result can always serve as a scale.
    """
    ranges = np.ptp(paths.mean(axis=1), axis=0) + paths.std(axis=1).max(axis=0)
    start = np.abs(paths[0, 0])  # |x₀|, from step 0 of the first path
    return np.asarray(np.where(ranges > ROUND_OFF * start, ranges, 1 + start))


def cheapest_state(problem: Problem, directions: Array | None = None) -> Array:
    """Return roughly the state in which it would cost least to stay, if getting there were free.

    This is a coordinate search from x₀, along the rows of ``directions`` or else along the axes.
    It scans each whole line, so no barrier stops it.
    """
    problem = Forgiving(problem)
    if directions is None:
        directions = np.eye(problem.state_dim)

    def cost(x: Array) -> Array:
        """Return the total cost of staying at each state ``x``, or infinity if it is undefined."""
        total = _running_cost_at_rest(problem, x) + problem.terminal_value(x)
        return np.nan_to_num(total, nan=np.inf)

    x = problem.x0
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            moves = _best_shifts(cost, x, directions)[:, None] * directions
            # Each row of `moves` is the best move along one direction. Their sum may overshoot, so
            # we try several fractions of that sum, and also each move alone.
            joint_moves = np.outer(_JOINT_SHARES, moves.sum(axis=0))
            candidates = x + np.vstack([joint_moves, moves])
            x = candidates[cost(candidates).argmin()]
    return x


def _running_cost_at_rest(problem: Problem, x: Array) -> Array:
    """Estimate the total running cost of staying at the states ``x`` under the resting control.

    The middle step stands for all N steps.
    """
    return problem.steps * problem.step_cost(problem.steps // 2, x, resting_control(problem))


def _best_shifts(cost: Callable[[Array], Array], x: Array, directions: Array) -> Array:
    """Return how far to move from ``x`` along each direction alone, to lower the ``cost``.

    We try shifts of all sizes, and take the shortest that lowers the cost nearly as much as the
    best one does. The shift is 0 if none lowers the cost, or if the cost falls without end. ``x``
    is ``(n,)``, ``directions`` is ``(count, n)``, and the result is ``(count,)``.
    """
    cost_here = cost(x[None])
    costs_on_lines = np.array([cost(x + np.outer(_SHIFTS, direction)) for direction in directions])
    gains = cost_here - costs_on_lines  # (directions, shifts)
    best_gains = gains.max(axis=1)
    is_sufficient = gains >= _SUFFICIENT_GAIN * best_gains[:, None]
    nearest = _SHIFTS[is_sufficient.argmax(axis=1)]  # the first, since shifts are sorted by length
    has_gain = best_gains > ROUND_OFF * np.abs(cost_here)
    # A cost such as -exp(x) overflows long before the largest shift, and so seems to have a bottom.
    falls_without_end = (np.abs(nearest) >= _MAX_SHIFT) | (best_gains >= HUGE)
    return np.where(has_gain & ~falls_without_end, nearest, 0)


def cost_size(problem: Problem) -> CostSize:
    """Return a function that gives the size of a total cost, as a scale for judging gains.

    |cost| will not do, since a user may add any constant to the costs. So the size is the distance
    from the cost of staying at the `cheapest_state`. That state may be out of every policy's reach,
    so the size is capped at a multiple of the distance from the cost of staying at x₀.
    """
    x = np.array([problem.x0, cheapest_state(problem)])
    problem = Forgiving(problem)
    u = resting_control(problem)  # the admissible control nearest to zero
    with np.errstate(all="ignore"):
        running = sum(problem.step_cost(i, x, u) for i in range(problem.steps))
        # A total that is not finite gives no level to count from, so zero takes its place.
        totals = np.nan_to_num(running + problem.terminal_value(x), posinf=0, neginf=0)
    cost_at_start, cost_at_cheapest = totals

    def size(costs: ArrayLike) -> Array:
        """Return the distance of total ``costs`` from that of staying at the cheapest state.

        It is capped at a multiple of their distance from the cost of staying at x₀.
        """
        from_start = np.abs(np.asarray(costs, dtype=float) - cost_at_start)
        from_cheapest = np.abs(np.asarray(costs, dtype=float) - cost_at_cheapest)
        sizes: Array = np.minimum(_MAX_UNREALISED_GAIN * from_start, from_cheapest)
        return sizes

    return size


def jump_height(problem: Problem, centre: Array, offsets: Array) -> float:
    """Return the height of the largest jump in the costs on the lines centre ± offsets, or 0.

    A jump is a change between neighbouring points that a finer spacing does not shrink.
    ``centre`` is a state, and each row of ``offsets (lines, n)`` gives one line through it.
    """
    x = centre + np.linspace(-1, 1, _POINTS_PER_LINE)[:, None, None] * offsets  # (points, lines, n)
    # The running and the terminal cost are judged apart, so `costs` is (2, points, lines).
    costs = np.array([_running_cost_at_rest(problem, x), problem.terminal_value(x)])
    points_and_lines = (1, 2)
    fine_change = np.abs(np.diff(costs, axis=1)).max(axis=points_and_lines)
    coarse_change = np.abs(np.diff(costs[:, ::_COARSE_STRIDE], axis=1)).max(axis=points_and_lines)
    noise = round_off(problem) * np.abs(costs).max(axis=points_and_lines)
    # At the finer spacing, a smooth cost's change shrinks to well below half. A jump's does not.
    is_jump = fine_change > coarse_change / 2 + noise
    return float(fine_change.max(where=is_jump, initial=0))


def control_reach(problem: Problem) -> Array:
    """Return how far from the resting control each control is worth trying, as ``(m,)``.

    Usually that is the distance to its further bound. If that bound is remote or missing, we take
    a few times the control's natural size, at which it begins to move the state noticeably. A
    control that has neither a bound nor a natural size gets 1.
    """
    low, high = problem.control_bounds
    rest = resting_control(problem)
    to_bound = np.maximum(high - rest, rest - low)
    natural = _natural_sizes(Forgiving(problem))
    is_bound_near = to_bound < _REMOTE_BOUND * natural
    bound_or_natural = np.where(is_bound_near, to_bound, _UNBOUNDED_REACH * natural)
    bound_or_one = np.where(np.isfinite(to_bound), to_bound, 1.0)
    never_matters = np.isnan(natural)
    return np.where(never_matters, bound_or_one, bound_or_natural)


def _natural_sizes(problem: Problem) -> Array:
    """Return for each control the least size at which it matters, or NaN if it never does.

    A control matters once, held over the horizon, it would move the state further than three
    distances: the move by the uncontrolled drift, the move by the uncontrolled noise, and the way
    from x₀ to the `cheapest_state`. If σ depends on u, the noise that the control adds counts too.
    """
    x0 = problem.x0
    rest = resting_control(problem)
    sizes = _SIZES[::2]  # a rough answer will do
    signed_sizes = np.outer(sizes, [1, -1])  # (size, sign)
    shifts = np.multiply.outer(signed_sizes, np.eye(problem.control_dim))  # one control at a time
    controls = np.clip(rest + shifts, *problem.control_bounds)  # (size, sign, control, m)
    sign_and_state = (1, 3)  # axes of the displacements, which are (size, sign, control, n)

    # How far each size of each control would move the state over the horizon.
    effects = np.zeros((len(sizes), problem.control_dim))
    # The distance that a control must beat. The loop raises it to that of the drift or the noise.
    distance = np.abs(cheapest_state(problem) - x0).max()
    sampled_steps = np.unique(np.linspace(0, problem.steps - 1, _STEPS_SAMPLED).astype(int))
    for i in sampled_steps.tolist():
        uncontrolled = problem.euler_displacement(i, x0, rest)
        push = np.abs(problem.euler_displacement(i, x0, controls) - uncontrolled)
        largest_push = np.fmax.reduce(push, axis=sign_and_state)  # `fmax` passes over NaN
        effects = np.fmax(effects, largest_push * problem.steps)
        # Σ and the displacement are those of one step. Over N steps, noise adds up as √N.
        sigma_at_rest = problem.noise_matrix(i, x0, rest)
        if has_controlled_noise(problem):
            added_noise = np.abs(problem.noise_matrix(i, x0, controls) - sigma_at_rest).max(axis=-1)
            largest_noise = np.fmax.reduce(added_noise, axis=sign_and_state)
            effects = np.fmax(effects, largest_noise * problem.steps**0.5)
        by_noise = np.abs(sigma_at_rest).max() * problem.steps**0.5
        by_drift = np.abs(uncontrolled).max() * problem.steps
        distance = max(distance, by_noise, by_drift)

    # The uncontrolled state may stand still, as uninvested wealth does. Its own size then serves.
    if distance == 0:
        distance = 1 + np.abs(x0).max()

    matters = effects > distance  # (size, control)
    first_that_matters = matters.argmax(axis=0)
    return np.where(matters.any(axis=0), sizes[first_that_matters], np.nan)
