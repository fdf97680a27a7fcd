"""Minimise many functions of a control over a box at once, without derivatives.

Each control in turn gets a search of its whole range, which finds bounds and the kink of an L1
cost exactly. With several controls, Newton steps in between take care of their coupling. The
result is the global minimum of a convex function, and a local one otherwise.

This is the minimiser for any function. A function that is known to be quadratic has the far
cheaper closed forms of `quadratic`.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import gradient_and_hessian
from fkrepro.numerics.minimisers.line_search import Indices, line_search

Objective = Callable[[Array, Indices], Array]
"""``(u, which) -> values``: ``(..., k, m) -> (..., k)`` for the k problems in ``which``."""

# Rounds end when one gains no more than round-off. A convex function needs only a few.
_STALLED, _MOST_ROUNDS = 1e-13, 50
# As a share of a control's size. Second differences then have about eight digits.
_DIFFERENCE_STEP = 1e-4
# Along an axis that is this much flatter than the steepest, a Newton step would be noise.
_FLAT = 1e-12
_STEP_LENGTHS = (0, 1, 1 / 2, 1 / 8, 1 / 64)


def minimise(
    objective: Objective,
    low: Array,
    high: Array,
    count: int,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """The minimisers ``(count, m)`` and their values. NaN counts as infinitely bad."""

    free = low < high
    if free.any() and not free.all():
        return _with_pinned(objective, low, high, count, tolerance)

    def safe(u: Array, which: Indices) -> Array:
        return np.fmin(objective(u, which), np.inf)

    u = np.clip(np.zeros((count, len(low))), low, high)
    with np.errstate(all="ignore"):
        u, values = _coordinate_descent(safe, low, high, u, tolerance, warm=False)
        going = np.flatnonzero(np.isfinite(values))
        for _ in range(_MOST_ROUNDS if len(low) > 1 else 0):
            if not going.size:
                break
            part, before = _restrict(safe, going), values[going]
            moved = _newton(part, low, high, u[going])
            u[going], values[going] = _coordinate_descent(
                part, low, high, moved, tolerance, warm=True
            )
            going = going[before - values[going] > _STALLED * np.abs(before)]
    return u, values


def _with_pinned(
    objective: Objective, low: Array, high: Array, count: int, tolerance: float
) -> tuple[Array, Array]:
    """Search only the controls whose bounds leave a choice."""
    free = low < high

    def completed(u: Array) -> Array:
        whole = np.tile(low, (*u.shape[:-1], 1))
        whole[..., free] = u
        return whole

    u, values = minimise(
        lambda u, which: objective(completed(u), which), low[free], high[free], count, tolerance
    )
    return completed(u), values


def _restrict(objective: Objective, chosen: NDArray[np.intp]) -> Objective:
    return lambda u, which: objective(u, chosen[which])


def _coordinate_descent(
    objective: Objective, low: Array, high: Array, u: Array, tolerance: float, *, warm: bool
) -> tuple[Array, Array]:
    """Minimise over each control in turn."""
    for j in range(len(low)):

        def line(points: Array, which: Indices, j: int = j) -> Array:
            if len(low) == 1:
                return objective(points[..., None], which)
            tried = np.broadcast_to(u[which], (*points.shape, len(low))).copy()
            tried[..., j] = points
            return objective(tried, which)

        start = u[:, j] if warm else None
        u[:, j], values = line_search(line, float(low[j]), float(high[j]), len(u), start, tolerance)
    return u, values


def _newton(objective: Objective, low: Array, high: Array, u: Array) -> Array:
    """The best of a few points along the Newton step of the controls that are free to move."""
    h = _DIFFERENCE_STEP * (np.abs(u) + np.minimum(1.0, high - low))
    free = (u - h > low) & (u + h < high) & (np.abs(u) > h)
    gradient, hessian = _derivatives(objective, u, h * free)
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.abs(curvatures)
    usable = curvatures > _FLAT * curvatures.max(axis=-1, keepdims=True)
    along = np.where(usable, np.einsum("pji,pj->pi", axes, gradient) / curvatures, 0)
    step = -np.einsum("pij,pj->pi", axes, along) * h * free
    # The model is valid up to the first bound, or the first zero, that the step meets.
    meets = (np.array([low, high, np.zeros_like(low)])[:, None] - u) / step
    first = np.where(meets > 0, meets, np.inf).min(axis=(0, 2)).clip(max=1)
    lengths = np.array([*np.outer(_STEP_LENGTHS, np.ones(len(u))), first])
    tried = np.clip(u + lengths[..., None] * step, low, high)
    best: Array = tried[objective(tried, slice(None)).argmin(axis=0), np.arange(len(u))]
    return best


def _derivatives(objective: Objective, u: Array, h: Array) -> tuple[Array, Array]:
    """The gradient and Hessian in units of ``h``. Zero where they are not finite."""
    gradient, hessian = gradient_and_hessian(
        lambda z: objective(u + z * h, slice(None)), np.zeros_like(u), np.ones_like(u)
    )
    finite = np.isfinite(hessian.sum(axis=(1, 2)))[:, None]
    return np.where(finite, gradient, 0), np.where(finite[..., None], hessian, 0)
