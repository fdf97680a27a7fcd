"""The first policy: the best of many optimised plans, judged under noise."""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Probes
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.runtime import seeds
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.ilqr.optimiser import LEAST_DAMPING, Optimiser, Plans
from fkrepro.solvers.merit import merit

# The work of a start grows as (n + m)², and the starts together get this much.
_START_BUDGET, _MOST_STARTS = 2048, 48
# A rollout is far cheaper than a sweep, so each start is the best of this many random plans.
_RANDOM_PER_START = 21
# A random plan has 1 to 23 pieces, and 0.1 to 3 times the controls' reach. These are logarithms.
_PIECES, _SIZES = (0, 4.5), (-1, 0.5)
# We try this many strengths of the feedback that holds x₀, and keep the best two.
_HOLDING_TRIED, _HOLDING_KEPT = 8, 2
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e6
# A plan has converged after two sweeps that gain less than this share.
_CONVERGED = 1e-3
# Two plans are the same if their paths differ by less than this share of their range.
_SAME = 0.02
# Shares of a state's range over which the cost is differenced. The first is wide enough for a kink
# to show as curvature. Seen through the second, the cost has the curvature that noise will meet.
_BLUR, _NOISY_BLUR = 1e-2, 0.5
# So many plans survive a ranking on so many noisy paths each.
_RANKINGS = ((8, 128), (1, 1024))


def starting_plans(optimiser: Optimiser, seed: int) -> Plans:
    """The best random plans, and some with feedback that holds an unstable system near x₀."""
    problem = optimiser.problem
    size = problem.state_dim + problem.control_dim
    starts, rng = min(_MOST_STARTS, 1 + _START_BUDGET // size**2), seeds.generator(seed, "plans")
    controls = _random_controls(optimiser.probes, _RANDOM_PER_START * starts, rng)
    resting = np.broadcast_to(problem.x0, (problem.steps + 1, 1, problem.state_dim))
    held = Plans(resting, controls[:, :1], np.array([np.inf]), np.zeros(1))
    update = optimiser.update(held, np.array([LEAST_DAMPING]), _BLUR)
    strengths = np.linspace(1, 0, _HOLDING_TRIED)[:, None]
    holding = optimiser.follow(held.controls + strengths * update.shifts, resting, update.gains)
    holding, random = (optimiser.priced(p, update) for p in (holding, optimiser.follow(controls)))
    holding = holding[holding.costs.argsort()[: min(_HOLDING_KEPT, starts)]]
    plans = _join(holding, random[random.costs.argsort()[:starts]])
    if not np.isfinite(plans.costs).any():
        raise FkreproError(
            f"No control that was tried keeps the cost of {problem!r} finite, even without noise. "
            "Check that its functions are defined along the way, or use wider control_bounds, "
            "more steps or a shorter horizon."
        )
    return plans[np.flatnonzero(np.isfinite(plans.costs))]


def improved_plans(optimiser: Optimiser, plans: Plans, sweeps: int) -> Iterator[Plans]:
    """The plans after each sweep of iLQR, until the better half have converged."""
    damping, stalls = np.full(len(plans.costs), _FIRST_DAMPING), np.zeros(len(plans.costs))
    for _ in range(sweeps):
        update = optimiser.update(plans, damping, _BLUR)
        plans = optimiser.priced(plans, update)
        found, lengths = optimiser.search(plans, update)
        better = found.costs < plans.costs
        gained = plans.costs - found.costs > _CONVERGED * np.abs(plans.costs)
        stalls = np.where(gained, 0, stalls + 1)
        # As in Levenberg-Marquardt: less damping after a long step, and more after a short one.
        factor = np.where(better, np.where(lengths >= 0.5, 0.2, np.where(lengths > 0.05, 1, 3)), 10)
        damping = np.clip(damping * factor, LEAST_DAMPING, _MOST_DAMPING)
        plans = _join(plans, found)[np.arange(len(better)) + len(better) * better]
        yield plans
        if (stalls[plans.costs.argsort()[: max(1, len(stalls) // 2)]] >= 2).all():
            return
        kept = _distinct(plans)
        plans, damping, stalls = plans[kept], damping[kept], stalls[kept]


def best_feedback(optimiser: Optimiser, plans: Plans, starts: Plans, seed: int) -> Feedback:
    """The plan, with its feedback, that does best under noise.

    Optimising without noise can do harm, so two constant controls compete too: rest, and the mean
    of the first of the ``starts``.
    """
    problem = optimiser.problem
    plans = plans[_distinct(plans)]
    damping = np.full(len(plans.costs), LEAST_DAMPING)
    gains = np.hstack([optimiser.update(plans, damping, b).gains for b in (_BLUR, _NOISY_BLUR)])
    constants = [optimiser.probes.rest, starts.controls[:, 0].mean(axis=0)]
    # A cost that is sharp only at the plan asks for feedback that is worse than none.
    open_loop = _join(plans, optimiser.follow(np.tile(constants, (problem.steps, 1, 1))))
    gains = np.hstack([gains, np.zeros((*open_loop.controls.shape, problem.state_dim))])
    plans = _join(plans, plans, open_loop)
    for survivors, paths in _RANKINGS:
        best = _rank(problem, plans, gains, paths, seed)[:survivors]
        plans, gains = plans[best], gains[:, best]
    parts = (plans.states[:-1], plans.controls, gains)
    return Feedback(problem, *(part[:, 0].copy() for part in parts))


def _random_controls(probes: Probes, count: int, rng: np.random.Generator) -> Array:
    """Piecewise constant, of many sizes and piece lengths. The first plan stays at rest."""
    steps, m = probes.problem.steps, len(probes.rest)
    pieces = 2 ** rng.uniform(*_PIECES, count)
    piece = (np.arange(steps)[:, None] / steps * pieces + rng.random(count)).astype(int)
    levels = rng.uniform(probes.low, probes.high, (piece.max() + 1, count, m))
    sizes = 10 ** rng.uniform(*_SIZES, (count, 1))
    sizes[0] = 0
    controls: Array = probes.rest + sizes * (levels[piece, np.arange(count)] - probes.rest)
    return controls


def _distinct(plans: Plans) -> NDArray[np.intp]:
    """The cheapest of each group of starts that have found the same plan."""
    order = plans.costs.argsort()
    paths = plans.states.swapaxes(0, 1)[order]
    near = _SAME * np.ptp(paths[0], axis=0) + ROUND_OFF * np.ptp(paths[0], axis=0).max()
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
    merits = [merit(problem, own) for own in costs.reshape(starts, each)]
    return np.array(sorted(range(starts), key=merits.__getitem__))


def _join(*parts: Plans) -> Plans:
    return Plans(*(np.hstack([getattr(p, field.name) for p in parts]) for field in fields(Plans)))
