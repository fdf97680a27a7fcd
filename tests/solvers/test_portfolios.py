"""The default method on portfolios, whose optimal policies have a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from portfolios import SOLVED_SHARE, Portfolio, random_portfolio

import fkrepro as fk
from fkrepro.core.probing.scales import cheapest_state, control_reach
from fkrepro.core.rollout import roll_out

# A good solve stays quiet.
pytestmark = [pytest.mark.usefixtures("few_shared_rollouts"), pytest.mark.filterwarnings("error")]


def no_short_sales(assets, steps):
    times = np.arange(steps)[:, None] / steps
    returns = 0.2 * np.sin(3 * times + np.arange(assets))
    return Portfolio("power", 0.5, returns, 0.15 + 0.25 * np.eye(assets), low=0, high=np.inf)


def holding(portfolio, share):
    return lambda i, x: np.tile(share * portfolio.best_holding(i), (len(x), 1))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_share_of_the_gain_is_that_of_plain_rollouts(seed):
    portfolio = random_portfolio(seed)
    nothing, half, best = (
        roll_out(portfolio.problem(), holding(portfolio, share), 100_000, 0, antithetic=True).mean
        for share in (0, 0.5, 1)
    )
    share = portfolio.share_of_gain(holding(portfolio, 0.5))
    assert share == pytest.approx((nothing - half) / (nothing - best), abs=0.02)


def test_a_utility_that_overflows_gives_the_controls_their_true_size():
    """The cost -2 exp(x/2) is -∞ beyond x = 1420, which is no goal to steer to."""
    portfolio = no_short_sales(assets=3, steps=4)
    largest = max(portfolio.best_holding(i).max() for i in range(4))
    with np.errstate(all="ignore"):
        reach = control_reach(portfolio.problem())
    assert cheapest_state(portfolio.problem()) == [0]
    assert (largest < reach).all()
    assert (reach < 10 * largest).all()


def test_three_assets_without_short_sales_reach_the_optimum():
    portfolio = no_short_sales(assets=3, steps=4)
    growth = sum(portfolio.growth(i, portfolio.best_holding(i)) for i in range(4))
    assert -2 * np.exp(growth / 2) == pytest.approx(-2.1772, abs=5e-5)

    solution = fk.solve(portfolio.problem(), iterations=3, rollouts=100)
    assert solution.policy(1, [0.0]) == pytest.approx([0, 1.92, 0], abs=0.05)
    assert portfolio.share_of_gain(solution.policy) > 0.99


@pytest.mark.parametrize("assets", [2, 6, 12])
def test_so_do_fewer_and_more_assets(assets):
    portfolio = no_short_sales(assets, steps=2)
    solution = fk.solve(portfolio.problem(), iterations=4, rollouts=100)
    assert portfolio.share_of_gain(solution.policy) > SOLVED_SHARE


@pytest.mark.parametrize("seed", [0, 1, 2], ids=["free", "non-negative", "box"])
def test_a_random_portfolio_cut_to_two_assets_and_two_steps_is_solved(seed):
    whole = random_portfolio(seed)
    portfolio = replace(whole, returns=whole.returns[:2, :2], volatility=whole.volatility[:2, :2])
    solution = fk.solve(portfolio.problem(), iterations=4, rollouts=100)
    assert portfolio.share_of_gain(solution.policy) > SOLVED_SHARE
