"""Whether a batched function treats each row alone, repeats itself, and spares its inputs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from fkrepro.core.user_functions import in_place_message
from fkrepro.core.vetting.faults import Fault
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import ROUND_OFF, Array

# Single precision sums in another order when the batch has another size.
_SINGLE_PRECISION = 1e-3


def row_faults(
    name: str,
    function: Callable[..., Array],
    arrays: Sequence[Array],
    *,
    tolerated: float = 0.0,
    may_be_random: bool = False,
) -> Iterator[Fault]:
    """Call ``function`` a few times on ``arrays``, which are states and perhaps controls.

    ``tolerated`` is how far the other rows may move a row's result, relative to its size, if the
    function holds a solver that stops for the whole batch at once.
    """

    def copies(inputs: Sequence[Array]) -> list[Array]:
        """In the layout that a problem passes on as it is, so that a write shows."""
        return [array.copy(order="F") for array in inputs]

    def call(inputs: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            return np.array(function(*inputs))

    inputs = copies(arrays)
    result = call(inputs)
    if not np.array_equal(inputs[0], arrays[0]):
        yield Fault(in_place_message(name))
    if not all(map(np.array_equal, inputs[1:], arrays[1:])):
        yield Fault(
            f"{name} modifies its input u in place, so other functions may see another control. "
            "Work on a copy: u = u.copy().",
            is_certain=False,
        )
    if np.array_equal(result, call(copies(arrays)), equal_nan=True):
        with np.errstate(all="ignore"):
            coupling = _coupling(lambda rows: call(copies(rows)), arrays, result)
        if coupling > ROUND_OFF:
            yield _coupling_fault(name, is_certain=coupling > tolerated)
    elif not may_be_random:
        yield Fault(
            f"{name} is not deterministic: two calls differ, so no seed fixes the results. "
            "Keep no state, and put any randomness into the diffusion.",
            is_certain=False,
        )


def _coupling_fault(name: str, *, is_certain: bool) -> Fault:
    message = (
        f"{name} gives a point another result alone than in a batch. Each row is a separate "
        "point: index with x[..., 0], not x[0], and give every sum, norm or maximum axis=-1."
    )
    doubt = " The difference is small, so ignore this if it is the tolerance of a solver inside."
    return Fault(message if is_certain else message + doubt, is_certain)


def _coupling(
    call: Callable[[Sequence[Array]], Array], arrays: Sequence[Array], result: Array
) -> float:
    """How far the other rows move a row's result, relative to its size.

    It is 1 if mere copies of the row move it, which no solver's tolerance can explain.
    """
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
