"""The regression of one step: a basis scaled to the samples, ready to fit any targets."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fit, Fitted
from fkrepro.core.fitting.space import Space
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot, transform
from fkrepro.numerics.least_squares import LeastSquares
from fkrepro.numerics.limits import ROUND_OFF

# Samples that differ by less than this share of their size coincide. So little can be the
# round-off that a policy and many steps have piled up.
_LEAST_RELATIVE_SPREAD = 1e-11


class Regression:
    """Least squares on the states ``x`` of step ``i``, shaped ``(trials, 1, samples, n)``.

    A fit minimises the mean squared error plus the basis's penalty, if it has one. By default, the
    ``frame`` is that in which the samples fill [-1, 1]ⁿ.

    Along an axis where the samples coincide, as all do at step 0, they say nothing about the
    slope. The functions that only vary there are left out, so the fit is flat along that axis.
    """

    def __init__(self, space: Space, i: int, x: Array, frame: Frame | None = None) -> None:
        """Prepare to fit functions of ``space`` on step i's states ``x (trials, 1, samples, n)``.

        By default, the local coordinates ``frame`` are those in which the samples fill [-1, 1]ⁿ.
        """
        self.space = space
        self.frame = frame or _frame_around(x)
        self.features = space.at(self.frame, x)
        self._index = i
        self._x = x

    def select(self, trial: int, position: int) -> Regression:
        """Return the regression of only this trial, and of the basis size at this ``position``."""
        return Regression(
            space=self.space.of_one_size(position),
            i=self._index,
            x=self._x[trial, None],
            frame=self.frame.of_trial(trial),
        )

    def fit(self, targets: Array) -> Fit:
        """Return the least-squares fit of ``targets (trials, sizes, samples)``."""
        return Fit(self.space, self.frame, self._solver.solve(targets))

    def refit(self, targets: Array, weights: Array | None, later: Fitted | None) -> Fitted:
        """Return Ṽᵢ, the fit of ``targets (trials, sizes, samples)``, with ``weights`` if any.

        ``later`` is Ṽᵢ₊₁. A regressor may start from it, but least squares has no use for it.
        """
        return self.fit(targets) if weights is None else self.weighted_fit(targets, weights)

    def weighted_fit(self, targets: Array, weights: Array) -> Fit:
        """Return the fit whose squared errors have the ``weights (trials, 1 or sizes, samples)``.

        Weights that are not finite spoil their own fit and no other.
        """
        # Weighted least squares is the plain one, with each sample scaled by its weight's root.
        # Only the ratios of the weights matter, so the largest is scaled to 1.
        roots = np.sqrt(weights / weights.max(axis=-1, keepdims=True))
        # A bad weight moves to the target as NaN, since the design must stay finite.
        scaled_targets = np.where(np.isfinite(roots), targets * roots, np.nan)
        roots = np.nan_to_num(roots, nan=1.0)  # any finite stand-in will do
        total_weights = np.square(roots).sum(axis=-1)

        if roots.shape[1] == 1:  # all sizes share the weights, and so one factorisation
            solver = self.solver_for(self._design * roots, self.space.sizes, total_weights[:, 0])
            return Fit(self.space, self.frame, solver.solve(scaled_targets))
        coefficients = np.zeros((*targets.shape[:2], self.space.size))
        for s, size in enumerate(self.space.sizes):  # the index [s] keeps the axis of the sizes
            scaled_design = self._design[:, :size] * roots[:, [s]]
            solver = self.solver_for(scaled_design, (size,), total_weights[:, s])
            coefficients[:, [s], :size] = solver.solve(scaled_targets[:, [s]])
        return Fit(self.space, self.frame, coefficients)

    def from_coefficients(self, coefficients: Array) -> Fit:
        """Return the fit with these ``coefficients (trials, sizes, K)``, in this step's frame."""
        return Fit(self.space, self.frame, coefficients)

    def projection(self, values: Array) -> Array:
        """Fit several rows of ``values``, and return what each fit predicts at the samples.

        Both ``values`` and the result are ``(trials, sizes, rows, samples)``.
        """
        return self._solver.solve(values) @ self.features.table

    def slopes(self, v: Array) -> Array:
        """Return vᵀ∇φ, as ``(trials, ..., K, samples)``, for one vector v at each sample.

        The gradient is by the state x, and not by the local point z.
        """
        at = self.features
        v_in_z = transform(self.frame.matrix, v)  # a move by v in x is this move in z
        slopes = self.space.evaluator.slopes(at.z, v_in_z)
        if at.terminal_cost is None:
            return slopes
        slope_of_g = dot(at.terminal_cost.gradient, v)
        return np.concatenate([slopes, slope_of_g[..., None, :]], axis=-2)

    def least_squares(self, design: Array, values: Array) -> Array:
        """Return the coefficients that fit ``values`` on an estimator's ``design (1, K, rows)``.

        If the last function is a terminal cost g that the others already span, g gets the
        coefficient zero.
        """
        # The solver cannot be left to notice that. The design may hold slopes of g from finite
        # differences, whose errors would make g seem independent of the other functions.
        if self.space.has_terminal_cost and self._basis_spans_terminal_cost():
            is_kept = np.ones((self.space.size, 1))
            is_kept[-1] = 0  # the solver gives a row of zeros the coefficient zero
            design = design * is_kept
        function_count = design.shape[1]
        return self.solver_for(design, sizes=(function_count,)).solve(values)

    def solver_for(
        self, design: Array, sizes: tuple[int, ...], total_weights: Array | None = None
    ) -> LeastSquares:
        """Return the solver for any ``design (trials, K, samples)``, with the basis's penalty.

        The penalty is set against the mean of the squared errors, and the solver minimises their
        sum. So it is scaled by each trial's ``total_weights``, by default the number of samples.
        ``sizes`` are the numbers of leading functions that are fitted side by side.
        """
        penalty_root = self.space.penalty_root
        if penalty_root is None:
            return LeastSquares(design, sizes)
        trials, function_count, samples = design.shape
        if total_weights is None:
            total_weights = np.full(trials, samples)
        # The solver takes a root R of the penalty matrix RRᵀ, so the scale enters by its root.
        penalty = np.sqrt(total_weights)[:, None, None] * penalty_root[:function_count]
        return LeastSquares(design, sizes, penalty)

    def _basis_spans_terminal_cost(self) -> bool:
        """Return whether the terminal cost g lies in the basis's span, on the first trial."""
        # g is the last function. In the design's factor R, the last entry of its column is the
        # length of the residual that is left when g is regressed on the other functions.
        r = np.asarray(np.linalg.qr(self._design[0].T, mode="r"))
        column_of_g = r[:, -1]
        if len(column_of_g) < self.space.size:  # there are too few samples to tell
            return False
        return bool(abs(column_of_g[-1]) < ROUND_OFF * np.linalg.norm(column_of_g))

    @cached_property
    def _solver(self) -> LeastSquares:
        """The solver on this step's design matrix, which all estimators and basis sizes share."""
        return self.solver_for(self._design, self.space.sizes)

    @cached_property
    def _design(self) -> Array:
        """The design matrix: the functions at the samples, as ``(trials, K, samples)``.

        If the samples coincide along an axis, several functions may be constant on them, and all
        but one of those are set to zero. Reading it raises if the basis is not finite.
        """
        design = self.features.table.squeeze(axis=1)  # all basis sizes share one table
        if not np.isfinite(design).all():
            raise FkreproError(
                f"{type(self.space.basis).__name__}.features returned NaN or infinity at step "
                f"{self._index}. Make it finite on [-1, 1]ⁿ, edges included."
            )
        # The frame's matrix has a row of zeros for each local axis on which the samples coincide.
        spreads_along_every_axis = self.frame.matrix.any(axis=-1).all()
        return design if spreads_along_every_axis else _without_repeated_constants(design)


def _frame_around(x: Array) -> Frame:
    """Return the frame in which the samples ``x`` fill [-1, 1]ⁿ. Where they coincide, z is 0."""
    low = x.min(axis=-2, keepdims=True)
    high = x.max(axis=-2, keepdims=True)
    center = (high + low) / 2
    radius = (high - low) / 2
    has_spread = radius > _LEAST_RELATIVE_SPREAD * np.abs(center)
    scale = np.divide(1, radius, out=np.zeros_like(radius), where=has_spread)
    return Frame(center, scale * np.eye(x.shape[-1]))


def _without_repeated_constants(design: Array) -> Array:
    """Return ``design (trials, K, samples)`` with at most one constant function in each trial.

    The first nonzero function that is constant on the samples stays. Later ones become zero.
    """
    is_constant = (np.ptp(design, axis=-1) == 0) & (design[..., 0] != 0)
    is_repeated = is_constant & (is_constant.cumsum(axis=-1) > 1)
    return np.where(is_repeated[..., None], 0.0, design)
