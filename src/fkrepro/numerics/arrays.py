"""Small linear algebra on stacks of vectors and matrices.

States have the shape ``(..., samples, n)``, but we store them with the samples adjacent in
memory: n is small, and NumPy is fast only when its inner loop is long.
"""

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.limits import ALIKE as ALIKE
from fkrepro.numerics.limits import HUGE as HUGE
from fkrepro.numerics.limits import ROUND_OFF as ROUND_OFF
from fkrepro.numerics.limits import SINGULAR as SINGULAR
from fkrepro.numerics.limits import TINY as TINY

Array = NDArray[np.float64]


def frozen(array: Array) -> Array:
    """Make ``array`` read-only, and return it."""
    array.setflags(write=False)
    return array


def empty_states(*shape: int) -> Array:
    """An array of the shape ``(..., samples, n)`` whose samples are adjacent in memory."""
    return np.empty((*shape[:-2], shape[-1], shape[-2])).swapaxes(-1, -2)


def dot(a: Array, b: Array) -> Array:
    """aᵀb for stacks of vectors ``(..., n)``."""
    if a.shape[-1] == 1:
        return a[..., 0] * b[..., 0]
    product: Array = np.einsum("...i,...i->...", a, b)
    return product


def transform(matrix: Array, x: Array) -> Array:
    """Apply one ``(..., p, n)`` matrix to all the samples of ``(..., samples, n)``."""
    if x.ndim == 1:
        return matrix @ x
    if matrix.shape[-2:] == (1, 1):
        return matrix * x
    return (matrix @ x.swapaxes(-1, -2)).swapaxes(-1, -2)


def matvec(matrix: Array, x: Array) -> Array:
    """Mx for vectors ``(..., n)``, with one matrix ``(p, n)`` or one for each vector."""
    if matrix.ndim == 2:
        return transform(matrix, x)
    product: Array = np.einsum("...ij,...j->...i", matrix, x)
    return product


def quadratic_form(matrix: Array, x: Array) -> Array:
    """xᵀMx, with the shapes of `matvec`."""
    if matrix.shape[-1] == 1:  # x is often the smaller array, so it is squared first
        return matrix[..., 0, 0] * np.square(x[..., 0])
    if matrix.ndim > 2 and x.ndim > 1 and matrix.strides[-3] == 0:  # one matrix for all samples
        return dot(x, transform(matrix[..., 0, :, :], x))
    return dot(x, matvec(matrix, x))


def trace(matrix: Array) -> Array:
    """tr M for a stack of matrices."""
    return matrix[..., 0, 0] if matrix.shape[-1] == 1 else np.einsum("...ii->...", matrix)


def squared_distance(weights: Array, target: Array | float, x: Array) -> Array:
    """Σⱼ wⱼ(xⱼ - targetⱼ)²."""
    error = x - target
    error *= error
    return error @ weights


def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """From the half-angle tangent, which NumPy computes faster than either of them."""
    tangent = np.tan(angle / 2)
    factor = 2 / (1 + tangent * tangent)
    return factor * tangent, factor - 1


def columns(*entries: Array) -> Array:
    """Like ``np.stack(entries, axis=-1)``, but with each column adjacent in memory."""
    rows = np.array(entries)
    return rows.transpose(*range(1, rows.ndim), 0)


def lattice(axes: list[Array]) -> Array:
    """Every combination of the points on ``axes``, with the shape ``(*lengths, len(axes))``."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def spread_points(count: int, dim: int) -> Array:
    """``count`` evenly spread points in [-1, 1]^dim: multiples of an irrational vector, mod 1."""
    ratio = 2.0
    for _ in range(60):  # converges to the root of r^(dim+1) = r + 1, the golden ratio in 1-D
        ratio = (1 + ratio) ** (1 / (dim + 1))
    stride = ratio ** -np.arange(1.0, dim + 1)
    return 2 * ((0.5 + np.arange(count)[:, None] * stride) % 1) - 1
