"""Chooses the algorithm that minimises over the controls, and holds the fast ones.

Those need a control-affine problem: its drift is affine in u, and its running cost is a quadratic
in u plus multiples of |uⱼ|. Throughout, ``count`` is the number of states.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Literal

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.interfaces import Value
from fkrepro.core.problem import (
    Problem,
    compact_noise_matrix,
    has_controlled_noise,
    has_euler_steps,
)
from fkrepro.core.round_off import round_off
from fkrepro.core.vetting.faults import probe_points
from fkrepro.errors import FkreproError
from fkrepro.numerics import quadratic
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix, columns_of, stored_rows
from fkrepro.numerics.limits import HUGE, SINGULAR
from fkrepro.numerics.minimise import Indices, minimise
from fkrepro.numerics.quadratic import Composite, Quadratic, times

FEW_CONTROLS = 4
"""With more controls than this, a search along each or a matrix for each sample is too dear."""

# A term this small beside the others does not move a control within its first ten digits.
_NEGLIGIBLE = 1e-11
# A curved step nearly always shows at one state, and surely at one of this many.
_START_POINTS = 4

# Stored policies depend on the next three constants: a change would move their controls.
# A sample stops before this many Newton steps if it has converged.
_MOST_NEWTON_STEPS = 20
# This share of the noise's deviation is short enough for a spline, and long enough for round-off.
_DIFFERENCE_STEP = 1 / 8
# With more columns than this in Σ, two gradients along each cost too much.
_MOST_COLUMNS = 8


class Algorithm(Enum):
    """A way to the best control. One whose assumption fails at a call gives way to `SEARCH`."""

    CLOSED_FORM = auto()
    """The exact minimum of a quadratic with an L1 term."""
    NEWTON = auto()
    """Newton steps, with one curvature for all states."""
    QUASI_NEWTON = auto()
    """Newton steps, in which each state learns its own curvature."""
    SEARCH = auto()
    """A search along each control in turn, to full accuracy."""
    LINE_SEARCH = auto()
    """A rough search along the only control."""
    TRUST_REGION = auto()
    """A scan of the controls, and then a few Newton steps by differences."""
    DIFFERENCED_NEWTON = auto()
    """Newton steps from the control at rest, with slopes by differences."""


Goal = Literal["hamiltonian", "taylor_q", "greedy"]
"""What is minimised: one of the paper's two updates, or the solver's rougher objective."""


def choose_algorithm(
    goal: Goal, problem: Problem, *, affine: bool | None = None, many: bool | None = None
) -> Algorithm:
    """Return the algorithm by which to find the best control for this ``goal`` and ``problem``.

    Args:
        goal: What to minimise: the paper's Hamiltonian (82), its Taylor Q-function (88), or the
            solver's ``"greedy"`` objective L + E Ṽᵢ₊₁, for which a rough minimum will do.
        problem: The dynamics and costs.
        affine: Whether the problem is control-affine, with noise that does not depend on u.
        many: Whether it has many controls. By default we read both flags from the problem. The
            solver's policies pass their own, so that a saved policy keeps its algorithm.
    """
    if affine is None:
        affine = problem.control_affine and not has_controlled_noise(problem)
    if many is None:
        many = problem.control_dim > FEW_CONTROLS
    if goal == "greedy":
        if affine:
            return Algorithm.NEWTON if many else Algorithm.QUASI_NEWTON
        if many:
            return Algorithm.DIFFERENCED_NEWTON
        return Algorithm.LINE_SEARCH if problem.control_dim == 1 else Algorithm.TRUST_REGION
    if not affine:
        return Algorithm.SEARCH
    if goal == "taylor_q" and many:
        return Algorithm.NEWTON
    return Algorithm.CLOSED_FORM


def check_declaration(problem: Problem) -> None:
    """Raise if the problem has ``control_affine=True``, but a test at x₀ shows that to be false."""
    start = problem.x0[None]
    if problem.control_affine and not _probes_for(problem, start).is_control_affine(0, start):
        raise FkreproError(
            "control_affine=True does not hold at x0: the drift is not affine in u, or the "
            "running cost is not quadratic plus L1 in u. Use control_affine=False."
        )


def has_affine_step_at_start(problem: Problem) -> bool:
    """Return whether the displacement F of a control-affine problem is affine in u near x₀.

    Under RK4 or substeps, a drift that is nonlinear in x makes F nonlinear in u. The fast
    algorithms then do not apply, and a policy that knows this need not try them at each call.
    """
    x, _ = probe_points(problem, (_START_POINTS,), wide=False)
    with np.errstate(all="ignore"):
        return _has_affine_displacement(_probes_for(problem, x), 0, x)


def minimise_hamiltonian(problem: Problem, i: int, x: Array, slope: Array) -> Array:
    """Return the controls ``(count, m)`` that minimise ℓ + fᵀ·slope, as in equation (82).

    The problem must be control-affine. The states ``x`` and the value's ``slope`` are
    ``(count, n)``. We minimise Δt times that sum, which has the same minimiser: the step's cost
    ℓΔt, plus the ``slope`` times the Euler displacement fΔt.
    """
    probes = _probes_for(problem, x)
    # The displacement is a + Bu, where B is the `effect`. So slopeᵀfΔt adds (Bᵀ·slope)ᵀu.
    effect = probes.linearise(problem.euler_displacement, i, x).effect
    effect_transposed = effect.swapaxes(0, 1)
    hamiltonian = probes.cost(i, x).plus(times(effect_transposed, slope.T))
    return _minimiser(problem, hamiltonian)


def minimise_quadratic_q(problem: Problem, value: Value, i: int, x: Array) -> Array | None:
    """Return the controls that minimise the Taylor Q-function Q̃ᵢ at ``x``, as in equation (88).

    The result is ``(count, m)``, or ``None`` if Q̃ is not a quadratic in u with an L1 term.
    """
    q = _quadratic_q(problem, value, i, x)
    return None if q is None else _minimiser(problem, q)


def minimise_q_by_newton(
    problem: Problem,
    value: Value,
    i: int,
    x: Array,
    expected: Callable[[Array, NoiseMatrix], Array],
) -> Array | None:
    """Return controls ``(count, m)`` at a local minimum of Q̃ᵢ, or ``None`` if F is not affine in u.

    Q̃ is L + ``expected(X̄, Σ)``, where that function gives Ṽᵢ₊₁(X̄) + ½tr(M̄) for the ``value`` Ṽ.
    X̄ = x + F is the mean of the next state, and M̄ = Σᵀ∇²Ṽᵢ₊₁Σ. The Newton steps use one Hessian
    for all states: that of Ṽᵢ₊₁ at x₀, with its eigenvalues made nonnegative.
    """
    probes = _probes_for(problem, x)
    if not _has_affine_displacement(probes, i, x):
        return None
    sigma = compact_noise_matrix(probes.problem, i, x)
    # Below we take differences along each column of Σ. If there are many, we take just one, along
    # their sum. That gives the same result if Σ is diagonal and Ṽ is a sum over the states.
    has_many_columns = problem.state_dim > _MOST_COLUMNS
    columns = [stored_rows(sigma).sum(axis=-1)] if has_many_columns else list(columns_of(sigma))

    def expected_value_and_slope(means: Array) -> tuple[Array, Array]:
        """Return Ṽᵢ₊₁ + ½tr(M̄) and its gradient ``(n, count)``, at the points X̄ ``(n, count)``."""
        x_bar = means.T
        gradient = np.broadcast_to(value.gradient(i + 1, x_bar), x.shape)
        # The gradient of ½tr(M̄) is half the sum of ∇Ṽ's second differences along the columns of Σ.
        slope = gradient
        for column in columns:
            up = value.gradient(i + 1, x_bar + _DIFFERENCE_STEP * column)
            down = value.gradient(i + 1, x_bar - _DIFFERENCE_STEP * column)
            slope = slope + (up + down - 2 * gradient) / _DIFFERENCE_STEP**2 / 2
        return expected(x_bar, sigma), slope.T

    # The Hessian at x₀ serves as the guess for all states. A diverged fit must not make it NaN.
    hessian = np.nan_to_num(value.hessian(i + 1, problem.x0)).clip(-HUGE, HUGE)
    return newton_steps(
        probes,
        i,
        x,
        phi=expected_value_and_slope,
        curvature=quadratic.absolute(hessian),
        steps=_MOST_NEWTON_STEPS,
    )


def newton_steps(
    probes: Probes,
    i: int,
    x: Array,
    *,
    phi: Callable[[Array], tuple[Array, Array]],
    curvature: Array,
    steps: int,
    frame: tuple[Array, Array] | None = None,
    slope: Array | None = None,
    quasi_newton: bool = False,
) -> Array:
    """Return controls ``(count, m)`` near a local minimum of Lᵢ + φ(x + F), by Newton steps.

    Args:
        probes: They read off how the problem depends on u. Its displacement F must be affine in u,
            and its cost L a `Quadratic` in u.
        i: The time step.
        x: The states, as ``(count, n)``.
        phi: Gives φ ``(count,)`` and its gradient ``(n, count)`` at points z ``(n, count)``.
        curvature: A positive semidefinite guess at the Hessian of φ, as ``(n, n)``.
        steps: The most steps to take.
        frame: ``(center, matrix)``, if z is matrix·(x + F - center) and not x + F itself.
        slope: If given, slopeᵀz + ½zᵀ·curvature·z approximates φ, and the steps start from the
            control that is best for that. Otherwise they start from ``probes.rest``.
        quasi_newton: Whether each sample learns a Hessian of its own, which suits few controls.
    """
    # The point at which φ is taken is z = z_uncontrolled + effect·u.
    offset, effect = probes.linearise(probes.problem.displacement, i, x)
    z_uncontrolled = x.T + offset
    if frame is not None:
        center, matrix = frame
        z_uncontrolled = matrix @ (z_uncontrolled - center[:, None])
        effect_as_matrix = effect.reshape(len(effect), -1)  # (n, m, count) becomes (n, m·count)
        effect = (matrix @ effect_as_matrix).reshape(effect.shape)
    effect_transposed = effect.swapaxes(0, 1)
    hessian = quadratic.pulled_back(curvature, effect)  # of φ in u: effectᵀ·curvature·effect

    def phi_of_control(u: Array) -> tuple[Array, Array]:
        """Return φ at the point to which the controls ``u`` lead, and its gradient in u."""
        value, gradient = phi(z_uncontrolled + times(effect, u))
        return value, times(effect_transposed, gradient)

    low, high = probes.problem.control_bounds
    q = Composite(
        cost=probes.cost(i, x), smooth=phi_of_control, low=low[:, None], high=high[:, None]
    )
    if slope is None:
        start = np.repeat(probes.rest[:, None], len(x), axis=1)
    else:
        slope_in_z = slope[:, None] + curvature @ z_uncontrolled  # of the approximation, at u = 0
        slope_at_zero = times(effect_transposed, slope_in_z)
        start = q.model_minimum(np.zeros_like(slope_at_zero), slope_at_zero, hessian)
    if quasi_newton:
        return q.quasi_newton(start, hessian, steps).T
    return q.scaled_newton(start, hessian, steps).T


def _probes_for(problem: Problem, x: Array) -> Probes:
    """Return `Probes`, which read off how ``problem`` depends on u, for use at the states ``x``.

    Their trial controls reach as far as the largest entry of ``x``, and at least 1. With smaller
    ones, the cost's dependence on u would be lost in the round-off of its part that depends on x.
    """
    size = np.abs(x).max(initial=1.0, where=np.isfinite(x))
    return Probes(problem, reach=np.full(problem.control_dim, size))


def _has_affine_displacement(probes: Probes, i: int, x: Array) -> bool:
    """Return whether the displacement F of a whole step is affine in u, given that the drift f is.

    One Euler step is fΔt, and so always is. Any other integrator is tested at the states ``x``.
    """
    return has_euler_steps(probes.problem) or probes.is_affine(probes.problem.displacement, i, x)


def _quadratic_q(problem: Problem, value: Value, i: int, x: Array) -> Quadratic | None:
    """Return the Taylor Q-function Q̃ᵢ at the states ``x`` as a `Quadratic` in u, if it is one.

    Return ``None`` unless the displacement F is affine in u, and Ṽᵢ₊₁ has the same Hessian at all
    the states to which the controls can lead. Terms that do not depend on u are left out.
    """
    hessians = np.broadcast_to(value.hessian(i + 1, x), (*x.shape, x.shape[-1]))
    hessian = hessians[0]
    if not _all_match(hessians, hessian):
        return None
    probes = _probes_for(problem, x)
    if not _has_affine_displacement(probes, i, x):
        return None
    offset, effect = probes.linearise(probes.problem.displacement, i, x)
    x_uncontrolled = x + offset.T
    # The Hessian must also be the same at the next states to which some trial controls lead.
    controls = np.vstack([probes.rest, probes.low, probes.high, probes.scattered(1)])
    pushes = times(effect, controls[..., None])  # Bu for each control, as (controls, n, count)
    reached = x_uncontrolled + pushes.swapaxes(1, 2)
    if not _all_match(value.hessian(i + 1, reached), hessian):
        return None
    gradient = np.broadcast_to(value.gradient(i + 1, x_uncontrolled), x.shape)
    # With F = a + Bu, the chain rule gives Ṽ the slope Bᵀ∇Ṽ and the curvature Bᵀ∇²Ṽ B in u.
    effect_transposed = effect.swapaxes(0, 1)
    # In the einsum, j and k are controls, a and b are states, and p is the sample.
    return probes.cost(i, x).plus(
        slope=times(effect_transposed, gradient.T),
        curvature=np.einsum("jap,ab,bkp->jkp", effect_transposed, hessian, effect),
    )


def _all_match(hessians: Array, reference: Array) -> bool:
    """Return whether all the ``hessians`` equal ``reference`` up to round-off, and none is NaN."""
    return bool((np.abs(hessians - reference) <= _NEGLIGIBLE * np.abs(reference)).all())


def _minimiser(problem: Problem, q: Quadratic) -> Array:
    """Return the controls ``(count, m)`` that minimise ``q`` within the problem's bounds.

    If q has no product of two controls, each control has a closed form of its own. Otherwise we
    solve for the unconstrained minimum, provided that q is strictly convex and has no L1 term. If
    that is impossible or leaves the bounds, a numerical search finds the controls.
    """
    low, high = problem.control_bounds
    negligible = max(_NEGLIGIBLE, round_off(problem))
    diagonal = np.abs(quadratic.diagonals(q.curvature))
    # Each term of a control is judged against the total size of that control's coefficients.
    size = np.abs(q.slope) + np.abs(q.l1_weight) + diagonal
    # The threshold is well below the bound on round-off, so that a small real curvature stays.
    q = _without_round_off(q, size, threshold=round_off(problem) / 10)

    off_diagonal = np.abs(q.curvature) * (1 - np.eye(len(low)))[..., None]
    # Two controls are coupled if |Cⱼₖ| is not negligible beside √|CⱼⱼCₖₖ|, for the curvature C.
    is_coupled = (off_diagonal > negligible * np.sqrt(diagonal * diagonal[:, None])).any()
    if not is_coupled:
        return q.separable_minimum(low, high).T

    is_smooth = (np.abs(q.l1_weight) <= negligible * size).all()
    if is_smooth and _is_positive_definite(q.curvature):
        unconstrained = quadratic.solve_definite(q.curvature, -q.slope).T
        if ((low <= unconstrained) & (unconstrained <= high)).all():
            return unconstrained

    def objective(u: Array, which: Indices) -> Array:
        """Return q for the samples ``which``, at their controls ``u (..., samples, m)``."""
        return q.of_samples(which)(u.swapaxes(-1, -2))

    return minimise(objective, low, high, count=size.shape[1]).points


def _without_round_off(q: Quadratic, size: Array, *, threshold: float) -> Quadratic:
    """Return ``q`` with zero for each entry of its curvature that is only round-off.

    ``size (m, count)`` is the total magnitude of each control's coefficients. Entry (j, k) is
    round-off if it is below ``threshold`` times the smaller of the sizes of uⱼ and uₖ. Finite
    differences leave such entries where the curvature is zero, and their sign would decide the
    control.
    """
    if q.curvature.shape[-1] == 1:  # all samples share it, so it must be negligible for them all
        size = size.min(axis=1, keepdims=True)
    smaller_of_pair = np.minimum(size, size[:, None])  # entry (j, k) is for the controls j and k
    is_zero = np.abs(q.curvature) < threshold * smaller_of_pair
    return Quadratic(q.slope, np.where(is_zero, 0, q.curvature), q.l1_weight)


def _is_positive_definite(matrices: Array) -> bool:
    """Return whether all ``matrices (m, m, count)`` are positive definite, and safe to invert."""
    if not np.isfinite(matrices).all():
        return False
    eigenvalues = np.linalg.eigvalsh(matrices.T)  # (count, m), since NumPy wants the samples first
    return bool((eigenvalues.min(axis=1) > eigenvalues.max(axis=1) / SINGULAR).all())
