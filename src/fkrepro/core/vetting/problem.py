"""Vets a problem's functions, and the stability of its steps."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.user_functions import in_place_message
from fkrepro.core.vetting.points import trial_points
from fkrepro.core.vetting.rows import Behaviour, examine, judge_coupling
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

if TYPE_CHECKING:
    from fkrepro.core.problem import Problem

Function = Callable[[int, Array, Array], Array]

_TOLERATED_COUPLING = 1e-4
# The steps may make a stable mode this many times too large before we speak.
_TOLERATED_GROWTH = 10


def functions_of(problem: Problem) -> dict[str, Function]:
    """Each function that the user wrote, by its argument's name, as ``(i, x, u) -> array``."""

    def diffusion(i: int, x: Array, u: Array) -> Array:
        return np.broadcast_to(problem.noise_matrix(i, x), (*x.shape, problem.state_dim))

    return {
        "drift": problem.euler_displacement,
        "running_cost": problem.step_cost,
        **({"diffusion": diffusion} if callable(problem.diffusion) else {}),
        "terminal_cost": lambda i, x, u: problem.terminal_value(x),
    }


def vet_problem(problem: Problem) -> None:
    """Refuse a problem whose results would be wrong, and warn of one whose results may be."""
    near, wide = trial_points(problem, (7,), wide=False), trial_points(problem, (3, 5), wide=True)
    for name, function in functions_of(problem).items():
        _judge(name, _behaviours(problem, function, near, wide))
    with np.errstate(all="ignore"):
        if _runs(problem.displacement, 0, near):
            problem.displacement(problem.steps - 1, *(a.copy() for a in near))  # rk4 reads t = T
        with suppress(FkreproError):
            _warn_if_unstable(problem)


def _behaviours(
    problem: Problem, function: Function, near: tuple[Array, Array], wide: tuple[Array, Array]
) -> list[Behaviour]:
    """A failure counts only if it is not for our choice of points: real ones will tell."""
    found = []
    for i, points in ((0, near), (problem.steps // 2, wide), (problem.steps - 1, near)):
        try:
            found.append(examine(partial(function, i), points))
        except FkreproError:
            at_start = [np.tile(a, (3, 5, 1)) for a in (problem.x0, near[1][0])]
            if points is near and not _runs(function, i, at_start):
                raise
    if len(found) < 3:
        with suppress(FkreproError):
            found.append(examine(partial(function, 0), trial_points(problem, (3, 5), wide=False)))
    return found


def _runs(function: Function, i: int, points: Sequence[Array]) -> bool:
    try:
        with np.errstate(all="ignore"):
            function(i, *(array.copy() for array in points))
    except FkreproError:
        return False
    return True


def _judge(name: str, behaviours: list[Behaviour]) -> None:
    if any(behaviour.overwrote[0] for behaviour in behaviours):
        raise FkreproError(in_place_message(name))
    judge_coupling(name, max((b.coupling for b in behaviours), default=0), _TOLERATED_COUPLING)
    if any(behaviour.overwrote[1] for behaviour in behaviours):
        warnings.warn(
            f"{name} modifies its input u in place, so other functions may see another control. "
            "Work on a copy: u = u.copy().",
            stacklevel=2,
        )
    if any(behaviour.is_random for behaviour in behaviours):
        warnings.warn(
            f"{name} is not deterministic: two calls differ, so no seed fixes the results. "
            "Put randomness into the diffusion, and keep no state.",
            stacklevel=2,
        )


def _warn_if_unstable(problem: Problem) -> None:
    """Compare each mode of f's linearisation at x₀ with what the integrator makes of it."""
    rates, substeps = _decaying_rates(problem), problem.substeps
    while (excess := _excess_growth(problem, rates, substeps)).any() and substeps < 2**40:
        if substeps == problem.substeps:
            worst = rates[excess.argmax()]
        substeps *= 2
    if substeps > problem.substeps:
        eigenvalue = f"{worst.real:.3g}" + (f" ± {abs(worst.imag):.3g}i" if worst.imag else "")
        warnings.warn(
            f"The {problem.integrator} step is unstable, though the drift is stable: at x0 it has "
            f"the eigenvalue {eigenvalue}, and steps of {problem.dt / problem.substeps:.3g} make "
            "that mode grow. The results describe those steps, and not your system. Use "
            f"steps={problem.steps * substeps // problem.substeps}, or substeps={substeps}.",
            stacklevel=2,
        )


def _decaying_rates(problem: Problem) -> NDArray[np.complex128]:
    """The eigenvalues of ∂f/∂x that do not grow. None if the steps are plainly short enough."""
    x0, rest = problem.x0, np.clip(0.0, *problem.control_bounds)
    sizes = 1e-4 * np.where(x0, np.abs(x0), 1.0)
    nudged = x0 + np.multiply.outer([1, -1, 2, -2], np.diag(sizes))
    up, down, far_up, far_down = problem.euler_displacement(0, nudged, rest) / problem.dt
    jacobian, again = (up - down) / (2 * sizes[:, None]), (far_up - far_down) / (4 * sizes[:, None])
    # At a jump, such as dry friction at rest, the two disagree and there is no linearisation.
    jacobian = np.where(np.abs(jacobian - again) < 0.1 * np.abs(jacobian), jacobian, 0)
    fastest = np.abs(jacobian).sum(axis=0).max()
    if fastest**2 * problem.horizon * problem.dt < 1:
        return np.zeros(0, complex)
    rates = np.linalg.eigvals(jacobian).astype(complex)
    decaying: NDArray[np.complex128] = rates[rates.real <= 1e-6 * np.abs(rates)]
    return decaying


def _excess_growth(problem: Problem, rates: NDArray[np.complex128], substeps: int) -> Array:
    """The logarithm of each mode's growth over the horizon, or zero where that is tolerable."""
    z, order = rates * problem.dt / substeps, 1 if problem.integrator == "euler" else 4
    factor = sum(z**k / math.factorial(k) for k in range(order + 1))
    growth = np.log(np.abs(factor)) * problem.steps * substeps
    too_large = growth - rates.real * problem.horizon > math.log(_TOLERATED_GROWTH)
    # A factor of -1 never decays, so it is no better than one just beyond.
    return np.where(too_large & (growth > -0.1), growth + 1, 0.0)
