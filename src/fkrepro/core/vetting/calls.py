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
    """Call a user's ``function(*arguments)``, and return its result as floats of a checked shape.

    The arguments include the states ``x``, and the result has ``point_shape`` for each of them. The
    function may also give a single result if that is the same for all states. A policy with one
    control may leave out the last axis. Any other shape is an error, which gives the function's
    ``name`` and the ``step``.

    A function may overwrite and return the same array at each call. So pass ``copy=False`` only if
    you are done with the result before the next call.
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
    return on_rows(TRUE_VALUE, value, i, x, point_shape=())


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
    """Call a user's ``function(*arguments)``, and return its result as floats of any shape.

    Any exception becomes an error that gives the function's ``name``, the ``step`` and a remedy.
    """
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
    """Return a fitted function's ``result`` at ``x (points, n)`` as ``(points, *point_shape)``.

    Raise unless it has that many entries, with the points along its first axis. Axes of length 1
    are ignored, so that a model may return its values as a column.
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

    We ask this when ``function(*arguments)`` has given one result for a whole batch of points. That
    is either a true constant, or a sum over the batch in which the user forgot axis=-1. An empty
    batch passes untested. So does a function that gets a generator, which a test would advance.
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
