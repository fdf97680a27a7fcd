"""Samples that fill a box, and a regression on splines along its axes.

A design holds fixed points in [-1, 1]ⁿ, so one factorisation serves the boxes of all steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.special import ndtri

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem
from fkrepro.errors import DivergenceError
from fkrepro.numerics.arrays import Array, lattice, spread_points
from fkrepro.plugins.bases.additive import Additive
from fkrepro.solvers.guarded.structure import Axes
from fkrepro.solvers.guarded.trusted_fit import (
    RIDGE,
    TrustedFit,
    compressed,
    frame_of,
    states,
    trusted,
)

# From the centre of normally spread points to the edge of their box.
_DEVIATIONS = 3.6
# The weight of the penalty on ripples: enough to fix the splines that have few samples.
_SMOOTHING = 1e-3
# A table with a smaller share of non-zero entries is faster in sparse form.
_SPARSE = 0.2
# Up to this many states, a low-discrepancy sequence fills a box more evenly than a hypercube.
_SEQUENCE_STATES = 3
# The fewest lines over which roughness is averaged.
_LINES = 1000

# Splines along the axes and on pairs of them: the most in all, and the most on one axis.
_SINGLES, _PAIRED = 1200, 600
_PER_AXIS, _PER_AXIS_OF_PLANE, _AT_A_JUMP = 40, 64, 100
# A basis that cannot match the value leaves residuals, which act as noise. So it gets a sixth of
# the splines, at most this many on an axis, and far more samples.
_PER_AXIS_IF_UNMATCHED, _COARSER = 8, 6
# Samples for each function, and the count at which a pass is still quick.
_FEWEST_EACH, _ENOUGH_EACH, _QUICK = 3, 12, 3000
_EACH_IF_UNMATCHED, _FEWEST_IF_UNMATCHED = 40, 4000
# The terminal cost's gradient takes 2n evaluations, so only this many states can afford it.
_TERMINAL_COST_STATES = 16

# A box reaches this many deviations of one step's noise beyond its paths. It also gets a share of
# their range: for exploring, for up to two states, and for more.
_NOISE_ROOM, _WIDE_ROOM, _PLANE_ROOM, _CLOSE_ROOM = 2, 1 / 20, 0.3, 0.1
# A state that the noise has not reached still gets this share of its range. A close box gets
# more, since a better policy will leave the old one's paths.
_LEAST_WIDTH, _LEAST_CLOSE_WIDTH = 1 / 1000, 1 / 50
# The quadratic that continues a fit comes from about so many samples. Each has the weight
# (`_WEIGHT_FLOOR` + its target in units of the median)⁻², since paths seek the low ones.
_FOR_QUADRATIC, _WEIGHT_FLOOR = 2048, 0.1
# Targets are compressed above those of a valley that spans this share of each axis, which is enough
# cells to follow the bend. If that valley is flat, the knee is this share of a typical target.
_VALLEY, _LEAST_KNEE = 0.22, 0.003
# The terminal cost joins the basis only if the splines miss this share of its variance.
_NOVEL = 1e-6


class Design:
    """Least squares at ``z (n, count)``, with a light penalty on ripples as short as a ``cell``."""

    def __init__(self, space: Space, z: Array, cell: float, rng: np.random.Generator) -> None:
        self.space, self.z = space, z
        table = space.tabulate(z.T)
        gram = table @ table.T + _SMOOTHING * len(z.T) * _roughness(space, cell, rng)
        self._factor = cho_factor(gram + RIDGE * np.diag(gram.diagonal()), check_finite=False)
        self._table: Any = csr_array(table) if np.mean(table != 0) < _SPARSE else table

    def regress(self, targets: Array) -> Array:
        return cho_solve(self._factor, self._table @ targets, check_finite=False)

    def residuals(self, targets: Array) -> Array:
        residuals: Array = targets - self.regress(targets) @ self._table
        return residuals


class Lattice:
    """The square of a design in one dimension. Regressing rows and then columns is far cheaper."""

    def __init__(self, space: Space, line: Design) -> None:
        self.space, self._line = space, line
        self.z = np.ascontiguousarray(lattice([line.z[0]] * 2).reshape(-1, 2).T)

    def regress(self, targets: Array) -> Array:
        grid = targets.reshape(len(self._line.z.T), -1)
        c = self._line.regress(self._line.regress(grid).T).T
        return np.concatenate([c[:, 0], c[0, 1:], c[1:, 1:].ravel()])


def even_design(axes: Axes, rng: np.random.Generator, *, jumps: bool = False) -> Design | Lattice:
    """Fine splines on points that fill the box: for a value that the basis can match closely."""
    n = len(axes.matrix)
    if n == 2:
        count = _PER_AXIS_OF_PLANE
        points = np.linspace(-1, 1, count * 4 // 3)[None]
        line = Design(Space(Additive(count, splines=True), 1), points, 2 / count, rng)
        return Lattice(Space(Additive(count, True, "all", count), 2), line)
    count = _AT_A_JUMP if jumps else min(_PER_AXIS, max(4, _SINGLES // n))
    pairs = axes.pairs if axes.is_sparse else []
    space = Space(Additive(count, True, pairs, _pair_degree(pairs, count)), n)
    samples = max(_FEWEST_EACH * space.size, min(_ENOUGH_EACH * space.size, _QUICK))
    return Design(space, _even_points(samples, n, rng), 2 / count, rng)


def normal_design(problem: Problem, axes: Axes, rng: np.random.Generator) -> Design:
    """Points spread as paths are, so that a basis which cannot match the value errs elsewhere."""
    n = problem.state_dim
    count = min(_PER_AXIS_IF_UNMATCHED, max(2, _SINGLES // (_COARSER * n)))
    pairs = axes.pairs if len(axes.pairs) <= _PAIRED else []
    degree = _pair_degree(pairs, 2 if axes.is_sparse else 1)
    basis = Additive(count, True, pairs, degree, terminal_cost=n <= _TERMINAL_COST_STATES)
    space = Space(basis, n, problem=problem)
    samples = max(_FEWEST_IF_UNMATCHED, _EACH_IF_UNMATCHED * space.size)
    z = ndtri((_even_points(samples, n, rng) + 1) / 2) / _DEVIATIONS
    return Design(space, z.clip(-1, 1), 1 / 2, rng)


def _pair_degree(pairs: list[tuple[int, int]], most: int) -> int:
    return max(1, min(most, math.isqrt(_PAIRED // max(len(pairs), 1))))


def _even_points(count: int, dim: int, rng: np.random.Generator) -> Array:
    """``(dim, count)``. In many dimensions, a Latin hypercube with its antithetic points."""
    if dim <= _SEQUENCE_STATES:
        return np.ascontiguousarray(spread_points(count, dim).T)
    half = rng.permuted(np.tile(np.linspace(-1, 1, count // 2), (dim, 1)), axis=1)
    return np.hstack([half, -half])


def _roughness(space: Space, cell: float, rng: np.random.Generator) -> Array:
    """The mean square of third differences along short random lines. It spares quadratics."""
    shape = (max(_LINES, space.size), space.dim)
    step = cell * rng.uniform(-1, 1, shape)
    start = rng.uniform(-1, 1, shape) * (1 - 1.5 * np.abs(step))
    terms = zip((-1, 3, -3, 1), (-1.5, -0.5, 0.5, 1.5), strict=True)
    third = np.sum([weight * space.tabulate(start + at * step) for weight, at in terms], axis=0)
    square: Array = third @ third.T / shape[0]
    return square


def wide_frames(problem: Problem, axes: Axes, paths: Array, goals: Array) -> list[Frame]:
    """One box for all steps. It holds the paths, as much room around ``goals``, and all between."""
    y, centres = paths @ axes.matrix.T, goals @ axes.matrix.T
    low, high = y.min(axis=1), y.max(axis=1)
    room = (high - low).max(axis=0) / 2
    corners = np.vstack([low, high, centres - room, centres + room])
    margin = _NOISE_ROOM * _deviations(problem, axes.matrix, 0, paths)
    margin += _WIDE_ROOM * np.ptp(corners, axis=0)
    least = _LEAST_WIDTH * np.abs(axes.matrix) @ extent(paths)
    return [_frame(axes.matrix, corners, margin + least)] * problem.steps


def close_frames(problem: Problem, axes: Axes, paths: Array) -> list[Frame]:
    """A box with room around the paths at each of the steps 1…N.

    In the plane it turns with them, since any axes then serve. With more states, room is dear:
    a corner of the box is as high as all its edges together.
    """
    frames, least, n = [], _LEAST_CLOSE_WIDTH * extent(paths), problem.state_dim
    for i, x in enumerate(paths[1:]):
        matrix = np.linalg.eigh(np.cov((x / least).T))[1].T / least if n == 2 else axes.matrix
        y = x @ matrix.T
        room = np.ptp(y, axis=0) * (_PLANE_ROOM if n <= 2 else _CLOSE_ROOM)
        room += np.abs(matrix * least).max(axis=1)
        noise = _NOISE_ROOM * _deviations(problem, matrix, i, paths)
        frames.append(_frame(matrix, y, room + noise))
    return frames


def normal_frames(problem: Problem, axes: Axes, paths: Array) -> list[Frame]:
    """The boxes that give normally spread points the mean and deviation of the paths."""
    frames, least = [], _LEAST_WIDTH * np.abs(axes.matrix) @ extent(paths)
    for i, y in enumerate(paths[1:] @ axes.matrix.T):
        radius = _DEVIATIONS * y.std(axis=0) + _deviations(problem, axes.matrix, i, paths) + least
        frames.append(_frame(axes.matrix, y.mean(axis=0)[None], radius))
    return frames


def _deviations(problem: Problem, matrix: Array, i: int, paths: Array) -> Array:
    """Of one step's noise, in the coordinates matrix·x."""
    sigma = problem.noise_matrix(i, paths[i, 0], problem.resting_control)
    deviations: Array = np.linalg.norm(matrix @ sigma, axis=1)
    return deviations


def _frame(matrix: Array, y: Array, margin: Array) -> Frame:
    """The box that holds the points ``y`` = matrix·x, with a ``margin`` on each side."""
    center = np.linalg.solve(matrix, (y.min(axis=0) + y.max(axis=0)) / 2)
    return frame_of(center, matrix / (np.ptp(y, axis=0) / 2 + margin)[:, None])


@dataclass(frozen=True, eq=False)
class Box:
    """A design at the states ``x``.

    Beside a cliff, splines ring by a share of its height, which drowns the valley where the paths
    go. A fit of the logarithm errs only by a share of each value, so we take it if it does better.
    """

    design: Design | Lattice
    frame: Frame
    x: Array

    def fit(self, targets: Array) -> tuple[TrustedFit, Callable[[Array], Array]]:
        """The fit of ``targets`` less their least, and the regression to its coefficients."""
        finite = targets[np.isfinite(targets)]
        if len(finite) < len(targets) / 4:
            raise DivergenceError("Too few samples have a finite target.")
        excess = np.where(np.isfinite(targets), targets, finite.max()) - finite.min()
        typical = float(np.median(excess)) or float(excess.mean()) or 1.0
        regress = self._regression()
        some = slice(None, None, 2 * (len(excess) // _FOR_QUADRATIC) + 1)
        z, weights = self.design.z[:, some], (_WEIGHT_FLOOR + excess[some] / typical) ** -2

        def fit(knee: float) -> TrustedFit:
            inner = Fit(self.design.space, self.frame, regress(compressed(excess, knee)))
            return trusted(inner, z, weights, knee, is_box=True)

        if len(z) > 2:  # a logarithm would spoil a sum over the axes
            return fit(np.inf), regress
        valley = float(np.quantile(excess, _VALLEY ** len(z)))
        knee = max(valley, _LEAST_KNEE * max(typical, excess.mean()))

        def relative_error(fit: TrustedFit) -> float:
            errors = fit.value_and_gradient(z)[0] - excess[some]
            return float(np.abs(errors / (knee + excess[some])).mean())

        return min(fit(np.inf), fit(knee), key=relative_error), regress

    def _regression(self) -> Callable[[Array], Array]:
        """The terminal cost differs from box to box, so its coefficient is found apart."""
        design, space = self.design, self.design.space
        if not (space.has_terminal_cost and space.problem and isinstance(design, Design)):
            return lambda targets: design.regress(targets)[None, None]
        g = np.nan_to_num(space.problem.terminal_value(self.x), posinf=0, neginf=0)
        novel = design.residuals(g)
        size = novel @ g if novel.var() > _NOVEL * g.var() else np.inf

        def regress(targets: Array) -> Array:
            weight = novel @ targets / size
            return np.append(design.regress(targets - weight * g), weight)[None, None]

        return regress


def boxes(design: Design | Lattice, frames: list[Frame]) -> Callable[[int], Box]:
    """The samples of the steps 1…N."""
    return lambda i: Box(design, frames[i - 1], states(frames[i - 1], design.z))
