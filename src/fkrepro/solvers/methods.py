"""Runs one of the three methods from the first plan to the reported cost."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from tqdm import tqdm

from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.interfaces import Basis
from fkrepro.core.rollout import Rollouts, roll_out
from fkrepro.numerics import seeds
from fkrepro.numerics.threads import one_blas_thread
from fkrepro.solvers.guarded.method import guarded
from fkrepro.solvers.plain import plain
from fkrepro.solvers.search import Rule, Search
from fkrepro.solvers.solution import BasisLabel, Provenance, Solution
from fkrepro.solvers.storage.encoding import space_of
from fkrepro.solvers.task import Task
from fkrepro.solvers.two_phase import two_phase

METHODS: dict[str, Callable[[Search], Iterator[Rule | None]]] = {
    "plain": plain,
    "two_phase": two_phase,
    "guarded": guarded,
}

_RECORDED = 4
_HURRIED_ROLLOUTS = 2000


def run_method(
    method: str, task: Task, progress: bool, label: Callable[[Basis], BasisLabel]
) -> Solution:
    """Search, and then measure the best policy on fresh paths."""
    hidden = None if progress else True  # None hides the bar when stderr is not a terminal
    with one_blas_thread(), np.errstate(all="ignore"):
        with tqdm(total=task.iterations, desc=method, leave=False, disable=hidden) as bar:
            search = Search(task)
            search.run(METHODS[method](search), bar)
        fresh = search.finish(lambda: _fresh_rollouts(search))
    if search.interrupted:
        warnings.warn(
            f"Interrupted after {len(search.history)} iterations. The solution holds the best "
            "policy so far.",
            stacklevel=3,
        )
    rule = search.best.rule
    space = space_of(rule)
    states = np.where(np.isnan(fresh.states), task.problem.x0, fresh.states)
    controls = np.resize(search.probes.scattered(_RECORDED), fresh.controls.shape)
    return Solution(
        policy=CheckedPolicy(task.problem, rule),
        cost=fresh.mean,
        standard_error=fresh.standard_error,
        history=tuple(search.history),
        initial_cost=search.first.mean,
        method=method,
        interrupted=search.interrupted,
        _provenance=Provenance(None if space is None else label(space.basis), states, controls),
    )


def _fresh_rollouts(search: Search) -> Rollouts:
    task = search.task
    count = min(task.rollouts, _HURRIED_ROLLOUTS) if search.interrupted else task.rollouts
    seed = seeds.derive_seed(task.seed, "report")
    return roll_out(task.problem, search.best.rule, count, seed, keep=_RECORDED)
