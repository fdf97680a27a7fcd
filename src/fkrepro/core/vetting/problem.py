"""Vets a problem on its first use, and freezes a copy of it for the work."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fkrepro.core import size
from fkrepro.core.probing.time_grids import step_time_faults
from fkrepro.core.problem import Problem, bookkeeping_of, copy_for_snapshot, require_consistent
from fkrepro.core.vetting.calls import require_finite
from fkrepro.core.vetting.faults import Fault, probe_points, probe_steps, refuse_or_warn, row_faults
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.core.vetting.precision import is_single_precision
from fkrepro.core.vetting.randomness import rare_randomness_faults
from fkrepro.core.vetting.stability import stability_faults
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

StepFunction = Callable[[int, Array, Array], Array]
"""A function ``(i, x, u) -> array``."""

# A function may hold an iteration, such as a root finder, that stops for all rows at once.
_TOLERATED_COUPLING = 1e-4
# Enough that some wide points reach a function's other branches.
_POINTS = 15


def vetted_problem(problem: Problem) -> Problem:
    """Return a frozen copy of ``problem``, after vetting it if it is new or has changed.

    Every entry point works on such a snapshot, which the user's later changes do not reach. The
    outcome of the vetting is noted in the problem's `Bookkeeping`, so that it need not be repeated.
    """
    require_problem(problem)
    if bookkeeping_of(problem).is_snapshot:
        return problem
    if not bookkeeping_of(problem).is_vetted:
        require_consistent(problem)
        size.require_steps(problem)
        with np.errstate(all="ignore"):
            refuse_or_warn([*problem_faults(problem), *stability_faults(problem)])
        bookkeeping_of(problem).is_single_precision = is_single_precision(problem)
        bookkeeping_of(problem).is_vetted = True
    snapshot = copy_for_snapshot(problem)
    bookkeeping_of(snapshot).is_snapshot = True
    bookkeeping_of(snapshot).original = problem
    bookkeeping_of(snapshot).identity = bookkeeping_of(problem).identity
    return snapshot


def require_problem(problem: object) -> Problem:
    """Return the argument ``problem`` as it is, or raise if it is no `Problem`."""
    if not isinstance(problem, Problem):
        raise FkreproError(
            f"problem={problem!r} is not a Problem. Build one with fkrepro.make_problem(name), "
            "fkrepro.Problem or fkrepro.LinearQuadratic."
        )
    return problem


def functions_of(problem: Problem) -> dict[str, StepFunction]:
    """Return the problem's functions by their names, such as "drift", each as ``f(i, x, u)``.

    They give the quantities of one step: fΔt, ℓΔt, Σ and g. A constant diffusion is left out.
    """

    def diffusion(i: int, x: Array, u: Array) -> Array:
        """Return Σᵢ as ``(..., n, n)``, with a matrix for each state even if they share one."""
        return np.broadcast_to(problem.noise_matrix(i, x, u), (*x.shape, problem.state_dim))

    functions: dict[str, StepFunction] = {
        "drift": problem.euler_displacement,
        "running_cost": problem.step_cost,
    }
    if callable(problem.diffusion):
        functions["diffusion"] = diffusion
    functions["terminal_cost"] = lambda i, x, u: problem.terminal_value(x)
    return functions


def problem_faults(problem: Problem) -> Iterator[Fault]:
    """Yield a fault for each function of the problem that alters inputs, mixes rows or is random.

    A function that jumps just after the time of a step has a fault too.

    Raise if a function fails at x₀, or if RK4 cannot read the drift at t = T. A function that fails
    only at other trial points is accepted, since real paths may never go there.
    """
    for name, function in functions_of(problem).items():
        for step in probe_steps(problem):
            x, u = probe_points(problem, (_POINTS,), wide=step.is_far_from_x0)
            at_step = partial(function, step.index)
            try:
                yield from row_faults(name, at_step, [x, u], tolerated=_TOLERATED_COUPLING)
            except FkreproError:
                if step.is_far_from_x0:
                    continue
                # It failed near x₀. We call it at x₀ itself, only to let it raise if it fails too.
                copies_of_x0 = np.tile(problem.x0, (_POINTS, 1))
                copies_of_one_control = np.tile(u[0], (_POINTS, 1))
                at_step(copies_of_x0, copies_of_one_control)
        if _holds_users_code(getattr(problem, name)):
            yield from rare_randomness_faults(problem, name, function)
            yield from step_time_faults(problem, name)
    if problem.integrator == "rk4":
        _require_drift_at_horizon(problem)


def _holds_users_code(function: object) -> bool:
    """Return whether a problem's function is a user's, or a ``partial`` with a user's function."""
    if not isinstance(function, partial):
        return not is_built_in(function)
    parts = (function.func, *function.args, *function.keywords.values())
    return any(_holds_users_code(part) for part in parts if callable(part))


def _require_drift_at_horizon(problem: Problem) -> None:
    """Raise if the drift works at the start but fails at t = T, where RK4's last step reads it."""
    x, u = probe_points(problem, (_POINTS,), wide=False)
    # If the drift fails at these points even at step 0, the points are to blame, and not the time.
    works_at_start = np.isfinite(Forgiving(problem).displacement(0, x, u)).all()
    if works_at_start:
        problem.displacement(problem.steps - 1, x, u)  # called only to raise if it fails


def require_defined(problem: Problem, i: int, x: Array, u: Array) -> None:
    """Raise an error that names any function that is not finite at these points of step i.

    A cost may be infinite, which is how a user forbids a state or a control. The terminal cost is
    checked only at the last step.
    """
    is_last_step = i >= problem.steps - 1
    for name, function in functions_of(problem).items():
        is_terminal = name == "terminal_cost"
        if is_terminal and not is_last_step:
            continue
        result = function(i, x, u)
        if name in ("running_cost", "terminal_cost"):
            result = np.where(np.isinf(result), 0, result)
        require_finite(name, i + 1 if is_terminal else i, result, x)
