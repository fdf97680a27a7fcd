"""Checks that apply to every kind of plugin."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from fkrepro.errors import describe
from fkrepro.numerics.arrays import Array


def require(condition: object, message: str) -> None:
    """An assertion that ``python -O`` keeps."""
    if not condition:
        raise AssertionError(message)


def close(a: ArrayLike, b: ArrayLike, tolerance: float) -> bool:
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
            raise AssertionError(mutation_message(name)) from error
        raise AssertionError(f"{name}: {describe(error)}") from error


def mutation_message(name: str) -> str:
    return f"{name} modifies its input in place, and others share it. Write a = a + b, not a += b."


def check_function(
    name: str, function: Callable[..., ArrayLike], arguments: list[Array], tail: tuple[int, ...]
) -> Array:
    """Check a function of batched points, which adds the axes ``tail``. Returns its result."""
    leading = arguments[0].shape[:-1]

    def call(*arrays: Array) -> Array:
        copies = [array.copy() for array in arrays]
        with failing_as_assertion(f"{name}, on points of the shape {arrays[0].shape}"):
            result = np.array(function(*copies), dtype=float)
        require(all(map(np.array_equal, copies, arrays)), mutation_message(name))
        shape = (*arrays[0].shape[:-1], *tail)
        require(
            result.shape in (shape, tail),
            f"{name} returned the shape {result.shape} for points of the shape "
            f"{arrays[0].shape}. Make it return {shape}, and index with x[..., 0].",
        )
        return np.broadcast_to(result, shape)

    result = call(*arguments)
    require(np.isfinite(result).all(), f"{name} returned NaN or infinity. Make it finite.")
    require(
        np.array_equal(result, call(*arguments)),
        f"{name} is not deterministic: two calls differ. Remove its randomness and its state.",
    )
    alone = [call(*(array[at][None] for array in arguments))[0] for at in np.ndindex(leading)]
    require(
        close(np.reshape(alone, result.shape), result, 1e-9),
        f"{name} gives a point another result alone than in a batch. Reduce over axis=-1 only.",
    )
    return result


def check_travels(name: str, plugin: object) -> None:
    """Worker processes get their plugins by pickle."""
    with failing_as_assertion(f"{name} cannot be sent to workers. Keep files and locks out of it"):
        cloudpickle.loads(cloudpickle.dumps(plugin))
