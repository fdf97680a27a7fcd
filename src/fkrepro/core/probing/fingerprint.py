"""Recognises a problem by what it computes, since functions cannot be stored or compared.

A problem's fingerprint holds its constants, and the values of its functions at some fixed points.
"""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from copy import copy

import numpy as np

from fkrepro.core.interfaces import Policy
from fkrepro.core.problem import Problem, parts_as_built
from fkrepro.core.round_off import round_off
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.faults import probe_points, probe_steps
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import functions_of
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime.copies import copy_object_and_code

# Wide enough for another processor's round-off.
_TOLERANCE = 1e-9
# An entry below this share of its array's largest may be the small difference of large terms.
_SMALL_ENTRY = 1e-4

# Two functions in one process are the same if they agree this closely at this many points.
_SAME_FUNCTION_TOLERANCE = 1e-12
_POINTS = 1000

# A changed constant shows at nearly any point, so a digest needs only this many.
_DIGEST_POINTS = 8


def problem_fingerprint(problem: Problem, x: Array, u: Array) -> dict[str, Array]:
    """Return, by name, a problem's constants and the values of its functions at given points.

    The points are states ``x (N + 1, P, n)`` and controls ``u (N, P, m)``, P for each step.
    """
    problem = Forgiving(problem)
    steps = range(problem.steps)
    sigma_shape = (*x.shape[1:], problem.state_dim)
    fingerprint = {"x0": problem.x0}
    with np.errstate(all="ignore"):
        if problem.x0_spread is not None:  # only its covariance matters
            fingerprint["x0_spread"] = problem.x0_spread @ problem.x0_spread.T
        sigmas = [np.broadcast_to(problem.noise_matrix(i, x[i], u[i]), sigma_shape) for i in steps]
        return fingerprint | {
            "horizon": np.array(problem.horizon),
            "control_bounds": np.array(problem.control_bounds),
            "drift": np.array([problem.displacement(i, x[i], u[i]) for i in steps]),
            "diffusion": np.array(sigmas),
            "running_cost": np.array([problem.step_cost(i, x[i], u[i]) for i in steps]),
            "terminal_cost": problem.terminal_value(x[-1]),
        }


def problem_difference(problem: Problem, x: Array, u: Array, stored: Mapping[str, Array]) -> str:
    """Compare ``problem`` with the ``stored`` fingerprint of another, and say how they differ.

    The result is a clause for a message, such as "they differ in drift", or "" if they agree.
    ``x`` and ``u`` are the points at which the stored fingerprint was taken.
    """
    stored_sizes = {"steps": len(u), "state_dim": x.shape[-1], "control_dim": u.shape[-1]}
    for name, size in stored_sizes.items():
        if getattr(problem, name) != size:
            return f"it has {name}={size}, not {getattr(problem, name)}"
    # A fingerprint has the entry x0_spread only if the start is random. Zeros fill in for it.
    no_spread = {"x0_spread": np.zeros((problem.state_dim, problem.state_dim))}
    stored = no_spread | dict(stored)
    tolerance = max(_TOLERANCE, round_off(problem))

    def different_parts(version: Problem) -> list[str]:
        """Return the names of the parts in which this ``version`` differs from the stored one."""
        current = no_spread | problem_fingerprint(version, x, u)
        return [name for name in current if not agree(current[name], stored[name], tolerance)]

    different = different_parts(problem)
    # A fingerprint from release 0.4.0 was taken at times that differ from ours by round-off.
    if not different or not different_parts(_with_times_of_0_4(problem)):
        return ""
    return f"they differ in {', '.join(different)}"


def _with_times_of_0_4(problem: Problem) -> Problem:
    """Return a copy of ``problem`` whose functions get the times i·Δt, as up to release 0.4.0.

    Those times differ from today's only by round-off. But that changes the fingerprint of a
    function that jumps exactly at a step's time.
    """
    earlier = copy(problem)
    vars(earlier)["_time"] = lambda i: i * problem.dt  # this hides the method `Problem._time`
    return earlier


def digest_of_results(problem: Problem, policy: Policy | None = None) -> str:
    """Return a hash of what a problem's functions, and any ``policy``, give at a few fixed points.

    Unlike a hash of their source, it also changes with any data or package that they read. We round
    the results to single precision, so that another processor's round-off seldom changes the hash.
    """
    functions = list(functions_of(problem).values())
    if policy is not None:
        duplicate = copy_object_and_code(policy)  # the policy may remember its calls
        functions.append(
            lambda i, x, _: calls.control("policy", duplicate, i, x, problem.control_dim)
        )
    digest = hashlib.sha256()
    for step in probe_steps(problem):
        x, u = probe_points(problem, (_DIGEST_POINTS,), wide=step.is_far_from_x0)
        for function in functions:
            # A function need not be defined at these points. If it raises, it adds nothing.
            with suppress(FkreproError), np.errstate(all="ignore"):
                digest.update(function(step.index, x, u).astype(np.float32).tobytes())
    return digest.hexdigest()


def agree(current: Array, stored: Array, tolerance: float = _TOLERANCE) -> bool:
    """Return whether two parts of a fingerprint are equal, up to a relative ``tolerance``."""
    if current.shape != stored.shape:
        return False
    largest = np.abs(stored).max(initial=0.0, where=np.isfinite(stored))
    absolute_tolerance = _SMALL_ENTRY * tolerance * largest
    return np.allclose(current, stored, rtol=tolerance, atol=absolute_tolerance, equal_nan=True)


def is_as_built(problem: Problem, but: str | None = None) -> bool:
    """Return whether a problem's functions and bounds still equal those that it was built with.

    The attribute named ``but`` may differ. A new function counts as equal if it gives the same
    values, so a user may wrap a function, for example to count its calls.
    """
    # `parts_as_built` holds the first value of each attribute that has since been replaced.
    first_values = {name: value for name, value in parts_as_built(problem).items() if name != but}
    if not first_values:  # nothing has been replaced
        return True
    # Arrays are compared at once. Functions are put back into a copy, and compared by their values.
    original = copy(problem)
    for name, value in first_values.items():
        if not callable(value) and not np.array_equal(getattr(problem, name), value):
            return False
        setattr(original, name, value)
    return _have_same_functions(problem, original)


def _have_same_functions(problem: Problem, other: Problem) -> bool:
    """Return whether the functions of two problems agree at every step, near x₀ and far from it."""
    functions = functions_of(Forgiving(problem))
    other_functions = functions_of(Forgiving(other))
    if functions.keys() != other_functions.keys():
        return False
    x, u = probe_points(problem, (_POINTS,), wide=True)
    # The points are stretched over four decades, since a change may show at only one scale.
    stretch = np.geomspace(0.01, 100, _POINTS)[:, None]
    x = problem.x0 + stretch * (x - problem.x0)
    u = np.clip(stretch * u, *problem.control_bounds)
    with np.errstate(all="ignore"):
        for name, function in functions.items():
            for i in range(problem.steps):
                values = function(i, x, u)
                other_values = other_functions[name](i, x, u)
                if not np.allclose(values, other_values, rtol=_SAME_FUNCTION_TOLERANCE, atol=0):
                    return False
    return True
