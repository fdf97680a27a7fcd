"""Guesses about a user's estimator or problem, on which programs for earlier releases rely.

Up to release 0.4.0 an estimator could not declare what it needs, so we inferred it. Each guess is
made only where the matching attribute of `Estimator` is missing.
"""

import inspect
import warnings
from contextlib import suppress

import numpy as np

from fkrepro.core.vetting.policy import is_built_in
from fkrepro.errors import FkreproError
from fkrepro.runtime import pickling

_ESTIMATOR_METHODS = ("targets", "weights", "coefficients", "fit")
_CURVATURE_ATTRIBUTES = ("m_bar", "trace_m_bar", "m_bar_form", "hessian")


def declaration(estimator: object, name: str) -> object:
    """Return the attribute ``name`` if the estimator declares it about itself, and else ``None``.

    A program for 0.1.0 to 0.4.0 may subclass or patch a built-in estimator, or forward to one with
    ``__getattr__``. What the built-in declares need not hold for that program's methods.
    """
    if isinstance(estimator, type) or inspect.getattr_static(estimator, name, None) is None:
        return None
    if _is_inherited_from_built_in(estimator, name) and _has_users_method(estimator):
        return None
    value = getattr(estimator, name)
    return None if callable(value) else value  # the name was free for a helper


def _is_inherited_from_built_in(estimator: object, name: str) -> bool:
    """Return whether the estimator's attribute ``name`` comes from a class of ours."""
    if name in getattr(estimator, "__dict__", ()):
        return False
    declaring_class = next(cls for cls in type(estimator).__mro__ if name in vars(cls))
    return is_built_in(declaring_class)


def _has_users_method(estimator: object) -> bool:
    """Return whether a user wrote any of the estimator's methods that a backward pass may call."""
    methods = [getattr(estimator, name, None) for name in _ESTIMATOR_METHODS]
    return any(callable(method) and not is_built_in(method) for method in methods)


def guess_main_method(estimator: object) -> str | None:
    """Return the first of "targets", "coefficients" and "fit" that the estimator has, or ``None``.

    The order lets a program keep a helper named ``coefficients`` (up to 0.2.0) or ``fit`` (up to
    0.3.0). As in 0.4.0, a ``fit`` whose argument is named X is taken for a regressor's.
    """
    for method in ("targets", "coefficients"):
        if callable(getattr(estimator, method, None)):
            return method
    if _only_argument(estimator, "fit") not in (None, "X"):
        return "fit"
    return None


def warn_of_unused_coefficients(estimator: object) -> None:
    """Warn if `guess_main_method` passes over a ``coefficients(step)``, as 0.3.0 and 0.4.0 do."""
    if declaration(estimator, "main_method") is not None:
        return
    has_targets = guess_main_method(estimator) == "targets"
    if has_targets and _only_argument(estimator, "coefficients") == "step":
        warnings.warn(
            f"{type(estimator).__name__} has both targets and coefficients, and only targets is "
            "used. To run your own regression, declare main_method = 'coefficients'.",
            stacklevel=4,
        )


def guess_has_weights(estimator: object) -> bool:
    """Return whether the estimator has a ``weights`` that can be called with one argument.

    In 0.1.0 the name was free, so it may hold an array or a helper.
    """
    return _only_argument(estimator, "weights") is not None


def weights_may_be_helper(estimator: object) -> bool:
    """Return whether ``weights`` may be a helper from 0.1.0, such as ``weights(self, dim)``.

    Releases 0.2.0 to 0.4.0 take it for one if it fails, unless its argument is named ``step``.
    """
    is_declared = declaration(estimator, "has_weights") is not None
    return not is_declared and _only_argument(estimator, "weights") != "step"


def excuse_failed_weights(estimator: object, error: FkreproError) -> None:
    """Turn the ``error`` of ``weights`` into a warning if `weights_may_be_helper`, or raise it."""
    if not weights_may_be_helper(estimator):
        raise error
    warnings.warn(f"The regression is not weighted, since {error}", stacklevel=3)


def _only_argument(estimator: object, method: str) -> str | None:
    """Return the name of the method's argument, or ``None`` unless it can be called with one."""
    try:
        call = inspect.signature(getattr(estimator, method)).bind(None)
    except (AttributeError, TypeError, ValueError):
        return None
    return next(iter(call.arguments))


class RngOfBatch(BaseException):
    """An estimator has read ``step.rng`` on a batch of fits, which has no single generator.

    In 0.4.0 that is how it asks for one fit at a time. This is no ``Exception``, so that the
    estimator's own ``except Exception`` cannot swallow it.
    """


def require_can_leave_batch(name: str, used: object, unused: object, step: int, last: int) -> None:
    """Raise unless an estimator that has met `RngOfBatch` can go on with one fit at a time.

    Args:
        name: What errors call the estimator.
        used: The copy of it that has served the whole batch so far.
        unused: A fresh copy. It differs from ``used`` if the estimator remembers later steps.
        step: The step at which it read ``step.rng``.
        last: The step N - 1, at which the pass began.
    """
    if declaration(used, "needs_rng") is not None:
        raise FkreproError(
            f"{name} reads step.rng at step {step}, though it declares needs_rng = False. "
            "Declare needs_rng = True."
        )
    has_memory = False
    with suppress(Exception):  # a user's object may refuse to be pickled
        has_memory = pickling.dumps(used) != pickling.dumps(unused)
    if has_memory and step < last:
        raise FkreproError(
            f"{name} remembers later steps, and first reads step.rng at step {step}. "
            "Declare needs_rng = True, so that each fit has its own memory from the start."
        )


class CurvatureWatch:
    """A stand-in for a step, which notes whether an estimator reads its second derivatives.

    That is how ``network`` in 0.4.0 learns whether the source of its targets uses the curvature.
    """

    def __init__(self, step: object) -> None:
        self._step = step
        self.curvature_was_read = False

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _CURVATURE_ATTRIBUTES:
            self.curvature_was_read = True
        return getattr(self._step, name)


def is_step_count(value: object) -> bool:
    """Return whether a value for ``LinearQuadratic.N`` is a number of steps, and no cross weight.

    In 0.1.0 the name was free, and a subclass may keep the paper's N under it.
    """
    return isinstance(value, int | np.integer) and bool(value != 0)
