"""What `solve` says when no candidate beats the policy from which it started."""

import numpy as np
import pytest
from control_problems import scalar_problem

import fkrepro as fk
from fkrepro.solvers import METHODS

pytestmark = [pytest.mark.usefixtures("few_shared_rollouts"), pytest.mark.filterwarnings("error")]
STUCK = "found nothing better than its first plan"


@pytest.fixture
def offer_the_first_policy_times(monkeypatch):
    """Replaces the default method by one whose candidates are multiples of the first policy."""

    def replace_method(*factors):
        def method(search):
            for factor in factors:
                search.offer("scaled", lambda i, x, k=factor: k * search.first.policy(i, x))

        monkeypatch.setitem(METHODS, "guarded", method)

    return replace_method


def steering():
    """The plan is optimal here, so each other multiple of it loses."""
    return scalar_problem(
        drift=lambda t, x, u: u,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        control_bounds=([-np.inf], [np.inf]),
    )


@pytest.mark.parametrize("iterations", [2, 25], ids=["at the budget's end", "before it"])
def test_a_stuck_search_says_so_and_so_does_its_file(
    iterations, offer_the_first_policy_times, tmp_path
):
    offer_the_first_policy_times(0.6, 0.7)
    with pytest.warns(UserWarning, match=f"{STUCK}.*Try"):
        solution = fk.solve(steering(), iterations=iterations, rollouts=100)
    assert f"guarded, {STUCK};" in repr(solution)

    solution.save(tmp_path / "policy.npz")
    assert repr(fk.load_solution(tmp_path / "policy.npz", steering())) == repr(solution)


@pytest.mark.usefixtures("no_pictures")
def test_the_command_prints_that_it_is_stuck(offer_the_first_policy_times, cli):
    offer_the_first_policy_times(0.7)
    problem = ["problem=cartpole_lqr", "problem.steps=8", "problem.horizon=0.4"]
    with pytest.warns(UserWarning, match=STUCK):
        status, out, _ = cli("solve", *problem, "rollouts=100", "gap=false")
    assert status == 0
    assert STUCK in out
    assert "converged" not in out


def test_a_candidate_that_comes_close_confirms_the_plan(offer_the_first_policy_times):
    offer_the_first_policy_times(0.7, 0.97)
    solution = fk.solve(steering(), rollouts=100)
    assert solution.history[-1].best == solution.initial_cost
    assert "guarded, converged" in repr(solution)


def test_an_unbeaten_policy_of_the_users_is_named_and_gets_no_warning(offer_the_first_policy_times):
    optimal = fk.solve(steering(), rollouts=100)
    offer_the_first_policy_times(0.7)
    solution = fk.solve(steering(), initial=optimal, rollouts=100)
    assert "guarded, found nothing better than the initial policy" in repr(solution)


def test_a_plan_that_beats_the_users_policy_does_not_hide_a_stuck_search(monkeypatch):
    def method(search):
        search.offer("plan", search.plan)
        search.offer("scaled", lambda i, x: 0.7 * search.plan(i, x))

    monkeypatch.setitem(METHODS, "guarded", method)
    with pytest.warns(UserWarning, match=STUCK):
        solution = fk.solve(steering(), initial=lambda i, x: 0 * x, rollouts=100)
    assert STUCK in repr(solution)
