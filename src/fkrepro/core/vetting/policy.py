"""Vets a policy or a plugin's ground truth, and checks controls against their bounds."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.advice import UserFunction
from fkrepro.core.vetting.faults import Fault, probe_points, probe_steps, refuse_or_warn, row_faults
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import pickling
from fkrepro.runtime.copies import copy_object_and_code

# A policy may hold an optimiser that stops for the whole batch at once.
_TOLERATED_COUPLING = 1e-2
# A control that was clipped in single precision is outside by up to this share of its size.
_RELATIVE_SLACK = 1e-6
# Beside a bound at zero there is no such share, and this much is round-off.
_ABSOLUTE_SLACK = 1e-12
# State that is not reset shows within a few steps.
_STEPS_PER_RUN = 3
# A prime, so that no other axis can be mistaken for that of the points.
_POINTS = 7

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)


def vet_policy(problem: Problem, policy: Policy, *, name: str = "policy") -> None:
    """Raise if a policy writes into its states, or if one state's control depends on the others.

    Warn if two runs give different controls. We ignore any error that the policy raises here, since
    the simulation will report it with the step at which it matters.
    """
    if is_built_in(policy):
        return
    faults = list(_batch_faults(problem, name, policy, (problem.control_dim,)))
    faults.extend(_repetition_faults(problem, name, policy))
    refuse_or_warn(faults)


def vet_truth(problem: Problem, truth: GroundTruth) -> None:
    """Raise if ``truth`` lacks a policy or a value, or if either fails the checks of a policy.

    Neither may write into its states, or let the result for one state depend on the others.
    """
    if not (hasattr(truth, "value") and hasattr(truth, "policy")):
        raise invalid("truth", truth, "Use fkrepro.ground_truth(problem).")
    vet_policy(problem, truth.policy, name="The ground truth's policy")
    if not is_built_in(truth.value):
        refuse_or_warn(_batch_faults(problem, calls.TRUE_VALUE, truth.value, point_shape=()))


def bounds_violation(problem: Problem, i: int, u: Array) -> str | None:
    """Return a message on how the controls ``u`` of step i leave their bounds, or ``None``."""
    low, high = problem.control_bounds
    if low.max() <= u.min() and u.max() <= high.min():  # the usual case, and quick to see
        return None
    # How far each control lies outside its bounds, less an allowance for round-off.
    excess = np.maximum(low - u, u - high) - _RELATIVE_SLACK * np.abs(u)
    if not (excess > _ABSOLUTE_SLACK).any():
        return None
    worst = np.unravel_index(np.nanargmax(excess), excess.shape)
    j = worst[-1]  # the last axis of u holds the components of the control
    return (
        f"The policy leaves its bounds: at step {i} it sets control {j} to {u[worst]:.6g}, outside "
        f"[{low[j]:g}, {high[j]:g}]. Return np.clip(u, *problem.control_bounds)."
    )


def bounded_control(problem: Problem, key: str, policy: Policy, i: int, x: Array) -> Array:
    """Return the policy's controls at step i, or raise if they leave the problem's bounds.

    A policy that left the bounds could seem to beat the optimum. The error names ``key``, the
    argument by which the user passed the policy.
    """
    u = calls.control(key, policy, i, x, problem.control_dim)
    if violation := bounds_violation(problem, i, u):
        raise FkreproError(f"{key}= cannot be used. {violation}")
    return u


def is_built_in(function: object) -> bool:
    """Return whether a function, method or object is fkrepro's own, and so needs no vetting."""
    rule = getattr(function, "rule", function)  # a CheckedPolicy may hold a user's rule
    modules = (str(getattr(part, "__module__", "")) for part in (function, rule))
    return all(module.startswith("fkrepro.") for module in modules)


def _batch_faults(
    problem: Problem, name: str, function: UserFunction, point_shape: tuple[int, ...]
) -> Iterator[Fault]:
    """Yield a fault if a policy or a value ``function(i, x)`` changes its states or mixes its rows.

    We try a copy of the function at a few steps, and skip any step at which it raises.
    """
    duplicate = copy_object_and_code(function)
    for step in probe_steps(problem):
        x, _ = probe_points(problem, (_POINTS,), wide=step.is_far_from_x0)
        at_step = partial(calls.on_rows, name, duplicate, step.index, point_shape=point_shape)
        with suppress(FkreproError):
            yield from row_faults(
                name, at_step, [x], tolerated=_TOLERATED_COUPLING, may_be_random=True
            )


def _repetition_faults(problem: Problem, name: str, policy: Policy) -> Iterator[Fault]:
    """Yield a fault if the policy gives other controls when its first steps are run a second time.

    The fault says whether the policy is random, or remembers its earlier calls.
    """
    x, _ = probe_points(problem, (_POINTS,), wide=False)
    steps = min(problem.steps, _STEPS_PER_RUN)

    def run(policy: Policy) -> bytes:
        """Return the bytes of the policy's controls over the first few steps, at fixed states."""
        controls = [np.array(policy(i, x.copy())) for i in range(steps)]
        return np.array(controls).tobytes()

    with suppress(Exception), np.errstate(all="ignore"):
        reused = copy_object_and_code(policy)
        fresh = copy_object_and_code(policy)
        first_run = run(reused)
        if run(reused) == first_run:
            return
        # The second run differs. If memory is the cause, a fresh copy repeats the first run. But
        # so does a copy of a random generator, which we must therefore look for.
        if run(fresh) != first_run or holds_generator(policy):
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


def holds_generator(users_object: object) -> bool:
    """Return whether a user's object, or a global that it reads, holds a NumPy random generator."""
    try:
        return pickling.holds_instance(users_object, _GENERATORS)
    except Exception:  # we look inside an object by pickling it, and some cannot be pickled
        return False
