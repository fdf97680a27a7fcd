"""Calls an estimator through one backward pass, and says what is wrong with its results."""

import inspect
import warnings
from typing import Any

import numpy as np

from fkrepro.core.step import Estimator, Step
from fkrepro.core.user_functions import as_numbers
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, frozen


def require_estimator(estimator: Any) -> None:
    """Refuse anything that is not an estimator."""
    if isinstance(estimator, type) or not callable(getattr(estimator, "targets", None)):
        raise FkreproError(
            f"estimator={estimator!r} is not an estimator. Use make_estimator(name), or an "
            "instance of a class with the method targets(self, step)."
        )


class EstimatorRun:
    """``estimator``, under the ``name`` that errors give it."""

    def __init__(self, name: str, estimator: Estimator) -> None:
        require_estimator(estimator)
        self.name, self._estimator = name, estimator
        self._weights_argument = _only_argument(getattr(estimator, "weights", None))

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

    def require_usable(self, weights: Array, i: int) -> None:
        """Refuse the weights of fits that have not diverged, if they define no regression."""
        if not np.isfinite(weights).all():
            cause = "NaN or infinity", "Look for a division by zero, or an overflow."
        elif not weights.any(axis=-1).all():
            cause = "only zeros", "If they underflow, subtract the largest exponent of each trial."
        else:
            return
        raise FkreproError(f"{self.name}.weights returned {cause[0]} at step {i}. {cause[1]}")

    def _call(self, method: str, step: Step) -> Any:
        try:
            return getattr(self._estimator, method)(step)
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


def _only_argument(function: Any) -> str | None:
    """The name under which ``function`` takes one argument, if it can be called so."""
    try:
        return next(iter(inspect.signature(function).bind(None).arguments))
    except (TypeError, ValueError):
        return None
