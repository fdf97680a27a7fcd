"""Batched least squares, with one factorisation for many targets and for nested bases.

We orthogonalise the design by Cholesky QR, twice. That takes only matrix products, and is as
accurate as Householder QR when the first round comes out nearly orthogonal, which we check. A
design that fails the check gets Householder QR and a rank-revealing solve.
A penalty enters as further samples, whose targets are zero.
"""

from functools import cache

import numpy as np

from fkrepro.numerics.arrays import Array, frozen

# Keeps the first Cholesky factor defined for any design. That factor only preconditions, so the
# shift does not reach the solution.
_SHIFT = 1e-12
# How far from the identity, in the Frobenius norm, the second Gram matrix may be.
_NEARLY_ORTHOGONAL = 0.5
# Up to this many rows, a general product is faster than the symmetric one. See `_gram`.
_FEW_ROWS = 15
_EPSILON = float(np.finfo(float).eps)


class LeastSquares:
    """Fits targets with the first ``sizes[s]`` rows of ``design``, for every s at once.

    Args:
        design: ``(trials, K, samples)``, finite. A row of zeros gets the coefficient zero.
        sizes: The nested basis sizes, each at most K.
        penalty: ``(trials, K, R)``. The fit then minimises Σ error² + ‖cᵀ·penalty‖².
    """

    def __init__(self, design: Array, sizes: tuple[int, ...], penalty: Array | None = None) -> None:
        self._sizes, self._samples = sizes, design.shape[2]
        if penalty is not None:
            design = np.concatenate([design, penalty], axis=2)
        if (lacking := design.shape[1] - design.shape[2]) > 0:  # so that its triangle is square
            design = np.pad(design, [(0, 0), (0, 0), (0, lacking)])
        self._mask = _prefix_mask(sizes, design.shape[1])
        identity = np.eye(design.shape[1])
        gram = _gram(design)
        unused = identity * (gram == 0)
        first = _inverse_cholesky(gram * (1 + _SHIFT * identity) + unused)
        self._rows = first.swapaxes(1, 2) @ design
        gram = _gram(self._rows) + unused
        hard = np.flatnonzero(((gram - identity) ** 2).sum(axis=(1, 2)) > _NEARLY_ORTHOGONAL**2)
        gram[hard] = identity
        self._second = _inverse_cholesky(gram)
        self._to_coefficients = (first @ self._second).swapaxes(1, 2)
        self._triangles = {}
        for trial in hard:
            orthogonal, self._triangles[trial] = np.linalg.qr(design[trial].T)
            self._rows[trial] = orthogonal.T

    def solve(self, targets: Array) -> Array:
        """``(trials, len(sizes), ..., samples) -> (trials, len(sizes), ..., K)``, padded with 0.

        Targets that are not finite spoil their own coefficients and no others.
        """
        trials, sizes = targets.shape[:2]
        flat = targets.reshape(trials, -1, self._samples)
        projected = (flat @ self._rows[..., : self._samples].swapaxes(1, 2)) @ self._second
        projected = projected.reshape(trials, sizes, -1, projected.shape[-1])
        masked = (projected * self._mask[:, None]).reshape(trials, -1, projected.shape[-1])
        coefficients: Array = (masked @ self._to_coefficients).reshape(projected.shape)
        cutoff = _EPSILON * self._rows.shape[2]
        for trial, triangle in self._triangles.items():
            for s, size in enumerate(self._sizes):
                right = projected[trial, s, :, :size]
                finite = np.isfinite(right).all(axis=1)
                if finite.any():
                    solution = np.linalg.lstsq(triangle[:size, :size], right[finite].T, cutoff)[0]
                    coefficients[trial, s, finite, :size] = solution.T
        return coefficients.reshape(*targets.shape[:-1], -1)


def _gram(rows: Array) -> Array:
    """NumPy gives a product with its own transpose to syrk, which is slow for a few long rows."""
    if not 1 < rows.shape[1] <= _FEW_ROWS:
        return rows @ rows.swapaxes(1, 2)
    gram = np.empty((len(rows), rows.shape[1], rows.shape[1]))
    gram[:, 1:] = rows[:, 1:] @ rows.swapaxes(1, 2)
    gram[:, 0, 1:] = gram[:, 1:, 0]
    gram[:, :1, :1] = rows[:, :1] @ rows[:, :1].swapaxes(1, 2)
    return gram


def _inverse_cholesky(gram: Array) -> Array:
    """U = R⁻¹ with RᵀR = gram. U is upper triangular, so its leading blocks serve nested bases."""
    return np.linalg.inv(np.linalg.cholesky(gram).swapaxes(1, 2)).astype(float, copy=False)


@cache
def _prefix_mask(sizes: tuple[int, ...], length: int) -> Array:
    return frozen((np.arange(length) < np.array(sizes)[:, None]).astype(float))
