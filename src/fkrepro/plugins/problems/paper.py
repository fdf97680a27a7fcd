"""The two problems of the paper's Section 5, and linear-quadratic problems from a config."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.plugins.problems._shared import under_feedback, with_defaults, with_options


def scalar_nonlinear(
    *,
    x0: float,
    sigma: float,
    control_limit: float,
    suboptimal_rate: float,
    domain: ArrayLike,
    **others: Any,
) -> Problem:
    """Section 5.1: f = 0.1(x - 3)² + 0.2u, ℓ = 12|x - 6| + 0.4u² and g = 25x²."""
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
        **others,
    )
    problem.bookkeeping.default_region = "box"  # as in the paper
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
    **others: Any,
) -> LinearQuadratic:
    """Section 5.2: a cart-pole, linearised upright. The state is (position, speed, angle, rate)."""
    pole_mass = validation.positive("pole_mass", pole_mass)
    pole_length = validation.positive("pole_length", pole_length)
    moment = pole_mass * pole_length
    total_mass = validation.positive("cart_mass", cart_mass) + pole_mass
    inertia = validation.positive("pole_inertia", pole_inertia) + moment * pole_length
    # The force on the cart and the torque on the pole, as linear functions of (x, u).
    toppling = moment * validation.number("gravity", gravity)
    forces = [
        [0, -validation.number("cart_friction", cart_friction), 0, 0, 1],
        [0, 0, toppling, -validation.number("pivot_friction", pivot_friction), 0],
    ]
    dynamics = np.zeros((4, 5))
    dynamics[0, 1] = dynamics[2, 3] = 1
    dynamics[[1, 3]] = np.linalg.solve([[total_mass, -moment], [-moment, inertia]], forces)
    problem = linear_quadratic(
        x0=validation.array("x0", x0, (4,)),
        A=dynamics[:, :4],
        B=dynamics[:, 4:],
        sigma=[[0.01, 0, 0, 0], [0, 0.1, 0, 1], [0, 0, 0.01, 0], [0, 0, 0, 0.1]],
        Q=validation.positive("state_weight", state_weight) * np.eye(4),
        R=[[validation.positive("control_weight", control_weight)]],
        Qf=validation.positive("terminal_weight", terminal_weight) * np.eye(4),
        suboptimal_gain=[[0, 0, validation.number("k1", k1), validation.number("k2", k2)]],
        **others,
    )
    problem.bookkeeping.default_region = "box"  # as in the paper
    return problem


def linear_quadratic(*, suboptimal_gain: ArrayLike | None = None, **others: Any) -> LinearQuadratic:
    """Your own matrices. The feedback u = suboptimal_gain·x adds the drift ``suboptimal``."""
    problem = LinearQuadratic(**others)
    if suboptimal_gain is not None:
        gain = validation.array("suboptimal_gain", suboptimal_gain, problem.B.T.shape)
        problem.sampling_drifts["suboptimal"] = partial(under_feedback, problem, gain)
    return problem


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    needed = ("x0", "horizon", "steps", "A", "B", "sigma", "Q", "R", "Qf")
    optional = {"N": None, "suboptimal_gain": None, "integrator": "euler", "substeps": 1}
    return {
        "scalar_nonlinear": with_defaults(scalar_nonlinear),
        "cartpole_lqr": with_defaults(cartpole_lqr),
        "linear_quadratic": with_options(linear_quadratic, optional, needed),
    }
