"""The one way to call an estimator, whether from a backward pass or from another estimator."""

from __future__ import annotations

import re
from typing import NamedTuple, cast

import numpy as np

from fkrepro.core import compat
from fkrepro.core.estimator import AnyEstimator, Estimator, declarations_of
from fkrepro.core.step import Step, UnbatchedStep
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, frozen

# NumPy's words when a += b meets an array that is read-only, or that lacks some batch axes.
_FAILED_IN_PLACE = re.compile("output array is read-only|non-broadcastable output operand")


class WeightedTargets(NamedTuple):
    """The targets Ŷᵢ, and their weights in the regression or ``None`` for plain least squares."""

    targets: Array
    weights: Array | None


class EstimatorCaller:
    """The calls of one estimator object, under the ``name`` that errors give it.

    The contract:

    - ``targets`` is called first. ``weights`` follows, on the same step, if it ``has_weights``.
    - The targets come back as read-only floats in the shape of ``step.cost``, and belong to us.
    - The weights broadcast to that shape, and none is negative.
    - Any failure becomes an `FkreproError` that names the estimator, the method and the step.

    Numbers that are not finite pass, since only the backward pass knows if a fit has diverged.
    """

    def __init__(self, name: str, estimator: AnyEstimator) -> None:
        """Prepare to call ``estimator``, or raise if it is no estimator. Errors use ``name``."""
        self.name = name
        self.estimator = estimator
        self.declarations = declarations_of(estimator)
        self._has_weights = self.declarations.has_weights

    def call(self, method: str, step: Step | UnbatchedStep) -> object:
        """Return what the estimator's ``method`` gives for ``step``, without checking the result.

        Any exception becomes an `FkreproError` that names the estimator, the method and the step.
        """
        try:
            return getattr(self.estimator, method)(step)
        except Exception as error:
            message = f"{self.name}.{method} failed at step {step.index}: {describe(error)}"
            if _FAILED_IN_PLACE.match(str(error)):
                message += " Write a = a + b, not a += b."
            raise FkreproError(message) from error

    def weighted_targets(self, step: Step) -> WeightedTargets:
        """Return the estimator's checked targets and weights for the samples of ``step``."""
        targets = self._per_sample("targets", self.call("targets", step), step)
        # We copy them, since the next step reads them and the estimator may fill its array again.
        targets = np.broadcast_to(targets.copy(), step.cost.shape)
        return WeightedTargets(targets, self._weights(step))

    def _weights(self, step: Step) -> Array | None:
        """Return the estimator's checked weights for ``step``, or ``None`` if it gives none.

        An older estimator may have a method ``weights`` that is unrelated to the regression. If
        such a method fails, we only warn, and never call it again. Any other failure is an error.
        """
        if not self._has_weights:
            return None
        try:
            result = self.call("weights", step)
            if result is None:
                return None
            weights = self._per_sample("weights", result, step)
        except FkreproError as error:
            compat.excuse_failed_weights(self.estimator, error)  # raises, unless it is unrelated
            self._has_weights = False
            return None
        if (weights < 0).any():
            raise FkreproError(
                f"{self.name}.weights returned {weights[weights < 0][0]:.3g} at step "
                f"{step.index}. Make every weight zero or more."
            )
        return weights

    def _per_sample(self, method: str, result: object, step: Step) -> Array:
        """Return the ``result`` of the estimator's ``method`` as a read-only array of floats.

        Raise unless it has one number for each sample. All basis sizes may share those numbers.
        """
        name = f"{self.name}.{method}"
        values = as_numbers(name, step.index, result, copy=False)
        full_shape = step.cost.shape
        # A result that does not depend on the later fit may be (trials, 1, samples).
        shape_without_sizes = step.x.shape[:-1]
        if values.shape in (full_shape, shape_without_sizes):
            return frozen(values.view())
        samples = full_shape[-1]
        # Weights may also be one number, or one row that all trials share.
        if method == "weights" and values.shape in ((), (samples,)):
            return np.broadcast_to(values, shape_without_sizes)
        raise FkreproError(
            f"{name} returned the shape {values.shape} at step {step.index}. Make it return "
            f"{full_shape}, the shape of step.y_next: sum over the state with axis=-1, and keep "
            "the rest."
        )


class TargetSource:
    """An estimator from which the ``fit`` or ``coefficients`` of another takes its targets.

    Make one at step N - 1 of each pass, and call `weighted_targets` once at every step. The
    source is called as in a pass of its own, so ``step.later_targets`` holds its own targets.

    Attributes:
        uses_curvature: Whether the latest targets used second derivatives of Ṽᵢ₊₁.
    """

    def __init__(self, estimator: Estimator) -> None:
        """Prepare to ask ``estimator`` for its targets at each step of one backward pass."""
        self._caller = EstimatorCaller(type(estimator).__name__, estimator)
        self._later_targets: Array | None = None
        self.uses_curvature = bool(self._caller.declarations.uses_curvature)

    def weighted_targets(self, step: Step) -> WeightedTargets:
        """Return the wrapped estimator's targets and weights for a step of one fit.

        Both are ``(samples,)``. The targets are kept, and the estimator gets them back as
        ``later_targets`` at the next call. Unless the estimator declares ``uses_curvature``, we
        set our attribute of that name by whether this call reads a second derivative.
        """
        # The casts are for the type checker: each stand-in offers all the attributes of a `Step`.
        if self._later_targets is not None:
            step = cast(Step, _StepOfSource(step, self._later_targets))
        is_curvature_undeclared = self._caller.declarations.uses_curvature is None
        if is_curvature_undeclared:  # so we watch whether it reads a second derivative
            watch = compat.CurvatureWatch(step)
            result = self._caller.weighted_targets(cast(Step, watch))
            self.uses_curvature = watch.curvature_was_read
        else:
            result = self._caller.weighted_targets(step)
        if result.weights is not None:
            require_usable_weights(self._caller.name, result.weights, step.index)
        self._later_targets = result.targets
        return result


class _StepOfSource:
    """A stand-in for ``step`` that differs from it only in its ``later_targets``."""

    def __init__(self, step: Step, later_targets: Array) -> None:
        """Stand in for ``step``, with these ``later_targets`` in place of its own."""
        self._step = step
        self.later_targets = later_targets

    def __getattr__(self, name: str) -> object:
        """Return the public attribute ``name`` of the step for which this one stands."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._step, name)


def require_usable_weights(name: str, weights: Array, i: int) -> None:
    """Raise if an estimator's ``weights (..., samples)`` are not finite, or all zero in a fit."""
    if not np.isfinite(weights).all():
        raise FkreproError(
            f"{name}.weights returned NaN or infinity at step {i}. "
            "Look for a division by zero, or an overflow."
        )
    if not weights.any(axis=-1).all():
        raise FkreproError(
            f"{name}.weights returned only zeros at step {i}. "
            "If they underflow, subtract the largest exponent of each trial."
        )
