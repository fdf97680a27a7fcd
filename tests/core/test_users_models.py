"""Each step of each trial gets a seeded model of its own, or the model is refused with a remedy."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn
import users_models as models
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import ExtraTreeRegressor
from support import rest, simple_problem
from users_models import Layer, Net, Scheme, fitted_values, plain_values

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

PROBLEM = fk.LinearQuadratic(x0=[1], horizon=1, steps=3, A=0.5, B=1, sigma=0.5, Q=3, R=1, Qf=0.2)
PATHS = fk.sample_paths(PROBLEM, fk.ground_truth(PROBLEM).policy, samples=40)
QUICK = {"samples": 40, "trials": 2, "workers": 1, "region_paths": 40}
LSMC = fk.make_estimator("em_noiseless")
POLYNOMIALS = fk.make_basis("chebyshev", degree=2)


def errors(estimator="em_noiseless", basis=POLYNOMIALS, problem=PROBLEM, **changes):
    return fk.compare(problem, [estimator], basis=basis, **QUICK | changes).errors["rae"]


def trained(regressor, step=2):
    return fk.backward_pass(PATHS, LSMC, regressor).fits[step].functions[0, 0].model


class Weighted:
    def targets(self, step):
        return step.cost + step.y_next

    def weights(self, step):
        return np.exp(step.noise[..., 0])


# Regressors


@pytest.mark.parametrize("name", models.NEEDING_FACTORY)
def test_a_model_that_copies_would_share_is_refused_and_its_factory_runs(name):
    build = models.MODELS[name]
    remedy = "share a model.*basis=lambda"
    with pytest.raises(fk.FkreproError, match=remedy):
        fk.compare(PROBLEM, basis=build(), truth="unusable")
    with pytest.raises(fk.FkreproError, match=remedy):
        fk.backward_pass(PATHS, LSMC, build())
    with pytest.raises(AssertionError, match=remedy):
        check_basis(build())
    check_basis(build, dims=[1])
    assert_allclose(errors(basis=build, samples=[30, 40], workers=2), errors(samples=[30, 40]))


def test_a_model_whose_copies_would_predict_by_the_original_is_refused():
    layer = Layer()

    class Split(Net):
        def predict(self, X):
            return layer(X)

    with pytest.raises(fk.FkreproError, match="share a model"):
        errors(basis=Split(lambda: layer))


def test_a_function_in_a_slot_reads_the_copy():
    class Slotted:
        __slots__ = ("net", "predict")

        def __init__(self):
            self.net = Net()
            self.predict = lambda X: self.net.predict(X)

        def fit(self, X, y):
            self.net.fit(X, y)

    assert_allclose(errors(basis=Slotted()), errors())


def test_a_factory_that_hands_out_one_model_gets_copies_unless_those_share_it_too():
    net = Net()
    assert_allclose(errors(basis=lambda: Averaged(net)), errors())
    compiled = models.compiled_net()
    with pytest.raises(fk.FkreproError, match="share a model"):
        errors(basis=lambda: compiled)


class Trainer:
    """Like an optimiser of PyTorch, it holds what it trains."""

    def __init__(self, layer):
        self.layer = layer


SETTINGS = {"scale": 1.0}


class HiddenTrainer(Net):
    """Its trainer lies only in a closure, and all of its kind share their settings."""

    def __init__(self):
        super().__init__()
        self.settings = SETTINGS
        trainer = Trainer(self.layer)
        self.fit = lambda X, y: trainer.layer.train(X, y)
        self.outputs = [lambda X: self.scale * self.layer(X)]

    def predict(self, X):
        self.scale = self.settings["scale"]
        return self.outputs[0](X)


def test_a_model_whose_copies_would_train_the_original_is_refused_and_its_factory_runs():
    with pytest.raises(fk.FkreproError, match=r"does not learn as the original.*basis=lambda"):
        errors(basis=HiddenTrainer())
    with pytest.raises(fk.FkreproError, match=r"a closure.*estimators=\[lambda"):
        errors(Scheme(HiddenTrainer))
    assert_allclose(fitted_values(PATHS, LSMC, HiddenTrainer), plain_values(PATHS, Net))
    assert_allclose(errors(lambda: Scheme(HiddenTrainer)), errors(Scheme))


def test_a_factory_is_named_after_its_model_and_its_failure_after_itself():
    def broken():
        raise KeyError("width")

    result = fk.compare(PROBLEM, [Weighted], [Net, models.pipeline], **QUICK)
    assert set(result.errors["basis"]) == {"Net", "Pipeline"}
    assert set(result.errors["estimator"]) == {"Weighted"}
    with pytest.raises(fk.FkreproError, match="The factory broken failed with KeyError"):
        errors(basis=broken)


class Bag:
    """A user's ensemble, which clones one template."""

    def __init__(self, template):
        self.template = template

    def fit(self, X, y):
        self.estimators_ = [clone(self.template).fit(X, y) for _ in range(8)]

    def predict(self, X):
        return np.mean([tree.predict(X) for tree in self.estimators_], axis=0)


TREE = ExtraTreeRegressor(max_depth=3)


@pytest.mark.parametrize(
    "ensemble",
    [
        VotingRegressor([(str(k), clone(TREE)) for k in range(8)]),
        VotingRegressor([(str(k), TREE) for k in range(8)]),
        Bag(TREE),
    ],
)
def test_the_members_of_an_ensemble_differ_and_follow_the_seed(ensemble):
    def first_splits():
        return [tree.tree_.threshold[0] for tree in trained(ensemble).estimators_]

    assert len(set(first_splits())) == 8
    assert first_splits() == first_splits()


class Dropout(Net):
    """It draws from the global generators, both as it learns and as it predicts."""

    def fit(self, X, y):
        return super().fit(X, y + random.gauss(0, 0.1))

    def predict(self, X):
        return super().predict(X) + np.random.normal(0, 0.1, len(X))  # noqa: NPY002


class Shaken(LinearRegression):
    def __init__(self, random_state=None):
        super().__init__()
        self.random_state = random_state

    def fit(self, X, y):
        return super().fit(X, np.random.default_rng(self.random_state).normal(y))


@pytest.mark.parametrize(
    "regressor",
    [
        Dropout(),
        Dropout,
        GridSearchCV(make_pipeline(TREE), {"extratreeregressor": [TREE, Shaken()]}, cv=2),
    ],
)
def test_a_random_model_follows_the_seed_and_leaves_the_global_generators_alone(regressor):
    def next_draws():
        numpys = np.random.RandomState()
        numpys.set_state(np.random.get_state())  # noqa: NPY002
        return numpys.random(), random.getstate()

    before = next_draws()
    first = errors(basis=regressor)
    assert next_draws() == before
    np.random.random()  # noqa: NPY002
    random.random()
    assert_allclose(errors(basis=regressor, trials=1), first[:1])


def test_a_model_that_no_seed_reaches_gets_a_warning():
    class Unseeded(Net):
        def predict(self, X):
            return super().predict(X) + np.random.default_rng().normal(0, 0.1, len(X))

    with pytest.warns(UserWarning, match="Unseeded is not deterministic"):
        errors(basis=Unseeded())


class Averaged:
    def __init__(self, *members):
        self.members = members

    def fit(self, X, y):
        for member in self.members:
            member.fit(X, y)

    def predict(self, X):
        return np.mean([member.predict(X) for member in self.members], axis=0)


class TrainsOnce(LinearRegression):
    def fit(self, X, y):
        return self if hasattr(self, "coef_") else super().fit(X, y)


def booster(warm_start=True):
    return GradientBoostingRegressor(n_estimators=3, warm_start=warm_start)


@pytest.mark.parametrize(
    "regressor",
    [
        make_pipeline(StandardScaler(), booster()),
        Averaged(
            Net(), HistGradientBoostingRegressor(max_iter=2, min_samples_leaf=5, warm_start=True)
        ),
        make_pipeline(StandardScaler(), TrainsOnce()),
        make_pipeline(StandardScaler(), booster()).fit([[0], [1]], [0, 1]),
        HistGradientBoostingRegressor(
            learning_rate=0.5, min_samples_leaf=2, warm_start=True, early_stopping=True, tol=0.01
        ),
    ],
)
def test_a_warm_start_that_learns_nothing_is_refused_wherever_it_lies(regressor):
    with pytest.raises(fk.FkreproError, match="Set warm_start=False"):
        fk.compare(PROBLEM, basis=regressor, truth="unusable")


def test_a_warm_booster_that_stops_early_runs_until_it_has_all_of_its_trees():
    def stopping_early(most_trees):
        options = {"learning_rate": 1.0, "n_iter_no_change": 1, "tol": 0.5, "warm_start": True}
        return GradientBoostingRegressor(n_estimators=most_trees, **options)

    problem = fk.LinearQuadratic(x0=[1], horizon=1, steps=8, A=0.5, B=1, sigma=0.5, Q=3, R=1, Qf=1)
    assert errors(basis=stopping_early(100), problem=problem).max() < 1
    with pytest.raises(fk.FkreproError, match=r"stopped learning at step.*warm_start=False"):
        errors(basis=stopping_early(6), problem=problem)


def test_a_warm_booster_runs_if_it_is_built_or_cloned_for_each_step():
    cold = errors(basis=booster(warm_start=False))
    assert_array_equal(errors(basis=booster), cold)
    assert_allclose(errors(basis=TransformedTargetRegressor(booster())), cold)


def test_a_stack_runs_though_it_has_no_predict_before_it_is_fitted():
    stack = StackingRegressor([("quadratic", models.pipeline())], cv=2)
    assert errors("taylor_noiseless", stack).max() < 0.01


@pytest.mark.parametrize("name", ["transformed", "logging", "search"])
def test_weights_reach_the_model_within_another(name):
    assert_allclose(errors(Weighted(), models.MODELS[name]()), errors(Weighted()))


def test_weights_follow_metadata_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        weighted = LinearRegression().set_fit_request(sample_weight=True)
        routed = errors(Weighted(), make_pipeline(PolynomialFeatures(2), weighted))
    assert_allclose(routed, errors(Weighted()))


class UndefinedFarOut(Net):
    def predict(self, X):
        return np.where(np.abs(X[:, 0]) > 1.001, np.nan, super().predict(X))


class Predicting(Net):
    def __init__(self, rule):
        super().__init__()
        self.rule = rule

    def predict(self, X):
        return self.rule(X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("estimator", "regressor", "cause"),
    [
        (LSMC, UndefinedFarOut(), r"^UndefinedFarOut\.predict returned NaN for the state"),
        (LSMC, Predicting(lambda X: X * np.nan), r"^Predicting\.predict returned NaN"),
        (LSMC, Predicting(lambda X: None), r"^Predicting\.predict returned None"),
        (LSMC, Predicting(lambda X: X[1:]), r"^Predicting\.predict returned the shape"),
        (LSMC, PoissonRegressor(), "standardised targets, of which some are always negative"),
        (Weighted(), TransformedTargetRegressor(KNeighborsRegressor()), "takes no sample_weight"),
    ],
)
def test_the_cause_of_a_failure_is_named(estimator, regressor, cause):
    with pytest.raises(fk.FkreproError, match=cause):
        errors(estimator, regressor)


class Rescaling(Net):
    def predict(self, X):
        return super().predict(StandardScaler().fit_transform(X))


@pytest.mark.parametrize(
    ("regressor", "cause"),
    [(Rescaling(), "depends on the other rows"), (Predicting(np.sin), "learns nothing")],
)
def test_a_model_that_mixes_rows_or_ignores_its_targets_is_refused(regressor, cause):
    with pytest.raises(fk.FkreproError, match=cause):
        fk.compare(PROBLEM, basis=regressor, truth="unusable")


def test_a_constant_model_runs_as_a_baseline():
    assert errors(basis=DummyRegressor()).min() > 0.5


def test_a_regressors_gradient_must_have_the_points_along_its_first_axis():
    class Transposed:
        def fit(self, X, y):
            self.model = make_pipeline(PolynomialFeatures(2), LinearRegression()).fit(X, y)

        def predict(self, X):
            return self.model.predict(X)

        def gradient(self, X):
            return np.array([self.predict(X + e) - self.predict(X - e) for e in np.eye(2)]) / 2

    class Right(Transposed):
        def gradient(self, X):
            return super().gradient(X).T

    problem = fk.make_problem("mass_chain", masses=1, steps=3, horizon=0.3)
    assert errors("taylor_noiseless", Right(), problem, drifts="kick").max() < 1e-9
    with pytest.raises(fk.FkreproError, match=r"gradient returned the shape \(2, 40\)"):
        errors("taylor_noiseless", Transposed(), problem, drifts="kick")


def test_huge_costs_are_no_divergence():
    problem = simple_problem(terminal_cost=lambda x: 1e31 * x[..., 0] ** 2)
    paths = fk.sample_paths(problem, rest, samples=40)
    assert_allclose(fitted_values(paths, LSMC, Net()), fitted_values(paths, LSMC, POLYNOMIALS))
    with pytest.raises(fk.FkreproError, match="failed at step 4: AttributeError"):
        fk.backward_pass(paths, Scheme(build=object), POLYNOMIALS)


# Estimators


def test_an_estimators_trials_do_not_share_a_model_that_holds_a_file():
    scheme = Scheme(models.LoggingNet)
    twin = Scheme()
    twin.model.layer.weights = scheme.model.layer.weights.copy()
    assert_array_equal(errors(scheme), errors(twin))


@pytest.mark.parametrize("name", models.NEEDING_FACTORY)
def test_an_estimator_whose_copies_share_a_model_is_refused_and_its_factory_runs(name):
    build = models.MODELS[name]
    with pytest.raises(fk.FkreproError, match=r"share a model.*estimators=\[lambda"):
        errors(Scheme(build))
    check_estimator(lambda: Scheme(build))
    expected = errors(Scheme, samples=[30, 40])
    assert_allclose(errors(lambda: Scheme(build), samples=[30, 40], workers=2), expected)
    fk.load_plugin(models.__file__)
    assert_allclose(errors(name, samples=[30, 40]), expected)


def test_an_estimator_that_counts_its_seeds_in_its_class_shares_no_model():
    class Reseeded:
        seed = 0

        def fit(self, step):
            Reseeded.seed += 1
            return ExtraTreeRegressor(max_depth=2, random_state=self.seed).fit(step.x, step.y_next)

    with pytest.warns(UserWarning, match="Reseeded is not deterministic"):
        errors(Reseeded())


def test_an_estimators_model_follows_the_seed_without_asking_for_it():
    class Unseeded:
        def fit(self, step):
            return Layer()

    assert_array_equal(errors(Unseeded()), errors(Unseeded()))
    assert len(set(errors(Unseeded()))) == 2


def test_a_model_that_is_callable_too_is_asked_to_predict():
    class Module(Net):
        def __call__(self, X):
            return np.zeros(len(X))

    class Returning:
        def fit(self, step):
            return Module().fit(step.x, step.cost + step.y_next)

    assert_allclose(fitted_values(PATHS, Returning(), POLYNOMIALS), plain_values(PATHS, Net))


class Chaotic:
    """Like a long run of L-BFGS, it turns the last bit of its targets into another function."""

    def fit(self, step):
        shift = np.random.default_rng(step.y_next.view(np.uint64)).normal()
        return lambda x: shift + x[:, 0]


def test_a_fit_that_magnifies_round_off_is_not_taken_to_mix_trials():
    check_estimator(Chaotic())


@pytest.mark.filterwarnings("ignore:.*its gradient is NaN")
def test_a_function_that_is_undefined_away_from_its_samples_is_named():
    class Local:
        def fit(self, step):
            return lambda x: np.where(x[:, 0] > step.x.max(), np.nan, x[:, 0])

    with pytest.warns(UserWarning, match=r"Local\.fit's function is finite on its samples"):
        errors(Local(), region_paths=1000)


class Threaded:
    """Its fit waits for a whole pass on the ``regressor``, which runs in another thread."""

    def __init__(self, regressor):
        self.regressor = regressor

    def fit(self, step):
        pool = ThreadPoolExecutor(1)
        value = pool.submit(fk.backward_pass, PATHS, LSMC, self.regressor).result(timeout=60)
        return lambda x: value(step.index, x)


def test_a_models_own_threads_may_run_other_models_but_no_seed_reaches_them():
    assert_allclose(fitted_values(PATHS, Threaded(Net()), POLYNOMIALS), plain_values(PATHS, Net))
    with pytest.warns(UserWarning, match="Models in several threads"):
        fk.backward_pass(PATHS, Threaded(Net), POLYNOMIALS)
