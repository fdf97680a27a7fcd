"""Minimise many functions over one box at once, without derivatives.

Each coordinate in turn gets a search of its whole range, which finds bounds and the kink of an L1
cost exactly. With several coordinates, Newton steps in between take care of their coupling. The
result is the global minimum of a convex function, and a local one otherwise.

This is the minimiser for any function. A function that is known to be quadratic has the far
cheaper closed forms of `quadratic`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.brent import ValuedPoints, brent_minimum
from fkrepro.numerics.differences import GradientAndHessian, gradient_and_hessian

Indices = NDArray[np.intp] | slice
"""A choice of some of the functions in a batch."""

Objective = Callable[[Array, Indices], Array]
"""``(u, which) -> values``: ``(..., k, m) -> (..., k)`` for the k functions in ``which``."""

Line = Callable[[Array, Indices], Array]
"""``(u, which) -> values``: ``(..., k) -> (..., k)`` for k functions of one variable."""

_ALL = slice(None)

# The rounds end when one gains less than this share of the value, which is round-off.
_LEAST_GAIN = 1e-13
# A convex function needs only a few rounds.
_MOST_ROUNDS = 50
# With a step of this share of a coordinate's size, second differences have about eight digits.
_DIFFERENCE_STEP = 1e-4
# Along an axis with less than this share of the largest curvature, a Newton step would be noise.
_LEAST_CURVATURE = 1e-12
# The shares of a Newton step that are tried. With 0 among them, a step never loses.
_STEP_LENGTHS = (0, 1, 1 / 2, 1 / 8, 1 / 64)

# The scan of an interval only has to land in the best basin, so this many even points do.
_EVEN_POINTS = 9
# Bounds are often generous, so a fine scan goes on from the even spacing of 1/8 by factors of 4.
_FINE_SHARES = np.array([1 / 32, 1 / 128])
# An interval wider than this says little about the scale of u, so we also scan by powers of ten.
_WIDE_INTERVAL = 1e3
_POWERS_OF_TEN = 10.0 ** np.array([-1, 0, 1, 2, 3, 4, 6, 9])


def minimise(
    objective: Objective,
    low: Array,
    high: Array,
    count: int,
    tolerance: float = 1e-6,
    *,
    candidates: Array | None = None,
) -> ValuedPoints:
    """Return the minimisers ``(count, m)`` of ``count`` functions in a box, and their values.

    The bounds ``low`` and ``high`` are ``(m,)``, and may be infinite. ``tolerance`` is the relative
    accuracy of each coordinate. A value of NaN counts as infinitely bad.

    The search scans only a few points by itself, and so can miss a narrow basin. Any ``candidates
    (k, m)`` in the box are scanned too, and the result is no worse than the best of them.
    """

    def without_nan(u: Array, which: Indices) -> Array:
        """Return the objective's values, with infinity in place of NaN."""
        return np.fmin(objective(u, which), np.inf)

    start = np.clip(np.zeros((count, len(low))), low, high)
    is_coupled = np.count_nonzero(low < high) > 1  # more than one coordinate is free to move
    with np.errstate(all="ignore"):
        # A descent tries the candidates one coordinate at a time, so we first try each as a whole.
        if candidates is not None and is_coupled:
            start = _best_candidates(without_nan, np.vstack([start[0], candidates]), count)
        u, values = _coordinate_descent(
            without_nan, low, high, start, tolerance, warm=False, candidates=candidates
        )
        if not is_coupled:  # one descent has then found the minimum
            return ValuedPoints(u, values)
        # Newton steps and descents then alternate, for each function whose value still falls.
        active = np.flatnonzero(np.isfinite(values))
        for _ in range(_MOST_ROUNDS):
            if not active.size:
                break
            of_active = _restricted(without_nan, active)
            before = values[active]
            stepped = _newton_step(of_active, low, high, u[active])
            descended = _coordinate_descent(of_active, low, high, stepped, tolerance, warm=True)
            u[active] = descended.points
            values[active] = descended.values
            is_still_gaining = before - descended.values > _LEAST_GAIN * np.abs(before)
            active = active[is_still_gaining]
    return ValuedPoints(u, values)


def _best_candidates(objective: Objective, candidates: Array, count: int) -> Array:
    """Return the best of the ``candidates (k, m)`` for each of ``count`` functions, as (count, m).

    A value of NaN counts as infinitely bad.
    """
    k, m = candidates.shape
    values = objective(np.broadcast_to(candidates[:, None], (k, count, m)), _ALL)
    best: Array = candidates[np.fmin(values, np.inf).argmin(axis=0)]
    return best


def _restricted(objective: Objective, chosen: NDArray[np.intp]) -> Objective:
    """Return the ``objective`` of a smaller batch, whose function k is function ``chosen[k]``."""
    return lambda u, which: objective(u, chosen[which])


def _coordinate_descent(
    objective: Objective,
    low: Array,
    high: Array,
    u: Array,
    tolerance: float,
    *,
    warm: bool,
    candidates: Array | None = None,
) -> ValuedPoints:
    """Minimise over each coordinate of ``u (count, m)`` in turn, in place, and return the result.

    Each coordinate j gets a line search over its whole range, which also tries column j of any
    ``candidates (k, m)``. With ``warm`` it tries the present uⱼ too, so the objective cannot rise.
    """
    for j in range(len(low)):
        u[:, j], values = line_search(
            _along_coordinate(objective, u, j),
            float(low[j]),
            float(high[j]),
            count=len(u),
            tolerance=tolerance,
            start=u[:, j] if warm else None,
            candidates=None if candidates is None else candidates[:, j],
        )
    return ValuedPoints(u, values)


def _along_coordinate(objective: Objective, u: Array, j: int) -> Line:
    """Return the objective as a function of coordinate j, with the others held at ``u``."""
    dim = u.shape[1]

    def line(coordinates: Array, which: Indices) -> Array:
        """Return the values of the functions ``which``, with ``coordinates`` in place of uⱼ."""
        if dim == 1:
            return objective(coordinates[..., None], which)
        points = np.broadcast_to(u[which], (*coordinates.shape, dim)).copy()
        points[..., j] = coordinates
        return objective(points, which)

    return line


def _newton_step(objective: Objective, low: Array, high: Array, u: Array) -> Array:
    """Return the best of a few points along the Newton step from ``u (count, m)``.

    A coordinate that lies on a bound, or at zero where there may be a kink, stays there. Negative
    curvature counts as positive, so that the step leads downhill.
    """
    # The differences have the step h. A coordinate is held still by giving it h = 0.
    h = _DIFFERENCE_STEP * (np.abs(u) + np.minimum(1.0, high - low))
    is_free = (u - h > low) & (u + h < high) & (np.abs(u) > h)
    h = np.where(is_free, h, 0.0)
    gradient, hessian = _scaled_derivatives(objective, u, h)  # in units of h

    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    curvatures = np.abs(eigenvalues)
    is_curved = curvatures > _LEAST_CURVATURE * curvatures.max(axis=-1, keepdims=True)
    # Along each eigenvector the step is -slope/curvature. It is then rotated back, and scaled by h.
    # In both einsums p is the sample, and the eigenvectors are the columns.
    slopes = np.einsum("pji,pj->pi", eigenvectors, gradient)
    slopes_over_curvatures = np.where(is_curved, slopes / curvatures, 0)
    step = -np.einsum("pij,pj->pi", eigenvectors, slopes_over_curvatures) * h

    # The quadratic model holds up to the first bound or zero on the way, so we try that point too.
    kinks = np.array([low, high, np.zeros_like(low)])
    lengths_to_kinks = (kinks[:, None] - u) / step  # (3, count, m), in multiples of the step
    lengths_ahead = np.where(lengths_to_kinks > 0, lengths_to_kinks, np.inf)
    length_to_first_kink = lengths_ahead.min(axis=(0, 2)).clip(max=1)
    fixed_lengths = np.outer(_STEP_LENGTHS, np.ones(len(u)))
    lengths = np.vstack([fixed_lengths, length_to_first_kink])  # (candidates, count)
    candidates = np.clip(u + lengths[..., None] * step, low, high)
    best = objective(candidates, _ALL).argmin(axis=0)
    chosen: Array = candidates[best, np.arange(len(u))]
    return chosen


def _scaled_derivatives(objective: Objective, u: Array, h: Array) -> GradientAndHessian:
    """Return the gradient and the Hessian of z ↦ objective(u + h·z) at z = 0, by differences.

    Both ``u`` and the steps ``h`` are ``(count, m)``. A function whose Hessian is not finite gets
    zeros for both, so that it takes no Newton step.
    """
    gradient, hessian = gradient_and_hessian(
        lambda z: objective(u + z * h, _ALL), points=np.zeros_like(u), steps=np.ones_like(u)
    )
    is_finite = np.isfinite(hessian.sum(axis=(1, 2)))
    return GradientAndHessian(
        gradient=np.where(is_finite[:, None], gradient, 0),
        hessian=np.where(is_finite[:, None, None], hessian, 0),
    )


def line_search(
    line: Line,
    low: float,
    high: float,
    *,
    count: int,
    tolerance: float,
    start: Array | None = None,
    fine: bool = False,
    candidates: Array | None = None,
) -> ValuedPoints:
    """Return the minimiser in [low, high] of each of ``count`` functions, and its value.

    A scan of the interval finds the best basin, and Brent's method then finds its bottom to the
    relative ``tolerance``. The points ``start (count,)`` compete with those of the scan. A ``fine``
    scan also finds a basin near zero that is far narrower than the interval. Any ``candidates`` are
    further points for the scan, which all functions share.
    ``line(points, which)`` returns the values of the functions with the indices ``which``.
    """
    # Near zero a relative tolerance cannot be met, so there it is relative to this scale.
    least_scale = min(1.0, high - low)
    scan = _scan_points(low, high, tolerance * least_scale, fine=fine)
    if candidates is not None:
        scan = np.union1d(scan, candidates)
    values = line(np.broadcast_to(scan[:, None], (len(scan), count)), _ALL)
    function_indices = np.arange(count)

    def scanned(indices: NDArray[np.intp]) -> ValuedPoints:
        """Return for each function the scanned point with its index in ``indices``, and its value.

        An index beyond either end of the scan gives that end.
        """
        indices = indices.clip(0, len(scan) - 1)
        return ValuedPoints(scan[indices], values[indices, function_indices])

    lowest = values.argmin(axis=0)
    best = scanned(lowest)
    # The scanned points on either side of the best point bracket the minimum.
    below = lowest - 1
    above = lowest + 1
    if start is not None:
        start_values = line(start, _ALL)
        start_wins = start_values < best.values
        best = ValuedPoints(
            points=np.where(start_wins, start, best.points),
            values=np.where(start_wins, start_values, best.values),
        )
        above_start = np.searchsorted(scan, start)
        below = np.where(start_wins, above_start - 1, below)
        above = np.where(start_wins, above_start, above)
    return brent_minimum(
        line,
        best=best,
        left=scanned(below),
        right=scanned(above),
        tolerance=tolerance,
        least_scale=least_scale,
    )


@cache
def _scan_points(low: float, high: float, resolution: float, *, fine: bool) -> Array:
    """Return the sorted points of [low, high] at which a line search first looks.

    The bounds and zero are common minimisers, so each gets neighbours at the distance
    ``resolution``. If such a point beats its neighbours, no further search is needed. A finite
    interval also gets evenly spaced points, and more near zero if the scan is ``fine``. A very wide
    one gets powers of ten.
    """
    origin = min(max(0.0, low), high)  # the point of the interval that is nearest to zero
    width = high - low
    points = [origin, origin - resolution, origin + resolution]
    points += [low, low + resolution, high - resolution, high]
    if np.isfinite(width):
        points.extend(np.linspace(low, high, _EVEN_POINTS))
        if fine:
            points.extend(origin - _FINE_SHARES * width)
            points.extend(origin + _FINE_SHARES * width)
    if width > _WIDE_INTERVAL:
        points.extend(origin - _POWERS_OF_TEN)
        points.extend(origin + _POWERS_OF_TEN)
    inside = [point for point in points if np.isfinite(point) and low <= point <= high]
    return frozen(np.unique(inside))
