"""Calls the functions that a user wrote, and says what is wrong with their results."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array


def call(
    name: str,
    step: int,
    shape: tuple[int, ...],
    core: int,
    user_function: Callable[..., Any],
    *arguments: Any,
) -> Array:
    """Call a user's function, which must return ``shape`` or a constant: its last ``core`` axes."""
    try:
        result = np.asarray(user_function(*arguments), dtype=float)
    except FkreproError:
        raise
    except Exception as error:
        raise FkreproError(
            f"{name} failed at step {step} with {describe(error)}. It must take arrays with any "
            f"leading axes (index with x[..., 0]), and here return the shape {shape}."
        ) from error
    if result.shape == shape:
        return result
    leading = shape[: len(shape) - core]
    if result.shape == shape[len(leading) :] and _is_constant(
        user_function, arguments, result, leading
    ):
        return np.broadcast_to(result, shape)
    raise FkreproError(
        f"{name} returned the shape {result.shape} at step {step}. Make it return {shape}: "
        "keep the leading axes of x, index with x[..., 0], and sum with axis=-1."
    )


def _is_constant(
    user_function: Callable[..., Any],
    arguments: tuple[Any, ...],
    result: Array,
    leading: tuple[int, ...],
) -> bool:
    """Whether one point alone gives ``result`` too. A sum that lacks axis=-1 does not."""
    if 0 in leading or any(isinstance(a, np.random.Generator) for a in arguments):
        return True
    last = (slice(-1, None),) * len(leading)
    alone = user_function(*(a[last] if isinstance(a, np.ndarray) else a for a in arguments))
    return np.array_equal(alone, result, equal_nan=True)


def require_finite(name: str, step: int, result: Array, x: Array) -> Array:
    """``result``, which a user's function gave for the states ``x``, if all of it is finite."""
    if np.isfinite(result).all():
        return result
    bad = ~np.isfinite(result)
    where = tuple(np.argwhere(bad)[0])
    at = f"at step {step}, for x={x[where[: x.ndim - 1]].tolist()}"
    if np.isnan(result[where]):
        raise FkreproError(f"{name} returned NaN {at}. Make it return a finite number there.")
    raise FkreproError(
        f"{name} returned infinity {at}. Make it finite there or, if the paths escape, "
        "sample with a policy or drift that holds them."
    )
