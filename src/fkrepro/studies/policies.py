"""What the solvers achieve, as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum, roll_out
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.plugins import Registry
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.solvers import Attempt, Solution
from fkrepro.studies.trajectories import names, path_rows

OPTIMUM = "optimum"
"""Stands in the ``method`` column for the ground truth's value."""

_HISTORY = ("method", "iteration", "cost", "best")
# The study shows differences of a percent and more, for which these few rollouts are enough.
_SELECTION, _ROLLOUTS = 512, 1000

Rows = list[tuple[object, ...]]
PlanArrays = tuple[Array, Array, Array]


@dataclass(frozen=True)
class _Piece:
    """One method on one problem. The method may be `OPTIMUM`."""

    problem: str
    method: str
    degree: int | None

    @property
    def label(self) -> str:
        return self.method if self.degree is None else f"{self.method} (degree {self.degree})"

    def __str__(self) -> str:
        return f"the policy study, problem={self.problem}, method={self.label}"


def history_table(solution: Solution) -> Table:
    """The candidate's cost and the best so far. Iteration 0 is the first policy."""
    costs = [(solution.initial_cost,) * 2, *solution.history]
    return Table(_HISTORY, _history_rows(solution.method, costs))


def _history_rows(method: str, costs: Sequence[tuple[float, float]]) -> Rows:
    return [(method, k, *pair) for k, pair in enumerate(costs)]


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
    runs = [
        (method, degree)
        for method in dict.fromkeys(methods)
        for degree in (dict.fromkeys(degrees) if method == "plain" and degrees else [None])
    ]
    study = _Trials(registry, iterations, seed)
    firsts = [_Piece(problem, *run) for problem in problems for run in runs[:1]]
    plans = {piece.problem: plan for piece, plan in engine.run(study.plan, firsts, "first plans")}
    pieces = [_Piece(problem, *run) for problem in problems for run in [*runs, (OPTIMUM, None)]]
    # The optimum and our own method take longest. They go first, so the workers finish together.
    queue = sorted(pieces, key=lambda piece: piece.method not in (OPTIMUM, "guarded"))
    done = dict(engine.run(partial(study.rows, plans), queue, "policy study"))
    history = [(piece.problem, *row) for piece in pieces for row in done[piece][0]]
    finals = [(piece.problem, piece.label, *done[piece][1]) for piece in pieces]
    return (
        Table(("problem", *_HISTORY), history),
        Table(("problem", "method", "cost", "standard_error"), finals),
    )


@dataclass(frozen=True)
class _Trials:
    """The work on one piece, which may run in another process."""

    registry: Registry
    iterations: int
    seed: int

    def plan(self, piece: _Piece) -> PlanArrays:
        """The plan from which all methods start on this piece's problem."""
        return self._attempt(piece).plan()

    def rows(
        self, plans: Mapping[str, PlanArrays], piece: _Piece
    ) -> tuple[Rows, tuple[float, float]]:
        """The history, and the final cost with its standard error."""
        if piece.method == OPTIMUM:
            problem = self.registry.make("problem", piece.problem, {})
            return [], (optimum(problem, self.registry.ground_truth(problem)), 0.0)
        costs, fresh = self._attempt(piece).run(plans[piece.problem])
        return _history_rows(piece.label, costs), (fresh.mean, fresh.standard_error)

    def _attempt(self, piece: _Piece) -> Attempt:
        problem = self.registry.make("problem", piece.problem, {})
        basis = None if piece.degree is None else Chebyshev(piece.degree)
        sizes = (self.iterations, _ROLLOUTS, _SELECTION)
        return Attempt(problem, piece.method, basis, self.seed, *sizes)
