"""Sections 2 and 3.1: the continuous-time theory, on linear-quadratic problems."""

from collections.abc import Callable
from typing import cast

import numpy as np

from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.paths import walk
from fkrepro.numerics.arrays import Array, dot, quadratic_form, transform
from fkrepro.numerics.statistics import mean_interval
from fkrepro.plugins.problems.paper import linear_quadratic
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.registry.catalogue import make_problem
from fkrepro.runtime import seeds
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim

_STEPS = (50, 200, 800)
_VANISHES = (
    "Y is integrated along the paths from V(0, x₀), with V from the Riccati ODE. Its largest "
    "distance from V(t, X) vanishes with Δt at order 1/2: the order's 99.9% interval is above 0.4."
)


def oscillator(steps: int) -> LinearQuadratic:
    """A mild problem with a non-symmetric σ. On the cart-pole, Girsanov's weights underflow."""
    return linear_quadratic(
        x0=[1.0, 0.0],
        horizon=1.0,
        steps=steps,
        A=[[0.0, 1.0], [-1.0, -0.2]],
        B=[[0.0], [1.0]],
        sigma=[[0.5, 0.3], [0.0, 0.8]],
        Q=np.eye(2),
        R=[[1.0]],
        Qf=np.eye(2),
        suboptimal_gain=[[0.2, -0.3]],
    )


@claim("Theorem 2.1: Y = V(t, X) along on-policy paths (Feynman-Kac).", _VANISHES)
def feynman_kac_on_policy(evidence: Evidence) -> Finding:
    return _follows_value(evidence.seed, None)


@claim("Theorem 2.2: Y = V(t, X) along drifted paths, with the correction ZᵀD.", _VANISHES)
def feynman_kac_drifted(evidence: Evidence) -> Finding:
    return _follows_value(evidence.seed, "suboptimal")


@claim(
    "Section 3.1: with a constant σ, the error of discretising time is of first order in Δt.",
    "The paper says so of the paths, and we measure the value. On the cart-pole, against the "
    "Riccati ODE, the order from 400 to 3,200 steps is 1 ± 0.05.",
)
def first_order_in_time(evidence: Evidence) -> Finding:
    steps = np.array([400, 800, 1600, 3200])
    problems = [cast(LinearQuadratic, make_problem("cartpole_lqr", steps=n)) for n in steps]
    x0 = problems[0].x0
    curvature, offset = _riccati_ode(problems[0])(0.0)
    exact = x0 @ curvature @ x0 + offset
    errors = np.abs([solve_riccati(problem).value(0, x0) / exact - 1 for problem in problems])
    order = -np.polyfit(np.log(steps), np.log(errors), 1)[0]
    return Finding({"order": order, "error at 3,200 steps": errors[-1]}, [abs(order - 1) <= 0.05])


def _follows_value(seed: int, drift: str | None) -> Finding:
    gaps = np.array([_largest_gaps(oscillator(steps), drift, seed) for steps in _STEPS])
    order, width = mean_interval(-np.polyfit(np.log(_STEPS), np.log(gaps), 1)[0], 0.999)
    measured = {"order": order, "margin": width, f"distance at {_STEPS[-1]} steps": gaps[-1].mean()}
    return Finding(measured, [bool(order - width > 0.4)])


def _largest_gaps(problem: LinearQuadratic, drift: str | None, seed: int) -> Array:
    """The mean of max over t of |Y - V| in ten groups of paths, with dY = -(ℓ + ZᵀD)dt + ZᵀdW."""
    solution = _riccati_ode(problem)

    def value(i: int, x: Array) -> Array:
        curvature, offset = solution(i * problem.dt)
        return quadratic_form(curvature, x) + offset

    def policy(i: int, x: Array) -> Array:
        return transform(-np.linalg.inv(problem.R) @ problem.B.T @ solution(i * problem.dt)[0], x)

    groups = [seeds.derive_seed(seed, "feynman-kac", problem.steps, group) for group in range(10)]
    y, largest = value(0, problem.x0), np.zeros(())
    for step in walk(problem, policy, drift, 200, groups):
        z = transform(2 * step.sigma.T @ solution(step.index * problem.dt)[0], step.x)
        y = y - step.cost + dot(z, step.noise - step.correction)
        largest = np.maximum(largest, np.abs(y - value(step.index + 1, step.x_next)))
    means: Array = largest.mean(axis=(1, 2))
    return means


def _riccati_ode(problem: LinearQuadratic) -> Callable[[float], tuple[Array, float]]:
    """t ↦ (P, c) with V(t, x) = xᵀPx + c."""
    from scipy.integrate import solve_ivp  # slow to import

    a, n = problem.A, problem.state_dim
    steering = problem.B @ np.linalg.solve(problem.R, problem.B.T)

    def slope(t: float, y: Array) -> Array:
        p = y[:-1].reshape(n, n)
        p = (p + p.T) / 2  # round-off in the antisymmetric part would grow
        noise = np.trace(problem.sigma.T @ p @ problem.sigma)
        return -np.append(problem.Q + a.T @ p + p @ a - p @ steering @ p, noise)

    final, span = np.append(problem.Qf, 0.0), (problem.horizon, 0.0)
    dense = solve_ivp(slope, span, final, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12).sol
    assert dense is not None

    def solution(t: float) -> tuple[Array, float]:
        y = dense(t)
        return y[:-1].reshape(n, n), y[-1]

    return solution
