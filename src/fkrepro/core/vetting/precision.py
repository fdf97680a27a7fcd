"""Measures whether a problem's functions compute in single precision.

Their results may be doubles that have only seven correct digits, so the type does not tell.
"""

import math
from contextlib import suppress

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.faults import probe_points
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

# On a short line, a difference of this order leaves nothing of a smooth function.
_ORDER = 7
# A line is this share of the way between two states near x₀.
_LINE_LENGTH = 0.02
# We take the median over this many lines, which passes over any that cross a kink.
_LINES = 9

LINE_POINTS = _ORDER + 1
"""The number of points on a line that `relative_noise` takes."""

MAX_DOUBLE_ROUND_OFF = 1e-10
"""Round-off is about 3e-8 of a result in single precision, and 1e-16 in double."""


def is_single_precision(problem: Problem) -> bool:
    """Return whether the drift or a cost has the round-off of single precision near x₀."""
    # The noise is measured along several short lines, each of which is set by two points.
    x_ends, u_ends = probe_points(problem, (2, _LINES), wide=False)
    x = _points_on_lines(*x_ends)
    u = _points_on_lines(*u_ends)
    results = []  # each is (points, lines, outputs), and a function that raises ends the list
    with suppress(FkreproError), np.errstate(all="ignore"):
        results.append(problem.step_cost(0, x, u)[..., None])
        results.append(problem.euler_displacement(0, x, u))
        results.append(problem.terminal_value(x)[..., None])
    if not results:
        return False
    round_off = relative_noise(np.concatenate(results, axis=-1))
    median_over_lines = np.median(round_off, axis=0)  # this ignores a line that crosses a kink
    return bool(median_over_lines.max() > MAX_DOUBLE_ROUND_OFF)


def _points_on_lines(start: Array, end: Array) -> Array:
    """Return evenly spaced points on a short line from each row of ``start`` toward ``end``.

    Both arrays are ``(lines, n)``, and the result is ``(points, lines, n)``.
    """
    shares = np.linspace(0, _LINE_LENGTH, LINE_POINTS)
    return start + shares[:, None, None] * (end - start)


def relative_noise(values: Array) -> Array:
    """Return the noise in evenly spaced ``values`` along the first axis, as a share of their size.

    This is the estimate of Moré and Wild (2011), "Estimating computational noise". Independent
    errors of the deviation ε give a k-th difference the deviation ε·√C(2k, k).
    """
    with np.errstate(all="ignore"):
        difference = np.diff(values, _ORDER, axis=0)[0]  # k + 1 values have one k-th difference
        noise = np.abs(difference) / math.comb(2 * _ORDER, _ORDER) ** 0.5
        # Values that are all zero, or not finite, give NaN here. That counts as no noise.
        return np.asarray(np.nan_to_num(noise / np.abs(values).max(axis=0)))
