"""A user's program, written against release 0.3.0. It uses the names that were new there.

Never edit it.
"""

from copy import copy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

QUICK = {"samples": 40, "trials": 2, "workers": 1, "region_paths": 30}


class OwnRegression:
    """Taylor re-estimate by its own regression, with a look at all that a step newly offers."""

    exact_on_lq = True

    def coefficients(self, step):
        assert step.x.ndim == 2
        assert step.design_slope(np.ones_like(step.x)).shape == step.design.shape
        assert step.project(step.noise).shape == step.noise.shape
        targets = fk.make_estimator("taylor_reestimate").targets(step)
        found = step.least_squares(step.design, targets)
        assert_allclose(step.design @ found, step.project(targets), rtol=1e-5, atol=1e-6)
        return found


class SmoothSquares:
    """A structured basis with a penalty and a slope: a constant, and z and z² along each axis."""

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
        return [value, linear + 2 * square * z, 2 * square + 0 * z][: order + 1]

    def slope(self, z, v):
        linear, square = np.broadcast_arrays(v, 2 * z * v)
        return np.concatenate([0 * square[..., :1], linear, square], axis=-1)

    def penalty_matrix(self, dim):
        return 1e-6 * np.diag([0.0] + [1.0] * 2 * dim)


class Boat(fk.Problem):
    """A subclass whose functions are its methods, and read attributes of its own."""

    def __init__(self, current=1.0, steps=2):
        self.current = current
        super().__init__(
            x0=[1.0],
            horizon=1.0,
            steps=steps,
            drift=self.flow,
            diffusion=self.waves,
            running_cost=lambda t, x, u: u[..., 0] ** 2,
            terminal_cost=lambda x: x[..., 0],
            control_bounds=([-2.0], [2.0]),
        )
        self.name = "boat"

    def flow(self, t, x, u):
        return u + self.current

    def waves(self, t, x, u):
        return 0.5 * u


def rest(i, x):
    return 0 * x


def spring(**changes):
    matrices = {"A": [[0, 1], [-1, 0]], "B": [[0], [1]], "Q": np.eye(2), "R": 1, "Qf": np.eye(2)}
    return fk.LinearQuadratic(x0=[1.0, 0.0], horizon=0.3, steps=3, sigma=0.5, **matrices, **changes)


def chain(states, controls, steering=np.sin, **changes):
    """The problems of the stored policies. Each state pulls on the one before it."""
    effect = np.eye(states, controls) + 0.3 * np.eye(states, controls, k=-1)
    arguments = {
        "x0": np.linspace(0.3, -0.5, states),
        "horizon": 0.6,
        "steps": 2,
        "drift": lambda t, x, u: 0.5 * np.sin(np.roll(x, -1, axis=-1)) + steering(u) @ effect.T,
        "diffusion": 0.3,
        "running_cost": lambda t, x, u: (0.4 * u**2).sum(axis=-1) + 0.1 * x[..., 0] * u[..., 0],
        "terminal_cost": lambda x: np.sqrt(1 + 4 * (x**2).sum(axis=-1)),
        "control_bounds": (np.full(controls, -1.0), np.full(controls, 1.5)),
    }
    return fk.Problem(**arguments | changes)


def shaking(t, x, u):
    return np.sqrt(0.1 + 0.2 * (u**2).sum(axis=-1, keepdims=True)) + 0 * x


PINNED = {"control_bounds": ([-1.0, 0.25], [1.5, 0.25])}
AFFINE = {"steering": lambda u: u, "control_affine": True}
STORED_POLICIES = {
    "network": chain(3, 2, x0_spread=0.3),
    "greedy_fine_box": chain(1, 1),
    "greedy_noise": chain(2, 2, diffusion=shaking),
    "greedy_noise_fine_box": chain(1, 1, diffusion=shaking, x0_spread=0.3),
    "free_plan": chain(2, 2, **PINNED),
    "free_actor": chain(2, 2, **PINNED),
    "free_taylor_q": chain(2, 2, **PINNED),
    "free_network": chain(4, 2, **PINNED),
    "free_greedy_fine_box": chain(1, 2, **PINNED),
    "free_greedy_affine_box": chain(1, 2, **PINNED, **AFFINE),
}
"""The problem of each file, which is named after the kind of its policy."""


def change_a_problem():
    def cost(problem):
        return fk.evaluate(problem, rest, rollouts=2).cost

    boat = Boat()
    assert_allclose(cost(boat), 2)
    boat.current = 2.0
    boat.horizon, boat.steps = 2.0, 4
    assert_allclose([boat.dt, boat.times[-1], cost(boat)], [0.5, 2, 5])
    twin = copy(boat)
    twin.current, twin.x0 = 0.0, [3.0]
    assert_allclose([cost(twin), cost(boat)], [3, 5])
    boat.x0_spread = 0.5
    assert_allclose(fk.evaluate(boat, rest, rollouts=2000).costs.std(), 0.5, rtol=0.1)
    boat.x0_spread, boat.diffusion = None, lambda t, x, u: 0 * u
    boat.terminal_cost = lambda x: x[..., 0].astype(np.float32) ** 2
    assert_allclose(cost(boat), 25)
    assert boat.name == "boat"

    changed, built = spring(), spring(x0_spread=[0.1, 0.2])
    changed.x0_spread = [0.1, 0.2]
    changed.sigma = built.diffusion = 0.2
    values = [fk.ground_truth(problem).value(0, built.x0) for problem in (changed, built, spring())]
    assert_allclose(values[0], values[1])
    assert values[0] < values[2]


def use_the_new_problems():
    for name in ("merton", "uncertain_volatility", "reaching", "funnel"):
        assert fk.make_problem(name).state_dim >= 1
    assert fk.make_problem("mass_chain", x0_spread=1).x0_spread is not None


def compare_estimators(folder):
    estimators = {"mine": OwnRegression(), "implicit": "implicit", "z": {"name": "z_regression"}}
    options = {"drifts": ["optimal", "kick", "kick_0.2"], **QUICK}
    result = fk.compare(spring(x0_spread=0.3), estimators, basis="chebyshev", degrees=2, **options)
    mine = result.errors["estimator"] == "mine"
    assert result.errors["rae"][mine].max() < 1e-9
    assert result.errors["centred_rae"][mine].max() < 1e-9
    assert result.noise_floor == 0
    assert "<table" in result._repr_html_()

    bases = {kind: fk.make_basis(kind, degree=2, penalty=1e-6) for kind in ("radial", "additive")}
    bases |= {"own": SmoothSquares(), "named": {"name": "chebyshev", "degree": 2, "penalty": 1e-6}}
    lam = {"estimator": {"taylor_lambda": {"lam": 0.3}}}
    short = {"name": "hjb_log", "dim": 2, "steps": 2}
    result = fk.compare(short, ["taylor_lambda", "implicit"], bases, **lam, **QUICK)
    assert set(result.errors["basis"]) == set(bases)

    problem = STORED_POLICIES["greedy_noise_fine_box"]
    options = {"drifts": "optimal", "rollouts": 4, **QUICK}
    result = fk.compare(problem, "taylor_noiseless", policy=lambda i, x: -np.tanh(x), **options)
    assert 0 < result.noise_floor < 1
    assert_allclose(result.errors["noise_floor"].max(), result.noise_floor)
    figure = Figure()
    assert result.plot(ax=figure.subplots()) is figure

    file = Path(folder, "policy.npz")
    solution = fk.solve(problem, method="plain", basis="chebyshev", iterations=1, rollouts=50)
    solution.save(file)
    errors = [fk.compare(problem, "em_noisy", policy=p, **options).errors for p in (solution, file)]
    assert_allclose(errors[0]["rae"], errors[1]["rae"])


def enter_the_leaderboard():
    board = fk.leaderboard(
        {"mine": OwnRegression(), "half": "taylor_lambda"},
        {"cartpole_lqr": {"name": "cartpole_lqr", "steps": 2, "horizon": 0.04}},
        trials=2,
        workers=1,
        estimator={"taylor_lambda": {"lam": 0.5}},
        region_paths=30,
        rollouts=4,
        suite={"cartpole_lqr": {"samples": [40], "basis": {"degree": 2}}},
        trends=[],
        edition=2,
        reuse=False,
    )
    assert {"estimator", "score", "low", "high", "rank", "cost", "exact_on_lq"} <= set(board.scores)
    exact = dict(zip(board.scores["estimator"], board.scores["exact_on_lq"], strict=True))
    assert (exact["mine"], exact["implicit"], exact["z_regression"]) == ("yes", "no", "no")
    assert board.errors["noise_floor"].max() == 0
    assert "<table" in board._repr_html_()
    figure = Figure()
    assert board.plot("scores", ax=figure.subplots()) is figure


def find_a_policy(folder):
    problem = spring()
    truth = fk.ground_truth(problem)
    solution = fk.solve(problem, iterations=1, rollouts=50)
    assert isinstance(solution.value, fk.ValueFunction)
    assert_allclose(solution.value(1, problem.x0), truth.value(1, problem.x0), rtol=1e-3)
    assert np.isnan(solution.policy(0, [np.nan, 0.0])).all()
    assert "<table" in solution._repr_html_()
    names = {"state_names": ["place"], "control_names": ["force"], "policy_names": ["found"]}
    assert solution.plot(states=[0], controls=[0], **names).axes
    solution.save(Path(folder, "spring.npz"))
    problem.steps = 6
    assert solution.solves(spring())
    assert not solution.solves(problem)
    again = fk.solve(spring(), initial=Path(folder, "spring.npz"), iterations=1, rollouts=50)
    assert again.cost <= solution.cost


def main(folder):
    change_a_problem()
    use_the_new_problems()
    compare_estimators(folder)
    enter_the_leaderboard()
    find_a_policy(folder)
    check_estimator(OwnRegression())
    check_basis(SmoothSquares())
    assert issubclass(fk.DivergenceError, fk.FkreproError)
