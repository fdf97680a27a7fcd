"""The assertions that the checks of estimators, bases and problems share."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.vetting.advice import in_place_message
from fkrepro.core.vetting.faults import Fault, row_faults
from fkrepro.errors import describe
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.runtime import pickling


def require(condition: object, message: str) -> None:
    """Raise an ``AssertionError`` unless ``condition`` is true, even under ``python -O``."""
    if not condition:
        raise AssertionError(message)


def require_no_faults(faults: Iterable[Fault]) -> None:
    """Raise an ``AssertionError`` with the message of the first of ``faults``, if there is any."""
    for fault in faults:
        raise AssertionError(fault.message)


def are_close(actual: ArrayLike, expected: ArrayLike, tolerance: float = 10 * ROUND_OFF) -> bool:
    """Return whether two arrays have the same shape, and agree within a relative ``tolerance``.

    The tolerance is relative to 1 plus the largest magnitude in ``expected``.
    """
    actual = np.asarray(actual)
    expected = np.asarray(expected)
    if actual.shape != expected.shape:
        return False
    scale = 1 + np.abs(expected).max()
    return bool(np.abs(actual - expected).max() <= tolerance * scale)


@contextmanager
def failing_as_assertion(subject: str) -> Iterator[None]:
    """Turn any exception in the block into an ``AssertionError`` that starts with ``subject``."""
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        if "read-only" in str(error):  # NumPy's words when a plugin writes into an array of ours
            raise AssertionError(in_place_message(subject)) from error
        raise AssertionError(f"{subject}: {describe(error)}") from error


def check_batched_function(
    name: str, function: Callable[[Array], ArrayLike], points: Array, point_shape: tuple[int, ...]
) -> Array:
    """Return ``function(points)``, after checking that it gives finite values of the right shape.

    ``point_shape`` is the shape of the result for one point. The function must also be
    deterministic, treat each point separately, and leave its input alone.
    """

    def checked_call(points: Array) -> Array:
        """Return the function at ``points``, after checking its shape and that it is finite."""
        with failing_as_assertion(f"{name}, on points of the shape {points.shape}"):
            result = np.array(function(points), dtype=float)
        shape = (*points.shape[:-1], *point_shape)
        require(
            result.shape in (shape, point_shape),  # a constant may be returned once for all points
            f"{name} returned the shape {result.shape} for points of the shape "
            f"{points.shape}. Make it return {shape}, and index with x[..., 0].",
        )
        require(np.isfinite(result).all(), f"{name} returned NaN or infinity. Make it finite.")
        return np.broadcast_to(result, shape)

    # This tries the function for randomness, for changing its input, and for mixing the points.
    require_no_faults(row_faults(name, checked_call, [points]))
    return checked_call(points.copy())


def check_can_be_pickled(name: str, plugin: object) -> None:
    """Check that a plugin survives pickling, which is how worker processes get it."""
    with failing_as_assertion(f"{name} cannot be sent to workers. Keep files and locks out of it"):
        pickle.loads(pickling.dumps(plugin))
