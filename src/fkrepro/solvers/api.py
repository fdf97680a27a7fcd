"""The entry points of the solver, which check their arguments and run a method."""

from __future__ import annotations

import os
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator, main_method, require_estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy, plain_signature
from fkrepro.core.problem import Problem
from fkrepro.core.size import require_iterations
from fkrepro.core.vetting.policy import bounded_control, vet_policy
from fkrepro.errors import FkreproError
from fkrepro.files import PathLike
from fkrepro.registry.catalogue import built
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName
from fkrepro.runtime.process import is_watched, keep_freed_memory, one_blas_thread
from fkrepro.solvers.actor_critic import two_phase
from fkrepro.solvers.bases import BasisLabel, label_of, labelled_spaces
from fkrepro.solvers.diagnosis import warnings_about
from fkrepro.solvers.guarded.method import guarded
from fkrepro.solvers.outcome import Outcome, measure_outcome
from fkrepro.solvers.pinned import FreePart, free_policy, whole_policy, without_pinned
from fkrepro.solvers.policy_iteration import plain
from fkrepro.solvers.search import PlanArrays, Search
from fkrepro.solvers.solution import FileRecord, Solution, saved_as
from fkrepro.solvers.storage import space_of
from fkrepro.solvers.task import WHY_ONLY_BASES, Task, UncheckedPolicy

METHODS = {"plain": plain, "two_phase": two_phase, "guarded": guarded}
"""The methods by name. Each takes a `Search`, and offers it candidates."""

# A limit for a method that goes on gaining a little. Most runs end by themselves before it.
_DEFAULT_ITERATIONS = 25
# A policy file keeps this many paths, along which it recognises its problem.
_RECORDED_PATHS = 4
_PROGRESS_FORMAT = "{desc}: {n} candidates in {elapsed}{postfix}"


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
    labels = labelled_spaces(method, basis, problem)
    free_problem = without_pinned(problem)
    if iterations is None:
        iterations = _DEFAULT_ITERATIONS
    estimator = _checked_estimator(estimator, method)
    first_policy = None
    if initial is not None:
        first_policy = free_policy(free_problem, _initial_policy(problem, initial))
    task = Task(
        free_problem,
        spaces=list(labels),
        estimator=estimator,
        initial=first_policy,
        seed=validation.count("seed", seed, minimum=0),
        iterations=validation.count("iterations", iterations),
        rollouts=validation.count("rollouts", rollouts, minimum=2),
    )
    # The paper's methods may use every iteration, so we refuse a number that would take too long.
    if method != "guarded":
        require_iterations(problem, task.iterations)
    keep_freed_memory()  # or glibc would release and fetch each step's arrays again, which is slow
    shows_progress = progress and is_watched()
    progress_line = tqdm(
        desc="starting", bar_format=_PROGRESS_FORMAT, leave=False, disable=not shows_progress
    )
    with one_blas_thread(), np.errstate(all="ignore"), progress_line:
        search = Search(task, progress_line)
        search.run(METHODS[method])
        progress_line.set_description_str("measuring the cost")
        outcome = measure_outcome(search)
        for message in warnings_about(search, outcome):
            warnings.warn(message, stacklevel=2)  # at the line that called `solve`
        return _solution(search, outcome, method, _basis_label(outcome.policy, labels, initial))


def _solution(search: Search, outcome: Outcome, method: str, basis: BasisLabel | None) -> Solution:
    """Return the `Solution` of a finished search, whose policy and cost are in ``outcome``."""
    gain_error = None  # the sampling error of the best policy's gain on the first, if it has one
    returns_best = outcome.policy is search.best.policy  # or else the user's initial policy won
    if returns_best and search.first.mean < np.inf:
        gain_error = search.best.saving_on(search.first).error
    return Solution(
        policy=whole_policy(search.task.problem, outcome.policy),
        cost=outcome.rollouts.mean,
        standard_error=outcome.rollouts.standard_error,
        history=tuple(search.history),
        initial_cost=search.first.mean,
        method=method,
        interrupted=search.interrupted,
        file_record=_file_record(search, outcome, basis),
        phases=tuple(search.phases),
        _gain_error=gain_error,
        _ending=search.verdict,
    )


def _file_record(search: Search, outcome: Outcome, basis: BasisLabel | None) -> FileRecord:
    """Return what a saved policy needs to check that it is loaded with the right problem and basis.

    That is the ``basis`` label, and some states and controls at which the file will hold the values
    of the problem's functions. The states lie on the policy's paths. The controls are scattered, so
    that they also test the problem where the policy does not go.
    """
    problem = search.task.problem
    states = outcome.rollouts.states[:, :_RECORDED_PATHS]
    states = np.where(np.isnan(states), problem.x0, states)  # a path that has escaped is NaN
    controls_shape = outcome.rollouts.controls[:, :_RECORDED_PATHS].shape
    # `resize` repeats the scattered controls, to give one for each step and path.
    controls = np.resize(search.probes.scattered(_RECORDED_PATHS), controls_shape)
    if isinstance(problem, FreePart):
        controls = problem.with_pinned(controls)
    return FileRecord(basis, states, controls)


def _basis_label(
    policy: UncheckedPolicy, labels: dict[Space, BasisLabel], initial: Policy | Solution | None
) -> BasisLabel | None:
    """Return how a saved file names the basis of ``policy``, or ``None`` if it uses no basis.

    ``labels`` has the bases that the user asked for. The policy may instead use that of the earlier
    solution ``initial``, or splines that the default method has built.
    """
    space = space_of(policy)
    if space is None:
        return None
    if isinstance(initial, Solution) and space is space_of(initial.policy.rule):
        return initial.file_record.basis
    return labels.get(space) or label_of(space.basis)


class CandidateAndBest(NamedTuple):
    """One iteration's policy, which is ``None`` if it diverged, and the best policy so far."""

    candidate: Policy | None
    best: Policy


def shared_plan(problem: Problem, *, seed: int, iterations: int, paths: int) -> PlanArrays:
    """Return the policy from which every method starts: iLQR's plan, with its linear feedback.

    A study computes it once, and passes it to `candidates` for each method, with the same settings.
    """
    task = _task_of_study(problem, "guarded", None, seed=seed, iterations=iterations, paths=paths)
    with one_blas_thread(), np.errstate(all="ignore"):
        search = Search(task, tqdm(disable=True))  # the constructor computes the plan
    if search.interrupted:  # the search has caught Ctrl-C, but a study should stop
        raise KeyboardInterrupt
    return PlanArrays(search.plan.states, search.plan.controls, search.plan.gains)


def candidates(
    problem: Problem,
    method: str,
    basis: Basis | None,
    plan: PlanArrays,
    *,
    seed: int,
    iterations: int,
    paths: int,
) -> list[CandidateAndBest]:
    """Run ``method``, and return the policy that each iteration tried, with the best one so far.

    This serves a study of how the methods progress. The first entry is the starting policy. Unlike
    `solve`, this gives no warnings, and Ctrl-C ends it with no result.

    Args:
        problem: The problem to solve.
        method: A name in `METHODS`.
        basis: The basis to fit on, or ``None`` for the method's default.
        plan: The starting policy, from `shared_plan`.
        seed: The seed from which all random numbers derive.
        iterations: The most policies to try.
        paths: The number of rollouts on which the policies are compared.
    """
    task = _task_of_study(problem, method, basis, seed=seed, iterations=iterations, paths=paths)
    # The search's policies lack any control whose two bounds are equal, which `whole_policy` adds.
    # With the cache, a best policy that stays is one object, which the study then simulates once.
    with_all_controls = cache(partial(whole_policy, task.problem))
    tried = []

    def observe(policy: UncheckedPolicy | None, best: UncheckedPolicy) -> None:
        """Add one iteration's candidate and the best policy so far to the result."""
        candidate = None if policy is None else with_all_controls(policy)
        tried.append(CandidateAndBest(candidate, with_all_controls(best)))

    with one_blas_thread(), np.errstate(all="ignore"):
        # The constructor calls `observe` with the plan, and `run` calls it after each iteration.
        search = Search(task, tqdm(disable=True), observer=observe, known_plan=plan)
        search.run(METHODS[method])
    if search.interrupted:  # the search has caught Ctrl-C, but a study should stop
        raise KeyboardInterrupt
    return tried


def _task_of_study(
    problem: Problem, method: str, basis: Basis | None, *, seed: int, iterations: int, paths: int
) -> Task:
    """Return the `Task` for `shared_plan` and `candidates`, which take no policy from the user.

    It has the default estimator, and compares policies on ``paths`` rollouts.
    """
    return Task(
        without_pinned(problem),
        spaces=list(labelled_spaces(method, basis, problem)),
        estimator=_checked_estimator(None, method),
        initial=None,
        seed=seed,
        iterations=iterations,
        rollouts=paths,
        selection_rollouts=paths,
    )


def _checked_estimator(requested: AnyEstimator | ByName | None, method: str) -> AnyEstimator:
    """Return the ``requested`` estimator or the default, and refuse one that cannot be used."""
    if requested is None:
        requested = "taylor_noiseless"
    elif method == "guarded":
        raise FkreproError(
            "estimator= has no effect on the method 'guarded', which calls none. Remove it, or "
            "choose method='plain' or 'two_phase'."
        )
    estimator: AnyEstimator = built("estimator", requested)
    require_estimator(estimator)
    if main_method(estimator) == "fit":  # it returns a fitted function, and not regression targets
        raise FkreproError(f"estimator= has a function of its own. {WHY_ONLY_BASES}")
    return estimator


def _initial_policy(problem: Problem, initial: Policy | Solution) -> UncheckedPolicy:
    """Return the argument ``initial=`` as a policy, and refuse one that does not fit ``problem``.

    Unless it is a solution of this very problem, its controls are checked at each call.
    """
    if not isinstance(initial, Solution):
        # A ground truth is not callable, and has its policy as an attribute.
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
    if initial.solves(problem):
        return initial.policy.rule  # the bare policy, which unlike a wrapper can be saved to a file
    return partial(bounded_control, problem, "initial", initial.policy)
