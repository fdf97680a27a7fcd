"""The first policy: the best of many optimised plans, judged under noise."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Probes
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.ilqr.optimiser import Optimiser, Plans

_RANDOM_PER_START = 21
_MOST_STARTS = 48
# The work of a start grows as (n + m)², and the starts together get this much.
_START_BUDGET = 2048
_HOLDING_STARTS = 8
_LEAST_DAMPING = 1e-6
_CONVERGED = 1e-3
# Wide, so that a kink in a cost shows as curvature.
_BLUR = 1e-2


def starting_plans(optimiser: Optimiser, seed: int) -> Plans:
    """The best random plans, and some with feedback that holds an unstable system near x₀."""
    problem = optimiser.problem
    size = problem.state_dim + problem.control_dim
    starts, rng = min(_MOST_STARTS, 1 + _START_BUDGET // size**2), seeds.generator(seed, "plans")
    controls = _random_controls(optimiser.probes, _RANDOM_PER_START * starts, rng)
    resting = np.broadcast_to(problem.x0, (problem.steps + 1, 1, problem.state_dim))
    held = Plans(resting, controls[:, :1], np.array([np.inf]))
    update = optimiser.update(held, np.array([_LEAST_DAMPING]), _BLUR)
    strengths = np.linspace(1, 0, _HOLDING_STARTS)[:, None]
    holding = optimiser.follow(held.controls + strengths * update.shifts, resting, update.gains)
    random = optimiser.follow(controls)
    plans = _join(
        holding[holding.costs.argsort()[: min(2, starts)]], random[random.costs.argsort()[:starts]]
    )
    if not np.isfinite(plans.costs).any():
        raise FkreproError(
            f"No control that was tried keeps the cost of {problem!r} finite, even without noise. "
            "Check that its functions are defined along the way, or use wider control_bounds, "
            "more steps or a shorter horizon."
        )
    return plans[np.flatnonzero(np.isfinite(plans.costs))]


def improved_plans(optimiser: Optimiser, plans: Plans, sweeps: int) -> Iterator[Plans]:
    """The plans after each sweep of iLQR, until the better half have converged."""
    damping, stalls = np.full(len(plans.costs), 1e-3), np.zeros(len(plans.costs))
    for _ in range(sweeps):
        found, lengths = optimiser.search(plans, optimiser.update(plans, damping, _BLUR))
        better = found.costs < plans.costs
        gained = plans.costs - found.costs > _CONVERGED * np.abs(plans.costs)
        stalls = np.where(gained, 0, stalls + 1)
        factor = np.where(better, np.where(lengths >= 0.5, 0.2, np.where(lengths > 0.05, 1, 3)), 10)
        damping = np.clip(damping * factor, _LEAST_DAMPING, 1e6)
        plans = _join(plans, found)[np.arange(len(better)) + len(better) * better]
        yield plans
        if (stalls[plans.costs.argsort()[: max(1, len(stalls) // 2)]] >= 2).all():
            return
        kept = _distinct(plans)
        plans, damping, stalls = plans[kept], damping[kept], stalls[kept]


def best_feedback(optimiser: Optimiser, plans: Plans, seed: int) -> Feedback:
    """The plan, with its feedback, that does best under noise."""
    problem = optimiser.problem
    plans = plans[_distinct(plans)]
    damping = np.full(len(plans.costs), _LEAST_DAMPING)
    # Seen through a wide blur, the cost has the curvature that the noise will meet.
    gains = np.hstack([optimiser.update(plans, damping, blur).gains for blur in (_BLUR, 0.5)])
    # A cost that is sharp only at the plan asks for feedback that is worse than none.
    gains = np.hstack([gains, np.zeros_like(gains[:, : len(damping)])])
    plans = _join(_join(plans, plans), plans)
    for survivors, paths in ((8, 128), (1, 1024)):
        best = _rank(problem, plans, gains, paths, seed)[:survivors]
        plans, gains = plans[best], gains[:, best]
    parts = (plans.states[:-1], plans.controls, gains)
    return Feedback(problem, *(part[:, 0].copy() for part in parts))


def _random_controls(probes: Probes, count: int, rng: np.random.Generator) -> Array:
    """Piecewise constant, of many sizes and piece lengths. The first plan stays at rest."""
    steps, m = probes.problem.steps, len(probes.rest)
    pieces = 2 ** rng.uniform(0, 4.5, count)
    piece = (np.arange(steps)[:, None] / steps * pieces + rng.random(count)).astype(int)
    levels = rng.uniform(probes.low, probes.high, (piece.max() + 1, count, m))
    sizes = 10 ** rng.uniform(-1, 0.5, (count, 1))
    sizes[0] = 0
    controls: Array = probes.rest + sizes * (levels[piece, np.arange(count)] - probes.rest)
    return controls


def _distinct(plans: Plans) -> NDArray[np.intp]:
    """The cheapest of each group of starts that have found the same plan."""
    order = plans.costs.argsort()
    paths = plans.states.swapaxes(0, 1)[order]
    near = 0.02 * np.ptp(paths[0], axis=0) + 1e-9 * np.ptp(paths[0], axis=0).max()
    repeats = [
        (np.abs(paths[:s] - path).mean(axis=1) <= near).all(axis=1).any()
        for s, path in enumerate(paths)
    ]
    return order.compress(~np.array(repeats))


def _rank(problem: Problem, plans: Plans, gains: Array, each: int, seed: int) -> NDArray[np.intp]:
    """Order the plans by their cost on ``each`` noisy paths, all in one rollout."""
    starts = len(plans.costs)

    def policy(i: int, x: Array) -> Array:
        offsets = x.reshape(starts, each, -1) - plans.states[i, :, None]
        u: Array = plans.controls[i, :, None] + offsets @ gains[i].swapaxes(1, 2)
        return np.clip(u.reshape(len(x), -1), *problem.control_bounds)

    costs = roll_out(problem, policy, starts * each, seeds.derive_seed(seed, "ranking")).costs
    costs = costs.reshape(starts, each)
    return np.lexsort((costs.mean(axis=1), np.isinf(costs).sum(axis=1)))


def _join(first: Plans, second: Plans) -> Plans:
    return Plans(
        np.hstack([first.states, second.states]),
        np.hstack([first.controls, second.controls]),
        np.hstack([first.costs, second.costs]),
    )
