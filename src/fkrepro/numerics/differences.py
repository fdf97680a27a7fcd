"""Derivatives by central differences, for a batch of points in few calls of the function.

Everywhere, ``steps`` holds the step h along each axis, and broadcasts against the points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fkrepro.numerics.arrays import Array, spread_points

Function = Callable[[Array], Array]
"""A function of points ``(..., d)``, which takes any leading axes."""

# A guess at the mixed derivatives must predict the second differences in this many directions.
_TEST_DIRECTIONS = 8
# It may miss by this share of the second differences along the axes,
_DIFFERENCE_TOLERANCE = 1e-7
# and, for round-off, by this share of the function's value for each axis.
_VALUE_TOLERANCE = 1e-13
# Mixed derivatives are taken in blocks of this many numbers, which bounds the memory.
_BLOCK = 2**18


class GradientAndHessian(NamedTuple):
    """The first and second derivatives of a function, as ``(count, d)`` and ``(count, d, d)``."""

    gradient: Array
    hessian: Array


class AxisDerivatives(NamedTuple):
    """The first and second derivatives of a function along each axis, both ``(..., d)``."""

    gradient: Array
    hessian_diagonal: Array


def jacobian(function: Function, points: Array, steps: Array) -> Array:
    """Return the Jacobians ``(count, p, d)`` of a function ``(..., d) -> (..., p)``.

    ``points`` is ``(count, d)``, and ``steps`` holds the step of the differences along each axis.
    """
    shifts = np.eye(points.shape[1])[:, None] * steps  # shifts[j] moves every point along axis j
    up, down = function(points + np.array([shifts, -shifts]))  # each is (d, count, p)
    slopes: Array = (up - down).transpose(1, 2, 0) / (2 * steps[..., None, :])
    return slopes


def along_axes(function: Function, points: Array, steps: Array) -> AxisDerivatives:
    """Return the gradient and the Hessian's diagonal of a scalar function at ``points (..., d)``.

    They are central differences, with the step ``steps[..., j]`` along axis j. We move along one
    axis at a time, so that we need only one copy of the points, however many axes there are.
    """
    moved = points.copy(order="K")
    centre = function(points)
    gradient = np.empty_like(moved)
    diagonal = np.empty_like(moved)
    for j in range(points.shape[-1]):
        step = steps[..., j]
        moved[..., j] = points[..., j] + step
        up = function(moved).copy()  # the result may be a view of `moved`
        moved[..., j] = points[..., j] - step
        down = function(moved).copy()
        moved[..., j] = points[..., j]
        gradient[..., j] = (up - down) / (2 * step)
        diagonal[..., j] = (up + down - 2 * centre) / step**2
    return AxisDerivatives(gradient, diagonal)


def gradient_and_hessian(
    function: Function, points: Array, steps: Array, guess: Array | None = None
) -> GradientAndHessian:
    """Return the gradient and the Hessian of a scalar function at ``points (count, d)``.

    They are central differences, with the step ``steps[..., j]`` along axis j. The mixed
    derivatives take about d² values of the function. A ``guess`` at the Hessians can spare that
    work, as it does for a quadratic or a sum over the axes. We test the guess in a few oblique
    directions, and keep its mixed derivatives if they predict the second differences there.
    """
    count, dim = points.shape
    centre = function(points)

    def differences(directions: Array) -> tuple[Array, Array]:
        """Return the first and second differences ``(count, k)`` along ``directions (k, d)``."""
        shifts = directions[:, None] * steps  # (k, count or 1, d)
        up, down = function(points + np.array([shifts, -shifts]))
        return (up - down).T / 2, (up + down - 2 * centre).T

    # Until it is returned, `hessian` holds Hⱼₖhⱼhₖ, for the steps h of the differences.
    step_products = steps[..., None] * steps[..., None, :]
    identity = np.eye(dim)
    first, second = differences(identity)
    off_diagonal = 1 - identity
    # The diagonal is always measured. Any guess fills the mixed derivatives until it is tested.
    hessian = np.zeros((count, dim, dim)) if guess is None else guess * step_products * off_diagonal
    hessian[:, range(dim), range(dim)] = second

    rows, columns = np.triu_indices(dim, 1)
    # Measuring takes one direction for each pair of axes, and testing the guess a fixed number.
    is_cheaper_to_test = len(rows) > _TEST_DIRECTIONS
    if guess is not None and is_cheaper_to_test:
        # The directions point to corners of the cube. The first spread point, 0, is left out.
        directions = np.sign(spread_points(_TEST_DIRECTIONS + 1, dim)[1:])
        _, measured = differences(directions)
        predicted = ((directions @ hessian) * directions).sum(axis=-1)  # vᵀHv for each direction
        # We allow for a small error of the second differences, and for round-off in the values.
        allowed = _DIFFERENCE_TOLERANCE * np.abs(second).max(axis=1)
        allowed = allowed + _VALUE_TOLERANCE * dim * np.abs(centre)
        if (np.abs(measured - predicted) <= allowed[:, None]).all():
            return GradientAndHessian(first / steps, hessian / step_products)

    # The second difference along eⱼ + eₖ is Hⱼⱼ + 2Hⱼₖ + Hₖₖ.
    pairs_per_block = max(1, _BLOCK // (count * dim))  # blocks of pairs (j, k) bound the memory
    for start in range(0, len(rows), pairs_per_block):
        j = rows[start : start + pairs_per_block]
        k = columns[start : start + pairs_per_block]
        _, along_both = differences(identity[j] + identity[k])
        hessian[:, j, k] = hessian[:, k, j] = (along_both - second[:, j] - second[:, k]) / 2
    return GradientAndHessian(first / steps, hessian / step_products)
