"""The solvers, against the Riccati recursion, the grid and closed forms."""

import itertools

import numpy as np
import pytest
from control_problems import Monomials, random_lq, scalar_problem, two_controls
from scipy.optimize import minimize

import fkrepro as fk
from fkrepro.core.rollout import roll_out
from fkrepro.core.vetting.problem import vetted_problem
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
    assert solution.phases == ("plan",)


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
    monkeypatch.delattr("fkrepro.registry.plugins.Registry.find_ground_truth")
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
    with pytest.warns(UserWarning, match="no policy with a finite cost.*escapes at step"):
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
    whole, offer = solve(scalar_problem()), Search.offer

    def interrupting(search, *candidate):
        if len(search.history) == 2:
            raise KeyboardInterrupt
        return offer(search, *candidate)

    monkeypatch.setattr(Search, "offer", interrupting)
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
        ({"estimator": "em_noisy"}, "no effect on the method 'guarded'"),
        ({"method": "plain", "estimator": 3}, "estimator=3"),
        ({"initial": "policy.npz"}, "initial='policy.npz'"),
        ({"initial": lambda i, x: 9 + 0 * x}, "initial= cannot be used.*leaves its bounds"),
        ({"initial": lambda i, x: np.tanh(x - x.mean())}, "initial"),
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
        (
            {
                "x0": [0.05],
                "terminal_cost": lambda x: x[..., 0] ** 2,
                "diffusion": lambda t, x: np.sqrt(x)[..., None],
            },
            r"no policy.*diffusion returned NaN at step \d, for x=\[-",
        ),
    ],
)
def test_a_faulty_function_is_named(change, message):
    with pytest.raises(fk.FkreproError, match=message):
        solve(scalar_problem(**change))


@pytest.mark.parametrize("call", [1, 11, 16, 20])
def test_ctrl_c_while_planning_keeps_a_plan(call):
    calls = itertools.repeat(-1)

    def terminal_cost(x):
        if next(calls) == call:
            raise KeyboardInterrupt
        return (x[..., 0] - 1) ** 2

    problem = scalar_problem(terminal_cost=terminal_cost)
    vetted_problem(problem)  # the calls that vet it come before any search
    calls = itertools.count()
    with pytest.warns(UserWarning, match="Interrupted"):
        solution = solve(problem)
    assert solution.interrupted
    assert solution.cost < roll_out(solution.policy.problem, lambda i, x: [0], 500, 0).mean


@pytest.mark.parametrize("method", ["plain", "two_phase", "guarded"])
def test_a_start_from_a_policy_or_a_solution_is_never_made_worse(method, tmp_path):
    problem = scalar_problem()
    poor = solve(problem, method=method, initial=lambda i, x: 0 * x + 0.3, iterations=2)
    constant = roll_out(problem, lambda i, x: [0.3], 4000, 1).mean
    assert poor.initial_cost == pytest.approx(constant, rel=0.05)
    assert poor.cost < constant

    good = solve(problem)
    again = solve(scalar_problem(), method=method, initial=good, iterations=2)
    assert again.initial_cost == good.history[-1].best
    assert again.cost <= good.cost
    again.save(tmp_path / "policy.npz")
    loaded = fk.load_solution(tmp_path / "policy.npz", problem)
    assert loaded.policy(1, [0.2]) == again.policy(1, [0.2])


def test_a_function_that_stays_the_best_is_returned_but_cannot_be_saved(tmp_path):
    problem = scalar_problem()
    truth = fk.ground_truth(problem)
    solution = solve(problem, method="plain", initial=truth, iterations=1)
    assert solution.policy(2, [0.4]) == truth.policy(2, [0.4])
    with pytest.raises(fk.FkreproError, match="a file holds no code"):
        solution.save(tmp_path / "policy.npz")
    with pytest.raises(fk.FkreproError, match="other sizes"):
        solve(scalar_problem(steps=3), initial=solution)


class Weighted:
    def targets(self, step):
        return step.y_next + step.cost

    def weights(self, step):
        return 1 / (1 + step.x[..., 0] ** 2)


@pytest.mark.parametrize("method", ["plain", "two_phase"])
def test_the_estimator_is_the_one_given(method):
    default, named, weighted = (
        solve(scalar_problem(), method=method, iterations=1, estimator=estimator).history
        for estimator in (None, "taylor_noiseless", Weighted())
    )
    assert default == named != weighted


def test_a_basis_that_is_named_is_used():
    solution = fk.solve(scalar_problem(), basis="chebyshev", iterations=1, rollouts=10)
    assert solution.phases == ("basis",)
