"""What an estimator sees of one step of the backward pass."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.fitting.curvature import Curvature, DenseCurvature
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Features
from fkrepro.core.transition import Transition
from fkrepro.errors import FkreproError
from fkrepro.numerics import validation
from fkrepro.numerics.arrays import Array, frozen


class Step:
    """The samples of step i, and the value Ṽ_{i+1} that was fitted one step later.

    All arrays are read-only. They have leading batch axes that broadcast against each other, so
    index from the end (``x[..., 0]``) and never reduce over a leading axis.

    Attributes:
        index: i.
        on_policy: Whether the paths follow the policy, so that K = F and D = 0.
        x: Xᵢ, ``(..., n)``.
        x_next: X_{i+1} = Xᵢ + K + ΣW.
        policy_drift: F, the move that the policy would make.
        sampling_drift: K, the move that the paths made, without the noise.
        noise: W, standard normal.
        cost: L, ``(...)``.
    """

    def __init__(
        self, transition: Transition, fitted: Fit, at_next: Features, at_mean: Features
    ) -> None:
        self._transition = transition
        self._fitted = fitted
        self._at_next = at_next
        self._at_mean = at_mean
        self.index = transition.index
        self.on_policy = transition.on_policy
        self.x = transition.x
        self.x_next = transition.x_next
        self.policy_drift = transition.policy_drift
        self.sampling_drift = transition.sampling_drift
        self.noise = transition.noise
        # With every batch axis, so that a copy of it can collect a sum.
        self.cost = np.broadcast_to(
            transition.cost, (*fitted.coefficients.shape[:2], self.x.shape[-2])
        )

    @property
    def x_mean(self) -> Array:
        """X̄ = Xᵢ + K."""
        return self._transition.x_mean

    @property
    def diffusion(self) -> Array:
        """Σ, ``(..., n, n)``."""
        return np.broadcast_to(self._transition.sigma, (*self.x.shape, self.x.shape[-1]))

    @property
    def correction(self) -> Array:
        """D = Σ⁻¹(F - K)."""
        return self._transition.correction

    @cached_property
    def y_bar(self) -> Array:
        """Ȳ = Ṽ_{i+1}(X̄)."""
        return frozen(self._fitted.value(self._at_mean))

    @cached_property
    def z_bar(self) -> Array:
        """Z̄ = Σᵀ∇Ṽ_{i+1}(X̄)."""
        return frozen(self._fitted.gradient(self._at_mean, self._transition.sigma))

    @cached_property
    def m_bar(self) -> Array:
        """M̄ = Σᵀ∇²Ṽ_{i+1}(X̄)Σ."""
        if isinstance(self._curvature, DenseCurvature):
            return frozen(self._curvature.matrices)
        return frozen(self._fitted.hessian(self._at_mean, self._transition.sigma))

    @cached_property
    def trace_m_bar(self) -> Array:
        """tr M̄."""
        return frozen(self._curvature.trace())

    def m_bar_form(self, v: ArrayLike) -> Array:
        """vᵀM̄v, for vectors ``(..., n)`` such as D and W."""
        return self._curvature.form(np.asarray(v, dtype=float))

    @cached_property
    def y_next(self) -> Array:
        """Ṽ_{i+1}(X_{i+1})."""
        return frozen(self._fitted.value(self._at_next))

    @cached_property
    def z_next(self) -> Array:
        """Z̃ = Σᵀ∇Ṽ_{i+1}(X_{i+1})."""
        return frozen(self._fitted.gradient(self._at_next, self._transition.sigma))

    def value(self, x: ArrayLike) -> Array:
        """Ṽ_{i+1}(x). ``x`` may have extra axes before or after the batch axes."""
        return self._evaluate(self._fitted.value, x)

    def gradient(self, x: ArrayLike) -> Array:
        """∇Ṽ_{i+1}(x)."""
        return self._evaluate(self._fitted.gradient, x)

    def hessian(self, x: ArrayLike) -> Array:
        """∇²Ṽ_{i+1}(x)."""
        return self._evaluate(self._fitted.hessian, x)

    @cached_property
    def _curvature(self) -> Curvature:
        return self._fitted.m_bar(self._at_mean, self._transition.sigma)

    def _evaluate(self, method: Callable[[Features], Array], x: ArrayLike) -> Array:
        points = validation.states(x, self.x.shape[-1])
        if points.ndim <= 2:  # the same points for every trial
            return method(self._fitted.at(points.reshape(1, 1, -1, points.shape[-1])))
        rank = points.ndim - 1
        trailing = list(range(self._batch_end(points.shape), rank))
        front = list(range(len(trailing)))
        result = method(self._fitted.at(np.moveaxis(points, trailing, front)))
        return np.moveaxis(result, front, trailing)

    def _batch_end(self, shape: tuple[int, ...]) -> int:
        """Where the axes (trials, sizes, samples) end in ``shape``."""
        trials, sizes = self._fitted.coefficients.shape[:2]
        samples = self.x.shape[-2]
        for wanted in (samples, 1):
            for end in range(len(shape) - 1, 2, -1):
                if shape[end - 3 : end] in ((trials, 1, wanted), (trials, sizes, wanted)):
                    return end
        raise FkreproError(
            f"step.value, gradient and hessian cannot match points of the shape {shape} to the "
            f"samples {self.x.shape}. Build points from step.x by broadcasting, with no reshape."
        )


class Estimator(Protocol):
    """A rule for the regression targets Ŷᵢ. ``label`` and ``formula`` attributes are optional."""

    def targets(self, step: Step) -> ArrayLike:
        """One target for each sample."""
