"""The two policy updates of Section 4."""

from __future__ import annotations

import numpy as np

from fkrepro.core.control.checked_policy import CheckedPolicy
from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.control.q_function import Value, noise_term, taylor_q
from fkrepro.core.control.shortcuts import check_declaration, least_hamiltonian, least_q
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import snapshot
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.minimisers.line_search import Indices
from fkrepro.numerics.minimisers.minimise import Objective, minimise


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
    first = int(isinstance(value, ValueFunction) and not value._has_spread_start)

    def rule(i: int, x: Array) -> Array:
        slope = np.broadcast_to(value.gradient(max(i, first), x), x.shape)
        if problem._has_controlled_noise:
            hessian = np.broadcast_to(value.hessian(max(i, first), x), (*x.shape, x.shape[-1]))
        elif problem.control_affine:
            return least_hamiltonian(problem, i, x, slope)

        def hamiltonian(u: Array, which: Indices) -> Array:
            move = probed.euler_displacement(i, x[which], u)
            total = probed.step_cost(i, x[which], u) + dot(move, slope[which])
            if problem._has_controlled_noise:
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
    has_shortcuts = problem.control_affine and not problem._has_controlled_noise

    def rule(i: int, x: Array) -> Array:
        if has_shortcuts and (u := least_q(problem, value, i, x)) is not None:
            return u

        def q(u: Array, which: Indices) -> Array:
            return taylor_q(probed, value, i, x[which], u)

        return _searched(problem, q, len(x))

    return CheckedPolicy(problem, rule)


def _searched(problem: Problem, objective: Objective, count: int) -> Array:
    """The minimiser, or NaN where no control has a value, as under a fit that has diverged."""
    controls, values = minimise(objective, *problem.control_bounds, count)
    return np.where(values[:, None] < np.inf, controls, np.nan)


def _checked(problem: Problem, value: Value) -> tuple[Problem, Value]:
    """The problem's snapshot, and the value without its warnings of a missing slope."""
    problem = snapshot(problem)
    if not (callable(value) and hasattr(value, "gradient") and hasattr(value, "hessian")):
        raise FkreproError(
            f"value={value!r} is not a value function. Use the result of backward_pass, or an "
            "object with value(i, x), value.gradient(i, x) and value.hessian(i, x)."
        )
    check_declaration(problem)
    return problem, value._quiet() if isinstance(value, ValueFunction) else value
