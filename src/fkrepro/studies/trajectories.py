"""Paths and value surfaces as tables, for the figures that show them."""

from collections.abc import Sequence

import numpy as np

from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.numerics.arrays import Array
from fkrepro.results.table import Table
from fkrepro.runtime import seeds

# Far finer than a picture shows, and it halves the size of the files.
_DIGITS = 7


def path_table(
    problem: Problem, truth: GroundTruth, drifts: Sequence[str], paths: int, seed: int
) -> Table:
    """``paths`` paths under each drift, with the optimal value along them."""
    rows = []
    for name in drifts:
        drift, stream = None if name == ON_POLICY else name, seeds.derive_seed(seed, "shown", name)
        states = sample_paths(problem, truth.policy, drift=drift, samples=paths, seed=stream).states
        values = np.array([truth.value(i, x) for i, x in enumerate(states)])
        rows += [(name, *row) for row in path_rows(problem, np.dstack([states, values]))]
    return Table(("drift", "path", "step", "time", *names("x", problem.state_dim), "value"), rows)


def surface_table(problem: Problem, truth: GroundTruth, x: Array, times: int) -> Table:
    """V*(t, x) of a scalar problem at about ``times`` steps."""
    steps = np.unique(np.linspace(0, problem.steps, times).round().astype(int)).tolist()
    rows = [
        (i, node, *_rounded([i * problem.dt, x[node], value]))
        for i in steps
        for node, value in enumerate(truth.value(i, x[:, None]))
    ]
    return Table(("step", "node", "time", "x1", "value"), rows)


def path_rows(problem: Problem, series: Array) -> list[tuple[float, ...]]:
    """``(steps, paths, quantities)`` as rows of the path, the step, the time and the quantities."""
    return [
        (path, i, *_rounded([i * problem.dt, *series[i, path]]))
        for path in range(series.shape[1])
        for i in range(len(series))
    ]


def names(letter: str, count: int) -> list[str]:
    """Column names for the components of a vector: x1, x2, …"""
    return [f"{letter}{k + 1}" for k in range(count)]


def _rounded(numbers: list[float]) -> list[float]:
    return [float(f"{number:.{_DIGITS}g}") for number in numbers]
