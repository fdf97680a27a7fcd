"""Checks that apply to every kind of plugin."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import pickling
from fkrepro.core.vetting.rows import ROUND_OFF, coupling_message, examine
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

    def call(*arrays: Array) -> Array:
        with failing_as_assertion(f"{name}, on points of the shape {arrays[0].shape}"):
            result = np.array(function(*arrays), dtype=float)
        shape = (*arrays[0].shape[:-1], *tail)
        require(
            result.shape in (shape, tail),
            f"{name} returned the shape {result.shape} for points of the shape "
            f"{arrays[0].shape}. Make it return {shape}, and index with x[..., 0].",
        )
        return np.broadcast_to(result, shape)

    behaviour = examine(call, arguments)
    require(not any(behaviour.overwrote), mutation_message(name))
    require(
        np.isfinite(behaviour.result).all(), f"{name} returned NaN or infinity. Make it finite."
    )
    require(
        not behaviour.is_random,
        f"{name} is not deterministic: two calls differ. Remove its randomness and its state.",
    )
    require(behaviour.coupling <= ROUND_OFF, coupling_message(name))
    return behaviour.result


def check_travels(name: str, plugin: object) -> None:
    """Worker processes get their plugins by pickle."""
    with failing_as_assertion(f"{name} cannot be sent to workers. Keep files and locks out of it"):
        pickle.loads(pickling.dumps(plugin))
