"""Whether a batched function treats each row alone, repeats itself, and spares its inputs."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

ROUND_OFF = 1e-9
# Single precision sums in another order when the batch has another size.
_SINGLE_PRECISION = 1e-3


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What a function did with one batch.

    Attributes:
        result: What it returned.
        overwrote: For each input, whether it was changed.
        is_random: Whether a second call gave another result.
        coupling: How far the other rows move a row's result, relative to its size. It is 1 if
            mere copies of the row move it, which no solver's tolerance can explain.
    """

    result: Array
    overwrote: tuple[bool, ...]
    is_random: bool
    coupling: float


def examine(function: Callable[..., Array], arrays: Sequence[Array]) -> Behaviour:
    """Call ``function`` a few times on ``arrays``, which share all axes but their last."""

    def call(inputs: Sequence[Array]) -> Array:
        return np.array(function(*(array.copy(order="F") for array in inputs)))

    with np.errstate(all="ignore"):
        copies = [array.copy(order="F") for array in arrays]  # as a problem passes them on
        result = np.array(function(*copies))
        overwrote = tuple(not np.array_equal(a, b) for a, b in zip(copies, arrays, strict=True))
        is_random = not np.array_equal(result, call(arrays), equal_nan=True)
        coupling = 0.0 if is_random else _coupling(call, arrays, result)
    return Behaviour(result, overwrote, is_random, coupling)


def coupling_message(name: str) -> str:
    """The words for a function whose rows depend on each other."""
    return (
        f"{name} gives a point another result alone than in a batch. Each row is a separate "
        "point: index with x[..., 0], not x[0], and give every sum, norm or maximum axis=-1."
    )


def judge_coupling(name: str, coupling: float, tolerated: float) -> None:
    """Refuse a coupling above what an iteration over the whole batch could leave, else warn."""
    if coupling > tolerated:
        raise FkreproError(coupling_message(name))
    if coupling > ROUND_OFF:
        warnings.warn(
            f"{coupling_message(name)} The difference is only {coupling:.0e} of its size, so "
            "ignore this if it is the tolerance of a solver inside.",
            stacklevel=2,
        )


def _coupling(
    call: Callable[[Sequence[Array]], Array], arrays: Sequence[Array], result: Array
) -> float:
    leading = arrays[0].shape[:-1]
    count = arrays[0][..., 0].size
    rows = [array.reshape(count, -1) for array in arrays]
    expected = result.reshape(count, -1)
    typical = np.sort(np.where(np.isfinite(expected), np.abs(expected), 0), axis=0)[count // 2]

    def on(chosen: Sequence[int]) -> Array:
        shape = leading if len(chosen) > 1 else (1,) * len(leading)
        return call([r[chosen].reshape(*shape, -1) for r in rows]).reshape(len(chosen), -1)

    def gap(a: Array, b: Array) -> float:
        same = (a == b) | (np.isnan(a) & np.isnan(b))
        relative = np.fmin(np.abs(a - b) / (np.abs(a) + np.abs(b) + typical), 1)
        return float(relative.max(initial=0.0, where=~same))

    coupling = 0.0
    for row in {0, count // 2, count - 1}:
        # A function need not work on a batch of one, say if it squeezes. That is no evidence.
        with suppress(FkreproError):
            among_copies = on([row] * count)[row]
            coupling = max(coupling, gap(among_copies, expected[row]))
            by_size = gap(on([row])[0], among_copies)
            if by_size > (ROUND_OFF if coupling > ROUND_OFF else _SINGLE_PRECISION):
                return 1.0
    return coupling
