"""Checks that turn what a user passes into clean values, or say what is wrong with it."""

import math
import numbers
import operator
import reprlib
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import psutil

from fkrepro.errors import FkreproError, invalid, unknown_name
from fkrepro.numerics.arrays import Array, frozen


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def unquoted(value: object) -> str:
    """The end of a remedy for a number that came as text."""
    return ", with no quotes" if isinstance(value, str) and value[-1:].isdigit() else ""


def count(key: str, value: Any, minimum: int = 1) -> int:
    """A whole number of at least ``minimum``. ``1e3`` is one."""
    if not (_is_number(value) and math.isfinite(value) and value == int(value) >= minimum):
        raise invalid(key, value, f"Use a whole number, {minimum} or more{unquoted(value)}.")
    return int(value)


def number(key: str, value: Any) -> float:
    """A finite number."""
    if not (_is_number(value) and math.isfinite(value)):
        raise invalid(key, value, f"Use a finite number{unquoted(value)}.")
    return float(value)


def positive(key: str, value: Any) -> float:
    """A finite number above zero."""
    if number(key, value) <= 0:
        raise invalid(key, value, "Use a number above zero.")
    return float(value)


def not_negative(key: str, value: Any) -> float:
    """A finite number that is zero or more."""
    if number(key, value) < 0:
        raise invalid(key, value, "Use a number that is zero or more.")
    return float(value)


def flag(key: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise invalid(key, value, "Use True or False.")
    return bool(value)


def one_of(key: str, value: Any, names: Collection[str]) -> str:
    """One of ``names``."""
    if not isinstance(value, str) or value not in names:
        raise unknown_name(key, value, names)
    return value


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
    """A pair ``(low, high)`` of vectors with low ≤ high, from that or from SciPy's forms."""
    if is_bounds := hasattr(value, "lb") and hasattr(value, "ub"):
        value = np.broadcast_arrays(value.lb, value.ub, np.zeros(dim or 1))[:2]
    as_pairs = None if is_bounds else _as_pairs(value)
    try:
        # Two pairs could be either layout, and have always meant (low, high).
        low, high = value if as_pairs is None or len(value) == 2 else as_pairs
    except (TypeError, ValueError):
        raise invalid(key, value, "Use a pair (low, high).") from None
    other = ""
    if as_pairs is not None and len(value) == 2:
        other = f" If you meant one (low, high) for each axis, as in SciPy, write {key}={as_pairs}."
    try:
        low = array(f"{key}[0]", low, (dim,), finite=finite)
        high = array(f"{key}[1]", high, low.shape, finite=finite)
        if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
            raise FkreproError(
                f"{key}=({low.tolist()}, {high.tolist()}) is empty. "
                "Put each low bound below its high."
            )
    except FkreproError as error:
        raise FkreproError(f"{error}{other}") from None
    if other and _looks_transposed(value, low, high):
        read = " and ".join(f"axis {j} in [{low[j]:g}, {high[j]:g}]" for j in range(2))
        warnings.warn(f"{key}={value!r} is read as (low, high): {read}.{other}", stacklevel=3)
    return low, high


def _as_pairs(value: Any) -> tuple[list[float], list[float]] | None:
    """``(low, high)``, if ``value`` can be read as SciPy's pairs, where None is no bound."""
    try:
        low = [-math.inf if a is None else a for a, _ in value]
        high = [math.inf if b is None else b for _, b in value]
    except (TypeError, ValueError):
        return None
    if not all(map(_is_number, low + high)) or not all(map(operator.le, low, high)):
        return None
    return list(map(float, low)), list(map(float, high))


def _looks_transposed(value: Any, low: Array, high: Array) -> bool:
    """Whether two valid pairs make more sense as SciPy's than as ``(low, high)``."""
    if low[0] == low[1] or high[0] == high[1]:
        return False
    written_as_in_scipy = isinstance(value, list) and isinstance(value[0], tuple)
    only_pairs_hold_zero = max(low[0], high[0]) <= 0 <= min(low[1], high[1]) and high[0] < low[1]
    pins_an_axis = (low == high).any()
    holds_zero = (low <= 0).all() and (high >= 0).all()
    return bool(pins_an_axis or (not holds_zero and (written_as_in_scipy or only_pairs_hold_zero)))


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


def names(key: str, given: Any, *counts: int) -> list[str]:
    """Texts for a plot. There must be as many as one of ``counts``."""
    texts = [str(text) for text in np.ravel(given).tolist()]
    if len(texts) not in counts:
        raise FkreproError(f"{key}={given!r} has {len(texts)} names. Give {counts[0]}.")
    return texts
