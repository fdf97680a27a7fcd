"""The regression of one step: a basis scaled to the samples, ready to fit any targets."""

from functools import cached_property

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit, Fitted
from fkrepro.core.fitting.space import Space
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot, transform
from fkrepro.numerics.least_squares import LeastSquares
from fkrepro.numerics.limits import ROUND_OFF

# Samples that differ by less than this, relative to their size, differ by the round-off that a
# policy and many steps have piled up.
_COINCIDE = 1e-11


class Regression:
    """Least squares on the states ``x`` of step ``i``, shaped ``(trials, 1, samples, n)``.

    A fit minimises the mean squared error plus the basis's penalty, if it has one.

    Along an axis where the samples coincide, as all do at step 0, they say nothing about the
    slope. The functions that only vary there are left out, so the fit is flat along that axis.
    """

    def __init__(self, space: Space, i: int, x: Array, frame: Frame | None = None) -> None:
        self.space, self._index, self._x = space, i, x
        self.frame = frame or _frame_around(x)
        self.features = space.at(self.frame, x)

    def select(self, trial: int, position: int) -> "Regression":
        """For this trial, and the basis size at this ``position``, alone."""
        space, frame = self.space.of_one_size(position), self.frame.of_trial(trial)
        return Regression(space, self._index, self._x[trial, None], frame)

    def fit(self, targets: Array) -> Fit:
        """The fit of targets ``(trials, sizes, samples)``."""
        return Fit(self.space, self.frame, self._solver.solve(targets))

    def refit(self, targets: Array, weights: Array | None, later: Fitted | None) -> Fitted:
        """Ṽᵢ. Least squares has no use for the ``later`` fit, from which a model starts."""
        return self.fit(targets) if weights is None else self.weighted_fit(targets, weights)

    def weighted_fit(self, targets: Array, weights: Array) -> Fit:
        """The fit whose mean squared error has the weights ``(trials, 1 or sizes, samples)``.

        Weights that are not finite spoil their own fit and no other.
        """
        space = self.space
        roots = np.sqrt(weights / weights.max(axis=-1, keepdims=True))
        weighted = np.where(np.isfinite(roots), targets * roots, np.nan)
        roots = np.nan_to_num(roots, nan=1.0)
        totals = np.square(roots).sum(axis=-1)
        if roots.shape[1] == 1:
            solver = self.solver_for(self._design * roots, space.sizes, totals[:, 0])
            return Fit(space, self.frame, solver.solve(weighted))
        coefficients = np.zeros((*targets.shape[:2], space.size))
        for s, size in enumerate(space.sizes):
            solver = self.solver_for(self._design[:, :size] * roots[:, [s]], (size,), totals[:, s])
            coefficients[:, [s], :size] = solver.solve(weighted[:, [s]])
        return Fit(space, self.frame, coefficients)

    def from_coefficients(self, coefficients: Array) -> Fit:
        """The fit of an estimator that has found the ``coefficients`` itself."""
        return Fit(self.space, self.frame, coefficients)

    def projection(self, values: Array) -> Array:
        """The fit of ``(trials, sizes, functions, samples)``, at the samples."""
        return self._solver.solve(values) @ self.features.table

    def slopes(self, v: Array) -> Array:
        """vᵀ∇φ in the units of x, for one vector on each sample: ``(trials, ..., K, samples)``."""
        at = self.features
        slopes = self.space.evaluator.slopes(at.z, transform(self.frame.matrix, v))
        if at.terminal_cost is None:
            return slopes
        return np.concatenate([slopes, dot(at.terminal_cost.gradient, v)[..., None, :]], axis=-2)

    def least_squares(self, design: Array, values: Array) -> Array:
        """The coefficients for any ``(1, K, rows)``, such as a design with slopes added.

        A terminal cost that the basis spans is left out. Its slopes come from differences, and
        their round-off would pass for a function of its own.
        """
        if self.space.has_terminal_cost:
            g = np.asarray(np.linalg.qr(self._design[0].T, mode="r"))[:, -1]
            if len(g) == self.space.size and abs(g[-1]) < ROUND_OFF * np.linalg.norm(g):
                design = design * (np.arange(len(g)) < len(g) - 1)[:, None]
        return self.solver_for(design, (design.shape[1],)).solve(values)

    def solver_for(
        self, design: Array, sizes: tuple[int, ...], total_weights: Array | None = None
    ) -> LeastSquares:
        """For any ``(trials, K, samples)``, with the basis's penalty. Weights are 1 by default."""
        root, (trials, size, samples) = self.space.penalty_root, design.shape
        if root is None:
            return LeastSquares(design, sizes)
        totals = np.full(trials, samples) if total_weights is None else total_weights
        return LeastSquares(design, sizes, np.sqrt(totals)[:, None, None] * root[:size])

    @cached_property
    def _solver(self) -> LeastSquares:
        return self.solver_for(self._design, self.space.sizes)

    @cached_property
    def _design(self) -> Array:
        design = self.features.table[:, 0]
        if not np.isfinite(design).all():
            raise FkreproError(
                f"{type(self.space.basis).__name__}.features returned NaN or infinity at step "
                f"{self._index}. Make it finite on [-1, 1]ⁿ, edges included."
            )
        return design if self.frame.matrix.any(axis=-1).all() else _one_constant(design)


def _frame_around(x: Array) -> Frame:
    """The one in which the samples fill [-1, 1]ⁿ."""
    low, high = x.min(axis=-2, keepdims=True), x.max(axis=-2, keepdims=True)
    center, radius = (high + low) / 2, (high - low) / 2
    spread = radius > _COINCIDE * np.abs(center)
    scale = np.divide(1, radius, out=np.zeros_like(radius), where=spread)
    return Frame(center, scale * np.eye(x.shape[-1]))


def _one_constant(design: Array) -> Array:
    """Zero every function that is constant on the samples, except the first that is not zero."""
    constant = (np.ptp(design, axis=-1) == 0) & (design[..., 0] != 0)
    repeated = constant & (constant.cumsum(axis=-1) > 1)
    return np.where(repeated[..., None], 0.0, design)
