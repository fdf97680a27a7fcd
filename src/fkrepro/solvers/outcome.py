"""What came of a search: its best policy's cost on fresh paths, and what went wrong."""

import warnings

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.rollout import Rollouts, roll_out
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.merit import hides_ruin
from fkrepro.solvers.pinned import FreePart
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Rule

# A policy file recognises its problem on this many paths.
_RECORDED = 4
# After Ctrl-C the user is waiting.
_HURRIED_ROLLOUTS = 2000
# A function that fails on a state this many times the size of most has only overflowed.
_REMOTE = 1e6


def measured_best(search: Search) -> tuple[Rule, Rollouts]:
    """A user's own policy gives way only to one that also wins on the fresh rollouts."""

    def measure() -> tuple[Rule, Rollouts]:
        rules = dict.fromkeys([search.task.initial or search.best.rule, search.best.rule])
        measured = [(rule, _fresh_rollouts(search, rule, _RECORDED)) for rule in rules]
        return min(measured, key=lambda pair: (np.isinf(pair[1].costs).sum(), pair[1].mean))

    return search.finish(measure)


def recorded_points(search: Search, fresh: Rollouts) -> tuple[Array, Array]:
    """The states and controls at which a policy file will recognise its problem."""
    problem = search.task.problem
    states = np.where(np.isnan(fresh.states), problem.x0, fresh.states)
    controls = np.resize(search.probes.scattered(_RECORDED), fresh.controls.shape)
    return states, problem.completed(controls) if isinstance(problem, FreePart) else controls


def warn_of_trouble(search: Search, method: str, rule: Rule, fresh: Rollouts) -> None:
    """Say so if ``rule`` has no finite cost, if every candidate failed, or if Ctrl-C came."""
    if not np.isfinite(fresh.mean):
        paths = _fresh_rollouts(search, rule, keep=len(fresh.costs))
        warnings.warn(_why_infinite(search.task.problem, rule, paths), stacklevel=4)
    elif search.history and not any(np.isfinite(each.candidate) for each in search.history):
        warnings.warn(
            f"Every candidate of the method {method!r} failed, so the solution is its first "
            f"policy. Of the last candidate: {search.last_failure}",
            stacklevel=4,
        )
    elif hides_ruin(search.task.problem, fresh.costs):
        warnings.warn(
            "The policy's costs have so heavy a tail that their mean cannot be trusted: a rare "
            "ruin may outweigh all these rollouts. Bound the controls, or give them a cost.",
            stacklevel=4,
        )
    if search.interrupted:
        warnings.warn(
            f"Interrupted after {len(search.history)} iterations. The solution holds the best "
            "policy so far.",
            stacklevel=4,
        )


def _fresh_rollouts(search: Search, rule: Rule, keep: int) -> Rollouts:
    task = search.task
    count = min(task.rollouts, _HURRIED_ROLLOUTS) if search.interrupted else task.rollouts
    return roll_out(task.problem, rule, count, seeds.derive_seed(task.seed, "report"), keep=keep)


def _why_infinite(problem: Problem, rule: Rule, paths: Rollouts) -> str:
    """Where the first path is lost. NaN on an ordinary state is an error in the problem."""
    lost = ~np.isfinite(paths.costs)
    steps = np.isnan(np.vstack([paths.states[1:, :, 0], np.full(len(lost), np.nan)])).argmax(axis=0)
    path = np.flatnonzero(lost)[steps[lost].argmin()]
    i, x = int(steps[path]), paths.states[steps[path], [path]]
    results = {"terminal_cost": problem.terminal_value(x)}
    if i < problem.steps:
        u = rule(i, x)
        u = u if np.isfinite(u).all() else problem._rest
        results = {
            "diffusion": problem.noise_matrix(i, x, u),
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
    return f"{outcome} {advice}"
