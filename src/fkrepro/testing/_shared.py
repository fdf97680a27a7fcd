"""Checks that apply to every kind of plugin."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.vetting.calls import in_place_message
from fkrepro.core.vetting.faults import Fault, row_faults
from fkrepro.errors import describe
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.runtime import pickling


def require(condition: object, message: str) -> None:
    """An assertion that ``python -O`` keeps."""
    if not condition:
        raise AssertionError(message)


def close(a: ArrayLike, b: ArrayLike, tolerance: float = 10 * ROUND_OFF) -> bool:
    """Whether the arrays agree, relative to the largest entry."""
    a, b = np.asarray(a), np.asarray(b)
    return a.shape == b.shape and bool(np.abs(a - b).max() <= tolerance * (1 + np.abs(b).max()))


@contextmanager
def failing_as_assertion(name: str) -> Iterator[None]:
    """Report whatever goes wrong inside as a failed check."""
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        if "read-only" in str(error):
            raise AssertionError(in_place_message(name)) from error
        raise AssertionError(f"{name}: {describe(error)}") from error


def require_none(faults: Iterable[Fault]) -> None:
    """Here a fault fails even if first use would only warn of it."""
    for fault in faults:
        raise AssertionError(fault.message)


def check_function(
    name: str, function: Callable[..., ArrayLike], points: Array, tail: tuple[int, ...]
) -> Array:
    """Check a function that gives the shape ``tail`` for each of ``points``. Returns its result."""

    def call(points: Array) -> Array:
        with failing_as_assertion(f"{name}, on points of the shape {points.shape}"):
            result = np.array(function(points), dtype=float)
        shape = (*points.shape[:-1], *tail)
        require(
            result.shape in (shape, tail),
            f"{name} returned the shape {result.shape} for points of the shape "
            f"{points.shape}. Make it return {shape}, and index with x[..., 0].",
        )
        require(np.isfinite(result).all(), f"{name} returned NaN or infinity. Make it finite.")
        return np.broadcast_to(result, shape)

    require_none(row_faults(name, call, [points]))
    return call(points.copy())


def check_travels(name: str, plugin: object) -> None:
    """Worker processes get their plugins by pickle."""
    with failing_as_assertion(f"{name} cannot be sent to workers. Keep files and locks out of it"):
        pickle.loads(pickling.dumps(plugin))
