"""`solve`: from its arguments, through a method, to a solution."""

from __future__ import annotations

import os
import warnings
from functools import cache, partial

import numpy as np
from tqdm import tqdm

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator, main_method, require_estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.interfaces import Policy, plain_signature
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.policy import bounded_control, vet_policy
from fkrepro.errors import FkreproError
from fkrepro.files import PathLike
from fkrepro.registry.catalogue import built
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName
from fkrepro.runtime.process import is_watched, keep_freed_memory, one_blas_thread
from fkrepro.solvers.guarded.method import guarded
from fkrepro.solvers.paper_methods import plain, two_phase
from fkrepro.solvers.pinned import completed, restricted, without_pinned
from fkrepro.solvers.search import Search, measured_best, recorded_points, troubles
from fkrepro.solvers.solution import Provenance, Solution, saved_as
from fkrepro.solvers.storage import space_of
from fkrepro.solvers.task import ONLY_BASES, Rule, Task, label_of, spaces_for

METHODS = {"plain": plain, "two_phase": two_phase, "guarded": guarded}

# A limit for a method that goes on gaining a little. Most runs end by themselves before it.
_ITERATIONS = 25
_PROGRESS = "{desc}: {n} candidates in {elapsed}{postfix}"


@plain_signature
def solve(
    problem: Problem | ByName | PathLike,
    *,
    method: str = "guarded",
    seed: int = 0,
    iterations: int | None = None,
    basis: Basis | ByName | None = None,
    rollouts: int = 20_000,
    progress: bool = True,
    initial: Policy | Solution | PathLike | None = None,
    estimator: AnyEstimator | ByName | None = None,
) -> Solution:
    """Search for the policy of least expected cost. Ctrl-C keeps the best one so far.

    Args:
        problem: A `Problem`, its registered name, or the path of its YAML file.
        method: ``"guarded"``, or the paper's ``"plain"`` iteration or ``"two_phase"`` proposal.
        seed: Fixes the result on one machine. The solver never reads the clock.
        iterations: The most candidates to try, 25 by default. The search stops sooner when
            they no longer gain.
        basis: A registered name, whose degree the solver chooses, or a basis to use as it is.
            By default ``guarded`` chooses between splines and a network, and the others use
            ``"chebyshev"``.
        rollouts: How many fresh paths measure the reported cost.
        progress: Whether to show progress in a terminal or a notebook.
        initial: A policy ``(i, x) -> u``, or an earlier solution or its file, to start from. The
            result costs no more than it, both on the rollouts that choose and on the fresh ones.
        estimator: For ``plain`` and ``two_phase``: a name or an estimator. The default is
            ``"taylor_noiseless"``.

    Returns:
        The best policy, with its cost and how the search went.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> solution = fk.solve(problem, rollouts=1000)
        >>> optimal = fk.ground_truth(problem).policy
        >>> np.allclose(solution.policy(0, problem.x0), optimal(0, problem.x0), rtol=1e-4)
        True
    """
    problem = problem_of(problem)
    method = validation.one_of("method", method, METHODS)
    if isinstance(initial, str | os.PathLike):
        initial = saved_as("initial", initial, problem)
    labels, part = spaces_for(method, basis, problem), without_pinned(problem)
    iterations = _ITERATIONS if iterations is None else iterations
    task = Task(
        part,
        spaces=list(labels),
        estimator=_estimator(estimator, method),
        initial=None if initial is None else restricted(part, initial_rule(problem, initial)),
        seed=validation.count("seed", seed, minimum=0),
        iterations=validation.count("iterations", iterations),
        rollouts=validation.count("rollouts", rollouts, minimum=2),
    )
    keep_freed_memory()
    hidden = not (progress and is_watched())
    line = tqdm(desc="starting", bar_format=_PROGRESS, leave=False, disable=hidden)
    with one_blas_thread(), np.errstate(all="ignore"), line:
        search = Search(task, line)
        search.run(METHODS[method])
        line.set_description_str("measuring the cost")
        rule, fresh = measured_best(search)
        for trouble in troubles(search, rule, fresh):
            warnings.warn(trouble, stacklevel=2)
    policy = completed(part, rule)
    space = space_of(policy.rule)
    if isinstance(initial, Solution) and space is space_of(initial.policy.rule):
        label = initial._provenance.basis
    else:
        label = labels.get(space) or label_of(space.basis) if space else None
    has_gain = rule is search.best.rule and search.first.mean < np.inf
    return Solution(
        policy=policy,
        cost=fresh.mean,
        standard_error=fresh.standard_error,
        history=tuple(search.history),
        initial_cost=search.first.mean,
        method=method,
        interrupted=search.interrupted,
        _provenance=Provenance(label, *recorded_points(search, fresh)),
        phases=tuple(search.phases),
        _gain_error=search.best.saving_on(search.first).error if has_gain else None,
        _ending="diverged" if search.diverged_phases else search.ending,
    )


def candidates(
    problem: Problem, method: str, basis: Basis | None, seed: int, iterations: int, paths: int
) -> list[tuple[Policy | None, Policy]]:
    """For a study: the plan and each candidate, None if it diverged, beside the best so far."""
    part, pairs = without_pinned(problem), list[tuple[Rule | None, Rule]]()
    spaces, estimator = list(spaces_for(method, basis, problem)), _estimator(None, method)
    task = Task(part, spaces, estimator, None, seed, iterations, rollouts=paths, selection=paths)
    with one_blas_thread(), np.errstate(all="ignore"):
        search = Search(task, tqdm(disable=True), pairs.append)
        search.run(METHODS[method])
    if search.interrupted:  # a solver keeps what it has, but a study cut short is no result
        raise KeyboardInterrupt
    whole = cache(partial(completed, part))
    return [(rule and whole(rule), whole(best)) for rule, best in pairs]


def _estimator(given: AnyEstimator | ByName | None, method: str) -> AnyEstimator:
    if given is not None and method == "guarded":
        raise FkreproError(
            "estimator= has no effect on the method 'guarded', which calls none. Remove it, or "
            "choose method='plain' or 'two_phase'."
        )
    estimator: AnyEstimator = built("estimator", "taylor_noiseless" if given is None else given)
    require_estimator(estimator)
    if main_method(estimator) == "fit":
        raise FkreproError(f"estimator= has a function of its own. {ONLY_BASES}")
    return estimator


def initial_rule(problem: Problem, initial: Policy | Solution) -> Rule:
    """A solution of this very problem stays as it is, so that it can still be saved."""
    if not isinstance(initial, Solution):
        policy = initial if callable(initial) else getattr(initial, "policy", initial)
        validation.function("initial", policy, "(i, x) -> u, or a result of solve or ground_truth")
        vet_policy(problem, policy, name="initial")
        return partial(bounded_control, problem, "initial", policy)
    solved = initial.policy.problem
    for size in ("steps", "state_dim", "control_dim"):
        if getattr(solved, size) != getattr(problem, size):
            raise FkreproError(
                f"initial= solves {solved!r}, which has other sizes than {problem!r}. Pass a "
                "function (i, x) -> u that adapts its policy."
            )
    bounded = partial(bounded_control, problem, "initial", initial.policy)
    return initial.policy.rule if initial.solves(problem) else bounded
