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

    A declaration is the name of a method for ``main_method``, and True or False for any other name.
    For the sake of programs for 0.1.0 to 0.4.0, an attribute counts as no declaration if:

    - it comes from a built-in estimator to which the user's forwards, or in which the user has
      replaced a method, since it need not hold for the user's code;
    - its value is of another kind, since the program then uses the name for something else;
    - it promises a method that is missing, which also gives a warning.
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
    """Warn if an estimator has both ``targets`` and ``coefficients(step)``, and declares neither.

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

    Up to 0.4.0 the name was free, so it may hold an option or a helper. We take it for ours if it
    can be called with one argument and stands beside ``fit``, or if that argument is named step.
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

    Up to 0.4.0 the name was free, so it may hold an array or a helper.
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

    In 0.1.0 the name was free, so it may hold an array or a helper.
    """
    return _only_argument(estimator, "weights") is not None


def weights_may_be_helper(estimator: object) -> bool:
    """Return whether the estimator's ``weights`` may be a helper, not meant for the regression.

    A program for release 0.1.0 may have one, such as ``weights(self, dim)``. It is no helper if the
    estimator declares ``has_weights``, or if its argument is named ``step``.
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

    In 0.4.0 that is how it asks for one fit at a time. This is no ``Exception``, so that the
    estimator's own ``except Exception`` cannot swallow it.
    """


def require_can_leave_batch(name: str, used: object, unused: object, step: int, last: int) -> None:
    """Raise unless an estimator can switch, within a pass, from whole batches to one fit at a time.

    It must switch when it first reads ``step.rng``, which belongs to one fit. It cannot if it
    remembers later steps, since the copies that take over would have forgotten them.

    Args:
        name: What errors call the estimator.
        used: The copy of it that has served the whole batch so far.
        unused: A fresh copy. It differs from ``used`` if the estimator remembers later steps.
        step: The step at which it read ``step.rng``.
        last: The step N - 1, at which the pass began.
    """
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
    """Return whether a value for ``LinearQuadratic.N`` is a user's count, and no cross weight.

    In 0.1.0 the name was free. A program may keep the paper's N under it, and a subclass's own
    methods may keep any whole number there.
    """
    if not isinstance(value, int | np.integer):
        return False
    if value == 0:  # it counts nothing, and is the usual cross weight
        return False
    already_holds_count = isinstance(vars(problem).get("N"), int | np.integer)
    is_number_of_steps = bool(value == problem.steps and value != 1)  # 1 is a likely weight too
    return already_holds_count or is_number_of_steps or _is_setting_own_attribute(problem)


def _is_setting_own_attribute(problem: Problem) -> bool:
    """Return whether the assignment to ``problem`` that is under way is made by its own method."""
    frame = inspect.currentframe()
    # We go up the call stack, past this module and every __setattr__, to the assignment itself.
    while frame and (frame.f_globals is globals() or frame.f_code.co_name == "__setattr__"):
        frame = frame.f_back
    return frame is not None and frame.f_locals.get("self") is problem
