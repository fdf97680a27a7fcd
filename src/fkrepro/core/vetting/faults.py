"""What all checks share: faults, points to try, and the test of a function on a batch of rows."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.calls import in_place_message
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import ROUND_OFF, Array

# Near points differ from x₀ by at most this share of it, so they stay on its side of zero.
_NEAR = 0.2
# Wide points have this deviation, in multiples of x₀.
_WIDE = 2
# Bounds further apart than this say nothing about the size of a control.
_REMOTE = 1e3

# Single precision sums in another order when the batch has another size.
_SINGLE_PRECISION = 1e-3


@dataclass(frozen=True)
class Fault:
    """``message`` names the cause and the remedy. Unless ``is_certain``, results may be right."""

    message: str
    is_certain: bool = True


def refuse_or_warn(faults: Iterable[Fault]) -> None:
    """Raise the first certain fault. If there is none, warn once of each of the others."""
    distinct = list(dict.fromkeys(faults))
    for fault in distinct:
        if fault.is_certain:
            raise FkreproError(fault.message)
    for fault in distinct:
        warnings.warn(fault.message, stacklevel=3)


def probe_points(problem: Problem, leading: tuple[int, ...], *, wide: bool) -> tuple[Array, Array]:
    """States and admissible controls with these ``leading`` axes.

    The states are near x₀, since a function need not be defined far away. If ``wide``, all but
    the first are far, where saturations and branches show.
    """
    rng, x0 = np.random.default_rng(leading), problem.x0
    x = x0 + np.where(x0, x0, 0.1) * rng.uniform(-_NEAR, _NEAR, (*leading, len(x0)))
    if wide:
        far = x.reshape(-1, len(x0))[1:]
        far += np.where(x0, x0, 1.0) * rng.normal(0, _WIDE, far.shape)
        x = np.clip(x, *problem.domain) if problem.domain else x
    low, high = problem.control_bounds
    size = np.where(high - low < _REMOTE, high - low, 1.0)
    low, high = (
        np.maximum(low, problem.resting_control - size),
        np.minimum(high, problem.resting_control + size),
    )
    return x, rng.uniform(low, high, (*leading, problem.control_dim))


def probe_steps(problem: Problem) -> tuple[tuple[int, bool], ...]:
    """The first, the middle and the last step, and whether each gets wide points."""
    return (0, False), (problem.steps // 2, True), (problem.steps - 1, False)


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
