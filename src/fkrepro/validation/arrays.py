"""Checks of an array: its shape, and what its entries are."""

import reprlib

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen

Shape = tuple[int | None, ...]
"""The length of each axis, or ``None`` where any length will do."""


def array(key: str, value: object, shape: Shape, *, finite: bool = True) -> Array:
    """Return a read-only array of floats from ``value``, or raise unless it has this ``shape``.

    ``None`` in ``shape`` allows any length. A single number is reshaped to the number of axes in
    ``shape``. NaN is always refused, and infinity is refused if ``finite``. Errors call the
    argument ``key``.
    """
    argument = f"{key}={_abridged(value)}"
    result = _as_floats(value)
    if result is None:
        raise FkreproError(
            f"{argument} is not an array of numbers. Use numbers only, in rows of equal length."
        )
    if result.size == 1:
        result = result.reshape((1,) * len(shape))
    if result.size == 0 or not _has_shape(result, shape):
        wanted = str(shape).replace("None", "any")
        raise FkreproError(f"{argument} has the shape {result.shape}. Give it the shape {wanted}.")
    has_refused_infinity = finite and np.isinf(result).any()
    if np.isnan(result).any() or has_refused_infinity:
        raise FkreproError(f"{argument} holds NaN or infinity. Use finite numbers.")
    return frozen(result)


def _abridged(value: object) -> str:
    """Return ``value`` as a message shows it, with only the first entries of each axis."""
    if not isinstance(value, np.ndarray):
        return reprlib.repr(value)
    # Turning a large array into lists is slow, so we cut it first. We keep one entry more than
    # reprlib shows, so that it still prints "...".
    first_entries = slice(reprlib.aRepr.maxlist + 1)
    on_every_axis = (first_entries,) * value.ndim
    corner = value[on_every_axis]
    return reprlib.repr(np.asarray(corner).tolist())


def _as_floats(value: object) -> Array | None:
    """Return ``value`` as a new array of floats, or ``None`` unless it holds only real numbers."""
    try:
        result = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        return None
    # YAML reads yes, no, on and off as truth values, which NumPy would take for 1 and 0.
    return None if _holds_truth_values(value) else result


def _holds_truth_values(value: object) -> bool:
    """Return whether any entry of an array, or of nested lists, is ``True`` or ``False``."""
    if isinstance(value, np.ndarray):  # the dtype answers this, with no loop over the entries
        return np.issubdtype(value.dtype, np.bool_)
    return any(isinstance(entry, bool) for entry in np.array(value, dtype=object).flat)


def _has_shape(values: Array, shape: Shape) -> bool:
    """Return whether ``values`` has this ``shape``, in which ``None`` allows any length."""
    if values.ndim != len(shape):
        return False
    return all(wanted in (None, length) for wanted, length in zip(shape, values.shape, strict=True))


def states(x: object, dim: int) -> Array:
    """Return ``x`` as an array of floats, or raise unless it has the shape ``(..., dim)``."""
    try:
        points = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        raise FkreproError(f"x={reprlib.repr(x)} is not valid. Use an array of numbers.") from None
    if points.shape[-1:] != (dim,):
        raise FkreproError(f"x has the shape {points.shape}. Give states the shape (..., {dim}).")
    return points


def names(key: str, value: object, *counts: int) -> list[str]:
    """Return ``value`` as a flat list of strings, or raise unless it has an allowed length.

    ``counts`` are the allowed lengths. The error asks for the first of them.
    """
    texts = [str(text) for text in np.asarray(value).ravel().tolist()]
    if len(texts) not in counts:
        raise FkreproError(f"{key}={value!r} has {len(texts)} names. Give {counts[0]}.")
    return texts
