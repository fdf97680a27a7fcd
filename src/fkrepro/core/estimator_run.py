"""Calls an estimator through one backward pass, and says what is wrong with its results."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.estimator import AnyEstimator, main_method, only_argument
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.single_step import SingleStep
from fkrepro.core.step import Step
from fkrepro.core.user_functions import as_numbers
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.runtime.copies import own_copy

# From a value function smaller than this, NaN or an error is the estimator's fault. From a
# larger one it can be an overflow, and counts as divergence.
_TAME = 1e30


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
                found[trial, s, :size] = self._one_fit(SingleStep(step, trial, s), size, trial, s)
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

    def _one_fit(self, step: SingleStep, size: int, *sequence: int) -> Array:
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

    def _call(self, method: str, step: Step | SingleStep, *sequence: int) -> Any:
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
