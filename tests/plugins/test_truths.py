from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import random_lq, simple_problem

import fkrepro as fk
from fkrepro.plugins.truths.grid import verify


def test_cartpole_value_matches_a_60_digit_recursion():
    problem = fk.make_problem("cartpole_lqr")
    assert fk.ground_truth(problem).value(0, problem.x0) == pytest.approx(20.601524169481183, 1e-12)
    assert problem.A[3, 3] == pytest.approx(Fraction(-35, 66))


def test_scalar_value_matches_the_reference_and_its_own_rollouts(scalar):
    problem, truth = scalar
    assert truth.value(0, [7]) == pytest.approx(402.1748, rel=1e-5)
    assert truth.policy(0, [7]) == pytest.approx([-16.4236], rel=1e-4)
    paths = fk.sample_paths(problem, truth.policy, samples=10_000)
    costs = paths.costs.sum(axis=0)
    assert abs(costs.mean() - truth.value(0, [7])) < 4 * costs.std() / 100
    assert paths.states[100].mean() == pytest.approx(5.27, abs=0.03)


def as_functions(lq, **changes):
    names = ("x0", "horizon", "steps", "drift", "diffusion", "running_cost", "terminal_cost")
    arguments = {name: getattr(lq, name) for name in names}
    return fk.Problem(**arguments, control_bounds=lq.control_bounds, **changes)


@pytest.mark.parametrize(
    ("n", "m", "domain"), [(1, 1, None), (1, 2, ([-9], [9])), (2, 1, ([-7, -8], [7, 9]))]
)
def test_the_grid_agrees_with_riccati(n, m, domain, monkeypatch):
    monkeypatch.setattr(verify, "_POINTS", {1: 301, 2: 41})
    lq = random_lq(5, n, m, steps=4)
    exact, grid = fk.ground_truth(lq), fk.ground_truth(as_functions(lq, domain=domain))
    x = lq.x0 + np.random.default_rng(0).normal(size=(20, n)) / 2
    for i in (0, 3):
        assert_allclose(grid.value(i, x), exact.value(i, x), rtol=1e-5)
        assert_allclose(grid.policy(i, x), exact.policy(i, x), atol=2e-3)


@pytest.mark.parametrize(("state", "control"), [(1, 1e-5), (1e-5, 1e-5), (1e4, 1e4), (1, 1e4)])
def test_the_grid_does_not_depend_on_units(state, control):
    def value(state, control):
        problem = simple_problem(
            x0=[state],
            drift=lambda t, x, u: u * state / control,
            diffusion=[[state / 2]],
            running_cost=lambda t, x, u: (x[..., 0] / state) ** 2 + (u[..., 0] / control) ** 2,
            terminal_cost=lambda x: (x[..., 0] / state) ** 2,
        )
        return fk.ground_truth(problem).value(0, [state])

    assert value(state, control) == pytest.approx(value(1, 1), rel=1e-6)


def test_errors_measured_past_the_grid_get_a_warning():
    problem = simple_problem(x0=[0.1], diffusion=[[0.03]], domain=([-0.3], [0.3]))
    with pytest.warns(UserWarning, match="past the grid"):
        fk.confidence_region(problem, fk.ground_truth(problem), paths=50)


def test_the_grid_handles_state_dependent_noise(monkeypatch):
    monkeypatch.setattr(verify, "_POINTS", {1: 201})
    problem = simple_problem(diffusion=lambda t, x: 0.3 * x[..., None], domain=([-4], [4]))
    p, dt = 1.0, problem.dt
    for _ in range(problem.steps):
        p = dt + p * (1 - dt) ** 2 / (1 + p * dt) + 0.09 * dt * p
    assert fk.ground_truth(problem).value(0, [1]) == pytest.approx(p, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": [4, 9]}, "paths leave the grid"),
        ({"domain": [8, 9]}, "start outside"),
        ({"control_limit": 5}, "blows up"),
    ],
)
def test_the_grid_says_when_it_cannot_be_trusted(options, message, monkeypatch):
    monkeypatch.setattr(verify, "_POINTS", {1: 301})
    with pytest.raises(fk.FkreproError, match=message):
        fk.ground_truth(fk.make_problem("scalar_nonlinear", steps=50, **options))


def test_no_ground_truth_in_three_dimensions():
    with pytest.raises(fk.FkreproError, match="fkrepro_ground_truth"):
        fk.ground_truth(as_functions(random_lq(0, 3)))


@pytest.mark.parametrize(
    ("g", "power"),
    [(lambda x: x**-2 / 2, -2), (lambda x: -np.sqrt(x), 0.5), (lambda x: -np.log(x), 0)],
)
def test_the_grid_keeps_clear_of_a_pole_that_no_path_reaches(g, power, monkeypatch):
    """Wealth under a power utility. The best share of it to invest is the same for any wealth."""
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 301})
    problem = simple_problem(
        horizon=2,
        steps=10,
        drift=lambda t, x, u: x * (0.01 + 0.02 * t + u * (0.07 - 0.02 * t)),
        diffusion=lambda t, x, u: 0.2 * x * u,
        running_cost=lambda t, x, u: 0.0,
        terminal_cost=lambda x: g(x[..., 0]),
        control_bounds=([0], [1]),
    )
    w, weights = np.polynomial.hermite_e.hermegauss(15)
    t, u = problem.times[:-1, None, None], np.linspace(0, 1, 201)[:, None]
    growth = 1 + 0.2 * (0.01 + 0.02 * t + u * (0.07 - 0.02 * t)) + 0.2 * u * 0.2**0.5 * w
    best = (g(growth) @ weights / weights.sum()).min(axis=1)
    expected = g(1.0) * np.prod(best / g(1.0)) if power else best.sum()
    assert fk.ground_truth(problem).value(0, problem.x0) == pytest.approx(expected, rel=1e-4)
