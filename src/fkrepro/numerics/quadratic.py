"""Quadratics with an L1 term, minimised over a box for many samples at once.

Proximal Newton steps then minimise the sum of such a quadratic and a smooth function. Unlike
`minimise`, they need its gradient, and move all coordinates at once.

In this module the samples are on the last axis: vectors are ``(m, count)``, and matrices are
``(m, m, count)``. What all samples share may have a last axis of length 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import HUGE, ROUND_OFF, TINY

# Our callers iterate, so a few rounds here are enough. Stored policies depend on both numbers.
_NEWTON_ROUNDS = 2
_DESCENT_ROUNDS = 3

# A step that gains less than this share of all the gains so far is the last.
_CONVERGED = 1e-10
# A learnt step length stays within these multiples of the Newton step, since one step measures the
# curvature only roughly.
_SHORTEST_STEP = 0.1
_LONGEST_STEP = 2
# A step that fails is tried again, this many times shorter.
_BACK_OFF = 3
# BFGS keeps at least this share of the curvature along a step that gained, and so stays definite.
_LEAST_CURVATURE_AFTER_GAIN = 0.1
# A step that failed was too long, so the curvature along it grows by at least this factor.
_LEAST_CURVATURE_AFTER_LOSS = 2.0


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function q(u) = slopeᵀu + ½uᵀ·curvature·u + l1_weightᵀ|u|, for each of many samples.

    ``slope`` and ``l1_weight`` are ``(m, count)``, and ``curvature`` is ``(m, m, count)``. What all
    samples share may have a last axis of length 1.
    """

    slope: Array
    curvature: Array
    l1_weight: Array

    def __call__(self, u: Array) -> Array:
        """Return q(u), as ``(..., count)``, at the points ``u (..., m, count)``."""
        terms = u * (self.slope + times(self.curvature, u) / 2) + self.l1_weight * np.abs(u)
        total: Array = terms.sum(axis=-2)
        return total

    def plus(self, slope: Array, curvature: Array | float = 0.0) -> Quadratic:
        """Return the function q(u) + slopeᵀu + ½uᵀ·curvature·u."""
        return Quadratic(self.slope + slope, self.curvature + curvature, self.l1_weight)

    def of_samples(self, which: NDArray[np.intp] | slice) -> Quadratic:
        """Return this function for only the samples with the indices ``which``."""

        def chosen(part: Array) -> Array:
            """Return the entries of those samples, unless all samples share one entry."""
            return part if part.shape[-1] == 1 else part[..., which]

        return Quadratic(chosen(self.slope), chosen(self.curvature), chosen(self.l1_weight))

    def separable_minimum(self, low: Array, high: Array) -> Array:
        """Return the minimiser ``(m, count)`` within the bounds ``(m,)``, for a diagonal curvature.

        It is exact whether or not q is convex, and infinite where q has no lower bound. Each
        coordinate is best at a bound, at zero, or at the vertex of one of its two parabolas.
        """
        diagonal = diagonals(self.curvature)
        # |u| is u on the positive side and -u on the negative, so each side has its own parabola.
        positive_vertex = -(self.slope + self.l1_weight) / diagonal
        negative_vertex = -(self.slope - self.l1_weight) / diagonal
        low = low[:, None]
        high = high[:, None]
        candidates = np.broadcast_arrays(0.0, positive_vertex, negative_vertex, low, high)
        u = np.clip(candidates, low, high)  # (candidates, m, count)

        # With |u| as a common factor, q has the right limit at an infinite bound, and not NaN.
        from_curvature = np.where(diagonal == 0, 0, diagonal * np.abs(u) / 2)
        values = np.abs(u) * (from_curvature + self.slope * np.sign(u) + self.l1_weight)
        # A vertex of 0/0 is NaN. `fmin` makes its value infinite, so that it is never chosen.
        best = np.fmin(values, np.inf).argmin(axis=0)
        minimiser: Array = np.take_along_axis(u, best[None], axis=0)[0]
        return minimiser

    def convex_minimum(self, low: Array, high: Array, start: Array) -> Array:
        """Return a point ``(m, count)`` near the minimiser, for a positive definite curvature.

        It is exact for one coordinate. With several, coordinate descent from ``start`` finds those
        that lie on a bound or at zero, and Newton steps move the others together. The bounds are
        ``(m, 1)`` or ``(m, count)``.
        """
        dim, count = start.shape
        if dim == 1:  # one pass of descent is then exact
            return self._coordinate_descent(low, high, start)
        has_shared_curvature = count > 1 and self.curvature.shape[-1] == 1
        if has_shared_curvature:
            return self._minimum_with_shared_curvature(low, high, start)
        u = self._coordinate_descent(low, high, start)
        for _ in range(_NEWTON_ROUNDS):
            # A Newton step is clipped to the box and may cross a kink, so it can do harm. Each
            # sample keeps it only if it ends no higher than plain descent does.
            with_newton = self._coordinate_descent(low, high, self._newton_step(low, high, u))
            without = self._coordinate_descent(low, high, u)
            u = np.where(self(with_newton) <= self(without), with_newton, without)
        return u

    def _minimum_with_shared_curvature(self, low: Array, high: Array, start: Array) -> Array:
        """Return a point near the minimiser in the box, when all samples have one curvature.

        No matrix is then formed for each sample. The result is exact if the curvature is diagonal,
        or if neither a bound nor the L1 term is in play.
        """
        matrix = self.curvature[..., 0]  # (m, m), without the samples' axis of length 1
        diagonal = matrix.diagonal()[:, None]
        coupling = np.abs(matrix - np.diagflat(diagonal))
        is_diagonal = (coupling <= ROUND_OFF * np.sqrt(diagonal * diagonal.T)).all()
        if is_diagonal:
            # Each coordinate is minimised alone, by soft thresholding of its slope.
            return np.clip(_descent_slope(self.slope, self.l1_weight) / diagonal, low, high)

        unconstrained: Array = -np.linalg.inv(matrix) @ self.slope
        u = np.clip(unconstrained, low, high)
        is_inside = (u == unconstrained).all()
        has_no_l1_term = (self.l1_weight <= ROUND_OFF * diagonal * np.abs(u).max()).all()
        if is_inside and has_no_l1_term:
            return u
        # Coordinate descent goes on from the better of the clipped point and ``start``.
        u = np.where(self(u) <= self(start), u, start)
        for _ in range(_DESCENT_ROUNDS):
            u = self._coordinate_descent(low, high, u)
        return u

    def _coordinate_descent(self, low: Array, high: Array, start: Array) -> Array:
        """Return ``start`` after an exact minimisation over each coordinate in turn, in the box.

        The curvature's diagonal must be positive.
        """
        u = start.copy()
        for j in range(len(u)):
            u[j] = 0  # so that the product below sums over the other coordinates only
            slope_at_zero = self.slope[j]
            if len(u) > 1:
                slope_at_zero = slope_at_zero + times(self.curvature[j : j + 1], u)[0]
            vertex = _descent_slope(slope_at_zero, self.l1_weight[j]) / self.curvature[j, j]
            u[j] = np.minimum(np.maximum(vertex, low[j]), high[j])  # faster than np.clip
        return u

    def _newton_step(self, low: Array, high: Array, u: Array) -> Array:
        """Return ``u`` after a Newton step in its free coordinates, clipped to the bounds.

        A coordinate is free unless it lies on a bound, or at the kink of its L1 term at zero.
        """
        is_off_kink = (u != 0) | (self.l1_weight == 0)
        is_free = (u > low) & (u < high) & is_off_kink
        gradient = self.slope + times(self.curvature, u) + self.l1_weight * np.sign(u)
        # A coordinate that is not free gets a row of the identity and no gradient, and so stays.
        both_are_free = is_free & is_free[:, None]
        hessian = np.where(both_are_free, self.curvature, np.eye(len(u))[..., None])
        return np.clip(u - solve_definite(hessian, gradient * is_free), low, high)


def _descent_slope(slope: Array, l1_weight: Array) -> Array:
    """Return -slope, shrunk toward zero by ``l1_weight``. This is soft thresholding.

    Divided by the curvature c, it is the minimiser of slope·u + ½cu² + l1_weight·|u|.
    """
    absorbed: Array = np.minimum(np.maximum(slope, -l1_weight), l1_weight)
    return absorbed - slope


def times(matrix: Array, vector: Array) -> Array:
    """Return each sample's matrix times its vector: ``(p, m, count)`` by ``(..., m, count)``."""
    if matrix.shape[1] == 1:  # m = 1, so there is nothing to sum
        return matrix[:, 0] * vector
    if matrix.shape[2] == 1:  # all samples share one matrix
        return matrix[..., 0] @ vector
    product: Array = np.einsum("jkp,...kp->...jp", matrix, vector)
    return product


def diagonals(matrices: Array) -> Array:
    """Return the diagonals of ``matrices (m, m, count)``, as a view ``(m, count)``."""
    view: Array = np.einsum("jjp->jp", matrices)
    return view


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solve ``matrix``·u = ``right`` for each sample, with ``(m, m, count)`` and ``(m, count)``.

    The matrices must be positive definite, and a singular one gives NaN. Gauss-Jordan elimination
    takes all samples at once, where LAPACK would visit each in turn.
    """
    if len(matrix) > 1:  # a single equation is diagonal already
        for j in range(len(matrix)):
            # Multiples of row j clear column j in every other row, so only a diagonal is left.
            factors = matrix[:, j] / matrix[j, j]  # (m, count): one for each row
            factors[j] = 0
            # Row j of the right side, and of the matrix, is broadcast over all rows.
            right = right - factors * right[..., j, None, :]
            matrix = matrix - factors[:, None] * matrix[j]
    return right / diagonals(matrix)


def pulled_back(hessian: Array, effect: Array) -> Array:
    """Return BᵀHB, which is the Hessian of u ↦ f(Bu) if f has the ``hessian`` H ``(n, n)``.

    The ``effect`` B is ``(n, m, count)``. We raise the diagonal of the result ``(m, m, count)`` by
    a tiny share, so that the result is definite even if H is only semidefinite.
    """
    h_times_b = (hessian @ effect.reshape(len(effect), -1)).reshape(effect.shape)  # (n, m, count)
    # The index a is a state, j and k are controls, and p is the sample.
    product: Array = np.einsum("ajp,akp->jkp", effect, h_times_b)
    lift = ROUND_OFF * diagonals(product) + 1 / HUGE  # the second term lifts a diagonal of zero
    product += np.eye(len(product))[..., None] * lift
    return product


def absolute(hessian: Array) -> Array:
    """Return the symmetric ``hessian (n, n)`` with each eigenvalue replaced by its magnitude."""
    curvatures, axes = np.linalg.eigh(hessian)
    semidefinite: Array = (axes * np.abs(curvatures)) @ axes.T
    return semidefinite


@dataclass(frozen=True, eq=False)
class Composite:
    """The function cost(u) + smooth(u) between ``low`` and ``high``, for each of many samples.

    ``smooth`` takes points ``(m, count)``, and returns its values ``(count,)`` and its gradients
    ``(m, count)``. A proximal Newton step goes to the minimum of ``cost`` plus a quadratic model of
    ``smooth``, and so treats the bounds and the L1 term exactly.
    """

    cost: Quadratic
    smooth: Callable[[Array], tuple[Array, Array]]
    low: Array
    high: Array

    def quasi_newton(self, u: Array, hessian: Array, steps: int) -> Array:
        """Lower cost(u) + smooth(u) by so many proximal quasi-Newton ``steps``, and return u.

        The start ``u`` is ``(m, count)``. ``hessian`` is a positive definite guess at the Hessian
        of ``smooth``, which BFGS updates for each sample separately. That suits few coordinates. A
        step that raises the sum is not taken.
        """
        value, slope = self._value_and_smooth_slope(u)
        for step in range(steps):
            tried = self.model_minimum(u, slope, hessian)
            tried_value, tried_slope = self._value_and_smooth_slope(tried)
            gained = tried_value <= value
            if step < steps - 1:  # only a further step would use these
                hessian = _bfgs_update(hessian, tried - u, tried_slope - slope, gained)
                value = np.where(gained, tried_value, value)
                slope = np.where(gained, tried_slope, slope)
            u = np.where(gained, tried, u)
        return u

    def scaled_newton(self, u: Array, hessian: Array, steps: int) -> Array:
        """Lower cost(u) + smooth(u) by at most so many proximal Newton ``steps``, and return u.

        The start ``u`` is ``(m, count)``. ``hessian`` is a fixed, positive definite guess at the
        Hessian of ``smooth``. Each sample adapts only the length of its steps, which suits many
        coordinates. A step that raises the sum is not taken, and is tried again shorter.
        """
        value, slope = self._value_and_smooth_slope(u)
        first_value = value
        length = np.ones(u.shape[-1])  # each sample's multiple of the Newton step, or 0 once done
        for _ in range(steps):
            newton_step = self.model_minimum(u, slope, hessian) - u
            tried = np.clip(u + length * newton_step, self.low, self.high)
            tried_value, tried_slope = self._value_and_smooth_slope(tried)
            gained = tried_value <= value

            # The next length is the ratio of the curvature along this step that the Hessian
            # predicts to the curvature that the change of the gradient shows.
            step = tried - u
            change_of_cost_slope = times(self.cost.curvature, step)
            modelled_curvature = (step * (change_of_cost_slope + times(hessian, step))).sum(axis=0)
            measured_curvature = (step * (change_of_cost_slope + tried_slope - slope)).sum(axis=0)
            ratio = modelled_curvature / np.maximum(measured_curvature, TINY)
            new_length = np.clip(ratio, _SHORTEST_STEP, _LONGEST_STEP)
            # A sample is done once a step changes its value by a tiny part of all its gains.
            has_converged = np.abs(value - tried_value) <= _CONVERGED * (first_value - value)
            length = np.where(gained, new_length, length / _BACK_OFF)
            length = np.where(has_converged, 0.0, length)

            u = np.where(gained, tried, u)
            value = np.where(gained, tried_value, value)
            slope = np.where(gained, tried_slope, slope)
            if not (length > 0).any():
                break
        return u

    def model_minimum(self, u: Array, slope: Array, hessian: Array) -> Array:
        """Return the point in the bounds that minimises ``cost`` plus a model of ``smooth``.

        The model is the quadratic that has this ``slope`` and ``hessian`` at the point ``u``.
        """
        # A `Quadratic` is given by its slope at zero, which for the model is slope - hessian·u.
        model = self.cost.plus(slope - times(hessian, u), hessian)
        return model.convex_minimum(self.low, self.high, u)

    def _value_and_smooth_slope(self, u: Array) -> tuple[Array, Array]:
        """Return the value of the whole sum at ``u``, and the gradient of its smooth part alone."""
        value, slope = self.smooth(u)
        return self.cost(u) + value, slope


def _bfgs_update(
    hessian: Array, step: Array, slope_change: Array, gained: NDArray[np.bool_]
) -> Array:
    """Return H + yyᵀ/sᵀy - HssᵀH/sᵀHs, the BFGS update for a step s that changed the slope by y.

    H is ``(m, m, count)``, and s and y are ``(m, count)``. The new curvature sᵀy has a floor, which
    is a multiple of the old one sᵀHs. Where the step ``gained`` (lowered the objective), a small
    multiple keeps H definite. Elsewhere a multiple above 1 shortens the next step. A step of zero
    changes nothing.
    """
    modelled_change = times(hessian, step)
    modelled = (step * modelled_change).sum(axis=0)  # sᵀHs
    measured = (step * slope_change).sum(axis=0)  # sᵀy
    floor = np.where(gained, _LEAST_CURVATURE_AFTER_GAIN, _LEAST_CURVATURE_AFTER_LOSS)
    # Where the floor applies, y is replaced by the change of slope that would just meet it.
    y = np.where(measured < floor * modelled, floor * modelled_change, slope_change)
    added = y * y[:, None] / np.maximum(measured, floor * modelled)
    removed = modelled_change * modelled_change[:, None] / modelled
    is_nonzero_step = modelled > HUGE**-2  # below that, dividing by sᵀHs is not safe
    return np.where(is_nonzero_step, hessian + added - removed, hessian)
