"""The regression of one step: a basis scaled to the samples, ready to fit any targets."""

from typing import Protocol

import numpy as np

from fkrepro.core.fitting.features import Features, Frame
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.least_squares import LeastSquares

# Samples that differ by less than this, relative to their size, differ by round-off alone.
_COINCIDE = 1e-14


class Regressor(Protocol):
    """What the backward pass needs of one step: the basis at its samples, and a way to a fit."""

    @property
    def features(self) -> Features: ...
    def fit(self, targets: Array) -> Fit: ...
    def weighted_fit(self, targets: Array, weights: Array) -> Fit: ...


class Regression:
    """Plain least squares on the states ``x`` of step ``i``, shaped ``(trials, 1, samples, n)``.

    Along an axis where the samples coincide, as all do at step 0, they say nothing about the
    slope. The functions that only vary there are left out, so the fit is flat along that axis.
    """

    def __init__(self, space: Space, i: int, x: Array) -> None:
        low, high = x.min(axis=-2, keepdims=True), x.max(axis=-2, keepdims=True)
        center, radius = (high + low) / 2, (high - low) / 2
        spread = radius > _COINCIDE * np.abs(center)
        scale = np.divide(1, radius, out=np.zeros_like(radius), where=spread)
        self.space, self.frame = space, Frame(center, scale * np.eye(space.dim))
        self.features = space.at(self.frame, x)
        design = self.features.table[:, 0]
        if not np.isfinite(design).all():
            raise FkreproError(
                f"{type(space.basis).__name__}.features returned NaN or infinity at step {i}. "
                "Make it finite on [-1, 1]ⁿ, edges included."
            )
        self._design = design if spread.all() else _one_constant(design)
        self._solver = LeastSquares(self._design, space.sizes)

    def fit(self, targets: Array) -> Fit:
        """The least-squares fit of targets ``(trials, sizes, samples)``."""
        return Fit(self.space, self.frame, self._solver.solve(targets))

    def weighted_fit(self, targets: Array, weights: Array) -> Fit:
        """The fit that minimises Σ weight·error², for weights ``(trials, 1 or sizes, samples)``.

        Weights that are not finite spoil their own fit and no other.
        """
        space = self.space
        roots = np.sqrt(weights / weights.max(axis=-1, keepdims=True))
        weighted = np.where(np.isfinite(roots), targets * roots, np.nan)
        roots = np.nan_to_num(roots, nan=1.0)
        if roots.shape[1] == 1:
            coefficients = LeastSquares(self._design * roots, space.sizes).solve(weighted)
        else:
            coefficients = np.zeros((*targets.shape[:2], space.size))
            for s, size in enumerate(space.sizes):
                solver = LeastSquares(self._design[:, :size] * roots[:, [s]], (size,))
                coefficients[:, [s], :size] = solver.solve(weighted[:, [s]])
        return Fit(space, self.frame, coefficients)


def _one_constant(design: Array) -> Array:
    """Zero every function that is constant on the samples, except the first that is not zero."""
    constant = (np.ptp(design, axis=-1) == 0) & (design[..., 0] != 0)
    repeated = constant & (constant.cumsum(axis=-1) > 1)
    return np.where(repeated[..., None], 0.0, design)
