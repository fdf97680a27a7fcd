"""Checks that turn what a user passes into clean values, or say what is wrong with it."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
import psutil

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def unquoted(value: object) -> str:
    """The end of a remedy for a number that came as text."""
    return ", with no quotes" if isinstance(value, str) and value[-1:].isdigit() else ""


def count(key: str, value: Any, minimum: int = 1) -> int:
    """A whole number of at least ``minimum``. ``1e3`` is one."""
    if not (_is_number(value) and math.isfinite(value) and value == int(value) >= minimum):
        raise FkreproError(
            f"{key}={value!r} is not valid. Use a whole number, {minimum} or more{unquoted(value)}."
        )
    return int(value)


def number(key: str, value: Any) -> float:
    """A finite number."""
    if not (_is_number(value) and math.isfinite(value)):
        raise FkreproError(f"{key}={value!r} is not valid. Use a finite number{unquoted(value)}.")
    return float(value)


def positive(key: str, value: Any) -> float:
    """A finite number above zero."""
    if number(key, value) <= 0:
        raise FkreproError(f"{key}={value!r} is not valid. Use a number above zero.")
    return float(value)


def array(key: str, value: Any, shape: tuple[int | None, ...], *, finite: bool = True) -> Array:
    """A read-only copy of ``value`` with ``shape``, where ``None`` stands for any length."""
    shown = f"{key}={reprlib.repr(value.tolist() if isinstance(value, np.ndarray) else value)}"
    try:
        result = np.array(value).astype(float, casting="same_kind")
        if any(isinstance(entry, bool) for entry in np.array(value, dtype=object).flat):
            raise TypeError  # YAML reads yes, no, on and off this way
    except (TypeError, ValueError):
        raise FkreproError(
            f"{shown} is not an array of numbers. Use numbers only, in rows of equal length."
        ) from None
    if result.size == 1:
        result = result.reshape((1,) * len(shape))
    fits = result.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, result.shape, strict=True)
    )
    if not fits or result.size == 0:
        wanted = str(shape).replace("None", "any")
        raise FkreproError(f"{shown} has the shape {result.shape}. Give it the shape {wanted}.")
    if np.isnan(result).any() or (finite and np.isinf(result).any()):
        raise FkreproError(f"{shown} holds NaN or infinity. Use finite numbers.")
    return frozen(result)


def box(key: str, value: Any, dim: int | None, *, finite: bool) -> tuple[Array, Array]:
    """A pair ``(low, high)`` of vectors with low ≤ high."""
    try:
        low, high = value
    except (TypeError, ValueError):
        raise FkreproError(f"{key}={value!r} is not valid. Use a pair (low, high).") from None
    low = array(f"{key}[0]", low, (dim,), finite=finite)
    high = array(f"{key}[1]", high, low.shape, finite=finite)
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise FkreproError(
            f"{key}=({low.tolist()}, {high.tolist()}) is empty. Put each low bound below its high."
        )
    return low, high


def states(x: Any, dim: int) -> Array:
    """Points of the shape ``(..., dim)``."""
    try:
        points = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        raise FkreproError(f"x={reprlib.repr(x)} is not valid. Use an array of numbers.") from None
    if points.shape[-1:] != (dim,):
        raise FkreproError(f"x has the shape {points.shape}. Give states the shape (..., {dim}).")
    return points


def step_index(i: Any, last: int, first: int = 0) -> int:
    """A step in first…last."""
    if not (_is_number(i) and first <= i <= last and i == int(i)):
        raise FkreproError(f"i={i!r} is not a step. Use a whole number from {first} to {last}.")
    return int(i)


def function(key: str, value: Any, signature: str) -> Any:
    """Something that can be called."""
    if not callable(value):
        raise FkreproError(f"{key}={reprlib.repr(value)} is not valid. Use a function {signature}.")
    return value


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this machine has free."""
    free = psutil.virtual_memory().available
    if needed > free:
        raise FkreproError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and "
            f"{free / 2**30:,.1f} GiB is free. {remedy}"
        )
