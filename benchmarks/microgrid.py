"""A battery and a diesel generator that meet a random demand, with jumps and kinks in the cost.

The constants are those of Bachouch, Huré, Langrené and Pham (github.com/comeh/DeepLearningForMDPs).
The state is the charge c, whether the generator is on, and the demand r. One step has Δt = 1.
"""

from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import fkrepro as fk

Tensor: TypeAlias = Any
"""An array of NumPy or of JAX, since the solver's peer uses these formulas too."""

# The generator is off below this power.
_LEAST_POWER = 0.05
_MOST_POWER = 10.0


class Outcome(NamedTuple):
    """The ``change`` of the state in one step, and the ``cost`` of that step."""

    change: Tensor
    cost: Tensor


def step(x: Tensor, u: Tensor, xp: ModuleType = np) -> Outcome:
    """Return one step's change of the state, and its cost. ``xp`` is NumPy or ``jax.numpy``."""
    charge = x[..., 0]
    was_on = x[..., 1]
    demand = x[..., 2]
    is_on = xp.where(u[..., 0] >= _LEAST_POWER, 1.0, 0.0)
    power = is_on * u[..., 0]
    stored = xp.clip(charge + power - demand, 0, 1) - charge
    shortage = demand - power + stored
    imbalance = 10 * xp.maximum(-shortage, 0) + 1000 * xp.maximum(shortage, 0)
    cost = 2 * power**2 + 0.2 * xp.abs(is_on - was_on) + imbalance
    change = xp.stack([stored, is_on - was_on, 0.01 - 0.1 * demand], axis=-1)
    return Outcome(change, cost)


def problem() -> fk.Problem:
    """Return the problem of running the microgrid for 30 steps, from an empty battery."""
    return fk.Problem(
        x0=[0, 0, 0.1],
        horizon=30,
        steps=30,
        drift=lambda t, x, u: step(x, u).change,
        diffusion=[0, 0, 0.2],
        running_cost=lambda t, x, u: step(x, u).cost,
        terminal_cost=lambda x: 0 * x[..., 0],
        control_bounds=([0], [_MOST_POWER]),
    )
