"""Families of piecewise polynomials on [-1, 1], and fast sums of them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import cheb2poly
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array

# The four cubic B-splines that meet on a cell, by their coefficients of 1, t, t² and t³.
_B_SPLINES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


@dataclass(frozen=True, eq=False)
class Family:
    """Functions f₁…f_count on equal ``cells``. The end pieces go on past the edges.

    On cell c, function c + w is the polynomial ``window[w]`` of the cell's own coordinate, and
    the others are zero. f₀ is left out, because the rest and a constant already span it.
    """

    window: Array
    cells: int

    @property
    def count(self) -> int:
        return self.cells + len(self.window) - 2

    def beyond_quadratics(self) -> Array:
        """Rows that measure how far coefficients are from a quadratic's, as ``(rows, count)``."""
        if self.cells == 1:
            return np.eye(self.count)[2:]
        # A spline's third derivative is the third difference of its coefficients. That of f₀ is 0.
        return np.diff(np.eye(self.count + 1), 3, axis=0)[:, 1:]

    def table(self, z: Array, order: int = 0) -> Array:
        """Every function's derivative of this ``order``: ``(...) -> (count, ...)``."""
        cell, t, rate = self._locate(z)
        powers = self.window.T.reshape(*self.window.T.shape, *(1,) * z.ndim)
        active = _horner(powers, t, rate, order)[order]
        if cell is None:
            return active[1:]
        table = np.zeros((self.count + 1, z.size))
        rows = cell.ravel() + np.arange(len(active))[:, None]
        table[rows, np.arange(z.size)] = active.reshape(len(active), -1)
        return table[1:].reshape(-1, *z.shape)

    def sums(self, coefficients: Array, z: Array, order: int) -> list[Array]:
        """Σₖ cₖfₖ(z) and derivatives up to ``order``: ``(..., count)`` at ``(..., samples)``."""
        cell, t, rate = self._locate(z)
        powers = np.moveaxis(self._pieces(coefficients), -1, 0)
        return _horner(_gather(powers, cell, 1), t, rate, order)

    def product_sums(
        self, coefficients: Array, y: Array, z: Array, order: int
    ) -> list[list[Array]]:
        """Σₖₗ cₖₗfₖ(y)fₗ(z). Entry [a][b] is differentiated a times by y and b times by z."""
        (row, s, rate), (column, t, _) = self._locate(y), self._locate(z)
        pieces = self._pieces(np.moveaxis(self._pieces(coefficients), -3, -1))
        powers = np.moveaxis(pieces, (-1, -3), (0, 1))  # (y's power, z's power, ..., z's cell, y's)
        cell = None if row is None or column is None else column * self.cells + row
        flat = _gather(powers.reshape(*powers.shape[:-2], -1), cell, 2)
        rank = max(flat.ndim, y.ndim + 2)
        flat = np.expand_dims(flat, tuple(range(2, 2 + rank - flat.ndim)))
        along_y = _horner(flat, s, rate, order)
        return [_horner(part, t, rate, order - a) for a, part in enumerate(along_y)]

    def _locate(self, z: Array) -> tuple[NDArray[np.intp] | None, Array, float]:
        """The cell, its coordinate t, and dt/dz. Polynomials have one cell, where t = z."""
        if self.cells == 1:
            return None, z, 1.0
        position = (z + 1) * (self.cells / 2)
        cell = np.floor(np.fmin(np.fmax(position, 0), self.cells - 1))
        return cell.astype(np.intp), position - cell, self.cells / 2

    def _pieces(self, coefficients: Array) -> Array:
        """``(..., count) -> (..., cells, powers)``."""
        padded = np.concatenate([np.zeros_like(coefficients[..., :1]), coefficients], axis=-1)
        return sliding_window_view(padded, len(self.window), axis=-1) @ self.window


def polynomials(degree: int) -> Family:
    """Chebyshev's T₁…T_degree."""
    rows = [np.pad(cheb2poly(unit), (0, degree - k)) for k, unit in enumerate(np.eye(degree + 1))]
    return Family(np.array(rows, dtype=float), 1)


def cubic_splines(count: int) -> Family:
    """B-splines on count - 2 cells. With fewer than 4 functions they are polynomials."""
    return polynomials(count) if count < 4 else Family(_B_SPLINES, count - 2)


def _gather(powers: Array, cell: NDArray[np.intp] | None, front: int) -> Array:
    """Each sample's own piece, from ``front`` axes of powers and then ``(..., cells)``."""
    if cell is None:
        return powers
    leading, cells = powers.shape[front:-1], powers.shape[-1]
    first = cells * np.arange(math.prod(leading)).reshape(*leading, 1)
    flat: Array = powers.reshape(*powers.shape[:front], -1)
    pieces: Array = flat.take(first + cell, axis=-1, mode="clip")
    return pieces


def _horner(powers: Array, t: Array, rate: float, order: int) -> list[Array]:
    """Σₚ powers[p]·tᵖ and its derivatives up to ``order``, where t moves at ``rate``."""
    value = powers[-1] * t
    slopes = [np.zeros_like(value) for _ in range(order)]
    if order:
        slopes[0] += powers[-1]
    value += powers[-2]
    for power in powers[:-2][::-1]:
        for k in reversed(range(order)):
            slopes[k] *= t
            slopes[k] += slopes[k - 1] if k else value
        value *= t
        value += power
    for k, slope in enumerate(slopes, start=1):
        slope *= math.factorial(k) * rate**k
    return [value, *slopes]
