"""How a control-affine problem depends on u, as read off from its values at a few controls.

Such a problem has a displacement a + Bu, and a cost that is quadratic in u plus an L1 term. Users
give both as plain functions, so we recover the coefficients by evaluating them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fkrepro.core.problem import Problem, resting_control
from fkrepro.core.round_off import difference_step, round_off
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.quadratic import Quadratic, times

Move = Callable[[int, Array, Array], Array]
"""A function ``(i, x, u) -> (..., n)``, such as `Problem.displacement`."""

# Up to this many controls, reading every state costs less than testing the reading of one.
_MOST_CONTROLS_READ_AT_ALL_STATES = 3
# We test that a move is affine at this many controls.
_AFFINE_TESTS = 8
# A quadratic has more ways to be wrong than an affine map, so the cost gets more tests.
_QUADRATIC_TESTS = 16
# We look for a kink at zero over this share of a control's range, where the rest is nearly linear.
_KINK_STEP = 1e-4
# A kink counts if it explains at least this share of how the cost varies over that step.
_LEAST_KINK = 1e-3


class Linearisation(NamedTuple):
    """A move a + Bu, with the ``offset`` a ``(n, count)`` and the ``effect`` B ``(n, m, count)``.

    If all states share B, its last axis may have the length 1.
    """

    offset: Array
    effect: Array


class Probes:
    """The controls at which we evaluate a problem to learn how it depends on u.

    States are ``(count, n)``. Results have the samples on the last axis, as in `Quadratic`.
    With many controls we first read one state alone, and test that reading on the others. If it
    holds, the last axis has length 1 and the work does not grow with m times the samples.

    Attributes:
        problem: The problem, with NaN wherever one of its functions raises.
        reach: How far the probes may go along each control, from the control nearest to zero.
        low: The lower corner of the box that is both within that reach and within the bounds.
        high: Its upper corner.
        width: The lengths of its sides, with 1 for a control that its bounds hold fixed.
        rest: The control from which the probes start. It is the one nearest to zero, or the
            middle of the box if the cost is not finite there.
    """

    def __init__(self, problem: Problem, reach: Array) -> None:
        """Choose the controls at which to evaluate ``problem``, to learn how it depends on u.

        They lie within its bounds, and within ``reach (m,)`` of the control nearest to zero.
        """
        self.problem = Forgiving(problem)
        self.reach = reach
        self._round_off = round_off(problem)
        self._allowed_mismatch = max(ROUND_OFF, self._round_off)

        lower_bound, upper_bound = problem.control_bounds
        self.rest = resting_control(problem)  # the control nearest to zero, where probes start
        self.low = np.fmax(lower_bound, self.rest - reach)
        self.high = np.fmin(upper_bound, self.rest + reach)
        is_free = self.high > self.low
        self.width = np.where(is_free, self.high - self.low, 1.0)  # a scale, so never zero
        if not np.isfinite(self.problem.step_cost(0, problem.x0, self.rest)):
            # A cost such as -log(u) has a pole at zero, so we start mid-range instead.
            self.rest = (self.low + self.high) / 2

        # Each control is probed toward the end of its range that is further from rest. A range that
        # spans zero may hold the kink of a term |u|, so then the nearer end is probed too.
        self._spans_zero = (self.low < 0) & (self.high > 0)
        far_end = np.where(self.high - self.rest >= self.rest - self.low, self.high, self.low)
        near_end = self.low + self.high - far_end
        self._to_far_end = far_end - self.rest
        self._to_near_end = np.where(self._spans_zero, near_end - self.rest, 0)
        self._test_controls = self.scattered(2)

    def cost(self, i: int, x: Array) -> Quadratic:
        """Return the cost Lᵢ(x, u) as a `Quadratic` in u, without the term that has no u in it."""
        at_rest = self.problem.step_cost(i, x, self.rest)
        shortcut = self._cost_by_shortcut(i, x, at_rest) if self._has_many_controls else None
        if shortcut is not None:
            return shortcut
        return self._read_cost(i, x, at_rest, coupled=True)

    @cached_property
    def l1_weights(self) -> Array:
        """The weight w of the term w·|uⱼ| in the cost Lᵢ at x₀, for all i and j, as ``(N, m)``.

        We measure w from the cost's kink at uⱼ = 0, so the rest of the cost may be any smooth
        function. The weight is 0 where there is no kink.
        """
        problem = self.problem
        distance_to_nearer_end = np.where(self._spans_zero, np.minimum(-self.low, self.high), 0)
        h = difference_step(problem, _KINK_STEP, order=2) * distance_to_nearer_end
        # The stencil is minus a fourth difference, so it cancels any cubic. Of a term w·|u| it
        # leaves w·(4h + 4h - 2h - 2h) = 4wh. Where the range does not span zero, h is 0.
        multiples_of_h = [0, 1, -1, 2, -2]
        stencil = [-6, 4, 4, -1, -1]
        # controls[k, j] moves only uⱼ, by the k-th multiple of hⱼ. The costs are (N, multiples, m).
        controls = self.rest + np.multiply.outer(multiples_of_h, np.diag(h))
        costs = np.array([problem.step_cost(i, problem.x0, controls) for i in range(problem.steps)])
        weights_times_h = np.einsum("k,ikj->ij", stencil, costs) / 4
        round_off_of_costs = self._round_off * np.abs(costs).max(axis=1)
        # A kink must stand out from round-off, and from the smooth variation of the cost.
        threshold = np.maximum(round_off_of_costs, _LEAST_KINK * np.ptp(costs, axis=1))
        is_kink = weights_times_h > threshold
        return np.where(is_kink, weights_times_h, 0) / np.where(h > 0, h, 1)

    def linearise(self, move: Move, i: int, x: Array) -> Linearisation:
        """Return a and B with move(i, x, u) = a + Bu, for a ``move`` that is affine in u.

        The states ``x`` are ``(count, n)``. The offset a is ``(n, count)``, and the effect B is
        ``(n, m, count)``. Both come from differences around the control `rest`.
        """
        at_rest = move(i, x, self.rest)
        effect = self._shared_effect(move, i, x, at_rest) if self._has_many_controls else None
        if effect is None:
            effect = self._read_effect(move, i, x, at_rest)
        offset = at_rest.T
        if self.rest.any():  # a = move(rest) - B·rest, where rest is usually zero
            offset = offset - times(effect, self.rest[:, None])
        return Linearisation(offset, effect)

    def scattered(self, count: int) -> Array:
        """Return ``(count, m)`` fixed controls that are spread evenly between `low` and `high`."""
        points = spread_points(count + 1, len(self.rest))[1:]  # the first is the box's centre
        shares = (points + 1) / 2  # from [-1, 1] to [0, 1]
        controls: Array = self.low + shares * (self.high - self.low)
        return controls

    def is_affine(self, move: Move, i: int, x: Array) -> bool:
        """Return whether move(i, x, u) is affine in u, by a test at a few scattered controls."""
        u = self.scattered(_AFFINE_TESTS)
        offset, effect = self.linearise(move, i, x)
        # Every control is tried at every state, so both arrays are (controls, n, states).
        moves = move(i, x, u[:, None]).swapaxes(1, 2)
        residuals = moves - times(effect, u[..., None]) - offset
        return self._is_constant(residuals, moves)

    def is_quadratic(self, i: int, x: Array) -> bool:
        """Return whether Lᵢ(x, u) is quadratic in u plus an L1 term, by a test at some controls."""
        u = self.scattered(_QUADRATIC_TESTS)
        costs = self.problem.step_cost(i, x, u[:, None])
        quadratic = self.cost(i, x)
        # The quadratic lacks the term without u, so the residuals need only be constant in u.
        residuals = costs - quadratic(u[..., None])  # (controls, states)
        return self._is_constant(residuals, costs)

    def is_control_affine(self, i: int, x: Array) -> bool:
        """Return whether at ``x`` the drift is affine in u, and the cost quadratic plus L1 in u."""
        with np.errstate(all="ignore"):
            return self.is_affine(self.problem.euler_displacement, i, x) and self.is_quadratic(i, x)

    @property
    def _has_many_controls(self) -> bool:
        """Whether m is so large that we first test if all states share the coefficients of u."""
        return len(self.rest) > _MOST_CONTROLS_READ_AT_ALL_STATES

    def _shared_effect(self, move: Move, i: int, x: Array, at_rest: Array) -> Array | None:
        """Return the matrix B of a ``move`` a + Bu if all states ``x`` share it, or else ``None``.

        B is read at the first state, and tested at the others with one control. ``at_rest`` is the
        move of each state under `rest`, the control from which the probes start.
        """
        effect = self._read_effect(move, i, x[:1], at_rest[:1])
        u = self._test_controls[0]
        predicted_change = times(effect, (u - self.rest)[:, None]).T
        return effect if self._is_predicted(predicted_change, move(i, x, u), at_rest) else None

    def _read_effect(self, move: Move, i: int, x: Array, at_rest: Array) -> Array:
        """Return the matrix B ``(n, m, count)`` of a ``move`` a + Bu, at each of the states ``x``.

        Column j is a difference quotient along uⱼ, from the probes' starting control `rest` to the
        further end of the range of uⱼ. ``at_rest (count, n)`` is the move under `rest`.
        """
        controls = self.rest + np.diag(self._to_far_end)  # row j moves only control j
        change = move(i, x, controls[:, None]) - at_rest  # (m, count, n)
        return change.transpose(2, 0, 1) * _reciprocal(self._to_far_end)[:, None]

    def _cost_by_shortcut(self, i: int, x: Array, at_rest: Array) -> Quadratic | None:
        """Return the cost as a `Quadratic` in u if it has a simple form, and else ``None``.

        In a simple form, all states share the coefficients, or no two controls are multiplied, or
        both. Such a form takes few evaluations. We return the first that matches the true cost at
        some test controls.
        ``at_rest`` is the cost of each state under `rest`, the control from which probes start.
        """
        u = self._test_controls
        costs = self.problem.step_cost(i, x, u[:, None])  # (controls, states)
        # Shared coefficients are read at one state. `coupled` allows products of two controls.
        for state_count, coupled in ((1, False), (1, True), (len(x), False)):
            model = self._read_cost(i, x[:state_count], at_rest[:state_count], coupled=coupled)
            # A `Quadratic` takes controls as (..., m, states), so they get an axis for the states.
            predicted_change = model(u[..., None]) - model(self.rest[:, None])
            if self._is_predicted(predicted_change, costs, at_rest):
                return model
        return None

    def _read_cost(self, i: int, x: Array, at_rest: Array, *, coupled: bool) -> Quadratic:
        """Return the cost at the states ``x`` as the `Quadratic` sᵀu + ½uᵀCu + wᵀ|u|.

        ``at_rest (count,)`` is the cost under `rest`, the control from which the probes start. From
        there, each uⱼ moves alone to the further end of its range, halfway to that end, and to the
        nearer end. That gives sⱼ, Cⱼⱼ and wⱼ. If ``coupled``, moving two controls together gives
        Cⱼₖ, which is otherwise taken as 0.
        """

        def rise(offsets: Array) -> Array:
            """Return the cost's rise ``(k, count)`` from rest, by each of ``offsets (k, m)``."""
            return self.problem.step_cost(i, x, (self.rest + offsets)[:, None]) - at_rest

        m = len(self.rest)
        far_steps = np.diag(self._to_far_end)
        offsets = np.vstack([far_steps, far_steps / 2, np.diag(self._to_near_end)])
        far_rise, halfway_rise, near_rise = np.split(rise(offsets), 3)

        # With the signed offset d to the far end, and the slope b on that side of rest,
        #     far_rise = bd + ½Cⱼⱼd²   and   halfway_rise = ½bd + ⅛Cⱼⱼd².
        # We solve these for Cⱼⱼ and b, each as (m, count).
        inverse_d = _reciprocal(self._to_far_end)[:, None]
        diagonal = 4 * (far_rise - 2 * halfway_rise) * inverse_d**2
        far_slope = (4 * halfway_rise - far_rise) * inverse_d

        # The same parabola, with its own b, holds toward the near end. If the range spans zero,
        # far_slope = s + w·sign(d) and near_slope = s - w·sign(d), so half_jump = w·sign(d).
        # Otherwise |u| is linear on the range, and counts as a part of s.
        near_step = self._to_near_end[:, None]
        near_slope = near_rise * _reciprocal(near_step) - diagonal * near_step / 2
        half_jump = (far_slope - near_slope) / 2 * self._spans_zero[:, None]

        curvature = np.eye(m)[..., None] * diagonal
        if coupled:
            # Moving uⱼ and uₖ together adds Cⱼₖdⱼdₖ to their two rises. Each pass takes all k < j.
            for j in range(1, m):
                mixed = rise(far_steps[j] + far_steps[:j]) - far_rise[j] - far_rise[:j]
                curvature[j, :j] = curvature[:j, j] = mixed * inverse_d[j] * inverse_d[:j]
        # Without the L1 term's part, the slope at rest is s + C·rest, from which s follows.
        return Quadratic(
            slope=far_slope - half_jump - times(curvature, self.rest[:, None]),
            curvature=curvature,
            l1_weight=half_jump * np.sign(inverse_d),
        )

    def _is_predicted(self, change: Array, values: Array, at_rest: Array) -> bool:
        """Return whether ``values`` - ``at_rest`` is the predicted ``change``, up to round-off."""
        sizes = np.abs(values) + np.abs(at_rest)
        allowed = self._allowed_mismatch * np.abs(change).max() + self._round_off * sizes
        return _is_within(values - at_rest - change, allowed)

    def _is_constant(self, residuals: Array, values: Array) -> bool:
        """Return whether a model's ``residuals`` are the same for all controls, along axis 0.

        They may differ by the round-off of the ``values`` that the model is meant to match.
        """
        sizes = np.abs(values).max(axis=0)
        # We allow a tiny fraction of how much the values vary, plus the round-off of their size.
        allowed = self._allowed_mismatch * np.ptp(values, axis=0) + self._round_off * sizes
        return _is_within(np.ptp(residuals, axis=0), allowed)


def _is_within(errors: Array, allowed: Array) -> bool:
    """Return whether all the ``errors`` are finite, and no larger than ``allowed``."""
    return bool(np.isfinite(errors).all() and (np.abs(errors) <= allowed).all())


def _reciprocal(offsets: Array) -> Array:
    """Return 1/offsets, but zero for an offset of zero, as along a control that is held fixed."""
    return np.divide(1, offsets, out=np.zeros_like(offsets), where=offsets != 0)
