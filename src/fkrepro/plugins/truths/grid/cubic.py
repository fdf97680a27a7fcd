"""Piecewise cubic functions on a uniform grid, and their means under Gaussian noise."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array, lattice

# Maps the values at the nodes -2…3 to the coefficients of 1, t, t² and t³ on the cell [0, 1]:
# Hermite's cubic, with slopes from five-point differences. It is as accurate as a spline, nine
# times more so than the cubic through four nodes, and local, so huge values cannot ring far.
_TWELFTHS = [
    [0, 0, 12, 0, 0, 0],
    [1, -8, 0, 8, -1, 0],
    [-2, 15, -28, 20, -6, 1],
    [1, -7, 16, -16, 7, -1],
]
_TO_POWERS = np.array(_TWELFTHS) / 12
_NODES, _BEFORE = 6, 2
# Extrapolation takes its curvature over this share of the grid; a few cells would amplify noise.
_BASELINE = 0.02
# Standard deviations that the smoothing covers. The Gaussian's mass beyond is below 1e-11.
_DEVIATIONS = 7.0


@dataclass(frozen=True, eq=False)
class Grid:
    """``points`` nodes along each axis of the box [low, high]."""

    low: Array
    high: Array
    points: int

    def __str__(self) -> str:
        nodes = " x ".join([str(self.points)] * len(self.low))
        return f"{nodes} nodes from {self.low.round(3).tolist()} to {self.high.round(3).tolist()}"

    @cached_property
    def spacing(self) -> Array:
        return (self.high - self.low) / (self.points - 1)

    @cached_property
    def nodes(self) -> Array:
        """All nodes, as ``(points**n, n)``."""
        axes = [np.linspace(a, b, self.points) for a, b in zip(self.low, self.high, strict=True)]
        return np.asfortranarray(lattice(axes).reshape(-1, len(axes)))

    def cells(self, x: Array) -> Array:
        """States ``(..., n)`` in units of the spacing, as ``(n, points)``."""
        return ((x - self.low) / self.spacing).reshape(-1, len(self.low)).T


class Cubic:
    """The function through ``values`` at the nodes of ``grid``.

    Past the edges it goes on as a parabola that does not curve down. Clamping instead would
    make everything beyond the edge look as cheap as the edge, and draw the policy out there.
    """

    def __init__(self, grid: Grid, values: Array) -> None:
        self._grid = grid
        # In 2-D, paths can leave and return, so a dip beyond the edge would deepen at every step.
        self._floor = values.min() if len(grid.low) > 1 else -np.inf
        powers = values.reshape((grid.points,) * len(grid.low))
        for _ in grid.low:
            nodes = _extended(powers)
            windows = np.array([nodes[..., k : k + grid.points - 1] for k in range(_NODES)])
            powers = (_TO_POWERS @ windows.reshape(_NODES, -1)).reshape(4, *windows.shape[1:])
            powers = powers.swapaxes(-1, -len(grid.low))
        self._powers = np.ascontiguousarray(powers).reshape(*powers.shape[: len(grid.low)], -1)

    def __call__(self, x: Array) -> Array:
        return self._anywhere(self._grid.cells(x)).reshape(x.shape[:-1])

    def smoothed(self, sigma: Array) -> Array:
        """E f(x + ΣW) at every node x."""
        grid = self._grid
        kernel = _kernel(tuple(map(tuple, sigma / grid.spacing[:, None])))
        margins = [length // 2 for length in kernel.shape]
        cells = lattice([np.arange(-m, grid.points + m, dtype=float) for m in margins])
        padded = self._anywhere(cells.reshape(-1, len(margins)).T).reshape(cells.shape[:-1])
        if kernel.ndim == 1:
            return np.correlate(padded, kernel, mode="valid")
        windows = sliding_window_view(padded, kernel.shape)
        mean: Array = np.einsum("ijkl,kl->ij", windows, kernel).ravel()
        return mean

    def _anywhere(self, z: Array) -> Array:
        edge = np.fmin(np.fmax(z, 0), self._grid.points - 1)
        values = self._inside(edge)
        outside = np.flatnonzero((edge != z).any(axis=0))
        if outside.size:
            edge, at_edge = edge[:, outside], values[outside]
            away = z[:, outside] - edge
            distance = np.abs(away).max(axis=0) / (_BASELINE * (self._grid.points - 1))
            back = np.where(np.isfinite(distance), away / distance, 0.0)
            one, two = self._inside(np.hstack([edge - back, edge - 2 * back])).reshape(2, -1)
            curvature = np.maximum(at_edge - 2 * one + two, 0)
            beyond = at_edge + distance * (at_edge - one + curvature * (distance + 1) / 2)
            values[outside] = np.maximum(beyond, self._floor)
        return values

    def _inside(self, z: Array) -> Array:
        cells_per_axis = self._grid.points - 1
        corner = np.floor(z.clip(0.0, cells_per_axis - 1.0))
        cell = corner[0]
        for along in corner[1:]:
            cell = cell * cells_per_axis + along
        return _horner(self._powers, cell.astype(np.intp), z - corner)


def _extended(values: Array) -> Array:
    """Two more nodes at each end of the last axis, on the parabola through the last three."""
    beyond = np.array([[6.0, 3.0], [-8.0, -3.0], [3.0, 1.0]])
    return np.concatenate(
        [values[..., :3] @ beyond, values, values[..., -3:] @ beyond[::-1, ::-1]], axis=-1
    )


def _horner(powers: Array, cell: NDArray[np.intp], offsets: Array) -> Array:
    if powers.ndim == 1:
        return powers.take(cell, mode="clip")  # no bounds check
    total = _horner(powers[3], cell, offsets[1:])
    for power in powers[2::-1]:
        total *= offsets[0]
        total += _horner(power, cell, offsets[1:])
    return total


@lru_cache(maxsize=1)
def _kernel(sigma_in_cells: tuple[tuple[float, ...], ...]) -> Array:
    """The weight of each nearby node in the Gaussian mean of the interpolant.

    Sampling the Gaussian at the nodes would fail for noise smaller than a cell. So we sample W
    finely, and share each sample among its nodes with the interpolation weights.
    """
    sigma = np.array(sigma_in_cells)
    dim = len(sigma)
    per_side = [math.ceil(_DEVIATIONS * max(4.0, 4 * np.abs(column).max())) for column in sigma.T]
    nodes = [np.linspace(-_DEVIATIONS, _DEVIATIONS, 2 * k + 1) for k in per_side]
    w = lattice(nodes).reshape(-1, dim)
    density = np.exp(-(w**2).sum(axis=1) / 2)
    offsets = w @ sigma.T
    base = np.floor(offsets)
    shares = (offsets - base)[..., None] ** np.arange(4) @ _TO_POWERS
    margins = np.abs(base).max(axis=0).astype(int) + _BEFORE + 1
    kernel = np.zeros(2 * margins + 1)
    for corner in np.ndindex((_NODES,) * dim):
        nodes = base.astype(int) + margins + corner - _BEFORE
        np.add.at(kernel, tuple(nodes.T), density * shares[:, range(dim), corner].prod(axis=1))
    normalised: Array = kernel / density.sum()
    return normalised
