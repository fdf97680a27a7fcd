"""Minimise many functions of a control over a box at once, without derivatives.

Each control in turn gets a search of its whole range, which finds bounds and the kink of an L1
cost exactly. With several controls, Newton steps in between take care of their coupling. The
result is the global minimum of a convex function, and a local one otherwise.

This is the minimiser for any function. A function that is known to be quadratic has the far
cheaper closed forms of `quadratic`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.differences import gradient_and_hessian

Indices = NDArray[np.intp] | slice
Objective = Callable[[Array, Indices], Array]
"""``(u, which) -> values``: ``(..., k, m) -> (..., k)`` for the k problems in ``which``."""

# Rounds end when one gains no more than round-off. A convex function needs only a few.
_STALLED, _MOST_ROUNDS = 1e-13, 50
# As a share of a control's size. Second differences then have about eight digits.
_DIFFERENCE_STEP = 1e-4
# Along an axis that is this much flatter than the steepest, a Newton step would be noise.
_FLAT = 1e-12
_STEP_LENGTHS = (0, 1, 1 / 2, 1 / 8, 1 / 64)

Line = Callable[[Array, Indices], Array]
"""``(u, which) -> values``, both ``(..., len(which))``, for the problems ``which``."""

# The scan only has to land in the best basin.
_EVEN_POINTS = 9
# Bounds are often generous, so a fine scan goes on from the even spacing of 1/8 by factors of 4.
_FINE = np.array([1 / 32, 1 / 128])
# An interval wider than this says little about the scale of u, so we also scan by powers of ten.
_WIDE = 1e3
_LADDER = 10.0 ** np.array([-1, 0, 1, 2, 3, 4, 6, 9])
_GOLDEN = (3 - 5**0.5) / 2
# Golden sections alone would shrink any bracket to round-off within this many steps.
_MOST_STEPS = 100


def minimise(
    objective: Objective, low: Array, high: Array, count: int, tolerance: float = 1e-6
) -> tuple[Array, Array]:
    """The minimisers ``(count, m)`` and their values. NaN counts as infinitely bad."""

    def safe(u: Array, which: Indices) -> Array:
        return np.fmin(objective(u, which), np.inf)

    u = np.clip(np.zeros((count, len(low))), low, high)
    with np.errstate(all="ignore"):
        u, values = _coordinate_descent(safe, low, high, u, tolerance, warm=False)
        going = np.flatnonzero(np.isfinite(values))
        for _ in range(_MOST_ROUNDS if (low < high).sum() > 1 else 0):
            if not going.size:
                break
            part, before = _restrict(safe, going), values[going]
            at = _newton(part, low, high, u[going])
            u[going], values[going] = _coordinate_descent(part, low, high, at, tolerance, warm=True)
            going = going[before - values[going] > _STALLED * np.abs(before)]
    return u, values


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
        u[:, j], values = line_search(
            line, float(low[j]), float(high[j]), count=len(u), start=start, tolerance=tolerance
        )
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


def line_search(
    line: Line,
    low: float,
    high: float,
    *,
    count: int,
    tolerance: float,
    start: Array | None = None,
    fine: bool = False,
) -> tuple[Array, Array]:
    """The minimiser in [low, high] of each of ``count`` functions, and its value.

    A ``fine`` scan also finds a basin near zero that is far narrower than the interval.
    """
    floor = min(1.0, high - low)
    scan = _scan_points(low, high, tolerance * floor, fine=fine)
    values = line(np.broadcast_to(scan[:, None], (len(scan), count)), slice(None))
    every, best = np.arange(count), values.argmin(axis=0)
    x, fx, below, above = scan[best], values[best, every], best - 1, best + 1
    if start is not None:
        at_start = line(start, slice(None))
        better = at_start < fx
        x, fx = np.where(better, start, x), np.where(better, at_start, fx)
        after = np.searchsorted(scan, start)
        below, above = np.where(better, after - 1, below), np.where(better, after, above)
    below, above = np.maximum(below, 0), np.minimum(above, len(scan) - 1)
    a, b = scan[below], scan[above]
    state = np.array([x, fx, a, b, a, values[below, every], b, values[above, every], b - a, b - a])
    return _brent(line, state, tolerance, floor)


@cache
def _scan_points(low: float, high: float, nudge: float, *, fine: bool) -> Array:
    """Bounds and zero are common minimisers, and a point beside each confirms them at once."""
    origin = min(max(0.0, low), high)
    points = [origin, origin - nudge, origin + nudge, low, low + nudge, high - nudge, high]
    if np.isfinite(high - low):
        points += list(np.linspace(low, high, _EVEN_POINTS))
    if np.isfinite(high - low) and fine:
        points += [*(origin - _FINE * (high - low)), *(origin + _FINE * (high - low))]
    if high - low > _WIDE:
        points += [*(origin - _LADDER), *(origin + _LADDER)]
    inside = np.unique([point for point in points if np.isfinite(point) and low <= point <= high])
    return frozen(inside)


def _brent(line: Line, state: Array, tolerance: float, floor: float) -> tuple[Array, Array]:
    """Each column of ``state`` is one search, and leaves the array when it has converged.

    Its rows are the best point x and its value, the bracket [a, b], two earlier points w and v
    with their values, and the last two steps.
    """
    result, which = state[:2].copy(), np.arange(state.shape[1])
    for _ in range(_MOST_STEPS):
        x, fx, a, b = state[:4]
        resolution = tolerance * (np.abs(x) + floor)
        going = (np.maximum(x - a, b - x) > 2 * resolution) & np.isfinite(fx)
        if not going.all():
            result[0, which], result[1, which], kept = x, fx, np.flatnonzero(going)
            state, which, resolution = state.take(kept, axis=1), which[kept], resolution[kept]
        if not which.size:
            break
        u = _propose(state, resolution)
        _absorb(state, u, line(u, which))
    result[:, which] = state[:2]
    return result[0], result[1]


def _propose(state: Array, resolution: Array) -> Array:
    """The vertex of the parabola through x, w and v where it helps; a golden section otherwise."""
    x, fx, a, b, w, fw, v, fv, step, earlier = state
    r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
    vertex = ((x - w) * r - (x - v) * q) / (2 * (q - r))
    left, right = a - x, b - x
    helps = (np.abs(vertex) < np.abs(earlier) / 2) & (left < vertex) & (vertex < right)
    wider = np.where(left + right > 0, right, left)
    earlier[:] = np.where(helps, step, wider)
    step[:] = np.where(helps, vertex, _GOLDEN * wider)
    # A step below the resolution learns nothing. One of that size closes the wider side.
    small = (np.abs(step) < resolution) | (step - left < resolution) | (right - step < resolution)
    u: Array = x + np.where(small, np.copysign(resolution, wider), step)
    return u


def _absorb(state: Array, u: Array, fu: Array) -> None:
    x, fx, a, b, w, fw, v, fv = state[:8]
    better = fu < fx
    loser, f_loser = np.where(better, x, u), np.where(better, fx, fu)
    np.copyto(x, u, where=better)
    np.copyto(fx, fu, where=better)
    np.copyto(a, loser, where=loser < x)
    np.copyto(b, loser, where=loser > x)
    second = (f_loser <= fw) | (w == x)
    third = ~second & ((f_loser <= fv) | (v == x) | (v == w))
    v[:] = np.where(second, w, np.where(third, loser, v))
    fv[:] = np.where(second, fw, np.where(third, f_loser, fv))
    np.copyto(w, loser, where=second)
    np.copyto(fw, f_loser, where=second)
