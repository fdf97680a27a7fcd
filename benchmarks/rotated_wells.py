"""Eight independent wells, seen in rotated coordinates x = Ry. The solver is not told of R."""

import numpy as np

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.plugins.problems.wells import RotatedWells, Wells

DEPTHS = np.linspace(0.5, 2, 8)
WEIGHTS = np.linspace(3, 1, 8)
_UPRIGHT = Wells(DEPTHS, WEIGHTS, either_well=False, x0=-1, horizon=1, steps=50, domain=(-3, 3))
_ROTATED = RotatedWells(_UPRIGHT, seed=5)
ROTATION = _ROTATED.rotation_matrix


def problem() -> fk.Problem:
    """Return the rotated wells as a user would write them, with no hint of their structure."""
    return fk.Problem(
        x0=_ROTATED.x0,
        horizon=_ROTATED.horizon,
        steps=_ROTATED.steps,
        drift=_ROTATED.drift,
        diffusion=_ROTATED.diffusion,
        running_cost=_ROTATED.running_cost,
        terminal_cost=_ROTATED.terminal_cost,
        control_bounds=_ROTATED.control_bounds,
    )


def optimal_policy() -> Policy:
    """Return the optimal policy, which is that of the upright wells, rotated."""
    return fk.ground_truth(_ROTATED).policy
