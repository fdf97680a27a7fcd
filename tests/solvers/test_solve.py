"""The solvers, against the Riccati recursion, the grid and closed forms."""

import numpy as np
import pytest
from control_problems import Monomials, random_lq, scalar_problem, two_controls
from scipy.optimize import minimize

import fkrepro as fk
from fkrepro.core.rollout import roll_out
from fkrepro.solvers.search import Search

UNBOUNDED = ([-np.inf], [np.inf])


def solve(problem, **options):
    return fk.solve(problem, **{"rollouts": 500, "iterations": 4, **options})


def gap(problem, solution):
    optimum = roll_out(problem, fk.ground_truth(problem).policy, 4000, 99).mean
    return (roll_out(problem, solution.policy, 4000, 99).mean - optimum) / abs(optimum)


@pytest.mark.parametrize(
    "problem",
    [
        random_lq(3, 2),
        random_lq(2, 1, steps=1),
        random_lq(2, 1, scale=1e6),
        random_lq(2, 2, scale=1e-6),
        random_lq(2, 1, noise=0),
    ],
)
def test_a_linear_quadratic_problem_is_solved_at_once(problem):
    solution = solve(problem, iterations=30)
    assert abs(gap(problem, solution)) < 1e-7
    assert len(solution.history) <= 3


NONLINEAR = {
    "fuel": scalar_problem(),
    "not affine": scalar_problem(drift=lambda t, x, u: np.sin(2 * x) + 3 * np.tanh(u)),
    "varying": scalar_problem(
        drift=lambda t, x, u: np.cos(3 * t) * x + (1 + t) * u,
        diffusion=lambda t, x: (0.3 + 0.2 * np.sin(x))[..., None],
    ),
    "negative": scalar_problem(
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        terminal_cost=lambda x: -4 * np.exp(-(x[..., 0] ** 2)),
        control_bounds=UNBOUNDED,
    ),
    "escaping": scalar_problem(
        x0=[2.0],
        steps=25,
        drift=lambda t, x, u: x**2 + u,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        control_bounds=([-60], [60]),
    ),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_guarded_comes_near_the_optimum_of_the_grid(name):
    assert gap(NONLINEAR[name], solve(NONLINEAR[name])) < 0.005


def test_guarded_swings_the_pendulum_up():
    optimum = 2.296  # from Bellman's equation on a grid, which takes too long for this suite
    solution = solve(fk.make_problem("pendulum_l1"), iterations=3, rollouts=4000)
    assert solution.cost == pytest.approx(optimum, rel=0.05)


@pytest.mark.parametrize("steering", [lambda u: u, np.sin])
def test_coupled_controls_match_a_direct_optimisation_of_one_step(steering):
    matrix = np.array([[1, 0.9], [0, 1]])
    problem = two_controls(0, steps=1, drift=lambda t, x, u: steering(u) @ matrix.T)

    def cost(u):  # the noise adds only a constant to a quadratic terminal cost
        moved = problem.x0 + problem.displacement(0, problem.x0, u)
        return problem.step_cost(0, problem.x0, u) + problem.terminal_value(moved)

    bounds = np.transpose(problem.control_bounds)
    best = minimize(cost, [-0.5, 0.5], bounds=bounds, method="Nelder-Mead", tol=1e-10)
    assert cost(solve(problem).policy(0, problem.x0)) == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("basis", ["radial", fk.make_basis("chebyshev", degree=5), Monomials(5)])
def test_any_basis_serves(basis):
    assert gap(scalar_problem(), solve(scalar_problem(), basis=basis)) < 0.01


@pytest.mark.parametrize("method", ["plain", "two_phase", "guarded"])
def test_each_method_improves_and_a_seed_fixes_it(method, monkeypatch, capsys):
    monkeypatch.delattr("fkrepro.registry.catalogue.Registry.find_ground_truth")
    first, again, other = (
        solve(scalar_problem(), method=method, seed=s, iterations=2) for s in (1, 1, 2)
    )
    assert (first.cost, first.history) == (again.cost, again.history)
    assert first.cost != other.cost
    candidates, best = np.transpose(first.history)
    assert best.tolist() == np.minimum.accumulate([first.initial_cost, *candidates])[1:].tolist()
    assert best[-1] < first.initial_cost
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["plain", "two_phase"])
def test_a_method_that_diverges_says_so_and_keeps_its_best(method):
    problem = scalar_problem(
        drift=lambda t, x, u: x**3 + u, diffusion=[[1.5]], steps=12, control_bounds=([-0.1], [0.1])
    )
    solution = solve(problem, method=method)
    assert solution.history[-1].candidate == np.inf
    assert np.isfinite(solution.policy(3, [0.5])).all()


def test_the_reported_cost_and_its_error_are_right():
    problem = random_lq(2, 1)
    solution = solve(problem, rollouts=20_000)
    spread = roll_out(problem, solution.policy, 20_000, 99).costs.std()
    assert solution.standard_error == pytest.approx(spread / 20_000**0.5, rel=0.05)
    exact = fk.ground_truth(problem).value(0, problem.x0)
    assert abs(solution.cost - exact) < 4 * solution.standard_error


def test_ctrl_c_keeps_the_best_policy_so_far(monkeypatch):
    whole, offer = solve(scalar_problem()), Search._offer

    def interrupting(search, rule):
        if len(search.history) == 2:
            raise KeyboardInterrupt
        return offer(search, rule)

    monkeypatch.setattr(Search, "_offer", interrupting)
    with pytest.warns(UserWarning, match="Interrupted after 2 iterations"):
        solution = solve(scalar_problem())
    assert solution.interrupted
    assert not whole.interrupted
    assert solution.history == whole.history[:2]
    assert solution.cost < solution.initial_cost


def test_an_escaped_path_costs_infinity_and_spares_the_others():
    problem = scalar_problem(x0=[0.0], drift=lambda t, x, u: np.where(x > 0.3, np.inf, u))
    free = roll_out(
        scalar_problem(x0=[0.0], drift=lambda t, x, u: u), lambda i, x: [0], 200, 0, keep=200
    )
    found = roll_out(problem, lambda i, x: [0], 200, 0, keep=200)
    escapes = (free.states[:-1, :, 0] > 0.3).any(axis=0)
    assert 0 < escapes.sum() < 200
    assert found.costs.tolist() == np.where(escapes, np.inf, free.costs).tolist()
    assert np.isnan(found.states[-1, :, 0]).tolist() == escapes.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "garded"}, "Did you mean 'guarded'"),
        ({"iterations": 0}, "iterations=0"),
        ({"seed": -1}, "seed=-1"),
        ({"rollouts": 1}, "rollouts=1"),
        ({"rollouts": 1e14}, "GiB of memory"),
        ({"basis": "chebychev"}, "Did you mean 'chebyshev'"),
        ({"basis": 4}, "basis=4 is not a basis"),
        ({"basis": fk.make_basis("chebyshev", degree=10**6)}, "GiB of memory"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fk.FkreproError, match=message):
        solve(scalar_problem(), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": lambda t, x, u: u + (np.nan if t > 0.4 else 0)}, "drift returned NaN at step 4"),
        ({"running_cost": lambda t, x, u: u}, "running_cost returned the shape"),
        ({"terminal_cost": lambda x: np.sqrt(x[..., 0])}, "terminal_cost returned NaN"),
        ({"terminal_cost": lambda x: np.inf}, "keeps the cost"),
    ],
)
def test_a_faulty_function_is_named(change, message):
    with pytest.raises(fk.FkreproError, match=message):
        solve(scalar_problem(**change))


@pytest.mark.parametrize("call", [1, 5, 12])
def test_ctrl_c_while_planning_keeps_a_plan(call):
    calls = iter(range(10**6))

    def terminal_cost(x):
        if next(calls) == call:
            raise KeyboardInterrupt
        return (x[..., 0] - 1) ** 2

    with pytest.warns(UserWarning, match="Interrupted"):
        solution = solve(scalar_problem(terminal_cost=terminal_cost))
    assert solution.interrupted
    assert solution.cost < roll_out(solution.policy.problem, lambda i, x: [0], 500, 0).mean
