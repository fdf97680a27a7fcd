"""Three minimum-fuel problems, with the constants of github.com/kphawkins/fbsde_traj_opt.

Each minimises E[∫|u| dt + Σⱼ wⱼX_T,j²] under a bound on |u| and a constant diagonal σ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, columns, sine_and_cosine
from fkrepro.plugins.problems._shared import Drift, with_defaults


def double_integrator_l1(**others: Any) -> Problem:
    """Bring a mass to rest on the least fuel: ṗ = v and v̇ = u."""
    return _min_fuel(2, lambda t, x, u: columns(x[..., 1], u[..., 0]), **others)


def pendulum_l1(*, gravity: float, friction: float, torque: float, **others: Any) -> Problem:
    """Swing a pendulum up on the least fuel: θ̇ = ω, ω̇ = gravity·sin θ - friction·ω + torque·u."""
    gravity = validation.number("gravity", gravity)
    friction = validation.number("friction", friction)
    torque = validation.number("torque", torque)

    def drift(t: float, x: Array, u: Array) -> Array:
        angle, rate = x[..., 0], x[..., 1]
        return columns(rate, gravity * np.sin(angle) - friction * rate + torque * u[..., 0])

    return _min_fuel(2, drift, **others)


def double_pendulum_l1(
    *, mass: float, length: float, gravity: float, friction: float, torque: float, **others: Any
) -> Problem:
    """Swing two equal uniform rods up on the least fuel, with a motor at the base only."""
    length = validation.positive("length", length)
    # Torques are divided by mass·length², which leaves pure numbers in the mass matrix.
    inertia = validation.positive("mass", mass) * length**2
    weight = validation.number("gravity", gravity) / (2 * length)
    damping = validation.number("friction", friction) / inertia
    motor = validation.number("torque", torque) / inertia

    def drift(t: float, x: Array, u: Array) -> Array:
        alpha, beta, omega, psi = (x[..., j] for j in range(4))
        sin_alpha, cos_alpha = sine_and_cosine(alpha)
        sine, cosine = sine_and_cosine(beta)
        half_sine = sine / 2
        outer = weight * (sin_alpha * cosine + cos_alpha * sine)
        base = 3 * weight * sin_alpha + outer + half_sine * psi * (2 * omega + psi)
        base += motor * u[..., 0] - damping * omega
        elbow = outer - half_sine * omega**2 - damping * psi
        first, coupling = 5 / 3 + cosine, 1 / 3 + cosine / 2
        base_rate = (base / 3 - coupling * elbow) / (first / 3 - coupling**2)
        return columns(omega, psi, base_rate, 3 * (elbow - coupling * base_rate))

    return _min_fuel(4, drift, **others)


def _min_fuel(
    n: int,
    drift: Drift,
    *,
    x0: ArrayLike,
    sigma: ArrayLike,
    terminal_weights: ArrayLike,
    control_limit: float,
    **others: Any,
) -> Problem:
    weights = validation.array("terminal_weights", terminal_weights, (n,))
    limit = validation.positive("control_limit", control_limit)
    return Problem(
        x0=validation.array("x0", x0, (n,)),
        drift=drift,
        diffusion=np.diag(validation.array("sigma", sigma, (n,))),
        running_cost=lambda t, x, u: np.abs(u[..., 0]),
        terminal_cost=lambda x: np.square(x) @ weights,
        control_bounds=([-limit], [limit]),
        integrator="rk4",
        control_affine=True,
        **others,
    )


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    factories = (double_integrator_l1, pendulum_l1, double_pendulum_l1)
    return {factory.__name__: with_defaults(factory) for factory in factories}
