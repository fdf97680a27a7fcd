"""Sections 2 and 3.1: the continuous-time theory, on linear-quadratic problems."""

from collections.abc import Callable
from typing import NamedTuple, cast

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

# On these grids an error of order 1/2 halves from each to the next.
_STEPS = (50, 200, 800)
# Each independent group of paths gives one estimate of the order, and their spread its interval.
_GROUPS = 10
_PATHS_PER_GROUP = 200
# The theory gives the order 1/2. An order that is shown to be above this one passes for it.
_MIN_ORDER = 0.4

_VANISHES = (
    "We integrate Y along each path from V(0, x₀), on an oscillator whose V follows from the "
    "Riccati ODE. The largest distance between Y and V(t, X) should shrink with the order 1/2 in "
    f"Δt. We require the measured order, less its 99.9% margin, to exceed {_MIN_ORDER}."
)


def oscillator(steps: int) -> LinearQuadratic:
    """Return a damped oscillator with quadratic costs and a σ that is not symmetric.

    Its suboptimal drift is mild. On the cart-pole, Girsanov's weights would underflow.
    """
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
    """Measure how fast Y approaches V(t, X) as Δt shrinks, along the optimal paths."""
    return _y_converges_to_value(evidence.seed, drift=None)


@claim("Theorem 2.2: Y = V(t, X) along drifted paths, with the correction ZᵀD.", _VANISHES)
def feynman_kac_drifted(evidence: Evidence) -> Finding:
    """Measure how fast Y approaches V(t, X) as Δt shrinks, along suboptimal paths."""
    return _y_converges_to_value(evidence.seed, drift="suboptimal")


@claim(
    "Section 3.1: with a constant σ, the error of discretising time is of first order in Δt.",
    "The paper says this of the paths, and we measure it on the cart-pole's optimal cost, against "
    "the Riccati ODE. From 400 to 3,200 steps, the order must be within 0.05 of 1.",
)
def first_order_in_time(evidence: Evidence) -> Finding:
    """Measure the order at which the discrete optimal cost approaches the continuous one."""
    steps = np.array([400, 800, 1600, 3200])
    problems = [cast(LinearQuadratic, make_problem("cartpole_lqr", steps=n)) for n in steps]
    x0 = problems[0].x0
    value_at = _solve_riccati_ode(problems[0])  # in continuous time, all four are one problem
    start = value_at(0.0)
    exact = x0 @ start.curvature @ x0 + start.offset  # V(0, x₀) = x₀ᵀPx₀ + c
    errors = np.abs([solve_riccati(problem).value(0, x0) / exact - 1 for problem in problems])
    order = float(_order_in_time(steps, errors))
    is_first_order = abs(order - 1) <= 0.05
    return Finding({"order": order, "error at 3,200 steps": errors[-1]}, [is_first_order])


def _y_converges_to_value(seed: int, drift: str | None) -> Finding:
    """Return the finding on whether max |Y - V| vanishes like √Δt on the damped oscillator.

    The paths follow the sampling ``drift`` of this name, or the optimal policy if it is ``None``.
    """
    # The gaps are (time grids, groups of paths), and each group gives one estimate of the order.
    gaps = np.array([_largest_gaps(oscillator(steps), drift, seed) for steps in _STEPS])
    orders = _order_in_time(np.array(_STEPS), gaps)
    order, margin = mean_interval(orders, confidence=0.999)
    measured = {
        "order": order,
        "margin": margin,
        f"distance at {_STEPS[-1]} steps": gaps[-1].mean(),
    }
    return Finding(measured, [bool(order - margin > _MIN_ORDER)])


def _order_in_time(steps: Array, errors: Array) -> Array:
    """Return the p of errors ∝ steps⁻ᵖ by least squares, or one p for each column of ``errors``."""
    slope, _ = np.polyfit(np.log(steps), np.log(errors), deg=1)
    return np.asarray(-slope)


def _largest_gaps(problem: LinearQuadratic, drift: str | None, seed: int) -> Array:
    """Return the largest |Y - V(t, X)| along a path, averaged within each of `_GROUPS` groups.

    Y starts at V(0, x₀), and follows Theorem 2.2's dY = -(ℓ + ZᵀD)dt + ZᵀdW, with Z = σᵀ∇V.
    """
    value_at = _solve_riccati_ode(problem)

    def curvature(i: int) -> Array:
        """Return the matrix P of the continuous-time value, at the time of step i."""
        return value_at(i * problem.dt).curvature

    def value(i: int, x: Array) -> Array:
        """Return the continuous-time value V = xᵀPx + c, at the time of step i."""
        return quadratic_form(curvature(i), x) + value_at(i * problem.dt).offset

    def policy(i: int, x: Array) -> Array:
        """Return the continuous-time optimal control u = -R⁻¹BᵀPx, at the time of step i."""
        return transform(-np.linalg.inv(problem.R) @ problem.B.T @ curvature(i), x)

    group_seeds = [
        seeds.derive_seed(seed, "feynman-kac", problem.steps, group) for group in range(_GROUPS)
    ]
    y = value(0, problem.x0)
    largest_gap = np.zeros(())  # it broadcasts to one entry for each path
    for step in walk(problem, policy, drift, _PATHS_PER_GROUP, group_seeds):
        sigma = np.asarray(step.sigma)
        z = transform(2 * sigma.T @ curvature(step.index), step.x)  # since ∇V = 2Px
        # Here step.cost is ℓΔt, and noise and correction are ΔW and DΔt, both divided by √Δt.
        # Since sigma is σ√Δt, it puts that factor into z.
        y = y - step.cost + dot(z, step.noise - step.correction)
        gap = np.abs(y - value(step.index + 1, step.x_next))
        largest_gap = np.maximum(largest_gap, gap)
    group_means: Array = largest_gap.mean(axis=(1, 2))  # its shape is (groups, 1, paths)
    return group_means


class _QuadraticValue(NamedTuple):
    """The value at one time, V(x) = xᵀPx + c, with the ``curvature`` P and the ``offset`` c."""

    curvature: Array
    offset: float


def _solve_riccati_ode(problem: LinearQuadratic) -> Callable[[float], _QuadraticValue]:
    """Return the optimal value of the continuous-time problem, as a function of the time t.

    It solves -dP/dt = Q + AᵀP + PA - PBR⁻¹BᵀP and -dc/dt = tr(σᵀPσ), back from P = Qf and c = 0.
    """
    from scipy.integrate import solve_ivp  # slow to import

    a = problem.A
    steering = problem.B @ np.linalg.solve(problem.R, problem.B.T)  # BR⁻¹Bᵀ

    def unpacked(y: Array) -> _QuadraticValue:
        """Read P and c from the ODE's state, which holds the entries of P and then c."""
        return _QuadraticValue(curvature=y[:-1].reshape(a.shape), offset=y[-1])

    def slope(t: float, y: Array) -> Array:
        """Return dP/dt and dc/dt of the Riccati ODE, in one flat array as its state ``y`` is."""
        p = unpacked(y).curvature
        p = (p + p.T) / 2  # round-off in the antisymmetric part would grow
        noise_cost = np.trace(problem.sigma.T @ p @ problem.sigma)
        # np.append flattens the matrix. The equations give -dP/dt and -dc/dt, hence the sign.
        return -np.append(problem.Q + a.T @ p + p @ a - p @ steering @ p, noise_cost)

    solution = solve_ivp(
        slope,
        t_span=(problem.horizon, 0.0),
        y0=np.append(problem.Qf, 0.0),
        method="DOP853",
        dense_output=True,
        rtol=1e-11,
        atol=1e-12,
    )
    interpolant = solution.sol
    assert interpolant is not None
    return lambda t: unpacked(interpolant(t))
