"""Four published problems that move a body. conf/problem holds their constants and credits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, columns, dot, sine_and_cosine, squared_distance
from fkrepro.plugins.problems._shared import unbounded, with_defaults, with_zero_control


def mass_chain(*, masses: int, **others: Any) -> LinearQuadratic:
    """Mei and Taghvaei: damped unit masses joined by springs, each with a force of its own."""
    m = validation.count("masses", masses)
    one, zero, states = np.eye(m), np.zeros((m, m)), np.eye(2 * m)
    springs = 2 * one - np.eye(m, k=1) - np.eye(m, k=-1)
    problem = LinearQuadratic(
        x0=states[0],
        A=np.block([[zero, one], [-springs, -one]]),
        B=np.vstack([zero, one]),
        sigma=states,
        Q=states / 2,
        R=one / 2,
        Qf=states / 2,
        **others,
    )
    return with_zero_control(problem)


class Obstacle(Problem):
    """f = u and ℓ = ‖u‖²/2 + c(x): a type of its own, by which its ground truth knows it."""


def obstacle(
    *,
    x0: ArrayLike,
    sigma: ArrayLike,
    obstacle_weight: float,
    obstacle_variance: float,
    target: ArrayLike,
    terminal_weight: float,
    **others: Any,
) -> Obstacle:
    """Li, Verma and Ruthotto: steer a point in the plane around a Gaussian hill, to a target."""
    variance = validation.positive("obstacle_variance", obstacle_variance)
    height = validation.number("obstacle_weight", obstacle_weight) / (2 * np.pi * variance)
    weights = np.full(2, validation.positive("terminal_weight", terminal_weight))

    def running_cost(t: float, x: Array, u: Array) -> Array:
        return dot(u, u) / 2 + height * np.exp(dot(x, x) / (-2 * variance))

    problem = Obstacle(
        x0=validation.array("x0", x0, (2,)),
        diffusion=validation.array("sigma", sigma, (2, 2)),
        running_cost=running_cost,
        terminal_cost=partial(squared_distance, weights, validation.array("target", target, (2,))),
        **unbounded(lambda t, x, u: u, 2),
        **others,
    )
    return with_zero_control(problem)


def quadcopter(
    *,
    start: ArrayLike,
    target: ArrayLike,
    sigma: float,
    gravity: float,
    time_cost: float,
    terminal_weight: float,
    **others: Any,
) -> Problem:
    """Li, Verma and Ruthotto: fly a quadcopter of unit mass from rest to rest."""
    gravity = validation.number("gravity", gravity)
    time_cost = validation.number("time_cost", time_cost)
    weights = np.full(12, validation.positive("terminal_weight", terminal_weight))
    at_rest = np.pad(validation.array("target", target, (3,)), (0, 9))

    def drift(t: float, x: Array, u: Array) -> Array:
        sin_yaw, cos_yaw = sine_and_cosine(x[..., 3])
        sin_pitch, cos_pitch = sine_and_cosine(x[..., 4])
        sin_roll, cos_roll = sine_and_cosine(x[..., 5])
        sideways, upright = u[..., 0] * sin_roll, u[..., 0] * cos_roll
        forward = upright * sin_pitch
        return columns(
            *(x[..., j] for j in range(6, 12)),
            sin_yaw * sideways + cos_yaw * forward,
            sin_yaw * forward - cos_yaw * sideways,
            upright * cos_pitch - gravity,
            *(u[..., j] for j in range(1, 4)),
        )

    problem = Problem(
        x0=np.pad(validation.array("start", start, (3,)), (0, 9)),
        diffusion=validation.number("sigma", sigma) * np.eye(12),
        running_cost=lambda t, x, u: time_cost + dot(u, u),
        terminal_cost=partial(squared_distance, weights, at_rest),
        **unbounded(drift, 4),
        **others,
    )
    return with_zero_control(problem)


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
    **others: Any,
) -> Problem:
    """Exarchos and others: swing a pole up from hanging, by a force on its cart."""
    cart = validation.positive("cart_mass", cart_mass)
    pole = validation.positive("pole_mass", pole_mass)
    length = validation.positive("pole_length", pole_length)
    gravity = validation.number("gravity", gravity)
    effort = validation.positive("control_weight", control_weight)
    weights = validation.array("state_weights", state_weights, (4,))
    from_upright = partial(squared_distance, weights / 2, np.array([0, np.pi, 0, 0]))

    def drift(t: float, x: Array, u: Array) -> Array:
        (sine, cosine), speed, rate = sine_and_cosine(x[..., 1]), x[..., 2], x[..., 3]
        force = u[..., 0] + pole * sine * (length * rate * rate + gravity * cosine)
        acceleration = force / (cart + pole * sine * sine)
        angular = (acceleration * cosine + gravity * sine) / -length
        return columns(speed, rate, acceleration, angular)

    problem = Problem(
        x0=validation.array("x0", x0, (4,)),
        diffusion=np.diag(validation.array("sigma", sigma, (4,))),
        running_cost=lambda t, x, u: from_upright(x) + effort * dot(u, u),
        terminal_cost=from_upright,
        **unbounded(drift, 1),
        **others,
    )
    return with_zero_control(problem)


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    factories = (mass_chain, obstacle, quadcopter, cartpole_swingup)
    return {factory.__name__: with_defaults(factory) for factory in factories}
