"""Eight independent wells, seen in rotated coordinates x = Ry. The solver is not told of R."""

import numpy as np

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.plugins.problems.wells import Wells

DEPTHS = np.linspace(0.5, 2, 8)
WEIGHTS = np.linspace(3, 1, 8)
ROTATION = np.linalg.qr(np.random.default_rng(5).normal(size=(8, 8))).Q
_UPRIGHT = Wells(DEPTHS, WEIGHTS, either_well=False, x0=-1, horizon=1, steps=50, domain=(-3, 3))


def problem() -> fk.Problem:
    """Return the problem of the eight wells, with its states and controls rotated."""
    return fk.Problem(
        x0=ROTATION @ _UPRIGHT.x0,
        horizon=_UPRIGHT.horizon,
        steps=_UPRIGHT.steps,
        drift=lambda t, x, u: _UPRIGHT.drift(t, x @ ROTATION, u @ ROTATION) @ ROTATION.T,
        diffusion=np.eye(8),
        running_cost=_UPRIGHT.running_cost,
        terminal_cost=lambda x: _UPRIGHT.terminal_cost(x @ ROTATION),
        control_bounds=_UPRIGHT.control_bounds,
    )


def optimal_policy() -> Policy:
    """Return the optimal policy, which is that of the upright wells, rotated."""
    upright = fk.ground_truth(_UPRIGHT).policy
    return lambda i, x: upright(i, x @ ROTATION) @ ROTATION.T
