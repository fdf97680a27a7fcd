"""Section 4: the Taylor Q-function, and the two ways from a value to a better policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.control import best_control
from fkrepro.core.control.best_control import Algorithm, choose_algorithm
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import Value
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.minimise import Indices, Objective, minimise


@dataclass(frozen=True, eq=False, repr=False)
class CheckedPolicy:
    """A policy for any states ``(..., n)``, from a rule for arrays ``(count, n)``.

    A state that is not finite gets the control NaN, and the rule never sees it.

    Example:
        >>> brake = fk.CheckedPolicy(fk.make_problem("scalar_nonlinear"), lambda i, x: -x)
        >>> brake(0, [[2.0], [np.inf]]).ravel()
        array([-2., nan])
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


def taylor_q(problem: Problem, value: Value, i: int, x: Array, u: Array) -> Array:
    """Q̃ᵢ(x, u) = L + Ṽᵢ₊₁(X̄) + ½tr(Σᵀ∇²Ṽᵢ₊₁(X̄)Σ) at X̄ = x + F. ``x`` and ``u`` broadcast."""
    mean = x + problem.displacement(i, x, u)
    sigma = problem.noise_matrix(i, x, u)
    return problem.step_cost(i, x, u) + taylor_mean(value, i + 1, mean, sigma)


def taylor_mean(value: Value, i: int, mean: Array, sigma: Array) -> Array:
    """Ṽ(X̄) + ½tr(M̄)."""
    if isinstance(value, ValueFunction):
        return value(i, mean) + value.noise_term(i, mean, sigma)
    return value(i, mean) + noise_term(sigma @ sigma.swapaxes(-1, -2), value.hessian(i, mean))


def noise_term(covariance: Array, hessian: Array) -> Array:
    """½tr(ΣᵀHΣ) from ΣΣᵀ: what the noise of one step adds to a value with the Hessian H."""
    trace: Array = np.einsum("...jk,...jk->...", covariance, hessian)
    return trace / 2


def hamiltonian_policy(problem: Problem, value: Value) -> CheckedPolicy:
    """The policy ``(i, x) -> argmin ℓ(tᵢ, x, u) + f(tᵢ, x, u)ᵀ∇Ṽᵢ(x)`` over the control box.

    If σ depends on u, the Hamiltonian also has the term ½tr(σᵀ∇²Ṽᵢ(x)σ). Unless the start is
    spread in every direction, a backward pass knows no slope at step 0. The policy then uses Ṽ₁.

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
    problem, value = _checked(problem, value)
    probed = Forgiving(problem)
    first = int(isinstance(value, ValueFunction) and not value.has_spread_start)

    def rule(i: int, x: Array) -> Array:
        slope = np.broadcast_to(value.gradient(max(i, first), x), x.shape)
        if choose_algorithm("hamiltonian", problem) is Algorithm.CLOSED_FORM:
            return best_control.minimise_hamiltonian(problem, i, x, slope)
        if problem.has_controlled_noise:
            hessian = np.broadcast_to(value.hessian(max(i, first), x), (*x.shape, x.shape[-1]))

        def hamiltonian(u: Array, which: Indices) -> Array:
            move = probed.euler_displacement(i, x[which], u)
            total = probed.step_cost(i, x[which], u) + dot(move, slope[which])
            if problem.has_controlled_noise:
                sigma = probed.noise_matrix(i, x[which], u)
                total += noise_term(sigma @ sigma.swapaxes(-1, -2), hessian[which])
            return total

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
    problem, value = _checked(problem, value)
    probed = Forgiving(problem)

    def rule(i: int, x: Array) -> Array:
        def q(u: Array, which: Indices) -> Array:
            return taylor_q(probed, value, i, x[which], u)

        u, way = None, choose_algorithm("taylor_q", problem)
        if way is Algorithm.CLOSED_FORM:
            u = best_control.minimise_quadratic_q(problem, value, i, x)
        elif way is Algorithm.NEWTON:
            expected = partial(taylor_mean, value, i + 1)
            u = best_control.minimise_q_by_newton(problem, value, i, x, expected)
        return _searched(problem, q, len(x)) if u is None else u

    return CheckedPolicy(problem, rule)


def _searched(problem: Problem, objective: Objective, count: int) -> Array:
    """The minimiser, or NaN where no control has a value, as under a fit that has diverged."""
    controls, values = minimise(objective, *problem.control_bounds, count)
    return np.where(values[:, None] < np.inf, controls, np.nan)


def _checked(problem: Problem, value: Value) -> tuple[Problem, Value]:
    """The problem's snapshot, and the value without its warnings of a missing slope."""
    problem = vetted_problem(problem)
    if not (callable(value) and hasattr(value, "gradient") and hasattr(value, "hessian")):
        raise FkreproError(
            f"value={value!r} is not a value function. Use the result of backward_pass, or an "
            "object with value(i, x), value.gradient(i, x) and value.hessian(i, x)."
        )
    best_control.check_declaration(problem)
    return problem, value.without_warnings() if isinstance(value, ValueFunction) else value
