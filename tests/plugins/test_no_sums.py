"""The problems whose values are no sum over the axes, and their ground truths."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import fkrepro as fk
from fkrepro.core.rollout import roll_out
from fkrepro.testing import check_problem

SMALL = {
    "shallow_wells": {"dim": 3, "steps": 4, "rotation": 5},
    "tracking": {"followers": 2, "factors": 1, "steps": 4, "frequency": 1.3, "weight": 0.7},
    "max_call": {"dim": 3},
}


def normal_rule(dim, order):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    points = np.array(list(itertools.product(nodes, repeat=dim)))
    products = np.prod(list(itertools.product(weights, repeat=dim)), axis=1)
    return points, products / products.sum()


@pytest.mark.parametrize("name", SMALL)
def test_each_conforms_and_its_truth_takes_any_batch(name):
    problem = pickle.loads(pickle.dumps(fk.make_problem(name, **SMALL[name])))
    check_problem(problem)
    truth = fk.ground_truth(problem)
    x = np.random.default_rng(0).normal(size=(2, 4, 3))
    assert_allclose(truth.value(problem.steps, x), problem.terminal_value(x))
    assert_allclose(truth.value(1, x)[1, 2], truth.value(1, x[1, 2]))
    assert_allclose(truth.policy(1, x)[1, 2], truth.policy(1, x[1, 2]), rtol=1e-6)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("i", [0, 3])
def test_each_truth_solves_bellmans_equation(name, i):
    problem = fk.make_problem(name, **SMALL[name])
    truth = fk.ground_truth(problem)
    x = np.array([0.3, -0.2, 0.1])
    draws, weights = normal_rule(3, order=10)
    noise = draws @ problem.noise_matrix(i, x).T

    def q(u):
        later = truth.value(i + 1, x + problem.displacement(i, x, u) + noise)
        return problem.step_cost(i, x, u) + later @ weights

    bounds = list(zip(*problem.control_bounds, strict=True))
    best = optimize.minimize(q, np.zeros(problem.control_dim), bounds=bounds, tol=1e-12)
    assert truth.value(i, x) == pytest.approx(best.fun, rel=1e-5)
    assert truth.policy(i, x) == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize("name", ["tracking", "max_call"])
def test_a_truth_meets_its_own_rollouts_at_full_size(name):
    problem = fk.make_problem(name)
    truth = fk.ground_truth(problem)
    rollouts = roll_out(problem, truth.policy, 20_000, seed=0)
    assert abs(rollouts.mean - truth.value(0, problem.x0)) < 4 * rollouts.standard_error


@pytest.mark.parametrize(("dim", "price"), [(2, 11.196), (5, 23.052)])
def test_the_call_has_its_published_prices(dim, price):
    problem = fk.make_problem("max_call", dim=dim)
    assert fk.ground_truth(problem).value(0, problem.x0) == pytest.approx(price, abs=5e-4)


@pytest.mark.parametrize("dim", [1, 100])
def test_the_call_agrees_with_an_integral_over_the_density_of_the_best_asset(dim):
    problem = fk.make_problem("max_call", dim=dim)
    one = stats.norm(3 * (0.05 - 0.1 - 0.02), 0.2 * 3**0.5)
    price, _ = integrate.quad(
        lambda y: 100 * np.expm1(y) * dim * one.pdf(y) * one.cdf(y) ** (dim - 1), 0, 5
    )
    value = fk.ground_truth(problem).value(0, problem.x0)
    assert value == pytest.approx(np.exp(-0.15) * price, rel=1e-8)


def span_of_hessians(name, **options):
    problem = fk.make_problem(name, steps=4, **options)
    truth = fk.ground_truth(problem)
    x = np.random.default_rng(0).normal(scale=0.5, size=(60, 1, 1, problem.state_dim))
    steps = 0.01 * np.eye(problem.state_dim)
    mixed_differences = sum(
        a * b * truth.value(1, x + a * steps[:, None] + b * steps)
        for a, b in itertools.product((1, -1), repeat=2)
    )
    return np.linalg.matrix_rank(
        mixed_differences.reshape(60, -1), tol=1e-2 * mixed_differences.std() * 60**0.5
    )


def test_only_the_rotated_wells_are_a_sum_in_some_axes():
    # The Hessians of Σⱼ sⱼ(aⱼᵀx) all lie in the span of the n matrices aⱼaⱼᵀ.
    assert span_of_hessians("shallow_wells", dim=10, rotation=1) == 10
    assert span_of_hessians("tracking") > 10
    assert span_of_hessians("max_call") > 10


@pytest.mark.parametrize("name", ["shallow_wells", "metastable_wells", "symmetric_wells"])
def test_a_rotation_keeps_the_optimum_and_mixes_the_axes(name):
    options = {"dim": 2, "steps": 4, "horizon": 0.1}
    upright = fk.make_problem(name, **options)
    rotated = fk.make_problem(name, rotation=3, **options)
    truth = fk.ground_truth(rotated)
    optimum = fk.ground_truth(upright).value(0, upright.x0)
    assert truth.value(0, rotated.x0) == pytest.approx(optimum, rel=1e-9)
    corners = truth.value(1, [[0, 0], [1, 1], [0, 1], [1, 0]])
    assert abs(corners @ [1, 1, -1, -1]) > 1e-4  # which is 0 for a sum over the axes


def test_the_rotated_truth_follows_its_problem_or_steps_aside():
    problem = fk.make_problem("shallow_wells", dim=3, steps=9, rotation=0)
    problem.steps = 2
    built_so = fk.make_problem("shallow_wells", dim=3, steps=2, rotation=0)
    assert fk.ground_truth(problem).value(0, [0, 1, 0]) == fk.ground_truth(built_so).value(
        0, [0, 1, 0]
    )
    problem.terminal_cost = lambda x: x[..., 0] ** 2
    with pytest.raises(fk.FkreproError, match="ground truth"):
        fk.ground_truth(problem)


@pytest.mark.parametrize("rotation", [True, -1, 0.5, np.eye(2)])
def test_a_rotation_must_be_a_seed(rotation):
    with pytest.raises(fk.FkreproError, match="rotation"):
        fk.make_problem("shallow_wells", dim=2, rotation=rotation)
