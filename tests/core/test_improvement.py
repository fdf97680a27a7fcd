"""Section 4: both updates, on both routes, against brute force and the Riccati recursion."""

import numpy as np
import pytest
from control_problems import random_lq, scalar_problem, two_controls
from scipy.optimize import minimize

import fkrepro as fk
from fkrepro.core import improvement
from fkrepro.core.control.best_control import has_affine_step_at_start


class Bowl:
    """Ṽᵢ(x) = Σⱼ (1 + i)·curvature·xⱼ² + xⱼ + quartic·xⱼ⁴."""

    def __init__(self, curvature=1.0, quartic=0.0):
        self.curvature, self.quartic = curvature, quartic

    def __call__(self, i, x):
        return ((1 + i) * self.curvature * x**2 + x + self.quartic * x**4).sum(-1)

    def gradient(self, i, x):
        return 2 * (1 + i) * self.curvature * x + 1 + 4 * self.quartic * x**3

    def hessian(self, i, x):
        diagonal = 2 * (1 + i) * self.curvature + 12 * self.quartic * x**2
        return diagonal[..., None] * np.eye(x.shape[-1])


def hamiltonian(problem, value, i, x, u):
    x, t = np.broadcast_to(x, (*u.shape[:-1], len(x))), i * problem.dt
    return problem.running_cost(t, x, u) + (problem.drift(t, x, u) * value.gradient(i, x)).sum(-1)


def q_function(problem, value, i, x, u):
    mean, sigma = x + problem.displacement(i, x, u), problem.noise_matrix(i, x)
    trace = np.trace(sigma.T @ value.hessian(i + 1, mean) @ sigma, axis1=-2, axis2=-1)
    return problem.step_cost(i, x, u) + value(i + 1, mean) + trace / 2


UPDATES = [(fk.hamiltonian_policy, hamiltonian), (fk.taylor_q_policy, q_function)]


def assert_beats_a_fine_grid(problem, value, update, objective):
    low, high = problem.control_bounds
    axes = np.linspace(low, high, 2001 if len(low) == 1 else 101).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(low))
    states = np.random.default_rng(1).normal(size=(12, problem.state_dim))
    controls = update(problem, value)(2, states)
    assert ((low <= controls) & (controls <= high)).all()
    for x, u in zip(states, controls, strict=True):
        assert (
            objective(problem, value, 2, x, u) <= objective(problem, value, 2, x, grid).min() + 1e-9
        )


@pytest.mark.parametrize(("update", "objective"), UPDATES)
@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (scalar_problem(control_affine=True), Bowl()),
        (scalar_problem(control_affine=True), Bowl(curvature=-2)),
        (scalar_problem(control_affine=True, control_bounds=([0.2], [3])), Bowl()),
        (fk.make_problem("double_integrator_l1"), Bowl()),
        (two_controls(0, control_affine=True), Bowl()),
    ],
)
def test_the_closed_form_finds_the_minimum(problem, value, update, objective, monkeypatch):
    monkeypatch.delattr(improvement, "minimise")
    assert_beats_a_fine_grid(problem, value, update, objective)


@pytest.mark.parametrize(("update", "objective"), UPDATES)
@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (scalar_problem(), Bowl()),
        (scalar_problem(drift=lambda t, x, u: x + np.tanh(u)), Bowl()),
        (scalar_problem(control_affine=True), Bowl(quartic=0.5)),
        (fk.make_problem("pendulum_l1", steps=8), Bowl()),
        (two_controls(0.9), Bowl()),
        (two_controls(0.9, control_affine=True), Bowl()),
    ],
)
def test_the_numerical_route_finds_the_minimum(problem, value, update, objective):
    assert_beats_a_fine_grid(problem, value, update, objective)


@pytest.mark.parametrize(
    ("n", "m", "integrator"), [(1, 1, "euler"), (4, 3, "euler"), (3, 2, "rk4")]
)
def test_only_the_taylor_q_policy_recovers_the_riccati_gains(n, m, integrator):
    problem = random_lq(n, m, integrator=integrator)
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, samples=128)
    estimator, basis = fk.make_estimator("taylor_noiseless"), fk.make_basis("chebyshev", degree=2)
    value = fk.backward_pass(paths, estimator, basis)
    for i in range(problem.steps):
        gains = truth.policy(i, np.eye(n))
        assert fk.taylor_q_policy(problem, value)(i, np.eye(n)) == pytest.approx(gains, abs=1e-9)
        assert fk.hamiltonian_policy(problem, value)(i, np.eye(n)) != pytest.approx(gains, rel=1e-3)
    start = problem.x0
    expected = -np.linalg.solve(2 * problem.R, problem.B.T @ value.gradient(1, start))
    assert fk.hamiltonian_policy(problem, value)(0, start) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "is_affine"),
    [("scalar_nonlinear", True), ("double_integrator_l1", True), ("pendulum_l1", False)],
)
def test_only_a_curved_drift_under_rk4_makes_the_step_curved_in_the_control(name, is_affine):
    assert has_affine_step_at_start(fk.make_problem(name)) is is_affine


def test_without_bounds_a_fuel_cost_gives_rest_or_no_minimum():
    problem = scalar_problem(
        running_cost=lambda t, x, u: np.abs(u[..., 0]),
        control_bounds=([-np.inf], [np.inf]),
        control_affine=True,
    )
    controls = fk.hamiltonian_policy(problem, Bowl())(0, [[-0.4], [1.0], [-3.0]])
    assert controls.tolist() == [[0], [-np.inf], [np.inf]]


@pytest.mark.parametrize("update", [fk.hamiltonian_policy, fk.taylor_q_policy])
def test_a_policy_takes_lists_and_any_leading_axes(update):
    policy = update(two_controls(0, control_affine=True), Bowl())
    states = np.random.default_rng(0).normal(size=(3, 4, 2))
    assert policy(1, states)[2, 1] == pytest.approx(policy(1, states[2, 1].tolist()))
    assert policy(1, states[:0]).shape == (0, 4, 2)
    with pytest.raises(fk.FkreproError, match="i=4"):
        policy(4, states)


def test_bad_arguments_are_refused():
    with pytest.raises(fk.FkreproError, match="value=3"):
        fk.taylor_q_policy(scalar_problem(), 3)
    with pytest.raises(fk.FkreproError, match="control_affine=True does not hold"):
        fk.taylor_q_policy(scalar_problem(drift=lambda t, x, u: u**3, control_affine=True), Bowl())


def many_controls(mixing, gain, fuel, limit):
    """Six controls. ``mixing`` couples their costs, and ``gain`` ties their effect to the state."""
    root = np.eye(6) + mixing * np.tri(6, k=-1)
    return fk.Problem(
        x0=np.zeros(6),
        horizon=1.0,
        steps=4,
        drift=lambda t, x, u: np.sin(x) + (1 + gain * np.cos(x)) * u @ np.tri(6).T / 2,
        diffusion=np.diag(np.linspace(0.3, 0.8, 6)),
        running_cost=lambda t, x, u: ((u @ root) ** 2 + fuel * np.abs(u) + gain * x * u).sum(-1),
        terminal_cost=lambda x: (x**2).sum(-1),
        control_bounds=([-limit] * 6, [limit] * 6),
        control_affine=True,
    )


@pytest.mark.parametrize(("update", "objective"), UPDATES)
@pytest.mark.parametrize(
    "options",
    [(0, 0, 0, np.inf), (0.3, 0, 0, np.inf), (0.3, 0, 1, 1), (0, 0.5, 1, 1), (0.3, 0.5, 0, 2)],
)
def test_many_controls_match_a_convex_solver(options, update, objective):
    problem, value = many_controls(*options), Bowl(quartic=0.2)
    states = np.random.default_rng(1).normal(size=(3, 6))
    for x, u in zip(states, update(problem, value)(2, states), strict=True):

        def split(z, x=x):  # u = z₊ - z₋
            fuel = options[2] * (problem.dt if objective is q_function else 1)
            u = z[:6] - z[6:]
            return objective(problem, value, 2, x, u) + fuel * (z.sum() - np.abs(u).sum())

        best = minimize(split, np.zeros(12), bounds=[(0, options[3])] * 12, tol=1e-12).fun
        assert objective(problem, value, 2, x, u) <= best + 1e-6
