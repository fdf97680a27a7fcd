"""Checks of a single value: a number, a flag, a name or a function."""

import math
import numbers
import reprlib
from collections.abc import Collection
from typing import TypeGuard, TypeVar

import numpy as np

from fkrepro.errors import FkreproError, invalid, unknown_name

Function = TypeVar("Function")


def is_number(value: object) -> TypeGuard[float]:
    """Return whether ``value`` is a real number. ``True`` and ``False`` do not count."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def hint_about_quotes(value: object) -> str:
    """Return words to add to an error's remedy if ``value`` looks like a number in quotes.

    They are ", with no quotes" for a text such as "3". For any other value the result is empty.
    """
    looks_like_quoted_number = isinstance(value, str) and value[-1:].isdigit()
    return ", with no quotes" if looks_like_quoted_number else ""


def count(key: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int, or raise unless it is a whole number of at least ``minimum``.

    A float such as 1e3 counts as whole.
    """
    if is_number(value) and minimum <= value < math.inf and value == int(value):
        return int(value)
    raise invalid(key, value, f"Use a whole number, {minimum} or more{hint_about_quotes(value)}.")


def number(key: str, value: object) -> float:
    """Return ``value`` as a float, or raise unless it is a finite number."""
    if is_number(value) and math.isfinite(value):
        return float(value)
    raise invalid(key, value, f"Use a finite number{hint_about_quotes(value)}.")


def positive(key: str, value: object) -> float:
    """Return ``value`` as a float, or raise unless it is a finite number above zero."""
    checked = number(key, value)
    if checked <= 0:
        raise invalid(key, value, "Use a number above zero.")
    return checked


def not_negative(key: str, value: object) -> float:
    """Return ``value`` as a float, or raise unless it is a finite number that is zero or more."""
    checked = number(key, value)
    if checked < 0:
        raise invalid(key, value, "Use a number that is zero or more.")
    return checked


def step_index(i: object, last: int, first: int = 0) -> int:
    """Return ``i`` as an int, or raise unless it is a step from ``first`` to ``last``."""
    if is_number(i) and first <= i <= last and i == int(i):
        return int(i)
    raise FkreproError(f"i={i!r} is not a step. Use a whole number from {first} to {last}.")


def flag(key: str, value: object) -> bool:
    """Return ``value`` as a bool, or raise unless it is Python's or NumPy's True or False."""
    if not isinstance(value, bool | np.bool_):
        raise invalid(key, value, "Use True or False.")
    return bool(value)


def one_of(key: str, value: object, names: Collection[str]) -> str:
    """Return ``value``, or raise unless it is one of ``names``."""
    if not isinstance(value, str) or value not in names:
        raise unknown_name(key, value, names)
    return value


def function(key: str, value: Function, signature: str) -> Function:
    """Return ``value``, or raise unless it is callable.

    The error shows ``signature``, the arguments that the user's function should take.
    """
    if not callable(value):
        raise FkreproError(f"{key}={reprlib.repr(value)} is not valid. Use a function {signature}.")
    return value
