"""Reads off how a control-affine problem depends on u, by evaluating it at a few controls."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fkrepro.core.problem import Problem, difference_step, round_off
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.quadratic import Quadratic, times

Move = Callable[[int, Array, Array], Array]
"""``(i, x, u) -> (..., n)``, such as `Problem.displacement`."""

# Up to this many controls, reading every state costs less than testing a reading of one.
_READ_ALL_CONTROLS = 3
# Controls at which we test a reading. A quadratic has more ways to be wrong than an affine map.
_AFFINE_TESTS, _QUADRATIC_TESTS = 8, 16
# We look for a kink at zero over this share of a control's range, and count it if it explains
# at least `_LEAST_KINK` of how the cost varies there.
_KINK_STEP, _LEAST_KINK = 1e-4, 1e-3


class Probes:
    """Controls inside the box, within ``reach`` of the control nearest to zero.

    States are ``(count, n)``. Results have the samples on the last axis, as in `Quadratic`.
    With many controls we first read one state alone, and test that reading on the others. If it
    holds, the last axis has length 1 and the work does not grow with m times the samples.
    """

    def __init__(self, problem: Problem, reach: Array) -> None:
        self.problem, self.reach = Forgiving(problem), reach
        self._round_off = round_off(problem)
        self._mismatch = max(ROUND_OFF, self._round_off)
        (low, high), self.rest = problem.control_bounds, problem.resting_control
        self.low, self.high = np.fmax(low, self.rest - reach), np.fmin(high, self.rest + reach)
        if not np.isfinite(self.problem.step_cost(0, problem.x0, self.rest)):
            self.rest = (self.low + self.high) / 2  # as under a logarithm, whose pole is at zero
        self.width = np.where(self.high > self.low, self.high - self.low, 1.0)
        # We read along each control toward its further end and, past a kink, toward the other.
        self._spans_zero = (self.low < 0) & (self.high > 0)
        further = np.where(self.high - self.rest >= self.rest - self.low, self.high, self.low)
        self._steps = further - self.rest
        self._others = np.where(self._spans_zero, self.low + self.high - further, 0)
        self._tests = self.scattered(2)

    def cost(self, i: int, x: Array) -> Quadratic:
        """Lᵢ(x, u), up to a term without u."""
        at_rest = self.problem.step_cost(i, x, self.rest)
        if len(self.rest) > _READ_ALL_CONTROLS:
            tested = self.problem.step_cost(i, x, self._tests[:, None])
            for count, coupled in ((1, False), (1, True), (len(x), False)):  # the cheapest first
                model = self._read_cost(i, x[:count], at_rest[:count], coupled=coupled)
                predicted = model(self._tests[..., None]) - model(self.rest[:, None])
                if self._agree(predicted, tested, at_rest):
                    return model
        return self._read_cost(i, x, at_rest, coupled=True)

    @cached_property
    def l1_weights(self) -> Array:
        """The weights of |uⱼ| in L at x₀, as ``(N, m)``, for a cost of any form."""
        problem, room = self.problem, np.minimum(-self.low, self.high) * self._spans_zero
        steps = difference_step(problem, _KINK_STEP, 2) * room
        controls = self.rest + np.multiply.outer([0, 1, -1, 2, -2], np.diag(steps))
        costs = np.array([problem.step_cost(i, problem.x0, controls) for i in range(problem.steps)])
        # These weights cancel the linear and quadratic terms, and leave weight·step.
        kinks = np.einsum("k,ikj->ij", [-6, 4, 4, -1, -1], costs) / 4
        noise = self._round_off * np.abs(costs).max(axis=1)
        is_real = kinks > np.maximum(noise, _LEAST_KINK * np.ptp(costs, axis=1))
        return np.where(is_real, kinks, 0) / np.where(steps > 0, steps, 1)

    def linearise(self, move: Move, i: int, x: Array) -> tuple[Array, Array]:
        """``(a, B)`` with move = a + Bu, shaped ``(n, count)`` and ``(n, m, count or 1)``."""
        at_rest = move(i, x, self.rest)
        effect = self._shared_effect(move, i, x, at_rest)
        if effect is None:
            effect = self._read_effect(move, i, x, at_rest)
        offset = at_rest.T - times(effect, self.rest[:, None]) if self.rest.any() else at_rest.T
        return offset, effect

    def scattered(self, count: int) -> Array:
        """Other controls in the same range, as ``(count, m)``."""
        shares = (spread_points(count + 1, len(self.rest))[1:] + 1) / 2
        controls: Array = self.low + shares * (self.high - self.low)
        return controls

    def is_affine(self, move: Move, i: int, x: Array) -> bool:
        """Whether `linearise` predicts ``move`` at other controls."""
        u = self.scattered(_AFFINE_TESTS)
        offset, effect = self.linearise(move, i, x)
        moves = move(i, x, u[:, None]).swapaxes(1, 2)
        return self._is_constant(moves - times(effect, u[..., None]) - offset, moves)

    def is_quadratic(self, i: int, x: Array) -> bool:
        """Whether `cost` predicts L at other controls."""
        u = self.scattered(_QUADRATIC_TESTS)
        costs = self.problem.step_cost(i, x, u[:, None])
        return self._is_constant(costs - self.cost(i, x)(u[..., None]), costs)

    def is_control_affine(self, i: int, x: Array) -> bool:
        """Whether the problem has, at these states, the form that ``control_affine`` declares."""
        with np.errstate(all="ignore"):
            return self.is_affine(self.problem.euler_displacement, i, x) and self.is_quadratic(i, x)

    def _shared_effect(self, move: Move, i: int, x: Array, at_rest: Array) -> Array | None:
        """The B of the first state, if the controls are many and it holds for all states."""
        if len(self.rest) <= _READ_ALL_CONTROLS:
            return None
        effect, test = self._read_effect(move, i, x[:1], at_rest[:1]), self._tests[0]
        predicted = times(effect, (test - self.rest)[:, None]).T
        return effect if self._agree(predicted, move(i, x, test), at_rest) else None

    def _read_effect(self, move: Move, i: int, x: Array, at_rest: Array) -> Array:
        """One step along each control."""
        controls = self.rest + np.diag(self._steps)
        change = move(i, x, controls[:, None]) - at_rest
        return change.transpose(2, 0, 1) * _reciprocal(self._steps)[:, None]

    def _read_cost(self, i: int, x: Array, at_rest: Array, *, coupled: bool) -> Quadratic:
        """Three points on each control's axis and, if ``coupled``, one for each pair."""

        def rise(offsets: Array) -> Array:
            return self.problem.step_cost(i, x, (self.rest + offsets)[:, None]) - at_rest

        m, steps, others = len(self.rest), np.diag(self._steps), self._others[:, None]
        far, half, other = np.split(rise(np.vstack([steps, steps / 2, np.diag(self._others)])), 3)
        per_step = _reciprocal(self._steps)[:, None]
        # The parabola through three points has this curvature, and this slope at rest. On the
        # other side of zero the slope differs by twice the weight of |u|.
        diagonal, this_side = 4 * (far - 2 * half) * per_step**2, (4 * half - far) * per_step
        other_side = other * _reciprocal(others) - diagonal * others / 2
        jump = (this_side - other_side) / 2 * self._spans_zero[:, None]
        curvature = np.eye(m)[..., None] * diagonal
        for j in range(1, m if coupled else 0):
            mixed = rise(steps[j] + steps[:j]) - far[j] - far[:j]
            curvature[j, :j] = curvature[:j, j] = mixed * per_step[j] * per_step[:j]
        slope = this_side - jump - times(curvature, self.rest[:, None])
        return Quadratic(slope, curvature, jump * np.sign(per_step))

    def _agree(self, predicted: Array, found: Array, at_rest: Array) -> bool:
        """Whether a change from ``at_rest`` to ``found`` is as predicted. NaN never is."""
        sizes = np.abs(found) + np.abs(at_rest)
        allowed = self._mismatch * np.abs(predicted).max() + self._round_off * sizes
        return _within(found - at_rest - predicted, allowed)

    def _is_constant(self, residuals: Array, values: Array) -> bool:
        """Whether the residuals vary over the first axis by no more than round-off explains."""
        sizes = np.abs(values).max(axis=0)
        allowed = self._mismatch * np.ptp(values, axis=0) + self._round_off * sizes
        return _within(np.ptp(residuals, axis=0), allowed)


def _within(errors: Array, allowed: Array) -> bool:
    return bool(np.isfinite(errors).all() and (np.abs(errors) <= allowed).all())


def _reciprocal(steps: Array) -> Array:
    """Zero for a control that its bounds hold fixed."""
    return np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)
