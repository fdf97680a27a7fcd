import warnings

import numpy as np
import plain_loop
import pytest
from features_plugin import Remembering
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ESTIMATORS, TAYLOR, fit, random_lq, rest, simple_problem

import fkrepro as fk
from fkrepro.core.accuracy import box_region
from fkrepro.execution.engine import Engine
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Piece, Sweep


def randomised(t, x, rng):
    return -0.5 * x + rng.normal(size=x.shape)


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([None, randomised]))
def test_taylor_is_exact_on_random_lq_problems(seed, n, drift):
    problem = random_lq(seed, n)
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, drift=drift, samples=100, seed=seed)
    x = np.random.default_rng(seed).normal(size=(9, n))
    for name in TAYLOR:
        value = fit(paths, name)
        assert value(0, problem.x0) == pytest.approx(truth.value(0, problem.x0), rel=1e-9)
        for i in range(1, problem.steps + 1):
            assert_allclose(value(i, x), truth.value(i, x), rtol=1e-8)


@pytest.mark.parametrize("name", TAYLOR)
@pytest.mark.parametrize("drift", [None, randomised])
def test_taylor_is_exact_with_state_dependent_noise(name, drift):
    base, slope = np.array([[1.0, 0.4], [-0.1, 0.8]]), np.array([[0.1, 0.0], [0.05, -0.1]])
    a, gain = np.array([[0.0, 1.0], [-1.0, 0.3]]), np.array([0.5, -1.0])
    problem = simple_problem(
        x0=[0.5, -0.2],
        drift=lambda t, x, u: x @ a.T + u * [0, 1],
        diffusion=lambda t, x: (1 + t) * base + x[..., :1, None] * slope,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        terminal_cost=lambda x: (x**2).sum(axis=-1),
    )
    paths = fk.sample_paths(problem, lambda i, x: x @ gain[:, None], drift=drift, samples=80)
    # The value is xᵀPx + q·x₁-terms + c, by the recursion of the moments.
    dt, closed = problem.dt, np.eye(2) + problem.dt * (a + np.outer([0, 1], gain))
    p, q, c = np.eye(2), np.zeros(2), 0.0
    for i in range(problem.steps - 1, 0, -1):
        level = (1 + i * dt) * base
        c += dt * np.trace(level.T @ p @ level)
        q = closed.T @ q + [2 * dt * np.trace(level.T @ p @ slope), 0]
        from_noise = np.diag([dt * np.trace(slope.T @ p @ slope), 0])
        p = closed.T @ p @ closed + dt * np.outer(gain, gain) + from_noise
    x = np.array([0.3, 1.2])
    assert fit(paths, name)(1, x) == pytest.approx(x @ p @ x + q @ x + c, rel=1e-9)


@pytest.mark.parametrize("drift", [None, "suboptimal"])
def test_cartpole(drift):
    problem = fk.make_problem("cartpole_lqr")
    truth = fk.ground_truth(problem)
    region = fk.confidence_region(problem, truth, paths=500)
    paths = fk.sample_paths(problem, truth.policy, drift=drift, samples=1024)
    for name in TAYLOR:
        assert region.rae(fit(paths, name)).max() < 1e-9
    euler = np.median(region.rae(fit(paths, "em_noiseless")))
    assert euler > 1e6 if drift else 0.05 < euler < 5


def test_the_batched_pass_agrees_with_a_plain_loop():
    problem = fk.make_problem("scalar_nonlinear", horizon=1.0, steps=20)
    truth = fk.ground_truth(problem)
    region = box_region(problem, truth, paths=200)
    estimators = {name: fk.make_estimator(name) for name in ESTIMATORS}
    bases = tuple(fk.make_basis("chebyshev", degree=degree) for degree in (5, 2, 3))
    sweep = Sweep(problem, estimators, bases, ("optimal", "suboptimal"), (40,), 2, seed=3)
    reference = plain_loop.region_arrays(truth, fk.ConfidenceRegion(region), problem.steps)
    table = run_sweep(sweep, truth.policy, region, Engine())
    assert len(table.rows) == 48
    for drift, name, size, samples, trial, rae in table.rows:
        alone = sweep.paths(truth.policy, Piece(drift, samples, range(trial, trial + 1)))
        expected = plain_loop.mean_rae(*plain_loop.plain_steps(alone), name, size, reference)
        assert rae == pytest.approx(expected, rel=1e-7)


def test_reference_cells_of_figure_2(scalar):
    """The references are means of 60 trials of an independent implementation."""
    problem, truth = scalar
    estimators = {name: fk.make_estimator(name) for name in ESTIMATORS}
    basis = fk.make_basis("chebyshev", degree=4)
    sweep = Sweep(problem, estimators, (basis,), ("optimal", "suboptimal"), (1024,), 16, seed=0)
    region = box_region(problem, truth, paths=5000)
    errors = run_sweep(sweep, truth.policy, region, Engine()).cube(
        "rae", "drift", "estimator", "trial"
    )
    reference = [[0.0078, 0.0079, 0.092, 3.04], [0.086, 0.086, 0.38, 3.00]]
    allowed = 4 * errors.std(axis=-1) / 16**0.5 + 0.02 * np.array(reference)
    assert (abs(errors.mean(axis=-1) - reference) < allowed).all()


@pytest.mark.parametrize("basis", ["chebyshev", "radial"])
@pytest.mark.parametrize("n", [1, 3])
def test_derivatives_agree_with_finite_differences(basis, n):
    problem = simple_problem(
        x0=np.arange(n),
        diffusion=np.diag(np.arange(1.0, n + 1)),
        terminal_cost=lambda x: np.cos(x.sum(-1)),
    )
    paths = fk.sample_paths(problem, rest, samples=200)
    value = fk.backward_pass(
        paths, fk.make_estimator("taylor_noiseless"), fk.make_basis(basis, degree=4)
    )
    x, shifts = paths.states[3, :6].reshape(2, 3, n), 1e-4 * np.eye(n)
    for function, derivative in ((value, value.gradient), (value.gradient, value.hessian)):
        differences = [(function(3, x + h) - function(3, x - h)) / 2e-4 for h in shifts]
        assert_allclose(derivative(3, x), np.stack(differences, axis=-1), atol=1e-5)


def test_a_state_without_noise_is_fine_on_policy():
    problem = fk.make_problem(
        "linear_quadratic",
        **{"x0": [1, 0], "horizon": 1, "steps": 8, "A": [[0, 1], [0, 0]], "B": [[0], [1]]},
        **{"sigma": [[0, 0], [0, 1]], "Q": np.eye(2), "R": [[1]], "Qf": np.eye(2)},
    )
    truth = fk.ground_truth(problem)
    value = fit(fk.sample_paths(problem, truth.policy, samples=50))
    assert value(0, [1, 0]) == pytest.approx(truth.value(0, [1, 0]), rel=1e-10)
    with pytest.raises(fk.FkreproError, match="sigma is singular at step 7"):
        fit(fk.sample_paths(problem, truth.policy, drift=randomised, samples=50))


class PointsFirst:
    def targets(self, step):
        mean, kick = step.x + step.policy_drift, step.x_next - step.x_mean
        return step.cost + step.value(np.stack([mean + kick, mean - kick])).mean(axis=0)


class PointsLast:
    def targets(self, step):
        mean, kick = step.x + step.policy_drift, step.x_next - step.x_mean
        return step.cost + step.value(np.stack([mean + kick, mean - kick], axis=-2)).mean(axis=-1)


def test_an_estimator_may_add_axes_to_its_points_on_either_side():
    problem = random_lq(0, 2)
    truth = fk.ground_truth(problem)
    region = box_region(problem, truth, paths=50)
    bases = tuple(fk.make_basis("chebyshev", degree=degree) for degree in (1, 2))
    sweep = Sweep(
        problem, {"a": PointsFirst(), "b": PointsLast()}, bases, ("optimal",), (30,), 2, 0
    )
    table = run_sweep(sweep, truth.policy, region, Engine())
    assert_allclose(table.where(estimator="a")["rae"], table.where(estimator="b")["rae"])


def test_the_steps_quantities_follow_their_definitions():
    class Spy:
        def targets(self, step):
            sigma = step.diffusion
            kick, gap = step.x_next - step.x_mean, step.policy_drift - step.sampling_drift
            assert_allclose((sigma @ step.noise[..., None])[..., 0], kick, atol=1e-12)
            assert_allclose((sigma @ step.correction[..., None])[..., 0], gap, atol=1e-12)
            for z, x in ((step.z_bar, step.x_mean), (step.z_next, step.x_next)):
                assert_allclose(z, (step.gradient(x)[..., None, :] @ sigma)[..., 0, :], atol=1e-9)
            curvature = sigma.swapaxes(-1, -2) @ step.hessian(step.x_mean) @ sigma
            assert_allclose(step.m_bar, curvature, atol=1e-9)
            assert_allclose(step.trace_m_bar, np.trace(curvature, axis1=-2, axis2=-1), atol=1e-9)
            form = step.noise[..., None, :] @ curvature @ step.noise[..., None]
            assert_allclose(step.m_bar_form(step.noise), form[..., 0, 0], atol=1e-9)
            assert_allclose(step.y_bar, step.value(step.x_mean))
            arrays = (step.x, step.x_mean, step.noise, step.cost, step.correction, step.z_bar)
            assert not any(array.flags.writeable for array in arrays)
            return step.y_next + step.cost

    problem = random_lq(1, 3)
    paths = fk.sample_paths(problem, fk.ground_truth(problem).policy, drift=randomised, samples=60)
    assert np.isfinite(fit(paths, Spy(), degree=3)(0, problem.x0))


def test_an_estimator_with_a_memory_has_its_own_in_each_trial_and_basis_size():
    problem, sizes = random_lq(0, 1), {"samples": 50, "trials": 3, "degrees": [2, 3], "workers": 1}

    class Stateless:
        def targets(self, step):
            return step.cost + (step.y_next if step.index == 5 else step.later_targets)

    with warnings.catch_warnings(action="error"):
        errors = fk.compare(problem, [Remembering(), Stateless()], **sizes).errors["rae"]
    assert errors[:6] == pytest.approx(errors[6:])
