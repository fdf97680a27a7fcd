"""Which way to the best control suits a problem, and the fast ways for a control-affine one."""

from collections.abc import Callable
from enum import Enum
from typing import Literal

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.interfaces import Value
from fkrepro.core.problem import Problem, round_off
from fkrepro.errors import FkreproError
from fkrepro.numerics import quadratic
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import HUGE, SINGULAR
from fkrepro.numerics.minimise import Indices, minimise
from fkrepro.numerics.quadratic import Composite, Quadratic, pulled_back, solve_definite, times

FEW_CONTROLS = 4
"""With more controls than this, a search along each or a matrix for each sample is too dear."""

# A term this small beside the others does not move a control within its first ten digits.
_NEGLIGIBLE = 1e-11
# Stored policies depend on the next three: a change would move their controls.
_NEWTON_STEPS = 20  # at most; a sample stops once it has converged
_NUDGE = 1 / 8  # in deviations of the noise: short enough for a spline, and long for round-off
_MOST_COLUMNS = 8  # with more, two gradients along each column of Σ cost too much


class Algorithm(Enum):
    """A way to the best control. One whose assumption fails at a call gives way to `SEARCH`."""

    CLOSED_FORM = "of a quadratic with an L1 term"
    NEWTON = "steps with one curvature for all states"
    QUASI_NEWTON = "steps in which each state learns its curvature"
    SEARCH = "along each control, to full accuracy"
    LINE_SEARCH = "along the one control, roughly"
    TRUST_REGION = "a scan, and a few Newton steps by differences"
    DIFFERENCED_NEWTON = "steps from rest, with slopes by differences"


Goal = Literal["hamiltonian", "taylor_q", "greedy"]
"""What is minimised: one of the paper's two updates, or the solver's rougher objective."""

_ROUTES: dict[tuple[Goal, bool], tuple[Algorithm, Algorithm, Algorithm]] = {
    # By the goal and whether the problem is control-affine: for one, few and many controls.
    ("hamiltonian", True): (Algorithm.CLOSED_FORM, Algorithm.CLOSED_FORM, Algorithm.CLOSED_FORM),
    ("hamiltonian", False): (Algorithm.SEARCH, Algorithm.SEARCH, Algorithm.SEARCH),
    ("taylor_q", True): (Algorithm.CLOSED_FORM, Algorithm.CLOSED_FORM, Algorithm.NEWTON),
    ("taylor_q", False): (Algorithm.SEARCH, Algorithm.SEARCH, Algorithm.SEARCH),
    ("greedy", True): (Algorithm.QUASI_NEWTON, Algorithm.QUASI_NEWTON, Algorithm.NEWTON),
    ("greedy", False): (
        Algorithm.LINE_SEARCH,
        Algorithm.TRUST_REGION,
        Algorithm.DIFFERENCED_NEWTON,
    ),
}


def choose_algorithm(
    goal: Goal, problem: Problem, *, affine: bool | None = None, many: bool | None = None
) -> Algorithm:
    """By default it follows from the problem. A stored policy says which case it was made for."""
    if affine is None:
        affine = problem.control_affine and not problem.has_controlled_noise
    if many is None:
        many = problem.control_dim > FEW_CONTROLS
    return _ROUTES[goal, affine][2 if many else min(problem.control_dim - 1, 1)]


def check_declaration(problem: Problem) -> None:
    """Refuse a problem that is declared control-affine, and is plainly not."""
    start = problem.x0[None]
    if problem.control_affine and not _probes(problem, start).is_control_affine(0, start):
        raise FkreproError(
            "control_affine=True does not hold at x0: the drift is not affine in u, or the "
            "running cost is not quadratic plus L1 in u. Use control_affine=False."
        )


def minimise_hamiltonian(problem: Problem, i: int, x: Array, slope: Array) -> Array:
    """The control that minimises ℓ + fᵀ·slope."""
    probes = _probes(problem, x)
    effect = probes.linearise(problem.euler_displacement, i, x)[1]
    return _minimum(problem, probes.cost(i, x).plus(times(effect.swapaxes(0, 1), slope.T)))


def minimise_quadratic_q(problem: Problem, value: Value, i: int, x: Array) -> Array | None:
    """The control that minimises Q̃, or ``None`` if that is not quadratic."""
    q = _quadratic_q(_probes(problem, x), value, i, x)
    return None if q is None else _minimum(problem, q)


def _probes(problem: Problem, x: Array) -> Probes:
    """Probes as large as the states, so that the part of L without u does not drown the rest."""
    size = np.abs(x).max(initial=1.0, where=np.isfinite(x))
    return Probes(problem, np.full(problem.control_dim, size))


def _moves_affinely(probes: Probes, i: int, x: Array) -> bool:
    """Whether F is affine in u, given that f is."""
    return probes.problem.has_euler_steps or probes.is_affine(probes.problem.displacement, i, x)


def minimise_q_by_newton(
    problem: Problem, value: Value, i: int, x: Array, expected: Callable[[Array, Array], Array]
) -> Array | None:
    """A local minimum of Q̃ = L + ``expected(X̄, Σ)``, or ``None`` if F is not affine in u."""
    probes = _probes(problem, x)
    if not _moves_affinely(probes, i, x):
        return None
    problem = probes.problem
    sigma = problem.noise_matrix(i, x)
    # The sum of many columns stands for them all, exactly so for an additive Ṽ and a diagonal Σ.
    many = problem.state_dim > _MOST_COLUMNS
    columns = [sigma.sum(axis=-1)] if many else np.moveaxis(sigma, -1, 0)

    def later(means: Array) -> tuple[Array, Array]:
        """Ṽ + ½tr(M̄). The slope of tr(M̄) is a second difference of ∇Ṽ along each column of Σ."""
        mean = means.T
        slope = centre = np.broadcast_to(value.gradient(i + 1, mean), x.shape)
        for column in columns:
            up, down = (value.gradient(i + 1, mean + side * _NUDGE * column) for side in (1, -1))
            slope = slope + (up + down - 2 * centre) / _NUDGE**2 / 2
        return expected(mean, sigma), slope.T

    hessian = np.nan_to_num(value.hessian(i + 1, problem.x0)).clip(-HUGE, HUGE)
    return newton_steps(
        probes, i, x, phi=later, curvature=quadratic.absolute(hessian), steps=_NEWTON_STEPS
    )


def _quadratic_q(probes: Probes, value: Value, i: int, x: Array) -> Quadratic | None:
    """Q̃ as a function of u, if F is affine in u and Ṽ is quadratic where u can lead."""
    hessian = np.broadcast_to(value.hessian(i + 1, x), (*x.shape, x.shape[-1]))
    if _differ(hessian, hessian[0]) or not _moves_affinely(probes, i, x):
        return None
    offset, effect = probes.linearise(probes.problem.displacement, i, x)
    drifted, across = x + offset.T, effect.swapaxes(0, 1)
    controls = np.array([probes.rest, probes.low, probes.high, *probes.scattered(1)])
    reached = drifted + times(effect, controls[..., None]).swapaxes(1, 2)
    if _differ(value.hessian(i + 1, reached), hessian[0]):
        return None
    slope = times(across, np.broadcast_to(value.gradient(i + 1, drifted), x.shape).T)
    curvature = np.einsum("jap,ab,bkp->jkp", across, hessian[0], effect)
    return probes.cost(i, x).plus(slope, curvature)


def _differ(hessians: Array, reference: Array) -> bool:
    return not (np.abs(hessians - reference) <= _NEGLIGIBLE * np.abs(reference)).all()


def _minimum(problem: Problem, q: Quadratic) -> Array:
    """In closed form, unless the controls are coupled and a bound or a kink is in play."""
    low, high = problem.control_bounds
    negligible = max(_NEGLIGIBLE, round_off(problem))
    diagonal = np.abs(np.einsum("jjp->jp", q.curvature))
    size = np.abs(q.slope) + np.abs(q.l1_weight) + diagonal
    q = _without_round_off(q, size, round_off(problem) / 10)
    coupling = np.abs(q.curvature) * (1 - np.eye(len(low)))[..., None]
    if not (coupling > negligible * np.sqrt(diagonal * diagonal[:, None])).any():
        return q.separable_minimum(low, high).T
    is_smooth = (np.abs(q.l1_weight) <= negligible * size).all()
    if is_smooth and np.isfinite(q.curvature).all() and _definite(q.curvature.T):
        u = solve_definite(q.curvature, -q.slope).T
        if ((low <= u) & (u <= high)).all():
            return u

    def objective(u: Array, which: Indices) -> Array:
        parts = (q.slope, q.curvature, q.l1_weight)
        chosen = (part if part.shape[-1] == 1 else part[..., which] for part in parts)
        return Quadratic(*chosen)(u.swapaxes(-1, -2))

    return minimise(objective, low, high, size.shape[1])[0]


def _without_round_off(q: Quadratic, size: Array, share: float) -> Quadratic:
    """Probing leaves round-off where a curvature is zero, and its sign would decide the control."""
    if q.curvature.shape[-1] == 1:  # one curvature serves all samples
        size = size.min(axis=1, keepdims=True)
    is_zero = np.abs(q.curvature) < share * np.minimum(size, size[:, None])
    return Quadratic(q.slope, np.where(is_zero, 0, q.curvature), q.l1_weight)


def _definite(matrices: Array) -> bool:
    eigenvalues = np.linalg.eigvalsh(matrices)
    return bool((eigenvalues[:, 0] > eigenvalues[:, -1] / SINGULAR).all())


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
    """A local minimum of Lᵢ + φ(x + F) for each of the states ``x (count, n)``, as ``(count, m)``.

    Args:
        phi: Its value ``(count,)`` and gradient ``(n, count)`` at points z ``(n, count)``.
        curvature: A positive semidefinite guess at its Hessian.
        steps: The most steps to take.
        frame: ``(center, matrix)``, if z is matrix·(x + F - center) and not x + F itself.
        slope: With ``curvature`` it makes a quadratic near φ, at whose best control we start.
            Without it we start from the control at rest.
        quasi_newton: Whether each sample learns a Hessian of its own, which suits few controls.
    """
    offset, effect = probes.linearise(probes.problem.displacement, i, x)
    drifted = x.T + offset
    if frame is not None:
        center, matrix = frame
        drifted = matrix @ (drifted - center[:, None])
        effect = (matrix @ effect.reshape(len(effect), -1)).reshape(effect.shape)
    across, hessian = effect.swapaxes(0, 1), pulled_back(curvature, effect)

    def of_control(u: Array) -> tuple[Array, Array]:
        value, gradient = phi(drifted + times(effect, u))
        return value, times(across, gradient)

    low, high = (bound[:, None] for bound in probes.problem.control_bounds)
    q = Composite(probes.cost(i, x), of_control, low, high)
    if slope is None:
        start = np.repeat(probes.rest[:, None], len(x), axis=1)
    else:
        at_zero = times(across, slope[:, None] + curvature @ drifted)
        start = q.model_minimum(np.zeros_like(at_zero), at_zero, hessian)
    return (q.quasi_newton if quasi_newton else q.scaled_newton)(start, hessian, steps).T
