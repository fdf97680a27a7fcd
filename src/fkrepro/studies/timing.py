"""What one backward pass of each estimator costs: its time, and its calls of the model."""

import time
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial, wraps
from itertools import product
from typing import Any

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import PathBatch
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.results.table import Table
from fkrepro.studies.sweep import Piece, Sweep, cause_of

# Seconds. One hiccup of the machine would decide a shorter time, so it is the median of three.
_SHORT = 0.03


def pass_costs(sweep: Sweep, policy: Policy, engine: Engine, title: str) -> Table:
    """Each cell's ``seconds``, ``model_calls`` and ``cause`` of failure, from one whole pass.

    Each estimator runs alone, on the first trial. Inside the sweep they share work, and whichever
    came first would be charged for it.
    """
    pieces = [Piece(*cell, range(1)) for cell in product(sweep.drifts, sweep.samples)]
    done = engine.run_pieces(partial(_costs, sweep, policy), pieces, title)
    bases = zip(*sweep.basis_columns.values(), strict=True)
    cells, rows = list(product(sweep.entrants, bases)), []
    for piece, arrays in done.items():
        costs, causes = arrays["costs"].tolist(), arrays["causes"].tolist()
        for (name, basis), cost, cause in zip(cells, costs, causes, strict=True):
            rows.append((piece.drift, name, *basis, piece.samples, *cost, cause))
    columns = ("drift", "estimator", *sweep.basis_columns, "samples")
    return Table((*columns, "seconds", "model_calls", "cause"), rows)


def _costs(sweep: Sweep, policy: Policy, piece: Piece) -> Arrays:
    paths, costs, causes = sweep.paths(policy, piece), [], []
    for name, basis in product(sweep.entrants, range(len(sweep.bases))):
        try:
            passes = [_one_pass(sweep, paths, name, basis)]
            if passes[0][0] < _SHORT:
                passes += [_one_pass(sweep, paths, name, basis) for _ in range(2)]
            seconds, points = np.median(passes, axis=0)
            costs.append((seconds, points / (piece.samples * sweep.problem.steps)))
            causes.append("")
        except (Exception, SystemExit) as error:
            costs.append((np.nan, np.nan))
            causes.append(cause_of(error, piece))
    return {"costs": np.array(costs), "causes": np.array(causes)}


def _one_pass(sweep: Sweep, paths: PathBatch, name: str, basis: int) -> tuple[float, int]:
    """Its seconds, and the points at which the estimator called the model."""
    points: list[int] = []
    counted, space = _counted(paths, points), sweep.space([basis])
    start = time.perf_counter()
    with sweep.rules():
        for i, _ in backward_steps(counted, {name: sweep.entrants[name]}, space):
            if i == sweep.problem.steps:
                points.clear()  # so far, only our own fit of g has called
    return time.perf_counter() - start, sum(points)


def _counted(paths: PathBatch, points: list[int]) -> PathBatch:
    """The same paths, whose problem and policy note at how many ``points`` they are called."""

    def counting(function: Callable[..., Any], position: int) -> Callable[..., Any]:
        @wraps(function, updated=())
        def call(*arguments: Any, **named: Any) -> Any:
            x = arguments[position] if len(arguments) > position else named.get("x", 0)
            points.append(max(1, np.size(x) // problem.state_dim))
            return function(*arguments, **named)

        return call

    problem = copy(paths.problem)
    for name in ("drift", "diffusion", "running_cost", "terminal_cost"):
        if callable(function := getattr(problem, name)):
            object.__setattr__(problem, name, counting(function, int(name != "terminal_cost")))
    problem.bookkeeping.is_snapshot = True
    return replace(paths, problem=problem, policy=counting(paths.policy, 1))
