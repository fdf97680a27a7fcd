"""Reads off how a control-affine problem depends on u, by evaluating it at a few controls."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.quadratic import Quadratic, times

Move = Callable[[int, Array, Array], Array]
"""``(i, x, u) -> (..., n)``, such as `Problem.displacement`."""

_ROUND_OFF = 1e-13
_MISMATCH = 1e-9


def control_reach(problem: Problem) -> Array:
    """How far from rest each control is worth trying: to its bound, unless that is remote.

    The yardstick is the control that would move the state, over the horizon, as far as the
    state is from zero or would move by itself.
    """
    low, high = problem.control_bounds
    rest, x0 = np.clip(0.0, low, high), problem.x0
    sizes = 10 ** np.arange(-9, 12.1, 0.25)
    shifts = np.multiply.outer(np.outer(sizes, [1, -1]), np.eye(len(rest)))
    controls = np.clip(rest + shifts, low, high)
    effect, distance = np.zeros((len(sizes), len(rest))), np.abs(x0).max()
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


class Probes:
    """Controls inside the box, within ``reach`` of the control nearest to zero.

    States are ``(count, n)``. Results have the samples on the last axis, as in `Quadratic`.
    """

    def __init__(self, problem: Problem, reach: Array) -> None:
        self.problem, self.reach = problem, reach
        low, high = problem.control_bounds
        self.rest = np.clip(0.0, low, high)
        self.low, self.high = np.fmax(low, self.rest - reach), np.fmin(high, self.rest + reach)
        self.width = np.where(self.high > self.low, self.high - self.low, 1.0)
        self._spans_zero = (self.low < 0) & (self.high > 0)
        self._far = np.where(self.high - self.rest >= self.rest - self.low, self.high, self.low)
        steps = np.diag(self._far - self.rest)
        pairs = [a + b for a, b in combinations(steps, 2)]
        other_side = np.diag(self.low + self.high - self._far)[self._spans_zero]
        self._offsets = np.array([0 * self.rest, *steps, *steps / 2, *other_side, *pairs])
        self._reader = self._cost_reader()

    def cost(self, i: int, x: Array) -> Quadratic:
        """Lᵢ(x, u), up to a term without u."""
        m = len(self.rest)
        values = self.problem.step_cost(i, x, (self.rest + self._offsets)[:, None])
        read = self._reader @ (values[1:] - values[0])
        return Quadratic(read[:m], read[2 * m :].reshape(m, m, -1), read[m : 2 * m])

    @cached_property
    def l1_weights(self) -> Array:
        """The weights of |uⱼ| in L at x₀, as ``(N, m)``, for a cost of any form."""
        x = self.problem.x0
        steps = 1e-4 * np.diag(np.minimum(-self.low, self.high) * self._spans_zero)
        controls = self.rest + np.multiply.outer([0, 1, -1, 2, -2], steps)
        costs = np.array(
            [self.problem.step_cost(i, x, controls) for i in range(self.problem.steps)]
        )
        # These weights cancel the linear and quadratic terms.
        jumps = np.einsum("k,ikj->ij", [-6, 4, 4, -1, -1], costs) / 4
        real = jumps > np.maximum(
            _ROUND_OFF * np.abs(costs).max(axis=1), 1e-3 * np.ptp(costs, axis=1)
        )
        weights: Array = np.divide(jumps, steps.diagonal(), out=np.zeros_like(jumps), where=real)
        return weights

    def linearise(self, move: Move, i: int, x: Array) -> tuple[Array, Array]:
        """``(a, B)`` with move = a + Bu, shaped ``(n, count)`` and ``(n, m, count)``."""
        m = len(self.rest)
        at_rest = move(i, x, self.rest).T
        effect = np.zeros((len(at_rest), m, len(x)))
        for j, step in enumerate(self._offsets[1 : m + 1]):
            if step[j]:
                effect[:, j] = (move(i, x, self.rest + step).T - at_rest) / step[j]
        if self.rest.any():
            at_rest = at_rest - times(effect, self.rest[:, None])
        return at_rest, effect

    def scattered(self, count: int) -> Array:
        """Other controls in the same range, as ``(count, m)``."""
        shares = (spread_points(count + 1, len(self.rest))[1:] + 1) / 2
        controls: Array = self.low + shares * (self.high - self.low)
        return controls

    def is_affine(self, move: Move, i: int, x: Array) -> bool:
        """Whether `linearise` predicts ``move`` at other controls, where that is finite."""
        u = self.scattered(8)
        offset, effect = self.linearise(move, i, x)
        moves = move(i, x, u[:, None]).swapaxes(1, 2)
        return _constant(moves - times(effect, u[..., None]) - offset, moves)

    def is_quadratic(self, i: int, x: Array) -> bool:
        """Whether `cost` predicts L at other controls, where that is finite."""
        u = self.scattered(16)
        costs = self.problem.step_cost(i, x, u[:, None])
        return _constant(costs - self.cost(i, x)(u[..., None]), costs)

    def is_control_affine(self, i: int, x: Array) -> bool:
        """Whether the problem has, at these states, the form that ``control_affine`` declares."""
        with np.errstate(all="ignore"):
            return self.is_affine(self.problem.euler_displacement, i, x) and self.is_quadratic(i, x)

    def _cost_reader(self) -> Array:
        """The matrix from differences of L to the stacked slope, l1_weight and curvature."""
        m = len(self.rest)
        v = self._offsets[1:] / self.width
        products = (v[:, :, None] * v[:, None] / 2).reshape(len(v), -1)
        inverse = np.linalg.pinv(np.hstack([v, np.abs(v) * self._spans_zero, products]))
        units = np.concatenate([self.width, self.width, np.outer(self.width, self.width).ravel()])
        reader: Array = inverse / units[:, None]
        reader[m : 2 * m][~self._spans_zero] = 0
        reader[:m] -= np.einsum("jkp,k->jp", reader[2 * m :].reshape(m, m, -1), self.rest)
        return reader


def _constant(residuals: Array, values: Array) -> bool:
    """Whether the residuals vary over the first axis by no more than round-off explains."""
    allowed = _MISMATCH * np.ptp(values, axis=0) + _ROUND_OFF * np.abs(values).max(axis=0)
    return not (np.ptp(residuals, axis=0) > allowed).any()
