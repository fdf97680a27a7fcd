"""The two problems of the paper's Section 5, and linear-quadratic problems from a config."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem, bookkeeping_of
from fkrepro.hooks import hookimpl
from fkrepro.plugins.problems._shared import (
    ProblemFactory,
    configured,
    drift_under_feedback,
    with_options,
)

# σ of the cart-pole, as Section 5.2 prints it.
_CARTPOLE_SIGMA = [
    [0.01, 0, 0, 0],
    [0, 0.1, 0, 1],
    [0, 0, 0.01, 0],
    [0, 0, 0, 0.1],
]


def scalar_nonlinear(
    *,
    x0: float,
    sigma: float,
    control_limit: float,
    suboptimal_rate: float,
    domain: ArrayLike,
    **options: Any,
) -> Problem:
    """Section 5.1: f = 0.1(x - 3)² + 0.2u, ℓ = 12|x - 6| + 0.4u² and g = 25x².

    Build the paper's scalar problem, dX = f dt + sigma·dW with |u| ≤ control_limit. Its sampling
    drift ``suboptimal`` is K = suboptimal_rate·X·Δt, which the paper prints without Δt.
    """
    limit = validation.positive("control_limit", control_limit)
    rate = validation.number("suboptimal_rate", suboptimal_rate)
    low, high = validation.array("domain", domain, (2,))
    problem = Problem(
        x0=validation.array("x0", x0, (1,)),
        drift=lambda t, x, u: 0.1 * (x - 3) ** 2 + 0.2 * u,
        diffusion=validation.array("sigma", sigma, (1, 1)),
        running_cost=lambda t, x, u: 12 * np.abs(x[..., 0] - 6) + 0.4 * u[..., 0] ** 2,
        terminal_cost=lambda x: 25 * x[..., 0] ** 2,
        control_bounds=([-limit], [limit]),
        domain=([low], [high]),
        sampling_drifts={"suboptimal": lambda t, x, rng: rate * x},
        control_affine=True,
        **options,
    )
    # We note on the problem that, by default, errors are measured in the box of equation (90).
    bookkeeping_of(problem).default_region = "box"
    return problem


def cartpole_lqr(
    *,
    x0: ArrayLike,
    cart_mass: float,
    pole_mass: float,
    pole_length: float,
    pole_inertia: float,
    cart_friction: float,
    pivot_friction: float,
    gravity: float,
    state_weight: float,
    control_weight: float,
    terminal_weight: float,
    k1: float,
    k2: float,
    **options: Any,
) -> LinearQuadratic:
    """Section 5.2: a cart-pole, linearised upright. The state is (position, speed, angle, rate).

    Build the paper's linear-quadratic problem. The paper gives σ and the pattern of A and B, but
    not their entries. Ours come from a cart of mass M at the position p, and a pole of mass m,
    length l and inertia I at the angle θ:

        (M + m)·p̈ - ml·θ̈ = u - cart_friction·ṗ
        (I + ml²)·θ̈ - ml·p̈ = ml·gravity·θ - pivot_friction·θ̇

    The costs are ℓ = state_weight·‖x‖² + control_weight·u² and g = terminal_weight·‖x‖². The
    sampling drift ``suboptimal`` follows the feedback u = k1·θ + k2·θ̇.
    """
    cart_mass = validation.positive("cart_mass", cart_mass)
    pole_mass = validation.positive("pole_mass", pole_mass)
    pole_length = validation.positive("pole_length", pole_length)
    pole_inertia = validation.positive("pole_inertia", pole_inertia)
    cart_friction = validation.number("cart_friction", cart_friction)
    pivot_friction = validation.number("pivot_friction", pivot_friction)
    gravity = validation.number("gravity", gravity)

    moment = pole_mass * pole_length
    mass_matrix = [
        [cart_mass + pole_mass, -moment],
        [-moment, pole_inertia + moment * pole_length],
    ]
    # The columns of these matrices belong to p, ṗ, θ, θ̇ and u.
    forces = [
        [0, -cart_friction, 0, 0, 1],
        [0, 0, moment * gravity, -pivot_friction, 0],
    ]
    cart_acceleration, pole_acceleration = np.linalg.solve(mass_matrix, forces)
    speed = [0, 1, 0, 0, 0]
    angular_rate = [0, 0, 0, 1, 0]
    dynamics = np.array([speed, cart_acceleration, angular_rate, pole_acceleration])

    problem = linear_quadratic(
        x0=validation.array("x0", x0, (4,)),
        A=dynamics[:, :4],
        B=dynamics[:, 4:],
        sigma=_CARTPOLE_SIGMA,
        Q=validation.positive("state_weight", state_weight) * np.eye(4),
        R=[[validation.positive("control_weight", control_weight)]],
        Qf=validation.positive("terminal_weight", terminal_weight) * np.eye(4),
        suboptimal_gain=[[0, 0, validation.number("k1", k1), validation.number("k2", k2)]],
        **options,
    )
    # We note on the problem that, by default, errors are measured in the box of equation (90).
    bookkeeping_of(problem).default_region = "box"
    return problem


def linear_quadratic(
    *, suboptimal_gain: ArrayLike | None = None, **options: Any
) -> LinearQuadratic:
    """Your own matrices. The feedback u = suboptimal_gain·x adds the drift ``suboptimal``.

    Build the problem with f = Ax + Bu, ℓ = xᵀQx + 2xᵀNu + uᵀRu and g = xᵀQf·x from ``options``,
    which are the arguments of `LinearQuadratic`. With a ``suboptimal_gain``, the problem also gets
    a sampling drift named ``suboptimal``, which is f under that feedback.
    """
    problem = LinearQuadratic(**options)
    if suboptimal_gain is not None:
        shape = (problem.control_dim, problem.state_dim)
        gain = validation.array("suboptimal_gain", suboptimal_gain, shape)
        problem.sampling_drifts["suboptimal"] = partial(drift_under_feedback, problem, gain)
    return problem


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the paper's problems, and ``linear_quadratic``, which has no config file."""
    from_matrices = with_options(
        linear_quadratic,
        required=("x0", "horizon", "steps", "A", "B", "sigma", "Q", "R", "Qf"),
        defaults={"N": None, "suboptimal_gain": None, "integrator": "euler", "substeps": 1},
    )
    return configured(scalar_nonlinear, cartpole_lqr) | {"linear_quadratic": from_matrices}
