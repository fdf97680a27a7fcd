"""The first policy: the best of many plans from iterative LQR, with linear feedback around it.

Plans are optimised without noise, and judged with it. Noise that depends on the control is priced
at ½tr(ΣᵀHΣ) a step, with H the Hessian of the next value, as in the iLQG of Todorov and Li.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Move, Probes
from fkrepro.core.improvement import noise_term
from fkrepro.core.probing.scales import CostSize, cheapest_state
from fkrepro.core.problem import Problem, difference_step
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, matvec, transform
from fkrepro.numerics.differences import Function, gradient_and_hessian, jacobian
from fkrepro.numerics.limits import HUGE, ROUND_OFF
from fkrepro.numerics.quadratic import Quadratic
from fkrepro.runtime import seeds
from fkrepro.solvers.merit import judged, merit

# Enough to keep the Hessian in the controls regular, and too little to change a gain.
_LEAST_DAMPING = 1e-6
# The line search tries all of these at once.
_STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.005])
# Shares of a variable's range: for the slope of the dynamics, for the cost's curvature in u, and
# for its curvature in x where only the order of magnitude matters.
_SLOPE_STEP, _CONTROL_STEP, _ROUGH_BLUR = 1e-6, 1e-2, 0.05
# A state that neither the plan nor the noise moves has this share of its size as its range.
_LEAST_RANGE = 1e-4

# The work of a start grows as (n + m)², and the starts together get this much.
_START_BUDGET, _MOST_STARTS = 2048, 48
# A rollout is far cheaper than a sweep, so each start is the best of this many random plans.
_RANDOM_PER_START = 21
# A random plan has 1 to 23 pieces, and 0.1 to 3 times the controls' reach. These are logarithms.
_PIECES, _SIZES = (0, 4.5), (-1, 0.5)
# We try this many strengths of the feedback that holds a state, and keep the best two.
_HOLDING_TRIED, _HOLDING_KEPT = 8, 2
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e6
# A plan has converged after two sweeps that change its cost by less than this share.
_CONVERGED = 1e-3
# Two plans are the same if their paths differ by less than this share of their range.
_SAME = 0.02
# Shares of a state's range over which the cost is differenced. The first is wide enough for a kink
# to show as curvature. Seen through the second, the cost has the curvature that noise will meet.
_BLUR, _NOISY_BLUR = 1e-2, 0.5
# So many plans survive a first ranking on so many noisy paths each. Then all meet the same paths.
_FINALISTS, _FIRST_PATHS, _FINAL_PATHS = 8, 128, 1024


@dataclass(frozen=True, eq=False)
class Feedback:
    """u = controls[i] + gains[i]·(x - states[i]), clipped to the box, for i in 0…N-1."""

    problem: Problem
    states: Array
    controls: Array
    gains: Array

    def __call__(self, i: int, x: Array) -> Array:
        return np.clip(self.unclipped(i, x), *self.problem.control_bounds)

    def unclipped(self, i: int, x: Array) -> Array:
        """The control before it meets the bounds."""
        u: Array = self.controls[i] + transform(self.gains[i], x - self.states[i])
        return u


@dataclass(frozen=True, eq=False)
class Plans:
    """``states (N + 1, starts, n)``, ``controls (N, starts, m)`` and ``costs (starts,)``.

    ``noise_costs`` is the part of ``costs`` that is the price of controlled noise.
    """

    states: Array
    controls: Array
    costs: Array
    noise_costs: Array

    def __getitem__(self, chosen: NDArray[np.intp] | tuple[NDArray[np.intp], ...]) -> Plans:
        at = np.index_exp[chosen]
        along = (self.states[:, *at], self.controls[:, *at])
        return Plans(*along, self.costs[at], self.noise_costs[at])


@dataclass(frozen=True, eq=False)
class Update:
    """A change of the controls ``(N, starts, m)``, and feedback ``(N, starts, m, n)``.

    The Hessians are the model's, at each step: of the next value, and of Q in the controls.
    """

    shifts: Array
    gains: Array
    value_hessians: Array
    control_hessians: Array


class IterativeLQR:
    """Improves plans for a smoothed cost, in which each |uⱼ| is a parabola.

    The exact cost would give plans that sit on the bounds, with no room to answer the noise.
    If it ``clips`` the negative curvature of the costs, every step leads downhill.
    """

    def __init__(self, probes: Probes, *, clips: bool = True) -> None:
        self.probes = probes
        self._curvature = _convex if clips else lambda hessians, scales: _finite(hessians)
        self.problem = problem = probes.problem
        sigma = problem.noise_matrix(0, problem.x0, probes.rest)
        at_start = 0 if problem.x0_spread is None else np.square(problem.x0_spread).sum(axis=-1)
        self._wander = np.sqrt(at_start + problem.steps * np.square(sigma).sum(axis=-1))

    def follow(
        self, controls: Array, around: Array | None = None, gains: Array | None = None
    ) -> Plans:
        """The plans that ``controls (N, ..., m)`` give, with feedback ``around`` other states."""
        problem, batch = self.problem, controls.shape[1:-1]

        def policy(i: int, x: Array) -> Array:
            u = controls[i]
            if around is not None and gains is not None:
                u = u + matvec(gains[i], x.reshape(*batch, -1) - around[i])
            clipped: Array = np.clip(u, *problem.control_bounds)
            return clipped.reshape(len(x), -1)

        count = math.prod(batch)
        paths = roll_out(problem, policy, count, seed=0, keep=count, noise=0)
        states = np.where(np.isnan(paths.states), problem.x0, paths.states)
        applied = np.nan_to_num(paths.controls)
        costs = paths.costs + sum(self._smoothing(i, u) for i, u in enumerate(applied))
        along = states.reshape(len(states), *batch, -1), applied.reshape(controls.shape)
        return Plans(*along, costs.reshape(batch), np.zeros(batch))

    def priced(self, plans: Plans, update: Update) -> Plans:
        """The same plans, with their noise at the price that the Hessians of ``update`` set."""
        if not self.problem.has_controlled_noise:
            return plans
        along = zip(update.value_hessians, plans.states, plans.controls, strict=False)
        price = np.asarray(sum(self._noise_price(h, i, x, u) for i, (h, x, u) in enumerate(along)))
        costs = plans.costs - plans.noise_costs + price
        return replace(plans, costs=np.where(np.isfinite(costs), costs, np.inf), noise_costs=price)

    def search(self, plans: Plans, update: Update) -> tuple[Plans, Array]:
        """The best plan along each update, and its step length."""
        controls = plans.controls[:, None] + _STEP_LENGTHS[:, None, None] * update.shifts[:, None]
        tried = self.priced(self.follow(controls, plans.states, update.gains), update)
        best, starts = tried.costs.argmin(axis=0), np.arange(len(plans.costs))
        return tried[best, starts], _STEP_LENGTHS[best]

    def update(self, plans: Plans, damping: Array, blur: float) -> Update:
        """One Riccati sweep around ``plans``. Those of infinite cost need not obey the dynamics.

        Costs are differenced over the share ``blur`` of the range of each state.
        """
        problem, n = self.problem, self.problem.state_dim
        blur = difference_step(problem, blur, 2)
        extent = np.ptp(plans.states, axis=0) + self._wander + _LEAST_RANGE * np.abs(problem.x0)
        extent = np.where(extent > 0, extent, 1.0)
        scales = np.hstack([extent, np.tile(self.probes.width, (len(extent), 1))])
        final, steps = plans.states[-1], blur * extent
        slope, hessian = gradient_and_hessian(problem.terminal_value, final, steps, np.zeros(1))
        cost_hessian = np.zeros(1)
        slope, hessian = _finite(slope), self._curvature(hessian, extent)
        shifts, gains = np.empty_like(plans.controls), np.empty((*plans.controls.shape, n))
        of_value, of_controls = [], []
        for i in reversed(range(problem.steps)):
            x, u = plans.states[i], plans.controls[i]
            flow, cost_slope, cost_hessian = self._expand(
                i, partial(self._cost, hessian), x, u, scales, blur, cost_hessian
            )
            if not np.isfinite(plans.costs).all():
                defect = x + problem.displacement(i, x, u) - plans.states[i + 1]
                slope = slope + matvec(hessian, defect)
            q_slope = _finite(cost_slope + matvec(flow.swapaxes(1, 2), slope))
            q_hessian = _finite(cost_hessian + flow.swapaxes(1, 2) @ hessian @ flow)
            shifts[i], gains[i] = self._best_response(u, q_slope[:, n:], q_hessian[:, n:], damping)
            of_value.append(hessian)
            of_controls.append(q_hessian[:, n:, n:].copy())
            closed = np.concatenate([np.broadcast_to(np.eye(n), hessian.shape), gains[i]], axis=1)
            slope = matvec(closed.swapaxes(1, 2), q_slope + matvec(q_hessian[..., n:], shifts[i]))
            hessian = closed.swapaxes(1, 2) @ q_hessian @ closed
            hessian = (hessian + hessian.swapaxes(1, 2)) / 2
        return Update(shifts, gains, np.array(of_value[::-1]), np.array(of_controls[::-1]))

    def control_curvatures(self, states: Array, controls: Array) -> Array:
        """The diagonal of Q's Hessian in u, as ``(N, m)``, along one path."""
        path = Plans(states[:, None], controls[:, None], np.zeros(1), np.zeros(1))
        hessians = self.update(path, np.array([_LEAST_DAMPING]), _ROUGH_BLUR).control_hessians
        return np.diagonal(hessians[:, 0], axis1=1, axis2=2).clip(min=0)

    def _cost(self, next_hessian: Array, i: int, x: Array, u: Array) -> Array:
        smoothed = self.problem.step_cost(i, x, u) + self._smoothing(i, u)
        return smoothed + self._noise_price(next_hessian, i, x, u)

    def _noise_price(self, next_hessian: Array, i: int, x: Array, u: Array) -> Array | float:
        if not self.problem.has_controlled_noise:
            return 0.0
        sigma = self.problem.noise_matrix(i, x, u)
        return noise_term(sigma @ sigma.swapaxes(-1, -2), next_hessian)

    def _smoothing(self, i: int, u: Array) -> Array:
        change: Array = (2 * u * u / self.probes.width - np.abs(u)) @ self.probes.l1_weights[i]
        return change

    def _expand(
        self, i: int, cost: Move, x: Array, u: Array, scales: Array, blur: float, guess: Array
    ) -> tuple[Array, Array, Array]:
        """The Jacobian of x + F, and the gradient and Hessian of the cost, in (x, u)."""
        n, (low, high) = self.problem.state_dim, self.problem.control_bounds

        # A user's functions need not be defined outside the control box.
        def inner(steps: Array) -> Array:
            return np.hstack([x, np.clip(u, low + steps[:, n:], high - steps[:, n:])])

        def joint(function: Move) -> Function:
            return lambda z: function(i, z[..., :n], np.clip(z[..., n:], low, high))

        fine = difference_step(self.problem, _SLOPE_STEP, 1) * scales
        control_step = difference_step(self.problem, _CONTROL_STEP, 2)
        wide = scales * np.repeat([blur, control_step], [n, len(low)])
        flow = jacobian(joint(self.problem.displacement), inner(fine), fine)
        flow[..., :n] += np.eye(n)
        center = inner(wide)
        slope, hessian = gradient_and_hessian(joint(cost), center, wide, guess)
        slope = slope + matvec(hessian, np.hstack([x, u]) - center)
        return _finite(flow), _finite(slope), self._curvature(hessian, scales)

    def _best_response(
        self, u: Array, slope: Array, rows: Array, damping: Array
    ) -> tuple[Array, Array]:
        """The change of u that minimises the model of Q, and the gain of the controls left free."""
        n, (low, high) = self.problem.state_dim, self.problem.control_bounds
        identity = np.eye(len(low))
        size = np.einsum("sjj->sj", rows[..., n:]).clip(min=0) + np.abs(slope) / self.probes.width
        hessian = rows[..., n:] + identity * np.where(size > 0, damping[:, None] * size, 1)[:, None]
        newton = _solve(hessian, -np.concatenate([slope[..., None], rows[..., :n]], axis=-1))
        best = u + newton[..., 0]
        if ((best > low) & (best < high)).all():
            return newton[..., 0], newton[..., 1:]
        model = Quadratic((slope - matvec(hessian, u)).T, hessian.T, np.zeros_like(u.T))
        best = model.convex_minimum(low[:, None], high[:, None], u.T).T
        free = ((best > low) & (best < high))[..., None]
        hessian = np.where(free & free.swapaxes(1, 2), hessian, identity)
        return _finite(best - u), _solve(hessian, -rows[..., :n] * free)


def _solve(matrices: Array, right: Array) -> Array:
    try:
        return _finite(np.linalg.solve(matrices, right).astype(float, copy=False))
    except np.linalg.LinAlgError:  # one start has gone astray, and the others must go on
        return _finite(np.linalg.pinv(matrices) @ right)


def _finite(array: Array) -> Array:
    return np.where(np.abs(array) < HUGE, array, 0.0)


def _convex(hessians: Array, scales: Array) -> Array:
    """The Hessians without their negative curvature, measured in the units ``scales``."""
    units = scales[:, None] * scales[..., None]
    scaled = _finite(hessians * units)
    # Gershgorin's test spares most problems the eigenvalues.
    margins = 2 * np.einsum("sjj->sj", scaled) - np.abs(scaled).sum(axis=-1)
    if (margins >= -10 * ROUND_OFF * np.abs(scaled).max(axis=(1, 2))[:, None]).all():
        return scaled / units
    curvatures, axes = np.linalg.eigh(scaled)
    convex: Array = (axes * curvatures.clip(min=0)[:, None]) @ axes.swapaxes(1, 2) / units
    return convex


def starting_plans(optimiser: IterativeLQR, seed: int) -> Plans:
    """The best random plans, and some with feedback that holds the cheapest state, or x₀."""
    problem = optimiser.problem
    size = problem.state_dim + problem.control_dim
    starts, rng = min(_MOST_STARTS, 1 + _START_BUDGET // size**2), seeds.generator(seed, "plans")
    controls = _random_controls(optimiser.probes, _RANDOM_PER_START * starts, rng)
    strengths, kept = np.linspace(1, 0, _HOLDING_TRIED)[:, None], list[Plans]()
    for goal in (cheapest_state(problem), problem.x0):
        resting = np.broadcast_to(goal, (problem.steps + 1, 1, problem.state_dim))
        held = Plans(resting, controls[:, :1], np.array([np.inf]), np.zeros(1))
        update = optimiser.update(held, np.array([_LEAST_DAMPING]), _BLUR)
        holding = optimiser.follow(held.controls + strengths * update.shifts, resting, update.gains)
        holding = optimiser.priced(holding, update)
        kept.insert(0, holding[holding.costs.argsort()[: min(_HOLDING_KEPT, starts)]])
    random = optimiser.priced(optimiser.follow(controls), update)
    plans = _join(*kept, random[random.costs.argsort()[:starts]])
    if not np.isfinite(plans.costs).any():
        raise FkreproError(
            f"No control that was tried keeps the cost of {problem!r} finite, even without noise. "
            "Check that its functions are defined along the way, or use wider control_bounds, "
            "more steps or a shorter horizon."
        )
    return plans[np.flatnonzero(np.isfinite(plans.costs))]


def improved_plans(
    optimiser: IterativeLQR, plans: Plans, sweeps: int, size: CostSize
) -> Iterator[Plans]:
    """The plans after each sweep of iLQR, until the better half have converged."""
    damping, stalls = np.full(len(plans.costs), _FIRST_DAMPING), np.zeros(len(plans.costs))
    for _ in range(sweeps):
        update = optimiser.update(plans, damping, _BLUR)
        plans = optimiser.priced(plans, update)
        found, lengths = optimiser.search(plans, update)
        better = found.costs < plans.costs
        is_level = np.abs(plans.costs - found.costs) <= _CONVERGED * size(plans.costs)
        stalls = np.where(is_level, stalls + 1, 0)  # a step that loses much only lacks damping
        # As in Levenberg-Marquardt: less damping after a long step, and more after a short one.
        factor = np.where(better, np.where(lengths >= 0.5, 0.2, np.where(lengths > 0.05, 1, 3)), 10)
        damping = np.clip(damping * factor, _LEAST_DAMPING, _MOST_DAMPING)
        plans = _join(plans, found)[np.arange(len(better)) + len(better) * better]
        yield plans
        if (stalls[plans.costs.argsort()[: max(1, len(stalls) // 2)]] >= 2).all():
            return
        kept = _distinct(plans)
        plans, damping, stalls = plans[kept], damping[kept], stalls[kept]


def best_feedback(optimiser: IterativeLQR, plans: Plans, starts: Plans, seed: int) -> Feedback:
    """The plan, with its feedback, that does best under noise.

    Clipped curvature can mislead, so each plan also takes one step on the true curvature.
    Optimising without noise can do harm, so two constant controls compete too: rest, and the mean
    of the first of the ``starts``.
    """
    problem, seed = optimiser.problem, seeds.derive_seed(seed, "ranking")
    plans = plans[_distinct(plans)]
    damping = np.full(len(plans.costs), _LEAST_DAMPING)
    gains = [optimiser.update(plans, damping, blur).gains for blur in (_BLUR, _NOISY_BLUR)]
    stepped, update = _newton_step(optimiser.probes, plans)
    constants = [optimiser.probes.rest, starts.controls[:, 0].mean(axis=0)]
    # A cost that is sharp only at the plan asks for feedback that is worse than none.
    open_loop = _join(plans, optimiser.follow(np.tile(constants, (problem.steps, 1, 1))))
    none = np.zeros((*open_loop.controls.shape, problem.state_dim))
    plans, every = _join(plans, plans, stepped, open_loop), np.hstack([*gains, update.gains, none])
    # Luck can crowd a plan out of the first ranking, so the cheapest plan's step always goes on.
    chosen = dict.fromkeys([*_rank(problem, plans, every, seed), 2 * len(damping)])
    finalists = [_feedback(problem, plans, every, k) for k in chosen]
    return min(finalists, key=lambda plan: judged(problem, plan, _FINAL_PATHS, seed))


def exact_plan(probes: Probes, plan: Feedback) -> Feedback | None:
    """The optimum of a linear-quadratic problem, from any plan. None if its cost has no minimum."""
    alone = (part[:, None] for part in (plan.controls, plan.states, plan.gains))
    stepped, update = _newton_step(probes, IterativeLQR(probes).follow(*alone))
    curvatures = np.linalg.eigvalsh(update.control_hessians)
    is_convex = (curvatures[..., 0] >= -ROUND_OFF * curvatures[..., -1]).all()
    return _feedback(probes.problem, stepped, update.gains, 0) if is_convex else None


def _newton_step(probes: Probes, plans: Plans) -> tuple[Plans, Update]:
    """One whole step, on curvature that is not clipped."""
    optimiser = IterativeLQR(probes, clips=False)
    update = optimiser.update(plans, np.full(len(plans.costs), _LEAST_DAMPING), _BLUR)
    return optimiser.follow(plans.controls + update.shifts, plans.states, update.gains), update


def _feedback(problem: Problem, plans: Plans, gains: Array, k: int) -> Feedback:
    return Feedback(problem, *(a[:, k].copy() for a in (plans.states[:-1], plans.controls, gains)))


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


def _rank(problem: Problem, plans: Plans, gains: Array, seed: int) -> list[int]:
    """The plans that cost least on a few noisy paths each, all in one rollout."""
    starts = len(plans.costs)

    def policy(i: int, x: Array) -> Array:
        offsets = x.reshape(2, starts, _FIRST_PATHS // 2, -1) - plans.states[i, :, None]
        u: Array = plans.controls[i, :, None] + offsets @ gains[i].swapaxes(1, 2)
        return np.clip(u.reshape(len(x), -1), *problem.control_bounds)

    costs = roll_out(problem, policy, starts * _FIRST_PATHS, seed, antithetic=True).costs
    merits = [merit(own) for own in costs.reshape(2, starts, -1).swapaxes(0, 1)]
    return sorted(range(starts), key=merits.__getitem__)[:_FINALISTS]


def _join(*parts: Plans) -> Plans:
    return Plans(*(np.hstack([getattr(p, field.name) for p in parts]) for field in fields(Plans)))
