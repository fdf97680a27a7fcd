"""What all checks share: faults, points to try, and the test of a function on a batch of rows."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fkrepro.core.problem import Problem, resting_control
from fkrepro.core.vetting.advice import in_place_message
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF

# Near states differ from x₀ by at most this share of it, so they stay on its side of zero.
_NEAR_SHARE = 0.2
# Wide states have this standard deviation, in multiples of x₀.
_WIDE_DEVIATION = 2
# Bounds further apart than this say nothing about the size of a control.
_WIDEST_BOUNDS = 1e3
# Single precision sums in another order when the batch has another size, and differs by this much.
_SINGLE_PRECISION_GAP = 1e-3


@dataclass(frozen=True)
class Fault:
    """Something that is wrong with a user's code.

    Attributes:
        message: The cause and the remedy.
        is_certain: Whether results would surely be wrong. If not, a first use only warns.
    """

    message: str
    is_certain: bool = True


def refuse_or_warn(faults: Iterable[Fault]) -> None:
    """Raise the first certain fault. If there is none, warn once of each of the others."""
    distinct = list(dict.fromkeys(faults))
    for fault in distinct:
        if fault.is_certain:
            raise FkreproError(fault.message)
    for fault in distinct:
        warnings.warn(fault.message, stacklevel=3)  # the caller of the function that vets


def probe_points(problem: Problem, leading: tuple[int, ...], *, wide: bool) -> tuple[Array, Array]:
    """Return states and admissible controls to try functions on, with these ``leading`` axes.

    The states are near x₀, since a function need not be defined far away. If ``wide``, all but the
    first lie far from x₀, to reach a function's other branches. Saved files identify their problem
    by its values at these points, so the points must never change.
    """
    rng = np.random.default_rng(seed=leading)  # so each shape of a batch has its own fixed points
    x0 = problem.x0
    near_scale = np.where(x0 != 0, x0, 0.1)  # a state that starts at zero has no scale of its own
    x = x0 + near_scale * rng.uniform(-_NEAR_SHARE, _NEAR_SHARE, (*leading, len(x0)))
    if wide:
        wide_scale = np.where(x0 != 0, x0, 1.0)
        all_but_first = x.reshape(-1, len(x0))[1:]  # a view, through which x changes
        all_but_first += wide_scale * rng.normal(0, _WIDE_DEVIATION, all_but_first.shape)
        if problem.domain is not None:
            x = np.clip(x, *problem.domain)

    low, high = problem.control_bounds
    # Controls are drawn within the bounds, and at most one scale from the resting control. The
    # scale is the width of the bounds, or 1 if they are very far apart.
    control_scale = np.where(high - low < _WIDEST_BOUNDS, high - low, 1.0)
    lowest = np.maximum(low, resting_control(problem) - control_scale)
    highest = np.minimum(high, resting_control(problem) + control_scale)
    u = rng.uniform(lowest, highest, (*leading, problem.control_dim))
    return x, u


@dataclass(frozen=True)
class ProbeStep:
    """A step at which to try a user's function, and whether its states lie far from x₀."""

    index: int
    is_far_from_x0: bool


def probe_steps(problem: Problem) -> tuple[ProbeStep, ...]:
    """Return the steps at which to try a user's function, which are the first, middle and last."""
    return (
        ProbeStep(index=0, is_far_from_x0=False),
        ProbeStep(index=problem.steps // 2, is_far_from_x0=True),
        ProbeStep(index=problem.steps - 1, is_far_from_x0=False),
    )


def row_faults(
    name: str,
    function: Callable[..., Array],
    arrays: Sequence[Array],
    *,
    tolerated: float = 0.0,
    may_be_random: bool = False,
) -> Iterator[Fault]:
    """Yield a fault if ``function(*arrays)`` changes its input, is random, or mixes its rows.

    Args:
        name: What the faults call the function.
        function: It takes the ``arrays``, and returns a result for each of their rows.
        arrays: States, and perhaps controls.
        tolerated: How far the other rows may move a row's result, relative to its size, before
            the fault is certain. A solver inside may stop for the whole batch at once.
        may_be_random: Whether two calls may differ.
    """

    def call_on_copies(inputs: Sequence[Array]) -> Array:
        """Return a copy of the function's result on copies of ``inputs``, without warnings."""
        with np.errstate(all="ignore"):
            return np.array(function(*_column_major_copies(inputs)))

    inputs = _column_major_copies(arrays)
    with np.errstate(all="ignore"):
        result = np.array(function(*inputs))
    # The function has changed an input if that no longer equals the array that it was copied from.
    states_are_intact, *controls_are_intact = map(np.array_equal, inputs, arrays)
    if not states_are_intact:
        yield Fault(in_place_message(name))
    if not all(controls_are_intact):
        yield Fault(
            f"{name} modifies its input u in place, so other functions may see another control. "
            "Work on a copy: u = u.copy().",
            is_certain=False,
        )

    calls_made = [(arrays, result)]

    def call_and_record(inputs: Sequence[Array]) -> Array:
        """Return the function's result on copies of ``inputs``, and note the call."""
        output = call_on_copies(inputs)
        calls_made.append((inputs, output))
        return output

    def calls_repeat() -> bool:
        """Return whether each call so far gives the same result when it is made again."""
        return all(
            np.array_equal(output, call_on_copies(inputs), equal_nan=True)
            for inputs, output in calls_made
        )

    if calls_repeat():
        with np.errstate(all="ignore"):
            coupling = _coupling(call_and_record, arrays, result)
        if coupling <= ROUND_OFF:
            return
        # A rare random event in one of those calls would look just like mixed rows.
        if calls_repeat():
            yield _coupling_fault(name, is_certain=coupling > tolerated)
            return
    if not may_be_random:
        yield randomness_fault(name)


def randomness_fault(name: str) -> Fault:
    """Return the fault of a function that gives two results for the same input."""
    return Fault(
        f"{name} is not deterministic: two calls differ, so no seed fixes the results. "
        "Keep no state, and put any randomness into the diffusion.",
        is_certain=False,
    )


def _column_major_copies(arrays: Sequence[Array]) -> list[Array]:
    """Return column-major copies of ``arrays``.

    A `Problem` passes arrays of that layout to a user's function without copying them. So if the
    function writes into its input, we can see that in these copies.
    """
    return [array.copy(order="F") for array in arrays]


def _coupling_fault(name: str, *, is_certain: bool) -> Fault:
    """Return the fault of a function whose result for one row depends on the other rows."""
    message = (
        f"{name} gives a point another result alone than in a batch. Each row is a separate "
        "point: index with x[..., 0], not x[0], and give every sum, norm or maximum axis=-1."
    )
    if not is_certain:
        message += (
            " The difference is small, so ignore this if it is the tolerance of a solver inside."
        )
    return Fault(message, is_certain)


def _coupling(
    function: Callable[[Sequence[Array]], Array], arrays: Sequence[Array], result: Array
) -> float:
    """Return how much a row's result depends on the other rows of a batch, from 0 to 1.

    ``result`` is ``function(arrays)``. We test the first, middle and last row. For each, we replace
    all other rows by copies of it, and measure the relative change in its result. The largest
    change is returned.

    An iterative solver inside the function can cause small changes. But it cannot make a row's
    result alone differ from that among its own copies, so in that case we return 1.
    """
    leading = arrays[0].shape[:-1]
    count = math.prod(leading)
    flat_arrays = [array.reshape(count, -1) for array in arrays]
    in_batch = result.reshape(count, -1)
    # Gaps are also set against the median result, so that a result near zero does not inflate them.
    magnitudes = np.where(np.isfinite(in_batch), np.abs(in_batch), 0)
    median_magnitude = np.sort(magnitudes, axis=0)[count // 2]

    def result_for(rows: Sequence[int]) -> Array:
        """Return the function's results, one in each row, for a batch of just these ``rows``."""
        shape = leading if len(rows) > 1 else (1,) * len(leading)
        inputs = [array[rows].reshape(*shape, -1) for array in flat_arrays]
        return function(inputs).reshape(len(rows), -1)

    coupling = 0.0
    first_middle_and_last = {0, count // 2, count - 1}
    for row in first_middle_and_last:
        # We ignore an error here, since a sound function may fail on one row, as by np.squeeze.
        with suppress(FkreproError):
            among_copies = result_for([row] * count)[row]
            coupling = max(coupling, _relative_gap(among_copies, in_batch[row], median_magnitude))
            (alone,) = result_for([row])
            # In single precision, a sum depends a little on the size of the batch. We allow for
            # that only as long as no row has been seen to depend on the others.
            allowed = ROUND_OFF if coupling > ROUND_OFF else _SINGLE_PRECISION_GAP
            if _relative_gap(alone, among_copies, median_magnitude) > allowed:
                return 1.0
    return coupling


def _relative_gap(a: Array, b: Array, floor: Array) -> float:
    """Return the largest |a - b| / (|a| + |b| + floor). It is 1 where only one is not finite."""
    are_same = (a == b) | (np.isnan(a) & np.isnan(b))
    # Where an entry is not finite the quotient is NaN, which `fmin` replaces by 1.
    gaps = np.fmin(np.abs(a - b) / (np.abs(a) + np.abs(b) + floor), 1)
    return float(gaps.max(initial=0.0, where=~are_same))
