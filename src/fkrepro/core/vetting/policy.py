"""Vets a policy, or a plugin's ground truth."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fkrepro import pickling
from fkrepro.core import user_functions
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import trial_points
from fkrepro.core.vetting.rows import examine, judge_coupling
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.pickling import spare_copy

# A policy may hold an optimiser that stops for the whole batch at once.
_TOLERATED_COUPLING = 1e-2
# A control that was clipped in single precision is this far outside.
_SINGLE_PRECISION = 1e-6


def vet_policy(
    problem: Problem, policy: Policy, *, name: str = "policy", leading: tuple[int, ...] = (7,)
) -> None:
    """Refuse a policy whose control for one state depends on the other states of the batch.

    ``leading`` are axes like those that the caller will use. A random policy passes, and one
    that fails is left to fail on real states, where the error can say more.
    """
    _vet(problem, name, policy, leading, (problem.control_dim,))
    if not is_built_in(policy) and _keeps_state(problem, policy, leading):
        warnings.warn(
            f"{name} keeps state from one run to the next, so its results depend on what ran "
            "before. Reset it at step 0, or make what it remembers a state of the problem.",
            stacklevel=3,
        )


def vet_truth(problem: Problem, truth: GroundTruth) -> None:
    """`vet_policy` for both methods of a ground truth, in the layouts that sweeps use."""
    vet_policy(problem, truth.policy, name="The ground truth's policy", leading=(3, 5))
    _vet(problem, "The ground truth's value", truth.value, (7,), ())


def bounds_violation(problem: Problem, i: int, u: Array) -> str | None:
    """A sentence that says how the controls ``u`` of step i leave their bounds, if they do."""
    low, high = problem.control_bounds
    if low.max() <= u.min() and u.max() <= high.min():
        return None
    excess = np.maximum(low - u, u - high) - _SINGLE_PRECISION * np.abs(u)
    if not (excess > 1e-12).any():
        return None
    *_, j = worst = np.unravel_index(np.nanargmax(excess), excess.shape)
    return (
        f"The policy leaves its bounds: at step {i} it sets control {j} to {u[worst]:.6g}, outside "
        f"[{low[j]:g}, {high[j]:g}]. Return np.clip(u, *problem.control_bounds)."
    )


def is_built_in(function: object) -> bool:
    """Whether this function, method or object is ours. Our tests have vetted those."""
    inner = getattr(function, "rule", function)  # a CheckedPolicy may hold a user's rule
    return all(str(getattr(f, "__module__", "")).startswith("fkrepro.") for f in (function, inner))


def _keeps_state(problem: Problem, policy: Policy, leading: tuple[int, ...]) -> bool:
    """Whether a second run from step 0 gives other controls, and chance is not the reason."""
    x = trial_points(problem, leading, wide=False)[0]

    def run(policy: Policy) -> Array:
        return np.array([np.array(policy(i, x.copy())) for i in range(min(problem.steps, 3))])

    with suppress(Exception), np.errstate(all="ignore"):
        one, other = spare_copy(policy), spare_copy(policy)
        first, again, of_other = run(one), run(one), run(other)
        if np.array_equal(first, again, equal_nan=True):
            return False
        return np.array_equal(first, of_other, equal_nan=True) and not _holds_generator(policy)
    return False


def _holds_generator(policy: Policy) -> bool:
    with suppress(Exception):
        return b"numpy.random._pickle" in pickling.dumps(policy)
    return False


def _vet(
    problem: Problem,
    name: str,
    function: Callable[[int, Array], Any],
    leading: tuple[int, ...],
    tail: tuple[int, ...],
) -> None:
    if is_built_in(function):
        return
    function = spare_copy(function)

    def call(i: int, x: Array) -> Array:
        return user_functions.call(name, i, (*x.shape[:-1], *tail), len(tail), function, i, x)

    couplings, overwrites = [0.0], False
    for i, wide in ((0, False), (problem.steps // 2, True), (problem.steps - 1, False)):
        with suppress(FkreproError):
            states = trial_points(problem, leading, wide=wide)[0]
            behaviour = examine(partial(call, i), [states])
            couplings.append(behaviour.coupling)
            overwrites = overwrites or behaviour.overwrote[0]
    if overwrites:
        raise FkreproError(user_functions.in_place_message(name))
    judge_coupling(name, max(couplings), _TOLERATED_COUPLING)
