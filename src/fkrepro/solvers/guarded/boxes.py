"""Samples that fill a box, and a regression on splines along its axes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.problem import Problem
from fkrepro.errors import DivergenceError
from fkrepro.numerics.arrays import Array
from fkrepro.scales import extent
from fkrepro.solvers.guarded.designs import DEVIATIONS, Design, Lattice
from fkrepro.solvers.guarded.structure import Axes
from fkrepro.solvers.guarded.trusted_fit import TrustedFit, compressed, frame_of, states, trusted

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
        frames.append(
            _frame(matrix, y, room + _NOISE_ROOM * _deviations(problem, matrix, i, paths))
        )
    return frames


def normal_frames(problem: Problem, axes: Axes, paths: Array) -> list[Frame]:
    """The boxes that give normally spread points the mean and deviation of the paths."""
    frames, least = [], _LEAST_WIDTH * np.abs(axes.matrix) @ extent(paths)
    for i, y in enumerate(paths[1:] @ axes.matrix.T):
        radius = DEVIATIONS * y.std(axis=0) + _deviations(problem, axes.matrix, i, paths) + least
        frames.append(_frame(axes.matrix, y.mean(axis=0)[None], radius))
    return frames


def _deviations(problem: Problem, matrix: Array, i: int, paths: Array) -> Array:
    """Of one step's noise, in the coordinates matrix·x."""
    sigma = problem.noise_matrix(i, paths[i, 0], problem._rest)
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
