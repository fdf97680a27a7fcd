"""Derivatives by central differences, for a batch of points in one call of the function."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fkrepro.numerics.arrays import Array, frozen

Function = Callable[[Array], Array]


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


def gradient_and_hessian(function: Function, points: Array, steps: Array) -> tuple[Array, Array]:
    """``(count, d)`` and ``(count, d, d)`` for a function ``(..., d) -> (...)``."""
    count, dim = points.shape
    stencil, reader = _stencil(dim)
    values = function(points + stencil[:, None] * steps)
    read = (values - values[0]).T @ reader
    hessian = read[:, dim:].reshape(count, dim, dim)
    return read[:, :dim] / steps, hessian / (steps[..., None] * steps[..., None, :])


@cache
def _stencil(dim: int) -> tuple[Array, Array]:
    """Offsets, and the matrix from the values there to the gradient and the flat Hessian."""
    axes = np.eye(dim)
    rows, columns = np.triu_indices(dim, 1)
    half = np.vstack([axes, axes[rows] + axes[columns]])
    stencil = np.vstack([np.zeros(dim), half, -half])
    odd = np.vstack([axes, np.zeros((len(rows), dim))]) / 2
    even = np.linalg.pinv((half[:, :, None] * half[:, None]).reshape(len(half), -1)).T
    reader = np.block([[np.zeros((1, dim + dim * dim))], [odd, even], [-odd, even]])
    return frozen(stencil), frozen(reader)
