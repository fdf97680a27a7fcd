"""Noise that depends on the control, and a random start."""

from copy import copy
from functools import wraps
from types import SimpleNamespace

import numpy as np
import pytest
from support import fit, random_lq, rest, simple_problem

import fkrepro as fk
from fkrepro.testing import check_problem

ALL = "taylor_noiseless taylor_reestimate em_noiseless em_noisy exact_expectation multi_step"
ALL += " control_variate taylor_lambda implicit z_regression"


def multiplicative(seed, n, m, sources, **more):
    """A linear-quadratic problem whose k-th source of noise is Cₖx + Dₖu + eₖ, and its truth."""
    rng, steps, dt = np.random.default_rng(seed), 5, 0.1
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    c, d, e = (0.4 * rng.normal(size=(sources, n, k)) for k in (n, m, 1))
    problem = fk.Problem(
        x0=rng.normal(size=n),
        horizon=steps * dt,
        steps=steps,
        drift=lambda t, x, u: x @ a.T + u @ b.T,
        diffusion=lambda t, x, u: (
            np.einsum("kij,...j->...ik", c, x) + np.einsum("kij,...j->...ik", d, u) + e[..., 0].T
        ),
        running_cost=lambda t, x, u: (x**2).sum(axis=-1) + (u**2).sum(axis=-1),
        terminal_cost=lambda x: (x**2).sum(axis=-1),
        control_bounds=(np.full(m, -np.inf), np.full(m, np.inf)),
        **more,
    )
    # In the coordinates (x, 1, u) every term is a quadratic form.
    mean = np.block([[np.eye(n) + a * dt, np.zeros((n, 1)), b * dt], [np.eye(n + 1 + m)[n]]])
    noises = np.pad(np.concatenate([c, e, d], axis=2), ((0, 0), (0, 1), (0, 0)))
    forms, gains = [np.diag([1.0] * n + [0.0])], []
    for _ in range(steps):
        q = np.diag([dt] * n + [0] + [dt] * m) + mean.T @ forms[0] @ mean
        q += dt * sum(noise.T @ forms[0] @ noise for noise in noises)
        gains.insert(0, np.linalg.solve(q[n + 1 :, n + 1 :], q[n + 1 :, : n + 1]))
        forms.insert(0, q[: n + 1, : n + 1] - q[: n + 1, n + 1 :] @ gains[0])

    def lifted(x):
        return np.concatenate([x, np.ones_like(x[..., :1])], axis=-1)

    return problem, SimpleNamespace(
        value=lambda i, x: (lifted(x) @ forms[i] * lifted(x)).sum(axis=-1),
        policy=lambda i, x: -lifted(x) @ gains[i].T,
    )


@pytest.mark.parametrize("drift", [None, "kick", lambda t, x, rng: -x])
@pytest.mark.parametrize("declared", [False, True])
def test_taylor_is_exact_and_its_policy_is_riccatis(drift, declared):
    problem, truth = multiplicative(0, 3, 2, 4, control_affine=declared, x0_spread=0.3)
    paths = fk.sample_paths(problem, truth.policy, drift=drift, samples=40)
    value, x = fit(paths), np.random.default_rng(0).normal(size=(6, 3))
    for i in range(problem.steps):
        assert value(i, x) == pytest.approx(truth.value(i, x), rel=1e-8)
        assert fk.taylor_q_policy(problem, value)(i, x) == pytest.approx(
            truth.policy(i, x), 1e-6, 1e-7
        )


def test_the_hamiltonian_counts_the_noise():
    """With V = x², f = u, σ = 2u and ℓ = u², it is u² + 2xu + 4u²."""
    problem = simple_problem(drift=lambda t, x, u: u, diffusion=lambda t, x, u: 2 * u)
    problem.control_affine = True

    def value(i, x):
        return x[..., 0] ** 2

    value.gradient, value.hessian = (lambda i, x: 2 * x), (lambda i, x: np.array([[2.0]]))
    assert fk.hamiltonian_policy(problem, value)(0, [[1.0], [-5.0]]) == pytest.approx(
        np.array([[-0.2], [1]])
    )


@pytest.mark.parametrize(("n", "half_width"), [(1, 25), (2, 14)])
def test_the_grid_finds_riccatis_value(n, half_width, monkeypatch):
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 201, 2: 31})
    box = np.full(n, half_width)
    problem, truth = multiplicative(1, n, 1, 2, domain=(-box, box))
    grid, x = fk.ground_truth(problem), problem.x0 + np.array([[0.0], [0.5]])
    assert grid.value(0, x) == pytest.approx(truth.value(0, x), rel=1e-4)
    assert grid.policy(0, x) == pytest.approx(truth.policy(0, x), abs=2e-3)


def test_every_estimator_runs_where_the_noise_vanishes():
    problem = simple_problem(diffusion=lambda t, x, u: u, x0_spread=0.5)
    found = fk.compare(
        problem,
        ALL.split(),
        samples=500,
        trials=2,
        drifts=["optimal", "kick"],
        workers=1,
        policy=lambda i, x: np.minimum(1 - x, 0),
    )
    assert found.errors["centred_rae"].max() < 0.3


@pytest.mark.parametrize(
    ("name", "optimum", "digit"),
    [
        ("merton", 0.275079, 1e-6),
        ("reaching", 9.44389e-4, 1e-9),
        ("uncertain_volatility", -11.145, 1e-3),
    ],
)
def test_the_published_optima(name, optimum, digit):
    problem = fk.make_problem(name)
    truth = fk.ground_truth(problem)
    assert truth.value(0, problem.x0) == pytest.approx(optimum, abs=digit / 2)
    found = fk.evaluate(problem, truth, rollouts=3000)
    assert abs(found.cost - optimum) < 4 * found.standard_error


def test_the_funnel_without_control_costs_its_closed_form():
    found = fk.evaluate(fk.make_problem("funnel", steps=2), lambda i, x: 0 * x, rollouts=100_000)
    assert abs(found.cost - 4.5 * np.expm1(0.5)) < 4 * found.standard_error


def test_no_closed_form_outlives_a_change_of_the_noise():
    for name in ("cartpole_lqr", "hjb_log", "shallow_wells", "merton", "reaching"):
        problem = fk.make_problem(name)
        problem.diffusion = lambda t, x, u: 1 + u[..., 0] ** 2
        with pytest.raises(fk.FkreproError, match="No plugin has a ground truth"):
            fk.ground_truth(problem)


def test_a_function_that_two_arguments_will_do_for_gets_no_control():
    def scaled(t, x, scale):
        return scale * x

    for diffusion in (
        lambda t, x, scale=0.3: scale * x,
        lambda *arguments: scaled(*arguments, 0.3),
        wraps(scaled)(lambda t, x: scaled(t, x, 0.3)),
    ):
        sigma = simple_problem(diffusion=diffusion, steps=1).noise_matrix(0, np.array([[2.0]]))
        assert sigma.item() == pytest.approx(0.6)


def test_vetting_refuses_noise_that_mixes_the_controls_of_all_rows():
    problem = simple_problem(diffusion=lambda t, x, u: x * np.linalg.norm(u))
    with pytest.raises(AssertionError, match="diffusion"):
        check_problem(problem)


def test_a_spread_adds_the_trace_term_and_leaves_the_noise_as_it_was():
    fixed = random_lq(0, 3)
    problem = copy(fixed)
    problem.x0_spread = spread = np.array([[0.5, 0, 0], [0.3, 0.8, 0], [0, 0, 0.2]])
    truth = fk.ground_truth(problem)
    expected = truth.value(0, problem.x0) + np.trace(spread.T @ truth.curvatures[0] @ spread)
    found = fk.evaluate(problem, truth, rollouts=100_000)
    assert (
        abs(found.cost - expected)
        < 4 * found.standard_error
        < 0.1 * (expected - truth.value(0, problem.x0))
    )
    check_problem(problem, truth, tolerance=0)
    paths, before = (fk.sample_paths(p, truth.policy, samples=30) for p in (problem, fixed))
    assert (paths.noise == before.noise).all()
    assert fit(paths)(0, np.eye(3)) == pytest.approx(truth.value(0, np.eye(3)))
    there = fk.evaluate(problem, truth, rollouts=10, x0=problem.x0)
    assert there.cost == fk.evaluate(fixed, truth, rollouts=10).cost


def test_any_problem_takes_a_spread_and_a_policy_file_knows_it(tmp_path):
    file = tmp_path / "spread.yaml"
    file.write_text(
        "name: shallow_wells\ndim: 2\nsteps: 5\nx0_spread: [0.1, 0.3]\n", encoding="utf-8"
    )
    problem, fixed = fk.load_problem(file), fk.make_problem("shallow_wells", dim=2, steps=5)
    starts = fk.sample_paths(problem, lambda i, x: 0 * x, samples=4000).states[0]
    assert starts.std(axis=0) == pytest.approx([0.1, 0.3], rel=0.05)
    check_problem(problem, fk.ground_truth(problem))
    for solved, other in ((problem, fixed), (fixed, problem)):
        fk.solve(solved, iterations=1, rollouts=100).save(tmp_path / "policy.npz")
        fk.load_solution(tmp_path / "policy.npz", solved)
        with pytest.raises(fk.FkreproError, match="differ in x0_spread"):
            fk.load_solution(tmp_path / "policy.npz", other)
    with pytest.raises(fk.FkreproError, match=r"x0_spread=\[1.0, 2.0\] has the shape"):
        fk.sample_paths(simple_problem(x0_spread=[1, 2]), rest)
