"""What an estimator sees of one step of the backward pass (Section 3).

The equation numbers are those of the paper. A pass makes a batch of fits side by side, one for each
trial (an independent set of paths) and basis size. The later fit is Ṽᵢ₊₁.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import compat
from fkrepro.core.fitting.features import Features
from fkrepro.core.fitting.fit import Curvature, DenseCurvature, Fit, Fitted
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import FittedFunction
from fkrepro.core.paths import PathBatch, Transition
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.times import step_time
from fkrepro.runtime import seeds


@dataclass(frozen=True, eq=False, kw_only=True)
class LoneStepInputs:
    """What a `Step` needs for the paper's estimators, which look no further than one step.

    Attributes:
        transition: The samples of step i.
        later_fit: Ṽᵢ₊₁, with one function for each trial and basis size.
        at_next: The basis of ``later_fit`` at Xᵢ₊₁, which all estimators of a pass share.
        at_mean: The same at X̄.
    """

    transition: Transition
    later_fit: Fitted
    at_next: Features
    at_mean: Features

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of trials, basis sizes and samples."""
        trials, sizes = self.later_fit.magnitudes.shape
        return trials, sizes, self.transition.x.shape[-2]

    @property
    def is_one_fit(self) -> bool:
        """Whether the batch has one trial and one basis size."""
        return self.later_fit.magnitudes.size == 1


@dataclass(frozen=True, eq=False, kw_only=True)
class StepInputs(LoneStepInputs):
    """All that a backward pass knows at step i.

    Attributes:
        batch: The paths that the step belongs to.
        later_targets: Ŷᵢ₊₁, as ``(trials, sizes, samples)``.
        regression: The regression on Xᵢ.
        rng_stream: The name from which ``step.rng`` is seeded, with the trial and the step.
    """

    batch: PathBatch
    later_targets: Array
    regression: Regression
    rng_stream: str = "step"

    def select(self, trial: int, position: int) -> StepInputs:
        """Return the inputs of one fit: that of ``trial``, with the basis size at ``position``."""
        if self.is_one_fit:
            return self
        transition = self.transition.of_trial(trial)
        later_fit = self.later_fit.select(trial, position)
        return StepInputs(
            transition=transition,
            later_fit=later_fit,
            at_next=later_fit.at(transition.x_next),
            at_mean=later_fit.at(transition.x_mean),
            batch=replace(self.batch, seeds=(self.batch.seeds[trial],)),
            later_targets=_batched(self.later_targets[trial, position]),
            regression=self.regression.select(trial, position),
            rng_stream=self.rng_stream,
        )


class Step:
    """The samples of step i, and the value Ṽᵢ₊₁ that was fitted one step later.

    All arrays are read-only. They have leading batch axes that broadcast against each other, so
    index from the end (``x[..., 0]``) and never reduce over a leading axis. The step that an
    estimator's ``coefficients`` or ``fit`` gets holds one fit, and has no batch axes.

    Attributes:
        index: The number i of the step.
        on_policy: Whether the paths follow the policy, so that K = F and D = 0.
        x: The state Xᵢ, ``(..., n)``.
        x_next: Xᵢ₊₁ = Xᵢ + K + ΣW, by equation (62).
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

    def __init__(self, inputs: LoneStepInputs) -> None:
        """Present one step's samples and the later fit Ṽᵢ₊₁ in the form that an estimator reads."""
        transition = inputs.transition
        self._inputs = inputs
        self._later_fit = inputs.later_fit
        self._sigma = transition.sigma
        self.index = transition.index
        self.on_policy = transition.on_policy
        self.x = transition.x
        self.x_next = transition.x_next
        self.policy_drift = transition.policy_drift
        self.sampling_drift = transition.sampling_drift
        self.noise = transition.noise
        # The cost has the full shape, so that an estimator can add to a copy of it in place.
        self.cost = np.broadcast_to(transition.cost, inputs.shape)

    def __repr__(self) -> str:
        trials, sizes, samples = self.cost.shape
        return (
            f"<Step {self.index}, {'on' if self.on_policy else 'off'}-policy: {trials} trials x "
            f"{sizes} basis sizes x {samples} samples x {self.x.shape[-1]} states>"
        )

    # The paths

    @property
    def problem(self) -> Problem:
        """The problem that the paths belong to."""
        return self._pass_inputs.batch.problem

    @property
    def time(self) -> float:
        """The time tᵢ."""
        return step_time(self.index, self.problem.horizon, self.problem.steps)

    @property
    def dt(self) -> float:
        """The length Δt of a step."""
        return self.problem.dt

    @property
    def control(self) -> Array:
        """The policy's control μᵢ(Xᵢ), ``(..., m)``, whichever drift the paths follow."""
        return self._inputs.transition.control

    def policy(self, x: ArrayLike) -> Array:
        """Return the policy's control μᵢ(x) at any points: ``(..., n) -> (..., m)``."""
        points = validation.states(x, self.x.shape[-1])
        policy = self._pass_inputs.batch.policy
        return calls.control("policy", policy, self.index, points, self.problem.control_dim)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator, seeded by the seed of this trial's paths and by the step's index.

        Each fit has its own. So an estimator whose ``targets`` or ``weights`` read it declares
        ``needs_rng = True``, and is then called for one fit at a time.
        """
        if not self._inputs.is_one_fit:
            # `EstimatorRun.weighted_targets` catches this, and repeats the call for each fit.
            raise compat.RngOfBatch
        [seed] = self._pass_inputs.batch.seeds
        stream = self._pass_inputs.rng_stream  # `fit_terminal` gets other numbers than `fit`
        return seeds.generator(seed, stream, self.index)

    @property
    def later_targets(self) -> Array:
        """This estimator's targets Ŷᵢ₊₁ one step later, on the same paths. Ŷ_N is g(X_N)."""
        return self._pass_inputs.later_targets

    @property
    def x_mean(self) -> Array:
        """The next state without the noise, X̄ = Xᵢ + K, by equation (67)."""
        return self._inputs.transition.x_mean

    @cached_property
    def diffusion(self) -> Array:
        """The noise matrix Σ, ``(..., n, n)``."""
        return np.broadcast_to(np.asarray(self._sigma), (*self.x.shape, self.x.shape[-1]))

    @property
    def correction(self) -> Array:
        """The drift correction D = Σ⁻¹(F - K), by equation (63)."""
        return self._inputs.transition.correction

    # The later fit Ṽᵢ₊₁

    @cached_property
    def y_bar(self) -> Array:
        """Ȳ = Ṽᵢ₊₁(X̄), by equation (41)."""
        return frozen(self._later_fit.value(self._inputs.at_mean))

    @cached_property
    def z_bar(self) -> Array:
        """Z̄ = Σᵀ∇Ṽᵢ₊₁(X̄), by equation (42)."""
        return frozen(self._later_fit.gradient(self._inputs.at_mean, self._sigma))

    @cached_property
    def m_bar(self) -> Array:
        """M̄ = Σᵀ∇²Ṽᵢ₊₁(X̄)Σ, by equation (43)."""
        if isinstance(self._curvature, DenseCurvature):  # it holds the matrices already
            return frozen(self._curvature.matrices)
        return frozen(self._later_fit.hessian(self._inputs.at_mean, self._sigma))

    @cached_property
    def trace_m_bar(self) -> Array:
        """The trace of M̄ = Σᵀ∇²Ṽᵢ₊₁(X̄)Σ, found without forming M̄ where that is cheaper."""
        return frozen(self._curvature.trace())

    def m_bar_form(self, v: ArrayLike) -> Array:
        """Return vᵀM̄v, for vectors ``(..., n)`` such as D and W."""
        return self._curvature.form(np.asarray(v, dtype=float))

    @cached_property
    def y_next(self) -> Array:
        """Ṽᵢ₊₁(Xᵢ₊₁), the later fit at the next state."""
        return frozen(self._later_fit.value(self._inputs.at_next))

    @cached_property
    def z_next(self) -> Array:
        """Z̃ = Σᵀ∇Ṽᵢ₊₁(Xᵢ₊₁), by equation (47)."""
        return frozen(self._later_fit.gradient(self._inputs.at_next, self._sigma))

    @property
    def later_function(self) -> FittedFunction:
        """Ṽᵢ₊₁ as a function of states, for ``fit`` or ``fit_terminal`` to build on or return."""
        if not self._inputs.is_one_fit:
            raise FkreproError(
                "step.later_function serves fit(step) and fit_terminal(step). Use step.value."
            )
        return FittedFunction(self._later_fit)

    def value(self, x: ArrayLike) -> Array:
        """Return Ṽᵢ₊₁(x). ``x`` may have extra axes before or after the batch axes."""
        return self._evaluate(self._later_fit.value, x)

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇Ṽᵢ₊₁(x), as ``(..., n)``, for points of any shape that `value` takes."""
        return self._evaluate(self._later_fit.gradient, x)

    def hessian(self, x: ArrayLike) -> Array:
        """Return ∇²Ṽᵢ₊₁(x), as ``(..., n, n)``, for points of any shape that `value` takes."""
        return self._evaluate(self._later_fit.hessian, x)

    def expected_value(self, x: ArrayLike) -> Array:
        """Return E Ṽᵢ₊₁(x + ΣW) over W, for points shaped as `x`. It is exact for polynomials."""
        return self._later_fit.expectation(self._for_each_sample(x), self._sigma)

    # The regression on Xᵢ

    @cached_property
    def design(self) -> Array:
        """φₖ(Xᵢ), the basis at the samples, as ``(..., samples, K)``."""
        return self._as_columns(self._basis_regression.features.table)

    def design_slope(self, v: ArrayLike) -> Array:
        """Return vᵀ∇φₖ(Xᵢ), shaped as `design`, where each sample has a vector v and ∇ is in x."""
        vectors = self._for_each_sample(v)
        return self._as_columns(self._basis_regression.slopes(vectors))

    @property
    def penalty_matrix(self) -> Array:
        """P in the basis's penalty cᵀPc, with one row for each column of `design`."""
        size = self.design.shape[-1]
        return frozen(self._basis_regression.space.penalty_matrix[:size, :size])

    def function_of(self, coefficients: ArrayLike) -> FittedFunction:
        """Return Σₖ cₖφₖ in this step's basis, as a function for ``fit`` to return or build on."""
        regression = self._basis_regression
        coefficients = np.asarray(coefficients, dtype=float)
        size = self.design.shape[-1]
        if not self._inputs.is_one_fit or coefficients.shape != (size,):
            raise FkreproError(
                "step.function_of serves fit(step). Give it one coefficient for each column of "
                "step.design."
            )
        padded = np.pad(coefficients, (0, regression.space.size - size))  # to the largest basis
        return FittedFunction(Fit(regression.space, regression.frame, _batched(padded)))

    def project(self, values: ArrayLike) -> Array:
        """Return the regression of ``values`` on this step's basis, at the samples.

        ``values`` has the shape of ``cost``, or further axes after that for vectors. The
        regression has the basis's penalty.
        """
        values = np.asarray(values, dtype=float)
        trials, sizes, samples = self.cost.shape
        if values.shape[:3] not in ((trials, sizes, samples), (trials, 1, samples)):
            raise FkreproError(
                f"step.project needs a number or a vector for each of the {samples} samples. "
                "Give it the shape of step.cost, or of step.noise."
            )
        shape = (trials, sizes, samples, *values.shape[3:])
        # Any further axes become one axis of components, and each component is regressed alone.
        components = np.broadcast_to(values, shape).reshape(trials, sizes, samples, -1)
        component_rows = components.swapaxes(-1, -2)  # a regression takes the samples last
        projected = self._pass_inputs.regression.projection(component_rows)
        return projected.swapaxes(-1, -2).reshape(shape)

    def least_squares(self, rows: ArrayLike, values: ArrayLike) -> Array:
        """Return the c that minimises the mean of (rows·c - values)², plus the basis's penalty.

        An estimator's ``coefficients`` or ``fit`` can run its own regression with it. ``rows`` has
        the columns of `design`, and one row for each of any number of ``values``.
        """
        rows = np.asarray(rows, dtype=float)
        values = np.asarray(values, dtype=float)
        trials, sizes, _ = self.cost.shape
        shape_of_values = (trials, sizes, values.shape[-1])
        shape_of_rows = (*shape_of_values, self.design.shape[-1])
        has_right_shapes = rows.shape == shape_of_rows and values.shape == shape_of_values
        if sizes > 1 or not has_right_shapes:
            raise FkreproError(
                "step.least_squares serves coefficients(step) and fit(step). Give it rows with the "
                "columns of step.design, and one value for each row."
            )
        if rows.size == 0 or not np.isfinite(rows).all():
            raise FkreproError("step.least_squares got no rows, or rows with NaN or infinity.")
        rows_of_only_size = rows[:, 0]  # (trials, 1, rows, K) has just one basis size
        design = rows_of_only_size.swapaxes(1, 2)  # a regression takes (trials, K, rows)
        return self._basis_regression.least_squares(design, values)

    @property
    def _pass_inputs(self) -> StepInputs:
        """The inputs with the paths and the regression. Only a step of a backward pass has them."""
        if not isinstance(self._inputs, StepInputs):
            raise FkreproError(
                "This step stands alone, with no paths around it. Use backward_pass."
            )
        return self._inputs

    @property
    def _basis_regression(self) -> Regression:
        """The regression on this step's basis functions. Reading it raises for a regressor."""
        if self._later_fit.space.is_regressor:
            raise FkreproError(no_design_message(self._later_fit.space))
        return self._pass_inputs.regression

    @cached_property
    def _curvature(self) -> Curvature:
        """M̄ in the form that gives its trace and its quadratic forms most cheaply."""
        return self._later_fit.m_bar(self._inputs.at_mean, self._sigma)

    def _for_each_sample(self, vectors: ArrayLike) -> Array:
        """Return a user's ``vectors (..., n)``, checked and broadcast against the states Xᵢ."""
        checked = validation.states(vectors, self.x.shape[-1])
        return np.broadcast_to(checked, np.broadcast_shapes(checked.shape, self.x.shape))

    def _as_columns(self, table: Array) -> Array:
        """Turn a table ``(..., K, samples)`` of basis functions into ``(..., samples, K)``.

        In a batch of several basis sizes, the columns past each size are zero.
        """
        sizes = np.array(self._later_fit.space.sizes)
        columns = table[..., : sizes.max(), :].swapaxes(-1, -2)
        if len(sizes) > 1:  # a single size has no columns past it
            is_within_size = np.arange(sizes.max()) < sizes[:, None, None]  # (sizes, 1, K)
            columns = columns * np.where(is_within_size, 1.0, 0.0)
        return frozen(columns)

    def _evaluate(self, method: Callable[[Features], Array], x: ArrayLike) -> Array:
        """Apply a ``method`` of the later fit to a user's points, whatever extra axes they have."""
        points = validation.states(x, self.x.shape[-1])
        if points.ndim <= 2:  # without batch axes, the points serve every trial and basis size
            shared_points = points.reshape(1, 1, -1, points.shape[-1])  # (1, 1, points, n)
            return method(self._later_fit.at(shared_points))
        # A fit takes extra axes only in front of (trials, sizes, samples). So we move those that
        # follow the samples to the front, and move them back in the result.
        extra_axes = list(range(self._end_of_batch_axes(points.shape), points.ndim - 1))
        front_axes = list(range(len(extra_axes)))
        result = method(self._later_fit.at(np.moveaxis(points, extra_axes, front_axes)))
        return np.moveaxis(result, front_axes, extra_axes)

    def _end_of_batch_axes(self, shape: tuple[int, ...]) -> int:
        """Find the axes (trials, sizes, samples) in ``shape``, and return the next axis's index.

        They are known by their lengths, of which the last two may be 1. Raise if nothing matches.
        """
        trials, sizes, samples = self.cost.shape
        batch_ndim = self.cost.ndim
        # We prefer a match that has all the samples, and then the one nearest to the last axis.
        for sample_count in (samples, 1):
            batch_shapes = ((trials, 1, sample_count), (trials, sizes, sample_count))
            for end in reversed(range(batch_ndim, len(shape))):
                if shape[end - batch_ndim : end] in batch_shapes:
                    return end
        raise FkreproError(
            f"step.value, gradient and hessian cannot match points of the shape {shape} to the "
            f"samples {self.x.shape}. Build points from step.x by broadcasting, with no reshape."
        )


class UnbatchedStep:
    """A ``step`` that holds one fit, shown without its two batch axes of length 1.

    It offers all that `Step` does. It is what an estimator's ``coefficients`` and ``fit`` get.
    """

    def __init__(self, step: Step) -> None:
        """Wrap a ``step`` that has one trial and one basis size, to hide those two axes."""
        self._step = step

    def __repr__(self) -> str:
        return repr(self._step)

    def __dir__(self) -> list[str]:
        """Return the names of the wrapped step's attributes, all of which this one offers too."""
        return dir(self._step)

    def __getattr__(self, name: str) -> object:
        """Return the step's attribute ``name``, without the batch axes if it has them."""
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self._step, name)
        # An array of the samples is (trials, sizes, samples, ...), and a mere matrix has two axes.
        has_batch_axes = isinstance(attribute, np.ndarray) and attribute.ndim > 2
        return attribute[0, 0] if has_batch_axes else attribute  # the one trial and basis size

    def value(self, x: ArrayLike) -> Array:
        """Return Ṽᵢ₊₁(x) at any points: ``(..., n) -> (...)``."""
        return self._at_any_points(self._step.value, x)

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇Ṽᵢ₊₁(x) at any points: ``(..., n) -> (..., n)``."""
        return self._at_any_points(self._step.gradient, x)

    def hessian(self, x: ArrayLike) -> Array:
        """Return ∇²Ṽᵢ₊₁(x) at any points: ``(..., n) -> (..., n, n)``."""
        return self._at_any_points(self._step.hessian, x)

    def expected_value(self, x: ArrayLike) -> Array:
        """Return E Ṽᵢ₊₁(x + ΣW) over W: ``(samples, n) -> (samples,)``."""
        return _unbatched(self._step.expected_value(x))

    def m_bar_form(self, v: ArrayLike) -> Array:
        """Return vᵀM̄v: ``(samples, n) -> (samples,)``."""
        return _unbatched(self._step.m_bar_form(v))

    def design_slope(self, v: ArrayLike) -> Array:
        """Return vᵀ∇φₖ(Xᵢ) for each basis function: ``(samples, n) -> (samples, K)``."""
        return _unbatched(self._step.design_slope(v))

    def project(self, values: ArrayLike) -> Array:
        """Return the regression of ``values (samples, ...)`` on the basis, at the samples."""
        return _unbatched(self._step.project(_batched(values)))

    def least_squares(self, rows: ArrayLike, values: ArrayLike) -> Array:
        """Return the K coefficients that fit ``values (count,)`` with ``rows (count, K)``."""
        return _unbatched(self._step.least_squares(_batched(rows), _batched(values)))

    def _at_any_points(self, method: Callable[[Array], Array], x: ArrayLike) -> Array:
        """Apply a ``method`` of the step to the points ``(..., n)``, keeping their leading axes."""
        points = validation.states(x, self._step.x.shape[-1])
        rows = points.reshape(-1, points.shape[-1])
        result = _unbatched(method(rows))
        shape_at_one_point = result.shape[1:]
        return result.reshape(points.shape[:-1] + shape_at_one_point)


def _batched(array: ArrayLike) -> Array:
    """Return the array of one fit with two axes of length 1 in front, for trials and sizes."""
    return np.asarray(array, dtype=float)[None, None]


def _unbatched(array: Array) -> Array:
    """Return the array of one fit without its two leading axes, those of trials and sizes."""
    return np.squeeze(array, axis=(0, 1))


def no_design_message(space: Space) -> str:
    """Return the cause and the remedy for an estimator that needs a basis, but has a regressor."""
    return (
        f"The regressor {space.name} has no basis functions, and so no "
        "step.design. Use a basis such as 'chebyshev', or an estimator that only has targets."
    )
