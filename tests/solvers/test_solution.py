"""What a solution tells of itself."""

import numpy as np
import pytest
from control_problems import scalar_problem

import fkrepro as fk


def test_the_value_is_that_of_the_policy_for_a_loaded_solution_too(tmp_path):
    problem = scalar_problem()
    fk.solve(problem, iterations=2, rollouts=100).save(tmp_path / "policy.npz")
    solution = fk.load_solution(tmp_path / "policy.npz", problem)
    whole = fk.evaluate(problem, solution)
    assert solution.value(0, problem.x0) == pytest.approx(whole.cost, rel=0.02)
    x = fk.sample_paths(problem, solution.policy, samples=50).states[4]
    true = fk.ground_truth(problem).value(4, x)
    assert np.abs(solution.value(4, x) - true).mean() < 0.1 * true.std()


def test_the_summary_compares_only_costs_on_the_same_rollouts():
    solution = fk.solve(scalar_problem(), iterations=1, rollouts=2)
    assert f"from {solution.initial_cost:.6g} to {solution.history[-1].best:.6g}" in repr(solution)


def test_the_value_has_its_slope_at_a_fixed_start_and_along_a_state_with_no_noise():
    one, matrices = np.eye(2), {"x0": [1, 1], "horizon": 1, "steps": 10, "sigma": [0.5, 0]}
    problem = fk.LinearQuadratic(A=0 * one, B=one, Q=one, R=one, Qf=one, **matrices)
    value = fk.solve(problem, rollouts=100).value
    assert value(5, [0.662, 0.610]) == pytest.approx(0.963, abs=1e-3)
    assert value.gradient(0, [1, 1]) == pytest.approx([2.088, 2.088], abs=1e-3)
