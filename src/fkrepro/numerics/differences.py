"""Derivatives by central differences, for a batch of points in one call of the function."""

from collections.abc import Callable

import numpy as np

from fkrepro.numerics.arrays import Array, spread_points

Function = Callable[[Array], Array]

# A guess at the mixed derivatives must predict this many directions. It may miss by these shares
# of the second differences and, for round-off, of the function's value.
_TESTS, _OF_DIFFERENCE, _OF_VALUE = 8, 1e-7, 1e-13
# Mixed derivatives are taken in blocks of this many numbers, which bounds the memory.
_BLOCK = 2**18


def jacobian(function: Function, points: Array, steps: Array) -> Array:
    """``(count, p, d)`` for a function ``(..., d) -> (..., p)`` at ``(count, d)`` points."""
    shifts = np.eye(points.shape[1])[:, None] * steps
    up, down = function(points + np.array([shifts, -shifts]))
    slopes: Array = (up - down).transpose(1, 2, 0) / (2 * steps[..., None, :])
    return slopes


def along_axes(function: Function, points: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian's diagonal, both ``(..., d)``.

    It takes one axis at a time, so that a large batch in many dimensions is held only once.
    """
    moved, centre = points.copy(order="K"), function(points)
    gradient, diagonal = np.empty_like(moved), np.empty_like(moved)
    for j in range(points.shape[-1]):
        step = steps[..., j]
        moved[..., j] = points[..., j] + step
        up = function(moved).copy()
        moved[..., j] = points[..., j] - step
        down = function(moved).copy()
        moved[..., j] = points[..., j]
        gradient[..., j] = (up - down) / (2 * step)
        diagonal[..., j] = (up + down - 2 * centre) / step**2
    return gradient, diagonal


def gradient_and_hessian(
    function: Function, points: Array, steps: Array, guess: Array | None = None
) -> tuple[Array, Array]:
    """``(count, d)`` and ``(count, d, d)`` for a function ``(..., d) -> (...)``.

    The mixed derivatives take d² values. If those of the Hessians ``guess`` predict a few
    diagonal directions, as for a quadratic or a sum over the axes, we take them instead.
    """
    count, dim = points.shape
    centre, units = function(points), steps[..., None] * steps[..., None, :]

    def differences(offsets: Array) -> tuple[Array, Array]:
        shifts = offsets[:, None] * steps
        up, down = function(points + np.array([shifts, -shifts]))
        return (up - down).T / 2, (up + down - 2 * centre).T

    axes, (j, k) = np.eye(dim), np.triu_indices(dim, 1)
    first, second = differences(axes)
    hessian = np.zeros((count, dim, dim)) if guess is None else guess * units * (1 - axes)
    hessian[:, range(dim), range(dim)] = second
    if guess is not None and len(j) > _TESTS:
        signs = np.sign(spread_points(_TESTS + 1, dim)[1:])
        error = np.abs(differences(signs)[1] - ((signs @ hessian) * signs).sum(axis=-1))
        allowed = _OF_DIFFERENCE * np.abs(second).max(axis=1) + _OF_VALUE * dim * np.abs(centre)
        if (error <= allowed[:, None]).all():
            return first / steps, hessian / units
    size = max(1, _BLOCK // (count * dim))
    for first_pair in range(0, len(j), size):
        a, b = j[first_pair : first_pair + size], k[first_pair : first_pair + size]
        mixed = differences(axes[a] + axes[b])[1] - second[:, a] - second[:, b]
        hessian[:, a, b] = hessian[:, b, a] = mixed / 2
    return first / steps, hessian / units
