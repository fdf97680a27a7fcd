"""The boxes in which value iteration fits splines: where they lie, and the fit in one of them.

A box is given by its frame, in whose local coordinates it is [-1, 1]ⁿ. Throughout, ``paths`` are
states with the shape ``(N + 1, count, n)``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem, resting_control
from fkrepro.errors import DivergenceError
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.batch_axes import with_batch_axes
from fkrepro.solvers.guarded.axes import Axes
from fkrepro.solvers.guarded.designs import NORMAL_DEVIATIONS, AnyDesign, Design
from fkrepro.solvers.guarded.trusted_fit import (
    Regress,
    TrustedFit,
    frame_of,
    log_compressed,
    states_at,
    typical_excess,
    with_convex_continuation,
)

# A box reaches this many deviations of one step's noise beyond its paths.
_NOISE_MARGIN = 2
# A wide box gets this share of its range as a further margin.
_WIDE_MARGIN = 1 / 20
# A close box gets this share of its paths' range, if there are at most two states.
_CLOSE_MARGIN_OF_PLANE = 0.3
# With more states a margin is dear, as a corner of the box is as high as all its edges together.
_CLOSE_MARGIN = 0.1
# A state that the noise has not reached still gets this share of its range.
_MIN_WIDTH = 1 / 1000
# A close box gets more, since a better policy will leave the old one's paths.
_MIN_CLOSE_WIDTH = 1 / 50

# About this many samples are enough to find the quadratic that continues a fit.
_CONTINUATION_SAMPLES = 2048
# Each has the weight (this + its target in units of the median)⁻², since paths seek the low ones.
_WEIGHT_FLOOR = 0.1
# The lowest targets stay uncompressed over this share of each axis, which is enough cells for the
# splines to follow the bend of the logarithm.
_UNCOMPRESSED_SHARE = 0.22
# If those targets are all alike, the logarithm starts at this share of a typical target.
_MIN_LOG_THRESHOLD = 0.003
# The terminal cost joins the basis only if the splines miss this share of its variance.
_MIN_MISSED_VARIANCE = 1e-6


def wide_frames(problem: Problem, axes: Axes, paths: Array, goals: Array) -> list[Frame]:
    """Return one box that holds all ``paths`` and ``goals``, repeated for each of the steps 1…N.

    Around each of the states ``goals (count, n)``, it leaves as much room as the paths spread over
    at their widest step.
    """
    y = paths @ axes.matrix.T  # in the axes' coordinates, as (step, path, axis)
    lowest = y.min(axis=1)
    highest = y.max(axis=1)
    half_spread = (highest - lowest).max(axis=0) / 2  # for each axis, at its widest step
    goals_y = goals @ axes.matrix.T
    corners = np.vstack([lowest, highest, goals_y - half_spread, goals_y + half_spread])
    margin = _NOISE_MARGIN * _noise_deviations(problem, axes.matrix, i=0, paths=paths)
    margin += _WIDE_MARGIN * np.ptp(corners, axis=0)
    min_width = _MIN_WIDTH * np.abs(axes.matrix) @ extent(paths)
    return [_enclosing_frame(axes.matrix, corners, margin + min_width)] * problem.steps


def close_frames(problem: Problem, axes: Axes, paths: Array) -> list[Frame]:
    """Return a box for each of the steps 1…N, which holds that step's states with a margin.

    Its sides follow ``axes``, unless there are two states. The basis is then a full tensor product,
    which works in any coordinates, so we take the principal axes of the states, for a tighter box.
    """
    n = problem.state_dim
    min_width = _MIN_CLOSE_WIDTH * extent(paths)
    margin_share = _CLOSE_MARGIN_OF_PLANE if n <= 2 else _CLOSE_MARGIN
    frames = []
    for i, x in enumerate(paths[1:]):
        matrix = axes.matrix
        if n == 2:
            # Each state is measured in its `min_width`, so that its own units do not matter.
            _, principal_axes = np.linalg.eigh(np.cov((x / min_width).T))
            matrix = principal_axes.T / min_width
        y = x @ matrix.T  # (path, axis), in the coordinates of the box
        spread_margin = np.ptp(y, axis=0) * margin_share
        min_width_in_y = np.abs(matrix * min_width).max(axis=1)  # for states that do not spread
        noise_margin = _NOISE_MARGIN * _noise_deviations(problem, matrix, i, paths)
        frames.append(_enclosing_frame(matrix, y, spread_margin + min_width_in_y + noise_margin))
    return frames


def normal_frames(problem: Problem, axes: Axes, paths: Array) -> list[Frame]:
    """Return a box for each of the steps 1…N, centred on the mean of that step's states.

    It reaches a fixed number of their standard deviations, so that the normally spread points of a
    coarse design lie about as the paths do.
    """
    min_width = _MIN_WIDTH * np.abs(axes.matrix) @ extent(paths)
    frames = []
    for i, y in enumerate(paths[1:] @ axes.matrix.T):
        noise = _noise_deviations(problem, axes.matrix, i, paths)
        radius = NORMAL_DEVIATIONS * y.std(axis=0) + noise + min_width
        frames.append(_enclosing_frame(axes.matrix, y.mean(axis=0)[None], radius))
    return frames


def _noise_deviations(problem: Problem, matrix: Array, i: int, paths: Array) -> Array:
    """Return the deviation of step i's noise in each coordinate of matrix·x, on the first path."""
    sigma = problem.noise_matrix(i, paths[i, 0], resting_control(problem))
    deviations: Array = np.linalg.norm(matrix @ sigma, axis=1)
    return deviations


def _enclosing_frame(matrix: Array, y: Array, margin: Array) -> Frame:
    """Return the box that holds the points ``y`` = matrix·x, with a ``margin`` on each side."""
    center = np.linalg.solve(matrix, (y.min(axis=0) + y.max(axis=0)) / 2)
    half_widths = np.ptp(y, axis=0) / 2 + margin
    return frame_of(center, matrix / half_widths[:, None])


@dataclass(frozen=True, eq=False)
class Box:
    """The samples of one time step: a design whose points lie at the states ``x (count, n)``."""

    design: AnyDesign
    frame: Frame
    x: Array

    def fit(self, targets: Array) -> tuple[TrustedFit, Regress]:
        """Fit splines to ``targets`` less their minimum, and return the fit and its regression.

        The regression is a function that fits other targets on the same samples.

        Beside a steep rise, splines oscillate by a share of its height (Gibbs' phenomenon), which
        swamps the low values where the paths go. A fit of the logarithm errs only by a share of
        each value. So for one or two states we try both, and keep the smaller relative error.
        """
        excess = _excess_over_lowest(targets)
        typical = typical_excess(median=np.median(excess), mean=excess.mean())
        regress = self._regression()
        # A few samples are enough for the quadratic that continues the fit outside the box.
        # We take every stride-th sample, which in a small design is every one.
        stride = 1 + 2 * (len(excess) // _CONTINUATION_SAMPLES)
        subset = slice(None, None, stride)
        z = self.design.z[:, subset]
        # Low targets weigh most, since the paths seek them.
        weights = (_WEIGHT_FLOOR + excess[subset] / typical) ** -2

        def fit_with(log_threshold: float) -> TrustedFit:
            """Return the fit of the excess, taken logarithmically above ``log_threshold``."""
            coefficients = regress(log_compressed(excess, log_threshold))
            inner = Fit(self.design.space, self.frame, coefficients)
            return with_convex_continuation(
                inner, z, weights, is_box=True, log_threshold=log_threshold
            )

        plain = fit_with(log_threshold=np.inf)
        n = len(z)
        if n > 2:  # the basis then sums terms of few axes, and a logarithm spoils that form
            return plain, regress
        # The logarithm sets in above the lowest targets, which fill a fixed share of each axis. If
        # those are all near 0, it sets in at a small share of a typical target instead.
        uncompressed_volume = _UNCOMPRESSED_SHARE**n  # the share of the box, from that of each axis
        low_level = float(np.quantile(excess, uncompressed_volume))
        threshold = max(low_level, _MIN_LOG_THRESHOLD * max(typical, excess.mean()))

        def relative_error(fit: TrustedFit) -> float:
            """Return the fit's mean error, as a share of the threshold plus each target."""
            errors = fit.value(z) - excess[subset]
            return float(np.abs(errors / (threshold + excess[subset])).mean())

        return min(plain, fit_with(threshold), key=relative_error), regress

    def _regression(self) -> Regress:
        """Return a function from targets at this box's samples to their least-squares coefficients.

        The basis is the design's splines, and may also include the terminal cost g. The values of g
        differ from box to box, so they cannot join the factorisation that all boxes share. By the
        Frisch-Waugh-Lovell theorem, the coefficient of g follows from the part that splines miss.
        """
        design = self.design
        space = design.space
        # A basis with g always has a problem and a `Design`. Those tests are for the type checker.
        if not (space.has_terminal_cost and space.problem and isinstance(design, Design)):
            return lambda targets: with_batch_axes(design.regress(targets))
        g = np.nan_to_num(space.problem.terminal_value(self.x), posinf=0, neginf=0)
        g_residuals = design.residuals(g)
        is_useful = g_residuals.var() > _MIN_MISSED_VARIANCE * g.var()
        # The weight of g is rᵀtargets / rᵀg for its residuals r. If the splines already match g,
        # an infinite divisor makes that weight 0.
        divisor = g_residuals @ g if is_useful else np.inf

        def regress(targets: Array) -> Array:
            """Return the coefficients of the splines, and then that of the terminal cost g."""
            weight_of_g = g_residuals @ targets / divisor
            spline_coefficients = design.regress(targets - weight_of_g * g)
            return with_batch_axes(np.append(spline_coefficients, weight_of_g))

        return regress


def _excess_over_lowest(targets: Array) -> Array:
    """Return ``targets`` less the lowest one. Any that is not finite counts as the highest.

    Raises:
        DivergenceError: If fewer than a quarter are finite.
    """
    is_finite = np.isfinite(targets)
    finite = targets[is_finite]
    if len(finite) < len(targets) / 4:
        raise DivergenceError("Too few samples have a finite target.")
    excess: Array = np.where(is_finite, targets, finite.max()) - finite.min()
    return excess


def samples_in_boxes(design: AnyDesign, frames: list[Frame]) -> Callable[[int], Box]:
    """Return a function that places ``design`` in the box of a given step, one of 1…N."""

    def box_of_step(i: int) -> Box:
        """Return the design's points as states in the box of step i."""
        frame = frames[i - 1]  # step 0 has no box
        return Box(design, frame, states_at(frame, design.z))

    return box_of_step
