"""A battery and a diesel generator that meet a random demand, with jumps and kinks in the cost.

The constants are those of Bachouch, Huré, Langrené and Pham (github.com/comeh/DeepLearningForMDPs).
The state is the charge c, whether the generator is on, and the demand r. One step has Δt = 1.
"""

from types import ModuleType
from typing import Any

import numpy as np

import fkrepro as fk

_LEAST_POWER, _MOST_POWER = 0.05, 10.0


def step(x: Any, u: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """The change of the state, and the cost. ``xp`` is NumPy or JAX's version of it."""
    charge, was_on, demand = x[..., 0], x[..., 1], x[..., 2]
    is_on = 1.0 * (u[..., 0] >= _LEAST_POWER)
    power = is_on * u[..., 0]
    stored = xp.clip(charge + power - demand, 0, 1) - charge
    shortage = demand - power + stored
    imbalance = 10 * xp.maximum(-shortage, 0) + 1000 * xp.maximum(shortage, 0)
    cost = 2 * power**2 + 0.2 * xp.abs(is_on - was_on) + imbalance
    return xp.stack([stored, is_on - was_on, 0.01 - 0.1 * demand], axis=-1), cost


def problem() -> fk.Problem:
    return fk.Problem(
        x0=[0, 0, 0.1],
        horizon=30,
        steps=30,
        drift=lambda t, x, u: step(x, u)[0],
        diffusion=[0, 0, 0.2],
        running_cost=lambda t, x, u: step(x, u)[1],
        terminal_cost=lambda x: 0 * x[..., 0],
        control_bounds=([0], [_MOST_POWER]),
    )
