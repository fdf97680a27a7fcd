"""How the search chooses between policies, and what it says of the result."""

import re
from dataclasses import replace

import numpy as np
import pytest
from control_problems import scalar_problem

import fkrepro as fk
from fkrepro.core.rollout import roll_out
from fkrepro.solvers import METHODS
from fkrepro.solvers.merit import judged

pytestmark = pytest.mark.filterwarnings("error")


def market(**changes):
    """Merton's problem with one asset, whose best stake is always 1."""
    settings = {
        "x0": [1.0],
        "horizon": 1,
        "steps": 20,
        "drift": lambda t, x, u: u / 2,
        "diffusion": lambda t, x, u: u,
        "running_cost": lambda t, x, u: 0 * x[..., 0],
        "terminal_cost": lambda x: np.exp(np.minimum(-x[..., 0] / 2, 600)),
        "control_bounds": ([-np.inf], [np.inf]),
    }
    return fk.Problem(**settings | changes)


def steady(i, x):
    return np.ones_like(x)


def doubling(i, x):
    return 1 + 8 * np.maximum(3 - x, 0)


def test_a_doubling_strategy_loses_though_its_ruin_was_never_drawn():
    sound, gamble = (judged(market(), rule, 2048, 0) for rule in (steady, doubling))
    assert gamble.mean < sound.mean / 2
    assert sound < gamble
    assert not gamble < sound


def test_splitting_keeps_the_mean():
    """With a stake that grows with the wealth, each step multiplies E X² by a known factor."""
    problem = market(terminal_cost=lambda x: x[..., 0] ** 2)
    found = [judged(problem, lambda i, x: x, 2, seed).mean_by_splitting for seed in range(20)]
    assert np.mean(found) == pytest.approx(((1 + 1 / 40) ** 2 + 1 / 20) ** 20, rel=0.05)


@pytest.mark.parametrize("penalty", [1e2, 1e6])
def test_a_rare_penalty_is_no_ruin(penalty):
    problem = market(terminal_cost=lambda x: 1e-3 * x[..., 0] + penalty * (x[..., 0] < -1))
    candidate = judged(problem, steady, 2048, 0)
    assert 0 < np.mean(candidate.costs > 1) < 0.02
    assert not candidate.has_heavy_tail


def test_a_cheaper_candidate_that_was_rejected_is_reported(monkeypatch):
    monkeypatch.setitem(METHODS, "guarded", lambda search: search.offer("gamble", doubling))
    with pytest.warns(UserWarning, match="A cheaper candidate.*rejected.*Bound the controls"):
        solution = fk.solve(market(steps=40), initial=steady, rollouts=100)
    assert solution.policy(3, [0.0]) == 1


def test_a_gamble_of_the_users_own_is_reported():
    with pytest.warns(UserWarning, match="cost cannot be trusted"):
        fk.solve(market(steps=40), initial=doubling, iterations=1, rollouts=100)


def test_a_search_that_cannot_beat_rest_says_so():
    """The reward lies beyond the control's reach."""
    problem = scalar_problem(
        drift=lambda t, x, u: u,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        terminal_cost=lambda x: 1.0 * (x[..., 0] < 100),
    )
    with pytest.warns(UserWarning, match="could not tell its policy from doing nothing"):
        fk.solve(problem, iterations=1, rollouts=100)


def test_the_summary_gives_the_gain_and_how_the_search_ended():
    problem, first = scalar_problem(), lambda i, x: np.clip(-x, -0.5, 0.5)
    short, whole = (fk.solve(problem, iterations=k, initial=first, rollouts=100) for k in (1, 25))
    assert "ran out of budget while it still gained" in repr(short)
    assert "converged" in repr(whole)

    gain, error = map(float, re.search(r"a gain of (\S+) ± (\S+)", repr(whole)).groups())
    before, after = (
        np.array([roll_out(problem, rule, 4096, seed, antithetic=True).mean for seed in range(12)])
        for rule in (first, whole.policy)
    )
    assert gain == pytest.approx((before - after).mean(), abs=2 * error)
    assert error == pytest.approx(1.96 * (before - after).std(ddof=1), rel=0.5)


def penalised(n, height, **changes):
    """Each of n states that ends above 1.5, three deviations out, costs ``height``."""
    settings = {
        "x0": np.zeros(n),
        "horizon": 1,
        "steps": 4,
        "drift": lambda t, x, u: u,
        "diffusion": 0.5,
        "running_cost": lambda t, x, u: (u * u).sum(axis=-1) / 2,
        "terminal_cost": lambda x: height * (x > 1.5).sum(axis=-1),
        "control_bounds": (np.full(n, -30), np.full(n, 30)),
    }
    return fk.Problem(**settings | changes)


def test_avoiding_a_rare_penalty_is_told_from_doing_nothing():
    """Rest costs 3000·Φ(-3) = 4.05, from about five of the paths that choose."""
    assert fk.solve(penalised(1, 3000.0), iterations=2).cost < 0.1

    sure = judged(penalised(1, 0.0), lambda i, x: 0 * x - 0.5, 2048, 0)
    ruined_once = replace(sure, costs=3000.0 * (np.arange(2048) == 0))
    assert sure.surely_beats(ruined_once)
    assert not ruined_once.surely_beats(sure)


@pytest.mark.parametrize(
    ("problem", "basis"),
    [
        (penalised(1, 300.0), "chebyshev"),
        (penalised(3, 300.0), None),
        (penalised(1, 0, terminal_cost=lambda x: 1 + np.tanh(20 * (x[..., 0] - 1.3))), "chebyshev"),
    ],
    ids=["a user's basis", "three states", "steep but smooth"],
)
def test_a_penalty_that_the_search_hardly_sees_is_reported(problem, basis):
    with pytest.warns(UserWarning, match=".") as said:
        fk.solve(problem, basis=basis, iterations=1, rollouts=100)
    assert any("The cost jumps, or comes mostly from a few" in str(each.message) for each in said)


@pytest.mark.parametrize("width", [0.02, 0.04, 0.15])
def test_a_narrow_penalty_that_the_policy_still_pays_is_reported(width):
    """A strip one standard deviation out makes nearly all of the cost."""

    def terminal_cost(x):
        return x[..., 0] ** 2 / 10 + 100 * (abs(x[..., 0] - 0.5) < width / 2)

    with pytest.warns(UserWarning, match=".") as said:
        fk.solve(penalised(1, 0, terminal_cost=terminal_cost), iterations=1)
    assert any("too narrow for the search" in str(each.message) for each in said)


def test_a_constant_in_the_cost_changes_neither_the_plan_nor_the_verdict(monkeypatch):
    def solved(constant):
        problem = scalar_problem(terminal_cost=lambda x: constant + 3 * (x[..., 0] - 1) ** 2)
        with pytest.warns(UserWarning, match="Every candidate of 'away' diverged"):
            return fk.solve(problem, rollouts=100).cost - constant

    monkeypatch.setitem(METHODS, "guarded", lambda s: s.offer("away", lambda i, x: 0 * x - 1))
    assert solved(1e5) == pytest.approx(solved(0), rel=1e-4)
