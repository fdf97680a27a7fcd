"""Small linear algebra on stacks of vectors and matrices.

States have the shape ``(..., samples, n)``, but we store them with the samples adjacent in
memory: n is small, and NumPy is fast only when its inner loop is long. For the same reason, many
functions here use plain products when n is 1.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.diagonal import Diagonal

Array = NDArray[np.float64]

# Each iteration toward the generalised golden ratio gains at least one bit of its 53.
_RATIO_ITERATIONS = 60


def frozen(array: Array) -> Array:
    """Make ``array`` read-only, and return it."""
    array.setflags(write=False)
    return array


def empty_states(*shape: int) -> Array:
    """Return an unfilled array ``(..., samples, n)`` whose samples are adjacent in memory."""
    *leading, samples, n = shape
    return np.empty((*leading, n, samples)).swapaxes(-1, -2)


def broadcast_rows(points: Array, leading: tuple[int, ...]) -> Array:
    """Broadcast ``points (..., n)`` to ``(*leading, n)``, and return a flat copy ``(count, n)``.

    The entries of each column are adjacent in memory, as in all our arrays of states.
    """
    n = points.shape[-1]
    by_column = np.empty((n, *leading))
    by_column.transpose(*range(1, by_column.ndim), 0)[...] = points  # that view is (*leading, n)
    return by_column.reshape(n, -1).T


def dot(a: Array, b: Array) -> Array:
    """Return aᵀb, as ``(...)``, for stacks of vectors ``(..., n)``."""
    if a.shape[-1] == 1:  # a plain product is faster
        return a[..., 0] * b[..., 0]
    product: Array = np.einsum("...i,...i->...", a, b)
    return product


def transform(matrix: Array, x: Array) -> Array:
    """Return Mx for all the samples of ``x (..., samples, n)``, which share M ``(..., p, n)``."""
    if x.ndim == 1:
        return matrix @ x
    if matrix.shape[-2:] == (1, 1):  # a plain product is faster
        return matrix * x
    return (matrix @ x.swapaxes(-1, -2)).swapaxes(-1, -2)


def matvec(matrix: Array | Diagonal, x: Array) -> Array:
    """Return Mx for vectors ``(..., n)``, with one matrix ``(p, n)`` or one for each vector."""
    if isinstance(matrix, Diagonal):
        return matrix.entries * x
    if matrix.ndim == 2:
        return transform(matrix, x)
    product: Array = np.einsum("...ij,...j->...i", matrix, x)
    return product


def quadratic_form(matrix: Array, x: Array) -> Array:
    """Return xᵀMx for vectors ``(..., n)``, with one matrix ``(n, n)`` or one for each vector."""
    if matrix.shape[-1] == 1:
        # For n = 1 it is M·x². We square first, since x often has fewer entries than M.
        return matrix[..., 0, 0] * np.square(x[..., 0])
    # In (..., samples, n, n), a stride of 0 along the samples means that one M is repeated.
    is_broadcast_over_samples = matrix.ndim > 2 and matrix.strides[-3] == 0
    if is_broadcast_over_samples and x.ndim > 1:  # the samples share M, so one product does all
        return dot(x, transform(matrix[..., 0, :, :], x))
    return dot(x, matvec(matrix, x))


def trace(matrix: Array) -> Array:
    """Return tr M, as ``(...)``, for a stack of matrices ``(..., n, n)``."""
    if matrix.shape[-1] == 1:  # a view is faster than a sum of one entry
        return matrix[..., 0, 0]
    total: Array = np.einsum("...ii->...", matrix)
    return total


def squared_distance(weights: Array, target: Array | float, x: Array) -> Array:
    """Return Σⱼ weightsⱼ·(xⱼ - targetⱼ)², as ``(...)``, for points ``x (..., n)``."""
    error = x - target
    error *= error
    return error @ weights


def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Return the sine and the cosine of ``angle``.

    With t = tan(angle/2) they are 2t/(1 + t²) and 2/(1 + t²) - 1. NumPy computes that one tangent
    faster than either of them.
    """
    tangent = np.tan(angle / 2)
    factor = 2 / (1 + tangent * tangent)
    return factor * tangent, factor - 1


def columns(*entries: Array) -> Array:
    """Return ``np.stack(entries, axis=-1)``, but with each column adjacent in memory."""
    rows = np.array(entries)
    return rows.transpose(*range(1, rows.ndim), 0)


def lattice(axes: list[Array]) -> Array:
    """Return every combination of one point from each of ``axes``, as ``(*lengths, len(axes))``."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def spread_points(count: int, dim: int) -> Array:
    """Return ``(count, dim)`` fixed points that fill [-1, 1]^dim evenly. The first is the origin.

    They are a Kronecker sequence: the multiples of (1/r, 1/r², …), modulo 1. Here r is the root of
    r^(dim+1) = r + 1, which in one dimension is the golden ratio.
    """
    stride = _golden_ratio(dim) ** -np.arange(1.0, dim + 1)
    # Starting at 0.5, the centre of the unit cube, makes the first point the origin.
    in_unit_cube = (0.5 + np.arange(count)[:, None] * stride) % 1
    return 2 * in_unit_cube - 1


@cache
def _golden_ratio(dim: int) -> float:
    """Return the generalised golden ratio, which is the positive root r of r^(dim+1) = r + 1."""
    ratio = 2.0
    for _ in range(_RATIO_ITERATIONS):  # a fixed-point iteration, which converges to r
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return ratio
