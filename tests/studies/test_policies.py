"""The policy study runs the paper's iteration once for each degree."""

import pytest
from support import simple_problem

import fkrepro as fk
from fkrepro.execution.engine import Engine
from fkrepro.registry.active import activate
from fkrepro.registry.entry import Registered
from fkrepro.registry.plugins import Registry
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
