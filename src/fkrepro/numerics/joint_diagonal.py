"""The rotation that makes several matrices as nearly diagonal as it can, all at once."""

import numpy as np

from fkrepro.numerics.arrays import Array

# The rounds end once no pair of axes turns by more than this angle, which is far below what a
# spline can tell. Matrices with no common axes never get there, so the rounds have a limit.
_SETTLED, _ROUNDS = 1e-5, 100
# Keeps the angle at zero for two axes between which round-off alone would choose.
_TIE = 1e-12


def joint_axes(matrices: Array, rng: np.random.Generator) -> Array:
    """Orthonormal columns, for the symmetric parts of ``matrices (count, n, n)``.

    If the matrices commute, a random sum of them has their common eigenvectors. Otherwise we go
    on from there with Jacobi's small rotations, of all pairs of axes together.
    """
    matrices = matrices + matrices.swapaxes(1, 2)
    axes: Array = np.linalg.eigh(np.tensordot(rng.normal(size=len(matrices)), matrices, 1))[1]
    identity = np.eye(len(axes))
    for _ in range(_ROUNDS):
        turned = axes.T @ matrices @ axes
        diagonals = np.einsum("kjj->kj", turned)
        gaps, twice = diagonals[:, None] - diagonals[..., None], 2 * turned * (1 - identity)
        along, across = (gaps**2 - twice**2).sum(axis=0), 2 * (gaps * twice).sum(axis=0)
        angles = np.triu(np.arctan2(across, along + _TIE) / 4, 1)
        angles -= angles.T
        if np.abs(angles).max() < _SETTLED:
            break
        # Cayley's transform makes a rotation of the angles, which are shortened if they are large.
        half = angles / max(2, 2 * np.linalg.norm(angles, 2))
        axes = axes @ np.linalg.solve(identity - half, identity + half)
    return axes


def off_diagonal_share(matrices: Array) -> float:
    """The share of the sum of squares that lies off the diagonals."""
    squares = np.square(matrices).sum(axis=0)
    return float(1 - squares.trace() / squares.sum()) if squares.any() else 0.0
