"""Families of piecewise polynomials on [-1, 1], and fast linear combinations of them.

The cells are the equal intervals into which a family divides [-1, 1]. A combination of the family's
functions is one polynomial on each cell. So we find those polynomials from the few coefficients
first, and each of the many samples then evaluates only the polynomial of its own cell.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import cheb2poly
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array

# The four cubic B-splines that meet on a cell, by their coefficients of 1, t, t² and t³.
_B_SPLINES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class _CellPosition(NamedTuple):
    """The cell of each point z, the coordinate t within that cell, and the constant dt/dz.

    With a single cell, ``cell`` is ``None`` and t is z itself. Otherwise t runs from 0 to 1.
    """

    cell: NDArray[np.intp] | None
    t: Array
    dt_dz: float


@dataclass(frozen=True, eq=False)
class PiecewiseFamily:
    """Functions f₁…f_count on equal ``cells`` of [-1, 1]. The end pieces go on past the edges.

    On cell c, the function f_(c+w) is the polynomial in the cell's own coordinate t whose
    coefficients of 1, t, t², … are ``window[w]``. The other functions are zero there. f₀ is left
    out, because the rest and a constant already span it.
    """

    window: Array
    cells: int

    @property
    def count(self) -> int:
        """The number of functions f₁…f_count in the family."""
        # The first cell has one function for each row of `window`, and each further cell adds one.
        # The very first function, f₀, is left out of the family.
        with_f0 = len(self.window) + self.cells - 1
        return with_f0 - 1

    def beyond_quadratics(self) -> Array:
        """Return a matrix D ``(rows, count)`` with Dc = 0 just when Σₖ cₖfₖ is a quadratic.

        So ‖Dc‖² is a penalty on roughness that leaves quadratics free.
        """
        if self.cells == 1:
            return np.eye(self.count)[2:]  # fₖ has the degree k, so this picks c₃, c₄ and so on
        # A spline's third derivative is the third difference of its coefficients. The first column
        # is dropped, since it is for f₀, which is no member of the family.
        return np.diff(np.eye(self.count + 1), 3, axis=0)[:, 1:]

    def table(self, z: Array, order: int = 0) -> Array:
        """Return every function's derivative of this ``order`` at z, as ``(count, *z.shape)``."""
        cell, t, dt_dz = self._locate(z)
        # On a cell, only a few consecutive functions are not zero, and only those are evaluated.
        # The rows of `window` hold their coefficients of 1, t, t², ….
        axes_of_z = tuple(range(2, 2 + z.ndim))
        by_power = np.expand_dims(self.window.T, axes_of_z)  # (powers, functions, 1, …, 1)
        nonzero = _horner(by_power, t, dt_dz, order)[order]
        # Row 0 belongs to f₀, which is no member of the family and is dropped.
        if cell is None:  # there is a single cell
            return nonzero[1:]
        table = np.zeros((self.count + 1, z.size))
        # On cell c, the window's functions are f_c, f_(c+1), and so on.
        rows = cell.ravel() + np.arange(len(nonzero))[:, None]
        table[rows, np.arange(z.size)] = nonzero.reshape(len(nonzero), -1)
        return table[1:].reshape(-1, *z.shape)

    def sums(self, coefficients: Array, z: Array, order: int) -> list[Array]:
        """Return Σₖ cₖfₖ(z), followed by its derivatives up to ``order``.

        The coefficients are ``(..., count)``. The points z and each result are ``(..., samples)``.
        """
        cell, t, dt_dz = self._locate(z)
        by_power = np.moveaxis(self._cell_polynomials(coefficients), -1, 0)  # (powers, ..., cells)
        return _horner(_at_cells(by_power, cell, power_axes=1), t, dt_dz, order)

    def product_sums(
        self, coefficients: Array, y: Array, z: Array, order: int
    ) -> list[list[Array]]:
        """Return Σₖₗ cₖₗfₖ(y)fₗ(z) and its derivatives up to the total ``order``.

        Entry [a][b] of the result is differentiated a times by y and b times by z. The coefficients
        are ``(..., count, count)``. The points and each result are ``(..., samples)``.
        """
        y_cell, y_t, dt_dz = self._locate(y)
        z_cell, z_t, _ = self._locate(z)
        # The sum over l becomes a polynomial on each cell of z, and then that over k one in y.
        in_z = self._cell_polynomials(coefficients)  # (..., k, z's cell, z's power)
        k_last = np.moveaxis(in_z, -3, -1)  # (..., z's cell, z's power, k)
        in_both = self._cell_polynomials(k_last)  # (..., z's cell, z's power, y's cell, y's power)
        # The powers go first: (y's power, z's power, ..., z's cell, y's cell).
        by_powers = np.moveaxis(in_both, (-1, -3), (0, 1))

        # A pair of cells counts as one cell of the plane.
        by_powers = by_powers.reshape(*by_powers.shape[:-2], -1)
        cell = None if y_cell is None or z_cell is None else z_cell * self.cells + y_cell
        power_axes = 2
        of_samples = _at_cells(by_powers, cell, power_axes=power_axes)
        # The points may have more leading axes than the coefficients.
        missing_axes = y.ndim + power_axes - of_samples.ndim
        of_samples = np.expand_dims(of_samples, tuple(range(power_axes, power_axes + missing_axes)))

        # Horner's rule in y leaves the coefficients of polynomials in z, for a second such rule.
        y_derivatives = _horner(of_samples, y_t, dt_dz, order)
        return [
            _horner(by_z_power, z_t, dt_dz, order - y_order)
            for y_order, by_z_power in enumerate(y_derivatives)
        ]

    def _locate(self, z: Array) -> _CellPosition:
        """Return the cell of each point z, its coordinate t in that cell, and the factor dt/dz.

        Points outside [-1, 1] get an end cell. With a single cell, ``cell`` is ``None`` and t = z.
        """
        if self.cells == 1:
            return _CellPosition(cell=None, t=z, dt_dz=1.0)
        dt_dz = self.cells / 2  # [-1, 1] has the length 2
        position = (z + 1) * dt_dz
        # Unlike `clip`, `fmax` turns NaN into 0, so that the cell is always a valid index.
        cell = np.floor(np.fmin(np.fmax(position, 0), self.cells - 1))
        return _CellPosition(cell.astype(np.intp), position - cell, dt_dz)

    def _cell_polynomials(self, coefficients: Array) -> Array:
        """Return Σₖ cₖfₖ as a polynomial on each cell: ``(..., count) -> (..., cells, powers)``."""
        # On cell c only f_c, f_(c+1), … are not zero, and the rows of `window` are their
        # polynomials. Cell 0 begins with f₀, which the family leaves out, so its coefficient is 0.
        with_f0 = np.concatenate([np.zeros_like(coefficients[..., :1]), coefficients], axis=-1)
        return sliding_window_view(with_f0, len(self.window), axis=-1) @ self.window


def polynomials(degree: int) -> PiecewiseFamily:
    """Return the Chebyshev polynomials T₁…T_degree, as a family with one cell."""
    window = np.zeros((degree + 1, degree + 1))  # row k will hold Tₖ's coefficients of 1, t, t², …
    for k, t_k in enumerate(np.eye(degree + 1)):
        window[k, : k + 1] = cheb2poly(t_k)
    return PiecewiseFamily(window, cells=1)


def cubic_splines(count: int) -> PiecewiseFamily:
    """Return the family of ``count`` cubic B-splines on count - 2 equal cells of [-1, 1].

    A ``count`` below 4 is too small for two cells, and gives the polynomials up to that degree.
    """
    if count < 4:
        return polynomials(count)
    return PiecewiseFamily(_B_SPLINES, cells=count - 2)


def _at_cells(by_power: Array, cell: NDArray[np.intp] | None, *, power_axes: int) -> Array:
    """Return for each sample the polynomial of its own ``cell (..., samples)``.

    ``by_power`` has ``power_axes`` axes for the powers, and then ``(..., cells)``. In the result,
    the samples take the place of the cells. ``cell`` is ``None`` if there is a single cell, whose
    polynomial is then left to broadcast.
    """
    if cell is None:
        return by_power
    *batch, cells = by_power.shape[power_axes:]
    # One `take` along a flat axis is much faster than `take_along_axis`.
    flat: Array = by_power.reshape(*by_power.shape[:power_axes], -1)
    # This is where the cells of each batch entry begin on the flat axis, as (*batch, 1).
    first_cell = cells * np.arange(math.prod(batch)).reshape(*batch, 1)
    # Every index is in range, so mode="clip" changes nothing but how NumPy checks them.
    of_samples: Array = flat.take(first_cell + cell, axis=-1, mode="clip")
    return of_samples


def _horner(by_power: Array, t: Array, dt_dz: float, order: int) -> list[Array]:
    """Return Σₚ by_power[p]·tᵖ by Horner's rule, and then its derivatives in z up to ``order``.

    t is a linear function of z, with the slope ``dt_dz``. There must be at least two powers.
    """
    # Entry k collects the Taylor coefficient of the order k, which is the derivative in t over k!.
    # The two highest powers come before the loop, which can then work in place.
    taylor = [by_power[-1] * t]
    taylor += [np.zeros_like(taylor[0]) for _ in range(order)]
    if order > 0:
        taylor[1] += by_power[-1]
    taylor[0] += by_power[-2]
    for coefficient in by_power[:-2][::-1]:
        for k in range(order, 0, -1):
            # The product rule: if p becomes p·t + c, its entry k becomes pₖ·t + pₖ₋₁.
            taylor[k] *= t
            taylor[k] += taylor[k - 1]
        taylor[0] *= t
        taylor[0] += coefficient
    for k in range(1, order + 1):
        taylor[k] *= math.factorial(k) * dt_dz**k
    return taylor
