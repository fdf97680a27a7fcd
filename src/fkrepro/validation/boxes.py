"""Checks of a box, such as the bounds of the controls, in our layout and in SciPy's two."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array
from fkrepro.validation import compat
from fkrepro.validation.arrays import array
from fkrepro.validation.scalars import is_number

UsersBox = Any
"""What a user passed as a box, which may be anything."""


def box(key: str, value: UsersBox, dim: int | None, *, finite: bool) -> tuple[Array, Array]:
    """Return the vectors ``(low, high)`` of a box with ``dim`` axes, or raise if it is not valid.

    The box may be ``(low, high)``, a ``scipy.optimize.Bounds``, or one pair for each axis, as in
    SciPy. Two pairs could be either layout. They are read as ``(low, high)``, with a warning if
    SciPy's reading is more likely. ``dim=None`` allows any number of axes, and ``finite`` refuses
    infinite bounds. Errors call the argument ``key``.
    """
    if hasattr(value, "lb") and hasattr(value, "ub"):
        # SciPy lets one number bound every axis, and the zeros stretch it to ``dim`` entries.
        low, high, _ = np.broadcast_arrays(value.lb, value.ub, np.zeros(dim or 1))
        return _checked_corners(key, (low, high), dim, finite=finite)
    scipy_reading = _corners_of_pairs(value)
    if scipy_reading is None:
        return _checked_corners(key, value, dim, finite=finite)
    # Our layout has exactly two entries, so any other number of pairs must be SciPy's.
    is_ambiguous = len(value) == 2
    if not is_ambiguous:
        return _checked_corners(key, scipy_reading, dim, finite=finite)

    hint = f"If you meant one (low, high) for each axis, as in SciPy, write {key}={scipy_reading}."
    try:
        low, high = _checked_corners(key, value, dim, finite=finite)
    except FkreproError as error:
        raise FkreproError(f"{error} {hint}") from None
    compat.warn_if_meant_as_in_scipy(key, value, (low, high), hint)
    return low, high


def _checked_corners(
    key: str, corners: UsersBox, dim: int | None, *, finite: bool
) -> tuple[Array, Array]:
    """Return ``corners`` as two vectors ``(low, high)``, or raise if they make no box.

    They must have ``dim`` entries, unless that is ``None``, and the box must not be empty. With
    ``finite``, infinite bounds are refused too.
    """
    remedy = "Use a pair (low, high)."
    if key == "control_bounds" and _holds_function(corners):
        raise invalid(
            key,
            corners,
            f"{remedy} Both are constant. For a bound that depends on the state or the time, give "
            "the widest bounds here, and clip u inside the drift, the diffusion and the running "
            "cost, as in c = np.minimum(u, np.maximum(x, 0)).",
        )
    try:
        low, high = corners
    except (TypeError, ValueError):
        raise invalid(key, corners, remedy) from None
    low = array(f"{key}[0]", low, (dim,), finite=finite)
    high = array(f"{key}[1]", high, low.shape, finite=finite)
    is_empty = (low > high) | (low == np.inf) | (high == -np.inf)
    if is_empty.any():
        raise FkreproError(
            f"{key}=({low.tolist()}, {high.tolist()}) is empty. Put each low bound below its high."
        )
    return low, high


def _holds_function(value: UsersBox) -> bool:
    """Return whether ``value`` is a function, or holds one in its nested lists and tuples."""
    if isinstance(value, list | tuple):
        return any(_holds_function(entry) for entry in value)
    return callable(value)


def _corners_of_pairs(pairs: UsersBox) -> tuple[list[float], list[float]] | None:
    """Return ``(low, high)`` for SciPy's layout, or ``None`` if ``pairs`` cannot be read so.

    That layout has one pair for each axis, in which ``None`` stands for no bound.
    """
    if not isinstance(pairs, Collection):
        return None
    try:
        lows = [-math.inf if low is None else low for low, _ in pairs]
        highs = [math.inf if high is None else high for _, high in pairs]
    except (TypeError, ValueError):
        return None
    if not all(is_number(bound) for bound in lows + highs):
        return None
    if not all(low <= high for low, high in zip(lows, highs, strict=True)):
        return None
    return [float(low) for low in lows], [float(high) for high in highs]
