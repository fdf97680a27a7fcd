"""Whether the integrator's steps are stable where the drift is."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.faults import Fault
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian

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
    x0, move = problem.x0[None], partial(problem.euler_displacement, 0, u=problem._rest)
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
    # A factor of -1 never decays, so it is no better than one just beyond.
    return np.where(too_large & (growth > -_LEAST_DECAY), growth + 1, 0.0)
