"""What the core asks of an estimator, and how it is called through a backward pass."""

from __future__ import annotations

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrepro import validation
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.step import Step
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.runtime.copies import own_copy

# From a value function smaller than this, NaN or an error is the estimator's fault. From a
# larger one it can be an overflow, and counts as divergence.
_TAME = 1e30


class Estimator(Protocol):
    """A rule for the regression targets Ŷᵢ.

    The method ``weights(step)`` is optional, and gives each sample's weight in the regression.
    So are the attributes ``label`` (text), ``math_label`` (text with $mathematics$, for figures)
    and ``formula`` (LaTeX).

    An estimator that runs its own regression defines ``coefficients(step)`` in place of
    ``targets``. That method returns the K coefficients of Ṽᵢ, for one fit at a time.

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


AnyEstimator = Estimator | RegressingEstimator


def main_method(estimator: Any) -> str:
    """``"targets"`` or ``"coefficients"``. Anything that has neither is refused."""
    methods = [m for m in ("targets", "coefficients") if callable(getattr(estimator, m, None))]
    if isinstance(estimator, type) or not methods:
        raise FkreproError(
            f"estimator={estimator!r} is not an estimator. Use make_estimator(name), or an "
            "instance of a class with the method targets(self, step) or coefficients(self, step)."
        )
    return methods[0]


def require_estimator(estimator: Any) -> None:
    """Refuse anything that is not an estimator, and warn if one of its methods would go unused."""
    # Up to release 0.2 the name coefficients was free for a helper, so targets comes first.
    if main_method(estimator) == "targets" and only_argument(estimator, "coefficients") == "step":
        warnings.warn(
            f"{type(estimator).__name__} has both targets and coefficients, and only targets is "
            "used. To run your own regression, give targets another name.",
            stacklevel=3,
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
            lambda: estimator if in_place else own_copy(estimator)
        )
        self.has_own_regression = main_method(estimator) == "coefficients"
        self._weights_argument = only_argument(estimator, "weights")

    def refit(self, step: Step, later: Fit, regression: Regression) -> tuple[Array, Fit]:
        """Ŷᵢ and Ṽᵢ, where ``later`` is Ṽᵢ₊₁. Without targets, Ŷᵢ is the fit at the samples."""
        if self.has_own_regression:
            fit = regression.given_fit(self.coefficients(step, later))
            return frozen(fit.value(regression.features)), fit
        targets, weights = self.targets(step), self.weights(step)
        if weights is None:
            fit = regression.fit(targets)
        else:
            fit = regression.weighted_fit(targets, weights)
        if not np.isfinite(fit.coefficients).all():
            tame = _is_tame(later)
            self._require_no_nan("targets", targets[tame], step, later)
            if weights is not None:
                self._require_usable(np.broadcast_to(weights, targets.shape)[tame], step.index)
        return targets, fit

    def coefficients(self, step: Step, later: Fit) -> Array:
        """``(trials, sizes, K)``, from one call for each fit. A fit that overflowed stays NaN."""
        found, tame = np.zeros_like(later.coefficients), _is_tame(later)
        for trial, s in np.ndindex(tame.shape):
            size = later.space.sizes[s]
            found[trial, s, :size] = np.nan
            if not np.isfinite(later.coefficients[trial, s]).all():
                continue
            try:
                found[trial, s, :size] = self._one_fit(
                    UnbatchedStep(step, trial, s), size, trial, s
                )
            except FkreproError:
                if tame[trial, s]:
                    raise
        self._require_no_nan("coefficients", found[tame], step, later)
        return found

    def targets(self, step: Step) -> Array:
        """Ŷᵢ, as ``(trials, sizes, samples)``."""
        targets = self._shaped("targets", self._call("targets", step), step)
        # A copy, since the next step reads these and the estimator may fill its array again.
        return np.broadcast_to(targets.copy(), step.cost.shape)

    def weights(self, step: Step) -> Array | None:
        """``(trials, 1 or sizes, samples)``, or ``None`` for plain least squares."""
        if self._weights_argument is None:
            return None
        try:
            result = self._call("weights", step)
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

    def _one_fit(self, step: UnbatchedStep, size: int, *sequence: int) -> Array:
        name = f"{self.name}.coefficients"
        found = as_numbers(
            name, step.index, self._call("coefficients", step, *sequence), copy=False
        )
        if found.shape != (size,):
            raise FkreproError(
                f"{name} returned the shape {found.shape} at step {step.index}. Make it return "
                f"{(size,)}: one coefficient for each column of step.design."
            )
        return found

    def _require_no_nan(self, method: str, results: Array, step: Step, later: Fit) -> None:
        if np.isnan(results).any():
            later.space.require_defined(later.at(step.x_mean).z, step.index)
            raise FkreproError(
                f"{self.name}.{method} returned NaN at step {step.index}, from finite inputs. "
                "Look for 0/0, or for a root or logarithm of a negative number."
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


def _is_tame(fit: Fit) -> NDArray[np.bool_]:
    tame: NDArray[np.bool_] = np.abs(fit.coefficients).max(axis=-1) < _TAME
    return tame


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
        return found[0, 0] if isinstance(found, np.ndarray) else found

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
