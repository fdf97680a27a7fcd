"""Guesses about a user's estimator or problem, on which programs for earlier releases rely.

Up to release 0.4.0 an estimator could not declare what it needs, so we inferred it. Each guess is
made only where the matching attribute of `Estimator` is missing.
"""

import dis
import inspect
import warnings
from contextlib import suppress
from types import CodeType

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.errors import FkreproError
from fkrepro.runtime import pickling

_MAIN_METHODS = ("targets", "coefficients", "fit")
_ESTIMATOR_METHODS = (*_MAIN_METHODS, "weights")
_CURVATURE_ATTRIBUTES = ("m_bar", "trace_m_bar", "m_bar_form", "hessian")


def declaration(estimator: object, name: str) -> object:
    """Return the attribute ``name`` if the estimator declares it about itself, and else ``None``.

    ``main_method`` is declared as the name of a method, and any other attribute as True or False.
    So that programs for the releases 0.1.0 to 0.4.0 keep working, we ignore an attribute that:

    - belongs to a built-in estimator which the user has wrapped, or subclassed with new methods,
      since it need not hold for the user's code;
    - has a value of another type, since the program then uses the name for something else;
    - promises a method that is missing. In this case we also warn.
    """
    # A static look-up passes over what the estimator only forwards with __getattr__.
    has_attribute = inspect.getattr_static(estimator, name, None) is not None
    if isinstance(estimator, type) or not has_attribute:
        return None
    if _is_inherited_from_built_in(estimator, name) and _has_users_method(estimator):
        return None
    value = getattr(estimator, name, None)
    if name == "main_method":
        is_method = isinstance(value, str) and value in _MAIN_METHODS
        return value if is_method and _has_promised_method(estimator, name, str(value)) else None
    if not isinstance(value, bool | np.bool_):
        return None
    promises_weights = name == "has_weights" and value
    if promises_weights and not _has_promised_method(estimator, name, "weights"):
        return None
    return bool(value)


def _has_promised_method(estimator: object, name: str, method: str) -> bool:
    """Return whether the estimator has the ``method(step)`` that its attribute ``name`` promises.

    If not, warn, since the method may be misspelt.
    """
    if _only_argument(estimator, method) is not None:
        return True
    warnings.warn(
        f"{type(estimator).__name__} has {name} = {getattr(estimator, name)!r}, but no method "
        f"{method}(step), so that attribute is ignored. Add the method, or rename the attribute.",
        stacklevel=1,
    )
    return False


def _is_inherited_from_built_in(estimator: object, name: str) -> bool:
    """Return whether the estimator inherits its attribute ``name`` from a class of fkrepro."""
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

    ``targets`` comes first, since an older estimator may have an unrelated method by one of the
    other names. ``fit`` counts only if it takes one argument, and if that is not named X, as it is
    in a regressor.
    """
    for method in ("targets", "coefficients"):
        if callable(getattr(estimator, method, None)):
            return method
    if _only_argument(estimator, "fit") not in (None, "X"):
        return "fit"
    return None


def warn_of_unused_coefficients(estimator: object) -> None:
    """Warn if an estimator has ``targets`` and ``coefficients(step)``, but no ``main_method``.

    Only ``targets`` is then called, as in releases 0.3.0 and 0.4.0.
    """
    if declaration(estimator, "main_method") is not None:
        return
    has_targets = guess_main_method(estimator) == "targets"
    if has_targets and _only_argument(estimator, "coefficients") == "step":
        warnings.warn(
            f"{type(estimator).__name__} has both targets and coefficients, and only targets is "
            "used. To run your own regression, declare main_method = 'coefficients'.",
            stacklevel=4,  # the caller of `backward_pass`
        )


def guess_has_fit_terminal(estimator: object, *, main_method: str) -> bool:
    """Return whether the estimator's ``fit_terminal`` is meant for a backward pass to call.

    Up to release 0.4.0 we did not use that name, so a user's attribute may be unrelated. If the
    ``main_method`` is ``fit``, any method that takes one argument counts. Otherwise that argument
    must also be named ``step``.
    """
    argument = _only_argument(estimator, "fit_terminal")
    if main_method == "fit":
        return argument is not None
    return argument == "step"


def warn_of_unused_fit_terminal(estimator: object) -> None:
    """Warn if an estimator with ``fit`` has a ``fit_terminal`` that a pass cannot call."""
    attribute = getattr(estimator, "fit_terminal", None)
    is_switched_off = attribute is None or attribute is False
    if not is_switched_off and not guess_has_fit_terminal(estimator, main_method="fit"):
        warnings.warn(
            f"{type(estimator).__name__}.fit_terminal cannot be called with a step, so the pass "
            "starts from our regression of g. Define it as fit_terminal(self, step), or rename it.",
            stacklevel=4,  # the caller of `backward_pass`
        )


def guess_has_z(function: object) -> bool:
    """Return whether a fitted function has a method ``z(x)``. Warn of a ``z`` that takes no x.

    Up to release 0.4.0 we did not use the name ``z``, so a user's attribute may be unrelated.
    """
    z = getattr(function, "z", None)
    if not callable(z):
        return False
    try:
        inspect.signature(z).bind(None)  # raises TypeError unless one argument is enough
    except ValueError:  # compiled code may have no signature
        return True
    except TypeError:
        warnings.warn(
            f"{type(function).__name__}.z cannot be called with the states alone, so gradient_rae "
            "measures the gradient. Define it as z(self, x), or rename it.",
            stacklevel=2,
        )
        return False
    return True


def guess_has_weights(estimator: object) -> bool:
    """Return whether the estimator has a ``weights`` that can be called with one argument.

    Release 0.1.0 did not use that name, so a user's ``weights`` may be an array or another method.
    """
    return _only_argument(estimator, "weights") is not None


def weights_may_be_helper(estimator: object) -> bool:
    """Return whether the estimator's method ``weights`` may be unrelated to the regression.

    Release 0.1.0 did not use that name, so a program may have a helper such as ``weights(dim)``.
    We rule that out if the estimator declares ``has_weights``, or if the argument is named step.
    """
    is_declared = declaration(estimator, "has_weights") is not None
    return not is_declared and _only_argument(estimator, "weights") != "step"


def excuse_failed_weights(estimator: object, error: FkreproError) -> None:
    """Raise the ``error`` of an estimator's ``weights``, or only warn if that is a mere helper.

    A program for release 0.1.0 may have a helper of that name, which is not meant to weight the
    regression. We take the method for a helper if the estimator's other methods call it, or if it
    failed with a TypeError that names the class `Step`.
    """
    if not weights_may_be_helper(estimator):
        raise error
    cause = error.__cause__
    rejects_step = isinstance(cause, TypeError) and "Step" in str(cause)
    if not (rejects_step or _calls_own_weights(estimator)):
        raise FkreproError(
            f"{str(error).rstrip('.')}. If that method is not meant to weight the regression, "
            "declare has_weights = False."
        ) from cause
    warnings.warn(f"The regression is not weighted, since {error}", stacklevel=3)


def _calls_own_weights(estimator: object) -> bool:
    """Return whether another method of the estimator reads an attribute named ``weights``."""
    methods = inspect.getmembers_static(type(estimator), inspect.isfunction)
    return any(name != "weights" and _reads_weights(method.__code__) for name, method in methods)


def _reads_weights(code: CodeType) -> bool:
    """Return whether ``code``, or a function within it, reads an attribute named ``weights``."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval == "weights":
            return True
    return any(_reads_weights(inner) for inner in code.co_consts if isinstance(inner, CodeType))


def _only_argument(estimator: object, method: str) -> str | None:
    """Return the name of the one argument with which the estimator's ``method`` can be called.

    It is ``None`` if there is no such method, or if that cannot be called with just one argument.
    """
    try:
        signature = inspect.signature(getattr(estimator, method))
        call = signature.bind(None)  # None stands for any one argument
    except (AttributeError, TypeError, ValueError):
        return None
    return next(iter(call.arguments))


class RngOfBatch(BaseException):
    """An estimator has read ``step.rng`` on a batch of fits, which has no single generator.

    `Step.rng` raises this signal. `EstimatorRun.weighted_targets` catches it, and calls the
    estimator again for one fit at a time. It does not derive from ``Exception``, so that an
    ``except Exception`` in the estimator cannot swallow it.
    """


def require_can_leave_batch(name: str, used: object, unused: object, step: int, last: int) -> None:
    """Raise unless an estimator can switch, within a pass, from whole batches to one fit at a time.

    The switch comes when the estimator first reads ``step.rng``, since each fit has a generator of
    its own. Fresh copies of the estimator then take over, one for each fit. So we refuse an
    estimator that has stored something from the steps so far, which those copies would lack.

    Args:
        name: What errors call the estimator.
        used: The copy of it that has served the whole batch so far.
        unused: A fresh copy. It differs from ``used`` if the estimator has stored something.
        step: The step at which it read ``step.rng``.
        last: The step N - 1, at which the pass began.
    """
    has_memory = False
    with suppress(Exception):  # a user's object may refuse to be pickled
        has_memory = pickling.dumps(used) != pickling.dumps(unused)
    if has_memory and step < last:  # at the pass's first step there is nothing to lose yet
        raise FkreproError(
            f"{name} remembers later steps, and first reads step.rng at step {step}. "
            "Declare needs_rng = True, so that each fit has its own memory from the start."
        )


class CurvatureWatch:
    """A stand-in for a step, which notes whether an estimator reads its second derivatives.

    That is how ``network`` in 0.4.0 learns whether the source of its targets uses the curvature.
    """

    def __init__(self, step: object) -> None:
        """Stand in for ``step``, of which no second derivative has been read so far."""
        self._step = step
        self.curvature_was_read = False

    def __getattr__(self, name: str) -> object:
        """Return the step's public attribute ``name``, and note if it is a second derivative."""
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _CURVATURE_ATTRIBUTES:
            self.curvature_was_read = True
        return getattr(self._step, name)


def is_count_named_n(problem: Problem, value: object) -> bool:
    """Return whether ``problem.N = value`` stores a count, and not the matrix of the cost 2xᵀNu.

    In release 0.1.0 `LinearQuadratic` had no such matrix, so a program may use the name N for a
    count. We take a whole number for a count if N already holds one, if it is the number of steps,
    or if one of the problem's own methods assigns it.
    """
    if not isinstance(value, int | np.integer):
        return False
    if value == 0:  # zero is an unlikely count, and the usual value of the matrix
        return False
    already_holds_count = isinstance(vars(problem).get("N"), int | np.integer)
    is_number_of_steps = bool(value == problem.steps and value != 1)  # 1 is a likely matrix too
    return already_holds_count or is_number_of_steps or _is_setting_own_attribute(problem)


def _is_setting_own_attribute(problem: Problem) -> bool:
    """Return whether the current assignment to an attribute of ``problem`` is in its own method.

    It is to be called during ``problem.__setattr__``, and finds the answer on the call stack.
    """
    frame = inspect.currentframe()
    # We go up the call stack, past this module and every __setattr__, to the assignment itself.
    while frame and (frame.f_globals is globals() or frame.f_code.co_name == "__setattr__"):
        frame = frame.f_back
    return frame is not None and frame.f_locals.get("self") is problem
