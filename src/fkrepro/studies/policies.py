"""What the solvers achieve, as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.execution.engine import Engine
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.plugins import Registry
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.solvers.solution import Solution
from fkrepro.solvers.solve import solve
from fkrepro.studies.trajectories import names, path_rows

OPTIMUM = "optimum"
"""Stands in the ``method`` column for the ground truth's value."""

_HISTORY = ("method", "iteration", "cost", "best")


@dataclass(frozen=True)
class _Run:
    problem: str
    method: str
    degree: int | None = None

    @property
    def label(self) -> str:
        return self.method if self.degree is None else f"{self.method} (degree {self.degree})"

    def __str__(self) -> str:
        return f"the policy study, problem={self.problem}, method={self.label}"


def history_table(solution: Solution) -> Table:
    """The candidate's cost and the best so far. Iteration 0 is the first policy."""
    costs = [(solution.initial_cost,) * 2, *solution.history]
    return Table(_HISTORY, [(solution.method, k, *pair) for k, pair in enumerate(costs)])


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
        _Run(problem, method, degree)
        for problem in problems
        for method in dict.fromkeys([*methods, OPTIMUM])
        for degree in (dict.fromkeys(degrees) if method == "plain" and degrees else [None])
    ]
    # The last runs are the longest, and go first so that the workers finish together.
    work = partial(_study_run, registry, iterations, seed)
    results = engine.map(work, runs[::-1], "policy study")[::-1]
    return (
        Table(("problem", *_HISTORY), [row for rows, _ in results for row in rows]),
        Table(("problem", "method", "cost", "standard_error"), [final for _, final in results]),
    )


def _study_run(
    registry: Registry, iterations: int, seed: int, run: _Run
) -> tuple[list[tuple[object, ...]], tuple[str, str, float, float]]:
    problem = registry.make("problem", run.problem, {})
    if run.method == OPTIMUM:
        optimum = registry.ground_truth(problem).value(0, problem.x0)
        return [], (run.problem, run.method, float(optimum), 0.0)
    basis = None if run.degree is None else Chebyshev(run.degree)
    found = solve(
        problem, method=run.method, basis=basis, seed=seed, iterations=iterations, progress=False
    )
    if found.interrupted:  # a solver keeps what it has, but a study cut short is no result
        raise KeyboardInterrupt
    history = [(run.problem, run.label, *row[1:]) for row in history_table(found).rows]
    return history, (run.problem, run.label, found.cost, found.standard_error)
