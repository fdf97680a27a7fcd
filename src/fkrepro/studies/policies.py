"""What the solvers achieve, as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.optimum import optimum
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.execution.engine import Engine
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.estimators.paper import TaylorNoiseless
from fkrepro.registry.plugins import Registry
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.solvers.bases import bases_for
from fkrepro.solvers.pinned import without_pinned
from fkrepro.solvers.search import Iteration
from fkrepro.solvers.solution import Solution
from fkrepro.solvers.solve import searched
from fkrepro.solvers.task import Task
from fkrepro.studies.trajectories import names, path_rows

OPTIMUM = "optimum"
"""Stands in the ``method`` column for the ground truth's value."""

_HISTORY = ("method", "iteration", "cost", "best")
# The study shows differences of a percent and more, for which these few rollouts are enough.
_SELECTION, _ROLLOUTS = 512, 2000

Rows = list[tuple[object, ...]]


@dataclass(frozen=True)
class _Piece:
    """The ``runs`` on one problem, each a method and a degree. With none, it is the optimum."""

    problem: str
    runs: tuple[tuple[str, int | None], ...] = ()

    def __str__(self) -> str:
        return f"the policy study, problem={self.problem}"


def history_table(solution: Solution) -> Table:
    """The candidate's cost and the best so far. Iteration 0 is the first policy."""
    return Table(_HISTORY, _history_rows(solution.method, solution.initial_cost, solution.history))


def _history_rows(method: str, first: float, history: Sequence[Iteration]) -> Rows:
    return [(method, k, *pair) for k, pair in enumerate([(first, first), *history])]


def closed_loop_table(problem: Problem, solution: Solution, paths: int, seed: int) -> Table:
    """States and controls under the policy. The last control is held, since step N has none."""
    shown = roll_out(problem, solution.policy, paths, seeds.derive_seed(seed, "shown"), keep=paths)
    controls = np.concatenate([shown.controls, shown.controls[-1:]])
    columns = (*names("x", problem.state_dim), *names("u", problem.control_dim))
    rows = path_rows(problem, np.dstack([shown.states, controls]))
    return Table(("path", "step", "time", *columns), rows)


def policy_study(
    registry: Registry,
    problems: Sequence[str],
    methods: Sequence[str],
    degrees: Sequence[int],
    iterations: int,
    seed: int,
    engine: Engine,
) -> tuple[Table, Table]:
    """Each method's history on each problem, and the final costs beside the optimum.

    Whether ``plain`` converges depends on its basis, so it runs once for each of ``degrees``.
    """
    runs = tuple(
        (method, degree)
        for method in dict.fromkeys(methods)
        for degree in (dict.fromkeys(degrees) if method == "plain" and degrees else [None])
    )
    pieces = [_Piece(problem, own) for problem in problems for own in dict.fromkeys([runs, ()])]
    # Long pieces go first, so that the workers finish together: later problems, and their runs.
    queue = sorted(pieces, key=lambda piece: (-problems.index(piece.problem), not piece.runs))
    work = partial(_study_piece, registry, iterations, seed)
    done = dict(engine.run(work, queue, "policy study"))
    results = [done[piece] for piece in pieces]
    finals = [row for _, rows in results for row in rows]
    return (
        Table(("problem", *_HISTORY), [row for rows, _ in results for row in rows]),
        Table(("problem", "method", "cost", "standard_error"), finals),
    )


def _study_piece(
    registry: Registry, iterations: int, seed: int, piece: _Piece
) -> tuple[Rows, Rows]:
    """The rows of the history, and of the final costs. All methods start from one plan."""
    problem = registry.make("problem", piece.problem, {})
    if not piece.runs:
        least = optimum(problem, registry.ground_truth(problem))
        return [], [(piece.problem, OPTIMUM, least, 0.0)]
    history: Rows = []
    finals: Rows = []
    plan = None
    for method, degree in piece.runs:
        bases = bases_for(method, None if degree is None else Chebyshev(degree), problem.state_dim)
        task = Task(
            without_pinned(problem),
            spaces=bases.spaces(problem),
            own_basis=bases.is_users,
            estimator=TaylorNoiseless(),
            initial=None,
            seed=seed,
            iterations=iterations,
            rollouts=_ROLLOUTS,
            selection=_SELECTION,
        )
        search, _, fresh = searched(task, method, plan=plan)
        if search.interrupted:  # a solver keeps what it has, but a study cut short is no result
            raise KeyboardInterrupt
        plan, label = search.plan, method if degree is None else f"{method} (degree {degree})"
        rows = _history_rows(label, search.first.mean, search.history)
        history += [(piece.problem, *row) for row in rows]
        finals.append((piece.problem, label, fresh.mean, fresh.standard_error))
    return history, finals
