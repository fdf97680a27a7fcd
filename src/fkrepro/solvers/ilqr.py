"""Iterative LQR, which improves a batch of plans for the problem without its noise.

Each sweep makes the dynamics linear and the cost quadratic around a plan, and solves that model by
Riccati's recursion (Li and Todorov, 2004). Controls on a bound get no feedback (Tassa, Mansard and
Todorov, 2014). Noise that depends on the control is priced at ½tr(ΣᵀHΣ) a step, with H the Hessian
of the next value, as in the iLQG of Todorov and Li (2005).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Move, Probes
from fkrepro.core.improvement import noise_term
from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.rollout import roll_out
from fkrepro.core.round_off import difference_step
from fkrepro.numerics.arrays import Array, matvec, transform
from fkrepro.numerics.differences import Function, gradient_and_hessian, jacobian
from fkrepro.numerics.limits import HUGE, ROUND_OFF
from fkrepro.numerics.quadratic import Quadratic

LEAST_DAMPING = 1e-6
"""This is enough to keep the Hessian in the controls regular, and too little to change a gain."""

BLUR = 1e-2
"""The cost is differenced over this share of a state's range, so that a kink shows as curvature."""

# The line search tries all of these at once.
_STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.005])
# The dynamics are differenced over this share of a variable's range, since only a slope is needed.
_SLOPE_STEP = 1e-6
# The cost is differenced over this share of a control's range, which must show its curvature.
_CONTROL_STEP = 1e-2
# This takes the place of `BLUR` where only the curvature's order of magnitude matters.
_ROUGH_BLUR = 0.05
# A state that neither the plan nor the noise moves has this share of its size as its range.
_LEAST_RANGE = 1e-4


@dataclass(frozen=True, eq=False)
class Feedback:
    """The policy u = controls[i] + gains[i]·(x - states[i]), clipped to the box, for i < N."""

    problem: Problem
    states: Array
    controls: Array
    gains: Array

    def __call__(self, i: int, x: Array) -> Array:
        """Return the controls of step i at the states ``x``."""
        return np.clip(self.unclipped(i, x), *self.problem.control_bounds)

    def unclipped(self, i: int, x: Array) -> Array:
        """Return the controls of step i at the states ``x``, before they meet the bounds."""
        u: Array = self.controls[i] + transform(self.gains[i], x - self.states[i])
        return u


@dataclass(frozen=True, eq=False)
class Plans:
    """A batch of plans, each a path without noise and the controls that give it.

    Attributes:
        states: The paths, as ``(N + 1, plans, n)``.
        controls: The controls, as ``(N, plans, m)``.
        costs: Each plan's smoothed cost.
        noise_costs: The part of ``costs`` that is the price of controlled noise.
    """

    states: Array
    controls: Array
    costs: Array
    noise_costs: Array

    @classmethod
    def joined(cls, *batches: Plans) -> Plans:
        """Return one batch with the plans of all these, in their order."""
        return cls(
            states=np.concatenate([batch.states for batch in batches], axis=1),
            controls=np.concatenate([batch.controls for batch in batches], axis=1),
            costs=np.concatenate([batch.costs for batch in batches]),
            noise_costs=np.concatenate([batch.noise_costs for batch in batches]),
        )

    def __len__(self) -> int:
        """Return the number of plans."""
        return len(self.costs)

    def __getitem__(self, chosen: NDArray[np.intp] | tuple[NDArray[np.intp], ...]) -> Plans:
        """Return the plans at these indices. A batch with two axes takes two arrays of them."""
        index = np.index_exp[chosen]  # always a tuple, so that it can follow the axis of time
        return Plans(
            states=self.states[:, *index],
            controls=self.controls[:, *index],
            costs=self.costs[index],
            noise_costs=self.noise_costs[index],
        )

    def cheapest(self, count: int) -> Plans:
        """Return the ``count`` plans that cost least, in rising order of cost."""
        return self[self.costs.argsort()[:count]]


@dataclass(frozen=True, eq=False)
class Update:
    """What one Riccati sweep proposes for a batch of plans.

    Attributes:
        shifts: The change of the controls, as ``(N, plans, m)``.
        gains: The feedback on the distance from the plan, as ``(N, plans, m, n)``.
        value_hessians: For each step and plan, the model's Hessian of the next value.
        control_hessians: For each step and plan, the model's Hessian of Q in the controls.
    """

    shifts: Array
    gains: Array
    value_hessians: Array
    control_hessians: Array


class _StepModel(NamedTuple):
    """One step near each plan: the Jacobian of x + F, and the cost's derivatives, in (x, u)."""

    jacobian: Array
    cost_slope: Array
    cost_hessian: Array


class IterativeLQR:
    """Improves plans for a smoothed cost, in which each |uⱼ| is a parabola.

    The exact cost would give plans that sit on the bounds, with no room to answer the noise.
    With ``convexify``, the costs lose their negative curvature, so that every step leads downhill.
    """

    def __init__(self, probes: Probes, *, convexify: bool = True) -> None:
        """Prepare to plan for the problem of ``probes``, and estimate how far its noise spreads."""
        problem = probes.problem
        self.probes = probes
        self.problem = problem
        self._convexify = convexify
        sigma = problem.noise_matrix(0, problem.x0, probes.rest)
        variances_per_step = np.square(sigma).sum(axis=-1)  # Σ already holds √Δt
        variances = problem.steps * variances_per_step
        if problem.x0_spread is not None:
            variances = np.square(problem.x0_spread).sum(axis=-1) + variances
        # This is how far the start's spread and the noise alone would carry each state.
        self._noise_spread = np.sqrt(variances)

    def follow(
        self, controls: Array, around: Array | None = None, gains: Array | None = None
    ) -> Plans:
        """Simulate ``controls (N, ..., m)`` without noise, and return the plans that they give.

        With ``gains``, feedback acts on the distance from the states ``around``. In the plans'
        costs, each term in |uⱼ| is smoothed to a parabola.

        The axes ``...`` count the plans. Step i applies controls[i] + gains[i]·(x - around[i]),
        clipped to the bounds.
        """
        problem = self.problem
        batch_shape = controls.shape[1:-1]

        def policy(i: int, x: Array) -> Array:
            """Return the clipped controls of step i, with one row of ``x`` for each plan."""
            u = controls[i]
            if around is not None and gains is not None:
                u = u + matvec(gains[i], x.reshape(*batch_shape, -1) - around[i])
            clipped: Array = np.clip(u, *problem.control_bounds)
            return clipped.reshape(len(x), -1)

        count = math.prod(batch_shape)
        paths = roll_out(problem, policy, count, seed=0, keep=count, noise=0)
        # A path that has escaped is NaN from then on. Its infinite cost is enough to mark it, so
        # x₀ and 0 replace its NaN states and controls.
        states = np.where(np.isnan(paths.states), problem.x0, paths.states)
        applied = np.nan_to_num(paths.controls)
        costs = paths.costs + sum(self._smoothing(i, u) for i, u in enumerate(applied))
        return Plans(
            states=states.reshape(len(states), *batch_shape, -1),
            controls=applied.reshape(controls.shape),
            costs=costs.reshape(batch_shape),
            noise_costs=np.zeros(batch_shape),
        )

    def priced(self, plans: Plans, update: Update) -> Plans:
        """Return the same plans, with the expected cost of the noise added to their costs.

        That is ½tr(ΣᵀHΣ) for each step, where H is the next value's Hessian in ``update``. It
        replaces any such term from an earlier call. If no control changes the noise, the term would
        be about the same for all controls, and the plans are returned unchanged.
        """
        if not has_controlled_noise(self.problem):
            return plans
        step_prices = (
            self._noise_price(hessian, i, plans.states[i], plans.controls[i])
            for i, hessian in enumerate(update.value_hessians)
        )
        noise_costs = np.asarray(sum(step_prices))
        costs = plans.costs - plans.noise_costs + noise_costs  # the new price for the old
        costs = np.where(np.isfinite(costs), costs, np.inf)  # a NaN must rank last
        return replace(plans, costs=costs, noise_costs=noise_costs)

    def line_search(self, plans: Plans, update: Update) -> tuple[Plans, Array]:
        """Try several step lengths along ``update``, and return each plan's cheapest result.

        The second result holds the step length that each plan took.
        """
        # The axes are (time step, step length, plan, control).
        controls = plans.controls[:, None] + _STEP_LENGTHS[:, None, None] * update.shifts[:, None]
        candidates = self.priced(self.follow(controls, plans.states, update.gains), update)
        best = candidates.costs.argmin(axis=0)
        return candidates[best, np.arange(len(plans))], _STEP_LENGTHS[best]

    def update(self, plans: Plans, damping: Array, blur: float) -> Update:
        """Make one backward Riccati sweep around ``plans``, and return the update that it gives.

        Each plan has its own ``damping``. ``blur`` is the step of the costs' finite differences, as
        a share of each state's range. A caller may also pass states that no controls give, such as
        a fixed goal, and marks those by an infinite cost.
        """
        problem = self.problem
        n = problem.state_dim
        relative_dx = difference_step(problem, blur, order=2)  # may be wider in single precision
        state_ranges = self._state_ranges(plans)  # (plans, n)
        ranges = np.hstack([state_ranges, np.tile(self.probes.width, (len(plans), 1))])

        # `gradient_and_hessian` tests a guess at the mixed derivatives, and skips their differences
        # if it holds. We first guess zero, and then that each step has those of the step after it.
        hessian_guess = np.zeros(1)
        v_slope, v_hessian = gradient_and_hessian(
            problem.terminal_value, plans.states[-1], relative_dx * state_ranges, hessian_guess
        )
        # The value V has the slope (plans, n) and the Hessian (plans, n, n). Each round of the loop
        # starts with those of step i + 1, and ends with those of step i.
        v_slope = _finite(v_slope)
        v_hessian = self._usable_hessians(v_hessian, state_ranges)

        shifts = np.empty_like(plans.controls)
        gains = np.empty((*plans.controls.shape, n))
        value_hessians = []
        control_hessians = []
        for i in reversed(range(problem.steps)):
            x = plans.states[i]
            u = plans.controls[i]
            cost = partial(self._step_cost, v_hessian)
            model = self._step_model(
                i, cost, x, u, ranges=ranges, blur=relative_dx, guess=hessian_guess
            )
            hessian_guess = model.cost_hessian
            if not np.isfinite(plans.costs).all():
                # In a plan of infinite cost, x + F may differ from the next state. V's slope is
                # known at that state, and is extrapolated to x + F.
                defect = x + problem.displacement(i, x, u) - plans.states[i + 1]
                v_slope = v_slope + matvec(v_hessian, defect)

            # Q(x, u) = L + V(x + F), to second order in (x, u), with F taken as linear.
            jacobian_transposed = model.jacobian.swapaxes(1, 2)  # (plans, n + m, n)
            q_slope = _finite(model.cost_slope + matvec(jacobian_transposed, v_slope))
            q_hessian = _finite(
                model.cost_hessian + jacobian_transposed @ v_hessian @ model.jacobian
            )
            shifts[i], gains[i] = self._shift_and_gain(u, q_slope, q_hessian, damping)
            value_hessians.append(v_hessian)
            control_hessians.append(q_hessian[:, n:, n:].copy())

            # V(x) = Q(x, u + shift + gain·δx), so (δx, δu) follows δx by the matrix [I; gain].
            identity = np.broadcast_to(np.eye(n), v_hessian.shape)
            closed_loop = np.concatenate([identity, gains[i]], axis=1)  # (plans, n + m, n)
            shifted_slope = q_slope + matvec(q_hessian[..., n:], shifts[i])
            v_slope = matvec(closed_loop.swapaxes(1, 2), shifted_slope)
            v_hessian = closed_loop.swapaxes(1, 2) @ q_hessian @ closed_loop
            v_hessian = (v_hessian + v_hessian.swapaxes(1, 2)) / 2
        return Update(
            shifts=shifts,
            gains=gains,
            value_hessians=np.array(value_hessians[::-1]),
            control_hessians=np.array(control_hessians[::-1]),
        )

    def control_curvatures(self, states: Array, controls: Array) -> Array:
        """Return the diagonal of Q's Hessian in u along one path, as ``(N, m)`` and at least 0."""
        # `update` takes a batch of plans. It only tests that their costs are finite, so 0 will do.
        batch_of_one = Plans(
            states=states[:, None],
            controls=controls[:, None],
            costs=np.zeros(1),
            noise_costs=np.zeros(1),
        )
        update = self.update(batch_of_one, np.array([LEAST_DAMPING]), _ROUGH_BLUR)
        hessians = update.control_hessians.squeeze(axis=1)  # (N, m, m), without the axis of plans
        return np.diagonal(hessians, axis1=1, axis2=2).clip(min=0)

    def _state_ranges(self, plans: Plans) -> Array:
        """Return how far each state moves along each plan and with the noise, as ``(plans, n)``.

        The result serves as a scale, so it is never 0.
        """
        least = _LEAST_RANGE * np.abs(self.problem.x0)
        ranges = np.ptp(plans.states, axis=0) + self._noise_spread + least
        return np.where(ranges > 0, ranges, 1.0)

    def _usable_hessians(self, hessians: Array, ranges: Array) -> Array:
        """Return a cost's Hessians with 0 for any entry that is not finite.

        If the optimiser was built with ``convexify``, their negative eigenvalues become 0 too.
        """
        return _convex(hessians, ranges) if self._convexify else _finite(hessians)

    def _step_cost(self, next_hessian: Array, i: int, x: Array, u: Array) -> Array:
        """Return the cost of step i that iLQR minimises, in place of the problem's own.

        Each |uⱼ| in it is smoothed to a parabola, and the expected cost of the noise is added. That
        depends on ``next_hessian``, the Hessian of the next step's value.
        """
        smoothed = self.problem.step_cost(i, x, u) + self._smoothing(i, u)
        return smoothed + self._noise_price(next_hessian, i, x, u)

    def _noise_price(self, next_hessian: Array, i: int, x: Array, u: Array) -> Array | float:
        """Return ½tr(ΣᵀHΣ) for the next value's Hessian H, or 0 if no control changes Σ."""
        if not has_controlled_noise(self.problem):
            return 0.0
        sigma = self.problem.noise_matrix(i, x, u)
        return noise_term(sigma @ sigma.swapaxes(-1, -2), next_hessian)

    def _smoothing(self, i: int, u: Array) -> Array:
        """Return the change in the cost of step i if each |uⱼ| in it becomes 2uⱼ²/widthⱼ.

        That parabola meets |uⱼ| at 0 and at ±widthⱼ/2, the ends of a symmetric range.
        """
        change: Array = (2 * u * u / self.probes.width - np.abs(u)) @ self.probes.l1_weights[i]
        return change

    def _step_model(
        self, i: int, cost: Move, x: Array, u: Array, *, ranges: Array, blur: float, guess: Array
    ) -> _StepModel:
        """Return the derivatives of step i's dynamics and ``cost`` at (x, u), by differences.

        ``ranges (plans, n + m)`` holds the range of each state and control. The cost is differenced
        over the share ``blur`` of each state's range, and ``guess`` holds its likely Hessians.
        No difference leaves the control box, where a user's functions need not be defined.
        """
        problem = self.problem
        n = problem.state_dim
        low, high = problem.control_bounds

        def center_for(dz: Array) -> Array:
            """Return z = (x, u), with u moved so far into the box that z ± ``dz`` stays in it."""
            du = dz[:, n:]
            return np.hstack([x, np.clip(u, low + du, high - du)])

        def of_joint_vector(function: Move) -> Function:
            """Return a function of (i, x, u) as one of the vector z = (x, u)."""
            return lambda z: function(i, z[..., :n], np.clip(z[..., n:], low, high))

        drift_dz = difference_step(problem, _SLOPE_STEP, order=1) * ranges
        relative_du = difference_step(problem, _CONTROL_STEP, order=2)
        # The n states take the relative step `blur`, and the m controls take their own.
        cost_dz = ranges * np.repeat([blur, relative_du], [n, problem.control_dim])

        displacement = of_joint_vector(problem.displacement)
        dynamics = jacobian(displacement, center_for(drift_dz), drift_dz)
        dynamics[..., :n] += np.eye(n)  # the next state is x + F, not F alone

        center = center_for(cost_dz)
        slope, hessian = gradient_and_hessian(of_joint_vector(cost), center, cost_dz, guess)
        # Near a bound the centre differs from (x, u), so the slope is extrapolated back to (x, u).
        slope_at_plan = slope + matvec(hessian, np.hstack([x, u]) - center)
        return _StepModel(
            jacobian=_finite(dynamics),
            cost_slope=_finite(slope_at_plan),
            cost_hessian=self._usable_hessians(hessian, ranges),
        )

    def _shift_and_gain(
        self, u: Array, q_slope: Array, q_hessian: Array, damping: Array
    ) -> tuple[Array, Array]:
        """Return the change of u that minimises the quadratic Q in the box, and its feedback gain.

        Inside the box they are -Q_uu⁻¹Q_u and -Q_uu⁻¹Q_ux. A control on a bound gets no feedback.
        Each array has the plans on its first axis, and Q's derivatives are in (x, u).
        """
        n = self.problem.state_dim
        low, high = self.problem.control_bounds
        identity = np.eye(self.problem.control_dim)
        q_u = q_slope[:, n:]
        q_ux = q_hessian[:, n:, :n]
        q_uu = q_hessian[:, n:, n:]

        # As in Marquardt's method, each control is damped in proportion to its own curvature.
        # |Q_u|/width has the units of a curvature, and keeps the damping where Q is linear in u.
        curvatures = np.diagonal(q_uu, axis1=1, axis2=2).clip(min=0)
        scale = curvatures + np.abs(q_u) / self.probes.width
        # Where Q is flat in a control, a 1 on the diagonal keeps Q_uu regular.
        added_diagonal = np.where(scale > 0, damping[:, None] * scale, 1)
        q_uu = q_uu + identity * added_diagonal[:, None]

        # One solve serves both: its first column is the shift, and the others are the gain.
        solution = _solve(q_uu, -np.concatenate([q_u[..., None], q_ux], axis=-1))
        shift = solution[..., 0]
        gain = solution[..., 1:]
        if ((u + shift > low) & (u + shift < high)).all():
            return shift, gain

        # A `Quadratic` is a function of the control itself, not its change, with the plans last.
        model = Quadratic(
            slope=(q_u - matvec(q_uu, u)).T, curvature=q_uu.T, l1_weight=np.zeros_like(u.T)
        )
        best = model.convex_minimum(low[:, None], high[:, None], start=u.T).T
        # A control on a bound gets the identity's row and column in Q_uu, and so a gain of zero.
        is_free = ((best > low) & (best < high))[..., None]  # (plans, m, 1)
        free_q_uu = np.where(is_free & is_free.swapaxes(1, 2), q_uu, identity)
        return _finite(best - u), _solve(free_q_uu, -q_ux * is_free)


def _solve(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems, by least squares if one is singular, with finite results."""
    try:
        # The cast changes no value, and is for the type checker.
        solutions = np.linalg.solve(matrices, right).astype(float, copy=False)
        return _finite(solutions)
    except np.linalg.LinAlgError:  # one plan's singular matrix must not stop the other plans
        return _finite(np.linalg.pinv(matrices) @ right)


def _finite(array: Array) -> Array:
    """Return the array with 0 in place of each entry that is NaN or about to overflow."""
    return np.where(np.abs(array) < HUGE, array, 0.0)


def _convex(hessians: Array, ranges: Array) -> Array:
    """Return the ``hessians (plans, d, d)`` with their negative eigenvalues set to 0.

    The eigenvalues are taken with each variable measured in its range, from ``ranges (plans, d)``.
    """
    units = ranges[:, None, :] * ranges[:, :, None]
    scaled = _finite(hessians * units)
    # By Gershgorin's theorem, a matrix is already convex if each diagonal entry outweighs the rest
    # of its row. That test spares most problems the eigenvalues.
    diagonals = np.diagonal(scaled, axis1=1, axis2=2)
    margins = 2 * diagonals - np.abs(scaled).sum(axis=-1)  # each row's sum includes its diagonal
    largest_entries = np.abs(scaled).max(axis=(1, 2))
    tolerances = 10 * ROUND_OFF * largest_entries[:, None]
    if (margins >= -tolerances).all():
        return scaled / units
    curvatures, axes = np.linalg.eigh(scaled)
    # This is V·max(Λ, 0)·Vᵀ for the eigenvectors V and the eigenvalues Λ, in the original units.
    convex: Array = (axes * curvatures.clip(min=0)[:, None]) @ axes.swapaxes(1, 2) / units
    return convex
