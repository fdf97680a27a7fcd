"""The two policy updates of Section 4."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.control.probes import Probes
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.precision import round_off
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import require_problem
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.minimisers.line_search import Indices
from fkrepro.numerics.minimisers.minimise import Objective, minimise
from fkrepro.numerics.minimisers.newton import Composite, absolute, pulled_back
from fkrepro.numerics.minimisers.quadratic import Quadratic, solve_definite, times

FEW_CONTROLS = 4
"""With more controls than this, a search along each or a matrix for each sample is too dear."""

_NEGLIGIBLE = 1e-11
_NEWTON_STEPS = 20
_FEW_STATES = 8


class Value(Protocol):
    """Ṽᵢ and its derivatives at states ``(..., n)``."""

    def __call__(self, i: int, x: Array) -> Array: ...
    def gradient(self, i: int, x: Array) -> Array: ...
    def hessian(self, i: int, x: Array) -> Array: ...


@dataclass(frozen=True, eq=False, repr=False)
class CheckedPolicy:
    """A policy for any states ``(..., n)``, from a rule for arrays ``(count, n)``.

    A state that is not finite gets the control NaN, and the rule never sees it.
    """

    problem: Problem
    rule: Callable[[int, Array], Array]

    def __repr__(self) -> str:
        return f"<Policy (i, x) -> u for {self.problem!r}>"

    def __call__(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps - 1)
        points = validation.states(x, self.problem.state_dim)
        rows, shape = points.reshape(-1, points.shape[-1]), (*points.shape[:-1], -1)
        finite = np.isfinite(rows).all(axis=1)
        with np.errstate(all="ignore"):
            if finite.size and finite.all():
                return self.rule(i, rows).reshape(shape)
            controls = np.full((len(rows), self.problem.control_dim), np.nan)
            if finite.any():
                controls[finite] = self.rule(i, rows[finite]).reshape(finite.sum(), -1)
        return controls.reshape(*points.shape[:-1], self.problem.control_dim)


def hamiltonian_policy(problem: Problem, value: Value) -> CheckedPolicy:
    """The policy ``(i, x) -> argmin ℓ(tᵢ, x, u) + f(tᵢ, x, u)ᵀ∇Ṽᵢ(x)`` over the control box.

    A backward pass knows no slope at step 0, where its samples coincide, so there the policy
    takes the slope of Ṽ₁.

    Args:
        problem: The dynamics and costs.
        value: The result of `backward_pass`, or any object with ``value(i, x)``,
            ``value.gradient(i, x)`` and ``value.hessian(i, x)``.

    Returns:
        The policy, for states ``(..., n)``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> truth = fk.ground_truth(problem)
        >>> paths = fk.sample_paths(problem, truth.policy, samples=32)
        >>> taylor, quadratics = fk.make_estimator("taylor_noiseless"), fk.make_basis("chebyshev")
        >>> policy = fk.hamiltonian_policy(problem, fk.backward_pass(paths, taylor, quadratics))
        >>> np.allclose(policy(5, problem.x0), truth.policy(5, problem.x0))  # off by O(Δt)
        False
    """
    _check_arguments(problem, value)
    probed = Forgiving(problem)
    first = 1 if isinstance(value, ValueFunction) else 0

    def rule(i: int, x: Array) -> Array:
        slope = np.broadcast_to(value.gradient(max(i, first), x), x.shape)
        if problem.control_affine:
            probes = _probes(problem, x)
            effect = probes.linearise(problem.euler_displacement, i, x)[1]
            return _minimum(problem, probes.cost(i, x).plus(times(effect.swapaxes(0, 1), slope.T)))

        def hamiltonian(u: Array, which: Indices) -> Array:
            move = probed.euler_displacement(i, x[which], u)
            return probed.step_cost(i, x[which], u) + dot(move, slope[which])

        return _searched(problem, hamiltonian, len(x))

    return CheckedPolicy(problem, rule)


def taylor_q_policy(problem: Problem, value: Value) -> CheckedPolicy:
    """The policy ``(i, x) -> argmin Q̃ᵢ(x, u)`` over the control box.

    Q̃ = L + Ṽᵢ₊₁(X̄) + ½tr(M̄) at X̄ = x + F is the Taylor Q-function of Section 4.
    With the exact value of a linear-quadratic problem, this is the optimal policy.

    Args:
        problem: The dynamics and costs.
        value: The result of `backward_pass`, or any object with ``value(i, x)``,
            ``value.gradient(i, x)`` and ``value.hessian(i, x)``.

    Returns:
        The policy, for states ``(..., n)``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> truth = fk.ground_truth(problem)
        >>> paths = fk.sample_paths(problem, truth.policy, samples=32)
        >>> taylor, quadratics = fk.make_estimator("taylor_noiseless"), fk.make_basis("chebyshev")
        >>> policy = fk.taylor_q_policy(problem, fk.backward_pass(paths, taylor, quadratics))
        >>> np.allclose(policy(5, problem.x0), truth.policy(5, problem.x0))
        True
    """
    _check_arguments(problem, value)
    probed = Forgiving(problem)

    def rule(i: int, x: Array) -> Array:
        if (
            problem.control_affine
            and problem.control_dim > FEW_CONTROLS
            and _moves_affinely(problem, i, x)
        ):
            return _by_newton_steps(problem, value, i, x)
        quadratic = _quadratic_q(problem, value, i, x) if problem.control_affine else None
        if quadratic is not None:
            return _minimum(problem, quadratic)

        def q(u: Array, which: Indices) -> Array:
            return taylor_q(probed, value, i, x[which], u)

        return _searched(problem, q, len(x))

    return CheckedPolicy(problem, rule)


def taylor_q(problem: Problem, value: Value, i: int, x: Array, u: Array) -> Array:
    """Q̃ᵢ(x, u) = L + Ṽᵢ₊₁(X̄) + ½tr(Σᵀ∇²Ṽᵢ₊₁(X̄)Σ) at X̄ = x + F. ``x`` and ``u`` broadcast."""
    mean = x + problem.displacement(i, x, u)
    sigma = problem.noise_matrix(i, x)
    return problem.step_cost(i, x, u) + _taylor_mean(value, i + 1, mean, sigma)


def _taylor_mean(value: Value, i: int, mean: Array, sigma: Array) -> Array:
    """Ṽ(X̄) + ½tr(M̄)."""
    if isinstance(value, ValueFunction):
        return value(i, mean) + value.noise_term(i, mean, sigma)
    return value(i, mean) + noise_term(sigma @ sigma.swapaxes(-1, -2), value.hessian(i, mean))


def noise_term(covariance: Array, hessian: Array) -> Array:
    """½tr(ΣᵀHΣ) from ΣΣᵀ: what the noise of one step adds to a value with the Hessian H."""
    trace: Array = np.einsum("...jk,...jk->...", covariance, hessian)
    return trace / 2


def _searched(problem: Problem, objective: Objective, count: int) -> Array:
    """The minimiser, or NaN where no control has a value, as under a fit that has diverged."""
    controls, values = minimise(objective, *problem.control_bounds, count)
    return np.where(values[:, None] < np.inf, controls, np.nan)


def _check_arguments(problem: Problem, value: Value) -> None:
    require_problem(problem)
    if not (callable(value) and hasattr(value, "gradient") and hasattr(value, "hessian")):
        raise FkreproError(
            f"value={value!r} is not a value function. Use the result of backward_pass, or an "
            "object with value(i, x), value.gradient(i, x) and value.hessian(i, x)."
        )
    check_declaration(problem)


def check_declaration(problem: Problem) -> None:
    """Refuse a problem that is declared control-affine, and is plainly not."""
    start = problem.x0[None]
    if problem.control_affine and not _probes(problem, start).is_control_affine(0, start):
        raise FkreproError(
            "control_affine=True does not hold at x0: the drift is not affine in u, or the "
            "running cost is not quadratic plus L1 in u. Use control_affine=False."
        )


def _probes(problem: Problem, x: Array) -> Probes:
    """Probes as large as the states, so that the part of L without u does not drown the rest."""
    size = np.abs(x).max(initial=1.0, where=np.isfinite(x))
    return Probes(problem, np.full(problem.control_dim, size))


def _moves_affinely(problem: Problem, i: int, x: Array) -> bool:
    """Whether F is affine in u, given that f is."""
    euler = problem.integrator == "euler" and problem.substeps == 1
    return euler or _probes(problem, x).is_affine(problem.displacement, i, x)


def _by_newton_steps(problem: Problem, value: Value, i: int, x: Array) -> Array:
    """A local minimum of Q̃, from the control at rest."""
    probes, sigma = _probes(problem, x), problem.noise_matrix(i, x)
    offset, effect = probes.linearise(problem.displacement, i, x)
    # The slope of ½tr(M̄) is a second difference of ∇Ṽ along each column of Σ. With many states
    # their sum stands for them all, which is the same for an additive Ṽ and a diagonal Σ.
    kicks = [sigma.sum(axis=-1)] if problem.state_dim > _FEW_STATES else np.moveaxis(sigma, -1, 0)

    def smooth(u: Array) -> tuple[Array, Array]:
        mean = x + (offset + times(effect, u)).T
        slope = centre = np.broadcast_to(value.gradient(i + 1, mean), x.shape)
        for kick in kicks:
            up, down = (value.gradient(i + 1, mean + side * kick / 8) for side in (1, -1))
            slope = slope + 32 * (up + down - 2 * centre)
        return _taylor_mean(value, i + 1, mean, sigma), times(effect.swapaxes(0, 1), slope.T)

    low, high = (bound[:, None] for bound in problem.control_bounds)
    hessian = absolute(np.nan_to_num(value.hessian(i + 1, problem.x0)).clip(-1e100, 1e100))
    rest = np.repeat(probes.rest[:, None], len(x), axis=1)
    q = Composite(probes.cost(i, x), smooth, low, high)
    return q.scaled_newton(rest, pulled_back(hessian, effect), _NEWTON_STEPS).T


def _quadratic_q(problem: Problem, value: Value, i: int, x: Array) -> Quadratic | None:
    """Q̃ as a function of u, if F is affine in u and Ṽ is quadratic where u can lead."""
    hessian = np.broadcast_to(value.hessian(i + 1, x), (*x.shape, x.shape[-1]))
    if _differ(hessian, hessian[0]):
        return None
    probes = _probes(problem, x)
    if not _moves_affinely(problem, i, x):
        return None
    offset, effect = probes.linearise(problem.displacement, i, x)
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
    diagonal = np.abs(np.einsum("jjp->jp", q.curvature))
    size = np.abs(q.slope) + np.abs(q.l1_weight) + diagonal
    # Probing leaves round-off where a coefficient is zero.
    least = size.min(axis=1, keepdims=True) if q.curvature.shape[-1] == 1 else size
    curvature = np.where(
        np.abs(q.curvature) < round_off(problem) / 10 * np.minimum(least, least[:, None]),
        0,
        q.curvature,
    )
    q = Quadratic(q.slope, curvature, q.l1_weight)
    coupling = np.abs(curvature) * (1 - np.eye(len(low)))[..., None]
    negligible = max(_NEGLIGIBLE, round_off(problem))
    if not (coupling > negligible * np.sqrt(diagonal * diagonal[:, None])).any():
        return q.separate_minimum(low, high).T
    smooth = (np.abs(q.l1_weight) <= negligible * size).all()
    if smooth and np.isfinite(curvature).all() and _definite(curvature.T):
        u = solve_definite(curvature, -q.slope).T
        if ((low <= u) & (u <= high)).all():
            return u

    def objective(u: Array, which: Indices) -> Array:
        parts = (q.slope, curvature, q.l1_weight)
        chosen = (part if part.shape[-1] == 1 else part[..., which] for part in parts)
        return Quadratic(*chosen)(u.swapaxes(-1, -2))

    return minimise(objective, low, high, size.shape[1])[0]


def _definite(matrices: Array) -> bool:
    eigenvalues = np.linalg.eigvalsh(matrices)
    return bool((eigenvalues[:, 0] > 1e-14 * eigenvalues[:, -1]).all())
