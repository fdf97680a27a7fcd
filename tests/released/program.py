"""A user's program, written against release 0.1.0. It uses every public name. Never edit it."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator, check_problem


class Reader:
    """Taylor noiseless, from every quantity that a step offers."""

    label, formula, exact_on_lq = "Reader", "L_i + V", True

    def __init__(self, scale=1.0):
        self.scale = scale

    def targets(self, step: fk.Step):
        sigma, d = step.diffusion, step.correction
        kick = (sigma @ step.noise[..., None])[..., 0]
        assert step.index >= 0
        assert step.on_policy == np.array_equal(step.policy_drift, step.sampling_drift)
        assert_allclose(step.x + step.sampling_drift + kick, step.x_next, atol=1e-9)
        assert_allclose(step.value(step.x_next), step.y_next, atol=1e-9)
        slope = (step.gradient(step.x_next)[..., None, :] @ sigma)[..., 0, :]
        assert_allclose(slope, step.z_next, atol=1e-9)
        curvature = sigma.swapaxes(-1, -2) @ step.hessian(step.x_mean) @ sigma
        assert_allclose(curvature, step.m_bar, atol=1e-9)
        spread = np.eye(d.shape[-1]) + d[..., :, None] * d[..., None, :]
        rest = (step.z_bar * d).sum(-1) + (step.m_bar * spread).sum((-1, -2)) / 2
        return step.cost + self.scale * step.y_bar + rest


class Powers:
    nested = True

    def __init__(self, degree=2):
        self.degree = self.exact_degree = degree

    def size(self, dim):
        return self.degree + 1

    def features(self, z):
        return z ** np.arange(self.degree + 1)

    def derivative(self, z, axes):
        table = self.features(z)
        for _ in axes:
            table = table @ self.differentiation(1)[0].T
        return table

    def differentiation(self, dim):
        return np.diag(np.arange(1.0, self.degree + 1), -1)[None]


def twin():
    return fk.LinearQuadratic(
        x0=[1.0],
        horizon=1.0,
        steps=4,
        A=[[-1]],
        B=[[1]],
        sigma=[[0.5]],
        Q=[[1]],
        R=[[1]],
        Qf=[[1]],
        sampling_drifts={"still": lambda t, x, rng: 0 * x},
        integrator="euler",
        substeps=1,
    )


class Mine(fk.Problem):
    def __init__(self, limit=50.0):
        super().__init__(
            x0=[1.0],
            horizon=1.0,
            steps=4,
            drift=lambda t, x, u: u - x,
            diffusion=lambda t, x: np.full((*x.shape, 1), 0.5),
            running_cost=lambda t, x, u: x[..., 0] ** 2 + u[..., 0] ** 2,
            terminal_cost=lambda x: x[..., 0] ** 2,
            control_bounds=([-limit], [limit]),
            domain=([-6.0], [6.0]),
            sampling_drifts={"wild": lambda t, x, rng: rng.normal(-x, 0.3)},
            integrator="euler",
            substeps=1,
            control_affine=True,
        )


@fk.hookimpl
def fkrepro_estimators():
    return {"reader": Reader}


@fk.hookimpl
def fkrepro_bases():
    return {"powers": Powers}


@fk.hookimpl
def fkrepro_problems():
    return {"mine": Mine}


@fk.hookimpl
def fkrepro_ground_truth(problem):
    return fk.ground_truth(twin()) if isinstance(problem, Mine) else None


def describe_a_problem():
    problem, x, u = Mine(), np.array([[2.0]]), np.array([[1.0]])
    assert (problem.state_dim, problem.control_dim, problem.steps, problem.dt) == (1, 1, 4, 0.25)
    assert_allclose(problem.displacement(0, x, u), [[-0.25]])
    assert_allclose(problem.euler_displacement(0, x, u), [[-0.25]])
    assert_allclose(problem.noise_matrix(0, x), [[[0.25]]])
    assert_allclose(problem.step_cost(0, x, u), [1.25])
    assert_allclose(problem.final_cost(x), problem.terminal_cost(x))
    assert_allclose(twin().discrete_dynamics(), [[[0.75]], [[0.25]]])
    assert fk.make_problem("cartpole_lqr", steps=10).A.shape == (4, 4)
    assert fk.make_basis("radial", degree=3, width=2.0).size(1) == 4
    assert isinstance(fk.__version__, str)


def fit_and_improve():
    problem, truth, x = Mine(), fk.ground_truth(twin()), [[0.3], [1.2]]
    paths = fk.sample_paths(problem, truth.policy, drift="wild", samples=50, seed=3)
    assert paths.states.shape == (5, 50, 1)
    assert paths.noise.shape == paths.corrections.shape == (4, 50, 1)
    assert paths.costs.shape == paths.girsanov_weights().shape == (5, 50)
    assert_allclose(np.exp(paths.girsanov_weights(log=True)), paths.girsanov_weights())
    region = fk.confidence_region(problem, truth, paths=100, seed=1)
    assert region.points(1).shape == (101, 1)
    for estimator, basis in (
        (Reader(), Powers()),
        (fk.make_estimator("taylor_reestimate"), fk.make_basis("chebyshev", degree=2)),
    ):
        value = fk.backward_pass(paths=paths, estimator=estimator, basis=basis)
        assert region.rae(value).max() < 1e-9
        assert_allclose(value(2, x), truth.value(2, x))
        assert_allclose(value.gradient(4, x), 2 * np.array(x))
        assert_allclose(value.hessian(4, x), np.full((2, 1, 1), 2))
        assert_allclose(fk.taylor_q_policy(problem, value)(1, x), truth.policy(1, x))
        assert_allclose(fk.hamiltonian_policy(problem, value)(1, x), -value.gradient(1, x) / 2)


def solve_and_store(folder):
    problem, optimum = Mine(), fk.ground_truth(twin()).value(0, [1.0])
    for method, basis in (("guarded", None), ("plain", "chebyshev"), ("two_phase", Powers())):
        solution = fk.solve(
            problem, method=method, seed=1, iterations=2, basis=basis, rollouts=500, progress=False
        )
        assert abs(solution.cost - optimum) < 4 * solution.standard_error
        candidate, best = solution.history[-1]
        assert best == solution.history[-1].best <= min(candidate, solution.initial_cost)
        assert (solution.method, solution.interrupted) == (method, False)
        solution.save(Path(folder, "policy.npz"))
        given = basis if isinstance(basis, Powers) else None
        again = fk.load_solution(Path(folder, "policy.npz"), problem, basis=given)
        assert_allclose(again.policy(0, [1.0]), solution.policy(0, [1.0]))


def conform():
    check_estimator(Reader())
    check_basis(Powers(), dims=[1])
    check_problem(Mine(), fk.ground_truth(twin()), tolerance=0.01)
    assert issubclass(fk.FkreproError, ValueError)


def main(folder):
    describe_a_problem()
    fit_and_improve()
    solve_and_store(folder)
    conform()
