"""Brent's method for the minima of many functions of one variable at once.

It is from R. P. Brent, Algorithms for Minimization without Derivatives (1973), chapter 5, and
keeps his letters. Each step goes to the vertex of the parabola through the three best points
where that is safe, and takes a golden section of the bracket otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array

_GOLDEN_SECTION = (3 - 5**0.5) / 2
# Golden sections alone would shrink any bracket to round-off within this many steps.
_MOST_STEPS = 100


class ValuedPoints(NamedTuple):
    """One point for each of many functions, along the first axis, and the value there."""

    points: Array
    values: Array


class _Searches(NamedTuple):
    """The state of Brent's method, with one entry for each search. The arrays change in place.

    The best point so far is x, the second best is w, and v is the previous w. Their values are
    fx, fw and fv. The minimum lies in the bracket [a, b].
    """

    x: Array
    fx: Array
    w: Array
    fw: Array
    v: Array
    fv: Array
    a: Array
    b: Array
    last_step: Array
    step_before_last: Array


def brent_minimum(
    function: Callable[[Array, NDArray[np.intp]], Array],
    *,
    best: ValuedPoints,
    left: ValuedPoints,
    right: ValuedPoints,
    tolerance: float,
    least_scale: float,
) -> ValuedPoints:
    """Return a local minimum of each function between ``left`` and ``right``, near ``best``.

    ``function(x, which)`` gives the values of the functions with the indices ``which``, each at
    its own entry of x. A search ends when it knows its minimiser x to within about
    ``tolerance``·(|x| + ``least_scale``), and its function is then no longer evaluated.
    """
    width = right.points - left.points
    # In Brent's letters, x is the best point, w and v are the next best, and [a, b] is the bracket.
    start = _Searches(
        x=best.points,
        fx=best.values,
        w=left.points,
        fw=left.values,
        v=right.points,
        fv=right.values,
        a=left.points,
        b=right.points,
        last_step=width,
        step_before_last=width,
    )
    # The fields are rows of one array, so that one call drops the searches that have ended.
    rows = np.array(start)
    searches = _Searches(*rows)
    minimum = ValuedPoints(searches.x.copy(), searches.fx.copy())
    active = np.arange(len(width))
    for _ in range(_MOST_STEPS):
        resolution = tolerance * (np.abs(searches.x) + least_scale)
        uncertainty = np.maximum(searches.x - searches.a, searches.b - searches.x)
        # Brent's test ends a search once its bracket is within two resolutions of x. A search whose
        # best value is not finite ends too.
        goes_on = (uncertainty > 2 * resolution) & np.isfinite(searches.fx)
        if not goes_on.all():
            minimum.points[active] = searches.x
            minimum.values[active] = searches.fx
            kept = np.flatnonzero(goes_on)
            rows = rows.take(kept, axis=1)
            searches = _Searches(*rows)
            active = active[kept]
            resolution = resolution[kept]
        if not active.size:
            break
        u = _next_point(searches, resolution)
        _record_point(searches, u, function(u, active))
    minimum.points[active] = searches.x
    minimum.values[active] = searches.fx
    return minimum


def _next_point(searches: _Searches, resolution: Array) -> Array:
    """Return the point that each search tries next, and note the step in ``searches``.

    As in Brent's method, it is the vertex of the parabola through the three best points x, w and
    v, if that lies in the bracket [a, b] and the steps are shrinking. Otherwise it is a golden
    section of the bracket's wider side. No step is shorter than ``resolution``.
    """
    x, fx, w, fw, v, fv, a, b, last_step, step_before_last = searches
    # The step from x to the parabola's vertex, with r and q as in Brent's own formula.
    r = (x - w) * (fx - fv)
    q = (x - v) * (fx - fw)
    to_vertex = ((x - w) * r - (x - v) * q) / (2 * (q - r))
    to_a = a - x
    to_b = b - x
    is_shrinking = np.abs(to_vertex) < np.abs(step_before_last) / 2
    takes_vertex = is_shrinking & (to_a < to_vertex) & (to_vertex < to_b)
    to_further_end = np.where(to_a + to_b > 0, to_b, to_a)
    step = np.where(takes_vertex, to_vertex, _GOLDEN_SECTION * to_further_end)
    step_before_last[:] = np.where(takes_vertex, last_step, to_further_end)
    last_step[:] = step

    # A point within the resolution of x, a or b teaches nothing. A step of just that size may
    # close the wider side instead.
    is_near_an_end = (step - to_a < resolution) | (to_b - step < resolution)
    is_too_near = (np.abs(step) < resolution) | is_near_an_end
    u: Array = x + np.where(is_too_near, np.copysign(resolution, to_further_end), step)
    return u


def _record_point(searches: _Searches, u: Array, fu: Array) -> None:
    """Narrow each bracket [a, b] and update its three best points, given the value fu at a new u.

    In Brent's letters, the best points are x, w and v, in that order. ``searches`` changes in
    place.
    """
    x, fx, w, fw, v, fv, a, b, _, _ = searches
    is_best = fu < fx
    worse = np.where(is_best, x, u)
    f_worse = np.where(is_best, fx, fu)
    np.copyto(x, u, where=is_best)
    np.copyto(fx, fu, where=is_best)

    # The worse of x and u becomes an end of the bracket, and perhaps w or v.
    np.copyto(a, worse, where=worse < x)
    np.copyto(b, worse, where=worse > x)
    # A w or v that coincides with a better point is of no use to a parabola, and always gives way.
    is_second = (f_worse <= fw) | (w == x)
    is_third = ~is_second & ((f_worse <= fv) | (v == x) | (v == w))
    v[:] = np.where(is_second, w, np.where(is_third, worse, v))
    fv[:] = np.where(is_second, fw, np.where(is_third, f_worse, fv))
    np.copyto(w, worse, where=is_second)
    np.copyto(fw, f_worse, where=is_second)
