"""Runs one of the three methods from the first policy to the reported cost."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from tqdm import tqdm

from fkrepro.core.interfaces import Basis
from fkrepro.core.rollout import Rollouts, roll_out
from fkrepro.runtime import seeds
from fkrepro.runtime.threads import one_blas_thread
from fkrepro.runtime.tuning import keep_freed_memory
from fkrepro.solvers.failure import report_failure
from fkrepro.solvers.guarded.method import guarded
from fkrepro.solvers.pinned import FreePart, completed
from fkrepro.solvers.plain import plain
from fkrepro.solvers.search import Search
from fkrepro.solvers.solution import BasisLabel, Provenance, Solution
from fkrepro.solvers.storage.encoding import space_of
from fkrepro.solvers.task import Rule, Task
from fkrepro.solvers.two_phase import two_phase

METHODS: dict[str, Callable[[Search], None]] = {
    "plain": plain,
    "two_phase": two_phase,
    "guarded": guarded,
}

_RECORDED = 4
_HURRIED_ROLLOUTS = 2000
_PROGRESS = "{desc}: {n} candidates in {elapsed}{postfix}"


def run_method(
    method: str, task: Task, progress: bool, label: Callable[[Basis], BasisLabel]
) -> Solution:
    """Search, and then measure the best policy on fresh paths."""
    hidden = None if progress else True  # None hides the line when stderr is not a terminal
    keep_freed_memory()
    line = tqdm(desc="starting", bar_format=_PROGRESS, leave=False, disable=hidden)
    with one_blas_thread(), np.errstate(all="ignore"), line:
        search = Search(task, line)
        search.run(METHODS[method])
        line.set_description_str("measuring the cost")
        rule, fresh = search.finish(partial(_measured, search))
        if not np.isfinite(fresh.mean):
            paths = _fresh_rollouts(search, rule, keep=len(fresh.costs))
            report_failure(task.problem, rule, paths)
        elif search.history and not any(np.isfinite(each.candidate) for each in search.history):
            warnings.warn(
                f"Every candidate of the method {method!r} failed, so the solution is its first "
                f"policy. Of the last candidate: {search.last_failure}",
                stacklevel=4,
            )
    if search.interrupted:
        warnings.warn(
            f"Interrupted after {len(search.history)} iterations. The solution holds the best "
            "policy so far.",
            stacklevel=4,
        )
    policy = completed(task.problem, rule)
    space = space_of(policy.rule)
    states = np.where(np.isnan(fresh.states), task.problem.x0, fresh.states)
    controls = np.resize(search.probes.scattered(_RECORDED), fresh.controls.shape)
    if isinstance(task.problem, FreePart):
        controls = task.problem.completed(controls)
    return Solution(
        policy=policy,
        cost=fresh.mean,
        standard_error=fresh.standard_error,
        history=tuple(search.history),
        initial_cost=search.first.mean,
        method=method,
        interrupted=search.interrupted,
        _provenance=Provenance(None if space is None else label(space.basis), states, controls),
        phases=tuple(search.phases),
    )


def _measured(search: Search) -> tuple[Rule, Rollouts]:
    """A user's own policy gives way only to one that also wins on the fresh rollouts."""
    rules = dict.fromkeys([search.task.initial or search.best.rule, search.best.rule])
    measured = [(rule, _fresh_rollouts(search, rule, _RECORDED)) for rule in rules]
    return min(measured, key=lambda pair: (np.isinf(pair[1].costs).sum(), pair[1].mean))


def _fresh_rollouts(search: Search, rule: Rule, keep: int) -> Rollouts:
    task = search.task
    count = min(task.rollouts, _HURRIED_ROLLOUTS) if search.interrupted else task.rollouts
    return roll_out(task.problem, rule, count, seeds.derive_seed(task.seed, "report"), keep=keep)
