"""Eight independent wells, seen in rotated coordinates x = Ry. The solver is not told of R."""

from collections.abc import Callable

import numpy as np

import fkrepro as fk
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.problems.wells import Wells

DEPTHS, WEIGHTS = np.linspace(0.5, 2, 8), np.linspace(3, 1, 8)
ROTATION = np.linalg.qr(np.random.default_rng(5).normal(size=(8, 8)))[0]
_UPRIGHT = Wells(DEPTHS, WEIGHTS, either_well=False, x0=-1, horizon=1, steps=50, domain=(-3, 3))


def problem() -> fk.Problem:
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


def optimal_policy() -> Callable[[int, Array], Array]:
    upright = fk.ground_truth(_UPRIGHT).policy
    return lambda i, x: upright(i, x @ ROTATION) @ ROTATION.T
