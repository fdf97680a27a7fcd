"""Many one-dimensional minimisations at once: a scan for the best basin, then Brent's method."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array, frozen

Indices = NDArray[np.intp] | slice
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


def line_search(
    line: Line,
    low: float,
    high: float,
    count: int,
    start: Array | None,
    tolerance: float,
    *,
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
