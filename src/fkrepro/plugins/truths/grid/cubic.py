"""Piecewise cubic functions on a uniform grid, and their means under Gaussian noise.

On each cell the function is Hermite's cubic, with slopes from five-point differences. That is as
accurate as a spline, and nine times more so than the cubic through four nodes. It is also local, so
huge values cannot ring far. In two dimensions it is the tensor product of such cubics.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array, lattice

# The cubic on the cell [0, 1] depends on this many nodes, which are -2…3.
_STENCIL_SIZE = 6
# This many of them lie before the cell.
_NODES_BEFORE = 2
# Maps the values at those nodes to the cubic's coefficients of 1, t, t² and t³.
_TO_POWERS = (
    np.array(
        [
            [0, 0, 12, 0, 0, 0],
            [1, -8, 0, 8, -1, 0],
            [-2, 15, -28, 20, -6, 1],
            [1, -7, 16, -16, 7, -1],
        ]
    )
    / 12
)
# Maps the values at the nodes 0, 1 and 2 to those at -2 and -1 of the parabola through them.
_TO_OUTER_NODES = np.array([[6.0, 3.0], [-8.0, -3.0], [3.0, 1.0]])
# Extrapolation takes its differences over this share of the grid. A few cells would amplify noise.
_EXTRAPOLATION_STEP = 0.02
# Standard deviations that the smoothing covers. The Gaussian's mass beyond is below 1e-11.
_DEVIATIONS = 7.0
# The smoothing samples the noise this often in each cell, or in each deviation if that is narrower.
_SAMPLES_PER_CELL = 4


@dataclass(frozen=True, eq=False)
class Grid:
    """A uniform grid with ``points`` nodes along each axis of the box [low, high]."""

    low: Array
    high: Array
    points: int

    def __str__(self) -> str:
        nodes = " x ".join([str(self.points)] * self.dim)
        return f"{nodes} nodes from {_rounded(self.low)} to {_rounded(self.high)}"

    @property
    def dim(self) -> int:
        """The number of axes, n."""
        return len(self.low)

    @property
    def as_argument(self) -> str:
        """The box as a user would type it, as in ``domain=([-1.0], [1.0])``."""
        return f"domain=({_rounded(self.low)}, {_rounded(self.high)})"

    @cached_property
    def spacing(self) -> Array:
        """The width of a cell along each axis."""
        return (self.high - self.low) / (self.points - 1)

    @cached_property
    def nodes(self) -> Array:
        """All nodes, as ``(points**n, n)``. The last axis varies fastest."""
        ends = zip(self.low, self.high, strict=True)
        axes = [np.linspace(low, high, self.points) for low, high in ends]
        # With each column contiguous in memory, a problem's functions read x[..., j] faster.
        return np.asfortranarray(lattice(axes).reshape(-1, self.dim))

    def in_cells(self, x: Array) -> Array:
        """Return each state's position in cells from ``low``: ``(..., n) -> (n, count)``."""
        return ((x - self.low) / self.spacing).reshape(-1, self.dim).T

    def nearest_nodes(self, x: Array) -> NDArray[np.intp]:
        """Return the number of the node nearest to each state: ``(count, n) -> (count,)``."""
        indices = self.in_cells(x).round().clip(0, self.points - 1).astype(np.intp)
        numbers: NDArray[np.intp] = np.ravel_multi_index(tuple(indices), (self.points,) * self.dim)
        return numbers


def _rounded(corner: Array) -> list[float]:
    """Return a ``corner`` of a grid with six significant digits, which suit any units."""
    return [float(f"{coordinate:.6g}") for coordinate in corner]


class Cubic:
    """The piecewise cubic function through ``values`` at the nodes of ``grid``.

    Past the edges it goes on as a parabola that does not curve down. Clamping instead would
    make everything beyond the edge look as cheap as the edge, and draw the policy out there.
    """

    def __init__(self, grid: Grid, values: Array) -> None:
        """Compute the cubic of each cell of ``grid``, from the ``values`` at its nodes."""
        self._grid = grid
        # In 2-D, paths can leave and return, so a dip beyond the edge would deepen at every step.
        self._floor = values.min() if grid.dim > 1 else -np.inf
        self._coefficients = _cell_coefficients(grid, values)

    def __call__(self, x: Array) -> Array:
        """Return the function at the states ``x``: ``(..., n) -> (...)``."""
        return self._evaluate(self._grid.in_cells(x)).reshape(x.shape[:-1])

    def smoothed(self, sigma: Array) -> Array:
        """Return E f(x + ΣW) at every node x, for this function f and a constant Σ ``(n, n)``.

        The result is ``(nodes,)``, in the order of the grid's nodes. Each entry is the same
        weighted sum of f at the nodes around x, and the kernel holds those weights.
        """
        grid = self._grid
        sigma_in_cells = sigma / grid.spacing[:, None]
        kernel = _smoothing_kernel(tuple(map(tuple, sigma_in_cells)))  # the cache needs tuples
        # The kernel reaches past the edges, so we first extend the function by half its length.
        margins = [length // 2 for length in kernel.shape]
        axes = [np.arange(-margin, grid.points + margin, dtype=float) for margin in margins]
        padded_shape = [len(axis) for axis in axes]
        positions = lattice(axes).reshape(-1, grid.dim).T  # (n, count), in cells
        padded = self._evaluate(positions).reshape(padded_shape)
        if grid.dim == 1:
            return np.correlate(padded, kernel, mode="valid")
        windows = sliding_window_view(padded, kernel.shape)  # [i, j] is the patch around that node
        mean: Array = np.einsum("ijkl,kl->ij", windows, kernel).ravel()
        return mean

    def _evaluate(self, positions: Array) -> Array:
        """Return the values at ``positions (n, count)``, on the grid or beyond it.

        Positions are measured in cell widths from the grid's low corner, so the nodes are at
        integers.
        """
        # The grid's nearest points. Unlike clip, fmax turns a NaN into the valid position 0.
        nearest = np.fmin(np.fmax(positions, 0), self._grid.points - 1)
        values = self._interpolate(nearest)
        outside = np.flatnonzero((nearest != positions).any(axis=0))
        if outside.size:
            values[outside] = self._extrapolate(
                positions[:, outside], edge=nearest[:, outside], at_edge=values[outside]
            )
        return values

    def _interpolate(self, positions: Array) -> Array:
        """Return the function at ``positions (n, count)`` in cells, which are all on the grid.

        Positions are measured in cell widths from the grid's low corner. The result is
        ``(count,)``.
        """
        cells_per_axis = self._grid.points - 1
        # The low corner of each point's cell, as (n, count). The last node is in the last cell.
        corner = np.floor(positions.clip(0.0, cells_per_axis - 1.0))
        cell_number = corner[0]  # the cells are numbered with the last axis varying fastest
        for index in corner[1:]:
            cell_number = cell_number * cells_per_axis + index
        return _horner(self._coefficients, cell_number.astype(np.intp), positions - corner)

    def _extrapolate(self, positions: Array, edge: Array, at_edge: Array) -> Array:
        """Continue the function to ``positions (n, count)`` in cells, which are beyond the grid.

        ``edge`` holds the grid's nearest points, where the values are ``at_edge``. Along the line
        from there, Newton's backward differences give a parabola, which is kept from curving down.
        """
        outward = positions - edge
        # The differences are taken over steps of this many cells, along the axis that is farthest
        # out.
        step_length = _EXTRAPOLATION_STEP * (self._grid.points - 1)
        steps_out = np.abs(outward).max(axis=0) / step_length
        # One step along the outward line, or none for a position that is NaN or infinite.
        step = np.where(np.isfinite(steps_out), outward / steps_out, 0.0)
        inner_points = np.hstack([edge - step, edge - 2 * step])
        one_step_in, two_steps_in = self._interpolate(inner_points).reshape(2, -1)
        first_difference = at_edge - one_step_in
        second_difference = np.maximum(at_edge - 2 * one_step_in + two_steps_in, 0)
        # Newton's formula for s steps beyond the edge is f + s·∇f + s(s + 1)/2·∇²f.
        rise = steps_out * (first_difference + second_difference * (steps_out + 1) / 2)
        # The floor is the least value at any node in 2-D, and -∞ in 1-D.
        values: Array = np.maximum(at_edge + rise, self._floor)
        return values


def _cell_coefficients(grid: Grid, values: Array) -> Array:
    """Return the coefficients of each cell's polynomial, from the ``values`` at the nodes.

    The shape is ``(4, cells)`` in 1-D and ``(4, 4, cells)`` in 2-D, where the entry [p, q]
    multiplies t₁^p·t₂^q and t is the position within the cell.
    """
    cells_per_axis = grid.points - 1
    table = values.reshape((grid.points,) * grid.dim)
    # Each pass turns the last axis from nodes into cells, and adds an axis of powers in front.
    # It then swaps the grid's axes, so that the next pass meets the other one.
    for _ in range(grid.dim):
        # A cell's stencil is the run of nodes that determine its cubic. The cells at the ends need
        # extra nodes for that, and stencils[k, ..., cell] is then the value at its kth node.
        padded = _padded(table)
        stencils = np.array([padded[..., k : k + cells_per_axis] for k in range(_STENCIL_SIZE)])
        flat_coefficients = _TO_POWERS @ stencils.reshape(_STENCIL_SIZE, -1)
        by_power = flat_coefficients.reshape(len(_TO_POWERS), *stencils.shape[1:])
        table = by_power.swapaxes(-1, -grid.dim)  # in 1-D this changes nothing
    powers_shape = table.shape[: grid.dim]  # the other axes are the cells', and become one
    return np.ascontiguousarray(table).reshape(*powers_shape, -1)


def _padded(values: Array) -> Array:
    """Extend the last axis by two values at each end, on the parabola through the nearest three."""
    before = values[..., :3] @ _TO_OUTER_NODES
    mirrored = _TO_OUTER_NODES[::-1, ::-1]  # at the far end, inputs and outputs run the other way
    after = values[..., -3:] @ mirrored
    return np.concatenate([before, values, after], axis=-1)


def _horner(coefficients: Array, cell_number: NDArray[np.intp], t: Array) -> Array:
    """Evaluate each point's own polynomial by Horner's rule, one axis at a time.

    ``coefficients`` has an axis of the powers 0…3 for each state, and a last axis of cells. Each
    point has a ``cell_number (count,)``, and a position ``t (n, count)`` within that cell.
    """
    if coefficients.ndim == 1:  # no axis of powers is left
        return coefficients.take(cell_number, mode="clip")  # that mode skips the bounds check
    # This is ((c₃t + c₂)t + c₁)t + c₀ in the first state's t, which is t[0]. Each cₚ is itself a
    # polynomial in the other states' t[1:].
    total = _horner(coefficients[3], cell_number, t[1:])
    for power in (2, 1, 0):
        total *= t[0]
        total += _horner(coefficients[power], cell_number, t[1:])
    return total


@lru_cache(maxsize=1)
def _smoothing_kernel(sigma_in_cells: tuple[tuple[float, ...], ...]) -> Array:
    """Return the weight of each nearby node in E f(x + ΣW), for a `Cubic` f and a node x.

    The result has one axis of odd length for each state, with x in the middle. Sampling the
    Gaussian at the nodes would fail for noise smaller than a cell. So we sample W finely, and
    share each sample's density among the nodes of its stencil, by their interpolation weights.

    ``sigma_in_cells`` is Σ in units of cell widths. A sample's stencil is the block of nodes whose
    values determine the cubic of the cell in which it lands.
    """
    sigma = np.array(sigma_in_cells)
    dim = len(sigma)

    # We sample each component of W evenly, and more finely the more cells it moves the state.
    axes = []
    for column in sigma.T:
        samples_per_deviation = _SAMPLES_PER_CELL * max(1.0, np.abs(column).max())
        samples_per_side = math.ceil(_DEVIATIONS * samples_per_deviation)
        axes.append(np.linspace(-_DEVIATIONS, _DEVIATIONS, 2 * samples_per_side + 1))
    w = lattice(axes).reshape(-1, dim)  # (sample, axis), as are positions, corners and t below
    density = np.exp(-(w**2).sum(axis=1) / 2)

    # Each sample lands in a cell, whose cubic is a weighted sum of the nodes around it.
    positions = w @ sigma.T
    corners = np.floor(positions)
    t = positions - corners  # the position within the cell, from 0 to 1
    powers = t[..., None] ** np.arange(4)  # 1, t, t² and t³
    weights_by_axis = powers @ _TO_POWERS  # (sample, axis, stencil's node)

    # The kernel reaches the farthest cell, and the rest of that cell's stencil.
    margins = np.abs(corners).max(axis=0).astype(int) + _NODES_BEFORE + 1
    kernel = np.zeros(2 * margins + 1)
    for stencil_node in np.ndindex((_STENCIL_SIZE,) * dim):
        # That node's index in the kernel, whose middle is at ``margins``, as (sample, axis).
        nodes = corners.astype(int) + margins + stencil_node - _NODES_BEFORE
        # Its weight is the product of its weights along the axes.
        weights = weights_by_axis[:, range(dim), stencil_node].prod(axis=1)
        # Unlike +=, add.at counts every sample when several have the same node.
        np.add.at(kernel, tuple(nodes.T), density * weights)
    normalised: Array = kernel / density.sum()
    return normalised
