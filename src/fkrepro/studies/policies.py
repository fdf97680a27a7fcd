"""What the solvers achieve, as tables: one solution's history and paths, and a study of methods."""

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
from fkrepro.solvers import Solution, candidates
from fkrepro.studies.evaluation import paired_gap
from fkrepro.studies.trajectories import component_names, path_rows

OPTIMUM = "optimum"
"""The entry of the ``method`` column that stands for the ground truth's value."""

_HISTORY_COLUMNS = ("method", "iteration", "cost", "best")
# A method chooses its best policy on this many paths, which keeps the study short.
_SELECTION_PATHS = 512
# That choice flatters the policy, so we measure its cost on this many fresh paths.
_FRESH_PATHS = 2000


@dataclass(frozen=True)
class _Piece:
    """One method on one problem. Without a ``degree``, the method chooses its own basis."""

    problem: str
    method: str
    degree: int | None = None

    @property
    def label(self) -> str:
        """The entry of the ``method`` column."""
        return self.method if self.degree is None else f"{self.method} (degree {self.degree})"

    def __str__(self) -> str:
        return f"the policy study, problem={self.problem}, method={self.label}"


@dataclass(frozen=True)
class _Optimum:
    """A problem's least expected ``cost``, and the optimal policy's cost on each fresh path."""

    cost: float
    path_costs: Array


@dataclass(frozen=True)
class _Cost:
    """An estimate of a policy's expected cost."""

    mean: float
    standard_error: float


@dataclass(frozen=True)
class _Iteration:
    """The cost of one iteration's candidate, and that of the best policy so far."""

    candidate: _Cost
    best: _Cost


def history_table(solution: Solution) -> Table:
    """Return each iteration's cost and the best cost so far. Iteration 0 is the first policy."""
    rows = [(solution.method, 0, solution.initial_cost, solution.initial_cost)]
    for number, iteration in enumerate(solution.history, start=1):
        rows.append((solution.method, number, iteration.candidate, iteration.best))
    return Table(_HISTORY_COLUMNS, rows)


def closed_loop_table(problem: Problem, solution: Solution, paths: int, seed: int) -> Table:
    """Return the states and controls of ``paths`` paths under the solution's policy.

    Step N has no control, and repeats the one before.
    """
    shown = roll_out(problem, solution.policy, paths, seeds.derive_seed(seed, "shown"), keep=paths)
    controls = np.concatenate([shown.controls, shown.controls[-1:]])
    rows = path_rows(problem, np.dstack([shown.states, controls]))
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
    """Run each method on each problem, and return the tables of its history and of its final cost.

    Whether ``plain`` settles depends on its basis, so it runs once for each of ``degrees``. The
    table of final costs also has each problem's optimum.
    """
    pieces = {problem: _pieces_of(problem, methods, degrees) for problem in problems}
    optima = dict(engine.run(partial(_optimum_of, seed), list(pieces), "optima"))
    queue = [piece for problem in problems for piece in pieces[problem]]
    # Our own method takes longest. It goes first, so that the workers finish together.
    queue.sort(key=lambda piece: piece.method != "guarded")
    work = partial(_run_method, seed, iterations, optima)
    histories = dict(engine.run(work, queue, "policy study"))

    history_rows = []
    final_rows = []
    for problem in problems:
        for piece in pieces[problem]:
            for number, costs in enumerate(histories[piece]):
                history_rows.append(
                    (problem, piece.label, number, costs.candidate.mean, costs.best.mean)
                )
            final = histories[piece][-1].best
            final_rows.append((problem, piece.label, final.mean, final.standard_error))
        final_rows.append((problem, OPTIMUM, optima[problem].cost, 0.0))
    return (
        Table(("problem", *_HISTORY_COLUMNS), history_rows),
        Table(("problem", "method", "cost", "standard_error"), final_rows),
    )


def _pieces_of(problem: str, methods: Sequence[str], degrees: Sequence[int]) -> list[_Piece]:
    """Return a piece for each distinct method on ``problem``, and for each degree of ``plain``."""
    pieces = []
    for method in dict.fromkeys(methods):
        if method == "plain" and degrees:
            pieces += [_Piece(problem, method, degree) for degree in dict.fromkeys(degrees)]
        else:
            pieces.append(_Piece(problem, method))
    return pieces


def _optimum_of(seed: int, name: str) -> _Optimum:
    """Return the optimum of the named problem, with the optimal policy's costs on fresh paths."""
    problem = make_problem(name)
    truth = ground_truth(problem)
    return _Optimum(optimum(problem, truth), _fresh_costs(problem, truth.policy, seed))


def _run_method(
    seed: int, iterations: int, optima: Mapping[str, _Optimum], piece: _Piece
) -> list[_Iteration]:
    """Run a piece's method, and return the costs of each iteration on fresh paths.

    A cost is the optimum plus the mean excess over the optimal policy on the same noise, which has
    a far smaller error than a plain mean.
    """
    problem = make_problem(piece.problem)
    optimal = optima[piece.problem]
    basis = None if piece.degree is None else Chebyshev(piece.degree)

    @cache
    def cost_of(policy: Policy | None) -> _Cost:
        """Return a policy's cost, which is infinite for the ``None`` of a diverged candidate."""
        if policy is None:
            return _Cost(mean=np.inf, standard_error=np.inf)
        excess, error = paired_gap(_fresh_costs(problem, policy, seed), optimal.path_costs)
        return _Cost(mean=optimal.cost + excess, standard_error=error)

    policies = candidates(
        problem, piece.method, basis, seed=seed, iterations=iterations, paths=_SELECTION_PATHS
    )
    return [_Iteration(cost_of(candidate), cost_of(best)) for candidate, best in policies]


def _fresh_costs(problem: Problem, policy: Policy, seed: int) -> Array:
    """Return the policy's cost on each of the paths that no method has seen."""
    return roll_out(problem, policy, _FRESH_PATHS, seeds.derive_seed(seed, "report")).costs
