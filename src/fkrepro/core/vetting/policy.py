"""Vets a policy, or a plugin's ground truth."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from fkrepro.core import user_functions
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import trial_points
from fkrepro.core.vetting.rows import examine, judge_coupling
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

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


def spare_copy(plugin: Any) -> Any:
    """A copy if one can be made, so that our trial calls reach no log, counter or generator."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(plugin))
    except Exception:
        return plugin


def is_built_in(plugin: object) -> bool:
    """Whether this is one of our objects, or a method of one. Our tests have vetted those."""
    return type(getattr(plugin, "__self__", plugin)).__module__.startswith("fkrepro.")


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
