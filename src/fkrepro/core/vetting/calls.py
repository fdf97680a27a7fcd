"""Calls the functions that a user wrote, and says what is wrong with their results.

Throughout, ``name`` is what an error calls the function, and ``step`` is the step that it names.
"""

import math
import reprlib
from collections.abc import Sequence

import numpy as np

from fkrepro.core.vetting.advice import PROBLEM_SIGNATURES, UserFunction, remedy_for
from fkrepro.errors import DivergenceError, FkreproError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF

TRUE_VALUE = "The ground truth's value"
"""What errors call the method ``value`` of a ground truth."""


def call(
    name: str,
    step: int,
    x: Array,
    point_shape: tuple[int, ...],
    function: UserFunction,
    *arguments: object,
    copy: bool = True,
) -> Array:
    """Return ``function(*arguments)`` as floats, with ``point_shape`` for each of the states ``x``.

    The function may give a single result if that is the same for all states. A policy with one
    control may leave out the last axis, as a regressor does. Any other shape is an error.

    A function may fill and return the same array each time. So pass ``copy=False`` only if the
    result is used up before the next call. Errors give the function's ``name`` and the ``step``.
    """
    shape = (*x.shape[:-1], *point_shape)
    result = evaluate(name, step, function, arguments, copy=copy)
    if result.shape == shape:
        return result
    is_policy_or_value = name not in PROBLEM_SIGNATURES
    lacks_last_axis = (*result.shape, 1) == shape
    if is_policy_or_value and lacks_last_axis:
        return result[..., None]
    if result.shape == point_shape:
        result = result.copy()  # `is_constant` calls the function again, which may refill it
        if is_constant(name, step, function, arguments, result):
            return np.broadcast_to(result, shape)
    raise FkreproError(
        f"{name} returned the shape {result.shape} at step {step}. Make it return {shape}: "
        "keep the leading axes of x, index with x[..., 0], and sum with axis=-1."
    )


def on_rows(
    name: str, function: UserFunction, i: int, x: Array, point_shape: tuple[int, ...]
) -> Array:
    """Return a user's ``function(i, x)``, with ``point_shape`` for each of the states ``(..., n)``.

    The function sees the states as rows ``(count, n)``. Errors call it by ``name``.
    """
    points = rows(x)
    result = call(name, i, points, point_shape, function, i, points)
    return result.reshape((*x.shape[:-1], *point_shape))


def control(name: str, policy: UserFunction, i: int, x: Array, m: int) -> Array:
    """Return the ``m`` controls that a user's policy gives at step i for each state of ``x``."""
    return on_rows(name, policy, i, x, (m,))


def true_value(value: UserFunction, i: int, x: Array) -> Array:
    """Return what the method ``value`` of a ground truth gives at step i for each state."""
    return on_rows(TRUE_VALUE, value, i, x, ())


def rows(points: Array) -> Array:
    """Return ``points (..., n)`` as a writable ``(count, n)``, with each column adjacent in memory.

    A user's function always gets this one kind of array, so a compiler compiles it only once.
    """
    if points.ndim != 2:
        # We flatten as (n, count) and transpose, which leaves each column adjacent in memory.
        columns = points.transpose(-1, *range(points.ndim - 1))  # np.moveaxis is slower
        points = columns.reshape(len(columns), -1).T
    is_ready = points.flags.f_contiguous and points.flags.writeable
    return points if is_ready else np.array(points, order="F")


def evaluate(
    name: str, step: int, function: UserFunction, arguments: Sequence[object], *, copy: bool = True
) -> Array:
    """Return ``function(*arguments)`` as floats of any shape. Its exceptions gain a remedy."""
    try:
        result = function(*arguments)
    except FkreproError:
        raise
    except Exception as error:
        cause = describe(error).rstrip(".")
        remedy = remedy_for(error, name, function, arguments)
        raise FkreproError(f"{name} failed at step {step} with {cause}. {remedy}") from error
    return as_numbers(name, step, result, copy=copy)


def as_numbers(name: str, step: int, result: object, *, copy: bool) -> Array:
    """Return a function's ``result`` as an array of floats, or raise unless it is real numbers.

    NumPy alone would read None as NaN, and drop imaginary parts.
    """
    if result is None:
        raise FkreproError(f"{name} returned None at step {step}. End it with a return statement.")
    try:
        # A tensor of PyTorch must drop its gradient's history before NumPy can read it.
        values = np.asarray(result.detach() if hasattr(result, "detach") else result)
        is_complex = values.dtype.kind == "c" and (abs(values.imag) > ROUND_OFF * abs(values)).any()
        if not is_complex:
            return values.real.astype(float, copy=copy)
        remedy = "Make it real: look for a root or a power of a negative number."
    except (TypeError, ValueError):
        remedy = "Return one array of numbers. Join columns with np.stack([a, b], axis=-1)."
    excerpt = reprlib.repr(result).replace("\n", " ")
    raise FkreproError(f"{name} returned {excerpt} at step {step}. {remedy}")


def as_point_results(
    name: str, step: int, result: object, x: Array, point_shape: tuple[int, ...]
) -> Array:
    """Return a fitted function's ``result`` at ``x (points, n)``, with ``point_shape`` for each.

    Raise unless it has the right number of entries, and the points run along its first axis. Axes
    of length 1 do not count, so that a column of values will do.
    """
    values = as_numbers(name, step, result, copy=False)
    shape = (len(x), *point_shape)
    has_points_first = len(x) == 1 or values.squeeze().shape[:1] == (len(x),)
    if not has_points_first or values.size != math.prod(shape):
        raise FkreproError(
            f"{name} returned the shape {values.shape} at step {step}, for x of the "
            f"shape {x.shape}. Make it return {shape}."
        )
    return values.reshape(shape)


def is_constant(
    name: str, step: int, function: UserFunction, arguments: Sequence[object], result: Array
) -> bool:
    """Return whether the batch's last point, on its own, gives the same ``result`` as the batch.

    The ``result`` of ``function(*arguments)`` had no batch axes. So it is either a true constant,
    or a sum over the whole batch that lacks axis=-1. An empty batch counts as constant, and so does
    a random function, whose generator a second call would advance.
    """
    x = next(argument for argument in arguments if isinstance(argument, np.ndarray))
    is_random = any(isinstance(argument, np.random.Generator) for argument in arguments)
    if x.size == 0 or is_random:
        return True
    last_point = (slice(-1, None),) * (x.ndim - 1)  # [-1:] along each batch axis, which keeps it
    arguments_of_last_point = [
        argument[last_point] if isinstance(argument, np.ndarray) else argument
        for argument in arguments
    ]
    alone = evaluate(name, step, function, arguments_of_last_point)
    return np.array_equal(alone, result, equal_nan=True)


def require_finite(name: str, step: int, result: Array, x: Array) -> Array:
    """Return a function's ``result`` for the states ``x``, if all of it is finite.

    Otherwise raise a `DivergenceError` that names the function and the first state at fault.
    """
    if np.isfinite(result).all():
        return result
    first_bad_entry = tuple(np.argwhere(~np.isfinite(result))[0])
    index_of_state = first_bad_entry[: x.ndim - 1]  # the result has the leading axes of x
    state = x[index_of_state]
    place = f"at step {step}, for x={state.tolist()}"
    if np.isnan(result[first_bad_entry]):
        raise DivergenceError(f"{name} returned NaN {place}. Make it return a finite number there.")
    raise DivergenceError(
        f"{name} returned infinity {place}. Make it finite there or, if the paths escape, "
        "sample with a policy or drift that holds them."
    )
