"""Regressors of the kinds that users bring, and a plain backward pass to hold them against.

Every model here ends at the least-squares quadratic, whatever its seed and its first weights.
"""

import sys
import threading

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import fkrepro as fk


def products(X):
    z = np.column_stack([np.ones(len(X)), X])
    return (z[:, :, None] * z[:, None]).reshape(len(z), -1)


class Layer:
    """Like a module of PyTorch, it is callable and holds the weights, which start at random."""

    def __init__(self):
        self.weights = np.random.normal(size=16)  # noqa: NPY002

    def __call__(self, X):
        features = products(X)
        return features @ self.weights[: features.shape[1]]

    def train(self, X, y, sample_weight=None):
        """Take Newton's step from the present weights, in place."""
        roots = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        rows = products(X) * roots[:, None]
        change = np.linalg.lstsq(rows, (y - self(X)) * roots, rcond=1e-10)[0]
        self.weights[: len(change)] += change


class Loss:
    """Like a tensor with a history, it can be copied only once it is detached."""

    grad_fn = "history"

    def __deepcopy__(self, memo):
        raise RuntimeError("Only leaves support the deepcopy protocol.")

    def detach(self):
        return self

    def clone(self):
        return 0.0


class CompiledLayer(Layer):
    """Like a handle on a compiled library, it can be neither copied nor pickled."""

    def __reduce__(self):
        raise TypeError("cannot pickle a handle")


class Net:
    """A regressor that goes on from its present weights, and keeps its last loss."""

    def __init__(self, layer=Layer):
        self.layer = layer()

    def fit(self, X, y, sample_weight=None):
        self.layer.train(X, y, sample_weight)
        self.loss_ = Loss()
        return self

    def predict(self, X):
        return self.layer(X)


class LoggingNet(Net):
    """Its layer holds an open file and a lock, and it reads that layer through a lambda."""

    def __init__(self):
        super().__init__()
        self.layer.log = {"file": sys.__stderr__, "lock": threading.Lock()}
        self.steps = [lambda X: self.layer(X)]

    def predict(self, X):
        return self.steps[0](X)


def compiled_net():
    return Net(CompiledLayer)


def net_in_closure():
    layer = Layer()

    class Enclosing:
        def fit(self, X, y, sample_weight=None):
            layer.train(X, y, sample_weight)

        def predict(self, X):
            return layer(X)

    return Enclosing()


def pipeline():
    return make_pipeline(StandardScaler(), PolynomialFeatures(2), LinearRegression())


def ensemble():
    members = [
        ("plain", LinearRegression()),
        ("through_zero", LinearRegression(fit_intercept=False)),
    ]
    return make_pipeline(PolynomialFeatures(2), VotingRegressor(members))


class FirstColumn(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return X[:, 0]


def stack():
    return StackingRegressor([("quadratic", pipeline())], FirstColumn(), cv=2)


def search():
    grid = {"standardscaler": [StandardScaler(), "passthrough"]}
    return GridSearchCV(pipeline(), grid, cv=KFold(2, shuffle=True))


def transformed():
    return TransformedTargetRegressor(pipeline(), transformer=StandardScaler())


COPYABLE = {
    "pipeline": pipeline,
    "ensemble": ensemble,
    "stack": stack,
    "search": search,
    "transformed": transformed,
    "warm": Net,
    "logging": LoggingNet,
}
NEEDING_FACTORY = {"compiled": compiled_net, "closure": net_in_closure}
MODELS = COPYABLE | NEEDING_FACTORY


class Scheme:
    """It trains one model further at each step, and returns the weights that it has then."""

    def __init__(self, build=Net):
        self.model = build()

    def fit(self, step):
        before = self.model.predict(step.x)
        # Stopping half way lets the result show which weights the model had before.
        self.model.fit(step.x, (before + step.cost + step.y_next) / 2)
        weights = np.linalg.lstsq(products(step.x), self.model.predict(step.x))[0]
        return lambda x: products(x) @ weights


def plain_values(paths, new_model):
    """Return Ṽ₀…Ṽ_N on the paths, by on-policy least-squares Monte Carlo with new models."""
    values = [0.0]
    for x, cost in zip(paths.states[::-1], paths.costs[::-1], strict=True):
        targets = cost + values[0]
        if np.ptp(x, axis=0).any():
            model = new_model()
            z = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
            model.fit(z, targets)
            values.insert(0, np.ravel(model.predict(z)))
        else:
            values.insert(0, np.full(len(x), targets.mean()))
    return np.array(values[:-1])


def fitted_values(paths, estimator, basis):
    value = fk.backward_pass(paths, estimator, basis)
    return np.array([value(i, x) for i, x in enumerate(paths.states)])


@fk.hookimpl
def fkrepro_bases():
    return {name: lambda penalty=0.0, build=build: build() for name, build in MODELS.items()}


@fk.hookimpl
def fkrepro_estimators():
    return {name: lambda build=build: Scheme(build) for name, build in NEEDING_FACTORY.items()}
