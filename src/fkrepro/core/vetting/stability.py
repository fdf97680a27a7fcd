"""Finds steps that are too long for a stable drift, by linear stability analysis at x₀.

A mode with the eigenvalue λ is multiplied by R(z) in each step h, where z = λh. For Euler's method
and for RK4, the stability function R is the Taylor polynomial of eᶻ of degree 1 and 4 (Hairer and
Wanner, Solving Ordinary Differential Equations II, Section IV.2).
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import Problem, resting_control
from fkrepro.core.vetting.faults import Fault
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian
from fkrepro.runtime import seeds

Eigenvalues = NDArray[np.complex128]

# The steps may make a stable mode this many times too large before we warn.
_TOLERATED_GROWTH = 10
# The step of the differences, as a share of x₀. Single precision still resolves it.
_DIFFERENCE_STEP = 1e-4
# Slopes from two step lengths that differ by more than this share belong to a jump.
_MAX_SLOPE_CHANGE = 0.1
# A mode whose real part is below this share of its size is an undamped oscillation.
_REAL_PART_TOLERANCE = 1e-6
# Growth by less than the factor √e over the whole horizon deserves no warning.
_HARMLESS_LOG_GROWTH = 0.5
# So many steps of the power method do, since a harmless |λ| is under half of one that we warn of.
_POWER_STEPS = 20
# A mode whose logarithm changes by less than this over the horizon neither grows nor decays.
_NEUTRAL_GROWTH = 0.1
# The search for enough substeps ends here, far beyond what anyone could run.
_MAX_DOUBLINGS = 39


def stability_faults(problem: Problem) -> Iterator[Fault]:
    """Yield a fault if the time step is so long that the integrator is unstable at x₀.

    That is so if the integrator makes a mode grow that does not grow under the linearised drift.
    """
    eigenvalues = _stable_eigenvalues(Forgiving(problem))
    growth = _spurious_growth(problem, eigenvalues, problem.substeps)
    if not growth.any():
        return
    worst = eigenvalues[growth.argmax()]
    eigenvalue_text = f"{worst.real:.3g}"
    if worst.imag != 0:
        eigenvalue_text += f" ± {abs(worst.imag):.3g}i"
    substeps = _stable_substeps(problem, eigenvalues)
    yield Fault(
        f"The {problem.integrator} step is unstable, though the drift is stable: at x0 it has "
        f"the eigenvalue {eigenvalue_text}, and steps of {problem.dt / problem.substeps:.3g} make "
        "that mode grow. The results describe those steps, and not your system. Use "
        f"steps={problem.steps * substeps // problem.substeps}, or substeps={substeps}.",
        is_certain=False,
    )


def _stable_substeps(problem: Problem, eigenvalues: Eigenvalues) -> int:
    """Return the problem's substeps, doubled until none of these modes grows spuriously.

    A mode grows spuriously if the integrator makes it grow, and the drift does not. The substeps
    are doubled at least once, and at most `_MAX_DOUBLINGS` times.
    """
    substeps = problem.substeps
    for _ in range(_MAX_DOUBLINGS):
        substeps *= 2
        if not _spurious_growth(problem, eigenvalues, substeps).any():
            break
    return substeps


def _stable_eigenvalues(problem: Problem) -> Eigenvalues:
    """Return those eigenvalues of the drift's Jacobian ∂f/∂x at x₀ whose modes do not grow.

    With thousands of states, the eigenvalues take many seconds. So we first estimate the largest
    |λ|, and return none if Δt is too short for the integrator to make any mode unstable.
    """
    # Over the horizon T, Euler's steps make a mode grow by a further exp(½|λ|²TΔt).
    added_log_growth = np.square(_spectral_radius(problem)) * problem.horizon * problem.dt / 2
    if added_log_growth < _HARMLESS_LOG_GROWTH:
        return np.zeros(0, complex)
    eigenvalues: Eigenvalues = np.linalg.eigvals(_drift_jacobian(problem)).astype(complex)
    does_not_grow = eigenvalues.real <= _REAL_PART_TOLERANCE * np.abs(eigenvalues)
    return eigenvalues.compress(does_not_grow)


def _spectral_radius(problem: Problem) -> float:
    """Estimate the largest |λ| of the drift's Jacobian J at x₀, by the power method.

    It is the factor by which J lengthens a vector v on average, when it is applied again and again.
    Each product Jv is a central difference of the drift. The result is NaN if one is undefined.
    """
    displacement = partial(problem.euler_displacement, 0, u=resting_control(problem))
    h = _difference_steps(problem)
    # Each entry of v is in units of its own h, which changes no eigenvalue.
    v = seeds.generator(0, "stability").uniform(-1, 1, problem.state_dim)
    log_factors = []
    for _ in range(_POWER_STEPS):
        up, down = displacement(problem.x0 + np.array([h * v, -h * v]))
        product = (up - down) / (2 * h * problem.dt)
        factor = np.abs(product).max()
        if factor == 0:
            return 0.0
        if not np.isfinite(factor):
            return math.nan
        log_factors.append(np.log(factor))
        v = product / factor
    # In the first half of the steps, the fastest mode has yet to outgrow the others.
    return float(np.exp(np.mean(log_factors[_POWER_STEPS // 2 :])))


def _difference_steps(problem: Problem) -> Array:
    """Return the step ``(n,)`` for finite differences at x₀: a share of |x₀|, or of 1 at zero."""
    return _DIFFERENCE_STEP * np.where(problem.x0 != 0, np.abs(problem.x0), 1.0)


def _drift_jacobian(problem: Problem) -> Array:
    """Return ∂f/∂x at x₀ under the resting control, as ``(n, n)``, with 0 where f jumps."""
    x0 = problem.x0[None]  # a batch of one point, which has one Jacobian
    displacement = partial(problem.euler_displacement, 0, u=resting_control(problem))
    h = _difference_steps(problem)
    # The displacement is fΔt, so its Jacobian over Δt is ∂f/∂x.
    slopes = jacobian(displacement, x0, h)[0] / problem.dt
    coarser_slopes = jacobian(displacement, x0, 2 * h)[0] / problem.dt
    # At a jump, such as dry friction at rest, the two differ, and there is no linearisation.
    is_smooth = np.abs(slopes - coarser_slopes) < _MAX_SLOPE_CHANGE * np.abs(slopes)
    return np.where(is_smooth, slopes, 0)


def _spurious_growth(problem: Problem, eigenvalues: Eigenvalues, substeps: int) -> Array:
    """Return for each of the drift's ``eigenvalues`` how badly the integrator makes its mode grow.

    The score is 0 if the integrator follows the mode well enough with so many ``substeps``.
    Otherwise it is 1 plus the logarithm of the growth over the horizon, and so is positive.
    """
    z = eigenvalues * problem.dt / substeps
    # One step multiplies a mode by the Taylor polynomial of eᶻ, of degree 1 for Euler or 4 for RK4.
    degree = 1 if problem.integrator == "euler" else 4
    factor_per_step = sum(z**k / math.factorial(k) for k in range(degree + 1))
    log_growth = np.log(np.abs(factor_per_step)) * problem.steps * substeps
    exact_log_growth = eigenvalues.real * problem.horizon
    is_too_large = log_growth - exact_log_growth > math.log(_TOLERATED_GROWTH)
    # A mode may neither grow nor decay. With a long step we count that as growth, since a factor
    # near -1 keeps alive a mode that should decay. With a short step we accept it, since a model
    # that is written in discrete time may be meant to oscillate.
    is_step_long = np.abs(z) > 1
    grows = log_growth > np.where(is_step_long, -_NEUTRAL_GROWTH, _NEUTRAL_GROWTH)
    return np.where(is_too_large & grows, log_growth + 1, 0.0)
