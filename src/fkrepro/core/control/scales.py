"""How far a problem's states and controls have to go, whatever their units and origin."""

import numpy as np

from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array

_SHIFTS = np.outer(10 ** np.arange(-9, 12.1, 0.125), [1, -1]).ravel()
_ROUNDS = 3


def cheapest_state(problem: Problem, directions: Array | None = None) -> Array:
    """Roughly where the state would best rest, if it could be put there for nothing.

    We scan the whole line along each row of ``directions``, so no barrier stops the search.
    """
    problem = Forgiving(problem)
    x, rest = problem.x0, np.clip(0.0, *problem.control_bounds)
    directions = np.eye(len(x)) if directions is None else directions

    def cost(x: Array) -> Array:
        running = problem.steps * problem.step_cost(problem.steps // 2, x, rest)
        return np.nan_to_num(running + problem.terminal_value(x), nan=np.inf)

    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            here = cost(x[None])
            gains = here - np.array([cost(x + np.outer(_SHIFTS, line)) for line in directions])
            most = gains.max(axis=1)
            # The nearest shift with most of the gain. A cost that falls without end has none.
            shifts = _SHIFTS[(gains >= 0.9 * most[:, None]).argmax(axis=1)]
            shifts *= (most > 1e-9 * np.abs(here)) & (np.abs(shifts) < 1e10)
            moves = shifts[:, None] * directions
            tried = x + np.vstack([np.outer([0, 1, 1 / 2, 1 / 4], moves.sum(axis=0)), moves])
            x = tried[cost(tried).argmin()]
    return x


def control_reach(problem: Problem) -> Array:
    """How far from rest each control is worth trying: to its bound, unless that is remote.

    The yardstick is the control that would move the state, over the horizon, as far as the
    state is from its `cheapest_state` or would move by itself.
    """
    problem, (low, high) = Forgiving(problem), problem.control_bounds
    rest, x0 = np.clip(0.0, low, high), problem.x0
    sizes = 10 ** np.arange(-9, 12.1, 0.25)
    shifts = np.multiply.outer(np.outer(sizes, [1, -1]), np.eye(len(rest)))
    controls = np.clip(rest + shifts, low, high)
    effect, distance = np.zeros((len(sizes), len(rest))), np.abs(cheapest_state(problem) - x0).max()
    for i in np.unique(np.linspace(0, problem.steps - 1, 5).astype(int)).tolist():
        free = problem.euler_displacement(i, x0, rest)
        pushed = np.abs(problem.euler_displacement(i, x0, controls) - free)
        effect = np.fmax(effect, np.fmax.reduce(pushed, axis=(1, 3)) * problem.steps)
        wander = np.abs(problem.noise_matrix(i, x0)).max() * problem.steps**0.5
        distance = max(distance, wander, np.abs(free).max() * problem.steps)
    enough = effect > distance
    natural = np.where(enough.any(axis=0) & (distance > 0), sizes[enough.argmax(axis=0)], np.nan)
    bound = np.maximum(high - rest, rest - low)
    fallback = np.where(np.isfinite(bound), bound, 1.0)
    return np.where(
        np.isnan(natural), fallback, np.where(bound < 300 * natural, bound, 3 * natural)
    )
