"""How far a problem's states and controls have to go, whatever their units and origin."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.problem import Problem, round_off
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF

# We know nothing of the units, so we try every size from 10⁻⁹ to 10¹², eight to a power of ten.
_SIZES = 10 ** np.arange(-9, 12.1, 0.125)
_SHIFTS = np.outer(_SIZES, [1, -1]).ravel()
# A cost that is lowest this far out falls without end, and so has no cheapest state.
_ENDLESS = 1e10
# We take the nearest shift that has this share of the best gain, since a cost may level off.
_MOST_OF_THE_GAIN = 0.9
# Each round scans every direction alone. More rounds let coupled directions settle.
_ROUNDS = 3
# A control's effect may change over the horizon, so we look at this many steps.
_STEPS_LOOKED_AT = 5
# A control is tried up to a few times its natural size, or up to its bound if that is not remote.
_ROOM, _REMOTE = 3, 300
# A policy is taken to win at least one part in so many of what is within its reach.
_IN_REACH = 10

CostSize = Callable[[ArrayLike], Array]


def extent(paths: Array) -> Array:
    """The range of each state along ``paths (N + 1, count, n)``, or a stand-in if it is fixed."""
    found = np.ptp(paths.mean(axis=1), axis=0) + paths.std(axis=1).max(axis=0)
    start = np.abs(paths[0, 0])
    return np.asarray(np.where(found > ROUND_OFF * start, found, 1 + start))


def cheapest_state(problem: Problem, directions: Array | None = None) -> Array:
    """Roughly where the state would best rest, if it could be put there for nothing.

    We scan the whole line along each row of ``directions``, so no barrier stops the search.
    """
    problem = Forgiving(problem)
    x, rest = problem.x0, problem.resting_control
    directions = np.eye(len(x)) if directions is None else directions

    def cost(x: Array) -> Array:
        running = problem.steps * problem.step_cost(problem.steps // 2, x, rest)
        return np.nan_to_num(running + problem.terminal_value(x), nan=np.inf)

    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            here = cost(x[None])
            gains = here - np.array([cost(x + np.outer(_SHIFTS, line)) for line in directions])
            most = gains.max(axis=1)
            shifts = _SHIFTS[(gains >= _MOST_OF_THE_GAIN * most[:, None]).argmax(axis=1)]
            is_real = (most > ROUND_OFF * np.abs(here)) & (np.abs(shifts) < _ENDLESS)
            moves = np.where(is_real, shifts, 0)[:, None] * directions
            together = np.outer([0, 1, 1 / 2, 1 / 4], moves.sum(axis=0))
            tried = x + np.vstack([together, moves])
            x = tried[cost(tried).argmin()]
    return x


def cost_size(problem: Problem) -> CostSize:
    """How large a total cost is, whatever constant it includes.

    It counts from the cost of staying at the `cheapest_state`. That may be out of all reach, so
    the size is at most a multiple of the distance from the cost of staying at x₀.
    """
    problem, x = Forgiving(problem), np.array([problem.x0, cheapest_state(problem)])
    with np.errstate(all="ignore"):
        running = sum(
            problem.step_cost(i, x, problem.resting_control) for i in range(problem.steps)
        )
        origins = np.nan_to_num(running + problem.terminal_value(x), posinf=0, neginf=0)
    return lambda costs: (np.abs(np.subtract.outer(costs, origins)) * [_IN_REACH, 1]).min(axis=-1)


def jump_height(problem: Problem, centre: Array, offsets: Array) -> float:
    """Of a step in the costs that a closer look does not shrink, on the lines centre ± offsets."""
    x = centre + np.linspace(-1, 1, 2048)[:, None, None] * offsets
    running = problem.steps * problem.step_cost(problem.steps // 2, x, problem.resting_control)
    costs = np.array([running, problem.terminal_value(x)])
    close, far = (np.abs(np.diff(costs[:, ::k], axis=1)).max(axis=(1, 2)) for k in (1, 8))
    blur = round_off(problem) * np.abs(costs).max(axis=(1, 2))
    return float(close.max(where=close > far / 2 + blur, initial=0))


def control_reach(problem: Problem) -> Array:
    """How far from rest each control is worth trying: to its bound, unless that is remote."""
    (low, high), rest = problem.control_bounds, problem.resting_control
    bound, natural = np.maximum(high - rest, rest - low), _natural_sizes(Forgiving(problem))
    if_known = np.where(bound < _REMOTE * natural, bound, _ROOM * natural)
    if_unknown = np.where(np.isfinite(bound), bound, 1.0)
    return np.where(np.isnan(natural), if_unknown, if_known)


def _natural_sizes(problem: Problem) -> Array:
    """The size at which each control would move the state, over the horizon, as far as the state
    is from its `cheapest_state` or would move by itself. NaN if no size does."""
    rest, x0, sizes = problem.resting_control, problem.x0, _SIZES[::2]
    shifts = np.multiply.outer(np.outer(sizes, [1, -1]), np.eye(len(rest)))
    controls = np.clip(rest + shifts, *problem.control_bounds)  # (size, sign, control, m)
    effect, distance = np.zeros((len(sizes), len(rest))), np.abs(cheapest_state(problem) - x0).max()
    for i in np.unique(np.linspace(0, problem.steps - 1, _STEPS_LOOKED_AT).astype(int)).tolist():
        free = problem.euler_displacement(i, x0, rest)
        pushed = np.abs(problem.euler_displacement(i, x0, controls) - free)
        effect = np.fmax(effect, np.fmax.reduce(pushed, axis=(1, 3)) * problem.steps)
        wander = np.abs(problem.noise_matrix(i, x0, rest)).max() * problem.steps**0.5
        distance = max(distance, wander, np.abs(free).max() * problem.steps)
    enough = effect > distance
    return np.where(enough.any(axis=0) & (distance > 0), sizes[enough.argmax(axis=0)], np.nan)
