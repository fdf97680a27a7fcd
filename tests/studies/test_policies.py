"""The policy study runs the paper's iteration once for each degree."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simple_problem
from tqdm import tqdm

import fkrepro as fk
from fkrepro.execution.engine import Engine
from fkrepro.registry.active import activate
from fkrepro.registry.entry import Registered
from fkrepro.registry.plugins import Registry
from fkrepro.solvers import candidates, shared_plan
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Task
from fkrepro.studies.policies import policy_study


def test_each_degree_is_a_run_with_that_basis(monkeypatch):
    monkeypatch.setattr("fkrepro.studies.policies._SELECTION_PATHS", 4096)  # as in solve
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 301})
    problem = simple_problem(
        terminal_cost=lambda x: x[..., 0] ** 4, control_bounds=([-9], [9]), domain=([-6], [6])
    )
    registry = Registry()
    registry.entries.append(Registered("problem", "p", lambda: problem, "test"))
    activate(registry)
    history, final = policy_study(
        ["p"],
        methods=["plain"],
        degrees=[2, 4],
        iterations=1,
        seed=0,
        engine=Engine(progress=False),
    )
    assert final.levels("method") == ["plain (degree 2)", "plain (degree 4)", "optimum"]
    for degree in (2, 4):
        basis = fk.make_basis("chebyshev", degree=degree)
        alone = fk.solve(problem, method="plain", basis=basis, iterations=1, progress=False)
        costs = history.where(method=f"plain (degree {degree})")["cost"]
        (best,) = final.where(method=f"plain (degree {degree})")["cost"]
        against = fk.evaluate(problem, alone, rollouts=20000, against=fk.ground_truth(problem))
        assert costs[0] == history["cost"][0] > best
        assert best - final["cost"][-1] == pytest.approx(against.gap, rel=0.3, abs=1e-3)
    assert final["cost"][0] != final["cost"][1]


def test_the_shared_plan_is_the_one_that_a_search_would_make():
    problem = fk.make_problem("pendulum_l1", steps=6, horizon=0.5)
    plan = shared_plan(problem, seed=3, iterations=1, paths=64)
    first, _ = candidates(problem, "plain", None, plan, seed=3, iterations=1, paths=64)
    task = Task(problem, [], None, None, seed=3, iterations=1, rollouts=64, selection_rollouts=64)
    with np.errstate(all="ignore"):
        alone = Search(task, tqdm(disable=True)).plan
    x = problem.x0 + np.random.default_rng(0).normal(0, 0.1, (5, 2))
    for i in range(problem.steps):
        assert_allclose(first.candidate(i, x), alone(i, x), atol=1e-12)
