"""The default method. docs/solver.md tells it in words."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import count

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.space import Space
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.bases import POLYNOMIAL_STATES
from fkrepro.solvers.guarded import boxes
from fkrepro.solvers.guarded.clouds import CloudSettings, clouds, surviving_paths
from fkrepro.solvers.guarded.designs import Design, Lattice
from fkrepro.solvers.guarded.policy_gradient import policy_gradient
from fkrepro.solvers.guarded.survey import Survey, is_linear_quadratic, survey
from fkrepro.solvers.guarded.value_iteration import value_iteration
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Rule, sample_count

_PATHS = 1024
# With more states, polynomials above degree 2 are too many.
_HIGH_DEGREE_STATES = 6
_PATIENCE = 4
_VARIATIONS = {
    "noise": (1, 1.5, 2.5),
    "control_noise": (0, 0, 0, 0.1, 0.3),
    "jitter": (0.5, 1.5, 4),
    "scatter": (1e-4, 1e-4, 0.003, 0.03),
    "focus": (1, 2, 3),
    "extra_curvature": (0, 3, 3, 30),
}


def guarded(search: Search) -> None:
    """Plan, explore, and refine. Each phase runs where it can gain, and while it does."""
    task, rng = search.task, seeds.generator(search.task.seed, "guarded")
    is_exact = is_linear_quadratic(search.probes, _paths(search, rng), rng)
    if task.initial or is_exact:
        search.offer("plan", search.plan)
    if is_exact:
        return
    found = survey(search.probes, _paths(search, rng), rng)
    if task.own_basis:
        _refine_in_clouds(search, found, rng)
        return
    planned, n = search.best, task.problem.state_dim
    if found.is_loosely_coupled or n <= _HIGH_DEGREE_STATES:
        _explore(search, found, rng)
    if found.is_loosely_coupled or search.best.gains_on(planned):
        _refine_in_boxes(search, found, rng)
    if not search.best.gains_on(planned):
        policy_gradient(search, rng)
    is_small_and_tight = n <= _HIGH_DEGREE_STATES and not found.is_loosely_coupled
    if is_small_and_tight or (search.best is planned and n <= POLYNOMIAL_STATES):
        _refine_in_clouds(search, found, rng)


def _explore(search: Search, found: Survey, rng: np.random.Generator) -> None:
    """A pass over all that lies between the paths and the cheapest state, barriers included.

    Another takes in the far side of x₀, where a second goal that is as near would lie.
    """
    problem, paths = search.probes.problem, _paths(search, rng)
    goals = np.array([found.goal, 2 * problem.x0 - paths[-1].mean(axis=0)])
    design = cache(lambda: boxes.even_design(problem, found.axes, rng))

    def candidate(goals: Array) -> Rule:
        frames = boxes.wide_frames(problem, found.axes, paths, goals)
        return _in_boxes(search, found, design(), frames, rng)

    search.attempt("exploration", partial(candidate, goals[:1]))
    if found.is_matched and problem.state_dim <= POLYNOMIAL_STATES:
        search.attempt("exploration", partial(candidate, goals))


def _refine_in_boxes(search: Search, found: Survey, rng: np.random.Generator) -> None:
    """Passes around the best policy's paths: on boxes that they fill, and then on bells."""
    problem, axes = search.probes.problem, found.axes

    def repeat(make: Callable[..., Design | Lattice], place: Callable[..., list[Frame]]) -> None:
        design = cache(partial(make, problem, axes, rng))

        def candidate() -> Rule:
            frames = place(problem, axes, _paths(search, rng))
            return _in_boxes(search, found, design(), frames, rng)

        while search.attempt("splines", candidate):
            pass

    if axes.is_sparse:
        repeat(boxes.even_design, boxes.close_frames)
    if not found.is_matched:
        repeat(boxes.bell_design, boxes.bell_frames)


def _in_boxes(
    search: Search,
    found: Survey,
    design: Design | Lattice,
    frames: list[Frame],
    rng: np.random.Generator,
) -> Rule:
    return value_iteration(
        found.minimiser, boxes.boxes(design, frames, _ceiling(search, found)), rng
    )


def _refine_in_clouds(search: Search, found: Survey, rng: np.random.Generator) -> None:
    """Passes on the best policy's paths, with the task's bases. They vary what last gained."""
    spaces, winner, failures = search.task.spaces, CloudSettings(), 0
    for k in count():
        drawn = {key: float(rng.choice(row)) for key, row in _VARIATIONS.items()}
        changes = {key: value for key, value in drawn.items() if rng.random() < 0.5 and k > 1}
        settings = replace(winner, **changes)
        space = spaces[(len(spaces) - 1) // 2 if k == 0 and len(spaces) > 3 else -1]

        def candidate(settings: CloudSettings = settings, space: Space = space) -> Rule:
            rule, size = search.best.rule, sample_count(space)
            samples = clouds(search.probes, rule, space, size, settings, rng)
            return value_iteration(found.minimiser, samples, rng)

        gained = search.attempt("clouds", candidate)
        winner, failures = (settings, 0) if gained else (winner, failures + 1)
        if failures == _PATIENCE:
            return


def _paths(search: Search, rng: np.random.Generator) -> Array:
    count = _PATHS if search.task.problem.state_dim <= _HIGH_DEGREE_STATES else _PATHS // 2
    return surviving_paths(search.probes, search.best.rule, CloudSettings(), count, rng)


def _ceiling(search: Search, found: Survey) -> float:
    """Ten times what is at stake. With more states, flattening would spoil a sum over them."""
    costs = search.best.costs[np.isfinite(search.best.costs)]
    if search.task.problem.state_dim != 2 or not costs.size:
        return np.inf
    stake = max(np.median(costs) - found.least_cost, np.subtract(*np.quantile(costs, [0.9, 0.1])))
    return float(10 * stake) or np.inf
