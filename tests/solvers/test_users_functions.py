"""Tables, poles, single precision, compilers and pinned controls, as users bring them."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator, interp1d
from support import integrator, rest

import fkrepro as fk

pytestmark = pytest.mark.filterwarnings("error")
NODES = np.linspace(-50, 50, 2001)
SQUARE = interp1d(NODES, NODES**2)
SIX = {
    "x0": np.ones(6),
    "diffusion": 0.5,
    "running_cost": lambda t, x, u: (x * x + u * u).sum(axis=-1),
    "terminal_cost": lambda x: (x * x).sum(axis=-1),
    "control_bounds": (np.full(6, -np.inf), np.full(6, np.inf)),
}


def solve(problem, **options):
    return fk.solve(problem, **{"rollouts": 4000, "iterations": 1, **options})


def test_a_table_may_raise_far_from_the_paths():
    problem = integrator(
        terminal_cost=lambda x: SQUARE(x[..., 0]), domain=([-6], [6]), control_bounds=([-3], [3])
    )
    truth = fk.ground_truth(problem)
    assert truth.value(0, problem.x0) == pytest.approx(1.3012, abs=1e-4)
    assert np.isnan(truth.policy(1, [np.nan])).all()
    assert fk.evaluate(problem, solve(problem), 2000, against=truth).gap < 1e-3


def test_a_table_that_the_paths_leave_is_named_with_advice_that_fits():
    table = RegularGridInterpolator([[0.7, 1.3]], [0.5, 1.7])
    with pytest.raises(fk.FkreproError, match=r"terminal_cost failed.*Extend its table"):
        fk.evaluate(integrator(terminal_cost=table), rest, 100)


def test_a_logarithmic_utility_is_not_taken_for_a_quadratic():
    problem = integrator(
        drift=lambda t, x, u: 1 - u,
        diffusion=1,
        running_cost=lambda t, x, u: -np.log(u[..., 0]),
        terminal_cost=lambda x: 5 * np.minimum(x[..., 0], 0) ** 2 - 0.2 * x[..., 0],
        control_bounds=([0], [10]),
    )
    solution = solve(problem)
    assert abs(solution.cost + 0.163) < 3 * solution.standard_error < 0.07
    problem.control_affine = True
    with pytest.raises(fk.FkreproError, match="control_affine=True does not hold"):
        solve(problem)


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_single_precision_is_solved_as_double_is(declared, returned):
    def drift(t, x, u):
        return (u - x).astype(np.float32).astype(returned)

    single = solve(integrator(drift=drift, control_affine=declared, **SIX), iterations=9)
    double = solve(integrator(drift=lambda t, x, u: u - x, **SIX))
    assert single.phases == ("plan",)
    assert single.cost == pytest.approx(double.cost, rel=1e-6)


def test_a_compiler_would_see_one_kind_of_array():
    kinds = set()

    def drift(t, x, u):
        kinds.update((type(t), a.ndim, a.flags.f_contiguous, a.flags.writeable) for a in (x, u))
        return u - np.sin(x)

    problem = integrator(drift=drift, integrator="rk4", steps=3, **SIX)
    fk.sample_paths(problem, solve(problem).policy, samples=5)
    assert kinds == {(float, 2, True, True)}


@pytest.mark.parametrize("method", ["guarded", "plain", "two_phase"])
def test_a_pinned_control_costs_nothing(method, tmp_path):
    free = integrator(drift=lambda t, x, u: np.tanh(u), control_bounds=([-2], [2]), steps=3)
    pinned = integrator(
        drift=lambda t, x, u: 2 * u[..., :1] * np.tanh(u[..., 1:]),
        running_cost=lambda t, x, u: x[..., 0] ** 2 + u[..., 1] ** 2,
        control_bounds=([0.5, -2], [0.5, 2]),
        steps=3,
    )
    expected, solution = (solve(problem, method=method) for problem in (free, pinned))
    assert solution.cost == expected.cost
    solve(pinned, method=method, initial=solution).save(tmp_path / "again.npz")
    solution.save(tmp_path / "policy.npz")
    loaded = fk.load_solution(tmp_path / "policy.npz", pinned)
    assert loaded.policy(1, [0.3]).tolist() == [0.5, *expected.policy(1, [0.3])]
    assert np.isnan(expected.policy(1, [[np.nan], [0.3]])).tolist() == [[True], [False]]


def test_an_estimator_that_fails_has_not_diverged():
    class Forgetful:
        def targets(self, step):
            step.cost + step.y_next

    with pytest.raises(fk.FkreproError, match=r"Forgetful\.targets returned None") as caught:
        solve(integrator(), method="plain", estimator=Forgetful())
    assert not isinstance(caught.value, fk.DivergenceError)
    with pytest.raises(fk.DivergenceError, match="escape"):
        fk.sample_paths(integrator(), lambda i, x: 1e20 * x)


def test_a_solve_whose_candidates_all_fail_says_why():
    class Overflowing:
        def targets(self, step):
            return step.cost + np.inf

    with pytest.warns(UserWarning, match="Every candidate of 'plain' diverged.*NaN"):
        solution = solve(integrator(), method="plain", estimator=Overflowing())
    assert abs(solution.cost - 1.3008) < 4 * solution.standard_error
