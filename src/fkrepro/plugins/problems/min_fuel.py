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
from fkrepro.plugins.problems._shared import ProblemFactory, configured


def double_integrator_l1(**options: Any) -> Problem:
    """Bring a mass to rest on the least fuel: ṗ = v and v̇ = u.

    The state is (p, v), and the costs are ℓ = |u| and g = Σⱼ wⱼxⱼ². The constants are those of
    github.com/kphawkins/fbsde_traj_opt.
    """
    return _min_fuel(state_dim=2, drift=lambda t, x, u: columns(x[..., 1], u[..., 0]), **options)


def pendulum_l1(*, gravity: float, friction: float, torque: float, **options: Any) -> Problem:
    """Swing a pendulum up on the least fuel: θ̇ = ω, ω̇ = gravity·sin θ - friction·ω + torque·u.

    The state is (θ, ω), with θ measured from upright, and the costs are ℓ = |u| and g = Σⱼ wⱼxⱼ².
    The constants are those of github.com/kphawkins/fbsde_traj_opt.
    """
    gravity = validation.number("gravity", gravity)
    friction = validation.number("friction", friction)
    torque = validation.number("torque", torque)

    def drift(t: float, x: Array, u: Array) -> Array:
        """Return the pendulum's (θ̇, ω̇)."""
        theta = x[..., 0]
        omega = x[..., 1]
        return columns(omega, gravity * np.sin(theta) - friction * omega + torque * u[..., 0])

    return _min_fuel(state_dim=2, drift=drift, **options)


def double_pendulum_l1(
    *, mass: float, length: float, gravity: float, friction: float, torque: float, **options: Any
) -> Problem:
    """Swing two equal uniform rods up on the least fuel, with a motor at the base only.

    The state is (α, β, ω, ψ): the first rod's angle from upright, the second rod's angle from the
    first, and their rates. With J = mass·length² and G = gravity/(2·length), Lagrange's equations
    are

        (5/3 + cos β)·ω̇ + (1/3 + ½cos β)·ψ̇
            = 3G sin α + G sin(α + β) + ½ψ(2ω + ψ) sin β + (torque·u - friction·ω)/J
        (1/3 + ½cos β)·ω̇ + ψ̇/3 = G sin(α + β) - ½ω² sin β - friction·ψ/J

    The costs are ℓ = |u| and g = Σⱼ wⱼxⱼ². The constants are those of
    github.com/kphawkins/fbsde_traj_opt.
    """
    length = validation.positive("length", length)
    inertia = validation.positive("mass", mass) * length**2  # J
    toppling = validation.number("gravity", gravity) / (2 * length)  # G
    damping = validation.number("friction", friction) / inertia
    motor = validation.number("torque", torque) / inertia

    def drift(t: float, x: Array, u: Array) -> Array:
        """Return the rate of the double pendulum's state: its two angles, and then their rates.

        The angular accelerations solve Lagrange's two equations, which `double_pendulum_l1` gives.
        """
        alpha, beta, omega, psi = (x[..., j] for j in range(4))
        sin_alpha, cos_alpha = sine_and_cosine(alpha)
        sin_beta, cos_beta = sine_and_cosine(beta)
        half_sin_beta = sin_beta / 2

        # The right-hand sides of the two equations.
        outer_gravity = toppling * (sin_alpha * cos_beta + cos_alpha * sin_beta)  # G sin(α + β)
        base = 3 * toppling * sin_alpha + outer_gravity + half_sin_beta * psi * (2 * omega + psi)
        base += motor * u[..., 0] - damping * omega
        elbow = outer_gravity - half_sin_beta * omega**2 - damping * psi

        # We solve [[m11, m12], [m12, 1/3]]·(ω̇, ψ̇) = (base, elbow). Cramer's rule gives ω̇, and the
        # second equation then gives ψ̇.
        m11 = 5 / 3 + cos_beta
        m12 = 1 / 3 + cos_beta / 2
        omega_rate = (base / 3 - m12 * elbow) / (m11 / 3 - m12**2)
        psi_rate = 3 * (elbow - m12 * omega_rate)
        return columns(omega, psi, omega_rate, psi_rate)

    return _min_fuel(state_dim=4, drift=drift, **options)


def _min_fuel(
    *,
    state_dim: int,
    drift: Callable[[float, Array, Array], Array],
    x0: ArrayLike,
    sigma: ArrayLike,
    terminal_weights: ArrayLike,
    control_limit: float,
    **options: Any,
) -> Problem:
    """Build the problem with this ``drift``, ℓ = |u| and g = Σⱼ wⱼxⱼ², in Runge-Kutta steps.

    Its one control has |u| ≤ ``control_limit``, and ``sigma`` is the diagonal of σ.
    """
    weights = validation.array("terminal_weights", terminal_weights, (state_dim,))
    limit = validation.positive("control_limit", control_limit)
    return Problem(
        x0=validation.array("x0", x0, (state_dim,)),
        drift=drift,
        diffusion=np.diag(validation.array("sigma", sigma, (state_dim,))),
        running_cost=lambda t, x, u: np.abs(u[..., 0]),
        terminal_cost=lambda x: np.square(x) @ weights,
        control_bounds=([-limit], [limit]),
        integrator="rk4",
        control_affine=True,
        **options,
    )


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problems of this module."""
    return configured(double_integrator_l1, pendulum_l1, double_pendulum_l1)
