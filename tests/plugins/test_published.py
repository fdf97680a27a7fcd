"""The published problems against their formulas, and their truths against independent optima."""

import json
import pickle

import cloudpickle
import numpy as np
import pytest
from numpy import cos, sin
from numpy.testing import assert_allclose

import fkrepro as fk
from fkrepro.core.rollout import roll_out
from fkrepro.testing import check_problem

NAMES = ["hjb_log", "shallow_wells", "coupled_wells", "metastable_wells", "symmetric_wells"]
NAMES += ["mass_chain", "obstacle", "quadcopter", "cartpole_swingup"]


def uncontrolled(problem, samples):
    nothing = np.zeros(problem.control_dim)
    return fk.sample_paths(problem, lambda i, x: nothing, drift="zero_control", samples=samples)


@pytest.mark.parametrize("name", NAMES)
def test_each_conforms_and_offers_zero_control(name):
    problem = fk.make_problem(name)
    check_problem(problem)
    assert problem.control_affine
    paths = uncontrolled(problem, 8)
    on_policy = fk.sample_paths(problem, lambda i, x: np.zeros(problem.control_dim), samples=8)
    assert_allclose(paths.states, on_policy.states, atol=1e-12)


@pytest.mark.parametrize(("name", "steps"), [("metastable_wells", 20), ("coupled_wells", 2)])
def test_zero_control_is_not_offered_where_its_paths_would_escape(name, steps):
    assert not fk.make_problem(name, steps=steps).sampling_drifts


@pytest.mark.parametrize(
    ("name", "options", "optimum"),
    [
        ("hjb_log", {}, 4.590676),
        ("hjb_log", {"dim": 10}, 2.163494),
        ("shallow_wells", {}, 9.692483),
        ("metastable_wells", {}, 42.311232),
        ("symmetric_wells", {}, 2.178197),
        ("mass_chain", {}, 49.519127),
        ("obstacle", {}, 14.970),
    ],
)
def test_a_truth_meets_the_optimum_and_its_own_rollouts(name, options, optimum):
    problem = fk.make_problem(name, **options)
    truth = pickle.loads(cloudpickle.dumps(fk.ground_truth(problem)))
    assert truth.value(0, problem.x0) == pytest.approx(optimum, rel=1e-4)
    rollouts = roll_out(problem, truth.policy, 500, seed=0)
    assert abs(rollouts.mean - optimum) < 4 * rollouts.standard_error
    x = np.random.default_rng(0).normal(size=(2, 3, problem.state_dim))
    assert_allclose(truth.value(problem.steps, x), problem.terminal_value(x))
    assert_allclose(truth.policy(1, x)[1, 2], truth.policy(1, x[1, 2]), rtol=1e-6)


def test_the_radial_truth_agrees_with_the_grid_in_one_dimension():
    radial = fk.make_problem("hjb_log", dim=1, steps=3)
    names = ("x0", "horizon", "steps", "drift", "diffusion", "running_cost", "terminal_cost")
    plain = {name: getattr(radial, name) for name in (*names, "control_bounds")}
    truth, grid = fk.ground_truth(radial), fk.ground_truth(fk.Problem(**plain, domain=(-15, 15)))
    x = np.linspace(-4, 4, 17)[:, None]
    assert_allclose(truth.value(0, x), grid.value(0, x), atol=1e-5)
    assert_allclose(truth.policy(0, x), grid.policy(0, x), atol=1e-3)


def test_the_coupled_drift_descends_its_potential():
    c = np.eye(20) + 0.1 * np.random.RandomState(42).randn(20, 20)
    x, u = np.random.default_rng(0).normal(size=(2, 20))
    gradient = [((y := (x + 1e-30j * e) ** 2 - 1) @ c @ y).imag / 1e-30 for e in np.eye(20)]
    assert_allclose(fk.make_problem("coupled_wells").drift(0, x, u), u - gradient)


def test_the_quadcopter_follows_its_equations():
    x, u = np.split(np.random.default_rng(0).normal(size=16), [12])
    psi, theta, phi = x[3:6]
    up = [
        sin(psi) * sin(phi) + cos(psi) * sin(theta) * cos(phi),
        -cos(psi) * sin(phi) + sin(psi) * sin(theta) * cos(phi),
        cos(theta) * cos(phi),
    ]
    problem = fk.make_problem("quadcopter")
    assert_allclose(problem.drift(0, x, u), [*x[6:], *(u[0] * np.array(up) - [0, 0, 9.81]), *u[1:]])
    assert problem.terminal_value(problem.x0) == pytest.approx(2500 * 3 * 3.5**2)


def test_the_swing_up_follows_its_equations():
    _, theta, v, omega, u = point = np.random.default_rng(0).normal(size=5)
    s, c = sin(theta), cos(theta)
    d = 1 + 0.01 * s**2
    cart = (u + 0.01 * s * (0.5 * omega**2 + 9.81 * c)) / d
    pole = (-u * c - 0.005 * omega**2 * c * s - 1.01 * 9.81 * s) / (0.5 * d)
    problem = fk.make_problem("cartpole_swingup")
    assert_allclose(problem.drift(0, point[:4], point[4:]), [v, omega, cart, pole])
    cost = (9 * (theta - np.pi) ** 2 + v**2 + 0.5 * omega**2) / 2 + 0.05 * u**2
    assert problem.running_cost(0, point[:4], point[4:]) == pytest.approx(cost)


@pytest.mark.parametrize("name", ["merton", "reaching"])
def test_a_comparisons_provenance_records_the_problems_grid_and_start(name, tmp_path):
    problem = fk.make_problem(name, steps=4, x0_spread=0.01)
    result = fk.compare(problem, estimators=["em_noisy"], drifts=["optimal"], samples=256, trials=2)
    result.save(tmp_path)
    provenance = json.loads((tmp_path / "provenance.json").read_text(encoding="utf-8"))
    recorded = provenance["config"]["problem"]
    assert recorded["steps"] == 4
    assert recorded["horizon"] == problem.horizon
    assert recorded["x0"] == problem.x0.tolist()
