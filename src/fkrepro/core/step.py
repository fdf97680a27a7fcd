"""What an estimator sees of one step of the backward pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.fitting.features import Features
from fkrepro.core.fitting.fit import Curvature, DenseCurvature, Fit, Fitted
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import FittedFunction
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.paths import PathBatch, Transition
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.runtime import seeds

_Part = TypeVar("_Part")


class OwnStepNeeded(BaseException):
    """An estimator has asked a batch for random numbers. No ``except Exception`` may swallow it."""


class Step:
    """The samples of step i, and the value Ṽᵢ₊₁ that was fitted one step later.

    All arrays are read-only. They have leading batch axes that broadcast against each other, so
    index from the end (``x[..., 0]``) and never reduce over a leading axis. The step that an
    estimator's ``coefficients`` or ``fit`` gets holds one fit, and has no batch axes.

    Attributes:
        index: The number i of the step.
        on_policy: Whether the paths follow the policy, so that K = F and D = 0.
        x: The state Xᵢ, ``(..., n)``.
        x_next: Xᵢ₊₁ = Xᵢ + K + ΣW.
        policy_drift: F, the move that the policy would make.
        sampling_drift: K, the move that the paths made, without the noise.
        noise: The standard normal W.
        cost: The policy's cost L of this step, ``(...)``.

    Example:
        >>> class RealisedCost:
        ...     def targets(self, step):
        ...         return step.cost + step.later_targets
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(RealisedCost())
    """

    @plain_signature
    def __init__(
        self,
        transition: Transition,
        fitted: Fitted,
        at_next: Features,
        at_mean: Features,
        batch: PathBatch | None = None,
        later_targets: Array | None = None,
        regression: Regression | None = None,
    ) -> None:
        self._regression = regression
        self._batch = batch
        self._later_targets = later_targets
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
        self.cost = np.broadcast_to(transition.cost, (*fitted.magnitudes.shape, self.x.shape[-2]))

    def __repr__(self) -> str:
        trials, sizes, samples = self.cost.shape
        return (
            f"<Step {self.index}, {'on' if self.on_policy else 'off'}-policy: {trials} trials x "
            f"{sizes} basis sizes x {samples} samples x {self.x.shape[-1]} states>"
        )

    @property
    def problem(self) -> Problem:
        """The problem that the paths belong to."""
        return _known(self._batch).problem

    @property
    def time(self) -> float:
        """The time tᵢ."""
        return self.index * self.dt

    @property
    def dt(self) -> float:
        """The length Δt of a step."""
        return self.problem.dt

    @property
    def control(self) -> Array:
        """The policy's control μᵢ(Xᵢ), ``(..., m)``, whichever drift the paths follow."""
        return self._transition.control

    def policy(self, x: ArrayLike) -> Array:
        """The policy's control μᵢ(x) at any points: ``(..., n) -> (..., m)``."""
        points, m = validation.states(x, self.x.shape[-1]), self.problem.control_dim
        return calls.control("policy", _known(self._batch).policy, self.index, points, m)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator that depends only on the seed, the cell, the trial and the step.

        An estimator that uses it is called for one fit at a time.
        """
        if self.cost.shape[:2] != (1, 1):
            raise OwnStepNeeded
        return seeds.generator(_known(self._batch).seeds[0], "step", self.index)

    @property
    def later_targets(self) -> Array:
        """This estimator's targets Ŷᵢ₊₁ one step later, on the same paths. Ŷ_N is g(X_N)."""
        return _known(self._later_targets)

    @property
    def x_mean(self) -> Array:
        """The next state without the noise, X̄ = Xᵢ + K."""
        return self._transition.x_mean

    @property
    def diffusion(self) -> Array:
        """The noise matrix Σ, ``(..., n, n)``."""
        return np.broadcast_to(self._transition.sigma, (*self.x.shape, self.x.shape[-1]))

    @property
    def correction(self) -> Array:
        """The drift correction D = Σ⁻¹(F - K)."""
        return self._transition.correction

    @cached_property
    def y_bar(self) -> Array:
        """Ȳ = Ṽᵢ₊₁(X̄)."""
        return frozen(self._fitted.value(self._at_mean))

    @cached_property
    def z_bar(self) -> Array:
        """Z̄ = Σᵀ∇Ṽᵢ₊₁(X̄)."""
        return frozen(self._fitted.gradient(self._at_mean, self._transition.sigma))

    @cached_property
    def m_bar(self) -> Array:
        """M̄ = Σᵀ∇²Ṽᵢ₊₁(X̄)Σ."""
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
        """Ṽᵢ₊₁(Xᵢ₊₁)."""
        return frozen(self._fitted.value(self._at_next))

    @cached_property
    def z_next(self) -> Array:
        """Z̃ = Σᵀ∇Ṽᵢ₊₁(Xᵢ₊₁)."""
        return frozen(self._fitted.gradient(self._at_next, self._transition.sigma))

    def value(self, x: ArrayLike) -> Array:
        """Ṽᵢ₊₁(x). ``x`` may have extra axes before or after the batch axes."""
        return self._evaluate(self._fitted.value, x)

    def gradient(self, x: ArrayLike) -> Array:
        """∇Ṽᵢ₊₁(x)."""
        return self._evaluate(self._fitted.gradient, x)

    def hessian(self, x: ArrayLike) -> Array:
        """∇²Ṽᵢ₊₁(x)."""
        return self._evaluate(self._fitted.hessian, x)

    def expected_value(self, x: ArrayLike) -> Array:
        """E Ṽᵢ₊₁(x + ΣW) over W, for points of the shape of `x`. Exact for polynomials."""
        points = validation.states(x, self.x.shape[-1])
        points = np.broadcast_to(points, np.broadcast_shapes(points.shape, self.x.shape))
        return self._fitted.expectation(points, self._transition.sigma)

    @cached_property
    def design(self) -> Array:
        """φₖ(Xᵢ), the basis at the samples, as ``(..., samples, K)``."""
        return self._as_columns(self._linear.features.table)

    def design_slope(self, v: ArrayLike) -> Array:
        """vᵀ∇φₖ(Xᵢ) in the units of x, for one vector on each sample. Shaped as `design`."""
        vectors = validation.states(v, self.x.shape[-1])
        vectors = np.broadcast_to(vectors, np.broadcast_shapes(vectors.shape, self.x.shape))
        return self._as_columns(self._linear.slopes(vectors))

    @property
    def penalty_matrix(self) -> Array:
        """P in the basis's penalty cᵀPc, with one row for each column of `design`."""
        size = self.design.shape[-1]
        return frozen(self._linear.space.penalty_matrix[:size, :size])

    def function_of(self, coefficients: ArrayLike) -> FittedFunction:
        """Σₖ cₖφₖ in this step's basis, as a function that ``fit(step)`` may return or build on."""
        linear, given = self._linear, np.asarray(coefficients, dtype=float)
        if self.cost.shape[:2] != (1, 1) or given.shape != self.design.shape[-1:]:
            raise FkreproError(
                "step.function_of serves fit(step). Give it one coefficient for each column of "
                "step.design."
            )
        padded = np.pad(given, (0, linear.space.size - len(given)))
        return FittedFunction(Fit(linear.space, linear.frame, padded[None, None]))

    def project(self, values: ArrayLike) -> Array:
        """The regression of ``values`` on this step's basis, with its penalty, at the samples.

        ``values`` has the shape of ``cost``, or further axes after that for vectors.
        """
        given, (trials, sizes, samples) = np.asarray(values, dtype=float), self.cost.shape
        if given.shape[:3] not in ((trials, sizes, samples), (trials, 1, samples)):
            raise FkreproError(
                f"step.project needs a number or a vector for each of the {samples} samples. "
                "Give it the shape of step.cost, or of step.noise."
            )
        shape = (trials, sizes, *given.shape[2:])
        rows = np.broadcast_to(given, shape).reshape(*shape[:3], -1).swapaxes(-1, -2)
        return _known(self._regression).projection(rows).swapaxes(-1, -2).reshape(shape)

    def least_squares(self, rows: ArrayLike, values: ArrayLike) -> Array:
        """The c that minimises the mean of (rows·c - values)², plus the basis's penalty.

        It serves an estimator's ``coefficients``. ``rows`` has the columns of `design`, and one row
        for each of any number of ``values``.
        """
        design, targets = np.asarray(rows, dtype=float), np.asarray(values, dtype=float)
        wanted = (*self.cost.shape[:2], targets.shape[-1], self.design.shape[-1])
        if self.cost.shape[1] > 1 or design.shape != wanted or targets.shape != wanted[:-1]:
            raise FkreproError(
                "step.least_squares serves coefficients(step) and fit(step). Give it rows with the "
                "columns of step.design, and one value for each row."
            )
        if not (design.size and np.isfinite(design).all()):
            raise FkreproError("step.least_squares got no rows, or rows with NaN or infinity.")
        return self._linear.least_squares(design[:, 0].swapaxes(1, 2), targets)

    @property
    def _linear(self) -> Regression:
        if self._fitted.space.is_regressor:
            raise FkreproError(no_design(self._fitted.space))
        return _known(self._regression)

    def _as_columns(self, table: Array) -> Array:
        """In a batch of several basis sizes, the functions past each size are zero."""
        sizes = np.array(self._fitted.space.sizes)
        columns = table[..., : sizes.max(), :].swapaxes(-1, -2)
        if len(sizes) > 1:
            columns = columns * (np.arange(sizes.max()) < sizes[:, None, None])
        return frozen(columns)

    def _of_one(self, trial: int, position: int) -> Step:
        """A batch that holds only this trial, and the basis size at this ``position``."""
        batch = _known(self._batch)
        transition, fitted = self._transition.of_trial(trial), self._fitted.select(trial, position)
        return Step(
            transition,
            fitted,
            fitted.at(transition.x_next),
            fitted.at(transition.x_mean),
            replace(batch, seeds=(batch.seeds[trial],)),
            self.later_targets[trial, position][None, None],
            _known(self._regression).select(trial, position),
        )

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
        trials, sizes = self.cost.shape[:2]
        samples = self.x.shape[-2]
        for wanted in (samples, 1):
            for end in range(len(shape) - 1, 2, -1):
                if shape[end - 3 : end] in ((trials, 1, wanted), (trials, sizes, wanted)):
                    return end
        raise FkreproError(
            f"step.value, gradient and hessian cannot match points of the shape {shape} to the "
            f"samples {self.x.shape}. Build points from step.x by broadcasting, with no reshape."
        )


class UnbatchedStep:
    """All that `Step` offers, for one trial and one basis size of ``batch``."""

    def __init__(self, batch: Step, trial: int, position: int) -> None:
        is_single = batch.cost.shape[:2] == (1, 1)
        self._step = batch if is_single else batch._of_one(trial, position)

    def __repr__(self) -> str:
        return repr(self._step)

    def __dir__(self) -> list[str]:
        return dir(self._step)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._step, name)
        return found[0, 0] if isinstance(found, np.ndarray) and found.ndim > 2 else found

    def value(self, x: ArrayLike) -> Array:
        return self._at_any_points(self._step.value, x)

    def gradient(self, x: ArrayLike) -> Array:
        return self._at_any_points(self._step.gradient, x)

    def hessian(self, x: ArrayLike) -> Array:
        return self._at_any_points(self._step.hessian, x)

    def expected_value(self, x: ArrayLike) -> Array:
        return _unbatched(self._step.expected_value(x))

    def m_bar_form(self, v: ArrayLike) -> Array:
        return _unbatched(self._step.m_bar_form(v))

    def design_slope(self, v: ArrayLike) -> Array:
        return _unbatched(self._step.design_slope(v))

    def project(self, values: ArrayLike) -> Array:
        return _unbatched(self._step.project(_batched(values)))

    def least_squares(self, rows: ArrayLike, values: ArrayLike) -> Array:
        return _unbatched(self._step.least_squares(_batched(rows), _batched(values)))

    def _at_any_points(self, method: Callable[[Array], Array], x: ArrayLike) -> Array:
        points = validation.states(x, self._step.x.shape[-1])
        result = _unbatched(method(points.reshape(-1, points.shape[-1])))
        return result.reshape(points.shape[:-1] + result.shape[1:])


def _batched(array: ArrayLike) -> Array:
    return np.asarray(array, dtype=float)[None, None]


def _unbatched(array: Array) -> Array:
    return np.squeeze(array, axis=(0, 1))


def no_design(space: Space) -> str:
    """The words for an estimator that needs basis functions, and has met a regressor."""
    return (
        f"The regressor {type(space.basis).__name__} has no basis functions, and so no "
        "step.design. Use a basis such as 'chebyshev', or an estimator that only has targets."
    )


def _known(part: _Part | None) -> _Part:
    if part is None:
        raise FkreproError("This step stands alone, with no paths around it. Use backward_pass.")
    return part
