"""The grid solver on problems that are not smooth: it is right, or it says that it is not."""

import numpy as np
import pytest
from rough_problems import error_of_truth
from scipy.special import ndtr
from support import simple_problem

import fkrepro as fk
from fkrepro.numerics.minimise import minimise
from fkrepro.plugins.truths.grid import verify
from fkrepro.plugins.truths.grid.cubic import Grid
from fkrepro.plugins.truths.grid.expectation import HeatTable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def uncontrolled(**changes):
    arguments = {
        "steps": 4,
        "drift": lambda t, x, u: 0 * x,
        "running_cost": lambda t, x, u: 0.0,
        "control_bounds": ([0], [0]),
    }
    return simple_problem(**arguments | changes)


def capped_spending(bound):
    def spent(x, u):
        return np.minimum(u, np.maximum(x, 0))

    return simple_problem(
        horizon=4,
        steps=4,
        drift=lambda t, x, u: -spent(x, u),
        diffusion=0.05,
        running_cost=lambda t, x, u: -np.sqrt(spent(x, u))[..., 0],
        terminal_cost=lambda x: 0.0,
        control_bounds=([0], [bound]),
    )


def barrier_call():
    return uncontrolled(
        x0=[100.0],
        diffusion=lambda t, x: 0.2 * x * (x < 120),
        terminal_cost=lambda x: (np.maximum(x - 100, 0) * (x < 120))[..., 0],
    )


@pytest.mark.parametrize("bound", [10, 20, 900, np.inf])
def test_spending_capped_by_the_stock_has_one_optimum_under_any_bound(bound):
    problem = capped_spending(bound)
    assert fk.ground_truth(problem).value(0, [1]) == pytest.approx(-1.9953, abs=1e-4)


def test_a_barrier_call_is_within_its_declared_error():
    truth = fk.ground_truth(barrier_call())
    assert abs(truth.value(0, [100]) - 2.217) < truth.absolute_error[0] < 0.005


@pytest.mark.parametrize(
    ("problem", "exact"), [(capped_spending(20), -1.9953), (barrier_call(), 2.217)]
)
def test_a_constant_in_the_cost_hides_no_error(problem, exact):
    payoff = problem.terminal_cost
    problem.terminal_cost = lambda x: payoff(x) + 1e6
    assert fk.ground_truth(problem).value(0, problem.x0) - 1e6 == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("constant", "lowest"), [(1e6, -1), (0, -4)])
def test_a_control_that_sets_the_noise_is_found_beside_large_values(constant, lowest):
    """With the cost exp(-γx), the best investment is μ/(γσ²) at every state and step."""
    problem = simple_problem(
        steps=2,
        drift=lambda t, x, u: 0.1 * u,
        diffusion=lambda t, x, u: 0.3 * u,
        running_cost=lambda t, x, u: 0.0,
        terminal_cost=lambda x: np.exp(-5 * x[..., 0]) + constant,
        control_bounds=([0], [1]),
        x0=[1.0],
        domain=([lowest], [3]),
    )
    assert fk.ground_truth(problem).policy(0, [1]) == pytest.approx(0.1 / (5 * 0.3**2), rel=0.02)


@pytest.mark.parametrize(("x0", "unit"), [(0.03, 0.004), (300, 1), (1e4, 1)])
def test_paths_that_fill_little_of_the_domain_get_a_narrower_one(x0, unit):
    problem = uncontrolled(
        x0=[x0],
        steps=2,
        diffusion=unit,
        terminal_cost=lambda x: 1.0 * (np.abs((x[..., 0] - x0) / unit - 0.5) < 0.1),
    )
    truth = fk.ground_truth(problem)
    assert truth.value(0, [x0]) == pytest.approx(ndtr(0.6) - ndtr(0.4), abs=5e-4)
    low, high = truth.domain
    assert high - low < 20 * unit


def test_a_grid_in_tiny_units_shows_its_corners():
    grid = Grid(np.array([-2e-6]), np.array([1e-6 / 3]), 11)
    assert str(grid) == "11 nodes from [-2e-06] to [3.33333e-07]"


def test_a_digital_payoff_under_noise_that_depends_on_the_state():
    problem = uncontrolled(
        x0=[100.0], diffusion=lambda t, x: 0.2 * x, terminal_cost=lambda x: 1.0 * (x[..., 0] > 100)
    )
    assert fk.ground_truth(problem).value(0, [100]) == pytest.approx(0.470, abs=5e-4)


def test_a_payoff_that_no_rollout_meets_is_not_refused():
    problem = uncontrolled(x0=[0], diffusion=1, terminal_cost=lambda x: 1.0 * (x[..., 0] > 3.3))
    assert fk.ground_truth(problem).value(0, [0]) == pytest.approx(ndtr(-3.3), rel=5e-3)


def test_the_domain_reaches_a_reward_far_from_the_start():
    """Moving by 6 at an even pace costs 0.36, and the last step's noise costs a little more."""
    problem = simple_problem(
        x0=[0],
        steps=2,
        drift=lambda t, x, u: u,
        diffusion=0.1,
        running_cost=lambda t, x, u: 0.01 * u[..., 0] ** 2,
        terminal_cost=lambda x: -np.clip(x[..., 0] - 5, 0, 1),
    )
    assert -0.64 < fk.ground_truth(problem).value(0, [0]) < -0.62


def test_a_reward_that_no_control_reaches_does_not_stretch_the_domain():
    problem = simple_problem(
        terminal_cost=lambda x: np.abs(x[..., 0] - 1e4),
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        control_bounds=([-1], [1]),
    )
    low, high = fk.ground_truth(problem).domain
    assert high - low < 20


@pytest.mark.parametrize("seed", [0, 3, 5, 9, 11])
def test_random_rough_problems_agree_with_brute_force(seed):
    error, warnings = error_of_truth(seed)
    assert error < 0.005
    assert not warnings


@pytest.mark.parametrize(
    ("problem", "exact", "cause"),
    [(capped_spending(20), -1.9953, "Narrow control_bounds"), (barrier_call(), 2.217, "a jump")],
)
def test_a_truth_that_cannot_be_refined_gives_its_error_and_the_cause(
    problem, exact, cause, monkeypatch
):
    monkeypatch.setattr(verify, "_MOST_EVALUATIONS", 0)
    with pytest.warns(UserWarning, match=f"may be off by .*{cause}"):
        truth = fk.ground_truth(problem)
    error = abs(truth.value(0, problem.x0) - exact)
    assert error / 4 < truth.absolute_error[0] < 5 * error


def test_a_jump_in_two_dimensions_is_within_the_error_of_the_warning(monkeypatch):
    monkeypatch.setattr(verify, "_POINTS", {2: 41})
    monkeypatch.setattr(verify, "_MOST_POINTS", {2: 81})
    problem = uncontrolled(
        x0=[0, 0],
        diffusion=0.3,
        terminal_cost=lambda x: 1.0 * (x[..., 0] > 0.11),
        domain=([-2, -2], [2, 2]),
    )
    with pytest.warns(UserWarning, match="narrower domain"):
        truth = fk.ground_truth(problem)
    assert 0.01 < abs(truth.value(0, [0, 0]) - ndtr(-0.11 / 0.3)) < truth.absolute_error[0] < 0.1


def test_a_heat_table_gives_the_mean_of_a_step_and_of_a_parabola():
    grid = Grid(np.array([-4.0]), np.array([4.0]), 800)  # so that 0 lies in the middle of a cell
    rng = np.random.default_rng(0)
    y = rng.uniform(-1, 1, 200)
    deviation = rng.uniform(0.1, 1, 200)
    points = (y[:, None], deviation[:, None, None])
    x = grid.nodes[:, 0]
    step = HeatTable(grid, 1.0 * (x > 0), 1.0).mean(*points)
    np.testing.assert_allclose(step, ndtr(y / deviation), atol=3e-4)
    parabola = HeatTable(grid, x**2, 1.0).mean(*points)
    np.testing.assert_allclose(parabola, y**2 + deviation**2, rtol=1e-9)


def test_candidates_lead_the_minimiser_into_a_basin_that_no_axis_meets():
    def well(u, which):
        return np.minimum(((u - [3.1, 6.9]) ** 2).sum(axis=-1), 0.25)

    box = (np.zeros(2), np.full(2, 10.0))
    assert minimise(well, *box, 1).values == [0.25]
    found = minimise(well, *box, 1, candidates=np.array([[1.0, 1.0], [3.0, 7.0]]))
    np.testing.assert_allclose(found.points, [[3.1, 6.9]], atol=1e-5)
