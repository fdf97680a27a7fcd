"""What the core asks of an estimator, and how it is called through a backward pass."""

from __future__ import annotations

import inspect
import reprlib
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.fitting.fit import Fit, Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.regressor import weight_keyword
from fkrepro.core.fitting.space import Space
from fkrepro.core.step import OwnStepNeeded, Step, UnbatchedStep, no_design
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.limits import DIVERGED
from fkrepro.runtime import pickling
from fkrepro.runtime.copies import copy_object

# This many samples show whether a function still gives the values that it gave, within this share
# of their size, which leaves room for single precision.
_RECHECKED, _UNCHANGED = 8, 1e-4


class Estimator(Protocol):
    """A rule for the regression targets Ŷᵢ.

    The method ``weights(step)`` is optional, and gives each sample's weight in the regression.
    So are the attributes ``label`` (text), ``math_label`` (text with $mathematics$, for figures)
    and ``formula`` (LaTeX).

    An estimator that runs its own regression defines one of two methods in place of ``targets``,
    which is called for one fit at a time. ``coefficients(step)`` returns the K coefficients of Ṽᵢ.
    ``fit(step)`` returns Ṽᵢ itself, as any function of states ``(points, n)``.

    Example:
        >>> class Plain:
        ...     def targets(self, step):
        ...         return step.cost + step.y_next
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(Plain())
    """

    def targets(self, step: Step) -> ArrayLike:
        """One target for each sample."""


class RegressingEstimator(Protocol):
    """An estimator that runs its own regression."""

    def coefficients(self, step: Step) -> ArrayLike:
        """One coefficient for each column of ``step.design``."""


class FittingEstimator(Protocol):
    """An estimator that brings its own kind of function."""

    def fit(self, step: Step) -> Callable[[Array], ArrayLike]:
        """Ṽᵢ. It may have ``gradient(x)``, ``hessian(x)`` and ``expectation(x, sigma)``."""


AnyEstimator = Estimator | RegressingEstimator | FittingEstimator


def main_method(estimator: Any) -> str:
    """``"targets"``, ``"coefficients"`` or ``"fit"``: the first that it has."""
    methods = [m for m in ("targets", "coefficients") if callable(getattr(estimator, m, None))]
    if only_argument(estimator, "fit") not in (None, "X"):  # that is a regressor's
        methods.append("fit")
    if isinstance(estimator, type) or not methods:
        hint = " A regressor goes in place of the basis." * is_regressor(estimator)
        raise FkreproError(
            f"estimator={estimator!r} is not an estimator. Use make_estimator(name), or an "
            "instance of a class with the method targets(self, step), coefficients(self, step) or "
            f"fit(self, step).{hint}"
        )
    return methods[0]


def require_estimator(estimator: Any, space: Space | None = None, name: str = "") -> None:
    """Refuse what is no estimator or cannot work on ``space``. Warn if a method would go unused."""
    method, name = main_method(estimator), name or type(estimator).__name__
    # Up to release 0.2 the name coefficients was free for a helper, so targets comes first.
    if method == "targets" and only_argument(estimator, "coefficients") == "step":
        warnings.warn(
            f"{type(estimator).__name__} has both targets and coefficients, and only targets is "
            "used. To run your own regression, give targets another name.",
            stacklevel=3,
        )
    if space is None or not space.is_regressor:
        return
    if method == "coefficients" or getattr(estimator, "needs_design", False):
        raise FkreproError(f"The estimator {name} cannot run here. {no_design(space)}")
    has_weights = method == "targets" and only_argument(estimator, "weights") == "step"
    if has_weights and not weight_keyword(space.basis):
        raise FkreproError(
            f"The estimator {name} has weights, and {type(space.basis).__name__}.fit takes no "
            "sample_weight. Use a regressor that does, or an estimator without weights."
        )


def only_argument(estimator: Any, method: str) -> str | None:
    """The name under which that method takes one argument, if it can be called so."""
    try:
        return next(iter(inspect.signature(getattr(estimator, method)).bind(None).arguments))
    except (AttributeError, TypeError, ValueError):
        return None


class EstimatorRun:
    """``estimator``, under the ``name`` that errors give it.

    Each sequence of fits is made by a copy of its own, which may remember the later steps. With
    ``in_place``, there is only one sequence, and the estimator itself makes it.
    """

    def __init__(self, name: str, estimator: AnyEstimator, *, in_place: bool = False) -> None:
        self.name = name
        self._copies = defaultdict[tuple[int, ...], AnyEstimator](
            lambda: estimator if in_place else copy_object(estimator)
        )
        self.method, self._draws = main_method(estimator), False
        self._weights_argument = only_argument(estimator, "weights")

    def refit(self, step: Step, later: Fitted, regression: Regression) -> tuple[Array, Fitted]:
        """Ŷᵢ and Ṽᵢ, where ``later`` is Ṽᵢ₊₁. Without targets, Ŷᵢ is the fit at the samples."""
        fit: Fitted
        tame = later.magnitudes < DIVERGED
        if self.method == "targets":
            targets, weights = self.weighted_targets(step)
            fit = regression.refit(targets, weights, later)
        elif self.method == "coefficients":
            fit = regression.from_coefficients(self._coefficients(step, later))
            targets, weights = frozen(fit.value(regression.features)), None
        else:
            fit = self._functions(step, later, regression)
            targets, weights = frozen(fit.at_samples), None
        if not np.isfinite(fit.magnitudes).all():
            self._require_no_nan(targets[tame], step, later)
            if weights is not None:
                self._require_usable(np.broadcast_to(weights, targets.shape)[tame], step.index)
        return targets, fit

    def weighted_targets(self, step: Step) -> tuple[Array, Array | None]:
        """Ŷᵢ as ``(trials, sizes, samples)``, and the weights if there are any."""
        if not self._draws:
            try:
                return self._targets(step), self._weights(step)
            except OwnStepNeeded:
                self._require_no_memory(step)
                self._draws = True
        targets, weights, is_weighted = np.empty(step.cost.shape), np.ones(step.cost.shape), False
        for at in np.ndindex(step.cost.shape[:2]):
            one = step._of_one(*at)
            targets[at] = self._targets(one, *at)
            if (own := self._weights(one, *at)) is not None:
                weights[at], is_weighted = own, True
        return frozen(targets), weights if is_weighted else None

    def _one_at_a_time(
        self, step: Step, later: Fitted, check: Callable[[Any, int], Any]
    ) -> NDArray[np.object_]:
        """``check(result, basis size)`` for each fit, or ``None`` where it has overflowed."""
        results = np.full(step.cost.shape[:2], None)
        for (trial, s), magnitude in np.ndenumerate(later.magnitudes):
            try:
                if np.isfinite(magnitude):
                    result = self._call(self.method, UnbatchedStep(step, trial, s), trial, s)
                    results[trial, s] = check(result, later.space.sizes[s])
            except FkreproError:
                if magnitude < DIVERGED:
                    raise
        return results

    def _coefficients(self, step: Step, later: Fitted) -> Array:
        """``(trials, sizes, K)``."""
        name, space = f"{self.name}.coefficients", later.space

        def padded(result: Any, size: int) -> Array:
            found = as_numbers(name, step.index, result, copy=False)
            if found.shape != (size,):
                raise FkreproError(
                    f"{name} returned the shape {found.shape} at step {step.index}. Make it return "
                    f"{(size,)}: one coefficient for each column of step.design."
                )
            return np.pad(found, (0, space.size - size))

        rows, lost = self._one_at_a_time(step, later, padded), np.full(space.size, np.nan)
        return np.array([[lost if row is None else row for row in trial] for trial in rows])

    def _functions(self, step: Step, later: Fitted, regression: Regression) -> FunctionFit:
        def checked(result: Any, _: int) -> Any:
            if not (callable(result) or hasattr(result, "predict")):
                raise FkreproError(
                    f"{self.name}.fit returned {reprlib.repr(result)} at step {step.index}. Make "
                    "it return a function of states (points, n), or a model with predict."
                )
            return result

        functions, name = self._one_at_a_time(step, later, checked), f"{self.name}.fit's function"
        if isinstance(later, FunctionFit):
            self._require_unchanged(later)
        space, frame, sigma = regression.space, regression.frame, step._transition.sigma
        return FunctionFit(
            functions=functions,
            name=name,
            index=step.index,
            space=space,
            frame=frame,
            samples=step.x,
            sigma=sigma,
        )

    def _require_unchanged(self, later: FunctionFit) -> None:
        """A model that is trained further in place would leave every step with the last one."""
        now = later.value(later.at(later.samples[..., :_RECHECKED, :]))
        change = np.abs(now - later.at_samples[..., :_RECHECKED]).max(axis=-1)
        if (change > _UNCHANGED * later.magnitudes).any():
            raise FkreproError(
                f"The function that {self.name}.fit returned at step {later.index} gives other "
                "values now. Each step keeps its own, so train a copy.deepcopy of the later model. "
                "It must also treat each row alone, and draw nothing at random."
            )

    def _targets(self, step: Step, *sequence: int) -> Array:
        targets = self._shaped("targets", self._call("targets", step, *sequence), step)
        # A copy, since the next step reads these and the estimator may fill its array again.
        return np.broadcast_to(targets.copy(), step.cost.shape)

    def _weights(self, step: Step, *sequence: int) -> Array | None:
        """``(trials, 1 or sizes, samples)``, or ``None`` for plain least squares."""
        if self._weights_argument is None:
            return None
        try:
            result = self._call("weights", step, *sequence)
            if result is None:
                return None
            weights = self._shaped("weights", result, step)
        except FkreproError as error:
            if self._weights_argument == "step":
                raise
            # In release 0.1 the name was free for a helper, such as weights(self, dim).
            self._weights_argument = None
            warnings.warn(f"The regression is not weighted, since {error}", stacklevel=2)
            return None
        if (weights < 0).any():
            raise FkreproError(
                f"{self.name}.weights returned {weights[weights < 0][0]:.3g} at step "
                f"{step.index}. Make every weight zero or more."
            )
        return weights

    def _require_no_memory(self, step: Step) -> None:
        """What a batch has remembered cannot be shared out among its fits."""
        has_memory = False
        with suppress(Exception):
            has_memory = pickling.dumps(self._copies[()]) != pickling.dumps(self._copies[0, 0])
        if has_memory and step.index < step.problem.steps - 1:
            raise FkreproError(
                f"{self.name} remembers later steps, and first reads step.rng at step "
                f"{step.index}. Read it at every step, so that each fit has its own memory."
            )

    def _require_no_nan(self, results: Array, step: Step, later: Fitted) -> None:
        if np.isnan(results).any():
            if isinstance(later, Fit):
                later.space.require_defined(later.at(step.x_mean).z, step.index)
            other = ""
            if isinstance(later, FunctionFit):
                other = f" Or {later.name} is not defined where it was asked."
            raise FkreproError(
                f"{self.name}.{self.method} returned NaN at step {step.index}, from finite "
                f"inputs. Look for 0/0, or for a root or logarithm of a negative number.{other}"
            )

    def _require_usable(self, weights: Array, i: int) -> None:
        """Refuse the weights of fits that have not diverged, if they define no regression."""
        if not np.isfinite(weights).all():
            cause = "NaN or infinity", "Look for a division by zero, or an overflow."
        elif not weights.any(axis=-1).all():
            cause = "only zeros", "If they underflow, subtract the largest exponent of each trial."
        else:
            return
        raise FkreproError(f"{self.name}.weights returned {cause[0]} at step {i}. {cause[1]}")

    def _call(self, method: str, step: Step | UnbatchedStep, *sequence: int) -> Any:
        try:
            return getattr(self._copies[sequence], method)(step)
        except Exception as error:
            hint = " Write a = a + b, not a += b." if "output" in str(error) else ""
            raise FkreproError(
                f"{self.name}.{method} failed at step {step.index}: {describe(error)}{hint}"
            ) from error

    def _shaped(self, method: str, result: Any, step: Step) -> Array:
        name, shape = f"{self.name}.{method}", step.cost.shape
        values = as_numbers(name, step.index, result, copy=False)
        if values.shape in (shape, step.x.shape[:-1]):  # the second does not use the fitted value
            return frozen(values.view())
        if method == "weights" and values.shape in ((), shape[-1:]):
            return np.broadcast_to(values, step.x.shape[:-1])
        raise FkreproError(
            f"{name} returned the shape {values.shape} at step {step.index}. Make it return "
            f"{shape}, the shape of step.y_next: sum over the state with axis=-1, and keep the "
            "rest."
        )
