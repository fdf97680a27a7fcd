"""Calls the functions that a user wrote, and says what is wrong with their results."""

import inspect
import re
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fkrepro.errors import DivergenceError, FkreproError, describe
from fkrepro.numerics.arrays import ROUND_OFF, Array

UserFunction = Callable[..., Any]

TRUE_VALUE = "The ground truth's value"
_ARGUMENTS = {
    "drift": "t, x, u",
    "running_cost": "t, x, u",
    "diffusion": "t, x) or (t, x, u",
    "terminal_cost": "x",
    "The sampling drift": "t, x, rng",
}
_ABOUT_ONE_NUMBER = re.compile("truth value of an array|Python scalars?|scalar index")
_ABOUT_RANGE = re.compile("out of (bounds|range)(?! for array)|interpolation range|outside")
_ABOUT_SHAPES = re.compile("shape|dimension|broadcast|axis|unpack|indices|sequence")


def call(
    name: str,
    step: int,
    x: Array,
    tail: tuple[int, ...],
    function: UserFunction,
    *arguments: Any,
    copy: bool = True,
) -> Array:
    """Call a user's function, which must return the shape ``tail`` for each of the states ``x``,
    or just once if it is the same for all.

    A function may fill and return the same array each time. So pass ``copy=False`` only if the
    result is used up before the next call.
    """
    shape = (*x.shape[:-1], *tail)
    result = evaluate(name, step, function, arguments, copy=copy)
    if result.shape == shape:
        return result
    if name not in _ARGUMENTS and (*result.shape, 1) == shape:  # as a regressor gives one control
        return result[..., None]
    if result.shape == tail:
        result = result.copy()
        if is_constant(name, step, function, arguments, result):
            return np.broadcast_to(result, shape)
    raise FkreproError(
        f"{name} returned the shape {result.shape} at step {step}. Make it return {shape}: "
        "keep the leading axes of x, index with x[..., 0], and sum with axis=-1."
    )


def on_rows(name: str, function: UserFunction, i: int, x: Array, tail: tuple[int, ...]) -> Array:
    """Call a policy or a value ``(i, x)``, which gives the shape ``tail`` for each state."""
    points = rows(x)
    return call(name, i, points, tail, function, i, points).reshape((*x.shape[:-1], *tail))


def control(name: str, policy: UserFunction, i: int, x: Array, m: int) -> Array:
    """The ``m`` controls that a user's policy gives for each of the states ``x``."""
    return on_rows(name, policy, i, x, (m,))


def true_value(value: UserFunction, i: int, x: Array) -> Array:
    """What the method ``value`` of a ground truth gives for each of the states ``x``."""
    return on_rows(TRUE_VALUE, value, i, x, ())


def rows(points: Array) -> Array:
    """``(count, n)``, writable, and with each column adjacent in memory.

    A user's function always gets this one kind of array, so a compiler compiles it only once.
    """
    if points.ndim != 2:
        columns = points.transpose(-1, *range(points.ndim - 1))
        points = columns.reshape(len(columns), -1).T
    is_ready = points.flags.f_contiguous and points.flags.writeable
    return points if is_ready else np.array(points, order="F")


def evaluate(
    name: str, step: int, function: UserFunction, arguments: tuple[Any, ...], *, copy: bool = True
) -> Array:
    """The numbers that a user's function returns, of whatever shape."""
    try:
        result = function(*arguments)
    except FkreproError:
        raise
    except Exception as error:
        advice = _advice(name, function, arguments, error)
        raise FkreproError(
            f"{name} failed at step {step} with {describe(error).rstrip('.')}. {advice}"
        ) from error
    return as_numbers(name, step, result, copy=copy)


def as_numbers(name: str, step: int, result: Any, *, copy: bool) -> Array:
    """``result`` as real numbers. NumPy alone would read None as NaN, and drop imaginary parts."""
    if result is None:
        raise FkreproError(f"{name} returned None at step {step}. End it with a return statement.")
    try:
        values = np.asarray(result.detach() if hasattr(result, "detach") else result)  # PyTorch
        if values.dtype.kind != "c" or not (abs(values.imag) > ROUND_OFF * abs(values)).any():
            return values.real.astype(float, copy=copy)
        remedy = "Make it real: look for a root or a power of a negative number."
    except (TypeError, ValueError):
        remedy = "Return one array of numbers. Join columns with np.stack([a, b], axis=-1)."
    shown = reprlib.repr(result).replace("\n", " ")
    raise FkreproError(f"{name} returned {shown} at step {step}. {remedy}")


def is_constant(
    name: str, step: int, function: UserFunction, arguments: tuple[Any, ...], result: Array
) -> bool:
    """Whether one point alone gives ``result`` too. A sum that lacks axis=-1 does not."""
    arrays = [a for a in arguments if isinstance(a, np.ndarray)]
    if not arrays[0].size or any(isinstance(a, np.random.Generator) for a in arguments):
        return True
    last = (slice(-1, None),) * (arrays[0].ndim - 1)
    point = tuple(a[last] if isinstance(a, np.ndarray) else a for a in arguments)
    return np.array_equal(evaluate(name, step, function, point), result, equal_nan=True)


def require_finite(name: str, step: int, result: Array, x: Array) -> Array:
    """``result``, which a user's function gave for the states ``x``, if all of it is finite."""
    if np.isfinite(result).all():
        return result
    bad = ~np.isfinite(result)
    where = tuple(np.argwhere(bad)[0])
    at = f"at step {step}, for x={x[where[: x.ndim - 1]].tolist()}"
    if np.isnan(result[where]):
        raise DivergenceError(f"{name} returned NaN {at}. Make it return a finite number there.")
    raise DivergenceError(
        f"{name} returned infinity {at}. Make it finite there or, if the paths escape, "
        "sample with a policy or drift that holds them."
    )


def in_place_message(name: str) -> str:
    """The words for a function that writes into the states."""
    return (
        f"{name} modifies its input in place, and others share it. Work on a copy, as with "
        "x = x.copy(), or write a = a + b in place of a += b."
    )


def _advice(name: str, function: UserFunction, arguments: tuple[Any, ...], error: Exception) -> str:
    """The remedy for ``error``, found by trying the function on simpler arguments."""
    names = _ARGUMENTS.get(name, "i, x")
    if not accepts(function, len(arguments)):
        return f"It is called with the arguments ({names}). Give it all of them, used or not."
    if "read-only" in str(error):
        return in_place_message("It")
    now, x = arguments[0], next(a for a in arguments if isinstance(a, np.ndarray))
    if names[0] in "ti" and now > 0 and _works(function, (0 * now, *arguments[1:])):
        return f"It works at {names[0]}=0, but not at {names[0]}={now:g}. " + (
            "Define it from t=0 to t=T, both included: rk4 reads the drift at the end of a step."
            if name == "drift"
            else "Define it at every step."
        )
    if _ABOUT_ONE_NUMBER.search(str(error)):
        return "It gets many points at once. Use np.where for if, and np.sin for math.sin."
    ends = f"from {x.min(initial=np.inf):.3g} to {x.max(initial=-np.inf):.3g}"
    if isinstance(error, ValueError) and _ABOUT_RANGE.search(str(error)):
        return (
            f"It was given states {ends}, and noise can carry a path anywhere. Extend its table, "
            "or clip the states to the table's range before you read it."
        )
    if _ABOUT_SHAPES.search(str(error)):
        return (
            f"It gets many points at once, and here x has the shape {x.shape}. "
            "Index with x[..., 0], and write A·x as x @ A.T."
        )
    return f"Correct it there: it was given states {ends}."


def accepts(function: UserFunction, count: int) -> bool:
    """Whether its signature allows this many arguments, or it has none to read."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        if any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values()):
            signature = inspect.signature(function)  # a decorator that passes everything on
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _works(function: UserFunction, arguments: tuple[Any, ...]) -> bool:
    try:
        function(*arguments)
    except Exception:
        return False
    return True
