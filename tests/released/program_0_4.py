"""A user's program, written against release 0.4.0. It uses the names that were new there.

Never edit it.
"""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

QUICK = {"samples": 40, "trials": 2, "workers": 1, "region_paths": 30}


class Parabola:
    """A regressor for one state that has its own derivatives, and takes weights."""

    def fit(self, x, y, sample_weight=None):
        weights = None if sample_weight is None else np.sqrt(sample_weight)
        self.polynomial = np.poly1d(np.polyfit(x[:, 0], y, 2, w=weights))
        return self

    def predict(self, x):
        return self.polynomial(x[:, 0])

    def gradient(self, x):
        return self.polynomial.deriv()(x)

    def hessian(self, x):
        return self.polynomial.deriv(2)(x)[:, :, None]


class OwnFunction:
    """Exact expectation by `fit`, with a look at all that a step newly offers."""

    needs_design = True
    exact_on_lq = True

    def fit(self, step):
        assert step.x.ndim == 2
        assert step.penalty_matrix.shape == (step.design.shape[1],) * 2
        assert isinstance(step.rng, np.random.Generator)
        targets = fk.make_estimator("exact_expectation").targets(step)
        function = step.function_of(step.least_squares(step.design, targets))
        points, dim = step.x.shape
        assert function.gradient(step.x).shape == (points, dim)
        assert function.hessian(step.x).shape == (points, dim, dim)
        assert_allclose(function.expectation(step.x, np.zeros((dim, dim))), function(step.x))
        return function


class PlainFunction:
    """A bare function has no derivatives of its own."""

    def fit(self, step):
        targets = fk.make_estimator("taylor_noiseless").targets(step)
        function = step.function_of(step.least_squares(step.design, targets))
        return lambda x: function(x)


class OwnModel:
    """It returns a model with `predict`, which it trains on jittered targets."""

    def fit(self, step):
        targets = fk.make_estimator("taylor_noiseless").targets(step)
        jitter = 1e-12 * step.rng.normal(size=targets.shape)
        return quadratics().fit(step.x, targets + jitter)


class AsksThePolicy:
    """It calls the policy, which puts it on the leaderboard's open track."""

    def targets(self, step):
        assert_allclose(step.policy(step.x), step.control)
        return fk.make_estimator("taylor_noiseless").targets(step)


class Remembering:
    """It keeps the later step's targets in an attribute, and so needs a copy for each pass."""

    def __init__(self):
        self.later = None

    def targets(self, step):
        later = step.later_targets if self.later is None else self.later
        self.later = later + step.cost
        return self.later


def quadratics():
    return make_pipeline(PolynomialFeatures(2), LinearRegression())


def regulator(steps=4):
    matrices = {"A": 0.5, "B": 1, "sigma": 0.5, "Q": 3, "R": 1, "Qf": 0.2}
    return fk.LinearQuadratic(x0=[1.0], horizon=1.0, steps=steps, x0_spread=0.3, **matrices)


def damped(i, x):
    """The command's `policy=FILE.py:NAME` names this function."""
    return -0.5 * x


def beside_a_penalty(states=1, **changes):
    """The problems of the stored policies: the goal lies next to a large penalty."""
    arguments = {
        "x0": np.zeros(states),
        "horizon": 1.0,
        "steps": 2,
        "drift": lambda t, x, u: u[..., :states],
        "diffusion": 0.2,
        "running_cost": lambda t, x, u: 0.1 * (u**2).sum(axis=-1),
        "terminal_cost": lambda x: ((x - 1) ** 2).sum(axis=-1) + 1e3 * (x[..., 0] > 1.2),
        "control_bounds": (np.full(states, -3.0), np.full(states, 3.0)),
    }
    return fk.Problem(**arguments | changes)


STORED_POLICIES = {
    "one_state": beside_a_penalty(),
    "two_states": beside_a_penalty(2),
    "bent": beside_a_penalty(drift=lambda t, x, u: 3 * np.tanh(u)),
    "controlled_noise": beside_a_penalty(diffusion=lambda t, x, u: 0.2 * np.sqrt(1 + 0.02 * u**2)),
    "pinned": beside_a_penalty(control_bounds=([-3.0, 0.25], [3.0, 0.25])),
}


def fit_any_function():
    estimators = {"own": OwnFunction(), "plain": PlainFunction(), "model": OwnModel()}
    estimators["layer"] = fk.make_estimator("network", targets="taylor_reestimate")
    estimators["wrapped"] = fk.make_estimator("network", targets="weighted_control_variate")
    errors = fk.compare(regulator(), estimators, **QUICK).errors
    assert errors["rae"][errors["estimator"] != "wrapped"].max() < 1e-7
    assert errors["rae"].max() < 1

    bases = {"parabola": Parabola(), "pipeline": quadratics()}
    errors = fk.compare(regulator(), "taylor_noiseless", bases, **QUICK).errors
    assert errors["rae"].max() < 1e-7
    assert set(errors["basis_size"]) == {0}
    weighted = fk.compare(regulator(), "weighted_control_variate", basis=Parabola(), **QUICK)
    assert weighted.errors["rae"].max() < 1

    problem = regulator()
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, samples=40)
    value = fk.backward_pass(paths, fk.make_estimator("taylor_noiseless"), quadratics())
    assert_allclose(value(1, problem.x0), truth.value(1, problem.x0))

    estimators = {"remembering": Remembering(), "multi_step": "multi_step"}
    errors = fk.compare(problem, estimators, **QUICK).errors
    remembering = errors["estimator"] == "remembering"
    assert_allclose(errors["rae"][remembering], errors["rae"][~remembering])


def study_convergence(folder):
    options = QUICK | {"samples": [40, 80], "steps": [2, 4, 8], "measure": "start_error"}
    study = fk.compare(regulator(steps=64), ["taylor_noiseless", "best_fit"], **options)
    assert set(study.errors["steps"]) == {2, 4, 8}
    assert {"centred_rae", "gradient_rae", "start_error"} <= set(study.errors)
    assert {"estimator", "varied", "order", "low", "high", "note"} <= set(study.rates)
    assert (study.seconds["seconds"] > 0).all()
    by_value = study.by("rae")
    assert len(by_value.ranking["rae"]) == len(study.by("gradient_rae").ranking["gradient_rae"])
    assert 0.5 < np.nanmax(by_value.rates["order"]) < 2
    assert study.plot(against="steps").axes
    study.save(Path(folder, "study"))


def enter_the_leaderboard():
    board = fk.leaderboard(
        {"asks": AsksThePolicy(), "own": OwnFunction()},
        {"cartpole_lqr": {"name": "cartpole_lqr", "steps": 2, "horizon": 0.04}},
        trials=2,
        workers=1,
        region_paths=30,
        suite={"cartpole_lqr": {"samples": [40], "basis": {"degree": 2}}},
        trends=[],
    )
    assert {"on_policy", "off_policy", "problems_low", "problems_high"} <= set(board.scores)
    names = board.scores["estimator"]
    track = dict(zip(names, board.scores["track"], strict=True))
    calls = dict(zip(names, board.scores["model_calls"], strict=True))
    assert (track["asks"], track["own"], track["network"]) == ("open", "open", "open")
    assert track["weighted_control_variate"] == "basis"
    assert (calls["asks"], calls["own"]) == (1, 0)


def main(folder):
    fit_any_function()
    study_convergence(folder)
    enter_the_leaderboard()
    check_estimator(OwnFunction())
    check_basis(KernelRidge(kernel="rbf"))
