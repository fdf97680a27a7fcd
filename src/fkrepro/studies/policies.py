"""What the solvers achieve, as tables."""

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
from fkrepro.registry.plugins import Registry
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.solvers import Solution, candidates
from fkrepro.studies.evaluation import paired_gap
from fkrepro.studies.trajectories import names, path_rows

OPTIMUM = "optimum"
"""Stands in the ``method`` column for the ground truth's value."""

_HISTORY = ("method", "iteration", "cost", "best")
# A method chooses its best policy on the first number of paths. We measure on the second, afresh.
_SELECTION, _ROLLOUTS = 512, 2000

Rows = list[tuple[object, ...]]
Optimal = tuple[float, Array]
"""A problem's optimum, and the optimal policy's costs on the fresh rollouts."""


@dataclass(frozen=True)
class _Piece:
    """One method on one problem."""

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

    Whether ``plain`` settles depends on its basis, so it runs once for each of ``degrees``. A cost
    is the optimum plus the mean excess over the optimal policy, on the same fresh rollouts.
    """
    runs = [
        (method, degree)
        for method in dict.fromkeys(methods)
        for degree in (dict.fromkeys(degrees) if method == "plain" and degrees else [None])
    ]
    pieces = [_Piece(problem, *run) for problem in problems for run in runs]
    optimal = dict(
        engine.run(partial(_optimal, registry, seed), list(dict.fromkeys(problems)), "optima")
    )
    # Our own method takes longest. It goes first, so that the workers finish together.
    queue = sorted(pieces, key=lambda piece: piece.method != "guarded")
    done = dict(
        engine.run(partial(_run, registry, seed, iterations, optimal), queue, "policy study")
    )
    rows = [(piece.problem, *row) for piece in pieces for row in done[piece][0]]
    finals: Rows = []
    for problem in problems:
        finals += [(problem, p.label, *done[p][1]) for p in pieces if p.problem == problem]
        finals.append((problem, OPTIMUM, optimal[problem][0], 0.0))
    history = Table(("problem", *_HISTORY), rows)
    return history, Table(("problem", "method", "cost", "standard_error"), finals)


def _optimal(registry: Registry, seed: int, name: str) -> Optimal:
    problem = registry.make("problem", name, {})
    truth = registry.ground_truth(problem)
    return optimum(problem, truth), _fresh_costs(problem, truth.policy, seed)


def _run(
    registry: Registry, seed: int, iterations: int, optimal: Mapping[str, Optimal], piece: _Piece
) -> tuple[Rows, tuple[float, float]]:
    """The history, and the final cost with its standard error."""
    problem = registry.make("problem", piece.problem, {})
    least, optimal_costs = optimal[piece.problem]
    basis = None if piece.degree is None else Chebyshev(piece.degree)

    @cache
    def cost(policy: Policy | None) -> tuple[float, float]:
        if policy is None:
            return np.inf, np.inf
        excess, error = paired_gap(_fresh_costs(problem, policy, seed), optimal_costs)
        return least + excess, error

    policies = candidates(problem, piece.method, basis, seed, iterations, _SELECTION)
    means = [(cost(candidate)[0], cost(best)[0]) for candidate, best in policies]
    return _history_rows(piece.label, means), cost(policies[-1][1])


def _fresh_costs(problem: Problem, policy: Policy, seed: int) -> Array:
    return roll_out(problem, policy, _ROLLOUTS, seeds.derive_seed(seed, "report")).costs
