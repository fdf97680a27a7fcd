"""Vets a problem's functions."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial

import numpy as np

from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.problem import Problem, Source
from fkrepro.core.user_functions import require_finite
from fkrepro.core.vetting.faults import Fault, refuse_or_warn
from fkrepro.core.vetting.points import probe_points, probe_steps
from fkrepro.core.vetting.precision import is_single_precision
from fkrepro.core.vetting.rows import row_faults
from fkrepro.core.vetting.stability import stability_faults
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

Function = Callable[[int, Array, Array], Array]

# A function may hold an iteration, such as a root finder, that stops for all rows at once.
_TOLERATED_COUPLING = 1e-4
_POINTS = 15


def snapshot(problem: Problem) -> Problem:
    """A frozen copy, for an entry point to work on. It vets a problem that is new or changed."""
    if not isinstance(problem, Problem):
        raise FkreproError(
            f"problem={problem!r} is not a Problem. Build one with fkrepro.make_problem(name), "
            "fkrepro.Problem or fkrepro.LinearQuadratic."
        )
    if problem._is_snapshot:
        return problem
    if not problem._is_vetted:
        problem._require_consistent()
        with np.errstate(all="ignore"):
            refuse_or_warn([*problem_faults(problem), *stability_faults(problem)])
        problem._is_single_precision = is_single_precision(problem)
        problem._is_vetted = True
    frozen = copy(problem)
    frozen._is_snapshot, frozen._source = True, Source(problem)
    return frozen


def functions_of(problem: Problem) -> dict[str, Function]:
    """Each function that the user wrote, by its argument's name, as ``(i, x, u) -> array``."""

    def diffusion(i: int, x: Array, u: Array) -> Array:
        return np.broadcast_to(problem.noise_matrix(i, x, u), (*x.shape, problem.state_dim))

    return {
        "drift": problem.euler_displacement,
        "running_cost": problem.step_cost,
        **({"diffusion": diffusion} if callable(problem.diffusion) else {}),
        "terminal_cost": lambda i, x, u: problem.terminal_value(x),
    }


def problem_faults(problem: Problem) -> Iterator[Fault]:
    """A function that raises only for our choice of points passes: real ones will tell."""
    for name, function in functions_of(problem).items():
        for i, wide in probe_steps(problem):
            x, u = probe_points(problem, (_POINTS,), wide=wide)
            try:
                yield from row_faults(
                    name, partial(function, i), [x, u], tolerated=_TOLERATED_COUPLING
                )
            except FkreproError:
                if not wide:  # at x₀ itself it must work
                    function(i, np.tile(problem.x0, (_POINTS, 1)), np.tile(u[0], (_POINTS, 1)))
    if problem.integrator == "rk4":  # only its last step reads the drift at t = T
        x, u = probe_points(problem, (_POINTS,), wide=False)
        if np.isfinite(Forgiving(problem).displacement(0, x, u)).all():
            problem.displacement(problem.steps - 1, x, u)


def require_defined(problem: Problem, i: int, x: Array, u: Array) -> None:
    """Name the function that is not finite at these points of step i.

    A cost may be infinite, which is how a user forbids a state or a control.
    """
    for name, function in functions_of(problem).items():
        if name == "terminal_cost" and i < problem.steps - 1:
            continue
        result = function(i, x, u)
        if name.endswith("cost"):
            result = np.where(np.isinf(result), 0, result)
        require_finite(name, i + 1 if name == "terminal_cost" else i, result, x)
