import numpy as np
import pytest
from support import random_lq, rest, simple_problem

import fkrepro as fk

PROBLEM = random_lq(2, 3)
TRUTH = fk.ground_truth(PROBLEM)


@pytest.mark.parametrize("x0", [None, [2.0, -1.0, 0.5]])
def test_the_optimal_policy_costs_riccatis_value(x0):
    found = fk.evaluate(PROBLEM, TRUTH.policy, x0=x0)
    exact = TRUTH.value(0, PROBLEM.x0 if x0 is None else x0)
    assert abs(found.cost - exact) < 3 * found.standard_error < 0.02 * exact
    assert found.gap is None


def test_a_solution_on_another_time_grid_is_pointed_out():
    fine, coarse = (fk.make_problem("cartpole_lqr", steps=n, horizon=0.1) for n in (6, 3))
    solution = fk.solve(fine, iterations=1, rollouts=50, progress=False)
    with pytest.warns(UserWarning, match="made for .* 6 steps .* on .* 3 steps"):
        fk.evaluate(coarse, solution, rollouts=10)


def test_the_gap_is_paired_and_matches_its_closed_form():
    def shifted(i, x):
        return np.full((*x.shape[:-1], 1), 0.1)

    # With dX = u dt + dW/2 and g = x², the control c adds c² + (1 + c)² - 1 to the cost.
    problem = simple_problem(drift=lambda t, x, u: u, running_cost=lambda t, x, u: u[..., 0] ** 2)
    found = fk.evaluate(problem, shifted, 5000, against=rest)
    assert abs(found.gap - 0.22) < 3 * found.gap_error
    assert found.gap_error == pytest.approx(2 * 0.1 * 0.5 / 5000**0.5, rel=0.05)
    assert f"gap {found.gap:+.4g}" in repr(found)
    lines = found.plot().axes[1].lines
    assert {float(line.get_ydata()[0]) for line in lines} == {0.0, 0.1}


@pytest.mark.parametrize("key", ["policy", "against"])
def test_a_policy_that_leaves_its_bounds_is_refused(key):
    problem = simple_problem(control_bounds=([-0.1], [0.1]))
    policies = {"policy": rest, key: lambda i, x: 0.01 * i * x**2}
    with pytest.raises(fk.FkreproError, match=f"{key}.* leaves its bounds: at step"):
        fk.evaluate(problem, **policies)
    clipped = fk.evaluate(problem, lambda i, x: x.astype(np.float32).clip(-0.1, 0.1), 10)
    assert np.isfinite(clipped.cost)


def test_a_policy_that_mixes_its_rows_is_refused():
    with pytest.raises(fk.FkreproError, match="policy"):
        fk.evaluate(simple_problem(), lambda i, x: x - x.mean(), 10)


def test_escaped_paths_cost_infinity_with_a_warning():
    with pytest.warns(UserWarning, match="10 of 10 paths escaped"):
        found = fk.evaluate(simple_problem(), lambda i, x: 1e20 * x, 10, against=rest)
    assert (found.cost, found.gap, found.gap_error) == (np.inf,) * 3
    assert len(found.plot().axes) == 2


class Integrating:
    def __init__(self, resets):
        self.resets, self.total = resets, 0

    def __call__(self, i, x):
        self.total = x + (0 if self.resets and i == 0 else self.total)
        return -0.1 * self.total


@pytest.mark.filterwarnings("error")
def test_a_policy_that_keeps_state_between_runs_gets_a_warning():
    with pytest.warns(UserWarning, match="policy keeps state"):
        fk.evaluate(simple_problem(), Integrating(resets=False), 10)
    fk.evaluate(simple_problem(), Integrating(resets=True), 10)


def test_a_rule_that_mixes_its_rows_is_refused_inside_a_checked_policy():
    problem = simple_problem()
    with pytest.raises(fk.FkreproError, match="policy gives a point another result"):
        fk.evaluate(problem, fk.CheckedPolicy(problem, lambda i, x: x - x.mean()), 10)
