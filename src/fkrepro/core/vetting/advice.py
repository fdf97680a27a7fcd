"""Suggests a remedy when a user's function raises an exception. No result depends on it."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fkrepro.errors import LESS_MEMORY
from fkrepro.numerics.arrays import Array

UserFunction = Callable[..., Any]
"""A function that a user wrote, which may return anything."""

PROBLEM_SIGNATURES = {
    "drift": "t, x, u",
    "running_cost": "t, x, u",
    "diffusion": "t, x) or (t, x, u",
    "terminal_cost": "x",
    "The sampling drift": "t, x, rng",
}
"""The arguments of each function of a problem, by the name that errors give the function."""

# Every other function is a policy or a value.
_POLICY_SIGNATURE = "i, x"

# How NumPy and SciPy word the errors of three common mistakes.
_EXPECTED_ONE_NUMBER = re.compile("truth value of an array|Python scalars?|scalar index")
_OUT_OF_RANGE = re.compile("out of (bounds|range)(?! for array)|interpolation range|outside")
_WRONG_SHAPE = re.compile("shape|dimension|broadcast|axis|unpack|indices|sequence")


def remedy_for(
    error: Exception, name: str, function: UserFunction, arguments: Sequence[Any]
) -> str:
    """Return advice on how to mend the ``error`` that ``function(*arguments)`` has raised.

    ``name`` says which function it is, such as "drift". We may call the function once more, at the
    time 0, to see whether the time is to blame.
    """
    if isinstance(error, MemoryError):
        return LESS_MEMORY
    signature = PROBLEM_SIGNATURES.get(name, _POLICY_SIGNATURE)  # such as "t, x, u"
    if not accepts(function, len(arguments)):
        return f"It is called with the arguments ({signature}). Give it all of them, used or not."
    if "read-only" in str(error):
        return in_place_message("It")
    first_parameter = signature.partition(",")[0]
    if first_parameter in ("t", "i") and _works_at_time_zero(function, arguments):
        if name == "drift":
            remedy = (
                "Define it from t=0 to t=T, both included: rk4 reads the drift at the end of a "
                "step."
            )
        else:
            remedy = "Define it at every step."
        now = f"{first_parameter}={arguments[0]:g}"
        return f"It works at {first_parameter}=0, but not at {now}. {remedy}"
    x = next(argument for argument in arguments if isinstance(argument, np.ndarray))
    return _remedy_from_wording(error, x)


def _works_at_time_zero(function: UserFunction, arguments: Sequence[Any]) -> bool:
    """Return whether a failed call succeeds if its first argument, a time or step, is set to 0."""
    time, *others = arguments
    if time <= 0:
        return False
    try:
        function(type(time)(0), *others)  # 0 for a step, and 0.0 for a time
    except Exception:
        return False
    return True


def _remedy_from_wording(error: Exception, x: Array) -> str:
    """Return the remedy that the words of ``error`` suggest, for a call on the states ``x``."""
    if _EXPECTED_ONE_NUMBER.search(str(error)):
        return "It gets many points at once. Use np.where for if, and np.sin for math.sin."
    extremes = f"from {x.min(initial=np.inf):.3g} to {x.max(initial=-np.inf):.3g}"
    if isinstance(error, ValueError) and _OUT_OF_RANGE.search(str(error)):
        return (
            f"It was given states {extremes}, and noise can carry a path anywhere. Extend its "
            "table, or clip the states to the table's range before you read it."
        )
    if _WRONG_SHAPE.search(str(error)):
        return (
            f"It gets many points at once, and here x has the shape {x.shape}. "
            "Index with x[..., 0], and write A·x as x @ A.T."
        )
    return f"Correct it there: it was given states {extremes}."


def in_place_message(name: str) -> str:
    """Return the message, with its remedy, for a function that writes into its input."""
    return (
        f"{name} modifies its input in place, and others share it. Work on a copy, as with "
        "x = x.copy(), or write a = a + b in place of a += b."
    )


def accepts(function: UserFunction, count: int) -> bool:
    """Return whether ``function`` can be called with ``count`` positional arguments.

    If Python cannot read its signature, as for some compiled code, we assume that it can.
    """
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        kinds = [parameter.kind for parameter in signature.parameters.values()]
        # A decorator that takes *args passes them on, so the function that it wraps decides.
        if inspect.Parameter.VAR_POSITIONAL in kinds:
            signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))  # any values will do, since only their number is checked
    except TypeError:
        return False
    return True
