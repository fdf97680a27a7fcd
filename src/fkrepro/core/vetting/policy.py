"""Vets a policy, or a plugin's ground truth."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.faults import Fault, probe_points, probe_steps, refuse_or_warn, row_faults
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import copies, pickling

# A policy may hold an optimiser that stops for the whole batch at once.
_TOLERATED_COUPLING = 1e-2
# A control that was clipped in single precision is outside by up to this share of its size.
_SINGLE_PRECISION = 1e-6
# Beside a bound at zero there is no such share, and this much is round-off.
_NEAR_ZERO = 1e-12
# State that is not reset shows within a few steps.
_STEPS_FOR_STATE = 3
# A prime, so that no other axis can be mistaken for that of the points.
_POINTS = 7

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)


def vet_policy(problem: Problem, policy: Policy, *, name: str = "policy") -> None:
    """Refuse a policy whose control for one state depends on the other states of the batch.

    One that fails is left to fail on real states, where the error can say more.
    """
    if not is_built_in(policy):
        faults = list(_faults(problem, name, policy, (problem.control_dim,)))
        refuse_or_warn([*faults, *_repeat_faults(problem, name, policy)])


def vet_truth(problem: Problem, truth: GroundTruth) -> None:
    """`vet_policy` for both methods of a ground truth."""
    if not (hasattr(truth, "value") and hasattr(truth, "policy")):
        raise invalid("truth", truth, "Use fkrepro.ground_truth(problem).")
    vet_policy(problem, truth.policy, name="The ground truth's policy")
    if not is_built_in(truth.value):
        refuse_or_warn(_faults(problem, calls.TRUE_VALUE, truth.value, ()))


def bounds_violation(problem: Problem, i: int, u: Array) -> str | None:
    """A sentence that says how the controls ``u`` of step i leave their bounds, if they do."""
    low, high = problem.control_bounds
    if low.max() <= u.min() and u.max() <= high.min():
        return None
    excess = np.maximum(low - u, u - high) - _SINGLE_PRECISION * np.abs(u)
    if not (excess > _NEAR_ZERO).any():
        return None
    worst = np.unravel_index(np.nanargmax(excess), excess.shape)
    j = worst[-1]
    return (
        f"The policy leaves its bounds: at step {i} it sets control {j} to {u[worst]:.6g}, outside "
        f"[{low[j]:g}, {high[j]:g}]. Return np.clip(u, *problem.control_bounds)."
    )


def bounded_control(problem: Problem, key: str, policy: Policy, i: int, x: Array) -> Array:
    """For a policy whose cost is judged: beyond the bounds, it could beat the optimum."""
    u = calls.control(key, policy, i, x, problem.control_dim)
    if violation := bounds_violation(problem, i, u):
        raise FkreproError(f"{key}= cannot be used. {violation}")
    return u


def is_built_in(function: object) -> bool:
    """Whether this function, method or object is ours. Our tests have vetted those."""
    inner = getattr(function, "rule", function)  # a CheckedPolicy may hold a user's rule
    return all(str(getattr(f, "__module__", "")).startswith("fkrepro.") for f in (function, inner))


def _faults(
    problem: Problem, name: str, function: calls.UserFunction, tail: tuple[int, ...]
) -> Iterator[Fault]:
    """Of a function ``(i, x)`` that gives the shape ``tail`` for each state."""
    spare = copies.copy_object_and_code(function)

    def call(i: int, x: Array) -> Array:
        return calls.on_rows(name, spare, i, x, tail)

    for i, wide in probe_steps(problem):
        x = probe_points(problem, (_POINTS,), wide=wide)[0]
        with suppress(FkreproError):
            yield from row_faults(
                name, partial(call, i), [x], tolerated=_TOLERATED_COUPLING, may_be_random=True
            )


def _repeat_faults(problem: Problem, name: str, policy: Policy) -> Iterator[Fault]:
    """A second run from step 0 must give the same controls."""
    x = probe_points(problem, (_POINTS,), wide=False)[0]
    steps = min(problem.steps, _STEPS_FOR_STATE)

    def run(policy: Policy) -> bytes:
        return np.array([np.array(policy(i, x.copy())) for i in range(steps)]).tobytes()

    with suppress(Exception), np.errstate(all="ignore"):
        one, other = copies.copy_object_and_code(policy), copies.copy_object_and_code(policy)
        first = run(one)
        if first == run(one):
            return
        if first != run(other) or _holds_generator(policy):
            message = (
                f"{name} is random, so no seed fixes the results. Each worker draws from its own "
                "copy of a generator, so trials can repeat each other, and intervals and the noise "
                "floor can be too small. Put the randomness into the problem's diffusion."
            )
        else:
            message = (
                f"{name} keeps state from one run to the next, so its results depend on what ran "
                "before. Reset it at step 0, or make what it remembers a state of the problem."
            )
        yield Fault(message, is_certain=False)


def _holds_generator(policy: Policy) -> bool:
    with suppress(Exception):
        return pickling.holds_instance(policy, _GENERATORS)
    return False
