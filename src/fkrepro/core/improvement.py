"""Policy improvement (Section 4): the two ways from a fitted value to a better policy.

`hamiltonian_policy` is the rule of continuous time, and `taylor_q_policy` is the paper's own. The
equation numbers are those of the paper.
"""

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
from fkrepro.core.problem import Problem, compact_noise_matrix, has_controlled_noise
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.diagonal import NoiseMatrix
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
        """Return the controls ``(..., m)`` at step i for the states ``(..., n)``.

        A state that is not finite gets NaN as its control.
        """
        i = validation.step_index(i, self.problem.steps - 1)
        points = validation.states(x, self.problem.state_dim)
        leading = points.shape[:-1]
        rows = points.reshape(-1, points.shape[-1])
        is_finite = np.isfinite(rows).all(axis=1)
        with np.errstate(all="ignore"):
            if len(rows) > 0 and is_finite.all():  # the usual case, which needs no copy
                return self.rule(i, rows).reshape(*leading, -1)
            controls = np.full((len(rows), self.problem.control_dim), np.nan)
            if is_finite.any():
                finite_rows = rows[is_finite]
                controls[is_finite] = self.rule(i, finite_rows).reshape(len(finite_rows), -1)
        return controls.reshape(*leading, self.problem.control_dim)


def taylor_q(problem: Problem, value: Value, i: int, x: Array, u: Array) -> Array:
    """Return the Taylor Q-function Q̃ᵢ(x, u) = L + Ȳ + ½tr(M̄) of equation (86).

    Ȳ and M̄ are those of Ṽᵢ₊₁ at X̄ = x + F(x, u). ``x`` and ``u`` broadcast against each other.
    """
    x_mean = x + problem.displacement(i, x, u)
    sigma = compact_noise_matrix(problem, i, x, u)
    return problem.step_cost(i, x, u) + taylor_mean(value, i + 1, x_mean, sigma)


def taylor_mean(value: Value, i: int, x_mean: Array, sigma: NoiseMatrix) -> Array:
    """Return Ṽᵢ(X̄) + ½tr(Σᵀ∇²Ṽᵢ(X̄)Σ), which is E Ṽᵢ(X̄ + ΣW) to second order."""
    if isinstance(value, ValueFunction):  # it can find the trace without whole Hessians
        return value.taylor_mean(i, x_mean, sigma)
    matrices = np.asarray(sigma)
    covariance = matrices @ matrices.swapaxes(-1, -2)
    return value(i, x_mean) + noise_term(covariance, value.hessian(i, x_mean))


def noise_term(covariance: Array, hessian: Array) -> Array:
    """Return ½tr(ΣΣᵀH), for the noise's ``covariance`` ΣΣᵀ and the ``hessian`` H of a function.

    If that function is quadratic, this is how much the noise adds to its mean.
    """
    trace: Array = np.einsum("...jk,...jk->...", covariance, hessian)
    return trace / 2


def hamiltonian_policy(problem: Problem, value: Value) -> CheckedPolicy:
    """Return the policy that minimises ℓ(tᵢ, x, u) + f(tᵢ, x, u)ᵀ∇Ṽᵢ(x) over the control box.

    That is the Hamiltonian of equation (82). If σ depends on u, it also has the term
    ½tr(σᵀ∇²Ṽᵢ(x)σ). A backward pass can fit the slope of Ṽ₀ only if the start is random in every
    direction. Otherwise the policy uses Ṽ₁ at step 0.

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
    problem = vetted_problem(problem)
    value = _checked_value(value)
    best_control.check_declaration(problem)  # raises if control_affine=True is plainly false
    forgiving = Forgiving(problem)  # a search may try controls at which the model is undefined
    lacks_slope_at_start = isinstance(value, ValueFunction) and not value.has_spread_start

    def rule(i: int, x: Array) -> Array:
        """Return the control that minimises the Hamiltonian at each of the states ``x``."""
        value_step = 1 if i == 0 and lacks_slope_at_start else i  # Ṽ₁ stands in for a flat Ṽ₀
        gradient = np.broadcast_to(value.gradient(value_step, x), x.shape)
        if choose_algorithm("hamiltonian", problem) is Algorithm.CLOSED_FORM:
            return best_control.minimise_hamiltonian(problem, i, x, gradient)
        hessian = None
        if has_controlled_noise(problem):
            hessian = np.broadcast_to(value.hessian(value_step, x), (*x.shape, x.shape[-1]))

        def hamiltonian(u: Array, rows: Indices) -> Array:
            """Return Δt times the Hamiltonian, for the controls ``u`` at the states ``x[rows]``."""
            # Each term already holds Δt: the cost is ℓΔt, the displacement fΔt, and Σ = σ√Δt.
            displacement = forgiving.euler_displacement(i, x[rows], u)
            total = forgiving.step_cost(i, x[rows], u) + dot(displacement, gradient[rows])
            if hessian is not None:
                sigma = forgiving.noise_matrix(i, x[rows], u)
                total += noise_term(sigma @ sigma.swapaxes(-1, -2), hessian[rows])
            return total

        return _search_control_box(problem, hamiltonian, len(x))

    return CheckedPolicy(problem, rule)


def taylor_q_policy(problem: Problem, value: Value) -> CheckedPolicy:
    """Return the policy that minimises Q̃ᵢ(x, u) over the control box, by equation (88).

    Q̃ = L + Ṽᵢ₊₁(X̄) + ½tr(M̄) at X̄ = x + F is the Taylor Q-function of equation (86).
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
    problem = vetted_problem(problem)
    value = _checked_value(value)
    best_control.check_declaration(problem)  # raises if control_affine=True is plainly false
    forgiving = Forgiving(problem)  # a search may try controls at which the model is undefined
    algorithm = choose_algorithm("taylor_q", problem)
    # The faster algorithms need a displacement F that is affine in u.
    if algorithm is not Algorithm.SEARCH and not best_control.has_affine_step_at_start(problem):
        algorithm = Algorithm.SEARCH

    def rule(i: int, x: Array) -> Array:
        """Return the control that minimises Q̃ᵢ at each of the states ``x``."""
        controls = None
        if algorithm is Algorithm.CLOSED_FORM:
            controls = best_control.minimise_quadratic_q(problem, value, i, x)
        elif algorithm is Algorithm.NEWTON:
            expected_value = partial(taylor_mean, value, i + 1)
            controls = best_control.minimise_q_by_newton(problem, value, i, x, expected_value)
        if controls is not None:  # a fast method gives None where it does not apply
            return controls

        def q(u: Array, rows: Indices) -> Array:
            """Return Q̃ᵢ for the controls ``u`` at the states ``x[rows]``."""
            return taylor_q(forgiving, value, i, x[rows], u)

        return _search_control_box(problem, q, len(x))

    return CheckedPolicy(problem, rule)


def _search_control_box(problem: Problem, objective: Objective, count: int) -> Array:
    """Return the control that minimises ``objective`` for each of ``count`` states, by a search.

    It is NaN where no control has a finite objective, as under a fit that has diverged.
    """
    low, high = problem.control_bounds
    controls, minima = minimise(objective, low, high, count)
    has_minimum = minima < np.inf
    return np.where(has_minimum[:, None], controls, np.nan)


def _checked_value(value: Value) -> Value:
    """Return ``value`` for use in a policy. Raise unless it can be called and has two derivatives.

    A `ValueFunction` warns when it is differentiated at a step whose samples coincide. A policy
    must work at such steps too, so we return a copy that does not warn.
    """
    if not (callable(value) and hasattr(value, "gradient") and hasattr(value, "hessian")):
        raise FkreproError(
            f"value={value!r} is not a value function. Use the result of backward_pass, or an "
            "object with value(i, x), value.gradient(i, x) and value.hessian(i, x)."
        )
    return value.without_warnings() if isinstance(value, ValueFunction) else value
