"""Noise matrices Σ, of which the diagonal ones are stored by their diagonals.

When the noise depends on the state, each sample has its own Σ. If its components are independent,
as those of a basket of assets are, n numbers stand for the n² entries. The functions here take Σ
in either form, and so does `arrays.matvec`. ``np.asarray`` gives the full matrices.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

# This repeats the alias of `arrays`, since that module imports this one.
Array: TypeAlias = NDArray[np.float64]
_Index: TypeAlias = int | slice | np.bool_ | NDArray[np.bool_] | None


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A stack of diagonal matrices ``(..., n, n)``, which holds only their ``entries (..., n)``."""

    entries: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full matrices."""
        return (*self.entries.shape, self.entries.shape[-1])

    @property
    def ndim(self) -> int:
        """The number of axes of the full matrices."""
        return self.entries.ndim + 1

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> Diagonal:
        """Return the matrices at ``index``, which may address only the leading axes."""
        return Diagonal(self.entries[index])

    def __mul__(self, factor: float) -> Diagonal:
        """Return the matrices times a number."""
        return Diagonal(self.entries * factor)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Return the full matrices for ``np.asarray``, as a new array whatever ``copy`` says."""
        *leading, n = self.entries.shape
        # The samples are adjacent in memory, which makes products with these matrices fast.
        storage = np.zeros((n, n, *leading), dtype)
        matrices = np.moveaxis(storage, (0, 1), (-2, -1))
        diagonals = np.einsum("...jj->...j", matrices)  # unlike np.diagonal, a writable view
        diagonals[:] = self.entries
        return matrices


NoiseMatrix: TypeAlias = Array | Diagonal
"""Σ: one array ``(n, n)`` for all states, or a matrix for each state, ``(..., n, n)``."""


def transposed(sigma: NoiseMatrix) -> NoiseMatrix:
    """Return Σᵀ."""
    return sigma if isinstance(sigma, Diagonal) else sigma.swapaxes(-1, -2)


def congruence(sigma: NoiseMatrix, matrix: Array) -> Array:
    """Return ΣᵀMΣ, for a stack of matrices M ``(..., n, n)``."""
    if isinstance(sigma, Diagonal):
        return sigma.entries[..., :, None] * matrix * sigma.entries[..., None, :]
    return sigma.swapaxes(-1, -2) @ matrix @ sigma


def variances_along(directions: Array, sigma: NoiseMatrix) -> Array:
    """Return the variance ‖Σᵀa‖² of aᵀΣW for each row a of ``directions``, as ``(..., rows)``."""
    if isinstance(sigma, Diagonal):
        return sigma.entries**2 @ directions.T**2
    loadings = directions @ sigma
    variances: Array = np.einsum("...k,...k->...", loadings, loadings)
    return variances


def column(sigma: NoiseMatrix, k: int) -> Array:
    """Return the k-th column of Σ, as ``(..., n)``. It is the move that the k-th noise causes."""
    if not isinstance(sigma, Diagonal):
        return sigma[..., k]
    move = np.zeros_like(sigma.entries)
    move[..., k] = sigma.entries[..., k]
    return move


def columns_of(sigma: NoiseMatrix) -> Iterator[Array]:
    """Yield the columns of Σ one at a time, each as ``(..., n)``."""
    for k in range(sigma.shape[-1]):
        yield column(sigma, k)


def stored_rows(sigma: NoiseMatrix) -> Array:
    """Return a full Σ as it is, and a `Diagonal` as the column ``(..., n, 1)`` of its entries.

    Either way, each row has the same length and the same largest magnitude as that row of Σ.
    """
    return sigma.entries[..., None] if isinstance(sigma, Diagonal) else sigma


def broadcast(sigma: NoiseMatrix, leading: tuple[int, ...]) -> NoiseMatrix:
    """Return a read-only view of Σ with these ``leading`` axes."""
    n = sigma.shape[-1]
    if isinstance(sigma, Diagonal):
        return Diagonal(np.broadcast_to(sigma.entries, (*leading, n)))
    return np.broadcast_to(sigma, (*leading, n, n))


def reshaped(sigma: NoiseMatrix, leading: tuple[int, ...]) -> NoiseMatrix:
    """Return a stack of matrices Σ with its leading axes reshaped to ``leading``."""
    n = sigma.shape[-1]
    if isinstance(sigma, Diagonal):
        return Diagonal(sigma.entries.reshape(*leading, n))
    return sigma.reshape(*leading, n, n)
