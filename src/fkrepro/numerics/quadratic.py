"""Quadratics with an L1 term, minimised over a box for many samples at once.

Proximal Newton steps add a smooth function to them. Unlike `minimise`, they need its gradient, and
move all controls at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import HUGE, ROUND_OFF, TINY, Array

# Our callers iterate, so a few rounds here are enough. Stored policies depend on both numbers.
_NEWTON_ROUNDS, _DESCENT_ROUNDS = 2, 3

# A step that gains less than this share of all gains so far is the last.
_CONVERGED = 1e-10
# A learnt step length stays in this range, and a step that fails is tried again at a third.
_SHORTEST, _LONGEST, _BACK_OFF = 0.1, 2, 3
# BFGS keeps at least this share of the curvature along a step that gained, and doubles it along
# one that failed.
_KEPT, _RAISED = 0.1, 2.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    """q(u) = slopeᵀu + ½uᵀ·curvature·u + l1_weightᵀ|u|, samples on the last axis.

    ``slope``, ``l1_weight`` and controls are ``(m, count)``; ``curvature`` is ``(m, m, count)``.
    What all samples share may have a last axis of length 1.
    """

    slope: Array
    curvature: Array
    l1_weight: Array

    def __call__(self, u: Array) -> Array:
        """q at controls ``(..., m, count)``."""
        terms = u * (self.slope + times(self.curvature, u) / 2) + self.l1_weight * np.abs(u)
        total: Array = terms.sum(axis=-2)
        return total

    def plus(self, slope: Array, curvature: Array | float = 0.0) -> "Quadratic":
        """This function with a smooth quadratic added."""
        return Quadratic(self.slope + slope, self.curvature + curvature, self.l1_weight)

    def separate_minimum(self, low: Array, high: Array) -> Array:
        """The exact minimiser if the curvature is diagonal, convex or not.

        Each control is best at a bound, at zero, or where one of its two parabolas is level.
        It is infinite where q has no lower bound.
        """
        diagonal = np.einsum("jjp->jp", self.curvature)
        level = [-(self.slope + sign * self.l1_weight) / diagonal for sign in (1, -1)]
        corners = np.broadcast_arrays(0.0, *level, low[:, None], high[:, None])
        u = np.clip(corners, low[:, None], high[:, None])
        bend = np.where(diagonal == 0, 0, diagonal * np.abs(u) / 2)
        values = np.fmin(np.abs(u) * (bend + self.slope * np.sign(u) + self.l1_weight), np.inf)
        best: Array = np.take_along_axis(u, values.argmin(axis=0)[None], axis=0)[0]
        return best

    def convex_minimum(self, low: Array, high: Array, start: Array) -> Array:
        """A fast minimiser for a positive definite curvature, exact for one control.

        With several, descent finds the controls that rest on a bound or at zero, and a Newton
        step moves the others together. The bounds are ``(m, 1)`` or ``(m, count)``.
        """
        if len(start) > 1 and self.curvature.shape[-1] == 1 < start.shape[-1]:
            return self._shared_minimum(low, high, start)
        u = self._coordinate_descent(low, high, start)
        for _ in range(_NEWTON_ROUNDS if len(u) > 1 else 0):
            moved = self._coordinate_descent(low, high, self._newton(u, low, high))
            u = self._coordinate_descent(low, high, u)
            u = np.where(self(moved) <= self(u), moved, u)
        return u

    def _shared_minimum(self, low: Array, high: Array, start: Array) -> Array:
        """With one curvature for all samples, no matrix is formed for each of them."""
        matrix = self.curvature[..., 0]
        diagonal = matrix.diagonal()[:, None]
        coupling = np.abs(matrix - np.diagflat(diagonal))
        if (coupling <= ROUND_OFF * np.sqrt(diagonal * diagonal.T)).all():
            excess = np.clip(self.slope, -self.l1_weight, self.l1_weight) - self.slope
            return np.clip(excess / diagonal, low, high)
        free: Array = -np.linalg.inv(matrix) @ self.slope
        u = np.clip(free, low, high)
        if (u == free).all() and (self.l1_weight <= ROUND_OFF * diagonal * np.abs(u).max()).all():
            return u
        u = np.where(self(u) <= self(start), u, start)
        for _ in range(_DESCENT_ROUNDS):
            u = self._coordinate_descent(low, high, u)
        return u

    def _coordinate_descent(self, low: Array, high: Array, start: Array) -> Array:
        """Exact minimisation over each control in turn. The diagonal must be positive."""
        u = start.copy()
        for j in range(len(u)):
            u[j] = 0
            slope = self.slope[j]
            if len(u) > 1:
                slope = slope + times(self.curvature[j : j + 1], u)[0]
            excess = np.minimum(np.maximum(slope, -self.l1_weight[j]), self.l1_weight[j]) - slope
            u[j] = np.minimum(np.maximum(excess / self.curvature[j, j], low[j]), high[j])
        return u

    def _newton(self, u: Array, low: Array, high: Array) -> Array:
        free = (u > low) & (u < high) & ((u != 0) | (self.l1_weight == 0))
        gradient = (self.slope + times(self.curvature, u) + self.l1_weight * np.sign(u)) * free
        matrix = np.where(free & free[:, None], self.curvature, np.eye(len(u))[..., None])
        return np.clip(u - solve_definite(matrix, gradient), low, high)


def times(matrix: Array, vector: Array) -> Array:
    """``(p, m, count)`` times ``(..., m, count)``, sample by sample."""
    if matrix.shape[1] == 1:
        return matrix[:, 0] * vector
    if matrix.shape[2] == 1:
        return matrix[..., 0] @ vector
    product: Array = np.einsum("jkp,...kp->...jp", matrix, vector)
    return product


def solve_definite(matrix: Array, right: Array) -> Array:
    """The inverse of `times`, for positive definite matrices. A singular one gives NaN.

    Gauss-Jordan elimination takes all samples at once, where LAPACK would visit each in turn.
    """
    for j in range(len(matrix) if len(matrix) > 1 else 0):
        factors = matrix[:, j] / matrix[j, j]
        factors[j] = 0
        right = right - factors * right[..., j, None, :]
        matrix = matrix - factors[:, None] * matrix[j]
    solution: Array = right / np.einsum("jjp->jp", matrix)
    return solution


@dataclass(frozen=True, eq=False)
class Composite:
    """cost(u) + smooth(u) between ``low`` and ``high``, with the shapes of `Quadratic`.

    ``smooth`` returns its value and its gradient. The methods take a positive definite guess at
    its Hessian, and never return a worse control than ``u``.
    """

    cost: Quadratic
    smooth: Callable[[Array], tuple[Array, Array]]
    low: Array
    high: Array

    def quasi_newton(self, u: Array, hessian: Array, steps: int) -> Array:
        """Each sample learns a Hessian of its own by BFGS. That suits a few controls."""
        q, slope = self._at(u)
        for left in reversed(range(steps)):
            tried = self.model_minimum(u, slope, hessian)
            tried_q, tried_slope = self._at(tried)
            better = tried_q <= q
            if left:
                hessian = _bfgs(hessian, tried - u, tried_slope - slope, better)
                q, slope = np.where(better, tried_q, q), np.where(better, tried_slope, slope)
            u = np.where(better, tried, u)
        return u

    def scaled_newton(self, u: Array, hessian: Array, steps: int) -> Array:
        """The Hessian stays, and each sample learns a step length. That suits many controls."""
        q, slope = self._at(u)
        start, length = q, np.ones(u.shape[-1])
        for _ in range(steps):
            newton = self.model_minimum(u, slope, hessian) - u
            tried = np.clip(u + length * newton, self.low, self.high)
            tried_q, tried_slope = self._at(tried)
            step, better = tried - u, tried_q <= q
            known = times(self.cost.curvature, step)
            expected = (step * (known + times(hessian, step))).sum(axis=0)
            found = (step * (known + tried_slope - slope)).sum(axis=0)
            learnt = np.clip(expected / np.maximum(found, TINY), _SHORTEST, _LONGEST)
            going = ~(np.abs(q - tried_q) <= _CONVERGED * (start - q))
            length = np.where(better, learnt, length / _BACK_OFF) * going
            u, q = np.where(better, tried, u), np.where(better, tried_q, q)
            slope = np.where(better, tried_slope, slope)
            if not (length > 0).any():
                break
        return u

    def model_minimum(self, u: Array, slope: Array, hessian: Array) -> Array:
        """The minimum if ``smooth`` were the quadratic with this slope and Hessian at ``u``."""
        model = self.cost.plus(slope - times(hessian, u), hessian)
        return model.convex_minimum(self.low, self.high, u)

    def _at(self, u: Array) -> tuple[Array, Array]:
        value, slope = self.smooth(u)
        return self.cost(u) + value, slope


def pulled_back(hessian: Array, effect: Array) -> Array:
    """BᵀHB for one H and ``effect`` B ``(n, m, count)``, made just positive definite."""
    through = (hessian @ effect.reshape(len(effect), -1)).reshape(effect.shape)
    product: Array = np.einsum("ajp,akp->jkp", effect, through)
    lift = ROUND_OFF * np.einsum("jjp->jp", product) + 1 / HUGE
    product += np.eye(len(product))[..., None] * lift
    return product


def absolute(hessian: Array) -> Array:
    """The symmetric matrix with the signs of its eigenvalues dropped."""
    curvatures, axes = np.linalg.eigh(hessian)
    positive: Array = (axes * np.abs(curvatures)) @ axes.T
    return positive


def _bfgs(hessian: Array, step: Array, change: Array, gained: NDArray[np.bool_]) -> Array:
    """With a floor under the curvature along the step. A failed step raises the floor."""
    predicted = times(hessian, step)
    expected, found = (step * predicted).sum(axis=0), (step * change).sum(axis=0)
    floor = np.where(gained, _KEPT, _RAISED)
    change = np.where(found < floor * expected, floor * predicted, change)
    learnt = change * change[:, None] / np.maximum(found, floor * expected)
    updated = hessian + learnt - predicted * predicted[:, None] / expected
    return np.where(expected > HUGE**-2, updated, hessian)
