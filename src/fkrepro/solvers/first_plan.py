"""The first policy: the best of many plans from iterative LQR, with linear feedback around it.

`starting_plans` draws the plans, `improved_plans` optimises them without noise, and `best_feedback`
judges them with it. For a linear-quadratic problem, `exact_plan` then gives the optimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import CostSize, cheapest_state
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.runtime import seeds
from fkrepro.solvers.ilqr import BLUR, LEAST_DAMPING, Feedback, IterativeLQR, Plans, Update
from fkrepro.solvers.merit import judged, merit

# The work of a start grows as (n + m)², and the starts together get this much.
_START_BUDGET = 2048
# A small problem could afford hundreds of starts, but gets no more random ones than this.
_MOST_STARTS = 48
# A rollout is far cheaper than a sweep, so each start is the best of this many random plans.
_RANDOM_PER_START = 21
# A random plan is constant on 1 to 23 pieces.
_LOG2_PIECES = (0, 4.5)
# Its controls go up to between 0.1 and 3 times their reach.
_LOG10_SIZES = (-1, 0.5)
# We try this many strengths of the push toward a state that feedback is to hold.
_HOLDING_TRIED = 8
# The cheapest so many of those become starts.
_HOLDING_KEPT = 2

# The damping starts small, since a failed step soon raises it.
_FIRST_DAMPING = 1e-3
# With this much damping a plan no longer moves.
_MOST_DAMPING = 1e6
# A step of at least this share of the proposed one shows that the quadratic model is good.
_LONG_STEP = 0.5
# A step of at most this share shows that the model is poor.
_SHORT_STEP = 0.05
# A sweep stalls if it changes a plan's cost by less than this share.
_STALLED = 1e-3
# A plan has converged after this many stalls in a row.
_STALLS_TO_CONVERGE = 2
# Two plans are the same if their paths differ by less than this share of their range.
_SAME = 0.02

# Differenced over this share of a state's range, the cost has the curvature that noise will meet.
_NOISY_BLUR = 0.5
# The first ranking gives each plan this many noisy paths of its own.
_FIRST_PATHS = 128
# So many plans survive that ranking.
_FINALISTS = 8
# They then all meet the same paths, of which there are this many.
_FINAL_PATHS = 1024


def starting_plans(optimiser: IterativeLQR, seed: int) -> Plans:
    """Return several plans of finite cost from which to start iLQR, or raise if there is none.

    They are of three kinds, in this order:

    1. Plans that stay near x₀, by LQR feedback.
    2. Plans that steer in that way to the state in which it would cost least to stay.
    3. The cheapest of many plans with random controls.
    """
    problem = optimiser.problem
    work_per_start = (problem.state_dim + problem.control_dim) ** 2
    count = min(_MOST_STARTS, 1 + _START_BUDGET // work_per_start)
    rng = seeds.generator(seed, "plans")
    controls = _random_controls(optimiser.probes, _RANDOM_PER_START * count, rng)
    resting_controls = controls[:, :1]  # the first random plan stays at rest

    holding_cheapest, _ = _holding_plans(optimiser, cheapest_state(problem), resting_controls)
    holding_x0, update_at_x0 = _holding_plans(optimiser, problem.x0, resting_controls)
    # Adding the cost of the noise takes the value's Hessians. Random plans have had no Riccati
    # sweep yet, so we use those from the sweep at x₀.
    random_plans = optimiser.priced(optimiser.follow(controls), update_at_x0)
    holding_count = min(_HOLDING_KEPT, count)
    plans = Plans.joined(
        holding_x0.cheapest(holding_count),
        holding_cheapest.cheapest(holding_count),
        random_plans.cheapest(count),
    )
    is_finite = np.isfinite(plans.costs)
    if not is_finite.any():
        raise FkreproError(
            f"No control that was tried keeps the cost of {problem!r} finite, even without noise. "
            "Check that its functions are defined along the way, or use wider control_bounds, "
            "more steps or a shorter horizon."
        )
    return plans[np.flatnonzero(is_finite)]


def _random_controls(probes: Probes, count: int, rng: np.random.Generator) -> Array:
    """Draw ``count`` plans of piecewise constant controls, as ``(N, count, m)``.

    The plans differ in their number of pieces and in the size of their controls, both drawn
    log-uniformly. A size scales the distance from the resting control, which is normally the one
    nearest to zero. The first plan has the size 0, and so applies that control throughout.
    """
    problem = probes.problem
    piece_counts = 2 ** rng.uniform(*_LOG2_PIECES, count)
    first_piece_offsets = rng.random(count)
    times = np.arange(problem.steps)[:, None] / problem.steps
    piece_at_step = (times * piece_counts + first_piece_offsets).astype(int)  # (N, count)
    shape = (piece_at_step.max() + 1, count, problem.control_dim)
    levels = rng.uniform(probes.low, probes.high, shape)  # (piece, plan, control)
    sizes = 10 ** rng.uniform(*_LOG10_SIZES, (count, 1))
    sizes[0] = 0
    level_at_step = levels[piece_at_step, np.arange(count)]
    controls: Array = probes.rest + sizes * (level_at_step - probes.rest)
    return controls


def _holding_plans(optimiser: IterativeLQR, goal: Array, controls: Array) -> tuple[Plans, Update]:
    """Return plans that steer to the state ``goal`` by LQR feedback, and that LQR's `Update`.

    The problem is linearised at ``goal``, under the ``controls (N, 1, m)``. The LQR gives a gain
    and a constant change of the controls. The plans take from all of that change down to none.
    """
    problem = optimiser.problem
    states = np.broadcast_to(goal, (problem.steps + 1, 1, problem.state_dim))
    # The infinite cost tells the sweep that these states need not obey the dynamics.
    at_goal = Plans(states, controls, costs=np.array([np.inf]), noise_costs=np.zeros(1))
    update = optimiser.update(at_goal, np.array([LEAST_DAMPING]), BLUR)
    strengths = np.linspace(1, 0, _HOLDING_TRIED)[:, None]  # (plan, 1), the same for all controls
    plans = optimiser.follow(controls + strengths * update.shifts, states, update.gains)
    return optimiser.priced(plans, update), update


def improved_plans(
    optimiser: IterativeLQR, plans: Plans, sweeps: int, size: CostSize
) -> Iterator[Plans]:
    """Yield the batch of plans after each of up to ``sweeps`` iterations of iLQR.

    We stop once the cheaper half of the plans have converged, by *stalling* several times in a row.
    A plan stalls if a step changes its cost by a tiny share of ``size(cost)``. Of plans that have
    become the same, only one goes on.
    """
    damping = np.full(len(plans), _FIRST_DAMPING)
    stalls = np.zeros(len(plans))
    for _ in range(sweeps):
        update = optimiser.update(plans, damping, BLUR)
        plans = optimiser.priced(plans, update)
        stepped, step_lengths = optimiser.line_search(plans, update)
        is_better = stepped.costs < plans.costs
        # A step that raises the cost by much is no stall, since more damping may still find a gain.
        has_stalled = np.abs(plans.costs - stepped.costs) <= _STALLED * size(plans.costs)
        stalls = np.where(has_stalled, stalls + 1, 0)
        damping = _next_damping(damping, is_better, step_lengths)

        # Each plan is replaced by its stepped version if that is better. We choose by index from
        # one batch, which holds the old plans and then the stepped ones.
        old_indices = np.arange(len(plans))
        stepped_indices = len(plans) + old_indices
        better_indices = np.where(is_better, stepped_indices, old_indices)
        plans = Plans.joined(plans, stepped)[better_indices]
        yield plans

        cheaper_half = plans.costs.argsort()[: max(1, len(plans) // 2)]
        if (stalls[cheaper_half] >= _STALLS_TO_CONVERGE).all():
            return
        kept = _distinct(plans)
        plans = plans[kept]
        damping = damping[kept]
        stalls = stalls[kept]


def _next_damping(damping: Array, is_better: NDArray[np.bool_], step_lengths: Array) -> Array:
    """Return each plan's damping for the next sweep, as in Levenberg and Marquardt's method.

    It falls after a long step, rises after a short one, and rises most if no step gained.
    """
    factors = np.ones(len(damping))  # a step of medium length leaves the damping as it is
    factors[step_lengths >= _LONG_STEP] = 0.2
    factors[step_lengths <= _SHORT_STEP] = 3
    factors[~is_better] = 10
    return np.clip(damping * factors, LEAST_DAMPING, _MOST_DAMPING)


def _distinct(plans: Plans) -> NDArray[np.intp]:
    """Return the indices of the plans in rising order of cost, without duplicates.

    A plan is a duplicate if its path nearly equals that of a cheaper one.
    """
    order = plans.costs.argsort()
    paths = plans.states.swapaxes(0, 1)[order]  # (plan, step, state)
    cheapest_path = paths[0]
    ranges = np.ptp(cheapest_path, axis=0)
    tolerances = _SAME * ranges + ROUND_OFF * ranges.max()
    is_new = []
    for rank, path in enumerate(paths):
        distances = np.abs(paths[:rank] - path).mean(axis=1)  # (cheaper plan, state)
        is_same_as_cheaper = (distances <= tolerances).all(axis=1)
        is_new.append(not is_same_as_cheaper.any())
    return order.compress(is_new)


@dataclass(frozen=True, eq=False)
class _Candidates:
    """A batch of plans, each with its feedback ``gains (N, plans, m, n)``."""

    plans: Plans
    gains: Array

    def policy(self, problem: Problem, k: int) -> Feedback:
        """Return the k-th candidate as a policy that shares no memory with the batch."""
        return Feedback(
            problem=problem,
            states=self.plans.states[:-1, k].copy(),
            controls=self.plans.controls[:, k].copy(),
            gains=self.gains[:, k].copy(),
        )


def best_feedback(optimiser: IterativeLQR, plans: Plans, starts: Plans, seed: int) -> Feedback:
    """Return the plan, with its feedback, that does best under noise.

    Each plan competes four times:

    1. With the gains from narrow finite differences of the cost.
    2. With the gains from wide ones, which show the curvature that noise will meet.
    3. After one Newton step on the true Hessians, since iLQR's convex ones can mislead.
    4. With no feedback.

    Optimising without noise can do harm, so two constant controls compete too: the resting control
    (normally the one nearest to zero), and the mean over time of the first plan in ``starts``.
    """
    problem = optimiser.problem
    plans = plans[_distinct(plans)]
    damping = np.full(len(plans), LEAST_DAMPING)
    narrow_gains = optimiser.update(plans, damping, BLUR).gains
    wide_gains = optimiser.update(plans, damping, _NOISY_BLUR).gains
    stepped, newton_update = _newton_step(optimiser.probes, plans)
    constants = [optimiser.probes.rest, starts.controls[:, 0].mean(axis=0)]
    constant_plans = optimiser.follow(np.tile(constants, (problem.steps, 1, 1)))
    # If a cost curves sharply only at the plan, the gains are too high, and the plan does better
    # without them.
    open_loop = Plans.joined(plans, constant_plans)
    no_gains = np.zeros((*open_loop.controls.shape, problem.state_dim))
    candidates = _Candidates(
        plans=Plans.joined(plans, plans, stepped, open_loop),
        gains=np.concatenate([narrow_gains, wide_gains, newton_update.gains, no_gains], axis=1),
    )

    ranking_seed = seeds.derive_seed(seed, "ranking")
    finalists = _first_ranking(problem, candidates, ranking_seed)[:_FINALISTS]
    # The first ranking is noisy, so the cheapest plan after its Newton step is always a finalist.
    # `_distinct` has sorted that plan first.
    first_stepped = 2 * len(plans)  # after the plans with narrow gains and those with wide gains
    if first_stepped not in finalists:
        finalists.append(first_stepped)
    policies = [candidates.policy(problem, k) for k in finalists]
    return min(policies, key=lambda policy: judged(problem, policy, _FINAL_PATHS, ranking_seed))


def _first_ranking(problem: Problem, candidates: _Candidates, seed: int) -> list[int]:
    """Return the candidates' indices from best to worst, by a few noisy paths for each."""
    plans = candidates.plans
    # One simulation serves all candidates. Its paths come in pairs with opposite noise, and are
    # ordered as (member of the pair, candidate, pair).
    shape = (2, len(plans), _FIRST_PATHS // 2)

    def policy(i: int, x: Array) -> Array:
        """Return the controls of step i, with each candidate's feedback acting on its own paths."""
        # The offsets are (member, candidate, pair, n), and the gains (candidate, m, n).
        offsets = x.reshape(*shape, -1) - plans.states[i, :, None]
        u: Array = plans.controls[i, :, None] + offsets @ candidates.gains[i].swapaxes(1, 2)
        return np.clip(u.reshape(len(x), -1), *problem.control_bounds)

    rollouts = roll_out(problem, policy, len(plans) * _FIRST_PATHS, seed, antithetic=True)
    costs = rollouts.costs.reshape(shape)
    return sorted(range(len(plans)), key=lambda k: merit(costs[:, k]))


def exact_plan(probes: Probes, plan: Feedback) -> Feedback | None:
    """Return the optimal policy of a linear-quadratic problem, by one Newton step from any plan.

    It is ``None`` if the cost has no minimum.
    """
    # The optimiser takes batches, whose second axis counts the plans.
    batch_of_one = IterativeLQR(probes).follow(
        plan.controls[:, None], around=plan.states[:, None], gains=plan.gains[:, None]
    )
    stepped, update = _newton_step(probes, batch_of_one)
    curvatures = np.linalg.eigvalsh(update.control_hessians)
    is_convex = (curvatures.min(axis=-1) >= -ROUND_OFF * curvatures.max(axis=-1)).all()
    if not is_convex:
        return None
    return _Candidates(stepped, update.gains).policy(probes.problem, k=0)


def _newton_step(probes: Probes, plans: Plans) -> tuple[Plans, Update]:
    """Return the plans after one full iLQR step, and the `Update` that gave the step.

    Unlike the usual step, it keeps any negative curvature of the costs, and has no line search.
    """
    optimiser = IterativeLQR(probes, convexify=False)
    update = optimiser.update(plans, np.full(len(plans), LEAST_DAMPING), BLUR)
    return optimiser.follow(plans.controls + update.shifts, plans.states, update.gains), update
