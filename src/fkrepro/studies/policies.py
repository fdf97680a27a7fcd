"""What the solvers achieve, as tables: one solution's history and paths, and a study of methods.

In the study, every method starts from the same plan, which is the path and the feedback gains that
iLQR finds. Costs are reported on fresh paths, which are paths that no method has seen.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fkrepro.core.interfaces import Policy
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum, roll_out
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.catalogue import ground_truth, make_problem
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.solvers import PlanArrays, Solution, candidates, shared_plan
from fkrepro.studies.evaluation import paired_gap
from fkrepro.studies.trajectories import component_names, path_rows

OPTIMUM = "optimum"
"""The entry of the ``method`` column that stands for the ground truth's value."""

_HISTORY_COLUMNS = ("method", "iteration", "cost", "best")
# A method chooses its best policy on this many paths, which keeps the study short.
_SELECTION_PATHS = 512
# That choice flatters the policy, so we measure its cost on this many fresh paths.
_FRESH_PATHS = 2000
# Pieces start in this order, the longest first, so that the workers finish together.
_LONGEST_FIRST = (OPTIMUM, "guarded", "plain", "two_phase")


@dataclass(frozen=True)
class _Piece:
    """One method on one problem, or the problem's `OPTIMUM`.

    Without a ``degree``, the method chooses its own basis.
    """

    problem: str
    method: str
    degree: int | None = None

    @property
    def label(self) -> str:
        """What the tables call this run: its method, with its basis's degree if that is set."""
        return self.method if self.degree is None else f"{self.method} (degree {self.degree})"

    def __str__(self) -> str:
        return f"the policy study, problem={self.problem}, method={self.label}"


@dataclass(frozen=True)
class _Cost:
    """An estimate of a policy's expected cost."""

    mean: float
    standard_error: float


@dataclass(frozen=True)
class _Optimum:
    """A problem's least expected ``cost``, and the optimal policy's cost on each fresh path."""

    cost: float
    path_costs: Array

    def estimate(self, path_costs: Array | None) -> _Cost:
        """Estimate a policy's expected cost, from its ``path_costs`` on the paths of this optimum.

        The estimate is the optimal cost plus the policy's mean excess over the optimal policy, path
        by path. That has a far smaller error than a plain mean. ``path_costs`` is ``None`` if an
        iteration gave no policy, and the cost is then infinite.
        """
        if path_costs is None:
            return _Cost(mean=np.inf, standard_error=np.inf)
        excess, error = paired_gap(path_costs, self.path_costs)
        return _Cost(mean=self.cost + excess, standard_error=error)


@dataclass(frozen=True)
class _Iteration:
    """What one iteration's candidate and the best policy so far cost on each fresh path.

    A policy that could not be made has ``None``.
    """

    candidate: Array | None
    best: Array | None


def history_table(solution: Solution) -> Table:
    """Tabulate the cost of each iteration's policy in a solver's search, and the best so far.

    Iteration 0 is the policy from which the search started.
    """
    rows = [(solution.method, 0, solution.initial_cost, solution.initial_cost)]
    for number, iteration in enumerate(solution.history, start=1):
        rows.append((solution.method, number, iteration.candidate, iteration.best))
    return Table(_HISTORY_COLUMNS, rows)


def closed_loop_table(problem: Problem, solution: Solution, paths: int, seed: int) -> Table:
    """Return the states and controls of ``paths`` paths under the solution's policy.

    Step N has no control, and repeats the one before.
    """
    # "shown" names the random stream of the paths that figures show.
    run = roll_out(problem, solution.policy, paths, seeds.derive_seed(seed, "shown"), keep=paths)
    controls = np.concatenate([run.controls, run.controls[-1:]])
    states_and_controls = np.dstack([run.states, controls])  # (N + 1, paths, n + m)
    rows = path_rows(problem, states_and_controls)
    state_columns = component_names("x", problem.state_dim)
    control_columns = component_names("u", problem.control_dim)
    return Table(("path", "step", "time", *state_columns, *control_columns), rows)


def policy_study(
    problems: Sequence[str],
    *,
    methods: Sequence[str],
    degrees: Sequence[int],
    iterations: int,
    seed: int,
    engine: Engine,
) -> tuple[Table, Table]:
    """Run each solver method on each problem, and return two tables of expected costs.

    The first has the cost at every iteration. The second has each method's final cost, and each
    problem's optimum. Whether the method ``plain`` converges depends on its basis, so it runs once
    for each of the ``degrees``.
    """
    # A piece is one run of a method on a problem, or the computation of a problem's optimum.
    pieces = {problem: _pieces_of(problem, methods, degrees) for problem in problems}
    # All methods start from iLQR's solution of the problem, so we compute that plan only once.
    plans = dict(engine.run(partial(_plan_of, seed, iterations), list(pieces), "first plans"))
    queue = [_Piece(problem, OPTIMUM) for problem in pieces]
    queue += [piece for problem in pieces for piece in pieces[problem]]
    queue.sort(key=lambda piece: _LONGEST_FIRST.index(piece.method))  # so workers finish together
    optima = {}
    histories = {}
    work = partial(_run_piece, seed, iterations, plans)
    for piece, result in engine.run(work, queue, "policy study"):
        if isinstance(result, _Optimum):
            optima[piece.problem] = result
        else:
            histories[piece] = result

    history_rows = []
    final_rows = []
    for problem in problems:
        optimal = optima[problem]
        for piece in pieces[problem]:
            for number, iteration in enumerate(histories[piece]):
                # The expected costs of this iteration's policy, and of the best one so far.
                candidate = optimal.estimate(iteration.candidate)
                best = optimal.estimate(iteration.best)
                history_rows.append((problem, piece.label, number, candidate.mean, best.mean))
            final = optimal.estimate(histories[piece][-1].best)
            final_rows.append((problem, piece.label, final.mean, final.standard_error))
        final_rows.append((problem, OPTIMUM, optimal.cost, 0.0))
    return (
        Table(("problem", *_HISTORY_COLUMNS), history_rows),
        Table(("problem", "method", "cost", "standard_error"), final_rows),
    )


def _pieces_of(problem: str, methods: Sequence[str], degrees: Sequence[int]) -> list[_Piece]:
    """Return the runs to make on ``problem``: one for each method, without repeats.

    The method ``plain`` gets one for each of the ``degrees`` of its basis, if any are given.
    """
    pieces = []
    for method in dict.fromkeys(methods):
        if method == "plain" and degrees:
            pieces += [_Piece(problem, method, degree) for degree in dict.fromkeys(degrees)]
        else:
            pieces.append(_Piece(problem, method))
    return pieces


def _plan_of(seed: int, iterations: int, name: str) -> PlanArrays:
    """Return iLQR's path and gains on the named problem, from which every method starts."""
    return shared_plan(make_problem(name), seed=seed, iterations=iterations, paths=_SELECTION_PATHS)


def _run_piece(
    seed: int, iterations: int, plans: Mapping[str, PlanArrays], piece: _Piece
) -> _Optimum | list[_Iteration]:
    """Do one task of the policy study: find a problem's optimum, or run one method on the problem.

    For a method, return what each iteration's policy and the best one so far cost on each of the
    fresh paths. The method starts from the problem's entry in ``plans``, which is iLQR's solution.
    """
    problem = make_problem(piece.problem)
    if piece.method == OPTIMUM:
        truth = ground_truth(problem)
        return _Optimum(optimum(problem, truth), _fresh_costs(problem, truth.policy, seed))

    @cache  # the best policy often stays the same for many iterations
    def costs_of(policy: Policy | None) -> Array | None:
        """Return a policy's costs on the fresh paths, or ``None`` if it could not be made."""
        return None if policy is None else _fresh_costs(problem, policy, seed)

    policies = candidates(
        problem,
        piece.method,
        basis=None if piece.degree is None else Chebyshev(piece.degree),
        plan=plans[piece.problem],
        seed=seed,
        iterations=iterations,
        paths=_SELECTION_PATHS,
    )
    return [_Iteration(costs_of(candidate), costs_of(best)) for candidate, best in policies]


def _fresh_costs(problem: Problem, policy: Policy, seed: int) -> Array:
    """Return the policy's cost on each of the fresh paths, which no method has used in its search.

    The same ``seed`` gives every policy the same noise.
    """
    return roll_out(problem, policy, _FRESH_PATHS, seeds.derive_seed(seed, "report")).costs
