"""Minimise many functions of a control over a box at once, without derivatives.

Each control in turn gets a search of its whole range, which finds bounds and the kink of an L1
cost exactly. With several controls, Newton steps in between take care of their coupling. The
result is the global minimum of a convex function, and a local one otherwise.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.line_search import Indices, line_search

Objective = Callable[[Array, Indices], Array]
"""``(u, which) -> values``: ``(..., k, m) -> (..., k)`` for the k problems in ``which``."""

_MOST_ROUNDS = 50
_STALLED = 1e-13
_DIFFERENCE_STEP = 1e-4


def minimise(
    objective: Objective,
    low: Array,
    high: Array,
    count: int,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """The minimisers ``(count, m)`` and their values. NaN counts as infinitely bad."""

    def safe(u: Array, which: Indices) -> Array:
        return np.fmin(objective(u, which), np.inf)

    u = np.clip(np.zeros((count, len(low))), low, high)
    with np.errstate(all="ignore"):
        u, values = _sweep(safe, low, high, u, tolerance, warm=False)
        going = np.flatnonzero(np.isfinite(values))
        for _ in range(_MOST_ROUNDS if len(low) > 1 else 0):
            if not going.size:
                break
            part, before = _restrict(safe, going), values[going]
            moved = _newton(part, low, high, u[going], before)
            u[going], values[going] = _sweep(part, low, high, moved, tolerance, warm=True)
            going = going[before - values[going] > _STALLED * np.abs(before)]
    return u, values


def _restrict(objective: Objective, chosen: NDArray[np.intp]) -> Objective:
    return lambda u, which: objective(u, chosen[which])


def _sweep(
    objective: Objective, low: Array, high: Array, u: Array, tolerance: float, *, warm: bool
) -> tuple[Array, Array]:
    """Minimise over each control in turn."""
    for j in range(len(low)):

        def line(points: Array, which: Indices, j: int = j) -> Array:
            if len(low) == 1:
                return objective(points[..., None], which)
            trial = np.broadcast_to(u[which], (*points.shape, len(low))).copy()
            trial[..., j] = points
            return objective(trial, which)

        start = u[:, j] if warm else None
        u[:, j], values = line_search(line, float(low[j]), float(high[j]), len(u), start, tolerance)
    return u, values


def _newton(objective: Objective, low: Array, high: Array, u: Array, values: Array) -> Array:
    """The best of a few points along the Newton step of the controls that are free to move."""
    h = _DIFFERENCE_STEP * (np.abs(u) + np.minimum(1.0, high - low))
    free = (u - h > low) & (u + h < high) & (np.abs(u) > h)
    gradient, hessian = _differences(objective, u, values, h * free)
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.abs(curvatures)
    usable = curvatures > 1e-12 * curvatures.max(axis=-1, keepdims=True)
    along = np.where(usable, np.einsum("pji,pj->pi", axes, gradient) / curvatures, 0)
    step = -np.einsum("pij,pj->pi", axes, along) * h * free
    # The model is valid up to the first bound, or the first zero, that the step meets.
    reach = (np.array([low, high, np.zeros_like(low)])[:, None] - u) / step
    first = np.where(reach > 0, reach, np.inf).min(axis=(0, 2)).clip(max=1)
    lengths = np.array([*np.outer([0, 1, 1 / 2, 1 / 8, 1 / 64], np.ones(len(u))), first])
    trials = np.clip(u + lengths[..., None] * step, low, high)
    best: Array = trials[objective(trials, slice(None)).argmin(axis=0), np.arange(len(u))]
    return best


def _differences(objective: Objective, u: Array, values: Array, h: Array) -> tuple[Array, Array]:
    """The gradient and Hessian in units of ``h``, by central differences. Zero where not finite."""
    shifts = np.eye(u.shape[1])[:, None] * h
    up, down = objective(u + shifts, slice(None)), objective(u - shifts, slice(None))
    second = up + down - 2 * values
    hessian = np.eye(u.shape[1])[..., None] * second
    for j in range(1, u.shape[1]):
        both = shifts[j] + shifts[:j]
        diagonal = objective(u + both, slice(None)) + objective(u - both, slice(None)) - 2 * values
        hessian[j, :j] = hessian[:j, j] = (diagonal - second[j] - second[:j]) / 2
    finite = np.isfinite(hessian).all(axis=(0, 1))
    return np.where(finite, (up - down) / 2, 0).T, np.where(finite, hessian, 0).T
