"""Four published problems that move a body."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, columns, dot, sine_and_cosine, squared_distance
from fkrepro.plugins.problems._shared import (
    ProblemFactory,
    configured,
    offer_zero_control,
    unbounded,
)


def mass_chain(*, masses: int, **options: Any) -> LinearQuadratic:
    """Mei and Taghvaei: damped unit masses joined by springs, each with a force of its own.

    Build the problem whose state is the positions p and then the speeds v. The ends of the chain
    are fixed, and only the first mass starts away from zero, at 1:

        ṗⱼ = vⱼ,  v̇ⱼ = pⱼ₋₁ - 2pⱼ + pⱼ₊₁ - vⱼ + uⱼ

    The noise is σ = I, and the costs are ℓ = (‖x‖² + ‖u‖²)/2 and g = ‖x‖²/2. The constants are
    those of github.com/YuhangMeiUW/LS-TR-BSDE.
    """
    m = size.state_count("masses", masses, states_each=2)
    identity = np.eye(m)
    zero = np.zeros((m, m))
    stiffness = 2 * identity - np.eye(m, k=1) - np.eye(m, k=-1)
    x0 = np.zeros(2 * m)
    x0[0] = 1
    problem = LinearQuadratic(
        x0=x0,
        A=np.block([[zero, identity], [-stiffness, -identity]]),
        B=np.vstack([zero, identity]),
        sigma=np.eye(2 * m),
        Q=np.eye(2 * m) / 2,
        R=identity / 2,
        Qf=np.eye(2 * m) / 2,
        **options,
    )
    offer_zero_control(problem)
    return problem


class Obstacle(Problem):
    """The problem that `obstacle` builds. Its ground truth recognises it by this type."""


def obstacle(
    *,
    x0: ArrayLike,
    sigma: ArrayLike,
    obstacle_weight: float,
    obstacle_variance: float,
    target: ArrayLike,
    terminal_weight: float,
    **options: Any,
) -> Obstacle:
    """Li, Verma and Ruthotto: steer a point in the plane around a Gaussian hill, to a target.

    Build the problem dX = u dt + σ dW, with ℓ = ‖u‖²/2 + c(x) and
    g = terminal_weight·‖x - target‖². The hill c is ``obstacle_weight`` times the density of
    N(0, obstacle_variance·I). The constants are those of github.com/EmoryMLIP/NeuralSOC.
    """
    variance = validation.positive("obstacle_variance", obstacle_variance)
    height = validation.number("obstacle_weight", obstacle_weight) / (2 * np.pi * variance)
    weights = np.full(2, validation.positive("terminal_weight", terminal_weight))

    def running_cost(t: float, x: Array, u: Array) -> Array:
        """Return ‖u‖²/2 plus the height of the hill at ``x``."""
        return dot(u, u) / 2 + height * np.exp(dot(x, x) / (-2 * variance))

    problem = Obstacle(
        x0=validation.array("x0", x0, (2,)),
        drift=lambda t, x, u: u,
        diffusion=validation.array("sigma", sigma, (2, 2)),
        running_cost=running_cost,
        terminal_cost=partial(squared_distance, weights, validation.array("target", target, (2,))),
        control_bounds=unbounded(2),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


def quadcopter(
    *,
    start: ArrayLike,
    target: ArrayLike,
    sigma: float,
    gravity: float,
    time_cost: float,
    terminal_weight: float,
    **options: Any,
) -> Problem:
    """Li, Verma and Ruthotto: fly a quadcopter of unit mass from rest to rest.

    Build the problem whose 12 states are the position p, the yaw ψ, pitch θ and roll φ, and the
    rates of those six. The controls are the thrust u₁ and the angular accelerations (ψ̈, θ̈, φ̈):

        p̈₁ = u₁(sin ψ sin φ + cos ψ sin θ cos φ)
        p̈₂ = u₁(sin ψ sin θ cos φ - cos ψ sin φ)
        p̈₃ = u₁ cos θ cos φ - gravity

    The noise is σ = sigma·I. The running cost is ℓ = time_cost + ‖u‖², and g is ``terminal_weight``
    times the squared distance from level rest at ``target``. The constants are those of
    github.com/EmoryMLIP/NeuralSOC.
    """
    gravity = validation.number("gravity", gravity)
    time_cost = validation.number("time_cost", time_cost)
    weights = np.full(12, validation.positive("terminal_weight", terminal_weight))
    angles_and_rates = np.zeros(9)
    rest_at_start = np.append(validation.array("start", start, (3,)), angles_and_rates)
    rest_at_target = np.append(validation.array("target", target, (3,)), angles_and_rates)

    def drift(t: float, x: Array, u: Array) -> Array:
        """Return the quadcopter's six rates, and then its six accelerations."""
        sin_yaw, cos_yaw = sine_and_cosine(x[..., 3])
        sin_pitch, cos_pitch = sine_and_cosine(x[..., 4])
        sin_roll, cos_roll = sine_and_cosine(x[..., 5])
        # The thrust is turned by the roll, then by the pitch, and last by the yaw.
        thrust = u[..., 0]
        sideways = thrust * sin_roll
        upright = thrust * cos_roll
        forward = upright * sin_pitch
        accelerations = [
            sin_yaw * sideways + cos_yaw * forward,
            sin_yaw * forward - cos_yaw * sideways,
            upright * cos_pitch - gravity,
        ]
        rates = [x[..., j] for j in range(6, 12)]
        angular_accelerations = [u[..., j] for j in range(1, 4)]
        return columns(*rates, *accelerations, *angular_accelerations)

    problem = Problem(
        x0=rest_at_start,
        drift=drift,
        diffusion=validation.number("sigma", sigma) * np.eye(12),
        running_cost=lambda t, x, u: time_cost + dot(u, u),
        terminal_cost=partial(squared_distance, weights, rest_at_target),
        control_bounds=unbounded(4),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


def cartpole_swingup(
    *,
    x0: ArrayLike,
    sigma: ArrayLike,
    cart_mass: float,
    pole_mass: float,
    pole_length: float,
    gravity: float,
    state_weights: ArrayLike,
    control_weight: float,
    **options: Any,
) -> Problem:
    """Exarchos and others: swing a pole up from hanging, by a force on its cart.

    Build the problem whose state is (p, θ, ṗ, θ̇): the position of a cart of mass M, the angle from
    hanging of a pole of mass m and length l, and their rates.

        p̈ = (u + m sin θ·(lθ̇² + gravity·cos θ))/(M + m sin²θ)
        θ̈ = -(p̈ cos θ + gravity·sin θ)/l

    ``sigma`` is the diagonal of σ. With the ``state_weights`` w, the costs are
    g = ½Σⱼ wⱼ(xⱼ - uprightⱼ)² and ℓ = g + control_weight·u². The constants are those of
    github.com/iexarchos/NOVAS.
    """
    cart_mass = validation.positive("cart_mass", cart_mass)
    pole_mass = validation.positive("pole_mass", pole_mass)
    pole_length = validation.positive("pole_length", pole_length)
    gravity = validation.number("gravity", gravity)
    control_weight = validation.positive("control_weight", control_weight)
    weights = validation.array("state_weights", state_weights, (4,))
    upright = np.array([0, np.pi, 0, 0])
    state_cost = partial(squared_distance, weights / 2, upright)

    def drift(t: float, x: Array, u: Array) -> Array:
        """Return the rate of the cart-pole's state (p, θ, ṗ, θ̇), under the force u on the cart."""
        sine, cosine = sine_and_cosine(x[..., 1])
        speed = x[..., 2]
        rate = x[..., 3]
        force = u[..., 0] + pole_mass * sine * (pole_length * rate * rate + gravity * cosine)
        acceleration = force / (cart_mass + pole_mass * sine * sine)
        angular_acceleration = (acceleration * cosine + gravity * sine) / -pole_length
        return columns(speed, rate, acceleration, angular_acceleration)

    problem = Problem(
        x0=validation.array("x0", x0, (4,)),
        drift=drift,
        diffusion=np.diag(validation.array("sigma", sigma, (4,))),
        running_cost=lambda t, x, u: state_cost(x) + control_weight * dot(u, u),
        terminal_cost=state_cost,
        control_bounds=unbounded(1),
        control_affine=True,
        **options,
    )
    offer_zero_control(problem)
    return problem


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problems of this module."""
    return configured(mass_chain, obstacle, quadcopter, cartpole_swingup)
