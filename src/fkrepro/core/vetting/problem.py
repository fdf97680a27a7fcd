"""Vets a problem: its functions, their precision, and whether its steps are stable."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.calls import require_finite
from fkrepro.core.vetting.faults import Fault, probe_points, probe_steps, refuse_or_warn, row_faults
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian

Function = Callable[[int, Array, Array], Array]

# A function may hold an iteration, such as a root finder, that stops for all rows at once.
_TOLERATED_COUPLING = 1e-4
_POINTS = 15

# Along a line this short, a difference of this order leaves nothing of a smooth function.
_ORDER, _LENGTH = 7, 0.02
_LINES = 9
# Round-off is about 3e-8 of a result in single precision, and 1e-16 in double.
_SINGLE_ABOVE = 1e-10

# The steps may make a stable mode this many times too large before we speak.
_TOLERATED_GROWTH = 10
# The step of the differences, as a share of x₀. Single precision still resolves it.
_DIFFERENCE = 1e-4
# Slopes from two step lengths that differ by more than this share belong to a jump.
_JUMP = 0.1
# A mode whose real part is below this share of its size is an undamped oscillation.
_UNDAMPED = 1e-6
# A mode whose logarithm falls by less than this over the horizon does not decay.
_LEAST_DECAY = 0.1
_MOST_DOUBLINGS = 40

Rates = NDArray[np.complex128]


def vetted_problem(problem: Problem) -> Problem:
    """A frozen copy, for an entry point to work on. It vets a problem that is new or changed."""
    if not isinstance(problem, Problem):
        raise FkreproError(
            f"problem={problem!r} is not a Problem. Build one with fkrepro.make_problem(name), "
            "fkrepro.Problem or fkrepro.LinearQuadratic."
        )
    if problem.bookkeeping.is_snapshot:
        return problem
    if not problem.bookkeeping.is_vetted:
        problem.require_consistent()
        with np.errstate(all="ignore"):
            refuse_or_warn([*problem_faults(problem), *stability_faults(problem)])
        problem.bookkeeping.is_single_precision = is_single_precision(problem)
        problem.bookkeeping.is_vetted = True
    frozen = copy(problem)
    frozen.bookkeeping.is_snapshot = True
    frozen.bookkeeping.original = problem
    return frozen


snapshot = vetted_problem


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
            at_step = partial(function, i)
            try:
                yield from row_faults(name, at_step, [x, u], tolerated=_TOLERATED_COUPLING)
            except FkreproError:
                if not wide:  # at x₀ itself it must work
                    at_step(np.tile(problem.x0, (_POINTS, 1)), np.tile(u[0], (_POINTS, 1)))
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


def is_single_precision(problem: Problem) -> bool:
    """We measure the round-off, since a function may return doubles that have only seven digits."""
    x, u = (
        start + np.linspace(0, _LENGTH, _ORDER + 1)[:, None, None] * (end - start)
        for start, end in probe_points(problem, (2, _LINES), wide=False)
    )
    results = []
    with suppress(FkreproError), np.errstate(all="ignore"):
        results.append(problem.step_cost(0, x, u)[..., None])
        results.append(problem.euler_displacement(0, x, u))
        results.append(problem.terminal_value(x)[..., None])
    if not results:
        return False
    with np.errstate(all="ignore"):
        values = np.concatenate(results, axis=-1)
        noise = np.abs(np.diff(values, _ORDER, axis=0)[0]) / math.comb(2 * _ORDER, _ORDER) ** 0.5
        shares = np.nan_to_num(noise / np.abs(values).max(axis=0))
    # The median passes over a line that crosses a kink.
    return bool(np.median(shares, axis=0).max() > _SINGLE_ABOVE)


def stability_faults(problem: Problem) -> Iterator[Fault]:
    """Compare each mode of f's linearisation at x₀ with what the integrator makes of it."""
    rates = _decaying_rates(Forgiving(problem))
    excess = _excess_growth(problem, rates, problem.substeps)
    if not excess.any():
        return
    finer = [problem.substeps * 2**k for k in range(1, _MOST_DOUBLINGS)]
    cure = next((n for n in finer if not _excess_growth(problem, rates, n).any()), finer[-1])
    worst = rates[excess.argmax()]
    eigenvalue = f"{worst.real:.3g}" + (f" ± {abs(worst.imag):.3g}i" if worst.imag else "")
    yield Fault(
        f"The {problem.integrator} step is unstable, though the drift is stable: at x0 it has "
        f"the eigenvalue {eigenvalue}, and steps of {problem.dt / problem.substeps:.3g} make "
        "that mode grow. The results describe those steps, and not your system. Use "
        f"steps={problem.steps * cure // problem.substeps}, or substeps={cure}.",
        is_certain=False,
    )


def _decaying_rates(problem: Problem) -> Rates:
    """The eigenvalues of ∂f/∂x that do not grow. None if the steps are plainly short enough."""
    x0, move = problem.x0[None], partial(problem.euler_displacement, 0, u=problem.resting_control)
    steps = _DIFFERENCE * np.where(x0, np.abs(x0), 1.0)
    slopes, again = (jacobian(move, x0, k * steps)[0] / problem.dt for k in (1, 2))
    # At a jump, such as dry friction at rest, there is no linearisation.
    slopes = np.where(np.abs(slopes - again) < _JUMP * np.abs(slopes), slopes, 0)
    fastest = np.abs(slopes).sum(axis=1).max()
    if fastest**2 * problem.horizon * problem.dt < 1:
        return np.zeros(0, complex)
    rates: Rates = np.linalg.eigvals(slopes).astype(complex)
    return rates.compress(rates.real <= _UNDAMPED * np.abs(rates))


def _excess_growth(problem: Problem, rates: Rates, substeps: int) -> Array:
    """The logarithm of each mode's growth over the horizon, or zero where that is tolerable."""
    z, order = rates * problem.dt / substeps, 1 if problem.integrator == "euler" else 4
    factor = sum(z**k / math.factorial(k) for k in range(order + 1))
    growth = np.log(np.abs(factor)) * problem.steps * substeps
    too_large = growth - rates.real * problem.horizon > math.log(_TOLERATED_GROWTH)
    # A factor of -1 never decays, so it is no better than one just beyond. But a neutral mode that
    # short steps follow is the swing of a model written in discrete time, and does not grow.
    grows = growth > np.where(np.abs(z) > 1, -_LEAST_DECAY, _LEAST_DECAY)
    return np.where(too_large & grows, growth + 1, 0.0)
