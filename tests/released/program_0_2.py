"""A user's program, written against release 0.2.0. It uses the names that were new there.

Never edit it.
"""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

QUICK = {"samples": 40, "trials": 2, "workers": 1, "region_paths": 50}


class Reader:
    """The exact expectation, with weights, and a look at all that a step newly offers."""

    label, math_label, exact_on_lq = "Reader", r"Reader, $\alpha = 1$", True

    def __init__(self, width=2.0):
        self.width = width

    def targets(self, step: fk.Step):
        assert_allclose(step.time, step.index * step.dt)
        assert step.control.shape[-1] == step.problem.control_dim
        assert step.later_targets.shape == step.cost.shape
        assert_allclose(step.trace_m_bar, np.trace(step.m_bar, axis1=-2, axis2=-1), atol=1e-7)
        w = step.noise
        form = ((step.m_bar @ w[..., None])[..., 0] * w).sum(axis=-1)
        assert_allclose(step.m_bar_form(w), form, atol=1e-7)
        return step.cost + step.expected_value(step.x + step.policy_drift)

    def weights(self, step):
        return 1 / (1 + (step.x**2).sum(axis=-1) / self.width**2)


class Squares:
    """A structured basis: a constant, and z and z² along each axis."""

    terminal_cost = True

    def size(self, dim):
        return 1 + 2 * dim

    def features(self, z):
        return self.derivative(z, ())

    def derivative(self, z, axes):
        varies = np.array([set(axes) <= {axis} for axis in range(z.shape[-1])])
        linear, square = [(z, z * z), (1 + 0 * z, 2 * z), (0 * z, 2 + 0 * z)][len(axes)]
        constant = np.full((*z.shape[:-1], 1), float(not axes))
        return np.concatenate([constant, linear * varies, square * varies], axis=-1)

    def couplings(self, dim):
        return []

    def combination(self, z, coefficients, order):
        linear, square = np.split(coefficients[..., None, 1:], 2, axis=-1)
        value = coefficients[..., :1] + (z * (linear + square * z)).sum(axis=-1)
        return [value, linear + 2 * square * z, 2 * square + 0 * z]


class Spring(fk.LinearQuadratic):
    """A subclass that keeps things of its own, before and after it calls its parent."""

    def __init__(self, stiffness=1.0):
        self.stiffness = stiffness
        super().__init__(
            x0=[1.0, 0.0],
            horizon=0.4,
            steps=4,
            A=[[0, 1], [-stiffness, 0]],
            B=[[0], [1]],
            sigma=[[0.5, 0.1, 0.2], [0.0, 0.4, 0.1]],
            Q=np.eye(2),
            R=1,
            Qf=np.eye(2),
            N=[[0.1], [0.0]],
        )
        self.sampling_drifts["still"] = lambda t, x, rng: 0 * x
        self.name = "spring"


@fk.hookimpl
def fkrepro_estimators():
    return {"weighted_reader": Reader}


@fk.hookimpl
def fkrepro_problems():
    return {"spring": Spring}


def ring(states, controls, steering=lambda u: u):
    """The problems of the stored policies. Each state pulls on the one before it."""
    effect = np.eye(states, controls) + 0.3 * np.eye(states, controls, k=-1)
    return fk.Problem(
        x0=np.linspace(1, -0.5, states),
        horizon=0.6,
        steps=2,
        drift=lambda t, x, u: 0.5 * np.sin(np.roll(x, -1, axis=-1)) + steering(u) @ effect.T,
        diffusion=0.3,
        running_cost=lambda t, x, u: (0.4 * u**2).sum(axis=-1) + 0.1 * x[..., 0] * u[..., 0],
        terminal_cost=lambda x: np.sqrt(1 + 4 * (x**2).sum(axis=-1)),
        control_bounds=(np.full(controls, -1.0), np.full(controls, 1.5)),
        control_affine=steering is not np.sin,
    )


STORED_POLICIES = {
    "actor_box": (3, 2),
    "greedy_box": (1, 1, np.sin),
    "greedy_box-two_controls": (2, 2, np.sin),
    "greedy_affine_box": (2, 2),
    "greedy_affine_box-terminal_cost": (3, 1),
    "greedy_many": (5, 5, np.sin),
    "greedy_affine_many": (5, 5),
    "greedy_many_box": (5, 5, np.sin),
    "greedy_affine_many_box": (5, 5),
    "taylor_q-many_controls": (5, 5),
    "taylor_q-many_states": (9, 5),
}
"""The arguments of `ring` for each file. A name starts with the kind of its policy."""


def describe_a_problem(folder):
    problem = Spring()
    assert_allclose(problem.times, [0, 0.1, 0.2, 0.3, 0.4])
    assert_allclose(problem.N, problem.cross_weight)
    assert_allclose(problem.terminal_value(np.array([[1.0, 2.0]])), [5])
    Path(folder, "short.yaml").write_text("name: spring\nstiffness: 2")
    fk.load_plugin(__file__)
    assert fk.load_problem(Path(folder, "short.yaml"), stiffness=3).A[1, 0] == -3
    wells = fk.make_problem("shallow_wells", dim=2, steps=10)
    assert list(wells.sampling_drifts) == ["zero_control"]


def change_a_problem():
    """These assignments took their full effect."""
    problem = fk.Problem(
        x0=[1.0],
        horizon=1.0,
        steps=2,
        drift=lambda t, x, u: u,
        diffusion=lambda t, x, scale=0.5: scale + 0 * x,
        running_cost=lambda t, x, u: 0.0,
        terminal_cost=lambda x: x[..., 0],
        control_bounds=Bounds([-1], [1]),
    )

    def cost():
        return fk.evaluate(problem, lambda i, x: 2 + 0 * x, rollouts=2).cost

    problem.control_bounds = (np.array([-3.0]), np.array([3.0]))
    problem.diffusion = np.zeros((1, 1))
    assert_allclose(cost(), 3)
    problem.x0 = np.array([2.0])
    problem.drift = lambda t, x, u: -u
    problem.running_cost = lambda t, x, u: u[..., 0] ** 2
    problem.terminal_cost = lambda x: 1 + x[..., 0]
    problem.integrator, problem.substeps, problem.control_affine = "rk4", 2, True
    problem.domain = (np.array([-9.0]), np.array([9.0]))
    problem.sampling_drifts = {"still": lambda t, x, rng: 0 * x}
    assert_allclose(cost(), 5)
    problem.steps, problem.dt = 4, 0.25
    assert_allclose(cost(), 5)


def compare_estimators(folder):
    problem, truth = Spring(), fk.ground_truth(Spring())
    rivals = ["exact_expectation", "multi_step", "control_variate"]
    estimators = {name: name for name in rivals} | {"mine": Reader()}
    estimators["lambda"] = fk.make_estimator("taylor_lambda", lam=0.3)
    additive = fk.make_basis(
        "additive", degree=2, splines=False, pairs="all", pair_degree=1, terminal_cost=False
    )
    result = fk.compare(
        problem,
        estimators,
        {"all": additive, "axes": Squares()},
        drifts=["optimal", "still"],
        seed=2,
        region="paths",
        truth=truth,
        scheduler=None,
        **QUICK,
    )
    assert isinstance(result, fk.Comparison)
    assert isinstance(result.errors, fk.Columns)
    assert {"drift", "estimator", "basis", "basis_size", "samples", "trial"} < set(result.errors)
    assert {"rank", "estimator", "rae", "low", "high", "diverged"} < set(result.ranking)
    exact = (result.errors["estimator"] == "mine") & (result.errors["basis"] == "all")
    assert result.errors["rae"][exact].max() < 1e-9
    small = fk.compare(problem, "em_noisy", None, 40, 2, ["optimal"], 0, 1, region_paths=50)
    assert "EM noisy" in str(small)
    assert small.plot().axes
    assert (small.save(Path(folder, "compare")) / "compare_ranking.tex").is_file()


def enter_the_leaderboard():
    short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
    board = fk.leaderboard({"mine": Reader()}, short, 2, 0, 1, scheduler=None)
    assert isinstance(board, fk.Leaderboard)
    assert {"mine", "best_fit", "em_noisy"} < set(board.errors["estimator"])
    assert {"problem", "dim", "drift", "rank", "rae", "low", "high"} < set(board.ranking)
    assert {"problem", "drift", "estimator", "gap", "standard_error", "optimum"} <= set(board.gaps)
    assert not len(board.failures["cause"])
    assert board.seconds["short"]["mine"] > 0
    assert board.plot("overview").axes


def find_a_policy():
    problem, truth = Spring(), fk.ground_truth(Spring())
    paths = fk.sample_paths(problem, truth.policy, samples=30)
    assert isinstance(paths, fk.Paths)
    assert (paths.times.shape, paths.controls.shape) == ((5,), (4, 30, 1))
    value = fk.backward_pass(paths, Reader(), fk.make_basis("chebyshev"))
    assert isinstance(value, fk.ValueFunction)
    assert value.plot(truth, steps=[2]).axes
    assert isinstance(fk.taylor_q_policy(problem, value), fk.CheckedPolicy)
    assert isinstance(fk.confidence_region(problem, truth, paths=50), fk.ConfidenceRegion)
    rest = fk.CheckedPolicy(problem, lambda i, x: np.zeros((len(x), 1)))
    options = {"iterations": 1, "rollouts": 50, "progress": False}
    solution = fk.solve(problem, method="plain", initial=rest, estimator=Reader(), **options)
    assert isinstance(solution, fk.Solution)
    assert solution.phases == ("plain",)
    assert solution.solves(Spring())
    assert fk.solve(problem, initial=solution, **options).cost <= solution.cost
    found = fk.evaluate(problem, solution, 200, 1, against=truth, x0=[0.5, 0.0])
    assert isinstance(found, fk.Evaluation)
    assert -3 * found.gap_error < found.gap < 0.05 * found.cost
    assert_allclose([found.cost, found.standard_error], [found.costs.mean(), 0], atol=0.1)
    assert found.plot(states=[0], controls=[0]).axes


def main(folder):
    describe_a_problem(folder)
    change_a_problem()
    compare_estimators(folder)
    enter_the_leaderboard()
    find_a_policy()
    check_estimator(Reader())
    check_basis(Squares())
    assert all(isinstance(kind, type) for kind in (fk.Basis, fk.Estimator, fk.GroundTruth))
