"""Paths and value surfaces as tables, for the figures that show them."""

from collections.abc import Sequence

import numpy as np

from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.numerics.arrays import Array
from fkrepro.results.table import Table
from fkrepro.runtime import seeds

# This many significant digits are far finer than a picture shows, and halve the size of the files.
_DIGITS = 7


def path_table(
    problem: Problem, truth: GroundTruth, drifts: Sequence[str], paths: int, seed: int
) -> Table:
    """Return the states of ``paths`` paths under each drift, with the optimal value along them."""
    rows = []
    for drift in drifts:
        # "shown" names the random stream of the paths that figures show.
        sampled = sample_paths(
            problem,
            truth.policy,
            drift=None if drift == ON_POLICY else drift,
            samples=paths,
            seed=seeds.derive_seed(seed, "shown", drift),
        )
        values = np.array([truth.value(i, x) for i, x in enumerate(sampled.states)])
        states_and_value = np.dstack([sampled.states, values])  # (N + 1, paths, n + 1)
        rows += [(drift, *row) for row in path_rows(problem, states_and_value)]
    state_columns = component_names("x", problem.state_dim)
    return Table(("drift", "path", "step", "time", *state_columns, "value"), rows)


def surface_table(problem: Problem, truth: GroundTruth, x: Array, times: int) -> Table:
    """Tabulate a scalar problem's optimal value at the states ``x``, at evenly spaced steps.

    There are ``times`` such steps from 0 to N, or fewer if the problem has too few.
    """
    steps = np.linspace(0, problem.steps, times).round().astype(int)
    states = x[:, None]  # (nodes, 1), since a value takes states (..., n)
    rows = [
        (i, node, *_rounded([i * problem.dt, x[node], value]))
        for i in np.unique(steps).tolist()
        for node, value in enumerate(truth.value(i, states))
    ]
    return Table(("step", "node", "time", "x1", "value"), rows)


def path_rows(problem: Problem, series: Array) -> list[tuple[float, ...]]:
    """Return a row ``(path, step, time, quantities…)`` for each path and step of ``series``.

    ``series`` has the shape ``(steps, paths, quantities)``.
    """
    steps, paths, _ = series.shape
    return [
        (path, i, *_rounded([i * problem.dt, *series[i, path]]))
        for path in range(paths)
        for i in range(steps)
    ]


def component_names(letter: str, count: int) -> list[str]:
    """Return the names of the columns that hold a vector, such as x1 and x2."""
    return [f"{letter}{k}" for k in range(1, count + 1)]


def _rounded(numbers: list[float]) -> list[float]:
    """Return the ``numbers`` rounded to `_DIGITS` significant digits, to keep the files small."""
    return [float(f"{number:.{_DIGITS}g}") for number in numbers]
