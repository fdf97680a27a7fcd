"""Says why a policy's cost is not finite."""

import warnings

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.rollout import Rollouts
from fkrepro.errors import FkreproError
from fkrepro.solvers.task import Rule

# A function that fails on a state this many times the size of most has only overflowed.
_REMOTE = 1e6


def report_failure(problem: Problem, rule: Rule, paths: Rollouts) -> None:
    """Warn if the paths escape. NaN on an ordinary state is an error in the problem."""
    lost = ~np.isfinite(paths.costs)
    steps = np.isnan(np.vstack([paths.states[1:, :, 0], np.full(len(lost), np.nan)])).argmax(axis=0)
    path = np.flatnonzero(lost)[steps[lost].argmin()]
    i, x = int(steps[path]), paths.states[steps[path], [path]]
    results = {"terminal_cost": problem.terminal_value(x)}
    if i < problem.steps:
        u = rule(i, x)
        u = u if np.isfinite(u).all() else problem._rest
        results = {
            "diffusion": problem.noise_matrix(i, x),
            "drift": problem.displacement(i, x, u),
            "running_cost": problem.step_cost(i, x, u),
        }
    share = f"{lost.sum()} of {len(lost)} paths"
    outcome = f"Found no policy with a finite cost: under the best, {share} fail."
    where = f"at step {i}, for x={x[0].tolist()}"
    ordinary = np.abs(x).max() <= _REMOTE * np.nanmedian(np.abs(paths.states).max(axis=-1))
    for name, result in results.items():
        if ordinary and np.isnan(result).any():
            raise FkreproError(
                f"{outcome} {name} returned NaN {where}. Noise can carry a path anywhere, so "
                "define it there too, as with np.sqrt(np.maximum(x, 0))."
            )
    infinite = [name for name, result in results.items() if ordinary and np.isinf(result).any()]
    advice = (
        f"{infinite[0]} returned infinity {where}. Use a finite penalty."
        if infinite
        else f"The first escapes {where}. Use more steps, wider control_bounds or less noise."
    )
    warnings.warn(f"{outcome} {advice}", stacklevel=5)
