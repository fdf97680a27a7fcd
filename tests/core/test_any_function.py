"""A regressor in place of a basis, and an estimator that returns its own function."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from features_plugin import Quadratics
from numpy.testing import assert_allclose
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from support import TAYLOR, fit, integrator, random_lq, rest

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

PROBLEM = random_lq(0, 3)
TRUTH = fk.ground_truth(PROBLEM)
QUICK = {"samples": 50, "trials": 2, "workers": 1, "region_paths": 50}
NOISELESS = fk.make_estimator("taylor_noiseless")


def quadratic_pipeline():
    return make_pipeline(PolynomialFeatures(2), LinearRegression())


def sampled(drift=None, problem=PROBLEM, seed=0):
    policy = TRUTH.policy if problem is PROBLEM else rest
    return fk.sample_paths(problem, policy, drift=drift, samples=60, seed=seed)


class Weighted:
    def targets(self, step):
        return step.cost + step.y_next

    def weights(self, step):
        return np.exp(step.noise[..., 0])


class Returning:
    def __init__(self, make):
        self.make = make

    def fit(self, step):
        return self.make(step)


class Line:
    """A regressor of no library, which counts the steps that it has seen."""

    def __init__(self, slope_factor=1.0):
        self.slope_factor, self.seen = slope_factor, []

    def fit(self, X, y):
        self.seen.append((np.abs(X).max(), y.mean(), y.std()))
        self.c = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y, rcond=None)[0]

    def predict(self, X):
        return X @ self.c[:-1] + self.c[-1]

    def gradient(self, X):
        return np.tile(self.slope_factor * self.c[:-1], (len(X), 1))


@pytest.mark.parametrize("drift", [None, "kick"])
@pytest.mark.parametrize("name", [*TAYLOR, "exact_expectation", "own"])
def test_quadratic_features_make_taylor_exact_with_its_derivatives_and_policy(name, drift):
    estimator = Quadratics() if name == "own" else fk.make_estimator(name)
    paths = sampled(drift)
    value, x = fk.backward_pass(paths, estimator, quadratic_pipeline()), paths.states[2, :5]
    curvature = TRUTH.curvatures[2]
    assert_allclose(value(0, PROBLEM.x0), TRUTH.value(0, PROBLEM.x0))
    assert_allclose(value(2, x), TRUTH.value(2, x))
    assert_allclose(value.gradient(2, x), 2 * x @ curvature)
    assert_allclose(value.hessian(2, x), [2 * curvature] * 5)
    assert_allclose(fk.taylor_q_policy(PROBLEM, value)(2, x), TRUTH.policy(2, x), atol=1e-6)
    linear = fk.hamiltonian_policy(PROBLEM, fit(paths))
    assert_allclose(fk.hamiltonian_policy(PROBLEM, value)(2, x), linear(2, x), atol=1e-9)


@pytest.mark.parametrize("name", ["em_noiseless", "em_noisy", "z_regression", "multi_step", "w"])
def test_quadratic_features_give_our_chebyshev_fit(name):
    estimator, paths = Weighted() if name == "w" else fk.make_estimator(name), sampled("kick")
    ours, theirs = fit(paths, estimator), fk.backward_pass(paths, estimator, quadratic_pipeline())
    for i, x in enumerate(paths.states):
        assert_allclose(theirs(i, x), ours(i, x), rtol=1e-7)


def test_a_model_sees_scaled_data_goes_on_from_the_later_one_and_gives_its_own_gradient():
    given, paths = Line(slope_factor=2.0), sampled()
    value, x = fk.backward_pass(paths, fk.make_estimator("em_noiseless"), given), paths.states[1]
    assert given.seen == []
    assert_allclose(value.fits[1].functions[0, 0].model.seen, [[1, 0, 1]] * 6, atol=1e-12)
    assert_allclose(value.gradient(1, x), 2 * fit(paths, "em_noiseless", 1).gradient(1, x))


def test_the_seed_governs_a_random_state_that_is_left_open():
    def state(seed, **options):
        forest = RandomForestRegressor(2, **options)
        value = fk.backward_pass(
            sampled(problem=integrator(steps=2), seed=seed), Weighted(), forest
        )
        return [value.fits[i].functions[0, 0].model.random_state for i in (1, 2)]

    assert state(0) == state(0)
    assert len({*state(0), *state(1)}) == 4
    assert state(0, random_state=7) == [7, 7]


def test_differences_survive_a_function_with_jumps_and_need_few_calls():
    trees = HistGradientBoostingRegressor(max_iter=10, learning_rate=0.5, min_samples_leaf=3)
    problem = random_lq(0, 1, steps=3)
    found = fk.compare(problem, "taylor_noiseless", trees, **QUICK | {"samples": 200, "trials": 1})
    assert found.errors["rae"].max() < 0.5
    calls = []

    def counted(step):
        if step.index == 4:
            calls.clear()
            step.m_bar_form(step.noise)
            assert (step.trace_m_bar.shape, len(calls)) == ((60,), 2 * 3 + 1 + 2)
        return lambda x: calls.append(1) or x[:, 0]

    fit(sampled(), Returning(counted))


def test_random_numbers_depend_on_the_trial_and_the_step_alone():
    class Drawing:
        def targets(self, step):
            w = step.rng.normal(size=step.x.shape)
            assert_allclose(step.policy(step.x), step.control)
            return step.cost + step.value(step.x_mean + (step.diffusion @ w[..., None])[..., 0])

    def errors(*others, **changes):
        return fk.compare(PROBLEM, [Drawing(), *others], **QUICK | changes).errors["rae"]

    check_estimator(Drawing())
    assert errors(trials=3, degrees=[2, 3])[:2] == pytest.approx(errors("em_noisy")[:2])
    draws = []
    for seed in (0, 0, 1):
        fit(
            sampled(seed=seed),
            Returning(lambda s: draws.append(s.rng.random()) or (lambda x: x[:, 0])),
        )
    assert draws[:6] == draws[6:12]
    assert len(set(draws)) == 12


def test_a_helper_named_fit_stays_a_helper():
    class Old(Weighted):
        def fit(self, step):
            raise AssertionError

    assert fit(sampled(), Old())(0, PROBLEM.x0) == fit(sampled(), Weighted())(0, PROBLEM.x0)


class InPlace:
    model = None

    def fit(self, step):
        self.model = self.model or Ridge()
        return self.model.fit(step.x, step.cost + step.y_next)


@pytest.mark.parametrize(
    ("estimator", "basis", "message"),
    [
        ("implicit", Ridge(), "implicit cannot run here.*no basis functions"),
        ("network", Ridge(), "network cannot run here"),
        (Weighted(), GaussianProcessRegressor(), "takes no sample_weight"),
        (quadratic_pipeline(), None, "A regressor goes in place of the basis"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(estimator, basis, message):
    with pytest.raises(fk.FkreproError, match=message):
        fk.compare(PROBLEM, [estimator], basis=basis, truth="unusable")


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Returning(lambda step: step.cost), "Make it return a function"),
        (Returning(lambda step: lambda x: x), r"shape \(60, 3\).*Make it return \(60,\)"),
        (Returning(lambda step: lambda x: x.tensor()), "of step 5 failed with AttributeError"),
        (Returning(lambda step: lambda x: np.log(x[:, 0] - 99)), "fit returned NaN at step 5"),
        (InPlace(), "gives other values now.*deepcopy"),
    ],
)
def test_a_faulty_function_is_named(estimator, message):
    with pytest.raises(fk.FkreproError, match=message):
        fit(sampled(), estimator)


def test_a_model_that_diverges_is_a_result():
    class Exploding:
        def targets(self, step):
            return 1e20 * step.y_next

    found = fk.compare(PROBLEM, [Exploding()], quadratic_pipeline(), **QUICK)
    assert found.ranking["diverged"].tolist() == [2]


def test_solve_refuses_what_a_policy_file_cannot_hold():
    for options in ({"basis": Ridge()}, {"method": "plain", "estimator": "network"}):
        with pytest.raises(fk.FkreproError, match="backward_pass and then taylor_q_policy"):
            fk.solve(PROBLEM, **options)


def test_models_have_names_a_picture_and_a_record(tmp_path):
    bases = ["chebyshev", Ridge(alpha=1.0), Ridge(alpha=2.0)]
    found = fk.compare(PROBLEM, ["em_noisy", Weighted()], bases, **QUICK)
    assert set(found.errors["basis"]) == {"chebyshev", "Ridge(alpha=1)", "Ridge(alpha=2)"}
    assert "Ridge(alpha=2), 50 samples" in repr(found)
    config = json.loads(Path(found.save(tmp_path), "provenance.json").read_text(encoding="utf-8"))[
        "config"
    ]
    assert config["bases"][2]["alpha"] == 2
    assert ["source_sha256" in e for e in config["estimators"].values()] == [False, True]
    value = fk.backward_pass(sampled(problem=integrator()), NOISELESS, quadratic_pipeline())
    line = value.plot(steps=[3]).axes[0].lines[0]
    assert_allclose(line.get_ydata(), value(3, line.get_xdata()[:, None]))


def test_the_record_of_a_notebooks_estimator_follows_its_source():
    def digest(factor):
        cell = {"__name__": "__main__"}
        exec(f"class Mine:\n def targets(self, step): return {factor} * step.y_next", cell)
        record = fk.compare(PROBLEM, [cell["Mine"]()], **QUICK)._record
        return record["config"]["estimators"]["Mine"]["source_sha256"]

    assert digest(1) == digest(1) != digest(2)


def test_memory_is_counted_for_a_model():
    with pytest.raises(fk.FkreproError, match="needs about"):
        fk.compare(random_lq(0, 100), "em_noisy", Ridge(), samples=300_000, trials=1, workers=1)


def test_the_checks_pass_good_ones_and_find_a_wrong_derivative_or_a_hidden_seed():
    check_basis(quadratic_pipeline(), dims=[2])
    check_basis(Line(), dims=[1])
    check_estimator(Quadratics())
    with pytest.raises(AssertionError, match=r"gradient of Line.predict disagrees"):
        check_basis(Line(slope_factor=2.0))

    class Unseeded(Line):
        def fit(self, X, y):
            super().fit(X, y + np.random.default_rng().normal(size=len(y)))

    with pytest.raises(AssertionError, match="not deterministic"):
        check_basis(Unseeded())

    def with_wrong_mean(step):
        def square(x):
            return x[:, 0] ** 2

        square.expectation = lambda x, sigma: square(x)
        return square

    with pytest.raises(AssertionError, match=r"expectation of Returning.fit's function disagrees"):
        check_estimator(Returning(with_wrong_mean))


def test_a_returned_model_keeps_its_own_derivatives():
    def line(step):
        model = Line(slope_factor=2.0)
        model.fit(step.x, step.x[:, 0])
        return model

    assert_allclose(fit(sampled(), Returning(line)).gradient(1, PROBLEM.x0), [2, 0, 0], atol=1e-9)


def trained_models(regressor):
    """Return the models of the steps 1, 2 and 3 of a backward pass on 60 samples."""
    paths = sampled(problem=integrator(steps=3))
    value = fk.backward_pass(paths, fk.make_estimator("em_noiseless"), regressor)
    return [fitted.functions[0, 0].model for fitted in value.fits[1:]]


@pytest.mark.parametrize("early_stopping", [False, True])
def test_a_warm_start_trains_a_network_at_every_step(early_stopping):
    network = MLPRegressor(
        hidden_layer_sizes=(8,), warm_start=True, tol=0.1, early_stopping=early_stopping
    )
    # A network that starts its count afresh cannot stop before it has run out of patience.
    assert all(model.n_iter_ > network.n_iter_no_change for model in trained_models(network))


def test_a_warm_network_starts_the_decay_of_its_learning_rate_anew_at_every_step():
    network = MLPRegressor(
        hidden_layer_sizes=(8,), warm_start=True, tol=0.1, solver="sgd", learning_rate="invscaling"
    )
    for pipeline in trained_models(make_pipeline(network)):
        trained = pipeline[-1]
        # The rate is the first one over (t_ + 1)^power_t, so t_ must count only this step's work.
        assert trained.t_ == 60 * trained.n_iter_


def test_another_model_keeps_an_attribute_with_the_name_of_a_networks_clock():
    line = Line()
    line.t_ = "knots"
    assert [model.t_ for model in trained_models(line)] == ["knots"] * 3


def test_a_warm_start_is_refused_for_trees():
    with pytest.raises(fk.FkreproError, match="Set warm_start=False"):
        trained_models(GradientBoostingRegressor(n_estimators=5, warm_start=True))


def test_a_search_gets_its_seed_and_passes_on_the_weights():
    folds = KFold(2, shuffle=True)
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [0.1, 1, 3, 10]}, cv=folds)
    value = fk.backward_pass(sampled(problem=integrator(steps=1)), Weighted(), search)
    assert folds.random_state is None
    assert value.fits[1].functions[0, 0].model.cv.random_state is not None


def test_a_memory_survives_what_cannot_be_copied_and_must_not_meet_a_late_rng():
    class Awkward:
        def __init__(self):
            self.out, self.memory, self.add = sys.stdout, {}, lambda step: self.sum(step)

        def sum(self, step):
            self.memory["total"] = step.cost + self.memory.get("total", step.y_next)
            return self.memory["total"]

        def coefficients(self, step):
            return step.least_squares(step.design, self.add(step))

    class Late:
        def targets(self, step):
            self.total = step.cost + getattr(self, "total", step.y_next)
            return self.total + (step.rng.random() if step.index < 2 else 0)

    one, three = (fk.compare(PROBLEM, [Awkward()], **QUICK | {"trials": t}) for t in (1, 3))
    assert three.errors["rae"][0] == pytest.approx(one.errors["rae"][0])
    with pytest.raises(fk.FkreproError, match=r"first reads step\.rng at step 1"):
        fk.compare(PROBLEM, [Late()], **QUICK)
